"""What the data show, beside what a Step 1 fit implies."""

import numpy as np
from scipy.linalg import toeplitz

from voxfc_cli.model import Array
from voxfc_cli.model.covariance.region import RegionData
from voxfc_cli.model.covariance.rotation import Theta
from voxfc_cli.model.covariance.timeline import Timeline, timeline_of

DISTANCE_BINS = 16
LAGS = 6


def homogeneity(data: RegionData) -> Array:
    """Each scan's mean correlation between two different voxels of the region."""
    n, result = data.n_voxels, np.empty(data.n_scans)
    for scan, (timing, z) in enumerate(zip(data.timings, data.series, strict=True)):
        if not timing.centered:
            z = z - z.mean(axis=0)
        unit_sum = z @ np.einsum("tv,tv->v", z, z) ** -0.5
        result[scan] = (unit_sum @ unit_sum - n) / (n * (n - 1))
    return result


def spatial_correlation(theta: Theta, data: RegionData) -> Array:
    """Rows of (distance in mm, empirical, fitted), over bins of voxel pairs."""
    grams = data.grams
    apart = grams.rows != grams.columns
    distance, scale = grams.packed(data.distances)[apart], np.sqrt(grams.total[~apart])
    empirical = (grams.total / (scale[grams.rows] * scale[grams.columns]))[apart]
    fitted = theta.lambda2 + theta.sigma2 * np.exp(-distance / theta.psi_mm)
    bins = (np.sqrt(distance / distance.max()) * DISTANCE_BINS).astype(int)
    counts = np.bincount(bins)
    sums = np.column_stack([np.bincount(bins, column) for column in (distance, empirical, fitted)])
    return sums[counts > 0] / counts[counts > 0, None]


def _observed_by_lag(data: RegionData, line: Timeline) -> Array:
    """Σ z_j·z_k over the pairs of volumes j ≤ k that lie each lag apart."""
    sums = np.zeros(LAGS + 1)
    for kept, z in zip(line.kept, data.series, strict=True):
        if not kept[: len(z)].all():
            spread = np.zeros((len(kept), data.n_voxels))
            spread[kept] = z
            z = spread
        sums += [np.vdot(z[lag:], z[: max(len(z) - lag, 0)]) for lag in range(LAGS + 1)]
    return sums


def _fitted_by_lag(theta: Theta, line: Timeline) -> tuple[Array, Array]:
    """The number of those pairs, and the model's sum over them for one voxel."""
    kept, counts = np.pad(line.kept, ((0, 0), (0, LAGS))).astype(float), line.counts
    row_means = kept @ toeplitz(theta.phi ** np.arange(kept.shape[1])) / counts[:, None]
    mean = (row_means * kept).sum(axis=1) / counts
    found = []
    for lag in range(LAGS + 1):
        first, second = slice(kept.shape[1] - lag), slice(lag, None)
        both = kept[:, first] * kept[:, second]
        pairs = both.sum(axis=1)
        field, white = pairs * theta.phi**lag, pairs * (lag == 0)
        if line.centered:
            field += pairs * mean - (both * (row_means[:, first] + row_means[:, second])).sum(1)
            field *= line.dimensions / (counts * (1 - mean))
            white -= pairs / counts
        found.append((pairs.sum(), np.sum(theta.sigma2 * field + (1 - theta.sigma2) * white)))
    return np.array(found)[:, 0], np.array(found)[:, 1]


def temporal_correlation(theta: Theta, data: RegionData) -> Array:
    """Rows of (lag in volumes, empirical, fitted). Both carry the effect of removing the mean."""
    line = timeline_of(data.timings)
    pairs, fitted = _fitted_by_lag(theta, line)
    seen = np.flatnonzero(pairs)
    means = np.stack([_observed_by_lag(data, line), fitted])[:, seen] / pairs[seen]
    return np.column_stack([seen, *(means / means[:, :1])])[1:]
