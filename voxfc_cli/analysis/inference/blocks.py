"""Working through the stored statistics of all pairs, in blocks of bounded size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain
from operator import itemgetter
from pathlib import Path
from typing import TypeVar

import numpy as np

from voxfc_cli.analysis.statistics.from_fits import SMALL_WORK, RegionTable
from voxfc_cli.model import Array
from voxfc_cli.model.inference.bootstrap import Signals
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics import Statistics
from voxfc_cli.parallel import default_jobs, run_tasks
from voxfc_cli.store.pairs import PAIRS_PER_GROUP, read_statistics

BLOCK_PAIRS = 512
BLOCK_VALUES = 300_000  # pairs × rows
SPAN_VALUES = 1_000_000

Result = TypeVar("Result")


@dataclass(frozen=True)
class Block:
    """Pairs that are solved together."""

    places: Array
    statistics: Statistics
    signals: Signals | None


@dataclass(frozen=True)
class Store:
    """Where the methods of one source find their statistics."""

    files: list[Path]
    regions: RegionTable | None = None

    def blocks(self, places: Array, pairs: Array, size: int) -> Iterator[Block]:
        """Of the pairs at these places, which are read together. `pairs` has their labels."""
        statistics = read_statistics(self.files, places)
        for own in (slice(start, start + size) for start in range(0, len(places), size)):
            signals = self.regions.signals(pairs[own]) if self.regions else None
            yield Block(places[own], statistics.each(itemgetter(own)), signals)


def block_size(plan: Plan) -> int:
    if plan.refit:
        return 5
    return int(2 ** int(np.log2(np.clip(BLOCK_VALUES / len(plan.design), 16, BLOCK_PAIRS))))


def _work_on_span(
    work: Callable[[list[Block]], Result],
    store: Store,
    places: Array,
    pairs: Array,
    size: int,
    together: int,
) -> list[Result]:
    blocks = list(store.blocks(places, pairs, size))
    return [work(blocks[start : start + together]) for start in range(0, len(blocks), together)]


def in_batches(
    work: Callable[[list[Block]], Result],
    store: Store,
    pairs: Array,
    plan: Plan,
    jobs: int | None,
    label: str,
) -> Iterator[Result]:
    """What `work` makes of each batch of blocks, in order.

    A worker reads a span of whole batches, and each is of whole row groups. Only the spans depend
    on the jobs, so no result does, nor any sum over the batches.
    """
    size, rows = block_size(plan), len(plan.design)
    span = batch = size if plan.refit else max(size, PAIRS_PER_GROUP)
    if not plan.refit:
        wanted = min(SPAN_VALUES // rows, len(pairs) // (8 * (jobs or default_jobs())))
        span *= max(1, wanted // batch)
    spans = np.split(np.arange(len(pairs)), range(span, len(pairs), span))
    tasks = [(work, store, places, pairs[places], size, batch // size) for places in spans]
    is_small = len(pairs) * rows * (plan.resamples / 50 if plan.refit else 1) < SMALL_WORK
    return chain.from_iterable(run_tasks(_work_on_span, tasks, 1 if is_small else jobs, label))
