"""Every method's effects, from the statistics of the scans and of whatever fits there are."""

from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np

from voxfc_cli.analysis.covariance.misfits import find_misfits
from voxfc_cli.analysis.inference.blocks import Block, Store, in_batches
from voxfc_cli.analysis.inference.pair_voxels import estimate_from_voxels
from voxfc_cli.analysis.statistics.from_fits import ensure_pair_statistics, read_region_table
from voxfc_cli.analysis.statistics.from_scans import ScanData, ensure_scan_statistics
from voxfc_cli.analysis.statistics.rows import Rows
from voxfc_cli.model import Array
from voxfc_cli.model.homogeneity import homogeneity_shifts
from voxfc_cli.model.inference.effects import Effects
from voxfc_cli.model.inference.tally import Pool, Tally
from voxfc_cli.model.inference.verdicts import Verdict
from voxfc_cli.model.methods import METHODS, drawing_on
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics import Statistics
from voxfc_cli.state.grouping import Unit
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.pairs import read_statistics

Found = dict[str, tuple[Effects, Tally]]  # by method


@dataclass(frozen=True)
class Evidence:
    effects: dict[str, Effects]  # in the order of the methods
    tallies: dict[str, Tally]
    saved_pairs: Array
    statistics: Statistics  # of those pairs
    shifts: Array  # regions × functionals: where homogeneity moves with one
    misfits: list[Unit]
    scans: ScanData | None
    stores: dict[str, Store]  # by source, for those that have any statistics

    @property
    def files(self) -> list[Path]:
        """Those of one source, with every pair's statistics."""
        return next((store.files for store in self.stores.values()), [])


@dataclass(frozen=True)
class _Source:
    """What the methods of one source of statistics found."""

    found: Found = field(default_factory=dict)
    statistics: Statistics | None = None
    homogeneity: Array = field(default_factory=lambda: np.empty(0))  # regions × rows
    store: Store | None = None
    misfits: list[Unit] = field(default_factory=list)
    scans: ScanData | None = None


def _estimate_batch(methods: list[str], plan: Plan, pool: Pool, blocks: list[Block]) -> Found:
    found = {}
    for name in methods:
        method, own = METHODS[name], pool.anew()
        parts = [
            method.estimate(block.statistics, block.signals, plan, pool=own.take(block.places))
            for block in blocks
        ]
        found[name] = Effects.join(parts), own.tally
    return found


def _estimate(
    methods: list[str], store: Store, pairs: Array, plan: Plan, pool: Pool, jobs: int | None
) -> Found:
    """By methods that share these statistics. Tallies are large, so are added up as they come."""
    parts: dict[str, list[Effects]] = {method: [] for method in methods}
    tallies, work = {m: Tally() for m in methods}, partial(_estimate_batch, methods, plan, pool)
    for found in in_batches(work, store, pairs, plan, jobs, "regress") if methods else ():
        for method, (effects, tally) in found.items():
            parts[method].append(effects)
            tallies[method].add(tally)
    return {method: (Effects.join(parts[method]), tallies[method]) for method in methods}


def _from_scans(
    selection: Selection,
    rows: Rows,
    plan: Plan,
    pool: Pool,
    distance: float,
    saved: Array,
    jobs: int | None,
) -> _Source:
    if not (methods := drawing_on("scans", selection.methods)):
        return _Source()
    scans = ensure_scan_statistics(selection, rows, distance, jobs)
    store = Store(scans.files)
    found = _estimate(methods, store, selection.pairs, plan, pool, jobs)
    return _Source(found, read_statistics(store.files, saved), scans.homogeneity, store, [], scans)


def _from_fits(
    selection: Selection, rows: Rows, plan: Plan, pool: Pool, saved: Array, jobs: int | None
) -> _Source:
    grouping, pairs, fits = selection.grouping, selection.pairs, selection.numeric_fits
    methods = drawing_on("fits", selection.methods)
    if not selection.fits and (selection.lacking or not methods):
        nobody = np.zeros(len(pairs), dtype=int)
        unfitted = Effects.empty(nobody, nobody + Verdict.NO_FIT, plan)
        return _Source({method: (unfitted, Tally()) for method in methods})
    files = ensure_pair_statistics(grouping, rows, fits, pairs, jobs)
    checked = any(METHODS[method].uses_signals for method in methods)
    misfits = find_misfits(grouping, fits, jobs) if checked else []
    regions = read_region_table(
        grouping, rows, fits, misfits, selection.labels, np.asarray(plan.sites)
    )
    store, two_step = Store(files, regions), [m for m in methods if not METHODS[m].reads_voxels]
    found = _estimate(two_step, store, pairs, plan, pool, jobs)
    for method in set(methods) - set(two_step):
        found[method] = estimate_from_voxels(method, selection, files, regions, plan, pool, jobs)
    for effects, _ in found.values():
        effects.verdict[selection.lacking_pairs] = Verdict.NO_FIT
    return _Source(found, read_statistics(files, saved), regions.homogeneity, store, misfits)


def _merged(own: Statistics | None, fitted: Statistics | None) -> Statistics:
    """Where both sources have a statistic they agree, but the scans' is there for every region."""
    if fitted is None:
        assert own is not None
        return own
    y, v0 = (np.where(fitted.volumes > 0, values, np.nan) for values in (fitted.y, fitted.v0))
    return replace(own or fitted, y=y, v0=v0)


def gather_evidence(
    selection: Selection,
    rows: Rows,
    plan: Plan,
    pool: Pool,
    distance: float,
    saved: Array,
    jobs: int | None,
) -> Evidence:
    """`saved` are the places of the pairs whose statistics are wanted too."""
    own = _from_scans(selection, rows, plan, pool, distance, saved, jobs)
    fitted = _from_fits(selection, rows, plan, pool, saved, jobs)
    found = fitted.found | own.found
    return Evidence(
        effects={method: found[method][0] for method in selection.methods},
        tallies={method: found[method][1] for method in selection.methods},
        saved_pairs=selection.pairs[saved],
        statistics=_merged(own.statistics, fitted.statistics),
        shifts=homogeneity_shifts(own.homogeneity if own.scans else fitted.homogeneity, plan),
        misfits=fitted.misfits,
        scans=own.scans,
        stores={k: one.store for k, one in (("scans", own), ("fits", fitted)) if one.store},
    )
