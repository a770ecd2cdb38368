"""Faults that show in a scan's own series: blank volumes, volumes far off the rest, and steps."""

import numpy as np
from scipy.special import stdtrit

from voxfc_cli.arrays import Array

FEWEST_VOXELS_ALIKE = 50  # with fewer, whole numbers could all be the same by chance
FAR_OFF_SDS = 6.0
STEP_DEVIANCE = 25.0  # by which a step must improve the fit
AUTOCORRELATIONS = np.tanh(np.linspace(-0.5, 3, 15))
LEAST_STEP_SHARE = 0.1  # of the variance that is left, for a step to be fitted
MOST_STEPS = 4
SHORTEST_LEVEL = 5  # volumes
SD_PER_MAD = 1.4826


def blank_volumes(low: Array, high: Array, n_voxels: int) -> Array:
    """Return whether each volume certainly holds no data: all its voxels are NaN or one value.

    Args:
        low: Each volume's lowest value that is not NaN, or NaN if it has none.
        high: Its highest.
        n_voxels: How many voxels those are of.
    """
    is_flat = ~(low < high)
    if is_flat.all():  # then the voxels are empty or copies of each other, and not the volumes
        return ~is_flat
    return np.asarray(is_flat & ((n_voxels >= FEWEST_VOXELS_ALIKE) | ~(np.abs(low) > 0)))


def limit_in_sds(least: float, n_values: int, chance: float) -> float:
    """Return how many robust SDs a normal value exceeds by this chance, but no fewer than `least`.

    The SD is from the median absolute deviation of `n_values`, which is as good as the usual one
    of 0.37 times as many.
    """
    return max(least, float(-stdtrit(0.37 * n_values, chance / 2)))


def far_off_volumes(series: Array) -> Array:
    """Return the places of the volumes that lie far off the rest, in volumes × regions.

    Each region is measured from its median in robust SDs, and a volume by the root mean square of
    that over the regions.
    """
    apart = np.abs(series - np.median(series, axis=0))
    sd = np.maximum(SD_PER_MAD * np.median(apart, axis=0), 1e-6 * apart.max(axis=0) + 1e-30)
    distance = np.sqrt(np.mean((apart / sd) ** 2, axis=1))
    limit = limit_in_sds(FAR_OFF_SDS, len(series), 1e-4 / len(series))
    return np.flatnonzero(distance > limit)


def _step_shares(series: Array, design: Array) -> Array:
    """Return the share of what the design leaves that a step before each volume would explain."""
    basis, count = np.linalg.qr(design)[0], len(series)
    left = series - basis @ (basis.T @ series)
    left /= np.maximum(np.linalg.norm(left, axis=0), 1e-300)
    # A step's products with the other columns are their sums up to it.
    own = np.arange(1, count + 1) - np.sum(np.cumsum(basis, axis=0) ** 2, axis=1)
    shares = np.roll(np.mean(np.cumsum(left, axis=0) ** 2, axis=1) / np.maximum(own, 1e-6), 1)
    shares[:SHORTEST_LEVEL] = shares[count - SHORTEST_LEVEL + 1 :] = 0
    return shares


def _drift_share(series: Array) -> float:
    """Return the mean share of the regions' variance that a linear drift explains."""
    centred, time = series - series.mean(axis=0), np.linspace(-1, 1, len(series))
    return float(np.mean((time @ centred) ** 2 / (np.sum(centred**2, 0) * (time @ time) + 1e-300)))


def _deviance(series: Array, design: Array) -> float:
    """Return −2 × the log-likelihood of a design with AR(1) errors, as a mean over the regions."""
    squares = []
    for phi in AUTOCORRELATIONS:
        x, y = design[1:] - phi * design[:-1], series[1:] - phi * series[:-1]
        squares.append(np.sum((y - x @ (np.linalg.pinv(x) @ y)) ** 2, axis=0))
    return float(len(series) * np.mean(np.log(np.min(squares, axis=0) + 1e-300)))


def steps_in_level(series: Array) -> list[int]:
    """Return the places of the volumes at which the level jumps and stays, in volumes × regions.

    Steps are fitted one by one, beside a linear drift if that explains more than a step does. Each
    is then tested with autocorrelated errors, which a slow change does not pass.
    """
    if (count := len(series)) < 4 * SHORTEST_LEVEL:
        return []
    time, design, places = np.arange(count), np.ones((count, 1)), []
    if _drift_share(series) > _step_shares(series, design).max():
        design = np.column_stack([design, time / count])
    while len(places) < min(MOST_STEPS, count // (4 * SHORTEST_LEVEL)):
        shares = _step_shares(series, design)
        if shares.max() < LEAST_STEP_SHARE:
            break
        places.append(int(shares.argmax()))
        design = np.column_stack([design, time >= places[-1]])
    if not places:
        return []
    gain = _deviance(series, design[:, : -len(places)]) - _deviance(series, design)
    return sorted(places) if gain > STEP_DEVIANCE + 8 * (len(places) - 1) else []
