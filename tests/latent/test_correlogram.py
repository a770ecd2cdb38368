import numpy as np
import pytest
from scipy.spatial.distance import pdist, squareform
from scipy.stats import multivariate_normal

from benchmarks.correlogram import OTHER_NOISE, OWN_MODEL, on_lattice, one_cohort, regress_out
from voxfc_cli.latent.correlogram import Gaps, contradicted, measure_gaps
from voxfc_cli.latent.fit import fit_covariance
from voxfc_cli.simulation.scenarios import draw_sample


def gaps_of(seed):
    scenario = on_lattice("exponential", 5, 0.4, 0.5, 30).scenario
    sample, people = draw_sample(scenario, np.random.default_rng(seed)), np.arange(30)
    data = sample.region(0, people)
    fit = fit_covariance(data)
    return sample, fit.theta, measure_gaps(fit.theta, fit.influence, data, people)


def test_the_farthest_gap_equals_the_plain_formula():
    sample, theta, found = gaps_of(0)
    z = sample.series[0] - sample.series[0].mean(axis=1, keepdims=True)
    covariance = np.mean([scan.T @ scan / np.mean(scan**2) / 100 for scan in z], axis=0)
    distance = pdist(sample.coordinates[0])
    gap = covariance[np.triu_indices(27, 1)] - theta.sigma2 * np.exp(-distance / theta.psi_mm)
    farthest = distance > np.quantile(distance, 0.75) + 1e-6
    assert found.gap[-1] == pytest.approx(gap[farthest].mean() - theta.lambda2, abs=1e-10)


def test_the_smoothness_score_is_the_slope_of_a_dense_likelihood_at_a_fixed_determinant():
    sample, theta, found = gaps_of(0)
    z = sample.series[0] - sample.series[0].mean(axis=1, keepdims=True)
    rows = np.vstack([scan / np.sqrt(np.mean(scan**2) * 100 / 99) for scan in z])
    h = squareform(pdist(sample.coordinates[0])) / theta.psi_mm

    def covariance(bend):
        return theta.lambda2 + theta.sigma2 * np.exp(-h - bend * h**2) + theta.tau2 * np.eye(27)

    def loglik(bend):
        scale = (np.linalg.det(covariance(0)) / np.linalg.det(covariance(bend))) ** (1 / 27)
        return multivariate_normal(cov=scale * covariance(bend)).logpdf(rows).sum()

    assert found.smoothness == pytest.approx((loglik(1e-5) - loglik(-1e-5)) / 1e-5, rel=1e-3)


def test_the_gaps_errors_are_right_under_the_model():
    found = [gaps_of(seed)[2] for seed in range(40)]
    scores = np.array([one.gap / np.sqrt(one.error.diagonal()) for one in found])
    smoothness = [one.smoothness / np.sqrt(one.smoothness_error) for one in found]
    assert abs(np.mean(smoothness)) < 0.5
    assert np.std(smoothness) == pytest.approx(1, abs=0.3)
    assert np.abs(scores.mean(axis=0)).max() < 0.5
    assert scores.std() == pytest.approx(1, abs=0.2)


def test_regressing_out_confounds_does_not_pass_for_smoothness():
    rng, people = np.random.default_rng(0), np.arange(1000)
    sample = draw_sample(on_lattice("exponential", 4, 0.4, 0.5, len(people)).scenario, rng)
    data = regress_out(sample, 4, rng).region(0, people)
    fit = fit_covariance(data)
    found = [measure_gaps(fit.theta, fit.influence, data, people, told) for told in (False, True)]
    untold, told = (one.smoothness / np.sqrt(one.smoothness_error) for one in found)
    assert untold > 5
    assert abs(told) < 3


def test_the_check_is_quiet_under_the_model():
    condition = OWN_MODEL["ψ = 2 mm, λ² = 0.1, 12 people"]
    assert sum(one_cohort(condition, seed)[0] for seed in range(30)) <= 1


@pytest.mark.parametrize(
    "name",
    [
        "Gaussian, 4.6 mm, share 0.6",
        "Matern-3/2, 6 mm, share 0.4, 20 people",
        "upsampled",
        "Gaussian, 8 mm, half white, share 0.6, 6 confounds",
    ],
)
def test_a_wrong_kernel_leaves_no_row_ok(name):
    for seed in range(3):
        fired, (checked, unchecked) = one_cohort(OTHER_NOISE[name], seed)
        assert fired
        assert unchecked[0].all()
        assert not checked[0].any()


def gaps(gap=0.0, people=20, smoothness=0.0):
    return Gaps(np.zeros(5) + gap, 1e-6 * np.eye(5) * (people > 1), people, 0.4, smoothness, 1.0)


def test_one_bad_group_is_singled_out_and_lone_participants_are_judged_together():
    assert contradicted({(k, 1): gaps(0.01 * (k == 9)) for k in range(10)}, 2) == {(9, 1)}
    scatter = 0.01 * np.random.default_rng(0).standard_normal((40, 5))
    for shift, expected in ((0, 0), (0.01, 40)):
        alone = {(k, 1): gaps(gap + shift, people=1) for k, gap in enumerate(scatter)}
        assert len(contradicted(alone, 2)) == expected


@pytest.mark.parametrize(
    ("shifts", "expected"),
    [
        ((0.2, 0.2, 0.2), ""),  # as small biases leave
        ((-3, -3, -3), ""),  # as people who differ in ψ leave
        ((0, 1.5, 0), "b"),
        ((0.7, 0.7, 0.7), "abc"),
    ],
)
def test_smoothness_too_slight_for_one_region_shows_in_many(shifts, expected):
    fits = {
        (site, region): gaps(smoothness=shift + (-1) ** region)
        for site, shift in zip("abc", shifts, strict=True)
        for region in range(100)
    }
    assert contradicted(fits, 100) == {key for key in fits if key[0] in expected}
