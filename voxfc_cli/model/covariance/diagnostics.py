"""What the data show, beside what a Step 1 fit implies."""

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.covariance.region import RegionData
from voxfc_cli.model.covariance.rotation import Theta

DISTANCE_BINS = 16
LAGS = 6


def homogeneity(data: RegionData) -> Array:
    """Each scan's mean correlation between two different voxels of the region."""
    n, result = data.n_voxels, np.empty(data.n_scans)
    for timing, block in data:
        z = block.values if timing.centered else block.values - block.values.mean(axis=0)
        unit_sum = np.einsum("tiv,iv->ti", z, 1 / np.sqrt(np.einsum("tiv,tiv->iv", z, z)))
        result[block.scans] = (np.square(unit_sum).sum(axis=0) - n) / (n * (n - 1))
    return result


def spatial_correlation(theta: Theta, data: RegionData) -> Array:
    """Rows of (distance in mm, empirical, fitted), over bins of voxel pairs."""
    n = data.n_voxels
    gram = np.zeros((n, n))
    for _, block in data:
        flat = block.values.reshape(-1, n)
        gram += flat.T @ flat
    upper = np.triu_indices(n, 1)
    distance, scale = data.distances[upper], np.sqrt(gram.diagonal())
    empirical = gram[upper] / (scale[upper[0]] * scale[upper[1]])
    fitted = theta.lambda2 + theta.sigma2 * np.exp(-distance / theta.psi_mm)
    bins = (np.sqrt(distance / distance.max()) * DISTANCE_BINS).astype(int)
    counts = np.bincount(bins)
    sums = np.column_stack([np.bincount(bins, column) for column in (distance, empirical, fitted)])
    return sums[counts > 0] / counts[counts > 0, None]


def temporal_correlation(theta: Theta, data: RegionData) -> Array:
    """Rows of (lag in volumes, empirical, fitted). Both carry the effect of removing the mean."""
    sums = np.zeros((3, LAGS + 1))
    for timing, blocks in data.blocks.items():
        lags, count = timing.lags(), len(timing.indices)
        field, white = theta.phi**lags, np.eye(count)
        if timing.centered:
            field = field - field.mean(axis=0) - field.mean(axis=1)[:, None] + field.mean()
            field *= timing.dimension / field.trace()
            white = white - 1 / count
        fitted = theta.sigma2 * field + (1 - theta.sigma2) * white
        flats = [block.values.reshape(count, -1) for block in blocks]
        gram, series = sum(flat @ flat.T for flat in flats), sum(flat.shape[1] for flat in flats)
        near = lags <= LAGS
        for total, values in zip(sums, (near * series, gram, fitted * series), strict=True):
            total += np.bincount(lags[near], np.asarray(values)[near], minlength=LAGS + 1)
    seen = np.flatnonzero(sums[0])
    means = sums[1:, seen] / sums[0, seen]
    return np.column_stack([seen, *(means / means[:, :1])])[1:]
