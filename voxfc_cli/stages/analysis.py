"""What an analysis is made from, and whether stored results still answer to it."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from voxfc_cli.errors import VoxfcError, command, counted, some, suggestion
from voxfc_cli.files import fingerprint, relative_path
from voxfc_cli.inputs.labels import find_pair, find_region
from voxfc_cli.inputs.sources import describe, has_changed
from voxfc_cli.model import Array
from voxfc_cli.settings import RegressSettings
from voxfc_cli.stages.cohort import Checked, Cohort, beside
from voxfc_cli.stages.grouping import Grouping, Unit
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
    """An analysis whose Step 1 fits are all there."""

    grouping: Grouping
    settings: RegressSettings
    pairs: Array
    fits: dict[Unit, Header]

    @classmethod
    def prepare(cls, grouping: Grouping, settings: RegressSettings) -> "Analysis":
        pairs = choose_pairs(settings, grouping.cohort.names)
        return cls(grouping, settings, pairs, grouping.require(np.unique(pairs).tolist()))

    @property
    def labels(self) -> list[int]:
        return np.unique(self.pairs).tolist()

    @property
    def folder(self) -> ResultsFolder:
        return ResultsFolder(self.grouping.cohort.run.results_folder(self.settings.name))

    def usable_fits(self) -> dict[Unit, Header]:
        """The fits that have numbers. One that failed stops the analysis, unless it is named."""
        names, leave = [unit.name for unit in self.fits], self.settings.leave_out_fit
        for text in set(leave) - set(names):
            raise VoxfcError(
                f"--leave-out-fit: there is no fit '{text}'. {suggestion(text, names)}"
            )
        kept = {unit: header for unit, header in self.fits.items() if unit.name not in leave}
        if failed := [
            u.name for u, header in kept.items() if header["fit"]["status"] == "not_converged"
        ]:
            raise VoxfcError(
                f"{counted(len(failed), 'Step 1 fit')} did not converge: {some(failed)}. "
                "Fit larger "
                "groups, or name each with --leave-out-fit GROUP:ROI to go on without it."
            )
        return {unit: header for unit, header in kept.items() if header["scans"]}

    def provenance(self, columns: list[str]) -> Header:
        """The settings and inputs. `columns` are the covariates that the formula uses."""
        cohort = self.grouping.cohort
        table = cohort.manifest.table.columns
        cells = [table[name] for name in ("participant_id", "site", *columns) if name in table]
        inputs = fingerprint(
            [(unit.name, unit.fingerprint) for unit in self.fits],
            [cohort.names[label] for label in self.labels],
            self.grouping.settings.model_dump(exclude_defaults=True),
            sorted(zip(*cells, strict=True)),
        )
        stored = stored_settings(self.settings, cohort.run)
        source = describe(self.settings.covariates) if self.settings.covariates else None
        return {
            "settings": stored,
            "columns": columns,
            "inputs": inputs,
            "covariates_source": source,
            "fingerprint": fingerprint(stored, inputs, source and source["digest"]),
        }


def stored_settings(settings: RegressSettings, run: RunFolder) -> Header:
    stored = settings.model_dump(mode="json", exclude={"name"})
    if settings.covariates:
        stored["covariates"] = relative_path(settings.covariates, run.path)
    return stored


def recorded_settings(cohort: Cohort, name: str, record: Header) -> RegressSettings:
    stored = record["settings"]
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
    except VoxfcError:
        return Checked("stale", record, "an earlier stage is not up to date")
    if analysis.provenance(record["columns"])["inputs"] != record["inputs"]:
        return Checked("stale", record, "the fits, the regions' names or the covariates changed")
    if settings.covariates and has_changed(settings.covariates, record["covariates_source"]):
        return Checked("stale", record, f"{settings.covariates} changed")
    if altered := folder.altered_files(record):
        return Checked("damaged", record, f"{some(altered, 3)} is missing or was altered")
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
