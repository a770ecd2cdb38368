"""What all figures share."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voxfc_cli.errors import some
from voxfc_cli.messages import warn
from voxfc_cli.model.methods import METHODS

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
METHOD_COLOURS = dict(zip(METHODS, cycle(PALETTE)))
EFFECT_COLOURS = matplotlib.colormaps["RdBu_r"].resampled(201).with_extremes(bad="0.75")
SCALE = "effect on 2·artanh(r)"
MISSING_GLYPH = r"Glyph (\d+) .*missing from"


@contextmanager
def style() -> Iterator[None]:
    """Plain axes, and users' text drawn as it is rather than as mathematics."""
    settings = {
        "text.parse_math": False,
        "font.size": 9,
        "axes.titlesize": 10,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
        "svg.hashsalt": "voxfc",
        "svg.fonttype": "none",
    }
    with (
        matplotlib.rc_context(settings),  # type: ignore[arg-type]
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.filterwarnings("always", MISSING_GLYPH)
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield
    lacking = set()
    for one in caught:
        if glyph := re.match(MISSING_GLYPH, str(one.message)):
            lacking.add(chr(int(glyph[1])))
        else:
            warnings.showwarning(one.message, one.category, one.filename, one.lineno)
    if lacking:
        warn(
            f"The figures' font lacks {some(sorted(lacking))}, so the PNG files show boxes there. "
            "The page and the tables are right. Name a font that has them as font.family in a "
            "matplotlibrc."
        )


def new_figure(width: float, height: float) -> Figure:
    """One that lays itself out, which takes longer than drawing it."""
    return Figure(figsize=(width, height), layout="constrained")


def place(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Axes at so many inches from the top left corner."""
    across, down = figure.get_size_inches()
    return figure.add_axes(
        (left / across, 1 - (top + height) / down, width / across, height / down)
    )


def name_rows(axis: Axes, names: list[str]) -> None:
    """As plain text, since a tick for each takes several times as long to draw."""
    for row, name in enumerate(names):
        axis.text(-0.03, row, name, ha="right", va="center", transform=axis.get_yaxis_transform())


def add_scale(axis: Axes, limit: float, label: str, upright: bool = False) -> None:
    """Make these axes the key to `EFFECT_COLOURS`, from −limit to limit."""
    ramp, span = np.linspace(0, 1, 256)[None], (-limit, limit)
    extent = (0, 1, *span) if upright else (*span, 0, 1)
    axis.imshow(
        ramp.T if upright else ramp,
        cmap=EFFECT_COLOURS,
        extent=extent,
        origin="lower",
        aspect="auto",
        interpolation="none",
    )
    along, across = (axis.yaxis, axis.xaxis) if upright else (axis.xaxis, axis.yaxis)
    along.set_major_locator(MaxNLocator(4))
    along.set_label_text(label)
    across.set_visible(False)
    if upright:
        axis.yaxis.tick_right()
        axis.yaxis.set_label_position("right")
    axis.spines[:].set_visible(False)


def largest_size(values: Any) -> float:
    """The largest size, or 1 where all are zero or missing."""
    return float(np.fmax.reduce(np.abs(np.asarray(values, dtype=float)), initial=0)) or 1.0
