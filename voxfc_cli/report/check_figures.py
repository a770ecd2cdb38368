"""Figures of whether an effect is head motion, or the work of one site."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voxfc_cli.report.content import Content
from voxfc_cli.report.style import METHOD_COLOURS, PALETTE, SCALE, largest_size, name_rows, place
from voxfc_cli.results import FDR

MOST_POINTS = 800  # more are drawn as a density
MOST_TERMS_COMPARED = 4
LONGEST_NAME = 24


def _panels(count: int, height: float = 3.3) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(0.2 + 3.4 * count, height))
    axes = [place(figure, 0.8 + 3.4 * k, 0.35, 2.55, height - 0.9) for k in range(count)]
    for axis in axes:
        axis.xaxis.set_major_locator(MaxNLocator(4))
        axis.yaxis.set_major_locator(MaxNLocator(4))
    return figure, axes


def _cloud(axis: Axes, x: pd.Series, y: pd.Series, colour: str = "0.55") -> None:
    known = x.notna() & y.notna()
    if known.sum() <= MOST_POINTS:
        axis.plot(x[known], y[known], ".", color=colour, markersize=4 if known.sum() > 50 else 8)
        return
    counts, across, up = np.histogram2d(x[known], y[known], 80)
    axis.imshow(
        np.where(counts.T > 0, counts.T, np.nan),
        cmap="Greys",
        norm=PowerNorm(0.4, 0, 1.5 * counts.max()),
        extent=(across[0], across[-1], up[0], up[-1]),
        origin="lower",
        aspect="auto",
        interpolation="none",
    )


def qcfc(content: Content) -> Figure | None:
    """Every method's spread of QC-FC, and the primary method's by distance."""
    if not (found := content.record.motion) or not found.qcfc:
        return None
    table, methods = content.tables["motion"], [m for m in content.methods if m in found.qcfc]
    figure, (spread, by_distance) = _panels(2)
    limit = largest_size(table.qcfc)
    edges = np.linspace(-limit, limit, 11 if content.has_few_pairs else 41)
    for method in methods:
        counts = np.histogram(table.qcfc[table.method == method].dropna(), edges)[0]
        spread.stairs(counts, edges, color=METHOD_COLOURS[method], label=method, linewidth=1.3)
    spread.axvline(0, color="0.4", linewidth=0.8)
    spread.set(
        xlabel="QC-FC", ylabel="pairs", ylim=(0, spread.get_ylim()[1] * (1 + 0.12 * len(methods)))
    )
    spread.set_title("Correlation with motion", y=1)
    spread.legend(loc="upper left", fontsize=7, handlelength=1)
    own = table[table.method == methods[0]].dropna(subset=["distance_mm", "qcfc"])
    _cloud(by_distance, own.distance_mm, own.qcfc)
    if len(own) >= 100:
        tenths = own[["distance_mm", "qcfc"]].groupby(own.distance_mm.rank() * 10 // (len(own) + 1))
        by_distance.plot(*tenths.median().to_numpy().T, color=METHOD_COLOURS[methods[0]], lw=2)
    by_distance.axhline(0, color="0.4", linewidth=0.8)
    by_distance.set(xlabel="distance between the regions (mm)", ylabel="QC-FC")
    by_distance.set_title(methods[0], y=1)
    return figure


def with_and_without(content: Content) -> Figure | None:
    """Each pair's effect with motion in the model, against its effect without."""
    if (table := content.tables.get("motion_effects")) is None:
        return None
    terms = [term for term in content.terms if (table.term == term).any()][:MOST_TERMS_COMPARED]
    figure, axes = _panels(len(terms))
    for axis, term in zip(axes, terms, strict=True):
        rows = table[table.term == term]
        _cloud(axis, rows.estimate_without, rows.estimate_with)
        before, after = rows.q_without < FDR, rows.q_with < FDR
        for own, colour in ((after, PALETTE[0]), (before & ~after, PALETTE[1])):
            shown = rows[own][:: max(1, -(-own.sum() // MOST_POINTS))]
            axis.plot(shown.estimate_without, shown.estimate_with, ".", color=colour, markersize=5)
        span = (
            1.08 * largest_size([*rows.estimate_without, *rows.estimate_with]) * np.array([-1, 1])
        )
        axis.plot(span, span, color="0.4", linewidth=0.8)
        axis.set(xlim=span, ylim=span, xlabel="effect without motion", ylabel="effect with motion")
        axis.set_title(content.title_of(term)[:48], y=1, fontsize=9)
    return figure


def _intervals(axis: Axes, rows: pd.DataFrame, ending: str, offset: float, **look: str) -> None:
    places, gaps = np.arange(len(rows)) + offset, np.full(len(rows), np.nan)
    ends = np.column_stack([rows[f"ci_low{ending}"], rows[f"ci_high{ending}"], gaps])
    axis.plot(ends.ravel(), places.repeat(3), color=look["color"], linewidth=1)
    axis.plot(rows[f"estimate{ending}"], places, linestyle="", markersize=4, **look)  # type: ignore[arg-type]


def site_forests(content: Content, term: str) -> Figure | None:
    """A panel for each leading pair, with a row for each site."""
    if not (panels := content.site_rows(term)):
        return None
    sites = [site[:LONGEST_NAME] for site in panels[0][1].site]
    left, height = 0.25 + 0.08 * max(map(len, sites)), min(0.26 * len(sites) + 0.2, 30)
    figure = Figure(figsize=(max(left + 2.5 * len(panels), 4.6), height + 1.85))
    for k, (pair, rows) in enumerate(panels):
        axis = place(figure, left + 2.5 * k, 0.95, 2.3, height)
        axis.axvspan(pair.ci_low, pair.ci_high, color="0.9", linewidth=0)
        axis.axvline(0, color="0.4", linewidth=0.8)
        _intervals(axis, rows, "", -0.15, color=PALETTE[0], marker="s", label="within the site")
        _intervals(axis, rows, "_without", 0.2, color=PALETTE[1], marker="d", label="site left out")
        for row in np.flatnonzero(rows.estimate.isna()).tolist():
            where = axis.get_yaxis_transform()
            axis.text(0.01, row - 0.15, "no estimate", size=7, va="center", transform=where)
        # A tiny site's interval would squeeze all the others, so it may run off the panel.
        reach = 1.5 * np.fmax((rows.ci_high - rows.ci_low).median(), pair.ci_high - pair.ci_low)
        seen = np.array([0, pair.ci_low, pair.ci_high, *rows.estimate, *rows.estimate_without])
        low, high = np.nanmin(seen), np.nanmax(seen)
        low = max(low - reach / 2, np.fmin(low, rows.ci_low.min()))
        high = min(high + reach / 2, np.fmax(high, rows.ci_high.max()))
        axis.set_xlim(low - 0.04 * (high - low), high + 0.04 * (high - low))
        axis.set(ylim=(len(sites) - 0.4, -0.6), xlabel=SCALE)
        axis.xaxis.set_major_locator(MaxNLocator(3))
        axis.yaxis.set_visible(False)
        axis.spines["left"].set_visible(False)
        names = (content.short_name(label)[:32] for label in (pair.roi_a, pair.roi_b))
        i2 = f"I² = {rows.i2.iloc[0]:.0%}" if rows.i2.count() else "no I²"
        axis.set_title("\n".join([*names, i2]), fontsize=8, y=1)
    name_rows(figure.axes[0], sites)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="lower center", ncols=2)
    figure.suptitle(content.title_of(term), y=1 - 0.08 / figure.get_figheight())
    return figure
