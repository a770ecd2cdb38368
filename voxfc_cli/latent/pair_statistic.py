"""Step 2's sufficient statistics, for many pairs of regions at once.

One weighted mean y of two regions' voxel cross-products is sufficient for their ρ:

    y ~ N(μ, (μ² + v₀)/T′),    μ = ρλ₁λ₂

For each region let C = λ²J + σ²R_s + τ²I, and let W solve WᵀCW = I and Wᵀ(σ²R_s)W = diag(g). With
w = Wᵀ1, x = Z̃W diag(w), m from `Timing.inflation` and H_ab = 1/(1 + (m − 1) g_1a g_2b),

    1/v₀ = Σ_ab w_1a² H_ab w_2b²        y = (v₀/T′) Σ_t x_1tᵀ H x_2t

H is smooth in g, so it is interpolated at a few Chebyshev nodes, and each region is reduced to
one time series for each node.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander
from scipy.linalg import cho_factor, cho_solve, eigh

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.connectivity.summary import twice_fisher_z
from voxfc_cli.latent.fit import MAX_PHI
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import Timing, scans_by_timing

TOLERANCE = 1e-10
BATCH_NODES = 256
CHUNK_VALUES = 200_000
STATISTICS = ("y", "v0", "volumes", "mean_z", "mean_cov")


@dataclass(frozen=True)
class ReducedRegion:
    """All that Step 2 needs of one region in one group.

    Attributes:
        phi: The fitted φ.
        nodes: The values of g at which H is evaluated, between 0 and 1.
        weights: Each node's share of w².
        series: By scan, volumes × (nodes + 1): each node's series, then the region's mean.
    """

    phi: float
    nodes: Array
    weights: Array
    series: dict[int, Array]


def _interpolate(g: Array, phi: float, tolerance: float) -> tuple[Array, Array]:
    """Return the nodes, and their Lagrange basis at g as len(g) × nodes.

    There are enough nodes to give H to within `tolerance`, whatever φ the other region has.
    """
    middle, half = (g.max() + g.min()) / 2, (g.max() - g.min()) / 2
    highest = (phi + MAX_PHI) / 2
    # H's nearest pole is at g = −1/(m − 1), and m < (1 + φ²)/(1 − φ²).
    pole = (middle + (1 - highest**2) / (2 * highest**2)) / max(half, 1e-100)
    count = int(np.ceil(np.log(4 / tolerance) / np.arccosh(pole))) if tolerance else len(g)
    if count >= len(g):
        return g, np.eye(len(g))
    unit = chebpts1(count)
    at_g = chebvander((g - middle) / max(half, 1e-100), count - 1)
    return middle + half * unit, np.linalg.solve(chebvander(unit, count - 1).T, at_g.T).T


def reduce_region(theta: Theta, data: RegionData, tolerance: float = TOLERANCE) -> ReducedRegion:
    """Reduce each scan of a region from a series for each voxel to one for each node.

    Args:
        theta: The region's Step 1 estimate.
        data: The region in the scans of one group.
        tolerance: The error allowed in H. With 0, every component of g is its own node.
    """
    n = data.n_voxels
    field = theta.sigma2 * np.exp(-data.distances / theta.psi_mm)
    if theta.tau2 == 0 and tolerance:  # w is zero but for one component, so one node is exact
        direction = cho_solve(cho_factor(field), np.ones((n, 1)))
        nodes = 1 / (1 + theta.lambda2 * direction.sum(axis=0))
        projection = direction * nodes
    else:
        g, vectors = eigh(field, theta.lambda2 + field + theta.tau2 * np.eye(n))
        nodes, basis = _interpolate(np.clip(g, 0, 1), theta.phi, tolerance)
        projection = (vectors * vectors.sum(axis=0)) @ basis
    with_mean = np.column_stack([projection, np.full(n, 1 / n)])
    series = dict(enumerate(data.by_scan(data.values @ with_mean)))
    return ReducedRegion(theta.phi, nodes, projection.sum(axis=0), series)


class _Side:
    """The regions on one side of some pairs, with their nodes joined along one axis."""

    def __init__(self, regions: list[ReducedRegion]) -> None:
        self.regions = regions
        self.sizes = np.array([len(region.nodes) for region in regions])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.phi = np.array([region.phi for region in regions])
        self.nodes = np.concatenate([region.nodes for region in regions])
        self.weights = np.concatenate([region.weights for region in regions])
        self._mean_at = self.starts + self.sizes + np.arange(len(regions))
        self._nodes_at = np.delete(np.arange(len(self.nodes) + len(regions)), self._mean_at)

    def load(self, scans: list[int], volumes: int) -> tuple[Array, Array, Array]:
        """Return these scans' series, which are zero where a scan lacks a region.

        Returns:
            The node series as scans × volumes × nodes, the centred mean series as
            scans × volumes × regions, and whether each scan has each region.
        """
        parts = []
        for region in self.regions:
            absent = np.zeros((volumes, len(region.nodes) + 1))
            parts.append(np.array([region.series.get(scan, absent) for scan in scans]))
        both = np.concatenate(parts, axis=2)
        nodes, means = both.take(self._nodes_at, axis=2), both.take(self._mean_at, axis=2)
        present = np.array([[scan in region.series for region in self.regions] for scan in scans])
        return nodes, means - means.mean(axis=1, keepdims=True), present


class _PairBatch:
    """Some pairs of regions, whose statistics come from the same matrix products.

    Pair k joins region a[k] of the left side to region b[k] of the right side.
    """

    def __init__(self, regions: dict[int, ReducedRegion], pairs: Array) -> None:
        firsts, self._a = np.unique(pairs[:, 0], return_inverse=True)
        seconds, self._b = np.unique(pairs[:, 1], return_inverse=True)
        self._left = _Side([regions[label] for label in firsts])
        self._right = _Side([regions[label] for label in seconds])

    def _sum_nodes(self, values: Array) -> Array:
        """Return each pair's sum over the last two axes, which are left nodes × right nodes."""
        by_right = np.add.reduceat(values, self._right.starts, axis=-1)
        return np.add.reduceat(by_right, self._left.starts, axis=-2)[..., self._a, self._b]

    def weighted_statistics(self, timing: Timing, scans: list[int]) -> Iterator[Array]:
        """Yield T′ times the statistics of each of these scans, as statistics × pairs.

        The entry for "volumes" is T′ itself. All are 0 where the scan lacks either region.
        """
        left, right, a, b, count = self._left, self._right, self._a, self._b, len(timing.indices)
        excess = np.zeros((len(left.phi), len(right.phi)))  # m − 1
        excess[a, b] = timing.inflation((left.phi[a] + right.phi[b]) / 2) - 1
        excess = excess.repeat(left.sizes, axis=0).repeat(right.sizes, axis=1)
        kernel = 1 / (1 + excess * np.outer(left.nodes, right.nodes))  # H
        v0 = 1 / self._sum_nodes(kernel * np.outer(left.weights, right.weights))
        size = max(1, CHUNK_VALUES // max(kernel.size, count * len(right.nodes)))
        for start in range(0, len(scans), size):
            nodes_a, means_a, present_a = left.load(scans[start : start + size], count)
            nodes_b, means_b, present_b = right.load(scans[start : start + size], count)
            weight = timing.dimension * (present_a[:, a] & present_b[:, b])
            products = nodes_a.transpose(0, 2, 1) @ nodes_b
            products *= kernel
            cross = (means_a.transpose(0, 2, 1) @ means_b)[:, a, b]
            norms = np.linalg.norm(means_a, axis=1)[:, a] * np.linalg.norm(means_b, axis=1)[:, b]
            y = v0 * self._sum_nodes(products)
            mean_z = weight * twice_fisher_z(cross / np.maximum(norms, 1e-300))
            mean_cov = weight * cross / (count - 1)
            yield from np.stack([y, weight * v0, weight, mean_z, mean_cov], axis=1)


def pair_statistics(
    regions: dict[int, ReducedRegion], timings: Sequence[Timing], owners: Array, pairs: Array
) -> Statistics:
    """Return the statistics of these pairs of regions for the participants of one group.

    Args:
        regions: The regions that have a fit, by label.
        timings: Each scan's timing.
        owners: Each scan's row in the result, numbered from 0.
        pairs: Pairs × 2 labels.

    Returns:
        The arrays named in `STATISTICS`, each as pairs × rows. `volumes` is the sum of T′ over a
        row's scans that have both regions, and the others are means weighted by T′. All are 0
        where there is no such scan.
    """
    totals = np.zeros((len(STATISTICS), owners.max() + 1, len(pairs)))
    usable = np.isin(pairs, list(regions)).all(axis=1)
    firsts = np.unique(pairs[usable, 0])
    batch_of = np.cumsum([len(regions[label].nodes) for label in firsts]) // BATCH_NODES
    sharing = scans_by_timing(timings)
    for number in np.unique(batch_of):
        chosen = np.flatnonzero(usable & np.isin(pairs[:, 0], firsts[batch_of == number]))
        batch = _PairBatch(regions, pairs[chosen])
        for timing, scans in sharing.items():
            for scan, values in zip(scans, batch.weighted_statistics(timing, scans), strict=True):
                totals[:, owners[scan], chosen] += values
    volumes = totals[STATISTICS.index("volumes")].copy()
    totals /= np.maximum(volumes, 1)
    means = {name: total.T for name, total in zip(STATISTICS, totals, strict=True)}
    return Statistics(**means | {"volumes": volumes.T})
