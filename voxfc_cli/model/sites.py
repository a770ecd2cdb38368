"""Effects within each site and without it, and how much the sites disagree."""

from dataclasses import replace

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.inference.bootstrap import Signals
from voxfc_cli.model.inference.effects import Effects
from voxfc_cli.model.methods.base import Method
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics import Statistics

PRESENCE = ("volumes", "far_volumes", "own_volumes")


def among(
    method: Method, statistics: Statistics, signals: Signals | None, subsets: Array, plan: Plan
) -> Effects:
    """The whole formula, fitted again to each subset of the rows. Subsets run within pairs.

    The other rows are marked as lacking the pair, so that a term which a subset does not determine
    gets the verdict that it would get anywhere.
    """
    pairs = np.arange(len(statistics.volumes)).repeat(len(subsets))
    kept, copies = (
        np.tile(subsets, (len(statistics.volumes), 1)),
        statistics.each(lambda v: v[pairs]),
    )
    masked = replace(copies, **{k: v * kept for k, v in copies.given().items() if k in PRESENCE})
    return method.estimate(masked, signals and signals.take(pairs), plan)


def inconsistency(estimate: Array, se: Array) -> Array:
    """I² over the last axis, from 0 to 1: the share of Cochran's Q beyond what chance gives.

    >>> inconsistency(np.array([0.0, 4.0, np.nan]), np.ones(3)).item()
    0.875
    """
    known = np.isfinite(estimate) & (se > 0)
    weight, values = np.where(known, se, np.inf) ** -2.0, np.where(known, estimate, 0)
    mean = (weight * values).sum(axis=-1) / np.maximum(weight.sum(axis=-1), 1e-300)
    q, df = (weight * (values - mean[..., None]) ** 2).sum(axis=-1), known.sum(axis=-1) - 1
    return np.where(df > 0, 1 - df / np.maximum(q, np.maximum(df, 1)), np.nan)
