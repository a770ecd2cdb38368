import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.distance import pdist

from benchmarks import dense
from tests.samples import seeds
from voxfc_cli.connectivity import far_pairs
from voxfc_cli.connectivity.far_pairs import Stencil, attenuation
from voxfc_cli.connectivity.smoothness import lines_of_three, smoothness_mm
from voxfc_cli.simulation.draw import draw_region

PAIRS = np.array([[0, 1], [0, 2], [1, 2]])


@given(seeds, st.sets(st.sampled_from([0, 2, 3, 4.5, 6, 9]), min_size=1), st.integers(10, 21))
def test_the_stencil_equals_the_dense_matrices(seed, distances, volumes):
    """Regions with ragged borders, on a sheared grid, in a scan that lacks some voxels."""
    rng = np.random.default_rng(seed)
    indices = np.argwhere(np.ones((9, 4, 3)))
    region = np.clip((indices[:, 0] + rng.integers(-1, 2, len(indices))) // 3, 0, 2)
    order = np.argsort(region, kind="stable")
    coordinates, region = indices[order] @ [[3, 0, 0], [0.5, 2, 0], [0, 0, 4]], region[order]
    valid = rng.random(len(region)) < 0.8
    series = rng.standard_normal((len(region), 2, volumes))
    series += rng.standard_normal((3, 2, volumes))[region] + rng.standard_normal((2, volumes))
    series -= series.mean(axis=2, keepdims=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(far_pairs, "BLOCK_VOXELS", 20)  # so that each region has several blocks
        stencil = Stencil(coordinates, np.bincount(region), sorted(distances))
    measured = stencil.measure((series * valid[:, None, None]).swapaxes(0, 1), valid)

    own = [valid & (region == k) for k in range(3)]
    for distance, found in zip(sorted(distances), measured, strict=True):
        large = [(pdist(coordinates[voxels]) > distance + 0.01).mean() >= 0.1 for voxels in own]
        usable, s = np.isfinite(found.c[0]), attenuation(found.signal_share, *PAIRS.T)
        assert np.isfinite(found.signal_share[0, 2]).tolist() == large
        assert usable.tolist() == [large[a] and large[b] for a, b in PAIRS]
        for scan, k in ((scan, k) for scan in range(2) for k in np.flatnonzero(usable)):
            both = [own[label] for label in PAIRS[k]]
            expected = dense.far_pair_statistics(
                [series[v, scan].T for v in both], [coordinates[v] for v in both], distance
            )
            np.testing.assert_allclose([found.c[scan, k], s[scan, k]], expected, atol=1e-5)


@pytest.mark.parametrize(("length", "large"), [(1, False), (3, False), (4, True)])
def test_voxels_exactly_d_apart_are_near(length, large):
    line = np.outer(np.arange(length), [3.0004, 0, 0])
    series = np.random.default_rng(0).standard_normal((1, 2 * length, 12))
    stencil = Stencil(np.vstack([line, line + 50]), np.array([length, length, 0]), [6])
    [found] = stencil.measure(series, np.ones(2 * length, dtype=bool))
    assert np.isfinite(found.c[0]).tolist() == [large, False, False]


def measured_width(series):
    indices = np.argwhere(np.ones((6, 6, 6)))
    lines = lines_of_three(indices, np.zeros(216, dtype=int))
    return smoothness_mm(series, np.ones(216, dtype=bool), lines, np.full(3, 3.0))


@pytest.mark.parametrize("fwhm", [6, 9])
def test_smoothing_is_measured_whatever_the_regional_signal(fwhm):
    rng = np.random.default_rng(0)
    noise = ndimage.gaussian_filter(
        rng.standard_normal((18, 18, 18, 200)), [fwhm / 3 / 2.355] * 3 + [0]
    )
    series = noise[6:12, 6:12, 6:12].reshape(216, -1) / noise.std() + rng.standard_normal(200)
    assert measured_width(series) == pytest.approx(fwhm, rel=0.06)


@pytest.mark.parametrize("psi", [1, 5, 20])
def test_a_rough_field_is_not_taken_for_smoothing(psi):
    rng, theta = np.random.default_rng(0), np.array([0.3, 0.69, 0.01, psi, 0.3])
    series = draw_region(
        rng.standard_normal((1, 200)), 3 * np.argwhere(np.ones((6, 6, 6))), theta, rng
    )
    assert measured_width(series[0].T) == 0
