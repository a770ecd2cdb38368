"""What all figures share."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import cycle
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from voxfc_cli.errors import some
from voxfc_cli.files import atomic
from voxfc_cli.messages import warn
from voxfc_cli.model.methods import METHODS

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
METHOD_COLOURS = dict(zip(METHODS, cycle(PALETTE)))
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
            f"The figures' font lacks {some(sorted(lacking))}, so they show boxes there. The "
            "tables and the text are right. Name a font that has them as font.family in a "
            "matplotlibrc."
        )


def new_figure(width: float, height: float) -> Figure:
    return Figure(figsize=(width, height), layout="constrained")


def save(figure: Figure, path: Path) -> None:
    kind = path.suffix.lstrip(".")
    with atomic(path) as temporary:
        figure.savefig(
            temporary, format=kind, dpi=150, metadata={"Date": None} if kind == "svg" else None
        )
