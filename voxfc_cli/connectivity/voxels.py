"""Which of a scan's voxels hold data, and putting their series on one scale."""

from typing import Literal

import numpy as np

from voxfc_cli.arrays import Array

MIN_VOXELS = 3


def fewest_voxels(sizes: Array | int, min_coverage: float) -> Array:
    """Return how many valid voxels a scan needs, to be used for regions of these sizes."""
    return np.asarray(np.maximum(MIN_VOXELS, min_coverage * sizes - 1e-9))


def holds_data(values: Array) -> Array:
    """Return whether each column of a volumes × voxels array is finite and varies over time."""
    low, high = values.min(axis=0), values.max(axis=0)
    return np.asarray(np.isfinite(low) & np.isfinite(high) & (low < high))


def standardise(values: Array, center: Literal["voxel", "roi"], sign: float = 1.0) -> Array:
    """Centre one region's series, and scale them together to a mean square of 1.

    All voxels share one factor, so the region's mean series keeps its shape.

    Args:
        values: Volumes × voxels, in any unit.
        center: Whether to remove each voxel's own mean, or one mean for the whole region.
        sign: -1 if the stored values are the negative of the true ones.

    Returns:
        Voxels × volumes, in single precision.
    """
    series = values.astype(np.float64)
    count = series.size
    if center == "voxel":
        series -= series.mean(axis=0)
        count -= series.shape[1]
    else:
        series -= series.mean()
    series *= sign * np.sqrt(count / np.vdot(series, series))
    return series.T.astype("<f4", order="C")
