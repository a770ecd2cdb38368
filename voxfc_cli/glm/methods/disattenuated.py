"""`disattenuated`: ρ from E c = sρ, where c and s use only voxels that are far apart.

Such voxels share no local noise, so this needs no Step 1. Achard et al. (arXiv:2011.08269) study
related estimators.
"""

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.equations import EstimatingFunction, Problem, correlation_of
from voxfc_cli.glm.methods.base import TWICE_FISHER_Z, Method, counts_of
from voxfc_cli.glm.plan import Plan

WEAK_BELOW = 0.5  # of the mean reliability
MAX_RELIABILITY = 0.99
# A jackknifed s can be negative, and a working weight cannot.
LEAST_WORKING_RELIABILITY = 0.05


def mean_reliability(s: Array, counts: Array) -> Array:
    """Return s̄, the mean of s over the rows of each sample."""
    return (counts * s).sum(axis=1) / np.maximum(counts.sum(axis=1), 1)


class Attenuated(EstimatingFunction):
    """u = w (c − sρ), with ρ = tanh(η/2) and w = (1 − ρ²)/(1 − s̄²ρ²)².

    c is never divided by s. s is resampled with its row, so there is no derivative for Step 1.
    """

    def __init__(self, problem: Problem, eta: Array, rank: Array) -> None:
        self._s = s = problem.scale
        self._rho = rho = correlation_of(eta)
        mean = np.minimum(mean_reliability(s, problem.counts), MAX_RELIABILITY)[:, None]
        self._mean_squared, rest = mean**2, 1 - rho**2
        self._unexplained = 1 - self._mean_squared * rho**2
        w = problem.counts * rest / self._unexplained**2
        self._w_slope = w * rest / 2
        self.score = w * (problem.y - s * rho)
        self.weight = self._w_slope * np.maximum(s, LEAST_WORKING_RELIABILITY)

    def derivatives(self) -> tuple[Array, Array]:
        rho = self._rho
        log_w_slope = rho * (2 * self._mean_squared * (1 - rho**2) / self._unexplained - 1)
        curvature = self._w_slope * self._s - self.score * log_w_slope
        return curvature, np.zeros_like(curvature)


class Disattenuated(Method):
    """The regression of the far voxels' correlation c, allowing for each row's reliability s."""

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
        """Set up the fit for each pair, and enter its reliability.

        People whose region is too small for the distance are left out of n. The pair's status then
        says so, and not that there are too few people.
        """
        problem, effects = super().begin(statistics, signals, plan)
        reliability = mean_reliability(statistics.s, problem.counts)
        effects.reliability[:] = np.where(effects.n > 0, reliability, np.nan)
        small = counts_of(statistics.own_volumes, plan).sum(axis=1) - effects.n
        effects.status[:] = np.select(
            [small > effects.n, effects.n < 2, reliability < WEAK_BELOW, small > 0],
            [Status.TOO_SMALL, Status.TOO_FEW, Status.UNRELIABLE, Status.SOME_TOO_SMALL],
            Status.OK,
        )[:, None]
        return problem, effects


METHOD = Disattenuated()
