"""Family-wise p for clustered rows: the largest t over the pairs when clusters change sign."""

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.clusters import Clusters
from voxfc_cli.model.equations import Basis
from voxfc_cli.model.inference.cr2 import whitening
from voxfc_cli.model.inference.survey import NullFit, Observed, Survey

CHUNK = 700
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
        to_white = whitening(basis, null.weight, basis.blind_spots(null.weight))[0]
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

    def survey(self, known: Array, cuts: Array) -> Survey:
        """`known` is the largest square of each set of signs among other pairs."""
        found = Survey(known.copy(), np.zeros(len(known)))
        (self._refit_hopeful if self._are_many else self._refit_all)(found, cuts.astype(np.float32))
        return found

    def _refit_all(self, found: Survey, cuts: Array) -> None:
        step = max(CHUNK // self._vectors.shape[1], 1)
        for start in range(0, len(self._signs), CHUNK):
            for first in range(0, len(self._vectors), step):
                pairs = slice(first, first + step)
                sums, squares = self._refitted(self._signs[start : start + CHUNK], pairs)
                found.add(start, first, sums.T, squares.T, cuts[pairs])

    def _refit_hopeful(self, found: Survey, cuts: Array) -> None:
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
