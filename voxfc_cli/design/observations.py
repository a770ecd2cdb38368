"""The rows of an analysis: a participant's scans together, or with --repeated one visit's.

Which rows of a table of covariates belong to the scans that are analysed.
"""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.bids import entities
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.inputs.tables import MISSING, Table, bare_id, fold, levels


@dataclass(frozen=True)
class Observation:
    """Scans that are averaged. `value` is theirs in the --repeated `column`, if they have one."""

    participant: str
    scans: tuple[Scan, ...]
    column: str | None = None
    value: str | None = None

    @property
    def name(self) -> str:
        if self.column is None:
            return self.participant
        visit = f"no {self.column}" if self.value is None else f"{self.column} {self.value}"
        return f"{self.participant} ({visit})"


def natural_order(text: str) -> list[str]:
    """A key that sorts the numbers in texts by their size.

    >>> sorted(["week 10", "week 2"], key=natural_order)
    ['week 2', 'week 10']
    """
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", text)]


def observations_of(values: dict[Scan, str | None], column: str | None) -> list[Observation]:
    """One for each participant and value, in the order of the participants' scans."""
    found: dict[str, dict[str | None, list[Scan]]] = defaultdict(lambda: defaultdict(list))
    for scan, value in values.items():
        found[scan.participant][value].append(scan)
    return [
        Observation(person, tuple(own[value]), column, value)
        for person, own in found.items()
        for value in sorted(own, key=lambda text: natural_order(text or ""))
    ]


def with_sessions(manifest: Manifest) -> Table:
    """The manifest's table, where 'session' and its synonyms fall back on BIDS's ses- labels."""
    table, cells = manifest.table, [""] * len(manifest.table.lines)
    stated = [table.columns[name] for name in SESSION_COLUMNS if name in table.columns]
    for scan in manifest.scans:
        cells[scan.row] = (entities(scan.bold.name) | entities(scan.run)).get("ses", "")
    known = stated[0] if stated else cells
    added = {name: known for name in SESSION_COLUMNS if name not in table.columns and any(known)}
    return replace(table, columns=table.columns | added)


SESSION_COLUMNS = ("session_id", "session", "ses")
# These could as well be covariates, so they count only in a table that repeats people.
VISIT_COLUMNS = ("visit", "visit_id", "timepoint", "time_point", "wave", "eventname")


def _plain(text: str) -> str:
    return bare_id(fold(text).removeprefix("ses-").removeprefix("run-"))


def _fits(column: str, cell: str, scan: Scan, own: dict[str, str]) -> bool | None:
    """Whether a row's session or run is a scan's; None if one of them does not say."""
    known = entities(scan.bold.name) | entities(scan.run)
    if cell.casefold() in MISSING:
        return None
    if column != "run":
        alike = SESSION_COLUMNS if column in SESSION_COLUMNS else ()
        stated = [own[name] for name in (column, *alike) if own.get(name)]
        values = stated or [known.get("ses") or ("" if "run" in entities(scan.run) else scan.run)]
    elif (parts := entities(cell)) and parts.keys() <= known.keys():
        return all(_plain(known[key]) == _plain(value) for key, value in parts.items())
    else:
        values = [scan.run, known.get("run") or entities(scan.run).get("ses", "")]
    return _plain(cell) in map(_plain, values) if any(values) else None


def _verdicts(cells: dict[str, str], scan: Scan, own: dict[str, str]) -> list[bool | None]:
    """Whether a row fits a scan, by each of its keys.

    A visit that the manifest does not state need not be named like its session or run.
    """
    found = {name: _fits(name, cell, scan, own) for name, cell in cells.items()}
    sure = {k: v for k, v in found.items() if k in ("run", *SESSION_COLUMNS) or own.get(k)}
    guessed = [found[name] for name in found if name not in sure]
    return [*sure.values(), *(fits or None if any(sure.values()) else fits for fits in guessed)]


@dataclass(frozen=True)
class CovariateRows:
    """Places in `table`: those that could be each scan's, and all of each participant's.

    `owners` names the observation that each scan is part of, where that is not its participant.
    """

    table: Table
    of_scan: dict[Scan, list[int]]
    of_person: dict[str, list[int]]
    owners: dict[Scan, str] = field(default_factory=dict)

    def _owner(self, scan: Scan) -> str:
        return self.owners.get(scan, scan.participant)

    @cached_property
    def scanned(self) -> dict[str, list[int]]:
        """By observation, one place for each scan that has a row."""
        found: dict[str, list[int]] = defaultdict(list)
        for scan, places in self.of_scan.items():
            found[self._owner(scan)] += places
        return found

    @cached_property
    def every(self) -> dict[str, list[int]]:
        """By observation, all the places of its participant."""
        known = (scan for scan in self.of_scan if scan.participant in self.of_person)
        return {self._owner(scan): self.of_person[scan.participant] for scan in known}

    @classmethod
    def of_manifest(cls, table: Table, manifest: Manifest, scans: list[Scan]) -> "CovariateRows":
        every = defaultdict(list)
        for scan in manifest.scans:
            every[scan.participant].append(scan.row)
        return cls(table, {scan: [scan.row] for scan in scans}, dict(every))

    @classmethod
    def matched(
        cls,
        table: Table,
        owners: list[str | None],
        manifest: Manifest,
        scans: list[Scan],
        repeated: str | None = None,
    ) -> "CovariateRows":
        """`owners` has each row's participant. Columns of runs and visits tell rows apart."""
        every, people = defaultdict(list), {scan.participant for scan in scans}
        for place, owner in enumerate(owners):
            if owner in people:
                every[str(owner)].append(place)
        named = [owner for owner in owners if owner]
        visits = (*VISIT_COLUMNS, *filter(None, [repeated]))
        wanted = ("run", *SESSION_COLUMNS, *visits * (len(set(named)) < len(named)))
        keys = {name: table.columns[name] for name in wanted if name in table.columns}
        for person, places in every.items():
            labels = [tuple(_plain(cells[k]) for cells in keys.values()) for k in places]
            if same := [k for k, key in zip(places, labels, strict=True) if labels.count(key) > 1]:
                raise VoxfcError(
                    f"{table.path}, lines {some(table.lines[k] for k in same)}: {person} is there "
                    "more than once. Keep one row, or tell them apart in a 'session' or 'run' "
                    "column, or in the column of --repeated."
                )
        own_rows, of_scan = list(manifest.table.rows()), {}
        for scan in scans:
            verdicts = {
                k: _verdicts(
                    {name: cells[k] for name, cells in keys.items()}, scan, own_rows[scan.row]
                )
                for k in every.get(scan.participant, [])
            }
            possible = {k: sum(map(bool, v)) for k, v in verdicts.items() if False not in v}
            of_scan[scan] = [k for k, score in possible.items() if score == max(possible.values())]
        return cls(table, of_scan, dict(every))

    def _undecided(self, name: str, who: Iterable[str]) -> VoxfcError:
        return VoxfcError(
            f"{self.table.path}: '{name}' differs between the rows of {some(sorted(set(who)))}, "
            "and nothing shows which were scanned. Keep only those rows, or give the manifest "
            "the same 'session' or 'run' column."
        )

    def level_by_scan(self, name: str) -> dict[Scan, str | None]:
        """What each scan's own row holds in this column."""
        cells = levels(self.table.columns[name])
        found = {scan: {cells[k] for k in places} - {None} for scan, places in self.of_scan.items()}
        if torn := [scan.participant for scan, values in found.items() if len(values) > 1]:
            raise self._undecided(name, torn)
        return {scan: next(iter(values), None) for scan, values in found.items()}

    def has_other_values(self, name: str) -> bool:
        """Whether someone's rows that no scan uses differ, in this column, from those in use."""
        cells = self.table.columns.get(name)
        return cells is not None and any(
            {cells[k] for k in rows} != {cells[k] for k in self.scanned[person]}
            for person, rows in self.every.items()
        )

    def filled(self, name: str) -> tuple[dict[str, list[int]], list[str]]:
        """Each observation's rows with a value in this column, and which borrow another's.

        Only a column that changes in nobody, such as sex, may be borrowed.
        """
        cells = [fold(cell) for cell in self.table.columns[name]]
        scanned, every = (
            {person: [k for k in places if cells[k] not in MISSING] for person, places in side}
            for side in (self.scanned.items(), self.every.items())
        )
        undecided = {self._owner(scan) for scan, places in self.of_scan.items() if places[1:]}
        if torn := [p for p in undecided if len({cells[k] for k in scanned[p]}) > 1]:
            raise self._undecided(name, torn)
        is_fixed = all(len({cells[k] for k in places}) < 2 for places in every.values())
        borrowed = {
            p: rows[:1] for p, rows in every.items() if is_fixed and rows and not scanned[p]
        }
        return {p: rows for p, rows in scanned.items() if rows} | borrowed, sorted(borrowed)
