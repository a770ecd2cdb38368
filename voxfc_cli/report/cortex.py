"""Render a mesh as pixels: which vertex is seen at each pixel of a view, and how it is lit.

matplotlib's own 3D drawing takes seconds for each view, and puts every triangle into the SVG.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.inputs.images.meshes import Mesh

PIXELS = 260  # along the cortex's longest side
SHADES = np.linspace(0.62, 1, 7)  # few, so that a picture fits a palette
# For each viewpoint, the directions of right, up and toward the viewer.
VIEWPOINTS = {
    "left": ((0, -1, 0), (0, 0, 1), (-1, 0, 0)),
    "right": ((0, 1, 0), (0, 0, 1), (1, 0, 0)),
    "back": ((1, 0, 0), (0, 0, 1), (0, -1, 0)),
    "top": ((1, 0, 0), (0, 1, 0), (0, 0, 1)),
}


class Sight(NamedTuple):
    """One view of a mesh, as images whose first row is at the top.

    Attributes:
        vertex: The vertex that is seen at each pixel, or −1 off the mesh.
        light: The brightness of each pixel, which is one of `SHADES`.
        axes: The 2 × 3 matrix that projects a point onto the view's right and up.
        extent: The left, right, bottom and top of the images, in mm.
    """

    vertex: Array
    light: Array
    axes: Array
    extent: tuple[float, float, float, float]


def _cross(a: Array, b: Array) -> Array:
    """Return the cross products of two-dimensional vectors."""
    return np.asarray(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])


def _nearest(corners: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """Return each covered pixel, its nearest triangle, and its weights on that triangle's corners.

    `corners` is triangles × 3 × (column, row, nearness). Pixels are flat indices into `shape`.
    """
    flat = corners[:, :, :2]
    area = _cross(flat[:, 1] - flat[:, 0], flat[:, 2] - flat[:, 0])
    low = np.ceil(flat.min(axis=1)).astype(int)
    size = np.floor(flat.max(axis=1)).astype(int) - low + 1
    counts = np.where(np.abs(area) > 1e-9, size.prod(axis=1), 0)
    owner = np.repeat(np.arange(len(corners)), counts)
    step = np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts)
    pixel = low[owner] + np.column_stack(np.divmod(step, size[owner, 1]))
    spokes = flat[owner] - pixel[:, None]
    weights = _cross(spokes[:, [1, 2, 0]], spokes[:, [2, 0, 1]]) / area[owner, None]
    inside = (weights > -1e-6).all(axis=1)
    owner, weights = owner[inside], weights[inside]
    place = np.ravel_multi_index((pixel[inside, 1], pixel[inside, 0]), shape, mode="clip")
    order = np.lexsort((-(weights * corners[owner, :, 2]).sum(axis=1), place))
    first = order[np.diff(place[order], prepend=-1) > 0]
    return place[first], owner[first], weights[first]


@dataclass(frozen=True)
class Cortex:
    """A run's mesh with its regions, which renders each view once.

    Attributes:
        mesh: Both hemispheres, with the left one's vertices first.
        n_left: The number of vertices in the left hemisphere.
        labels: The label of each vertex, or 0 if it is in none of the run's regions.
    """

    mesh: Mesh
    n_left: int
    labels: Array
    _sights: dict[tuple[str, int | None], Sight] = field(default_factory=dict)

    @property
    def sides(self) -> list[int]:
        """The hemispheres that have vertices: 0 for the left and 1 for the right."""
        return [k for k, size in enumerate((self.n_left, len(self.labels) - self.n_left)) if size]

    @cached_property
    def span_mm(self) -> float:
        """The length of the longest side of the box around the mesh."""
        return float(np.ptp(self.mesh.points, axis=0).max())

    @cached_property
    def _normals(self) -> Array:
        """The unit normal at each vertex, as vertices × 3."""
        a, b, c = self.mesh.points[self.mesh.triangles.T].astype(float)
        faces, corners = np.cross(b - a, c - a), self.mesh.triangles.ravel()
        sums = np.column_stack(
            [np.bincount(corners, axis.repeat(3), len(self.labels)) for axis in faces.T]
        )
        return np.asarray(sums / (np.linalg.norm(sums, axis=1, keepdims=True) + 1e-30))

    def sight(self, viewpoint: str, side: int | None = None) -> Sight:
        """Return the view from one of `VIEWPOINTS`, of one of `sides` or by default of both."""
        if (viewpoint, side) not in self._sights:
            self._sights[viewpoint, side] = self._render(viewpoint, side)
        return self._sights[viewpoint, side]

    def _render(self, viewpoint: str, side: int | None) -> Sight:
        triangles = self.mesh.triangles
        if side is not None:
            triangles = triangles[(triangles[:, 0] >= self.n_left) == side]
        axes, corners = np.array(VIEWPOINTS[viewpoint]), self.mesh.points[triangles].astype(float)
        spans = np.ptp(corners.reshape(-1, 3), axis=0)
        if spans.min() < 1e-3 * spans.max():  # a flat map is seen face on
            axes = np.array(VIEWPOINTS[("right", "back", "top")[spans.argmin()]])
        seen, size = corners @ axes.T, self.span_mm / PIXELS
        (left, bottom, _), (right, top, _) = seen.min(axis=(0, 1)), seen.max(axis=(0, 1))
        shape = int((top - bottom) / size) + 1, int((right - left) / size) + 1
        place, owner, weights = _nearest((seen - (left, top, 0)) / (size, -size, size), shape)
        vertex, light = np.full(shape, -1), np.ones(shape)
        vertex.flat[place] = triangles[owner, weights.argmax(axis=1)]
        facing = np.abs((weights * (self._normals @ axes[2])[triangles[owner]]).sum(axis=1))
        light.flat[place] = SHADES[np.rint(facing.clip(0, 1) * (len(SHADES) - 1)).astype(int)]
        return Sight(vertex, light, axes[:2], (left, right, bottom, top))
