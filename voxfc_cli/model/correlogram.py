"""Whether the data's own correlogram bears out a Step 1 fit.

A wrong kernel passes its error on to λ², and so to ρ, without any sign in the fit itself. The
voxel pairs are cut into bands by distance, and each band's mean covariance is set beside
λ² + σ² exp(−distance/ψ).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.covariance import sum_by_participant
from voxfc_cli.model.inference import t_test, wald_test
from voxfc_cli.model.region import RegionData
from voxfc_cli.model.rotation import Theta

# Below this, λ² counts as no regional signal.
MIN_SIGNAL = 0.01
BAND_EDGES = (1 / 16, 1 / 4, 1 / 2, 3 / 4)  # quantiles of the distances
# The chance that any fit of a run is doubted though the model holds.
FALSE_ALARMS = 0.005
# Scaling each scan leaves gaps of up to this share of λ² under the model, in cohorts of any size.
SYSTEMATIC_ERROR = 0.002


@dataclass(frozen=True)
class Gaps:
    """Observed less fitted covariance in each band, and its error across participants."""

    gap: Array
    error: Array  # the covariance of the gaps
    participants: int
    signal: float


def measure_gaps(theta: Theta, influence: Array, data: RegionData, participants: Array) -> Gaps:
    """`influence` is participants × parameters, and `participants` numbers each scan's owner.

    The fit follows the data, so each participant's pull on it is taken from their own gap.
    Without that the SEs would be several times too long.
    """
    upper = np.triu_indices(data.n_voxels, 1)
    distance = data.distances[upper]
    edges = np.quantile(distance, BAND_EDGES, method="lower")
    band = np.searchsorted(edges + 1e-6, distance)
    sizes = np.bincount(band, minlength=len(edges) + 1)
    flat = np.ravel_multi_index(upper, data.distances.shape)

    def band_means(values: Array) -> Array:
        return np.bincount(band, values, len(sizes)) / np.maximum(sizes, 1)

    sums, volumes = np.empty((data.n_scans, len(sizes))), np.empty(data.n_scans)
    for timing, block in data:
        volumes[block.scans] = timing.dimension
        for place, scan in enumerate(block.scans):
            z = block.values[:, place]
            sums[scan] = band_means((z.T @ z).take(flat))
    observed = sums.sum(axis=0) / volumes.sum()
    kernel = np.exp(-distance / theta.psi_mm)
    slopes = np.zeros((len(theta), len(sizes)))
    slopes[0], slopes[1] = sizes > 0, band_means(kernel)
    slopes[3] = theta.sigma2 * band_means(kernel * distance) / theta.psi_mm**2
    own = sum_by_participant(sums - np.outer(volumes, observed), participants) / volumes.sum()
    count = len(own)
    own -= influence @ slopes
    gap = observed - theta.lambda2 * slopes[0] - theta.sigma2 * slopes[1]
    return Gaps(gap, own.T @ own * count / max(count - 1, 1), count, theta.lambda2)


def _p_value(gap: Array, error: Array, df: int, signal: float) -> float:
    """The better of the worst band's t and, with enough people, Hotelling's test of all bands."""
    if df < 1:
        return 1.0
    error = error + (SYSTEMATIC_ERROR * max(signal, MIN_SIGNAL)) ** 2 * np.eye(len(gap))
    worst = len(gap) * t_test(gap, np.sqrt(error.diagonal()), np.array(df))[0].min()
    together = wald_test(gap[None], error[None], np.array([df]))[2][0]
    return float(worst if np.isnan(together) else 2 * min(worst, together))


def contradicted(groups: Sequence[Gaps], n_regions: int) -> Array:
    """Which groups' fits of one region the correlogram contradicts, in a run of so many regions.

    Each group is tested, and then all together, since small groups say little one by one.
    """
    level = FALSE_ALARMS / n_regions / min(len(groups), 2)
    alone = np.array([_p_value(g.gap, g.error, g.participants - 1, g.signal) for g in groups])
    sizes, gaps = np.array([g.participants for g in groups]), np.array([g.gap for g in groups])
    weights, df = sizes / sizes.sum(), int((sizes - 1).sum())
    error = np.tensordot(weights**2, np.array([group.error for group in groups]), 1)
    if (single := sizes == 1).sum() > 1:  # these have no error of their own
        error += np.cov(gaps[single].T) * single.sum() / sizes.sum() ** 2
        df += single.sum() - 1
    signal = float(weights @ np.array([group.signal for group in groups]))
    return (alone < level / len(groups)) | (_p_value(weights @ gaps, error, df, signal) < level)
