"""Label images, and their parcels on a scan's grid."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.base import Atlas, Parcels, with_table
from voxfc_cli.inputs.images.grids import Grid, Space
from voxfc_cli.inputs.images.label_images import companions, read_label_image

# A point exactly between two voxels goes to the higher one, whatever rounding does.
HALF = 0.5 + 1e-4


@dataclass(frozen=True, kw_only=True)
class VolumeAtlas(Atlas):
    grid: Grid
    indices: tuple[NDArray[Any], ...]  # of the voxels that `labels` are of

    def _ranks(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The labels in order, and each voxel's place among them."""
        known = np.array(sorted(self.names))
        return known, np.searchsorted(known, self.labels)

    def centres(self) -> dict[int, list[float]]:
        known, ranks = self._ranks()
        sizes = np.bincount(ranks)
        sums = np.column_stack([np.bincount(ranks, axis) for axis in self.indices])
        means = nib.affines.apply_affine(self.grid.matrix, sums / np.maximum(sizes, 1)[:, None])
        return {int(known[k]): means[k].round(2).tolist() for k in np.flatnonzero(sizes)}

    def parcels(self, grid: Space) -> Parcels:
        """By majority vote where the atlas is finer than the grid, else by nearest neighbour."""
        assert isinstance(grid, Grid)
        known, ranks = self._ranks()
        padded = _landing(self.grid, grid)
        landed = padded[self.indices]
        lookup = np.pad(
            np.arange(np.prod(grid.shape)).reshape(grid.shape), 1, constant_values=-1
        ).ravel()
        outside = np.bincount(ranks, lookup[landed] < 0) / np.maximum(np.bincount(ranks), 1)
        ratios = self.grid.voxel_mm / grid.voxel_mm
        if ratios.min() < 0.999 and ratios.max() < 1.001:
            keys, votes = np.unique(
                landed.astype(np.int64) * len(known) + ranks, return_counts=True
            )
            places, candidates = np.divmod(keys, len(known))
            order = np.lexsort((candidates, -votes, places))
            winners = order[np.diff(places[order], prepend=-1) > 0]
            background = np.bincount(padded.ravel(), minlength=len(lookup))
            background -= np.bincount(landed, minlength=len(lookup))
            winners = winners[
                (votes[winners] > background[places[winners]]) & (lookup[places[winners]] >= 0)
            ]
            voxels, labels = lookup[places[winners]], known[candidates[winners]]
        else:
            whole = np.zeros(np.add(self.grid.shape, 2), dtype=np.int32)
            whole[1:-1, 1:-1, 1:-1][self.indices] = self.labels
            sampled = whole.ravel()[_landing(grid, self.grid).ravel()]
            voxels = np.flatnonzero(sampled)
            labels = sampled[voxels]
        order = np.argsort(labels, kind="stable")
        beyond = {int(known[k]): round(float(outside[k]), 4) for k in np.flatnonzero(outside)}
        return Parcels(grid, voxels[order].astype(np.int32), labels[order].astype(np.int32), beyond)


def _landing(source: Grid, target: Grid) -> NDArray[Any]:
    """For each source voxel, the flat index of the nearest voxel in the target padded by one.

    Axes that do not mix stay one-dimensional until the final sum.
    """
    mapping = np.linalg.solve(target.matrix, source.matrix)
    axes = np.ix_(*map(np.arange, source.shape))
    flat: Any = 0
    for row, size in zip(mapping[:3], target.shape, strict=True):
        position = sum(w * axis for w, axis in zip(row[:3], axes, strict=True) if abs(w) > 1e-9)
        index = np.clip(np.floor(position + row[3] + HALF), -1, size).astype(np.int32) + 1
        flat = flat * np.int32(size + 2) + index
    return np.broadcast_to(flat, source.shape)


def read_volume_atlas(path: Path, table: Path | None) -> VolumeAtlas:
    data, placed, warnings = read_label_image(path)
    # Scanning in the file's own order is several times quicker.
    indices = np.nonzero((data != 0).T)[::-1]
    values = data[indices].astype(float)
    labelled = np.abs(values) >= 1e-3  # false for NaN too
    indices, values = tuple(axis[labelled] for axis in indices), values[labelled]
    if not len(values):
        raise VoxfcError(f"{path} has no labelled voxel. Check that it is the atlas.")
    if values.min() < 0 or values.max() >= 2**31 or np.abs(values - np.rint(values)).max() > 1e-2:
        raise VoxfcError(
            f"{path} holds values that are not positive whole numbers, as probabilistic or "
            "interpolated atlases do. Give a label image, resampled by nearest neighbour."
        )
    labels = np.rint(values).astype(np.int32)
    names, doubts = with_table(path, table, {k: f"region_{k}" for k in np.unique(labels).tolist()})
    assert isinstance(placed.grid, Grid)
    return VolumeAtlas(
        placed=placed,
        table=table,
        labels=labels,
        names=names,
        warnings=warnings + doubts,
        companions=companions(path),
        grid=placed.grid,
        indices=indices,
    )
