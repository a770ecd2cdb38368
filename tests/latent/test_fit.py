import numpy as np
import pytest
from scipy.optimize import minimize

from benchmarks import dense
from tests.samples import draw, region_of
from voxfc_cli.latent.correlogram import homogeneity, spatial_correlation, temporal_correlation
from voxfc_cli.latent.fit import fit_covariance, search, search_box, to_theta
from voxfc_cli.latent.heterogeneity import corrected_signal, shrink_signals
from voxfc_cli.latent.likelihood import Theta, deviance
from voxfc_cli.simulation.draw import autoregress, draw_region

CUBE = 3.0 * np.argwhere(np.ones((4, 4, 3)))
INTERIOR = Theta(0.4, 0.3, 0.3, 5.0, 0.5)


def smooth_scans(rng, people=6, volumes=30):
    """Fields smoother than the exponential kernel, as real scans are."""
    kernel = np.exp(-(dense.cdist(CUBE, CUBE) ** 2) / 40)
    return [autoregress(rng.standard_normal((volumes, 48)), 0.4) @ kernel for _ in range(people)]


@pytest.mark.parametrize("analytic", [False, True])
def test_fit_is_the_dense_maximum(analytic):
    rng = np.random.default_rng(0)
    series = draw(INTERIOR, CUBE[::6], 60, 12, rng)
    found = fit_covariance(region_of(series, CUBE[::6]))
    assert found.converged
    np.testing.assert_allclose(
        found.theta, dense.fit_step_one(series, CUBE[::6], analytic), rtol=2e-3
    )


@pytest.mark.parametrize("people", [1, 8])
@pytest.mark.parametrize(
    "theta",
    [
        INTERIOR,
        (0, 0.7, 0.3, 6, 0.5),
        (0.3, 0.7, 0, 4, 0.3),
        (0, 1, 0, 40, 0.9),
        (0.5, 0.1, 0.4, 2, 0),
        None,
    ],
    ids=["interior", "no signal", "no noise", "separable", "weak field", "smooth"],
)
def test_no_other_start_finds_a_better_optimum(theta, people):
    rng = np.random.default_rng(2)
    series = draw(theta, CUBE, people, 20, rng) if theta else smooth_scans(rng, people)
    data = region_of(series, CUBE, "voxel")
    found, box = fit_covariance(data), search_box(data.distances)
    assert found.converged
    assert found.loglik == pytest.approx(-deviance(found.theta, data) / 2, abs=1e-4)
    starts = rng.uniform([0, 0, 0, 0], [0.8, 0.8, 4, 0.9], (6, 4))
    others = [search(data, start, box).value for start in starts]
    others.append(
        minimize(
            lambda point: deviance(to_theta(point), data),
            starts[0],
            bounds=list(zip(box.lower, box.upper, strict=True)),
        ).fun
    )
    assert -2 * found.loglik <= min(others) + 1e-3


def test_smooth_fields_land_on_the_boundary_at_once():
    found = fit_covariance(region_of(smooth_scans(np.random.default_rng(0), 60), CUBE, "voxel"))
    assert (found.theta.lambda2, found.theta.tau2) == (0, 0)
    assert found.at_bound == ("lambda2", "tau2")
    assert np.isnan(found.se[[0, 2]]).all()
    assert found.evaluations <= 2


def test_scans_of_unlike_length_and_censored_scans_share_one_fit():
    rng = np.random.default_rng(0)
    whole = draw(INTERIOR, CUBE[:16], 150, 40, rng)
    indices = [np.flatnonzero(rng.random(40) < 0.6).tolist() for _ in range(5)] * 30
    series = [scan[kept] for scan, kept in zip(whole, indices, strict=True)]
    found = fit_covariance(region_of(series, CUBE[:16], "none", indices))
    assert (np.abs(np.subtract(found.theta, INTERIOR)) < 3.5 * found.se).all()
    closed_up = fit_covariance(region_of(series, CUBE[:16]))
    assert closed_up.theta.phi < INTERIOR.phi - 3.5 * closed_up.se[4]


def test_influence_is_what_leaving_a_participant_out_does():
    series = draw(INTERIOR, CUBE[:12], 200, 15, np.random.default_rng(0))
    found = fit_covariance(region_of(series, CUBE[:12]))
    for person in range(3):
        without = fit_covariance(region_of(np.delete(series, person, axis=0), CUBE[:12]))
        moved = np.subtract(found.theta, without.theta)
        np.testing.assert_allclose(found.influence[person] / found.se, moved / found.se, atol=0.01)


def test_standard_errors_match_the_spread_over_samples():
    rng = np.random.default_rng(0)
    samples = draw(INTERIOR, CUBE[:12], 100 * 80, 15, rng).reshape(100, 80, 15, 12)
    fits = [fit_covariance(region_of(series, CUBE[:12])) for series in samples]
    ratio = np.mean([f.se for f in fits], axis=0) / np.std([f.theta for f in fits], axis=0)
    np.testing.assert_allclose(ratio, 1, atol=0.25)


def test_runs_of_one_person_share_their_influence():
    data = region_of(draw(INTERIOR, CUBE[:12], 40, 15, np.random.default_rng(0)), CUBE[:12])
    by_scan, by_person = fit_covariance(data), fit_covariance(data, np.arange(40) // 2)
    np.testing.assert_allclose(by_person.influence, by_scan.influence.reshape(20, 2, 5).sum(axis=1))


def test_diagnostics_agree_where_the_model_holds():
    series = draw(INTERIOR, CUBE[:12], 400, 20, np.random.default_rng(0))
    data = region_of(series, CUBE[:12], "voxel")
    theta = fit_covariance(data).theta
    for curve in (spatial_correlation(theta, data), temporal_correlation(theta, data)):
        assert np.ptp(curve[:, 1]) > 0.1
        np.testing.assert_allclose(curve[:, 1], curve[:, 2], atol=0.02)
    assert homogeneity(data)[0] == pytest.approx(
        np.corrcoef(series[0].T)[np.triu_indices(12, 1)].mean()
    )


def test_correction_removes_the_bias_of_unlike_participants():
    rng, found = np.random.default_rng(0), []
    for _ in range(16):
        thetas = np.tile([0.4, 0.3, 0.3, 1.0, 0.3], (1000, 1))
        thetas[:, 1:] *= rng.gamma(5, 0.2, (1000, 4))
        thetas[:, 4], coordinates = np.minimum(thetas[:, 4], 0.99), rng.random((10, 3))
        data = region_of(
            draw_region(rng.standard_normal((1000, 50)), coordinates, thetas, rng), coordinates
        )
        fit = fit_covariance(data)
        found.append((fit.theta.lambda2, corrected_signal(fit, data)[0]))
    fitted, corrected = (np.mean(found, axis=0) - 0.4) / (np.std(found, axis=0, ddof=1) / 4)
    assert fitted > 5
    assert abs(corrected) < 3


def test_shrinkage_removes_the_share_of_the_spread_that_is_noise():
    signals = np.array([0.2, 0.4, 0.6])
    np.testing.assert_allclose(shrink_signals(signals, np.full(3, 0.1))[0], [0.25, 0.4, 0.55])
    np.testing.assert_allclose(shrink_signals(signals, np.full(3, 1.0))[0], 0.4)


@pytest.mark.parametrize("seed", range(6))
def test_a_signal_in_white_noise_gets_its_share_and_no_field(seed):
    rng = np.random.default_rng(seed)
    series = 1.5 * rng.standard_normal((24, 50, 1)) + rng.standard_normal((24, 50, 8))
    fit = fit_covariance(region_of(series, CUBE[:8], "voxel"))
    assert fit.converged
    assert "sigma2" in fit.at_bound
    assert abs(fit.theta.lambda2 - 2.25 / 3.25) < 3.5 * fit.se[0] < 0.06
