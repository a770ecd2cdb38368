"""What an analysis was made from, and whether stored results still answer to it.

Results record a hash of each kind of value that went into them, wherever that value came from. To
judge them, the same values are worked out again from the run as it is now.
"""

import platform
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

from voxfc_cli.connectivity.summary import FEWEST_REGIONS_FOR_MEAN_FC
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.errors import command, gathered, some
from voxfc_cli.files import fingerprint, relative_path
from voxfc_cli.inputs.atlases.labels import LabelColumns
from voxfc_cli.inputs.atlases.networks import Networks, find_networks
from voxfc_cli.inputs.manifest import file_columns
from voxfc_cli.run import older_releases
from voxfc_cli.run.cohort import Cohort, beside
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.results import AnalysisRecord, Provenance, ResultsFolder
from voxfc_cli.run.selection import Selection
from voxfc_cli.settings import (
    CovarianceSettings,
    RegressSettings,
    as_pairs_table,
    as_table,
    names_networks,
)

if TYPE_CHECKING:  # this brings pandas, which `extract` does without
    from voxfc_cli.design.matrix import Design

PACKAGES = ("numpy", "scipy", "pandas", "pyarrow", "nibabel", "nilearn", "formulaic")
# What a message calls each key of `used`. The other keys are "covariate NAME".
CALLED = {
    "scans": "the scans or their groups",
    "mean_fc": "the regions behind mean_fc",
    "smoothing": "the smoothing that the scans' names or sidecars show",
    "regions": "the regions' names",
    "networks": "the networks",
    "pairs": "the pairs",
    "earlier": "the results to replicate",
    "rows": "who is analysed",
    "sites": "the sites",
    "clusters": "the clusters",
    "motion": "the head motion",
    "manifest": "the manifest",
}


def _label_columns(cohort: Cohort) -> LabelColumns:
    if (stored := cohort.record.label_columns) is None:
        return older_releases.reread_label_columns(cohort)
    return {name: dict(zip(cohort.names, cells, strict=True)) for name, cells in stored.items()}


def networks_of(cohort: Cohort, settings: RegressSettings) -> Networks:
    """Return each region's network, from --networks, the label table or the regions' names."""
    if settings.networks is None and older_releases.lost_label_table(cohort):
        found = find_networks(None, cohort.names, dict)
        text = f"{cohort.atlas_files['labels']} is not there, so any networks in it are not used."
        return Networks(found.of_region, found.source, [*found.notes, text])
    return find_networks(settings.networks, cohort.names, lambda: _label_columns(cohort))


def _moved(settings: RegressSettings, name: str, move: Callable[[Path], Path]) -> RegressSettings:
    """Return settings under another name, with `move` applied to the path of each table."""
    changes: dict[str, object] = {"name": name}
    changes["covariates"] = settings.covariates and move(settings.covariates)
    if settings.networks_table:
        changes["networks"] = as_table(move(settings.networks_table))
    changes["replicate"] = settings.replicate and move(settings.replicate)
    changes["pairs"] = tuple(
        text if names_networks(text) else as_pairs_table(move(Path(text)))
        for text in settings.pairs
    )
    return settings.model_copy(update=changes)


def stored_settings(settings: RegressSettings, run: RunFolder) -> RegressSettings:
    """Return settings as a record has them: with no name, and paths from the run folder."""
    return _moved(settings, "default", lambda path: Path(relative_path(path, run.path)))


def located(settings: RegressSettings, run: RunFolder, name: str) -> RegressSettings:
    """Return stored settings under this name, with their paths from the working folder."""
    return _moved(settings, name, lambda path: beside(run, path))


def asked_settings(record: AnalysisRecord, run: RunFolder, name: str) -> RegressSettings:
    """Return the settings that ask for stored results today, from the working folder."""
    return located(older_releases.as_asked_today(record), run, name)


def regress_command(run: RunFolder, name: str, record: AnalysisRecord | None) -> str:
    """Return the command that makes these results, or an outline if they have no record."""
    if record is None:
        return command("regress", run.path, "--formula", "FORMULA", "--name", name)
    return command("regress", run.path, *asked_settings(record, run, name).flags())


def _of_scans(selection: Selection, covariance: CovarianceSettings) -> dict[str, str]:
    """Hash the analysed regions' series, by way of their checksums, and the regions' names."""
    series = [(key.name, key.fingerprint) for key in selection.fit_keys]
    names = [selection.edges.names[label] for label in selection.edges.labels]
    return {
        "scans": fingerprint(series, covariance.model_dump(exclude_defaults=True)),
        "regions": fingerprint(names),
    }


def _of_whole_scans(selection: Selection, settings: RegressSettings) -> dict[str, str]:
    """Hash what `mean_fc` and an automatic distance take from outside the analysed regions."""
    grouping, regions, widest = selection.grouping, None, None
    if len(grouping.names) >= FEWEST_REGIONS_FOR_MEAN_FC:
        regions = (
            [h.regions.items() for h in grouping.headers.values()],
            grouping.min_coverage,
        )
    if settings.min_distance == "auto" or (
        settings.min_distance is None and "noise-matched" in settings.method
    ):
        widest = max(selection.declared_smoothing.values(), default=None)
    return {"mean_fc": fingerprint(regions), "smoothing": fingerprint(widest)}


def _of_choice(selection: Selection, settings: RegressSettings) -> dict[str, str]:
    """Hash the pairs where other files choose them, and any results that are replicated."""
    used = {}
    if settings.pairs or settings.replicate:
        used["pairs"] = fingerprint(selection.edges.pairs.tolist())
    if settings.replicate and (earlier := ResultsFolder(settings.replicate).record()):
        used["earlier"] = earlier.fingerprint
    return used


def _of_networks(networks: Networks) -> dict[str, str]:
    return {"networks": fingerprint(list(networks.of_region.items()))}


def _of_design(
    settings: RegressSettings, covariates: Covariates, design: "Design"
) -> dict[str, str]:
    """Hash the values behind the design matrix, whose own last digits differ between machines."""
    from voxfc_cli.design.head_motion import motion_if_any

    rows = [(found.name, [scan.name for scan in found.scans]) for found in design.observations]
    motion = motion_if_any(settings, covariates)[0]
    used = {
        "rows": fingerprint(rows, design.left_out),
        "sites": fingerprint(design.sites),
        "clusters": fingerprint(design.dependence.cluster_of),
        "motion": fingerprint(motion and (motion.column, motion.values)),
    }
    for name, values in design.dependence.values.items():
        used[f"covariate {name}"] = fingerprint(values.tolist())
    return used


def _of_manifest(cohort: Cohort, selection: Selection) -> dict[str, str]:
    """Hash all that the run itself gives a design, for when --covariates is out of reach."""
    table, grouping = cohort.manifest.table, selection.grouping
    files = {"bold", *file_columns(table.columns).values()}
    cells = {
        name: [column[scan.row] for scan in cohort.manifest.scans]
        for name, column in table.columns.items()
        if name not in files
    }
    return {"manifest": fingerprint(cells, [h.mean_fd for h in grouping.headers.values()])}


def provenance(
    cohort: Cohort,
    covariance: CovarianceSettings,
    selection: Selection,
    settings: RegressSettings,
    covariates: Covariates,
    design: "Design",
) -> Provenance:
    """Return the record of an analysis's settings, and of the values that it is about to use."""
    from importlib.metadata import version

    run, headers = cohort.run, selection.grouping.headers.values()
    stored = stored_settings(settings, run)
    used = _of_scans(selection, covariance) | _of_networks(networks_of(cohort, settings))
    used |= _of_whole_scans(selection, settings) | _of_choice(selection, settings)
    used |= _of_design(settings, covariates, design)
    flags = stored.model_dump(mode="json", exclude={"name"})
    whole = fingerprint(flags, used, selection.fits_stamp)
    used |= _of_manifest(cohort, selection)
    commands = [cohort.extract_command]
    if run.covariance_record() is not None:
        commands.append(selection.fit_command)
    return Provenance(
        settings=stored,
        columns=design.columns,
        used=used,
        fits=selection.fits_stamp,
        lacking_fits=[key.name for key in selection.lacking],
        revision=older_releases.RESULTS_REVISION,
        fingerprint=whole,
        extract_settings=cohort.settings,
        covariance_settings=covariance,
        input_warnings=cohort.record.warnings
        + gathered((header.scan, text) for header in headers for text in header.warnings),
        commands=[*commands, command("regress", run.path, *settings.flags())],
        versions={"python": platform.python_version()} | {k: version(k) for k in PACKAGES},
    )


def why_other_values(
    cohort: Cohort,
    covariance: CovarianceSettings,
    selection: Selection,
    settings: RegressSettings,
    covariates: Callable[[], Covariates],
    record: AnalysisRecord,
) -> str:
    """Say which of the values that these results used have changed, or return nothing.

    A table that is out of reach is trusted. Raises `VoxfcError` if one can no longer be used.
    """
    from voxfc_cli.design.matrix import build_design

    then, now = older_releases.values_used(record), _of_scans(selection, covariance)
    now |= _of_whole_scans(selection, settings) | _of_choice(selection, settings)
    table = settings.networks_table
    is_away = not table.exists() if table else older_releases.lost_label_table(cohort)
    if "networks" in then and not is_away:
        now |= _of_networks(networks_of(cohort, settings))
    if settings.covariates and not settings.covariates.exists():
        now |= _of_manifest(cohort, selection)
        if settings.where:  # it depends on which scans the table kept
            del now["smoothing"]
    elif "rows" in then:
        read = covariates()
        design = build_design(settings, read, list(selection.grouping.participants))
        now |= _of_design(settings, read, design)
        if now["motion"] == fingerprint(None) and older_releases.lost_motion(selection.grouping):
            del now["motion"]
    changed = [key for key in then if key in now and now[key] != then[key]]
    for first in ("earlier", "pairs", "scans", "rows"):  # each changes the values after it too
        if first in changed:
            return f"{CALLED[first]} changed"
    return f"{some(CALLED.get(key, f'the {key}') for key in changed)} changed" if changed else ""


def why_other_settings(
    cohort: Cohort, covariance: CovarianceSettings, record: AnalysisRecord
) -> str:
    """Name the earlier stage that has other settings now than these results had, if any."""
    if record.covariance_settings.flags() != covariance.flags():
        return "estimate-cov was run with other settings since"
    if record.extract_settings.flags() != cohort.settings.flags():
        return "extract was run with other settings since"
    return ""


def why_other_fits(selection: Selection, record: AnalysisRecord) -> str:
    """Say whether Step 1 has gone on since these results. Deleting fits does not spoil them."""
    if record.fits is None or {key.name for key in selection.lacking} - set(record.lacking_fits):
        return ""
    is_same = record.fits == selection.fits_stamp
    return "" if is_same else "Step 1 fits were made after these results"


def unchecked_table(run: RunFolder, name: str, record: AnalysisRecord | None) -> list[str]:
    """Return a warning for each table of these results that is out of reach."""
    tables = asked_settings(record, run, name).tables if record else []
    return [
        f"{table} is not there, so the results '{name}' were not checked against it."
        for table in tables
        if not table.exists()
    ]
