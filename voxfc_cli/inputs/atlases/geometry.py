"""Where an atlas's voxels lie on a grid, and on a surface how far apart they are along it."""

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.spatial.distance import squareform

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.far_pairs import SLACK_MM
from voxfc_cli.connectivity.geodesics import MOST_VERTICES, MeshPaths, NoGeodesics
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES, Layout
from voxfc_cli.errors import counted, some
from voxfc_cli.inputs.images.grids import Grid, Space
from voxfc_cli.inputs.images.meshes import Mesh
from voxfc_cli.inputs.images.surfaces import Surface

NEAR_MM = max(STANDARD_DISTANCES)  # "near" geodesics are exact only up to this
OBSTACLES = {
    "not_definite": "exp(−D/ψ) is not positive definite for all ψ with geodesic distances",
    "too_large": f"a region has over {MOST_VERTICES:,} vertices",
    "faulty_mesh": "the mesh has a triangle with no area, an edge with three, or many vertices "
    "in none",
}


class Geometry:
    """An atlas's voxels on one grid or surface. On a grid, every distance is a straight line.

    Args:
        grid: The grid or surface.
        voxels: The index of each labelled voxel or vertex, sorted by label and then by index.
        labels: The label of each of those.
        mesh: For a surface, its mesh.
    """

    def __init__(self, grid: Space, voxels: Array, labels: Array, mesh: Mesh | None) -> None:
        self.grid, self._voxels, self._labels, self._mesh = grid, voxels, labels, mesh

    def voxels_of(self, label: int) -> Array:
        """Return the indices of one region's voxels."""
        return np.asarray(self._voxels[self._labels == label])

    def n_vertices(self, label: int) -> int:
        """Count those of a region's voxels that are vertices of the cortex."""
        if not isinstance(self.grid, Surface):
            return 0
        return int(np.count_nonzero(self.voxels_of(label) < self.grid.n_vertices))

    def coordinates(self, voxels: Array) -> Array:
        """Return the voxels' centres in mm, as voxels × 3."""
        if isinstance(self.grid, Grid):
            return self.grid.coordinates(voxels)
        assert self._mesh is not None
        return self.grid.coordinates(voxels, self._mesh.points)

    @cached_property
    def _paths(self) -> MeshPaths:
        assert self._mesh is not None
        return MeshPaths(self._mesh.points, self._mesh.triangles)

    def geodesics(self, label: int, near: bool) -> tuple[Array, str | None]:
        """Measure a cortical region along the mesh, or with `near` exactly only up to `NEAR_MM`.

        Returns:
            The distances in mm, condensed as scipy's `squareform` does, and None. Where they
            cannot be measured or used, an empty array and the key of the obstacle.
        """
        voxels = self.voxels_of(label)
        vertices, coordinates = voxels[: self.n_vertices(label)], self.coordinates(voxels)
        try:
            found = self._paths.usable(vertices, coordinates, NEAR_MM + SLACK_MM if near else None)
        except NoGeodesics as error:
            return np.empty(0), error.obstacle
        return squareform(found, checks=False), None

    def distances(self, label: int, voxels: Array, near: bool = False) -> Array | None:
        """Return the mm between these voxels of a region, or None where they are straight lines."""
        if self.n_vertices(label) < 2 or not len(condensed := self.geodesics(label, near)[0]):
            return None
        own = np.searchsorted(self.voxels_of(label), voxels)
        return np.asarray(squareform(condensed)[np.ix_(own, own)])

    def layout(self, labels: Sequence[int]) -> Layout:
        """Return what `summarise` needs. `labels` are all the regions, with any empty ones."""

        def geodesics(place: int, longest_mm: float) -> Array | None:
            label = labels[place]
            return self.distances(label, self.voxels_of(label), near=longest_mm <= NEAR_MM)

        indices = None
        if isinstance(self.grid, Grid):
            indices = np.column_stack(np.unravel_index(self._voxels, self.grid.shape))
        return Layout(
            labels=np.array(labels),
            sizes=np.bincount(np.searchsorted(labels, self._labels), minlength=len(labels)),
            voxels=self._voxels,
            coordinates=self.coordinates(self._voxels),
            voxel_mm=self.grid.voxel_mm,
            indices=indices,
            geodesics=geodesics,
        )


def describe_straight_distances(obstacles: dict[int, str]) -> list[str]:
    """Say which cortical regions have straight lines for distances. `obstacles` are by label."""
    labels = defaultdict(list)
    for label, obstacle in obstacles.items():
        labels[obstacle].append(label)
    return [
        f"Distances are straight lines in {counted(len(own), 'cortical region')} "
        f"({some(own)}), where {OBSTACLES[obstacle]}."
        for obstacle, own in labels.items()
    ]
