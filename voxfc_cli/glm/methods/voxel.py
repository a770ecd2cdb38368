"""`voxel`: y has mean tanh(xβ/2), with a sampling variance and a variance between people."""

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.equations import EstimatingFunction, Problem, correlation_of
from voxfc_cli.glm.methods.base import TWICE_FISHER_Z, Method, voxel_problem
from voxfc_cli.glm.plan import Plan


class WeightedMean(EstimatingFunction):
    """u = (∂μ/∂η)(y − μ)/((μ² + v₀)/T′ + ω²), with μ = tanh(η/2).

    ω² is the variance between people. It is estimated by moments at each η, as the residual
    variance less the mean sampling variance, or 0. The derivatives hold it fixed.
    """

    def __init__(self, problem: Problem, eta: Array, rank: Array) -> None:
        self._problem = p = problem
        self._mu = mu = correlation_of(eta)
        self._slope, self._error = (1 - mu * mu) / 2, p.y - mu
        variance = (mu**2 + p.v0) / p.volumes
        n = p.counts.sum(axis=1)
        residual = np.einsum("bi,bi->b", p.counts, self._error**2) / np.maximum(n - rank, 1)
        between = residual - np.einsum("bi,bi->b", p.counts, variance) / np.maximum(n, 1)
        self._precision = 1 / (variance + np.maximum(between, 0)[:, None])
        counted = p.counts * self._slope * self._precision
        self.score, self.weight = counted * self._error, counted * self._slope

    def derivatives(self) -> tuple[Array, Array]:
        growth = self._mu * self._precision / self._problem.volumes
        curvature = self.score * self._mu + self.weight * (1 + 2 * growth * self._error)
        return curvature, np.zeros_like(curvature)


class Voxel(Method):
    """The regression of the voxel correlation y itself, which is not divided by λ₁λ₂."""

    meaning = "the correlation of a voxel in one region with a voxel in the other"
    scale = TWICE_FISHER_Z

    def problem(self, statistics: Statistics, signals: Signals | None, plan: Plan) -> Problem:
        return voxel_problem(WeightedMean, statistics, plan)


METHOD = Voxel()
