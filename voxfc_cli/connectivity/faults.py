"""Faults in a scan's own series: volumes that are blank, repeated or far off, and steps."""

from itertools import compress

import numpy as np
from scipy.special import stdtrit

from voxfc_cli.arrays import Array

FEWEST_VOXELS_ALIKE = 50  # with fewer, whole numbers could all be the same by chance
FAR_OFF_SDS = 6.0
STEP_DEVIANCE = 25.0  # by which a step must improve the fit
FEW_REGIONS_DEVIANCE = 20.0  # over their number, since a mean of few regions varies more
FURTHER_STEP_DEVIANCE = 8.0
AUTOCORRELATIONS = np.tanh(np.linspace(-0.5, 3, 15))
LEAST_STEP_SHARE = 0.1  # of the variance that is left, for a step to be fitted
MOST_STEPS = 4
SHORTEST_LEVEL = 5  # volumes
SD_PER_MAD = 1.4826


class BlankVolumes:
    """Finds the volumes that certainly hold no data: all their voxels are NaN or one value.

    A scan's voxels may be shown to it in several parts.
    """

    def __init__(self, n_volumes: int) -> None:
        self._low, self._high = np.full((2, n_volumes), np.nan)
        self._n_voxels = 0

    def see(self, values: Array, inside: Array) -> None:
        """Take in volumes × voxels as they are stored, of which only the voxels `inside` count."""
        self._n_voxels += int(inside.sum())
        columns = np.flatnonzero(inside)
        for own in (columns[:FEWEST_VOXELS_ALIKE], columns):  # a few nearly always settle it
            if len(own) and not (self._low < self._high).all():
                part = values[:, own]
                self._low = np.fmin(self._low, np.fmin.reduce(part, axis=1))
                self._high = np.fmax(self._high, np.fmax.reduce(part, axis=1))

    def found(self) -> Array:
        """Return whether each volume is blank."""
        is_flat = ~(self._low < self._high)
        if is_flat.all():  # then the voxels are empty or copies of each other, and not the volumes
            return ~is_flat
        if self._n_voxels >= FEWEST_VOXELS_ALIKE:
            return is_flat
        return np.asarray(is_flat & (np.nan_to_num(self._low) == 0))


def repeats_the_last(series: Array) -> Array:
    """Return whether each volume, in volumes × regions, is the same as the one before it."""
    return np.concatenate([[False], (series[1:] == series[:-1]).all(axis=1)])


def limit_in_sds(least: float, n_values: int, chance: float) -> float:
    """Return how many robust SDs a normal value exceeds by this chance, but no fewer than `least`.

    The SD is from the median absolute deviation of `n_values`, which is as good as the usual one
    of 0.37 times as many.
    """
    return max(least, float(-stdtrit(0.37 * n_values, chance / 2)))


def _medians(series: Array) -> Array:
    """Return the median of each column. For short ones, sorting is quicker than `np.median`."""
    ordered = np.sort(series, axis=0)
    return np.asarray(ordered[len(series) // 2] + ordered[(len(series) - 1) // 2]) / 2


def far_off_volumes(series: Array) -> Array:
    """Return the places of the volumes that lie far off the rest, in volumes × regions.

    Each region is measured from its median in robust SDs, and a volume by the root mean square of
    that over the regions.
    """
    apart = np.abs(series - _medians(series))
    sd = np.maximum(SD_PER_MAD * _medians(apart), 1e-6 * apart.max(axis=0) + 1e-30)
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

    Steps are fitted one by one, beside a linear drift if that explains more than a step does. They
    are then tested with autocorrelated errors, which a slow change does not pass.
    """
    if (count := len(series)) < 4 * SHORTEST_LEVEL:
        return []
    time, design, places = np.arange(count), np.ones((count, 1)), list[int]()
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
    first = design.shape[1] - len(places)
    needed = STEP_DEVIANCE + FEW_REGIONS_DEVIANCE / series.shape[1]
    needed += FURTHER_STEP_DEVIANCE * (len(places) - 1)
    if _deviance(series, design[:, :first]) - _deviance(series, design) <= needed:
        return []
    for k in range(len(places)):  # each was placed without knowing those after it
        places[k] = int(_step_shares(series, np.delete(design, first + k, axis=1)).argmax())
        design[:, first + k] = time >= places[k]
    # Beside a true step, a chance one may have been fitted.
    without = (np.delete(design, first + k, axis=1) for k in range(len(places)))
    gains = np.array([_deviance(series, own) for own in without]) - _deviance(series, design)
    return sorted(compress(places, gains >= min(STEP_DEVIANCE, gains.max())))
