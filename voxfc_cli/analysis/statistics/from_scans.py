"""Step 2's inputs that need no Step 1, made from the extracted scans one at a time."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from voxfc_cli.analysis.geometry import Geometry
from voxfc_cli.analysis.statistics.coverage import Batch, Coverage
from voxfc_cli.analysis.statistics.rows import Rows
from voxfc_cli.errors import counted
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.images.grids import Grid
from voxfc_cli.messages import say
from voxfc_cli.model import Array
from voxfc_cli.model.statistics.far_pairs import Stencil
from voxfc_cli.model.statistics.scan_totals import ScanTotals, ScanVoxels
from voxfc_cli.model.statistics.smoothness import lines_of_three, lines_on_mesh, smoothness_mm
from voxfc_cli.parallel import run_tasks
from voxfc_cli.state.fits import check_pairs
from voxfc_cli.state.grouping import MIN_VOXELS
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.pairs import FROM_SCANS, PairSettings, PairsHeader, write_statistics
from voxfc_cli.store.run import RunFolder
from voxfc_cli.store.scans import read_parcels

# Below this many voxel values, starting workers takes longer than the work.
SMALL_WORK = 200_000_000


@dataclass(frozen=True)
class ScanData:
    """The files of pair statistics, and what was seen on the way."""

    files: list[Path]
    homogeneity: Array  # regions × rows
    too_small: dict[str, list[int]]  # each scan's regions with too few far pairs
    unshared: dict[str, list[int]]  # and those of which its group shares too few voxels
    smoothness_mm: list[float]


class _Layout:
    """The voxels that some scans of one grid have between them, and which are near each other."""

    def __init__(
        self, geometry: Geometry, voxels: Array, region_of: Array, labels: Array, d: float
    ) -> None:
        self.grid, self._voxels, self._region_of = geometry.grid, voxels, region_of
        self._points = geometry.coordinates(voxels)
        sizes = np.bincount(region_of, minlength=len(labels))
        by_region = np.split(voxels, np.cumsum(sizes)[:-1])
        self.stencil = Stencil(
            self._points, sizes, d, lambda k: geometry.distances(int(labels[k]), by_region[k])
        )
        self._place = np.zeros(np.prod(self.grid.shape), dtype=np.int32)
        self._place[voxels] = np.arange(len(voxels))

    def places(self, voxels: Array) -> Array | slice:
        return slice(None) if len(voxels) == len(self._voxels) else self._place[voxels]

    @cached_property
    def _lines(self) -> list[Array]:
        if not isinstance(self.grid, Grid):
            return lines_on_mesh(self._points, self._region_of, self.grid.spacing_mm)
        indices = np.column_stack(np.unravel_index(self._voxels, self.grid.shape))
        return lines_of_three(indices, self._region_of)

    def smoothness(self, voxels: Array, series: Array) -> float:
        rows = np.full(len(self._voxels), -1)
        rows[self.places(voxels)] = np.arange(len(voxels))
        return smoothness_mm(series, rows, self._lines, self.grid.voxel_mm)


def _write_chunk(
    run: RunFolder, path: Path, batches: list[Batch], pairs: Array, header: PairsHeader
) -> PairsHeader:
    labels, settings = np.unique(pairs), header.settings
    totals = ScanTotals(np.searchsorted(labels, pairs), len(labels), len(header.participants))
    too_small, unshared, smoothness = {}, {}, []
    for batch in batches:
        voxels, label_of, stored = read_parcels(run.parcels_file(batch.parcels))
        used = np.unpackbits(batch.used, count=len(voxels)).astype(bool)
        layout = _Layout(
            Geometry(run, batch.parcels, stored.grid),
            voxels[used],
            np.searchsorted(labels, label_of[used]),
            labels,
            settings.min_distance,
        )
        for scan in batch.scans:
            own, series = scan.part.read_rows()
            sizes = np.array([scan.part.regions.get(label, (0, 0))[0] for label in labels.tolist()])
            shared, region_of = ~np.isin(own, scan.unshared), np.arange(len(sizes)).repeat(sizes)
            thin = (np.bincount(region_of, shared, len(sizes)) < MIN_VOXELS) & (sizes > 0)
            small = totals.add(
                scan.owner,
                ScanVoxels(series, sizes, shared & ~thin[region_of]),
                layout.stencil,
                layout.places(own),
                settings.centered,
                series.shape[1] - settings.centered,
            )
            too_small[scan.name], unshared[scan.name] = (
                labels[small].tolist(),
                labels[thin].tolist(),
            )
            smoothness.append(layout.smoothness(own, series))
    homogeneity = totals.homogeneity()
    header = header.with_(
        homogeneity=[[None if math.isnan(v) else v for v in row] for row in homogeneity.tolist()],
        too_small=too_small,
        unshared=unshared,
        smoothness_mm=smoothness,
    )
    write_statistics(path, totals.statistics(), FROM_SCANS, header)
    return header


def ensure_scan_statistics(
    selection: Selection, rows: Rows, distance: float, jobs: int | None
) -> ScanData:
    """The statistics of the selected pairs, computing those that are missing or stale."""
    grouping, pairs = selection.grouping, selection.pairs
    coverage = Coverage(grouping, selection.kept_units)
    settings = PairSettings(
        pairs=rows.folder(pairs.tolist(), distance),
        min_distance=distance,
        centered=grouping.centering == "voxel",
    )
    by_group = defaultdict(list)
    for unit in selection.kept_units:
        by_group[unit.group].append((unit.roi, unit.fingerprint))
    headers, tasks = {}, []
    for number, chunk in enumerate(rows.chunks(pairs)):
        people = chunk.people
        groups = [grouping.participants[person] for person in people]
        made_from = fingerprint(people, groups, [by_group[g] for g in dict.fromkeys(groups)])
        path = grouping.run.pairs_file(settings.pairs, number)
        if (found := check_pairs(path, made_from)).is_done:
            headers[path] = found.record
        else:
            headers[path] = PairsHeader(
                settings=settings, participants=people, fingerprint=made_from
            )
            tasks.append((grouping.run, path, coverage.batches(chunk), pairs, headers[path]))
    verb = "reading the scans for" if tasks else "reusing the scans' statistics of"
    say(f"regress: {verb} {counted(len(pairs), 'pair')}.")
    small = sum(unit.n_values for unit in selection.units) < SMALL_WORK
    results = run_tasks(_write_chunk, tasks, 1 if small else jobs, "scan statistics")
    headers.update(zip((task[1] for task in tasks), results, strict=True))
    return ScanData(
        list(headers),
        np.hstack([np.array(header.homogeneity, dtype=float) for header in headers.values()]),
        {name: rois for h in headers.values() for name, rois in h.too_small.items()},
        {name: rois for h in headers.values() for name, rois in h.unshared.items()},
        [width for header in headers.values() for width in header.smoothness_mm],
    )
