"""Family-wise p for clustered rows: the largest t over the pairs when clusters change sign."""

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.clusters import Clusters
from voxfc_cli.model.equations import Basis, Terms
from voxfc_cli.model.inference.cr2 import whitening

CHUNK = 700
PAIRS_AT_ONCE = 256
# Where a term is spread over many clusters, refitting changes a variance little. A pair whose
# squared estimate is under this share of the best one's is then not refitted, as it cannot win.
HOPELESS = 0.5
MANY_CLUSTERS = 30


class FlippedT:
    """The squared cluster-robust t of one functional, after flipping residuals and refitting.

    With a_c a cluster's influence on the functional, s_c its score and h_c its pull on a_c, signs f
    give the estimate Σ f a, the refit b = Σ f s and the variance Σ (f a − h·b)². Multiplied out,
    that is Σ a² + Σ_j (f·s_j)(f·v_j): a few products of the signs with fixed vectors.
    """

    def __init__(
        self, null: Terms, blind: Array, row: Array, basis: Basis, clusters: Clusters
    ) -> None:
        to_white = whitening(basis, null.weight, blind)[0]
        direction = row @ to_white
        direction /= np.linalg.norm(direction, axis=1, keepdims=True)
        column = (to_white @ direction[:, :, None])[:, :, 0] @ basis.x.T
        s = clusters.totals(null.score, basis.x) @ to_white
        h = clusters.totals(null.weight * column, basis.x) @ to_white
        s /= np.linalg.norm(s @ direction[:, :, None], axis=1, keepdims=True) + 1e-300
        a = s @ direction[:, :, None]
        v = s @ (h.swapaxes(1, 2) @ h) - 2 * a * h
        self._size = basis.size
        self._effective_clusters = 1 / np.square(h @ direction[:, :, None]).sum(axis=1).max()
        # Single precision halves the time, and these statistics are only ranked.
        self._vectors = np.concatenate([a, s, v], axis=2).swapaxes(1, 2).astype(np.float32, "C")

    def squares(self, signs: Array, pairs: slice = slice(None)) -> Array:
        """Pairs × sets of signs."""
        vectors = self._vectors[pairs]
        sums = (vectors.reshape(-1, signs.shape[1]) @ signs.T).reshape(*vectors.shape[:2], -1)
        s, v = sums[:, 1 : self._size + 1], sums[:, self._size + 1 :]
        # The small addition outweighs rounding where a fit leaves next to no residual.
        return np.asarray(sums[:, 0] ** 2 / (np.einsum("bjf,bjf->bf", s, v) + np.float32(1.0001)))

    def largest_of_all(self, signs: Array) -> Array:
        """The largest over the pairs, for each set of signs."""
        result, step = np.zeros(len(signs)), max(CHUNK // self._vectors.shape[1], 1)
        for start in range(0, len(signs), CHUNK):
            own = result[start : start + CHUNK]
            for first in range(0, len(self._vectors), step):
                found = self.squares(signs[start : start + CHUNK], slice(first, first + step))
                np.maximum(own, found.max(axis=0), out=own)
        return result

    def largest(self, signs: Array, known: Array) -> Array:
        """The same, or `known` from other pairs if that is more, sparing hopeless refits."""
        if self._effective_clusters < MANY_CLUSTERS:
            return np.maximum(known, self.largest_of_all(signs))
        result = known.astype(np.float32)
        for first in range(0, len(self._vectors), PAIRS_AT_ONCE):
            unrefitted = np.square(self._vectors[first : first + PAIRS_AT_ONCE, 0] @ signs.T)
            hopeful = unrefitted >= HOPELESS * np.maximum(result, unrefitted.max(axis=0))
            for pair, chosen in enumerate(map(np.flatnonzero, hopeful), first):
                if len(chosen):
                    found = self.squares(signs.take(chosen, axis=0), slice(pair, pair + 1))[0]
                    result[chosen] = np.maximum(result[chosen], found)
        return result.astype(float)
