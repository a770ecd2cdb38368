"""What the Step 1 fits give an analysis: pair statistics, signals, and fits to the voxels.

The pair statistics are stored, so that another formula need not compute them again. Each file has
some rows of the design. Its values run over the pairs, and within a pair over those rows.
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import compress, groupby
from pathlib import Path

import numpy as np
import pyarrow as pa

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.observations import Observation
from voxfc_cli.errors import VoxfcError, counted
from voxfc_cli.files import fingerprint
from voxfc_cli.glm.edges import Block, PairData, RegionTable, StepOne
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.networks import NetworkDefinition
from voxfc_cli.glm.passes import PassResult
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.heterogeneity import shrink_signals
from voxfc_cli.latent.joint import JointGroup
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.latent.pair_statistic import STATISTICS, ReducedRegion, pair_statistics
from voxfc_cli.latent.region import Centering
from voxfc_cli.latent.temporal import Timing
from voxfc_cli.messages import say
from voxfc_cli.parallel import run_tasks, shuffled
from voxfc_cli.records import Record
from voxfc_cli.run.artifacts import (
    Artifact,
    from_arrow,
    intact_header,
    open_parquet,
    to_arrow,
    write_parquet,
)
from voxfc_cli.run.fits import Fits, read_rows, read_series
from voxfc_cli.run.fitting import LoadedScans, parts_of
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.groups import FitKey, Grouping
from voxfc_cli.run.scans import ScanPart
from voxfc_cli.run.selection import Selection

PAIRS_PER_GROUP = 256  # in one parquet row group
CHUNK_ROWS = 64  # the most rows of the design in one file
CHUNK_VALUES = 1_500_000  # the pairs × rows that a file aims to stay under
SMALL_WORK = 400_000  # pairs × rows, below which starting workers takes longer than the work
GroupFits = tuple[dict[FitKey, Theta], dict[str, ScanPart]]  # both fits, and their scans


class PairSettings(Record):
    """The selection of pairs that a file of statistics belongs to."""

    pairs: str  # the fingerprint of the selection, which names its folder


class PairsHeader(Artifact):
    """The header of a file of pair statistics."""

    settings: PairSettings
    participants: list[str]  # one for each row of the design that the file has
    fingerprint: str


@dataclass(frozen=True)
class StoredStatistics:
    """The statistics of the pairs at some places in these files, which are read when asked for."""

    files: list[Path]
    places: Array

    def take(self, places: Array | slice) -> "StoredStatistics":
        """Return the statistics of some of these pairs, still unread."""
        return StoredStatistics(self.files, self.places[places])

    def read(self) -> Statistics:
        """Read these pairs' statistics for all the rows of the design."""
        groups, place = np.unique(self.places // PAIRS_PER_GROUP, return_inverse=True)
        rows = place * PAIRS_PER_GROUP + self.places % PAIRS_PER_GROUP
        parts = []
        for path in self.files:
            with open_parquet(path, PairsHeader) as (file, header):
                table = file.read_row_groups(groups.tolist(), use_threads=False)
            flat = {name: from_arrow(table[name], np.float64) for name in table.column_names}
            width = len(header.participants)
            parts.append(Statistics(**{k: v.reshape(-1, width)[rows] for k, v in flat.items()}))
        return Statistics.side_by_side(parts)


@dataclass(frozen=True)
class Rows:
    """The rows of a design, in its order, where a participant's rows follow each other."""

    observations: list[Observation]

    @cached_property
    def people(self) -> list[str]:
        """Each row's participant."""
        return [found.participant for found in self.observations]

    @cached_property
    def of_scan(self) -> dict[str, int]:
        """The row that each scan belongs to, by the scan's name."""
        return {s.name: k for k, found in enumerate(self.observations) for s in found.scans}

    def chunks(self, pairs: Array) -> list["Rows"]:
        """Divide the rows among the files that hold these pairs' statistics."""
        size, every = int(np.clip(CHUNK_VALUES // len(pairs), 4, CHUNK_ROWS)), self.observations
        return [Rows(every[start : start + size]) for start in range(0, len(every), size)]

    def folder(self, pairs: Array, n_scans: int) -> str:
        """Return the name of these pairs' folder, in a run that has this many scans.

        Each way of keeping scans apart, or of going without some, has its own.
        """
        if len(set(self.people)) < len(self.people) or len(self.of_scan) < n_scans:
            return fingerprint(pairs.tolist(), self.of_scan)
        return fingerprint(pairs.tolist())


@dataclass(frozen=True)
class _Portion:
    """Some rows of one group: their scans, and the fingerprint of each region's fit."""

    group: str
    scans: list[str]
    timings: list[Timing]
    owners: Array
    fits: dict[int, str]


def _is_stored(path: Path, header: PairsHeader) -> bool:
    stored = intact_header(path, PairsHeader)
    return stored is not None and stored.fingerprint == header.fingerprint


def _write_chunk(
    run: RunFolder, path: Path, portions: list[_Portion], pairs: Array, header: PairsHeader
) -> None:
    """Compute and store the pair statistics of one file's rows, unless a shard just has."""
    if _is_stored(path, header):
        return
    parts = []
    for portion in portions:
        regions, places = {}, {name: place for place, name in enumerate(portion.scans)}
        for label, expected in portion.fits.items():
            series, fit = read_series(run.fit_file(portion.group, label), places)
            if fit.stamp != expected:
                raise VoxfcError(
                    f"The fit {portion.group}:{label} changed while in use. Run this again."
                )
            by_place = {places[name]: values for name, values in series.items()}
            regions[label] = ReducedRegion(
                fit.fit.phi, np.array(fit.nodes), np.array(fit.weights), by_place
            )
        parts.append(pair_statistics(regions, portion.timings, portion.owners, pairs))
    columns = Statistics.side_by_side(parts).given()
    tables = (
        pa.table({k: to_arrow(columns[k][start : start + PAIRS_PER_GROUP]) for k in STATISTICS})
        for start in range(0, len(pairs), PAIRS_PER_GROUP)
    )
    write_parquet(path, tables, header, plain=True)


def _ensure_pair_statistics(
    grouping: Grouping, rows: Rows, fits: Fits, pairs: Array, jobs: int | None
) -> list[Path]:
    """Return the files of these pairs' statistics, computing those that are missing or stale."""
    run, centered, group_of = grouping.run, grouping.centering == "voxel", grouping.participants
    stamps: dict[str, dict[int, str]] = defaultdict(dict)
    for key, fit in fits.items():
        stamps[key.group][key.roi] = fit.stamp
    settings, paths, tasks = PairSettings(pairs=rows.folder(pairs, len(grouping.scans))), [], []
    for number, chunk in enumerate(rows.chunks(pairs)):
        portions = []
        for group, same in groupby(chunk.observations, lambda row: group_of[row.participant]):
            row_of = Rows(list(same)).of_scan
            scans = [scan.name for scan in grouping.groups[group] if scan.name in row_of]
            timings = [Timing.of(grouping.headers[name].volumes, centered) for name in scans]
            owners = np.array([row_of[name] for name in scans])
            portions.append(_Portion(group, scans, timings, owners, stamps[group]))
        made_from = fingerprint(chunk.people, [(own.scans, own.fits) for own in portions])
        header = PairsHeader(settings=settings, participants=chunk.people, fingerprint=made_from)
        paths.append(run.pairs_file(settings.pairs, number))
        if not _is_stored(paths[-1], header):
            tasks.append((run, paths[-1], portions, pairs, header))
    verb = "computing" if tasks else "reusing"
    say(f"regress: {verb} the fits' statistics of {counted(len(pairs), 'pair')}.")
    is_small = len(pairs) * len(rows.people) < SMALL_WORK
    list(run_tasks(_write_chunk, shuffled(tasks), 1 if is_small else jobs, "pair statistics"))
    return paths


def _read_region_table(
    selection: Selection, rows: Rows, sites: Array, misfits: list[FitKey]
) -> RegionTable:
    """Return what Step 1 found for each region and row.

    Step 1 knows only participants, so each one's influence is shared out over their rows.
    """
    grouping, labels = selection.grouping, selection.edges.labels
    column = {person: place for place, person in enumerate(grouping.participants)}
    row = {label: place for place, label in enumerate(labels)}
    signal, influence, errors = np.zeros((3, len(labels), len(column)))
    total, runs = np.zeros((2, len(labels), len(rows.people)))
    (misfit, fitted), doubted = np.zeros((2, *signal.shape), dtype=bool), set(misfits)
    for key, header in selection.numeric_fits.items():
        found = read_rows(grouping.run.fit_file(key.group, key.roi))
        where = row[key.roi], [column[person] for person in found.participants]
        signal[where], influence[where] = header.signal, found.influence_signal
        misfit[where], fitted[where] = key in doubted, True
        errors[where] = header.fit.lambda2_se or np.nan
        in_use = [name in rows.of_scan for name in header.scans]
        where = row[key.roi], [rows.of_scan[name] for name in compress(header.scans, in_use)]
        np.add.at(total, where, np.asarray(found.homogeneity)[in_use])
        np.add.at(runs, where, 1)
    owners = np.array([column[person] for person in rows.people])
    _, first_rows, sizes = np.unique(owners, return_index=True, return_counts=True)
    if grouping.signal == "shrunk":
        for k, site in np.ndindex(len(labels), sites.max() + 1):
            own = k, (sites[first_rows] == site) & fitted[k]
            signal[own], influence[own] = shrink_signals(signal[own], errors[own])
    return RegionTable(
        np.array(labels),
        signal[:, owners],
        (influence / sizes)[:, owners],
        misfit[:, owners],
        total / np.where(runs > 0, runs, np.nan),
    )


def _estimate_pair(
    run: RunFolder,
    method: str,
    fits: list[GroupFits],
    center: Centering,
    row_of: dict[str, int],
    block: Block,
    plan: Plan,
    networks: NetworkDefinition,
) -> PassResult:
    """Load both regions of one pair in each group, and fit the method to their voxels."""
    groups = []
    for thetas, parts in fits:
        a, b = thetas
        scans = [s for s in a.scans if s in b.scans and s.name in row_of]
        scans = [scan for scan in scans if plan.included[row_of[scan.name]]]
        if scans:
            loaded = LoadedScans(run, parts, center)
            regions = loaded.region(a, scans), loaded.region(b, scans)
            owners = np.array([row_of[scan.name] for scan in scans])
            groups.append(JointGroup(regions, owners, (thetas[a], thetas[b])))
    effects = METHODS[method].estimate(block.statistics, block.signals, plan, groups, networks)
    return PassResult.of(effects, networks.network_sums)


def _estimate_from_voxels(
    selection: Selection,
    row_of: dict[str, int],
    jobs: int | None,
    method: str,
    data: PairData,
    plan: Plan,
    networks: NetworkDefinition,
) -> Iterator[PassResult]:
    """Fit a method that reads the voxels of both regions again, with one task for each pair."""
    grouping, fits = selection.grouping, selection.numeric_fits
    keys = {(key.group, key.roi): key for key in fits}
    tasks = []
    for place, pair in enumerate(data.pairs.tolist()):
        groups = []
        for group in grouping.groups:
            both = [keys[group, label] for label in pair if (group, label) in keys]
            if len(both) == 2:
                groups.append(({k: fits[k].fit.theta for k in both}, parts_of(grouping, both)))
        block = data.take(np.array([place])).read()
        own = networks.with_empty_sums().take(block.places)
        tasks.append((grouping.run, method, groups, grouping.centering, row_of, block, plan, own))
    return run_tasks(_estimate_pair, tasks, jobs, method)


def read_step_one(
    selection: Selection, rows: Rows, sites: Array, misfits: list[FitKey], jobs: int | None
) -> StepOne:
    """Return what the fits give an analysis, computing any pair statistics that are lacking.

    Args:
        selection: The pairs and their fits.
        rows: The rows of the design.
        sites: For each row, the number of its site, counted from 0.
        misfits: The fits that the correlogram contradicts.
        jobs: Worker processes, or None for all the CPUs.
    """
    pairs = selection.edges.pairs
    files = _ensure_pair_statistics(selection.grouping, rows, selection.numeric_fits, pairs, jobs)
    regions, places = _read_region_table(selection, rows, sites, misfits), np.arange(len(pairs))
    data = PairData(StoredStatistics(files, places), pairs, places, regions)
    fit_voxels = partial(_estimate_from_voxels, selection, rows.of_scan, jobs)
    return StepOne(data, selection.lacking_pairs, fit_voxels)
