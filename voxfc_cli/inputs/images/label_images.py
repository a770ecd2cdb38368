"""An atlas's image, in any format that says which way round it lies."""

import gzip
import io
from contextlib import suppress
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.base import Image
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.grids import Grid, turned
from voxfc_cli.inputs.images.headers import Analyze, other_half
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.sources import GZIP_MAGIC, first_bytes

MGH_RAS_FLAG = slice(28, 30)
LabelImage = tuple[NDArray[Any], Placed, list[str]]


def companions(path: Path) -> dict[str, Path]:
    """The other files that an atlas's image is read from, by their role."""
    other, spm = other_half(path), path.with_suffix(".mat")
    return {"atlas_pair": other} | ({"atlas_mat": spm} if spm.is_file() else {}) if other else {}


def _has_spm_orientation(path: Path) -> bool:
    """SPM's 'mat' says where left is. Its older 'M' leaves that to a setting of the program."""
    from scipy.io import loadmat

    with suppress(Exception):  # scipy has many errors for a file that is absent or foreign
        return "mat" in loadmat(io.BytesIO(path.with_suffix(".mat").read_bytes()))
    return False


def _not_3d(path: Path) -> VoxfcError:
    return VoxfcError(
        f"{path} is 4D, as probabilistic atlases are. Give a 3D image with one whole-number "
        "label per region, such as the atlas's maximum-probability version."
    )


def _through_nibabel(path: Path) -> LabelImage:
    is_zipped = first_bytes(path).startswith(GZIP_MAGIC)
    try:
        image: Any = nib.squeeze_image(nib.load(path))
        data, is_oriented = np.asarray(image.dataobj), True
        if isinstance(image, nib.MGHImage):  # nibabel makes up a place where this flag is unset
            content = gzip.decompress(path.read_bytes()) if is_zipped else first_bytes(path)
            is_oriented = int.from_bytes(content[MGH_RAS_FLAG], "big", signed=True) > 0
    except Exception as error:  # each of nibabel's formats has its own errors
        raise VoxfcError(f"{path} cannot be read ({error}). Convert it to NIfTI.") from None
    if not is_oriented:
        raise VoxfcError(
            f"{path} stores no orientation, so its left and right are unknown. Get a version "
            "whose header has one."
        )
    if data.ndim != 3:
        raise _not_3d(path)
    return turned(data, image.affine), Placed(path, Grid.of(data.shape, image.affine), 0), []


def read_label_image(path: Path) -> LabelImage:
    """The values on the axes of their grid, where they lie, and any warnings."""
    if path.suffix.lower() in (".mgz", ".mgh"):
        return _through_nibabel(path)
    try:
        image = open_image(path)
    except Analyze:
        if _has_spm_orientation(path):
            return _through_nibabel(path)
        raise
    if not isinstance(image, Image):
        raise VoxfcError(f"{path} holds surface data. Give a label image on a 3D grid.")
    if image.volumes > 1:
        raise _not_3d(path)
    return image.read_volume(), image.placed, [f"{path}: {text}." for text in image.warnings]
