"""Step 2's inputs, made from the Step 1 fits: pair statistics, signals and homogeneity."""

from collections import defaultdict
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path

import numpy as np

from voxfc_cli.errors import VoxfcError, counted
from voxfc_cli.files import fingerprint
from voxfc_cli.messages import say
from voxfc_cli.model import Array
from voxfc_cli.model.bootstrap import Signals
from voxfc_cli.model.heterogeneity import shrink_signals
from voxfc_cli.model.pairs import STATISTICS, ReducedRegion, pair_statistics
from voxfc_cli.model.temporal import Timing
from voxfc_cli.parallel import run_tasks
from voxfc_cli.stages.grouping import Grouping, Unit
from voxfc_cli.store.artifacts import Header, intact_header
from voxfc_cli.store.fits import read_participants, read_series
from voxfc_cli.store.pairs import write_statistics
from voxfc_cli.store.run import RunFolder

CHUNK_PARTICIPANTS = 64
CHUNK_VALUES = 1_500_000
# Below this many values, starting workers takes longer than the work.
SMALL_WORK = 400_000


@dataclass(frozen=True)
class _Portion:
    """Some participants of one group: their scans, and the fingerprint of each region's fit."""

    group: str
    scans: list[str]
    timings: list[Timing]
    owners: Array
    fits: dict[int, str]


def _write_chunk(
    run: RunFolder, path: Path, portions: list[_Portion], pairs: Array, header: Header
) -> None:
    parts = []
    for portion in portions:
        regions, places = {}, {name: place for place, name in enumerate(portion.scans)}
        for label, expected in portion.fits.items():
            series, fit = read_series(run.fit_file(portion.group, label), places)
            if _stamp(fit) != expected:
                raise VoxfcError(
                    f"The fit {portion.group}:{label} changed while in use. Run this again."
                )
            by_place = {places[name]: values for name, values in series.items()}
            regions[label] = ReducedRegion(
                fit["fit"]["phi"], np.array(fit["nodes"]), np.array(fit["weights"]), by_place
            )
        parts.append(pair_statistics(regions, portion.timings, portion.owners, pairs))
    write_statistics(
        path, {name: np.hstack([part[name] for part in parts]) for name in STATISTICS}, header
    )


def participant_chunks(grouping: Grouping, pairs: Array) -> list[list[str]]:
    """Those who share each file of pair statistics."""
    people = list(grouping.participants)
    size = int(np.clip(CHUNK_VALUES // len(pairs), 4, CHUNK_PARTICIPANTS))
    return [people[start : start + size] for start in range(0, len(people), size)]


def _stamp(header: Header) -> str:
    return header["fingerprint"] + str(header.get("revision", ""))


def ensure_pair_statistics(
    grouping: Grouping, fits: dict[Unit, Header], pairs: Array, jobs: int | None
) -> list[Path]:
    """The files that hold these pairs' statistics, computing those that are missing or stale."""
    run, centered = grouping.cohort.run, grouping.cohort.settings.centering == "voxel"
    by_group: dict[str, dict[int, str]] = defaultdict(dict)
    for unit, fit in fits.items():
        by_group[unit.group][unit.roi] = _stamp(fit)
    selection, paths, tasks = fingerprint(pairs.tolist()), [], []
    for number, chunk in enumerate(participant_chunks(grouping, pairs)):
        portions = []
        for group, same in groupby(chunk, grouping.participants.get):
            place = {person: k for k, person in enumerate(same)}
            scans = [scan for scan in grouping.groups[str(group)] if scan.participant in place]
            timings = [Timing.of(grouping.header(scan)["volumes"], centered) for scan in scans]
            owners = np.array([place[scan.participant] for scan in scans])
            portions.append(
                _Portion(str(group), [s.name for s in scans], timings, owners, by_group[str(group)])
            )
        made_from = fingerprint(chunk, [(portion.scans, portion.fits) for portion in portions])
        header = {"settings": {"pairs": selection}, "participants": chunk, "fingerprint": made_from}
        paths.append(run.pairs_file(selection, number))
        if (intact_header(paths[-1]) or {}).get("fingerprint") != made_from:
            tasks.append((run, paths[-1], portions, pairs, header))
    verb = "computing" if tasks else "reusing"
    say(f"regress: {verb} the fits' statistics of {counted(len(pairs), 'pair')}.")
    small = len(pairs) * len(grouping.participants) < SMALL_WORK
    for _ in run_tasks(_write_chunk, tasks, 1 if small else jobs, "pair statistics"):
        pass
    return paths


@dataclass(frozen=True)
class RegionTable:
    """Regions × participants: the λ² in use, influences on it, and homogeneity (NaN if absent)."""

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
    fits: dict[Unit, Header],
    misfits: list[Unit],
    labels: list[int],
    sites: Array,
) -> RegionTable:
    column = {person: place for place, person in enumerate(grouping.participants)}
    row = {label: place for place, label in enumerate(labels)}
    signal, influence, errors, total, runs = np.zeros((5, len(labels), len(column)))
    misfit, doubted = np.zeros(signal.shape, dtype=bool), set(misfits)
    for unit, header in fits.items():
        found = read_participants(grouping.cohort.run.fit_file(unit.group, unit.roi))
        where = row[unit.roi], [column[person] for person in found["participant_id"]]
        signal[where], influence[where] = header["signal"], found["influence_signal"]
        misfit[where] = unit in doubted
        errors[where] = header["fit"]["lambda2_se"] or np.nan
        np.add.at(total, where, found["homogeneity"])
        np.add.at(runs, where, 1)
    if grouping.settings.signal == "shrunk":
        for k, site in np.ndindex(len(labels), sites.max() + 1):
            pool = (sites == site) & (runs[k] > 0)
            signal[k, pool], influence[k, pool] = shrink_signals(signal[k, pool], errors[k, pool])
    return RegionTable(
        np.array(labels), signal, influence, misfit, total / np.where(runs > 0, runs, np.nan)
    )
