"""Voxel grids, described the same way however a file happens to store its axes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nibabel import orientations
from numpy.typing import NDArray

from voxfc_cli.files import fingerprint


@dataclass(frozen=True)
class Grid:
    """A grid with its axes turned to point right, anterior and superior. Distances are in mm."""

    shape: tuple[int, ...]
    affine: tuple[tuple[float, ...], ...]

    @classmethod
    def of(cls, shape: tuple[int, ...], affine: NDArray[Any]) -> "Grid":
        turn = orientations.io_orientation(affine)
        turned = affine @ orientations.inv_ornt_aff(turn, shape)
        # Rounding hides what single-precision headers do to one grid stored in two ways.
        turned[:, :3], turned[:, 3] = turned[:, :3].round(5), turned[:, 3].round(3)
        sizes = tuple(int(shape[axis]) for axis in np.argsort(turn[:, 0]))
        return cls(sizes, tuple(map(tuple, (turned + 0.0).tolist())))

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Grid":
        return cls(tuple(record["shape"]), tuple(map(tuple, record["affine"])))

    @property
    def matrix(self) -> NDArray[Any]:
        return np.array(self.affine)

    @property
    def voxel_mm(self) -> NDArray[Any]:
        return np.linalg.norm(self.matrix[:3, :3], axis=0)

    @property
    def key(self) -> str:
        return fingerprint(self.shape, self.affine)

    def matches(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=2e-3)

    def coordinates(self, voxels: NDArray[Any]) -> NDArray[Any]:
        """The centres, in mm, of voxels given by their row-major index."""
        indices = np.column_stack(np.unravel_index(voxels, self.shape))
        return indices @ self.matrix[:3, :3].T + self.matrix[:3, 3]

    def __str__(self) -> str:
        return (
            f"{' × '.join(map(str, self.shape))} voxels of "
            f"{' × '.join(f'{size:.4g}' for size in self.voxel_mm)} mm from "
            f"({', '.join(f'{value:g}' for value in self.matrix[:3, 3])})"
        )


def turned(data: NDArray[Any], affine: NDArray[Any]) -> NDArray[Any]:
    """A view of a stored array with the axes of its `Grid`."""
    return orientations.apply_orientation(data, orientations.io_orientation(affine))


def stored_positions(
    voxels: NDArray[Any], shape: tuple[int, ...], affine: NDArray[Any]
) -> NDArray[Any]:
    """Where a `Grid`'s voxels lie in one volume of a file with this shape and affine."""
    turn = orientations.io_orientation(affine)
    indices = np.unravel_index(voxels, Grid.of(shape, affine).shape)
    stored = [
        indices[int(axis)] if sign > 0 else size - 1 - indices[int(axis)]
        for (axis, sign), size in zip(turn, shape, strict=True)
    ]
    return np.ravel_multi_index(stored, shape, order="F")
