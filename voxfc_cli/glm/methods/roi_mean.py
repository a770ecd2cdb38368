"""`roi-mean`: least squares on 2 artanh of the correlation of the region means."""

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.equations import EstimatingFunction, Problem
from voxfc_cli.glm.methods.base import TWICE_FISHER_Z, Method, counts_of
from voxfc_cli.glm.plan import Plan


class LeastSquares(EstimatingFunction):
    """u = y − η, which gives ordinary least squares."""

    linear = True
    has_fixed_weights = True

    def __init__(self, problem: Problem, eta: Array, rank: Array) -> None:
        self.score = problem.counts * (problem.y - eta)
        self.weight = np.broadcast_to(problem.counts, eta.shape).astype(float, copy=False)

    def derivatives(self) -> tuple[Array, Array]:
        return self.weight, np.zeros_like(self.weight)


class RoiMean(Method):
    """The usual analysis of region means, which makes no allowance for local noise."""

    meaning = "the Pearson correlation of the region means"
    scale = TWICE_FISHER_Z
    source = "scans"

    def problem(self, statistics: Statistics, signals: Signals | None, plan: Plan) -> Problem:
        return Problem(LeastSquares, statistics.mean_z, counts_of(statistics.volumes, plan))


METHOD = RoiMean()
