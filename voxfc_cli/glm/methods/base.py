"""What a method declares, and the steps from its estimating equation to its effects."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals, bootstrap_covariance, influences, refitted
from voxfc_cli.glm.clusters import ClusterCorrection
from voxfc_cli.glm.effects import Effects, Status, fill
from voxfc_cli.glm.equations import Problem, Solution, solve
from voxfc_cli.glm.networks import NetworkDefinition
from voxfc_cli.glm.permutation import fit_without, null_test
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.joint import JointGroup

StatisticsSource = Literal["scans", "fits"]
CLUSTERED_VALUES = 4_000_000  # pairs × clusters × functionals × β that are worked on at once


@dataclass(frozen=True)
class Scale:
    """The scale on which a method's effects add up, and the way from it back to a correlation."""

    name: str  # as a formula in r, for tables, figures and the methods paragraph
    to_correlation: Callable[[Array], Array]


# The paper's scale, which is twice Fisher's z.
TWICE_FISHER_Z = Scale("2·artanh(r)", lambda values: np.tanh(values / 2))


class Method(ABC):
    """One way to measure a pair's connectivity and regress it on the covariates."""

    # What its correlation is, to follow the words "r is".
    meaning: ClassVar[str]
    # The scale of its linear predictor, and so of its effects.
    scale: ClassVar[Scale]
    # Whose statistics it takes: those of the scans alone, or those of the Step 1 fits.
    source: ClassVar[StatisticsSource] = "fits"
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
        effects = Effects.empty(n, np.where(n < 2, Status.TOO_FEW, Status.OK), plan)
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
        networks: NetworkDefinition | None = None,
    ) -> Effects:
        """Estimate every contrast of the plan for a block of pairs, and add to the network sums."""
        problem, effects = self.begin(statistics, signals, plan)
        pairs = np.flatnonzero(effects.status[:, 0] < Status.NO_SIGNAL)
        if not len(pairs):
            return effects

        carries = signals is not None and self.uses_signals and not plan.plug_in
        for places, own in plan.by_coverage(problem.counts[pairs]):
            values = len(places) * len(own.clusters or ()) * own.rows.size
            parts = np.clip(values // CLUSTERED_VALUES, 1, len(places))
            for part in np.array_split(pairs[places], parts):
                carried = signals.take(part) if signals and carries else None
                pooled = (networks or NetworkDefinition.idle(len(effects.n))).take(part)
                self._enter(effects, part, problem.take(part), carried, own, pooled)
        return effects

    def _enter(
        self,
        effects: Effects,
        pairs: Array,
        problem: Problem,
        carried: Signals | None,
        plan: Plan,
        networks: NetworkDefinition,
    ) -> None:
        solution = solve(problem, plan.basis)
        terms = problem.terms(solution.beta @ plan.basis.x.T, solution.rank)
        clustered = (
            ClusterCorrection(plan.basis, terms.weight, solution.null_space, plan.clusters)
            if plan.clusters
            else None
        )
        influence = influences(terms, solution, carried, plan, clustered)
        covariance = linear = bootstrap_covariance(influence, plan)
        if plan.refit:
            covariance, effects.failed_resamples[pairs] = refitted(problem, solution, carried, plan)
        corrections = fill(effects, pairs, solution, covariance, terms.weight, plan, clustered)
        self.annotate(effects, pairs, problem, solution, plan)
        scale = np.where(np.isfinite(effects.se[pairs]), corrections.scale, np.nan)
        networks.add_influences("influence", influence, scale, plan)
        shrink = np.ones_like(scale)
        if carried is not None and plan.permuted:
            # Permuting holds Step 1 fixed, so a score is cut by what Step 1 adds to its SE.
            held = influences(terms, solution, None, plan, clustered)
            networks.add_influences("held", held, scale, plan)
            fixed, whole = (
                np.einsum("pkk->pk", v) for v in (bootstrap_covariance(held, plan), linear)
            )
            shrink = np.sqrt(np.abs(np.divide(fixed, whole, out=shrink, where=whole > fixed)))
        for k in plan.permuted:
            own, null = fit_without(
                problem, solution.beta, np.isfinite(scale[:, k]), plan.rows[k], plan
            )
            if len(own):
                test, n = null_test(null, plan.rows[k], plan), effects.n[pairs[own]]
                cuts = test.squared_cut(
                    networks.threshold_of(k), corrections.df[own, k], n, solution.rank[own]
                )
                drawn = test.null_distribution(effects.largest[k] ** 2, cuts)
                observed = test.observed.times(shrink[own, k])
                effects.statistic[pairs[own], k] = np.abs(observed.statistic)
                effects.largest[k] = np.sqrt(drawn.largest)
                networks.take(own).add_draws(k, null, observed, cuts, drawn)


def counts_of(volumes: Array, plan: Plan) -> Array:
    """1 for each row that has the pair and is in the design, else 0."""
    return ((volumes > 0) & plan.included).astype(float)
