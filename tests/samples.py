"""Small data sets for the model's tests."""

import numpy as np
from hypothesis import strategies as st

from benchmarks import dense
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.fit import to_theta
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import Timing

seeds = st.integers(0, 2**31)
share = st.one_of(st.just(0.0), st.floats(0.01, 0.9))
thetas = st.builds(lambda *point: to_theta(point), share, share, st.floats(-1, 3), share)
kept_volumes = st.sets(st.integers(0, 14), min_size=4, max_size=9).map(sorted)


def draw(theta, coordinates, people, volumes, rng):
    """Participants × volumes × voxels, from the dense covariance."""
    root = np.linalg.cholesky(
        dense.sigma(theta, coordinates, dense.temporal(theta[4], np.arange(volumes)))
    )
    return (rng.standard_normal((people, len(root))) @ root.T).reshape(people, volumes, -1)


def region_of(series, coordinates, centering="none", indices=None, **options):
    indices = indices or [range(len(scan)) for scan in series]
    timings = [Timing.of(kept, centering == "voxel") for kept in indices]
    return RegionData.build(coordinates, series, timings, centering, **options)


def restricted(scan, centered):
    """QᵀZ with a mean square of 1, or the scan as it is."""
    if not centered:
        return scan
    z = dense.contrasts(len(scan), True).T @ scan
    return z / np.sqrt(np.mean(z**2))


def plan_of(design, **changes):
    n, size = design.shape
    defaults = {
        "included": np.ones(n, dtype=bool),
        "contrasts": np.eye(size),
        "groups": np.zeros(n, dtype=int),
        "resamples": 200,
        "seed": 0,
        "refit": False,
    }
    return Plan(design, **defaults | changes)
