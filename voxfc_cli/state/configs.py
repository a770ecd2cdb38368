"""Whether the stages that `run --stage` passes over were run as the config now says."""

from pathlib import Path

from voxfc_cli.errors import VoxfcError, command
from voxfc_cli.inputs.atlases.labels import find_region
from voxfc_cli.inputs.atlases.schaefer import SCHAEFER
from voxfc_cli.inputs.sources import Source, has_changed
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, RegressSettings
from voxfc_cli.state.cohort import Cohort, scan_settings
from voxfc_cli.state.earlier_results import with_added_method
from voxfc_cli.state.recording import differences, record_covariance
from voxfc_cli.state.results import stored_settings
from voxfc_cli.store.artifacts import Flags
from voxfc_cli.store.results import ResultsFolder
from voxfc_cli.store.run import RunFolder


def _is_same_file(asked: str | Path | None, stored: Path | None, source: Source | None) -> bool:
    """By content, where there is a file on both sides. An edit in place is the run's own matter."""
    is_cached = asked is None or str(asked).casefold() == SCHAEFER
    if is_cached or source is None:
        return is_cached and stored is None
    path = Path(str(asked))
    return bool(stored and path.resolve() == stored.resolve()) or not has_changed(path, source)


def _has_same_meshes(cohort: Cohort, asked: tuple[Path, ...]) -> bool:
    stored = {k: path for k, path in cohort.atlas_files.items() if k.startswith("surface")}
    sources = cohort.record.sources
    known = (
        path.resolve() in map(Path.resolve, cohort.meshes)
        or any(_is_same_file(path, own, sources[role]) for role, own in stored.items())
        for path in asked
    )
    return all(known) and bool(asked) == bool(cohort.meshes)


def _has_same_regions(cohort: Cohort, asked: tuple[str, ...]) -> bool:
    if not asked or asked == cohort.settings.roi:
        return asked == cohort.settings.roi
    try:
        return {find_region(text, cohort.names) for text in asked} == set(cohort.names)
    except VoxfcError:
        return False


def _refuse(changes: str, config: Path, stage: str) -> None:
    if changes:
        raise VoxfcError(
            f"{config} has other settings for {stage} than its run was made with ({changes}). "
            f"Run `{command('run', config)}` with no --stage, or change the config back."
        )


def refuse_other_extract(config: Path, cohort: Cohort, asked: ExtractSettings) -> None:
    sides = cohort.settings, asked
    old, new = (scan_settings(s) | {"min_coverage": s.min_coverage} for s in sides)
    others = ["roi"] * (not _has_same_regions(cohort, asked.roi))
    for role in ("atlas", "labels"):
        stored, source = cohort.atlas_files.get(role), cohort.record.sources.get(role)
        others += [role] * (not _is_same_file(getattr(asked, role), stored, source))
    others += ["surface"] * (not _has_same_meshes(cohort, asked.surface))
    shown: list[Flags] = [s.model_dump(mode="json", include=set(others)) for s in sides]
    paths = {role: str(path) for role, path in cohort.atlas_files.items() if role in others}
    _refuse(differences({**old, **shown[0], **paths}, new | shown[1]), config, "extract")


def agree_on_step_one(
    config: Path, run: RunFolder, asked: CovarianceSettings, is_wanted: bool, overwrite: bool
) -> None:
    """Other settings are taken up where no fits answer to the old ones, and else refused."""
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
    if record := ResultsFolder(run.results_folder(asked.name)).record():
        sides = with_added_method(record.settings, asked.method), stored_settings(asked, run)
        _refuse(differences(*(s.model_dump(mode="json") for s in sides)), config, "regress")
