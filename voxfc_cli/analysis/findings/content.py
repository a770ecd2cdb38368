"""Gathering what a report shows, from the results and the run around them."""

from collections import Counter

import numpy as np
import pandas as pd

from voxfc_cli.analysis.findings.earlier import upgrade_results
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.datasets.abide import is_abide_scan
from voxfc_cli.inputs.datasets.derivatives import generated_by
from voxfc_cli.inputs.design.matrix import build_design
from voxfc_cli.inputs.images.grids import Grid, turned
from voxfc_cli.report.content import Content, Coverage, RunContent
from voxfc_cli.report.cortex import Cortex
from voxfc_cli.state.checked import Checked
from voxfc_cli.state.cohort import Cohort
from voxfc_cli.state.grouping import Grouping
from voxfc_cli.state.results import asked_settings
from voxfc_cli.state.run_state import RunState
from voxfc_cli.state.scans import copies_warning, identical_scans
from voxfc_cli.store.frames import read_frame
from voxfc_cli.store.meshes import read_mesh
from voxfc_cli.store.ownership import is_foreign
from voxfc_cli.store.result_files import OPTIONAL_TABLES, TABLES
from voxfc_cli.store.result_records import AnalysisRecord
from voxfc_cli.store.scans import read_parcels


def _coverage(grouping: Grouping) -> tuple[Coverage, list[str]]:
    """How many scans have each atlas voxel, on the commonest grid; and that grid's warnings."""
    headers = grouping.headers.values()
    key, count = Counter(header.parcels for header in headers).most_common(1)[0]
    voxels, labels, stored = read_parcels(grouping.run.parcels_file(key))
    grid = stored.grid
    atlas, share = np.zeros(grid.shape, dtype=int), np.full(grid.shape, np.nan)
    atlas.flat[voxels] = labels
    having = sum(h.valid_voxels(len(voxels)).astype(int) for h in headers if h.parcels == key)
    share.flat[voxels] = having / count
    if isinstance(grid, Grid):
        return Coverage(
            atlas, share, grid.matrix, np.empty(0), count, len(headers)
        ), stored.warnings
    box, affine = (grid.box, np.array(grid.box_affine)) if grid.box else ((0, 0, 0), np.eye(4))
    atlas, inner = (turned(own[grid.n_vertices :].reshape(box), affine) for own in (atlas, share))
    outer, affine = share[: grid.n_vertices], Grid.of(box, affine).matrix
    return Coverage(atlas, inner, affine, outer, count, len(headers)), stored.warnings


def _cortex(cohort: Cohort) -> Cortex | None:
    if cohort.record.surface is None or not (grid := cohort.record.surface.grid).n_vertices:
        return None
    key, labels = cohort.parcels_key(grid), np.zeros(grid.shape, dtype=int)
    voxels, own, _ = read_parcels(cohort.run.parcels_file(key))
    labels[voxels] = own
    return Cortex(read_mesh(cohort.run.mesh_file(key)), grid.vertices[0], labels[: grid.n_vertices])


def _unheeded(state: RunState, name: str, record: AnalysisRecord) -> list[str]:
    """Signs of repeated or related rows, which an earlier voxfc did not look for."""
    settings = asked_settings(record.settings, state.run, name)
    try:
        return build_design(settings, state.covariates(settings)).dependence.unheeded
    except VoxfcError:  # the run may have moved away from its table
        return []


def results_content(state: RunState, name: str, record: AnalysisRecord, outdated: str) -> Content:
    """`outdated` says why the results should not be used, if that is so."""
    wanted = [*TABLES, *(k for k in OPTIONAL_TABLES if f"{k}.parquet" in record.files)]
    terms = record.terms and [*record.terms, "Intercept"]  # most rows are of sites
    tables = {
        table: state.folder(name).skim(table, terms if table == "coefficients" else ())
        for table in wanted
        if table not in ("participants", "significant")
    }
    record, tables["coefficients"] = upgrade_results(record, tables["coefficients"], outdated)
    regions = {region.label: region for region in state.cohort.record.regions}
    return Content(name, record, tables, regions, _cortex(state.cohort))


def report_content(state: RunState, name: str, results: Checked[AnalysisRecord]) -> RunContent:
    run, cohort, grouping = state.run, state.cohort, state.grouping()
    coverage, warnings = _coverage(grouping)
    own = results_content(state, name, results.record, results.reason)
    covariance, diagnostics = (
        read_frame(file)
        if file.exists() and not is_foreign(file)
        else pd.DataFrame(columns=["roi"])
        for file in (run.covariance_file, run.diagnostics_file)
    )
    doubts = copies_warning(identical_scans(grouping.headers.values()))
    doubts += [] if own.record.has_context else _unheeded(state, name, own.record)
    return RunContent(
        name=name,
        record=own.record.with_(warnings=list(dict.fromkeys(doubts + own.record.warnings))),
        tables=own.tables,
        regions=own.regions,
        cortex=own.cortex,
        surface=cohort.record.surface,
        denoising=list(
            dict.fromkeys(h.denoising for h in grouping.headers.values() if h.denoising)
        ),
        preprocessed_by=generated_by(grouping.scans[0].bold),
        is_abide=all(is_abide_scan(scan.bold) for scan in grouping.scans),
        covariance=covariance,
        diagnostics=diagnostics,
        atlas_file=cohort.record.sources["atlas"].file,
        site_of=cohort.manifest.sites if grouping.own_fits else None,
        coverage=coverage,
        input_warnings=own.record.input_warnings + warnings,
    )
