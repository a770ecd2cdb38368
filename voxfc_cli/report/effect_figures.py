"""Figures of the effects: forests for few pairs, matrices and connectomes for many.

A line for each person, across their visits or conditions.
"""

from itertools import cycle, groupby
from typing import Any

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
    EFFECT_COLOURS,
    METHOD_COLOURS,
    PALETTE,
    SCALE,
    add_scale,
    largest_size,
    new_figure,
    place,
)
from voxfc_cli.results import FDR

MOST_EDGES_DRAWN = 150
MOST_COMPONENTS_DRAWN = 3
MOST_NAMED_REGIONS = 40
LONGEST_NAME = 28
INCHES_PER_LETTER = 0.065

Marks = list[tuple[float, str]]  # names, and their places along a side of a matrix


def forest(content: Content, term: str) -> Figure:
    methods, pairs = content.methods, content.drawn[term, content.methods[0]]
    figure = new_figure(8, 1.3 + len(pairs) * (0.16 + 0.13 * len(methods)))
    axis, keys = figure.subplots(), []
    axis.axvline(0, color="0.4", linewidth=0.8)
    for k, method in enumerate(methods):
        rows, colour = content.drawn[term, method], METHOD_COLOURS[method]
        places = np.arange(len(rows)) + 0.75 * ((k + 0.5) / len(methods) - 0.5)
        axis.hlines(places, rows.ci_low, rows.ci_high, color=colour, linewidth=1.2 if k else 2.6)
        faces = [colour if q < FDR else "white" for q in rows.q]
        axis.scatter(rows.estimate, places, c=faces, edgecolors=colour, s=20 if k else 44, zorder=3)
        absent = int(rows.estimate.isna().sum())
        note = (
            " (no estimate)" if absent == len(rows) else f" ({absent} not estimated)" * bool(absent)
        )
        keys.append(Line2D([], [], color=colour, marker="o", label=content.role_of(method) + note))
    for row in range(0, len(pairs), 2):
        axis.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
    axis.set_yticks(
        range(len(pairs)),
        [content.pair_name(*pair) for pair in zip(pairs.roi_a, pairs.roi_b, strict=True)],
    )
    axis.set(
        ylim=(len(pairs) - 0.5, -0.5),
        xlabel=f"{SCALE}, with 95% interval",
        title=content.title_of(term),
    )
    figure.legend(handles=keys, loc="outside lower center", ncols=len(keys))
    return figure


def _margin(marks: Marks) -> float:
    return 0.2 + INCHES_PER_LETTER * max(len(name) for _, name in marks)


def _draw_matrix(axis: Axes, values: Array, limit: float, below: Marks, beside: Marks) -> None:
    """Names are plain text, since a tick for each takes several times as long to draw."""
    axis.imshow(values, cmap=EFFECT_COLOURS, vmin=-limit, vmax=limit, interpolation="none")
    size, gap = min(8, 270 / len(below)), 0.012 * len(values)
    for at, name in below:
        end = len(values) - 0.5 + gap
        axis.text(
            at, end, name, size=size, rotation=90, rotation_mode="anchor", ha="right", va="center"
        )
    for at, name in beside:
        axis.text(-0.5 - gap, at, name, size=size, ha="right", va="center")
    axis.xaxis.set_visible(False)
    axis.yaxis.set_visible(False)
    axis.spines[:].set_visible(True)


def _by_network(content: Content) -> tuple[list[int], Marks, Array]:
    """The regions in the order of their networks, the names to write, and the networks' borders."""
    networks = {label: content.networks[label] for label in content.labels}
    order = sorted(dict.fromkeys(networks.values()), key=lambda name: not name)
    labels = sorted(content.labels, key=lambda label: order.index(networks[label]))
    sizes = np.array([len(list(run)) for _, run in groupby(labels, networks.get)])
    ends = np.cumsum(sizes) - 0.5
    if len(labels) > MOST_NAMED_REGIONS >= len(order) > 1:
        names = [name[:LONGEST_NAME] or "no network" for name in order]
        return labels, list(zip(ends - sizes / 2, names, strict=True)), ends[:-1]
    places = range(0, len(labels), -(-len(labels) // MOST_NAMED_REGIONS))
    return labels, [(k, content.short_name(labels[k])[:LONGEST_NAME]) for k in places], ends[:-1]


def matrices(content: Content, term: str, methods: list[str]) -> Figure:
    """Every estimate below the diagonal, and those that survive above it."""
    labels, marks, borders = _by_network(content)
    position, margin, side = pd.Series(range(len(labels)), index=labels), _margin(marks), 3.8
    figure = Figure(figsize=(margin + (side + 0.2) * len(methods), side + margin + 1.3))
    edges = np.array([[(-0.5, at), (len(labels) - 0.5, at), (np.nan,) * 2] for at in borders])
    for k, method in enumerate(methods):
        rows, left = content.drawn[term, method], margin + k * (side + 0.2)
        low, high = np.sort([position[rows.roi_a], position[rows.roi_b]], axis=0)
        values, limit = np.full((len(labels),) * 2, np.nan), largest_size(rows.estimate)
        values[high, low] = rows.estimate
        values[low, high] = rows.estimate * (rows.q < FDR)
        axis = place(figure, left, 0.65, side, side)
        _draw_matrix(axis, values, limit, marks, [] if k else marks)
        x, y = edges.reshape(-1, 2).T
        axis.plot([*x, *y], [*y, *x], color="0.3", linewidth=0.3, scalex=False, scaley=False)
        found = counted((rows.q < FDR).sum(), "pair")
        axis.set_title(f"{content.role_of(method)}: {found} at q < {FDR}", y=1)
        add_scale(place(figure, left + 0.7, 0.7 + side + margin, side - 1.4, 0.1), limit, SCALE)
    figure.suptitle(content.title_of(term))
    return figure


def network_matrix(content: Content, term: str) -> Figure | None:
    """The primary method's mean effect within and between the networks."""
    if (rows := content.rows_of("networks", term)).empty or not rows.estimate.count():
        return None
    used = {*rows.network_a, *rows.network_b}
    names = [name for name in dict.fromkeys(content.networks.values()) if name in used]
    a, b = (
        np.array([names.index(name) for name in side]) for side in (rows.network_a, rows.network_b)
    )
    values, limit = np.full((len(names),) * 2, np.nan), largest_size(rows.estimate)
    values[a, b] = values[b, a] = rows.estimate
    marks: Marks = [(k, name[:LONGEST_NAME]) for k, name in enumerate(names)]
    margin, side = _margin(marks), 4
    figure = Figure(figsize=(margin + side + 1.1, side + margin + 0.4))
    axis = place(figure, margin, 0.4, side, side)
    _draw_matrix(axis, values, limit, marks, marks)
    is_strict = (rows.p_fwer < FDR).to_numpy()
    for face, own in (("black", is_strict), ("white", (rows.q < FDR).to_numpy() & ~is_strict)):
        x, y, size = [*a[own], *b[own]], [*b[own], *a[own]], min(6, 110 / len(names))
        axis.plot(
            x, y, "o", ms=size, mfc=face, mec="white" if face == "black" else "black", mew=0.6
        )
    axis.set_title(f"{content.title_of(term)} ({content.primary})", y=1)
    add_scale(
        place(figure, margin + side + 0.15, 0.9, 0.12, side - 1), limit, f"mean {SCALE}", True
    )
    return figure


def _clearest(edges: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    drawn = edges.nsmallest(MOST_EDGES_DRAWN, "p")
    return f"the {len(drawn)} clearest of " * (len(drawn) < len(edges)) + counted(
        len(edges), "pair"
    ), drawn


def connectome(content: Content, term: str, method: str) -> Figure | None:
    """The surviving edges on a glass brain, or nothing if there are none."""
    rows = content.drawn[term, method]
    if (found := rows[rows.q < FDR]).empty:
        return None
    which, drawn = _clearest(found)
    return glass_brains(
        content, {f"{content.title_of(term)} ({method}): {which} at q < {FDR}": drawn}
    )


def components(content: Content, term: str) -> Figure | None:
    """The primary method's NBS components that are larger than chance gives, if any."""
    rows, panels = content.rows_of("components", term), {}
    for one in rows[rows.p_fwer < FDR][:MOST_COMPONENTS_DRAWN].itertuples() if len(rows) else ():
        edges = content.tables["component_edges"]
        which, drawn = _clearest(edges[edges.component == one.component])
        title = f"{content.title_of(term)}, component {one.component} ({p_is(one.p_fwer)})"
        panels[f"{title}: {which}"] = drawn
    return glass_brains(content, panels) if panels else None


MOST_MEANS = 8  # with more values along the axis than this, few people share one


def _means(rows: pd.DataFrame) -> pd.Series:
    """At each x. People's own levels are taken out, so that who came when does not tilt them."""
    table = rows.pivot_table("roi_mean_r", "participant_id", "x")
    means = table.mean()
    for _ in range(200):
        means = table.sub((table - means).mean(axis=1), axis=0).mean()
    return means


def _trend(rows: pd.DataFrame) -> pd.Series:
    """The ends of a line with the slope within people, or NaN if nobody's x changes.

    >>> rows = {"participant_id": [1, 1, 2, 2], "x": [0, 1, 2, 3], "roi_mean_r": [5, 6, 0, 1]}
    >>> _trend(pd.DataFrame(rows)).tolist()
    [1.5, 4.5]
    """
    change = rows.x - rows.groupby("participant_id").x.transform("mean")
    slope = change @ rows.roi_mean_r / size if (size := change @ change) > 1e-12 else np.nan
    ends = np.array([rows.x.min(), rows.x.max()])
    return pd.Series(rows.roi_mean_r.mean() + slope * (ends - rows.x.mean()), ends)


def _draw(axis: Any, rows: pd.DataFrame, colour: str, name: str, with_means: bool) -> None:
    people = rows.sort_values("x").groupby("participant_id")
    lines = [own[["x", "roi_mean_r"]].to_numpy() for _, own in people]
    faint = float(np.clip(3 / np.sqrt(len(lines)), 0.12, 0.5))
    axis.add_collection(LineCollection(lines, colors=colour, linewidths=0.8, alpha=faint))
    axis.scatter(rows.x, rows.roi_mean_r, s=7, color=colour, alpha=faint, linewidths=0)
    means, marker = (_means(rows), "o") if with_means else (_trend(rows), "")
    axis.plot(means.index, means, color=colour, linewidth=2.6, marker=marker, label=name)


def paired_lines(content: Content, term: str, rows: pd.DataFrame) -> Figure:
    """`rows` are the term's, in the table `paired`."""
    pairs = rows.groupby(["roi_a", "roi_b"], sort=False)
    figure = new_figure(0.6 + 2.7 * max(len(pairs), 2), 3.5)
    axes = figure.subplots(1, len(pairs), squeeze=False)[0]
    colours = dict(zip(sorted(set(rows.series)), cycle(PALETTE)))
    for axis, ((a, b), own) in zip(axes, pairs, strict=True):
        for name, part in own.groupby("series"):
            _draw(axis, part, colours[name], str(name), own.x.nunique() <= MOST_MEANS)
        if (ticks := own.drop_duplicates("x")).level.any():
            axis.set_xticks(ticks.x, ticks.level)
        elif len(ticks) <= MOST_MEANS:
            axis.set_xticks(ticks.x)
        axis.set_title(f"{content.short_name(a)}\n{content.short_name(b)}", fontsize=8)
        axis.set_xlabel(own.variable.iloc[0])
        axis.margins(x=0.12)
    axes[0].set_ylabel("correlation of the region means")
    if len(colours) > 1:
        keys = {line.get_label(): line for axis in axes for line in axis.lines}
        figure.legend(keys.values(), keys, loc="outside lower center", ncols=min(len(keys), 6))
    figure.suptitle(content.title_of(term))
    return figure
