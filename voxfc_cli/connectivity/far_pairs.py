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
BLOCK_VOXELS = 40  # fewer waste fewer products on far pairs, but make each product slower

# Gives a region's voxels × voxels distances in mm, or None where they are straight lines. They need
# be exact only up to the longest of the minimum distances, which is its second argument.
Geodesics = Callable[[int, float], Array | None]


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


def _jackknife(first: Array, second: Array, whole: Array) -> Array:
    """Combine a ratio in each half of a scan with that in the whole, to remove its bias."""
    return np.asarray(2 * whole - (first + second) / 2)


def attenuation(signal_share: Array, a: Array, b: Array) -> Array:
    """Return s, the factor by which noise shrinks c, for the pairs of regions at places a and b.

    The pairs run along the last axis, as the regions do in `signal_share`.
    """
    regions = np.union1d(a, b)
    root = np.sqrt(np.maximum(signal_share.T[regions], 0), dtype=float, order="C")
    a, b = np.searchsorted(regions, a), np.searchsorted(regions, b)
    return _jackknife(*(root[a, k] * root[b, k] for k in range(3))).T


def count_near_pairs(coordinates: Array, min_distance: float) -> float:
    """Estimate how many voxel pairs lie within the distance, from a sample of the voxels."""
    if not len(coordinates):
        return 0.0
    sample = coordinates[:: max(1, len(coordinates) // 200)]
    neighbours = KDTree(coordinates).query_ball_point(sample, min_distance, return_length=True)
    return float(len(coordinates) * neighbours.mean() / 2)


@dataclass(frozen=True)
class _Block:
    """Some voxels of one region, and their near pairs with each other and with later blocks.

    `pairs` indexes the flattened voxels × neighbours matrix. It is sorted into runs that have the
    same shell and the same partner region, and each run begins at one of `starts`.
    """

    voxels: Array
    neighbours: Array
    pairs: Array
    starts: Array


def _compact_blocks(voxels: Array, coordinates: Array) -> list[Array]:
    """Cut voxels across their longest side until each block has at most `BLOCK_VOXELS`."""
    if (count := -(-len(voxels) // BLOCK_VOXELS)) == 1:
        return [voxels]
    points = coordinates[voxels]
    order = voxels[np.argsort(points[:, points.var(axis=0).argmax()], kind="stable")]
    parts = np.split(order, [len(voxels) * (count // 2) // count])
    return [block for part in parts for block in _compact_blocks(part, coordinates)]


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
            if geodesics and (distances := geodesics(region, max(min_distances))) is not None:
                along_mesh[region], width = self._shells(distances), distances.max()
            self._is_wide[region] = width > self._reaches[0]

        tree, self._blocks, runs = KDTree(coordinates), [], [np.empty((2, 0), dtype=int)]
        is_waiting = self._is_wide[self._region_of]
        for region in np.flatnonzero(self._is_wide).tolist():
            span = self._spans[region]
            for own in _compact_blocks(np.arange(span.start, span.stop), coordinates):
                is_waiting[own] = False
                block, shells, partners = self._block(own, is_waiting, tree, along_mesh.get(region))
                self._blocks.append(block)
                runs.append(np.array([shells, region * len(sizes) + partners]))
        # For each run of every block: its shell, and its cell in the regions × regions matrix.
        self._run_shells, self._run_cells = np.hstack(runs)
        self._counted: tuple[Array, Array] | None = None

    def _shells(self, distances: Array) -> Array:
        shells = np.ones(distances.shape, dtype=np.uint8)
        for reach in self._reaches:
            shells += distances > reach
        return shells

    def _block(
        self, own: Array, is_later: Array, tree: KDTree, along_mesh: Array | None
    ) -> tuple[_Block, Array, Array]:
        """Find the near pairs of these voxels, and the shell and partner region of each run."""
        points, span = tree.data[own], self._spans[self._region_of[own[0]]]
        centre = points.mean(axis=0)
        radius = np.linalg.norm(points - centre, axis=1).max() + self._reaches[-1] + SLACK_MM
        others = np.array(tree.query_ball_point(centre, radius, return_sorted=True))
        others = np.concatenate([own, others[is_later[others]]])
        shells = self._shells(cdist(points, tree.data[others]))
        if along_mesh is not None:
            inside = others[others < span.stop] - span.start  # these come first
            shells[:, : len(inside)] = along_mesh[np.ix_(own - span.start, inside)]
        np.fill_diagonal(shells, 0)

        is_near = np.triu(shells <= len(self._reaches))
        wanted = is_near.any(axis=0)
        keys = shells[:, wanted].astype(int) * len(self._spans) + self._region_of[others[wanted]]
        pairs = np.flatnonzero(is_near[:, wanted])
        pairs = pairs[np.argsort(keys.take(pairs), kind="stable")]
        starts = np.flatnonzero(np.diff(keys.take(pairs), prepend=-1))
        block = _Block(own, others[wanted], pairs.astype(np.int32), starts)
        run_shells, partners = np.divmod(keys.take(pairs[starts]), len(self._spans))
        return block, run_shells, partners

    def _near_counts(self, is_valid: Array) -> Array:
        """Count each run's valid pairs. Scans often have the same voxels, so the last are kept."""
        if (last := self._counted) and np.array_equal(last[0], is_valid):
            return last[1]
        found = [np.empty(0)]
        for block in self._blocks:
            if (has := is_valid[block.neighbours]).all():
                found.append(np.diff(block.starts, append=len(block.pairs)))
            else:
                both = np.outer(is_valid[block.voxels], has).take(block.pairs)
                found.append(np.add.reduceat(both, block.starts, dtype=float))
        self._counted = last = is_valid.copy(), np.concatenate(found)
        return last[1]

    def _near_sums(self, series: Array, is_valid: Array) -> Array:
        """Sum each run's products over each half, and count its valid pairs: scans × 3 × runs."""
        if series.shape[2] % 2:  # a volume of zeros makes the halves equally long
            series = np.pad(series, ((0, 0), (0, 0), (1, 0)))
        halves = series.reshape(*series.shape[:2], 2, series.shape[2] // 2)
        sums, start = np.zeros((len(series), 3, len(self._run_shells))), 0
        sums[:, 2] = self._near_counts(is_valid)
        for block in self._blocks:
            runs, start = slice(start, start + len(block.starts)), start + len(block.starts)
            if sums[0, 2, runs].any():
                others = halves.take(block.neighbours, axis=1, mode="clip")
                own = others[:, : len(block.voxels)].transpose(0, 2, 1, 3)
                products = (own @ others.transpose(0, 2, 3, 1)).reshape(len(series), 2, -1)
                near = products.take(block.pairs, axis=2, mode="clip").astype(float)
                sums[:, :2, runs] = np.add.reduceat(near, block.starts, axis=2)
        return sums

    def measure(
        self, series: Array, is_valid: Array, totals: Array | None = None
    ) -> list[FarPairs]:
        """Return the moments at each distance, for scans that have the same voxels.

        Args:
            series: Scans × voxels × volumes, with each voxel's mean removed, and zeros for the
                voxels that are not valid.
            is_valid: For each voxel, whether the scans have it.
            totals: Scans × regions × volumes: each region's sum, if the caller has it already.
        """
        scans, regions, half = len(series), len(self._spans), series.shape[2] // 2
        if totals is None:
            totals = np.stack([series[:, span].sum(axis=1, dtype=float) for span in self._spans], 1)
        sizes = np.bincount(self._region_of, is_valid, regions)
        every = np.empty((scans, 3, regions, regions))
        for k, part in enumerate((totals[:, :, :half], totals[:, :, half:])):
            every[:, k] = part @ part.swapaxes(1, 2)
        every[:, 2] = np.outer(sizes, sizes)
        variance = _means(every.diagonal(axis1=2, axis2=3)) + 1e-100

        sums, found = self._near_sums(series, is_valid), []
        # Each pair is counted in both orders below, so a voxel with itself weighs a half.
        sums[:, :, self._run_shells == 0] /= 2
        far = every.reshape(-1, regions**2)  # from which one shell after another is taken
        for shell in range(1, len(self._reaches) + 1):
            is_new = np.maximum(self._run_shells, 1) == shell
            a, b = np.divmod(self._run_cells[is_new], regions)
            cells = np.concatenate([a * regions + b, b * regions + a])
            for own, near in zip(far, sums[:, :, is_new].reshape(len(far), -1), strict=True):
                own -= np.bincount(cells, np.tile(near, 2), regions**2)
            found.append(self._moments(every, variance, sizes))
        return found

    def _moments(self, far: Array, variance: Array, sizes: Array) -> FarPairs:
        """Turn sums over the far pairs, laid out as `_means` takes them, into c and the shares."""
        counts, means, scale = far[0, 2], _means(far), np.sqrt(variance)
        least = np.maximum(MIN_FAR_SHARE * sizes * (sizes - 1) - 1e-9, 1)
        is_large = self._is_wide & (counts.diagonal() >= least)
        usable = np.outer(is_large, is_large) & (counts > 0)
        share = means.diagonal(axis1=2, axis2=3) / variance
        means /= scale[..., None] * scale[..., None, :]
        c = np.where(usable, _jackknife(*means.swapaxes(0, 1)), np.nan)
        return FarPairs(c[:, ~np.tri(len(sizes), dtype=bool)], np.where(is_large, share, np.nan))


def _means(sums: Array) -> Array:
    """Return the mean product of two voxels over each half and the whole, in the shape of `sums`.

    That is scans × 3 × any pairs of regions, with the sums over each half and then their counts.
    """
    first, second, counts = sums.swapaxes(0, 1)
    means = np.stack([first, second, first + second], axis=1)
    means /= np.maximum(counts, 1)[:, None]
    return means
