"""How smooth a scan is, where that can be told from a signal that fades with distance.

Let γ(h) be one less the correlation of voxels h apart in a region; a regional signal drops out of
its ratios. White noise and rough fields, the exponential among them, keep γ(2h)/γ(h) at or under
2. Gaussian smoothing gives 1 + r + r² + r³, where r = exp(−2 log 2 · h²/FWHM²).
"""

import numpy as np
from scipy.spatial import KDTree

from voxfc_cli.arrays import Array

MOST_LINES = 450  # that are looked at, over all the axes
ROUGHEST_RATIO = 2.0
NEIGHBOURS = 6
MESH_TOLERANCE = 0.15


def lines_of_three(indices: Array, region_of: Array) -> list[Array]:
    """For each axis, the places of some runs of three neighbours in a region: 3 × runs."""
    place = np.full(indices.max(axis=0) + 3, -1)
    place[*indices.T] = np.arange(len(indices))
    found = []
    for step in np.eye(3, dtype=int):
        lines = np.stack([place[*(indices + k * step).T] for k in range(3)])
        found.append(lines[:, ((lines >= 0) & (region_of[lines] == region_of)).all(axis=0)])
    return found


def lines_on_mesh(points: Array, region_of: Array, step: float) -> list[Array]:
    """As `lines_of_three`, for one axis: the runs that are nearly straight, with even steps."""
    if len(points) <= NEIGHBOURS:
        return [np.empty((3, 0), dtype=int)]
    tree, middle = KDTree(points), np.repeat(np.arange(len(points)), NEIGHBOURS)
    lengths, first = (found[:, 1:].ravel() for found in tree.query(points, NEIGHBOURS + 1))
    even = np.abs(lengths / step - 1) < MESH_TOLERANCE
    first, middle = first[even], middle[even]
    misses, last = tree.query(2 * points[middle] - points[first])
    lines = np.stack([first, middle, last])[:, misses < MESH_TOLERANCE * step]
    return [lines[:, (region_of[lines] == region_of[lines[0]]).all(axis=0)]]


def smoothness_mm(series: Array, is_valid: Array, lines: list[Array], voxel_mm: Array) -> float:
    """The median FWHM over the axes, or 0 where the scan is no smoother than a rough field.

    `series` is voxels × volumes, and `is_valid` says which voxels the scan has.
    """
    widths = []
    for places, step in zip(lines, voxel_mm, strict=True):
        own = places[:, is_valid[places].all(axis=0)]
        z = series[own[:, :: max(1, own.shape[1] * len(lines) // MOST_LINES)]]
        if z.size:
            z = z - z.mean(axis=2, keepdims=True)
            z /= np.linalg.norm(z, axis=2, keepdims=True) + 1e-30
            ratio = 2 * np.square(z[2] - z[0]).sum() / (np.square(np.diff(z, axis=0)).sum() + 1e-30)
            r = np.linspace(0.01, 0.99, 99)
            width = np.interp(
                ratio, 1 + r + r**2 + r**3, step * np.sqrt(-2 * np.log(2) / np.log(r))
            )
            widths.append(width * (ratio > ROUGHEST_RATIO))
    return float(np.median(widths)) if widths else 0.0
