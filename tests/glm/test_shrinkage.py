"""Adaptive shrinkage against EM, and against the posterior under the prior that was drawn from."""

import numpy as np
from hypothesis import given, settings
from scipy import stats

from tests.samples import seeds
from voxfc_cli.glm.shrinkage import NULL_WEIGHT, mixture_weights, shrunk_estimates


def shrink(estimate, se, df=np.inf):
    return shrunk_estimates(estimate, se, 2 * stats.t.sf(np.abs(estimate) / se, df))


def test_the_weights_are_those_that_em_ends_at():
    rng = np.random.default_rng(0)
    sds = np.array([1, 3, 9])
    likelihood = stats.norm.pdf(rng.normal(0, rng.choice(sds, 300))[:, None], scale=sds)
    weights = np.full(3, 1 / 3)
    for _ in range(2000):
        counts = weights * ((1 / (likelihood @ weights)) @ likelihood) + [NULL_WEIGHT, 0, 0]
        weights = counts / counts.sum()
    np.testing.assert_allclose(mixture_weights(likelihood), weights, atol=1e-5)


def test_it_comes_near_the_posterior_under_a_prior_that_is_no_normal():
    rng = np.random.default_rng(0)
    se, truth = rng.uniform(0.5, 1.5, 4000), rng.laplace(0, 1.5, 4000) * (rng.random(4000) < 0.2)
    estimate, grid = rng.normal(truth, se), np.linspace(-20, 20, 401)
    prior = 0.2 * stats.laplace.pdf(grid, scale=1.5) * 0.1 + 0.8 * (np.abs(grid) < 1e-9)
    posterior = prior * stats.norm.pdf(estimate[:, None], grid, se[:, None])
    best = posterior @ grid / posterior.sum(axis=1)
    errors = [np.mean((found - truth) ** 2) for found in (shrink(estimate, se), best, estimate)]
    assert errors[0] < 1.03 * errors[1] < 0.5 * errors[2]


def test_the_long_tails_of_a_small_sample_do_not_pass_for_effects():
    estimate, se = np.random.default_rng(0).standard_t(4, 2000), np.ones(2000)
    assert np.abs(shrink(estimate, se, df=4)).max() < 1 < 5 < np.abs(shrink(estimate, se)).max()


@given(seeds)
@settings(max_examples=10)
def test_it_moves_toward_zero_in_any_unit_and_needs_a_hundred_estimates(seed):
    rng = np.random.default_rng(seed)
    estimate, se = rng.standard_t(3, 101), rng.uniform(0.2, 1, 101)
    estimate[0] = np.nan
    found = shrink(estimate, se)
    assert np.isnan(found[0])
    assert ((found / estimate >= 0) & (found / estimate <= 1))[1:].all()
    np.testing.assert_allclose(shrink(-1e-6 * estimate, 1e-6 * se), -1e-6 * found, atol=1e-9)
    assert np.isnan(shrink(estimate[:100], se[:100])).all()
