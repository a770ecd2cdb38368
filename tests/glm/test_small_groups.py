"""The family-wise tests of a small group, against dense refits and simulation."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats

from benchmarks import unequal_spread
from benchmarks.effects import estimate_effects
from tests.samples import plan_of
from voxfc_cli.glm.networks import NetworkDefinition
from voxfc_cli.glm.permutation import FlippedRows, NullFit


def two_groups(first, second, *others, **changes):
    group = np.repeat([1.0, 0.0], [first, second])
    return plan_of(np.column_stack([np.ones(len(group)), group, *others]), permuted=[1], **changes)


def test_flipped_rows_equal_weighted_regressions_of_each_flipped_sample():
    rng, n = np.random.default_rng(0), 30
    site = np.arange(n) >= 26
    plan = two_groups(6, 24, rng.standard_normal(n), site, n_permutations=20)
    y, weights = rng.standard_normal((3, n)), rng.uniform(0.5, 2, (3, n))
    weights[1, 0] = weights[2, site] = 0  # one pair lacks a person, and one a whole site
    g = np.linalg.pinv(plan.design)[1]
    discount = 1 / (g**2 / (g @ g) + 1 / n)
    scores, expected = np.zeros((3, n)), []
    for pair, w in enumerate(weights):
        has = w > 0
        x = plan.design[has][:, plan.design[has].any(axis=0)]
        others, own = np.delete(x, 1, axis=1), y[pair, has]
        scores[pair, has] = w[has] * sm.WLS(own, others, w[has]).fit().resid
        e = sm.WLS(own, others, (w * discount)[has]).fit().resid
        samples = [own, *(plan.signs[:, has] * e)]
        expected.append([sm.WLS(sample, x, w[has]).fit().tvalues[1] for sample in samples])
    observed, *flipped = np.transpose(expected)
    test = FlippedRows(NullFit(scores, weights), 1, plan)
    drawn = test.null_distribution(np.zeros(20), np.full(3, np.inf))
    np.testing.assert_allclose(test.statistic, observed, rtol=1e-4)
    np.testing.assert_allclose(drawn.largest, np.square(flipped).max(axis=1), rtol=1e-4)
    np.testing.assert_allclose(drawn.total, np.square(flipped).sum(axis=1), rtol=1e-4)


@pytest.mark.parametrize("spread", [1, 4])
def test_the_edges_of_components_are_those_that_pass_welchs_t(spread):
    rng, plan = np.random.default_rng(0), two_groups(10, 60, n_permutations=5)
    z = rng.standard_normal((500, 70))
    z[:, :10] = spread * (z[:, :10] + 1)
    definition = NetworkDefinition([1], np.arange(500), np.full(500, -1), 3.1)
    estimate_effects("roi-mean", {"mean_z": z, "volumes": np.ones_like(z)}, None, plan, definition)
    draw, pair, _ = np.hstack(definition.network_sums.passed[1])
    passed = np.isin(np.arange(500), pair[draw == 0])
    t = stats.ttest_ind(z[:, :10], z[:, 10:], axis=1, equal_var=False).statistic
    assert t[~passed].max() < 3.1 * 1.1
    assert t[passed].min() > 3.1 / 1.1


def test_the_choice_of_test_follows_the_sizes_of_the_groups():
    for sizes in ((3, 60), (5, 60), (60, 5), (30, 60), (8, 16), (30, 170)):
        assert two_groups(*sizes).small_groups == {1: min(sizes)}
    for sizes in ((5, 5), (5, 7), (30, 30), (40, 60), (50, 200), (130, 720)):
        assert two_groups(*sizes).small_groups == {}


def test_other_terms_keep_their_numbers_beside_a_small_group():
    rng = np.random.default_rng(0)
    plan = two_groups(5, 60, rng.standard_normal(65), np.arange(65) % 2, n_permutations=50)
    arrays = {"mean_z": rng.standard_normal((8, 65)), "volumes": np.ones((8, 65))}
    together, alone = (replace(plan, permuted=permuted) for permuted in ([1, 2, 3], [2, 3]))
    assert (together.small_groups, alone.small_groups) == ({1: 5}, {})
    found = [estimate_effects("roi-mean", arrays, None, own) for own in (together, alone)]
    np.testing.assert_array_equal(found[0].largest[2:], found[1].largest[2:])


def test_five_who_vary_more_than_sixty_give_few_findings():
    """The bound is 0.05 and three Monte Carlo SEs, which permuting exceeds."""
    found = unequal_spread.rates(unequal_spread.Study(), draws=150, permutations=99)
    bound = 0.05 + 3 * np.sqrt(0.05 * 0.95 / 150)
    assert found.loc["chosen"].max() < bound < found.loc["permuted", ["p_fwer", "omnibus"]].min()


def test_a_clear_effect_in_a_small_group_is_found_by_a_nonlinear_method():
    study = unequal_spread.Study((10, 60), 1, method="disattenuated", effect=4, affected=7)
    assert unequal_spread.rates(study, draws=5, permutations=99).loc["chosen"].min() == 1
