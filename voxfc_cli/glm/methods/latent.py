"""`latent`: the paper's method, in which y has mean λ₁λ₂ tanh(xβ/2)."""

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.equations import EstimatingFunction, Problem
from voxfc_cli.glm.methods.base import TWICE_FISHER_Z, Method, counts_of
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.correlogram import MIN_SIGNAL

MAX_CONTRADICTING_SHARE = 0.1


class Likelihood(EstimatingFunction):
    """The score of y ~ N(μ, (μ² + v₀)/T′). The variance depends on μ, and so informs it too."""

    def __init__(self, problem: Problem, eta: Array, rank: Array) -> None:
        self._problem = p = problem
        self._rho = np.tanh(eta / 2)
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
        bend = -precision * (1 + 2 * growth * error)
        bend += (precision / p.volumes - 2 * growth**2) * (error**2 * precision - 1)
        bend -= 2 * growth * error * precision * (1 + growth * error)
        bend *= p.counts * self._slope
        return self.score * self._rho - bend * self._slope, self.score + bend * self._mu


class Latent(Method):
    meaning = "the correlation of the two regions' shared signals"
    scale = TWICE_FISHER_Z
    uses_signals = True
    allows_for_noise = "fits"

    def problem(self, statistics: Statistics, signals: Signals | None, plan: Plan) -> Problem:
        assert signals is not None
        volumes = statistics.volumes
        return Problem(
            Likelihood,
            statistics.y,
            counts_of(volumes, plan),
            v0=np.where(volumes > 0, statistics.v0, 1),
            volumes=np.maximum(volumes, 1),
            scale=signals.scale,
        )

    def begin(
        self, statistics: Statistics, signals: Signals | None, plan: Plan
    ) -> tuple[Problem, Effects]:
        assert signals is not None
        problem, effects = super().begin(statistics, signals, plan)
        enough = effects.n >= 2
        effects.status[enough] = self._identify(statistics, signals, plan)[enough, None]
        return problem, effects

    def _identify(self, statistics: Statistics, signals: Signals, plan: Plan) -> Array:
        """Whether Step 1 holds, and leaves room for a regional correlation between −1 and 1."""
        present = (statistics.volumes > 0) & plan.included
        silent = present & (signals.values.min(axis=0) < MIN_SIGNAL)
        beyond = np.zeros_like(silent)
        if not plan.own_fits:
            sizes = np.maximum(present @ plan.membership, 1)

            def group_mean(values: Array) -> Array:
                return (values * present) @ plan.membership / sizes

            y, mean = statistics.y, group_mean(statistics.y)
            scatter = group_mean((y - mean[:, plan.groups]) ** 2) * sizes / np.maximum(sizes - 1, 1)
            sampling = group_mean(statistics.v0 / np.maximum(statistics.volumes, 1))
            error = np.sqrt(np.where(sizes > 2, scatter, np.maximum(scatter, sampling)) / sizes)
            outside = np.abs(mean) > group_mean(signals.scale) + 3 * error
            beyond = present & ~silent & outside[:, plan.groups]
        misfit = present & ~silent & ~beyond & signals.misfit.any(axis=0)
        counts = np.stack([silent, beyond, misfit]).sum(axis=2)
        total, commonest = counts.sum(axis=0), counts.argmax(axis=0)
        many = np.array([Status.NO_SIGNAL, Status.BEYOND_RANGE, Status.MISFIT])
        few = np.array([Status.SOME_NO_SIGNAL, Status.SOME_BEYOND_RANGE, Status.SOME_MISFIT])
        return np.select(
            [total > MAX_CONTRADICTING_SHARE * present.sum(axis=1), total > 0],
            [many[commonest], few[commonest]],
            Status.OK,
        )


METHOD = Latent()
