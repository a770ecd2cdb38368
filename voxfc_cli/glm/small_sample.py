"""Small-sample corrections of the bootstrap variance of independent rows, and its df."""

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.glm.equations import Basis, one_if_alike

# A row or cluster that is fitted exactly has no residual, so its share of the variance is unseen.
MAX_UNSEEN_SHARE = 0.05


class SmallSample:
    """Corrections for a batch of weighted regressions on one design.

    They take the weights to be the rows' true inverse variances, up to a factor.

    Args:
        basis: The design.
        weights: W, as batch × rows.
        null_space: Batch × columns × columns, from `Basis.null_space`.
    """

    def __init__(self, basis: Basis, weights: Array, null_space: Array) -> None:
        self._batch = len(weights)
        weights, null_space = one_if_alike(weights, null_space)
        self._basis, self._weights = basis, weights
        self._inverse = basis.invert(weights, null_space)
        self._leverage = weights * basis.quadratic(self._inverse)
        is_exact = self._leverage > 1 - 1e-7
        self._exact_weights = weights * is_exact if is_exact.any() else None
        inflated = np.where(is_exact, 0, weights / np.maximum(1 - self._leverage, 1e-7))
        self._own_factor = inflated**2 * (1 - 2 * self._leverage)
        self._shared_factor = inflated * weights

    def variance_factors(self, contrasts: Array, strata: list[Array]) -> Array:
        """Return each contrast's true variance over the expected value of its bootstrap variance.

        The bootstrap falls short twice: residuals are smaller than errors, and drawing within a
        stratum hides that stratum's mean. With one stratum and equal leverages this is N/(N − p).

        Args:
            contrasts: Contrasts × columns.
            strata: The sets of rows within which the bootstrap draws.

        Returns:
            Batch × contrasts.
        """
        directions = contrasts @ self._inverse

        def form(matrices: Array, vectors: Array = directions) -> Array:
            """Return the quadratic form vᵀMv of each vector."""
            return np.einsum("bka,bka->bk", vectors @ matrices, vectors)

        true = form(self._basis.gram(self._weights))
        expected = true - form(self._basis.gram(self._weights * self._leverage))
        for members in strata:
            gram = self._basis.gram(self._weights, members)
            expected -= (form(gram) - form(self._inverse, directions @ gram)) / len(members)
        factors = true / np.maximum(expected, 1e-12 * true + 1e-300)
        return np.broadcast_to(factors, (self._batch, len(contrasts)))

    def degrees(self, contrasts: Array) -> Array:
        """Return Bell and McCaffrey's (2002) degrees of freedom, for each regression of the batch.

        For several contrasts they are those of a Wishart with the same total variance. They are
        NaN where the estimate rests on a row that is fitted exactly.

        Args:
            contrasts: Contrasts × columns: one contrast, or several that are tested together.
        """
        x, size = self._basis.x, len(contrasts)
        directions = contrasts @ self._inverse
        values, vectors = np.linalg.eigh(directions @ contrasts.T)
        whitening = vectors / np.sqrt(np.maximum(values, 1e-300))[:, None, :]
        directions = whitening.transpose(0, 2, 1) @ directions
        g = [directions[:, s] @ x.T for s in range(size)]
        length = sum(map(np.square, g[1:]), np.square(g[0]))
        unseen = np.zeros(len(directions))
        if self._exact_weights is not None:
            unseen = np.einsum("bi,bi->b", length, self._exact_weights)
        variance = 2 * np.einsum("bi,bi,bi->b", length, length, self._own_factor)
        for s in range(size):
            scaled = g[s] * self._shared_factor
            for t in range(s + 1):
                inner = self._basis.gram(scaled * g[t]) @ self._inverse
                variance += np.einsum("bij,bji->b", inner, inner) * (2 if s == t else 4)
        degrees = size * (size + 1) * (1 - unseen / size) ** 2 / np.maximum(variance, 1e-300)
        return np.broadcast_to(np.where(unseen > MAX_UNSEEN_SHARE, np.nan, degrees), self._batch)


def with_resampling_error(df: Array, resamples: Array) -> Array:
    """Return the degrees of freedom of a variance that was estimated from so many resamples.

    The errors from the design and from B resamples are independent, so their relative variances,
    2/df each, add. That gives 1/(1/df + 1/(B − 1)).

    >>> with_resampling_error(np.array([100.0]), np.array([101])).tolist()
    [50.0]
    """
    own = np.maximum(resamples - 1, 1)
    return df * own / (df + own)
