"""`noise-matched` against its equation, finite differences and its definition."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from scipy import optimize

from tests.samples import plan_of, seeds
from voxfc_cli.checks.sites import fit_subsets
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.effects import Status
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.methods.noise_matched import lowest_reliability

METHOD = METHODS["noise-matched"]
N = 40
GROUPS = np.column_stack([np.ones(N), np.arange(N) % 2])


def statistics_of(c, s):
    volumes = np.ones_like(c)
    return Statistics(c=c, s=s, volumes=volumes, far_volumes=volumes, own_volumes=volumes)


def draw(rng):
    design = np.column_stack([GROUPS, rng.standard_normal(N)])
    s = rng.uniform(0.4, 0.95, (1, N))
    c = s * np.tanh(design @ [1.5, 0.4, -0.3] / 2) + 0.08 * rng.standard_normal(N)
    return design, statistics_of(c, s)


def root(c, s, mean, design):
    def equation(beta):
        m = np.tanh(design @ beta / 2)
        return design.T @ ((c - s / mean * m) / (1 - m**2))

    return optimize.root(equation, np.zeros(design.shape[1]), tol=1e-12).x


@given(seeds)
def test_it_solves_its_equation_over_the_analysed_rows(seed):
    design, statistics = draw(np.random.default_rng(seed))
    kept = np.arange(N) >= 4
    found = METHOD.estimate(statistics, None, plan_of(design * kept[:, None], included=kept))
    c, s = statistics.c[0, kept], statistics.s[0, kept]
    np.testing.assert_allclose(found.estimate[0], root(c, s, s.mean(), design[kept]), atol=1e-7)
    assert found.reliability[0] == pytest.approx(s.mean())


@given(seeds)
def test_the_curvature_is_the_slope_of_the_score(seed):
    rng = np.random.default_rng(seed)
    design, statistics = draw(rng)
    problem, eta = METHOD.problem(statistics, None, plan_of(design)), rng.normal(1, 1, (1, N))
    below, at, above = (problem.evaluate(eta + h, np.array([3])) for h in (-1e-6, 0, 1e-6))
    np.testing.assert_allclose(at.derivatives()[0], (below.score - above.score) / 2e-6, atol=1e-6)


def test_a_noisier_group_is_no_effect_even_where_the_signals_are_the_same():
    s = np.where(GROUPS[:, 1], 0.6, 0.9)[None]
    c = s * (1.02 + 0.01 * np.tile([1, 1, -1, -1], N // 4))  # which no ρ can give
    plan = plan_of(GROUPS)
    found = METHOD.estimate(statistics_of(c, s), None, plan)
    np.testing.assert_allclose(found.estimate[0], [2 * np.arctanh(0.75 * 1.02), 0], atol=1e-7)
    assert (
        METHODS["disattenuated"].estimate(statistics_of(c, s), None, plan).status == Status.RAN_OFF
    ).all()


def test_the_mean_reliability_stays_fixed_in_a_subset_and_in_each_resample():
    design, statistics = draw(np.random.default_rng(0))
    c, s, plan = statistics.c[0], statistics.s[0], plan_of(design, resamples=20)
    kept = s < np.median(s)
    found = fit_subsets(METHOD, statistics, None, kept[None], plan)
    np.testing.assert_allclose(found.estimate[0], root(c[kept], s[kept], s.mean(), design[kept]))

    # With a mean of its own in each resample, c = sρ would give s̄ρ a spread.
    exact = statistics_of(0.7 * statistics.s, statistics.s)
    assert METHOD.estimate(exact, None, replace(plan, refit=True)).se.max() < 1e-4


@given(seeds)
def test_the_lowest_reliability_is_that_of_the_worst_group_that_is_present(seed):
    rng = np.random.default_rng(seed)
    level, s = np.arange(N) % 4, rng.uniform(-0.1, 1, (1, N))
    counts = ((rng.random(N) < 0.9) & (level != seed % 5))[None] * 1.0
    means = [s[0, own].mean() for k in range(4) if (own := (level == k) & (counts[0] > 0)).any()]
    found = lowest_reliability(s, counts, plan_of(np.eye(4)[level]))
    assert found[0] == pytest.approx(min(means))


@pytest.mark.parametrize(
    ("s", "c", "status"),
    [
        (0.02, 0.01, Status.NO_RELIABILITY),
        (0.2, 0.5, Status.NO_RELIABILITY),
        (0.8, 0.99, Status.RAN_OFF),
        (0.3, 0.2, Status.OK),
    ],
)
def test_a_group_with_too_little_reliability_gives_no_number(s, c, status):
    wobble = 0.001 * np.tile([1, 1, -1, -1], N // 4)
    c, s = (np.where(GROUPS[:, 1], own, other)[None] for own, other in ((c, 0.5), (s, 0.9)))
    found = METHOD.estimate(statistics_of(c + wobble, s), None, plan_of(GROUPS))
    assert (found.status == status).all()
    assert np.isfinite(found.estimate).all() == (status == Status.OK)
