"""Read and check a manifest, which is a table with one row for each scan."""

import math
import os
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.bids import acquisition, differing
from voxfc_cli.inputs.sources import locate, repeats
from voxfc_cli.inputs.tables import (
    MISSING,
    Table,
    bare_id,
    fold,
    levels,
    match_ids,
    numbers,
    read_table,
)

ONLY_SITE = "all"  # everyone's site in a manifest that has no such column
MAX_TR_SECONDS = 30
FILE_COLUMNS = ("bold", "mask", "confounds", "outliers")
TIMESERIES = "timeseries"  # in place of 'bold'. Beside it, this is a covariate like any other.
# These mean something only with --condition. Otherwise they are covariates like any other.
EVENTS, CONDITION = "events", "condition"


@dataclass(frozen=True)
class Scan:
    """One row of a manifest, or with --condition one condition of such a row.

    Attributes:
        participant: The participant's id.
        run: What tells a participant's scans apart, or "" if the manifest gives nothing. For a
            condition it is RUN:CONDITION, or the condition alone.
        site: Where the participant was scanned.
        bold: The image of the time series, or the table of its regions' series.
        mask: The image of the voxels that may be used.
        confounds: The table of confounds.
        tr: The repetition time in seconds, if the manifest gives it.
        denoised_by: The pipeline that has cleaned the scan already, or "".
        outliers: That pipeline's table of the volumes that it censored.
        events: The table of a task's events, which is known only with --condition.
        condition: The trial type within which connectivity is measured, or "" for the whole scan.
        is_series: Whether `bold` is such a table.
        row: The row's place in the table, counted from 0.
    """

    participant: str
    run: str
    site: str
    bold: Path
    mask: Path | None
    confounds: Path | None
    tr: float | None
    denoised_by: str = ""
    outliers: Path | None = None
    events: Path | None = None
    condition: str = ""
    is_series: bool = False
    row: int = field(default=0, compare=False)

    @property
    def name(self) -> str:
        """The name by which users refer to the scan: ID, or ID:RUN."""
        return f"{self.participant}:{self.run}" if self.run else self.participant

    @property
    def whole(self) -> "Scan":
        """The scan that this is one condition of, or else the scan itself."""
        if not self.condition:
            return self
        run = self.run.removesuffix(self.condition).removesuffix(":")
        return replace(self, run=run, condition="")


def scan_column(columns: Mapping[str, list[str]]) -> str:
    """Return the column that names a manifest's scans: 'bold', or 'timeseries' without that."""
    has_images = any(cell.casefold() not in MISSING for cell in columns.get("bold", ()))
    return TIMESERIES if TIMESERIES in columns and not has_images else "bold"


def file_columns(columns: Mapping[str, list[str]]) -> dict[str, str]:
    """Return those of a manifest's columns that name files, by the field of `Scan` they fill."""
    known = {name: name for name in FILE_COLUMNS} | {"bold": scan_column(columns)}
    return {role: name for role, name in known.items() if name in columns}


def by_file(scans: Iterable[Scan]) -> list[list[Scan]]:
    """Return the scans in order, with the conditions of one file in a list together."""
    found: dict[str, list[Scan]] = {}
    for scan in scans:
        found.setdefault(scan.whole.name, []).append(scan)
    return list(found.values())


@dataclass(frozen=True)
class Manifest:
    """A manifest's table and its scans.

    Attributes:
        table: The cells as they were read, with any covariates.
        scans: The scans by participant and run, so that nothing depends on the order of the rows.
    """

    table: Table
    scans: list[Scan]

    @property
    def sites(self) -> dict[str, str]:
        """The site of each participant."""
        return {scan.participant: scan.site for scan in self.scans}

    @property
    def has_series(self) -> bool:
        """Whether its files are tables of region series, and not images."""
        return scan_column(self.table.columns) == TIMESERIES

    def named(self, texts: Iterable[str]) -> list[Scan]:
        """Return the scans that these texts name, each of which is a participant's id or ID:RUN.

        A scan's name stands for all of its conditions, and ID:RUN:CONDITION for one.
        """
        names = {name for scan in self.scans for name in (scan.name, scan.whole.name)}
        people, chosen = self.sites, set()
        for text in texts:
            found = text if text in names else match_ids([text], people, self.table.path).get(text)
            if found is None:
                raise VoxfcError(
                    f"{self.table.path} has no participant '{text}'. {suggestion(text, people)}"
                )
            chosen.add(found)
        return [s for s in self.scans if {s.name, s.whole.name, s.participant} & chosen]

    def without(self, texts: Iterable[str]) -> list[Scan]:
        """Return the scans that these texts do not name."""
        left_out = set(self.named(texts))
        return [scan for scan in self.scans if scan not in left_out]

    def choose(self, participants: Collection[str], sites: Collection[str]) -> list[Scan]:
        """Return the scans of these participants at these sites. An empty collection means all."""
        known = {fold(site): site for site in self.sites.values()}
        for site in sites:
            if fold(site) not in known:
                raise VoxfcError(
                    f"{self.table.path} has no site '{site}'. {suggestion(site, known.values())}"
                )
        scans = self.named(participants) if participants else self.scans
        chosen = [scan for scan in scans if not sites or fold(scan.site) in map(fold, sites)]
        if not chosen:
            raise VoxfcError(
                f"No scan of {self.table.path} fits both --participant and --site. Drop one."
            )
        return chosen

    @property
    def conditions(self) -> list[str]:
        """The conditions that the scans are split into, if they are."""
        return sorted({scan.condition for scan in self.scans if scan.condition})

    def events_of(self, scan: Scan) -> Path | None:
        """Return the events file that a scan's row names, if it names one."""
        cells = self.table.columns.get(EVENTS)
        if cells is None or cells[scan.row].casefold() in MISSING:
            return None
        return locate(cells[scan.row], self.table.path.parent)

    def require_events(self) -> None:
        """Raise `VoxfcError` unless the scans can be split by condition."""
        if CONDITION in self.table.columns:
            raise VoxfcError(
                f"{self.table.path} has a column '{CONDITION}' of its own, and --condition adds "
                "one of that name. Rename the manifest's."
            )
        if not any(map(self.events_of, self.scans)):
            raise VoxfcError(
                f"{self.table.path} names no events file, which --condition needs. Give each "
                f"scan's events.tsv in a column '{EVENTS}', or make the manifest with `voxfc "
                "manifest fmriprep FOLDER --raw BIDS_FOLDER`."
            )

    def by_condition(self, conditions: Mapping[str, list[str]] | None) -> "Manifest":
        """Return a manifest with a row for each condition of each scan, and a column that names it.

        `conditions` has them by the scan's name, and a scan that it lacks is given them all. With
        None, the manifest stays as it is.
        """
        if conditions is None:
            return self
        every = sorted({name for own in conditions.values() for name in own})
        scans, rows = list[Scan](), list[int]()
        for scan in self.scans:
            events = self.events_of(scan)
            for name in conditions.get(scan.name, every):
                run = f"{scan.run}:{name}" if scan.run else name
                scans.append(replace(scan, run=run, events=events, condition=name, row=len(rows)))
                rows.append(scan.row)
        columns = {name: [cells[k] for k in rows] for name, cells in self.table.columns.items()}
        columns |= {"run": [s.run for s in scans], CONDITION: [s.condition for s in scans]}
        lines = [self.table.lines[k] for k in rows]
        return Manifest(replace(self.table, columns=columns, lines=lines), scans)

    def lookalikes(self) -> list[str]:
        """Return warnings about ids that may be one person written in two ways."""
        return [
            f"{self.table.path}: {some(ids)} are taken as different people. If they are one, "
            "write the id one way and add a 'run' column."
            for ids in repeats({text: bare_id(text) for text in self.sites})
        ]

    def forms_of_one_acquisition(self) -> list[str]:
        """Return a warning if some rows hold the same minutes in the scanner, as echoes do."""
        keys = [(s.participant, s.bold.parent, acquisition(s.bold.name)) for s in self.scans]
        groups = [[self.scans[k] for k in rows] for rows in repeats(dict(enumerate(keys)))]
        if not groups:
            return []
        kinds = sorted({key for scans in groups for key in differing(s.bold.name for s in scans)})
        return [
            f"{self.table.path}: the scans of {some(scans[0].participant for scans in groups)} "
            f"differ only in {some(kinds) or 'their ending'}, so they are one acquisition, but "
            "are averaged as runs. Keep one row for each acquisition."
        ]


def read_manifest_table(path: Path, text: str = "") -> Table:
    """Return a manifest's cells, without checking its rows. `text` is its content, if known."""
    return read_table(path, ("participant_id", "bold", TIMESERIES), text)


def read_manifest(path: Path) -> Manifest:
    """Return the manifest in a file, or raise `VoxfcError` if its rows have faults."""
    return parse_manifest(read_manifest_table(path))


def parse_manifest(table: Table) -> Manifest:
    """Return the manifest in a table, or raise `VoxfcError` with its first 20 faults."""
    manifest, faults = manifest_faults(table)
    if faults:
        raise VoxfcError("\n".join(faults[:20]))
    return manifest


def manifest_faults(table: Table) -> tuple[Manifest, list[str]]:
    """Return the manifest as far as it can be read, and a message for each fault in its rows."""
    column, roles = scan_column(table.columns), file_columns(table.columns)
    table.require("participant_id", column)
    ids, bolds, faults = table.columns["participant_id"], table.columns[column], []
    sites = levels(table.columns.get("site", [ONLY_SITE] * len(ids)), {"", "n/a", "nan", "#n/a"})
    runs = levels(table.columns.get("run", [""] * len(ids)))
    trs = numbers(table, "tr") if "tr" in table.columns else [math.nan] * len(ids)

    def lines(rows: Sequence[int]) -> str:
        noun = "lines" if len(rows) > 1 else "line"
        return f"{table.path}, {noun} {some(table.lines[k] for k in rows)}"

    for name, cells in (("participant_id", ids), (column, bolds), ("site", sites)):
        if blank := [k for k, cell in enumerate(cells) if not cell]:
            people = some(dict.fromkeys(ids[k] for k in blank if ids[k]))
            whose = f" for {people}" if people else ""
            faults.append(
                f"{lines(blank)}: '{name}' is empty{whose}. Fill it in, or remove the row."
            )
    if column == "bold" and TIMESERIES in table.columns and not all(bolds):
        faults.append(f"{table.path}: one run cannot mix 'bold' with '{TIMESERIES}'. Keep one.")
    if odd := [k for k, tr in enumerate(trs) if tr <= 0 or tr > MAX_TR_SECONDS]:
        faults.append(f"{lines(odd)}: 'tr' is {trs[odd[0]]:g}. Give it in seconds, such as 2.")

    scans, folder = [], table.path.parent
    for k, row in enumerate(table.rows()):
        filled = {name: cell for name, cell in row.items() if cell.casefold() not in MISSING}
        files = {role: locate(filled[k], folder) for role, k in roles.items() if k in filled}
        scan = Scan(
            participant=ids[k],
            run=runs[k] or "",
            site=sites[k] or "",
            bold=files.get("bold") or locate(bolds[k], folder),  # even if it reads as missing
            mask=files.get("mask") if column == "bold" else None,
            confounds=files.get("confounds"),
            tr=None if math.isnan(trs[k]) else trs[k],
            denoised_by=filled.get("denoised_by", ""),
            outliers=files.get("outliers") if "denoised_by" in filled else None,
            is_series=column == TIMESERIES,
            row=k,
        )
        scans.append(scan)
    named = [scan for scan in scans if bolds[scan.row]]
    for rows in repeats({scan.row: scan.name for scan in scans}):
        faults.append(
            f"{lines(rows)}: participant {scans[rows[0]].name} is there more than once. Remove "
            "the duplicate, or tell the scans apart in a 'run' column."
        )
    for rows in repeats({scan.row: os.path.abspath(scan.bold) for scan in named}):
        faults.append(f"{lines(rows)}: all name {scans[rows[0]].bold}. Give each row its own scan.")
    for rows in repeats(dict(enumerate(ids))):
        if len({sites[k] for k in rows}) > 1:
            faults.append(f"{lines(rows)}: {ids[rows[0]]} is at several sites. Keep one site each.")
    return Manifest(table, sorted(named, key=lambda scan: (scan.participant, scan.run))), faults
