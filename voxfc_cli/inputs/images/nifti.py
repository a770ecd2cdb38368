"""NIfTI images, and streaming chosen voxels from them."""

import os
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
from voxfc_cli.inputs.images.base import Image
from voxfc_cli.inputs.images.headers import HEADER_BYTES, pair_of, parse_header, place_in_space
from voxfc_cli.inputs.sources import is_gzipped

SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}
MAX_GRID_VOXELS = 200_000_000
MAX_OFFSET = 2**40


@dataclass(frozen=True, kw_only=True)
class Nifti(Image):
    voxel_file: Path  # another than `path` only in a pair
    dtype: np.dtype[Any]
    offset: int
    compressed: bool

    @property
    def _volume_bytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    def _has_expected_length(self) -> bool:
        """Whether the file's size, or the size in its gzip trailer, is what the header implies."""
        expected = self.offset + self.volumes * self._volume_bytes
        if not self.compressed:
            return self.voxel_file.stat().st_size >= expected
        with self.voxel_file.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            return int.from_bytes(file.read(4), "little") == expected % 2**32

    def require_whole(self, checksum: bool = False) -> None:
        if not self._has_expected_length() or (checksum and self.compressed):
            super().require_whole()

    def _volumes(self, first: int, last: int) -> Iterator[NDArray[Any]]:
        """Each in turn, read-only. A gzipped file is read to its end, where its CRC is."""
        size = self._volume_bytes
        with stream(self.voxel_file, self.compressed) as file:
            file.seek(self.offset + first * size)
            for _ in range(first, last + 1):
                if len(stored := file.read(size)) < size:
                    raise EOFError
                yield np.frombuffer(stored, self.dtype)
            while self.compressed and file.read(1 << 20):
                pass

    def read_stored(self, positions: NDArray[Any], volumes: NDArray[Any]) -> NDArray[Any]:
        values = np.empty((len(volumes), len(positions)), dtype=self.dtype)
        rows = {int(volume): row for row, volume in enumerate(volumes)}
        last = max(rows) if self._has_expected_length() else self.volumes - 1
        first = 0 if self.compressed else min(rows)
        for number, volume in enumerate(self._volumes(first, last), first):
            if number in rows:
                volume.take(positions, out=values[rows[number]], mode="clip")
        return values

    def _first_volume(self) -> NDArray[Any]:
        (volume,) = self._volumes(0, 0)
        return volume


@contextmanager
def stream(path: Path, compressed: bool) -> Iterator[Any]:
    try:
        with igzip.open(path) if compressed else path.open("rb") as file:
            yield file
    except EOFError:
        raise VoxfcError(f"{path} is cut off before its end. Copy or download it again.") from None
    except (OSError, isal_zlib.error) as error:  # type: ignore[misc]
        raise VoxfcError(f"{path} is damaged ({error}). Copy or download it again.") from None


def open_nifti(path: Path) -> Nifti:
    header_file, voxel_file = pair_of(path)
    with stream(header_file, is_gzipped(header_file)) as file:
        header = parse_header(header_file, file.read(HEADER_BYTES))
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
    affine, space_code, warnings = place_in_space(path, header)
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
        tr=float(header["pixdim"][4]) * SECONDS_PER_UNIT.get(int(header["xyzt_units"]) & 56, 1),
        compressed=is_gzipped(voxel_file),
        warnings=warnings,
    )
