"""Step 2's estimating equations Σ x_i u_i(η_i) = 0, solved for a batch of problems at once.

A batch holds region pairs or bootstrap resamples. Arrays are batch × participants.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from voxfc_cli.model import Array

Kind = Literal["latent", "voxel", "linear", "ratio"]

# `univariate` clips Cov/(λ₁λ₂) to this before the logit.
CLIP = 1 - 1e-6
# Beyond this linear predictor the correlation is within 1e-4 of ±1.
RUN_OFF = 10.0
MAX_ITERATIONS = 200


@dataclass(frozen=True)
class Problem:
    """`counts` is how often each participant is in the sample; `scale` is λ₁λ₂, or 1."""

    kind: Kind
    y: Array
    counts: Array
    v0: Array
    volumes: Array
    scale: Array

    def take(self, rows: Array) -> "Problem":
        arrays = (self.y, self.counts, self.v0, self.volumes, self.scale)
        return Problem(self.kind, *(a if len(a) == 1 else a[rows] for a in arrays))

    @cached_property
    def ratio(self) -> Array:
        return np.clip(self.y / np.maximum(self.scale, 1e-12), -CLIP, CLIP)

    @cached_property
    def response(self) -> Array:
        """What least squares fits."""
        return 2 * np.arctanh(self.ratio) if self.kind == "ratio" else self.y


class Terms:
    """Each participant's u and its derivatives at a linear predictor η."""

    def __init__(self, problem: Problem, eta: Array, rank: Array) -> None:
        self._problem = p = problem
        if p.kind in ("linear", "ratio"):
            self.score, self.weight = p.counts * (p.response - eta), p.counts * np.ones_like(eta)
            return
        self._rho = np.tanh(eta / 2)
        self._mu = mu = p.scale * self._rho
        self._slope = (p.scale - mu * self._rho) / 2
        self._error = error = p.y - mu
        second_moment = mu**2 + p.v0
        variance = second_moment / p.volumes
        if p.kind == "voxel":
            n = p.counts.sum(axis=1)
            spread = np.einsum("bi,bi->b", p.counts, error**2) / np.maximum(n - rank, 1)
            between = spread - np.einsum("bi,bi->b", p.counts, variance) / np.maximum(n, 1)
            variance += np.maximum(between, 0)[:, None]
        self._precision = information = 1 / variance
        self._by_mu = error * self._precision
        if p.kind == "latent":  # the variance also depends on μ, and says something about it
            growth = mu / second_moment
            self._by_mu = self._by_mu + growth * (error * self._by_mu - 1)
            information = information + 2 * growth**2
        counted_slope = p.counts * self._slope
        self.score = counted_slope * self._by_mu
        self.weight = counted_slope * self._slope * information

    def derivatives(self) -> tuple[Array, Array]:
        """−∂u/∂η as observed, and ∂u/∂log(λ₁λ₂)."""
        p = self._problem
        if p.kind == "linear":
            return self.weight, np.zeros_like(self.weight)
        if p.kind == "ratio":
            inside = np.abs(p.ratio) < CLIP
            return self.weight, -2 * p.counts * inside * p.ratio / (1 - p.ratio**2)
        error, precision = self._error, self._precision
        growth = self._mu * precision / p.volumes
        bend = -precision * (1 + 2 * growth * error)
        if p.kind == "latent":
            excess = error**2 * precision - 1
            bend += (precision / p.volumes - 2 * growth**2) * excess
            bend -= 2 * growth * error * precision * (1 + growth * error)
        bend *= p.counts * self._slope
        return self.score * self._rho - bend * self._slope, self.score + bend * self._mu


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

    def blind_spots(self, counts: Array) -> Array:
        """For each sample, the projector onto the directions of β that it says nothing about."""
        result = np.zeros((len(counts), self.size, self.size))
        # An orthonormal design keeps its rank unless the absent rows' leverage reaches 1.
        doubtful = (counts == 0) @ np.square(self.x).sum(axis=1) > 1 - 1e-6
        values, vectors = np.linalg.eigh(self.gram((counts[doubtful] > 0).astype(float)))
        vectors = vectors * (values < 1e-10)[:, None, :]
        result[doubtful] = vectors @ vectors.transpose(0, 2, 1)
        return result

    def invert(self, weights: Array, blind: Array) -> Array:
        """(XᵀWX)⁻¹ over the directions that the sample sees."""
        return np.linalg.inv(self.padded_gram(weights, blind))

    def padded_gram(self, weights: Array, blind: Array) -> Array:
        size = np.abs(weights).mean(axis=1)[:, None, None] + 1e-100
        return self.gram(weights) + size * (blind + 1e-13 * np.eye(self.size))


@dataclass(frozen=True)
class Solution:
    beta: Array
    converged: Array
    blind: Array
    rank: Array

    def estimable(self, functionals: Array) -> Array:
        """Which linear combinations of β each sample determines: batch × functionals."""
        hidden = np.linalg.norm(functionals @ self.blind, axis=2)
        return hidden <= 1e-6 * np.linalg.norm(functionals, axis=1)


def solve(
    problem: Problem, basis: Basis, start: Array | None = None, tolerance: float = 1e-9
) -> Solution:
    """Fisher scoring, with steps that are capped, and damped where they swing back and forth."""
    size = len(problem.counts)
    blind = basis.blind_spots(problem.counts)
    rank = basis.size - np.rint(np.trace(blind, axis1=1, axis2=2))
    beta = np.zeros((size, basis.size))
    if start is not None:
        beta += start
    converged = np.zeros(size, dtype=bool)
    active, damping, previous = np.arange(size), np.ones(size), np.zeros_like(beta)
    linear = problem.kind in ("linear", "ratio")
    for _ in range(MAX_ITERATIONS):
        eta = beta[active] @ basis.x.T
        terms = Terms(problem, eta, rank[active])
        gram = basis.padded_gram(terms.weight, blind[active])
        step = np.linalg.solve(gram, (terms.score @ basis.x)[:, :, None])[:, :, 0]
        if linear:
            return Solution(beta + step, ~converged, blind, rank)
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
    return Solution(beta, converged, blind, rank)
