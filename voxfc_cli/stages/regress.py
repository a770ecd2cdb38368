"""`regress`: Step 2, for every chosen pair and method."""

from pathlib import Path

import numpy as np

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.files import sweep
from voxfc_cli.inputs.design import Design, build_design
from voxfc_cli.inputs.labels import find_pair
from voxfc_cli.messages import say
from voxfc_cli.model import Array
from voxfc_cli.model.homogeneity import homogeneity_shifts
from voxfc_cli.model.methods import METHODS
from voxfc_cli.model.plan import MAX_REFIT_PAIRS, Plan
from voxfc_cli.parallel import default_jobs, one_blas_thread
from voxfc_cli.settings import Execution, RegressSettings
from voxfc_cli.stages.analysis import Analysis, check_results, stored_settings
from voxfc_cli.stages.cautions import ranked_warnings
from voxfc_cli.stages.cohort import Cohort, refuse_other_settings
from voxfc_cli.stages.collect import collect
from voxfc_cli.stages.evidence import gather_evidence
from voxfc_cli.stages.findings import (
    describe_analysis,
    left_out_notes,
    left_out_table,
    terms_of_interest,
)
from voxfc_cli.stages.grouping import Grouping
from voxfc_cli.stages.primary import choose_primary
from voxfc_cli.stages.region_data import discarding_damage
from voxfc_cli.stages.result_tables import ResultTables, distinct_questions
from voxfc_cli.stages.upgrade import RESULTS_REVISION, with_added_method
from voxfc_cli.store.results import ResultsFolder

MAX_ROWS = 14_000_000


def _make_plan(analysis: Analysis, design: Design) -> Plan:
    grouping, settings = analysis.grouping, analysis.settings
    sites = np.unique(list(design.sites.values()), return_inverse=True)[1]
    groups = np.unique(list(grouping.participants.values()), return_inverse=True)[1]
    functionals, places = distinct_questions(design)
    permuted = {place for place, q in zip(places, design.questions, strict=True) if q.permutable}
    return Plan(
        design=design.matrix,
        included=design.included,
        functionals=functionals,
        # Participants' own λ² move together only through shrinkage, which is within sites.
        groups=sites if grouping.own_fits else groups,
        resamples=settings.bootstrap,
        seed=settings.seed,
        refit=len(analysis.pairs) <= MAX_REFIT_PAIRS,
        plug_in=settings.plug_in,
        own_fits=grouping.own_fits,
        joint=[np.array(columns) for columns in design.joint.values()],
        permuted=sorted(permuted) if settings.permutations else [],
        n_permutations=settings.permutations,
        sites=sites,
    )


def _check_size(analysis: Analysis, design: Design) -> None:
    methods, count = analysis.settings.method, len(analysis.pairs)
    if count > MAX_REFIT_PAIRS and (slow := [m for m in methods if METHODS[m].reads_voxels]):
        raise VoxfcError(
            f"{slow[0]} refits both regions for each pair, so it takes at most {MAX_REFIT_PAIRS} "
            f"pairs, not {count:,}. Choose some with --pair."
        )
    if count * len(methods) * len(design.questions) > MAX_ROWS:
        raise VoxfcError(
            f"{count:,} pairs would give over {MAX_ROWS:,} rows of results. Choose fewer with "
            "--seed-roi or --pair, or one --method at a time."
        )


def _saved_pairs(analysis: Analysis) -> Array:
    """The places, among the analysis's pairs, of those whose y is saved."""
    if not analysis.settings.save_y:
        return np.arange(len(analysis.pairs) if len(analysis.pairs) <= MAX_REFIT_PAIRS else 0)
    places = {(a, b): place for place, (a, b) in enumerate(analysis.pairs.tolist())}
    wanted = {
        text: find_pair(text, analysis.grouping.cohort.names) for text in analysis.settings.save_y
    }
    if strangers := [text for text, pair in wanted.items() if pair not in places]:
        raise VoxfcError(
            f"--save-y: {some(strangers)} is not among the pairs analysed. Add it with --pair."
        )
    return np.unique([places[pair] for pair in wanted.values()])


def _compute(
    analysis: Analysis, design: Design, notes: list[str], warnings: list[str], jobs: int | None
) -> None:
    provenance = analysis.provenance(design.columns)
    plan, saved = _make_plan(analysis, design), _saved_pairs(analysis)
    # Drawn once here, these travel to the workers with the plan.
    _ = plan.permutations, plan.counts if plan.refit else plan.spread
    evidence = gather_evidence(analysis, plan, saved, jobs)

    shifts = homogeneity_shifts(evidence.homogeneity, plan)
    effects = {method: evidence.effects[method] for method in analysis.methods}
    tables = ResultTables(analysis, design, effects, shifts)
    primary = choose_primary(
        tables.coefficients, terms_of_interest(design), analysis.settings.primary
    )
    frames = {
        "coefficients": tables.coefficients,
        "contrasts": tables.contrasts(),
        "fitted": tables.fitted(),
        "joint_tests": tables.joint_tests(),
    }
    for frame in frames.values():
        frame["primary"] = frame.method == primary["method"]
    frames["participants"] = tables.participants(analysis.pairs[saved], evidence.statistics)
    frames["left_out"] = left_out_table(analysis, design, evidence.scans)
    cautions = ranked_warnings(
        analysis, design, evidence, tables.coefficients, shifts, primary["method"], warnings
    )
    record = describe_analysis(analysis, design, plan, notes + left_out_notes(frames["left_out"]))
    record |= {
        "primary": primary,
        "warnings": cautions,
        "misfits": [[u.group, u.roi] for u in evidence.misfits],
    }
    analysis.folder.write(frames, tables.matrices(), provenance | record, jobs or default_jobs())


def regress(path: Path, settings: RegressSettings, execution: Execution) -> ResultsFolder:
    """Estimate the effects, unless they are up to date. The caller shows the record's warnings."""
    cohort = Cohort.open(path)
    grouping = Grouping.as_recorded(cohort)
    analysis = Analysis.prepare(grouping, settings)
    covariates = grouping.covariates(settings.covariates)
    design = build_design(settings, covariates, list(grouping.participants))
    _check_size(analysis, design)
    folder, stored = analysis.folder, stored_settings(settings, cohort.run)
    old = folder.record()
    if old and not execution.overwrite:
        earlier = with_added_method(old["settings"], stored["method"])
        # Leaving out a failed fit is a way to go on, not another analysis.
        sides = [
            {k: v for k, v in s.items() if k != "leave_out_fit"} for s in (stored | earlier, stored)
        ]
        refuse_other_settings(sides, f"{folder.path} holds results", "keep both with --name")
    collect(grouping, analysis.fits)

    for text in design.describe_groups():
        say(text)
    is_same = old and old["settings"] == stored and old.get("revision") == RESULTS_REVISION
    if is_same and check_results(grouping, settings.name).state == "done":
        say(f"regress: {folder.path} is up to date.")
    else:
        analysis.require_an_answer()
        sweep(cohort.run.path)
        with (
            one_blas_thread(),
            discarding_damage(f"Run `{grouping.command}`, then this command again."),
        ):
            _compute(
                analysis,
                design,
                cohort.notes + covariates.notes,
                covariates.warnings,
                execution.jobs,
            )
        say(f"regress: {counted(len(analysis.pairs), 'pair')} in {folder.path}.")
    for text in (folder.record() or {}).get("notes", []):
        say(text)
    return folder
