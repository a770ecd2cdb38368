"""Family-wise p: the largest studentised score over the pairs, under permutation of one term."""

import numpy as np
from scipy.linalg import null_space

from voxfc_cli.model import Array
from voxfc_cli.model.equations import Basis, Problem, solve
from voxfc_cli.model.inference.sign_flips import FlippedT
from voxfc_cli.model.plan import Plan

CHUNK = 500


def permuted_scores(
    problem: Problem, beta: Array, tested: Array, row: Array, known: Array, plan: Plan
) -> tuple[Array, Array]:
    """Each pair's |Σ g e|/√(Σ g² e²), and each permutation's largest of those and of `known`.

    e is the score of the model with row · β = 0, and g the term's column less the other columns.
    Clusters have their signs flipped instead, and are ranked by t.
    """
    others = null_space(row[None])
    null = Basis(plan.basis.x @ others)
    solution = solve(problem, null, beta @ others, tolerance=1e-6)
    tested = tested & solution.converged
    observed, largest = np.full(len(beta), np.nan), np.zeros(plan.n_permutations)
    if not tested.any():
        return observed, known
    if plan.clusters:
        problem = problem.take(tested)
        terms = problem.terms(solution.beta[tested] @ null.x.T, solution.rank[tested])
        blind = plan.basis.blind_spots(problem.counts)
        flipped = FlippedT(terms, blind, row, plan.basis, plan.clusters)
        observed[tested] = flipped.squares(np.ones_like(plan.signs[:1]))[:, 0]
        return np.sqrt(observed), np.sqrt(flipped.largest(plan.signs, known**2))
    scores = problem.terms(solution.beta @ null.x.T, solution.rank).score[tested]
    # Single precision halves the time, and these statistics are only ranked.
    e = (scores / (np.abs(scores).max(axis=1, keepdims=True) + 1e-300)).T.astype(np.float32)
    e_squared, x = e * e, null.x.astype(np.float32)
    column = (plan.basis.x @ row / np.linalg.norm(row)).astype(np.float32)

    def squared_statistics(g: Array) -> Array:
        g = g - (g @ x) @ x.T
        result = np.square(g @ e)
        result /= np.square(g) @ e_squared + np.float32(1e-30)
        return result

    observed[tested] = squared_statistics(column[None])[0]
    for start in range(0, len(largest), CHUNK):
        orders = plan.permutations[start : start + CHUNK]
        largest[start : start + CHUNK] = squared_statistics(column[orders]).max(axis=1)
    return np.sqrt(observed), np.maximum(known, np.sqrt(largest))


def family_wise_p(observed: Array, largest: Array, own_p: Array) -> Array:
    """The share of permutations, the data's own order among them, that reach each statistic.

    A pair's own p comes from another test, and the family-wise one is never put below it.
    """
    reached = len(largest) - np.searchsorted(np.sort(largest), observed * (1 - 1e-5))
    share = np.where(np.isfinite(observed), (1 + reached) / (1 + len(largest)), np.nan)
    return np.maximum(share, own_p)
