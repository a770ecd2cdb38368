import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.multitest import multipletests

from benchmarks import resampling
from benchmarks.effects import estimate_effects
from tests.samples import plan_of, seeds
from voxfc_cli.glm.permutation import family_wise_p
from voxfc_cli.glm.small_sample import SmallSample
from voxfc_cli.significance import benjamini_hochberg, t_test


def noise(rng, pairs, people):
    return {"mean_z": rng.standard_normal((pairs, people)), "volumes": np.ones((pairs, people))}


@given(st.lists(st.floats(0, 1), min_size=1, max_size=30))
def test_q_is_statsmodels_fdr(p):
    found = benjamini_hochberg(np.array([np.nan, *p]))
    np.testing.assert_allclose(found, [np.nan, *multipletests(p, method="fdr_bh")[1]], atol=1e-12)


@given(seeds)
def test_degrees_of_freedom_and_variance_factor_equal_their_dense_definitions(seed):
    rng, n = np.random.default_rng(seed), 24
    design = np.column_stack([np.ones(n), np.arange(n) % 5 == 0, rng.standard_normal(n)])
    plan, weights = plan_of(design, groups=np.arange(n) // 8), rng.uniform(0.5, 2, n)
    found = SmallSample(plan.basis, weights[None], np.zeros((1, 3, 3)))
    x = design * np.sqrt(weights)[:, None]
    residual, g = np.eye(n) - x @ np.linalg.pinv(x), np.linalg.pinv(x)[1]
    values = np.linalg.eigvalsh(residual @ np.diag(g**2 / residual.diagonal()) @ residual)
    assert found.degrees(plan.basis_contrasts[[1]]).item() == pytest.approx(
        values.sum() ** 2 / np.sum(values**2)
    )
    counts = np.kron(np.eye(3), np.eye(8) - 1 / 8)
    expected = g @ g / np.sum(np.outer(g, g) * counts * residual)
    assert found.variance_factors(plan.basis_contrasts, plan.strata)[0, 1] == pytest.approx(
        expected
    )


def test_a_balanced_design_gets_the_textbook_corrections():
    plan = plan_of(np.column_stack([np.ones(20), np.arange(20) % 2]))
    found = SmallSample(plan.basis, np.ones((1, 20)), np.zeros((1, 2, 2)))
    assert found.variance_factors(plan.basis_contrasts, plan.strata)[0, 1] == pytest.approx(20 / 18)
    assert found.degrees(plan.basis_contrasts[[1]]).item() == pytest.approx(18)


def test_joint_test_is_a_robust_f_test_and_holds_its_size():
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(60), np.eye(3)[np.arange(60) % 3, 1:]])
    statistics = noise(rng, 4000, 60)
    plan = plan_of(design, joint=[np.array([1, 2])], resamples=20_000)
    found = estimate_effects("roi-mean", statistics, None, plan)
    statistic, p = found.f[:, -1], found.p[:, -1]
    expected = sm.OLS(statistics["mean_z"][0], design).fit(cov_type="HC2").f_test(np.eye(3)[1:])
    assert statistic[0] == pytest.approx(expected.fvalue, rel=0.06)
    assert 0.04 <= (p < 0.05).mean() <= 0.06


@pytest.mark.parametrize("resamples", [20, 100])
def test_few_resamples_give_no_more_false_positives(resamples):
    """Pairs share their resamples, so each of 40 cohorts draws its own."""
    found = [resampling.one_cohort(resamples, seed, pairs=50) for seed in range(40)]
    single, joint = np.array([t for t, _ in found]) < 0.05, [f for _, f in found]
    assert 0.04 < np.mean(single) < 0.058
    assert np.isfinite(joint).all()
    assert 0.025 < np.mean(np.less(joint, 0.05)) < 0.065


@pytest.mark.parametrize("refit", [False, True])
def test_small_sites_do_not_shrink_the_standard_error(refit):
    rng, sites = np.random.default_rng(0), np.arange(40) // 5
    design = np.column_stack([np.ones(40), rng.permutation(np.arange(40) % 2)])
    plan = plan_of(design, groups=sites, resamples=400, refit=refit)
    found = estimate_effects("roi-mean", noise(rng, 1500, 40), None, plan)
    assert np.mean(found.se[:, 1] ** 2) == pytest.approx(0.1, rel=0.12)
    assert 0.03 < (t_test(found.estimate, found.se, found.df)[0][:, 1] < 0.05).mean() < 0.07


def test_family_wise_p_equals_a_plain_loop_over_permutations():
    rng, sites = np.random.default_rng(0), np.arange(30) // 10
    design = np.column_stack([np.ones(30), rng.standard_normal((30, 2))])
    statistics = noise(rng, 6, 30)
    statistics["mean_z"][0] += design[:, 1]
    plan = plan_of(design, permuted=[1], n_permutations=300, sites=sites)
    assert (sites[plan.permutations] == sites).all()
    found = estimate_effects("roi-mean", statistics, None, plan)

    def residual(values):
        return sm.OLS(values, design[:, [0, 2]]).fit().resid

    e, column = np.array([residual(y) for y in statistics["mean_z"]]), residual(design[:, 1])

    def scores(g):
        return np.abs(e @ g) / np.sqrt(e**2 @ g**2)

    largest = np.array([scores(residual(column[order])).max() for order in plan.permutations])
    expected = [(1 + (largest >= value).sum()) / 301 for value in scores(column)]
    for own_p in (0, 0.5):
        family = family_wise_p(found.statistic[:, 1], found.largest[1], np.array(own_p))
        np.testing.assert_allclose(family, np.maximum(expected, own_p))
