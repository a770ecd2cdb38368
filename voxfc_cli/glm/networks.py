"""Tests of many pairs at once, from sums that are gathered as each block of pairs is fitted.

`network_effects` tests the mean effect over the edges between two networks, `omnibus` tests all
edges together, and `find_components` gives the network-based statistic (NBS). Here a set is the
edges between one pair of networks, and a test is given by its place among those of the plan.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any, Literal

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from voxfc_cli.arrays import Array
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.permutation import (
    NullFit,
    PermutationNull,
    family_wise_p,
    permutation_p,
    permutation_test,
)
from voxfc_cli.glm.plan import Plan
from voxfc_cli.significance import design_degrees, half_width, t_p, wald_test

EDGES_AT_ONCE = 2_000_000

Quantity = Literal["influence", "held", "score", "weight"]


@dataclass
class NetworkSums:
    """The sums over the pairs that one method has gathered. Draw 0 is the data's own order.

    Attributes:
        sums: By quantity, test and set, the sum over the set's edges. "influence" is each unit's
            influence on each of the test's contrasts, and "held" is the same with Step 1 held
            fixed. "score" and "weight" are each row's, in the model without those contrasts.
        totals: By test, each draw's sum of squared statistics.
        passed: By test, arrays of 3 × edges: the draw, pair and sign of each edge that passed
            the NBS threshold.
        lost: By the key of a sum or total, what rounding took from it in `add`. With that given
            back by `settle`, a sum does not depend on how the pairs were divided among shards.
    """

    sums: dict[tuple[Quantity, int, int], Array] = field(default_factory=dict)
    totals: dict[int, Array] = field(default_factory=dict)
    passed: dict[int, list[Array]] = field(default_factory=lambda: defaultdict(list))
    lost: dict[Hashable, Array] = field(default_factory=dict)

    def add(self, other: "NetworkSums") -> None:
        """Add the sums of other pairs to these."""
        self._add_exactly(self.sums, other.sums)
        self._add_exactly(self.totals, other.totals)
        for key, values in other.lost.items():
            self.lost[key] = self.lost.get(key, 0) + values
        for test in other.totals:
            self.passed[test] += other.passed[test]

    def _add_exactly(self, own: dict[Any, Array], other: dict[Any, Array]) -> None:
        """Add arrays by their keys, and keep each rounding error, which Knuth's TwoSum gives."""
        for key, b in other.items():
            if (a := own.get(key)) is None:
                own[key] = b
                continue
            own[key] = total = a + b
            taken = total - a
            self.lost[key] = self.lost.get(key, 0) + ((a - (total - taken)) + (b - taken))

    def settle(self) -> None:
        """Give the sums back what rounding took, once all pairs have been added."""
        kinds: list[dict[Any, Array]] = [self.sums, self.totals]
        for own in kinds:
            for key in own.keys() & self.lost.keys():
                own[key] = own[key] + self.lost.pop(key)

    def by_set(self, quantity: Quantity, test: int) -> tuple[Array, Array]:
        """Return the sets that have this quantity, and its sums with a set along the first axis."""
        sets = sorted(key[2] for key in self.sums if key[:2] == (quantity, test))
        sums = [self.sums[quantity, test, number] for number in sets]
        return np.array(sets, dtype=int), np.array(sums)


@dataclass(frozen=True)
class NetworkDefinition:
    """What to sum over some pairs of an analysis, and the sums that it is added to.

    Attributes:
        tests: Those to gather sums for.
        places: Each pair's place among all those of the analysis.
        sets: Each pair's set, numbered from 0, or −1 if one of its regions has no network.
        threshold: The t that the edges of an NBS component pass, or infinity for no components.
        network_sums: What has been gathered so far.
    """

    tests: list[int]
    places: Array
    sets: Array
    threshold: float
    network_sums: NetworkSums = field(default_factory=NetworkSums)

    def take(self, pairs: Array | slice) -> "NetworkDefinition":
        """Return the definition for some of the pairs. It adds to the same sums."""
        return replace(self, places=self.places[pairs], sets=self.sets[pairs])

    def with_empty_sums(self) -> "NetworkDefinition":
        """Return the same definition with empty sums of its own."""
        return replace(self, network_sums=NetworkSums())

    def add_influences(
        self,
        quantity: Quantity,
        influence_on: Callable[[Array], Array],
        sd_factors: Array,
        p: Array,
        plan: Plan,
    ) -> None:
        """Add each unit's influence on each contrast to the sums of the pairs' sets.

        Args:
            quantity: "influence" or "held".
            influence_on: As `Influence.on`, gives pairs × contrasts × units.
            sd_factors: The small-sample correction of each SD, as pairs × contrasts.
            p: Pairs × tests. A pair is left out of a test for which it has none.
            plan: The contrasts.
        """
        for test in self.tests:
            if (used := np.isfinite(p[:, test]) & (self.sets >= 0)).any():
                own = plan.members(test)
                values = influence_on(plan.basis_contrasts[own]) * sd_factors[:, own, None]
                self._add_by_set(quantity, test, values, np.where(used, self.sets, -1))

    def add_null_fit(self, test: int, null: NullFit) -> None:
        """Add each row's score and weight in a test's null fit to the sums of the pairs' sets."""
        # Over its total weight, a pair's score is in the units of its effect.
        total = null.weight.sum(axis=1, keepdims=True)
        self._add_by_set("score", test, null.score / total, self.sets)
        self._add_by_set("weight", test, null.weight / total, self.sets)

    def add_draws(
        self, test: int, statistic: Array, squares: Array, cuts: Array, drawn: PermutationNull
    ) -> None:
        """Add what the omnibus test and NBS need of the data's own order and of each draw.

        Args:
            test: The one that was permuted.
            statistic: Each pair's signed statistic in the data's own order.
            squares: Each pair's part in the omnibus test's sum, in that order.
            cuts: For each pair, the squared statistic above which it passes the NBS threshold.
            drawn: What the draws gave for these pairs.
        """
        pairs = np.flatnonzero(statistic**2 > cuts)
        observed = [np.full(len(pairs), -1), pairs, np.sign(statistic[pairs])]
        draw, pair, sign = np.hstack([np.array(observed, dtype=np.int32), *drawn.passed])
        passed = np.array([draw + 1, self.places[pair], sign], dtype=np.int32)
        totals = np.append(squares.sum(), drawn.total)
        self.network_sums.add(NetworkSums({}, {test: totals}, {test: [passed]}))

    def _add_by_set(self, quantity: Quantity, test: int, values: Array, sets: Array) -> None:
        for number in np.unique(sets[sets >= 0]).tolist():
            key, part = (quantity, test, number), values[sets == number].sum(axis=0)
            self.network_sums.sums[key] = self.network_sums.sums.get(key, 0) + part


@dataclass(frozen=True)
class NetworkEffects:
    """One contrast's mean over the edges of each set. Edges with no estimate are not counted.

    A joint test has no estimate, SE or interval.

    Attributes:
        n_edges: The number of edges in the mean.
        n_weak: How many of those have a status other than ok.
        estimate: Their mean estimate, on the method's scale.
        se: Its linearised bootstrap SE, which allows for the correlations between the edges.
        df: The mean of the edges' degrees of freedom.
        ci_low: The lower end of the 95% interval.
        ci_high: Its upper end.
        p: That of t on the plan's side, or of F.
        p_fwer: The family-wise p over the sets, or NaN if nothing was permuted.
    """

    n_edges: Array
    n_weak: Array
    estimate: Array
    se: Array
    df: Array
    ci_low: Array
    ci_high: Array
    p: Array
    p_fwer: Array


def network_effects(
    effects: Effects, sums: NetworkSums, test: int, sets: Array, plan: Plan
) -> NetworkEffects:
    """Test the mean effect between each pair of networks (compare Noble and Scheinost, 2020).

    A joint test is of the mean of each of its contrasts, such as the edges' mean curve. For the
    family-wise p, a set's summed scores are taken for one outcome, and ranked as those of an edge.

    Args:
        effects: One method's results for all pairs.
        sums: What that method gathered.
        test: The one to make.
        sets: Each pair's set, numbered from 0, or −1 if one of its regions has no network.
        plan: The resamples and draws with which the edges were tested.
    """
    n_sets, used = sets.max() + 1, (sets >= 0) & np.isfinite(effects.p[:, test])
    n_edges, members = np.bincount(sets[used], minlength=n_sets), plan.members(test)
    size = np.where(n_edges > 0, n_edges, np.nan)

    def mean(values: Array) -> Array:
        return np.bincount(sets[used], values[used], n_sets) / size

    def covariance_of_mean(quantity: Quantity) -> Array:
        result = np.full((n_sets, len(members), len(members)), np.nan)
        present, influence = sums.by_set(quantity, test)
        if len(present):
            root = influence.reshape(-1, influence.shape[2]) @ plan.counts_root
            root = root.reshape(len(present), len(members), -1) / size[present, None, None]
            result[present] = root @ root.swapaxes(1, 2)
        return result

    estimate, df = mean(effects.estimate[:, test]), mean(effects.df[:, test])
    covariance = covariance_of_mean("influence")
    if plan.is_joint(test):
        means = np.column_stack([mean(effects.estimate[:, k]) for k in members])
        degrees = design_degrees(df, len(members), plan.resamples)
        se, p = np.full(n_sets, np.nan), wald_test(means, covariance, degrees, plan.resamples)[2]
    else:
        se = np.sqrt(covariance[:, 0, 0])
        p = t_p(estimate, se, df, plan.side)

    observed, largest = np.full(n_sets, np.nan), np.zeros(plan.n_permutations)
    tested, scores = sums.by_set("score", test)
    if len(tested):
        null = NullFit(scores, sums.by_set("weight", test)[1])
        drawn = permutation_test(null, test, plan)
        observed[tested] = np.abs(drawn.statistic)
        if plan.side and test in plan.small_groups:  # `FlippedRows` says why
            drawn = permutation_test(null, test, replace(plan, side=0))
        largest = np.sqrt(drawn.null_distribution(largest, np.full(len(tested), np.inf)).largest)
    # As for an edge, the statistic is shrunk by what Step 1 adds to the SE.
    whole, held = (np.einsum("skk->sk", own) for own in (covariance, covariance_of_mean("held")))
    shares = np.divide(held, whole, out=np.ones_like(whole), where=whole > held)
    observed *= np.sqrt(shares.min(axis=1))
    is_weak = used & (effects.status[:, test] != Status.OK)
    return NetworkEffects(
        n_edges=n_edges,
        n_weak=np.bincount(sets[is_weak], minlength=n_sets),
        estimate=estimate,
        se=se,
        df=df,
        ci_low=estimate - half_width(se, df),
        ci_high=estimate + half_width(se, df),
        p=p,
        p_fwer=family_wise_p(observed, largest, p),
    )


def omnibus(effects: Effects, sums: NetworkSums, test: int) -> tuple[int, float, float]:
    """Return the number of edges tested, the mean of their squared statistics, and its p."""
    count = int(np.isfinite(effects.statistic[:, test]).sum())
    if not count:
        return 0, np.nan, np.nan
    totals = sums.totals[test]
    return count, float(totals[0] / count), float(permutation_p(totals[0], totals[1:]))


@dataclass(frozen=True)
class Component:
    """A connected set of edges that pass the NBS threshold with the same sign.

    Attributes:
        sign: 1 or −1.
        edges: Their places among the pairs, in rising order.
        p_fwer: The share of the draws whose largest component has at least as many edges.
    """

    sign: int
    edges: Array
    p_fwer: float


def find_components(passed: list[Array], regions: Array, draws: int) -> list[Component]:
    """Return the NBS components, largest first (Zalesky, Fornito and Bullmore, 2010).

    Args:
        passed: One test's entry in `NetworkSums.passed`.
        regions: Pairs × 2, the numbers of each pair's regions.
        draws: How many there were, not counting the data's own order.
    """
    every = np.hstack([np.empty((3, 0), dtype=np.int32), *passed])
    own = every[:, every[0] == 0]
    if not own.size:
        return []
    largest, n_batches = np.zeros(draws + 1), ceil(every.shape[1] / EDGES_AT_ONCE)
    for k in range(n_batches):
        batch = every[:, every[0] % n_batches == k]  # whole draws
        if batch.size:
            numbers = _component_numbers(batch, regions)
            np.maximum.at(largest, batch[0], np.bincount(numbers)[numbers].astype(float))
    own = own[:, np.argsort(own[1])]
    numbers = _component_numbers(own, regions)
    found = [
        Component(int(own[2, numbers == k][0]), own[1, numbers == k], float(p))
        for k, p in enumerate(permutation_p(np.bincount(numbers), largest[1:]))
    ]
    return sorted(found, key=lambda one: (-len(one.edges), one.edges[0]))


def _component_numbers(passed: Array, regions: Array) -> Array:
    """Return each edge's component, in one graph with a copy of the regions per draw and sign."""
    draw, place, sign = passed
    offset = (2 * draw.astype(np.int64) + (sign > 0)) * (regions.max() + 1)
    nodes, ends = np.unique((regions[place].T + offset).ravel(), return_inverse=True)
    a, b = ends.reshape(2, -1).astype(np.int32)
    links = coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(len(nodes), len(nodes)))
    return np.asarray(connected_components(links, directed=False)[1][a])
