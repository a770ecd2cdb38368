"""An estimate of the FWHM by which a scan was smoothed, from its variogram at one and two voxels.

Let γ(h) be one less the correlation of voxels h apart in a region; a regional signal drops out of
its ratios. White noise and rough fields, the exponential among them, keep γ(2h)/γ(h) at or under
2, so only a higher ratio shows smoothing. Gaussian smoothing gives

    γ(2h)/γ(h) = 1 + r + r² + r³,    r = exp(−2 log 2 · h²/FWHM²)
"""

import numpy as np
from scipy.spatial import KDTree

from voxfc_cli.arrays import Array

MOST_LINES = 450  # that are looked at, over all the axes
ROUGHEST_RATIO = 2.0
NEIGHBOURS = 6
MESH_TOLERANCE = 0.15


def lines_of_three(indices: Array, region_of: Array) -> list[Array]:
    """Return the runs of three neighbouring voxels that lie within one region.

    Args:
        indices: Voxels × 3 indices on the grid.
        region_of: Each voxel's region.

    Returns:
        For each of the three axes, 3 × runs: the rows of `indices` that make up each run.
    """
    place = np.full(indices.max(axis=0) + 3, -1)
    place[*indices.T] = np.arange(len(indices))
    found = []
    for step in np.eye(3, dtype=int):
        lines = np.stack([place[*(indices + k * step).T] for k in range(3)])
        found.append(lines[:, ((lines >= 0) & (region_of[lines] == region_of)).all(axis=0)])
    return found


def lines_on_mesh(points: Array, region_of: Array, step: float) -> list[Array]:
    """Return the runs of three vertices within one region that are nearly straight and even.

    Args:
        points: Vertices × 3, in mm.
        region_of: Each vertex's region.
        step: The typical distance between neighbours in mm. A run may depart from even, straight
            steps by `MESH_TOLERANCE` of this.

    Returns:
        A list of one array, 3 × runs, as `lines_of_three` gives for each axis.
    """
    if len(points) <= NEIGHBOURS:
        return [np.empty((3, 0), dtype=int)]
    tree, middle = KDTree(points), np.repeat(np.arange(len(points)), NEIGHBOURS)
    lengths, first = (found[:, 1:].ravel() for found in tree.query(points, NEIGHBOURS + 1))
    even = np.abs(lengths / step - 1) < MESH_TOLERANCE
    first, middle = first[even], middle[even]
    misses, last = tree.query(2 * points[middle] - points[first])
    lines = np.stack([first, middle, last])[:, misses < MESH_TOLERANCE * step]
    return [lines[:, (region_of[lines] == region_of[lines[0]]).all(axis=0)]]


def smoothness_mm(
    series: Array | dict[int, Array], is_valid: Array, lines: list[Array], voxel_mm: Array
) -> float:
    """Return the median over the axes of the FWHM in mm.

    An axis counts as 0 if the scan is no smoother along it than a rough field. Axes without a
    valid run are left out, and the result is 0 if none has any.

    Args:
        series: Each valid voxel's series, by its place.
        is_valid: Whether the scan has each voxel.
        lines: The runs on each axis, from `lines_of_three` or `lines_on_mesh`.
        voxel_mm: The step along each of those axes, in mm.
    """
    r = np.linspace(0.01, 0.99, 99)
    ratios, fwhm_in_steps = 1 + r + r**2 + r**3, np.sqrt(-2 * np.log(2) / np.log(r))
    widths = []
    for places, step in zip(lines, voxel_mm, strict=True):
        own = places[:, is_valid[places].all(axis=0)]
        sample = own[:, :: max(1, own.shape[1] * len(lines) // MOST_LINES)]
        z = np.array([[series[place] for place in row] for row in sample.tolist()])
        if z.size:
            z = z - z.mean(axis=2, keepdims=True)
            z /= np.linalg.norm(z, axis=2, keepdims=True) + 1e-30
            ratio = 2 * np.square(z[2] - z[0]).sum() / (np.square(np.diff(z, axis=0)).sum() + 1e-30)
            width = np.interp(ratio, ratios, step * fwhm_in_steps)
            widths.append(0.0 if ratio <= ROUGHEST_RATIO else width)
    return float(np.median(widths)) if widths else 0.0
