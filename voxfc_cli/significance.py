"""Significance tests: from estimates and their errors to intervals, p and q."""

import numpy as np
from scipy import special

from voxfc_cli.arrays import Array


def t_p(estimate: Array, se: Array, df: Array, side: Array | int = 0) -> Array:
    """Return the p of t = estimate/se, or NaN where the SE is not positive.

    The arguments are broadcast together. `side` is 1 to test for an effect above zero, −1 for one
    below, and 0 for either.
    """
    t = estimate / np.where(se > 0, se, np.nan)
    is_two_sided = np.equal(side, 0)
    tail = special.stdtr(df, -np.where(is_two_sided, np.abs(t), side * t))
    return np.where(is_two_sided, 2 * tail, tail)


def half_width(se: Array, df: Array) -> Array:
    """Return half the width of the two-sided 95% interval."""
    return np.asarray(special.stdtrit(df, 0.975) * se)


def t_test(estimate: Array, se: Array, df: Array) -> tuple[Array, Array]:
    """Return the two-sided p of t = estimate/se, and the half-width of the 95% interval."""
    return t_p(estimate, se, df), half_width(se, df)


def equivalence_p(estimate: Array, se: Array, df: Array, margin: float) -> Array:
    """Return the p against an effect of ± the margin or beyond (Schuirmann, 1987).

    It is the larger p of two one-sided t tests, which is that against the nearer margin.
    """
    return t_p(np.abs(estimate) - margin, se, df, side=-1)


def wald_test(
    estimate: Array, covariance: Array, df: Array, resamples: Array | float = np.inf
) -> tuple[Array, Array, Array]:
    """Test whether k estimates are all zero, by Hotelling's test.

    A covariance from B resamples is a Wishart draw about one that has `df` itself. Each of the two
    costs k − 1 degrees of freedom and inflates the statistic by its own factor. With m = df − k + 1
    and n = B − k, the Wald statistic over k(1 + (k − 1)/m)(1 + (k − 1)/n) is taken as F with k and
    1/(1/m + 1/n) degrees of freedom.

    Args:
        estimate: Batch × k.
        covariance: Batch × k × k.
        df: For each test of the batch, the covariance's degrees of freedom under the design.
        resamples: B, for each test or for all. It is infinite if nothing was resampled.

    Returns:
        For each test, F, its denominator degrees of freedom, and p. They are NaN where an input is
        not finite, m or n is not positive, or the covariance is not positive definite.
    """
    size = estimate.shape[1]
    of_design, of_resamples = df - size + 1, resamples - size
    usable = np.isfinite(covariance).all(axis=(1, 2)) & np.isfinite(estimate).all(axis=1)
    usable &= (of_design > 0) & (of_resamples > 0)
    usable[usable] = np.linalg.eigvalsh(covariance[usable])[:, 0] > 0
    statistic = np.full(len(estimate), np.nan)
    solved = np.linalg.solve(covariance[usable], estimate[usable, :, None])[:, :, 0]
    statistic[usable] = (solved * estimate[usable]).sum(axis=1)
    of_design, of_resamples = (np.where(usable, d, np.nan) for d in (of_design, of_resamples))
    statistic /= size * (1 + (size - 1) / of_design) * (1 + (size - 1) / of_resamples)
    denominator = 1 / (1 / of_design + 1 / of_resamples)
    return statistic, denominator, special.fdtrc(size, denominator, statistic)


def design_degrees(denominator: Array, size: int, resamples: float) -> Array:
    """Return the `df` for which `wald_test` of `size` estimates has these denominator degrees."""
    return 1 / np.maximum(1 / denominator - 1 / (resamples - size), 1e-12) + size - 1


def benjamini_hochberg(p: Array) -> Array:
    """Return Benjamini and Hochberg's (1995) q over the first axis, leaving out any p that is NaN.

    >>> benjamini_hochberg(np.array([0.01, np.nan, 0.04])).tolist()
    [0.02, nan, 0.04]
    """
    order = np.argsort(p, axis=0)
    ranks = np.arange(1, len(p) + 1).reshape(-1, *[1] * (p.ndim - 1))
    scaled = np.take_along_axis(p, order, axis=0) * np.isfinite(p).sum(axis=0) / ranks
    q = np.empty_like(p)
    np.put_along_axis(q, order, np.fmin.accumulate(scaled[::-1], axis=0)[::-1], axis=0)
    return np.minimum(q, 1)
