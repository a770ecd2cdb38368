"""Clustered rows against a paired t-test, diff-diff's CR2, dense formulas and brute force."""

from dataclasses import replace
from itertools import product
from typing import get_args

import numpy as np
import pytest
from diff_diff.linalg import compute_robust_vcov
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

from benchmarks.effects import estimate_effects
from tests.samples import plan_of, seeds
from voxfc_cli.glm import permutation
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.clusters import ClusterCorrection, Clusters
from voxfc_cli.glm.effects import Status
from voxfc_cli.settings import DesignName
from voxfc_cli.significance import t_test
from voxfc_cli.simulation.designs import Schedule, draw_schedule

designs = st.sampled_from(get_args(DesignName))


def declared(schedule, **changes):
    return schedule.declared(plan_of(schedule.design, **changes))


def exactly(plan):
    """The plan with the sandwich in place of resampling."""
    plan = replace(plan, resamples=2 * 10**9)
    vars(plan).update(counts_root=np.eye(len(plan.clusters)), strata=[])
    return plan


def least_squares(z, plan, present=True):
    z = np.atleast_2d(z)
    arrays = {"mean_z": z, "volumes": np.ones_like(z) * present}
    return estimate_effects("roi-mean", arrays, None, plan)


def values_for(schedule, rng, pairs=1):
    """Skewed, alike within clusters, and higher in those who missed visits."""
    cluster = schedule.table.cluster.to_numpy()
    shared, own = rng.exponential(size=(2, pairs, len(cluster)))
    return shared[:, cluster] + own + 3 * np.abs(schedule.absence())


def unequal_families(rng, columns=3):
    labels = rng.permutation(np.arange(12).repeat(rng.integers(1, 7, 12)))
    x = rng.standard_normal((len(labels), columns)) + rng.standard_normal((12, columns))[labels]
    x[:, 0] = 1
    return x, labels


@given(seeds, st.integers(4, 30))
def test_a_balanced_crossover_is_a_paired_t_test(seed, people):
    rng = np.random.default_rng(seed)
    schedule = draw_schedule("crossover", people, rng)
    z = values_for(schedule, rng)[0]
    found, wanted = least_squares(z, exactly(declared(schedule))), stats.ttest_rel(z[1::2], z[::2])
    assert found.estimate[0, 1] / found.se[0, 1] == pytest.approx(wanted.statistic)
    assert found.df[0, 1] == pytest.approx(people - 1)
    assert t_test(found.estimate, found.se, found.df)[0][0, 1] == pytest.approx(wanted.pvalue)
    assert (found.n[0], found.n_clusters[0]) == (2 * people, people)


@given(seeds)
def test_errors_and_degrees_of_freedom_are_those_of_diff_diff(seed):
    rng = np.random.default_rng(seed)
    x, labels = unequal_families(rng)
    z = rng.standard_normal(len(x)) + rng.standard_normal(12)[labels]
    beta = np.linalg.lstsq(x, z, rcond=None)[0]
    covariance, df = compute_robust_vcov(
        x, z - x @ beta, labels, vcov_type="hc2_bm", return_dof=True
    )
    plan = plan_of(x, clusters=Clusters.of(labels), resamples=20_000)
    exact, resampled = least_squares(z, exactly(plan)), least_squares(z, plan)
    np.testing.assert_allclose(exact.estimate[0], beta)
    np.testing.assert_allclose(exact.se[0] ** 2, np.diag(covariance))
    np.testing.assert_allclose(exact.df[0], df)
    np.testing.assert_allclose(resampled.se, exact.se, rtol=0.03)


def dense_influences(x, labels):
    """For each cluster, the matrix from the errors to its CR2 influence on β."""
    solver = np.linalg.pinv(x)
    residuals = np.eye(len(x)) - x @ solver
    return [
        solver[:, own] @ linalg.inv(linalg.sqrtm(residuals[np.ix_(own, own)])) @ residuals[own]
        for own in (np.flatnonzero(labels == label) for label in np.unique(labels))
    ]


@given(seeds)
def test_weighted_joint_degrees_of_freedom_match_the_dense_formula(seed):
    rng = np.random.default_rng(seed)
    x, labels = unequal_families(rng, 4)
    weights, plan = rng.uniform(0.3, 3, len(x)), plan_of(x, clusters=Clusters.of(labels))
    white = x * np.sqrt(weights)[:, None]
    root = linalg.inv(linalg.sqrtm(linalg.inv(white.T @ white)[1:, 1:]))
    p = [root @ part[1:] for part in dense_influences(white, labels)]
    variance = sum(np.trace(m := a @ b.T) ** 2 + np.trace(m @ m) for a, b in product(p, p))
    correction = ClusterCorrection(plan.basis, weights[None], np.zeros((1, 4, 4)), plan.clusters)
    assert correction.joint_degrees(plan.basis_contrasts[1:])[0] == pytest.approx(3 * 4 / variance)


def test_the_variance_is_unbiased_when_clusters_are_drawn_within_groups():
    rng = np.random.default_rng(0)
    schedule = draw_schedule("families", 66, rng)
    plan = declared(schedule, groups=schedule.table.cluster.to_numpy() % 4, resamples=20_000)
    assert [len(stratum) for stratum in plan.strata] == [5] * 4
    # Over the unit vectors, the sum of a quadratic form is its mean under white noise.
    found, x = least_squares(np.eye(66), plan), schedule.design
    np.testing.assert_allclose((found.se**2).sum(axis=0), np.diag(linalg.inv(x.T @ x)), rtol=0.03)


def test_families_that_span_groups_are_drawn_together():
    labels = np.arange(20).repeat(2)
    groups = np.where(labels < 6, np.arange(40) % 2, labels % 2)
    plan = plan_of(np.ones((40, 1)), clusters=Clusters.of(labels), groups=groups)
    assert [stratum.tolist() for stratum in plan.strata] == [
        [*range(6)],
        [*range(6, 20, 2)],
        [*range(7, 20, 2)],
    ]


def fixed_effects(schedule, z, present):
    """The last coefficient, with an intercept for each person."""
    people = np.eye(schedule.table.person.max() + 1)[schedule.table.person]
    x = np.hstack([people, schedule.design])[present]
    return np.linalg.lstsq(x, z[present], rcond=None)[0][-1]


@given(seeds, st.sampled_from(["crossover", "crossover-unbalanced", "longitudinal"]))
def test_within_terms_equal_fixed_effects_whichever_rows_a_pair_has(seed, design):
    rng = np.random.default_rng(seed)
    schedule = draw_schedule(design, 40, rng)
    z = values_for(schedule, rng, 4)
    present = rng.random(z.shape) >= np.array([0, 0.02, 0.1, 0.2])[:, None]
    wanted = [fixed_effects(schedule, *pair) for pair in zip(z, present, strict=True)]
    found = least_squares(z, declared(schedule), present)
    np.testing.assert_allclose(found.estimate[:, -1], wanted, atol=1e-8)


def test_a_pair_that_nobody_has_twice_gets_no_within_estimate():
    rng = np.random.default_rng(0)
    schedule = draw_schedule("crossover-unbalanced", 20, rng)
    present = (schedule.table.person % 2 == schedule.table.drug).to_numpy()
    found = least_squares(values_for(schedule, rng), declared(schedule), present)
    assert found.status[0, 1] == Status.TERM_UNSEEN
    assert np.isnan(found.estimate[0, 1])


def test_the_one_person_who_missed_a_visit_does_not_cost_the_other_terms():
    rng = np.random.default_rng(0)
    table = draw_schedule("crossover", 12, rng).table.assign(group=lambda t: t.person % 2)
    schedule = Schedule(table[1:].reset_index(drop=True), "group * drug")
    z = values_for(schedule, rng)[0]
    rest = Schedule(table[2:].reset_index(drop=True), "group * drug")
    found, wanted = (least_squares(v, declared(s)) for v, s in ((z, schedule), (z[1:], rest)))
    np.testing.assert_allclose(found.estimate, wanted.estimate)
    assert np.isfinite(found.se).all()


def test_a_term_that_one_family_carries_has_no_error():
    rng = np.random.default_rng(0)
    x, labels = unequal_families(rng)
    x[:, 2] = labels == np.bincount(labels).argmax()
    found = least_squares(rng.standard_normal(len(x)), plan_of(x, clusters=Clusters.of(labels)))
    assert found.status[0, 1:].tolist() == [Status.OK, Status.ONE_CLUSTER]


def test_copies_within_clusters_add_nothing_not_even_through_step_one():
    rng, n = np.random.default_rng(0), 60
    x = np.column_stack([np.ones(n), np.arange(n) % 2])
    y, influence = 0.2 + 0.05 * rng.standard_normal((1, n)), rng.normal(0, 0.01, (2, 1, n))
    influence -= influence.mean(axis=2, keepdims=True)

    def errors(copies, **changes):
        rows = np.arange(n).repeat(copies)
        arrays = {"y": y, "v0": np.full_like(y, 0.25), "volumes": np.full_like(y, 100)}
        shared = influence[..., rows] / copies
        signals = Signals(np.full_like(shared, 0.4), shared, np.zeros(shared.shape, dtype=bool))
        plan = plan_of(x[rows], clusters=Clusters.of(rows), **changes)
        return estimate_effects(
            "latent", {k: v[:, rows] for k, v in arrays.items()}, signals, plan
        ).se

    np.testing.assert_allclose(errors(3), errors(1), rtol=1e-6)
    assert errors(3)[0, 0] > 2 * errors(3, plug_in=True)[0, 0]


def robust_t(x, z, labels):
    solver = np.linalg.pinv(x)
    influences = np.bincount(labels, solver[-1] * (z - x @ solver @ z))
    return abs(solver[-1] @ z) / np.linalg.norm(influences)


@given(seeds)
def test_sign_flips_equal_refitting_every_flipped_data_set(seed):
    rng = np.random.default_rng(seed)
    x, labels = unequal_families(rng)
    z, clusters = rng.standard_normal((3, len(x))), Clusters.of(labels)
    plan = plan_of(x, clusters=clusters, permuted=[2], n_permutations=10)
    found, residuals = least_squares(z, plan), z - z @ x[:, :2] @ np.linalg.pinv(x[:, :2])
    wanted = [
        max(robust_t(x, own * signs[clusters.of_row], labels) for own in residuals)
        for signs in plan.signs
    ]
    np.testing.assert_allclose(found.largest[2], wanted, rtol=0.01)
    np.testing.assert_allclose(
        found.statistic[:, 2], [robust_t(x, v, labels) for v in z], rtol=0.01
    )


@pytest.mark.parametrize("design", get_args(DesignName))
def test_skipping_unpromising_refits_changes_no_maximum(design, monkeypatch):
    rng = np.random.default_rng(0)
    schedule = draw_schedule(design, 200, rng)
    last = len(schedule.terms) - 1
    plan, z = (
        declared(schedule, permuted=[last], n_permutations=500),
        values_for(schedule, rng, 300),
    )
    with monkeypatch.context() as patch:
        patch.setattr(permutation.FlippedT, "_refit_all", None)  # so it cannot be the one used
        spared = least_squares(z, plan).largest[last]
    monkeypatch.setattr(permutation, "MANY_CLUSTERS", np.inf)
    np.testing.assert_allclose(spared, least_squares(z, plan).largest[last], rtol=1e-4)


@given(seeds, designs)
def test_the_order_of_rows_changes_nothing(seed, design):
    rng = np.random.default_rng(seed)
    schedule = draw_schedule(design, 30, rng)
    z, order = values_for(schedule, rng)[0], rng.permutation(len(schedule.table))
    shuffled = Schedule(schedule.table.iloc[order].reset_index(drop=True), schedule.formula)
    first = least_squares(z, exactly(declared(schedule)))
    second = least_squares(z[order], exactly(declared(shuffled)))
    for name in ("estimate", "se", "df"):
        np.testing.assert_allclose(getattr(first, name), getattr(second, name), rtol=1e-6)
