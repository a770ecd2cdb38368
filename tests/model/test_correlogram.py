import numpy as np
import pytest
from scipy.spatial.distance import pdist

from benchmarks.correlogram import OTHER_NOISE, OWN_MODEL, on_lattice, one_cohort
from voxfc_cli.model.correlogram import Gaps, contradicted, measure_gaps
from voxfc_cli.model.covariance import fit_covariance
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


def test_the_gaps_errors_are_right_under_the_model():
    found = [gaps_of(seed)[2] for seed in range(40)]
    scores = np.array([one.gap / np.sqrt(one.error.diagonal()) for one in found])
    assert np.abs(scores.mean(axis=0)).max() < 0.5
    assert scores.std() == pytest.approx(1, abs=0.2)


def test_the_check_is_quiet_under_the_model():
    condition = OWN_MODEL["ψ = 2 mm, λ² = 0.1, 12 people"]
    assert sum(one_cohort(condition, seed)[0] for seed in range(30)) <= 1


@pytest.mark.parametrize(
    "name", ["Gaussian, 4.6 mm, share 0.6", "Matern-3/2, 6 mm, share 0.4", "upsampled"]
)
def test_a_wrong_kernel_leaves_no_row_ok(name):
    for seed in range(3):
        fired, (checked, unchecked) = one_cohort(OTHER_NOISE[name], seed)
        assert fired
        assert unchecked[0].all()
        assert not checked[0].any()


def test_one_bad_group_is_singled_out_and_lone_participants_are_judged_together():
    good = Gaps(np.zeros(5), 1e-6 * np.eye(5), 50, 0.4)
    bad = Gaps(np.full(5, 0.01), 1e-6 * np.eye(5), 20, 0.4)
    assert contradicted([*[good] * 9, bad], 2).tolist() == [False] * 9 + [True]
    scatter = 0.01 * np.random.default_rng(0).standard_normal((40, 5))
    for shift, expected in ((0, False), (0.01, True)):
        alone = [Gaps(gap + shift, np.zeros((5, 5)), 1, 0.4) for gap in scatter]
        assert set(contradicted(alone, 2)) == {expected}
