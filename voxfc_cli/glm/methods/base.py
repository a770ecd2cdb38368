"""What a method declares, and the steps from its estimating equation to its effects."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import ceil
from typing import ClassVar, Literal, NamedTuple

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Influence, Signals, refitted_covariance
from voxfc_cli.glm.clusters import ClusterCorrection
from voxfc_cli.glm.effects import Effects, Status, enter_estimates
from voxfc_cli.glm.equations import EstimatingFunction, Problem, Solution, solve
from voxfc_cli.glm.networks import NetworkDefinition
from voxfc_cli.glm.permutation import fit_null, permutation_test
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.joint import JointGroup

StatisticsSource = Literal["scans", "fits"]
VALUES_AT_ONCE = 4_000_000  # in the largest array of a fit
FEWEST_AT_ONCE = 8  # pairs


@dataclass(frozen=True)
class Scale:
    """The scale on which a method's effects add up.

    Attributes:
        name: The scale as a formula in r, for tables, figures and the methods paragraph.
        to_correlation: Takes values on the scale back to correlations.
    """

    name: str
    to_correlation: Callable[[Array], Array]


# The paper's scale, which is twice Fisher's z.
TWICE_FISHER_Z = Scale("2·artanh(r)", lambda values: np.tanh(values / 2))


class _Fit(NamedTuple):
    """What the permutations need of each pair's fit."""

    beta: Array
    rank: Array
    df: Array  # pairs × tests, before the resamples' error
    shrink: Array  # pairs × contrasts: the SE with Step 1 held fixed, over the whole SE


class Method(ABC):
    """One way to measure a pair's connectivity and regress it on the covariates.

    A subclass sets `meaning` and `scale`, and defines `problem`. The rest has defaults.

    Attributes:
        meaning: What its correlation is, to follow the words "r is".
        scale: The scale of its linear predictor, and so of its effects.
        source: Whether its statistics are those of the scans alone, or of the Step 1 fits.
        reads_voxels: Whether it is handed the voxels of each pair as well.
        uses_signals: Whether it divides by λ₁λ₂, and so rests on Step 1's kernel being right.
        uses_distance: Whether it pairs only voxels that are over --min-distance apart.
        allows_for_noise: Between whom it allows for a difference in local noise.
    """

    meaning: ClassVar[str]
    scale: ClassVar[Scale]
    source: ClassVar[StatisticsSource] = "fits"
    reads_voxels: ClassVar[bool] = False
    uses_signals: ClassVar[bool] = False
    uses_distance: ClassVar[bool] = False
    allows_for_noise: ClassVar[Literal["nobody", "fits", "scans"]] = "nobody"

    @abstractmethod
    def problem(self, statistics: Statistics, signals: Signals | None, plan: Plan) -> Problem:
        """Return the estimating function with its data. The arguments are as for `estimate`."""

    def begin(
        self, statistics: Statistics, signals: Signals | None, plan: Plan
    ) -> tuple[Problem, Effects]:
        """Set up the fit for each pair. The arguments are as for `estimate`.

        Returns:
            The problem, and effects that hold only the counts and a first status. A pair whose
            status already rules out an estimate is not to be solved.
        """
        problem = self.problem(statistics, signals, plan)
        n = problem.counts.sum(axis=1).astype(int)
        effects = Effects.empty(n, np.where(n < 2, Status.TOO_FEW, Status.OK), plan)
        if plan.clusters:
            effects.n_clusters[:] = plan.clusters.count_present(problem.counts)
        return problem, effects

    def annotate(  # noqa: B027 (most methods add nothing)
        self, effects: Effects, pairs: Array, problem: Problem, solution: Solution, plan: Plan
    ) -> None:
        """Enter the results that only this method has, for the solved pairs at these places."""

    def estimate(
        self,
        statistics: Statistics,
        signals: Signals | None,
        plan: Plan,
        voxels: Sequence[JointGroup] = (),
        networks: NetworkDefinition | None = None,
    ) -> Effects:
        """Estimate the plan's contrasts and make its tests, for a block of pairs.

        Args:
            statistics: Arrays of pairs × rows, from the method's `source`.
            signals: Step 1's λ², which only a method that `uses_signals` needs.
            plan: The design, contrasts, resamples and permutations.
            voxels: For a method that `reads_voxels`, each group's scans of the one pair.
            networks: The definition for these pairs, whose sums are added to.
        """
        problem, effects = self.begin(statistics, signals, plan)
        pairs = np.flatnonzero(effects.status[:, 0] < Status.NO_SIGNAL)
        if not len(pairs):
            return effects.of_tests(plan.shown_tests)
        if plan.plug_in or not self.uses_signals:
            signals = None  # Step 1's error is not carried into the SEs
        for places, own in plan.by_present_rows(problem.counts[pairs]):
            fits, own_pairs = [], pairs[places]
            for part in _parts(own_pairs, own, signals):
                own_signals = signals.take(part) if signals else None
                own_networks = networks.take(part) if networks else None
                fits.append(
                    self._fit(effects, part, problem.take(part), own_signals, own, own_networks)
                )
            if own.permuted:
                fit = _Fit(*map(np.concatenate, zip(*fits, strict=True)))
                own_networks = networks.take(own_pairs) if networks else None
                _permute(effects, own_pairs, problem.take(own_pairs), fit, own, own_networks)
        return effects.of_tests(plan.shown_tests)

    def _fit(
        self,
        effects: Effects,
        pairs: Array,
        problem: Problem,
        signals: Signals | None,
        plan: Plan,
        networks: NetworkDefinition | None,
    ) -> _Fit:
        """Solve and resample the pairs at these places, and write to `effects`."""
        solution = solve(problem, plan.basis)
        function = problem.evaluate(solution.beta @ plan.basis.x.T, solution.rank)
        correction = None
        if clusters := plan.clusters:
            correction = ClusterCorrection(
                plan.basis, function.weight, solution.null_space, clusters
            )
        influence = Influence(function, solution, signals, plan, correction)
        covariance = linearised = influence.covariance()
        if plan.refit:
            covariance, failed = refitted_covariance(problem, solution, signals, plan)
            effects.failed_resamples[pairs, : len(plan.contrasts)] = failed
        sd_factors, df = enter_estimates(
            effects, pairs, solution, covariance, function, plan, correction
        )
        self.annotate(effects, pairs, problem, solution, plan)
        p = effects.p[pairs]
        if networks:
            networks.add_influences("influence", influence.on, sd_factors, p, plan)

        # Permuting holds Step 1 fixed, so a statistic is shrunk by what Step 1 adds to its SE.
        shrink = np.ones_like(sd_factors)
        if signals is not None and plan.permuted:
            held = Influence(function, solution, None, plan, correction)
            if networks:
                networks.add_influences("held", held.on, sd_factors, p, plan)
            fixed = np.einsum("pkk->pk", held.covariance())
            whole = np.einsum("pkk->pk", linearised)
            shrink = np.sqrt(np.abs(np.divide(fixed, whole, out=shrink, where=whole > fixed)))
        return _Fit(solution.beta, solution.rank, df, shrink)


def _parts(pairs: Array, plan: Plan, signals: Signals | None) -> list[Array]:
    """Divide a block's pairs where clusters or Step 1 would make a fit's arrays too large."""
    values = len(plan.design) * (plan.basis.size if plan.clusters or signals else 1)
    if plan.clusters and plan.joint:
        values = max(values, len(plan.clusters) * plan.basis.size * max(map(len, plan.joint)))
    return np.array_split(pairs, ceil(len(pairs) / max(VALUES_AT_ONCE // values, FEWEST_AT_ONCE)))


def _permute(
    effects: Effects,
    pairs: Array,
    problem: Problem,
    fit: _Fit,
    plan: Plan,
    networks: NetworkDefinition | None,
) -> None:
    """Make the draws of each permuted test for these pairs, and write to `effects`."""
    for k in plan.permuted:
        own, null = fit_null(problem, fit.beta, np.isfinite(effects.p[pairs, k]), k, plan)
        if not len(own):
            continue
        test = permutation_test(null, k, plan)
        summed = networks.take(own) if networks and k in networks.tests else None
        t = summed.threshold if summed else np.inf
        cuts = test.squared_cut(t, fit.df[own, k], effects.n[pairs[own]], fit.rank[own])
        drawn = test.null_distribution(effects.largest[k] ** 2, cuts)
        factor = fit.shrink[own][:, plan.members(k)].min(axis=1)
        statistic = test.statistic * factor
        effects.statistic[pairs[own], k] = np.abs(statistic)
        effects.largest[k] = np.sqrt(drawn.largest)
        if summed:
            summed.add_null_fit(k, null)
            summed.add_draws(k, statistic, test.squares * factor**2, cuts, drawn)


def counts_of(volumes: Array, plan: Plan) -> Array:
    """Return 1 where an included row has volumes of the pair, and else 0, as pairs × rows."""
    return ((volumes > 0) & plan.included).astype(float)


def voxel_problem(
    equation: type[EstimatingFunction], statistics: Statistics, plan: Plan
) -> Problem:
    """Return a problem for the voxel correlation y. Rows that lack the pair get v₀ = T′ = 1."""
    volumes = statistics.volumes
    v0 = np.where(volumes > 0, statistics.v0, 1)
    return Problem(equation, statistics.y, counts_of(volumes, plan), v0, np.maximum(volumes, 1))
