"""`report`: from an analysis's results to one self-contained page, and its figures as files."""

from collections import Counter
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from voxfc_cli.design.covariates import Covariates
from voxfc_cli.errors import VoxfcError, command, suggestion
from voxfc_cli.files import sweep
from voxfc_cli.inputs.atlases.joined import role_in
from voxfc_cli.inputs.datasets.abide import is_abide_scan
from voxfc_cli.inputs.datasets.derivatives import generated_by
from voxfc_cli.inputs.images.grids import Grid, turned
from voxfc_cli.inputs.manifest import Manifest
from voxfc_cli.inputs.tables import column_name
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import in_background
from voxfc_cli.report.content import Content, Coverage, RunContent
from voxfc_cli.report.cortex import Cortex
from voxfc_cli.report.exclusions import reasons_by_scan
from voxfc_cli.report.names import full_names
from voxfc_cli.run.artifacts import Checked, is_foreign, read_frame
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.fit_tables import update_step_one_tables
from voxfc_cli.run.geometry import read_stored_mesh
from voxfc_cli.run.groups import Grouping
from voxfc_cli.run.older_releases import overlooked_dependence, upgrade_results
from voxfc_cli.run.provenance import asked_settings, regress_command, unchecked_table
from voxfc_cli.run.quality import (
    arisen_since,
    as_frame,
    doubts_of_scans,
    regress_again,
    update_quality,
)
from voxfc_cli.run.recording import keep_others_files, record_manifest
from voxfc_cli.run.results import REPORT_LAYOUT, AnalysisRecord
from voxfc_cli.run.scans import read_parcels
from voxfc_cli.run.state import RunState, Snapshot, discarding_damage
from voxfc_cli.settings import RegressSettings

if TYPE_CHECKING:
    from voxfc_cli.report.gallery import Picture

Pictures = dict[str, "Picture"]
MOST_GROUPS = 8  # levels of a factor by which scans are drawn and counted
MANY_PAIRS = 500  # with fewer, checking the run is too quick to draw meanwhile


def report(path: Path, name: str, overwrite: bool = False, jobs: int | None = None) -> Path:
    """Write the page of an analysis whose results are up to date, unless it is there already.

    Args:
        path: The run folder.
        name: The name of the results.
        overwrite: Whether to replace files in the way that voxfc did not write.
        jobs: The number of processes, or None for all the CPUs. With two or more, a second
            process draws the results of many pairs while this one checks the run.

    Returns:
        The path of the page.
    """
    state = Snapshot.as_recorded(Cohort.open(path))
    run, folder = state.run, state.folder(name)
    if name not in run.result_names():
        hint = f" {suggestion(name, run.result_names())}" if run.result_names() else ""
        raise VoxfcError(
            f"{path} has no results called '{name}'.{hint} Make them with "
            f"`{regress_command(run, name, None)}`."
        )
    record = folder.record()
    is_due = record and record.n_pairs >= MANY_PAIRS and not folder.report_record()
    with in_background(partial(_draw, state, name, record), jobs if is_due else 1) as ready:
        _write(state, name, overwrite, lambda: ready() if folder.record() == record else None)
    return folder.report_file


def _draw(state: RunState, name: str, record: AnalysisRecord | None) -> Pictures:
    """Draw the figures that need only the results, so that a second process can do it."""
    from voxfc_cli.report.gallery import draw_results
    from voxfc_cli.report.style import style

    assert record is not None
    with style():
        return draw_results(_results_content(state, name, record, outdated=""))


def _write(
    state: RunState, name: str, overwrite: bool, ready: Callable[[], Pictures | None]
) -> None:
    """Check the results, and write the page and figures unless they are up to date."""
    run, folder, results = state.run, state.folder(name), state.results(name)
    if not results.is_done and not results.is_only_outdated:
        raise VoxfcError(
            f"The results in {folder.path} are {results.state}: {results.reason}. "
            f"Run `{regress_command(run, name, results.found)}`."
        )
    record_manifest(state)
    for text in state.not_checked() + unchecked_table(run, name, results.record):
        warn(text)
    if results.reason:
        warn(f"The results in {folder.path} are stale: {results.reason}.")
    if (page := state.report(name, results)).is_done and page.record.layout >= REPORT_LAYOUT:
        say(f"report: {folder.report_file} is up to date.")
        return

    from voxfc_cli.report.page import render_page

    sweep(folder.path)
    update_step_one_tables(state, overwrite)
    with discarding_damage(state, command("report", run.path, "--name", name)):
        content = _run_content(state, name, results)
    files = render_page(content, ready)
    keep_others_files(folder, "report")
    folder.write_report(results.record.fingerprint, files, overwrite)
    say(f"report: wrote {folder.report_file}.")


def _run_content(state: RunState, name: str, results: Checked[AnalysisRecord]) -> RunContent:
    """Gather all that the page shows, from the results and the run around them."""
    settings = asked_settings(results.record, state.run, name)
    state = state.without_unreadable(settings.leave_out)
    run, cohort, grouping = state.run, state.cohort, state.grouping()
    coverage, warnings = _coverage(grouping)
    own = _results_content(state, name, results.record, results.reason)
    covariance, diagnostics = (
        read_frame(file) if file.exists() and not is_foreign(file) else pd.DataFrame({"roi": []})
        for file in (run.covariance_file, run.diagnostics_file)
    )
    headers = grouping.headers.values()
    scans, rows = cohort.manifest.scans, update_quality(state)
    reasons = reasons_by_scan(own.tables["left_out"], scans)
    analysed = [scan for scan, reason in zip(scans, reasons, strict=True) if not reason]
    doubts = doubts_of_scans(state, regress_again(state, settings), rows, analysed)
    doubts += overlooked_dependence(own.record, settings, state.covariates)
    record = own.record.with_(
        warnings=arisen_since(own.record.warnings, doubts) + own.record.warnings
    )
    groups = _groups(cohort.manifest, settings, record)
    return RunContent(
        **vars(replace(own, record=record)),
        surface=cohort.record.surface,
        denoising=list(dict.fromkeys(h.denoising for h in headers if h.denoising)),
        preprocessed_by=generated_by(grouping.scans[0].bold),
        is_abide=all(is_abide_scan(scan.bold) for scan in grouping.scans),
        covariance=covariance,
        diagnostics=diagnostics,
        atlas_files=[
            cohort.record.sources[role_in("atlas", k)].file
            for k in range(len(cohort.settings.atlas))
        ],
        has_series=cohort.has_series,
        n_merged=len(cohort.record.merged.runs) if cohort.record.merged else 0,
        n_global_signals=sum(bool(grouping.headers[s.name].global_voxels) for s in analysed),
        site_of=cohort.manifest.sites if grouping.own_fits else None,
        coverage=coverage,
        input_warnings=record.input_warnings + warnings,
        quality=as_frame(rows).assign(reason=reasons, site=groups.site),
        groups=groups.drop(columns="site"),
        n_blank=sum(len(grouping.headers[scan.name].blank) for scan in analysed),
        conditions=sorted({scan.condition for scan in analysed if scan.condition}),
        is_outdated=bool(results.reason),
    )


def _groups(manifest: Manifest, settings: RegressSettings, record: AnalysisRecord) -> pd.DataFrame:
    """Return each scan's site, and its level of each other factor, whether analysed or not."""
    found = pd.DataFrame({"site": [scan.site for scan in manifest.scans]})
    nuisance = "site", column_name(settings.cluster or "")
    with suppress(VoxfcError):  # the table of covariates may be out of reach
        everyone = Covariates.read(manifest, settings.covariates, (), settings.repeated)
        for factor, sizes in record.group_sizes.items():
            if column_name(factor) not in nuisance and len(sizes) <= MOST_GROUPS:
                own = [level or "unknown" for level in everyone.level_of_each_scan(factor).values()]
                found[factor] = pd.Categorical(own, list(dict.fromkeys([*sizes, *own])))
        sites = {s: everyone.sites[row.name] for row in everyone.observations for s in row.scans}
        found["site"] = [sites[scan] or "no site" for scan in manifest.scans]
    return found


def _results_content(state: RunState, name: str, record: AnalysisRecord, outdated: str) -> Content:
    """Read an analysis's tables. `outdated` says why they should not be used, if that is so."""
    wanted = [file.removesuffix(".parquet") for file in record.files if file.endswith(".parquet")]
    terms = [*record.terms, "Intercept"] if record.terms else []  # most rows are of sites
    tables = {
        table: state.folder(name).skim(table, terms if table == "coefficients" else ())
        for table in wanted
        if table != "participants"
    }
    record, tables["coefficients"] = upgrade_results(record, tables["coefficients"], outdated)
    regions = {region.label: region for region in state.cohort.record.regions}
    in_words = full_names(state.cohort.names, state.cohort.record.label_columns or {})
    return Content(name, record, tables, regions, in_words, _cortex(state.cohort))


def _coverage(grouping: Grouping) -> tuple[Coverage, list[str]]:
    """Return the scans' coverage of the atlas on the commonest grid, and that grid's warnings."""
    headers = grouping.headers.values()
    key, count = Counter(header.parcels for header in headers).most_common(1)[0]
    voxels, labels, stored = read_parcels(grouping.run.parcels_file(key))
    grid = stored.grid
    atlas, share = np.zeros(grid.shape, dtype=int), np.full(grid.shape, np.nan)
    atlas.flat[voxels] = labels
    having = sum(h.valid_voxels(len(voxels)).astype(int) for h in headers if h.parcels == key)
    share.flat[voxels] = having / count
    if isinstance(grid, Grid):
        by_vertex, affine = np.empty(0), grid.matrix
    else:  # a surface's vertices come first, and then the box around its subcortex
        box, affine = (grid.box, np.array(grid.box_affine)) if grid.box else ((0, 0, 0), np.eye(4))
        by_vertex = share[: grid.n_vertices]
        atlas, share = (turned(v[grid.n_vertices :].reshape(box), affine) for v in (atlas, share))
        affine = Grid.of(box, affine).matrix
    return Coverage(atlas, share, affine, by_vertex, count, len(headers)), stored.warnings


def _cortex(cohort: Cohort) -> Cortex | None:
    """Return the run's mesh with each vertex's label, or None if the scans have no vertices."""
    if cohort.record.surface is None or not (grid := cohort.record.surface.grid).n_vertices:
        return None
    key, labels = cohort.parcels_key(grid), np.zeros(grid.shape, dtype=int)
    voxels, own, _ = read_parcels(cohort.run.parcels_file(key))
    labels[voxels] = own
    mesh = read_stored_mesh(cohort.run.mesh_file(key))
    return Cortex(mesh, grid.vertices[0], labels[: grid.n_vertices])
