"""Figures that show whether an effect could be due to bad scans, motion, local noise or a site."""

import math
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voxfc_cli.report.content import Content, RunContent
from voxfc_cli.report.style import (
    METHOD_COLOURS,
    PALETTE,
    draw_grid,
    effect_label,
    largest_size,
    name_rows,
    place,
)
from voxfc_cli.results import FDR

MOST_POINTS = 800  # more are drawn as a density
MOST_TERMS_COMPARED = 4
LONGEST_NAME = 24
QUALITY_LABELS = {
    "minutes": "usable minutes",
    "mean_fd": "mean FD (mm)",
    "mean_fc": "overall connectivity, as 2·artanh(r)",
    "reliability": "reliability",
}


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    """Return a figure with a row of this many panels, and their axes."""
    figure = Figure(figsize=(0.2 + 3.4 * count, 3.4))
    axes = [place(figure, 0.8 + 3.4 * k, 0.45, 2.55, 2.4) for k in range(count)]
    for axis in axes:
        axis.xaxis.set_major_locator(MaxNLocator(4))
        axis.yaxis.set_major_locator(MaxNLocator(4))
    return figure, axes


def _cloud(axis: Axes, x: pd.Series, y: pd.Series) -> None:
    """Draw a scatter plot, or a density if the points are many."""
    known = x.notna() & y.notna()
    if known.sum() <= MOST_POINTS:
        axis.plot(x[known], y[known], ".", color="0.55", markersize=4 if known.sum() > 50 else 8)
        return
    counts, across, up = np.histogram2d(x[known], y[known], 80)
    density, extent = np.where(counts > 0, counts, np.nan).T, (across[0], across[-1], up[0], up[-1])
    draw_grid(axis, density, extent, cmap="Greys", norm=PowerNorm(0.4, 0, 1.5 * counts.max()))


def _line_of_equality(axis: Axes, values: list[float]) -> None:
    """Give both axes one range about zero that holds these values, and draw the diagonal."""
    limit = 1.08 * largest_size(values)
    span = -limit, limit
    axis.plot(span, span, color="0.4", linewidth=0.8)
    axis.set(xlim=span, ylim=span)


def scan_quality(content: RunContent) -> Figure | None:
    """Draw each measure of the scans' quality by site, and by the design's first factor."""
    table = content.quality[content.quality.volumes_kept.notna()]
    if table.empty:
        return None
    labels = {name: text for name, text in QUALITY_LABELS.items() if table[name].count()}
    if "minutes" not in labels:
        labels = {"volumes_kept": "usable volumes"} | labels
    groups = pd.Series("", table.index, dtype="category")
    if factor := next(iter(content.groups), None):
        groups = content.groups[factor][table.index].cat.remove_unused_categories()
    (site_of, sites), n_groups = pd.factorize(table.site, sort=True), len(groups.cat.categories)
    middles = pd.Series(site_of + 0.8 * ((groups.cat.codes + 0.5) / n_groups - 0.5), table.index)
    half = 0.36 / n_groups  # of a group's share of its site's row
    heights = middles + np.random.default_rng(0).uniform(-0.8 * half, 0.8 * half, len(table))
    is_used, is_flagged, is_many = (
        table.reason == "",
        table["flags"] != "",
        len(table) > MOST_POINTS,
    )

    names = [site[:LONGEST_NAME] for site in sites]
    left, height = 0.25 + 0.08 * max(map(len, names)), np.clip(0.2 * n_groups * len(names), 1.1, 9)
    figure = Figure(figsize=(max(left + 2.1 * len(labels), 4.6), height + 1.1))
    for k, (name, label) in enumerate(labels.items()):
        axis, values = place(figure, left + 2.1 * k, 0.15, 1.9, height), table[name].astype(float)
        for level, colour in zip(groups.cat.categories, cycle(PALETTE)):
            own, crossed = (groups == level) & is_used, (groups == level) & ~is_used
            look: dict[str, Any] = {
                "color": colour,
                "markersize": 2 if is_many else 5,
                "rasterized": is_many,
            }
            axis.plot(values[own], heights[own], ".", alpha=0.7, label=level[:LONGEST_NAME], **look)
            axis.plot(values[crossed], heights[crossed], "x", **look)
            medians = values[own].groupby(middles[own]).median()
            axis.vlines(medians, medians.index - half, medians.index + half, color="0.15")
        axis.plot(values[is_flagged], heights[is_flagged], "ko", fillstyle="none", markersize=8)
        axis.set(ylim=(len(names) - 0.5, -0.5), xlabel=label)
        axis.xaxis.set_major_locator(MaxNLocator(3))
        axis.set_yticks(np.arange(1, len(names)) - 0.5, [])
        axis.grid(axis="y", color="0.9")
    name_rows(figure.axes[0], names)
    if factor:
        points = figure.axes[0].lines[: 2 * n_groups : 2]
        texts = [f"{factor[:LONGEST_NAME]}: {line.get_label()}" for line in points]
        figure.legend(points, texts, loc="lower center", ncols=4, fontsize=8, borderaxespad=0)
    return figure


def qcfc(content: Content) -> Figure | None:
    """Draw each method's histogram of QC-FC, and the first one's QC-FC by distance, if any."""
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
    top = spread.get_ylim()[1] * (1 + 0.12 * len(methods))  # with room for the legend
    spread.set(xlabel="QC-FC", ylabel="pairs", ylim=(0, top))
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
    """Draw each pair's effect with motion in the model against that without, if both exist."""
    if (table := content.tables.get("motion_effects")) is None:
        return None
    terms = [term for term in content.signed_terms if (table.term == term).any()]
    if not (terms := terms[:MOST_TERMS_COMPARED]):
        return None
    figure, axes = _panels(len(terms))
    for axis, term in zip(axes, terms, strict=True):
        rows = table[table.term == term]
        _cloud(axis, rows.estimate_without, rows.estimate_with)
        before, after = rows.q_without < FDR, rows.q_with < FDR
        for own, colour in ((after, PALETTE[0]), (before & ~after, PALETTE[1])):
            shown = rows[own][:: max(1, math.ceil(own.sum() / MOST_POINTS))]
            axis.plot(shown.estimate_without, shown.estimate_with, ".", color=colour, markersize=5)
        _line_of_equality(axis, [*rows.estimate_without, *rows.estimate_with])
        axis.set(xlabel="effect without motion", ylabel="effect with motion")
        remark = "" if (before | after).any() else "\n(none significant)"
        axis.set_title(content.title_of(term)[:48] + remark, y=1, fontsize=9)
    return figure


def distance_profile(content: Content, term: str) -> Figure | None:
    """Draw each leading pair's effect by `roi-mean` and at each distance, if that was fitted."""
    if (table := content.tables.get("profile")) is None:
        return None
    leading = content.leading(term)[["roi_a", "roi_b", "term"]]
    pairs = leading.merge(table).groupby(["roi_a", "roi_b"], sort=False)
    if not len(pairs):
        return None
    figure = Figure(figsize=(max(0.4 + 2.5 * len(pairs), 4.2), 3.1))
    for k, ((a, b), rows) in enumerate(pairs):
        axis, at = place(figure, 0.8 + 2.5 * k, 0.8, 1.9, 1.75), rows.min_distance
        axis.axhline(0, color="0.4", linewidth=0.8)
        axis.plot(at, rows.estimate, color="0.7", linewidth=1)
        for method, own in rows.groupby("method"):
            colour = METHOD_COLOURS[method]
            axis.vlines(own.min_distance, own.ci_low, own.ci_high, color=colour, linewidth=1.5)
            axis.plot(own.min_distance, own.estimate, "o", color=colour, markersize=5)
        axis.set_xticks(at, ["roi-mean", *(f"{mm:g}" for mm in at[1:])])
        axis.set(xlim=(-2, at.max() + 2), xlabel=f"{rows.method.iloc[-1]}, mm")
        axis.yaxis.set_major_locator(MaxNLocator(4))
        axis.set_title("\n".join(content.region_name(roi)[:32] for roi in (a, b)), fontsize=8, y=1)
    figure.axes[0].set_ylabel(effect_label(*table.method))
    figure.suptitle(content.heading_of(term), y=0.98)
    return figure


def agreement(content: Content) -> Figure | None:
    """Draw the first term's effects by `latent` against each kernel-free method's, if any."""
    term, table = (content.signed_terms or content.terms)[0], content.tables.get("agreement")
    if table is None or not (methods := list(table.method[table.term == term])):
        return None
    figure, axes = _panels(len(methods))
    for axis, method in zip(axes, methods, strict=True):
        x, y = (content.series[term, m].estimate.reset_index(drop=True) for m in (method, "latent"))
        _cloud(axis, x, y)
        _line_of_equality(axis, [*x[y.notna()], *y[x.notna()]])
        axis.set(xlabel=f"effect by {method}", ylabel="effect by latent")
        axis.set_title(content.title_of(term)[:48], y=1, fontsize=9)
    return figure


def replication(content: Content, term: str) -> Figure | None:
    """Draw each earlier finding's effect here against its effect there, if any was tested."""
    table = content.tables.get("replication")
    if table is None or (rows := table[table.term == term].dropna(subset="replicated")).empty:
        return None
    figure, [axis] = _panels(1)
    _cloud(axis, rows.estimate_before, rows.estimate)
    shown = rows[rows.q < FDR][:MOST_POINTS]
    axis.plot(shown.estimate_before, shown.estimate, ".", color=PALETTE[0], markersize=8)
    _line_of_equality(axis, [*rows.estimate_before, *rows.estimate])
    axis.axhline(0, color="0.8", linewidth=0.8)
    axis.set(xlabel="effect found before", ylabel="effect here")
    axis.set_title(content.title_of(term)[:48], y=1, fontsize=9)
    return figure


def _intervals(axis: Axes, rows: pd.DataFrame, ending: str, offset: float, **look: str) -> None:
    """Draw the estimates and intervals in the columns whose names have this `ending`."""
    places, gaps = np.arange(len(rows)) + offset, np.full(len(rows), np.nan)
    ends = np.column_stack([rows[f"ci_low{ending}"], rows[f"ci_high{ending}"], gaps])
    axis.plot(ends.ravel(), places.repeat(3), color=look["color"], linewidth=1)
    axis.plot(rows[f"estimate{ending}"], places, linestyle="", markersize=4, **look)  # type: ignore[arg-type]


def site_forests(content: Content, term: str) -> Figure | None:
    """Draw a forest plot of the sites for each leading pair, or return None if there are none."""
    if not (panels := content.site_rows(term)):
        return None
    sites = [site[:LONGEST_NAME] for site in panels[0][1].site]
    left, height = 0.25 + 0.08 * max(map(len, sites)), min(0.26 * len(sites) + 0.2, 30)
    figure = Figure(figsize=(max(left + 2.5 * len(panels), 4.6), height + 1.85))
    label = effect_label(content.checked_method, content.primary)  # the grey band is the primary's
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
        axis.set(ylim=(len(sites) - 0.4, -0.6), xlabel=label)
        axis.xaxis.set_major_locator(MaxNLocator(3))
        axis.yaxis.set_visible(False)
        axis.spines["left"].set_visible(False)
        names = (content.region_name(roi)[:32] for roi in (pair.roi_a, pair.roi_b))
        i2 = f"I² = {rows.i2.iloc[0]:.0%}" if rows.i2.count() else "no I²"
        axis.set_title("\n".join([*names, i2]), fontsize=8, y=1)
    name_rows(figure.axes[0], sites)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="lower center", ncols=2)
    figure.suptitle(content.heading_of(term), y=1 - 0.08 / figure.get_figheight())
    return figure
