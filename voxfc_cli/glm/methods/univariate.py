"""`univariate`: least squares on 2 artanh of the region means' covariance over λ₁λ₂."""

from dataclasses import replace

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects
from voxfc_cli.glm.equations import Problem, Solution
from voxfc_cli.glm.methods.base import counts_of
from voxfc_cli.glm.methods.latent import Latent
from voxfc_cli.glm.methods.roi_mean import LeastSquares
from voxfc_cli.glm.plan import Plan

CLIP = 1 - 1e-6  # the largest |ρ|


def _ratio(problem: Problem) -> Array:
    """Return each row's own ρ = y/λ₁λ₂, clipped so that its artanh is finite."""
    return np.clip(problem.y / np.maximum(problem.scale, 1e-12), -CLIP, CLIP)


class ClippedRatio(LeastSquares):
    """u = 2 artanh(y/λ₁λ₂) − η. Where the ratio is clipped, u does not depend on λ₁λ₂."""

    def __init__(self, problem: Problem, eta: Array, rank: Array) -> None:
        self._ratio = _ratio(problem)
        super().__init__(replace(problem, y=2 * np.arctanh(self._ratio)), eta, rank)

    def derivatives(self) -> tuple[Array, Array]:
        inside = np.abs(self._ratio) < CLIP
        return self.weight, -2 * self.weight * inside * self._ratio / (1 - self._ratio**2)


class Univariate(Latent):
    """The paper's univariate method, which regresses an estimate of each row's own ρ."""

    meaning = "the covariance of the region means over λ₁λ₂"

    def problem(self, statistics: Statistics, signals: Signals | None, plan: Plan) -> Problem:
        assert signals is not None
        counts = counts_of(statistics.volumes, plan)
        return Problem(ClippedRatio, statistics.mean_cov, counts, scale=signals.scale)

    def annotate(
        self, effects: Effects, pairs: Array, problem: Problem, solution: Solution, plan: Plan
    ) -> None:
        """Enter how many rows were clipped, and the paper's SE from the residual variance."""
        effects.n_clipped[pairs] = (problem.counts * (np.abs(_ratio(problem)) >= CLIP)).sum(axis=1)
        if plan.clusters:  # that SE takes the rows for independent
            return
        function = problem.evaluate(solution.beta @ plan.basis.x.T, solution.rank)
        freedom = np.maximum(effects.n[pairs] - solution.rank, 1)
        residual = np.square(function.score).sum(axis=1) / freedom
        inverse = plan.basis.invert(function.weight, solution.null_space)
        unscaled = np.einsum("ka,pab,kb->pk", plan.basis_contrasts, inverse, plan.basis_contrasts)
        effects.se_analytic[pairs, : len(plan.contrasts)] = np.sqrt(residual[:, None] * unscaled)
        effects.se_analytic[np.isnan(effects.se)] = np.nan


METHOD = Univariate()
