"""Step 2's inputs that need no Step 1, made from the extracted scans one at a time."""

from collections import Counter, defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from voxfc_cli.errors import VoxfcError, counted
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.grids import Grid, lattices
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.messages import say
from voxfc_cli.model import Array
from voxfc_cli.model.far_pairs import Stencil
from voxfc_cli.model.scan_statistics import ScanTotals, ScanVoxels
from voxfc_cli.model.smoothness import lines_of_three, smoothness_mm
from voxfc_cli.parallel import run_tasks
from voxfc_cli.stages.analysis import Analysis
from voxfc_cli.stages.grouping import MIN_VOXELS
from voxfc_cli.stages.pair_data import participant_chunks
from voxfc_cli.store.artifacts import Header, intact_header
from voxfc_cli.store.pairs import write_statistics
from voxfc_cli.store.run import RunFolder
from voxfc_cli.store.scans import read_parcels, read_voxel_rows, valid_voxels

# Below this many voxel values, starting workers takes longer than the work.
SMALL_WORK = 200_000_000


@dataclass(frozen=True)
class ScanData:
    """The files of pair statistics, and what was seen on the way."""

    files: list[Path]
    homogeneity: Array  # regions × participants
    too_small: dict[str, list[int]]  # each scan's regions with too few far pairs
    unshared: dict[str, list[int]]  # and those of which its group shares too few voxels
    smoothness_mm: list[float]


@dataclass(frozen=True)
class _Scan:
    name: str
    owner: int
    regions: dict[int, list[int]]  # the count and checksum of each region to use
    unshared: Array  # the voxels that only part of its group has


class _Layout:
    """The voxels that some scans of one grid have between them, and which are near each other."""

    def __init__(self, grid: Grid, voxels: Array, region_of: Array, regions: int, d: float) -> None:
        self.grid, self._voxels, self._region_of = grid, voxels, region_of
        sizes = np.bincount(region_of, minlength=regions)
        self.stencil = Stencil(grid.coordinates(voxels), sizes, d)
        self._place = np.zeros(np.prod(grid.shape), dtype=np.int32)
        self._place[voxels] = np.arange(len(voxels))

    def places(self, voxels: Array) -> Array | slice:
        return slice(None) if len(voxels) == len(self._voxels) else self._place[voxels]

    @cached_property
    def _lines(self) -> list[Array]:
        indices = np.column_stack(np.unravel_index(self._voxels, self.grid.shape))
        return lines_of_three(indices, self._region_of)

    def smoothness(self, voxels: Array, series: Array) -> float:
        rows = np.full(len(self._voxels), -1)
        rows[self.places(voxels)] = np.arange(len(voxels))
        return smoothness_mm(series, rows, self._lines, self.grid.voxel_mm)


@dataclass(frozen=True)
class _Batch:
    """Scans on one grid, and which voxels of its parcels any of them uses."""

    parcels: str
    scans: list[_Scan]
    used: Array  # packed as bits


def _write_chunk(
    run: RunFolder, path: Path, batches: list[_Batch], pairs: Array, header: Header
) -> Header:
    labels, settings = np.unique(pairs), header["settings"]
    totals = ScanTotals(np.searchsorted(labels, pairs), len(labels), len(header["participants"]))
    too_small, unshared, smoothness = {}, {}, []
    for batch in batches:
        voxels, label_of, stored = read_parcels(run.parcels_file(batch.parcels))
        used = np.unpackbits(batch.used, count=len(voxels)).astype(bool)
        layout = _Layout(
            Grid.from_record(stored["grid"]),
            voxels[used],
            np.searchsorted(labels, label_of[used]),
            len(labels),
            settings["min_distance"],
        )
        for scan in batch.scans:
            own, series, found = read_voxel_rows(run.scan_file(scan.name), list(scan.regions))
            if any(found["regions"].get(str(k)) != value for k, value in scan.regions.items()):
                raise VoxfcError(
                    f"{run.scan_file(scan.name)} changed while in use. Run this again."
                )
            sizes = np.array([scan.regions.get(label, [0])[0] for label in labels.tolist()])
            shared, region_of = ~np.isin(own, scan.unshared), np.arange(len(sizes)).repeat(sizes)
            thin = (np.bincount(region_of, shared, len(sizes)) < MIN_VOXELS) & (sizes > 0)
            small = totals.add(
                scan.owner,
                ScanVoxels(series, sizes, shared & ~thin[region_of]),
                layout.stencil,
                layout.places(own),
                settings["centered"],
                series.shape[1] - settings["centered"],
            )
            too_small[scan.name], unshared[scan.name] = (
                labels[small].tolist(),
                labels[thin].tolist(),
            )
            smoothness.append(layout.smoothness(own, series))
    homogeneity = totals.homogeneity()
    header = header | {
        "homogeneity": np.where(np.isnan(homogeneity), None, homogeneity).tolist(),  # type: ignore[call-overload]
        "too_small": too_small,
        "unshared": unshared,
        "smoothness_mm": smoothness,
    }
    write_statistics(path, totals.statistics(), header)
    return header


class _Coverage:
    """Which regions and voxels of each scan an analysis uses, from the scans' headers."""

    def __init__(self, analysis: Analysis) -> None:
        self._grouping = analysis.grouping
        self._parcels: dict[str, tuple[Array, Array]] = {}
        self._unshared: dict[str, dict[str, Array]] = {}
        self.labels: dict[str, list[int]] = defaultdict(list)
        for unit in analysis.kept_units:
            for scan in unit.scans:
                self.labels[scan.name].append(unit.roi)

    def parcels(self, header: Header) -> tuple[Array, Array]:
        if (key := header["parcels"]) not in self._parcels:
            self._parcels[key] = read_parcels(self._grouping.cohort.run.parcels_file(key))[:2]
        return self._parcels[key]

    def used(self, header: Header) -> Array:
        """Which voxels of its parcels are valid, and in the regions that a scan is used for."""
        wanted = np.isin(self.parcels(header)[1], self.labels[header["scan"]])
        return wanted & valid_voxels(header, len(wanted))

    def unshared(self, group: str) -> dict[str, Array]:
        """For each scan, its voxels that some of its group on that lattice have and others lack."""
        if group not in self._unshared:
            grids = self._grouping.grids(group)
            found: dict[str, Array] = {}
            whole = lattices(grids.values())
            for lattice in set(whole.values()):
                found |= self._unshared_on(
                    lattice, {scan: grid for scan, grid in grids.items() if whole[grid] == lattice}
                )
            self._unshared[group] = found
        return self._unshared[group]

    def _unshared_on(self, lattice: Grid, grids: dict[Scan, Grid]) -> dict[str, Array]:
        having, wanting = np.zeros((2, np.prod(lattice.shape)), dtype=np.int32)
        headers = {scan: self._grouping.header(scan) for scan in grids}
        users = Counter(label for scan in grids for label in self.labels[scan.name])
        places = {}
        for scan, header in headers.items():
            voxels, labels = self.parcels(header)
            if (key := header["parcels"]) not in places:
                places[key] = grids[scan].renumbered(voxels, lattice)
                known, ranks = np.unique(labels, return_inverse=True)
                wanting[places[key]] = np.array([users[k] for k in known.tolist()])[ranks]
            having[places[key][self.used(header)]] += 1
        is_unshared = (having > 0) & (having < wanting)
        own = {key: self._parcels[key][0][is_unshared[found]] for key, found in places.items()}
        return {scan.name: own[header["parcels"]] for scan, header in headers.items()}

    def batches(self, people: list[str]) -> list[_Batch]:
        grouping, owners = self._grouping, {person: k for k, person in enumerate(people)}
        scans: dict[str, list[_Scan]] = defaultdict(list)
        used: dict[str, Array] = {}
        for group in dict.fromkeys(grouping.participants[person] for person in people):
            for scan in grouping.groups[group]:
                if scan.participant in owners and self.labels[scan.name]:
                    header, unshared = grouping.header(scan), self.unshared(group)[scan.name]
                    regions = {k: header["regions"][str(k)] for k in self.labels[scan.name]}
                    key = header["parcels"]
                    scans[key].append(_Scan(scan.name, owners[scan.participant], regions, unshared))
                    used[key] = self.used(header) | used.get(key, False)
        return [_Batch(key, scans[key], np.packbits(used[key])) for key in scans]


def ensure_scan_statistics(analysis: Analysis, jobs: int | None) -> ScanData:
    """The statistics of the analysis's pairs, computing those that are missing or stale."""
    grouping, pairs, run = analysis.grouping, analysis.pairs, analysis.grouping.cohort.run
    coverage, distance = _Coverage(analysis), analysis.settings.min_distance
    selection = fingerprint(pairs.tolist(), distance)
    settings = {
        "pairs": selection,
        "min_distance": distance,
        "centered": grouping.cohort.settings.centering == "voxel",
    }
    by_group = defaultdict(list)
    for unit in analysis.kept_units:
        by_group[unit.group].append((unit.roi, unit.fingerprint))
    headers, tasks = {}, []
    for number, people in enumerate(participant_chunks(grouping, pairs)):
        groups = [grouping.participants[person] for person in people]
        made_from = fingerprint(people, groups, [by_group[g] for g in dict.fromkeys(groups)])
        path = run.pairs_file(selection, number)
        headers[path] = intact_header(path) or {}
        if headers[path].get("fingerprint") != made_from:
            header = {"settings": settings, "participants": people, "fingerprint": made_from}
            tasks.append((run, path, coverage.batches(people), pairs, header))
    verb = "reading the scans for" if tasks else "reusing the scans' statistics of"
    say(f"regress: {verb} {counted(len(pairs), 'pair')}.")
    small = sum(unit.n_values for unit in analysis.units) < SMALL_WORK
    results = run_tasks(_write_chunk, tasks, 1 if small else jobs, "scan statistics")
    headers.update(zip((task[1] for task in tasks), results, strict=True))
    return ScanData(
        list(headers),
        np.hstack([np.array(header["homogeneity"], dtype=float) for header in headers.values()]),
        {name: rois for h in headers.values() for name, rois in h["too_small"].items()},
        {name: rois for h in headers.values() for name, rois in h["unshared"].items()},
        [width for header in headers.values() for width in header["smoothness_mm"]],
    )
