"""`merge`: join run folders from several sites into one, from their summaries alone.

Everything is read and checked before anything is written, and `run.json` is written last.
"""

import zlib
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.files import keep_as, relative_path, write_bytes
from voxfc_cli.inputs.datasets.abide import strategies_in
from voxfc_cli.inputs.images.spaces import mixed_spaces
from voxfc_cli.inputs.manifest import EVENTS, FILE_COLUMNS, Manifest, Scan, parse_manifest
from voxfc_cli.inputs.sources import Source
from voxfc_cli.inputs.tables import Table
from voxfc_cli.messages import progress, say, warn
from voxfc_cli.run.artifacts import intact_json, is_foreign, refuse_to_replace, write_json
from voxfc_cli.run.cohort import Cohort, inputs_fingerprint
from voxfc_cli.run.folder import ManifestCopy, MergeRecord, RunFolder, RunRecord, describe_run
from voxfc_cli.run.geometry import write_mesh
from voxfc_cli.run.pooling import pooled_table, require_same_denoising, require_same_extraction
from voxfc_cli.run.received import ReceivedRun, file_name_in
from voxfc_cli.run.recording import record_covariance
from voxfc_cli.run.scans import ScanHeader, copies_warning, identical_scans, write_parcels
from voxfc_cli.run.summaries import write_summary
from voxfc_cli.settings import CovarianceSettings, MergeSettings
from voxfc_cli.spreadsheets import as_spreadsheet


@dataclass(frozen=True)
class Origin:
    """The run that a scan comes from, and the scan as it is known there."""

    received: ReceivedRun
    scan: Scan


def _trace(
    runs: list[ReceivedRun], table: Table
) -> tuple[Manifest, dict[str, list[str]], dict[Scan, Origin]]:
    """Return the pooled manifest, each of its files' conditions, and each scan's origin."""
    pooled = parse_manifest(table)
    by_row, start = {scan.row: scan for scan in pooled.scans}, 0
    conditions, origins = dict[str, list[str]](), dict[tuple[str, str], Origin]()
    for received in runs:
        rows = {scan.name: start + scan.row for scan in received.files.scans}
        for scan in received.manifest.scans:
            name = by_row[rows[scan.whole.name]].name
            origins[name, scan.condition] = Origin(received, scan)
            if scan.condition:
                conditions.setdefault(name, []).append(scan.condition)
        start += len(received.table.lines)
    pooled = pooled.by_condition(conditions or None)
    return pooled, conditions, {s: origins[s.whole.name, s.condition] for s in pooled.scans}


def _left_out(
    manifest: Manifest, origins: dict[Scan, Origin], runs: list[ReceivedRun], named: tuple[str, ...]
) -> list[Scan]:
    """Return the scans that a site or --leave-out names. Raise if any other has no summary."""
    by_sites = {id(run): set(run.manifest.named(run.left_out)) for run in runs}
    left_out = set(manifest.named(named))
    left_out |= {s for s, own in origins.items() if own.scan in by_sites[id(own.received)]}
    if len(left_out) == len(origins):
        raise VoxfcError("--leave-out names every scan. Keep some.")
    if lacking := [
        s for s, own in origins.items() if s not in left_out and own.received.lacks(own.scan)
    ]:
        folders = dict.fromkeys(origins[scan].received.run.path for scan in lacking)
        raise VoxfcError(
            f"{some(folders)}: there is no usable summary of {counted(len(lacking), 'scan')} "
            f"({some(scan.name for scan in lacking)}). Have the site run its extract command with "
            "--summaries-only, or go on with --leave-out ID."
        )
    return [scan for scan in manifest.scans if scan in left_out]


def _renamed_files(headers: dict[Scan, ScanHeader]) -> list[str]:
    """Return a warning if scans were extracted from files of other names than their manifest's."""
    used = {scan: file_name_in(header.sources["bold"].file) for scan, header in headers.items()}
    if not (names := [scan.name for scan, file in used.items() if file != scan.bold.name]):
        return []
    return [
        f"The summaries of {some(names)} are of files with other names than their site's manifest "
        "gives. Unless those were only renamed, have the site finish its extract."
    ]


def _without_paths(sources: dict[str, Source]) -> dict[str, Source]:
    """Return the records of files with only each one's name."""
    return {k: own.with_(file=file_name_in(own.file), path=None) for k, own in sources.items()}


def _header(scan: Scan, own: ScanHeader) -> ScanHeader:
    """Return a scan's header under its name in the merged run, with its files as named there."""
    sources = _without_paths(own.sources)
    for role in sources.keys() & {*FILE_COLUMNS, EVENTS}:
        if file := getattr(scan, role):
            sources[role] = sources[role].with_(file=file.name)
    return own.with_(scan=scan.name, sources=sources)


def _record(
    run: RunFolder, runs: list[ReceivedRun], table: Table, settings: MergeSettings, content: bytes
) -> RunRecord:
    """Return the merged run's record, which has no path from any of the others."""
    first = runs[0].record
    sources = _without_paths(first.sources)
    extract = first.settings.with_paths(lambda path: file_name_in(str(path)))
    merged = MergeRecord(
        runs=[relative_path(received.run.path, run.path) for received in runs],
        flags=settings.model_copy(update={"overwrite": False}).flags(),
        manifest_checksum=zlib.crc32(content),
    )
    return first.with_(
        settings=extract.model_copy(update={"summaries_only": True}),
        fingerprint=inputs_fingerprint(table, sources),
        sources=sources,
        warnings=list(dict.fromkeys(text for own in runs for text in own.record.warnings)),
        label_columns=first.label_columns or {},
        manifest=ManifestCopy(**vars(table) | {"path": table.path.name}),
        merged=merged,
    )


def _make_way(cohort: Cohort, content: bytes, overwrite: bool) -> None:
    """Raise `VoxfcError` if the merge would lose anything in its folder, but for --overwrite."""
    run, old, path = cohort.run, cohort.stored, cohort.run.merged_manifest_file
    if run.path.exists() and not run.path.is_dir():
        raise VoxfcError(f"{run.path} is a file. Name a folder for --out.")
    if (old and not old.merged) or run.voxel_folders():
        raise VoxfcError(f"{run.path} holds a run that was not merged. Choose another --out.")
    known = zlib.crc32(content), old and old.merged and old.merged.manifest_checksum
    is_edited = path.exists() and zlib.crc32(path.read_bytes()) not in known
    if overwrite:
        if is_edited:
            warn(f"{path} is not as merge wrote it, and is kept as {keep_as(path, 'edited').name}.")
        return
    refuse_to_replace(filter(is_foreign, [run.record_file, run.covariance_record_file]))
    before = cohort.earlier_manifest.sites if cohort.earlier_manifest else {}
    if is_edited:
        cause = f"{path} is not as merge wrote it"
    elif gone := sorted(before.keys() - cohort.manifest.sites.keys()):
        cause = f"{run.path} has people who are in none of these runs ({some(gone)})"
    elif old and Cohort(run, old, cohort.manifest, old).scan_fingerprint != cohort.scan_fingerprint:
        cause = f"{run.path} was merged from runs with another atlas or other settings"
    else:
        return
    raise VoxfcError(f"{cause}. Add --overwrite to replace that, or choose another --out.")


def _copy_summaries(run: RunFolder, origins: dict[Scan, Origin]) -> set[Path]:
    """Write each summary and the atlas on each grid anew, and return the summaries' paths."""
    written, keys = set(), set()
    for scan, origin in progress(origins.items(), len(origins), "merge"):
        header, summary = origin.received.summary(origin.scan)
        if (key := header.parcels) not in keys:
            keys.add(key)
            parcels = origin.received.parcels[key]
            if parcels.mesh:
                write_mesh(run.mesh_file(key), parcels.mesh, parcels.header)
            write_parcels(run.parcels_file(key), parcels.voxels, parcels.labels, parcels.header)
        write_summary(run, _header(scan, header), summary)
        written.add(run.summary_file(scan.name, header.min_distances))
    return written


def merge(paths: list[Path], out: Path, settings: MergeSettings) -> Path:
    """Join these run folders in the run folder `out`, and return the path of its manifest."""
    if not paths:
        raise VoxfcError("There is no run to merge. Name the sites' run folders.")
    if len({path.resolve() for path in [*paths, out]}) <= len(paths):
        raise VoxfcError(f"A folder is named twice among {some([*paths, out])}. Name each once.")
    run, runs = RunFolder(out), list(map(ReceivedRun.open, paths))
    warnings = [text for other in runs[1:] for text in require_same_extraction(runs[0], other)]
    table, doubts = pooled_table(runs, run.merged_manifest_file, settings.prefix_ids)
    manifest, conditions, origins = _trace(runs, table)
    if len(strategies := strategies_in(manifest)) > 1:
        raise VoxfcError(
            f"{some(paths)} were cleaned by different strategies of ABIDE ({some(strategies)}). "
            "Use one for all."
        )
    left_out = _left_out(manifest, origins, runs, settings.leave_out)
    for scan in left_out:
        del origins[scan]
    checked = progress(origins.items(), len(origins), "checks")
    as_sent: dict[Scan, ScanHeader] = {s: own.received.summary(own.scan)[0] for s, own in checked}
    headers = {scan: _header(scan, header) for scan, header in as_sent.items()}
    doubts += _renamed_files(as_sent)
    require_same_denoising([(origins[s].received.run.path, h) for s, h in headers.items()])
    doubts += manifest.lookalikes()
    doubts += mixed_spaces(scan.bold.name for scan in origins if not scan.is_series)

    content = b"".join(as_spreadsheet(pd.DataFrame(table.columns), table.path))
    record = _record(run, runs, table, settings, content)
    if conditions:
        record = record.with_(conditions=conditions)
    _make_way(
        Cohort(run, record, manifest, intact_json(run.record_file, RunRecord)),
        content,
        settings.overwrite,
    )
    run.sweep("parcels", "summaries")
    written = _copy_summaries(run, origins)
    describe_run(run)
    write_bytes(table.path, content)
    if left_out or run.covariance_record_file.exists():
        record_covariance(run, CovarianceSettings(leave_out=tuple(s.name for s in left_out)), True)
    write_json(run.record_file, record)
    for path in set(run.summary_files()) - written:  # of an earlier merge
        path.unlink()

    for text in warnings + doubts + copies_warning(identical_scans(headers.values())):
        warn(text)
    if left_out:
        say(f"merge: leaving out {some(scan.name for scan in left_out)}, as asked.")
    people = counted(len({scan.participant for scan in origins}), "participant")
    sites = counted(len({scan.site for scan in origins}), "site")
    say(f"merge: {counted(len(origins), 'scan')} of {people} at {sites}, in {out}.")
    if not all(received.record.merged for received in runs):
        say("merge: a site's manifest counts as it was when a stage last ran there.")
    say(f"merge: the covariates are in {table.path}, where you may edit them.")
    return table.path
