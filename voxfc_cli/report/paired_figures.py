"""A line for each person, across their visits or conditions."""

from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from voxfc_cli.report.content import Content
from voxfc_cli.report.style import PALETTE, new_figure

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
