"""`bids`: the BIDS App, which goes from a derivatives folder to a report with no manifest.

Each call lists the whole data set afresh and works from its own list, so the tasks of a job array
need no lock, and may start before the others' scans are preprocessed.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

from voxfc_cli.errors import VoxfcError, command, counted, some
from voxfc_cli.files import relative_path
from voxfc_cli.inputs.atlases.schaefer import SCHAEFER
from voxfc_cli.inputs.config import Config
from voxfc_cli.inputs.datasets.derivatives import is_from_xcpd
from voxfc_cli.inputs.manifest import Manifest, parse_manifest, read_manifest_table
from voxfc_cli.messages import each_warning_once, say
from voxfc_cli.run.artifacts import (
    WHOLE,
    Artifact,
    intact_json,
    is_foreign,
    refuse_to_replace,
    write_json,
)
from voxfc_cli.run.cohort import Cohort, beside, plan_cohort
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.recording import (
    differences,
    extract_differences,
    record_run,
    refuse_other_settings,
)
from voxfc_cli.run.results import ResultsFolder
from voxfc_cli.run.state import RunState
from voxfc_cli.settings import (
    CovarianceSettings,
    Execution,
    ExtractSettings,
    ExtractShare,
    RegressSettings,
    XcpdSettings,
)
from voxfc_cli.stages.extract import extract_planned
from voxfc_cli.stages.manifest_bids import fmriprep_manifest, xcpd_manifest
from voxfc_cli.stages.run import run as run_stages


class AppRecord(Artifact):
    """The content of `bids.json`: how the participant level chose its scans."""

    selection: Annotated[XcpdSettings, WHOLE]
    tables: dict[str, str]  # --participants and --raw, relative to the run folder


@dataclass(frozen=True)
class Dataset:
    """A derivatives folder, and which of its scans and covariates to take.

    Attributes:
        participants: The table of covariates, or None to look for participants.tsv.
        raw: The raw data set, in which to find events.
    """

    folder: Path
    selection: XcpdSettings
    participants: Path | None
    raw: Path | None

    def record(self, run: RunFolder) -> AppRecord:
        """Return what the group level needs to list the same scans."""
        given = {"participants": self.participants, "raw": self.raw}
        tables = {name: relative_path(path, run.path) for name, path in given.items() if path}
        return AppRecord(selection=self.selection, tables=tables)

    def completed(self, run: RunFolder, record: AppRecord) -> "Dataset":
        """Return the data set with whatever was not given taken from the record."""
        stored = {name: beside(run, path) for name, path in record.tables.items()}
        given = self.selection.model_dump(exclude_defaults=True)
        return replace(
            self,
            selection=record.selection.model_copy(update=given),
            participants=self.participants or stored.get("participants"),
            raw=self.raw or stored.get("raw"),
        )

    def manifest(self, run: RunFolder) -> Manifest:
        """List the scans, and write that list into the run for the other commands."""
        path = run.tables_folder / "bids_manifest.tsv"
        if not is_from_xcpd(self.folder):
            if self.selection.timeseries or self.selection.smoothed:
                raise VoxfcError(
                    f"{self.folder} is from fMRIPrep. --timeseries and --smoothed are for XCP-D's "
                    "outputs, so leave them out."
                )
            given = self.folder, self.participants, path, self.selection
            text = fmriprep_manifest(*given, overwrite=True, raw=self.raw)
        else:
            text = xcpd_manifest(self.folder, self.participants, path, self.selection, True)
        return parse_manifest(read_manifest_table(path, text))


def _as_flags(selection: XcpdSettings) -> dict[str, object]:
    return selection.model_dump(mode="json")


@each_warning_once()
def participant_level(
    dataset: Dataset,
    out: Path,
    labels: Collection[str],
    settings: ExtractSettings,
    execution: Execution,
) -> None:
    """Extract the scans of these participants, or of all. Raise `WorkFailed` if some fail.

    Args:
        dataset: Where the scans are, and which to take.
        out: The run folder.
        labels: The participants, or none for all.
        settings: Those of `extract`. Images get Schaefer's 200 regions if no atlas is named.
        execution: The number of jobs, and whether other work may be replaced.
    """
    run = RunFolder(out)
    if out.resolve() == dataset.folder.resolve():
        raise VoxfcError(f"OUT cannot be {out}, which holds the scans. Name a folder of its own.")
    if not execution.overwrite:
        refuse_to_replace(filter(is_foreign, [run.app_file]))
        if (stored := intact_json(run.app_file, AppRecord)) and any(run.scan_files()):
            old, new = _as_flags(stored.selection), _as_flags(dataset.selection)
            refuse_other_settings(old, new, f"{out} was started", "choose another OUT")
    manifest = dataset.manifest(run)
    manifest.named(labels)  # a slip in these should leave no record
    if not (settings.atlas or manifest.has_series):
        settings = settings.model_copy(update={"atlas": (SCHAEFER,)})
        say(f"bids: the atlas is {SCHAEFER}. See --atlas.")
    cohort, atlas = plan_cohort(manifest, out, settings)
    state = RunState(cohort, CovarianceSettings())
    record_run(state, execution.overwrite)
    write_json(run.app_file, dataset.record(run))
    extract_planned(state, atlas, ExtractShare(participant=tuple(labels), **dict(execution)))


def _require_extracted(state: RunState, dataset: Dataset, leave_out: Collection[str]) -> None:
    """Raise `VoxfcError` unless the participant level has done everyone who is not left out."""
    scans = state.cohort.manifest.without(leave_out)
    if not (waiting := [scan for scan in scans if not state.scan(scan).is_done]):
        return
    people = list(dict.fromkeys(scan.participant for scan in waiting))
    tables = {"--participants": dataset.participants, "--raw": dataset.raw}
    flags = dataset.selection.flags() + state.cohort.located_settings.flags()
    flags += [word for name, path in tables.items() if path for word in (name, str(path))]
    again = command("bids", dataset.folder, state.run.path, "participant", *flags)
    found = state.scan(waiting[0])
    raise VoxfcError(
        f"{state.run.path} lacks scans of {counted(len(people), 'participant')}: {some(people)}. "
        f"{waiting[0].name} is {found.state} ({found.reason.rstrip('.')}). Run `{again}`, or go on "
        "with --leave-out ID."
    )


@each_warning_once()
def group_level(
    dataset: Dataset,
    out: Path,
    labels: Collection[str],
    extract: Mapping[str, object],
    settings: RegressSettings,
    execution: Execution,
) -> ResultsFolder:
    """Analyse what the participant level extracted, write the report, and return the results.

    Args:
        dataset: Where the scans are. The choice among them is remembered, and need not be given.
        out: The run folder.
        labels: The participants to analyse, or none for all.
        extract: Any settings of `extract` that were given, which must be those of the run.
        settings: Those of `regress`. Without a formula, the mean connectivity is estimated.
        execution: The number of jobs, and whether other results may be replaced.
    """
    run = RunFolder(out)
    if (stored := intact_json(run.app_file, AppRecord)) is None:
        first = command("bids", dataset.folder, out, "participant")
        raise VoxfcError(f"{out} has no record of the participant level. Run `{first}` first.")
    dataset, cohort = dataset.completed(run, stored), Cohort.open(out)
    recorded = cohort.located_settings
    changes = differences(_as_flags(stored.selection), _as_flags(dataset.selection))
    if changes := changes or extract_differences(cohort, recorded.model_copy(update=extract)):
        raise VoxfcError(
            f"{out} was extracted with other settings ({changes}). Leave them out here, or run the "
            "participant level with them first. --where chooses among the extracted scans."
        )

    manifest = dataset.manifest(run)
    if labels:
        others = {scan.participant for scan in manifest.without(labels)}
        settings = settings.model_copy(update={"leave_out": (*settings.leave_out, *sorted(others))})
    if not settings.formula:
        name = "mean" if settings.name == "default" else settings.name
        settings = settings.model_copy(update={"formula": "1", "name": name})
        say("bids: with no --formula, only the mean connectivity is estimated.")
    state = RunState.as_recorded(Cohort.open(out))
    _require_extracted(state, dataset, settings.leave_out)
    # Step 1 has to go without the scans that cannot be read, but only for as long as that lasts.
    step_one = state.covariance.model_copy(update={"leave_out": ()})
    step_one = RunState(state.cohort, step_one).without_unreadable(settings.leave_out).covariance
    config = Config(
        manifest=manifest.table.path,
        out=out,
        extract=recorded,
        estimate_cov=step_one,
        regress=settings,
    )
    results = run_stages(
        run.app_file, config, ("estimate-cov", "regress", "report"), None, execution
    )
    assert results is not None
    return results
