"""The rows of an analysis, and which rows of a table of covariates belong to each.

A row is an observation: a participant's scans together, or with --repeated one visit's.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.bids import entities
from voxfc_cli.inputs.manifest import CONDITION, Manifest, Scan
from voxfc_cli.inputs.tables import MISSING, Table, bare_visit, fold, levels

SESSION_COLUMNS = ("session_id", "session", "ses")
# These could as well be covariates, so they count only in a table that repeats people.
VISIT_COLUMNS = ("visit", "visit_id", "timepoint", "time_point", "wave", "eventname")
NDA_EVENT = "eventname"  # this one is never a covariate, so it also counts if scans have sessions


@dataclass(frozen=True)
class Observation:
    """Scans of one participant that are averaged into one row of the design.

    Attributes:
        participant: Whose they are.
        scans: The scans.
        column: The column of --repeated, if there is one.
        value: What the scans have in that column, or None if it is missing.
    """

    participant: str
    scans: tuple[Scan, ...]
    column: str | None = None
    value: str | None = None

    @property
    def name(self) -> str:
        """The participant's id, followed with --repeated by the visit, as in 'a (visit 2)'."""
        if self.column is None:
            return self.participant
        visit = f"no {self.column}" if self.value is None else f"{self.column} {self.value}"
        return f"{self.participant} ({visit})"


def natural_order(text: str) -> list[str]:
    """Return a key that sorts the numbers in texts by their size.

    >>> sorted(["week 10", "week 2"], key=natural_order)
    ['week 2', 'week 10']
    """
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def observations_of(values: dict[Scan, str | None], column: str | None) -> list[Observation]:
    """Return an observation for each participant and value, in the order of their scans.

    Args:
        values: Each scan's value in the column of --repeated, or None.
        column: The name of that column, or None for one observation of each participant.
    """
    found: dict[str, dict[str | None, list[Scan]]] = defaultdict(lambda: defaultdict(list))
    for scan, value in values.items():
        found[scan.participant][value].append(scan)
    return [
        Observation(person, tuple(own[value]), column, value)
        for person, own in found.items()
        for value in sorted(own, key=lambda text: natural_order(text or ""))
    ]


def with_sessions(manifest: Manifest) -> Table:
    """Return the manifest's table with 'session' and its synonyms, from ses- labels if need be."""
    table, cells = manifest.table, [""] * len(manifest.table.lines)
    stated = [table.columns[name] for name in SESSION_COLUMNS if name in table.columns]
    for scan in manifest.scans:
        cells[scan.row] = (entities(scan.bold.name) | entities(scan.whole.run)).get("ses", "")
    known = stated[0] if stated else cells
    added = {name: known for name in SESSION_COLUMNS if name not in table.columns and any(known)}
    return replace(table, columns=table.columns | added)


def _matches(column: str, cell: str, scan: Scan, own: dict[str, str], session: str) -> bool | None:
    """Return whether a row's session or run is a scan's, or None if one of them does not say.

    Args:
        column: The column that names the row's session, run or visit.
        cell: The row's value there.
        scan: The scan.
        own: The scan's row of the manifest.
        session: What to compare a visit with if the scan's name has no ses-, or "".
    """
    if cell.casefold() in MISSING:
        return None
    if scan.condition and column == CONDITION:
        return len(set(levels([cell, scan.condition]))) == 1
    scan = scan.whole
    known = entities(scan.bold.name) | entities(scan.run)
    if column != "run":
        alike = SESSION_COLUMNS if column in SESSION_COLUMNS else ()
        stated = [own[name] for name in (column, *alike) if own.get(name)]
        plain_run = "" if "run" in entities(scan.run) else scan.run
        values = stated or [known.get("ses") or session or plain_run]
    elif (parts := entities(cell)) and parts.keys() <= known.keys():
        return all(bare_visit(known[key]) == bare_visit(value) for key, value in parts.items())
    else:
        values = [scan.run, known.get("run") or entities(scan.run).get("ses", "")]
    return bare_visit(cell) in map(bare_visit, values) if any(values) else None


def _matches_by_key(
    cells: dict[str, str], scan: Scan, own: dict[str, str], sessions: dict[str, str]
) -> list[bool | None]:
    """Return `_matches` for each of a row's keys. `sessions` has its last argument, by key.

    A visit that the manifest does not state need not be named like its session or run. So once a
    key that is sure matches, such a visit cannot rule the row out.
    """
    found = {k: _matches(k, cell, scan, own, sessions.get(k, "")) for k, cell in cells.items()}
    sure = {k: v for k, v in found.items() if k in ("run", *SESSION_COLUMNS) or own.get(k)}
    guessed = [found[name] for name in found if name not in sure]
    if any(sure.values()):
        guessed = [True if match else None for match in guessed]
    return [*sure.values(), *guessed]


def _named_like_sessions(keys: dict[str, list[str]], sessions: list[str]) -> list[str]:
    """Return the columns of visits that stand for these sessions, as their labels show."""
    if not (labels := {bare_visit(text) for text in set(sessions) if text}):
        return []
    return [
        name
        for name in VISIT_COLUMNS
        if labels.intersection(map(bare_visit, set(keys.get(name, ()))))
    ]


def _require_same_conditions(table: Table, manifest: Manifest) -> None:
    """Raise `VoxfcError` if a table's column 'condition' means something else than the task's."""
    stated = sorted(set(filter(None, levels(table.columns[CONDITION]))))
    if not set(map(fold, stated)) & set(map(fold, manifest.conditions)):
        raise VoxfcError(
            f"{table.path}: the column '{CONDITION}' holds {some(stated) or 'nothing'}, but the "
            f"scans' conditions are {some(manifest.conditions)}. Write those there, or rename it."
        )


@dataclass(frozen=True)
class CovariateRows:
    """The rows of one table that belong to each scan and to each participant.

    Attributes:
        table: The manifest's table, or that of --covariates.
        of_scan: The places of the rows that could be each scan's.
        of_person: The places of all of each participant's rows.
        owners: The name of the observation that each scan is part of. By default, its participant.
        of_unused: Like `of_scan`, for the scans that --leave-out names.
        keys: The columns by which a second table's rows were matched to the scans.
    """

    table: Table
    of_scan: dict[Scan, list[int]]
    of_person: dict[str, list[int]]
    owners: dict[Scan, str] = field(default_factory=dict)
    of_unused: dict[Scan, list[int]] = field(default_factory=dict)
    keys: Collection[str] = ()

    def _owner(self, scan: Scan) -> str:
        return self.owners.get(scan, scan.participant)

    @cached_property
    def scanned(self) -> dict[str, list[int]]:
        """The places of the rows that could be its scans', for each observation."""
        found: dict[str, list[int]] = defaultdict(list)
        for scan, places in self.of_scan.items():
            found[self._owner(scan)] += places
        return found

    @cached_property
    def all_rows(self) -> dict[str, list[int]]:
        """The places of all of its participant's rows, for each observation."""
        known = (scan for scan in self.of_scan if scan.participant in self.of_person)
        return {self._owner(scan): self.of_person[scan.participant] for scan in known}

    @classmethod
    def of_manifest(cls, table: Table, manifest: Manifest, scans: list[Scan]) -> "CovariateRows":
        """Return the rows of the manifest's own table, in which each of `scans` has just one."""
        every = defaultdict(list)
        for scan in manifest.scans:
            every[scan.participant].append(scan.row)
        of_scan = {scan: [scan.row] for scan in scans}
        unused = {scan: [scan.row] for scan in manifest.scans if scan not in of_scan}
        return cls(table, of_scan, dict(every), of_unused=unused)

    @classmethod
    def matched(
        cls,
        table: Table,
        owners: list[str | None],
        manifest: Manifest,
        scans: list[Scan],
        repeated: str | None = None,
    ) -> "CovariateRows":
        """Match a second table to the scans. Its columns of runs and visits tell rows apart.

        Args:
            table: The table of --covariates.
            owners: The participant of each of its rows, or None if the manifest has no such one.
            manifest: Gives each scan's own session, run and visit.
            scans: Those that are analysed.
            repeated: The column of --repeated, or None.
        """
        every = defaultdict(list)
        for place, owner in enumerate(owners):
            if owner:
                every[owner].append(place)
        sessions = with_sessions(manifest).columns.get("session", [])
        wanted = ["run", *SESSION_COLUMNS]
        if any(places[1:] for places in every.values()):
            wanted += [*VISIT_COLUMNS, repeated] if repeated else VISIT_COLUMNS
        elif sessions:
            wanted.append(NDA_EVENT)
        if manifest.conditions and CONDITION in table.columns:
            _require_same_conditions(table, manifest)
            wanted.append(CONDITION)
        keys = {name: table.columns[name] for name in wanted if name in table.columns}
        for person in dict.fromkeys(scan.participant for scan in scans):
            places = every.get(person, [])
            labels = [tuple(bare_visit(cells[k]) for cells in keys.values()) for k in places]
            if same := [k for k, key in zip(places, labels, strict=True) if labels.count(key) > 1]:
                raise VoxfcError(
                    f"{table.path}, lines {some(table.lines[k] for k in same)}: {person} is there "
                    "more than once. Keep one row, or tell them apart in a 'session' or 'run' "
                    "column, or in the column of --repeated."
                )
        own_rows, alike = list(manifest.table.rows()), _named_like_sessions(keys, sessions)
        found = {}
        for scan in manifest.scans:
            scores = {}
            session = dict.fromkeys(alike, sessions[scan.row]) if alike else {}
            for k in every.get(scan.participant, []):
                row = {name: cells[k] for name, cells in keys.items()}
                matches = _matches_by_key(row, scan, own_rows[scan.row], session)
                if False not in matches:
                    scores[k] = matches.count(True)
            found[scan] = [k for k, score in scores.items() if score == max(scores.values())]
        of_scan = {scan: found[scan] for scan in scans}
        unused = {scan: places for scan, places in found.items() if scan not in of_scan}
        return cls(table, of_scan, dict(every), of_unused=unused, keys=list(keys))

    def _undecided(self, name: str, who: Iterable[str]) -> VoxfcError:
        return VoxfcError(
            f"{self.table.path}: '{name}' differs between the rows of {some(sorted(set(who)))}, "
            "and nothing shows which were scanned. Keep only those rows, or give the manifest "
            "the same 'session' or 'run' column."
        )

    def _require_a_matched_row(self) -> None:
        """Raise `VoxfcError` if people have rows, but none is of a scan's session or run."""
        if any(self.of_scan.values()) or not self.all_rows:
            return
        places = [k for rows in self.all_rows.values() for k in rows]
        labels = dict.fromkeys(self.table.columns[name][k] for name in self.keys for k in places)
        scans = (scan.name if scan.run else scan.bold.name for scan in self.of_scan)
        raise VoxfcError(
            f"{self.table.path}: no row's {some(self.keys)} ({some(labels, 4)}) is that of a scan "
            f"({some(scans, 3)}). Write the scans' own sessions or runs there."
        )

    def level_by_scan(self, name: str) -> dict[Scan, str | None]:
        """Return the level that each scan's own row has in this column, or None."""
        cells = levels(self.table.columns[name])
        found = {scan: {cells[k] for k in places} - {None} for scan, places in self.of_scan.items()}
        self._require_a_matched_row()
        if torn := [scan.participant for scan, values in found.items() if len(values) > 1]:
            raise self._undecided(name, torn)
        return {scan: next(iter(values), None) for scan, values in found.items()}

    def filled(self, name: str) -> tuple[dict[str, list[int]], list[str]]:
        """Return each observation's rows with a value in this column, and who borrows one.

        An observation whose own rows are empty borrows another row of its participant, but only
        in a column that changes in nobody, such as sex.
        """
        cells = [fold(cell) for cell in self.table.columns[name]]
        scanned, every = (
            {person: [k for k in places if cells[k] not in MISSING] for person, places in side}
            for side in (self.scanned.items(), self.all_rows.items())
        )
        undecided = {self._owner(scan) for scan, places in self.of_scan.items() if places[1:]}
        if torn := [p for p in undecided if len({cells[k] for k in scanned[p]}) > 1]:
            raise self._undecided(name, torn)
        is_fixed = all(len({cells[k] for k in places}) < 2 for places in every.values())
        if not is_fixed:
            self._require_a_matched_row()
        lacking = [p for p, rows in every.items() if rows and not scanned[p]]
        borrowed = {p: every[p][:1] for p in lacking} if is_fixed else {}
        return {p: rows for p, rows in scanned.items() if rows} | borrowed, sorted(borrowed)
