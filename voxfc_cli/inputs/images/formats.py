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
    """Read an image's header, in the format that its name or its content shows."""
    first_bytes(path)  # raises for a file that is missing or unreadable
    name = path.name.lower()
    try:
        return next(opener for ending, opener in FORMATS.items() if name.endswith(ending))(path)
    except IsCifti:
        return open_cifti(path)


def is_cifti(path: Path) -> bool:
    """Return whether a file has a CIFTI header, whatever its name."""
    try:
        open_nifti(path)
    except VoxfcError as error:
        return isinstance(error, IsCifti)
    return False


def partner(path: Path) -> Path | None:
    """Return the other file of a pair of GIFTI hemispheres or an .hdr/.img pair, or None."""
    return opposite(path) if path.name.lower().endswith(GIFTI) else other_half(path)
