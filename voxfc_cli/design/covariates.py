"""Each observation's covariates, from the manifest and an optional second table."""

import math
import random
from collections import defaultdict
from collections.abc import Callable, Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voxfc_cli.connectivity.summary import FEWEST_REGIONS_FOR_MEAN_FC
from voxfc_cli.design import odd_values
from voxfc_cli.design.observations import CovariateRows, Observation, observations_of, with_sessions
from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.inputs.confounds.reading import mean_displacement
from voxfc_cli.inputs.manifest import CONDITION, Manifest, Scan
from voxfc_cli.inputs.tables import (
    MISSING_AMONG_NUMBERS,
    Table,
    column_name,
    levels,
    looks_numeric,
    match_ids,
    numbers,
    read_table,
    respelled,
)

if TYPE_CHECKING:  # formulaic brings pandas, which grouping scans does not need
    from voxfc_cli.design.formula import ParsedFormula

ID_COLUMNS = (
    *("participant_id", "participant", "subject_id", "sub_id", "subject", "id"),
    *("participantid", "subjectid", "subj_id", "subjid", "subid", "scandir_id", "src_subject_id"),
    *("subjectkey", "eid", "f.eid", "participant.eid"),  # NDA's, and UK Biobank's by each export
)
SITE_COLUMNS = (
    *("site_id", "site_name", "siteid", "center", "centre", "scanner", "scanner_id"),
    *("site_id_l", "ab_g_dyn_design_site"),  # ABCD's, up to release 5 and from release 6
)
NO_SITE = ""  # the site of someone whose cell is empty, where others have one
NAMED = "named in --leave-out"  # as a reason for going without a scan
MEAN_FD = "mean_fd"
MEAN_FC = "mean_fc"
# voxfc's own name, ABIDE's, MRIQC's, and others that tables use
MOTION_COLUMNS = (MEAN_FD, "func_mean_fd", "fd_mean", "meanfd", "mean_framewise_displacement")


class TooFewRegions(VoxfcError):
    """No scan has enough regions for `mean_fc`."""


def id_column(table: Table, people: Collection[str]) -> tuple[str, dict[str, str]]:
    """Find the first column of ids that names any of these people.

    Returns:
        The column's name, and each person's id as it is written there. If no column names any of
        them, the first column of ids and no matches.
    """
    names = [name for name in ID_COLUMNS if name in table.columns]
    for name in names:
        if matches := match_ids(people, filter(None, table.columns[name]), table.path):
            return name, matches
    return names[0], {}


def displacement_in_table(scan: Scan) -> float | None:
    """Return a scan's mean framewise displacement in mm, if its confounds table gives one."""
    return mean_displacement(scan.confounds)


def stand_in_for_mean_fc(n_regions: int) -> Callable[[Scan], float | None]:
    """Return a source of arbitrary values, to check a design with before any scan is extracted."""
    if n_regions < FEWEST_REGIONS_FOR_MEAN_FC:
        return lambda _: None
    return lambda scan: random.Random(scan.name).uniform(0.2, 0.8)


@dataclass
class Covariates:
    """The covariates of a study, by the name of each observation.

    Cells are interpreted only when asked for, so an unused row or column can hold anything.

    Attributes:
        manifest: The scans, and the first table of covariates.
        left_out: The scans that no stage uses.
        repeated: The column whose values keep a participant's scans apart.
        set_aside: The scans that only this analysis goes without, each with the reason. Their cells
            are not read.
        second: The table of --covariates, matched to the scans.
        averaged: For each number read so far that differs between runs, the observations in which
            it does.
        notes: Those made while matching the ids.
        warnings: Those of the columns read so far.
        displacement: Gives a scan's mean framewise displacement in mm, or None.
        mean_fc: Gives a scan's overall connectivity, or None if it has too few regions.
        minutes: Gives how long a scan's kept volumes last, or None if its TR is unknown.
    """

    manifest: Manifest
    left_out: Collection[Scan] = ()
    repeated: str | None = None
    set_aside: dict[Scan, str] = field(default_factory=dict)
    second: CovariateRows | None = None
    averaged: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    displacement: Callable[[Scan], float | None] = displacement_in_table
    mean_fc: Callable[[Scan], float | None] = lambda _: None
    minutes: Callable[[Scan], float | None] = lambda _: math.inf

    @classmethod
    def read(
        cls,
        manifest: Manifest,
        path: Path | None,
        leave_out: Collection[str] = (),
        repeated: str | None = None,
        set_aside: Collection[str] = (),
    ) -> "Covariates":
        """Read the second table, if there is one, and match its rows to the manifest's scans.

        Args:
            manifest: The scans.
            path: The table of --covariates, or None.
            leave_out: Names of participants or scans, as --leave-out gives them to `estimate-cov`.
            repeated: The column of --repeated, or None.
            set_aside: Such names, as --leave-out gives them to `regress`.
        """
        found = cls(manifest, manifest.named(leave_out), repeated and column_name(repeated))
        found.set_aside = {s: NAMED for s in manifest.named(set_aside) if s not in found.left_out}
        if found.set_aside and not found.scans:
            raise VoxfcError("--leave-out names every scan. Keep some.")
        if path is None:
            return found
        table = read_table(path, ID_COLUMNS)
        key, matches = id_column(table, manifest.sites)
        if not matches:
            raise VoxfcError(
                f"No id in {path} ({some(table.columns[key], 3)}) is in the manifest "
                f"({some(manifest.sites, 3)}). Use the manifest's participant_id."
            )
        owner = {given: own for own, given in matches.items()}
        owners = [owner.get(text) for text in table.columns[key]]
        found.second = CovariateRows.matched(table, owners, manifest, found.scans, found.repeated)
        found.notes += respelled(matches, path)
        return found

    def without(self, reasons: dict[Scan, str]) -> "Covariates":
        """Return a copy in which these scans are set aside too, each for its reason."""
        if second := self.second:
            kept = {scan: rows for scan, rows in second.of_scan.items() if scan not in reasons}
            unused = second.of_unused | {scan: second.of_scan[scan] for scan in reasons}
            second = replace(second, of_scan=kept, of_unused=unused)
        return replace(self, set_aside=self.set_aside | reasons, second=second)

    def with_own_warnings(self) -> "Covariates":
        """Return a copy whose warnings, those of averaging too, do not reach this one."""
        return replace(self, averaged={}, warnings=[])

    @cached_property
    def scans(self) -> list[Scan]:
        """The manifest's scans that are neither left out nor set aside."""
        left_out = {*self.left_out, *self.set_aside}
        return [scan for scan in self.manifest.scans if scan not in left_out]

    @cached_property
    def _by_person(self) -> list[CovariateRows]:
        """The manifest's rows, and then the second table's, by participant."""
        own = CovariateRows.of_manifest(with_sessions(self.manifest), self.manifest, self.scans)
        return [own, self.second] if self.second else [own]

    @cached_property
    def observations(self) -> list[Observation]:
        """The rows of an analysis: one for each participant, or each of their visits.

        Someone whose scans are all set aside keeps one row, since Step 1 was fitted with them.
        """
        visits: dict[Scan, str | None] = dict.fromkeys(self.scans)
        if self.repeated is not None:
            source = self._by_person[self._place_of(self.repeated, "--repeated: there")]
            visits = source.level_by_scan(self.repeated)
        in_use = {scan.participant for scan in self.scans}
        idle = {scan: None for scan in self.set_aside if scan.participant not in in_use}
        return observations_of(visits, self.repeated) + observations_of({**idle}, None)

    @cached_property
    def sources(self) -> list[CovariateRows]:
        """The manifest's rows, and then the second table's, by observation."""
        owners = {scan: found.name for found in self.observations for scan in found.scans}
        return [replace(rows, owners=owners) for rows in self._by_person]

    @property
    def column_names(self) -> list[str]:
        """The names of the columns in either table."""
        stated = [self.manifest.table, *(rows.table for rows in self._by_person[1:])]
        return list(dict.fromkeys(name for table in stated for name in table.columns))

    def is_derived(self, name: str) -> bool:
        """Return whether this is `mean_fd` or `mean_fc`, and comes from the scans, not a column."""
        name = column_name(name)
        if name in self.column_names:
            return False
        return name == MEAN_FC or (name == MEAN_FD and any(scan.confounds for scan in self.scans))

    def _derived(self, name: str) -> dict[str, float]:
        """Return each observation's `mean_fd` or `mean_fc`: the mean of its runs that have one."""
        measure = self.mean_fc if name == MEAN_FC else self.displacement
        runs = {
            found.name: [value for value in map(measure, found.scans) if value is not None]
            for found in self.observations
        }
        if any(runs.values()):
            return {owner: math.fsum(own) / len(own) for owner, own in runs.items() if own}
        if name == MEAN_FC:
            raise TooFewRegions(
                f"{MEAN_FC} needs at least {FEWEST_REGIONS_FOR_MEAN_FC} regions, and no scan of "
                f"{self.manifest.table.path} has as many. Extract more regions."
            )
        tables = some((scan.confounds for scan in self.scans if scan.confounds), 1)
        raise VoxfcError(
            f"No confounds table ({tables}) can be read for a framewise_displacement of each "
            f"volume. Give {self.manifest.table.path} a column '{MEAN_FD}'."
        )

    def _place_of(self, name: str, opening: str = "There") -> int:
        """Return which of the sources gives a column. `opening` begins the error if none does.

        The second table wins, but for those of --repeated and of a task's conditions, by which it
        was matched.
        """
        having = [k for k, rows in enumerate(self._by_person) if name in rows.table.columns]
        if having:
            is_key = name == self.repeated and name in self.manifest.table.columns
            return 0 if is_key or self._is_condition(name) else having[-1]
        places = " or ".join(str(rows.table.path) for rows in self._by_person)
        hint = suggestion(name, self.column_names)
        raise VoxfcError(f"{opening} is no column '{name}' in {places}. {hint}")

    def _is_condition(self, name: str) -> bool:
        """Return whether this is the column that --condition added."""
        return name == CONDITION and bool(self.manifest.conditions)

    def _source(self, name: str) -> CovariateRows:
        return self.sources[self._place_of(name)]

    def path_of(self, name: str) -> Path:
        """Return the path of the table that gives this column."""
        return self._source(name).table.path

    def level_of_each_scan(self, name: str) -> dict[Scan, str | None]:
        """Return each scan's level in a column, or None where it has none or its rows disagree."""
        source = self._by_person[self._place_of(column_name(name))]
        cells, found = levels(source.table.columns[column_name(name)]), {}
        for scan in self.scans:
            own = {cells[k] for k in source.of_scan.get(scan, ())} - {None}
            own = own or {cells[k] for k in source.all_rows.get(scan.participant, ())} - {None}
            found[scan] = own.pop() if len(own) == 1 else None
        return found

    def value_of_each_scan(self, name: str, must_be_number: bool) -> dict[Scan, Any]:
        """Return each scan's own number or level in a column, or None where it has none."""
        if self.is_derived(name):
            self._derived(name)  # raises if no scan has a value
            measure = self.mean_fc if name == MEAN_FC else self.displacement
            return {scan: measure(scan) for scan in self.scans}
        if name == "site" and not must_be_number:
            return {s: self.sites[row.name] or None for row in self.observations for s in row.scans}
        source = self._by_person[self._place_of(name, "there")]
        rows = replace(source, owners={scan: scan.name for scan in self.scans}).filled(name)[0]
        having = [scan for scan in self.scans if scan.name in rows]
        places = [rows[scan.name][0] for scan in having]
        cells = [source.table.columns[name][k] for k in places]
        values: list[Any] = levels(cells)
        if must_be_number or looks_numeric(cells):
            values = [None if math.isnan(k) else k for k in numbers(source.table, name, "", places)]
        return dict.fromkeys(self.scans) | dict(zip(having, values, strict=True))

    def identifiers(self, name: str) -> dict[str, list[str]]:
        """Return the distinct ids in this column, normally one, of each participant who has any."""
        cells: list[tuple[str, str | None]] = []
        if name == "site":
            cells += [(found.participant, self.sites[found.name]) for found in self.observations]
        else:
            source = self._by_person[self._place_of(name, "--cluster: there")]
            column = levels(source.table.columns[name], MISSING_AMONG_NUMBERS)
            for person, every in source.all_rows.items():
                scanned = [k for k in source.scanned[person] if column[k]]
                cells += [(person, column[k]) for k in scanned or every]
        found = defaultdict(list)
        for person, label in dict.fromkeys(cells):
            if label:
                found[person].append(label)
        return found

    def _advice_on(self, name: str) -> str:
        """Say how to keep apart the scans between which a column differs."""
        if self.repeated:
            return "To keep those runs apart, give --repeated a column that differs between them."
        return (
            f"To compare runs within people, add --repeated {name}, or --repeated with the column "
            "that names the visits."
        )

    def averaging_warnings(self) -> list[str]:
        """Return a warning for each number that was averaged over runs in which it differs."""
        unit = "row" if self.repeated else "participant"
        return [
            f"'{name}' differs between the runs of {counted(len(owners), unit)} "
            f"({some(sorted(owners), 3)}), so their mean is used. That hides the effect within "
            f"people, and can even reverse it. {self._advice_on(name)}"
            for name, owners in self.averaged.items()
        ]

    def _warn(self, texts: list[str]) -> None:
        self.warnings += [text for text in texts if text not in self.warnings]

    def where(self, name: str) -> str:
        """Return the table and the column, as a message about that column begins."""
        return f"{self.path_of(name)}: column '{name}'"

    def _values(self, name: str, read: Callable[[Table, list[int]], list[Any]]) -> dict[str, Any]:
        """Return each observation's values, one for each scan, as `read` makes them of its rows."""
        source, found = self._source(name), defaultdict(list)
        rows, borrowers = source.filled(name)
        text = (
            f"{source.table.path}: {some(borrowers)} have no '{name}' for the session or run that "
            "was scanned, so that of another row is used."
        )
        if borrowers:
            self._warn([text])
        owners = [person for person, places in rows.items() for _ in places]
        values = read(source.table, [k for places in rows.values() for k in places])
        for owner, value in zip(owners, values, strict=True):
            if value is not None:
                found[owner].append(value)
        return found

    def _first_levels(self, name: str) -> dict[str, str]:
        """Return each observation's first level in this column. Its scans' rows come first."""
        source = self._source(name)
        cells = source.table.columns[name]
        places = [(p, k) for p, rows in source.all_rows.items() for k in source.scanned[p] + rows]
        found = zip(places, levels(cells[k] for _, k in places), strict=True)
        return {person: level for (person, _), level in reversed(list(found)) if level}

    @cached_property
    def _extra_sites(self) -> dict[str, str]:
        """The site of each observation for which the second table gives one."""
        return self._first_levels("site") if self._has_extra_sites else {}

    @property
    def _has_extra_sites(self) -> bool:
        return self.second is not None and "site" in self.second.table.columns

    @cached_property
    def sites(self) -> dict[str, str]:
        """Each observation's site: the second table's where it gives one, else the manifest's.

        It is `NO_SITE` where neither gives one, unless that is so for everyone.
        """
        own = {found.name: found.scans[0].site for found in self.observations}
        if self._extra_sites and "site" not in self.manifest.table.columns:
            own = dict.fromkeys(own, NO_SITE)
        return own | self._extra_sites

    def site_warnings(self, rows: Collection[str]) -> list[str]:
        """Warn of these observations' sites that are empty, or are one number written two ways."""
        if "site" not in self.column_names:
            return []
        where = self.where("site")
        warnings = odd_values.padded_level_warnings(where, (self.sites[row] for row in rows))
        if self._has_extra_sites and (blank := [k for k in rows if k not in self._extra_sites]):
            outcome = "The manifest's site is used for them."
            if "site" not in self.manifest.table.columns:
                outcome = (
                    "They are analysed, and permuted among themselves, but count for no site. "
                    "Fill it in."
                )
            warnings.append(f"{where} is empty for {some(blank)}. {outcome}")
        return warnings

    def site_columns(self) -> dict[str, dict[str, str]]:
        """Return the sites under "site", or if there is just one, any columns like "scanner"."""
        known = {row: site for row, site in self.sites.items() if site != NO_SITE}
        if len(set(known.values())) > 1:
            return {"site": known}
        alike = [name for name in SITE_COLUMNS if name in self.column_names]
        return {name: self._first_levels(name) for name in alike}

    def variable(self, name: str, formula: "ParsedFormula") -> dict[str, str] | dict[str, float]:
        """Return a column as levels or numbers, by what it holds and how the formula uses it."""
        key = column_name(name)
        is_trial_type = self._is_condition(key) and name not in formula.computed
        if name in formula.categorical or key == "site" or is_trial_type:
            return self.factor(name, explicit=True)
        if self.is_derived(key):
            return self._derived(key)
        source = self._source(key)
        cells = [source.table.columns[key][k] for r in source.filled(key)[0].values() for k in r]
        if name in formula.computed or looks_numeric(cells):
            return self.number(name, explicit=name not in formula.plain)
        found = self.factor(name)
        if key != self.repeated:
            self._warn(odd_values.quantity_warnings(self.where(key), name, found.values()))
        return found

    def unused_levels(self, name: str) -> dict[str, str]:
        """Return what this column has for each scan that --leave-out names, without judging it."""
        if (name := column_name(name)) not in self.column_names:
            return {}
        source = self._source(name)
        cells = levels(source.table.columns[name], MISSING_AMONG_NUMBERS)
        found = {scan: {cells[k] for k in rows} for scan, rows in source.of_unused.items()}
        return {s.name: level for s, own in found.items() if len(own) == 1 and (level := own.pop())}

    def factor(self, name: str, explicit: bool = False, advice: str = "") -> dict[str, str]:
        """Return the level of each observation that has one.

        Args:
            name: The column.
            explicit: Whether to accept levels that look like one, such as 'm' and 'male'.
            advice: The remedy for a level that differs between runs, if --repeated would not help.
        """
        name = column_name(name)
        if name == "site" and not self._has_extra_sites:
            return self.sites
        table = self._source(name).table
        found = self._values(name, lambda _, rows: levels(table.columns[name][k] for k in rows))
        for person, values in found.items():
            if len(set(values)) > 1:
                raise VoxfcError(
                    f"{table.path}: '{name}' differs between the runs of {person} "
                    f"({some(values)}). {advice or self._advice_on(name)}"
                )
        level_of = {person: values[0] for person, values in found.items()}
        if not explicit and (pair := odd_values.initial_and_word(level_of.values())):
            raise VoxfcError(
                f"{self.where(name)} has both '{pair[0]}' and '{pair[1]}'. If they mean the same, "
                f"spell them alike; if not, write C({name}) in the formula."
            )
        self._warn(odd_values.level_warnings(self.where(name), level_of))
        return level_of

    def number(self, name: str, explicit: bool = False) -> dict[str, float]:
        """Return the value of each observation that has one, as the mean over its runs.

        Args:
            name: The column.
            explicit: Whether to accept, without a warning, numbers that look like codes.
        """
        name = column_name(name)
        if self.is_derived(name):
            return self._derived(name)

        def read(table: Table, rows: list[int]) -> list[float | None]:
            column = numbers(table, name, f"; if these are categories, write C({name})", rows)
            return [None if math.isnan(value) else value for value in column]

        found = self._values(name, read)
        distinct = sorted({value for values in found.values() for value in values})
        where = self.where(name)
        if varying := [owner for owner, values in found.items() if len(set(values)) > 1]:
            self.averaged[name] = varying
        if not explicit and odd_values.look_like_categories(name, distinct, len(found)):
            text = (
                f"{where} holds only {some(f'{v:g}' for v in distinct)}, which look like codes; as "
                f"a number its effect is per step of the code. Write C({name}) for categories, or "
                f"I({name}) for a number."
            )
            if distinct == [1, 2] and name != self.repeated:
                raise VoxfcError(f"{text} {self._advice_on(name)}" if varying else text)
            self._warn([text])
        self._warn(odd_values.number_warnings(where, found))
        return {person: math.fsum(values) / len(values) for person, values in found.items()}
