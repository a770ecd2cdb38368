"""Figures of what the effects rest on: the covariance fits and the coverage."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, MaxNLocator

from voxfc_cli.report.content import Content, Coverage
from voxfc_cli.report.style import PALETTE, new_figure

PARAMETERS = {
    "lambda2": "λ²: regional signal",
    "sigma2": "σ²: local field",
    "tau2": "τ²: noise",
    "psi_mm": "ψ: range (mm)",
    "phi": "φ: autocorrelation",
}
MOST_REGIONS_APART = 8
MOST_CURVES = 60
MOST_CURVES_IN_A_PANEL = 12
PANELS_ACROSS = 4
SLICES = 7


def parameters(content: Content) -> Figure:
    """By group; or, where each participant has a fit, one point each, arranged by site."""
    fits = content.covariance[content.covariance.roi.isin(content.labels)].dropna(subset="lambda2")
    rows = fits.group.map(content.site_of) if content.site_of else fits.group
    codes, groups = pd.factorize(rows, sort=True)
    apart = len(content.labels) <= MOST_REGIONS_APART
    region = np.searchsorted(content.labels, fits.roi)
    scatter = np.random.default_rng(0).random(len(fits)) if content.site_of else 0.5
    places = codes + 0.7 * ((region + scatter) / len(content.labels) - 0.5)
    colours = [PALETTE[k if apart else 0] for k in region]
    figure = new_figure(
        11, 1.5 + min(len(groups) * (0.35 + 0.06 * apart * len(content.labels)), 14)
    )
    axes = figure.subplots(1, len(PARAMETERS), sharey=True)
    for axis, (name, title) in zip(axes, PARAMETERS.items(), strict=True):
        small = not apart or content.site_of
        axis.scatter(
            fits[name],
            places,
            c=colours,
            s=5 if small else 18,
            alpha=0.5 if small else 1,
            linewidths=0,
            rasterized=len(fits) > 2000,
        )
        if not small:
            reach = 1.96 * fits[f"{name}_se"]
            axis.hlines(
                places,
                np.maximum(fits[name] - reach, fits[name] / 10),
                fits[name] + reach,
                colors=colours,
                linewidth=1,
            )
        axis.set_title(title)
        if name != "psi_mm":
            axis.set_xlim(-0.05, 1.05)
        elif fits[name].max() > 30 * fits[name].min():
            axis.set_xscale("log")
            axis.xaxis.set_major_formatter(LogFormatter())
            axis.xaxis.set_minor_formatter("")
    axes[0].set_yticks(range(len(groups)), [group[:30] for group in groups])
    axes[0].set_ylim(len(groups) - 0.4, -0.6)
    if apart:
        keys = [
            Line2D(
                [],
                [],
                color=PALETTE[k],
                marker="o",
                linestyle="",
                label=f" {content.short_name(label)}",
            )
            for k, label in enumerate(content.labels)
        ]
        figure.legend(handles=keys, loc="outside lower center", ncols=4)
    return figure


def correlations(content: Content) -> Figure:
    curves = content.diagnostics[content.diagnostics.roi.isin(content.labels)]
    fit = curves.groupby(["group", "roi"]).ngroup()
    curves = curves[fit.isin(np.linspace(0, max(fit, default=0), MOST_CURVES).round())]
    styles: dict[str, tuple[str, Any]] = {
        "empirical": (PALETTE[0], "-"),
        "fitted": (PALETTE[1], "--"),
    }
    panels = {"spatial": "distance between two voxels (mm)", "temporal": "lag (volumes)"}
    figure = new_figure(9, 3.4)
    axes = figure.subplots(1, 2)
    for axis, (kind, label) in zip(axes, panels.items(), strict=True):
        fits = curves[curves.kind == kind].groupby(["group", "roi"])
        for _, points in fits:
            for column, (colour, dashes) in styles.items():
                axis.plot(
                    points.distance,
                    points[column],
                    dashes,
                    color=colour,
                    linewidth=1,
                    alpha=max(0.3, 1 - len(fits) / 40),
                )
        axis.set(
            xlabel=label,
            ylabel="correlation",
            title=f"{kind.capitalize()} correlation within a region",
        )
        axis.axhline(0, color="0.6", linewidth=0.6)
    axes[1].xaxis.set_major_locator(MaxNLocator(integer=True))
    axes[1].legend(
        handles=[
            Line2D([], [], color=c, linestyle=d, label=name) for name, (c, d) in styles.items()
        ]
    )
    return figure


def correlograms(content: Content) -> Figure:
    """A panel for each featured region."""
    curves, labels = content.diagnostics.query("kind == 'spatial'"), content.featured_labels
    columns = min(len(labels), PANELS_ACROSS)
    rows = -(-len(labels) // columns)
    figure = new_figure(max(2.6 * columns, 5), 0.9 + 1.9 * rows)
    axes = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    doubted = {roi for _, roi in content.record.misfits}
    for axis, label in zip(axes, labels, strict=False):
        fits = [points for _, points in curves[curves.roi == label].groupby("group")]
        for points in fits[:: max(1, -(-len(fits) // MOST_CURVES_IN_A_PANEL))]:
            axis.plot(points.distance, points.fitted, "--", color=PALETTE[1], linewidth=1)
            axis.plot(
                points.distance,
                points.empirical,
                ".-",
                color=PALETTE[0],
                linewidth=0.8,
                markersize=3,
            )
        note = "\ncontradicts the fit" if label in doubted else "" if fits else "\nno fit"
        axis.set_title(content.short_name(label)[:30] + note, fontsize=8)
    for axis in axes[len(labels) :]:
        axis.set_axis_off()
    keys = [
        Line2D([], [], color=PALETTE[0], marker=".", label="observed"),
        Line2D([], [], color=PALETTE[1], linestyle="--", label="fitted"),
    ]
    figure.legend(handles=keys, loc="outside upper right", ncols=2)
    figure.supxlabel("distance between two voxels (mm)", fontsize=9)
    figure.supylabel("correlation", fontsize=9)
    return figure


def _outlines(labels: np.ndarray) -> list[list[tuple[float, float]]]:
    """The voxel faces across which the label changes, with the first axis running across."""
    padded = np.pad(labels, 1)
    upright = np.argwhere(padded[1:] != padded[:-1]) - (0.5, 1.5)
    level = np.argwhere(padded[:, 1:] != padded[:, :-1]) - (1.5, 0.5)
    return [[(x, y), (x, y + 1)] for x, y in upright] + [[(x, y), (x + 1, y)] for x, y in level]


def coverage(found: Coverage) -> Figure:
    """Axial slices, or the one slice that a flat image has."""
    across = int(np.argmin(found.atlas.shape)) if min(found.atlas.shape) == 1 else 2
    atlas, share = (np.moveaxis(volume, across, 0) for volume in (found.atlas, found.share))
    # Where the data cover little of the atlas, show that part.
    filled = np.flatnonzero(np.nan_to_num(share).any(axis=(1, 2)))
    slices = np.unique(filled[((np.arange(SLICES) + 0.5) / SLICES * len(filled)).astype(int)])
    figure = new_figure(min(11, 2 + 2.4 * len(slices)), 2.3 if len(slices) > 4 else 2.8)
    axes = figure.subplots(1, len(slices), squeeze=False)[0]
    colours = colormaps["viridis"].with_extremes(bad="white")
    for axis, k in zip(axes, slices, strict=True):
        image = axis.imshow(
            share[k].T, origin="lower", cmap=colours, vmin=0, vmax=1, interpolation="nearest"
        )
        axis.add_collection(
            LineCollection(_outlines(atlas[k]), colors="0.35", linewidths=0.4), autolim=False
        )
        position = found.affine[across, across] * k + found.affine[across, 3]
        axis.set_title(f"{'xyz'[across]} = {position:g} mm", fontsize=8)
        axis.set_axis_off()
    figure.colorbar(image, ax=axes, shrink=0.75, label="share of scans")
    return figure
