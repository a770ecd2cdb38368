"""`latent`: the method of Zhao, Reich and Hector (2025), in which y has mean λ₁λ₂ tanh(xβ/2)."""

from dataclasses import replace

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.equations import EstimatingFunction, Problem, correlation_of
from voxfc_cli.glm.methods.base import TWICE_FISHER_Z, Method, voxel_problem
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.correlogram import MIN_SIGNAL

MAX_CONTRADICTING_SHARE = 0.1  # of the rows


class Likelihood(EstimatingFunction):
    """The score of y ~ N(μ, V), with μ = λ₁λ₂ tanh(η/2) and V = (μ² + v₀)/T′.

    The variance depends on μ, and so informs it too. With e = y − μ and g = μ/(μ² + v₀),
    u = (∂μ/∂η)(e/V + g (e²/V − 1)), and the weight is (∂μ/∂η)² (1/V + 2g²).
    """

    def __init__(self, problem: Problem, eta: Array, rank: Array) -> None:
        self._problem = p = problem
        self._rho = correlation_of(eta)
        self._mu = mu = p.scale * self._rho
        self._slope = (p.scale - mu * self._rho) / 2
        self._error = error = p.y - mu
        second_moment = mu**2 + p.v0
        self._precision = p.volumes / second_moment
        self._growth = growth = mu / second_moment
        by_mean, counted_slope = error * self._precision, p.counts * self._slope
        self.score = counted_slope * (by_mean + growth * (error * by_mean - 1))
        self.weight = counted_slope * self._slope * (self._precision + 2 * growth**2)

    def derivatives(self) -> tuple[Array, Array]:
        p, error, precision, growth = self._problem, self._error, self._precision, self._growth
        # The log likelihood's second derivative in μ, which is then multiplied by ∂μ/∂η.
        bend = -precision * (1 + 2 * growth * error)
        bend += (precision / p.volumes - 2 * growth**2) * (error**2 * precision - 1)
        bend -= 2 * growth * error * precision * (1 + growth * error)
        bend *= p.counts * self._slope
        return self.score * self._rho - bend * self._slope, self.score + bend * self._mu


class Latent(Method):
    """Maximum likelihood for the voxel correlation y, given Step 1's λ² of both regions."""

    meaning = "the correlation of the two regions' shared signals"
    scale = TWICE_FISHER_Z
    uses_signals = True
    allows_for_noise = "fits"

    def problem(self, statistics: Statistics, signals: Signals | None, plan: Plan) -> Problem:
        assert signals is not None
        return replace(voxel_problem(Likelihood, statistics, plan), scale=signals.scale)

    def begin(
        self, statistics: Statistics, signals: Signals | None, plan: Plan
    ) -> tuple[Problem, Effects]:
        """Set up the fit for each pair. Its status says if the data contradict Step 1."""
        assert signals is not None
        problem, effects = super().begin(statistics, signals, plan)
        enough = effects.n >= 2
        effects.status[enough] = _step_one_status(statistics, signals, plan)[enough, None]
        return problem, effects


def _step_one_status(statistics: Statistics, signals: Signals, plan: Plan) -> Array:
    """Return each pair's status, by how many of its rows contradict Step 1 and the commonest way.

    A row does so if a region has no signal, if its group's mean y is beyond what a correlation
    between −1 and 1 allows, or if a region's correlogram contradicts its fit.
    """
    present = (statistics.volumes > 0) & plan.included
    silent = present & (signals.values.min(axis=0) < MIN_SIGNAL)
    beyond = np.zeros_like(silent)
    if not plan.own_fits:
        beyond = present & ~silent & _is_beyond_range(statistics, signals, present, plan)
    misfit = present & ~silent & ~beyond & signals.misfit.any(axis=0)
    counts = np.stack([silent, beyond, misfit]).sum(axis=2)
    total, commonest = counts.sum(axis=0), counts.argmax(axis=0)
    many = np.array([Status.NO_SIGNAL, Status.BEYOND_RANGE, Status.MISFIT])
    few = np.array([Status.SOME_NO_SIGNAL, Status.SOME_BEYOND_RANGE, Status.SOME_MISFIT])
    are_many = total > MAX_CONTRADICTING_SHARE * present.sum(axis=1)
    return np.select([are_many, total > 0], [many[commonest], few[commonest]], Status.OK)


def _is_beyond_range(statistics: Statistics, signals: Signals, present: Array, plan: Plan) -> Array:
    """Return whether the mean y of each row's group is over three SEs beyond ±λ₁λ₂.

    The SE comes from the rows' scatter. In a group of one or two it is at least the sampling error.
    """
    sizes = np.maximum(present @ plan.membership, 1)

    def group_mean(values: Array) -> Array:
        return (values * present) @ plan.membership / sizes

    y, mean = statistics.y, group_mean(statistics.y)
    scatter = group_mean((y - mean[:, plan.groups]) ** 2) * sizes / np.maximum(sizes - 1, 1)
    sampling = group_mean(statistics.v0 / np.maximum(statistics.volumes, 1))
    error = np.sqrt(np.where(sizes > 2, scatter, np.maximum(scatter, sampling)) / sizes)
    return (np.abs(mean) > group_mean(signals.scale) + 3 * error)[:, plan.groups]


METHOD = Latent()
