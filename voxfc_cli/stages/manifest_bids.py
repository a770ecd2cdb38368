"""BIDS's participants.tsv and sessions.tsv, as cells for a new manifest.

`manifest fmriprep` and `manifest xcpd`: a manifest from derivatives and BIDS's tables.
"""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from voxfc_cli.design.covariates import ID_COLUMNS, id_column
from voxfc_cli.design.observations import SESSION_COLUMNS
from voxfc_cli.errors import VoxfcError, gathered, some
from voxfc_cli.files import relative_path
from voxfc_cli.inputs.datasets.derivatives import (
    MUST_AGREE,
    ONE_OF,
    Choices,
    Derivative,
    Found,
    lost_runs,
)
from voxfc_cli.inputs.datasets.fmriprep import find_fmriprep
from voxfc_cli.inputs.datasets.xcpd import find_xcpd
from voxfc_cli.inputs.images.spaces import is_own_space
from voxfc_cli.inputs.tables import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    Table,
    bare_id,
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
Cells = dict[str, Any]


@dataclass(frozen=True)
class People:
    cells: dict[str, Cells] = field(default_factory=dict)
    unscanned: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def _cells(table: Table, places: list[int], keys: Collection[str]) -> list[Cells]:
    """These rows less their keys. Numbers get a point, as the new file has no locale."""
    if clash := [name for name in OWN_COLUMNS if name in table.columns and name not in keys]:
        raise VoxfcError(
            f"{table.path} has a column that a manifest needs itself: {some(clash)}. Rename it."
        )
    rows: list[Cells] = [{} for _ in places]
    for name in (name for name in table.columns if name not in keys):
        cells: list[Any] = [table.columns[name][k] for k in places]
        marked = any(is_number(cell) and ("," in cell or "." in cell) for cell in cells)
        if marked and all(is_number(c) or c.casefold() in MISSING_AMONG_NUMBERS for c in cells):
            cells = numbers(table, name, rows=places)
        for row, cell in zip(rows, cells, strict=True):
            row[name] = cell
    return rows


def require_free(cells: Iterable[Cells], names: Collection[str]) -> None:
    """For the columns that only some manifests need."""
    if clash := sorted({name for row in cells for name in row if name in names}):
        raise VoxfcError(
            f"participants.tsv or a sessions.tsv has a column that this manifest needs itself: "
            f"{some(clash)}. Rename it."
        )


def read_participants(path: Path, scanned: set[str], selected: set[str]) -> People:
    """Only the rows of the selected people are interpreted."""
    table = read_table(path, ID_COLUMNS)
    key, matches = id_column(table, scanned)
    ids, used = table.columns[key], {p: text for p, text in matches.items() if p in selected}
    counts = Counter(ids)
    if twice := sorted(text for text in used.values() if counts[text] > 1):
        raise VoxfcError(
            f"{path} has several rows for {some(twice)}. Keep one row per participant, and put "
            "what changes between visits in sub-*/sub-*_sessions.tsv."
        )
    blank = [line for line, text in zip(table.lines, ids, strict=True) if not text]
    if blank and len(used) < len(selected):  # it may be the row of someone who lacks one
        raise VoxfcError(f"{path}, line {some(blank)}: '{key}' is empty. Fill it in.")
    place = {text: k for k, text in enumerate(ids)}
    rows = _cells(table, [place[text] for text in used.values()], [key])
    known = set(matches.values())
    unscanned = [text for text in counts if text and text not in known]
    return People(dict(zip(used, rows, strict=True)), unscanned, respelled(matches, path))


def _rows_by_id(table: Table) -> dict[str, list[int]]:
    """The rows of each bare id. In a participant's own file there may be no ids."""
    rows = defaultdict(list)
    for place, text in enumerate(table.columns.get("participant_id", ())):
        rows[bare_id(text)].append(place)
    return rows


def _session_rows(table: Table, by_id: dict[str, list[int]], scan: Derivative) -> list[int]:
    sessions = table.columns[next(name for name in SESSION_COLUMNS if name in table.columns)]
    places = by_id.get(bare_id(scan.participant), []) if by_id else list(range(len(sessions)))
    if ids := table.columns.get("participant_id"):
        offered = [ids[k] for k in places]
        own = match_ids([scan.participant], filter(None, offered), table.path).get(scan.participant)
        places = [k for k in places if ids[k] == own]
    wanted = bare_id(scan.entities["ses"])
    places = [k for k in places if bare_id(sessions[k].removeprefix("ses-")) == wanted]
    if places[1:]:
        raise VoxfcError(
            f"{table.path}, lines {some(table.lines[k] for k in places)}: session "
            f"{scan.entities['ses']} is there more than once. Keep one row."
        )
    return places


def read_sessions(
    scans: list[Derivative], roots: list[Path]
) -> tuple[dict[Derivative, Cells], list[Path]]:
    """The filled cells of each scan's session, and the files that they are from.

    A participant's own file comes before one for the whole data set.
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
            keys = (*SESSION_COLUMNS, "participant_id")
            for row in _cells(tables[path], _session_rows(tables[path], by_id[path], scan), keys):
                found[scan] = {k: v for k, v in row.items() if str(v).casefold() not in MISSING}
    return found, list(tables)


def _warn_of_session_gaps(
    scans: list[Derivative],
    sessions: dict[Derivative, Cells],
    people: People,
    table: Path | None,
) -> None:
    lacking = (
        (scan.participant, name)
        for name in sorted({name for cells in sessions.values() for name in cells})
        for scan in scans
        if name in people.cells.get(scan.participant, ()) and name not in sessions.get(scan, ())
    )
    for text in gathered(
        (person, f"no {name} for a scanned session in sessions.tsv, so that of {table} is used")
        for person, name in lacking
    ):
        warn(text)
    if rowless := [s for s in scans if "ses" in s.entities and s not in sessions]:
        names = dict.fromkeys(f"{s.participant}:ses-{s.entities['ses']}" for s in rowless)
        warn(f"No sessions.tsv has a row for {some(names)}.")


def _choices(settings: FmriprepSettings) -> Choices:
    asked = {key: [value] for key in (*MUST_AGREE, *ONE_OF) if (value := getattr(settings, key))}
    return asked | {"ses": list(settings.session)}


def fmriprep_manifest(
    folder: Path, table: Path | None, out: Path, settings: FmriprepSettings, overwrite: bool
) -> None:
    found = find_fmriprep(folder, _choices(settings))
    _write(found, folder, table, out, bool(settings.session), overwrite)


def xcpd_manifest(
    folder: Path, table: Path | None, out: Path, settings: XcpdSettings, overwrite: bool
) -> None:
    found = find_xcpd(folder, _choices(settings), settings.smoothed)
    _write(found, folder, table, out, bool(settings.session), overwrite)


def _excluded(found: Found, people: People, by_session: bool) -> list[dict[str, str]]:
    fitting = [*found.cells, *found.unfit]
    scanned, selected = ({scan.participant for scan in own} for own in (found.every, fitting))
    reasons = [(person, "no scan fits the selection") for person in sorted(scanned - selected)]
    reasons += [(person, "no preprocessed scan") for person in people.unscanned]
    reasons += [(s.participant, f"{s.run or 'a scan'}: {why}") for s, why in found.unfit.items()]
    reasons += [
        (scan.participant, f"{scan.run} only in another space or form")
        for scan in lost_runs(found.every, fitting, ("sub", "task", *["ses"] * by_session))
    ]
    return [{"participant_id": person, "reason": reason} for person, reason in reasons]


def _write(
    found: Found, folder: Path, table: Path | None, out: Path, by_session: bool, overwrite: bool
) -> None:
    every, scans, notes = found.every, list(found.cells), list(found.notes)
    for text in found.warnings:
        warn(text)
    if not scans:
        write_manifest(out, [], _excluded(found, People(), by_session), table, overwrite)
    places = [folder, *folder.resolve().parents[:2]]
    tables = (place / "participants.tsv" for place in places)
    table = table or next((path for path in tables if path.is_file()), None)
    scanned, selected = ({scan.participant for scan in own} for own in (every, scans))
    people = read_participants(table, scanned, selected) if table else People()
    sessions, files = read_sessions(
        scans, [scans[0].root, *places, *([table.parent] if table else [])]
    )
    notes.append(
        f"covariates are from {table}."
        if table
        else "no participants.tsv was found; give --participants for covariates."
    )
    notes += [f"what changes between sessions is from {some(files, 1)}."] * bool(files)
    for text in notes + people.notes:
        say(f"manifest: {text}")
    if table and (strangers := sorted(selected - set(people.cells))):
        warn(f"{some(strangers)} have no row in {table}, so their covariates are empty.")
    if is_own_space(space := scans[0].entities.get("space", "func")):
        warn(
            f"These scans are in each participant's own space ({space}), where no shared atlas "
            "fits. Choose a template with --space, or run fMRIPrep with one in --output-spaces."
        )
    if files:
        _warn_of_session_gaps(scans, sessions, people, table)
    for role in ("mask", "confounds"):
        if lacking := [
            s.bold.name for s, cells in found.cells.items() if not cells.get(role, True)
        ]:
            warn(f"No {role} file was found for {some(lacking, 3)}.")
    require_free([*people.cells.values(), *sessions.values()], found.cells[scans[0]])
    rows = [
        {"participant_id": scan.participant, "run": scan.run or None}
        | {
            name: relative_path(cell, out.parent) if isinstance(cell, Path) else cell
            for name, cell in {"bold": scan.bold, **found.cells[scan]}.items()
        }
        | people.cells.get(scan.participant, {})
        | sessions.get(scan, {})
        for scan in scans
    ]
    write_manifest(out, rows, _excluded(found, people, by_session), table, overwrite)
