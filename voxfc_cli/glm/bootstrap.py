"""The bootstrap covariance of Step 2's estimates, refitted or linearised, carrying Step 1."""

from dataclasses import dataclass, replace

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.glm.clusters import ClusterCorrection
from voxfc_cli.glm.equations import EstimatingFunction, Problem, Solution, solve
from voxfc_cli.glm.plan import Plan


@dataclass(frozen=True)
class Signals:
    """Step 1's λ² of both regions. Each array is 2 × pairs × participants."""

    values: Array
    influence: Array  # each participant's, on their own group's λ²
    misfit: Array  # where the correlogram contradicts the fit

    @property
    def scale(self) -> Array:
        """λ₁λ₂."""
        return np.sqrt(self.values.prod(axis=0))

    def take(self, rows: Array) -> "Signals":
        return Signals(self.values[:, rows], self.influence[:, rows], self.misfit[:, rows])


def bootstrap_covariance(influence: Array, plan: Plan) -> Array:
    """The covariance of the functionals, from influences on β: pairs × β × those who are drawn."""
    rows = plan.rows
    if len(rows) < plan.basis.size:  # resample whichever is smaller: β or the functionals
        influence, rows = rows @ influence, np.eye(len(rows))
    pairs, size, people = influence.shape
    draws = (influence.reshape(-1, people) @ plan.spread).reshape(pairs, size, -1)
    return rows @ (draws @ draws.transpose(0, 2, 1)) @ rows.T


def influences(
    terms: EstimatingFunction,
    solution: Solution,
    signals: Signals | None,
    plan: Plan,
    clustered: ClusterCorrection | None = None,
) -> Array:
    """Return each row's or cluster's influence on β, as `bootstrap_covariance` takes it."""
    x = plan.basis.x
    curvature, by_scale = terms.derivatives()
    pushes = terms.score[:, None, :] * x.T
    if signals is not None:
        relative = (signals.influence / (2 * np.maximum(signals.values, 1e-12))).sum(axis=0)
        by_group = (by_scale[:, None, :] * x.T) @ plan.membership
        pushes += by_group.take(plan.groups, axis=2) * relative[:, None, :]
    if clustered is not None:
        pushes = clustered.adjusted(pushes)
    return np.asarray(plan.basis.invert(curvature, solution.null_space) @ pushes)


def refitted(
    problem: Problem, solution: Solution, signals: Signals | None, plan: Plan
) -> tuple[Array, Array]:
    """Solve again in each resample. Also counts, per functional, the resamples that failed."""
    size = len(plan.rows)
    covariance = np.full((len(solution.beta), size, size), np.nan)
    failed = np.zeros((len(solution.beta), size), dtype=int)
    batches = np.array_split(plan.counts, -(-plan.counts.size // 40_000))
    for pair in np.flatnonzero(solution.converged):
        one, draws, valid = problem.take(np.array([pair])), [], []
        for counts in (batch for batch in batches if len(batch)):
            sample = replace(one, counts=one.counts * counts)
            if signals is not None:
                moves = ((counts - 1) * signals.influence[:, [pair]]) @ plan.membership
                moved = np.clip(signals.values[:, [pair]] + moves.take(plan.groups, axis=2), 0, 1)
                sample = replace(sample, scale=np.sqrt(moved[0] * moved[1]))
            again = solve(sample, plan.basis, solution.beta[pair], tolerance=1e-5)
            draws.append((again.beta - solution.beta[pair]) @ plan.rows.T)
            valid.append(again.estimable(plan.rows) & again.converged[:, None])
        good = np.concatenate(valid).astype(float)
        values = np.concatenate(draws) * good
        values -= good * values.sum(axis=0) / np.maximum(good.sum(axis=0), 1)
        shared = good.T @ good
        covariance[pair] = values.T @ values / np.where(shared > 1, shared - 1, np.nan)
        failed[pair] = len(good) - good.sum(axis=0)
    return covariance, failed
