"""Covariances of regions from their far voxel pairs alone, which share no local noise.

Let G_ab be the mean of Σ_t z_u z_v over the voxels u in region a and v in region b that lie more
than `min_distance` apart, and V_a the sum of squares of a's mean series. Then

    c = G_ab/√(V_a V_b)        s = √(max(G_aa/V_a, 0) max(G_bb/V_b, 0))

satisfy E c ≈ sρ, where ρ is the correlation of the regions' signals. Both are jackknifed over the
two halves of the scan. G is the product of the regions' sums less the near pairs, which are few.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from voxfc_cli.arrays import Array

# Voxels that are exactly `min_distance` apart are near, whatever rounding did to their coordinates.
SLACK_MM = 0.01
# A region needs this share of its voxel pairs to be far.
MIN_FAR_SHARE = 0.1
BLOCK_VOXELS = 128

# Gives a region's voxels × voxels distances in mm, or None where they are straight lines.
Geodesics = Callable[[int], Array | None]


@dataclass(frozen=True)
class FarPairs:
    """The far-pair moments at one distance. Any leading axes run over scans.

    Attributes:
        c: One value for each pair of regions, in the order of `numpy.triu_indices`. It is NaN
            where a region is absent or has too few far pairs.
        signal_share: G_aa/V_a as 3 × regions: over the first half of the scan, the second half
            and the whole. It is NaN for such a region.
    """

    c: Array
    signal_share: Array


def _jackknife(values: Array) -> Array:
    """Combine the halves and the whole, on the last axis but one, to remove the bias of a ratio."""
    return np.asarray(2 * values[..., 2, :] - (values[..., 0, :] + values[..., 1, :]) / 2)


def attenuation(signal_share: Array, a: Array, b: Array) -> Array:
    """Return s, the factor by which noise shrinks c, for the pairs of regions at places a and b.

    The pairs run along the last axis, as the regions do in `signal_share`.
    """
    regions = np.union1d(a, b)
    root = np.sqrt(np.maximum(signal_share.T[regions], 0), dtype=float, order="C")
    a, b = np.searchsorted(regions, a), np.searchsorted(regions, b)
    first, second, whole = (root[a, k] * root[b, k] for k in range(3))
    return np.asarray(2 * whole - (first + second) / 2).T


def count_near_pairs(coordinates: Array, min_distance: float) -> float:
    """Estimate how many voxel pairs lie within the distance, from a sample of the voxels."""
    if not len(coordinates):
        return 0.0
    sample = coordinates[:: max(1, len(coordinates) // 200)]
    neighbours = KDTree(coordinates).query_ball_point(sample, min_distance, return_length=True)
    return float(len(coordinates) * neighbours.mean() / 2)


@dataclass(frozen=True)
class _Block:
    """Some voxels of one region, and their near pairs with those that come after them.

    `pairs` indexes the flattened voxels × neighbours matrix. It is sorted into runs that have the
    same shell and the same partner region, and each run begins at one of `starts`.
    """

    voxels: slice
    neighbours: Array
    pairs: Array
    starts: Array


class Stencil:
    """Which voxels are near each other, at several distances at once.

    A pair's shell is 0 for a voxel with itself, and otherwise the number of the first distance
    that reaches it, counted from 1.

    Args:
        coordinates: Voxels × 3 in mm, one region after another.
        sizes: The number of voxels in each region.
        min_distances: In mm, from the shortest to the longest.
        geodesics: For a surface, gives the distances within the region at each place.
    """

    def __init__(
        self,
        coordinates: Array,
        sizes: Array,
        min_distances: Sequence[float],
        geodesics: Geodesics | None = None,
    ) -> None:
        ends = np.cumsum(sizes)
        self._spans = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self._reaches = np.array(min_distances) + SLACK_MM
        self._region_of = np.repeat(np.arange(len(sizes)), sizes)

        # A region that fits within the distance has no far pair, and would only swell the stencil.
        self._is_wide, along_mesh = np.zeros(len(sizes), dtype=bool), {}
        for region in np.flatnonzero(sizes).tolist():
            width = np.linalg.norm(np.ptp(coordinates[self._spans[region]], axis=0))
            if geodesics and (distances := geodesics(region)) is not None:
                along_mesh[region], width = self._shells(distances), distances.max()
            self._is_wide[region] = width > self._reaches[0]

        tree, self._blocks, runs = KDTree(coordinates), [], [np.empty((2, 0), dtype=int)]
        for region in np.flatnonzero(self._is_wide).tolist():
            span = self._spans[region]
            count = -(-(span.stop - span.start) // BLOCK_VOXELS)
            for own in np.array_split(np.arange(span.start, span.stop), count):
                block, shells, partners = self._block(own, tree, along_mesh.get(region))
                self._blocks.append(block)
                runs.append(np.array([shells, region * len(sizes) + partners]))
        # For each run of every block: its shell, and its cell in the regions × regions matrix.
        self._run_shells, self._run_cells = np.hstack(runs)

    def _shells(self, distances: Array) -> Array:
        shells = np.ones(distances.shape, dtype=np.uint8)
        for reach in self._reaches:
            shells += distances > reach
        return shells

    def _block(
        self, own: Array, tree: KDTree, along_mesh: Array | None
    ) -> tuple[_Block, Array, Array]:
        """Find the near pairs of these voxels, and the shell and partner region of each run."""
        points, span = tree.data[own], self._spans[self._region_of[own[0]]]
        centre = points.mean(axis=0)
        radius = np.linalg.norm(points - centre, axis=1).max() + self._reaches[-1] + SLACK_MM
        others = np.array(tree.query_ball_point(centre, radius, return_sorted=True))
        others = others[(others >= own[0]) & self._is_wide[self._region_of[others]]]
        shells = self._shells(cdist(points, tree.data[others]))
        if along_mesh is not None:
            inside = others[others < span.stop] - span.start
            shells[:, : len(inside)] = along_mesh[np.ix_(own - span.start, inside)]
        np.fill_diagonal(shells, 0)  # the block's own voxels are the first of the others

        is_near = (shells <= len(self._reaches)) & (own[:, None] <= others)
        wanted = is_near.any(axis=0)
        keys = shells[:, wanted].astype(int) * len(self._spans) + self._region_of[others[wanted]]
        pairs = np.flatnonzero(is_near[:, wanted])
        pairs = pairs[np.argsort(keys.take(pairs), kind="stable")]
        starts = np.flatnonzero(np.diff(keys.take(pairs), prepend=-1))
        block = _Block(slice(own[0], own[-1] + 1), others[wanted], pairs.astype(np.int32), starts)
        run_shells, partners = np.divmod(keys.take(pairs[starts]), len(self._spans))
        return block, run_shells, partners

    def _near_sums(self, series: Array, is_valid: Array) -> Array:
        """Sum each run's products over each half, and count its valid pairs: scans × 3 × runs."""
        half, found = series.shape[2] // 2, [np.empty((len(series), 3, 0))]
        for block in self._blocks:
            sums = np.zeros((len(series), 3, len(block.starts)))
            found.append(sums)
            if not is_valid[block.voxels].any():
                continue
            own, others = series[:, block.voxels], series.take(block.neighbours, axis=1)
            pairs = block.pairs.astype(np.intp)
            for k, part in enumerate((slice(half), slice(half, None))):
                products = own[:, :, part] @ others[:, :, part].swapaxes(1, 2)
                near = products.reshape(len(series), -1).take(pairs, axis=1)
                sums[:, k] = np.add.reduceat(near, block.starts, axis=1, dtype=float)
            if is_valid[block.neighbours].all():
                sums[:, 2] = np.diff(block.starts, append=len(pairs))
            else:
                both = np.outer(is_valid[block.voxels], is_valid[block.neighbours]).take(pairs)
                sums[:, 2] = np.add.reduceat(both, block.starts, dtype=float)
        return np.concatenate(found, axis=2)

    def measure(self, series: Array, is_valid: Array) -> list[FarPairs]:
        """Return the moments at each distance, for scans that have the same voxels.

        Args:
            series: Scans × voxels × volumes, with each voxel's mean removed, and zeros for the
                voxels that are not valid.
            is_valid: For each voxel, whether the scans have it.
        """
        scans, regions, half = len(series), len(self._spans), series.shape[2] // 2
        totals = np.stack([series[:, span].sum(axis=1, dtype=float) for span in self._spans], 1)
        sizes = np.bincount(self._region_of, is_valid, regions)
        every = np.empty((scans, 3, regions, regions))
        for k, part in enumerate((totals[:, :, :half], totals[:, :, half:])):
            every[:, k] = part @ part.swapaxes(1, 2)
        every[:, 2] = np.outer(sizes, sizes)
        own = np.arange(regions)
        variance = _means(every, own, own) + 1e-100

        sums, found = self._near_sums(series, is_valid), []
        # Each pair is counted in both orders below, so a voxel with itself weighs a half.
        sums[:, :, self._run_shells == 0] /= 2
        for shell in range(1, len(self._reaches) + 1):
            near, is_near = np.zeros((scans, 3, regions**2)), self._run_shells <= shell
            np.add.at(near.T, self._run_cells[is_near], sums[:, :, is_near].T)
            near = near.reshape(every.shape)
            found.append(self._moments(every - near - near.swapaxes(2, 3), variance, sizes))
        return found

    def _moments(self, far: Array, variance: Array, sizes: Array) -> FarPairs:
        """Turn sums over the far pairs, laid out as `_means` takes them, into c and the shares."""
        counts, own, (a, b) = far[0, 2], np.arange(len(sizes)), np.triu_indices(len(sizes), 1)
        least = np.maximum(MIN_FAR_SHARE * sizes * (sizes - 1) - 1e-9, 1)
        is_large = self._is_wide & (counts.diagonal() >= least)
        usable, scale = is_large[a] & is_large[b] & (counts[a, b] > 0), np.sqrt(variance)
        c = _jackknife(_means(far, a, b) / (scale[..., a] * scale[..., b]))
        share = _means(far, own, own) / variance
        return FarPairs(np.where(usable, c, np.nan), np.where(is_large, share, np.nan))


def _means(sums: Array, a: Array, b: Array) -> Array:
    """Return the mean product of two voxels over each half and the whole: scans × 3 × pairs.

    `sums` is scans × 3 × regions × regions, with the sums over each half and then their counts.
    """
    first, second, counts = sums[:, :, a, b].swapaxes(0, 1)
    return np.stack([first, second, first + second], axis=1) / np.maximum(counts, 1)[:, None]
