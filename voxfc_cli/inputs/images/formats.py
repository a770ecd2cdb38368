"""The registry of image formats. A format is a module here, and a line in `FORMATS`."""

from collections.abc import Callable
from pathlib import Path

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.base import Image, SurfaceImage
from voxfc_cli.inputs.images.cifti import open_cifti
from voxfc_cli.inputs.images.gifti import open_gifti, opposite
from voxfc_cli.inputs.images.nifti import IsCifti, open_nifti, other_half
from voxfc_cli.inputs.sources import first_bytes

AnyImage = Image | SurfaceImage
GIFTI = (".gii", ".gii.gz")

# By the ending of the name; the first that fits is taken.
FORMATS: dict[str, Callable[[Path], AnyImage]] = {
    ".gii": open_gifti,
    ".gii.gz": open_gifti,
    "": open_nifti,  # which goes by the content, and says what any other file is
}


def open_image(path: Path) -> AnyImage:
    """Read the header alone."""
    first_bytes(path)
    name = path.name.lower()
    try:
        return next(opener for ending, opener in FORMATS.items() if name.endswith(ending))(path)
    except IsCifti:
        return open_cifti(path)


def is_cifti(path: Path) -> bool:
    try:
        open_nifti(path)
    except VoxfcError as error:
        return isinstance(error, IsCifti)
    return False


def partner(path: Path) -> Path | None:
    """The other file of an image that takes two."""
    return opposite(path) if path.name.lower().endswith(GIFTI) else other_half(path)
