"""`manifest fmriprep` and `manifest xcpd`: make a manifest from a derivatives folder.

The covariates are taken from BIDS's participants.tsv and sessions.tsv.
"""

from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from voxfc_cli.design.covariates import ID_COLUMNS, id_column
from voxfc_cli.design.observations import SESSION_COLUMNS, CovariateRows
from voxfc_cli.errors import VoxfcError, gathered, some
from voxfc_cli.files import relative_path
from voxfc_cli.inputs.datasets.derivatives import (
    MUST_AGREE,
    ONE_OF,
    Choices,
    Derivative,
    Found,
    find_fmriprep,
    find_xcpd,
    lost_runs,
    with_events,
)
from voxfc_cli.inputs.images.spaces import is_own_space
from voxfc_cli.inputs.manifest import EVENTS, TIMESERIES, Manifest, Scan
from voxfc_cli.inputs.tables import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    Table,
    bare_id,
    bare_visit,
    is_number,
    match_ids,
    numbers,
    read_table,
    respelled,
)
from voxfc_cli.messages import say, warn
from voxfc_cli.run.manifests import write_manifest
from voxfc_cli.settings import FmriprepSettings, XcpdSettings

OWN_COLUMNS = ("participant_id", "run", "bold", "mask", "confounds")
Cells = dict[str, Any]  # one row's cells by column


@dataclass(frozen=True)
class People:
    """What participants.tsv says.

    Attributes:
        cells: The covariates of each selected scan whose participant has a row.
        unscanned: The ids in the table that have no scan.
        notes: What to tell the user about ids that are written differently there.
        warnings: Those about sessions that lack a row or a value.
    """

    cells: dict[Derivative, Cells] = field(default_factory=dict)
    unscanned: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def _covariate_names(table: Table, keys: Collection[str]) -> list[str]:
    """Return the table's columns other than `keys`, or raise `VoxfcError` if a name is taken."""
    if clash := [name for name in OWN_COLUMNS if name in table.columns and name not in keys]:
        raise VoxfcError(
            f"{table.path} has a column that a manifest needs itself: {some(clash)}. Rename it."
        )
    return [name for name in table.columns if name not in keys]


def _cells(table: Table, name: str, places: list[int]) -> list[Any]:
    """Return a column's cells in these rows. Decimals are parsed, as a manifest has no locale."""
    cells = [table.columns[name][k] for k in places]
    marked = any(is_number(cell) and ("," in cell or "." in cell) for cell in cells)
    if marked and all(is_number(c) or c.casefold() in MISSING_AMONG_NUMBERS for c in cells):
        return numbers(table, name, rows=places)
    return cells


def _match_rows(table: Table, owners: list[str | None], scans: list[Derivative]) -> CovariateRows:
    """Match the rows to the scans as those of --covariates are, with each scan as an observation.

    `owners` has each row's participant. A matched scan's `row` is its place in `scans`.
    """
    own = [
        Scan(scan.participant, scan.run, "", scan.bold, None, None, None, row=k)
        for k, scan in enumerate(scans)
    ]
    ids = {"participant_id": [scan.participant for scan in scans]}
    manifest = Manifest(Table(table.path, ids, list(range(len(scans)))), own)
    rows = CovariateRows.matched(table, owners, manifest, own)
    if not any(rows.of_scan.values()) and all(len(k) == 1 for k in rows.of_person.values()):
        # A 'session' that names no scan, in a table with one row a person, is just a covariate.
        of_scan = {scan: rows.of_person.get(scan.participant, []) for scan in own}
        rows = replace(rows, of_scan=of_scan)
    return replace(rows, owners={scan: scan.name for scan in own})


def _covariates(
    rows: CovariateRows, names: list[str], scans: list[Derivative]
) -> tuple[dict[Derivative, Cells], list[str]]:
    """Return these columns' cells for each scan whose participant has a row, and any warnings."""
    table = rows.table
    known = {s.name: scans[s.row] for s in rows.of_scan if s.participant in rows.of_person}
    own_rows = {scan: places for scan, places in rows.scanned.items() if places}
    found: dict[Derivative, Cells] = {scan: {} for scan in known.values()}
    borrowed: dict[str, list[str]] = {}
    for name in names:
        places = own_rows
        if name not in rows.keys:  # another session's label is never this scan's
            filled, borrowed[name] = rows.filled(name)
            places = own_rows | filled
        cells = _cells(table, name, [own[0] for own in places.values()])
        for scan, cell in zip(places, cells, strict=True):
            found[known[scan]][name] = cell
    rowless = [scan for scan in known if scan not in own_rows]
    for name in set(rows.keys) & set(SESSION_COLUMNS):
        spelling = {bare_visit(cell): cell for cell in table.columns[name]}
        for scan in rowless:
            session = known[scan].entities.get("ses", "")
            found[known[scan]][name] = spelling.get(bare_visit(session), session)

    warnings = []
    if rowless:
        warnings.append(
            f"{table.path} has no row for the session of {some(rowless)}, so what changes between "
            "sessions is empty there."
        )
    if borrowers := sorted({scan for own in borrowed.values() for scan in own}):
        columns = some(f"'{name}'" for name, own in borrowed.items() if own)
        warnings.append(
            f"{table.path}: {some(borrowers)} have no {columns} for the session that was scanned, "
            "so that of another row is used."
        )
    return found, warnings


def _read_participants(path: Path, scanned: set[str], scans: list[Derivative]) -> People:
    """Read participants.tsv, which has a row for each person or for each of their sessions.

    `scanned` is everyone in the folder. Only the rows of the selected `scans` are interpreted.
    """
    table = read_table(path, ID_COLUMNS)
    key, matches = id_column(table, scanned)
    ids, owner = table.columns[key], {given: own for own, given in matches.items()}
    blank = [line for line, text in zip(table.lines, ids, strict=True) if not text]
    if blank and any(scan.participant not in matches for scan in scans):  # it may be their row
        raise VoxfcError(f"{path}, line {some(blank)}: '{key}' is empty. Fill it in.")
    rows = _match_rows(table, [owner.get(text) for text in ids], scans)
    cells, warnings = _covariates(rows, _covariate_names(table, [key, "run"]), scans)
    unscanned = [text for text in dict.fromkeys(ids) if text and text not in owner]
    return People(cells, unscanned, respelled(matches, path), warnings)


def _rows_by_id(table: Table) -> dict[str, list[int]]:
    """Return the rows of each bare id, or nothing for a participant's own file that has no ids."""
    rows = defaultdict(list)
    for place, text in enumerate(table.columns.get("participant_id", ())):
        rows[bare_id(text)].append(place)
    return rows


def _session_rows(table: Table, by_id: dict[str, list[int]], scan: Derivative) -> list[int]:
    """Return the row of a scan's session in a list, which is empty if the table has none."""
    sessions = table.columns[next(name for name in SESSION_COLUMNS if name in table.columns)]
    places = by_id.get(bare_id(scan.participant), []) if by_id else list(range(len(sessions)))
    if ids := table.columns.get("participant_id"):
        offered = [ids[k] for k in places]
        own = match_ids([scan.participant], filter(None, offered), table.path).get(scan.participant)
        places = [k for k in places if ids[k] == own]
    wanted = bare_visit(scan.entities["ses"])
    places = [k for k in places if bare_visit(sessions[k]) == wanted]
    if len(places) > 1:
        raise VoxfcError(
            f"{table.path}, lines {some(table.lines[k] for k in places)}: session "
            f"{scan.entities['ses']} is there more than once. Keep one row."
        )
    return places


def _read_sessions(
    scans: list[Derivative], roots: list[Path]
) -> tuple[dict[Derivative, Cells], list[Path]]:
    """Return the filled cells of each scan's session, and the files that they are from.

    A participant's own sessions.tsv comes before one for the whole data set.
    """
    tables: dict[Path, Table] = {}
    found, by_id = {}, {}
    for scan in (scan for scan in scans if "ses" in scan.entities):
        names = f"{scan.participant}/{scan.participant}_sessions.tsv", "sessions.tsv"
        paths = (root / name for name in names for root in roots)
        if path := next((path for path in paths if path.is_symlink() or path.is_file()), None):
            if path not in tables:
                tables[path] = read_table(path, SESSION_COLUMNS)
                by_id[path] = _rows_by_id(tables[path])
            table = tables[path]
            columns = _covariate_names(table, (*SESSION_COLUMNS, "participant_id"))
            if places := _session_rows(table, by_id[path], scan):
                cells = {name: _cells(table, name, places)[0] for name in columns}
                found[scan] = {k: v for k, v in cells.items() if str(v).casefold() not in MISSING}
    return found, list(tables)


def _warn_of_session_gaps(
    scans: list[Derivative], sessions: dict[Derivative, Cells], people: People, table: Path | None
) -> None:
    """Warn of sessions that have no row, or lack a value and so take the participant's."""
    message = "no {} for a scanned session in sessions.tsv, so that of {} is used"
    lacking = (
        (scan.participant, message.format(name, table))
        for name in sorted({name for cells in sessions.values() for name in cells})
        for scan in scans
        if name in people.cells.get(scan, ()) and name not in sessions.get(scan, ())
    )
    for text in gathered(lacking):
        warn(text)
    if rowless := [s for s in scans if "ses" in s.entities and s not in sessions]:
        names = dict.fromkeys(f"{s.participant}:ses-{s.entities['ses']}" for s in rowless)
        warn(f"No sessions.tsv has a row for {some(names)}.")


def _choices(settings: FmriprepSettings) -> Choices:
    asked = {key: [value] for key in (*MUST_AGREE, *ONE_OF) if (value := getattr(settings, key))}
    return asked | {"ses": list(settings.session)}


def _excluded(found: Found, people: People, by_session: bool) -> list[dict[str, str]]:
    """Return a row with the reason for each person or run that the manifest leaves out."""
    fitting = [*found.cells, *found.unusable]
    unselected = {s.participant for s in found.every} - {s.participant for s in fitting}
    reasons = [(person, "no scan fits the selection") for person in sorted(unselected)]
    reasons += [(person, "no preprocessed scan") for person in people.unscanned]
    reasons += [(s.participant, f"{s.run or 'a scan'}: {why}") for s, why in found.unusable.items()]
    keys = ("sub", "task", "ses") if by_session else ("sub", "task")
    for scan in lost_runs(found.every, fitting, keys):
        reasons.append((scan.participant, f"{scan.run} only in another space or form"))
    return [{"participant_id": person, "reason": reason} for person, reason in reasons]


def _rows(
    found: Found, people: People, sessions: dict[Derivative, Cells], out: Path
) -> list[Cells]:
    """Return the manifest's rows. A session's covariates take the place of the participant's."""
    own_columns = {name for cells in found.cells.values() for name in cells}
    covariates = {name for cells in (*people.cells.values(), *sessions.values()) for name in cells}
    if any(scan.is_series for scan in found.cells):
        own_columns = own_columns - {"tr"} | {TIMESERIES}
    if clash := sorted(own_columns & covariates):
        raise VoxfcError(
            "participants.tsv or a sessions.tsv has a column that this manifest needs itself: "
            f"{some(clash)}. Rename it."
        )
    rows = []
    for scan, cells in found.cells.items():
        row: Cells = {"participant_id": scan.participant, "run": scan.run or None}
        for name, cell in {TIMESERIES if scan.is_series else "bold": scan.bold, **cells}.items():
            row[name] = relative_path(cell, out.parent) if isinstance(cell, Path) else cell
        rows.append(row | people.cells.get(scan, {}) | sessions.get(scan, {}))
    return rows


def _write(
    found: Found,
    folder: Path,
    table: Path | None,
    out: Path,
    by_session: bool,
    overwrite: bool,
    raw: Path | None = None,
) -> str:
    """Join the covariates to the scans that were found, say what is doubtful, and write it all."""
    scans = list(found.cells)
    for text in found.warnings:
        warn(text)
    if not scans:  # this raises, with the reasons why none is left
        write_manifest(out, [], _excluded(found, People(), by_session), table, overwrite)
    places = [folder, *folder.resolve().parents[:2]]
    if raw:
        places.insert(1, raw)
    tables = (place / "participants.tsv" for place in places)
    table = table or next((path for path in tables if path.is_file()), None)
    if table:
        people = _read_participants(table, {scan.participant for scan in found.every}, scans)
        notes = [f"covariates are from {table}."]
        places.append(table.parent)
    else:
        people = People()
        notes = ["no participants.tsv was found; give --participants for covariates."]
    sessions, files = _read_sessions(scans, [scans[0].root, *places])
    if files:
        notes.append(f"what changes between sessions is from {some(files, 1)}.")
    for text in found.notes + notes + people.notes:
        say(f"manifest: {text}")
    if table and (strangers := sorted({s.participant for s in scans if s not in people.cells})):
        warn(f"{some(strangers)} have no row in {table}, so their covariates are empty.")
    for text in people.warnings:
        warn(text)
    if is_own_space(space := scans[0].entities.get("space", "func")) and not scans[0].is_series:
        warn(
            f"These scans are in each participant's own space ({space}), where no shared atlas "
            "fits. Choose a template with --space, or run fMRIPrep with one in --output-spaces."
        )
    if files:
        _warn_of_session_gaps(scans, sessions, people, table)
    for role in ("mask", "confounds", EVENTS):
        lacking = [s.bold.name for s, own in found.cells.items() if role in own and not own[role]]
        if lacking:
            warn(f"No {role} file was found for {some(lacking, 3)}.")
    rows = _rows(found, people, sessions, out)
    return write_manifest(out, rows, _excluded(found, people, by_session), table, overwrite)


def fmriprep_manifest(
    folder: Path,
    table: Path | None,
    out: Path,
    settings: FmriprepSettings,
    overwrite: bool,
    raw: Path | None = None,
) -> str:
    """Write a manifest of the preprocessed scans in an fMRIPrep folder, and return its text.

    Args:
        folder: The derivatives folder.
        table: The participants' covariates, or None to look for participants.tsv in and above it.
        out: The manifest's file.
        settings: The task, space, sessions and other entities to select.
        overwrite: Whether to replace a manifest that has other content.
        raw: The raw BIDS data set, in which to find each scan's events, and participants.tsv.
    """
    found = find_fmriprep(folder, _choices(settings))
    if raw:
        found = with_events(found, raw)
    return _write(found, folder, table, out, bool(settings.session), overwrite, raw)


def xcpd_manifest(
    folder: Path, table: Path | None, out: Path, settings: XcpdSettings, overwrite: bool
) -> str:
    """Write a manifest of the denoised scans in an XCP-D folder, as `fmriprep_manifest` does."""
    found = find_xcpd(folder, _choices(settings), settings.smoothed, settings.timeseries)
    return _write(found, folder, table, out, bool(settings.session), overwrite)
