"""Each participant's covariates, from the manifest and an optional second table."""

import difflib
import math
import re
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import combinations
from pathlib import Path
from typing import Any

from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.formula import ParsedFormula
from voxfc_cli.inputs.manifest import Manifest
from voxfc_cli.inputs.tables import Table, column_name, read_table
from voxfc_cli.inputs.values import fold, levels, looks_numeric, match_ids, numbers, respelled

ID_COLUMNS = ("participant_id", "participant", "subject_id", "sub_id", "subject", "id")
SENTINELS = {-999.0, -99.0, 999.0, 9999.0}
MAX_CODE = 6


@dataclass
class Covariates:
    """Columns are interpreted only when asked for, so an unused one can hold anything."""

    manifest: Manifest
    extra: Table | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    _owners: list[str | None] = field(default_factory=list)

    @classmethod
    def read(cls, manifest: Manifest, path: Path | None) -> "Covariates":
        if path is None:
            return cls(manifest)
        table = read_table(path, ID_COLUMNS)
        ids = table.columns[next(name for name in ID_COLUMNS if name in table.columns)]
        matches = match_ids(manifest.sites, filter(None, ids), path)
        if not matches:
            raise VoxfcError(
                f"No id in {path} ({some(ids, 3)}) is in the manifest ({some(manifest.sites, 3)}). "
                "Use the manifest's participant_id."
            )
        owner = {given: own for own, given in matches.items()}
        owners = [owner.get(text) for text in ids]
        runs = table.columns.get("run", [""] * len(ids))
        lines = defaultdict(list)
        for key, line in zip(zip(owners, runs, strict=True), table.lines, strict=True):
            lines[key].append(line)
        for (person, _), found in lines.items():
            if person and len(found) > 1:
                raise VoxfcError(
                    f"{path}, lines {some(found)}: {person} is there more than once. Keep one row."
                )
        return cls(manifest, table, respelled(matches, path), _owners=owners)

    def _source(self, name: str) -> tuple[Table, list[Any]]:
        """The table that has a column, and the participant of each of its rows."""
        own = self.manifest.table
        if self.extra and name in self.extra.columns:
            return self.extra, self._owners
        if name not in own.columns and name != "site":
            known = [*own.columns, *(self.extra.columns if self.extra else ())]
            places = f"{own.path} or {self.extra.path}" if self.extra else own.path
            raise VoxfcError(f"There is no column '{name}' in {places}. {suggestion(name, known)}")
        return own, own.columns["participant_id"]

    def variable(self, name: str, formula: ParsedFormula) -> dict[str, str] | dict[str, float]:
        """A column as levels or as numbers, by what it holds and how the formula uses it."""
        key = column_name(name)
        if name in formula.categorical or key == "site":
            return self.factor(name, explicit=True)
        if name in formula.computed or looks_numeric(self._source(key)[0].columns[key]):
            return self.number(name, explicit=name not in formula.plain)
        return self.factor(name)

    def factor(self, name: str, explicit: bool = False) -> dict[str, str]:
        """The level of each participant who has one. `explicit` trusts look-alike levels."""
        name = column_name(name)
        if name == "site" and self._source(name)[0] is self.manifest.table:
            return self.manifest.sites
        table, owners = self._source(name)
        found = _by_participant(owners, levels(table.columns[name]))
        for person, values in found.items():
            if len(set(values)) > 1:
                raise VoxfcError(
                    f"{table.path}: '{name}' differs between the runs of {person} "
                    f"({some(values)}). A factor needs one value per participant."
                )
        for a, b in combinations(sorted({v[0] for v in found.values()}, key=fold)[:50], 2):
            text = (
                f"{table.path}: column '{name}' has both '{a}' and '{b}'. "
                "If they mean the same, spell them alike"
            )
            if (
                not explicit
                and a.isalpha()
                and len(a) == 1
                and len(b) > 2
                and fold(b[0]) == fold(a)
            ):
                raise VoxfcError(f"{text}; if not, write C({name}) in the formula.")
            if not re.search(r"\d", a + b) and difflib.SequenceMatcher(None, a, b).ratio() > 0.82:
                self.warnings.append(f"{text}.")
        return {person: values[0] for person, values in found.items()}

    def number(self, name: str, explicit: bool = False) -> dict[str, float]:
        """The value of each participant who has one. `explicit` trusts what look like codes."""
        name = column_name(name)
        table, owners = self._source(name)
        column = numbers(table, name, f"; if these are categories, write C({name})")
        found = _by_participant(owners, [None if math.isnan(v) else v for v in column])
        distinct = sorted({value for values in found.values() for value in values})
        where = f"{table.path}: column '{name}'"
        if (
            not explicit
            and 1 < len(distinct) <= MAX_CODE
            and distinct == [*range(1, len(distinct) + 1)]
        ):
            text = (
                f"{where} holds only {some(f'{v:g}' for v in distinct)}, which look like codes; as "
                f"a number its effect is per step of the code. Write C({name}) for categories, or "
                f"I({name}) for a number."
            )
            if len(distinct) == 2:
                raise VoxfcError(text)
            self.warnings.append(text)
        for value in SENTINELS.intersection(distinct[:1] + distinct[-1:]):
            self.warnings.append(f"{where} holds {value:g}. If that means missing, empty the cell.")
        if any(len(set(values)) > 1 for values in found.values()):
            self.notes.append(f"{where} differs between runs, so each participant's mean is used.")
        return {person: math.fsum(values) / len(values) for person, values in found.items()}


def _by_participant(owners: list[str | None], values: list[Any]) -> dict[str, list[Any]]:
    found = defaultdict(list)
    for owner, value in zip(owners, values, strict=True):
        if owner is not None and value is not None:
            found[owner].append(value)
    return found
