"""Every method's effects, from the statistics of the scans and of whatever fits there are."""

from dataclasses import dataclass, field, replace
from operator import itemgetter
from pathlib import Path

import numpy as np

from voxfc_cli.analysis.covariance.misfits import find_misfits
from voxfc_cli.analysis.inference.pair_voxels import estimate_from_voxels
from voxfc_cli.analysis.statistics.from_fits import (
    SMALL_WORK,
    RegionTable,
    ensure_pair_statistics,
    read_region_table,
)
from voxfc_cli.analysis.statistics.from_scans import ScanData, ensure_scan_statistics
from voxfc_cli.analysis.statistics.rows import Rows
from voxfc_cli.model import Array
from voxfc_cli.model.homogeneity import homogeneity_shifts
from voxfc_cli.model.inference.effects import Effects
from voxfc_cli.model.inference.verdicts import Verdict
from voxfc_cli.model.methods import METHODS, drawing_on
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics import Statistics
from voxfc_cli.parallel import default_jobs, run_tasks
from voxfc_cli.state.grouping import Unit
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.pairs import PAIRS_PER_GROUP, read_statistics

BLOCK_PAIRS = 512
BLOCK_VALUES = 300_000  # pairs × rows
SPAN_VALUES = 1_000_000


@dataclass(frozen=True)
class Evidence:
    effects: dict[str, Effects]  # in the order of the methods
    saved_pairs: Array
    statistics: Statistics  # of those pairs
    shifts: Array  # regions × functionals: where homogeneity moves with one
    misfits: list[Unit]
    scans: ScanData | None
    files: list[Path]  # of every pair's statistics


@dataclass(frozen=True)
class _Source:
    """What the methods of one source of statistics found."""

    effects: dict[str, Effects] = field(default_factory=dict)
    statistics: Statistics | None = None
    homogeneity: Array = field(default_factory=lambda: np.empty(0))  # regions × rows
    misfits: list[Unit] = field(default_factory=list)
    scans: ScanData | None = None
    files: list[Path] = field(default_factory=list)


def _estimate_span(
    files: list[Path],
    places: Array,
    pairs: Array,
    size: int,
    regions: RegionTable | None,
    plan: Plan,
    methods: list[str],
) -> dict[str, Effects]:
    """Pairs that are read together, and solved in blocks of this size."""
    statistics = read_statistics(files, places)
    found: dict[str, list[Effects]] = {method: [] for method in methods}
    for start in range(0, len(pairs), size):
        block = slice(start, start + size)
        own = statistics.each(itemgetter(block))
        signals = regions.signals(pairs[block]) if regions else None
        for method, effects in found.items():
            effects.append(METHODS[method].estimate(own, signals, plan))
    return {method: Effects.join(effects) for method, effects in found.items()}


def _block_and_span(pairs: int, plan: Plan, jobs: int) -> tuple[int, int]:
    """How many pairs are solved together, and how many are read together.

    Spans hold whole blocks and whole row groups, so no result depends on the jobs.
    """
    if plan.refit:
        return 5, 5
    rows = len(plan.design)
    block = 2 ** int(np.log2(np.clip(BLOCK_VALUES / rows, 16, BLOCK_PAIRS)))
    least = max(block, PAIRS_PER_GROUP)
    return block, least * max(1, min(SPAN_VALUES // rows, pairs // (8 * jobs)) // least)


def _estimate(
    methods: list[str],
    files: list[Path],
    pairs: Array,
    regions: RegionTable | None,
    plan: Plan,
    jobs: int | None,
) -> dict[str, Effects]:
    """The effects by methods that share these files of statistics, block by block."""
    if not methods:
        return {}
    size, span = _block_and_span(len(pairs), plan, jobs or default_jobs())
    spans = np.split(np.arange(len(pairs)), range(span, len(pairs), span))
    tasks = [(files, places, pairs[places], size, regions, plan, methods) for places in spans]
    work = len(pairs) * len(plan.design) * (plan.resamples / 50 if plan.refit else 1)
    results = list(run_tasks(_estimate_span, tasks, 1 if work < SMALL_WORK else jobs, "regress"))
    return {method: Effects.join([found[method] for found in results]) for method in methods}


def _from_scans(
    selection: Selection, rows: Rows, plan: Plan, distance: float, saved: Array, jobs: int | None
) -> _Source:
    if not (methods := drawing_on("scans", selection.methods)):
        return _Source()
    scans = ensure_scan_statistics(selection, rows, distance, jobs)
    effects = _estimate(methods, scans.files, selection.pairs, None, plan, jobs)
    return _Source(
        effects, read_statistics(scans.files, saved), scans.homogeneity, [], scans, scans.files
    )


def _from_fits(
    selection: Selection, rows: Rows, plan: Plan, saved: Array, jobs: int | None
) -> _Source:
    grouping, pairs, fits = selection.grouping, selection.pairs, selection.numeric_fits
    methods = drawing_on("fits", selection.methods)
    if not selection.fits and (selection.lacking or not methods):
        nobody = np.zeros(len(pairs), dtype=int)
        return _Source({m: Effects.empty(nobody, nobody + Verdict.NO_FIT, plan) for m in methods})
    files = ensure_pair_statistics(grouping, rows, fits, pairs, jobs)
    checked = any(METHODS[method].uses_signals for method in methods)
    misfits = find_misfits(grouping, fits, jobs) if checked else []
    regions = read_region_table(
        grouping, rows, fits, misfits, selection.labels, np.asarray(plan.sites)
    )
    two_step = [method for method in methods if not METHODS[method].reads_voxels]
    effects = _estimate(two_step, files, pairs, regions, plan, jobs)
    for method in set(methods) - set(two_step):
        effects[method] = estimate_from_voxels(method, selection, files, regions, plan, jobs)
    for found in effects.values():
        found.verdict[selection.lacking_pairs] = Verdict.NO_FIT
    return _Source(
        effects, read_statistics(files, saved), regions.homogeneity, misfits, files=files
    )


def _merged(own: Statistics | None, fitted: Statistics | None) -> Statistics:
    """Where both sources have a statistic they agree, but the scans' is there for every region."""
    if fitted is None:
        assert own is not None
        return own
    y, v0 = (np.where(fitted.volumes > 0, values, np.nan) for values in (fitted.y, fitted.v0))
    return replace(own or fitted, y=y, v0=v0)


def gather_evidence(
    selection: Selection, rows: Rows, plan: Plan, distance: float, saved: Array, jobs: int | None
) -> Evidence:
    """`saved` are the places of the pairs whose statistics are wanted too."""
    own = _from_scans(selection, rows, plan, distance, saved, jobs)
    fitted = _from_fits(selection, rows, plan, saved, jobs)
    effects = fitted.effects | own.effects
    return Evidence(
        effects={method: effects[method] for method in selection.methods},
        saved_pairs=selection.pairs[saved],
        statistics=_merged(own.statistics, fitted.statistics),
        shifts=homogeneity_shifts(own.homogeneity if own.scans else fitted.homogeneity, plan),
        misfits=fitted.misfits,
        scans=own.scans,
        files=own.files or fitted.files,
    )
