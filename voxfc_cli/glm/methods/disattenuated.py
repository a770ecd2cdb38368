"""`disattenuated`: ρ from E c = sρ, where c and s use only voxels that are far apart."""

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.equations import EstimatingFunction, Problem
from voxfc_cli.glm.methods.base import TWICE_FISHER_Z, Method, counts_of
from voxfc_cli.glm.plan import Plan

WEAK_BELOW = 0.5
MAX_RELIABILITY = 0.99
# A jackknifed s can be negative, and a working weight cannot.
LEAST_WORKING_RELIABILITY = 0.05


def _mean_reliability(s: Array, counts: Array) -> Array:
    return (counts * s).sum(axis=1) / np.maximum(counts.sum(axis=1), 1)


class Attenuated(EstimatingFunction):
    """u = w (c − sρ), with w = (1 − ρ²)/(1 − s̄²ρ²)². c is never divided by s."""

    def __init__(self, problem: Problem, eta: Array, rank: Array) -> None:
        self._s = s = problem.scale
        self._rho = rho = np.tanh(eta / 2)
        mean = np.minimum(_mean_reliability(s, problem.counts), MAX_RELIABILITY)[:, None]
        self._mean_squared, rest = mean**2, 1 - rho**2
        self._spread = 1 - self._mean_squared * rho**2
        w = problem.counts * rest / self._spread**2
        self._w_slope = w * rest / 2
        self.score = w * (problem.y - s * rho)
        self.weight = self._w_slope * np.maximum(s, LEAST_WORKING_RELIABILITY)

    def derivatives(self) -> tuple[Array, Array]:
        log_w_slope = self._rho * (2 * self._mean_squared * (1 - self._rho**2) / self._spread - 1)
        curvature = self._w_slope * self._s - self.score * log_w_slope
        return curvature, np.zeros_like(curvature)


class Disattenuated(Method):
    meaning = "the correlation of the two regions' signals, with local noise taken out"
    scale = TWICE_FISHER_Z
    source = "scans"
    uses_distance = True
    allows_for_noise = "scans"

    def problem(self, statistics: Statistics, signals: Signals | None, plan: Plan) -> Problem:
        counts = counts_of(statistics.far_volumes, plan)
        return Problem(Attenuated, statistics.c, counts, scale=statistics.s)

    def begin(
        self, statistics: Statistics, signals: Signals | None, plan: Plan
    ) -> tuple[Problem, Effects]:
        """Those whose regions are too small for d are not counted in n, and are not too few."""
        problem, effects = super().begin(statistics, signals, plan)
        reliability = _mean_reliability(problem.scale, problem.counts)
        effects.reliability[:] = np.where(effects.n > 0, reliability, np.nan)
        small = counts_of(statistics.own_volumes, plan).sum(axis=1) - effects.n
        effects.status[:] = np.select(
            [small > effects.n, effects.n < 2, reliability < WEAK_BELOW, small > 0],
            [Status.TOO_SMALL, Status.TOO_FEW, Status.UNRELIABLE, Status.SOME_TOO_SMALL],
            Status.OK,
        )[:, None]
        return problem, effects


METHOD = Disattenuated()
