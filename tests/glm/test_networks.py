"""Network effects against numpy, and NBS components against bctpy."""

from dataclasses import replace

import bct
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks import calibration
from benchmarks import networks as benchmark
from benchmarks.effects import estimate_effects
from tests.samples import plan_of, seeds
from voxfc_cli.glm import networks, permutation
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.clusters import Clusters
from voxfc_cli.glm.networks import NetworkDefinition, find_components, network_effects, omnibus
from voxfc_cli.glm.permutation import family_wise_p
from voxfc_cli.significance import t_test

SIZE = 12
REGIONS = np.column_stack(np.triu_indices(SIZE, 1))
SETS = np.arange(len(REGIONS)) % 5 - 1


def fit_with_sums(z, plan, threshold=3.1, present=None):
    definition = NetworkDefinition([1], np.arange(len(z)), SETS[: len(z)], threshold)
    arrays = {"mean_z": z, "volumes": np.ones_like(z) if present is None else present * 1.0}
    return estimate_effects("roi-mean", arrays, None, plan, definition), definition.network_sums


def correlated(rng, rows):
    """Heavy-tailed edges that share a person's level, which is no model that voxfc fits."""
    return rng.standard_t(5, (len(REGIONS), rows)) + 0.7 * rng.standard_normal(rows)


def matrices(z):
    cube = np.zeros((SIZE, SIZE, z.shape[1]))
    cube[*REGIONS.T] = cube[*REGIONS.T[::-1]] = z
    return cube


def by_bctpy(first, second, threshold, paired=False):
    """The edges of each component, by its sign."""
    found = set()
    for sign, tail in ((1, "right"), (-1, "left")):
        given = matrices(first), matrices(second), threshold
        numbers = bct.nbs_bct(*given, k=1, tail=tail, paired=paired)[1][*REGIONS.T]
        found |= {(sign, *np.flatnonzero(numbers == k)) for k in np.unique(numbers[numbers > 0])}
    return found


def largest_by_bctpy(t, threshold):
    sizes = [0]
    for passed in (t > threshold, t < -threshold):
        part = bct.get_components(matrices(passed[:, None])[:, :, 0])[0][REGIONS[passed, 0]]
        sizes += list(np.bincount(part))
    return max(sizes)


def with_planted_edges(rng, exposure):
    z = correlated(rng, len(exposure))
    z[[0, 1, 2, 11, 65]] += 1.8 * exposure
    z[[3, 4, 38, 52]] -= 1.8 * exposure
    return z


@pytest.mark.parametrize("seed", range(3))
def test_components_and_their_p_are_bctpys_for_two_groups(seed, monkeypatch):
    monkeypatch.setattr(networks, "EDGES_AT_ONCE", 50)
    rng, group = np.random.default_rng(seed), np.arange(40) % 2 == 1
    z = with_planted_edges(rng, group)
    plan = plan_of(np.column_stack([np.ones(40), group]), permuted=[1], n_permutations=99)
    found = find_components(fit_with_sums(z, plan, 2.3)[1].passed[1], REGIONS, 99)
    assert {(one.sign, *one.edges) for one in found} == by_bctpy(z[:, group], z[:, ~group], 2.3)
    drawn = [
        largest_by_bctpy(stats.ttest_ind(z[:, own], z[:, ~own], axis=1).statistic, 2.3)
        for own in group[plan.permutations]
    ]
    expected = [(1 + np.sum(np.array(drawn) >= len(one.edges))) / 100 for one in found]
    assert [one.p_fwer for one in found] == pytest.approx(expected)


@pytest.mark.parametrize("people", [16, 60])
def test_components_and_their_p_are_bctpys_for_a_paired_design(people):
    rng, visit = np.random.default_rng(people), np.arange(2 * people) % 2
    z = with_planted_edges(rng, visit) + correlated(rng, people).repeat(2, axis=1)
    design, clusters = np.column_stack([visit * 0 + 1, visit]), Clusters(np.arange(2 * people) // 2)
    plan = plan_of(design, permuted=[1], n_permutations=99, clusters=clusters)
    found = find_components(fit_with_sums(z, plan, 2.3)[1].passed[1], REGIONS, 99)
    after, before = z[:, 1::2], z[:, ::2]
    assert {(one.sign, *one.edges) for one in found} == by_bctpy(after, before, 2.3, paired=True)
    flipped = (stats.ttest_1samp((after - before) * f, 0, axis=1).statistic for f in plan.signs)
    drawn = np.array([largest_by_bctpy(t, 2.3) for t in flipped])
    expected = [(1 + np.sum(drawn >= len(one.edges))) / 100 for one in found]
    assert [one.p_fwer for one in found] == pytest.approx(expected)


@given(seeds, st.booleans())
def test_a_network_pair_is_the_regression_of_its_edges_mean(seed, is_clustered):
    rng, sites = np.random.default_rng(seed), np.arange(36) // 12
    design, z = np.column_stack([np.ones(36), rng.standard_normal((36, 2))]), correlated(rng, 36)
    clusters = Clusters(np.arange(36) // 2) if is_clustered else None
    plan = plan_of(
        design, permuted=[1], n_permutations=50, groups=sites, sites=sites, clusters=clusters
    )
    found = network_effects(*fit_with_sums(z, plan), 1, SETS, plan)
    means = np.array([z[k == SETS].mean(axis=0) for k in range(4)])
    np.testing.assert_allclose(found.estimate, np.linalg.lstsq(design, means.T)[0][1], atol=1e-10)
    assert found.n_edges.tolist() == [13] * 4
    alone = fit_with_sums(means, plan)[0]
    p, half_width = (values[:, 1] for values in t_test(alone.estimate, alone.se, alone.df))
    np.testing.assert_allclose([found.se, found.p], [alone.se[:, 1], p], rtol=1e-7)
    np.testing.assert_allclose(found.ci_high - found.ci_low, 2 * half_width, rtol=1e-7)
    family = family_wise_p(alone.statistic[:, 1], alone.largest[1], p)
    np.testing.assert_allclose(found.p_fwer, family, rtol=1e-7)


def test_with_missing_regions_the_error_is_the_plain_sandwich_of_the_mean():
    rng, n = np.random.default_rng(0), 400
    design, z = np.column_stack([np.ones(n), rng.random(n) < 0.3]), correlated(rng, n)
    present = rng.random(z.shape) < 0.8
    present[1] = False
    plan = plan_of(design, resamples=20_000)
    found = network_effects(*fit_with_sums(z * present, plan, present=present), 1, SETS, plan)
    estimates, influences = [], []
    for edge in np.flatnonzero(SETS == 0)[1:]:
        x = design * present[edge, :, None]
        solver = np.linalg.pinv(x)
        estimates.append(solver[1] @ z[edge])
        influences.append(solver[1] * (z[edge] - x @ solver @ z[edge]))
    assert found.n_edges[0] == 12
    assert found.estimate[0] == pytest.approx(np.mean(estimates))
    assert found.se[0] == pytest.approx(np.linalg.norm(np.mean(influences, axis=0)), rel=0.03)
    assert np.isnan(found.p_fwer).all()


@pytest.mark.parametrize("method", ["latent", "disattenuated", "voxel", "univariate"])
def test_a_set_of_one_edge_is_that_edge_with_all_that_step_one_adds(method):
    rng, shape = np.random.default_rng(0), (4, 60)
    y, ones = rng.normal(0.15, 0.05, shape), np.ones(shape)
    arrays = {"y": y, "mean_cov": y, "v0": 0.2 * ones, "c": 3 * y, "s": 0.8 * ones}
    arrays |= dict.fromkeys(("volumes", "far_volumes", "own_volumes"), 100 * ones)
    influence = rng.normal(0, 0.03, (2, *shape))
    signals = Signals(np.full((2, *shape), 0.4), influence, np.zeros((2, *shape), dtype=bool))
    design = np.column_stack([ones[0], np.arange(60) // 30 + rng.normal(0, 0.3, 60)])
    plan = plan_of(design, permuted=[1], n_permutations=200, groups=np.arange(60) // 30)
    definition = NetworkDefinition([1], np.arange(4), np.arange(4), np.inf)
    edges = estimate_effects(method, arrays, signals, plan, definition)
    found = network_effects(edges, definition.network_sums, 1, np.arange(4), plan)
    p = t_test(edges.estimate, edges.se, edges.df)[0][:, 1]
    family = family_wise_p(edges.statistic[:, 1], edges.largest[1], p)
    np.testing.assert_allclose([found.se, found.p, found.p_fwer], [edges.se[:, 1], p, family])
    assert np.isfinite(family).all()


def test_the_omnibus_test_equals_a_plain_loop():
    rng, group = np.random.default_rng(0), np.arange(30) < 13
    z = correlated(rng, 30) + 0.4 * group
    plan = plan_of(np.column_stack([np.ones(30), group]), permuted=[1], n_permutations=199)
    e = z - z.mean(axis=1, keepdims=True)

    def mean_square(labels):
        g = labels - labels.mean()
        return np.mean((e @ g) ** 2 / (e**2 @ g**2))

    reached = sum(mean_square(own) >= mean_square(group) for own in group[plan.permutations])
    expected = len(z), mean_square(group), (1 + reached) / 200
    assert omnibus(*fit_with_sums(z, plan), 1) == pytest.approx(expected, rel=1e-5)


def test_with_many_clusters_the_omnibus_test_allows_for_the_other_terms(monkeypatch):
    """Thousands of independent edges show any bias, and flips that are not refitted have mean 1."""
    rng, clusters = np.random.default_rng(0), Clusters(np.arange(160) // 2)
    others = rng.standard_normal((80, 10)).repeat(2, axis=0)
    design = np.column_stack([np.ones(160), np.arange(160) // 80, others])
    plan = plan_of(design, contrasts=np.eye(12)[:2], resamples=20, clusters=clusters)
    plan = replace(plan, permuted=[1], n_permutations=100)
    z = rng.standard_normal((3000, 160)) + rng.standard_normal((3000, 80)).repeat(2, axis=1)
    definition = NetworkDefinition([1], np.arange(3000), np.full(3000, -1), np.inf)
    monkeypatch.setattr(permutation.FlippedT, "_refit_all", None)  # so it cannot be the one used
    estimate_effects("roi-mean", {"mean_z": z, "volumes": np.ones_like(z)}, None, plan, definition)
    own, *drawn = definition.network_sums.totals[1] / 3000
    error = np.sqrt(2 / 3000)  # of a mean of so many independent squares
    assert abs(own - np.mean(drawn)) < 3 * error < own - 1


@pytest.mark.parametrize(
    ("split", "site_term"), [((20, 20), False), ((6, 34), False), ((50, 50), True)]
)
def test_random_labels_on_abide_give_few_findings_by_any_test(data, split, site_term):
    """The bound is 0.05 and three Monte Carlo SEs. `make calibration` is the long version."""
    rng = np.random.default_rng(0)
    given = *calibration.abide_pool(data), benchmark.abide_motion(data), benchmark.abide_sets(data)
    draws = [
        benchmark.one_draw(*given, split, site_term, rng, resamples=200, permutations=99)
        for _ in range(120)
    ]
    rates = {name: np.mean([draw[name] for draw in draws]) for name in draws[0]}
    assert rates.pop("untested") == 0
    assert 0.035 < rates["edge p"] < 0.065
    assert 0.02 < np.mean(list(rates.values())) < max(rates.values()) < 0.11
