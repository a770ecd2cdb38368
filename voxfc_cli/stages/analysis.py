"""What an analysis is made from, and whether stored results still answer to it."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from voxfc_cli.errors import VoxfcError, command, counted, some, suggestion
from voxfc_cli.files import fingerprint, relative_path
from voxfc_cli.inputs.covariate_rows import SESSION_COLUMNS, VISIT_COLUMNS
from voxfc_cli.inputs.labels import find_pair, find_region
from voxfc_cli.inputs.sources import describe, has_changed
from voxfc_cli.model import Array
from voxfc_cli.model.methods import drawing_on
from voxfc_cli.settings import RegressSettings
from voxfc_cli.stages.cohort import Checked, Cohort, beside
from voxfc_cli.stages.grouping import CannotFit, Grouping, Unit
from voxfc_cli.stages.upgrade import RESULTS_REVISION, as_asked_today, outdated_results
from voxfc_cli.store.artifacts import Header
from voxfc_cli.store.results import ResultsFolder
from voxfc_cli.store.run import RunFolder


def choose_pairs(settings: RegressSettings, names: dict[int, str]) -> Array:
    """Pairs × 2 labels, lowest first, in order."""
    pairs = {find_pair(text, names) for text in settings.pair}
    if settings.seed_roi:
        seed = find_region(settings.seed_roi, names)
        pairs |= {(min(seed, other), max(seed, other)) for other in names if other != seed}
    if len(names) < 2:
        raise VoxfcError("The run has one region, and a pair needs two. Extract with more --roi.")
    return np.array(sorted(pairs) or list(combinations(names, 2)))


@dataclass(frozen=True)
class Analysis:
    """An analysis whose scans are all there. Its Step 1 fits need not be."""

    grouping: Grouping
    settings: RegressSettings
    pairs: Array
    units: list[Unit]

    @classmethod
    def prepare(cls, grouping: Grouping, settings: RegressSettings) -> "Analysis":
        pairs = choose_pairs(settings, grouping.cohort.names)
        grouping.cohort.require(grouping.scans(grouping.groups))
        return cls(
            grouping, settings, pairs, grouping.units(grouping.groups, np.unique(pairs).tolist())
        )

    @property
    def methods(self) -> list[str]:
        return list(dict.fromkeys(self.settings.method))

    @property
    def labels(self) -> list[int]:
        return np.unique(self.pairs).tolist()

    @property
    def folder(self) -> ResultsFolder:
        return ResultsFolder(self.grouping.cohort.run.results_folder(self.settings.name))

    @cached_property
    def kept_units(self) -> list[Unit]:
        """All but those named in --leave-out-fit, which every method goes without."""
        names, leave = [unit.name for unit in self.units], self.settings.leave_out_fit
        for text in set(leave) - set(names):
            raise VoxfcError(
                f"--leave-out-fit: there is no fit '{text}'. {suggestion(text, names)}"
            )
        return [unit for unit in self.units if unit.name not in leave]

    @cached_property
    def _checked(self) -> dict[Unit, Checked]:
        wanted = self.kept_units if drawing_on("fits", self.methods) else []
        return {unit: self.grouping.check(unit) for unit in wanted}

    @cached_property
    def lacking(self) -> list[Unit]:
        """The fits that some method needs, and that are missing, stale or failed."""
        return [unit for unit, found in self._checked.items() if found.state != "done"]

    @cached_property
    def fits(self) -> dict[Unit, Header]:
        """The fits in use. A region that lacks one group's fit has none, so nobody drops out."""
        incomplete = {unit.roi for unit in self.lacking}
        return {u: found.header for u, found in self._checked.items() if u.roi not in incomplete}

    @property
    def numeric_fits(self) -> dict[Unit, Header]:
        return {unit: header for unit, header in self.fits.items() if header["scans"]}

    def why_lacking(self) -> str:
        """What is wrong with the lacking fits, and the remedy."""
        grouping = self.grouping
        try:
            grouping.require_one_grid(dict.fromkeys(unit.group for unit in self.lacking))
        except CannotFit as error:
            return str(error)
        states = {unit.name: self._checked[unit].state for unit in self.lacking}
        if waiting := [f"{name} ({state})" for name, state in states.items() if state != "failed"]:
            return (
                f"{grouping.cohort.run.path} lacks {counted(len(waiting), 'Step 1 fit')}: "
                f"{some(waiting, 3)}. Run `{grouping.command}`."
            )
        return (
            f"{counted(len(states), 'Step 1 fit')} did not converge: {some(states)}. Fit larger "
            "groups, or name each with --leave-out-fit GROUP:ROI to go on without it."
        )

    def require_an_answer(self) -> None:
        """Lacking fits stop an analysis only where it would have nothing to lead with."""
        leaders = self.methods if self.settings.primary == "auto" else [self.settings.primary]
        if self.lacking and not drawing_on("scans", leaders):
            raise VoxfcError(self.why_lacking())

    def has_other_fits(self, record: Header) -> bool:
        """Whether Step 1 has gone on since these results. Deleting fits does not spoil them."""
        if "fits" not in record or {u.name for u in self.lacking} - set(record["lacking_fits"]):
            return False
        return record["fits"] != self._fits_stamp

    @property
    def _fits_stamp(self) -> str:
        return fingerprint([(unit.name, h.get("revision")) for unit, h in self.fits.items()])

    def visits_stamp(self, columns: list[str], has_table: bool) -> str:
        """What ties each scan to its covariates, in the manifest and in a second table."""
        manifest = self.grouping.cohort.manifest
        names = [*columns, *(*SESSION_COLUMNS, *VISIT_COLUMNS) * has_table]
        cells = [manifest.table.columns[name] for name in names if name in manifest.table.columns]
        return fingerprint([(s.name, [c[s.row] for c in cells]) for s in manifest.scans])

    def provenance(self, columns: list[str]) -> Header:
        """The settings and inputs. `columns` are the covariates that the formula uses."""
        cohort = self.grouping.cohort
        table = cohort.manifest.table.columns
        cells = [table[name] for name in ("participant_id", "site", *columns) if name in table]
        inputs = fingerprint(
            [(unit.name, unit.fingerprint) for unit in self.units],
            [cohort.names[label] for label in self.labels],
            self.grouping.settings.model_dump(exclude_defaults=True),
            sorted(zip(*cells, strict=True)),
        )
        stored = stored_settings(self.settings, cohort.run)
        source = describe(self.settings.covariates) if self.settings.covariates else None
        visits = self.visits_stamp(columns, source is not None)
        return {
            "settings": stored,
            "columns": columns,
            "inputs": inputs,
            "fits": self._fits_stamp,
            "lacking_fits": [unit.name for unit in self.lacking],
            "covariates_source": source,
            "visits": visits,
            "revision": RESULTS_REVISION,
            "fingerprint": fingerprint(stored, inputs, source and source["digest"], visits),
        }


def stored_settings(settings: RegressSettings, run: RunFolder) -> Header:
    stored = settings.model_dump(mode="json", exclude={"name"})
    if settings.covariates:
        stored["covariates"] = relative_path(settings.covariates, run.path)
    return stored


def recorded_settings(cohort: Cohort, name: str, record: Header) -> RegressSettings:
    stored = as_asked_today(record["settings"])
    covariates = stored["covariates"] and beside(cohort.run, stored["covariates"])
    return RegressSettings(**stored | {"name": name, "covariates": covariates})


def regress_command(cohort: Cohort, name: str, record: Header | None) -> str:
    if record is None:
        return command("regress", cohort.run.path, "--formula", "FORMULA", "--name", name)
    return command("regress", cohort.run.path, *recorded_settings(cohort, name, record).flags())


def check_results(grouping: Grouping, name: str) -> Checked:
    """The header is the record, whenever there is one."""
    folder = ResultsFolder(grouping.cohort.run.results_folder(name))
    record = folder.record()
    if record is None:
        return Checked("missing", {}, "regress has not finished")
    settings = recorded_settings(grouping.cohort, name, record)
    try:
        analysis = Analysis.prepare(grouping, settings.model_copy(update={"covariates": None}))
        inputs = analysis.provenance(record["columns"])["inputs"]
    except VoxfcError:
        return Checked("stale", record, "an earlier stage is not up to date")
    visits = analysis.visits_stamp(record["columns"], settings.covariates is not None)
    if inputs != record["inputs"] or visits != record.get("visits", visits):
        return Checked("stale", record, "the fits, the regions' names or the covariates changed")
    if analysis.has_other_fits(record):
        return Checked("stale", record, "Step 1 fits were made after these results")
    if settings.covariates and has_changed(settings.covariates, record["covariates_source"]):
        return Checked("stale", record, f"{settings.covariates} changed")
    if altered := folder.altered_files(record):
        return Checked("damaged", record, f"{some(altered, 3)} is missing or was altered")
    if reason := outdated_results(grouping, settings, record):
        return Checked("stale", record, reason, is_readable=True)
    return Checked("done", record)


def check_report(folder: ResultsFolder, results: Checked) -> Checked:
    record = folder.record("report")
    if record is None:
        return Checked("missing", {}, "not written yet")
    if results.state != "done" or record["fingerprint"] != results.header["fingerprint"]:
        return Checked("stale", {}, "the results changed")
    if altered := folder.altered_files(record):
        return Checked("damaged", {}, f"{some(altered, 3)} is missing or was altered")
    return Checked("done", record)
