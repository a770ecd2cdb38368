"""Fitting every method to every pair of regions, in blocks of bounded size."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain
from operator import itemgetter
from typing import Protocol, Self, TypeVar

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import ScanStatistics, Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.methods import METHODS, drawing_on
from voxfc_cli.glm.networks import NetworkDefinition, NetworkSums
from voxfc_cli.glm.plan import Plan
from voxfc_cli.parallel import default_jobs, run_tasks

BLOCK_PAIRS = 512
BATCH_PAIRS = 256  # at least
# These three count pairs × rows.
BLOCK_VALUES = 300_000
SPAN_VALUES = 1_000_000
SMALL_WORK = 400_000  # below this, starting workers takes longer than the work

Result = TypeVar("Result")
MethodFit = tuple[Effects, NetworkSums]


class Readable(Protocol):
    """The statistics of some pairs, in a form that is cheap to narrow and to send to a worker."""

    def take(self, places: Array | slice) -> Self:
        """Return those of the pairs at these places."""

    def read(self) -> Statistics:
        """Return them as arrays."""


@dataclass(frozen=True)
class RegionTable:
    """What Step 1 found for each region and row. All but `labels` are regions × rows."""

    labels: Array
    signal: Array  # the λ² in use
    influence: Array  # the row's influence on its group's λ²
    misfit: Array  # whether the correlogram contradicts the fit
    homogeneity: Array  # NaN where the row lacks the region

    def signals(self, pairs: Array) -> Signals:
        """Return the λ² of both regions of each pair, given as pairs × 2 labels."""
        rows = np.searchsorted(self.labels, pairs.T)
        return Signals(self.signal[rows], self.influence[rows], self.misfit[rows])


@dataclass(frozen=True)
class Block:
    """Pairs that are solved together, with their places among all the pairs of the analysis."""

    places: Array
    statistics: Statistics
    signals: Signals | None


@dataclass(frozen=True)
class PairData:
    """All that the methods of one source are fitted to: the scans' summaries, or Step 1's fits."""

    statistics: Readable
    pairs: Array  # pairs × 2 labels
    places: Array  # of these pairs, among all those of the analysis
    regions: RegionTable | None = None

    def take(self, places: Array | slice) -> "PairData":
        """Return the data of some of the pairs."""
        own = self.statistics.take(places)
        return PairData(own, self.pairs[places], self.places[places], self.regions)

    def blocks(self, size: int) -> Iterator[Block]:
        """Read the statistics, and yield them in blocks of this many pairs."""
        statistics = self.statistics.read()
        for start in range(0, len(self.places), size):
            own = slice(start, start + size)
            signals = self.regions.signals(self.pairs[own]) if self.regions else None
            yield Block(self.places[own], statistics.each(itemgetter(own)), signals)


@dataclass(frozen=True)
class StepOne:
    """What the Step 1 fits give to the methods that rest on them.

    Attributes:
        data: The pairs' statistics and the regions' λ².
        lacking_pairs: For each pair, whether one of its regions has no fit.
        fit_voxels: Fits the named method, which reads the voxels again, to every pair.
    """

    data: PairData
    lacking_pairs: Array
    fit_voxels: Callable[[str, Plan, NetworkDefinition], MethodFit]


@dataclass(frozen=True)
class EdgeFits:
    """Every method's effects on every pair, with the data that the checks fit again."""

    effects: dict[str, Effects]  # in the order of the methods
    network_sums: dict[str, NetworkSums]
    data: dict[str, PairData]  # by method, for those that have any
    lacking_pairs: Array  # whether a pair lacks a Step 1 fit


def sharing(data: dict[str, PairData]) -> Iterator[tuple[list[str], PairData]]:
    """Yield the methods that have the very same data, with that data, so that it is read once."""
    for shared in {id(own): own for own in data.values()}.values():
        yield [method for method, own in data.items() if own is shared], shared


def block_size(plan: Plan) -> int:
    """Return how many pairs to solve at once."""
    if plan.refit:
        return 5
    return int(2 ** int(np.log2(np.clip(BLOCK_VALUES / len(plan.design), 16, BLOCK_PAIRS))))


def _work_on_span(
    work: Callable[[list[Block]], Result], data: PairData, size: int, together: int
) -> list[Result]:
    blocks = list(data.blocks(size))
    return [work(blocks[start : start + together]) for start in range(0, len(blocks), together)]


def in_batches(
    work: Callable[[list[Block]], Result], data: PairData, plan: Plan, jobs: int | None, label: str
) -> Iterator[Result]:
    """Yield what `work` makes of each batch of blocks, in order, showing progress under `label`.

    A worker reads a span of whole batches. Only the spans depend on the number of jobs, so no
    result does, nor any sum over the batches.
    """
    size, rows, pairs = block_size(plan), len(plan.design), len(data.pairs)
    span = batch = size if plan.refit else max(size, BATCH_PAIRS)
    if not plan.refit:
        wanted = min(SPAN_VALUES // rows, pairs // (8 * (jobs or default_jobs())))
        span *= max(1, wanted // batch)
    spans = (slice(start, start + span) for start in range(0, pairs, span))
    tasks = [(work, data.take(own), size, batch // size) for own in spans]
    is_small = pairs * rows * (plan.resamples / 50 if plan.refit else 1) < SMALL_WORK
    return chain.from_iterable(run_tasks(_work_on_span, tasks, 1 if is_small else jobs, label))


def _fit_batch(
    methods: list[str], plan: Plan, networks: NetworkDefinition, blocks: list[Block]
) -> dict[str, MethodFit]:
    found = {}
    for name in methods:
        method, own = METHODS[name], networks.with_empty_sums()
        parts = [
            method.estimate(block.statistics, block.signals, plan, networks=own.take(block.places))
            for block in blocks
        ]
        found[name] = Effects.join(parts), own.network_sums
    return found


def fit_methods(
    methods: list[str], data: PairData, plan: Plan, networks: NetworkDefinition, jobs: int | None
) -> dict[str, MethodFit]:
    """Fit methods that share their data. Network sums are large, so are added up as they come."""
    if not methods:
        return {}
    parts: dict[str, list[Effects]] = {method: [] for method in methods}
    totals = {method: NetworkSums() for method in methods}
    work = partial(_fit_batch, methods, plan, networks)
    for batch in in_batches(work, data, plan, jobs, "regress"):
        for method, (effects, sums) in batch.items():
            parts[method].append(effects)
            totals[method].add(sums)
    return {method: (Effects.join(parts[method]), totals[method]) for method in methods}


def fit_edges(
    methods: list[str],
    pairs: Array,
    scans: ScanStatistics | None,
    distances: dict[str, float],
    step_one: StepOne | None,
    plan: Plan,
    networks: NetworkDefinition,
    jobs: int | None,
) -> EdgeFits:
    """Make the plan's estimates and tests for every pair, by each method.

    Args:
        methods: Names in `METHODS`.
        pairs: Pairs × 2 labels.
        scans: The statistics from the scans' summaries, if any method draws on them.
        distances: The minimum distance in mm of each method that uses one.
        step_one: Those from the fits. Without it, the methods that need them get no estimate.
        plan: The design, contrasts, resamples and permutations.
        networks: What to sum over the pairs, for the tests of networks.
        jobs: Worker processes, or None for all the CPUs.
    """
    data: dict[str, PairData] = {}
    found: dict[str, MethodFit] = {}
    if scans:
        wanted = {method: distances.get(method) for method in drawing_on("scans", methods)}
        at = {mm: PairData(scans.at(mm), pairs, np.arange(len(pairs))) for mm in wanted.values()}
        data = {method: at[mm] for method, mm in wanted.items()}
    for names, shared in sharing(data):
        found |= fit_methods(names, shared, plan, networks, jobs)

    on_fits = drawing_on("fits", methods)
    lacking = step_one.lacking_pairs if step_one else np.ones(len(pairs), dtype=bool)
    if step_one:
        data |= dict.fromkeys(on_fits, step_one.data)
        two_step = [method for method in on_fits if not METHODS[method].reads_voxels]
        found |= fit_methods(two_step, step_one.data, plan, networks, jobs)
    for method in on_fits:
        if not step_one:
            nobody = np.zeros(len(pairs), dtype=int)
            found[method] = Effects.empty(nobody, nobody, plan), NetworkSums()
        elif METHODS[method].reads_voxels:
            found[method] = step_one.fit_voxels(method, plan, networks)
        found[method][0].status[lacking] = Status.NO_FIT

    effects = {method: found[method][0] for method in methods}
    return EdgeFits(effects, {method: found[method][1] for method in methods}, data, lacking)
