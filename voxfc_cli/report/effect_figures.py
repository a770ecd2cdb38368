"""Figures of the effects: forest plots, matrices, connectomes, curves and each person's change."""

import math
from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from voxfc_cli.arrays import Array
from voxfc_cli.errors import counted
from voxfc_cli.report.brain import glass_brains
from voxfc_cli.report.content import Content, p_is
from voxfc_cli.report.style import (
    METHOD_COLOURS,
    PALETTE,
    Shading,
    add_colour_bar,
    effect_label,
    how_many_significant,
    place,
)
from voxfc_cli.results import FDR, is_significant, of_several_edges

MOST_EDGES_DRAWN = 150
MOST_COMPONENTS_DRAWN = 3
MOST_NAMED_REGIONS = 40
MOST_MEANS = 8  # with more values along the axis than this, few people share one
MOST_POINTS = 300  # more are drawn as an image, to keep the page small
PAIR = ["roi_a", "roi_b"]
LONGEST_NAME = 28
INCHES_PER_LETTER = 0.065

Marks = list[tuple[float, str]]  # names, and their places along a side of a matrix


def forest(content: Content, term: str) -> Figure:
    """Draw a forest plot of a term: every method's estimate and 95% interval for each pair."""
    methods, pairs = content.methods, content.drawn[term, content.primary]
    figure = Figure((8, 1.3 + len(pairs) * (0.16 + 0.13 * len(methods))), layout="constrained")
    axis, keys = figure.subplots(), []
    axis.axvline(0, color="0.4", linewidth=0.8)
    for k, method in enumerate(methods):
        rows, colour = content.drawn[term, method], METHOD_COLOURS[method]
        places = np.arange(len(rows)) + 0.75 * ((k + 0.5) / len(methods) - 0.5)
        axis.hlines(places, rows.ci_low, rows.ci_high, color=colour, linewidth=1.2 if k else 2.6)
        faces = [colour if passes else "white" for passes in is_significant(rows)]
        axis.scatter(rows.estimate, places, c=faces, edgecolors=colour, s=20 if k else 44, zorder=3)
        label = content.role_of(method)
        if absent := rows.estimate.isna().sum():
            label += " (no estimate)" if absent == len(rows) else f" ({absent} not estimated)"
        keys.append(Line2D([], [], color=colour, marker="o", label=label))
    for row in range(0, len(pairs), 2):
        axis.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    axis.set_yticks(range(len(pairs)), list(map(content.pair_name, pairs.roi_a, pairs.roi_b)))
    axis.set(ylim=(len(pairs) - 0.5, -0.5), title=content.heading_of(term))
    axis.set_xlabel(f"{effect_label(*methods)}, with 95% interval")
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return figure


def _margin(marks: Marks) -> float:
    """Return the inches that the longest of these names needs."""
    return 0.2 + INCHES_PER_LETTER * max(len(name) for _, name in marks)


def _draw_matrix(axis: Axes, values: Array, shading: Shading, below: Marks, beside: Marks) -> None:
    """Draw a matrix with its names as plain text, since ticks take several times as long."""
    axis.imshow(values, cmap=shading.colours, norm=shading.span(values), interpolation="none")
    size, gap = min(8, 270 / len(below)), 0.012 * len(values)
    end = len(values) - 0.5 + gap
    for at, name in below:
        axis.text(
            at, end, name, size=size, rotation=90, rotation_mode="anchor", ha="right", va="center"
        )
    for at, name in beside:
        axis.text(-0.5 - gap, at, name, size=size, ha="right", va="center")
    axis.xaxis.set_visible(False)
    axis.yaxis.set_visible(False)
    axis.spines[:].set_visible(True)


def _by_network(content: Content) -> tuple[list[int], Marks, Array]:
    """Return the labels in the order of their networks, the names to write, and the borders."""
    networks = {label: content.networks[label] for label in content.labels}
    order = sorted(dict.fromkeys(networks.values()), key=lambda name: not name)
    labels = sorted(content.labels, key=lambda label: order.index(networks[label]))
    sizes = np.array([list(networks.values()).count(name) for name in order])
    ends = np.cumsum(sizes) - 0.5
    if len(labels) > MOST_NAMED_REGIONS >= len(order) > 1:
        names = [name[:LONGEST_NAME] or "no network" for name in order]
        return labels, list(zip(ends - sizes / 2, names, strict=True)), ends[:-1]
    places = range(0, len(labels), math.ceil(len(labels) / MOST_NAMED_REGIONS))
    return labels, [(k, content.region_name(labels[k])[:LONGEST_NAME]) for k in places], ends[:-1]


def matrices(content: Content, term: str, methods: list[str]) -> Figure:
    """Draw each method's matrix: all estimates below the diagonal, the significant ones above."""
    labels, marks, borders = _by_network(content)
    position, margin, side = pd.Series(range(len(labels)), index=labels), _margin(marks), 3.8
    figure = Figure(figsize=(margin + (side + 0.2) * len(methods), side + margin + 1.3))
    edges = np.array([[(-0.5, at), (len(labels) - 0.5, at), (np.nan,) * 2] for at in borders])
    for k, method in enumerate(methods):
        rows, left = content.drawn[term, method], margin + k * (side + 0.2)
        low, high = np.sort([position[rows.roi_a], position[rows.roi_b]], axis=0)
        values, shading = np.full((len(labels),) * 2, np.nan), Shading.of(content, term, method)
        values[high, low] = shading.values(rows)
        values[low, high] = shading.values(rows) * is_significant(rows)
        axis = place(figure, left, 0.65, side, side)
        _draw_matrix(axis, values, shading, marks, [] if k else marks)
        x, y = edges.reshape(-1, 2).T
        axis.plot([*x, *y], [*y, *x], color="0.3", linewidth=0.3, scalex=False, scaley=False)
        found = how_many_significant(is_significant(rows).sum(), "pair")
        axis.set_title(f"{content.role_of(method)}: {found}", y=1)
        bar = place(figure, left + 0.7, 0.7 + side + margin, side - 1.4, 0.1)
        add_colour_bar(bar, shading, shading.span(values))
    figure.suptitle(content.title_of(term))
    return figure


def network_matrix(content: Content, term: str) -> Figure | None:
    """Draw the primary method's mean effects within and between networks, if it has any."""
    if (rows := of_several_edges(content.rows_of("networks", term))).empty or not rows.p.count():
        return None
    used = {*rows.network_a, *rows.network_b}
    names = [name for name in dict.fromkeys(content.networks.values()) if name in used]
    a, b = (np.array([names.index(name) for name in rows[f"network_{end}"]]) for end in "ab")
    values, shading = np.full((len(names),) * 2, np.nan), Shading.of(content, term, content.primary)
    values[a, b] = values[b, a] = shading.values(rows)
    marks: Marks = [(k, name[:LONGEST_NAME]) for k, name in enumerate(names)]
    margin, side = _margin(marks), 4
    figure = Figure(figsize=(margin + side + 1.1, side + margin + 0.55))
    axis = place(figure, margin, 0.55, side, side)
    _draw_matrix(axis, values, shading, marks, marks)
    is_strict = (rows.p_fwer < FDR).to_numpy()
    is_loose = (rows.q < FDR).to_numpy() & ~is_strict
    for own, face, edge in ((is_strict, "black", "white"), (is_loose, "white", "black")):
        x, y = [*a[own], *b[own]], [*b[own], *a[own]]
        axis.plot(x, y, "o", ms=min(6, 110 / len(names)), mfc=face, mec=edge, mew=0.6)
    found = how_many_significant((is_strict | is_loose).sum(), "network pair")
    figure.suptitle(f"{content.title_of(term)}\n{content.primary}: {found}", size=10, y=0.99)
    bar = place(figure, margin + side + 0.15, 1.05, 0.12, side - 1)
    add_colour_bar(bar, shading, shading.span(values), upright=True)
    return figure


def _clearest(edges: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Choose the edges with the lowest p. Return a phrase that counts them, and their rows."""
    drawn, pairs = edges.nsmallest(MOST_EDGES_DRAWN, "p"), counted(len(edges), "pair")
    return f"the {len(drawn)} clearest of {pairs}" if len(drawn) < len(edges) else pairs, drawn


def connectome(content: Content, term: str, method: str) -> Figure | None:
    """Draw a method's significant edges on a glass brain, or return None if there are none."""
    rows = content.drawn[term, method]
    if (found := rows[is_significant(rows)]).empty:
        return None
    which, drawn = _clearest(found)
    title = f"{content.title_of(term)}\nsignificant by {method}: {which}"
    return glass_brains(content, Shading.of(content, term, method), {title: drawn})


def components(content: Content, term: str) -> Figure | None:
    """Draw the primary method's significant NBS components, or return None if there are none."""
    if (rows := of_several_edges(content.rows_of("components", term))).empty:
        return None
    panels = {}
    for one in rows[rows.p_fwer < FDR][:MOST_COMPONENTS_DRAWN].itertuples():
        edges = content.tables["component_edges"]
        which, drawn = _clearest(edges[edges.component == one.component])
        title = f"{content.title_of(term)}\ncomponent {one.component} ({p_is(one.p_fwer)})"
        panels[f"{title}: {which}"] = drawn
    shading = Shading.of(content, term, content.primary)
    return glass_brains(content, shading, panels) if panels else None


def curves(content: Content, term: str) -> Figure | None:
    """Draw each leading pair's fitted curves over the people's values, if the term has a number."""
    if (fits := content.along_curves("curves", term)).empty:
        return None
    people, pairs = content.along_curves("curve_people", term), fits.groupby(PAIR, sort=False)
    figure = Figure(figsize=(max(0.4 + 2.7 * len(pairs), 4.6), 3.7))
    colours = dict(zip(fits.group.unique(), cycle(PALETTE)))
    for k, ((a, b), rows) in enumerate(pairs):
        axis = place(figure, 0.8 + 2.7 * k, 0.8, 2.15, 2.05)
        points = people[(people.roi_a == a) & (people.roi_b == b)]
        faint = float(np.clip(5 / np.sqrt(len(points) + 1), 0.15, 0.7))
        for group, curve in rows.groupby("group", sort=False):
            own, colour = points[points.group == group], colours[group]
            [dots] = axis.plot(own.value, own.r, ".", color=colour, alpha=faint, ms=5, mew=0)
            dots.set_rasterized(len(points) > MOST_POINTS)
            axis.fill_between(curve.value, curve.ci_low, curve.ci_high, fc=colour, alpha=0.25)
            axis.plot(curve.value, curve.r, color=colour, linewidth=2, zorder=3)
        axis.set_xlabel(rows.covariate.iloc[0])
        axis.locator_params(nbins=5)
        axis.set_title("\n".join(content.region_name(roi)[:32] for roi in (a, b)), fontsize=8, y=1)
    figure.axes[0].set_ylabel(f"correlation, by {content.checked_method}")
    if len(colours) > 1:
        keys = [Line2D([], [], color=colour, linewidth=2) for colour in colours.values()]
        names = [group[:LONGEST_NAME] for group in colours]
        figure.legend(keys, names, loc="lower center", ncols=4, fontsize=8, borderaxespad=0)
    figure.suptitle(content.heading_of(term), y=0.98)
    return figure


def _means(rows: pd.DataFrame) -> pd.Series:
    """Return the mean correlation at each x, less each person's own level.

    The means and the levels are fitted in turn, so that missed visits do not tilt the means.
    """
    table = rows.pivot_table("roi_mean_r", "participant_id", "x")
    means = table.mean()
    for _ in range(200):
        means = table.sub((table - means).mean(axis=1), axis=0).mean()
    return means


def _trend(rows: pd.DataFrame) -> pd.Series:
    """Return the ends of a line with the slope within people, or NaN if nobody's x changes.

    >>> rows = {"participant_id": [1, 1, 2, 2], "x": [0, 1, 2, 3], "roi_mean_r": [5, 6, 0, 1]}
    >>> _trend(pd.DataFrame(rows)).tolist()
    [1.5, 4.5]
    """
    change = rows.x - rows.groupby("participant_id").x.transform("mean")
    slope = change @ rows.roi_mean_r / size if (size := change @ change) > 1e-12 else np.nan
    ends = np.array([rows.x.min(), rows.x.max()])
    return pd.Series(rows.roi_mean_r.mean() + slope * (ends - rows.x.mean()), ends)


def _draw_people(axis: Axes, rows: pd.DataFrame, colour: str, name: str, with_means: bool) -> None:
    """Draw a thin line for each person, and a thick one for their means or their trend."""
    people = rows.sort_values("x").groupby("participant_id")
    lines = [own[["x", "roi_mean_r"]].to_numpy() for _, own in people]
    faint = float(np.clip(3 / np.sqrt(len(lines)), 0.12, 0.5))
    axis.add_collection(LineCollection(lines, colors=colour, linewidths=0.8, alpha=faint))
    axis.scatter(rows.x, rows.roi_mean_r, s=7, color=colour, alpha=faint, linewidths=0)
    means, marker = (_means(rows), "o") if with_means else (_trend(rows), "")
    axis.plot(means.index, means, color=colour, linewidth=2.6, marker=marker, label=name)


def paired_lines(content: Content, term: str) -> Figure | None:
    """Draw each person's line across visits or conditions, if the table `paired` has the term."""
    table = content.tables.get("paired")
    if table is None or (rows := table[table.term == term]).empty:
        return None
    pairs = rows.groupby(["roi_a", "roi_b"], sort=False)
    figure = Figure((0.6 + 2.7 * max(len(pairs), 2), 3.5), layout="constrained")
    axes = figure.subplots(1, len(pairs), squeeze=False)[0]
    colours = dict(zip(sorted(set(rows.series)), cycle(PALETTE)))
    for axis, ((a, b), own) in zip(axes, pairs, strict=True):
        for name, part in own.groupby("series"):
            _draw_people(axis, part, colours[name], str(name), own.x.nunique() <= MOST_MEANS)
        if (ticks := own.drop_duplicates("x")).level.any():
            axis.set_xticks(ticks.x, ticks.level)
        elif len(ticks) <= MOST_MEANS:
            axis.set_xticks(ticks.x)
        axis.set_title(f"{content.region_name(a)}\n{content.region_name(b)}", fontsize=8)
        axis.set_xlabel(own.variable.iloc[0])
        axis.margins(x=0.12)
    axes[0].set_ylabel("correlation of the region means")
    if len(colours) > 1:
        keys = {line.get_label(): line for axis in axes for line in axis.lines}
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=min(len(keys), 6))
    figure.suptitle(content.heading_of(term))
    return figure
