"""The NIfTI reader, which checks a header and then streams chosen voxels from the file."""

import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.base import Image
from voxfc_cli.inputs.sources import is_gzipped

HEADER_BYTES = 540  # NIfTI-2's, which is the longer
MM_PER_UNIT = {1: 1000.0, 3: 0.001}  # NIfTI's codes for metres and microns
SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}  # its codes for milliseconds and microseconds
MAX_GRID_VOXELS = 200_000_000
MAX_OFFSET = 2**40  # in bytes
CIFTI_INTENTS = range(3000, 3100)
OTHER_FORMATS = {
    r"\.annot$": "a FreeSurfer annotation, which goes to --atlas",
    r"\.(head|brik)(\.gz)?$": "an AFNI data set. Convert it with 3dAFNItoNIFTI",
    r"\.mg[hz]$": "a FreeSurfer volume. Convert it with mri_convert",
    r"\.(1D|tsv|csv|txt)$": "a table. A manifest names region series in a column 'timeseries'",
    r"\.(dcm|ima)$": "a DICOM file. Give a preprocessed NIfTI scan",
}


class Analyze(VoxfcError):
    """The file is in Analyze, NIfTI's predecessor, whose header does not say where left is."""


class IsCifti(VoxfcError):
    """The file's NIfTI header only wraps CIFTI surface data."""


@contextmanager
def stream(path: Path, compressed: bool) -> Iterator[Any]:
    """Open a plain or gzipped file, and turn errors in reading it into `VoxfcError`.

    A reader that finds too few bytes raises `EOFError`, which is reported as a cut-off file.
    """
    try:
        with igzip.open(path) if compressed else path.open("rb") as file:
            yield file
    except EOFError:
        raise VoxfcError(f"{path} is cut off before its end. Copy or download it again.") from None
    except (OSError, isal_zlib.error) as error:  # type: ignore[misc]
        raise VoxfcError(f"{path} is damaged ({error}). Copy or download it again.") from None


def pair_of(path: Path) -> tuple[Path, Path]:
    """Return the header's file and the voxels' file, which differ only in an .hdr/.img pair."""
    found = re.fullmatch(r"(.*\.)(hdr|img)(\.gz)?", path.name, re.IGNORECASE | re.DOTALL)
    if not found:
        return path, path
    is_header = found[2].lower() == "hdr"
    ending = "img" if is_header else "hdr"
    stem = found[1] + (ending.upper() if found[2].isupper() else ending)
    options = [path.with_name(stem + zipped) for zipped in (found[3] or "", "", ".gz")]
    other = next((option for option in options if option.exists()), options[0])
    return (path, other) if is_header else (other, path)


def other_half(path: Path) -> Path | None:
    """Return the other file of an .hdr/.img pair, or None for any other file."""
    return next((half for half in pair_of(path) if half != path), None)


def _parse_header(path: Path, start: bytes) -> Any:
    """Return nibabel's header for the first bytes of a file, without its checks and repairs."""
    header: Any
    is_pair = other_half(path) is not None
    if start[344:347] == (b"ni1" if is_pair else b"n+1") and len(start) >= 348:
        header = nib.Nifti1Header(start[:348], check=False)
    elif start[4:7] == (b"ni2" if is_pair else b"n+2") and len(start) == HEADER_BYTES:
        header = nib.Nifti2Header(start, check=False)
    elif start[4:7] == b"n+2":
        raise VoxfcError(f"{path} is cut off before its end. Copy or download it again.")
    elif is_pair and len(start) >= 348 and start[:4] in (b"\x5c\x01\0\0", b"\0\0\x01\x5c"):
        raise Analyze(
            f"{path} is an Analyze file, which stores no orientation, so its left and right are "
            "unknown. Get a NIfTI version with a qform or an sform."
        )
    else:
        known = (text for end, text in OTHER_FORMATS.items() if re.search(end, path.name, re.I))
        other = next(known, "not a NIfTI image. Give a .nii or .nii.gz file, or an .hdr/.img pair")
        raise VoxfcError(f"{path} is {other}.")
    dim = header["dim"]  # shows a CIFTI file whose writer left the intent unset
    has_cifti_shape = dim[0] == 6 and (dim[1:5] == 1).all() and dim[6] > 1
    if int(header["intent_code"]) in CIFTI_INTENTS or has_cifti_shape:
        raise IsCifti(f"{path} is a CIFTI file. Give an image on a 3D grid.")
    return header


def _is_sound(affine: Array | None) -> bool:
    """Return whether an affine is finite and invertible."""
    if affine is None or not np.isfinite(affine).all():
        return False
    return bool(np.linalg.matrix_rank(affine[:3, :3]) == 3)


def _qform(header: Any) -> Array | None:
    """Return the header's qform, or None if it is unset or impossible."""
    header, parts = header.copy(), ("quatern_b", "quatern_c", "quatern_d")
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # the standard reads 0 as 1
    length = np.linalg.norm([float(header[part]) for part in parts])
    if 1 < length < 1.001:  # a half turn, written with few digits
        for part in parts:
            header[part] = header[part] / length
    with suppress(ValueError, nib.spatialimages.HeaderDataError), np.errstate(invalid="ignore"):
        qform = header.get_qform(coded=True)[0]
        return qform if _is_sound(qform) else None
    return None


def _read_affine(path: Path, header: Any) -> tuple[Array, int, list[str]]:
    """Return the affine in mm, NIfTI's code for the space that it maps to, and any warnings.

    The sform is used if it is sound, and else the qform.
    """
    sform, qform, warnings = header.get_sform(coded=True)[0], _qform(header), []
    if _is_sound(sform):
        affine, code = sform, header["sform_code"]
        if qform is not None and not np.allclose(qform, affine, atol=0.05):
            warnings.append("the qform and sform disagree; the sform was used. Check the alignment")
    elif qform is not None:
        affine, code = qform, header["qform_code"]
        if sform is not None:
            warnings.append("the sform maps to no volume; the qform was used. Check the alignment")
    elif sform is None and not header["qform_code"]:
        raise VoxfcError(
            f"{path} has neither a qform nor an sform, so its orientation, left and right "
            "included, is unknown. Restore the header from the step that registered it."
        )
    else:
        raise VoxfcError(
            f"{path} has no sound qform or sform: a voxel size is zero or negative, or the "
            "rotation is impossible. Restore the header from the step that registered it."
        )
    scaled = np.array(affine, dtype=float)
    scaled[:3] *= MM_PER_UNIT.get(int(header["xyzt_units"]) & 7, 1)
    return scaled, int(code), warnings


def _header_tr(header: Any) -> float:
    """Return the header's time step in seconds."""
    return float(header["pixdim"][4]) * SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & 56, 1)


@dataclass(frozen=True, kw_only=True)
class Nifti(Image):
    """A NIfTI image on disk, which is read one volume at a time."""

    voxel_file: Path  # differs from `path` only in an .hdr/.img pair
    dtype: np.dtype[Any]
    offset: int  # of the first voxel, in bytes
    compressed: bool

    @property
    def _volume_bytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    def _has_expected_length(self) -> bool:
        """Return whether the file's size, or that in its gzip trailer, fits the header."""
        expected = self.offset + self.volumes * self._volume_bytes
        if not self.compressed:
            return self.voxel_file.stat().st_size >= expected
        with self.voxel_file.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            return int.from_bytes(file.read(4), "little") == expected % 2**32

    def require_whole(self, checksum: bool = False) -> None:
        if not self._has_expected_length() or (checksum and self.compressed):
            super().require_whole()

    def _stream_volumes(self, first: int, last: int) -> Iterator[Array]:
        """Yield the volumes from `first` to `last` inclusive, each flat and read-only.

        A gzipped file is then read to its end, so that its CRC is checked.
        """
        size = self._volume_bytes
        with stream(self.voxel_file, self.compressed) as file:
            file.seek(self.offset + first * size)
            for _ in range(first, last + 1):
                if len(stored := file.read(size)) < size:
                    raise EOFError
                yield np.frombuffer(stored, self.dtype)
            while self.compressed and file.read(1 << 20):
                pass

    def read_stored(self, positions: Array, volumes: Array) -> Array:
        values = np.empty((len(volumes), len(positions)), dtype=self.dtype)
        rows = {int(volume): row for row, volume in enumerate(volumes)}
        last = max(rows) if self._has_expected_length() else self.volumes - 1
        first = 0 if self.compressed else min(rows)
        for number, volume in enumerate(self._stream_volumes(first, last), first):
            if number in rows:
                volume.take(positions, out=values[rows[number]], mode="clip")
        return values

    def _first_volume(self) -> Array:
        (volume,) = self._stream_volumes(0, 0)
        return volume


def open_nifti(path: Path) -> Nifti:
    """Read and check the header of a NIfTI-1 or NIfTI-2 image.

    Raises:
        VoxfcError: If the file is faulty or in another format. `Analyze` and `IsCifti` mark the
            two formats that a caller may read in another way.
    """
    header_file, voxel_file = pair_of(path)
    with stream(header_file, is_gzipped(header_file)) as file:
        header = _parse_header(header_file, file.read(HEADER_BYTES))
    try:
        shape, dtype = (*map(int, header.get_data_shape()), 1, 1, 1, 1), header.get_data_dtype()
        slope, intercept = header.get_slope_inter()
        if not 0 <= (offset := float(header["vox_offset"])) < MAX_OFFSET:
            raise ValueError(f"vox_offset is {offset:g}")
    except (KeyError, ValueError, nib.spatialimages.HeaderDataError) as error:
        raise VoxfcError(f"{path} has a faulty header ({error}). Convert it again.") from None
    volumes = [size for size in shape[3:] if size != 1] or [1]
    if dtype.kind not in "iuf" or len(volumes) > 1 or min(shape) < 1:
        raise VoxfcError(
            f"{path} holds {dtype.name} values of shape {shape[:-4]}. Give real numbers on a 3D "
            "grid."
        )
    if np.prod(shape[:3], dtype=float) > MAX_GRID_VOXELS:
        raise VoxfcError(f"{path} has over {MAX_GRID_VOXELS:,} voxels per volume. Resample it.")
    affine, space_code, warnings = _read_affine(path, header)
    return Nifti(
        path=path,
        voxel_file=voxel_file,
        shape=shape[:3],
        volumes=volumes[0],
        affine=affine,
        space_code=space_code,
        dtype=dtype,
        offset=max(int(offset), header.single_vox_offset if header_file == voxel_file else 0),
        scaling=(1.0 if slope is None else slope, intercept or 0.0),
        tr=_header_tr(header),
        compressed=is_gzipped(voxel_file),
        warnings=warnings,
    )


@dataclass(frozen=True, kw_only=True)
class LoadedNifti(Image):
    """A NIfTI image that a Python caller holds in memory."""

    values: Array  # the three axes of space, and then the volumes

    def read_stored(self, positions: Array, volumes: Array) -> Array:
        return self.values[np.unravel_index(positions, self.shape, order="F")][:, volumes].T


def from_nibabel(image: nib.Nifti1Pair, role: str) -> LoadedNifti:
    """Wrap a nibabel image. Messages name it by its file, or else as `role`, such as "bold"."""
    path = Path(image.get_filename() or role)
    # A new image brings the header in line with the affine, and leaves the caller's as it is.
    header: Any = type(image)(image.dataobj, image.affine, image.header).header
    affine, space_code, warnings = _read_affine(path, header)
    try:
        values = np.asarray(image.dataobj)
    except (OSError, EOFError, ValueError, zlib.error) as error:
        raise VoxfcError(f"{path} cannot be read ({error}). Copy or download it again.") from None
    if values.dtype.kind not in "biuf" or values.ndim not in (3, 4) or not values.size:
        raise VoxfcError(
            f"{path} holds {values.dtype.name} values of shape {values.shape}. Give real numbers "
            "on a 3D grid."
        )
    values = values.reshape(*values.shape[:3], -1)
    return LoadedNifti(
        path=path,
        shape=values.shape[:3],
        volumes=values.shape[3],
        affine=affine,
        space_code=space_code,
        tr=_header_tr(header),
        warnings=warnings,
        values=values,
    )
