"""What all figures share.

A figure as the bytes of a PNG, and of an SVG that is small enough to embed.
"""

import base64
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from itertools import cycle
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from voxfc_cli.errors import some
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.messages import warn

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


DPI = 150
# Past a hundredth of a point, in a path's coordinates. Only those end their lines with a space.
SPARE_DIGITS = re.compile(rb"(\.\d\d)\d+(?=[-\d. ]* \n)")
# matplotlib breaks the line before the data, which it does in no text.
IMAGE_DATA = re.compile(rb'(?<=data:image/png;base64,\n)[A-Za-z0-9+/=]+(?=")')
NOT_IN_XML = bytes(set(range(32)) - set(b"\t\n\r"))


def as_png(figure: Figure) -> bytes:
    """The figure's layout is worked out here, and kept for any later drawing."""
    figure.set_dpi(DPI)
    FigureCanvasAgg(figure).print_png(content := BytesIO(), pil_kwargs={"compress_level": 1})
    figure.set_layout_engine(None)
    return content.getvalue()


def _with_palette(found: re.Match[bytes]) -> bytes:
    """The same pixels in a quarter of the bytes, if they are of few colours, as a matrix's are."""
    pixels = np.array(Image.open(BytesIO(base64.b64decode(found[0]))).convert("RGBA"))
    colours, places = np.unique(pixels.view(np.uint32).ravel(), return_inverse=True)
    if len(colours) > 256:
        return found[0]
    image = Image.fromarray(places.reshape(pixels.shape[:2]).astype(np.uint8))
    image.putpalette(colours.tobytes(), "RGBA")
    image.save(content := BytesIO(), "png")
    return min(found[0], base64.b64encode(content.getvalue()), key=len)


def as_svg(figure: Figure) -> bytes:
    figure.savefig(content := BytesIO(), format="svg", dpi=DPI, metadata={"Date": None})
    text = SPARE_DIGITS.sub(rb"\1", content.getvalue().translate(None, NOT_IN_XML))
    return IMAGE_DATA.sub(_with_palette, text)
