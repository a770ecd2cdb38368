"""All that voxfc knows of its older releases.

What they stored still opens. A correction that changes numbers raises one of the revisions below,
and adds a rule here that finds the older artifacts which it touches, so that only those turn stale.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import cache, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.faults import BlankVolumes
from voxfc_cli.design.covariates import MEAN_FD, MOTION_COLUMNS, Covariates
from voxfc_cli.design.observations import (
    SESSION_COLUMNS,
    VISIT_COLUMNS,
    CovariateRows,
    with_sessions,
)
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.atlases.labels import LabelColumns, read_label_columns
from voxfc_cli.inputs.atlases.surface_atlas import read_surface_labels
from voxfc_cli.inputs.atlases.volume_atlas import read_label_image
from voxfc_cli.inputs.confounds.cleaning import COMPONENTS, asked_for
from voxfc_cli.inputs.confounds.denoised import read_denoising, read_outliers
from voxfc_cli.inputs.confounds.reading import is_bare, mean_displacement, read_confound_table
from voxfc_cli.inputs.images.cifti import open_cifti
from voxfc_cli.inputs.images.formats import is_cifti
from voxfc_cli.inputs.images.grids import lattices
from voxfc_cli.inputs.images.spaces import MNI, Placed, check_space
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.inputs.scans import input_files, named_files, plan_scan
from voxfc_cli.inputs.sources import has_changed, is_readable
from voxfc_cli.inputs.tables import column_name
from voxfc_cli.run.artifacts import Damaged
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.fits import FitHeader
from voxfc_cli.run.groups import Grouping
from voxfc_cli.run.results import AnalysisRecord
from voxfc_cli.run.scans import ScanHeader, read_parcels
from voxfc_cli.run.selection import Selection, needing_fits
from voxfc_cli.settings import (
    DEFAULT_METHODS,
    DISATTENUATED_MM,
    CovarianceSettings,
    ExtractSettings,
    MethodName,
    RegressSettings,
)

if TYPE_CHECKING:
    import pandas as pd

# Scans stored without this number are held against today's rules, one by one. Up to 1, blank
# volumes were kept, and some bare tables and some of XCP-D's files were misread.
SCAN_REVISION = 2
# Fits stored without this number come from a search that could end anywhere along a ridge.
FIT_REVISION = 1
# Results with no number took the bootstrap's covariance as exact. Those with 1 may come from a
# later manifest than the run's copy of it. Up to 2, roi-mean used the voxels that a group shared,
# and the fingerprint listed where values could come from. Up to 3, there was no noise-matched,
# and small groups were permuted. Up to 4, a spline's findings were its single coefficients.
RESULTS_REVISION = 5

EARLIER = "an earlier voxfc "
EARLIER_DEFAULT_METHODS: tuple[MethodName, ...] = ("latent", "disattenuated", "voxel", "roi-mean")
ENOUGH_RESAMPLES = 1000
UNCHECKED = (
    "These results were made before voxfc had disattenuated or checked latent against the "
    "correlogram. Run the regress command again; it needs no new extract or estimate-cov."
)
WITHOUT_FINDINGS = (
    "These results were made before voxfc had noise-matched or checked whether each finding holds. "
    "To make them anew with both, run the regress command with --overwrite or another --name."
)
WITHOUT_CURVES = (
    "These results were made before voxfc had curves, standardised effects and family-wise joint "
    "tests. To add those, run the regress command with --overwrite or another --name."
)
BASIS_COEFFICIENT = re.compile(r"\b(bs|poly)\(.*\)\[2\]")  # the second of several
_WITHDRAWN_ADVICE = re.compile(r" (Use|Compare with) voxel[^.]*\.|; use voxel")


def now_refused(error: VoxfcError) -> str:
    """Return the reason for an older artifact whose inputs raise this error today."""
    return f"accepted what is now refused: {error}".rstrip(".")


# Scans


def _earlier_columns(path: Path, settings: ExtractSettings) -> set[str]:
    """Return the confounds that early releases regressed out.

    They took CompCor's first six columns, and knew a final * as the only pattern.
    """
    columns, found = read_confound_table(path).columns, set()
    for text in asked_for(settings):
        if text == "acompcor":
            found |= {f"a_comp_cor_{number:02d}" for number in range(COMPONENTS)}
        elif text.endswith("*"):
            found |= {name for name in columns if name.startswith(text[:-1])}
        else:
            found.add(text)
    return found


@lru_cache(maxsize=4)
def _require_orientation(atlas: Path, _changed_at: int) -> None:
    """Raise `VoxfcError` if an atlas is refused today. The time only keys the cache."""
    read_label_image(atlas)


def _by_header(header: ScanHeader, settings: ExtractSettings) -> str:
    """Say what an early release did wrong to a scan, as far as its header shows."""
    volumes = header.volumes
    if settings.filters and volumes[-1] - volumes[0] >= len(volumes):
        return "let censored volumes into the filter"
    if settings.confounds and volumes[0] == 0 and volumes[1] > 1:
        return "took the first volume's confounds from a censored one"
    if settings.center != settings.centering:
        return "took cleaned series to have kept their voxel means"
    return ""


def _by_files(scan: Scan, header: ScanHeader, settings: ExtractSettings, atlas: Placed) -> str:
    """Say what an early release did wrong to a scan, by planning it again from its files."""
    plan = plan_scan(scan, settings, atlas)
    if plan.kept.tolist() != header.volumes:
        return "kept non-steady-state volumes"
    if settings.filters and plan.tr != header.tr:
        return "filtered by another TR than the inherited sidecar's"
    table = scan.confounds if settings.confounds else None
    if table and set(plan.confounds.names) != _earlier_columns(table, settings):
        return "regressed out other CompCor or cosine columns"
    return ""


def recorded_files(cohort: Cohort, scan: Scan, header: ScanHeader) -> dict[str, Path]:
    """Return a scan's input files by their role, less those that its release never recorded."""
    files = input_files(scan, cohort.settings)
    if header.revision:
        return files
    known = {*header.sources, *named_files(scan, cohort.settings), "sidecar"}
    return {role: path for role, path in files.items() if role in known}


def knows_motion(header: ScanHeader) -> bool:
    """Return whether the release that extracted a scan looked for its mean displacement."""
    return "mean_fd" in header.model_fields_set


def lost_motion(grouping: Grouping) -> bool:
    """Return whether some scan's motion is only in a confounds table that is out of reach."""
    early = (scan for scan in grouping.scans if not knows_motion(grouping.headers[scan.name]))
    return any(scan.confounds and not scan.confounds.exists() for scan in early)


def _kept_blank_volumes(cohort: Cohort, scan: Scan, header: ScanHeader) -> bool:
    """Return whether a scan's file has blank volumes among those that were kept."""
    with suppress(VoxfcError, FileNotFoundError):  # whatever needs that file reports it
        voxels = read_parcels(cohort.run.parcels_file(header.parcels))[0]
        atlas = Placed(scan.bold, header.grid, 0)
        plan, blanks = plan_scan(scan, cohort.settings, atlas), BlankVolumes(len(header.volumes))
        values = plan.image.read_voxels(voxels, plan.censoring.stored(np.array(header.volumes)))
        blanks.see(values, header.valid_voxels(len(voxels)))
        return bool(blanks.found().any())
    return False


def _misread_denoising(scan: Scan, header: ScanHeader) -> str:
    """Say what an earlier release missed of XCP-D's cleaning, or return nothing."""
    if scan.outliers and read_outliers(scan.outliers)[header.volumes].any():
        return "kept volumes that XCP-D censored"
    stated, stored = dict(read_denoising(scan) or {}), dict(header.denoising or {})
    if any(value not in (None, stored.get(key)) for key, value in stated.items()):
        return "missed some of the cleaning that XCP-D's sidecars state"
    return ""


def _misread_confounds(scan: Scan, header: ScanHeader, settings: ExtractSettings) -> str:
    """Say whether a table of bare numbers or hashed headings was misread, or return nothing."""
    table = scan.confounds
    if table is None or not is_readable(table):
        return ""
    if not is_bare(table) and not (scan.denoised_by and header.mean_fd is None):
        return ""
    plan = plan_scan(scan, settings, Placed(scan.bold, header.grid, 0))
    motion = mean_displacement(table, plan.censoring.length)
    is_same = (
        plan.kept.tolist() == header.volumes
        and len(plan.confounds.names) == len(header.confounds)  # a header may only rename them
        and (not knows_motion(header) or np.isclose(motion or 0, header.mean_fd or 0))
    )
    return "" if is_same else f"misread the columns of {table.name}"


def _misread_tables(scan: Scan, header: ScanHeader, settings: ExtractSettings) -> str:
    """Say which of a scan's tables and sidecars are read differently today, or return nothing."""
    if not all(map(is_readable, named_files(scan, settings).values())):
        return ""
    try:
        return _misread_denoising(scan, header) or _misread_confounds(scan, header, settings)
    except VoxfcError as error:
        return now_refused(error)


@lru_cache(maxsize=4)
def _is_rescaled_atlas(path: Path, _changed_at: int) -> bool:
    """Return a CIFTI atlas's `is_rescaled`. The time only keys the cache."""
    return read_surface_labels(path).is_rescaled


@lru_cache(maxsize=4)
def _is_offset_mask(path: Path, _changed_at: int) -> bool:
    """Return whether a CIFTI mask's intercept put the places that it does not list inside it."""
    mask = open_cifti(path)
    return mask.scaling[1] > 0 and not mask.has_places(np.arange(mask.grid.shape[0])).all()


def _misread_cifti(cohort: Cohort, scan: Scan) -> str:
    """Say how the scaling of a CIFTI atlas or mask was misread, or return nothing."""
    faults = (
        (cohort.atlas_files.get("atlas"), _is_rescaled_atlas, "scl_inter or MeterExponent"),
        (scan.mask, _is_offset_mask, "scl_inter"),
    )
    for path, is_touched, field in faults:
        if not (path and is_readable(path) and is_cifti(path)):
            continue
        try:
            if is_touched(path.absolute(), path.stat().st_mtime_ns):
                return f"misread the {field} of {path}"
        except VoxfcError as error:
            return now_refused(error)
    return ""


def outdated_scan(cohort: Cohort, scan: Scan, header: ScanHeader, verify: bool) -> str:
    """Say why a scan would come out differently today, or return nothing.

    What needs files that are out of reach is not checked, and its voxels only with `verify`.
    """
    if (header.revision or 0) >= SCAN_REVISION:
        return ""
    if reason := _misread_tables(scan, header, cohort.settings):
        return EARLIER + reason
    if not header.revision and (reason := _outdated_first_scan(cohort, scan, header)):
        return reason
    if cohort.record.surface and (reason := _misread_cifti(cohort, scan)):
        return EARLIER + reason
    if verify and _kept_blank_volumes(cohort, scan, header):
        return EARLIER + "kept volumes that hold no data"
    return ""


def _outdated_first_scan(cohort: Cohort, scan: Scan, header: ScanHeader) -> str:
    """Say what the first releases did wrong to a scan, or return nothing."""
    settings = cohort.settings
    atlas = cohort.atlas_files.get("atlas") or Path(cohort.record.sources["atlas"].file)
    grid, reason = header.grid, _by_header(header, settings)
    try:
        if atlas.suffix.lower() in (".hdr", ".img", ".mgh", ".mgz") and is_readable(atlas):
            _require_orientation(atlas.absolute(), atlas.stat().st_mtime_ns)
        placed = Placed(atlas, grid, 0)
        if all(map(is_readable, named_files(scan, settings).values())):
            reason = reason or _by_files(scan, header, settings, placed)
        else:
            check_space(Placed(scan.bold, grid, MNI), placed)
    except VoxfcError as error:
        reason = now_refused(error)
    return reason and EARLIER + reason


# Fits and label tables


def outdated_fit(header: FitHeader) -> str:
    """Say why an early fit is to be made again: it failed, or its λ² is arbitrary."""
    fit = header.fit
    if header.revision or not fit.has_parameters:
        return ""
    if fit.status == "not_converged" or (fit.phi < 0.05 and fit.psi_mm > 300):
        return EARLIER + "stopped on a ridge of the likelihood"
    return ""


def lost_label_table(cohort: Cohort) -> bool:
    """Return whether a run kept only its regions' names, and their table is out of reach."""
    path = cohort.atlas_files.get("labels")
    return cohort.record.label_columns is None and path is not None and not path.exists()


def reread_label_columns(cohort: Cohort) -> LabelColumns:
    """Read the label table's other columns, for a run that kept only the regions' names."""
    path = cohort.atlas_files.get("labels")
    present = [region.label for region in cohort.record.regions if region.centre_mm]
    return read_label_columns(path, present, cohort.names) if path else {}


# Results: their settings


def precedes_noise_matched(record: AnalysisRecord) -> bool:
    """Return whether results are from before `noise-matched` and the checks of each finding."""
    return (record.revision or 0) < 4


def precedes_curves(record: AnalysisRecord) -> bool:
    """Return whether results are from before a joint test could be a finding."""
    return (record.revision or 0) < 5


def what_results_lack(record: AnalysisRecord) -> str:
    """Say what `regress` would add to sound results of an older release, or return nothing."""
    if precedes_noise_matched(record):
        return WITHOUT_FINDINGS
    return WITHOUT_CURVES if precedes_curves(record) else ""


def as_asked(record: AnalysisRecord, asked: RegressSettings) -> RegressSettings:
    """Return a record's settings, changed to those asked for where only a default has changed.

    So the command line that made older results is never taken for another analysis.
    """
    stored, changes = record.settings, dict[str, object]()
    is_older = precedes_noise_matched(record)
    is_six_by_default = is_older or "noise-matched" not in asked.method
    if is_six_by_default and {stored.min_distance, asked.min_distance} <= {DISATTENUATED_MM, None}:
        changes["min_distance"] = asked.min_distance
    same = [asked.method]
    if is_older and asked.method == DEFAULT_METHODS:
        same.append(EARLIER_DEFAULT_METHODS)
    if "primary" not in stored.model_fields_set:  # there was no disattenuated, and no distance
        same += [tuple(name for name in methods if name != "disattenuated") for methods in same]
        changes["min_distance"] = asked.min_distance
    if stored.method in same:
        changes["method"] = asked.method
    return stored.model_copy(update=changes)


def as_asked_today(record: AnalysisRecord) -> RegressSettings:
    """Return a record's settings with today's defaults in place of the earlier ones."""
    return as_asked(record, RegressSettings(formula=record.settings.formula))


# Results: whether their inputs have changed


def _visits_stamp(manifest: Manifest, columns: list[str], settings: RegressSettings) -> str:
    """Hash what ties each scan to its covariates, in the manifest and in a second table."""
    has_table, stated = settings.covariates is not None, manifest.table.columns
    names = [*columns, *SESSION_COLUMNS, *VISIT_COLUMNS] if has_table else columns
    cells = [stated[name] for name in names if name in stated]
    implied = (set(columns) & set(SESSION_COLUMNS)) - set(stated)
    if implied and (settings.repeated or not has_table):  # else the second table may have them
        sessions = with_sessions(manifest).columns
        cells += [sessions[name] for name in sorted(implied) if name in sessions]
    return fingerprint([(s.name, [c[s.row] for c in cells]) for s in manifest.scans])


def _inputs_stamp(
    manifest: Manifest, covariance: CovarianceSettings, selection: Selection, columns: list[str]
) -> str:
    """Hash the series, regions, groups and covariates, as a record's `inputs` did."""
    table = manifest.table.columns
    cells = [table[name] for name in ("participant_id", "site", *columns) if name in table]
    return fingerprint(
        [(key.name, key.fingerprint) for key in selection.fit_keys],
        [selection.grouping.names[label] for label in selection.edges.labels],
        covariance.model_dump(exclude_defaults=True),
        sorted(zip(*cells, strict=True)),
    )


def _motion_stamp(manifest: Manifest, grouping: Grouping, settings: RegressSettings) -> str:
    """Hash each scan's head motion, as a record's `motion_stamp` did."""
    asked = [column_name(settings.motion)] if settings.motion else MOTION_COLUMNS
    columns = {k: manifest.table.columns[k] for k in asked if k in manifest.table.columns}
    if asked == ["none"]:
        return fingerprint(list(columns), [])
    rows = []
    for scan in grouping.scans:
        header = grouping.headers[scan.name]
        table = header.sources.get("confounds")
        measured = header.mean_fd if knows_motion(header) else table and table.digest
        rows.append((scan.name, measured, [cells[scan.row] for cells in columns.values()]))
    return fingerprint(list(columns), rows)


def _why_other_manifest(
    manifest: Manifest, covariance: CovarianceSettings, selection: Selection, record: AnalysisRecord
) -> str:
    """Say how a manifest differs from the one that older results hashed, or return nothing."""
    if record.visits not in (None, _visits_stamp(manifest, record.columns, record.settings)):
        return f"the scans or the covariates in {manifest.table.path} changed"
    if record.inputs != _inputs_stamp(manifest, covariance, selection, record.columns):
        return f"a scan, a region, a site or a {'group' if record.visits else 'covariate'} changed"
    return ""


def why_other_inputs(
    cohort: Cohort,
    covariance: CovarianceSettings,
    selection: Selection,
    settings: RegressSettings,
    record: AnalysisRecord,
) -> str:
    """Say which inputs of results from before `used` have changed, or return nothing."""
    if record.inputs is None:
        return ""
    if reason := _why_other_manifest(cohort.manifest, covariance, selection, record):
        return reason
    table, source = settings.covariates, record.covariates_source
    if table and source and has_changed(table, source):
        return f"{table} changed"
    motion = _motion_stamp(cohort.manifest, selection.grouping, settings)
    return "" if record.motion_stamp in (None, motion) else "the head motion changed"


def values_used(record: AnalysisRecord) -> dict[str, str]:
    """Return a record's `used`. Of its hashes, older results have at most the networks'."""
    return {"networks": record.networks_stamp} if record.networks_stamp else record.used


def has_checks(record: AnalysisRecord) -> bool:
    """Return whether results come from a release that looked at networks, motion and sites."""
    return "networks" in values_used(record)


def may_outdate_copy(
    cohort: Cohort, record: AnalysisRecord, select: Callable[[CovarianceSettings], Selection]
) -> bool:
    """Return whether results used an edit of the manifest that the run's copy never got.

    `select` gives their pairs and fits under the settings of `estimate-cov` that they had.
    """
    if not cohort.is_away or (record.revision or 0) >= 2:
        return False
    if record.extract_settings.flags() != cohort.settings.flags():
        return False  # extract has been run since, and has always renewed the copy
    try:
        selection = select(record.covariance_settings)
    except VoxfcError:
        return False
    return bool(_why_other_manifest(cohort.manifest, record.covariance_settings, selection, record))


# Results: which of them were wrong


def _masks_differ(selection: Selection) -> bool:
    """Return whether two scans of a group had different voxels in an analysed region."""
    grouping = selection.grouping
    parcels = cache(lambda key: read_parcels(grouping.run.parcels_file(key))[:2])
    for group, scans in grouping.groups.items():
        lattice_of = lattices(grouping.grids(group).values())
        first_seen: dict[object, Array] = {}
        headers = (grouping.headers[scan.name] for scan in scans)
        for header in {(h.parcels, h.valid): h for h in headers}.values():
            (voxels, labels), lattice = parcels(header.parcels), lattice_of[header.grid]
            valid = header.valid_voxels(len(voxels))
            voxels, labels = header.grid.renumbered(voxels[valid], lattice), labels[valid]
            for label in selection.regions_by_scan[header.scan]:
                own = voxels[slice(*np.searchsorted(labels, [label, label + 1]))]
                if not np.array_equal(own, first_seen.setdefault((lattice, label), own)):
                    return True
    return False


def _took_unrecorded_motion(
    manifest: Manifest, settings: RegressSettings, record: AnalysisRecord
) -> bool:
    """Return whether the formula took mean_fd from the confounds, and no hash covers that."""
    if MEAN_FD not in record.columns or (settings.motion or "").casefold() != "none":
        return False
    return Covariates.read(manifest, settings.covariates).is_derived(MEAN_FD)


def _has_unused_values(rows: CovariateRows, name: str) -> bool:
    """Return whether someone's unused rows differ, in this column, from those in use."""
    cells = rows.table.columns.get(name)
    return cells is not None and any(
        {cells[k] for k in own} != {cells[k] for k in rows.scanned[person]}
        for person, own in rows.all_rows.items()
    )


def _changed_design(manifest: Manifest, settings: RegressSettings, record: AnalysisRecord) -> str:
    """Say how the first releases got this design wrong, or return nothing."""
    from voxfc_cli.design.formula import with_powers
    from voxfc_cli.design.matrix import build_design

    leave_out = record.covariance_settings.leave_out
    covariates = Covariates.read(manifest, settings.covariates, leave_out)
    design = build_design(settings, covariates)
    changes = {
        "dropped a power from the formula": with_powers(settings.formula) != settings.formula,
        "took the bootstrap's covariance as exact in joint tests": any(
            not term.is_gathered for term in design.joint.values()
        ),
        "used covariates of sessions or runs that are not analysed": any(
            _has_unused_values(rows, name) for rows in covariates.sources for name in design.columns
        ),
        "did not use the sites of --covariates": not (
            design.sites.items() <= manifest.sites.items()
        ),
        "counted the sites of people who were left out": design.n_sites != record.n_sites,
    }
    return next((reason for reason, holds in changes.items() if holds), "")


def _permuted_small_group(settings: RegressSettings, covariates: Callable[[], Covariates]) -> str:
    """Name the terms that were permuted and now have their signs flipped, or return nothing."""
    from voxfc_cli.design.matrix import build_design
    from voxfc_cli.design.plan import flipped_terms

    if not settings.permutations or settings.methods == ["full-mle"]:
        return ""
    with suppress(VoxfcError):  # the run may have moved away from its confounds
        if terms := flipped_terms(build_design(settings, covariates())):
            return (
                f"permuted a small group for {some(terms, 3)}, so p_fwer and the tests of many "
                "pairs are too small if that group varies more"
            )
    return ""


def outdated_results(
    manifest: Manifest,
    select: Callable[[], Selection],
    covariates: Callable[[], Covariates],
    settings: RegressSettings,
    record: AnalysisRecord,
) -> str:
    """Say why results whose inputs are unchanged may be wrong all the same, or return nothing."""
    if precedes_curves(record) and any(map(BASIS_COEFFICIENT.search, record.terms)):
        return (
            EARLIER + "took single coefficients of a curve for findings, in place of its joint test"
        )
    if not precedes_noise_matched(record):
        return ""
    is_early = (record.revision or 0) < 3
    with suppress(Damaged, FileNotFoundError):  # `status` lists the parcels under `extract`
        if is_early and "roi-mean" in settings.method and _masks_differ(select()):
            return EARLIER + "gave roi-mean only the voxels that all scans of a group shared"
    if settings.covariates and not settings.covariates.exists():
        return ""  # the run has moved away from its table, so its design cannot be made again
    try:
        if is_early and _took_unrecorded_motion(manifest, settings, record):
            return EARLIER + "did not notice when the confounds behind mean_fd changed"
        reason = "" if record.revision else _changed_design(manifest, settings, record)
    except VoxfcError as error:
        reason = now_refused(error)
    reason = reason or _permuted_small_group(settings, covariates)
    return reason and EARLIER + reason


def needs_no_rerun(record: AnalysisRecord) -> bool:
    """Return whether `regress` would add nothing to these results, if they are up to date."""
    return bool(record.revision) and has_checks(record)


# Results: as the report reads them


def _doubts(record: AnalysisRecord, outdated: str) -> list[str]:
    """Return a warning if results are outdated, or early and from too few resamples."""
    if outdated:
        return [f"Do not use these results: {outdated}. Run the regress command again."]
    resamples = record.settings.bootstrap
    if record.revision or resamples >= ENOUGH_RESAMPLES:
        return []
    return [
        f"These p-values and intervals do not allow for there being only {resamples} resamples, "
        "so they are slightly too small. Run the regress command again."
    ]


def allows_for_resamples(record: AnalysisRecord) -> bool:
    """Return whether the results' degrees of freedom were lowered for the number of resamples."""
    return record.revision is not None


def overlooked_dependence(
    record: AnalysisRecord, settings: RegressSettings, covariates: Callable[..., Covariates]
) -> list[str]:
    """Return warnings of repeated or related rows that their release did not look for."""
    from voxfc_cli.design.matrix import build_design

    with suppress(VoxfcError):  # the run may have moved away from its table
        if not has_checks(record):
            return build_design(settings, covariates(settings)).dependence.undeclared_warnings
    return []


def upgrade_results(
    record: AnalysisRecord, coefficients: "pd.DataFrame", outdated: str
) -> tuple[AnalysisRecord, "pd.DataFrame"]:
    """Return older results' record and coefficients as today's report needs them.

    They gain a primary method, their distance and any doubts, and lose the advice to take `voxel`
    for ρ. `outdated` is the reason from `outdated_results`, or empty.
    """
    from voxfc_cli.analysis.tables import choose_primary

    warnings = _doubts(record, outdated) + record.warnings
    if precedes_curves(record):
        coefficients = coefficients.assign(estimate_std=np.nan)
    if precedes_noise_matched(record):
        coefficients = coefficients.assign(estimate_shrunk=np.nan)
        if "disattenuated" in record.settings.method:
            record = record.with_(distances={"disattenuated": record.settings.min_distance})
    if record.primary:
        return record.with_(warnings=warnings), coefficients
    is_asked = coefficients.term.isin(record.terms or coefficients.term[:1])
    rows = coefficients[(coefficients.method == "latent") & is_asked]
    is_ok = (rows.status == "ok").groupby([rows.roi_a, rows.roi_b]).all().to_numpy()
    methods = list(coefficients.method.unique())
    upgraded = record.with_(
        primary=choose_primary(methods, is_ok if len(rows) else None, "auto"),
        warnings=[UNCHECKED, *(_WITHDRAWN_ADVICE.sub("", text) for text in warnings)],
        used_fits=bool(needing_fits(record.settings.method)),
    )
    messages = coefficients.message.str.replace(_WITHDRAWN_ADVICE, "", regex=True)
    return upgraded, coefficients.assign(message=messages)
