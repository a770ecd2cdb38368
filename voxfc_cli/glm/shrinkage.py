"""Adaptive shrinkage (Stephens, 2017), since the largest of many estimates are too large."""

import numpy as np
from scipy import optimize, special

from voxfc_cli.arrays import Array

FEWEST_ESTIMATES = 100
NULL_WEIGHT = 9  # as if this many further estimates were known to be of no effect
MOST_WIDTHS = 40


def _prior_sds(estimate: Array, se: Array) -> Array:
    """Return 0, and SDs in steps of about √2 from well under the SEs to past the largest effect."""
    low = se.min() / 10
    high = max(2 * np.sqrt(max((estimate**2 - se**2).max(), 0)), 8 * low)
    count = min(int(np.ceil(2 * np.log2(high / low))) + 1, MOST_WIDTHS)
    return np.append(0, np.geomspace(low, high, count))


def mixture_weights(likelihood: Array) -> Array:
    """Return the weights of the mixture that fits best, with a penalty that favours the first.

    The weights need no constraint on their sum, which is 1 at the minimum of this convex cost.

    Args:
        likelihood: Estimates × components. Each row may have any positive scale.
    """
    total, size = len(likelihood) + NULL_WEIGHT, likelihood.shape[1]

    def cost(weights: Array) -> tuple[float, Array]:
        mixed = likelihood @ weights
        value = np.log(mixed).sum() + NULL_WEIGHT * np.log(weights[0])
        slope = (1 / mixed) @ likelihood
        slope[0] += NULL_WEIGHT / weights[0]
        return weights.sum() - value / total, 1 - slope / total

    start, bounds = np.full(size, 1 / size), [(1e-10, 1)] * size
    options = {"ftol": 1e-13, "gtol": 1e-7, "maxcor": 30}
    found = optimize.minimize(cost, start, jac=True, bounds=bounds, options=options)
    return np.asarray(found.x / found.x.sum())


def shrunk_estimates(estimate: Array, se: Array, p: Array) -> Array:
    """Return each effect's posterior mean, under a fitted mixture of zero-centred normals.

    Each SE is widened until a normal test would give the estimate's own p. Otherwise the long
    tails of t in a small sample would pass for effects.

    Args:
        estimate: One term's estimates over the pairs, with NaN where there is none.
        se: Their standard errors.
        p: Their two-sided p-values.

    Returns:
        A value for each estimate. All are NaN if there are too few estimates to fit the mixture.
    """
    result, known = np.full(len(estimate), np.nan), np.isfinite(p)
    if known.sum() < FEWEST_ESTIMATES:
        return result
    estimate, se = estimate[known], se[known]
    z = -special.ndtri(np.clip(p[known] / 2, 1e-300, 0.499))
    se = np.maximum(se, np.abs(estimate) / z)

    prior = _prior_sds(estimate, se) ** 2
    likelihood = np.empty((len(se), len(prior)))  # filled by columns, as it may be large
    for k, own in enumerate(prior):
        likelihood[:, k] = -(np.log(own + se**2) + estimate**2 / (own + se**2)) / 2
    likelihood -= likelihood.max(axis=1, keepdims=True)
    weights = mixture_weights(np.exp(likelihood, out=likelihood))
    kept = sum(weights[k] * likelihood[:, k] * own / (own + se**2) for k, own in enumerate(prior))
    result[known] = estimate * kept / (likelihood @ weights)
    return result
