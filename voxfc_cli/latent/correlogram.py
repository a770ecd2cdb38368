"""The correlogram of a region's data, compared with the one that its Step 1 fit implies.

The curves are for the report, and `contradicted` is the test. A wrong kernel passes its error on
to λ², and so to ρ, without any sign in the fit itself. So the voxel pairs are cut into bands by
distance, and each band's mean covariance is compared with λ² + σ² exp(−distance/ψ). The difference
is the band's gap. Small cohorts hide such gaps, so all regions are also tested together for the
one departure that real scans show: a field that is smoother than the kernel.
"""

from collections import defaultdict
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import special
from scipy.linalg import toeplitz

from voxfc_cli.arrays import Array
from voxfc_cli.latent.fit import sum_by_participant
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import Timeline, timeline_of
from voxfc_cli.significance import t_test, wald_test

DISTANCE_BINS = 16
LAGS = 6
# Below this, λ² counts as no regional signal.
MIN_SIGNAL = 0.01
BAND_EDGES = (1 / 16, 1 / 4, 1 / 2, 3 / 4)  # quantiles of the distances
# For each of the two tests, the chance that any fit of a run is rejected though the model holds.
FALSE_ALARMS = 0.005
# Scaling each scan leaves gaps of up to this share of λ² under the model, in cohorts of any size.
SYSTEMATIC_ERROR = 0.002
# Fits share people and small biases, so their scores count as correlated by this much.
SHARED_ERROR = 0.05

Group = TypeVar("Group", bound=Hashable)


def homogeneity(data: RegionData) -> Array:
    """Return each scan's mean correlation between two different voxels of the region."""
    n, result = data.n_voxels, np.empty(data.n_scans)
    for scan, (timing, z) in enumerate(zip(data.timings, data.series, strict=True)):
        if not timing.centered:
            z = z - z.mean(axis=0)
        unit_sum = z @ np.einsum("tv,tv->v", z, z) ** -0.5
        result[scan] = (unit_sum @ unit_sum - n) / (n * (n - 1))
    return result


def spatial_correlation(theta: Theta, data: RegionData) -> Array:
    """Return the observed and fitted correlation of two voxels by their distance.

    Returns:
        Bins × 3: the mean distance in mm, the observed correlation and the fitted one. The bins
        are even in the square root of the distance, and empty ones are left out.
    """
    grams = data.grams
    apart = grams.rows != grams.columns
    distance, scale = grams.packed(data.distances)[apart], np.sqrt(grams.total[~apart])
    empirical = (grams.total / (scale[grams.rows] * scale[grams.columns]))[apart]
    fitted = theta.lambda2 + theta.sigma2 * np.exp(-distance / theta.psi_mm)
    bins = (np.sqrt(distance / distance.max()) * DISTANCE_BINS).astype(int)
    counts = np.bincount(bins)
    sums = np.column_stack([np.bincount(bins, column) for column in (distance, empirical, fitted)])
    return sums[counts > 0] / counts[counts > 0, None]


def _observed_by_lag(data: RegionData, timeline: Timeline) -> Array:
    """Return Σ z_j·z_k over the pairs of kept volumes j ≤ k, for each lag from 0 to `LAGS`."""
    sums = np.zeros(LAGS + 1)
    for kept, z in zip(timeline.kept, data.series, strict=True):
        if not kept[: len(z)].all():
            filled = np.zeros((len(kept), data.n_voxels))
            filled[kept] = z
            z = filled
        sums += [np.vdot(z[lag:], z[: max(len(z) - lag, 0)]) for lag in range(LAGS + 1)]
    return sums


def _fitted_by_lag(theta: Theta, timeline: Timeline) -> Array:
    """Return the number of pairs of volumes at each lag, and one voxel's expected Σ z_j z_k.

    The result is 2 × lags, from 0 to `LAGS`.
    """
    kept, counts = np.pad(timeline.kept, ((0, 0), (0, LAGS))).astype(float), timeline.counts
    row_means = kept @ toeplitz(theta.phi ** np.arange(kept.shape[1])) / counts[:, None]
    mean = (row_means * kept).sum(axis=1) / counts
    found = []
    for lag in range(LAGS + 1):
        first, second = slice(kept.shape[1] - lag), slice(lag, None)
        both = kept[:, first] * kept[:, second]
        pairs = both.sum(axis=1)
        field = pairs * theta.phi**lag
        white = pairs if lag == 0 else 0
        if timeline.centered:
            field += pairs * mean - (both * (row_means[:, first] + row_means[:, second])).sum(1)
            field *= timeline.dimensions / (counts * (1 - mean))
            white = white - pairs / counts
        found.append((pairs.sum(), np.sum(theta.sigma2 * field + (1 - theta.sigma2) * white)))
    return np.array(found).T


def temporal_correlation(theta: Theta, data: RegionData) -> Array:
    """Return the observed and fitted autocorrelation of a voxel by lag.

    Returns:
        Lags × 3: the lag in volumes, the observed correlation and the fitted one. Both carry
        the effect of removing the mean. Lags run from 1 to `LAGS`, less any that no scan has.
    """
    timeline = timeline_of(data.timings)
    pairs, fitted = _fitted_by_lag(theta, timeline)
    seen = np.flatnonzero(pairs)
    means = np.stack([_observed_by_lag(data, timeline), fitted])[:, seen] / pairs[seen]
    return np.column_stack([seen, *(means / means[:, :1])])[1:]


@dataclass(frozen=True)
class Gaps:
    """How far a region's correlogram is from its fit, in one group.

    Attributes:
        gap: The observed less the fitted covariance in each of the five bands, nearest first.
        error: The covariance matrix of the gaps, as bands × bands, from the participants' spread.
        participants: The number of participants.
        signal: The fitted λ².
        smoothness: A score that is positive where the field is smoother than the kernel.
        smoothness_error: The variance of that score.
    """

    gap: Array
    error: Array
    participants: int
    signal: float
    smoothness: float
    smoothness_error: float


def _smoothness_weights(theta: Theta, distances: Array, cleaned: bool) -> tuple[Array, Array]:
    """Return the n × n weights W of the smoothness score tr(W ZᵀZ), and the slopes of tr(WC) in θ.

    The score is for a term −σ²h² exp(−h) in the covariance C, with h = distance/ψ. W is orthogonal
    to C, so the fitted model scores zero at any scale. Cleaning in time moves θ a little, so then
    W is orthogonal to each of C's slopes: no θ nearby scores, at some cost in power.
    """
    h, identity = distances / theta.psi_mm, np.eye(len(distances))
    kernel = np.exp(-h)
    covariance = theta.lambda2 + theta.sigma2 * kernel + (theta.tau2 + 1e-6) * identity
    slopes = np.array([np.ones_like(h), kernel, identity, theta.sigma2 * h * kernel / theta.psi_mm])
    inverse, departure = np.linalg.inv(covariance), -theta.sigma2 * h**2 * kernel
    nuisance = slopes if cleaned else covariance[None]
    duals = inverse @ nuisance @ inverse
    products = np.tensordot(duals, nuisance, ((1, 2), (1, 2)))
    projection = np.linalg.lstsq(products, np.tensordot(duals, departure), rcond=None)[0]
    weights = inverse @ departure @ inverse - np.tensordot(projection, duals, 1)
    return weights, np.append(np.tensordot(slopes, weights), 0)


def measure_gaps(
    theta: Theta, influence: Array, data: RegionData, participants: Array, cleaned: bool = False
) -> Gaps:
    """Return the gaps and the smoothness score of one fit, with their errors.

    The fit follows the data, so each participant's influence on it is taken off their own gaps.
    Without that the SEs would be several times too large.

    Args:
        theta: The Step 1 estimate.
        influence: Each participant's influence on θ, as participants × 5.
        data: The data of the fit.
        participants: Each scan's participant, numbered from 0.
        cleaned: Whether the scans were filtered or had confounds regressed out.
    """
    grams, volumes = data.grams, data.dimensions
    apart = np.flatnonzero(grams.rows != grams.columns)
    distance = grams.packed(data.distances)[apart]
    edges = np.quantile(distance, BAND_EDGES, method="lower")
    band = np.searchsorted(edges + 1e-6, distance)
    sizes = np.bincount(band, minlength=len(edges) + 1)

    def band_means(values: Array) -> Array:
        return np.bincount(band, values, len(sizes)) / np.maximum(sizes, 1)

    weights, score_slopes = _smoothness_weights(theta, data.distances, cleaned)
    by_band = np.zeros((len(sizes), len(grams.rows)))
    by_band[band, apart] = 1 / sizes[band]
    # A column for each band, and a last one for the smoothness score.
    sums = grams.times(np.vstack([by_band, grams.weights([weights])])).T
    observed = sums.sum(axis=0) / volumes.sum()
    kernel = np.exp(-distance / theta.psi_mm)
    slopes = np.zeros((len(theta), len(sizes)))
    slopes[0], slopes[1] = sizes > 0, band_means(kernel)
    slopes[3] = theta.sigma2 * band_means(kernel * distance) / theta.psi_mm**2
    deviations = sum_by_participant(sums - np.outer(volumes, observed), participants)
    residuals = deviations / volumes.sum() - influence @ np.column_stack([slopes, score_slopes])
    count, score = len(residuals), sums[:, -1].sum()
    error = residuals.T @ residuals * count / max(count - 1, 1)
    gap = observed[:-1] - theta.lambda2 * slopes[0] - theta.sigma2 * slopes[1]
    # One participant has no spread, so their own square stands in for it.
    variance = error[-1, -1] * volumes.sum() ** 2 if count > 1 else score**2
    return Gaps(gap, error[:-1, :-1], count, theta.lambda2, float(score), float(variance))


def _bands_p_value(gap: Array, error: Array, df: int, signal: float) -> float:
    """Return the p-value of the hypothesis that every gap is zero.

    It is the worst band's t-test with Bonferroni's correction, so it can exceed 1. With enough
    people for Hotelling's test of all bands, it is twice the smaller of the two p-values.
    """
    if df < 1:
        return 1.0
    error = error + (SYSTEMATIC_ERROR * max(signal, MIN_SIGNAL)) ** 2 * np.eye(len(gap))
    worst = len(gap) * t_test(gap, np.sqrt(error.diagonal()), np.array(df))[0].min()
    together = wald_test(gap[None], error[None], np.array([df]))[2][0]
    return float(worst if np.isnan(together) else 2 * min(worst, together))


def _bands_reject(groups: Sequence[Gaps], n_regions: int) -> Array:
    """Return whether the bands contradict each group's fit of one region.

    Each group is tested, and then all together, since small groups say little one by one. Groups
    of one participant have no error of their own, so the spread between them stands in for it.
    The level is shared among the run's `n_regions`.
    """
    level = FALSE_ALARMS / n_regions / min(len(groups), 2)
    p = np.array([_bands_p_value(g.gap, g.error, g.participants - 1, g.signal) for g in groups])
    sizes, gaps = np.array([g.participants for g in groups]), np.array([g.gap for g in groups])
    weights, df = sizes / sizes.sum(), int((sizes - 1).sum())
    error = np.tensordot(weights**2, np.array([group.error for group in groups]), 1)
    single = sizes == 1
    if single.sum() > 1:
        error += np.cov(gaps[single].T) * single.sum() / sizes.sum() ** 2
        df += single.sum() - 1
    signal = float(weights @ np.array([group.signal for group in groups]))
    return (p < level / len(groups)) | (_bands_p_value(weights @ gaps, error, df, signal) < level)


def _too_smooth(fits: Sequence[Gaps], level: float) -> bool:
    """Return whether these fits' smoothness scores add up to more than chance allows.

    The test is a one-sided t-test, with Satterthwaite's degrees of freedom.
    """
    variances = np.array([fit.smoothness_error for fit in fits])
    if not variances.any():
        return False
    shares = variances / variances.sum()
    df = 1 / np.sum(shares**2 / [max(fit.participants - 1, 1) for fit in fits])
    variance = (1 - SHARED_ERROR) * variances.sum() + SHARED_ERROR * np.sqrt(variances).sum() ** 2
    return bool(special.stdtr(df, -sum(fit.smoothness for fit in fits) / variance**0.5) < level)


def contradicted(fits: Mapping[tuple[Group, int], Gaps], n_regions: int) -> set[tuple[Group, int]]:
    """Return the keys of the fits that the correlogram contradicts.

    First the bands are tested, region by region. The fits that pass are tested for smoothness:
    group by group, since a scanner smooths all regions alike, and then all that are left. If
    that last test rejects, every fit is contradicted.

    Args:
        fits: The result of `measure_gaps`, by group and region.
        n_regions: The number of regions in the run, for Bonferroni's correction.
    """
    by_region, by_group = defaultdict(list), defaultdict(list)
    rejected: set[tuple[Group, int]] = set()
    for key in fits:
        by_region[key[1]].append(key)
    for keys in by_region.values():
        flags = _bands_reject([fits[key] for key in keys], n_regions)
        rejected.update(key for key, flag in zip(keys, flags, strict=True) if flag)
    for key in fits:
        if key not in rejected:
            by_group[key[0]].append(key)
    level = FALSE_ALARMS / 2 if len(by_group) > 1 else FALSE_ALARMS
    for keys in by_group.values():
        if _too_smooth([fits[key] for key in keys], level / len(by_group)):
            rejected.update(keys)
    rest = [gaps for key, gaps in fits.items() if key not in rejected]
    return set(fits) if _too_smooth(rest, level) else rejected
