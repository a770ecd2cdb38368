"""Which groups a design lost with the rows that were left out, so that messages can say why."""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import pandas as pd

from voxfc_cli.design.covariates import NAMED, Covariates
from voxfc_cli.design.odd_values import MAX_CODE
from voxfc_cli.errors import listed, some
from voxfc_cli.inputs.tables import column_name, fold

MISSING = "missing "  # begins the reason of a row that lacks the variables named after it
NO_ROW = "no row in "  # takes its place where the table of --covariates lacks the participant
Group = tuple[str, ...]  # a level of each of some variables


def _reads_from(path: Path, frame: pd.DataFrame, covariates: Covariates) -> bool:
    """Return whether any of the formula's variables comes from this table."""
    stated = set(map(column_name, frame)).intersection(covariates.column_names)
    return any(covariates.path_of(name) == path for name in stated)


@dataclass(frozen=True)
class LostGroups:
    """The groups of the rows that are analysed, and of those that are not.

    Attributes:
        groups: For each variable that is a factor or has few values, the level of each row that
            has one. A scan that --leave-out names counts as a row.
        reasons: Why each row that is not analysed was left out.
    """

    groups: dict[str, dict[str, str]]
    reasons: dict[str, str]

    @classmethod
    def of(
        cls, frame: pd.DataFrame, left_out: dict[str, str], covariates: Covariates
    ) -> "LostGroups":
        """Gather the groups from the formula's variables, for which `frame` has every row."""
        unused = dict.fromkeys(covariates.left_out, NAMED) | covariates.set_aside
        chosen = set(unused.values())
        reasons = {row: why for row, why in left_out.items() if why not in chosen}
        reasons |= {scan.name: why for scan, why in unused.items()}
        if (second := covariates.second) and _reads_from(second.table.path, frame, covariates):
            for found in covariates.observations:
                is_incomplete = reasons.get(found.name, "").startswith(MISSING)
                if is_incomplete and found.participant not in second.of_person:
                    reasons[found.name] = f"{NO_ROW}{second.table.path}"
        groups = {}
        for name in frame:
            values = frame[name].dropna()
            if values.dtype != float:
                groups[name] = dict(values.items())
            elif values.nunique() <= MAX_CODE and not covariates.is_derived(name):
                groups[name] = {row: f"{value:g}" for row, value in values.items()}
            else:
                continue
            groups[name] |= covariates.unused_levels(name)
        return cls(groups, reasons)

    def why(self, rows: Iterable[str], needed: str = "") -> str:
        """Return the end of a sentence that says why these rows were left out, and the remedy.

        `needed` is a variable that the analysis cannot do without.
        """
        by_reason = defaultdict(list)
        for row in rows:
            by_reason[self.reasons[row]].append(row)
        causes = "; ".join(f"{reason}: {some(own, 3)}" for reason, own in by_reason.items())
        columns, remedies = [], []
        for reason in by_reason:
            if reason.startswith(MISSING):
                columns += reason.removeprefix(MISSING).split(", ")
            elif reason.startswith(NO_ROW):
                remedies.append("add their rows, or correct their ids there")
            else:
                remedies += [f"change {flag}" for flag in re.findall(r"--[a-z-]+", reason)]
        if columns:
            names = listed(list(dict.fromkeys(columns)))
            apart = "" if needed in columns else f", or study {names} in a separate analysis"
            remedies.append(f"fill in {names}{apart}")
        return f"left out ({causes}). To keep them, {', and '.join(dict.fromkeys(remedies))}."

    def _members(self, names: Sequence[str]) -> tuple[dict[Group, list[str]], ...]:
        """Return the analysed rows of each group of these variables, and then the others."""
        kept: dict[Group, list[str]] = defaultdict(list)
        lost: dict[Group, list[str]] = defaultdict(list)
        columns = [self.groups[name] for name in names]
        for row in columns[0]:
            if all(row in column for column in columns):
                side = lost if row in self.reasons else kept
                side[tuple(fold(column[row]) for column in columns)].append(row)
        return dict(kept), dict(lost)

    def _describe(self, names: Sequence[str], groups: Iterable[list[str]]) -> str:
        """Name the groups that have these rows, as in "group 'a' and visit 'post'"."""
        texts = (listed([f"{k} '{self.groups[k][rows[0]]}'" for k in names]) for rows in groups)
        return some(texts, 4)

    def _sentence(self, names: Sequence[str], groups: list[list[str]]) -> list[str]:
        """Return a sentence on the whole groups that have these rows, if there are any."""
        if not groups:
            return []
        rows = [row for own in groups for row in own]
        return [f"All those with {self._describe(names, groups)} were {self.why(rows)}"]

    def _emptied(self, *names: str) -> list[list[str]]:
        """Return the rows of each group of these variables in which nobody is analysed."""
        if not self.groups.keys() >= set(names):
            return []
        kept, lost = self._members(names)
        return [rows for group, rows in lost.items() if group not in kept]

    def of_level(self, name: str, level: str) -> list[str]:
        """Return a sentence on why nobody is analysed at this level, if some were left out."""
        own = [k for k in self._emptied(name) if fold(self.groups[name][k[0]]) == fold(level)]
        return self._sentence([name], own)

    def of_constant(self, name: str) -> list[str]:
        """Return a sentence on the rows that might have given a variable other values, if any."""
        if emptied := self._emptied(name):
            return self._sentence([name], emptied)
        known = self.groups.get(name, {})
        others = [row for row in self.reasons if row not in known]
        return [f"The others were {self.why(others, name)}"] if others else []

    def of_crossings(self, names: Iterable[str]) -> list[str]:
        """Return a sentence on the first two of these variables that lost a combination."""
        for pair in combinations(names, 2):
            if emptied := self._emptied(*pair):
                return self._sentence(pair, emptied)
        return []

    def remarks(self, names: Iterable[str]) -> tuple[list[str], list[str]]:
        """Return notes and warnings on these factors' levels that lost all rows, or all but one.

        A level that only --leave-out or --where emptied gets a note, since that may be the intent.
        """
        notes, warnings = [], []
        for name in names:
            emptied = self._emptied(name)
            named = [rows for rows in emptied if all(self.reasons[row] == NAMED for row in rows)]
            if named:
                notes.append(f"--leave-out names all those with {self._describe([name], named)}.")
            emptied = [rows for rows in emptied if rows not in named]
            outside = [k for k in emptied if all("--where" in self.reasons[row] for row in k)]
            if outside:
                notes.append(f"--where keeps none of those with {self._describe([name], outside)}.")
            warnings += self._sentence([name], [rows for rows in emptied if rows not in outside])
            kept, lost = self._members([name])
            if thinned := [rows for k, rows in lost.items() if len(kept.get(k, ())) == 1]:
                others = [row for rows in thinned for row in rows]
                text = f"All but one of those with {self._describe([name], thinned)}"
                warnings.append(f"{text} were {self.why(others)}")
        return notes, warnings
