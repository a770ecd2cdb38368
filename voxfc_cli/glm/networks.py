"""Sums over the pairs, gathered block by block, for the tests of many pairs at once.

The mean effect over the edges between two networks, and the omnibus test of all edges.

The network-based statistic: connected sets of edges past a threshold, with the signs apart.
"""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from voxfc_cli.arrays import Array
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.permutation import (
    NullFit,
    Observed,
    PermutationNull,
    family_wise_p,
    null_test,
    share_reaching,
)
from voxfc_cli.glm.plan import Plan
from voxfc_cli.significance import t_test

# Each row's or cluster's influence on the estimates, with Step 1 carried and held fixed, and
# each row's score and weight without the term.
Quantity = Literal["influence", "held", "score", "weight"]


@dataclass
class NetworkSums:
    """What one method gathered. Dictionaries are by functional; draw 0 is the data's own order."""

    sums: dict[tuple[Quantity, int, int], Array] = field(default_factory=dict)  # and by set
    totals: dict[int, Array] = field(default_factory=dict)  # each draw's squared statistics
    # Where the threshold was passed, as columns of draw, pair and sign.
    passed: dict[int, list[Array]] = field(default_factory=lambda: defaultdict(list))

    def add(self, other: "NetworkSums") -> None:
        for key, values in other.sums.items():
            self.sums[key] = self.sums.get(key, 0) + values
        for contrast, values in other.totals.items():
            self.totals[contrast] = self.totals.get(contrast, 0) + values
            self.passed[contrast] += other.passed[contrast]

    def by_set(self, quantity: Quantity, contrast: int) -> tuple[Array, Array]:
        """The sets that have this quantity, and its sum in each."""
        sets = sorted(key[2] for key in self.sums if key[:2] == (quantity, contrast))
        sums = [self.sums[quantity, contrast, number] for number in sets]
        return np.array(sets, dtype=int), np.array(sums)


@dataclass(frozen=True)
class NetworkDefinition:
    """What to gather from some pairs of an analysis, and the tally that it goes to."""

    contrasts: list[int]
    places: Array  # of the pairs, among all of the analysis
    sets: Array  # each one's pair of networks, numbered from 0, or −1
    threshold: float  # the t that the edges of a component pass; infinite for no components
    network_sums: NetworkSums = field(default_factory=NetworkSums)

    @classmethod
    def idle(cls, pairs: int) -> "NetworkDefinition":
        return cls([], np.arange(pairs), np.full(pairs, -1), np.inf)

    def take(self, pairs: Array | slice) -> "NetworkDefinition":
        """For some of the pairs, with the same tally."""
        return replace(self, places=self.places[pairs], sets=self.sets[pairs])

    def anew(self) -> "NetworkDefinition":
        return replace(self, network_sums=NetworkSums())

    def threshold_of(self, contrast: int) -> float:
        return self.threshold if contrast in self.contrasts else np.inf

    def _add_by_set(self, quantity: Quantity, contrast: int, values: Array) -> None:
        for number in np.unique(self.sets[self.sets >= 0]).tolist():
            key, part = (quantity, contrast, number), values[self.sets == number].sum(axis=0)
            self.network_sums.sums[key] = self.network_sums.sums.get(key, 0) + part

    def add_influences(self, quantity: Quantity, on_beta: Array, scale: Array, plan: Plan) -> None:
        """`scale` corrects each pair's SD of each functional, and is NaN with no estimate."""
        for k in self.contrasts:
            if len(used := np.flatnonzero(np.isfinite(scale[:, k]) & (self.sets >= 0))):
                values = (plan.rows[k] @ on_beta)[used] * scale[used, k, None]
                self.take(used)._add_by_set(quantity, k, values)

    def add_draws(
        self, contrast: int, null: NullFit, own: Observed, cuts: Array, drawn: PermutationNull
    ) -> None:
        if contrast not in self.contrasts:
            return
        # Over its total weight, a pair's score is in the units of its effect.
        size = null.weight.sum(axis=1, keepdims=True)
        self._add_by_set("score", contrast, null.score / size)
        self._add_by_set("weight", contrast, null.weight / size)
        pairs = np.flatnonzero(own.statistic**2 > cuts)
        first = [np.full(len(pairs), -1), pairs, np.sign(own.statistic[pairs])]
        draw, pair, sign = np.hstack([np.array(first, dtype=np.int32), *drawn.passed])
        passed = np.array([draw + 1, self.places[pair], sign], dtype=np.int32)
        totals = np.append(own.square.sum(), drawn.total)
        self.network_sums.add(NetworkSums({}, {contrast: totals}, {contrast: [passed]}))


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


def _spread(tally: NetworkSums, quantity: Quantity, contrast: int, count: int, plan: Plan) -> Array:
    """The bootstrap SD of each set's summed estimates, which carries the edges' correlations."""
    result, (sets, sums) = np.full(count, np.nan), tally.by_set(quantity, contrast)
    if len(sets):
        result[sets] = np.linalg.norm(sums @ plan.spread, axis=1)
    return result


def _ranked(tally: NetworkSums, contrast: int, count: int, plan: Plan) -> tuple[Array, Array]:
    """Each set's statistic, with its edges taken for one outcome, and each draw's largest."""
    observed, (sets, scores) = np.full(count, np.nan), tally.by_set("score", contrast)
    largest = np.zeros(plan.n_permutations)
    if len(sets):
        null = NullFit(scores, tally.by_set("weight", contrast)[1])
        test = null_test(null, plan.rows[contrast], plan)
        observed[sets] = np.abs(test.observed.statistic)
        largest = np.sqrt(test.null_distribution(largest, np.full(len(sets), np.inf)).largest)
    return observed, largest


def network_effects(
    effects: Effects, tally: NetworkSums, contrast: int, sets: Array, plan: Plan
) -> NetworkEffects:
    """`sets` numbers each pair's two networks from 0, and is −1 where it lacks one."""
    count, used = sets.max() + 1, (sets >= 0) & np.isfinite(effects.se[:, contrast])
    n_edges = np.bincount(sets[used], minlength=count)
    size = np.where(n_edges > 0, n_edges, np.nan)
    estimate, df = (
        np.bincount(sets[used], values[used, contrast], count) / size
        for values in (effects.estimate, effects.df)
    )
    spread = _spread(tally, "influence", contrast, count, plan)
    p, half_width = t_test(estimate, spread / size, df)
    observed, largest = _ranked(tally, contrast, count, plan)
    # As for an edge, the statistic is cut by what Step 1 adds to the SE.
    held = _spread(tally, "held", contrast, count, plan)
    observed *= np.divide(held, spread, out=np.ones(count), where=spread > held)
    is_weak = used & (effects.status[:, contrast] != Status.OK)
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


def omnibus(effects: Effects, tally: NetworkSums, contrast: int) -> tuple[int, float, float]:
    """How many edges were tested, the mean of their squared statistics, and its p."""
    count, totals = int(np.isfinite(effects.statistic[:, contrast]).sum()), tally.totals
    if not count:
        return 0, np.nan, np.nan
    own, drawn = totals[contrast][:1], totals[contrast][1:]
    return count, float(own[0] / count), float(share_reaching(own, drawn)[0])


EDGES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Component:
    sign: int
    edges: Array  # their places among the pairs
    p_fwer: float


def _component_of(passed: Array, regions: Array) -> Array:
    """For each edge, a number shared by those of its draw and sign that it is connected with."""
    draw, place, sign = passed
    graph = (2 * draw.astype(np.int64) + (sign > 0)) * (regions.max() + 1)
    nodes, ends = np.unique((regions[place].T + graph).ravel(), return_inverse=True)
    a, b = ends.reshape(2, -1).astype(np.int32)
    links = coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(len(nodes),) * 2)
    return np.asarray(connected_components(links, directed=False)[1][a])


def find_components(passed: list[Array], regions: Array, draws: int) -> list[Component]:
    """The data's own components, largest first, each held against every draw's largest.

    `passed` has columns of draw (0 for the data's own order), pair and sign.
    `regions` numbers the two ends of each pair.
    """
    every = np.hstack([np.empty((3, 0), dtype=np.int32), *passed])
    own = every[:, every[0] == 0]
    if not own.size:
        return []
    largest, batches = np.zeros(draws + 1), -(-every.shape[1] // EDGES_AT_ONCE)
    for batch in (every[:, every[0] % batches == k] for k in range(batches)):
        if batch.size:
            numbers = _component_of(batch, regions)
            np.maximum.at(largest, batch[0], np.bincount(numbers)[numbers].astype(float))
    own = own[:, np.argsort(own[1])]
    numbers = _component_of(own, regions)
    p = share_reaching(np.bincount(numbers), largest[1:])
    found = [
        Component(int(own[2, numbers == k][0]), own[1, numbers == k], float(p[k]))
        for k in range(len(p))
    ]
    return sorted(found, key=lambda one: (-len(one.edges), one.edges[0]))
