"""The networks and head motion that an analysis is held against, and whether they have changed."""

from voxfc_cli.errors import VoxfcError
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.atlases.labels import LabelColumns, read_label_columns
from voxfc_cli.inputs.atlases.networks import Networks, find_networks
from voxfc_cli.inputs.design.covariates import MOTION_COLUMNS
from voxfc_cli.inputs.tables.manifest import Manifest
from voxfc_cli.inputs.tables.reading import column_name
from voxfc_cli.settings import RegressSettings
from voxfc_cli.state.cohort import Cohort
from voxfc_cli.state.grouping import Grouping
from voxfc_cli.store.result_records import AnalysisRecord


def _lost_label_table(cohort: Cohort) -> bool:
    """Earlier releases kept only the names, so the other columns have to be read again."""
    path = cohort.atlas_files.get("labels")
    return cohort.record.label_columns is None and path is not None and not path.exists()


def _label_columns(cohort: Cohort) -> LabelColumns:
    if (stored := cohort.record.label_columns) is not None:
        return {name: dict(zip(cohort.names, cells, strict=True)) for name, cells in stored.items()}
    path = cohort.atlas_files.get("labels")
    present = [region.label for region in cohort.record.regions if region.centre_mm]
    return read_label_columns(path, present, cohort.names) if path else {}


def networks_of(cohort: Cohort, settings: RegressSettings) -> Networks:
    if settings.networks is None and _lost_label_table(cohort):
        found = find_networks(None, cohort.names, dict)
        text = f"{cohort.atlas_files['labels']} is not there, so any networks in it are not used."
        return Networks(found.of_region, found.source, [*found.notes, text])
    return find_networks(settings.networks, cohort.names, lambda: _label_columns(cohort))


def networks_stamp(networks: Networks) -> str:
    return fingerprint(list(networks.of_region.items()))


def motion_stamp(manifest: Manifest, grouping: Grouping, settings: RegressSettings) -> str:
    """Of all that could be taken for motion, but for --covariates, which is checked as a whole."""
    asked = [column_name(settings.motion)] if settings.motion else MOTION_COLUMNS
    columns = {k: manifest.table.columns[k] for k in asked if k in manifest.table.columns}
    rows = []
    for scan in grouping.scans if asked != ["none"] else ():
        header = grouping.headers[scan.name]
        table = header.sources.get("confounds")
        measured = header.mean_fd if header.knows_motion else table and table.digest
        rows.append((scan.name, measured, [cells[scan.row] for cells in columns.values()]))
    return fingerprint(list(columns), rows)


def why_other_context(
    cohort: Cohort, grouping: Grouping, settings: RegressSettings, record: AnalysisRecord
) -> str:
    """Results from before these checks have no stamps, and a table out of reach is trusted."""
    if record.motion_stamp not in (None, motion_stamp(cohort.manifest, grouping, settings)):
        return "the head motion changed"
    table = settings.networks_table
    is_away = not table.exists() if table else _lost_label_table(cohort)
    if record.networks_stamp is None or is_away:
        return ""
    try:
        now = networks_stamp(networks_of(cohort, settings))
    except VoxfcError as error:
        return f"their networks cannot be read now. {error}".rstrip(".")
    return "the networks changed" * (now != record.networks_stamp)
