"""Step 2's sufficient statistics, for many region pairs at once.

With WᵀCW = I, Wᵀ(σ²R_s)W = diag(g), w = Wᵀ1, x = Z̃W diag(w) and H_ab = 1/(1 + (m − 1) g_a g_b),

    1/v₀ = Σ_ab w_1a² H_ab w_2b²        y = (v₀/T′) Σ_t x_1tᵀ H x_2t

H is smooth in g, so it is interpolated at a few nodes and each region shrinks to one time series
per node.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_factor, cho_solve, eigh

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics, twice_fisher_z
from voxfc_cli.latent.fit import MAX_PHI
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import Timing

TOLERANCE = 1e-10
BLOCK_NODES = 256
STATISTICS = ("y", "v0", "volumes", "mean_z", "mean_cov")


@dataclass(frozen=True)
class ReducedRegion:
    """All that Step 2 needs of one region in one group.

    Each entry of `series` is volumes × (nodes + 1): the node series, then the region's mean.
    """

    phi: float
    nodes: Array
    weights: Array
    series: dict[int, Array]  # by scan


def _interpolate(g: Array, phi: float, tolerance: float) -> tuple[Array, Array]:
    """Nodes, and their Lagrange basis at g, good to `tolerance` with any partner region."""
    middle, half = (g.max() + g.min()) / 2, (g.max() - g.min()) / 2
    highest = (phi + MAX_PHI) / 2
    # H's nearest pole is at g = −1/(m − 1), and m < (1 + φ²)/(1 − φ²).
    pole = (middle + (1 - highest**2) / (2 * highest**2)) / max(half, 1e-100)
    count = int(np.ceil(np.log(4 / tolerance) / np.arccosh(pole))) if tolerance else len(g)
    if count >= len(g):
        return g, np.eye(len(g))
    unit = np.polynomial.chebyshev.chebpts1(count)
    vander = np.polynomial.chebyshev.chebvander
    at_g = vander((g - middle) / max(half, 1e-100), count - 1)
    return middle + half * unit, np.linalg.solve(vander(unit, count - 1).T, at_g.T).T


def reduce_region(theta: Theta, data: RegionData, tolerance: float = TOLERANCE) -> ReducedRegion:
    """Shrink each scan to its node series. A tolerance of 0 keeps every component."""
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
    """Several regions laid side by side, one column per node."""

    def __init__(self, regions: list[ReducedRegion]) -> None:
        self.regions = regions
        self.sizes = np.array([len(region.nodes) for region in regions])
        self.starts = np.cumsum(self.sizes) - self.sizes
        self.phi = np.array([region.phi for region in regions])
        self.nodes = np.concatenate([region.nodes for region in regions])
        self.weights = np.concatenate([region.weights for region in regions])
        self._means = self.starts + self.sizes + np.arange(len(regions))
        self._nodes = np.delete(np.arange(len(self.nodes) + len(regions)), self._means)

    def load(self, scans: list[int], volumes: int) -> tuple[Array, Array, Array]:
        """Node series, centred mean series and presence: scans × volumes × columns, or zeros."""
        parts = []
        for region in self.regions:
            absent = np.zeros((volumes, len(region.nodes) + 1))
            parts.append(np.array([region.series.get(scan, absent) for scan in scans]))
        whole = np.concatenate(parts, axis=2)
        means = whole.take(self._means, axis=2)
        present = np.array([[scan in region.series for region in self.regions] for scan in scans])
        return whole.take(self._nodes, axis=2), means - means.mean(axis=1, keepdims=True), present


def pair_statistics(
    regions: dict[int, ReducedRegion], timings: Sequence[Timing], owners: Array, pairs: Array
) -> Statistics:
    """Each of STATISTICS for the scans of one group, over those that have both regions."""
    totals = np.zeros((len(STATISTICS), owners.max() + 1, len(pairs)))
    usable = np.isin(pairs, list(regions)).all(axis=1)
    firsts = np.unique(pairs[usable, 0])
    batch = np.cumsum([len(regions[label].nodes) for label in firsts]) // BLOCK_NODES
    sharing: dict[Timing, list[int]] = defaultdict(list)
    for scan, timing in enumerate(timings):
        sharing[timing].append(scan)
    for number in np.unique(batch):
        chosen = np.flatnonzero(usable & np.isin(pairs[:, 0], firsts[batch == number]))
        (labels_a, a), (labels_b, b) = (np.unique(c, return_inverse=True) for c in pairs[chosen].T)
        left, right = (_Side([regions[k] for k in labels]) for labels in (labels_a, labels_b))
        for timing, scans in sharing.items():
            kernel, v0 = _kernel(left, right, a, b, timing)
            size = max(1, 200_000 // max(kernel.size, len(timing.indices) * len(right.nodes)))
            for start in range(0, len(scans), size):
                part = scans[start : start + size]
                values = _weighted_statistics(left, right, a, b, kernel, v0, timing, part)
                for place, owner in enumerate(owners[part]):
                    totals[:, owner, chosen] += values[:, place]
    volumes = totals[STATISTICS.index("volumes")].copy()
    totals /= np.maximum(volumes, 1)
    means = {name: total.T for name, total in zip(STATISTICS, totals, strict=True)}
    return Statistics(**means | {"volumes": volumes.T})


def _sum_nodes(values: Array, left: _Side, right: _Side) -> Array:
    return np.add.reduceat(np.add.reduceat(values, right.starts, axis=-1), left.starts, axis=-2)


def _kernel(left: _Side, right: _Side, a: Array, b: Array, timing: Timing) -> tuple[Array, Array]:
    """H between all nodes, and v₀ of the wanted pairs."""
    excess = np.zeros((len(left.phi), len(right.phi)))
    excess[a, b] = timing.inflation((left.phi[a] + right.phi[b]) / 2) - 1
    excess = excess.repeat(left.sizes, axis=0).repeat(right.sizes, axis=1)
    kernel = 1 / (1 + excess * np.outer(left.nodes, right.nodes))
    return kernel, 1 / _sum_nodes(kernel * np.outer(left.weights, right.weights), left, right)[a, b]


def _weighted_statistics(
    left: _Side,
    right: _Side,
    a: Array,
    b: Array,
    kernel: Array,
    v0: Array,
    timing: Timing,
    scans: list[int],
) -> Array:
    """T′ times each statistic, as statistics × scans × pairs."""
    count = len(timing.indices)
    nodes_a, means_a, present_a = left.load(scans, count)
    nodes_b, means_b, present_b = right.load(scans, count)
    weight = timing.dimension * (present_a[:, a] & present_b[:, b])
    products = nodes_a.transpose(0, 2, 1) @ nodes_b
    products *= kernel
    cross = (means_a.transpose(0, 2, 1) @ means_b)[:, a, b]
    norms = np.linalg.norm(means_a, axis=1)[:, a] * np.linalg.norm(means_b, axis=1)[:, b]
    y = v0 * _sum_nodes(products, left, right)[:, a, b]
    fisher = twice_fisher_z(cross / np.maximum(norms, 1e-300))
    return np.stack([y, weight * v0, weight, weight * fisher, weight * cross / (count - 1)])
