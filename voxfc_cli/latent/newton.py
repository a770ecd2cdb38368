"""Newton's method in a box, for small problems whose every evaluation is dear.

scipy's bounded minimisers either ignore the Hessian or approach a bound from inside. This one
lands on bounds exactly and takes its last, tiny step without evaluating again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from voxfc_cli.arrays import Array

MAX_EVALUATIONS = 150


@dataclass(frozen=True)
class Local:
    """A function near one point. `fallback` stands in where the Hessian is not positive."""

    value: float
    gradients: Array  # one row per independent unit
    hessian: Array
    fallback: Array

    @classmethod
    def of_any_curvature(cls, value: float, gradients: Array, hessian: Array) -> "Local":
        """The fallback is the Hessian with its negative eigenvalues turned round."""
        values, vectors = np.linalg.eigh(hessian)
        return cls(value, gradients, hessian, (vectors * np.abs(values)) @ vectors.T)


@dataclass(frozen=True)
class Box:
    """Bounds, and the longest step to take in each coordinate."""

    lower: Array
    upper: Array
    reach: Array


@dataclass(frozen=True)
class Minimum:
    point: Array
    value: float
    local: Local
    free: Array
    converged: bool
    evaluations: int
    evaluated: Array  # where `local` is from: the point, but for the last tiny step


def inverse_on(local: Local, free: Array) -> Array:
    """The inverse Hessian over the free coordinates. Directions without curvature get zero."""
    result = np.zeros_like(local.hessian)
    if not free.any():
        return result
    where = np.ix_(free, free)
    scale = 1 / np.sqrt(np.maximum(local.fallback[where].diagonal(), 1e-12))
    scaling = np.outer(scale, scale)
    values, vectors = np.linalg.eigh(local.hessian[where] * scaling)
    if values[0] <= 0:
        values, vectors = np.linalg.eigh(local.fallback[where] * scaling)
    kept = values > 1e-11
    result[where] = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T * scaling
    return result


def _target(point: Array, local: Local, box: Box) -> Array:
    """Where the Newton step ends: shortened to its reach, and stopped at the first bound met."""
    gradient = local.gradients.sum(axis=0)
    at_lower, at_upper = point <= box.lower, point >= box.upper
    free = ~(at_lower & (gradient >= 0) | at_upper & (gradient <= 0))
    while True:
        step = -inverse_on(local, free) @ gradient
        outward = at_lower & (step < 0) | at_upper & (step > 0)
        if not outward.any():
            break
        free &= ~outward
    step /= max(1.0, float(np.max(np.abs(step) / box.reach)))
    bound = np.where(step < 0, box.lower, box.upper)
    room = np.divide(bound - point, step, out=np.full(len(step), np.inf), where=step != 0)
    length = min(1.0, float(room.min()))
    return np.where(room <= length * (1 + 1e-9), bound, point + length * step)


def minimise(
    function: Callable[[Array], Local], start: Array, box: Box, tolerance: float
) -> Minimum:
    """Minimise a deviance. The error in the point is of the order of `tolerance` squared."""
    point = np.clip(start, box.lower, box.upper)
    local, evaluations, converged = function(point), 1, False
    value, evaluated = local.value, point
    while evaluations < MAX_EVALUATIONS:
        target = _target(point, local, box)
        step = target - point
        slope = float(local.gradients.sum(axis=0) @ step)
        lands = np.any((step != 0) & ((target == box.lower) | (target == box.upper)))
        small = np.abs(step).max() < tolerance and -slope < 1e4 * tolerance
        if not lands and (small or -slope < 1e-9):
            if small:
                point, value = target, value + slope / 2
            converged = True
            break
        rounding, length = 1e-12 * abs(value), 1.0
        while True:
            trial, evaluations = function(target), evaluations + 1
            accepted = trial.value <= value + 1e-4 * length * slope + rounding
            if accepted or evaluations >= MAX_EVALUATIONS or length < 1e-8:
                break
            length /= 3
            target = point + length * step
        if not accepted:
            break
        point, evaluated, local, value = target, target, trial, trial.value
    free = (point > box.lower) & (point < box.upper)
    return Minimum(point, value, local, free, converged, evaluations, evaluated)
