"""The reader of dense CIFTI-2 files.

nibabel parses their XML, and the rows are read here, a few at a time. nibabel's own loader refuses
published files whose pixdim is zero.
"""

import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from nibabel import cifti2
from nibabel.affines import voxel_sizes

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.images.base import SurfaceImage
from voxfc_cli.inputs.images.nifti import MAX_GRID_VOXELS, stream
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.inputs.sources import is_gzipped

CORTICES = ("CIFTI_STRUCTURE_CORTEX_LEFT", "CIFTI_STRUCTURE_CORTEX_RIGHT")
EXTENSION_CODE = 32
MM_EXPONENT = -3  # the MeterExponent of a volume whose affine is in mm
LIKELY_VOXEL_MM = (0.02, 100)
MOST_VERTICES = 2_000_000
BYTES_AT_ONCE = 1 << 24


@contextmanager
def _parsing(path: Path) -> Iterator[None]:
    """Silence nibabel's doubts about a header, and turn its many errors into `VoxfcError`."""
    logger = logging.getLogger("nibabel.global")
    was_disabled, logger.disabled = logger.disabled, True
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (VoxfcError, MemoryError):
        raise
    except Exception as error:
        raise VoxfcError(
            f"{path} is cut off, or has a faulty CIFTI-2 header ({str(error)[:200]}). Copy it "
            "again; if it is CIFTI-1, convert it with wb_command -file-convert."
        ) from None
    finally:
        logger.disabled = was_disabled


def _read_header(path: Path) -> tuple[Any, Any, Any, float]:
    """Read a dense file's header.

    Returns:
        The NIfTI-2 header, the axis of volumes or maps, the axis of brain models, and the unit of
        that axis's affine in mm. The unit is the file's MeterExponent, which nibabel's axes drop.
    """
    with stream(path, is_gzipped(path)) as file, _parsing(path):
        header = nib.Nifti2Header.from_fileobj(file, check=False)
        (xml,) = (one for one in header.extensions if one.get_code() == EXTENSION_CODE)
        content = xml.get_content()
        axes = [content.get_axis(k) for k in sorted(content.matrix.mapped_indices)]
        unit_mm = 1.0
        for volume in (mapping.volume for mapping in content.matrix):
            if volume and (stated := volume.transformation_matrix_voxel_indices_ijk_to_xyz):
                unit_mm = 10.0 ** (stated.meter_exponent - MM_EXPONENT)
    if any(isinstance(axis, cifti2.ParcelsAxis) for axis in axes):
        raise VoxfcError(
            f"{path} is parcellated already, as a .ptseries.nii is, and voxfc needs each vertex. "
            "Give the dense file (.dtseries.nii or .dlabel.nii) that it was made from."
        )
    if [isinstance(axis, cifti2.BrainModelAxis) for axis in axes] != [False, True]:
        raise VoxfcError(
            f"{path} is a CIFTI file that has no series or labels for each vertex. Give a "
            ".dtseries.nii as a scan, or a .dlabel.nii as the atlas."
        )
    return header, axes[0], axes[1], unit_mm


def _believed_unit(path: Path, models: Any, stated_mm: float) -> float:
    """Return the unit of the subcortex's affine in mm: as stated, or 1 if only that can be true.

    Raises:
        VoxfcError: If neither gives voxels of a size that a scan can have.
    """
    if not models.volume_mask.any():
        return stated_mm
    sizes, (least, most) = voxel_sizes(models.affine), LIKELY_VOXEL_MM
    for unit in (stated_mm, 1.0):
        if least <= sizes.min() * unit and sizes.max() * unit <= most:
            return unit
    raise VoxfcError(
        f"{path} has subcortical voxels of {' × '.join(f'{mm:.4g}' for mm in sizes * stated_mm)} "
        "mm, which no scan has. Correct its affine, or its MeterExponent, which is -3 for an "
        "affine in mm and 0 for one in metres."
    )


def _places(path: Path, models: Any, unit_mm: float) -> tuple[Surface, Array]:
    """Return the file's surface, and each row's place on it, or −1 on a mesh other than cortex."""
    left, right = (int(models.nvertices.get(name, 0)) for name in CORTICES)
    surface, is_voxel = Surface((left, right)), models.volume_mask
    if is_voxel.any():
        in_mm = models.affine * np.array([[unit_mm], [unit_mm], [unit_mm], [1]])
        affine = tuple(map(tuple, np.round(in_mm, 5).tolist()))
        surface = Surface((left, right), tuple(map(int, models.volume_shape)), affine)
        if np.linalg.matrix_rank(affine) < 4 or np.prod(surface.box, dtype=float) > MAX_GRID_VOXELS:
            raise ValueError("its volume is impossible")
    places = np.full(len(models), -1)
    for name, first, count in zip(CORTICES, (0, left), (left, right), strict=True):
        rows = (models.name == name) & ~is_voxel
        if count > MOST_VERTICES or (models.vertex[rows] >= count).any():
            raise ValueError("it lists vertices that its mesh cannot have")
        places[rows] = first + models.vertex[rows]
    if is_voxel.any():
        indices = tuple(models.voxel[is_voxel].T)
        places[is_voxel] = surface.n_vertices + np.ravel_multi_index(indices, surface.box)
    if len(np.unique(places[places >= 0])) < np.count_nonzero(places >= 0):
        raise VoxfcError(f"{path} has two rows for one vertex or voxel. Make the file again.")
    return surface, places


@dataclass(frozen=True, kw_only=True)
class Cifti(SurfaceImage):
    """A dense CIFTI-2 file. It stores a row for each vertex or voxel, with all of its volumes."""

    format_name = "CIFTI"

    n_rows: int
    dtype: np.dtype[Any]
    offset: int  # of the first row, in bytes
    compressed: bool
    unit_mm: float  # of the subcortex's affine, as it is stored
    label_tables: list[dict[int, str]]  # names by label, for each map of a .dlabel.nii

    @cached_property
    def _row_of(self) -> Array:
        """The file's row for each place of its surface, or −1 where the file has none.

        One more −1 is at the end, so that the place −1 has no row either. The header is parsed
        again, so that `check` need not keep this array for thousands of scans.
        """
        models = _read_header(self.path)[2]
        with _parsing(self.path):
            surface, places = _places(self.path, models, self.unit_mm)
        if surface != self.file_surface or len(places) != self.n_rows:
            raise VoxfcError(f"{self.path} changed while it was being read. Run this again.")
        rows = np.full(surface.shape[0] + 1, -1, dtype=np.int32)
        rows[places[places >= 0]] = np.flatnonzero(places >= 0)
        return rows

    @property
    def reads_in_parts(self) -> bool:
        return not self.compressed

    @property
    def _row_bytes(self) -> int:
        return self.volumes * self.dtype.itemsize

    def require_whole(self, checksum: bool = False) -> None:
        with stream(self.path, self.compressed) as file:
            file.seek(self.offset + self.n_rows * self._row_bytes - 1)
            if not file.read():
                raise EOFError

    def has_places(self, places: Array) -> Array:
        return np.asarray(self._row_of[places] >= 0)

    def read_places(self, places: Array, volumes: Array) -> Array:
        """Read the rows in the file's order, with one read for each run of adjacent rows."""
        rows = self._row_of[places]
        order = np.argsort(rows)[np.count_nonzero(rows < 0) :]
        rows_at_once = max(1, BYTES_AT_ONCE // self._row_bytes)
        starts_run = (np.diff(rows[order]) > 1) | (np.diff(rows[order] // rows_at_once) > 0)
        runs = np.split(order, np.flatnonzero(starts_run) + 1) if len(order) else []
        values = np.zeros((len(volumes), len(places)), dtype=self.dtype.newbyteorder("="))
        with stream(self.path, self.compressed) as file:
            for run in runs:
                file.seek(self.offset + int(rows[run[0]]) * self._row_bytes)
                if len(stored := file.read(size := len(run) * self._row_bytes)) < size:
                    raise EOFError
                values[:, run] = np.frombuffer(stored, self.dtype).reshape(len(run), -1).T[volumes]
            while self.compressed and file.read(1 << 20):  # to its CRC
                pass
        return values


def open_cifti(path: Path) -> Cifti:
    """Read and check a CIFTI-2 header, and check the file's length unless it is gzipped."""
    header, maps, models, stated_mm = _read_header(path)
    with _parsing(path):
        unit_mm = _believed_unit(path, models, stated_mm)
        surface, places = _places(path, models, unit_mm)
        dtype, (slope, intercept) = header.get_data_dtype(), header.get_slope_inter()
        if dtype.kind not in "iuf" or header["dim"][5:7].tolist() != [len(maps), len(models)]:
            raise ValueError("its matrix is not as its XML describes it")
    others = [name.removeprefix("CIFTI_STRUCTURE_") for name in np.unique(models.name[places < 0])]
    doubts = []
    if others:
        doubts.append(f"only the cortex is read as a surface, so its {some(others)} is not used")
    if unit_mm != stated_mm:
        doubts.append("its MeterExponent gives voxels of an impossible size, so mm are assumed")
    is_timed = isinstance(maps, cifti2.SeriesAxis) and maps.unit == "SECOND"
    tables = maps.label if isinstance(maps, cifti2.LabelAxis) else []
    image = Cifti(
        path=path,
        file_surface=surface,
        volumes=len(maps),
        tr=float(maps.step) if is_timed else 0.0,
        scaling=(1.0 if slope is None else slope, intercept or 0.0),
        warnings=doubts,
        n_rows=len(models),
        dtype=dtype,
        offset=int(header["vox_offset"]),
        compressed=is_gzipped(path),
        unit_mm=unit_mm,
        label_tables=[{int(k): name for k, (name, _) in table.items()} for table in tables],
    )
    if not image.compressed:
        image.require_whole()
    return image
