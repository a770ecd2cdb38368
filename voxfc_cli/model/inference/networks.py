"""The mean effect over the edges between two networks, and the omnibus test of all edges."""

from dataclasses import dataclass

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.inference.effects import Effects
from voxfc_cli.model.inference.permutation import family_wise_p, null_test, share_reaching
from voxfc_cli.model.inference.significance import t_test
from voxfc_cli.model.inference.survey import NullFit
from voxfc_cli.model.inference.tally import Quantity, Tally
from voxfc_cli.model.inference.verdicts import Verdict
from voxfc_cli.model.plan import Plan


@dataclass(frozen=True)
class NetworkEffects:
    """Of one functional, for each pair of networks. Edges with no estimate are not counted."""

    n_edges: Array
    n_weak: Array
    estimate: Array
    se: Array
    df: Array
    ci_low: Array
    ci_high: Array
    p: Array
    p_fwer: Array


def _spread(tally: Tally, quantity: Quantity, functional: int, count: int, plan: Plan) -> Array:
    """The bootstrap SD of each set's summed estimates, which carries the edges' correlations."""
    result, (sets, sums) = np.full(count, np.nan), tally.by_set(quantity, functional)
    if len(sets):
        result[sets] = np.linalg.norm(sums @ plan.spread, axis=1)
    return result


def _ranked(tally: Tally, functional: int, count: int, plan: Plan) -> tuple[Array, Array]:
    """Each set's statistic, with its edges taken for one outcome, and each draw's largest."""
    observed, (sets, scores) = np.full(count, np.nan), tally.by_set("score", functional)
    largest = np.zeros(plan.n_permutations)
    if len(sets):
        null = NullFit(scores, tally.by_set("weight", functional)[1])
        test = null_test(null, plan.rows[functional], plan)
        observed[sets] = np.abs(test.observed.statistic)
        largest = np.sqrt(test.survey(largest, np.full(len(sets), np.inf)).largest)
    return observed, largest


def network_effects(
    effects: Effects, tally: Tally, functional: int, sets: Array, plan: Plan
) -> NetworkEffects:
    """`sets` numbers each pair's two networks from 0, and is −1 where it lacks one."""
    count, used = sets.max() + 1, (sets >= 0) & np.isfinite(effects.se[:, functional])
    n_edges = np.bincount(sets[used], minlength=count)
    size = np.where(n_edges > 0, n_edges, np.nan)
    estimate, df = (
        np.bincount(sets[used], values[used, functional], count) / size
        for values in (effects.estimate, effects.df)
    )
    spread = _spread(tally, "influence", functional, count, plan)
    p, half_width = t_test(estimate, spread / size, df)
    observed, largest = _ranked(tally, functional, count, plan)
    # As for an edge, the statistic is cut by what Step 1 adds to the SE.
    held = _spread(tally, "held", functional, count, plan)
    observed *= np.divide(held, spread, out=np.ones(count), where=spread > held)
    is_weak = used & (effects.verdict[:, functional] != Verdict.OK)
    return NetworkEffects(
        n_edges=n_edges,
        n_weak=np.bincount(sets[is_weak], minlength=count),
        estimate=estimate,
        se=spread / size,
        df=df,
        ci_low=estimate - half_width,
        ci_high=estimate + half_width,
        p=p,
        p_fwer=family_wise_p(observed, largest, p),
    )


def omnibus(effects: Effects, tally: Tally, functional: int) -> tuple[int, float, float]:
    """How many edges were tested, the mean of their squared statistics, and its p."""
    count, totals = int(np.isfinite(effects.statistic[:, functional]).sum()), tally.totals
    if not count:
        return 0, np.nan, np.nan
    own, drawn = totals[functional][:1], totals[functional][1:]
    return count, float(own[0] / count), float(share_reaching(own, drawn)[0])
