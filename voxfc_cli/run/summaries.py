"""The scans' stored summaries, from which the methods that need no Step 1 are fitted.

A file has a row for each region. Its content follows from the scan and the distances in its
folder's name, so writers that race all write the same.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from tempfile import TemporaryFile
from typing import IO

import numpy as np
import pyarrow as pa

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.far_pairs import FarPairs
from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.connectivity.summary import (
    FEWEST_REGIONS_FOR_MEAN_FC,
    STANDARD_DISTANCES,
    Layout,
    ScanSummary,
    mean_fc,
    summarise,
)
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.files import writing
from voxfc_cli.inputs.atlases.geometry import NEAR_MM
from voxfc_cli.messages import say
from voxfc_cli.parallel import in_threads, run_tasks, shuffled
from voxfc_cli.run.artifacts import (
    Damaged,
    from_arrow,
    open_parquet,
    read_header,
    to_arrow,
    write_parquet,
)
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.geometry import StoredGeometry, ensure_distances, kept_geometry
from voxfc_cli.run.groups import Grouping
from voxfc_cli.run.scans import ScanHeader, ScanPart
from voxfc_cli.run.selection import Selection

# Below this many voxel values, starting workers takes longer than the work.
SMALL_WORK = 50_000_000


class SummaryHeader(ScanHeader):
    """The scan's own header, so that a summary can stand for it, and what the rows lack."""

    min_distances: list[float]
    smoothness_mm: float
    spacing_mm: float


def _lists(values: Array, lengths: Array) -> pa.Array:
    """Cut an array's values, in order, into a list of each length."""
    offsets = np.concatenate([[0], np.cumsum(lengths)]).astype(np.int32)
    return pa.ListArray.from_arrays(to_arrow(offsets), to_arrow(values))


def _values(column: pa.ChunkedArray) -> Array:
    """Return all the values of a column of lists, one list after another."""
    return from_arrow(pa.chunked_array([chunk.values for chunk in column.chunks]), np.float32)


def write_summary(run: RunFolder, scan: ScanHeader, summary: ScanSummary) -> None:
    """Store a scan's summary. A region's row of c has its pairs with the regions after it."""
    count = len(summary.labels)
    columns = {
        "roi": to_arrow(summary.labels.astype(np.int32)),
        "n_voxels": to_arrow(summary.n_voxels),
        "homogeneity": to_arrow(summary.homogeneity),
        "series": _lists(summary.series.T, np.full(count, len(summary.series))),
    }
    for mm, far in summary.far_pairs.items():
        columns[f"c_{mm:g}mm"] = _lists(far.c, np.arange(count)[::-1])
        columns[f"signal_share_{mm:g}mm"] = _lists(far.signal_share.T, np.full(count, 3))
    header = SummaryHeader.model_validate(
        scan.as_json()
        | {"min_distances": list(summary.far_pairs)}
        | {"smoothness_mm": summary.smoothness_mm, "spacing_mm": summary.spacing_mm}
    )
    table = pa.Table.from_arrays(list(columns.values()), list(columns))
    write_parquet(run.summary_file(scan.scan, header.min_distances), [table], header, plain=True)


def whole_summary_file(run: RunFolder, name: str, is_series: bool) -> Path:
    """Return the path of the summary that stands for a scan whose voxels are not kept.

    It has the standard distances, or just the shortest where the voxels were too many for those.
    """
    if is_series:
        return run.summary_file(name, ())
    paths = [run.summary_file(name, mm) for mm in (STANDARD_DISTANCES, STANDARD_DISTANCES[:1])]
    return next(filter(Path.exists, paths), paths[0])


def _is_of(header: SummaryHeader, scan: ScanHeader) -> bool:
    """Return whether a summary was made from the very series that this header describes."""
    same = ("scan", "parcels", "volumes", "regions")
    return all(getattr(header, name) == getattr(scan, name) for name in same)


def read_summary_file(path: Path, scan: ScanHeader, wanted: Sequence[float]) -> ScanSummary | None:
    """Return the summary in one file, or None if it is of other series or lacks a distance."""
    with open_parquet(path, SummaryHeader) as (file, header):
        if not (_is_of(header, scan) and set(wanted) <= set(header.min_distances)):
            return None
        far = {mm: (f"c_{mm:g}mm", f"signal_share_{mm:g}mm") for mm in wanted}
        names = ["roi", "n_voxels", "homogeneity", "series"]
        table = file.read(names + [k for both in far.values() for k in both], use_threads=False)
        return ScanSummary(
            labels=from_arrow(table["roi"], np.int32),
            series=_values(table["series"]).reshape(len(table), -1).T.copy(),
            n_voxels=from_arrow(table["n_voxels"], np.int32),
            homogeneity=from_arrow(table["homogeneity"], np.float32),
            smoothness_mm=header.smoothness_mm,
            spacing_mm=header.spacing_mm,
            far_pairs={
                mm: FarPairs(_values(table[c]), _values(table[share]).reshape(-1, 3).T)
                for mm, (c, share) in far.items()
            },
        )


def read_summary(run: RunFolder, scan: ScanHeader, wanted: Sequence[float]) -> ScanSummary | None:
    """Return a scan's summary at the `wanted` distances, or None if no sound file has it."""
    places = [run.summary_file(scan.scan, wanted)]
    if set(wanted) <= set(STANDARD_DISTANCES):
        places.insert(0, run.summary_file(scan.scan, STANDARD_DISTANCES))
    for path in places:
        with suppress(Damaged, FileNotFoundError):
            if summary := read_summary_file(path, scan, wanted):
                return summary
    return None


@lru_cache(maxsize=2)
def _layout(folder: Path, key: str, labels: tuple[int, ...]) -> tuple[StoredGeometry, Layout]:
    """Keep a grid's layout for the worker's next scan, since its stencil is slow to build."""
    geometry = kept_geometry(folder, key)
    return geometry, geometry.layout(labels)


def store_summary(
    run: RunFolder,
    scan: ScanHeader,
    regions: Iterable[tuple[int, Array, Array]],
    labels: Sequence[int],
    wanted: Sequence[float] | None = None,
) -> ScanSummary:
    """Summarise a scan, and store and return the summary.

    Args:
        run: The run folder.
        scan: The header of the extracted scan.
        regions: Its series, as `summarise` takes them.
        labels: Those of all the run's regions.
        wanted: The distances in mm that are needed now. None asks for the standard ones, unless
            the voxels are too many or a surface's geodesics are still to be measured.
    """
    geometry, layout = _layout(run.path.absolute(), scan.parcels, tuple(labels))
    if wanted is None:
        is_standard = geometry.knows_distances(labels)
    else:
        is_standard = bool(wanted) and set(wanted) <= set(STANDARD_DISTANCES)
    if is_standard and layout.affords_standard_distances:
        wanted = STANDARD_DISTANCES
    summary = summarise(regions, len(scan.volumes), layout, wanted or ())
    write_summary(run, scan, summary)
    return summary


def _require_sound_summaries(run: RunFolder, scan: ScanHeader) -> None:
    """Raise `Damaged` for a scan's damaged summary, which cannot be made again without voxels."""
    for path in run.summary_files(scan.scan):
        read_header(path, ScanHeader, verify=True)


def _stored_regions(
    run: RunFolder, scan: ScanHeader, labels: list[int]
) -> Iterator[tuple[int, Array, Array]]:
    """Yield a scan's stored voxel series, as `summarise` takes them."""
    if not run.scan_file(scan.scan).exists():
        _require_sound_summaries(run, scan)
    stored = ScanPart.of(run.scan_file(scan.scan), scan, labels).read()
    for label, (voxels, series) in stored.items():
        yield label, voxels, series


def _summarise_stored(
    run: RunFolder, scan: ScanHeader, labels: list[int], wanted: Sequence[float]
) -> ScanSummary:
    """Summarise a scan from its stored voxels, unless a shard just has."""
    if summary := read_summary(run, scan, wanted):
        return summary
    return store_summary(run, scan, _stored_regions(run, scan, labels), labels, wanted)


def summary_as_it_is(run: RunFolder, scan: ScanHeader, labels: list[int]) -> ScanSummary:
    """Return a scan's region means, from its summary or else its voxels. Nothing is written."""
    if summary := read_summary(run, scan, ()):
        return summary
    layout = _layout(run.path.absolute(), scan.parcels, tuple(labels))[1]
    return summarise(_stored_regions(run, scan, labels), len(scan.volumes), layout, ())


def _mean_fc_of(grouping: Grouping, name: str, labels: Array, correlation: Array) -> float | None:
    """Return a scan's overall connectivity, over those of its regions that it covers."""
    counts = np.isin(labels, grouping.covered(name))
    return mean_fc(correlation if counts.all() else correlation[np.ix_(counts, counts)])


def read_mean_fc(grouping: Grouping, name: str) -> float | None:
    """Return the overall connectivity of the scan with this name. Nothing is written."""
    if name in grouping.mean_fc:
        return grouping.mean_fc[name]
    if len(grouping.covered(name)) < FEWEST_REGIONS_FOR_MEAN_FC:
        return None
    summary = summary_as_it_is(grouping.run, grouping.headers[name], list(grouping.names))
    return _mean_fc_of(grouping, name, summary.labels, summary.correlation)


def distances_to_read(grouping: Grouping, asked: Collection[float | str]) -> list[float]:
    """Return the distances in mm that are asked for, with the standard ones if they can be had.

    "auto" among `asked` is chosen from those, or is the shortest if the voxels are too many.
    """
    if not asked:
        return []
    run, labels = grouping.run, tuple(grouping.names)
    distances = {STANDARD_DISTANCES[0] if isinstance(mm, str) else mm for mm in asked}
    grids = {header.parcels for header in grouping.headers.values()}
    affords = all(
        _layout(run.path.absolute(), k, labels)[1].affords_standard_distances for k in grids
    )
    has_data = all(
        run.summary_file(name, STANDARD_DISTANCES).exists() or run.scan_file(name).exists()
        for name in grouping.headers
    )
    if affords and (has_data or "auto" in asked):
        distances.update(STANDARD_DISTANCES)
    return sorted(distances)


def _enter_summaries(
    grouping: Grouping,
    wanted: Sequence[float],
    enter: Callable[[int, ScanSummary], None],
    jobs: int | None,
) -> None:
    """Hand `enter` each scan's place and its summary at these distances, making any that lacks."""
    headers = [grouping.headers[scan.name] for scan in grouping.scans]

    def is_entered(place: int) -> bool:
        if summary := read_summary(grouping.run, headers[place], wanted):
            enter(place, summary)
        return summary is not None

    entered = in_threads(is_entered, range(len(headers)), jobs, "summaries")
    lacking = {place: headers[place] for place, is_done in enumerate(entered) if not is_done}
    if not lacking:
        return
    if not grouping.keeps_voxels:
        _require_sound_summaries(grouping.run, first := next(iter(lacking.values())))
        raise VoxfcError(
            f"{grouping.run.path} keeps no voxels, and has no summary of {first.scan} at "
            f"{some(f'{mm:g}' for mm in wanted)} mm. Leave out --min-distance, or extract the "
            "scans without --summaries-only."
        )
    if wanted:
        ensure_distances(grouping, grouping.names, max(wanted) <= NEAR_MM, jobs)
    say(f"regress: summarising {counted(len(lacking), 'scan')}, once for every later analysis.")
    places = shuffled(lacking)
    tasks = [(grouping.run, headers[place], list(grouping.names), wanted) for place in places]
    values = sum(len(h.volumes) * sum(h.atlas_voxels.values()) for h in lacking.values())
    made = run_tasks(_summarise_stored, tasks, 1 if values < SMALL_WORK else jobs, "summaries")
    for place, summary in zip(places, made, strict=True):
        enter(place, summary)


def _scratch_file(run: RunFolder) -> IO[bytes]:
    """Open a file that not even a kill leaves behind. A node's own /tmp is often too small."""
    return TemporaryFile(prefix=".", dir=run.path)


def read_scan_statistics(
    selection: Selection,
    row_of: dict[str, int],
    distances: Sequence[float],
    held: range,
    jobs: int | None,
) -> ScanStatistics:
    """Read the selected pairs from every scan's summary, and make any summary that is lacking.

    Args:
        selection: The pairs, and the regions that each scan counts for.
        row_of: The row of the design that each scan belongs to, by the scan's name.
        distances: Those of the far pairs in mm, or none if only the region means are needed.
        held: The places of the pairs whose values are needed.
        jobs: Workers, or None for all the CPUs.

    Returns:
        The statistics, with the scans in the order of `selection.grouping.scans`.
    """
    grouping, used = selection.grouping, list(selection.regions_by_scan.values())
    # A run that is set aside has no row. It counts for no region, so any row will do.
    rows = [row_of.get(scan.name, 0) for scan in grouping.scans]
    is_centred = grouping.centering == "voxel"
    scratch = partial(_scratch_file, grouping.run)
    names, pairs = [scan.name for scan in grouping.scans], selection.edges.pairs
    with writing(grouping.run.path):
        statistics = ScanStatistics.empty(pairs, rows, distances, is_centred, held, scratch)

    def enter(place: int, summary: ScanSummary) -> None:
        with writing(grouping.run.path):
            correlation = statistics.enter(place, summary, used[place])
        overall = _mean_fc_of(grouping, names[place], summary.labels, correlation)
        grouping.mean_fc[names[place]] = overall

    # The standard distances share a file, and any other has its own.
    files = [[mm] for mm in distances if mm not in STANDARD_DISTANCES]
    if (standard := [mm for mm in distances if mm in STANDARD_DISTANCES]) or not files:
        files.append(standard)
    for wanted in files:
        _enter_summaries(grouping, wanted, enter, jobs)
    return statistics
