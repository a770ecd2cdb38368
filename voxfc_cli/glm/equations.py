"""Step 2's estimating equations Σ x_i u_i(η_i) = 0, solved for a batch of problems at once.

A batch holds region pairs or bootstrap resamples. Arrays are batch × participants.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from voxfc_cli.arrays import Array

# Beyond this linear predictor the correlation is within 1e-4 of ±1.
RUN_OFF = 10.0
MAX_ITERATIONS = 200


class EstimatingFunction(ABC):
    """Each participant's u at a linear predictor η, and −∂u/∂η as expected."""

    linear: ClassVar[bool] = False  # whether one step from anywhere solves the equation
    score: Array
    weight: Array

    @abstractmethod
    def __init__(self, problem: "Problem", eta: Array, rank: Array) -> None: ...

    @abstractmethod
    def derivatives(self) -> tuple[Array, Array]:
        """−∂u/∂η as observed, and ∂u/∂log(λ₁λ₂)."""


def _one() -> Array:
    return np.ones((1, 1))


@dataclass(frozen=True)
class Problem:
    """`counts` is how often each participant is in the sample; `scale` is what attenuates y."""

    equation: type[EstimatingFunction]
    y: Array
    counts: Array
    v0: Array = field(default_factory=_one)
    volumes: Array = field(default_factory=_one)
    scale: Array = field(default_factory=_one)

    def take(self, rows: Array) -> "Problem":
        arrays = (self.y, self.counts, self.v0, self.volumes, self.scale)
        return Problem(self.equation, *(a if len(a) == 1 else a[rows] for a in arrays))

    def terms(self, eta: Array, rank: Array) -> EstimatingFunction:
        return self.equation(self, eta, rank)


class Basis:
    """An orthonormal design matrix, with the products that turn XᵀWX into one matrix product."""

    def __init__(self, x: Array) -> None:
        self.x, self.size = x, x.shape[1]
        self._upper = np.triu_indices(self.size)
        self._products = x[:, self._upper[0]] * x[:, self._upper[1]]
        self._slots = np.empty((self.size, self.size), dtype=int)
        self._slots[self._upper] = self._slots.T[self._upper] = np.arange(len(self._upper[0]))

    def gram(self, weights: Array, members: Array | slice = slice(None)) -> Array:
        """XᵀWX for each row of weights, over all participants or some."""
        return (weights[:, members] @ self._products[members]).take(self._slots, axis=1)

    def quadratic(self, matrices: Array) -> Array:
        """x_iᵀ M x_i for each symmetric M and participant."""
        rows, columns = self._upper
        return (matrices[:, rows, columns] * np.where(rows == columns, 1, 2)) @ self._products.T

    def null_space(self, counts: Array) -> Array:
        """For each sample, the projector onto the directions of β that it says nothing about."""
        result = np.zeros((len(counts), self.size, self.size))
        # An orthonormal design keeps its rank unless the absent rows' leverage reaches 1.
        doubtful = (counts == 0) @ np.square(self.x).sum(axis=1) > 1 - 1e-6
        values, vectors = np.linalg.eigh(self.gram((counts[doubtful] > 0).astype(float)))
        vectors = vectors * (values < 1e-10)[:, None, :]
        result[doubtful] = vectors @ vectors.transpose(0, 2, 1)
        return result

    def invert(self, weights: Array, null_space: Array) -> Array:
        """(XᵀWX)⁻¹ over the directions that the sample sees."""
        return np.linalg.inv(self.padded_gram(weights, null_space))

    def padded_gram(self, weights: Array, null_space: Array) -> Array:
        size = np.abs(weights).mean(axis=1)[:, None, None] + 1e-100
        return self.gram(weights) + size * (null_space + 1e-13 * np.eye(self.size))


@dataclass(frozen=True)
class Solution:
    beta: Array
    converged: Array
    null_space: Array
    rank: Array

    def estimable(self, contrasts: Array) -> Array:
        """Which linear combinations of β each sample determines: batch × functionals."""
        hidden = np.linalg.norm(contrasts @ self.null_space, axis=2)
        return hidden <= 1e-6 * np.linalg.norm(contrasts, axis=1)


def solve(
    problem: Problem, basis: Basis, start: Array | None = None, tolerance: float = 1e-9
) -> Solution:
    """Fisher scoring, with steps that are capped, and damped where they swing back and forth."""
    size = len(problem.counts)
    null_space = basis.null_space(problem.counts)
    rank = basis.size - np.rint(np.trace(null_space, axis1=1, axis2=2))
    beta = np.zeros((size, basis.size))
    if start is not None:
        beta += start
    converged = np.zeros(size, dtype=bool)
    active, damping, previous = np.arange(size), np.ones(size), np.zeros_like(beta)
    for _ in range(MAX_ITERATIONS):
        eta = beta[active] @ basis.x.T
        terms = problem.terms(eta, rank[active])
        gram = basis.padded_gram(terms.weight, null_space[active])
        step = np.linalg.solve(gram, (terms.score @ basis.x)[:, :, None])[:, :, 0]
        if terms.linear:
            return Solution(beta + step, ~converged, null_space, rank)
        last = previous[active]
        damping[active] /= 1 + ((step * last).sum(axis=1) < -0.7 * (last * last).sum(axis=1))
        previous[active] = step
        # η's root mean square change, which the orthonormal basis gives without computing η
        change = np.linalg.norm(step, axis=1) / np.sqrt(len(basis.x))
        beta[active] += step * (damping[active] / np.maximum(change, 1))[:, None]
        ran_off = (np.abs(eta) * (problem.counts > 0)).max(axis=1) > RUN_OFF
        converged[active] = (change < tolerance) & ~ran_off
        going = ~(converged[active] | ran_off)
        if not going.any():
            break
        if not going.all():
            active, problem = active[going], problem.take(going)
    return Solution(beta, converged, null_space, rank)
