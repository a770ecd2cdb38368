"""Fitting every method to every pair of regions, in blocks of bounded size."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol, Self, TypeVar

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import ScanStatistics, Statistics
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.methods import METHODS, drawing_on
from voxfc_cli.glm.networks import Component, NetworkDefinition, NetworkSums, find_components
from voxfc_cli.glm.passes import Passes, PassResult, block_size
from voxfc_cli.glm.plan import Plan
from voxfc_cli.parallel import in_threads

Result = TypeVar("Result")


class Readable(Protocol):
    """The statistics of some pairs, in a form that is cheap to narrow before it is read."""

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

    def read(self) -> Block:
        """Read the statistics of all these pairs."""
        signals = self.regions.signals(self.pairs) if self.regions else None
        return Block(self.places, self.statistics.read(), signals)


@dataclass(frozen=True)
class StepOne:
    """What the Step 1 fits give to the methods that rest on them.

    Attributes:
        data: The pairs' statistics and the regions' λ².
        lacking_pairs: For each pair, whether one of its regions has no fit.
        fit_voxels: Fits the named method, which reads the voxels again, to each of some pairs.
    """

    data: PairData
    lacking_pairs: Array
    fit_voxels: Callable[[str, PairData, Plan, NetworkDefinition], Iterable[PassResult]]


@dataclass(frozen=True)
class EdgeFits:
    """Every method's effects on every pair, with the data that the checks fit again."""

    effects: dict[str, Effects]  # in the order of the methods
    network_sums: dict[str, NetworkSums]
    components: dict[str, dict[int, list[Component]]]  # of NBS, by method and test
    data: dict[str, PairData]  # by method, for those that have any
    lacking_pairs: Array  # whether a pair lacks a Step 1 fit

    def enter(self, method: str, found: PassResult, pairs: Array, plan: Plan) -> None:
        """Take in a method's pass over pairs × 2 labels.

        NBS is done at once, so that the edges which passed in the draws can be let go.
        """
        self.effects[method], self.network_sums[method] = found.effects, found.sums
        passed = found.sums.passed
        self.components[method] = {
            test: find_components(passed.pop(test), pairs, plan.n_permutations)
            for test in list(passed)
        }


def in_blocks(
    work: Callable[[Block], Result], data: PairData, size: int, jobs: int | None, label: str
) -> Iterator[Result]:
    """Yield what `work` makes of each block of `size` pairs, showing progress under `label`."""

    def of_block(start: int) -> Result:
        return work(data.take(slice(start, start + size)).read())

    return in_threads(of_block, range(0, len(data.pairs), size), jobs, label)


def fit_block(
    method: str, plan: Plan, networks: NetworkDefinition | None, block: Block
) -> PassResult:
    """Fit a method to a block, and gather what the tests of any `networks` need."""
    own = networks and networks.with_empty_sums().take(block.places)
    effects = METHODS[method].estimate(block.statistics, block.signals, plan, networks=own)
    return PassResult.of(effects, own.network_sums if own else None)


def pass_over(
    passes: Passes,
    name: str,
    work: Callable[[Block], PassResult],
    data: PairData,
    plan: Plan,
    jobs: int | None,
) -> PassResult:
    """Do `work` on all the pairs of `passes`, in the blocks of the analysis's own `plan`."""
    size = block_size(plan)
    return passes.make(name, lambda span: in_blocks(work, data.take(span), size, jobs, name))


def fit_edges(
    methods: list[str],
    pairs: Array,
    scans: ScanStatistics | None,
    distances: dict[str, float],
    step_one: StepOne | None,
    plan: Plan,
    networks: NetworkDefinition,
    passes: Passes,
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
        passes: Which of the pairs to fit. The effects are of those alone.
        jobs: Threads, or None for all the CPUs.
    """
    data: dict[str, PairData] = {}
    if scans:
        for method in drawing_on("scans", methods):
            data[method] = PairData(scans.at(distances.get(method)), pairs, np.arange(len(pairs)))
    if step_one:
        data |= dict.fromkeys(drawing_on("fits", methods), step_one.data)
    lacking = step_one.lacking_pairs if step_one else np.ones(len(pairs), dtype=bool)

    def fit(method: str) -> PassResult:
        if method not in data:
            nobody = np.zeros(len(passes.places), dtype=int)
            return PassResult.of(Effects.empty(nobody, nobody, plan))
        if step_one and METHODS[method].reads_voxels:
            own = step_one.data
            return passes.make(
                method, lambda at: step_one.fit_voxels(method, own.take(at), plan, networks)
            )
        work = partial(fit_block, method, plan, networks)
        return pass_over(passes, method, work, data[method], plan, jobs)

    fits = EdgeFits({}, {}, {}, data, lacking)
    for method in methods:
        fits.enter(method, fit(method), pairs, plan)
    for method in drawing_on("fits", methods):
        status = fits.effects[method].status.copy()
        status[lacking[passes.places]] = Status.NO_FIT
        fits.effects[method] = replace(fits.effects[method], status=status)
    return fits
