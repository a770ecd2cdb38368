"""A region's weighted mean series where τ² = 0: an AR(1) plus white noise, K = rI + R̃.

K = R_t A, where A = rR_t⁻¹ + I/scale is tridiagonal, so all the scans take one banded solve.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from voxfc_cli.model import Array
from voxfc_cli.model.covariance.timeline import Precision, times_bands

STEP = 2e-4


class _Solver:
    """At one φ, for one series of all the volumes."""

    def __init__(self, time: Precision, series: Array) -> None:
        self._time, self._bands = time, time.bands()
        self._field = (1 / time.scale[0]).repeat(time.line.counts)
        self._sides = np.stack([times_bands(*self._bands, x) for x in (series, 0 * series + 1)]).T

    def solve(self, r: float) -> tuple[Array, Array]:
        """Each scan's log det K, and K⁻¹ times the series: among the contrasts, if centred."""
        line, (diagonal, off) = self._time.line, self._bands
        pivots, _, solved, _ = lapack.dptsv(r * diagonal + self._field, r * off, self._sides)
        log_det, (found, of_ones) = self._time.log_det[0] + line.by_scan(np.log(pivots)), solved.T
        if line.centered:
            with_series, with_ones = line.by_scan(solved.T)
            log_det += np.log(with_ones / line.counts)
            found -= of_ones * (with_series / with_ones).repeat(line.counts)
        return log_det, found


@dataclass(frozen=True)
class Expansion:
    """A sum over the scans, with each scan's gradient, in (r, log ψ, φ)."""

    values: Array
    gradients: Array  # scans × 3
    hessian: Array

    def plus(self, axis: int, jets: Array) -> "Expansion":
        """With a term for each scan that depends on one of the three alone."""
        unit = np.eye(3)[axis]
        return Expansion(
            self.values + jets[0],
            self.gradients + np.outer(jets[1], unit),
            self.hessian + jets[2].sum() * np.outer(unit, unit),
        )

    def times(self, axis: int, jet: Array) -> "Expansion":
        """With a factor that all the scans share, and that depends on one of the three alone."""
        unit = np.eye(3)[axis]
        mixed = jet[1] * np.outer(unit, self.gradients.sum(axis=0))
        curved = jet[2] * self.values.sum() * np.outer(unit, unit)
        return Expansion(
            jet[0] * self.values,
            jet[0] * self.gradients + jet[1] * np.outer(self.values, unit),
            jet[0] * self.hessian + mixed + mixed.T + curved,
        )


def expand(time: Precision, r: float, a: Array) -> tuple[Expansion, Expansion, Array]:
    """log det K, aᵀK⁻¹a and K⁻¹a. `a` is a jet in log ψ.

    r and φ take central differences. These terms are n times smaller than the contrasts', whose
    derivatives are analytic, and the error is about 1e-8 of them.
    """
    line, phi = time.line, time.phi
    steps = STEP * np.array([r + (1 - phi) / (1 + phi), 1 - phi])
    solvers = {k: _Solver(line.at(phi + k * steps[1]) if k else time, a[0]) for k in (-1, 0, 1)}
    found = {}
    for j, k in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (0, 0)):
        log_det, solved = solvers[k].solve(r + j * steps[0])
        found[j, k] = np.vstack([log_det, line.by_scan(a[:2] * solved)])
    middle = found[0, 0]
    sides = np.array([(found[1, 0], found[-1, 0]), (found[0, 1], found[0, -1])])
    slopes = (sides[:, 0] - sides[:, 1]) / (2 * steps[:, None, None])
    bends = (sides.sum(axis=1) - 2 * middle).sum(axis=2)
    both = ((found[1, 1] + found[-1, -1] - 2 * middle).sum(axis=1) - bends.sum(axis=0)) / 2
    gradients, hessians = np.zeros((2, len(line.counts), 3)), np.zeros((2, 3, 3))
    gradients[:, :, ::2] = slopes[:, :2].transpose(1, 2, 0)
    curved = np.array([[bends[0], both], [both, bends[1]]])[:, :, :2].transpose(2, 0, 1)
    hessians[:, ::2, ::2] = curved / np.outer(steps, steps)
    # Only the series itself depends on ψ.
    gradients[1, :, 1] = 2 * middle[2]
    hessians[1, 1, ::2] = hessians[1, ::2, 1] = 2 * slopes[:, 2].sum(axis=1)
    hessians[1, 1, 1] = 2 * (a[2] @ solved + a[1] @ _Solver(time, a[1]).solve(r)[1])
    log_dets, forms = map(Expansion, middle, gradients, hessians)
    return log_dets, forms, solved
