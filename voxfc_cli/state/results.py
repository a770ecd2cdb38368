"""What an analysis is made from, and whether stored results and their report answer to it."""

import platform
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from voxfc_cli.errors import command, gathered, some
from voxfc_cli.files import fingerprint, relative_path
from voxfc_cli.inputs.atlases.networks import Networks
from voxfc_cli.inputs.design.covariate_rows import SESSION_COLUMNS, VISIT_COLUMNS
from voxfc_cli.inputs.design.observations import with_sessions
from voxfc_cli.inputs.sources import describe, has_changed
from voxfc_cli.inputs.tables.manifest import Manifest
from voxfc_cli.settings import CovarianceSettings, RegressSettings, as_table
from voxfc_cli.state.checked import Checked, judge
from voxfc_cli.state.cohort import Cohort, beside
from voxfc_cli.state.context import motion_stamp, networks_stamp
from voxfc_cli.state.earlier_results import RESULTS_REVISION, as_asked_today
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.artifacts import Kind
from voxfc_cli.store.result_files import Part
from voxfc_cli.store.result_records import AnalysisRecord, Provenance, ReportRecord
from voxfc_cli.store.results import ResultsFolder
from voxfc_cli.store.run import RunFolder

PACKAGES = ("numpy", "scipy", "pandas", "pyarrow", "nibabel", "nilearn", "formulaic")


def _moved(settings: RegressSettings, name: str, move: Callable[[Path], Path]) -> RegressSettings:
    changes = {"name": name, "covariates": settings.covariates and move(settings.covariates)}
    if settings.networks_table:
        changes["networks"] = as_table(move(settings.networks_table))
    return settings.model_copy(update=changes)


def stored_settings(settings: RegressSettings, run: RunFolder) -> RegressSettings:
    """As an analysis's record has them: with no name, and paths that start from the run."""
    return _moved(settings, "default", lambda path: Path(relative_path(path, run.path)))


def asked_settings(stored: RegressSettings, run: RunFolder, name: str) -> RegressSettings:
    """The other way round: what asks for those results today, from the working folder."""
    return _moved(as_asked_today(stored), name, lambda path: beside(run, path))


def regress_command(run: RunFolder, name: str, record: AnalysisRecord | None) -> str:
    if record is None:
        return command("regress", run.path, "--formula", "FORMULA", "--name", name)
    return command("regress", run.path, *asked_settings(record.settings, run, name).flags())


def _visits_stamp(manifest: Manifest, columns: list[str], settings: RegressSettings) -> str:
    """What ties each scan to its covariates, in the manifest and in a second table."""
    has_table = settings.covariates is not None
    names = [*columns, *(*SESSION_COLUMNS, *VISIT_COLUMNS) * has_table]
    cells = [manifest.table.columns[name] for name in names if name in manifest.table.columns]
    implied = (set(columns) & set(SESSION_COLUMNS)) - set(manifest.table.columns)
    if implied and (settings.repeated or not has_table):  # else the second table may have them
        sessions = with_sessions(manifest).columns
        cells += [sessions[name] for name in sorted(implied) if name in sessions]
    return fingerprint([(s.name, [c[s.row] for c in cells]) for s in manifest.scans])


def _inputs_stamp(
    manifest: Manifest, covariance: CovarianceSettings, selection: Selection, columns: list[str]
) -> str:
    table = manifest.table.columns
    cells = [table[name] for name in ("participant_id", "site", *columns) if name in table]
    return fingerprint(
        [(unit.name, unit.fingerprint) for unit in selection.units],
        [selection.grouping.names[label] for label in selection.labels],
        covariance.model_dump(exclude_defaults=True),
        sorted(zip(*cells, strict=True)),
    )


def provenance(
    cohort: Cohort,
    covariance: CovarianceSettings,
    settings: RegressSettings,
    selection: Selection,
    columns: list[str],
    networks: Networks,
) -> Provenance:
    """The settings and inputs. `columns` are the covariates that the formula uses."""
    from importlib.metadata import version

    run, headers = cohort.run, selection.grouping.headers.values()
    stored = stored_settings(settings, run)
    source = describe(settings.covariates) if settings.covariates else None
    inputs = _inputs_stamp(cohort.manifest, covariance, selection, columns)
    visits = _visits_stamp(cohort.manifest, columns, settings)
    flags = stored.model_dump(mode="json", exclude={"name"})
    context = networks_stamp(networks), motion_stamp(cohort.manifest, selection.grouping, settings)
    return Provenance(
        settings=stored,
        columns=columns,
        inputs=inputs,
        fits=selection.fits_stamp,
        lacking_fits=[unit.name for unit in selection.lacking],
        covariates_source=source,
        visits=visits,
        networks_stamp=context[0],
        motion_stamp=context[1],
        revision=RESULTS_REVISION,
        fingerprint=fingerprint(flags, inputs, source and source.digest, visits, context),
        extract_settings=cohort.settings,
        covariance_settings=covariance,
        input_warnings=cohort.record.warnings
        + gathered((header.scan, text) for header in headers for text in header.warnings),
        commands=[
            cohort.extract_command,
            *[selection.fit_command] * (run.covariance_record() is not None),
            command("regress", run.path, *settings.flags()),
        ],
        versions={"python": platform.python_version()} | {k: version(k) for k in PACKAGES},
    )


def why_other_inputs(
    cohort: Cohort, covariance: CovarianceSettings, selection: Selection, record: AnalysisRecord
) -> str:
    """How the manifest, the scans or their groups differ from those of these results."""
    manifest = cohort.manifest
    if record.visits not in (None, _visits_stamp(manifest, record.columns, record.settings)):
        return f"the scans or the covariates in {manifest.table.path} changed"
    if record.inputs == _inputs_stamp(manifest, covariance, selection, record.columns):
        return ""
    if record.covariance_settings.flags() != covariance.flags():
        return "estimate-cov was run with other settings since"
    if record.extract_settings.flags() != cohort.settings.flags():
        return "extract was run with other settings since"
    return f"a scan, a region, a site or a {'group' if record.visits else 'covariate'} changed"


def why_other_fits(selection: Selection, record: AnalysisRecord) -> str:
    """Whether Step 1 has gone on since these results. Deleting fits does not spoil them."""
    if record.fits is None or {unit.name for unit in selection.lacking} - set(record.lacking_fits):
        return ""
    return "Step 1 fits were made after these results" * (record.fits != selection.fits_stamp)


def why_other_table(path: Path | None, record: AnalysisRecord) -> str:
    is_changed = path and record.covariates_source and has_changed(path, record.covariates_source)
    return f"{path} changed" * bool(is_changed)


def unchecked_table(run: RunFolder, name: str, record: AnalysisRecord | None) -> list[str]:
    tables = asked_settings(record.settings, run, name).tables if record else []
    return [
        f"{table} is not there, so the results '{name}' were not checked against it."
        for table in tables
        if not table.exists()
    ]


def with_files(found: Checked[Kind], folder: ResultsFolder, part: Part) -> Checked[Kind]:
    """The verdict on a record, once the files beside it have been held against it."""
    if not found.is_done:
        return found
    faults = {
        "missing": folder.missing_files(part),
        "altered": folder.altered_files(part),
        "of another analysis": folder.unlisted_files(part, own=True),
    }
    reasons = [f"{fault}: {some(names, 3)}" for fault, names in faults.items() if names]
    return replace(found, state="damaged", reason="; ".join(reasons)) if reasons else found


def check_report(folder: ResultsFolder, results: Checked[AnalysisRecord]) -> Checked[ReportRecord]:
    def why_stale(record: ReportRecord) -> str:
        if not results.is_done:
            return f"its results are {results.state}"
        if record.settings["name"] != folder.path.name:
            return "its results were renamed"
        return "the results changed" * (record.fingerprint != results.record.fingerprint)

    return with_files(
        judge(folder.record_file("report"), ReportRecord, why_stale), folder, "report"
    )
