"""Fitting a finished analysis again: with a further covariate, on other data, or on fewer rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.formula import parse_formula
from voxfc_cli.design.matrix import Design, build_design
from voxfc_cli.design.plan import design_plan, tests_of
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.edges import Block, EdgeFits, PairData, fit_block, in_blocks, pass_over
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.equations import EstimatingFunction, Solution, solve
from voxfc_cli.glm.methods import from_statistics
from voxfc_cli.glm.methods.base import Method
from voxfc_cli.glm.methods.noise_matched import cohort_reliability
from voxfc_cli.glm.networks import NetworkDefinition
from voxfc_cli.glm.passes import Passes, PassResult, block_size
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import LEADING_PAIRS, MOST_PAIRS_IN_A_FOREST
from voxfc_cli.settings import RegressSettings

PRESENCE = ("volumes", "far_volumes", "own_volumes")  # zero where a row lacks a pair
MOST_NAMED_PAIRS = 1000


@dataclass(frozen=True)
class Adjusted:
    """The effects of some terms on every pair, in a design that has a further covariate."""

    design: Design
    terms: list[str]
    effects: Effects


@dataclass(frozen=True)
class Fitted:
    """An analysis whose pairs have all been fitted, as the checks take it.

    Attributes:
        settings: Those of `regress`.
        covariates: Those that `design` was made from.
        design: That of the analysis.
        edges: Its pairs.
        plan: Its plan, whose resamples the checks share.
        edge_fits: Every method's effects, and the data to fit again.
        primary: The method that leads.
        passes: The pairs that were fitted, which for a shard are only its own.
        jobs: Threads, or None for all the CPUs.
    """

    settings: RegressSettings
    covariates: Covariates
    design: Design
    edges: Edges
    plan: Plan
    edge_fits: EdgeFits
    primary: str
    passes: Passes
    jobs: int | None

    @property
    def terms(self) -> list[str]:
        """The terms of interest."""
        return self.design.terms_of_interest

    @property
    def checked_method(self) -> str:
        """The method that is fitted again in the primary one's name."""
        return from_statistics(self.primary)

    def effects_of(self, method: str, terms: list[str]) -> Effects:
        """Return what the analysis itself found for these terms by one of its methods."""
        places = list(tests_of(self.design, terms).values())
        return self.edge_fits.effects[method].of_tests(places)

    @cached_property
    def p(self) -> Array:
        """The primary method's p-values, as pairs × terms of interest."""
        return self.effects_of(self.primary, self.terms).p

    @cached_property
    def named(self) -> Array:
        """The places of the pairs that were named one by one."""
        return self.edges.named_places

    @cached_property
    def featured(self) -> Array:
        """The places of the pairs that the report shows, and of the clearest that were named."""
        if not self.terms:
            return np.empty(0, dtype=int)
        lowest = np.fmin.reduce(self.p, axis=1)
        shown = np.flatnonzero(np.isfinite(lowest))
        if len(shown) > MOST_PAIRS_IN_A_FOREST:
            shown = np.argsort(self.p, axis=0, kind="stable")[:LEADING_PAIRS].ravel()
        clearest = np.argsort(lowest[self.named], kind="stable")[:MOST_NAMED_PAIRS]
        return np.union1d(shown, self.named[clearest])

    def designs_for(self, column: str) -> dict[str, Design]:
        """Return the design "without" a numeric covariate and "with" it, over the rows it has.

        One of them is the analysis's own, unless some of its rows lack the covariate. Raises
        `VoxfcError` if either cannot be fitted.
        """
        formula = parse_formula(self.settings.formula)
        people = list(dict.fromkeys(found.participant for found in self.design.observations))
        build = partial(build_design, self.settings, self.covariates.with_own_warnings(), people)
        if formula.uses(column):
            return {"without": build(formula.less(column)), "with": self.design}
        adjusted = build(formula.plus(column))
        if (adjusted.included == self.design.included).all():
            return {"without": self.design, "with": adjusted}
        return {"without": build(formula.less(column)), "with": adjusted}

    def comparable_terms(self, other: Design) -> list[str]:
        """Return the terms of interest that mean the same in another design."""
        moved = [
            k for k, level in self.design.references.items() if other.references.get(k) != level
        ]
        return [
            term
            for term in self.terms
            if term in other.terms_of_interest and not any(factor in term for factor in moved)
        ]

    def plan_for(self, design: Design, terms: list[str]) -> Plan:
        """Return a plan for these terms with no permutations, resampled as `regress` would."""
        own = design_plan(design)
        whole = replace(
            self.plan,
            design=own.design,
            included=own.included,
            contrasts=own.contrasts,
            clusters=own.clusters,
            person_means=own.person_means,
            joint=own.joint,
        )
        return whole.only(list(tests_of(design, terms).values()) or [0]).drawn(like=self.plan)

    def pass_over(self, name: str, work: Callable[[Block], PassResult], method: str) -> PassResult:
        """Do some work on a method's data of every pair, as the pass that has this name."""
        return pass_over(self.passes, name, work, self.edge_fits.data[method], self.plan, self.jobs)

    def fit_again(
        self, how: str, plan: Plan, networks: NetworkDefinition | None = None
    ) -> PassResult:
        """Fit every pair by the checked method under another plan, which `how` names."""
        work = partial(fit_block, self.checked_method, plan, networks)
        return self.pass_over(f"{self.primary} {how}", work, self.primary)

    def effects_in(self, design: Design, terms: list[str], how: str) -> Effects:
        """Return the effects of these terms on every pair, in a design of the same rows."""
        if design is self.design and self.checked_method == self.primary:
            return self.effects_of(self.primary, terms)
        return self.fit_again(how, self.plan_for(design, terms)).effects

    def refit(self, method: str, data: PairData, plan: Plan) -> Effects:
        """Fit a method to some pairs' data."""
        work = partial(fit_block, method, plan, None)
        found = in_blocks(work, data, block_size(plan), self.jobs, "checks")
        return PassResult.join(found, len(data.pairs)).effects


def keeping_rows(statistics: Statistics, kept: Array, plan: Plan) -> Statistics:
    """Return the statistics with the rows that are not `kept` (pairs × rows) lacking the pair.

    A term that the kept rows do not determine then gets the status that it would get anywhere. The
    mean reliability stays that of all the plan's rows, so that the effects keep their scale.
    """
    given = statistics.given()
    changes = {name: values * kept for name, values in given.items() if name in PRESENCE}
    if "s" in given:
        changes["mean_s"] = cohort_reliability(statistics, plan)
    return replace(statistics, **changes)


def solutions(
    method: Method, statistics: Statistics, signals: Signals | None, plan: Plan
) -> Iterator[tuple[Array, Plan, Array, Solution, EstimatingFunction]]:
    """Solve a method's equation, with no resampling, for the pairs that can be fitted.

    Yields:
        For each set of pairs that share a design: their places, their plan, their counts as
        pairs × rows, their solution, and the estimating function there.
    """
    problem, effects = method.begin(statistics, signals, plan)
    pairs = np.flatnonzero(effects.status[:, 0] < Status.NO_SIGNAL)
    if not len(pairs):
        return
    for places, own in plan.by_present_rows(problem.counts[pairs]):
        part = problem.take(pairs[places])
        solution = solve(part, own.basis, tolerance=1e-6)
        function = part.evaluate(solution.beta @ own.basis.x.T, solution.rank)
        yield pairs[places], own, part.counts, solution, function
