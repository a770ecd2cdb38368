import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import dense
from tests.samples import draw, kept_volumes, region_of, seeds, share, thetas
from voxfc_cli.latent import fit, no_nugget, region
from voxfc_cli.latent.correlogram import temporal_correlation
from voxfc_cli.latent.fit import _derivatives_at, fit_covariance
from voxfc_cli.latent.no_nugget import NoNuggetLikelihood, may_lack_nugget
from voxfc_cli.simulation.draw import autoregress

CUBE = 3.0 * np.argwhere(np.ones((4, 4, 3)))
FREE = [0, 2, 3]  # λ², log ψ and φ

points = st.builds(lambda a, b, c: np.array([a, 0, b, c]), share, st.floats(-0.5, 4), share)
centerings = st.sampled_from(["voxel", "roi", "none"])


def noise(indices, centering, seed):
    rng = np.random.default_rng(seed)
    series = [rng.standard_normal((len(kept), 6)) for kept in indices]
    return region_of(series, 6 * rng.random((6, 3)), centering, indices)


@given(points, st.lists(kept_volumes, min_size=1, max_size=4), centerings, seeds)
def test_it_equals_the_general_likelihood_with_any_censoring(point, indices, centering, seed):
    data = noise(indices, centering, seed)
    found, expected = NoNuggetLikelihood(data).evaluate(point), _derivatives_at(point, data)
    assert found.value == pytest.approx(expected.value, rel=1e-9)
    gradients, hessian = expected.gradients[:, FREE], expected.hessian[np.ix_(FREE, FREE)]
    np.testing.assert_allclose(found.gradients[:, FREE], gradients, atol=1e-7 * expected.value)
    np.testing.assert_allclose(
        found.hessian[np.ix_(FREE, FREE)], hessian, atol=1e-4 * expected.value
    )


@given(points, st.lists(kept_volumes, min_size=1, max_size=4), centerings, seeds)
def test_the_boundary_score_is_the_slope_in_the_nugget_share(point, indices, centering, seed):
    data = noise(indices, centering, seed)
    likelihood, space = NoNuggetLikelihood(data), np.exp(-data.distances / np.exp(point[2]))
    contrasts = dense.contrasts(6, True)
    spatial = np.linalg.eigvalsh(contrasts.T @ space @ contrasts)
    information = 0
    for kept in indices:
        temporal = np.linalg.eigvalsh(dense.temporal(point[3], kept, centering == "voxel"))
        information += np.sum((1 / np.outer(temporal, spatial) - 1) ** 2) + len(temporal)
    expected = _derivatives_at(point, data).gradients[:, 1].sum() / np.sqrt(2 * information)
    score = likelihood.boundary_score(point, likelihood.evaluate(point))
    assert score == pytest.approx(expected, rel=1e-3, abs=1e-3)


def like_real_scans(width, signal, censored, centering="voxel"):
    """A Gaussian-smooth field and a slow signal, which the model fits only on its boundary."""
    rng, kernel = np.random.default_rng(0), np.exp(-(dense.cdist(CUBE, CUBE) ** 2) / width)
    series, indices = [], []
    for volumes in rng.integers(50, 70, 12) if censored else [60] * 12:
        z = autoregress(rng.standard_normal((volumes, 48)), 0.4) @ kernel
        z = z / z.std() + signal * autoregress(rng.standard_normal((volumes, 1)), 0.3)
        indices.append(np.flatnonzero(rng.random(volumes) >= 0.2 * censored))
        series.append(z[indices[-1]])
    return region_of(series, CUBE, centering, indices)


@pytest.mark.parametrize("centering", ["voxel", "roi"])
@pytest.mark.parametrize("censored", [False, True])
@pytest.mark.parametrize(("width", "signal"), [(5, 0.5), (6, 1.0), (40, 0)])
def test_the_shortcut_gives_the_general_searchs_fit(
    width, signal, censored, centering, monkeypatch
):
    data = like_real_scans(width, signal, censored, centering)
    with monkeypatch.context() as patch:
        patch.setattr(fit, "NO_NUGGET_MIN_PRODUCTS", 0)
        patch.delattr(fit, "_best_optimum")
        found = fit_covariance(data)
    monkeypatch.setattr(fit, "may_lack_nugget", lambda _: False)
    expected = fit_covariance(data)
    assert (found.theta.lambda2 > 0, found.at_bound) == (signal > 0, expected.at_bound)
    np.testing.assert_allclose(found.theta, expected.theta, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(found.se, expected.se, rtol=1e-3)
    np.testing.assert_allclose(found.influence, expected.influence, rtol=1e-3, atol=1e-5)
    assert found.loglik == pytest.approx(expected.loglik, abs=1e-5)


def test_white_noise_gets_a_nugget_whatever_the_screening_says(monkeypatch):
    series = draw((0.4, 0.3, 0.3, 5, 0.5), CUBE, 10, 30, np.random.default_rng(0))
    data = region_of(series, CUBE, "voxel")
    assert not may_lack_nugget(data)
    expected = fit_covariance(data).theta
    monkeypatch.setattr(fit, "may_lack_nugget", lambda _: True)
    monkeypatch.setattr(fit, "NO_NUGGET_MIN_PRODUCTS", 0)
    assert fit_covariance(data).theta == expected
    assert expected.tau2 == pytest.approx(0.3, abs=0.05)


@pytest.mark.parametrize(
    ("scans", "volumes", "voxels", "is_tried"),
    [(400, 100, 10, False), (40, 1000, 10, True), (400, 20, 48, True), (4, 20, 48, False)],
)
def test_the_no_nugget_search_is_tried_only_where_it_saves_time(scans, volumes, voxels, is_tried):
    series = np.random.default_rng(0).standard_normal((scans, volumes, voxels))
    assert fit._no_nugget_saves_time(region_of(series, CUBE[:voxels], "voxel")) == is_tried


def test_data_too_large_to_keep_their_grams_give_the_same_fit(monkeypatch):
    point = np.array([0.1, 0, 2, 0.4])

    def results():
        rng = np.random.default_rng(0)
        data = region_of(rng.standard_normal((7, 12, 48)), CUBE, "voxel")
        likelihood = NoNuggetLikelihood(data)
        local = likelihood.evaluate(point)
        return data.grams._kept, local.gradients, likelihood.boundary_score(point, local)

    kept, gradients, score = results()
    monkeypatch.setattr(region, "KEPT_GRAM_VALUES", 0)
    monkeypatch.setattr(region, "GRAM_CHUNK_VALUES", 3000)
    monkeypatch.setattr(no_nugget, "CHUNK_VALUES", 1500)
    remade = results()
    assert kept
    assert remade[0] is None
    np.testing.assert_allclose(remade[1], gradients, rtol=1e-10)
    assert remade[2] == pytest.approx(score, rel=1e-4)


@given(thetas, st.lists(kept_volumes, min_size=1, max_size=3), centerings, seeds)
def test_correlations_by_lag_are_those_of_the_dense_matrices(theta, indices, centering, seed):
    data, sums = noise(indices, centering, seed), np.zeros((3, 15))
    for kept, z in zip(indices, data.series, strict=True):
        q = dense.contrasts(len(kept), centering == "voxel")
        field = q @ dense.temporal(theta.phi, kept, centering == "voxel") @ q.T
        model = theta.sigma2 * field + (1 - theta.sigma2) * q @ q.T
        lags = np.abs(np.subtract.outer(kept, kept)).ravel()
        sums += [np.bincount(lags, m.ravel(), 15) for m in (np.ones_like(model), z @ z.T, model)]
    seen = np.flatnonzero(sums[0, :7])
    means = sums[1:, seen] / sums[0, seen]
    expected = np.column_stack([seen, *(means / means[:, :1])])[1:]
    np.testing.assert_allclose(temporal_correlation(theta, data), expected, atol=1e-10)
