"""Atlases that are label images, and their resampling to a scan's grid."""

import gzip
import io
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.base import Atlas, Parcels, region_names
from voxfc_cli.inputs.images.base import Image
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.grids import Grid, Space, turned
from voxfc_cli.inputs.images.nifti import Analyze, other_half
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.sources import GZIP_MAGIC, first_bytes

MGH_RAS_FLAG = slice(28, 30)  # the bytes of an MGH header that say whether it has an orientation
# A point exactly between two voxels goes to the higher one, whatever rounding does.
HALF = 0.5 + 1e-4

LabelImage = tuple[Array, Placed, list[str]]


def _has_spm_orientation(path: Path) -> bool:
    """Return whether an Analyze image has a .mat file from SPM that says where left is.

    Its 'mat' does. The older 'M' leaves that to a setting of the program.
    """
    from scipy.io import loadmat

    with suppress(Exception):  # scipy has many errors for a file that is absent or foreign
        return "mat" in loadmat(io.BytesIO(path.with_suffix(".mat").read_bytes()))
    return False


def _not_3d(path: Path) -> VoxfcError:
    return VoxfcError(
        f"{path} is 4D, as probabilistic atlases are. Give a 3D image with one whole-number "
        "label per region, such as the atlas's maximum-probability version."
    )


def _through_nibabel(path: Path) -> LabelImage:
    """Read a label image that is not NIfTI: FreeSurfer's MGH, or Analyze with SPM's .mat."""
    is_zipped = first_bytes(path).startswith(GZIP_MAGIC)
    try:
        image: Any = nib.squeeze_image(nib.load(path))
        data, is_oriented = np.asarray(image.dataobj), True
        if isinstance(image, nib.MGHImage):  # nibabel makes up a place where this flag is unset
            content = gzip.decompress(path.read_bytes()) if is_zipped else first_bytes(path)
            is_oriented = int.from_bytes(content[MGH_RAS_FLAG], "big", signed=True) > 0
    except Exception as error:  # each of nibabel's formats has its own errors
        raise VoxfcError(f"{path} cannot be read ({error}). Convert it to NIfTI.") from None
    if not is_oriented:
        raise VoxfcError(
            f"{path} stores no orientation, so its left and right are unknown. Get a version "
            "whose header has one."
        )
    if data.ndim != 3:
        raise _not_3d(path)
    return turned(data, image.affine), Placed(path, Grid.of(data.shape, image.affine), 0), []


def read_label_image(path: Path) -> LabelImage:
    """Read a label image, in any format that says where left and right are.

    Returns:
        The 3D values on the axes of their grid, where they lie, and any warnings.
    """
    if path.suffix.lower() in (".mgz", ".mgh"):
        return _through_nibabel(path)
    try:
        image = open_image(path)
    except Analyze:
        if _has_spm_orientation(path):
            return _through_nibabel(path)
        raise
    if not isinstance(image, Image):
        raise VoxfcError(f"{path} holds surface data. Give a label image on a 3D grid.")
    return _label_values(image)


def _label_values(image: Image) -> LabelImage:
    if image.volumes > 1:
        raise _not_3d(image.path)
    return image.read_volume(), image.placed, [f"{image.path}: {text}." for text in image.warnings]


@dataclass(frozen=True, kw_only=True)
class VolumeAtlas(Atlas):
    """An atlas on a grid of its own."""

    grid: Grid
    indices: tuple[Array, ...]  # along each of the three axes, for the voxels in `labels`

    def _ranks(self) -> tuple[Array, Array]:
        """Return the labels in rising order, and each voxel's index among them."""
        known = np.array(sorted(self.names))
        return known, np.searchsorted(known, self.labels)

    def centres(self) -> dict[int, list[float]]:
        known, ranks = self._ranks()
        sizes = np.bincount(ranks)
        sums = np.column_stack([np.bincount(ranks, axis) for axis in self.indices])
        means = nib.affines.apply_affine(self.grid.matrix, sums / np.maximum(sizes, 1)[:, None])
        return {int(known[k]): means[k].round(2).tolist() for k in np.flatnonzero(sizes)}

    def parcels(self, grid: Space) -> Parcels:
        """Resample the atlas to a grid: by vote if it is finer, and else by nearest neighbour.

        In a vote, each of the grid's voxels takes the commonest label among the atlas's voxels
        that fall in it. A tie goes to the background, and then to the lowest label.
        """
        assert isinstance(grid, Grid)
        known, ranks = self._ranks()
        nearest = _nearest_voxels(self.grid, grid)  # for every voxel of the atlas
        landed = nearest[self.indices]  # for the labelled ones
        numbers = np.arange(np.prod(grid.shape)).reshape(grid.shape)
        unpadded = np.pad(numbers, 1, constant_values=-1).ravel()  # −1 outside the grid
        outside = np.bincount(ranks, unpadded[landed] < 0) / np.maximum(np.bincount(ranks), 1)
        ratios = self.grid.voxel_mm / grid.voxel_mm
        if ratios.min() < 0.999 and ratios.max() < 1.001:
            keys = landed.astype(np.int64) * len(known) + ranks
            keys, votes = np.unique(keys, return_counts=True)
            places, candidates = np.divmod(keys, len(known))
            order = np.lexsort((candidates, -votes, places))
            best = order[np.diff(places[order], prepend=-1) > 0]  # each place's first
            background = np.bincount(nearest.ravel(), minlength=len(unpadded))
            background -= np.bincount(landed, minlength=len(unpadded))
            won = best[(votes[best] > background[places[best]]) & (unpadded[places[best]] >= 0)]
            voxels, labels = unpadded[places[won]], known[candidates[won]]
        else:
            padded = np.zeros(np.add(self.grid.shape, 2), dtype=np.int32)
            padded[1:-1, 1:-1, 1:-1][self.indices] = self.labels
            sampled = padded.ravel()[_nearest_voxels(grid, self.grid).ravel()]
            voxels = np.flatnonzero(sampled)
            labels = sampled[voxels]
        beyond = {int(known[k]): round(float(outside[k]), 4) for k in np.flatnonzero(outside)}
        return Parcels.sorted(grid, voxels, labels, beyond)


def _nearest_voxels(source: Grid, target: Grid) -> Array:
    """Return, for each source voxel, the flat index of the nearest voxel of the target.

    The target is padded by one voxel on every side, and whatever lies outside it falls there.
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


def read_volume_atlas(path: Path, table: Path | None, image: Image | None = None) -> VolumeAtlas:
    """Read a label image and its table of names. `image` stands in for the file, if it is given."""
    data, placed, warnings = _label_values(image) if image else read_label_image(path)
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
    names, doubts = region_names(
        path, table, {k: f"region_{k}" for k in np.unique(labels).tolist()}
    )
    companions = {"atlas_pair": other} if (other := other_half(path)) else {}
    if other and (spm := path.with_suffix(".mat")).is_file():
        companions["atlas_mat"] = spm
    assert isinstance(placed.grid, Grid)
    return VolumeAtlas(
        placed=placed,
        table=table,
        labels=labels,
        names=names,
        warnings=warnings + doubts,
        companions=companions,
        grid=placed.grid,
        indices=indices,
    )
