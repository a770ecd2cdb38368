"""BIDS's participants.tsv and sessions.tsv, as cells for a new manifest."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.datasets.derivatives import Derivative
from voxfc_cli.inputs.design.covariate_rows import SESSION_COLUMNS
from voxfc_cli.inputs.design.covariates import ID_COLUMNS, id_column
from voxfc_cli.inputs.tables.reading import Table, read_table
from voxfc_cli.inputs.tables.values import (
    MISSING,
    MISSING_AMONG_NUMBERS,
    bare_id,
    is_number,
    match_ids,
    numbers,
    respelled,
)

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
