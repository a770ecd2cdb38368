"""Sums over the pairs, gathered block by block, for the tests of many pairs at once."""

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.inference.survey import NullFit, Observed, Survey
from voxfc_cli.model.plan import Plan

# Each row's or cluster's influence on the estimates, with Step 1 carried and held fixed, and
# each row's score and weight without the term.
Quantity = Literal["influence", "held", "score", "weight"]


@dataclass
class Tally:
    """What one method gathered. Dictionaries are by functional; draw 0 is the data's own order."""

    sums: dict[tuple[Quantity, int, int], Array] = field(default_factory=dict)  # and by set
    totals: dict[int, Array] = field(default_factory=dict)  # each draw's squared statistics
    # Where the threshold was passed, as columns of draw, pair and sign.
    passed: dict[int, list[Array]] = field(default_factory=lambda: defaultdict(list))

    def add(self, other: "Tally") -> None:
        for key, values in other.sums.items():
            self.sums[key] = self.sums.get(key, 0) + values
        for functional, values in other.totals.items():
            self.totals[functional] = self.totals.get(functional, 0) + values
            self.passed[functional] += other.passed[functional]

    def by_set(self, quantity: Quantity, functional: int) -> tuple[Array, Array]:
        """The sets that have this quantity, and its sum in each."""
        sets = sorted(key[2] for key in self.sums if key[:2] == (quantity, functional))
        sums = [self.sums[quantity, functional, number] for number in sets]
        return np.array(sets, dtype=int), np.array(sums)


@dataclass(frozen=True)
class Pool:
    """What to gather from some pairs of an analysis, and the tally that it goes to."""

    functionals: list[int]
    places: Array  # of the pairs, among all of the analysis
    sets: Array  # each one's pair of networks, numbered from 0, or −1
    threshold: float  # the t that the edges of a component pass; infinite for no components
    tally: Tally = field(default_factory=Tally)

    @classmethod
    def idle(cls, pairs: int) -> "Pool":
        return cls([], np.arange(pairs), np.full(pairs, -1), np.inf)

    def take(self, pairs: Array | slice) -> "Pool":
        """For some of the pairs, with the same tally."""
        return replace(self, places=self.places[pairs], sets=self.sets[pairs])

    def anew(self) -> "Pool":
        return replace(self, tally=Tally())

    def threshold_of(self, functional: int) -> float:
        return self.threshold if functional in self.functionals else np.inf

    def _add_by_set(self, quantity: Quantity, functional: int, values: Array) -> None:
        for number in np.unique(self.sets[self.sets >= 0]).tolist():
            key, part = (quantity, functional, number), values[self.sets == number].sum(axis=0)
            self.tally.sums[key] = self.tally.sums.get(key, 0) + part

    def add_influences(self, quantity: Quantity, on_beta: Array, scale: Array, plan: Plan) -> None:
        """`scale` corrects each pair's SD of each functional, and is NaN with no estimate."""
        for k in self.functionals:
            if len(used := np.flatnonzero(np.isfinite(scale[:, k]) & (self.sets >= 0))):
                values = (plan.rows[k] @ on_beta)[used] * scale[used, k, None]
                self.take(used)._add_by_set(quantity, k, values)

    def add_draws(
        self, functional: int, null: NullFit, own: Observed, cuts: Array, drawn: Survey
    ) -> None:
        if functional not in self.functionals:
            return
        # Over its total weight, a pair's score is in the units of its effect.
        size = null.weight.sum(axis=1, keepdims=True)
        self._add_by_set("score", functional, null.score / size)
        self._add_by_set("weight", functional, null.weight / size)
        pairs = np.flatnonzero(own.statistic**2 > cuts)
        first = [np.full(len(pairs), -1), pairs, np.sign(own.statistic[pairs])]
        draw, pair, sign = np.hstack([np.array(first, dtype=np.int32), *drawn.passed])
        passed = np.array([draw + 1, self.places[pair], sign], dtype=np.int32)
        totals = np.append(own.square.sum(), drawn.total)
        self.tally.add(Tally({}, {functional: totals}, {functional: [passed]}))
