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
from voxfc_cli.inputs.grids import Grid, stored_positions, turned
from voxfc_cli.inputs.headers import HEADER_BYTES, pair_of, parse_header, place_in_space
from voxfc_cli.inputs.sources import GZIP_MAGIC, first_bytes
from voxfc_cli.inputs.spaces import Placed

SECONDS_PER_UNIT = {16: 1e-3, 24: 1e-6}
MAX_GRID_VOXELS = 200_000_000
MAX_OFFSET = 2**40


@dataclass(frozen=True)
class Image:
    """A NIfTI file's header. `shape` is the three spatial axes as they are stored."""

    path: Path
    voxel_file: Path  # another than `path` only in a pair
    shape: tuple[int, ...]
    volumes: int
    affine: NDArray[Any]
    space_code: int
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
    def placed(self) -> Placed:
        return Placed(self.path, self.grid, self.space_code)

    @property
    def volume_bytes(self) -> int:
        return int(np.prod(self.shape)) * self.dtype.itemsize

    def has_expected_length(self) -> bool:
        """Whether the file's size, or the size in its gzip trailer, is what the header implies."""
        expected = self.offset + self.volumes * self.volume_bytes
        if not self.compressed:
            return self.voxel_file.stat().st_size >= expected
        with self.voxel_file.open("rb") as file:
            file.seek(-4, os.SEEK_END)
            return int.from_bytes(file.read(4), "little") == expected % 2**32

    def require_whole(self, checksum: bool = False) -> None:
        """Raise if the file is cut off. With `checksum`, read a gzipped one to find damage too."""
        if not self.has_expected_length() or (checksum and self.compressed):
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


def _finish(file: Any, image: Image) -> None:
    """Read a gzipped file to its end, since only there is its checksum compared."""
    while image.compressed and file.read(1 << 20):
        pass


def _is_gzipped(path: Path) -> bool:
    # The bare voxels of a pair may start with any bytes.
    return first_bytes(path).startswith(GZIP_MAGIC) and path.suffix.lower() != ".img"


def open_image(path: Path) -> Image:
    first_bytes(path)
    header_file, voxel_file = pair_of(path)
    with _stream(header_file, _is_gzipped(header_file)) as file:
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
    return Image(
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
        compressed=_is_gzipped(voxel_file),
        warnings=warnings,
    )


def read_voxels(image: Image, voxels: NDArray[Any], volumes: NDArray[Any]) -> NDArray[Any]:
    """Volumes × voxels, as stored and unscaled, holding one whole volume in memory at a time."""
    positions = stored_positions(voxels, image.shape, image.affine)
    values = np.empty((len(volumes), len(voxels)), dtype=image.dtype)
    buffer = np.empty(image.volume_bytes, dtype=np.uint8)
    rows = {int(volume): row for row, volume in enumerate(volumes)}
    last = max(rows) if image.has_expected_length() else image.volumes - 1
    first = 0 if image.compressed else min(rows)
    with _stream(image.voxel_file, image.compressed) as file:
        file.seek(image.offset + first * image.volume_bytes)
        for volume in range(first, last + 1):
            if file.readinto(buffer) < len(buffer):
                raise EOFError
            if volume in rows:
                buffer.view(image.dtype).take(positions, out=values[rows[volume]], mode="clip")
        _finish(file, image)
    return values


def read_volume(image: Image) -> NDArray[Any]:
    """A 3D image, scaled, on the axes of its grid."""
    with _stream(image.voxel_file, image.compressed) as file:
        file.seek(image.offset)
        content = file.read(image.volume_bytes)
        if len(content) < image.volume_bytes:
            raise EOFError
        _finish(file, image)
    data = np.ndarray(image.shape, image.dtype, content, order="F")
    if image.scaling != (1, 0):
        data = data * np.float64(image.scaling[0]) + image.scaling[1]
    return turned(data, image.affine)
