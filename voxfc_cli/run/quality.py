"""The run's table of each scan's quality, which is made again whenever a scan has changed."""

import math
import os
import zlib
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from voxfc_cli.checks.quality import (
    RELIABILITY_MM,
    ScanQuality,
    compare_with_sites,
    describe_blank,
    minutes_of,
    quality_warning,
)
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES
from voxfc_cli.design.covariates import MOTION_COLUMNS
from voxfc_cli.errors import VoxfcError, WorkFailed, some
from voxfc_cli.files import fingerprint, keep_as, write_bytes, write_text
from voxfc_cli.inputs.manifest import CONDITION, Manifest, Scan
from voxfc_cli.inputs.tables import numbers
from voxfc_cli.messages import warn
from voxfc_cli.parallel import in_threads, one_blas_thread
from voxfc_cli.run.artifacts import (
    Artifact,
    Damaged,
    Flags,
    intact_header,
    is_foreign,
    read_parquet,
    start_of,
    write_frame,
)
from voxfc_cli.run.columns import table_sidecar
from voxfc_cli.run.scans import ScanHeader, copies_warning, identical_scans
from voxfc_cli.run.state import RunState
from voxfc_cli.run.summaries import read_summary, summary_as_it_is
from voxfc_cli.settings import RegressSettings

if TYPE_CHECKING:  # a part of `extract` does without it
    import pandas as pd

RULES = 1  # raised whenever the same scans would give another table
MEASURES = ("minutes", "mean_fd", "mean_fc", "reliability")
COLUMNS = (
    "participant_id",
    "run",
    "site",
    "volumes",
    "volumes_kept",
    *MEASURES,
    "flags",
    "details",
)


class QualityHeader(Artifact):
    """The header of the table of quality."""

    settings: Flags
    fingerprint: str
    tsv_checksum: int  # which shows whether someone has edited the TSV


def _stated_motion(manifest: Manifest) -> dict[int, float]:
    """Return the mean displacement in each row of the manifest that gives one."""
    for name in MOTION_COLUMNS:
        if name in manifest.table.columns:
            with suppress(VoxfcError):  # `regress` says what is wrong with the column
                return {
                    k: v for k, v in enumerate(numbers(manifest.table, name)) if math.isfinite(v)
                }
    return {}


def _measure(state: RunState, row: ScanQuality, header: ScanHeader) -> None:
    """Fill in a scan's row from its header and summary."""
    labels, least = list(state.cohort.names), state.cohort.settings.min_coverage
    summary = read_summary(state.run, header, [RELIABILITY_MM])
    summary = summary or summary_as_it_is(state.run, header, labels)
    covered = header.covers(
        labels, np.array([header.atlas_voxels.get(k, 0) for k in labels]), least
    )
    if header.blank:
        row.flags["blank"] = describe_blank(header.blank)
    row.measure(summary, covered, header.volumes)
    row.minutes = minutes_of(len(header.volumes), header.tr)
    row.volumes = header.n_acquired
    if header.n_acquired is None and not state.cohort.settings.window:
        row.volumes = state.cohort.settings.discard + len(header.volumes) + header.n_censored
    if row.mean_fd is None:
        row.mean_fd = header.mean_fd


def judge_scans(state: RunState, scans: list[Scan], jobs: int | None) -> list[ScanQuality]:
    """Return a row for each of these scans, flagged against the others. Nothing is written."""
    motion = _stated_motion(state.cohort.manifest)

    def row_of(scan: Scan) -> ScanQuality:
        row = ScanQuality(scan.participant, scan.run, scan.site, mean_fd=motion.get(scan.row))
        row.condition = scan.condition
        if not (found := state.scan(scan)).is_done:
            row.flags["not_extracted"] = f"its extraction is {found.state}"
        else:
            try:
                _measure(state, row, found.record)
            except (Damaged, FileNotFoundError):  # whatever needs that file says how to mend it
                row.flags["not_extracted"] = "its extraction is damaged"
        return row

    with one_blas_thread():
        rows = list(in_threads(row_of, scans, jobs, "quality"))
    compare_with_sites(rows)
    return rows


def _made_from(state: RunState) -> str:
    """Hash all that the table is made from. A surface's reliability waits for its far pairs."""
    manifest, parts = state.cohort.manifest, []
    for scan in manifest.scans:
        found, kinds = state.scan(scan), (STANDARD_DISTANCES, [RELIABILITY_MM])
        content = None
        if found.is_done:
            header = found.record
            content = header.volumes, header.regions.items(), header.tr, header.mean_fd
        has_far_pairs = any(state.run.summary_file(scan.name, mm).exists() for mm in kinds)
        parts.append((scan.name, scan.site, scan.row, found.state, content, has_far_pairs))
    return fingerprint(RULES, parts, _stated_motion(manifest), state.cohort.settings.min_coverage)


def _columns(has_conditions: bool) -> list[str]:
    columns = list(COLUMNS)
    if has_conditions:
        columns.insert(columns.index("run") + 1, CONDITION)
    return columns


def as_frame(rows: list[ScanQuality]) -> "pd.DataFrame":
    """Return the table as people open it, with a scan's flags and their details as two texts."""
    import pandas as pd

    cells = [
        asdict(row) | {"flags": ",".join(row.flags), "details": "; ".join(row.flags.values())}
        for row in rows
    ]
    kinds = dict.fromkeys(MEASURES, "float") | {"volumes": "Int64", "volumes_kept": "Int64"}
    columns = _columns(any(row.condition for row in rows))
    return pd.DataFrame(cells, columns=columns).astype(kinds)


def _from_cells(cells: dict[str, object]) -> ScanQuality:
    names, details = str(cells.pop("flags")), str(cells.pop("details"))
    flags = dict(zip(names.split(","), details.split("; "), strict=True)) if names else {}
    return ScanQuality(**cells, flags=flags)  # type: ignore[arg-type]


def _write(path: Path, rows: list[ScanQuality], made_from: str) -> None:
    """Write the table as parquet and as TSV with its sidecar, and replace nobody's own file."""
    from voxfc_cli.spreadsheets import as_spreadsheet

    tsv, stored = path.with_suffix(".tsv"), intact_header(path, QualityHeader)
    frame = as_frame(rows)
    content = b"".join(as_spreadsheet(frame, tsv))
    others = [path] if is_foreign(path) else []
    # The table gains or loses a column when the run is extracted anew with or without conditions.
    own_headings = tuple(
        "\t".join(_columns(is_split)).encode() + b"\n" for is_split in (False, True)
    )
    if os.path.lexists(tsv) and not (start_of(tsv) or b"").startswith(own_headings):
        others.append(tsv)
    if others:
        warn(f"{some(others)} is not as voxfc wrote it, so it is left alone. Move it away.")
    if tsv not in others:
        known = zlib.crc32(content), stored and stored.tsv_checksum
        if tsv.exists() and zlib.crc32(tsv.read_bytes()) not in known:
            warn(f"{tsv} was edited or damaged, and is kept as {keep_as(tsv, 'edited').name}.")
        write_bytes(tsv, content)
        write_text(path.with_suffix(".json"), table_sidecar("quality", frame.columns, {}), True)
    if path not in others:
        header = QualityHeader(settings={}, fingerprint=made_from, tsv_checksum=zlib.crc32(content))
        write_frame(path, frame, header)


def update_quality(state: RunState, jobs: int | None = 1) -> list[ScanQuality]:
    """Bring the table of quality up to date, and return a row for each scan of the manifest."""
    path, made_from = state.run.quality_file, _made_from(state)
    with suppress(Damaged, OSError):
        table, header = read_parquet(path, QualityHeader)
        if header.fingerprint == made_from and path.with_suffix(".tsv").exists():
            return [_from_cells(cells) for cells in table.to_pylist()]
    rows = judge_scans(state, state.cohort.manifest.scans, jobs)
    try:
        _write(path, rows, made_from)
    except WorkFailed as error:  # a run that may only be read is still judged
        warn(str(error))
    return rows


def regress_again(state: RunState, settings: RegressSettings) -> list[object]:
    """Return the words of the command that makes an analysis anew."""
    return ["regress", state.run.path, *settings.flags(), "--overwrite"]


def doubts_of_scans(
    state: RunState, again: list[object], rows: list[ScanQuality], analysed: Collection[Scan]
) -> list[str]:
    """Return the warnings of those analysed scans that are flagged, or are copies of each other.

    Args:
        state: The run.
        again: The words of the command to which --leave-out can be added.
        rows: From `update_quality`.
        analysed: The scans that the analysis uses.
    """
    names = {scan.name for scan in analysed}
    copies = copies_warning(identical_scans(state.scan(scan).record for scan in analysed))
    return copies + quality_warning([row for row in rows if row.name in names], again)


def arisen_since(stored: list[str], present: list[str]) -> list[str]:
    """Return the warnings that results do not have yet. A command's paths may differ by now."""
    known = {text.partition("`")[0] for text in stored}
    return [text for text in present if text.partition("`")[0] not in known]
