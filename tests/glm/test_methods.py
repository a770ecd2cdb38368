from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from scipy import optimize, stats

from benchmarks import dense
from benchmarks.effects import estimate_effects
from tests.samples import plan_of, seeds
from voxfc_cli.checks.noise import homogeneity_shifts
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Status
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.permutation import family_wise_p
from voxfc_cli.simulation.replicate import SampleFits, groups_of
from voxfc_cli.simulation.scenarios import Scenario, draw_sample

BETA = np.array([0.5, 0.4, -0.3])


def sample(rng, n=200, between=0.0, signal=0.4):
    design = np.column_stack([np.ones(n), np.arange(n) % 2, rng.standard_normal(n)])
    volumes, v0 = rng.integers(40, 200, (1, n)), rng.uniform(0.2, 0.4, (1, n))
    mu = 0.4 * np.tanh(design @ BETA / 2)
    y = mu + np.sqrt((mu**2 + v0) / volumes + between) * rng.standard_normal(n)
    statistics = {"y": y, "v0": v0, "volumes": volumes, "mean_z": 2 * y, "mean_cov": y}
    influence = 0.02 * rng.standard_normal((2, 1, n)) / np.sqrt(n)
    influence -= influence.mean(axis=2, keepdims=True)
    s = rng.uniform(0.5, 0.9, (1, n))
    c = s * np.tanh(design @ BETA / 2) + rng.standard_normal(n) / np.sqrt(volumes)
    statistics |= {"c": c, "s": s, "far_volumes": volumes, "own_volumes": volumes}
    return (
        design,
        statistics,
        Signals(np.full((2, 1, n), signal), influence, np.zeros((2, 1, n), bool)),
    )


def test_both_steps_give_the_dense_transcriptions_estimates():
    drawn = draw_sample(Scenario(participants=400, volumes=20, voxels=6), np.random.default_rng(0))
    first = SampleFits(drawn, groups_of(drawn, "none"))
    found = METHODS["latent"].estimate(
        first.statistics, first.signals("fitted"), plan_of(drawn.design)
    )
    expected, _ = dense.fit_both_steps(drawn.series, drawn.coordinates, drawn.design, analytic=True)
    np.testing.assert_allclose(found.estimate[0], expected, atol=1e-3)


@given(seeds)
def test_latent_maximises_the_scalar_likelihood(seed):
    design, statistics, signals = sample(np.random.default_rng(seed))

    def loss(beta):
        mu = 0.4 * np.tanh(design @ beta / 2)
        sd = np.sqrt((mu**2 + statistics["v0"]) / statistics["volumes"])
        return -stats.norm.logpdf(statistics["y"], mu, sd).sum()

    found = estimate_effects("latent", statistics, signals, plan_of(design))
    np.testing.assert_allclose(found.estimate[0], optimize.minimize(loss, BETA).x, atol=1e-5)


@pytest.mark.parametrize("between", [0, 0.01])
def test_voxel_solves_its_estimating_equation(between):
    design, statistics, _ = sample(np.random.default_rng(0), between=between)
    y, v0, volumes = (statistics[name][0] for name in ("y", "v0", "volumes"))

    def equation(beta):
        mu = np.tanh(design @ beta / 2)
        v = (mu**2 + v0) / volumes
        omega2 = max(0, np.sum((y - mu) ** 2) / (len(y) - 3) - v.mean())
        return design.T @ ((1 - mu**2) / 2 * (y - mu) / (v + omega2))

    found = estimate_effects("voxel", statistics, None, plan_of(design))
    np.testing.assert_allclose(found.estimate[0], optimize.root(equation, 0.4 * BETA).x, atol=1e-7)


@given(seeds)
def test_disattenuated_solves_its_estimating_equation(seed):
    design, statistics, _ = sample(np.random.default_rng(seed))
    found = estimate_effects("disattenuated", statistics, None, plan_of(design))
    expected = dense.disattenuated(statistics["c"][0], statistics["s"][0], design)
    np.testing.assert_allclose(found.estimate[0], expected, atol=1e-7)
    assert found.reliability[0] == pytest.approx(statistics["s"].mean())


def test_the_curvature_of_disattenuated_equals_finite_differences():
    design, statistics, _ = sample(np.random.default_rng(0))
    problem = METHODS["disattenuated"].problem(Statistics(**statistics), None, plan_of(design))
    eta, rank = 3 * (design @ BETA)[None], np.array([3])
    below, above = (problem.evaluate(eta + step, rank).score for step in (-1e-6, 1e-6))
    np.testing.assert_allclose(
        problem.evaluate(eta, rank).derivatives()[0], (below - above) / 2e-6, atol=1e-7
    )


@pytest.mark.parametrize(
    ("change", "status"),
    [
        (lambda x: {"c": x["c"] / 2, "s": x["s"] / 2}, Status.UNRELIABLE),
        (lambda x: {"c": x["s"] + 0.02}, Status.RAN_OFF),
        (lambda x: {"s": 0 * x["s"]}, Status.RAN_OFF),
        (lambda x: {"far_volumes": x["volumes"] * (np.arange(200) > 9)}, Status.SOME_TOO_SMALL),
        (lambda x: {"far_volumes": x["volumes"] * (np.arange(200) < 9)}, Status.TOO_SMALL),
        (lambda x: {"far_volumes": 0 * x["s"], "own_volumes": 0 * x["s"]}, Status.TOO_FEW),
    ],
)
def test_disattenuated_says_why_an_estimate_is_weak_or_absent(change, status):
    design, statistics, _ = sample(np.random.default_rng(0))
    found = estimate_effects(
        "disattenuated", statistics | change(statistics), None, plan_of(design)
    )
    assert (found.status == status).all()
    assert np.isnan(found.estimate).all() == (status >= Status.NO_SIGNAL)


@pytest.mark.parametrize("method", ["latent", "univariate", "full-mle"])
@pytest.mark.parametrize(("people", "status"), [(10, Status.SOME_MISFIT), (30, Status.MISFIT)])
def test_a_contradicted_fit_counts_against_the_methods_that_use_its_signal(method, people, status):
    design, statistics, signals = sample(np.random.default_rng(0))
    signals.misfit[1, 0, :people] = True
    assert (
        METHODS[method].begin(Statistics(**statistics), signals, plan_of(design))[1].status
        == status
    ).all()
    assert not estimate_effects("voxel", statistics, signals, plan_of(design)).status.any()


def test_roi_mean_is_least_squares_with_robust_errors():
    design, statistics, _ = sample(np.random.default_rng(0))
    found = estimate_effects("roi-mean", statistics, None, plan_of(design, resamples=20_000))
    expected = sm.OLS(statistics["mean_z"][0], design).fit(cov_type="HC2")
    np.testing.assert_allclose(found.estimate[0], expected.params, atol=1e-10)
    np.testing.assert_allclose(found.se[0], expected.bse, rtol=0.03)


def test_univariate_is_least_squares_on_the_clipped_logit():
    design, statistics, signals = sample(np.random.default_rng(0))
    statistics["mean_cov"] = np.clip(statistics["y"], -0.39, 0.39)
    statistics["mean_cov"][0, :3] = 0.5
    found = estimate_effects("univariate", statistics, signals, plan_of(design))
    rho = np.minimum(statistics["mean_cov"][0] / 0.4, 1 - 1e-6)
    expected = sm.OLS(np.log((1 + rho) / (1 - rho)), design).fit()
    np.testing.assert_allclose(found.estimate[0], expected.params, atol=1e-8)
    np.testing.assert_allclose(found.se_analytic[0], expected.bse, rtol=1e-8)
    assert found.n_clipped[0] == 3


@pytest.mark.parametrize("method", ["latent", "univariate"])
def test_the_scores_derivatives_equal_finite_differences(method):
    design, statistics, signals = sample(np.random.default_rng(0))
    problem, eta = (
        METHODS[method].problem(Statistics(**statistics), signals, plan_of(design)),
        (design @ BETA)[None],
    )

    def score(shift, stretch):
        return (
            replace(problem, scale=problem.scale * np.exp(stretch))
            .evaluate(eta + shift, np.array([3]))
            .score
        )

    by_eta, by_scale = problem.evaluate(eta, np.array([3])).derivatives()
    np.testing.assert_allclose(by_eta, (score(-1e-6, 0) - score(1e-6, 0)) / 2e-6, atol=1e-5)
    np.testing.assert_allclose(by_scale, (score(0, 1e-6) - score(0, -1e-6)) / 2e-6, atol=1e-5)


@pytest.mark.parametrize("plug_in", [False, True])
@pytest.mark.parametrize("method", ["latent", "disattenuated", "voxel", "roi-mean"])
def test_linearised_bootstrap_matches_the_refitted_one(method, plug_in):
    design, statistics, signals = sample(np.random.default_rng(0), n=500)
    plan = plan_of(design, groups=np.arange(500) // 125, resamples=1000, plug_in=plug_in)
    linear, refit = (
        estimate_effects(method, statistics, signals, replace(plan, refit=r)) for r in (False, True)
    )
    np.testing.assert_array_equal(linear.estimate, refit.estimate)
    np.testing.assert_allclose(linear.se, refit.se, rtol=0.02)


def test_carrying_step_one_adds_the_delta_methods_variance():
    design, statistics, signals = sample(np.random.default_rng(0), n=400)
    plan = plan_of(design[:, :1], resamples=20_000)
    carried, plug_in = (
        estimate_effects("latent", statistics, signals, replace(plan, plug_in=p))
        for p in (False, True)
    )
    variance_of_log_scale = np.square(signals.influence.sum(axis=0) / 0.8).sum()
    added = np.sinh(carried.estimate.item()) ** 2 * variance_of_log_scale
    assert carried.se.item() ** 2 - plug_in.se.item() ** 2 == pytest.approx(added, rel=0.15)


@pytest.mark.parametrize(
    ("people", "signal", "shift", "status"),
    [
        (10, 0.005, 0, Status.SOME_NO_SIGNAL),
        (30, 0.005, 0, Status.NO_SIGNAL),
        (10, 0.4, 0.5, Status.SOME_BEYOND_RANGE),
        (30, 0.4, 0.5, Status.BEYOND_RANGE),
        (30, 0.4, 0, Status.OK),
    ],
)
def test_groups_that_contradict_latent_are_counted(people, signal, shift, status):
    design, statistics, signals = sample(np.random.default_rng(0))
    signals.values[0, 0, :people] = signal
    statistics["y"][0, :people] += shift
    plan = plan_of(design, groups=(np.arange(200) >= people) * 1)
    found = estimate_effects("latent", statistics, signals, plan)
    assert (found.status == status).all()
    assert np.isnan(found.estimate).all() == (status >= Status.NO_SIGNAL)
    assert np.isfinite(estimate_effects("voxel", statistics, signals, plan).se).all()


def test_a_fit_that_runs_off_has_no_numbers():
    design, statistics, signals = sample(np.random.default_rng(0))
    statistics["y"][0, 1::2] += 0.5
    found = estimate_effects("latent", statistics, signals, plan_of(design, own_fits=True))
    assert (found.status == Status.RAN_OFF).all()
    assert np.isnan(found.estimate).all()


@pytest.mark.parametrize("refit", [False, True])
@pytest.mark.parametrize(("left", "status"), [(0, Status.TERM_UNSEEN), (1, Status.ONE_PARTICIPANT)])
def test_a_level_that_lacks_the_pair_gets_no_number(left, status, refit):
    design, statistics, _ = sample(np.random.default_rng(0))
    statistics["volumes"][0, 1 + 2 * left :: 2] = 0
    found = estimate_effects("roi-mean", statistics, None, plan_of(design, refit=refit))
    assert found.status[0].tolist() == [Status.OK, status, Status.OK]
    kept = statistics["volumes"][0] > 0
    expected = np.linalg.lstsq(design[kept], statistics["mean_z"][0, kept], rcond=None)[0]
    np.testing.assert_allclose(found.estimate[0], expected * [1, np.nan, 1], atol=1e-8)


def test_resamples_that_lose_a_level_are_counted():
    design, statistics, _ = sample(np.random.default_rng(0), n=40)
    design[:, 1] = np.arange(40) < 2
    plan = plan_of(design, refit=True)
    found = estimate_effects("roi-mean", statistics, None, plan)
    assert found.failed_resamples[0].tolist() == [0, (plan.counts[:, :2].sum(axis=1) == 0).sum(), 0]


def test_homogeneity_is_flagged_only_where_it_moves():
    rng = np.random.default_rng(0)
    design = sample(rng)[0]
    homogeneity = 0.5 + 0.05 * rng.standard_normal((3, 200))
    homogeneity[1] -= 0.1 * design[:, 1]
    assert homogeneity_shifts(homogeneity, plan_of(design))[:, 1].tolist() == [False, True, False]


def test_family_wise_p_holds_when_step_one_is_grouped_by_the_tested_term():
    rng, draws, n = np.random.default_rng(0), 1000, 200
    groups = np.arange(n) % 2
    influence = 0.04 * rng.standard_normal((2, draws, n)) / np.sqrt(n / 2)
    errors = (influence @ np.eye(2)[groups])[:, :, groups]
    signals = Signals(0.4 + errors, influence - errors / (n / 2), np.zeros(errors.shape, bool))
    y = 0.2 + np.sqrt(0.34 / 100) * rng.standard_normal((draws, n))
    statistics = {"y": y, "v0": np.full(y.shape, 0.3), "volumes": np.full(y.shape, 100)}
    design = np.column_stack([np.ones(n), groups])
    plan = plan_of(design, groups=groups, permuted=[1], n_permutations=999, sites=0 * groups)

    def false_positives(plan):
        scores = estimate_effects("latent", statistics, signals, plan).statistic[:, 1]
        first = {name: values[:1] for name, values in statistics.items()}
        null = estimate_effects("latent", first, signals.take(np.arange(1)), plan).largest[1]
        return np.mean(family_wise_p(scores, null, 0) < 0.05)

    assert false_positives(plan) < 0.07
    assert false_positives(replace(plan, plug_in=True)) > 0.3


@pytest.mark.parametrize("refit", [False, True])
def test_homogeneity_uses_the_resamples_that_were_drawn_for_the_effects(monkeypatch, refit):
    design, statistics, _ = sample(np.random.default_rng(0))
    plan = plan_of(design, refit=refit).drawn()
    monkeypatch.delattr(np.random, "default_rng")
    assert homogeneity_shifts(statistics["mean_z"], plan).all()
