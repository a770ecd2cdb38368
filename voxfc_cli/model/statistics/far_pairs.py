"""Covariances of regions from their far voxel pairs alone, which share no local noise.

With G_ab the mean of Σ_t z_u z_v over voxels u in a and v in b that lie more than d apart, and
V_a the sum of squares of a's mean series,

    c = G_ab/√(V_a V_b)        s = √(max(G_aa/V_a, 0) max(G_bb/V_b, 0))

so that E c ≈ sρ. G is the product of the regions' sums less the near pairs, which are few.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from voxfc_cli.model import Array

# Voxels that are exactly d apart are near, whatever rounding did to their coordinates.
SLACK_MM = 0.01
# A region needs this share of its voxel pairs to be far.
MIN_FAR_SHARE = 0.1


@dataclass(frozen=True)
class _Neighbours:
    """One region's near pairs. A row adds up one voxel's neighbours in one partner region."""

    region: int
    adder: csr_array
    voxels: Array  # of each row
    partners: Array
    starts: Array  # each partner's first row


@dataclass(frozen=True)
class FarPairs:
    """c and s, as scans × pairs, and where there are enough far pairs for them."""

    c: Array
    s: Array
    usable: Array  # per pair
    large_enough: Array  # per region


class Stencil:
    """Which voxels lie within d of each other. Voxels are in the order of their regions.

    `within` gives a region's own distances where they are longer than straight lines.
    """

    def __init__(
        self,
        coordinates: Array,
        sizes: Array,
        min_distance: float,
        within: Callable[[int], Array | None] = lambda _: None,
    ) -> None:
        ends = np.cumsum(sizes)
        self._spans = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        self._size, self._blocks = len(coordinates), []
        reach, region_of = min_distance + SLACK_MM, np.repeat(np.arange(len(sizes)), sizes)
        # A region that fits within d has no far pair, and would only swell the stencil.
        self._wide = np.array(
            [
                span.stop > span.start and np.linalg.norm(np.ptp(coordinates[span], axis=0)) > reach
                for span in self._spans
            ]
        )
        found = ((region, within(region)) for region in np.flatnonzero(sizes).tolist())
        apart = {region: own > reach for region, own in found if own is not None}
        self._wide[list(apart)] = [own.any() for own in apart.values()]
        everywhere = KDTree(coordinates)
        for region in np.flatnonzero(self._wide).tolist():
            span = self._spans[region]
            near = KDTree(coordinates[span]).sparse_distance_matrix(
                everywhere, reach, output_type="ndarray"
            )
            u, v = near["i"] + span.start, near["j"]
            once = (u <= v) & self._wide[region_of[v]]
            if region in apart:
                own = once & (v < span.stop)
                once[own] = ~apart[region][u[own] - span.start, v[own] - span.start]
            u, v = u[once], v[once]
            keys, rows = np.unique(region_of[v] * self._size + u, return_inverse=True)
            # Each pair is later counted in both orders, so a voxel with itself weighs a half.
            weights = np.where(u == v, 0.5, 1).astype(np.float32)
            places = rows.astype(np.int32), v.astype(np.int32)
            adder = csr_array((weights, places), shape=(len(keys), self._size))
            partners, starts = np.unique(keys // self._size, return_index=True)
            self._blocks.append(_Neighbours(region, adder, keys % self._size, partners, starts))

    def _sums(self, values: Array, parts: Array) -> tuple[Array, Array]:
        """Σ z_u z_v over all voxel pairs and over far ones: parts × scans × regions × regions."""
        totals = np.stack([values[span].sum(axis=0, dtype=float) for span in self._spans], axis=1)
        every = (totals * parts.T[:, None, None, :]) @ totals.transpose(0, 2, 1)
        near, flat = np.zeros_like(every), values.reshape(len(values), -1)
        for block in self._blocks:
            products = block.adder @ flat
            products *= flat[block.voxels]
            by_row = (products.reshape(-1, len(parts)) @ parts).reshape(len(products), -1, 3)
            by_partner = np.add.reduceat(by_row, block.starts, dtype=float)
            near[:, :, block.region, block.partners] = by_partner.T
        return every, every - near - near.transpose(0, 1, 3, 2)

    def measure(self, series: Array, places: Array | slice, pairs: Array) -> FarPairs:
        """c and s of scans that have the same voxels, each jackknifed over its two halves.

        `series` is voxels × scans × volumes, with each voxel's mean removed, and `places` says
        which of the stencil's voxels those are. `pairs` numbers the regions from 0.
        """
        _, scans, volumes = series.shape
        # A last volume of ones counts the pairs in the same products.
        values = np.zeros((self._size, scans, volumes + 1), dtype=np.float32)
        values[places, :, :-1], values[places, :, -1] = series, 1
        part = np.repeat([0, 1, 2], [volumes // 2, volumes - volumes // 2, 1])
        every, far = self._sums(values, np.eye(3, dtype=np.float32)[part])
        n_every, n_far, (a, b) = every[2, 0], np.rint(far[2, 0]), pairs.T
        distinct = n_every.diagonal() - np.sqrt(n_every.diagonal())
        large = self._wide & (n_far.diagonal() >= np.maximum(MIN_FAR_SHARE * distinct - 1e-9, 1))
        usable, own = large[a] & large[b] & (n_far[a, b] > 0), np.arange(len(large))

        def means(sums: Array, counts: Array, first: Array, second: Array) -> Array:
            """Over the first half, the second and the whole."""
            halves = sums[:2, :, first, second] / np.maximum(counts[first, second], 1)
            return np.stack([*halves, halves.sum(axis=0)])

        def jackknifed(values: Array) -> Array:
            return np.where(usable, 2 * values[2] - (values[0] + values[1]) / 2, 0)

        variance = means(every, n_every, own, own) + 1e-100
        root, scale = np.sqrt(np.maximum(means(far, n_far, own, own) / variance, 0)), variance**0.5
        c = jackknifed(means(far, n_far, a, b) / (scale[..., a] * scale[..., b]))
        return FarPairs(c, jackknifed(root[..., a] * root[..., b]), usable, large)
