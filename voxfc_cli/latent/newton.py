"""Newton's method within bounds, for a few parameters and a function that is costly to evaluate.

scipy's bounded minimisers either ignore the Hessian or approach a bound from inside. This one
lands on bounds exactly and takes its last, tiny step without evaluating again.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from voxfc_cli.arrays import Array

MAX_EVALUATIONS = 150


@dataclass
class Derivatives:
    """A deviance and its first two derivatives at one point.

    Attributes:
        value: The deviance.
        gradients: Terms × parameters, with a row for each scan or participant. The rows add up to
            the gradient.
        hessian: Parameters × parameters.
        fallback: A positive semi-definite matrix that stands in for the Hessian where that is
            not positive definite.
    """

    value: float
    gradients: Array
    hessian: Array
    fallback: Array

    @classmethod
    def from_hessian(cls, value: float, gradients: Array, hessian: Array) -> "Derivatives":
        """Return derivatives whose fallback is the Hessian with its eigenvalues made positive."""
        values, vectors = np.linalg.eigh(hessian)
        return cls(value, gradients, hessian, (vectors * np.abs(values)) @ vectors.T)


@dataclass(frozen=True)
class Box:
    """The limits of a search. Each array has an entry for each parameter.

    Attributes:
        lower: The lower bounds.
        upper: The upper bounds. A parameter whose bounds are equal is held fixed.
        reach: The longest step to take at once.
    """

    lower: Array
    upper: Array
    max_step: Array


@dataclass(frozen=True)
class Minimum:
    """Where a search ended.

    Attributes:
        point: The parameters.
        value: The deviance there.
        local: The derivatives at `evaluated`.
        free: Whether each parameter lies strictly between its bounds.
        converged: Whether the search ended because no useful step was left.
        evaluations: How many times the function was evaluated.
        evaluated: The point before the last tiny step, if there was one, and otherwise `point`.
    """

    point: Array
    value: float
    local: Derivatives
    free: Array
    converged: bool
    evaluations: int
    evaluated: Array


def inverse_hessian(local: Derivatives, free: Array) -> Array:
    """Return the inverse of the Hessian over the free parameters.

    Args:
        local: The derivatives. Their fallback is used if the Hessian is not positive definite.
        free: Whether each parameter is free.

    Returns:
        Parameters × parameters. It is zero for the other parameters, and along any direction
        without curvature.
    """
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


def _newton_target(point: Array, local: Derivatives, box: Box) -> Array:
    """Return where the Newton step ends, once it is cut to `box.max_step` and at the first bound.

    A parameter on a bound stays there if the gradient or the step would take it outside.
    """
    gradient = local.gradients.sum(axis=0)
    at_lower, at_upper = point <= box.lower, point >= box.upper
    free = ~(at_lower & (gradient >= 0) | at_upper & (gradient <= 0))
    while True:
        step = -inverse_hessian(local, free) @ gradient
        outward = at_lower & (step < 0) | at_upper & (step > 0)
        if not outward.any():
            break
        free &= ~outward
    step /= max(1.0, float(np.max(np.abs(step) / box.max_step)))
    bound = np.where(step < 0, box.lower, box.upper)
    room = np.divide(bound - point, step, out=np.full(len(step), np.inf), where=step != 0)
    length = min(1.0, float(room.min()))
    return np.where(room <= length * (1 + 1e-9), bound, point + length * step)


def minimise(
    function: Callable[[Array], Derivatives], start: Array, box: Box, tolerance: float
) -> Minimum:
    """Minimise a deviance by Newton steps with a line search.

    Args:
        function: Gives the deviance and its derivatives at a point.
        start: The first point, which is clipped to the bounds.
        box: The bounds and the longest steps.
        tolerance: The search ends at a step shorter than this in every parameter, so the error
            in the point is of the order of its square.

    Returns:
        The local minimum, or the last point reached if the search did not converge.
    """
    point = np.clip(start, box.lower, box.upper)
    local, evaluations, converged = function(point), 1, False
    value, evaluated = local.value, point
    while evaluations < MAX_EVALUATIONS:
        target = _newton_target(point, local, box)
        step = target - point
        slope = float(local.gradients.sum(axis=0) @ step)
        hits_bound = np.any((step != 0) & ((target == box.lower) | (target == box.upper)))
        small = np.abs(step).max() < tolerance and -slope < 1e4 * tolerance
        if not hits_bound and (small or -slope < 1e-9):
            if small:
                point, value = target, value + slope / 2
            converged = True
            break
        # Backtrack until the fall meets Armijo's condition.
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
