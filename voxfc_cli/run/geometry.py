"""A run's stored geometry: where its voxels lie and, on a surface, how far apart they are.

A surface run keeps its own copy of its mesh, and the geodesics that have been measured on it.
"""

from collections.abc import Iterable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path

import numpy as np
import pyarrow as pa

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.geodesics import require_libigl
from voxfc_cli.errors import counted
from voxfc_cli.inputs.atlases.geometry import Geometry
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.meshes import Mesh
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.messages import say
from voxfc_cli.parallel import run_tasks, shuffled
from voxfc_cli.run.artifacts import (
    Artifact,
    Damaged,
    from_arrow,
    intact_header,
    read_parquet,
    to_arrow,
    write_parquet,
)
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.groups import Grouping
from voxfc_cli.run.scans import ParcelsHeader, read_parcels

# Below this many pairs of vertices, starting workers takes longer than the work.
SMALL_WORK = 100_000


class DistancesHeader(Artifact):
    """The header of a region's geodesics.

    The file has a row for each pair of the region's voxels, in the order of scipy's `squareform`.
    """

    fingerprint: str  # the key of the parcels
    roi: int
    obstacle: str | None  # what left the region with straight lines, and the file empty


def write_mesh(path: Path, mesh: Mesh, header: ParcelsHeader) -> None:
    """Store a mesh as one row, with each array as its bytes."""
    columns = {name: [values.tobytes()] for name, values in vars(mesh).items()}
    write_parquet(path, [pa.table(columns)], header, plain=True)


def read_stored_mesh(path: Path) -> Mesh:
    """Read the mesh that `write_mesh` stored."""
    table = read_parquet(path, ParcelsHeader)[0]
    points, triangles = (table[name][0].as_py() for name in ("points", "triangles"))
    return Mesh(
        np.frombuffer(points, "<f4").reshape(-1, 3), np.frombuffer(triangles, "<i4").reshape(-1, 3)
    )


class StoredGeometry(Geometry):
    """The geometry of a run's parcels, which keeps each region's geodesics in `distances/`.

    Args:
        run: The run folder.
        key: The hash that names the run's parcels, which are the atlas on one grid.
        grid: Another grid on the same lattice, if the voxels asked about are numbered on that.
    """

    def __init__(self, run: RunFolder, key: str, grid: Space | None = None) -> None:
        voxels, labels, header = read_parcels(run.parcels_file(key))
        mesh = read_stored_mesh(run.mesh_file(key)) if isinstance(header.grid, Surface) else None
        super().__init__(grid or header.grid, voxels, labels, mesh)
        self.run, self.key = run, key

    def _is_ours(self, header: DistancesHeader | None, label: int) -> bool:
        return header is not None and (header.fingerprint, header.roi) == (self.key, label)

    def _files(self, label: int, near: bool) -> list[Path]:
        """Return the files that may hold a region's geodesics. Exact ones serve as near ones."""
        return [self.run.distances_file(self.key, label, own) for own in sorted({False, near})]

    def stored_header(self, label: int, near: bool) -> DistancesHeader | None:
        """Return the header of a region's stored geodesics, if they are there."""
        headers = (intact_header(path, DistancesHeader) for path in self._files(label, near))
        return next((header for header in headers if self._is_ours(header, label)), None)

    def knows_distances(self, labels: Iterable[int]) -> bool:
        """Return whether none of these regions has near geodesics still to be measured."""
        return all(self.n_vertices(k) < 2 or self.stored_header(k, near=True) for k in labels)

    def geodesics(self, label: int, near: bool) -> tuple[Array, str | None]:
        """Read a region's geodesics. If they are missing or damaged, measure and store them."""
        for path in self._files(label, near):
            with suppress(Damaged, FileNotFoundError):
                table, header = read_parquet(path, DistancesHeader)
                if self._is_ours(header, label):
                    return from_arrow(table["mm"], np.float64), header.obstacle
        condensed, obstacle = super().geodesics(label, near)
        header = DistancesHeader(fingerprint=self.key, roi=label, obstacle=obstacle)
        table = pa.Table.from_arrays([to_arrow(condensed)], ["mm"])
        write_parquet(self.run.distances_file(self.key, label, near), [table], header, plain=True)
        return condensed, obstacle


@lru_cache(maxsize=2)
def kept_geometry(folder: Path, key: str) -> StoredGeometry:
    """Return the geometry of the run in this absolute folder, and keep it for the next task."""
    return StoredGeometry(RunFolder(folder), key)


def _measure(folder: Path, key: str, label: int, near: bool) -> str | None:
    """Measure and store a region's geodesics, and return their obstacle, if any."""
    return kept_geometry(folder, key).geodesics(label, near)[1]


def surface_geometry(grouping: Grouping) -> StoredGeometry | None:
    """Return the one geometry that all scans of a surface run share, or None for volumes."""
    first = next(iter(grouping.headers.values()), None)
    if first is None or not isinstance(first.grid, Surface):
        return None
    return StoredGeometry(grouping.run, first.parcels)


def ensure_distances(
    grouping: Grouping, labels: Iterable[int], near: bool, jobs: int | None
) -> dict[int, str]:
    """Do `measure_geodesics` if a run is on a surface, and else return no obstacles."""
    geometry = surface_geometry(grouping)
    return measure_geodesics(geometry, labels, near, jobs) if geometry else {}


def measure_geodesics(
    geometry: StoredGeometry, labels: Iterable[int], near: bool, jobs: int | None
) -> dict[int, str]:
    """Measure and store the geodesics that these regions lack, or just the `near` ones.

    Returns:
        By label, the obstacle that left a region with straight lines.
    """
    sizes = {label: size for label in labels if (size := geometry.n_vertices(label)) > 1}
    obstacles = {k: header.obstacle for k in sizes if (header := geometry.stored_header(k, near))}
    if waiting := shuffled(label for label in sizes if label not in obstacles):
        require_libigl()
        say(f"Measuring distances along the surface in {counted(len(waiting), 'region')}.")
    tasks = [(geometry.run.path.absolute(), geometry.key, label, near) for label in waiting]
    is_small = sum(sizes[label] ** 2 for label in waiting) < SMALL_WORK
    made = run_tasks(_measure, tasks, 1 if is_small else jobs, "distances")
    obstacles |= dict(zip(waiting, made, strict=True))
    return {label: obstacle for label, obstacle in sorted(obstacles.items()) if obstacle}
