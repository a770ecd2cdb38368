"""Passes over all the pairs of an analysis, which shards may make in parts.

Pairs are worked on in blocks. The blocks depend on the plan alone, and a shard has whole blocks, so
no result depends on the number of jobs or shards.
"""

import json
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.glm.effects import Effects
from voxfc_cli.glm.networks import NetworkSums
from voxfc_cli.glm.plan import Plan

# The more pairs in a block, the less often the permutations are read.
MOST_PAIRS, FEWEST_PAIRS, REFITTED_PAIRS = 512, 32, 5
BLOCK_VALUES = 2_600_000  # pairs × rows


def block_size(plan: Plan) -> int:
    """Return how many pairs to solve at once."""
    if plan.refit:
        return REFITTED_PAIRS
    fitting = 2 ** int(np.log2(max(BLOCK_VALUES / len(plan.design), 1)))
    return min(max(fitting, FEWEST_PAIRS), MOST_PAIRS)


def divide_pairs(n_pairs: int, plan: Plan, n_shards: int) -> list[range]:
    """Return the places of each shard's pairs. Where the blocks are few, the last have none."""
    size = block_size(plan)
    counts = [len(own) for own in np.array_split(range(0, n_pairs, size), n_shards)]
    ends = np.minimum(np.cumsum([0, *counts]) * size, n_pairs).tolist()
    return list(map(range, ends[:-1], ends[1:]))


@dataclass(frozen=True)
class PassResult:
    """What a pass found for some consecutive pairs.

    Attributes:
        by_pair: Arrays that have the pairs along their first axis, by name.
        largest: As in `Effects`, for a pass that gives those.
        sums: What it gathered for the tests of networks.
    """

    by_pair: dict[str, Array]
    largest: Array = field(default_factory=lambda: np.zeros(0))
    sums: NetworkSums = field(default_factory=NetworkSums)

    @classmethod
    def of(cls, effects: Effects, sums: NetworkSums | None = None) -> "PassResult":
        """Return the result of a pass that fitted a method."""
        by_pair = {name: values for name, values in vars(effects).items() if name != "largest"}
        return cls(by_pair, effects.largest, sums or NetworkSums())

    @property
    def effects(self) -> Effects:
        """The effects of a pass that fitted a method."""
        return Effects(**self.by_pair, largest=self.largest)

    @classmethod
    def join(cls, parts: Iterable["PassResult"], n_pairs: int) -> "PassResult":
        """Join the results of consecutive pairs as they come, so that none is held twice.

        An array of nothing but NaN, or of whole numbers that are all 0, takes no memory and
        cannot be written to.
        """
        by_pair: dict[str, Array] = {}
        largest, sums, start = np.zeros(1), NetworkSums(), 0
        for part in parts:
            for name, values in part.by_pair.items():
                blank = np.nan if values.dtype.kind == "f" else values.dtype.type(0)
                if name not in by_pair:
                    by_pair[name] = np.broadcast_to(blank, (n_pairs, *values.shape[1:]))
                if not by_pair[name].flags.writeable:
                    if (np.isnan(values) if np.isnan(blank) else values == 0).all():
                        continue
                    by_pair[name] = by_pair[name].copy()
                by_pair[name][start : start + len(values)] = values
            largest, start = np.maximum(largest, part.largest), start + len(values)
            sums.add(part.sums)
        return cls(by_pair, largest, sums)

    def as_arrays(self) -> Iterator[tuple[str, Array]]:
        """Yield everything as arrays, each with a key that says in JSON where it belongs."""
        yield json.dumps(["largest", None]), self.largest
        passed = {test: np.hstack(own) for test, own in self.sums.passed.items() if own}
        kinds: dict[str, Any] = vars(self.sums) | {"by_pair": self.by_pair, "passed": passed}
        for kind, arrays in kinds.items():
            yield from ((json.dumps([kind, key]), values) for key, values in arrays.items())

    @classmethod
    def from_arrays(cls, arrays: Iterable[tuple[str, Array]]) -> "PassResult":
        """Return the result that `as_arrays` took apart."""
        by_pair, largest, sums = {}, np.zeros(0), NetworkSums()
        for text, values in arrays:
            kind, key = json.loads(text)
            if kind == "largest":
                largest = values
            elif kind == "by_pair":
                by_pair[key] = values
            elif kind == "passed":
                sums.passed[key] = [values]
            else:
                vars(sums)[kind][tuple(key) if isinstance(key, list) else key] = values
        return cls(by_pair, largest, sums)


@dataclass(frozen=True)
class Passes:
    """Which pairs the passes go over, and where shards keep their parts of them.

    Attributes:
        spans: The places of the pairs: all of them, or one shard's, or those of each shard.
        stored: Gives a shard's result of the named pass over a span, or None if there is none.
        keep: For a shard, takes each pass's name and result.
    """

    spans: list[range]
    stored: Callable[[str, range], PassResult | None] | None = None
    keep: Callable[[str, PassResult], None] | None = None

    @property
    def places(self) -> range:
        """The places of the pairs in all the spans."""
        return range(self.spans[0].start, self.spans[-1].stop)

    def make(self, name: str, compute: Callable[[slice], Iterable[PassResult]]) -> PassResult:
        """Return the result of a pass, from what is stored and what is not.

        Args:
            name: Tells this pass from all others of the analysis.
            compute: Yields the results of consecutive blocks of the pairs at some places.
        """

        def of_span(span: range) -> Iterable[PassResult]:
            if self.stored and (found := self.stored(name, span)):
                return [found]
            return compute(slice(span.start, span.stop))

        parts = chain.from_iterable(of_span(span) for span in self.spans if len(span))
        result = PassResult.join(parts, len(self.places))
        if self.keep:
            self.keep(name, result)
        result.sums.settle()
        return result
