"""Figures of the effects: forests for few pairs, matrices and connectomes for many."""

import warnings
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from voxfc_cli.report.content import FDR, Content, network_of
from voxfc_cli.report.style import METHOD_COLOURS, new_figure

MOST_EDGES_DRAWN = 150
MOST_NAMED_REGIONS = 40
SCALE = "effect on 2·artanh(r)"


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
    for place in range(0, len(pairs), 2):
        axis.axhspan(place - 0.5, place + 0.5, color="0.95", zorder=0)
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


def _by_network(content: Content) -> tuple[list[int], dict[int, str]]:
    networks = {label: network_of(content.regions[label].name) for label in content.labels}
    order = list(dict.fromkeys(networks.values()))
    return sorted(content.labels, key=lambda label: order.index(networks[label])), networks


def _label_axes(axis: Any, content: Content, labels: list[int], networks: dict[int, str]) -> None:
    if len(labels) <= MOST_NAMED_REGIONS or not all(networks.values()):
        step = -(-len(labels) // MOST_NAMED_REGIONS)
        ticks: Any = range(0, len(labels), step)
        names = [content.short_name(label)[:28] for label in labels[::step]]
    else:
        runs = [(str(name), len(list(run))) for name, run in groupby(labels, networks.get)]
        names, sizes = [name for name, _ in runs], [size for _, size in runs]
        ends = np.cumsum(sizes) - 0.5
        ticks = ends - np.array(sizes) / 2
        for end in ends[:-1]:
            axis.axhline(end, color="0.3", linewidth=0.3)
            axis.axvline(end, color="0.3", linewidth=0.3)
    axis.set_xticks(ticks, names, rotation=90, fontsize=7)
    axis.set_yticks(ticks, names, fontsize=7)
    axis.tick_params(length=0)
    axis.spines[:].set_visible(True)


def matrices(content: Content, term: str, methods: list[str]) -> Figure:
    """Every estimate below the diagonal, and those that survive above it."""
    labels, networks = _by_network(content)
    place = pd.Series(range(len(labels)), index=labels)
    figure = new_figure(5.6 * len(methods), 5.9)
    for axis, method in zip(
        figure.subplots(1, len(methods), squeeze=False)[0], methods, strict=True
    ):
        rows = content.drawn[term, method]
        low, high = np.sort([place[rows.roi_a], place[rows.roi_b]], axis=0)
        values = np.full((len(labels), len(labels)), np.nan)
        values[high, low], values[low, high] = (
            rows.estimate,
            rows.estimate.where(rows.q < FDR, rows.estimate * 0),
        )
        limit = rows.estimate.abs().max()
        colours = colormaps["RdBu_r"].with_extremes(bad="0.75")
        image = axis.imshow(values, cmap=colours, vmin=-limit, vmax=limit, interpolation="none")
        _label_axes(axis, content, labels, networks)
        axis.set_title(f"{content.role_of(method)}: {(rows.q < FDR).sum():,} pairs at q < {FDR}")
        figure.colorbar(
            image,
            orientation="horizontal",
            shrink=0.6,
            aspect=35,
            label=SCALE,
            ticks=MaxNLocator(4),
        )
    figure.suptitle(content.title_of(term))
    return figure


def connectome(content: Content, term: str, method: str) -> Figure | None:
    """The surviving edges on a glass brain, or nothing if there are none."""
    rows = content.drawn[term, method]
    found = rows[rows.q < FDR]
    if found.empty:
        return None
    from nilearn.plotting import plot_connectome

    drawn = found.nsmallest(MOST_EDGES_DRAWN, "p")
    labels = np.unique([drawn.roi_a, drawn.roi_b])
    a, b = np.searchsorted(labels, [drawn.roi_a, drawn.roi_b])
    edges = np.zeros((len(labels), len(labels)))
    edges[a, b] = edges[b, a] = drawn.estimate
    figure, limit = Figure(figsize=(11, 3.4)), np.abs(edges).max()
    with warnings.catch_warnings(action="ignore"):
        plot_connectome(
            edges,
            np.array([content.regions[label].centre_mm for label in labels]),
            figure=figure,
            axes=(0, 0, 0.97, 0.9),
            display_mode="lyrz",
            node_color="0.25",
            node_size=8,
            edge_cmap="RdBu_r",
            edge_vmin=-limit,
            edge_vmax=limit,
            edge_kwargs={"linewidth": 1.3},
            colorbar=True,
        )
    which = (
        f"the {len(drawn)} clearest of {len(found):,}"
        if len(drawn) < len(found)
        else f"{len(found)}"
    )
    figure.suptitle(f"{content.title_of(term)} ({method}): {which} pairs at q < {FDR}")
    return figure
