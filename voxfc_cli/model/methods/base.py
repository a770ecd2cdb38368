"""What a method declares, and the steps from its estimating equation to its effects."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.covariance.joint import JointGroup
from voxfc_cli.model.equations import Problem, Solution, solve
from voxfc_cli.model.inference.bootstrap import Signals, linearised, refitted
from voxfc_cli.model.inference.cr2 import ClusterCorrection
from voxfc_cli.model.inference.effects import Effects, fill
from voxfc_cli.model.inference.permutation import permuted_scores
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
    ) -> Effects:
        """Estimate every functional of the plan, for a block of pairs."""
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
                self._enter(effects, part, problem.take(part), carried, own)
        return effects

    def _enter(
        self, effects: Effects, pairs: Array, problem: Problem, carried: Signals | None, plan: Plan
    ) -> None:
        solution = solve(problem, plan.basis)
        terms = problem.terms(solution.beta @ plan.basis.x.T, solution.rank)
        clustered = (
            ClusterCorrection(plan.basis, terms.weight, solution.blind, plan.clusters)
            if plan.clusters
            else None
        )
        if plan.refit:
            covariance, effects.failed_resamples[pairs] = refitted(problem, solution, carried, plan)
        else:
            covariance = linearised(terms, solution, carried, plan, clustered)
        fill(effects, pairs, solution, covariance, terms.weight, plan, clustered)
        self.annotate(effects, pairs, problem, solution, plan)
        for k in plan.permuted:
            tested = np.isfinite(effects.se[pairs, k])
            effects.statistic[pairs, k], effects.largest[k] = permuted_scores(
                problem, solution.beta, tested, plan.rows[k], effects.largest[k], plan
            )
        if carried is not None and plan.permuted:
            # Permuting holds Step 1 fixed, so a score is cut by what Step 1 adds to its SE.
            moving = linearised(terms, solution, carried, plan) if plan.refit else covariance
            held = linearised(terms, solution, None, plan, clustered)
            fixed, whole = np.einsum("pkk->pk", held), np.einsum("pkk->pk", moving)
            share = np.divide(fixed, whole, out=np.ones_like(fixed), where=whole > fixed)
            effects.statistic[pairs] *= np.sqrt(np.abs(share))


def counts_of(volumes: Array, plan: Plan) -> Array:
    """1 for each row that has the pair and is in the design, else 0."""
    return ((volumes > 0) & plan.included).astype(float)
