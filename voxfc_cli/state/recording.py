"""Recording a stage's settings and inputs, unless that would cost finished work."""

from collections.abc import Mapping

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.files import fingerprint, keep_as
from voxfc_cli.messages import say, warn
from voxfc_cli.settings import CovarianceSettings, RegressSettings, flag
from voxfc_cli.state.cohort import Cohort, scan_settings
from voxfc_cli.state.earlier_results import with_added_method
from voxfc_cli.state.results import stored_settings
from voxfc_cli.state.run_state import RunState
from voxfc_cli.state.scans import lost_paths
from voxfc_cli.store.artifacts import intact_header, intact_json, write_json
from voxfc_cli.store.ownership import is_foreign, refuse_to_replace
from voxfc_cli.store.result_files import Part
from voxfc_cli.store.results import ResultsFolder
from voxfc_cli.store.run import CovarianceRecord, RunFolder, RunRecord
from voxfc_cli.store.scans import ScanHeader


def differences(old: Mapping[str, object], new: Mapping[str, object]) -> str:
    """How two sets of settings differ, as flags.

    >>> differences({"roi": [1, 2]}, {"seed": 3})
    '--roi was 1, 2, now the default; --seed was the default, now 3'
    """

    def shown(value: object) -> str:
        if value is None or value == []:
            return "the default"
        return some(value) if isinstance(value, list) else str(value)

    return "; ".join(
        f"{flag(name)} was {shown(old.get(name))}, now {shown(new.get(name))}"
        for name in sorted({*old, *new})
        if old.get(name) != new.get(name)
    )


def refuse_other_settings(
    old: Mapping[str, object], new: Mapping[str, object], what: str, other: str
) -> None:
    if changes := differences(old, new):
        raise VoxfcError(
            f"{what} with other settings ({changes}). Add --overwrite to replace that work, or "
            f"{other}."
        )


def _protect(run: RunFolder, old: RunRecord, new: RunRecord) -> None:
    """An edited atlas and added regions are new input. Anything else is another analysis."""
    before, now = (
        scan_settings(r.settings) | {"min_coverage": r.settings.min_coverage} for r in (old, new)
    )
    first, second = old.sources["atlas"], new.sources["atlas"]
    if first.digest != second.digest and first.path != second.path:
        before["atlas"], now["atlas"] = old.settings.atlas, new.settings.atlas
    if old.surface and new.surface and old.surface.grid.mesh != new.surface.grid.mesh:
        before |= old.settings.model_dump(mode="json", include={"surface"})
        now |= new.settings.model_dump(mode="json", include={"surface"})
    had, has = ({region.label for region in record.regions} for record in (old, new))
    if new.settings.roi and had - has:
        before["roi"], now["roi"] = [*sorted(had)], [*sorted(has)]
    refuse_other_settings(before, now, f"{run.path} was extracted", "choose another --out")


def _refuse_lost_paths(state: RunState) -> None:
    """Once they were in the run's copy, they could not be told from scans that were put away."""
    cohort, lost = state.cohort, []
    for scan in cohort.manifest.without(state.covariance.leave_out) if cohort.new_paths else ():
        if paths := lost_paths(cohort, scan):
            header = intact_header(state.run.scan_file(scan.name), ScanHeader)
            known = [source.file for source in header.sources.values()] if header else []
            lost += [path for path in paths if path.name in known][:1]
    if lost:
        raise VoxfcError(
            f"{cohort.manifest.table.path} now gives {counted(len(lost), 'extracted scan')} a path "
            f"that does not exist: {some(lost, 2)}. Correct the paths, or put the earlier ones "
            "back to keep what was extracted from those."
        )


def _tell_of_edits(cohort: Cohort) -> None:
    if (earlier := cohort.earlier_manifest) is None:
        return
    now = {scan.name: scan for scan in cohort.manifest.scans}
    if dropped := [scan.name for scan in earlier.scans if scan.name not in now]:
        warn(f"{some(dropped)} left the manifest, and will no longer be analysed.")
    rows = [(scan.row, now[scan.name].row) for scan in earlier.scans if scan.name in now]
    old, new = earlier.table.columns, cohort.manifest.table.columns
    if edited := [k for k in old if k in new and any(old[k][a] != new[k][b] for a, b in rows)]:
        say(f"{cohort.manifest.table.path} has other values than last time in: {some(edited)}.")


def record_manifest(state: RunState) -> None:
    """Bring the run's copy of the manifest up to date, since a run that is moved lives on it."""
    if state.cohort.earlier_manifest is not None:
        _refuse_lost_paths(state)
        write_json(state.run.record_file, state.cohort.record)
        _tell_of_edits(state.cohort)


def record_run(state: RunState, overwrite: bool) -> None:
    """Record a planned cohort. The first task to start wins."""
    run, record = state.run, state.cohort.record
    refuse_to_replace(filter(is_foreign, [run.record_file] * (not overwrite)))
    is_new = not run.record_file.exists()
    if not overwrite and state.cohort.stored is None:  # if it was lost, the scans remember
        headers = (intact_header(path, ScanHeader) for path in run.scan_files())
        if finished := next(filter(None, headers), None):
            what, wanted = f"{run.path} was extracted", scan_settings(record.settings)
            refuse_other_settings(finished.settings, wanted, what, "choose another --out")
    if is_new:
        write_json(run.record_file, record, keep_existing=True)
    old = intact_json(run.record_file, RunRecord)
    if old and old.as_json() == record.as_json():
        return
    has_scans = any(intact_header(path, ScanHeader) for path in run.scan_files())
    if old and not overwrite and (is_new or has_scans):
        _protect(run, old, record)
    _refuse_lost_paths(state)
    write_json(run.record_file, record)
    _tell_of_edits(state.cohort)


def record_covariance(run: RunFolder, settings: CovarianceSettings, overwrite: bool) -> None:
    """Record Step 1's settings. Leaving out more is no change."""
    path = run.covariance_record_file
    record = CovarianceRecord(
        settings=settings, fingerprint=fingerprint(settings.model_dump(mode="json"))
    )
    refuse_to_replace(filter(is_foreign, [path] * (not overwrite)))
    is_new = not path.exists()
    if is_new:
        write_json(path, record, keep_existing=True)
    old = intact_json(path, CovarianceRecord)
    if old and old.fingerprint == record.fingerprint:
        return
    if old and not overwrite and (is_new or run.has_fits()):
        before, now = (
            {"group_by": s.group_by.casefold(), "signal": s.signal}
            for s in (old.settings, settings)
        )
        refuse_other_settings(before, now, f"{run.path} was fitted", "copy the run folder first")
    write_json(path, record)
    if back := [k for k in old.settings.leave_out if k not in settings.leave_out] if old else []:
        warn(f"--leave-out no longer names {some(back)}, who will be analysed again.")


def protect_results(state: RunState, settings: RegressSettings) -> None:
    """Stop unless these settings may write their results without --overwrite."""
    folder = state.folder(settings.name)
    refuse_foreign_files(folder, "analysis", "add --overwrite")
    if old := folder.record():
        # Leaving out a failed fit is a way to go on, not another analysis.
        unheeded = {"name", "leave_out_fit"}
        now = stored_settings(settings, state.run).model_dump(mode="json", exclude=unheeded)
        before = with_added_method(old.settings, settings.method).model_dump(
            mode="json", exclude=unheeded, exclude_unset=True
        )
        what = f"{folder.path} holds results"
        unstored = {k: None for k, field in type(settings).model_fields.items() if field.exclude_if}
        refuse_other_settings(now | unstored | before, now, what, "keep both with --name")
    for name in state.run.result_names() if state.cohort.is_away else ():
        if (record := state.folder(name).record()) and state.may_outdate_copy(name, record):
            raise VoxfcError(
                f"{state.cohort.manifest.table.path} is not there, and the run's own copy of it "
                f"is not what the results '{name}' were made from, so it may lack a correction. "
                "Put the manifest back, or add --overwrite to use the copy."
            )


def refuse_foreign_files(folder: ResultsFolder, part: Part, otherwise: str) -> None:
    if folder.path.exists() and not folder.path.is_dir():
        refuse_to_replace([folder.path], "choose another --name")
    names = folder.unlisted_files(part, own=False)
    refuse_to_replace((folder.path / name for name in names), otherwise)


def keep_edited_files(folder: ResultsFolder, *parts: Part) -> None:
    """A table or figure that someone has worked on is theirs, and is not written over."""
    for name in (name for part in parts for name in folder.altered_files(part)):
        if not name.endswith(".parquet"):
            kept = keep_as(folder.path / name, "edited")
            warn(f"{folder.path / name} was edited or damaged, and is kept as {kept.name}.")
