"""Every method's effects, from the statistics of the scans and of whatever fits there are."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.effects import Effects
from voxfc_cli.model.methods import METHODS, drawing_on
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.verdicts import Verdict
from voxfc_cli.parallel import run_tasks
from voxfc_cli.stages.analysis import Analysis
from voxfc_cli.stages.grouping import Unit
from voxfc_cli.stages.misfits import find_misfits
from voxfc_cli.stages.pair_data import (
    SMALL_WORK,
    RegionTable,
    ensure_pair_statistics,
    read_region_table,
)
from voxfc_cli.stages.pair_voxels import estimate_from_voxels
from voxfc_cli.stages.region_data import discarding_damage
from voxfc_cli.stages.scan_data import ScanData, ensure_scan_statistics
from voxfc_cli.store.pairs import read_statistics

BLOCK_PAIRS = 512
BLOCK_VALUES = 300_000  # pairs × participants


@dataclass(frozen=True)
class Evidence:
    effects: dict[str, Effects] = field(default_factory=dict)
    statistics: dict[str, Array] = field(default_factory=dict)  # of the pairs that are saved
    homogeneity: Array = field(default_factory=lambda: np.empty(0))  # regions × participants
    misfits: list[Unit] = field(default_factory=list)
    scans: ScanData | None = None


def _estimate_block(
    files: list[Path],
    places: Array,
    pairs: Array,
    regions: RegionTable | None,
    plan: Plan,
    methods: list[str],
) -> dict[str, Effects]:
    statistics, signals = (
        read_statistics(files, places),
        regions.signals(pairs) if regions else None,
    )
    return {method: METHODS[method].estimate(statistics, signals, plan) for method in methods}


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
    size = 5 if plan.refit else int(np.clip(BLOCK_VALUES // len(plan.design), 16, BLOCK_PAIRS))
    blocks = np.split(np.arange(len(pairs)), range(size, len(pairs), size))
    tasks = [(files, places, pairs[places], regions, plan, methods) for places in blocks]
    work = len(pairs) * len(plan.design) * (plan.resamples / 50 if plan.refit else 1)
    results = list(run_tasks(_estimate_block, tasks, 1 if work < SMALL_WORK else jobs, "regress"))
    return {method: Effects.join([block[method] for block in results]) for method in methods}


def _from_scans(analysis: Analysis, plan: Plan, saved: Array, jobs: int | None) -> Evidence:
    if not (methods := drawing_on("scans", analysis.methods)):
        return Evidence()
    with discarding_damage(
        f"Run `{analysis.grouping.cohort.extract_command}`, then this command again."
    ):
        scans = ensure_scan_statistics(analysis, jobs)
    effects = _estimate(methods, scans.files, analysis.pairs, None, plan, jobs)
    return Evidence(effects, read_statistics(scans.files, saved), scans.homogeneity, scans=scans)


def _from_fits(analysis: Analysis, plan: Plan, saved: Array, jobs: int | None) -> Evidence:
    grouping, pairs, fits = analysis.grouping, analysis.pairs, analysis.numeric_fits
    methods = drawing_on("fits", analysis.methods)
    if not analysis.fits and (analysis.lacking or not methods):
        nobody = np.zeros(len(pairs), dtype=int)
        return Evidence({m: Effects.empty(nobody, nobody + Verdict.NO_FIT, plan) for m in methods})
    files = ensure_pair_statistics(grouping, fits, pairs, jobs)
    checked = any(METHODS[method].uses_signals for method in methods)
    misfits = find_misfits(grouping, fits, jobs) if checked else []
    regions = read_region_table(grouping, fits, misfits, analysis.labels, np.asarray(plan.sites))
    two_step = [method for method in methods if not METHODS[method].reads_voxels]
    effects = _estimate(two_step, files, pairs, regions, plan, jobs)
    for method in set(methods) - set(two_step):
        effects[method] = estimate_from_voxels(method, analysis, files, regions, plan, jobs)
    for found in effects.values():
        found.verdict[np.isin(pairs, [u.roi for u in analysis.lacking]).any(axis=1)] = (
            Verdict.NO_FIT
        )
    return Evidence(effects, read_statistics(files, saved), regions.homogeneity, misfits)


def gather_evidence(analysis: Analysis, plan: Plan, saved: Array, jobs: int | None) -> Evidence:
    """Where both sources have a statistic they agree, but the scans' is there for every region."""
    own, fitted = (source(analysis, plan, saved, jobs) for source in (_from_scans, _from_fits))
    statistics = fitted.statistics | own.statistics
    if "y" in statistics:
        for name in ("y", "v0"):
            statistics[name] = np.where(fitted.statistics["volumes"] > 0, statistics[name], np.nan)
    homogeneity = own.homogeneity if own.scans else fitted.homogeneity
    return Evidence(
        fitted.effects | own.effects, statistics, homogeneity, fitted.misfits, own.scans
    )
