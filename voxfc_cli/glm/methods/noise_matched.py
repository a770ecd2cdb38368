"""`noise-matched`: the correlation that the region means would show at one common reliability.

It takes the c and s of `disattenuated`, for which E c = sρ, and estimates s̄ρ in place of ρ. That
stays away from ±1, where the scale is steep, so the strongest connections keep a usable interval.
"""

from functools import cached_property

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.equations import EstimatingFunction, Problem, Solution, correlation_of
from voxfc_cli.glm.methods.base import counts_of
from voxfc_cli.glm.methods.disattenuated import (
    LEAST_WORKING_RELIABILITY,
    WEAK_BELOW,
    Disattenuated,
    mean_reliability,
)
from voxfc_cli.glm.plan import Plan

NEAR_ZERO = 0.05  # of a reliability


def cohort_reliability(statistics: Statistics, plan: Plan) -> Array:
    """Return s̄ as pairs × 1: the one that the statistics fix, or else the mean over their rows."""
    if statistics.mean_s.size:
        return statistics.mean_s
    return mean_reliability(statistics.s, counts_of(statistics.far_volumes, plan))[:, None]


def lowest_reliability(reliability: Array, counts: Array, plan: Plan) -> Array:
    """Return the mean reliability of the least reliable group that the design tells apart.

    For any design this is the smallest mean under weights (xᵢv)², over all directions v. That is
    the smallest eigenvalue of XᵀSX relative to XᵀX, where S holds the rows' reliabilities.

    Args:
        reliability: Batch × rows.
        counts: Batch × rows, 1 where a row counts and else 0.
        plan: The design.
    """
    null_space = plan.basis.null_space(counts)
    to_white = plan.basis.whitening(counts, null_space)[0]
    # The padding gives a direction that no row determines a reliability of 1.
    gram = plan.basis.padded_gram(counts, null_space) - plan.basis.gram(counts * (1 - reliability))
    return np.linalg.eigvalsh(to_white.swapaxes(1, 2) @ gram @ to_white)[:, 0]


class Matched(EstimatingFunction):
    """u = (c − km)/(1 − m²), with m = tanh(η/2) and k = s/s̄.

    k is the problem's scale. It is resampled and permuted with its row, so s̄ stays fixed.
    """

    has_fixed_weights = True

    def __init__(self, problem: Problem, eta: Array, rank: Array) -> None:
        # This is the innermost loop of most analyses, so its arrays are changed in place.
        self._problem = problem
        self._m = m = correlation_of(eta)
        self.score = problem.scale * m
        np.subtract(problem.y, self.score, out=self.score)
        self.score *= problem.counts
        rest = np.square(m)
        self.score /= np.subtract(1, rest, out=rest)

    @cached_property
    def weight(self) -> Array:  # type: ignore[override]
        return self._problem.counts * np.maximum(self._problem.scale, LEAST_WORKING_RELIABILITY) / 2

    def derivatives(self) -> tuple[Array, Array]:
        curvature = self._problem.counts * self._problem.scale / 2 - self.score * self._m
        return curvature, np.zeros_like(curvature)


class NoiseMatched(Disattenuated):
    """The regression of c, with every row brought to the mean reliability of the analysed rows."""

    meaning = "the correlation of the region means, at the cohort's average reliability"

    def problem(self, statistics: Statistics, signals: Signals | None, plan: Plan) -> Problem:
        relative = statistics.s / np.maximum(cohort_reliability(statistics, plan), NEAR_ZERO)
        counts = counts_of(statistics.far_volumes, plan)
        return Problem(Matched, statistics.c, counts, scale=relative)

    def begin(
        self, statistics: Statistics, signals: Signals | None, plan: Plan
    ) -> tuple[Problem, Effects]:
        """Set up the fit for each pair, and rule out those whose reliability is near zero."""
        problem, effects = super().begin(statistics, signals, plan)
        mean = cohort_reliability(statistics, plan)[:, 0]
        effects.reliability[:] = np.where(effects.n > 0, mean, np.nan)
        has_low_row = ((statistics.s < NEAR_ZERO) & (problem.counts > 0)).any(axis=1)
        pairs = np.flatnonzero(has_low_row & (effects.status[:, 0] < Status.NO_SIGNAL))
        lowest = lowest_reliability(statistics.s[pairs], problem.counts[pairs], plan)
        effects.status[pairs[lowest < NEAR_ZERO]] = Status.NO_RELIABILITY
        return problem, effects

    def annotate(
        self, effects: Effects, pairs: Array, problem: Problem, solution: Solution, plan: Plan
    ) -> None:
        """Give low reliability as the cause where a fit ran off and a group is mostly noise."""
        ran_off = np.flatnonzero((effects.status[pairs] == Status.RAN_OFF).all(axis=1))
        s = problem.scale[ran_off] * effects.reliability[pairs[ran_off], None]
        lowest = lowest_reliability(s, problem.counts[ran_off], plan)
        effects.status[pairs[ran_off[lowest < WEAK_BELOW]]] = Status.NO_RELIABILITY


METHOD = NoiseMatched()
