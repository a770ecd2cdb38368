"""What the permutations, or sign flips, of one term show over a block of pairs.

Family-wise p for clustered rows: the largest t over the pairs when clusters change sign.

Family-wise p: the largest studentised score over the pairs, under permutation of one term.
"""

from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import null_space

from voxfc_cli.arrays import Array
from voxfc_cli.glm.clusters import Clusters, whitening
from voxfc_cli.glm.equations import Basis, Problem, solve
from voxfc_cli.glm.plan import Plan


@dataclass(frozen=True)
class NullFit:
    """Each row's score and weight in the model without the term: outcomes × rows."""

    score: Array
    weight: Array


@dataclass(frozen=True)
class Observed:
    """Each pair's statistic in the data's own order, and its part in the sum of squares."""

    statistic: Array
    square: Array

    def times(self, factors: Array) -> "Observed":
        return Observed(self.statistic * factors, self.square * factors**2)


@dataclass
class PermutationNull:
    """Of the squared statistics: each draw's largest, their sum, and which pass a cut."""

    largest: Array
    total: Array
    passed: list[Array] = field(default_factory=list)  # columns of draw, pair and sign

    def note(self, draws: Array, pairs: Array | int, values: Array) -> None:
        """These passed the cut, with the signs of these values."""
        self.passed.append(
            np.array(np.broadcast_arrays(draws, pairs, np.sign(values)), dtype=np.int32)
        )

    def add(self, draw: int, pair: int, sums: Array, squares: Array, cuts: Array) -> None:
        """A block of draws × pairs that starts at this draw and pair. `sums` give the signs."""
        own = slice(draw, draw + len(squares))
        self.largest[own] = np.maximum(self.largest[own], squares.max(axis=1))
        self.total[own] += squares.sum(axis=1)
        rows, columns = np.divmod(np.flatnonzero(squares > cuts), squares.shape[1])
        self.note(draw + rows, pair + columns, sums[rows, columns])


FLIPS_AT_ONCE = 700
PAIRS_AT_ONCE = 256
# Where a term is spread over many clusters, refitting changes a variance little. A pair whose
# squared estimate is under this share of the best one's, and of the cut, is then not refitted.
HOPELESS = 0.5
MANY_CLUSTERS = 30


class FlippedT:
    """The cluster-robust t of one functional, after flipping residuals and refitting.

    With a_c a cluster's influence on the functional, s_c its score and h_c its pull on a_c, signs f
    give the estimate Σ f a, the refit b = Σ f s and the variance Σ (f a − h·b)². Multiplied out,
    that is Σ a² + Σ_j (f·s_j)(f·v_j): a few products of the signs with fixed vectors.

    A sum over the pairs would need every refit. With many clusters it is of squared scores instead:
    (Σ f a)² over the mean variance that is left by refitting the other terms alone.
    """

    def __init__(
        self, null: NullFit, row: Array, basis: Basis, clusters: Clusters, signs: Array
    ) -> None:
        to_white = whitening(basis, null.weight, basis.null_space(null.weight))[0]
        direction = row @ to_white
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        along = direction[:, :, None]
        column = (to_white @ along)[:, :, 0] @ basis.x.T
        s = clusters.totals(null.score, basis.x) @ to_white
        h = clusters.totals(null.weight * column, basis.x) @ to_white
        s /= np.linalg.norm(s @ along, axis=1, keepdims=True) + 1e-300
        a, pulls = s @ along, h.swapaxes(1, 2) @ h
        v = s @ pulls - 2 * a * h
        self._size, self._signs = basis.size, signs
        self._are_many = 1 / np.square(h @ along).sum(axis=1).max() >= MANY_CLUSTERS
        # Single precision halves the time, and these statistics are only ranked.
        self._vectors = np.concatenate([a, s, v], axis=2).swapaxes(1, 2).astype(np.float32, "C")
        sums, squares = (v[:, 0].astype(float) for v in self._refitted(np.ones_like(signs[:1])))
        t = np.copysign(np.sqrt(squares), sums)
        self.observed = Observed(t, sums**2 if self._are_many else squares)
        if self._are_many:
            s -= a * direction[:, None, :]
            left = 1 + np.einsum("bcj,bcj->b", s, s @ pulls - 2 * a * h)
            self._inflation = (1 / np.maximum(left, 0.1)).astype(np.float32)

    def _refitted(self, signs: Array, pairs: slice = slice(None)) -> tuple[Array, Array]:
        """The estimates and the squared t, as pairs × sets of signs."""
        vectors = self._vectors[pairs]
        sums = (vectors.reshape(-1, signs.shape[1]) @ signs.T).reshape(*vectors.shape[:2], -1)
        s, v = sums[:, 1 : self._size + 1], sums[:, self._size + 1 :]
        # The small addition outweighs rounding where a fit leaves next to no residual.
        return sums[:, 0], sums[:, 0] ** 2 / (np.einsum("bjf,bjf->bf", s, v) + np.float32(1.0001))

    @staticmethod
    def squared_cut(t: float, df: Array, n: Array, rank: Array) -> Array:
        """The square at which t has this value; exactly so for a paired t."""
        return t**2 * (df + 1) / df

    def null_distribution(self, known: Array, cuts: Array) -> PermutationNull:
        """`known` is the largest square of each set of signs among other pairs."""
        found = PermutationNull(known.copy(), np.zeros(len(known)))
        (self._refit_hopeful if self._are_many else self._refit_all)(found, cuts.astype(np.float32))
        return found

    def _refit_all(self, found: PermutationNull, cuts: Array) -> None:
        step = max(FLIPS_AT_ONCE // self._vectors.shape[1], 1)
        for start in range(0, len(self._signs), FLIPS_AT_ONCE):
            for first in range(0, len(self._vectors), step):
                pairs = slice(first, first + step)
                sums, squares = self._refitted(self._signs[start : start + FLIPS_AT_ONCE], pairs)
                found.add(start, first, sums.T, squares.T, cuts[pairs])

    def _refit_hopeful(self, found: PermutationNull, cuts: Array) -> None:
        signs, largest = self._signs, found.largest.astype(np.float32)
        for first in range(0, len(self._vectors), PAIRS_AT_ONCE):
            pairs = slice(first, first + PAIRS_AT_ONCE)
            unrefitted = np.square(self._vectors[pairs, 0] @ signs.T)
            found.total += self._inflation[pairs] @ unrefitted
            may_win = unrefitted >= HOPELESS * np.maximum(largest, unrefitted.max(axis=0))
            hopeful = may_win | (unrefitted >= HOPELESS * cuts[pairs, None])
            pair, draw = np.divmod(np.flatnonzero(hopeful), len(signs))
            sums, squares = np.empty((2, len(pair)), dtype=np.float32)
            ends = np.cumsum(np.bincount(pair)).tolist()
            for place, own in enumerate(map(slice, [0, *ends], ends), first):
                if own.stop > own.start:
                    chosen = signs.take(draw[own], axis=0)
                    sums[own], squares[own] = self._refitted(chosen, slice(place, place + 1))
            np.maximum.at(largest, draw, squares * may_win[pair, draw])
            passed = squares > cuts[first + pair]
            found.note(draw[passed], first + pair[passed], sums[passed])
        found.largest = largest.astype(float)


PERMUTATIONS_AT_ONCE = 500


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

    def null_distribution(self, known: Array, cuts: Array) -> PermutationNull:
        """`known` is each permutation's largest square among other pairs."""
        found, cuts = PermutationNull(known.copy(), np.zeros(len(known))), cuts.astype(np.float32)
        for start in range(0, len(known), PERMUTATIONS_AT_ONCE):
            permuted = self._column[self._orders[start : start + PERMUTATIONS_AT_ONCE]]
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
