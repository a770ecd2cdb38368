"""A figure as the bytes of a PNG, and of an SVG that is small enough to embed."""

import base64
import re
from io import BytesIO

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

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
