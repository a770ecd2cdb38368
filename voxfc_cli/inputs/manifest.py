"""The manifest: one row per scan."""

import math
import os
from collections.abc import Collection, Hashable, Iterable, Sequence
from dataclasses import dataclass, field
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

ONLY_SITE = "all"
MAX_TR_SECONDS = 30
FILE_COLUMNS = ("bold", "mask", "confounds", "outliers")


@dataclass(frozen=True)
class Scan:
    participant: str
    run: str
    site: str
    bold: Path
    mask: Path | None
    confounds: Path | None
    tr: float | None
    denoised_by: str = ""  # the pipeline that has cleaned it already
    outliers: Path | None = None  # and that pipeline's table of the volumes that it censored
    row: int = field(default=0, compare=False)  # its place in the table

    @property
    def name(self) -> str:
        return f"{self.participant}:{self.run}" if self.run else self.participant


@dataclass(frozen=True)
class Manifest:
    """`scans` are sorted, so that nothing depends on the order of the rows."""

    table: Table
    scans: list[Scan]

    @property
    def sites(self) -> dict[str, str]:
        return {scan.participant: scan.site for scan in self.scans}

    def named(self, texts: Iterable[str]) -> list[Scan]:
        """The scans meant by participant ids, or by ID:RUN."""
        names, people, chosen = {scan.name for scan in self.scans}, self.sites, set()
        for text in texts:
            found = text if text in names else match_ids([text], people, self.table.path).get(text)
            if found is None:
                raise VoxfcError(
                    f"{self.table.path} has no participant '{text}'. {suggestion(text, people)}"
                )
            chosen.add(found)
        return [scan for scan in self.scans if {scan.name, scan.participant} & chosen]

    def without(self, texts: Iterable[str]) -> list[Scan]:
        left_out = set(self.named(texts))
        return [scan for scan in self.scans if scan not in left_out]

    def choose(self, participants: Collection[str], sites: Collection[str]) -> list[Scan]:
        """The scans of these participants and sites; all, where none are named."""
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

    def lookalikes(self) -> list[str]:
        """Warnings about ids that may be one person written in two ways."""
        ids = list(self.sites)
        return [
            f"{self.table.path}: {some(ids[k] for k in rows)} are taken as different people. If "
            "they are one, write the id one way and add a 'run' column."
            for rows in _repeats([bare_id(text) for text in ids])
        ]

    def forms_of_one_acquisition(self) -> list[str]:
        """A warning about rows that hold the same minutes in the scanner, such as echoes."""
        keys = [(s.participant, s.bold.parent, acquisition(s.bold.name)) for s in self.scans]
        groups = [[self.scans[k] for k in rows] for rows in _repeats(keys)]
        kinds = sorted({key for scans in groups for key in differing(s.bold.name for s in scans)})
        return [
            f"{self.table.path}: the scans of {some(scans[0].participant for scans in groups)} "
            f"differ only in {some(kinds) or 'their ending'}, so they are one acquisition, but "
            "are averaged as runs. Keep one row for each acquisition."
        ] * bool(groups)


def read_manifest_table(path: Path) -> Table:
    return read_table(path, ("participant_id", "bold"))


def read_manifest(path: Path) -> Manifest:
    return parse_manifest(read_manifest_table(path))


def _repeats(keys: Sequence[Hashable]) -> list[list[int]]:
    return repeats(dict(enumerate(keys)))


def parse_manifest(table: Table) -> Manifest:
    manifest, faults = manifest_faults(table)
    if faults:
        raise VoxfcError("\n".join(faults[:20]))
    return manifest


def manifest_faults(table: Table) -> tuple[Manifest, list[str]]:
    """The manifest as far as it can be read, and every fault in its rows."""
    table.require("participant_id", "bold")
    count, faults = len(table.lines), []
    sites = levels(table.columns.get("site", [ONLY_SITE] * count), {"", "n/a", "nan", "#n/a"})
    runs = levels(table.columns.get("run", [""] * count))
    trs = numbers(table, "tr") if "tr" in table.columns else [math.nan] * count

    def lines(rows: Sequence[int]) -> str:
        return f"{table.path}, line{'s' * (len(rows) > 1)} {some(table.lines[k] for k in rows)}"

    def file(cell: str) -> Path | None:
        return None if cell.casefold() in MISSING else locate(cell, table.path.parent)

    def denoiser(row: dict[str, str]) -> str:
        return "" if (cell := row.get("denoised_by", "")).casefold() in MISSING else cell

    ids = table.columns["participant_id"]
    for name, cells in (("participant_id", ids), ("bold", table.columns["bold"]), ("site", sites)):
        if blank := [k for k, cell in enumerate(cells) if not cell]:
            faults.append(f"{lines(blank)}: '{name}' is empty. Fill it in, or remove the row.")
    if odd := [k for k, tr in enumerate(trs) if tr <= 0 or tr > MAX_TR_SECONDS]:
        faults.append(f"{lines(odd)}: 'tr' is {trs[odd[0]]:g}. Give it in seconds, such as 2.")

    scans = [
        Scan(
            row["participant_id"],
            run or "",
            site or "",
            locate(row["bold"], table.path.parent),
            file(row.get("mask", "")),
            file(row.get("confounds", "")),
            None if math.isnan(tr) else tr,
            denoiser(row),
            file(row.get("outliers", "")) if denoiser(row) else None,
            place,
        )
        for place, row, run, site, tr in zip(
            range(count), table.rows(), runs, sites, trs, strict=True
        )
    ]
    for rows in _repeats([scan.name for scan in scans]):
        faults.append(
            f"{lines(rows)}: participant {scans[rows[0]].name} is there more than once. Remove "
            "the duplicate, or tell the scans apart in a 'run' column."
        )
    paths = [os.path.abspath(scan.bold) for scan in scans]
    for rows in _repeats([path if table.columns["bold"][k] else k for k, path in enumerate(paths)]):
        faults.append(f"{lines(rows)}: all name {scans[rows[0]].bold}. Give each row its own scan.")
    for rows in _repeats(ids):
        if len({sites[k] for k in rows}) > 1:
            faults.append(f"{lines(rows)}: {ids[rows[0]]} is at several sites. Keep one site each.")
    named = [scan for scan, cell in zip(scans, table.columns["bold"], strict=True) if cell]
    return Manifest(table, sorted(named, key=lambda scan: (scan.participant, scan.run))), faults
