"""Where a run's voxels lie, and on a surface how far apart they are along it."""

from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property

import numpy as np
from scipy.spatial.distance import squareform

from voxfc_cli.errors import counted, some
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.meshes import Mesh
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.messages import say
from voxfc_cli.model import Array
from voxfc_cli.model.geodesics import (
    MOST_VERTICES,
    NoGeodesics,
    along_mesh,
    is_always_definite,
)
from voxfc_cli.parallel import run_tasks
from voxfc_cli.state.grouping import Grouping
from voxfc_cli.store.artifacts import Damaged, intact_header
from voxfc_cli.store.meshes import DistancesHeader, read_distances, read_mesh, write_distances
from voxfc_cli.store.run import RunFolder
from voxfc_cli.store.scans import read_parcels

OBSTACLES: dict[str, str] = {
    "not_definite": "exp(−D/ψ) is not positive definite for all ψ with geodesic distances",
    "too_large": f"a region has over {MOST_VERTICES:,} vertices",
    "faulty_mesh": "the mesh has a triangle with no area, or an edge with three",
}
REGIONS_PER_TASK = 4
# Below this many pairs of vertices, starting workers takes longer than the work.
SMALL_WORK = 100_000


class Geometry:
    """That of the parcels with this key. On a grid, every distance is a straight line."""

    def __init__(self, run: RunFolder, key: str, grid: Space) -> None:
        self._run, self._key, self.grid = run, key, grid

    @cached_property
    def mesh(self) -> Mesh:
        return read_mesh(self._run.mesh_file(self._key))

    @cached_property
    def _parcels(self) -> tuple[Array, Array]:
        return read_parcels(self._run.parcels_file(self._key))[:2]

    def voxels_of(self, label: int) -> Array:
        voxels, labels = self._parcels
        return np.asarray(voxels[labels == label])

    def n_vertices(self, label: int) -> int:
        if not isinstance(self.grid, Surface):
            return 0
        return int(np.count_nonzero(self.voxels_of(label) < self.grid.n_vertices))

    def coordinates(self, voxels: Array) -> Array:
        if isinstance(self.grid, Surface):
            return self.grid.coordinates(voxels, self.mesh.points)
        return self.grid.coordinates(voxels)

    def _is_ours(self, header: DistancesHeader | None, label: int) -> bool:
        return header is not None and (header.fingerprint, header.roi) == (self._key, label)

    def stored_header(self, label: int) -> DistancesHeader | None:
        header = intact_header(self._run.distances_file(self._key, label), DistancesHeader)
        return header if self._is_ours(header, label) else None

    def measured(self, label: int) -> tuple[Array, DistancesHeader]:
        """A region's distances, condensed. They are only a cache, so a lost one is made again."""
        path = self._run.distances_file(self._key, label)
        with suppress(Damaged, FileNotFoundError):
            if self._is_ours((stored := read_distances(path))[1], label):
                return stored
        voxels = self.voxels_of(label)
        vertices, coordinates = voxels[: self.n_vertices(label)], self.coordinates(voxels)
        try:
            found = along_mesh(self.mesh.points, self.mesh.triangles, vertices, coordinates)
            if not is_always_definite(found):
                raise NoGeodesics("not_definite")
            condensed, obstacle = squareform(found, checks=False), None
        except NoGeodesics as error:
            condensed, obstacle = np.empty(0), error.obstacle
        header = DistancesHeader(fingerprint=self._key, roi=label, obstacle=obstacle)
        write_distances(path, condensed, header)
        return condensed, header

    def distances(self, label: int, voxels: Array) -> Array | None:
        """Between these voxels of a region, or None where they are straight lines."""
        if self.n_vertices(label) < 2 or not len(condensed := self.measured(label)[0]):
            return None
        own = np.searchsorted(self.voxels_of(label), voxels)
        return np.asarray(squareform(condensed)[np.ix_(own, own)])


def _measure(run: RunFolder, key: str, grid: Space, labels: list[int]) -> list[DistancesHeader]:
    geometry = Geometry(run, key, grid)
    return [geometry.measured(label)[1] for label in labels]


def ensure_distances(grouping: Grouping, labels: Iterable[int], jobs: int | None) -> dict[int, str]:
    """Measure these regions, once for all groups. Returns the cortical ones that could not be."""
    first = next(iter(grouping.headers.values()), None)
    if first is None or not isinstance(first.grid, Surface):
        return {}
    place = grouping.run, first.parcels, first.grid
    geometry = Geometry(*place)
    sizes = {label: size for label in labels if (size := geometry.n_vertices(label)) > 1}
    headers = {label: header for label in sizes if (header := geometry.stored_header(label))}
    if waiting := [label for label in sizes if label not in headers]:
        say(f"Measuring distances along the surface in {counted(len(waiting), 'region')}.")
    starts = range(0, len(waiting), REGIONS_PER_TASK)
    tasks = [(*place, waiting[start : start + REGIONS_PER_TASK]) for start in starts]
    is_small = sum(sizes[label] ** 2 for label in waiting) < SMALL_WORK
    for made in run_tasks(_measure, tasks, 1 if is_small else jobs, "distances"):
        headers |= {header.roi: header for header in made}
    return {label: header.obstacle for label, header in sorted(headers.items()) if header.obstacle}


def describe_straight(obstacles: dict[int, str]) -> list[str]:
    labels = defaultdict(list)
    for label, obstacle in obstacles.items():
        labels[obstacle].append(label)
    return [
        f"Distances are straight lines in {counted(len(own), 'cortical region')} "
        f"({some(own)}), where {OBSTACLES[obstacle]}."
        for obstacle, own in labels.items()
    ]
