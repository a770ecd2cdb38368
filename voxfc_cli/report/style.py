"""What all figures share: colours, layout in inches, colour bars, and saving as PNG or SVG."""

import base64
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from itertools import cycle
from typing import Any, Literal, NamedTuple

import matplotlib
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import Colormap, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from PIL import Image

from voxfc_cli.errors import counted, some
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.messages import warn
from voxfc_cli.report.content import Content, scale_names

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
METHOD_COLOURS = dict(zip(METHODS, cycle(PALETTE)))
EFFECT_COLOURS = matplotlib.colormaps["RdBu_r"].resampled(201).with_extremes(bad="0.75")
EVIDENCE_COLOURS = matplotlib.colormaps["Purples"].resampled(201).with_extremes(bad="0.75")
DARKEST_T, DARKEST_LOG_P = 6, 8  # which are about the same evidence
MISSING_GLYPH = r"Glyph (\d+) .*missing from"
DPI = 150
# The digits past a hundredth of a point in an SVG path. Only paths end their lines with a space.
SPARE_DIGITS = re.compile(rb"(\.\d\d)\d+(?=[-\d. ]* \n)")
# An embedded PNG. matplotlib breaks the line before its data, so no user's text can match.
IMAGE_DATA = re.compile(rb'(?<=data:image/png;base64,\n)[A-Za-z0-9+/=]+(?=")')
NOT_IN_XML = bytes(set(range(32)) - set(b"\t\n\r"))


@contextmanager
def style() -> Iterator[None]:
    """Draw with plain axes, and show users' text as it is rather than as mathematics.

    matplotlib's warnings of letters that the font lacks are gathered into one.
    """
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


def effect_label(*methods: str) -> str:
    """Return the label of an axis or colour bar that shows these methods' effects."""
    return f"effect on {scale_names(*methods)}"


class Shading(NamedTuple):
    """What the colours of a term's figure stand for.

    Terms have different units, so an effect is drawn as t, and a joint test as −log₁₀ p. Each has
    one range in every figure, and a term without findings stays pale. Only the intercept, which
    is far from zero in most pairs, is drawn in its own units.
    """

    label: str
    quantity: Literal["t", "p", "estimate"]

    @classmethod
    def of(cls, content: Content, term: str, method: str) -> "Shading":
        """Return the shading of a term's results by one method."""
        if term in content.record.joint:
            return cls("−log₁₀ p of the joint test", "p")
        if not content.record.terms:
            return cls(effect_label(method), "estimate")
        return cls("t, the effect over its SE", "t")

    def values(self, rows: pd.DataFrame) -> pd.Series:
        """Return the value that each row is coloured by."""
        if self.quantity == "p":
            return -np.log10(rows.p.clip(lower=1e-30))
        return rows.estimate / rows.se if self.quantity == "t" else rows.estimate

    @property
    def colours(self) -> Colormap:
        """The colours from the lowest value to the highest. A joint test has just one hue."""
        return EVIDENCE_COLOURS if self.quantity == "p" else EFFECT_COLOURS

    def span(self, values: Any, share: float = 1.0) -> Normalize:
        """Return the range of the colours for these values, or a share of a fixed range."""
        if self.quantity == "p":
            return Normalize(0, share * DARKEST_LOG_P)
        limit = share * DARKEST_T if self.quantity == "t" else largest_size(values)
        return Normalize(-limit, limit)


def how_many_significant(count: int, noun: str) -> str:
    """Count what is significant, for a figure's title.

    >>> how_many_significant(0, "pair"), how_many_significant(2, "pair")
    ('none significant', '2 pairs significant')
    """
    return f"{counted(count, noun) if count else 'none'} significant"


def place(figure: Figure, left: float, top: float, width: float, height: float) -> Axes:
    """Add axes of this size to a figure, at this many inches from its top left corner.

    Most figures are laid out this way, since matplotlib's layout takes longer than the drawing.
    """
    across, down = figure.get_size_inches()
    bottom = 1 - (top + height) / down
    return figure.add_axes((left / across, bottom, width / across, height / down))


def name_rows(axis: Axes, names: list[str]) -> None:
    """Write a name left of each row as plain text, since ticks take several times as long."""
    for row, name in enumerate(names):
        axis.text(-0.03, row, name, ha="right", va="center", transform=axis.get_yaxis_transform())


def draw_grid(axis: Axes, values: Any, extent: Any, **look: Any) -> None:
    """Fill `extent` (left, right, bottom, top) with a matrix whose first row is at the bottom."""
    axis.imshow(values, extent=extent, origin="lower", aspect="auto", interpolation="none", **look)


def add_colour_bar(axis: Axes, shading: Shading, norm: Normalize, upright: bool = False) -> None:
    """Make these axes a bar of a shading's colours, over the range of `norm`."""
    ramp, span = np.linspace(0, 1, 256)[None], (norm.vmin, norm.vmax)
    values, extent = (ramp.T, (0, 1, *span)) if upright else (ramp, (*span, 0, 1))
    draw_grid(axis, values, extent, cmap=shading.colours)
    along, across = (axis.yaxis, axis.xaxis) if upright else (axis.xaxis, axis.yaxis)
    along.set_major_locator(MaxNLocator(4))
    along.set_label_text(shading.label)
    across.set_visible(False)
    if upright:
        axis.yaxis.tick_right()
        axis.yaxis.set_label_position("right")
    axis.spines[:].set_visible(False)


def largest_size(values: Any) -> float:
    """Return the largest absolute value, or 1 if all are zero or missing."""
    return float(np.fmax.reduce(np.abs(np.asarray(values, dtype=float)), None, initial=0)) or 1.0


def as_png(figure: Figure) -> bytes:
    """Return a figure as a PNG. Its layout is worked out here, and kept for any later drawing."""
    figure.set_dpi(DPI)
    FigureCanvasAgg(figure).print_png(content := BytesIO(), pil_kwargs={"compress_level": 1})
    figure.set_layout_engine(None)
    return content.getvalue()


def _with_palette(found: re.Match[bytes]) -> bytes:
    """Re-encode an embedded PNG with a palette if it has few colours, as a matrix does.

    The pixels stay the same, in about a quarter of the bytes.
    """
    pixels = np.array(Image.open(BytesIO(base64.b64decode(found[0]))).convert("RGBA"))
    colours, places = np.unique(pixels.view(np.uint32).ravel(), return_inverse=True)
    if len(colours) > 256:
        return found[0]
    image = Image.fromarray(places.reshape(pixels.shape[:2]).astype(np.uint8))
    image.putpalette(colours.tobytes(), "RGBA")
    image.save(content := BytesIO(), "png")
    return min(found[0], base64.b64encode(content.getvalue()), key=len)


def as_svg(figure: Figure) -> bytes:
    """Return a figure as an SVG that is small enough to embed in the page."""
    figure.savefig(content := BytesIO(), format="svg", dpi=DPI, metadata={"Date": None})
    text = SPARE_DIGITS.sub(rb"\1", content.getvalue().translate(None, NOT_IN_XML))
    return IMAGE_DATA.sub(_with_palette, text)
