"""Pair statistics, kept so that another formula need not compute them again.

Each file has some participants. Rows run over pairs and then over those participants.

Which scans make each row of Step 2, and how the rows are divided among files of statistics.

Step 2's inputs, made from the Step 1 fits: pair statistics, signals and homogeneity.

The methods that read the voxels of both regions again, one chosen pair at a time.
"""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from pathlib import Path

import numpy as np
import pyarrow as pa

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.observations import Observation
from voxfc_cli.errors import VoxfcError, counted
from voxfc_cli.files import fingerprint
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.edges import SMALL_WORK, PairData, RegionTable, StepOne
from voxfc_cli.glm.effects import Effects
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.networks import NetworkDefinition, NetworkSums
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.heterogeneity import shrink_signals
from voxfc_cli.latent.joint import JointGroup
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.latent.pair_statistic import STATISTICS, ReducedRegion, pair_statistics
from voxfc_cli.latent.region import Centering
from voxfc_cli.latent.temporal import Timing
from voxfc_cli.messages import say
from voxfc_cli.parallel import run_tasks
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

PAIRS_PER_GROUP = 256


class PairSettings(Record):
    pairs: str  # the fingerprint of the selection, which names its folder


class PairsHeader(Artifact):
    settings: PairSettings
    participants: list[str]
    fingerprint: str


def write_statistics(path: Path, statistics: Statistics, header: PairsHeader) -> None:
    values = statistics.given()
    tables = (
        pa.table({k: to_arrow(values[k][start : start + PAIRS_PER_GROUP]) for k in STATISTICS})
        for start in range(0, len(statistics.volumes), PAIRS_PER_GROUP)
    )
    write_parquet(path, tables, header, plain=True)


def read_statistics(paths: list[Path], pairs: Array) -> Statistics:
    """The statistics of these pairs, by their place in the files, for all the participants."""
    groups, place = np.unique(pairs // PAIRS_PER_GROUP, return_inverse=True)
    rows = place * PAIRS_PER_GROUP + pairs % PAIRS_PER_GROUP
    parts = []
    for path in paths:
        with open_parquet(path, PairsHeader) as (file, header):
            table = file.read_row_groups(groups.tolist(), use_threads=False)
        flat = {name: from_arrow(table[name], np.float64) for name in table.column_names}
        width = len(header.participants)
        parts.append(Statistics(**{k: v.reshape(-1, width)[rows] for k, v in flat.items()}))
    return Statistics.side_by_side(parts)


@dataclass(frozen=True)
class StoredStatistics:
    """The statistics of the pairs at some places in these files, which are read when asked for."""

    files: list[Path]
    places: Array

    def take(self, places: Array | slice) -> "StoredStatistics":
        return StoredStatistics(self.files, self.places[places])

    def read(self) -> Statistics:
        return read_statistics(self.files, self.places)


CHUNK_ROWS = 64
CHUNK_VALUES = 1_500_000


@dataclass(frozen=True)
class Rows:
    """In the order of the design, where a participant's rows follow each other."""

    observations: list[Observation]

    @cached_property
    def people(self) -> list[str]:
        return [found.participant for found in self.observations]

    @cached_property
    def of_scan(self) -> dict[str, int]:
        return {s.name: k for k, found in enumerate(self.observations) for s in found.scans}

    def chunks(self, pairs: Array) -> list["Rows"]:
        """Those that share each file."""
        size, every = int(np.clip(CHUNK_VALUES // len(pairs), 4, CHUNK_ROWS)), self.observations
        return [Rows(every[start : start + size]) for start in range(0, len(every), size)]

    def folder(self, *selection: object) -> str:
        """A name for the files of a selection. Each way of keeping scans apart has its own."""
        is_split = len(set(self.people)) < len(self.people)
        return fingerprint(*selection, *[self.of_scan] * is_split)


@dataclass(frozen=True)
class _Portion:
    """Some rows of one group: their scans, and the fingerprint of each region's fit."""

    group: str
    scans: list[str]
    timings: list[Timing]
    owners: Array
    fits: dict[int, str]


def _write_chunk(
    run: RunFolder, path: Path, portions: list[_Portion], pairs: Array, header: PairsHeader
) -> None:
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
    write_statistics(path, Statistics.side_by_side(parts), header)


def ensure_pair_statistics(
    grouping: Grouping, rows: Rows, fits: Fits, pairs: Array, jobs: int | None
) -> list[Path]:
    """The files that hold these pairs' statistics, computing those that are missing or stale."""
    run, centered = grouping.run, grouping.centering == "voxel"
    by_group: dict[str, dict[int, str]] = defaultdict(dict)
    for fit_key, fit in fits.items():
        by_group[fit_key.group][fit_key.roi] = fit.stamp
    selection, paths, tasks = rows.folder(pairs.tolist()), [], []
    for number, chunk in enumerate(rows.chunks(pairs)):
        portions = []
        for group, same in groupby(
            chunk.observations, lambda o: grouping.participants[o.participant]
        ):
            place = Rows(list(same)).of_scan
            scans = [scan for scan in grouping.groups[group] if scan.name in place]
            timings = [Timing.of(grouping.headers[scan.name].volumes, centered) for scan in scans]
            owners = np.array([place[scan.name] for scan in scans])
            portions.append(
                _Portion(group, [s.name for s in scans], timings, owners, by_group[group])
            )
        made_from = fingerprint(
            chunk.people, [(portion.scans, portion.fits) for portion in portions]
        )
        header = PairsHeader(
            settings=PairSettings(pairs=selection), participants=chunk.people, fingerprint=made_from
        )
        paths.append(run.pairs_file(selection, number))
        stored = intact_header(paths[-1], PairsHeader)
        if stored is None or stored.fingerprint != made_from:
            tasks.append((run, paths[-1], portions, pairs, header))
    verb = "computing" if tasks else "reusing"
    say(f"regress: {verb} the fits' statistics of {counted(len(pairs), 'pair')}.")
    small = len(pairs) * len(rows.people) < SMALL_WORK
    for _ in run_tasks(_write_chunk, tasks, 1 if small else jobs, "pair statistics"):
        pass
    return paths


def read_region_table(
    grouping: Grouping,
    rows: Rows,
    fits: Fits,
    misfits: list[FitKey],
    labels: list[int],
    sites: Array,
) -> RegionTable:
    """Step 1 knows only participants, so each one's influence is shared out over their rows."""
    column = {person: place for place, person in enumerate(grouping.participants)}
    row = {label: place for place, label in enumerate(labels)}
    signal, influence, errors = np.zeros((3, len(labels), len(column)))
    total, runs = np.zeros((2, len(labels), len(rows.people)))
    (misfit, fitted), doubted = np.zeros((2, *signal.shape), dtype=bool), set(misfits)
    for fit_key, header in fits.items():
        found = read_rows(grouping.run.fit_file(fit_key.group, fit_key.roi))
        where = row[fit_key.roi], [column[person] for person in found.participants]
        signal[where], influence[where] = header.signal, found.influence_signal
        misfit[where], fitted[where] = fit_key in doubted, True
        errors[where] = header.fit.lambda2_se or np.nan
        where = row[fit_key.roi], [rows.of_scan[name] for name in header.scans]
        np.add.at(total, where, found.homogeneity)
        np.add.at(runs, where, 1)
    owners = np.array([column[person] for person in rows.people])
    _, first_rows, sizes = np.unique(owners, return_index=True, return_counts=True)
    if grouping.signal == "shrunk":
        for k, site in np.ndindex(len(labels), sites.max() + 1):
            peers = (sites[first_rows] == site) & fitted[k]
            signal[k, peers], influence[k, peers] = shrink_signals(
                signal[k, peers], errors[k, peers]
            )
    return RegionTable(
        np.array(labels),
        signal[:, owners],
        (influence / sizes)[:, owners],
        misfit[:, owners],
        total / np.where(runs > 0, runs, np.nan),
    )


GroupFits = tuple[dict[FitKey, Theta], dict[str, ScanPart]]  # both fits, and their scans


def _estimate_pair(
    run: RunFolder,
    method: str,
    fits: list[GroupFits],
    center: Centering,
    column: dict[str, int],
    statistics: Statistics,
    signals: Signals,
    plan: Plan,
    networks: NetworkDefinition,
) -> tuple[Effects, NetworkSums]:
    groups = []
    for thetas, parts in fits:
        a, b = thetas
        scans = [
            scan for scan in a.scans if scan in b.scans and plan.included[column[scan.participant]]
        ]
        if scans:
            loaded = LoadedScans(run, parts, center)
            first, second = (
                loaded.region(scans, u.roi, loaded.common_voxels(u.scans, u.roi)) for u in thetas
            )
            owners = np.array([column[scan.participant] for scan in scans])
            groups.append(JointGroup((first, second), owners, (thetas[a], thetas[b])))
    return METHODS[method].estimate(
        statistics, signals, plan, groups, networks
    ), networks.network_sums


def estimate_from_voxels(
    method: str,
    plan: Plan,
    networks: NetworkDefinition,
    *,
    selection: Selection,
    data: PairData,
    jobs: int | None,
) -> tuple[Effects, NetworkSums]:
    grouping = selection.grouping
    column = {person: place for place, person in enumerate(grouping.participants)}
    thetas = {
        (fit_key.group, fit_key.roi): (fit_key, header.fit.theta)
        for fit_key, header in selection.numeric_fits.items()
    }
    tasks = []
    for place, pair in enumerate(data.pairs.tolist()):
        fitted = (
            dict(thetas[group, label] for label in pair)
            for group in grouping.groups
            if all((group, label) in thetas for label in pair)
        )
        fits = [(both, parts_of(grouping, both)) for both in fitted]
        [block] = data.take(np.array([place])).blocks(1)
        inputs = block.statistics, block.signals
        own = networks.anew().take(np.array([place]))
        tasks.append((grouping.run, method, fits, grouping.centering, column, *inputs, plan, own))
    parts, whole = [], NetworkSums()
    for effects, tally in run_tasks(_estimate_pair, tasks, jobs, method):
        parts.append(effects)
        whole.add(tally)
    return Effects.join(parts), whole


def read_step_one(
    selection: Selection, rows: Rows, sites: Array, misfits: list[FitKey], jobs: int | None
) -> StepOne:
    """Return what the fits give an analysis, computing any pair statistics that are lacking.

    `sites` numbers each row's site, and `misfits` are the fits that the correlogram contradicts.
    """
    grouping, edges, fits = selection.grouping, selection.edges, selection.numeric_fits
    files = ensure_pair_statistics(grouping, rows, fits, edges.pairs, jobs)
    regions = read_region_table(grouping, rows, fits, misfits, edges.labels, sites)
    places = np.arange(len(edges.pairs))
    data = PairData(StoredStatistics(files, places), edges.pairs, places, regions)
    fit_voxels = partial(estimate_from_voxels, selection=selection, data=data, jobs=jobs)
    return StepOne(data, selection.lacking_pairs, fit_voxels)
