"""Step 2's inputs, made from the Step 1 fits: pair statistics, signals and homogeneity."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from voxfc_cli.analysis.statistics.rows import Rows
from voxfc_cli.errors import VoxfcError, counted
from voxfc_cli.files import fingerprint
from voxfc_cli.messages import say
from voxfc_cli.model import Array
from voxfc_cli.model.covariance.heterogeneity import shrink_signals
from voxfc_cli.model.covariance.temporal import Timing
from voxfc_cli.model.inference.bootstrap import Signals
from voxfc_cli.model.statistics import Statistics
from voxfc_cli.model.statistics.pairs import ReducedRegion, pair_statistics
from voxfc_cli.parallel import run_tasks
from voxfc_cli.state.fits import Fits, check_pairs
from voxfc_cli.state.grouping import Grouping, Unit
from voxfc_cli.store.fits import read_rows, read_series
from voxfc_cli.store.pairs import FROM_FITS, PairSettings, PairsHeader, write_statistics
from voxfc_cli.store.run import RunFolder

# Below this many values, starting workers takes longer than the work.
SMALL_WORK = 400_000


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
    write_statistics(path, Statistics.side_by_side(parts), FROM_FITS, header)


def ensure_pair_statistics(
    grouping: Grouping, rows: Rows, fits: Fits, pairs: Array, jobs: int | None
) -> list[Path]:
    """The files that hold these pairs' statistics, computing those that are missing or stale."""
    run, centered = grouping.run, grouping.centering == "voxel"
    by_group: dict[str, dict[int, str]] = defaultdict(dict)
    for unit, fit in fits.items():
        by_group[unit.group][unit.roi] = fit.stamp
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
        if not check_pairs(paths[-1], made_from).is_done:
            tasks.append((run, paths[-1], portions, pairs, header))
    verb = "computing" if tasks else "reusing"
    say(f"regress: {verb} the fits' statistics of {counted(len(pairs), 'pair')}.")
    small = len(pairs) * len(rows.people) < SMALL_WORK
    for _ in run_tasks(_write_chunk, tasks, 1 if small else jobs, "pair statistics"):
        pass
    return paths


@dataclass(frozen=True)
class RegionTable:
    """Regions × rows: the λ² in use, influences on it, and homogeneity (NaN if absent)."""

    labels: Array
    signal: Array
    influence: Array
    misfit: Array
    homogeneity: Array

    def signals(self, pairs: Array) -> Signals:
        rows = np.searchsorted(self.labels, pairs.T)
        return Signals(self.signal[rows], self.influence[rows], self.misfit[rows])


def read_region_table(
    grouping: Grouping,
    rows: Rows,
    fits: Fits,
    misfits: list[Unit],
    labels: list[int],
    sites: Array,
) -> RegionTable:
    """Step 1 knows only participants, so each one's influence is shared out over their rows."""
    column = {person: place for place, person in enumerate(grouping.participants)}
    row = {label: place for place, label in enumerate(labels)}
    signal, influence, errors = np.zeros((3, len(labels), len(column)))
    total, runs = np.zeros((2, len(labels), len(rows.people)))
    (misfit, fitted), doubted = np.zeros((2, *signal.shape), dtype=bool), set(misfits)
    for unit, header in fits.items():
        found = read_rows(grouping.run.fit_file(unit.group, unit.roi))
        where = row[unit.roi], [column[person] for person in found.participants]
        signal[where], influence[where] = header.signal, found.influence_signal
        misfit[where], fitted[where] = unit in doubted, True
        errors[where] = header.fit.lambda2_se or np.nan
        where = row[unit.roi], [rows.of_scan[name] for name in header.scans]
        np.add.at(total, where, found.homogeneity)
        np.add.at(runs, where, 1)
    owners = np.array([column[person] for person in rows.people])
    _, first_rows, sizes = np.unique(owners, return_index=True, return_counts=True)
    if grouping.signal == "shrunk":
        for k, site in np.ndindex(len(labels), sites.max() + 1):
            pool = (sites[first_rows] == site) & fitted[k]
            signal[k, pool], influence[k, pool] = shrink_signals(signal[k, pool], errors[k, pool])
    return RegionTable(
        np.array(labels),
        signal[:, owners],
        (influence / sizes)[:, owners],
        misfit[:, owners],
        total / np.where(runs > 0, runs, np.nan),
    )
