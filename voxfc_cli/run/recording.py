"""Recording a stage's settings and inputs, and refusing changes that would cost finished work.

This includes the stages that `run --stage` passes over, which must match the config.
"""

from collections.abc import Mapping
from functools import partial
from pathlib import Path

from voxfc_cli.errors import VoxfcError, command, counted, some
from voxfc_cli.files import fingerprint, keep_as
from voxfc_cli.inputs.atlases.joined import role_in
from voxfc_cli.inputs.atlases.labels import find_region
from voxfc_cli.inputs.sources import has_changed
from voxfc_cli.messages import say, warn
from voxfc_cli.run.artifacts import (
    intact_header,
    intact_json,
    is_foreign,
    refuse_to_replace,
    write_json,
)
from voxfc_cli.run.cohort import Cohort, beside, guarded_settings, scan_settings
from voxfc_cli.run.folder import CovarianceRecord, RunFolder, RunRecord
from voxfc_cli.run.older_releases import as_asked
from voxfc_cli.run.provenance import stored_settings
from voxfc_cli.run.results import AnalysisRecord, Guard, Part, ResultsFolder
from voxfc_cli.run.scans import ScanHeader, lost_paths
from voxfc_cli.run.state import RunState
from voxfc_cli.settings import (
    SCHAEFER_NAME,
    CovarianceSettings,
    ExtractSettings,
    RegressSettings,
    flag,
)


def differences(old: Mapping[str, object], new: Mapping[str, object]) -> str:
    """Say how two sets of settings differ, as flags, or return nothing.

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
    """Raise `VoxfcError` if the settings of finished work differ from those asked for.

    Args:
        old: The settings of the finished work.
        new: Those that are asked for now.
        what: The start of the message, such as "run was extracted".
        other: A remedy besides --overwrite.
    """
    if changes := differences(old, new):
        raise VoxfcError(
            f"{what} with other settings ({changes}). Add --overwrite to replace that work, or "
            f"{other}."
        )


def _has_other_atlas(old: RunRecord, new: RunRecord) -> bool:
    """Return whether a record has other atlases, which are neither edited nor moved ones."""
    if len(old.settings.atlas) != len(new.settings.atlas):
        return True
    for place in range(len(old.settings.atlas)):
        first, second = (record.sources[role_in("atlas", place)] for record in (old, new))
        if first.digest != second.digest and (first.path, first.file) != (second.path, second.file):
            return True
    return False


def _protect(run: RunFolder, old: RunRecord, new: RunRecord) -> None:
    """Raise `VoxfcError` if a new record asks for another extraction than the old one.

    An edited atlas and added regions are only new input, and pass.
    """
    before, now = guarded_settings(old.settings), guarded_settings(new.settings)
    if not (old.headings or new.headings) and _has_other_atlas(old, new):
        first, second = (own.settings.with_paths(partial(beside, run)) for own in (old, new))
        before["atlas"], now["atlas"] = [*first.atlas], [*second.atlas]
    if bool(old.headings) != bool(new.headings):
        raise VoxfcError(
            f"{run.path} was extracted from {'region series' if old.headings else 'images'}. Add "
            "--overwrite to replace that work, or choose another --out."
        )
    if old.surface and new.surface and old.surface.grid.mesh != new.surface.grid.mesh:
        before |= old.settings.model_dump(mode="json", include={"surface"})
        now |= new.settings.model_dump(mode="json", include={"surface"})
    had, has = ({region.label for region in record.regions} for record in (old, new))
    if new.settings.roi and had - has:
        before["roi"], now["roi"] = [*sorted(had)], [*sorted(has)]
    refuse_other_settings(before, now, f"{run.path} was extracted", "choose another --out")


def _refuse_lost_paths(state: RunState) -> None:
    """Raise `VoxfcError` if the manifest gives an extracted scan a new path that does not exist.

    Once such paths were in the run's copy, they could not be told from scans that were put away.
    """
    cohort, lost = state.cohort, []
    if not cohort.new_paths:
        return
    for scan in cohort.manifest.without(state.covariance.leave_out):
        if paths := lost_paths(cohort, scan):
            header = state.voxels(scan).found
            known = [source.file for source in header.sources.values()] if header else []
            lost += [path for path in paths if path.name in known][:1]
    if lost:
        raise VoxfcError(
            f"{cohort.manifest.table.path} now gives {counted(len(lost), 'extracted scan')} a path "
            f"that does not exist: {some(lost, 2)}. Correct the paths, or put the earlier ones "
            "back to keep what was extracted from those."
        )


def _tell_of_edits(cohort: Cohort) -> None:
    """Tell the user which scans left the manifest, and which of its columns were edited."""
    if (earlier := cohort.earlier_manifest) is None:
        return
    now = {scan.name: scan for scan in cohort.manifest.scans}
    if dropped := [scan.name for scan in earlier.scans if scan.name not in now]:
        warn(f"{some(dropped)} left the manifest, and will no longer be analysed.")
    rows = [(scan.row, now[scan.name].row) for scan in earlier.scans if scan.name in now]
    old, new = earlier.table.columns, cohort.manifest.table.columns
    if edited := [k for k in old if k in new and any(old[k][a] != new[k][b] for a, b in rows)]:
        say(f"{cohort.manifest.table.path} has other values than last time in: {some(edited)}.")


def _write_record(state: RunState) -> None:
    _refuse_lost_paths(state)
    write_json(state.run.record_file, state.cohort.record)
    _tell_of_edits(state.cohort)


def record_manifest(state: RunState) -> None:
    """Bring the run's copy of the manifest up to date, since a run that is moved relies on it."""
    if state.cohort.earlier_manifest is not None:
        _write_record(state)


def record_run(state: RunState, overwrite: bool) -> None:
    """Write `run.json` for a planned cohort. Among parallel tasks, the first to start wins.

    Without `overwrite`, raise `VoxfcError` if the run was extracted with other settings.
    """
    run, record = state.run, state.cohort.record
    if not overwrite and is_foreign(run.record_file):
        refuse_to_replace([run.record_file])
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
    _write_record(state)


def record_covariance(run: RunFolder, settings: CovarianceSettings, overwrite: bool) -> None:
    """Write Step 1's settings to `covariance.json`.

    Without `overwrite`, raise `VoxfcError` if the run was fitted with another --group-by or
    --signal. A change of --leave-out passes.
    """
    path = run.covariance_record_file
    made_from = fingerprint(settings.model_dump(mode="json"))
    record = CovarianceRecord(settings=settings, fingerprint=made_from)
    if not overwrite and is_foreign(path):
        refuse_to_replace([path])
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
    if old and (back := [k for k in old.settings.leave_out if k not in settings.leave_out]):
        warn(f"--leave-out no longer names {some(back)}, who will be analysed again.")


def protect_results(state: RunState, settings: RegressSettings) -> None:
    """Raise `VoxfcError` unless these settings may write their results without --overwrite."""
    folder = state.folder(settings.name)
    if folder.path.exists() and not folder.path.is_dir():
        refuse_to_replace([folder.path], "choose another --name")
    if old := folder.record():
        # Leaving out a failed fit is a way to go on, not another analysis.
        unheeded = {"name", "leave_out_fit"}
        now = stored_settings(settings, state.run).model_dump(mode="json", exclude=unheeded)
        before = as_asked(old, settings).model_dump(
            mode="json", exclude=unheeded, exclude_unset=True
        )
        what = f"{folder.path} holds results"
        unstored = {k: None for k, field in type(settings).model_fields.items() if field.exclude_if}
        refuse_other_settings(now | unstored | before, now, what, "keep both with --name")
    if not state.cohort.is_away:
        return
    for name in state.run.result_names():
        if (record := state.folder(name).record()) and state.may_outdate_copy(name, record):
            raise VoxfcError(
                f"{state.cohort.manifest.table.path} is not there, and the run's own copy of it "
                f"is not what the results '{name}' were made from, so it may lack a correction. "
                "Put the manifest back, or add --overwrite to use the copy."
            )


def guard_results(state: RunState, settings: RegressSettings) -> Guard:
    """Return the check that a command does not replace results which appear while it runs.

    Those that are there now pass, since `protect_results` or --overwrite answers for them, so call
    this first. Later ones pass only if they have the same settings.
    """
    folder = state.folder(settings.name)
    at_start, own = folder.record(), stored_settings(settings, state.run).model_dump(mode="json")

    def guard(found: AnalysisRecord) -> None:
        if at_start and found.as_json() == at_start.as_json():
            return
        if changes := differences(found.settings.model_dump(mode="json"), own):
            raise VoxfcError(
                f"While this command ran, another wrote {folder.path} with other settings "
                f"({changes}). Its results stay, and this command's were not saved. Run this one "
                "again with another --name to keep both, or with --overwrite to replace those."
            )

    return guard


def keep_others_files(folder: ResultsFolder, *parts: Part) -> None:
    """Move what may be someone's own work out of the way of new results, and say so."""
    for part in parts:
        for name in folder.altered_files(part):
            if not name.endswith(".parquet"):
                kept = keep_as(folder.path / name, "edited")
                warn(f"{folder.path / name} was edited or damaged, and is kept as {kept.name}.")
        if strays := folder.stray_files(part):
            warn(
                f"No record lists {some(strays, 3)}, which may be of another analysis. They are "
                f"now in {folder.put_away(strays)}, which you may delete."
            )


def _is_same_file(asked: Path | None, cohort: Cohort, role: str) -> bool:
    """Return whether a config names the file that the run used, or one with its content.

    A file that was edited in place counts as the same, since the run notices such edits itself.
    """
    stored, source = cohort.atlas_files.get(role), cohort.record.sources.get(role)
    if asked is None or source is None:
        return asked is None and stored is None
    return bool(stored and asked.resolve() == stored.resolve()) or not has_changed(asked, source)


def _other_atlas_settings(cohort: Cohort, asked: ExtractSettings) -> set[str]:
    """Return which of 'atlas' and 'labels' name other files than those that the run used."""
    if len(asked.atlas) != len(cohort.settings.atlas):
        return {"atlas"}
    changed = set()
    if not asked.atlas and not _is_same_file(asked.first_table, cohort, "labels"):
        changed.add("labels")
    for place, (name, table) in enumerate(asked.atlases):
        if SCHAEFER_NAME.fullmatch(name):
            is_same = name.casefold() == cohort.settings.atlas[place].casefold()
        else:
            is_same = _is_same_file(Path(name), cohort, role_in("atlas", place))
        if not is_same:
            changed.add("atlas")
        if not _is_same_file(table, cohort, role_in("labels", place)):
            changed.add("labels")
    return changed


def _has_same_meshes(cohort: Cohort, asked: tuple[Path, ...]) -> bool:
    roles = [role for role in cohort.atlas_files if role.startswith("surface")]
    meshes = [path.resolve() for path in cohort.located_settings.surface]
    known = (
        path.resolve() in meshes or any(_is_same_file(path, cohort, role) for role in roles)
        for path in asked
    )
    return all(known) and bool(asked) == bool(meshes)


def _has_same_regions(cohort: Cohort, asked: tuple[str, ...]) -> bool:
    if not asked or asked == cohort.settings.roi:
        return asked == cohort.settings.roi
    try:
        return {find_region(text, cohort.names) for text in asked} == set(cohort.names)
    except VoxfcError:
        return False


def _refuse(changes: str, config: Path, stage: str) -> None:
    """Raise `VoxfcError` if there are `changes` between a config and a stage's record."""
    if changes:
        raise VoxfcError(
            f"{config} has other settings for {stage} than its run was made with ({changes}). "
            f"Run `{command('run', config)}` with no --stage, or change the config back."
        )


def extract_differences(cohort: Cohort, asked: ExtractSettings) -> str:
    """Say how these settings of `extract` differ from those of a run, or return nothing."""
    changed = _other_atlas_settings(cohort, asked)
    if not _has_same_regions(cohort, asked.roi):
        changed.add("roi")
    if not _has_same_meshes(cohort, asked.surface):
        changed.add("surface")
    old, new = (
        guarded_settings(s) | s.model_dump(mode="json", include=changed)
        for s in (cohort.located_settings, asked)
    )
    return differences(old, new)


def refuse_other_extract(config: Path, cohort: Cohort, asked: ExtractSettings) -> None:
    """Raise `VoxfcError` if a config's settings of `extract` are not those of its run."""
    _refuse(extract_differences(cohort, asked), config, "extract")


def record_or_refuse_step_one(
    config: Path, run: RunFolder, asked: CovarianceSettings, is_wanted: bool, overwrite: bool
) -> None:
    """Record a config's settings of `estimate-cov`, unless fits were made with others.

    Args:
        config: The config's path, for the message.
        run: Its run.
        asked: Its settings of `estimate-cov`.
        is_wanted: Whether the analysis needs fits. If so and the run has some, other settings
            raise `VoxfcError`.
        overwrite: As for `record_covariance`.
    """
    record = run.covariance_record()
    old, new = (
        s.model_dump() | {"group_by": s.group_by.casefold(), "leave_out": sorted(s.leave_out)}
        for s in (record.settings if record else CovarianceSettings(), asked)
    )
    if is_wanted and run.has_fits():
        _refuse(differences(old, new), config, "estimate-cov")
    elif old != new:
        record_covariance(run, asked, overwrite)


def refuse_other_regress(config: Path, run: RunFolder, asked: RegressSettings) -> None:
    """Raise `VoxfcError` if a config's settings of `regress` are not those of its results."""
    if record := ResultsFolder(run.results_folder(asked.name)).record():
        sides = as_asked(record, asked), stored_settings(asked, run)
        _refuse(differences(*(s.model_dump(mode="json") for s in sides)), config, "regress")
