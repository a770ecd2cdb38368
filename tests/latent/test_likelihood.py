import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from benchmarks import dense
from tests.samples import kept_volumes, region_of, restricted, seeds, thetas
from voxfc_cli.latent.fit import _derivatives_at
from voxfc_cli.latent.likelihood import Theta, deviance, deviance_derivatives
from voxfc_cli.latent.temporal import Timing


@given(thetas, st.lists(kept_volumes, min_size=1, max_size=3), st.booleans(), seeds)
def test_deviance_is_the_dense_normal_density(theta, timings, centered, seed):
    rng = np.random.default_rng(seed)
    coordinates, indices = 6 * rng.random((5, 3)), timings * 2
    series = [rng.standard_normal((len(kept), 5)) + 50 * centered for kept in indices]
    expected = 0
    for scan, kept in zip(series, indices, strict=True):
        covariance = dense.sigma(theta, coordinates, dense.temporal(theta.phi, kept, centered))
        expected -= 2 * multivariate_normal.logpdf(
            restricted(scan, centered).ravel(), cov=covariance
        )
    data = region_of(series, coordinates, "voxel" if centered else "none", indices)
    assert deviance(theta, data) == pytest.approx(expected, rel=1e-9)
    assert deviance_derivatives(theta, data).value == pytest.approx(expected, rel=1e-9)


def central_differences(function, point, step=1e-5):
    moves = step * np.eye(len(point))
    return np.array([(function(point + d) - function(point - d)) / (2 * step) for d in moves])


@pytest.fixture(params=["none", "voxel"])
def scans(request):
    rng = np.random.default_rng(1)
    indices = [range(9), [0, 1, 2, 5, 6, 8], range(9), range(9)]
    series = [rng.standard_normal((len(kept), 6)) for kept in indices]
    return series, 5 * rng.random((6, 3)), request.param, indices


@pytest.mark.parametrize(
    "point", [(0.4, 0.3, 0.3, 1, 0.3), (0, 1, 0, 2, 0.8), (0.1, 0.6, 0.2, 0, 0)]
)
def test_derivatives_equal_finite_differences(scans, point):
    def theta(p):
        return Theta(*p[:3], np.exp(p[3]), p[4])

    point, (series, coordinates, centering, indices) = np.array(point, dtype=float), scans
    data = region_of(*scans, block_values=110)
    found = deviance_derivatives(theta(point), data)
    for k, gradient in enumerate(found.gradients):
        one = region_of([series[k]], coordinates, centering, [indices[k]])
        expected = central_differences(lambda p, one=one: deviance(theta(p), one), point, 1e-7)
        np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-5)
    expected = central_differences(
        lambda p: deviance_derivatives(theta(p), data).gradients.sum(axis=0), point, 1e-7
    )
    np.testing.assert_allclose(found.hessian, expected, rtol=1e-5, atol=1e-4)


def test_derivatives_in_the_search_coordinates_equal_finite_differences(scans):
    data, point = region_of(*scans), np.array([0.3, 0.4, 0.5, 0.6])
    found = _derivatives_at(point, data)
    gradient = central_differences(lambda p: _derivatives_at(p, data).value, point)
    hessian = central_differences(lambda p: _derivatives_at(p, data).gradients.sum(axis=0), point)
    np.testing.assert_allclose(found.gradients.sum(axis=0), gradient, rtol=1e-6)
    np.testing.assert_allclose(found.hessian, hessian, rtol=1e-6, atol=1e-6)


@given(kept_volumes, st.floats(0, 0.99), st.booleans())
def test_inflation_is_the_trace_of_the_squared_correlation(kept, phi, centered):
    r = dense.temporal(phi, kept, centered)
    assert Timing.of(kept, centered).inflation(phi) == pytest.approx(
        np.sum(r**2) / len(r), rel=1e-9
    )


@given(st.integers(2, 300), st.floats(0, 0.99))
def test_inflation_is_the_papers_closed_form(volumes, phi):
    found = Timing.of(range(volumes), False).inflation(phi)
    assert found == pytest.approx(dense.inflation(phi, volumes), rel=1e-9)
