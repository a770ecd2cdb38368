"""Family-wise p: the largest studentised score over the pairs, under permutation of one term."""

import numpy as np
from scipy.linalg import null_space

from voxfc_cli.model import Array
from voxfc_cli.model.equations import Basis, Problem, solve
from voxfc_cli.model.inference.sign_flips import FlippedT
from voxfc_cli.model.inference.survey import NullFit, Observed, Survey
from voxfc_cli.model.plan import Plan

CHUNK = 500


def fit_without(
    problem: Problem, beta: Array, tested: Array, row: Array, plan: Plan
) -> tuple[Array, NullFit]:
    """Those of the `tested` pairs that can be fitted with row · β = 0, and their fits."""
    others = null_space(row[None])
    null = Basis(plan.basis.x @ others)
    solution = solve(problem, null, beta @ others, tolerance=1e-6)
    terms = problem.terms(solution.beta @ null.x.T, solution.rank)
    fitted = np.flatnonzero(tested & solution.converged)
    return fitted, NullFit(terms.score[fitted], terms.weight[fitted])


class PermutedScore:
    """Σ g e/√(Σ g² e²), with e the null's score and g the term's column less the other columns."""

    def __init__(self, null: NullFit, row: Array, plan: Plan) -> None:
        sizes = np.abs(null.score).max(axis=1, keepdims=True) + 1e-300
        # Single precision halves the time, and these statistics are only ranked.
        self._e = (null.score / sizes).T.astype(np.float32)
        self._e_squared, self._orders = self._e * self._e, plan.permutations
        self._x = (plan.basis.x @ null_space(row[None])).astype(np.float32)
        self._column = (plan.basis.x @ row / np.linalg.norm(row)).astype(np.float32)
        sums, squares = (part[0].astype(float) for part in self._statistics(self._column[None]))
        self.observed = Observed(np.copysign(np.sqrt(squares), sums), squares)

    def _statistics(self, g: Array) -> tuple[Array, Array]:
        g = g - (g @ self._x) @ self._x.T
        sums = g @ self._e
        squares = np.square(sums)
        squares /= np.square(g) @ self._e_squared + np.float32(1e-30)
        return sums, squares

    @staticmethod
    def squared_cut(t: float, df: Array, n: Array, rank: Array) -> Array:
        """The squared score at which t has this value; exactly so in two equal groups.

        A score's variance includes the effect, so in a small group it stays small however clear
        that is.
        """
        return np.where(np.isinf(t), t, df * n / (n - rank) / (1 + df / t**2))

    def survey(self, known: Array, cuts: Array) -> Survey:
        """`known` is each permutation's largest square among other pairs."""
        found, cuts = Survey(known.copy(), np.zeros(len(known))), cuts.astype(np.float32)
        for start in range(0, len(known), CHUNK):
            permuted = self._column[self._orders[start : start + CHUNK]]
            found.add(start, 0, *self._statistics(permuted), cuts)
        return found


def null_test(null: NullFit, row: Array, plan: Plan) -> PermutedScore | FlippedT:
    """Independent rows are permuted. Clusters have their signs flipped, and are ranked by t."""
    if plan.clusters is None:
        return PermutedScore(null, row, plan)
    return FlippedT(null, row, plan.basis, plan.clusters, plan.signs)


def share_reaching(observed: Array, drawn: Array) -> Array:
    """The share of the draws, the data's own order among them, that reach each statistic.

    >>> share_reaching(np.array([2.0, np.nan]), np.array([1.0, 2.0, 1.5])).tolist()
    [0.5, nan]
    """
    reached = len(drawn) - np.searchsorted(np.sort(drawn), observed * (1 - 1e-5))
    return np.where(np.isfinite(observed), (1 + reached) / (1 + len(drawn)), np.nan)


def family_wise_p(observed: Array, largest: Array, own_p: Array) -> Array:
    """A pair's own p comes from another test, and the family-wise one is never put below it."""
    return np.maximum(share_reaching(observed, largest), own_p)
