"""The deviance on the face τ² = 0, where real scans' fits lie, without rotating the data.

There a scan falls into two independent parts. With h = 1ᵀR_s⁻¹1 and w = R_s⁻¹1/h, the weighted
mean a = Zw has covariance σ²K/h, where K = rI + R̃ and r = hλ²/σ². The contrasts between voxels are
separable, with the spatial precision S = R_s⁻¹ − h wwᵀ:

    deviance = nT′ log 2πσ² + T′ log det R_s + (n − 1) log det R̃ + log det K
               + [tr(S ZᵀR̃⁻¹Z) + h aᵀK⁻¹a]/σ²

Points are the search's (λ², s, log ψ, φ), and derivatives in s are left at zero.
"""

from dataclasses import dataclass

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.covariance.contrasts import ContrastForms, Space, contrast_precision
from voxfc_cli.model.covariance.mean_series import Expansion, expand
from voxfc_cli.model.covariance.newton import Local
from voxfc_cli.model.covariance.region import RegionData
from voxfc_cli.model.covariance.timeline import Precision, timeline_of

FREE = [0, 2, 3]
START_STEPS = 8
GLANCE_VOLUMES = 300


def may_lie_on_face(data: RegionData) -> bool:
    """Whether correlation fades about as fast as the kernel does from the nearest neighbours' own.

    White noise makes it fade more slowly. This glance only spares a search that would be in vain.
    """
    z = data.values[:: max(1, len(data.values) // GLANCE_VOLUMES)]
    gram, distances = z.T @ z, data.distances
    variogram = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    steps = distances / distances[distances > 0].min()
    nearest, beyond = (steps > 0) & (steps < 1.01), (steps >= 1.01) & (steps < 2.1)
    sill = variogram[steps > steps.max() / 2].mean()
    if not beyond.any() or sill <= 0:
        return True
    first = np.clip(1 - variogram[nearest].mean() / sill, 0, 1)
    return bool(1 - variogram[beyond].mean() / sill < np.mean(first ** (0.9 * steps[beyond])))


@dataclass(frozen=True)
class _Terms:
    """All that one point needs but tr(S ZᵀR̃⁻¹Z)."""

    space: Space
    time: Precision
    mean: Array  # a
    solved: Array  # K⁻¹a
    log_dets: Expansion  # all three
    form: Expansion  # h aᵀK⁻¹a


class Face:
    def __init__(self, data: RegionData) -> None:
        self._data, self._line = data, timeline_of(data.timings)
        self._forms = ContrastForms(data, self._line)
        self._last: tuple[tuple[float, ...], _Terms] | None = None

    def start(self, lower: Array, upper: Array) -> Array:
        """No signal, the contrasts' own lag-one correlation, and the ψ that gives their size."""
        distances, goal = self._data.distances, self._line.dimensions.sum()
        log_psi, slope, earlier = np.log(distances.mean()), 1.0, None
        for _ in range(START_STEPS):
            size, phi = self._forms.moments(contrast_precision(distances, log_psi))
            miss = np.log(size / goal / (len(distances) - 1))
            if earlier:
                slope = np.clip((miss - earlier[1]) / (log_psi - earlier[0]), 0.2, 1.5)
            earlier, log_psi = (log_psi, miss), np.clip(log_psi - miss / slope, lower[2], upper[2])
            if abs(log_psi - earlier[0]) < 0.1:
                break
        return np.clip([0, 0, log_psi, phi], lower, upper)

    def _terms(self, point: Array) -> _Terms:
        if self._last is None or self._last[0] != tuple(point):
            self._last = tuple(point), self._new_terms(*point[FREE])
        return self._last[1]

    def _new_terms(self, signal: float, log_psi: float, phi: float) -> _Terms:
        data, space, time = self._data, Space.at(self._data.distances, log_psi), self._line.at(phi)
        mean = np.hstack([[z @ w for w in space.weights] for z in data.series])
        log_dets, form, solved = expand(time, space.h[0] * signal / (1 - signal), mean)
        log_dets = log_dets.plus(1, np.outer(space.log_det, data.dimensions))
        log_dets = log_dets.plus(2, (data.n_voxels - 1) * time.restricted_log_det)
        return _Terms(space, time, mean[0], solved, log_dets, form.times(1, space.h))

    def _local(self, point: Array, exact: bool) -> Local:
        terms, data, signal, rest = self._terms(point), self._data, point[0], 1 - point[0]
        forms = self._forms.of_each_scan if exact else self._forms.pooled
        q, log_dets = forms(terms.space.precision, terms.time), terms.log_dets
        total, sizes = q.sum(axis=2), data.n_voxels * data.dimensions
        form = terms.form.values + q[0, 0]
        slopes = terms.form.gradients + np.column_stack([0 * form, q[0, 1], q[1, 0]])
        value = data.n_values * np.log(2 * np.pi * rest) + np.sum(log_dets.values + form / rest)

        # First in (σ², r, log ψ, φ), then by the chain rule in the point.
        own = np.column_stack([(sizes - form / rest) / rest, log_dets.gradients + slopes / rest])
        inner = np.zeros((4, 4))
        inner[0, 0] = (2 * form.sum() / rest - data.n_values) / rest**2
        inner[0, 1:] = inner[1:, 0] = -slopes.sum(axis=0) / rest**2
        inner[1:, 1:] = log_dets.hessian + terms.form.hessian / rest
        inner[2:, 2:] += np.array([[total[0, 2], total[1, 1]], [total[1, 1], total[2, 0]]]) / rest
        r = np.outer([signal / rest, 1 / rest**2, 2 / rest**3], terms.space.h)
        chain = np.array([[-1, 0, 0, 0], [r[1, 0], 0, r[0, 1], 0], [0, 0, 1, 0], [0, 0, 0, 1]])
        hessian = chain.T @ inner @ chain
        hessian[::2, ::2] += own[:, 1].sum() * np.array([[r[2, 0], r[1, 1]], [r[1, 1], r[0, 2]]])
        return Local.of_any_curvature(float(value), own @ chain, hessian)

    def exact(self, point: Array) -> Local:
        """The deviance, each scan's gradient and the Hessian."""
        return self._local(point, True)

    def pooled(self, point: Array) -> Local:
        """Right only in the sum over scans: exactly if they have one timing, else very nearly."""
        return self._local(point, False)

    def pressure(self, point: Array, local: Local) -> float:
        """How hard the data press τ² against zero: the score of s, in its standard errors."""
        terms, data, rest = self._terms(point), self._data, 1 - point[0]
        time, s, w = terms.time, terms.space.precision[0], terms.space.weights[0]
        h = terms.space.h[0]
        by_signal = h / rest * np.sum(terms.log_dets.gradients + terms.form.gradients / rest, 0)[0]
        by_field = by_signal - local.gradients[:, 0].sum()
        # σ²Σ⁻¹Z = R̃⁻¹ZS + hK⁻¹a wᵀ, and its squared size is the data's part of the score of τ².
        across = h * time.solve(data.values @ (s @ w)) @ terms.solved
        size = (self._forms.whitened_size(s, time, terms.mean) + 2 * across) / rest**2
        trace, trace_of_square = time.traces()
        by_noise = trace * s.trace() / rest - size + (w @ w) * by_signal
        information = trace_of_square * np.vdot(s, s) - 2 * trace * s.trace() + data.n_values
        return float(rest * (by_noise - by_field) / np.sqrt(2 * max(information, 1)))
