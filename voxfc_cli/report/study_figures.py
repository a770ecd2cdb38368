"""Figures that compare the methods over a study's scenarios."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from voxfc_cli.files import write_bytes
from voxfc_cli.report.style import PALETTE, as_png, style

# For each panel: its column, that of its Monte Carlo SE, its ideal value and its title.
PANELS = (
    ("bias", "bias_se", 0.0, "Mean estimate less the true effect"),
    ("se_ratio", None, 1.0, "Mean SE over empirical SD"),
    ("coverage", "coverage_se", 0.95, "Coverage of the true effect"),
    ("rejection_rate", "rejection_se", 0.05, "Share with p < 0.05"),
)


def draw_study(summary: pd.DataFrame, file_of: Callable[[str], Path]) -> None:
    """Write a PNG for each term that compares the methods. Bars are two Monte Carlo SEs.

    Args:
        summary: The study's summary, with a row for each scenario, method and term.
        file_of: Gives the path of a term's figure.
    """
    summary = summary.assign(se_ratio=summary.mean_se / summary.empirical_sd)
    methods = list(dict.fromkeys(summary.method))
    with style():
        for term, rows in summary.groupby("term"):
            scenarios = list(dict.fromkeys(rows.scenario))
            figure = Figure((13, 1.8 + 0.6 * len(scenarios)), layout="constrained")
            axes = figure.subplots(1, len(PANELS), sharey=True)
            by_scenario = rows.groupby("scenario").method
            offset = (by_scenario.cumcount() + 0.5) / by_scenario.transform("size") - 0.5
            place = rows.scenario.map(scenarios.index) + 0.8 * offset
            for axis, (column, error, ideal, title) in zip(axes, PANELS, strict=True):
                axis.axvline(ideal, color="0.5", linewidth=0.8)
                axis.set_title(title)
                for edge in np.arange(0.5, len(scenarios) - 1):
                    axis.axhline(edge, color="0.9", linewidth=0.8)
                for method, part in rows.groupby("method", sort=False):
                    marker, colour = divmod(methods.index(method), len(PALETTE))
                    axis.errorbar(
                        part[column],
                        place[part.index],
                        xerr=2 * part[error] if error else None,
                        fmt=("o", "s")[marker],
                        markersize=4,
                        color=PALETTE[colour],
                        label=method,
                    )
            axes[0].set_yticks(range(len(scenarios)), scenarios)
            axes[0].set_ylim(len(scenarios) - 0.5, -0.5)
            figure.suptitle(f"Term: {term}")
            figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
            write_bytes(file_of(term), as_png(figure))
