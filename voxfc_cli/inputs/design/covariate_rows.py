"""Which rows of a table of covariates belong to the scans that are analysed."""

from collections import defaultdict
from dataclasses import dataclass

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.bids import entities
from voxfc_cli.inputs.tables.manifest import Manifest, Scan
from voxfc_cli.inputs.tables.reading import Table
from voxfc_cli.inputs.tables.values import MISSING, bare_id, fold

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


@dataclass(frozen=True)
class Rows:
    """Places in `table`, by participant: one for each scan that has a row, and all of theirs."""

    table: Table
    scanned: dict[str, list[int]]
    every: dict[str, list[int]]
    undecided: frozenset[str] = frozenset()  # people with several rows that could be a scan's

    @classmethod
    def of_manifest(cls, manifest: Manifest, scans: list[Scan]) -> "Rows":
        scanned, every = defaultdict(list), defaultdict(list)
        for scan in scans:
            scanned[scan.participant].append(scan.row)
        for scan in (scan for scan in manifest.scans if scan.participant in scanned):
            every[scan.participant].append(scan.row)
        return cls(manifest.table, scanned, every)

    @classmethod
    def matched(
        cls, table: Table, owners: list[str | None], manifest: Manifest, scans: list[Scan]
    ) -> "Rows":
        """`owners` has each row's participant. Columns of runs and sessions tell rows apart."""
        every, people = defaultdict(list), {scan.participant for scan in scans}
        for place, owner in enumerate(owners):
            if owner in people:
                every[str(owner)].append(place)
        named = [owner for owner in owners if owner]
        wanted = ("run", *SESSION_COLUMNS, *VISIT_COLUMNS * (len(set(named)) < len(named)))
        keys = {name: table.columns[name] for name in wanted if name in table.columns}
        for person, places in every.items():
            labels = [tuple(_plain(cells[k]) for cells in keys.values()) for k in places]
            if same := [k for k, key in zip(places, labels, strict=True) if labels.count(key) > 1]:
                raise VoxfcError(
                    f"{table.path}, lines {some(table.lines[k] for k in same)}: {person} is there "
                    "more than once. Keep one row, or tell them apart in a 'session' or 'run' "
                    "column."
                )
        scanned: dict[str, list[int]] = {person: [] for person in people}
        own_rows, undecided = list(manifest.table.rows()), set()
        for scan in scans:
            verdicts = {
                k: [_fits(name, cells[k], scan, own_rows[scan.row]) for name, cells in keys.items()]
                for k in every.get(scan.participant, [])
            }
            possible = {k: sum(map(bool, v)) for k, v in verdicts.items() if False not in v}
            best = [k for k, score in possible.items() if score == max(possible.values())]
            scanned[scan.participant] += best
            undecided |= {scan.participant} if best[1:] else set()
        return cls(table, scanned, every, frozenset(undecided))

    def has_other_values(self, name: str) -> bool:
        """Whether someone's rows that no scan uses differ, in this column, from those in use."""
        cells = self.table.columns.get(name)
        return cells is not None and any(
            {cells[k] for k in rows} != {cells[k] for k in self.scanned[person]}
            for person, rows in self.every.items()
        )

    def filled(self, name: str) -> tuple[dict[str, list[int]], list[str]]:
        """Each person's rows with a value in this column, and who borrows another session's.

        Only a column that changes in nobody, such as sex, may be borrowed.
        """
        cells = [fold(cell) for cell in self.table.columns[name]]
        scanned, every = (
            {person: [k for k in places if cells[k] not in MISSING] for person, places in side}
            for side in (self.scanned.items(), self.every.items())
        )
        if torn := sorted(p for p in self.undecided if len({cells[k] for k in scanned[p]}) > 1):
            raise VoxfcError(
                f"{self.table.path}: '{name}' differs between the rows of {some(torn)}, and "
                "nothing shows which were scanned. Keep only those rows, or give the manifest "
                "the same 'session' or 'run' column."
            )
        is_fixed = all(len({cells[k] for k in places}) < 2 for places in every.values())
        borrowed = {
            p: rows[:1] for p, rows in every.items() if is_fixed and rows and not scanned[p]
        }
        return {p: rows for p, rows in scanned.items() if rows} | borrowed, sorted(borrowed)
