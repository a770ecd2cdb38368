"""What lets a large analysis be divided, and keeps its cost in step with its rows."""

import math
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Influence
from voxfc_cli.glm.clusters import Clusters
from voxfc_cli.glm.equations import solve
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.networks import NetworkSums
from voxfc_cli.glm.passes import PassResult, block_size, divide_pairs
from voxfc_cli.glm.permutation import FlippedT, NullFit
from voxfc_cli.glm.person_means import PersonMeans
from voxfc_cli.glm.plan import Plan


def plan_of(x, **options):
    groups, included = np.zeros(len(x), dtype=int), x.any(axis=1)
    return Plan(x, included, np.eye(x.shape[1]), groups, 40, 0, refit=False, **options)


@given(st.integers(1, 5000), st.integers(1, 12), st.sampled_from([30, 6000, 100_000]))
def test_shards_have_whole_blocks_and_every_pair_once(n_pairs, count, rows):
    plan = plan_of(np.ones((rows, 1)))
    spans, size = divide_pairs(n_pairs, plan, count), block_size(plan)
    assert [place for span in spans for place in span] == list(range(n_pairs))
    assert all(span.start % size == 0 for span in spans if span)
    blocks = [math.ceil(len(span) / size) for span in spans]
    assert (len(spans), max(blocks) - min(blocks) <= 1) == (count, True)


@given(st.integers(0, 10_000), st.integers(1, 9))
def test_sums_are_exact_however_the_blocks_are_divided_and_stored(seed, count):
    rng = np.random.default_rng(seed)
    blocks = rng.standard_normal((9, 20)) * 10.0 ** rng.integers(-4, 4, (9, 1))
    shards = []
    for own in np.array_split(blocks, count):
        parts = [
            PassResult({"n": np.ones(1)}, sums=NetworkSums({("score", 0, 2): v}, {1: v}))
            for v in own
        ]
        shards.append(PassResult.from_arrays(PassResult.join(parts, len(own)).as_arrays()))
    (sums := PassResult.join(shards, 9).sums).settle()
    exact = [math.fsum(column) for column in blocks.T]
    assert sums.sums["score", 0, 2].tolist() == sums.totals[1].tolist() == exact


@given(st.integers(0, 10_000), st.sampled_from([0, 1, 4]), st.sampled_from([1, 4, 20]))
def test_resampling_by_site_gives_the_dense_covariance(seed, site_columns, n_sites):
    rng = np.random.default_rng(seed)
    sites = rng.permutation(60) % n_sites
    x = np.column_stack(
        [rng.standard_normal((60, 3)), (np.arange(60) % 4)[:, None] == np.arange(site_columns)]
    )
    if n_sites == 4:
        x[:, 3:] = sites[:, None] == np.arange(site_columns)
    x[:2] = 0  # who are left out
    plan, y = plan_of(x, sites=sites), rng.standard_normal((3, 60))
    problem = METHODS["roi-mean"].problem(
        Statistics(mean_z=y, volumes=np.ones((3, 60))), None, plan
    )
    solution = solve(problem, plan.basis)
    function = problem.evaluate(solution.beta @ plan.basis.x.T, solution.rank)
    found = Influence(function, solution, None, plan, None).covariance()
    for own, covariance in zip(y, found, strict=True):
        moves = np.linalg.pinv(x) * (own - x @ np.linalg.pinv(x) @ own) @ plan.counts.T
        np.testing.assert_allclose(covariance, np.cov(moves), atol=1e-12)


def test_person_means_need_memory_in_step_with_the_rows():
    rows = 8000
    x = np.column_stack([np.ones(rows), np.arange(rows) % 2])
    means = PersonMeans(x, np.ones(rows, dtype=bool), np.arange(rows) // 2, np.full(x.shape, 0.5))
    plan = plan_of(x, person_means=means, clusters=Clusters.of(means.people))
    counts = np.ones((3, rows))
    counts[1, 5] = counts[2, 6:8] = 0  # one visit is missing, and then a whole person
    tracemalloc.start()
    groups = [places.tolist() for places, _ in plan.by_present_rows(counts)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert groups == [[0, 2], [1]]
    assert peak < 2000 * rows


def test_the_signs_are_those_that_one_call_draws():
    plan = plan_of(np.ones((33, 1)), n_permutations=1203)
    expected = np.random.default_rng([0, 2]).choice([-1.0, 1.0], (1203, 33))
    np.testing.assert_array_equal(plan.signs, expected)


@pytest.mark.parametrize("clusters", [150, 1500])
def test_skipping_refits_in_many_clusters_misses_no_largest_and_no_passing_edge(clusters):
    rng = np.random.default_rng(clusters)
    between = np.column_stack([np.ones(clusters), rng.standard_normal((clusters, 6))])
    between[:, 1] = np.arange(clusters) % 2
    plan = plan_of(between.repeat(2, axis=0), n_permutations=500)
    plan = replace(plan, clusters=Clusters.of(np.arange(2 * clusters) // 2))
    others, errors = plan.null_model(1)[1].x, rng.standard_t(3, (60, 2 * clusters))
    null = NullFit(errors - errors @ others @ others.T, np.ones(errors.shape))
    test, found = FlippedT(null, 1, plan), []
    assert test._refit_share > 0.7
    for test._are_many in (True, False):
        found.append(test.null_distribution(np.zeros(500), np.full(60, 9.0)))
    np.testing.assert_allclose(found[0].largest, found[1].largest, rtol=1e-4)
    passed = [sorted(np.hstack(own.passed).T.tolist()) for own in found]
    assert passed[0] == passed[1] != []
