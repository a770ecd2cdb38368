"""What a method declares, and the steps from its estimating equation to its effects."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.covariance.joint import JointGroup
from voxfc_cli.model.equations import Problem, Solution, solve
from voxfc_cli.model.inference.bootstrap import Signals, influences, refitted, spread_of
from voxfc_cli.model.inference.cr2 import ClusterCorrection
from voxfc_cli.model.inference.effects import Effects, fill
from voxfc_cli.model.inference.permutation import fit_without, null_test
from voxfc_cli.model.inference.tally import Pool
from voxfc_cli.model.inference.verdicts import Verdict
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics import Statistics

Source = Literal["scans", "fits"]
CLUSTERED_VALUES = 4_000_000  # pairs × clusters × functionals × β that are worked on at once


class Method(ABC):
    """One way to measure a pair's connectivity and regress it on the covariates."""

    # What its correlation is, to follow the words "r is".
    meaning: ClassVar[str]
    # Whose statistics it takes: those of the scans alone, or those of the Step 1 fits.
    source: ClassVar[Source] = "fits"
    # Whether it is handed the voxels of each pair as well.
    reads_voxels: ClassVar[bool] = False
    # Whether it divides by λ₁λ₂, and so rests on Step 1's kernel being right.
    uses_signals: ClassVar[bool] = False
    # Whether it pairs only voxels that are over --min-distance apart.
    uses_distance: ClassVar[bool] = False
    # Between whom it allows for a difference in local noise.
    allows_for_noise: ClassVar[Literal["nobody", "fits", "scans"]] = "nobody"

    @abstractmethod
    def problem(self, statistics: Statistics, signals: Signals | None, plan: Plan) -> Problem:
        """The estimating equation, with the data that it needs."""

    def begin(
        self, statistics: Statistics, signals: Signals | None, plan: Plan
    ) -> tuple[Problem, Effects]:
        """The problem, and effects that hold no more than the counts and first verdicts."""
        problem = self.problem(statistics, signals, plan)
        n = problem.counts.sum(axis=1).astype(int)
        effects = Effects.empty(n, np.where(n < 2, Verdict.TOO_FEW, Verdict.OK), plan)
        if plan.clusters:
            effects.n_clusters[:] = plan.clusters.present(problem.counts)
        return problem, effects

    def annotate(  # noqa: B027 (most methods add nothing)
        self, effects: Effects, pairs: Array, problem: Problem, solution: Solution, plan: Plan
    ) -> None:
        """Enter the columns that only this method has, for the pairs that were solved."""

    def estimate(
        self,
        statistics: Statistics,
        signals: Signals | None,
        plan: Plan,
        voxels: Sequence[JointGroup] = (),
        pool: Pool | None = None,
    ) -> Effects:
        """Estimate every functional of the plan, for a block of pairs, and add to the `pool`."""
        problem, effects = self.begin(statistics, signals, plan)
        pairs = np.flatnonzero(effects.verdict[:, 0] < Verdict.NO_SIGNAL)
        if not len(pairs):
            return effects

        carries = signals is not None and self.uses_signals and not plan.plug_in
        for places, own in plan.by_coverage(problem.counts[pairs]):
            values = len(places) * len(own.clusters or ()) * own.rows.size
            parts = np.clip(values // CLUSTERED_VALUES, 1, len(places))
            for part in np.array_split(pairs[places], parts):
                carried = signals.take(part) if signals and carries else None
                pooled = (pool or Pool.idle(len(effects.n))).take(part)
                self._enter(effects, part, problem.take(part), carried, own, pooled)
        return effects

    def _enter(
        self,
        effects: Effects,
        pairs: Array,
        problem: Problem,
        carried: Signals | None,
        plan: Plan,
        pool: Pool,
    ) -> None:
        solution = solve(problem, plan.basis)
        terms = problem.terms(solution.beta @ plan.basis.x.T, solution.rank)
        clustered = (
            ClusterCorrection(plan.basis, terms.weight, solution.blind, plan.clusters)
            if plan.clusters
            else None
        )
        influence = influences(terms, solution, carried, plan, clustered)
        covariance = linear = spread_of(influence, plan)
        if plan.refit:
            covariance, effects.failed_resamples[pairs] = refitted(problem, solution, carried, plan)
        corrections = fill(effects, pairs, solution, covariance, terms.weight, plan, clustered)
        self.annotate(effects, pairs, problem, solution, plan)
        scale = np.where(np.isfinite(effects.se[pairs]), corrections.scale, np.nan)
        pool.add_influences("influence", influence, scale, plan)
        shrink = np.ones_like(scale)
        if carried is not None and plan.permuted:
            # Permuting holds Step 1 fixed, so a score is cut by what Step 1 adds to its SE.
            held = influences(terms, solution, None, plan, clustered)
            pool.add_influences("held", held, scale, plan)
            fixed, whole = (np.einsum("pkk->pk", v) for v in (spread_of(held, plan), linear))
            shrink = np.sqrt(np.abs(np.divide(fixed, whole, out=shrink, where=whole > fixed)))
        for k in plan.permuted:
            own, null = fit_without(
                problem, solution.beta, np.isfinite(scale[:, k]), plan.rows[k], plan
            )
            if len(own):
                test, n = null_test(null, plan.rows[k], plan), effects.n[pairs[own]]
                cuts = test.squared_cut(
                    pool.threshold_of(k), corrections.df[own, k], n, solution.rank[own]
                )
                drawn = test.survey(effects.largest[k] ** 2, cuts)
                observed = test.observed.times(shrink[own, k])
                effects.statistic[pairs[own], k] = np.abs(observed.statistic)
                effects.largest[k] = np.sqrt(drawn.largest)
                pool.take(own).add_draws(k, null, observed, cuts, drawn)


def counts_of(volumes: Array, plan: Plan) -> Array:
    """1 for each row that has the pair and is in the design, else 0."""
    return ((volumes > 0) & plan.included).astype(float)
