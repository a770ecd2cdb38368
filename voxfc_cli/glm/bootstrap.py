"""The bootstrap covariance of the contrasts, linearised or refitted, with Step 1's error in it."""

from dataclasses import dataclass, replace
from math import ceil

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.glm.clusters import ClusterCorrection
from voxfc_cli.glm.equations import EstimatingFunction, Problem, Solution, solve
from voxfc_cli.glm.plan import Plan

REFIT_VALUES = 40_000  # resamples × rows that are solved at once


@dataclass(frozen=True)
class Signals:
    """Step 1's λ² of both regions of each pair. Each array is 2 × pairs × rows.

    Attributes:
        values: λ², the share of a voxel's variance that is the region's signal.
        influence: The row's influence on its own group's λ².
        misfit: Whether the correlogram contradicts the fit.
    """

    values: Array
    influence: Array
    misfit: Array

    @property
    def scale(self) -> Array:
        """λ₁λ₂, by which noise shrinks the correlation of two voxels, as pairs × rows."""
        return np.sqrt(self.values.prod(axis=0))

    def take(self, pairs: Array) -> "Signals":
        """Return the signals of the pairs at these places."""
        return Signals(self.values[:, pairs], self.influence[:, pairs], self.misfit[:, pairs])


class Influence:
    """How far β moves, to first order, when a unit is drawn once more.

    Row i's influence is H⁻¹ (xᵢuᵢ + dᵢ Σⱼ xⱼ ∂uⱼ/∂log λ₁λ₂). Here H = −Σ x xᵀ ∂u/∂η, dᵢ is the
    row's influence on log λ₁λ₂, and j runs over the row's Step 1 group. With no Step 1 and no
    clusters only H⁻¹ and u are held, since the influences are as many times larger as β is long.

    Args:
        function: The estimating function u at the solution.
        solution: The fit of each pair.
        signals: Step 1's λ², or None to take them as known.
        plan: The design and the groups.
        correction: With clusters, what applies CR2.
    """

    def __init__(
        self,
        function: EstimatingFunction,
        solution: Solution,
        signals: Signals | None,
        plan: Plan,
        correction: ClusterCorrection | None,
    ) -> None:
        curvature, by_scale = function.derivatives()
        self._plan, self._u = plan, function.score
        self._inverse = plan.basis.invert(curvature, solution.null_space)
        self._scores: Array | None = None  # pairs × columns × units
        x, clusters = plan.basis.x, plan.clusters
        if signals is not None:
            on_log_scale = (signals.influence / (2 * np.maximum(signals.values, 1e-12))).sum(axis=0)
            by_group = (by_scale[:, None, :] * x.T) @ plan.membership
            scores = function.score[:, None, :] * x.T
            scores += by_group.take(plan.groups, axis=2) * on_log_scale[:, None, :]
            self._scores = clusters.sums(scores) if clusters else scores
        elif clusters:
            self._scores = clusters.totals(function.score, x)
        if correction and self._scores is not None:
            self._scores = correction.adjusted_scores(self._scores)

    def on(self, contrasts: Array) -> Array:
        """Return the influences on contrasts × columns, as pairs × contrasts × units."""
        pulls = contrasts @ self._inverse
        if self._scores is not None:
            return np.asarray(pulls @ self._scores)
        found = pulls.reshape(-1, pulls.shape[2]) @ self._plan.basis.x.T
        found = found.reshape(*pulls.shape[:2], -1)
        found *= self._u[:, None, :]
        return np.asarray(found)

    def covariance(self) -> Array:
        """Return the covariance of the plan's contrasts over the linearised resamples.

        Resampling is linear, so it is done on whichever are fewest: the contrasts, β, or the
        scores of `Plan.by_site`, where all the sites together cost as much as one column.

        Returns:
            Pairs × contrasts × contrasts, with no small-sample correction.
        """
        plan, contrasts = self._plan, self._plan.basis_contrasts
        if self._scores is not None:
            if len(contrasts) < plan.basis.size:
                return linearised_covariance(self.on(contrasts), plan)
            mixture, of_scores = (
                contrasts @ self._inverse,
                linearised_covariance(self._scores, plan),
            )
            return np.asarray(mixture @ of_scores @ mixture.swapaxes(1, 2))
        sites, within, to_basis = plan.by_site
        if len(contrasts) <= 1 + within.shape[1]:
            return linearised_covariance(self.on(contrasts), plan)
        root = np.empty((len(to_basis), len(self._u), plan.counts_root.shape[1]))
        for place, rows in enumerate(sites):
            np.matmul(self._u[:, rows], plan.counts_root[rows], out=root[place])
        for place, column in enumerate(within.T, len(sites)):
            np.matmul(self._u * column, plan.counts_root, out=root[place])
        mixture = contrasts @ self._inverse @ to_basis.T
        of_scores = root.transpose(1, 0, 2) @ root.transpose(1, 2, 0)
        return np.asarray(mixture @ of_scores @ mixture.swapaxes(1, 2))


def linearised_covariance(influence: Array, plan: Plan) -> Array:
    """Return the covariance of some quantities, which each resample moves by its units' influences.

    Args:
        influence: Pairs × quantities × units.
        plan: The resamples.

    Returns:
        Pairs × quantities × quantities.
    """
    pairs, size, units = influence.shape
    root = (influence.reshape(-1, units) @ plan.counts_root).reshape(pairs, size, -1)
    return np.asarray(root @ root.transpose(0, 2, 1))


def refitted_covariance(
    problem: Problem, solution: Solution, signals: Signals | None, plan: Plan
) -> tuple[Array, Array]:
    """Return the covariance of the contrasts when the equation is solved again in each resample.

    A resample fails for a contrast if it does not converge or does not determine that contrast.
    Each entry of the covariance is over the resamples that did not fail for either contrast.

    Args:
        problem: The estimating equation of each pair.
        solution: Its fit, from which each resample starts.
        signals: Step 1's λ², which move by the resampled influences, or None to hold them fixed.
        plan: The design, contrasts and resamples. It must have no clusters.

    Returns:
        The covariance, as pairs × contrasts × contrasts, which is NaN where the pair's own fit did
        not converge; and the number of failed resamples, as pairs × contrasts.
    """
    size = len(plan.basis_contrasts)
    covariance = np.full((len(solution.beta), size, size), np.nan)
    failed = np.zeros((len(solution.beta), size), dtype=int)
    n_batches = min(ceil(plan.counts.size / REFIT_VALUES), plan.resamples)
    for pair in np.flatnonzero(solution.converged):
        original, changes, valid = problem.take(np.array([pair])), [], []
        for counts in np.array_split(plan.counts, n_batches):
            sample = replace(original, counts=original.counts * counts)
            if signals is not None:
                moves = ((counts - 1) * signals.influence[:, [pair]]) @ plan.membership
                moved = np.clip(signals.values[:, [pair]] + moves.take(plan.groups, axis=2), 0, 1)
                sample = replace(sample, scale=np.sqrt(moved[0] * moved[1]))
            refit = solve(sample, plan.basis, solution.beta[pair], tolerance=1e-5)
            changes.append((refit.beta - solution.beta[pair]) @ plan.basis_contrasts.T)
            valid.append(refit.estimable(plan.basis_contrasts) & refit.converged[:, None])
        good = np.concatenate(valid).astype(float)
        values = np.concatenate(changes) * good
        values -= good * values.sum(axis=0) / np.maximum(good.sum(axis=0), 1)
        shared = good.T @ good
        covariance[pair] = values.T @ values / np.where(shared > 1, shared - 1, np.nan)
        failed[pair] = len(good) - good.sum(axis=0)
    return covariance, failed
