"""Family-wise p, from the largest statistic over the pairs in each permutation or sign flip.

A test starts from the fit without the contrast. Independent rows are then permuted and ranked by a
studentised score. Where the contrast rests on a small group, they have their signs flipped and are
ranked by the ordinary t. Clusters have their signs flipped and are ranked by a cluster-robust t.
A joint test flips the signs of the rows' or clusters' scores. All work in single precision, which
halves the time and does no harm to statistics that are only ranked.

In a one-sided test, a statistic on the other side counts as zero, in the data and in every draw.
"""

import math
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
from scipy import special

from voxfc_cli.arrays import Array
from voxfc_cli.glm.clusters import Clusters
from voxfc_cli.glm.equations import Problem, solve
from voxfc_cli.glm.plan import DRAWS_AT_ONCE, Plan

FLIPS_AT_ONCE = 700
PAIRS_AT_ONCE = 256
VALUES_AT_ONCE = 1_000_000  # pairs × clusters × columns, in double precision
MANY_CLUSTERS = 30  # effective clusters, from which `FlippedT` skips refits


@dataclass(frozen=True)
class NullFit:
    """Each row's score and weight in the model without the contrast, as pairs × rows."""

    score: Array
    weight: Array


def fit_null(
    problem: Problem, beta: Array, tested: Array, test: int, plan: Plan
) -> tuple[Array, NullFit]:
    """Fit each pair again, with the contrasts of one test held at zero.

    Args:
        problem: The estimating equation of each pair.
        beta: The full fits to start from, as pairs × columns.
        tested: Whether each pair is to be tested.
        test: Its place in the plan.
        plan: The design.

    Returns:
        The places of the tested pairs whose fit converged, and those fits.
    """
    others, reduced = plan.null_model(test)
    solution = solve(problem, reduced, beta @ others, tolerance=1e-6)
    function = problem.evaluate(solution.beta @ reduced.x.T, solution.rank)
    if len(fitted := np.flatnonzero(tested & solution.converged)) == len(tested):
        return fitted, NullFit(function.score, function.weight)
    return fitted, NullFit(function.score[fitted], function.weight[fitted])


def _on_side(sums: Array, squares: Array, side: int) -> Array:
    """Return the squared statistics, with zero where their sums lie on the untested side."""
    return squares * (side * sums > 0) if side else squares


def _flipped_sums(signs: Array, values: Array) -> Array:
    """Return draws × units signs times units × columns values, in single precision."""
    values, sums = values.astype(np.float32), np.empty((len(signs), values.shape[1]), np.float32)
    for start in range(0, len(signs), DRAWS_AT_ONCE):
        draws = slice(start, start + DRAWS_AT_ONCE)
        sums[draws] = signs[draws].astype(np.float32) @ values
    return sums


@dataclass
class PermutationNull:
    """What is kept of the squared statistics of a block of pairs over all draws.

    Attributes:
        largest: Each draw's largest, for the family-wise p.
        total: Each draw's sum, for the omnibus test.
        passed: Arrays of 3 × edges: the draw, pair and sign of each that passed its cut, for NBS.
    """

    largest: Array
    total: Array
    passed: list[Array] = field(default_factory=list)

    def add(self, draw: int, pair: int, sums: Array, squares: Array, cuts: Array) -> None:
        """Add squares of draws × pairs that start at this draw and pair. `sums` give the signs."""
        own = slice(draw, draw + len(squares))
        self.largest[own] = np.maximum(self.largest[own], squares.max(axis=1))
        self.total[own] += squares.sum(axis=1)
        rows, columns = np.divmod(np.flatnonzero(squares > cuts), squares.shape[1])
        self.add_passed(draw + rows, pair + columns, sums[rows, columns])

    def add_passed(self, draws: Array, pairs: Array, sums: Array) -> None:
        """Record that each of these pairs passed its cut in its draw, with the sign of its sum."""
        self.passed.append(np.array([draws, pairs, np.sign(sums)], dtype=np.int32))


class PermutedScore:
    """The studentised score of one contrast, Σ g e/√(Σ g² e²), as g is permuted.

    Here e is each row's score in the null fit. g is the contrast's column of the design, with the
    other columns regressed out of it, and again after each permutation.

    Attributes:
        statistic: Each pair's signed score in the data's own order.
        squares: Its square, which is the pair's part in the omnibus test.
    """

    def __init__(self, null: NullFit, contrast: int, plan: Plan) -> None:
        sizes = np.abs(null.score).max(axis=1, keepdims=True) + 1e-300
        self._e = (null.score / sizes).T.astype(np.float32)
        self._e_squared, self._contrast, self._plan = self._e * self._e, contrast, plan
        column = plan.column(contrast).astype(np.float32)
        sums, squares = (part[0].astype(float) for part in self._scores(column[None]))
        self.statistic, self.squares = np.copysign(np.sqrt(squares), sums), squares

    @staticmethod
    def squared_cut(t: float, df: Array, n: Array, rank: Array) -> Array:
        """Return the squared score at which the ordinary t has this value, for each pair.

        That is df·n/((n − rank)(1 + df/t²)), which is exact in two equal groups. A score's variance
        includes the effect, so in a small group the score stays small however clear the effect is.
        """
        return np.where(np.isinf(t), t, df * n / (n - rank) / (1 + df / t**2))

    def null_distribution(self, known: Array, cuts: Array) -> PermutationNull:
        """Return what the permutations give.

        Args:
            known: Each draw's largest square among the pairs that were tested before.
            cuts: For each pair, the square above which it is recorded as having passed.
        """
        found, cuts = PermutationNull(known.copy(), np.zeros(len(known))), cuts.astype(np.float32)
        for start in range(0, len(known), DRAWS_AT_ONCE):
            permuted = self._plan.permuted_column(self._contrast, start)
            found.add(start, 0, *self._scores(permuted), cuts)
        return found

    def _scores(self, g: Array) -> tuple[Array, Array]:
        """Return Σ g e and the squared score, as draws × pairs, for g as draws × rows."""
        sums, variance = g @ self._e, np.square(g) @ self._e_squared
        variance += np.float32(1e-30)
        squares = np.square(sums)
        squares /= variance
        return sums, _on_side(sums, squares, self._plan.side)


class FlippedRows:
    """The ordinary t of one contrast, after flipping the sign of each row's residual and refitting.

    Every row keeps its own residual, so a small group keeps its own spread in each draw. The t
    pools the variance of all rows, since that of a few people is too uncertain to rank pairs by.

    The usual null fit leans toward a small group that lies far out, so its flips would fall short
    of the data. One more step therefore refits it with each row's weight divided by g² + 1/n, where
    g is `Plan.column`. That leaves the fit to the other rows, and does not move the data's own t.

    With e for the weighted residuals of that fit, scaled to Σ e² = 1, signs f give the estimate
    a = Σ f g e. Refitting the other columns, z when orthonormal, leaves 1 − a² − ‖Σ f z e‖².

    Flips take errors to be symmetric, and what a person's edges have in common is skewed. In a sum
    over many edges that tilts the statistic to one side. So a one-sided omnibus test, and the test
    of networks, is held against the draws of both sides.

    Attributes:
        statistic: Each pair's signed t with no sign flipped.
        squares: Its square, which is the pair's part in the omnibus test.
    """

    def __init__(self, null: NullFit, contrast: int, plan: Plan) -> None:
        others = plan.null_model(contrast)[1]
        weight, column = null.weight, plan.column(contrast)
        undetermined = others.null_space(weight)

        def fitted(scores: Array, factors: Array | float = 1.0) -> Array:
            """Return the fit of the other columns to scores, with each row's weight multiplied."""
            inverse = others.invert(weight * factors, undetermined)
            return np.einsum("bjk,bk->bj", inverse, (scores * factors) @ others.x) @ others.x.T

        discount = 1 / (column**2 + 1 / plan.included.sum())
        score = null.score - weight * fitted(null.score, discount)
        e_squared = np.divide(score**2, weight, out=np.zeros_like(score), where=weight > 0)
        score /= np.sqrt(e_squared.sum(axis=1, keepdims=True)) + 1e-300
        g = column - fitted(weight * column)
        g /= np.sqrt((weight * g**2).sum(axis=1, keepdims=True)) + 1e-300
        to_white = others.whitening(weight, undetermined)[0]
        self._vectors = np.empty((1 + others.size, *score.shape[::-1]), dtype=np.float32)
        self._vectors[0], self._signs = (g * score).T, plan.signs
        for k in range(others.size):
            self._vectors[1 + k] = others.x @ to_white[:, :, k].T * score.T
        self._side = plan.side
        rank = plan.basis.size - np.rint(np.trace(undetermined, axis1=1, axis2=2))
        self._df = ((weight > 0).sum(axis=1) - rank).astype(np.float32)

        # What `squared_cut` needs: Σ g² e², the part of it that an effect adds, and a² + RSS.
        self._variance = np.square(g * score).sum(axis=1)
        parts = weight * g * (column - fitted(weight * column, discount))
        self._effect_share = np.square(parts / parts.sum(axis=1, keepdims=True)).sum(axis=1)
        self._total = 1 - np.square((score @ others.x)[:, None] @ to_white).sum(axis=(1, 2))

        unflipped = np.ones_like(plan.signs[:1])
        sums, squares = (part[0].astype(float) for part in self._refit(unflipped))
        squares = _on_side(sums, squares, plan.side)
        self.statistic, self.squares = np.copysign(np.sqrt(squares), sums), squares

    def squared_cut(self, t: float, df: Array, n: Array, rank: Array) -> Array:
        """Return the squared statistic at which a t from each group's own variance has this value.

        No flip changes Σ g² e², which is the estimate's variance plus a share κ of its square. The
        cut is at a² = Σ g² e²/(κ + (1 − κ)/t²), which is exact where one group has all the spread.
        """
        if np.isinf(t):
            return np.full(len(df), t)
        a_squared = self._variance / (self._effect_share + (1 - self._effect_share) / t**2)
        return np.asarray(self._df * a_squared / np.maximum(self._total - a_squared, 1e-12))

    def null_distribution(self, known: Array, cuts: Array) -> PermutationNull:
        """Return what the sign flips give. The arguments are as for `PermutedScore`."""
        found, cuts = PermutationNull(known.copy(), np.zeros(len(known))), cuts.astype(np.float32)
        for start in range(0, len(known), DRAWS_AT_ONCE):
            draws = slice(start, start + DRAWS_AT_ONCE)
            sums, squares = self._refit(self._signs[draws])
            found.add(start, 0, sums, _on_side(sums, squares, self._side), cuts)
            if self._side:
                found.total[draws] = squares.sum(axis=1)
        return found

    def _refit(self, signs: Array) -> tuple[Array, Array]:
        """Return the estimate and the squared t, as draws × pairs, for signs as draws × rows."""
        signs = signs.astype(np.float32)
        sums = signs @ self._vectors[0]
        squares = np.square(sums)
        left = 1 - squares
        for vector in self._vectors[1:]:
            left -= np.square(signs @ vector)
        # The floor outweighs rounding where a fit leaves next to no residual.
        return sums, self._df * squares / np.maximum(left, np.float32(1e-5))


class FlippedT:
    """The cluster-robust t of one contrast, after flipping the null fit's residuals and refitting.

    Let a be a cluster's influence on the contrast, s its score, and h the change in a for a unit
    change in β, all in coordinates where XᵀWX = I. Signs f give the estimate Σ f a, the refit
    b = Σ f s and the variance Σ (f a − h·b)². Multiplied out, that is Σ a² + Σ_j (f·s_j)(f·v_j)
    with v = s hᵀh − 2 a h: a few products of the signs with fixed vectors. Σ a² is scaled to 1.

    Where a contrast is spread over `MANY_CLUSTERS`, refitting changes a variance little. A pair is
    then not refitted if its squared estimate is under half of both the draw's largest and its cut.
    The most that a refit can change falls with the root of the clusters, so that share rises with
    them, to 0.9. A sum of t² over the pairs would need every refit, so the omnibus test then sums
    squared scores: (Σ f a)² over the mean variance that is left by refitting the other terms alone.

    Attributes:
        statistic: Each pair's signed t with no sign flipped.
        squares: The pair's part in the omnibus test.
    """

    def __init__(self, null: NullFit, contrast: int, plan: Plan) -> None:
        assert plan.clusters is not None
        self._size, self._signs, self._side = plan.basis.size, plan.signs, plan.side
        n_pairs, n_clusters = len(null.score), len(plan.clusters)
        self._vectors = np.empty((n_pairs, 1 + 2 * self._size, n_clusters), dtype=np.float32)
        self._inflation, concentration = np.empty(n_pairs, np.float32), np.empty(n_pairs)
        step = max(VALUES_AT_ONCE // (n_clusters * self._size), 1)
        for pairs in (slice(first, first + step) for first in range(0, n_pairs, step)):
            own = NullFit(null.score[pairs], null.weight[pairs])
            concentration[pairs] = self._prepare(pairs, own, contrast, plan)
        self._are_many = 1 / concentration.max() >= MANY_CLUSTERS
        self._refit_share = min(1 - math.sqrt(MANY_CLUSTERS * concentration.max()) / 2, 0.9)
        unflipped = np.ones_like(self._signs[:1])
        sums, squares = (part[:, 0].astype(float) for part in self._refit(unflipped))
        self.statistic, self.squares = np.copysign(np.sqrt(squares), sums), squares
        if self._are_many:
            self.squares = _on_side(sums, sums**2, plan.side)

    def _prepare(self, pairs: slice, null: NullFit, contrast: int, plan: Plan) -> Array:
        """Fill in some pairs' a, s and v, and return one over their effective clusters."""
        basis, clusters = plan.basis, plan.clusters
        assert clusters is not None
        to_white = basis.whitening(null.weight, basis.null_space(null.weight))[0]
        direction = plan.basis_contrasts[contrast] @ to_white
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        along = direction[:, :, None]
        column = (to_white @ along)[:, :, 0] @ basis.x.T
        # These are all pairs × columns × clusters, and a has one column.
        s = to_white.swapaxes(1, 2) @ clusters.totals(null.score, basis.x)
        h = to_white.swapaxes(1, 2) @ clusters.totals(null.weight * column, basis.x)
        s /= np.linalg.norm(direction[:, None] @ s, axis=2, keepdims=True) + 1e-300
        a, h_gram = direction[:, None] @ s, h @ h.swapaxes(1, 2)
        v = h_gram @ s - 2 * a * h
        vectors = self._vectors[pairs]
        vectors[:, :1], vectors[:, 1 : self._size + 1], vectors[:, self._size + 1 :] = a, s, v
        # Refitting the other terms alone is the same with s less its part along the contrast.
        s -= along * a
        v -= (h_gram @ along) * a
        self._inflation[pairs] = 1 / np.maximum(1 + np.einsum("bjc,bjc->b", s, v), 0.1)
        return np.asarray(np.square(direction[:, None] @ h).sum(axis=(1, 2)))

    @staticmethod
    def squared_cut(t: float, df: Array, n: Array, rank: Array) -> Array:
        """Return the squared statistic at which the ordinary t has this value, for each pair.

        That is t²(df + 1)/df, which is exact for a paired t.
        """
        return t**2 * (df + 1) / df

    def null_distribution(self, known: Array, cuts: Array) -> PermutationNull:
        """Return what the sign flips give. The arguments are as for `PermutedScore`."""
        found, cuts = PermutationNull(known.copy(), np.zeros(len(known))), cuts.astype(np.float32)
        if self._are_many:
            self._refit_promising(found, cuts)
        else:
            self._refit_all(found, cuts)
        return found

    def _refit(self, signs: Array, pairs: slice = slice(None)) -> tuple[Array, Array]:
        """Return the estimate and the squared t, as pairs × draws, for draws × clusters signs."""
        vectors, signs = self._vectors[pairs], signs.astype(np.float32, copy=False)
        sums = (vectors.reshape(-1, signs.shape[1]) @ signs.T).reshape(*vectors.shape[:2], -1)
        s, v = sums[:, 1 : self._size + 1], sums[:, self._size + 1 :]
        # The small addition to Σ a² outweighs rounding where a fit leaves next to no residual.
        squares = sums[:, 0] ** 2 / (np.einsum("bjf,bjf->bf", s, v) + np.float32(1.0001))
        return sums[:, 0], _on_side(sums[:, 0], squares, self._side)

    def _refit_all(self, found: PermutationNull, cuts: Array) -> None:
        step = max(FLIPS_AT_ONCE // self._vectors.shape[1], 1)
        for start in range(0, len(self._signs), FLIPS_AT_ONCE):
            signs = self._signs[start : start + FLIPS_AT_ONCE].astype(np.float32)
            for first in range(0, len(self._vectors), step):
                pairs = slice(first, first + step)
                sums, squares = self._refit(signs, pairs)
                found.add(start, first, sums.T, squares.T, cuts[pairs])

    def _refit_promising(self, found: PermutationNull, cuts: Array) -> None:
        """Refit a pair only in the draws where it may be the largest or may pass its cut."""
        signs, largest = self._signs, found.largest.astype(np.float32)
        for first in range(0, len(self._vectors), PAIRS_AT_ONCE):
            pairs = slice(first, first + PAIRS_AT_ONCE)
            estimates = _flipped_sums(signs, self._vectors[pairs, 0].T).T
            unrefitted = _on_side(estimates, np.square(estimates), self._side)
            found.total += self._inflation[pairs] @ unrefitted
            may_win = unrefitted >= self._refit_share * np.maximum(largest, unrefitted.max(axis=0))
            may_pass = unrefitted >= self._refit_share * cuts[pairs, None]
            pair, draw = np.divmod(np.flatnonzero(may_win | may_pass), len(signs))
            sums, squares = np.empty((2, len(pair)), dtype=np.float32)
            ends = np.cumsum(np.bincount(pair)).tolist()  # of each pair's run of draws
            for place, (start, stop) in enumerate(pairwise([0, *ends]), first):
                if stop > start:
                    chosen, own = signs.take(draw[start:stop], axis=0), slice(place, place + 1)
                    sums[start:stop], squares[start:stop] = self._refit(chosen, own)
            np.maximum.at(largest, draw, squares * may_win[pair, draw])
            passed = squares > cuts[first + pair]
            found.add_passed(draw[passed], first + pair[passed], sums[passed])
        found.largest = largest.astype(float)


class FlippedScores:
    """The robust score statistic of a joint test, as the signs of the units' scores are flipped.

    A unit's score u has an entry for each contrast: Σ g e over its rows. Here e is the score in the
    null fit, and g the contrast's column with the other columns regressed out. No flip changes
    Σ u uᵀ, so the scores are whitened once, and signs f give the squared statistic ‖Σ f u‖². Each
    unit keeps its own spread, which may change with age or between groups.

    The null fit takes a part out of the residuals, and that makes flipped sums smaller than the
    data's own. Each draw is therefore divided by the variance that it has under the design,
    1 − ‖Zᵀ F G‖²/k, with orthonormal Z for the other columns and G for the k tested ones.

    Attributes:
        statistic: The root of each pair's statistic with no sign flipped.
        squares: The statistic itself, which is the pair's part in the omnibus test.
    """

    def __init__(self, null: NullFit, test: int, plan: Plan) -> None:
        contrasts = plan.basis_contrasts[plan.members(test)]
        others = plan.null_model(test)[1]
        tested = plan.basis.x @ np.linalg.qr(contrasts.T)[0]
        units = plan.clusters or Clusters(np.arange(len(tested)))
        inverse = others.invert(null.weight, others.null_space(null.weight))
        parts = []
        for column in tested.T:
            slopes = np.einsum("bjk,bk->bj", inverse, (null.weight * column) @ others.x)
            parts.append((column - slopes @ others.x.T) * null.score)
        u = units.sums(np.stack(parts, axis=1))
        values, vectors = np.linalg.eigh(u @ u.swapaxes(1, 2))
        roots = np.sqrt(np.maximum(values, 1e-12 * values[:, -1:] + 1e-300))
        u = vectors.swapaxes(1, 2) @ u / roots[:, :, None]
        self.squares = np.square(u.sum(axis=2)).sum(axis=1)
        self.statistic = np.sqrt(self.squares)
        self._u, self._signs = u.transpose(1, 2, 0).astype(np.float32, "C"), plan.signs

        overlaps = units.sums(tested.T[:, None] * others.x.T).reshape(-1, len(units))
        lost = np.square(_flipped_sums(plan.signs, overlaps.T)).sum(axis=1) / len(contrasts)
        self._variance = np.maximum(1 - lost, np.float32(0.01))[:, None]

    def squared_cut(self, t: float, df: Array, n: Array, rank: Array) -> Array:
        """Return the statistic at which F has about the p that this t has, for each pair.

        With m degrees of freedom in its denominator, that is (m + k)/(1 + m/kF), which is exact for
        Hotelling's test of a mean. m counts the units. The design's own `df` would set the cut far
        too low where one end of a curve rests on a few people.
        """
        if np.isinf(t):
            return np.full(len(df), t)
        size, units = self._u.shape[:2]
        m = np.maximum(np.minimum(n - rank, units - size), 1)
        return (m + size) * special.betaincinv(size / 2, m / 2, 1 - 2 * special.stdtr(m, -t))

    def null_distribution(self, known: Array, cuts: Array) -> PermutationNull:
        """Return what the sign flips give. The arguments are as for `PermutedScore`."""
        found, cuts = PermutationNull(known.copy(), np.zeros(len(known))), cuts.astype(np.float32)
        for start in range(0, len(known), DRAWS_AT_ONCE):
            draws = slice(start, start + DRAWS_AT_ONCE)
            signs = self._signs[draws].astype(np.float32)
            squares = sum(np.square(signs @ u) for u in self._u)
            squares = squares / self._variance[draws]
            found.add(start, 0, squares, squares, cuts)  # all count as having one sign
        return found


def permutation_test(
    null: NullFit, test: int, plan: Plan
) -> PermutedScore | FlippedRows | FlippedT | FlippedScores:
    """Return the way of drawing that suits the design, for the test at this place in the plan."""
    if plan.is_joint(test):
        return FlippedScores(null, test, plan)
    if plan.clusters:
        return FlippedT(null, test, plan)
    if test in plan.small_groups:
        return FlippedRows(null, test, plan)
    return PermutedScore(null, test, plan)


def permutation_p(observed: Array, drawn: Array) -> Array:
    """Return the share of the draws, the data's own order among them, that reach each statistic.

    A draw that falls short by no more than rounding counts as reaching it.

    >>> permutation_p(np.array([2.0, np.nan]), np.array([1.0, 2.0, 1.5])).tolist()
    [0.5, nan]
    """
    reached = len(drawn) - np.searchsorted(np.sort(drawn), observed * (1 - 1e-5))
    return np.where(np.isfinite(observed), (1 + reached) / (1 + len(drawn)), np.nan)


def family_wise_p(observed: Array, largest: Array, own_p: Array) -> Array:
    """Return each pair's family-wise p, or NaN where it was not tested.

    Args:
        observed: Each pair's absolute statistic.
        largest: Each draw's largest absolute statistic over all pairs.
        own_p: Each pair's own p. That comes from another test, and the result is never below it.
    """
    return np.maximum(permutation_p(observed, largest), own_p)
