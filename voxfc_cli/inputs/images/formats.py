"""The registry of image formats. A format is a module here, and a line in `FORMATS`."""

from collections.abc import Callable
from pathlib import Path

from voxfc_cli.inputs.images.base import Image
from voxfc_cli.inputs.images.nifti import open_nifti
from voxfc_cli.inputs.sources import first_bytes

# By the ending of the name; the first that fits is taken.
FORMATS: dict[str, Callable[[Path], Image]] = {
    "": open_nifti,  # which goes by the content, and says what any other file is
}


def open_image(path: Path) -> Image:
    """Read the header alone."""
    first_bytes(path)
    name = path.name.lower()
    return next(opener for ending, opener in FORMATS.items() if name.endswith(ending))(path)
