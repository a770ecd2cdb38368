"""Step 2: covariate effects on a block of region pairs, by one method."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.bootstrap import Signals, linearised, refitted
from voxfc_cli.model.equations import CLIP, Kind, Problem, Solution, Terms, solve
from voxfc_cli.model.inference import SmallSample, benjamini_hochberg, t_test, wald_test
from voxfc_cli.model.permutation import permuted_scores
from voxfc_cli.model.plan import Plan

MIN_SIGNAL = 0.01
MAX_CONTRADICTING_SHARE = 0.1
MAX_FAILED_SHARE = 0.1
EQUATIONS: dict[str, tuple[Kind, str]] = {
    "latent": ("latent", "y"),
    "voxel": ("voxel", "y"),
    "roi-mean": ("linear", "mean_z"),
    "univariate": ("ratio", "mean_cov"),
}


class Verdict(IntEnum):
    """What became of an estimate. From NO_SIGNAL on it has no numbers."""

    OK = 0
    SOME_NO_SIGNAL = 1
    SOME_BEYOND_RANGE = 2
    RESAMPLES_FAILED = 3
    NO_SIGNAL = 4
    BEYOND_RANGE = 5
    RAN_OFF = 6
    TOO_FEW = 7
    TERM_UNSEEN = 8
    ONE_PARTICIPANT = 9


@dataclass
class Effects:
    """Arrays are pairs × functionals unless noted."""

    estimate: Array
    se: Array
    se_analytic: Array
    df: Array
    verdict: Array
    failed_resamples: Array
    statistic: Array  # what the family-wise test ranks
    n: Array  # per pair
    n_clipped: Array  # per pair
    joint: Array  # pairs × joint tests × (F, denominator df, p)
    largest: Array  # functionals × permutations

    @classmethod
    def empty(cls, n: Array, verdict: Array, plan: Plan) -> "Effects":
        shape = (len(n), len(plan.functionals))
        estimate, se, se_analytic, df, statistic = np.full((5, *shape), np.nan)
        return cls(
            estimate,
            se,
            se_analytic,
            df,
            np.broadcast_to(verdict[:, None], shape).astype(np.int8),
            np.zeros(shape, dtype=np.int32),
            statistic,
            n,
            np.zeros(len(n), dtype=int),
            np.full((len(n), len(plan.joint), 3), np.nan),
            np.zeros((shape[1], plan.n_permutations)),
        )

    @classmethod
    def join(cls, blocks: list["Effects"]) -> "Effects":
        """The results of consecutive blocks of pairs, as one."""
        by_pair = [f.name for f in fields(cls) if f.name != "largest"]
        joined = {name: np.concatenate([getattr(b, name) for b in blocks]) for name in by_pair}
        return cls(**joined, largest=np.max([block.largest for block in blocks], axis=0))


def make_problem(
    method: str, statistics: dict[str, Array], signals: Signals | None, plan: Plan
) -> Problem:
    kind, response = EQUATIONS[method]
    present = statistics["volumes"] > 0
    one = np.ones((1, 1))
    return Problem(
        kind,
        statistics[response],
        (present & plan.included).astype(float),
        np.where(present, statistics["v0"], 1) if response == "y" else one,
        np.maximum(statistics["volumes"], 1),
        one if signals is None else signals.scale,
    )


def identification(statistics: dict[str, Array], signals: Signals, plan: Plan) -> Array:
    """Whether Step 1 leaves room for a regional correlation between −1 and 1, for each pair."""
    present = (statistics["volumes"] > 0) & plan.included
    silent = present & (signals.values.min(axis=0) < MIN_SIGNAL)
    beyond = np.zeros_like(silent)
    if not plan.own_fits:
        sizes = np.maximum(present @ plan.membership, 1)

        def group_mean(values: Array) -> Array:
            return (values * present) @ plan.membership / sizes

        y, mean = statistics["y"], group_mean(statistics["y"])
        scatter = group_mean((y - mean[:, plan.groups]) ** 2) * sizes / np.maximum(sizes - 1, 1)
        sampling = group_mean(statistics["v0"] / np.maximum(statistics["volumes"], 1))
        error = np.sqrt(np.where(sizes > 2, scatter, np.maximum(scatter, sampling)) / sizes)
        outside = np.abs(mean) > group_mean(signals.scale) + 3 * error
        beyond = present & ~silent & outside[:, plan.groups]
    n_silent, n_beyond = silent.sum(axis=1), beyond.sum(axis=1)
    many = n_silent + n_beyond > MAX_CONTRADICTING_SHARE * present.sum(axis=1)
    return np.select(
        [many & (n_silent >= n_beyond), many, n_silent > 0, n_beyond > 0],
        [
            Verdict.NO_SIGNAL,
            Verdict.BEYOND_RANGE,
            Verdict.SOME_NO_SIGNAL,
            Verdict.SOME_BEYOND_RANGE,
        ],
        Verdict.OK,
    )


def estimate_effects(
    method: str, statistics: dict[str, Array], signals: Signals | None, plan: Plan
) -> Effects:
    """Estimate every functional of the plan. Only `latent` and `univariate` use the signals."""
    if method not in ("latent", "univariate"):
        signals = None
    problem = make_problem(method, statistics, signals, plan)
    n = problem.counts.sum(axis=1).astype(int)
    verdict = np.zeros_like(n) if signals is None else identification(statistics, signals, plan)
    effects = Effects.empty(n, np.where(n < 2, Verdict.TOO_FEW, verdict), plan)
    pairs = np.flatnonzero(effects.verdict[:, 0] < Verdict.NO_SIGNAL)
    if not len(pairs):
        return effects

    problem = problem.take(pairs)
    carried = None if signals is None or plan.plug_in else signals.take(pairs)
    solution = solve(problem, plan.basis)
    terms = Terms(problem, solution.beta @ plan.basis.x.T, solution.rank)
    if plan.refit:
        covariance, effects.failed_resamples[pairs] = refitted(problem, solution, carried, plan)
    else:
        covariance = linearised(terms, solution, carried, plan)
    fill(effects, pairs, solution, covariance, terms.weight, plan)
    if problem.kind == "ratio":
        effects.n_clipped[pairs] = (problem.counts * (np.abs(problem.ratio) >= CLIP)).sum(axis=1)
        residual = np.square(terms.score).sum(axis=1) / np.maximum(n[pairs] - solution.rank, 1)
        inverse = plan.basis.invert(terms.weight, solution.blind)
        unscaled = np.einsum("ka,pab,kb->pk", plan.rows, inverse, plan.rows)
        effects.se_analytic[pairs] = np.sqrt(residual[:, None] * unscaled)
        effects.se_analytic[np.isnan(effects.se)] = np.nan
    for k in plan.permuted:
        tested = np.isfinite(effects.se[pairs, k])
        effects.statistic[pairs, k], effects.largest[k] = permuted_scores(
            problem, solution.beta, tested, plan.rows[k], plan
        )
    if carried is not None and plan.permuted:
        # Permuting holds Step 1 fixed, so a score is cut by what Step 1 adds to its SE.
        fixed, whole = (
            np.einsum("pkk->pk", linearised(terms, solution, s, plan)) for s in (None, carried)
        )
        share = np.divide(fixed, whole, out=np.ones_like(fixed), where=whole > fixed)
        effects.statistic[pairs] *= np.sqrt(np.abs(share))
    return effects


def fill(
    effects: Effects,
    pairs: Array,
    solution: Solution,
    covariance: Array,
    weights: Array,
    plan: Plan,
) -> None:
    """Enter the estimates of these pairs with their SEs, degrees of freedom and verdicts."""
    n = effects.n[pairs]
    small_sample = SmallSample(plan.basis, weights, solution.blind)
    roots = np.sqrt(small_sample.variance_factors(plan.rows, plan.strata))
    covariance = covariance * roots[:, :, None] * roots[:, None, :]
    variance = np.einsum("pkk->pk", covariance)
    df = np.column_stack([small_sample.degrees(row[None]) for row in plan.rows])
    shaky = effects.failed_resamples[pairs] > MAX_FAILED_SHARE * plan.resamples
    verdict = np.select(
        [
            (n <= solution.rank)[:, None],
            ~solution.converged[:, None],
            ~solution.estimable(plan.rows),
            np.isnan(df),
            np.isnan(variance),
            shaky,
        ],
        [
            Verdict.TOO_FEW,
            Verdict.RAN_OFF,
            Verdict.TERM_UNSEEN,
            Verdict.ONE_PARTICIPANT,
            Verdict.RAN_OFF,
            Verdict.RESAMPLES_FAILED,
        ],
        effects.verdict[pairs],
    )
    shown = np.where(verdict < Verdict.NO_SIGNAL, 1.0, np.nan)
    estimate = solution.beta @ plan.rows.T * shown
    effects.verdict[pairs], effects.estimate[pairs] = verdict, estimate
    effects.se[pairs], effects.df[pairs] = np.sqrt(np.abs(variance)) * shown, df * shown
    for number, rows in enumerate(plan.joint):
        together = covariance[:, rows][:, :, rows]
        degrees = small_sample.degrees(plan.rows[rows])
        effects.joint[pairs, number] = np.column_stack(
            wald_test(estimate[:, rows], together, degrees)
        )


def homogeneity_shifts(homogeneity: Array, plan: Plan) -> Array:
    """Where regional homogeneity moves with a functional, at an FDR of 5% over the regions.

    `homogeneity` is regions × participants, NaN where absent. Returns regions × functionals.
    """
    present = np.isfinite(homogeneity)
    statistics = {"mean_z": np.where(present, homogeneity, 0), "volumes": present * 1.0}
    plain = replace(plan, refit=False, permuted=[], n_permutations=0, joint=[])
    found = estimate_effects("roi-mean", statistics, None, plain)
    return benjamini_hochberg(t_test(found.estimate, found.se, found.df)[0]) < 0.05
