"""`regress`: Step 2, for every chosen pair and method."""

from pathlib import Path

import numpy as np

from voxfc_cli.analysis.covariance.tables import collect
from voxfc_cli.analysis.findings.results import Context, make_results
from voxfc_cli.analysis.geometry import ensure_distances
from voxfc_cli.analysis.inference.evidence import gather_evidence
from voxfc_cli.analysis.inference.planning import make_plan, places_of, saved_pairs
from voxfc_cli.analysis.inference.pooling import plan_pooling
from voxfc_cli.analysis.limits import require_few_enough_pairs
from voxfc_cli.analysis.statistics.rows import Rows
from voxfc_cli.errors import command, counted
from voxfc_cli.inputs.atlases.networks import Networks
from voxfc_cli.inputs.design.covariates import Covariates
from voxfc_cli.inputs.design.matrix import Design, build_design
from voxfc_cli.inputs.design.motion_models import motion_models
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import default_jobs, one_blas_thread
from voxfc_cli.settings import Execution, RegressSettings
from voxfc_cli.state.cohort import Cohort
from voxfc_cli.state.context import networks_of
from voxfc_cli.state.damage import discarding_damage
from voxfc_cli.state.recording import keep_edited_files, protect_results, record_manifest
from voxfc_cli.state.results import provenance
from voxfc_cli.state.run_state import RunState
from voxfc_cli.state.scans import copies_warning, identical_scans
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.description import describe_run
from voxfc_cli.store.results import ResultsFolder


def regress(path: Path, settings: RegressSettings, execution: Execution) -> ResultsFolder:
    """Estimate the effects, unless they are up to date. The caller shows the record's warnings."""
    state = RunState.as_recorded(Cohort.open(path))
    cohort, folder = state.cohort, state.folder(settings.name)
    selection = state.select(settings)
    record_manifest(state)
    covariates, networks = state.covariates(settings), networks_of(cohort, settings)
    design = build_design(settings, covariates, list(selection.grouping.participants))
    require_few_enough_pairs(len(selection.pairs), settings.method, len(design.questions))
    if not execution.overwrite:
        protect_results(state, settings)
    collect(state, execution.overwrite, selection.fits)
    for text in state.not_checked():
        warn(text)
    for text in design.describe_groups():
        say(text)

    state.run.sweep("parcels", "scans", "distances", "fits", "pairs", "results")
    if state.holds(settings):
        folder.recover()
        say(f"regress: {folder.path} is up to date.")
    else:
        selection.require_an_answer(settings.primary)
        with (
            one_blas_thread(),
            discarding_damage(state, command("regress", path, *settings.flags())),
        ):
            _compute(state, selection, covariates, design, networks, settings, execution.jobs)
        say(f"regress: {counted(len(selection.pairs), 'pair')} in {folder.path}.")

    record = folder.finished_record()
    for text in (text for text in record.notes if text not in cohort.notes):
        say(text)
    copies = copies_warning(identical_scans(selection.grouping.headers.values()))
    for text in copies + design.dependence.unheeded:
        if text not in record.warnings:  # an earlier voxfc did not look for them
            warn(text)
    return folder


def _compute(
    state: RunState,
    selection: Selection,
    covariates: Covariates,
    design: Design,
    networks: Networks,
    settings: RegressSettings,
    jobs: int | None,
) -> None:
    """The one place where the settings are taken apart. No step looks back up for more."""
    cohort = state.cohort
    made_from = provenance(cohort, state.covariance, settings, selection, design.columns, networks)
    saved = saved_pairs(settings.save_y, selection.pairs, cohort.names)
    plan = make_plan(
        selection,
        design,
        resamples=settings.bootstrap,
        permutations=settings.permutations,
        plug_in=settings.plug_in,
        seed=settings.seed,
    )
    context = Context(
        plan_pooling(selection, design, plan, networks, settings.nbs_threshold),
        np.array(cohort.centres(selection.labels)),
        *motion_models(settings, covariates, design),
        places_of(settings.pair, selection.pairs, cohort.names),
        ensure_distances(selection.grouping, selection.labels, jobs),
    )
    rows, pool = Rows(design.observations), context.pooling.pool
    evidence = gather_evidence(selection, rows, plan, pool, settings.min_distance, saved, jobs)
    results = make_results(
        selection,
        design,
        plan,
        evidence,
        context,
        primary=settings.primary,
        min_distance=settings.min_distance,
        named=state.left_out(),
        notes=cohort.notes,
        jobs=jobs,
    )
    folder = state.folder(settings.name)
    keep_edited_files(folder, "analysis", "report")
    describe_run(state.run)
    folder.write(results, made_from, jobs or default_jobs())
