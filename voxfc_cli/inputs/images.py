"""NIfTI files: what a header says and whether to trust it, and streaming chosen voxels."""

import json
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.grids import Grid, stored_positions, turned
from voxfc_cli.inputs.manifest import MAX_TR_SECONDS
from voxfc_cli.inputs.sources import GZIP_MAGIC, first_bytes
from voxfc_cli.inputs.text import read_text

MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}
MAX_GRID_VOXELS = 200_000_000


@dataclass(frozen=True)
class Image:
    """A NIfTI file's header. `shape` is the three spatial axes as they are stored."""

    path: Path
    shape: tuple[int, ...]
    volumes: int
    affine: NDArray[Any]
    dtype: np.dtype[Any]
    offset: int
    scaling: tuple[float, float]
    tr: float
    compressed: bool
    warnings: list[str]

    @property
    def grid(self) -> Grid:
        return Grid.of(self.shape, self.affine)

    @property
    def volume_bytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    def has_expected_length(self) -> bool:
        """Whether the file's size, or the size in its gzip trailer, is what the header implies."""
        expected = self.offset + self.volumes * self.volume_bytes
        if not self.compressed:
            return self.path.stat().st_size >= expected
        with self.path.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            return int.from_bytes(file.read(4), "little") == expected % 2**32

    def require_whole(self) -> None:
        """Raise if the file is cut off. Only one whose length looks wrong is read."""
        if not self.has_expected_length():
            read_voxels(self, np.zeros(1, dtype=int), np.array([self.volumes - 1]))


@contextmanager
def _stream(path: Path, compressed: bool) -> Iterator[Any]:
    try:
        with igzip.open(path) if compressed else path.open("rb") as file:
            yield file
    except EOFError:
        raise VoxfcError(f"{path} is cut off before its end. Copy or download it again.") from None
    except (OSError, isal_zlib.error) as error:  # type: ignore[misc]
        raise VoxfcError(f"{path} is damaged ({error}). Copy or download it again.") from None


def open_image(path: Path) -> Image:
    compressed = first_bytes(path).startswith(GZIP_MAGIC)
    with _stream(path, compressed) as file:
        start = file.read(540)
    header: Any
    if start[344:347] == b"n+1":
        header = nib.Nifti1Header(start[:348], check=False)
    elif start[4:7] == b"n+2" and len(start) == 540:
        header = nib.Nifti2Header(start, check=False)
    else:
        raise VoxfcError(f"{path} is not a NIfTI image. Give a .nii or .nii.gz file.")
    try:
        shape, dtype = (*map(int, header.get_data_shape()), 1, 1, 1, 1), header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
        affine, warnings = _affine(path, header)
    except (KeyError, ValueError, nib.spatialimages.HeaderDataError) as error:
        raise VoxfcError(f"{path} has a faulty header ({error}). Convert it again.") from None
    volumes = [size for size in shape[3:] if size != 1] or [1]
    if dtype.kind not in "iuf" or len(volumes) > 1 or min(shape) < 1:
        raise VoxfcError(
            f"{path} holds {dtype.name} values of shape {shape[:-4]}. Give real numbers on a 3D "
            "grid (surface and CIFTI data cannot be used)."
        )
    if np.prod(shape[:3], dtype=float) > MAX_GRID_VOXELS:
        raise VoxfcError(f"{path} has over {MAX_GRID_VOXELS:,} voxels per volume. Resample it.")
    return Image(
        path=path,
        shape=shape[:3],
        volumes=volumes[0],
        affine=affine,
        dtype=dtype,
        offset=max(int(header["vox_offset"]), header.single_vox_offset),
        scaling=(1.0 if slope is None else slope, intercept or 0.0),
        tr=float(header["pixdim"][4]) * SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & 56, 1),
        compressed=compressed,
        warnings=warnings,
    )


def _affine(path: Path, header: Any) -> tuple[NDArray[Any], list[str]]:
    if header["pixdim"][0] not in (-1, 1):
        header["pixdim"][0] = 1  # the standard reads an unset sign so
    sform, qform = header.get_sform(coded=True)[0], header.get_qform(coded=True)[0]
    affine = qform if sform is None else sform
    if affine is None:
        raise VoxfcError(
            f"{path} has neither a qform nor an sform, so its place in space and its left and "
            "right are unknown. Restore the header from the step that registered it."
        )
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < 3:
        raise VoxfcError(f"{path} has an affine that maps to no volume. Restore its header.")
    warnings = []
    if qform is not None and not np.allclose(qform, affine, atol=0.05):
        warnings.append("the qform and sform disagree; the sform was used. Check the alignment")
    scaled = np.array(affine, dtype=float)
    scaled[:3] *= MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1)
    return scaled, warnings


def read_voxels(image: Image, voxels: NDArray[Any], volumes: NDArray[Any]) -> NDArray[Any]:
    """Volumes × voxels, as stored and unscaled, holding one whole volume in memory at a time.

    Reading stops after the last volume asked for, unless the file's length looks wrong.
    """
    positions = stored_positions(voxels, image.shape, image.affine)
    values = np.empty((len(volumes), len(voxels)), dtype=image.dtype)
    buffer = np.empty(image.volume_bytes, dtype=np.uint8)
    rows = {int(volume): row for row, volume in enumerate(volumes)}
    last = max(rows) if image.has_expected_length() else image.volumes - 1
    first = 0 if image.compressed else min(rows)
    with _stream(image.path, image.compressed) as file:
        file.seek(image.offset + first * image.volume_bytes)
        for volume in range(first, last + 1):
            if file.readinto(buffer) < len(buffer):
                raise EOFError
            if volume in rows:
                buffer.view(image.dtype).take(positions, out=values[rows[volume]], mode="clip")
        if last == image.volumes - 1:
            file.read(1)  # reaching the end makes gzip check its CRC
    return values


def read_volume(image: Image) -> NDArray[Any]:
    """A 3D image, scaled, on the axes of its grid."""
    with _stream(image.path, image.compressed) as file:
        file.seek(image.offset)
        content = file.read(image.volume_bytes + 1)
        if len(content) < image.volume_bytes:
            raise EOFError
    data = np.ndarray(image.shape, image.dtype, content, order="F")
    if image.scaling != (1, 0):
        data = data * np.float64(image.scaling[0]) + image.scaling[1]
    return turned(data, image.affine)


def sidecar_of(path: Path) -> Path:
    return path.with_name(re.sub(r"(\.nii)?(\.gz)?$", "", path.name, count=1, flags=re.I) + ".json")


def repetition_time(image: Image, given: float | None) -> tuple[float | None, str, list[str]]:
    """The TR in seconds, where it came from, and any doubts about it."""
    if given:
        return given, "manifest", []
    sidecar = sidecar_of(image.path)
    if sidecar.is_file():
        try:
            stated = json.loads(read_text(sidecar)).get("RepetitionTime")
            if stated is not None and not 0 < float(stated) <= MAX_TR_SECONDS:
                raise ValueError(f"RepetitionTime is {stated}, not a TR in seconds")
        except (ValueError, AttributeError, TypeError) as error:
            raise VoxfcError(
                f"{sidecar} is faulty: {error}. Mend it, or give 'tr' in the manifest."
            ) from None
        if stated is not None:
            return float(stated), "sidecar", []
    tr, remedy = round(image.tr, 6), "Give 'tr' in the manifest"
    if MAX_TR_SECONDS < tr <= 1000 * MAX_TR_SECONDS:
        return (
            tr / 1000,
            "header",
            [f"the header's TR of {tr:g} was read as milliseconds. {remedy}"],
        )
    if not 0.01 < tr <= MAX_TR_SECONDS:
        return None, "unknown", [f"the header's TR is {tr:g}, so the TR is unknown. {remedy}"]
    doubt = [f"the header's TR is 1, which many programs write by default. {remedy}"]
    return tr, "header", doubt if tr == 1 else []


def space_of(name: str) -> str | None:
    """The template that a file name declares.

    >>> space_of("sub-1_space-T1w_bold.nii"), space_of("Schaefer_FSLMNI152_1mm.nii.gz")
    ('T1w', 'MNI152NLin6Asym')
    """
    declared = re.search(r"(?:^|_)(?:space|tpl)-([A-Za-z0-9]+)", name)
    return declared[1] if declared else "MNI152NLin6Asym" if "FSLMNI152" in name else None
