"""The rows of an analysis: a participant's scans together, or with --repeated one visit's."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

from voxfc_cli.inputs.bids import entities
from voxfc_cli.inputs.design.covariate_rows import SESSION_COLUMNS
from voxfc_cli.inputs.tables.manifest import Manifest, Scan
from voxfc_cli.inputs.tables.reading import Table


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
