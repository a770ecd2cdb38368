"""Joint and one-sided tests, against dense formulas and statsmodels."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.effects import estimate_effects
from tests.samples import plan_of, seeds
from voxfc_cli.glm.clusters import Clusters
from voxfc_cli.glm.networks import NetworkDefinition, network_effects
from voxfc_cli.significance import design_degrees, equivalence_p, t_p, wald_test

ROWS, PAIRS, JOINT = 40, 6, 4
TESTED = [2, 3]


def sample(seed, cluster_size=1, **changes):
    """Heavy-tailed edges whose spread grows with a tested column, and a plan with a joint test."""
    rng = np.random.default_rng(seed)
    design = np.column_stack([np.ones(ROWS), rng.standard_normal((ROWS, 3))])
    z = rng.standard_t(5, (PAIRS, ROWS)) * np.exp(design[:, 2] / 3) + 0.3 * design[:, 3]
    clusters = Clusters.of(np.arange(ROWS) // cluster_size) if cluster_size > 1 else None
    given = {"joint": [np.array(TESTED)], "n_permutations": 50, "clusters": clusters}
    return z, plan_of(design, **given | changes)


def fit(z, plan, definition=None):
    arrays = {"mean_z": z, "volumes": np.ones_like(z)}
    return estimate_effects("roi-mean", arrays, None, plan, definition)


def dense_score_statistic(y, plan, signs):
    others = np.delete(plan.design, TESTED, axis=1)
    residual = np.eye(ROWS) - others @ np.linalg.pinv(others)
    g = np.linalg.qr(residual @ plan.design[:, TESTED])[0]
    units = np.eye(len(signs))[plan.clusters.of_row] if plan.clusters else np.eye(ROWS)
    u, flipped = units.T @ (g * (residual @ y)[:, None]), (units @ signs)[:, None] * g
    variance = np.trace(flipped.T @ residual @ flipped) / len(TESTED)
    return signs @ u @ np.linalg.solve(u.T @ u, u.T @ signs) / variance


@given(seeds, st.sampled_from([1, 2]))
def test_a_joint_tests_flips_match_the_dense_formula(seed, cluster_size):
    z, plan = sample(seed, cluster_size, permuted=[JOINT], n_permutations=4)
    found, unflipped = fit(z, plan), np.ones(plan.signs.shape[1])
    own = [dense_score_statistic(y, plan, unflipped) for y in z]
    largest = [max(dense_score_statistic(y, plan, signs) for y in z) for signs in plan.signs]
    np.testing.assert_allclose(found.statistic[:, JOINT] ** 2, own, rtol=1e-5)
    np.testing.assert_allclose(found.largest[JOINT] ** 2, largest, rtol=1e-3)


def test_a_joint_tests_flips_do_not_depend_on_the_basis_of_its_columns():
    z, plan = sample(0, permuted=[JOINT])
    mixing = np.eye(4)
    mixing[:, 2:] = [[1, -2], [3, 0], [2, 1], [-1, 5]]
    found, mixed = fit(z, plan), fit(z, replace(plan, design=plan.design @ mixing))
    np.testing.assert_allclose(found.statistic[:, JOINT], mixed.statistic[:, JOINT])
    np.testing.assert_allclose(found.largest[JOINT], mixed.largest[JOINT], rtol=1e-4)


@pytest.mark.parametrize("cluster_size", [1, 2])
def test_a_networks_joint_test_is_that_of_its_mean_edge(cluster_size):
    z, plan = sample(1, cluster_size, permuted=[JOINT])
    sets = np.arange(PAIRS) // 3
    definition = NetworkDefinition([JOINT], np.arange(PAIRS), sets, 3.1)
    found = network_effects(fit(z, plan, definition), definition.network_sums, JOINT, sets, plan)
    expected = fit(z.reshape(2, 3, ROWS).mean(axis=1), plan)
    np.testing.assert_allclose(found.p, expected.p[:, JOINT], rtol=1e-6)
    reached = expected.largest[JOINT] >= expected.statistic[:, JOINT, None]
    np.testing.assert_allclose(found.p_fwer, np.maximum((1 + reached.sum(axis=1)) / 51, found.p))
    assert np.isnan(found.estimate).all()


@given(st.floats(5, 500), st.integers(2, 4), st.integers(20, 2000))
def test_the_designs_degrees_come_back_from_the_denominator(df, size, resamples):
    denominator = wald_test(np.ones((1, size)), np.eye(size)[None], np.array([df]), resamples)[1]
    assert design_degrees(denominator, size, resamples) == pytest.approx([df])


def test_a_plan_for_some_tests_gives_their_results_in_that_order():
    z, plan = sample(2)
    whole, some = fit(z, plan), fit(z, plan.only([JOINT, 1]))
    np.testing.assert_allclose(some.p, whole.p[:, [JOINT, 1]])


@pytest.mark.parametrize("design", ["permuted", "small group", "few clusters", "many clusters"])
def test_the_two_sides_split_the_two_sided_test_between_them(design):
    rng, rows = np.random.default_rng(3), 100
    label = np.arange(rows) // 2 % (10 if design == "small group" else 2) == 0
    size = {"few clusters": 10, "many clusters": 2}.get(design)
    plan = plan_of(
        np.column_stack([np.ones(rows), label]),
        permuted=[1],
        n_permutations=200,
        clusters=Clusters.of(np.arange(rows) // size) if size else None,
    )
    assert bool(plan.small_groups) == (design == "small group")
    z = rng.standard_t(5, (PAIRS, rows))
    z *= (np.sign(z[:, label].mean(axis=1) - z.mean(axis=1)) * np.resize([1, -1], PAIRS))[:, None]
    both, above, below = (fit(z, replace(plan, side=side)) for side in (0, 1, -1))
    is_above = both.estimate[:, 1] > 0
    assert is_above.sum() == PAIRS / 2
    np.testing.assert_allclose(above.p[:, 1], stats.t.sf(both.estimate / both.se, both.df)[:, 1])
    np.testing.assert_allclose(above.p + below.p, 1)
    np.testing.assert_allclose(above.statistic[:, 1], both.statistic[:, 1] * is_above)
    np.testing.assert_allclose(below.statistic[:, 1], both.statistic[:, 1] * ~is_above)
    np.testing.assert_allclose(np.maximum(above.largest, below.largest), both.largest, rtol=1e-5)
    np.testing.assert_allclose(fit(-z, replace(plan, side=-1)).largest, above.largest, rtol=1e-5)
    assert above.largest[1].mean() < both.largest[1].mean()


@given(seeds, st.floats(0.05, 2))
def test_one_sided_and_equivalence_tests_match_statsmodels(seed, margin):
    a, b = np.random.default_rng(seed).standard_normal((2, 15))
    ols = sm.OLS(np.append(a, b), sm.add_constant(np.repeat([1, 0], 15))).fit()
    test = ols.params[1], ols.bse[1], ols.df_resid
    expected = sm.stats.ttost_ind(a, b, -margin, margin)[0]
    assert equivalence_p(*test, margin) == pytest.approx(expected)
    assert t_p(*test, side=-1) == pytest.approx(sm.stats.ttest_ind(a, b, "smaller")[1])
