"""The estimating equations Σ xᵢ uᵢ(ηᵢ) = 0 with ηᵢ = xᵢβ, solved for a batch of problems at once.

A batch holds region pairs or bootstrap resamples. Arrays are batch × rows unless noted.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from voxfc_cli.arrays import Array

RUN_OFF = 10.0  # beyond this |η|, the correlation is within 1e-4 of ±1
MAX_ITERATIONS = 200


def correlation_of(eta: Array) -> Array:
    """Return tanh(η/2), kept just short of ±1.

    Most of a fit's time goes on this, and by way of exp it takes half as long as `numpy.tanh`.

    >>> correlation_of(np.array([0.0, np.log(3), -1e9])).round(6).tolist()
    [0.0, 0.5, -1.0]
    """
    values = eta.clip(-2 * RUN_OFF, 2 * RUN_OFF)
    np.exp(values, out=values)
    values += 1
    np.divide(-2, values, out=values)
    values += 1
    return values


class EstimatingFunction(ABC):
    """Each row's u at one value of the linear predictor η. A subclass holds a method's formulas.

    Attributes:
        linear: Whether one step from anywhere solves the equation.
        has_fixed_weights: Whether the weights are the same at every η.
        score: u, times the row's count.
        weight: The expected −∂u/∂η, times the row's count. These are the working weights W.
    """

    linear: ClassVar[bool] = False
    has_fixed_weights: ClassVar[bool] = False
    score: Array
    weight: Array

    @abstractmethod
    def __init__(self, problem: "Problem", eta: Array, rank: Array) -> None:
        """Set `score` and `weight`. `rank` is that of the design in each sample of the batch."""

    @abstractmethod
    def derivatives(self) -> tuple[Array, Array]:
        """Return the observed −∂u/∂η, and ∂u/∂log(λ₁λ₂), each times the row's count."""


def _one() -> Array:
    return np.ones((1, 1))


@dataclass(frozen=True)
class Problem:
    """An estimating function with its data. An array whose batch has length 1 serves for all.

    Attributes:
        equation: The class of the estimating function.
        y: The outcome.
        counts: How often each row is in the sample, which is 0 where it lacks the pair.
        v0: T′ times the variance that y has when the regions are unrelated.
        volumes: T′, the volumes behind y.
        scale: The factor by which noise shrinks y.
    """

    equation: type[EstimatingFunction]
    y: Array
    counts: Array
    v0: Array = field(default_factory=_one)
    volumes: Array = field(default_factory=_one)
    scale: Array = field(default_factory=_one)

    def take(self, places: Array) -> "Problem":
        """Return the problems at these rising places in the batch, or where this mask is true."""
        if places.dtype != bool and len(places) == len(self.counts):
            return self
        arrays = (self.y, self.counts, self.v0, self.volumes, self.scale)
        return Problem(self.equation, *(a if len(a) == 1 else a[places] for a in arrays))

    def evaluate(self, eta: Array, rank: Array) -> EstimatingFunction:
        """Evaluate the estimating function at η, given the design's rank in each sample."""
        return self.equation(self, eta, rank)


def one_if_alike(weights: Array, null_space: Array) -> tuple[Array, Array]:
    """Return a batch's weights and null spaces, or just the first if that can stand for all."""
    is_alike = (weights[-1:] == weights[:1]).all() and (weights == weights[:1]).all()
    return (weights[:1], null_space[:1]) if is_alike else (weights, null_space)


class Basis:
    """An orthonormal design matrix, with the products that turn XᵀWX into one matrix product.

    Its methods take `weights` as batch × rows, and return matrices as batch × columns × columns.

    Attributes:
        x: X, as rows × columns.
        size: The number of columns.
    """

    def __init__(self, x: Array) -> None:
        self.x, self.size = x, x.shape[1]
        self._upper = np.triu_indices(self.size)
        self._products = x[:, self._upper[0]] * x[:, self._upper[1]]
        self._leverage = np.square(x).sum(axis=1)
        self._slots = np.empty((self.size, self.size), dtype=int)
        self._slots[self._upper] = self._slots.T[self._upper] = np.arange(len(self._upper[0]))

    def gram(self, weights: Array, members: Array | slice = slice(None)) -> Array:
        """Return XᵀWX, over all rows or over those in `members`."""
        return (weights[:, members] @ self._products[members]).take(self._slots, axis=1)

    def quadratic(self, matrices: Array) -> Array:
        """Return xᵢᵀ M xᵢ for each symmetric M and each row, as batch × rows."""
        rows, columns = self._upper
        return (matrices[:, rows, columns] * np.where(rows == columns, 1, 2)) @ self._products.T

    def null_space(self, counts: Array) -> Array:
        """Return the projector onto the directions of β that each sample does not determine.

        `counts` is batch × rows, and 0 for the rows that a sample lacks.
        """
        result = np.zeros((len(counts), self.size, self.size))
        # An orthonormal design keeps its rank unless the absent rows' leverage reaches 1.
        doubtful = (counts == 0) @ self._leverage > 1 - 1e-6
        values, vectors = np.linalg.eigh(self.gram((counts[doubtful] > 0).astype(float)))
        vectors = vectors * (values < 1e-10)[:, None, :]
        result[doubtful] = vectors @ vectors.transpose(0, 2, 1)
        return result

    def padded_gram(self, weights: Array, null_space: Array) -> Array:
        """Return XᵀWX, made invertible by a typical weight on its null space and a tiny ridge."""
        typical = np.abs(weights).mean(axis=1)[:, None, None] + 1e-100
        return self.gram(weights) + typical * (null_space + 1e-13 * np.eye(self.size))

    def invert(self, weights: Array, null_space: Array) -> Array:
        """Return (XᵀWX)⁻¹, which has a meaning only outside the null space."""
        inverse = np.linalg.inv(self.padded_gram(*one_if_alike(weights, null_space)))
        return np.broadcast_to(inverse, null_space.shape)

    def whitening(self, weights: Array, null_space: Array) -> tuple[Array, Array]:
        """Return L such that Lᵀ XᵀWX L = I outside the null space, and its inverse."""
        values, vectors = np.linalg.eigh(self.padded_gram(weights, null_space))
        roots = np.sqrt(np.maximum(values, 1e-15 * values[:, -1:]))[:, None, :]
        return vectors / roots, (vectors * roots).swapaxes(1, 2)


@dataclass(frozen=True)
class Solution:
    """The fits of a batch of problems.

    Attributes:
        beta: Batch × columns, in the coordinates of the basis.
        converged: For each fit, False if it ran off to a correlation of ±1 or out of iterations.
        null_space: Batch × columns × columns, from `Basis.null_space`.
        rank: For each fit, the number of directions of β that its sample determines.
    """

    beta: Array
    converged: Array
    null_space: Array
    rank: Array

    def estimable(self, contrasts: Array) -> Array:
        """Return which of contrasts × columns each sample determines, as batch × contrasts."""
        hidden = np.linalg.norm(contrasts @ self.null_space, axis=2)
        return hidden <= 1e-6 * np.linalg.norm(contrasts, axis=1)


def solve(
    problem: Problem, basis: Basis, start: Array | float = 0.0, tolerance: float = 1e-9
) -> Solution:
    """Solve each problem by Fisher scoring, whose step is (XᵀWX)⁻¹ Xᵀu.

    A step is capped at a root mean square change of 1 in η. A problem's steps are halved from then
    on whenever one swings back on the last.

    Args:
        problem: The estimating function and its data.
        basis: The design.
        start: The β to start from, as columns or batch × columns.
        tolerance: The root mean square change in η below which a fit has converged.
    """
    size = len(problem.counts)
    null_space = basis.null_space(problem.counts)
    rank = basis.size - np.rint(np.trace(null_space, axis1=1, axis2=2))
    beta = np.zeros((size, basis.size)) + start
    converged = np.zeros(size, dtype=bool)
    active, damping, previous = np.arange(size), np.ones(size), np.zeros_like(beta)
    inverse = None
    for _ in range(MAX_ITERATIONS):
        eta = beta[active] @ basis.x.T
        function = problem.evaluate(eta, rank[active])
        total = (function.score @ basis.x)[:, :, None]
        if function.has_fixed_weights:
            inverse = basis.invert(function.weight, null_space) if inverse is None else inverse
            step = (inverse[active] @ total)[:, :, 0]
        else:
            gram = basis.padded_gram(function.weight, null_space[active])
            step = np.linalg.solve(gram, total)[:, :, 0]
        if function.linear:
            return Solution(beta + step, np.ones(size, dtype=bool), null_space, rank)
        last = previous[active]
        swings_back = (step * last).sum(axis=1) < -0.7 * (last * last).sum(axis=1)
        damping[active[swings_back]] /= 2
        previous[active] = step
        # η's root mean square change, which the orthonormal basis gives without computing η
        change = np.linalg.norm(step, axis=1) / np.sqrt(len(basis.x))
        beta[active] += step * (damping[active] / np.maximum(change, 1))[:, None]
        if (ran_off := (eta.max(axis=1) > RUN_OFF) | (eta.min(axis=1) < -RUN_OFF)).any():
            ran_off = (np.abs(eta) * (problem.counts > 0)).max(axis=1) > RUN_OFF
        converged[active] = (change < tolerance) & ~ran_off
        going = ~(converged[active] | ran_off)
        if not going.any():
            break
        if not going.all():
            active, problem = active[going], problem.take(going)
    return Solution(beta, converged, null_space, rank)
