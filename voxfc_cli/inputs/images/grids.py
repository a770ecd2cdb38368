"""Voxel grids, described the same way however a file happens to store its axes."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from nibabel import orientations

from voxfc_cli.arrays import Array
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.images.surfaces import Surface, describe_voxels


@dataclass(frozen=True)
class Grid:
    """A grid of voxels, with its axes turned to point right, anterior and superior."""

    shape: tuple[int, ...]
    affine: tuple[tuple[float, ...], ...]  # 4 × 4, from indices to mm

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: Array) -> "Grid":
        """Return the grid of an image that is stored with this shape and affine."""
        turn = orientations.io_orientation(affine)
        turned = affine @ orientations.inv_ornt_aff(turn, shape)
        # Rounding hides what single-precision headers do to one grid stored in two ways.
        turned[:, :3], turned[:, 3] = turned[:, :3].round(5), turned[:, 3].round(3)
        sizes = tuple(int(shape[axis]) for axis in np.argsort(turn[:, 0]))
        return cls(sizes, tuple(map(tuple, (turned + 0.0).tolist())))  # −0.0 becomes 0.0

    @property
    def matrix(self) -> Array:
        """The affine, as a new 4 × 4 array."""
        return np.array(self.affine)

    @property
    def voxel_mm(self) -> Array:
        """The step along each of the three axes, in mm."""
        return np.linalg.norm(self.matrix[:3, :3], axis=0)

    @property
    def key(self) -> str:
        """A fingerprint of the shape and the affine."""
        return fingerprint(self.shape, self.affine)

    def matches(self, other: "Space") -> bool:
        """Return whether the other is the same grid, to within rounding."""
        if not isinstance(other, Grid):
            return False
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=2e-3)

    def _corner_in(self, other: "Grid") -> Array:
        """Return the indices on another grid, perhaps fractional, of this grid's first voxel."""
        return np.linalg.solve(other.matrix, self.matrix[:, 3])[:3]

    def shares_lattice(self, other: "Space") -> bool:
        """Return whether the two grids differ at most in their fields of view."""
        if not isinstance(other, Grid):
            return False
        if self.matches(other):
            return True
        corner = self._corner_in(other)
        same_steps = np.allclose(self.matrix[:3, :3], other.matrix[:3, :3], atol=1e-4)
        return same_steps and np.allclose(corner, np.rint(corner), atol=5e-3)

    def renumbered(self, voxels: Array, whole: "Space") -> Array:
        """Convert row-major indices to those of `whole`, an enclosing grid on this lattice.

        The voxels keep their order.
        """
        if self.shape == whole.shape or not isinstance(whole, Grid):
            return voxels
        corner = np.rint(self._corner_in(whole)).astype(int)
        indices = np.array(np.unravel_index(voxels, self.shape)) + corner[:, None]
        return np.ravel_multi_index(tuple(indices), whole.shape)

    def coordinates(self, voxels: Array) -> Array:
        """Return the centres in mm, as voxels × 3, of voxels given by their row-major index."""
        indices = np.column_stack(np.unravel_index(voxels, self.shape))
        return indices @ self.matrix[:3, :3].T + self.matrix[:3, 3]

    def __str__(self) -> str:
        return f"{' × '.join(map(str, self.shape))} {describe_voxels(self.affine)}"


Space = Grid | Surface


def enclosing(grids: Iterable[Space]) -> Space:
    """Return the smallest grid that holds all of these, which must share a lattice."""
    first, *others = dict.fromkeys(grids)
    if all(map(first.matches, others)) or not isinstance(first, Grid):
        return first
    every = [first, *(grid for grid in others if isinstance(grid, Grid))]
    corners = np.rint([grid._corner_in(first) for grid in every]).astype(int)
    low, high = corners.min(axis=0), (corners + [grid.shape for grid in every]).max(axis=0)
    affine = first.matrix
    affine[:, 3] = affine @ [*low, 1]
    return Grid(tuple((high - low).tolist()), tuple(map(tuple, affine.tolist())))


def lattices(grids: Iterable[Space]) -> dict[Space, Space]:
    """Map each grid to the one that encloses all the given grids on its lattice."""
    found: dict[Space, list[Space]] = {}
    for grid in dict.fromkeys(grids):
        found.setdefault(next(filter(grid.shares_lattice, found), grid), []).append(grid)
    whole = {first: enclosing(same) for first, same in found.items()}
    return {grid: whole[first] for first, same in found.items() for grid in same}


def turned(data: Array, affine: Array) -> Array:
    """Return a view of a stored array with the axes of its `Grid`."""
    return orientations.apply_orientation(data, orientations.io_orientation(affine))


def stored_positions(voxels: Array, shape: tuple[int, ...], affine: Array) -> Array:
    """Return where a grid's voxels lie in one stored volume of a file.

    Args:
        voxels: Row-major indices into `Grid.of(shape, affine)`.
        shape: The file's three spatial axes, as they are stored.
        affine: The file's 4 × 4 affine.

    Returns:
        A flat index for each voxel, in which the first stored axis varies fastest.
    """
    turn = orientations.io_orientation(affine)
    indices = np.unravel_index(voxels, Grid.of(shape, affine).shape)
    stored = [
        indices[int(axis)] if sign > 0 else size - 1 - indices[int(axis)]
        for (axis, sign), size in zip(turn, shape, strict=True)
    ]
    return np.ravel_multi_index(stored, shape, order="F")
