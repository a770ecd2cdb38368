"""`regress`: from a run's summaries and fits to a folder of results."""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pyarrow as pa

from voxfc_cli.analysis.effects import Analysis, Measurements, analyse, fit_shard
from voxfc_cli.checks.distance import choose_distances
from voxfc_cli.cluster.shards import parse_shard
from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.design.covariates import NAMED
from voxfc_cli.design.matrix import Design, build_design
from voxfc_cli.design.plan import numbered
from voxfc_cli.errors import command, counted, listed, some
from voxfc_cli.glm.methods import METHODS, at_a_distance, drawing_on
from voxfc_cli.glm.passes import Passes, divide_pairs
from voxfc_cli.inputs.atlases.geometry import describe_straight_distances
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import one_blas_thread
from voxfc_cli.results import Caution, LeftOut, LongTable
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.earlier import earlier_for, refuse_to_replace_own_input, shared_people_warnings
from voxfc_cli.run.fit_statistics import Rows, read_step_one
from voxfc_cli.run.fit_tables import UNSHARED, update_step_one_tables
from voxfc_cli.run.fitting import find_misfits
from voxfc_cli.run.folder import RunFolder, describe_run
from voxfc_cli.run.geometry import ensure_distances, surface_geometry
from voxfc_cli.run.groups import FitKey
from voxfc_cli.run.older_releases import what_results_lack
from voxfc_cli.run.pconn import SurfaceRegions
from voxfc_cli.run.provenance import networks_of, provenance
from voxfc_cli.run.quality import arisen_since, doubts_of_scans, regress_again, update_quality
from voxfc_cli.run.recording import (
    differences,
    guard_results,
    keep_others_files,
    protect_results,
    record_manifest,
)
from voxfc_cli.run.results import AnalysisRecord, Guard, Provenance, ResultsFolder, ScansUsed
from voxfc_cli.run.selection import Selection, possible_in
from voxfc_cli.run.shard_files import ShardFiles, packed, waiting_shards
from voxfc_cli.run.state import RunState, discarding_damage
from voxfc_cli.run.summaries import distances_to_read, read_scan_statistics
from voxfc_cli.settings import Execution, RegressSettings

NO_VOXELS = (
    "These results come from region series, so they cannot allow for local noise: a group with "
    "noisier scans can seem less connected. To rule that out, extract the scans themselves."
)


def _prepare(state: RunState, settings: RegressSettings) -> tuple[Selection, Analysis]:
    """Choose the pairs and build the design, or raise `VoxfcError` if they cannot be analysed."""
    refuse_to_replace_own_input(settings, state.folder(settings.name))
    selection = state.select(settings)
    record_manifest(state)
    covariates, networks = state.covariates(settings), networks_of(state.cohort, settings)
    groups, edges = selection.grouping.participants, selection.edges
    design = build_design(settings, covariates, list(groups))
    edges.require_few_enough(settings.method, len(design.contrasts))
    earlier = earlier_for(settings, design)
    centres, own_fits = np.array(state.cohort.centres(edges.labels)), selection.grouping.own_fits
    return selection, Analysis(
        settings, edges, covariates, design, networks, centres, groups, own_fits, earlier
    )


@contextmanager
def _working(
    state: RunState, selection: Selection, analysis: Analysis, *flags: str
) -> Iterator[Provenance]:
    """Check what should not wait for the long work, and yield what that is made from.

    `flags` are those of the command, besides its settings.
    """
    settings = analysis.settings
    selection.require_an_answer(settings.primary)
    selection.edges.saved(settings.save_y)
    again = command("regress", state.run.path, *settings.flags(), *flags)
    with one_blas_thread(), discarding_damage(state, again):
        given = settings, analysis.covariates, analysis.design
        yield provenance(state.cohort, state.covariance, selection, *given)


def _is_current(state: RunState, settings: RegressSettings, overwrite: bool) -> bool:
    """Return whether the results need no work. With --overwrite, older ones gain what they lack."""
    stored = state.folder(settings.name).record()
    is_wanted_anew = overwrite and stored and what_results_lack(stored)
    return state.has_current_results(settings) and not is_wanted_anew


def regress(path: Path, settings: RegressSettings, execution: Execution) -> ResultsFolder:
    """Estimate the effects, unless they are up to date. The caller shows the record's warnings.

    Any shards of the same analysis are gathered, and what they lack is fitted here.

    Args:
        path: The run folder.
        settings: The formula, pairs and methods.
        execution: The number of jobs, and whether other results may be replaced.
    """
    recorded = RunState.as_recorded(Cohort.open(path))
    settings = possible_in(recorded.cohort, settings)
    state = recorded.without_unreadable(settings.leave_out)
    folder, guard = state.folder(settings.name), guard_results(state, settings)
    selection, analysis = _prepare(state, settings)
    if not execution.overwrite:
        protect_results(state, settings)
    update_step_one_tables(
        recorded, execution.overwrite, selection.fits if state is recorded else None
    )
    for text in state.not_checked():
        warn(text)
    for text in analysis.design.describe_groups():
        say(text)
    state.run.sweep(
        "parcels", "scans", "summaries", "distances", "fits", "pairs", "shards", "results"
    )

    if is_current := _is_current(state, settings, execution.overwrite):
        folder.recover()
        say(f"regress: {folder.path} is up to date.")
        if lacking := what_results_lack(folder.finished_record()):
            say(lacking)
    else:
        with _working(state, selection, analysis) as made_from:
            _compute(state, selection, analysis, made_from, execution, guard)
        say(f"regress: {counted(len(analysis.edges.pairs), 'pair')} in {folder.path}.")
    ShardFiles(state.run, settings).delete()

    record = folder.finished_record()
    for text in record.notes:
        if text not in state.cohort.notes:
            say(text)
    if is_current:
        design = analysis.design
        doubts = (
            _doubts(state, settings, design, execution.jobs) + design.dependence.undeclared_warnings
        )
        for text in arisen_since(record.warnings, doubts):
            warn(text)
    return folder


def regress_shard(path: Path, settings: RegressSettings, shard: str, execution: Execution) -> None:
    """Fit one shard's pairs and store them for `regress` to gather, unless that is done already.

    `shard` is 'I/N', and the other arguments are as for `regress`.
    """
    index, count = parse_shard(shard)
    recorded = RunState.as_recorded(Cohort.open(path))
    settings = possible_in(recorded.cohort, settings)
    state, files = (
        recorded.without_unreadable(settings.leave_out),
        ShardFiles(recorded.run, settings),
    )
    selection, analysis = _prepare(state, settings)
    if not execution.overwrite:
        protect_results(state, settings)
    if _is_current(state, settings, execution.overwrite):
        say(f"regress: {state.folder(settings.name).path} is up to date.")
        return
    span = divide_pairs(len(analysis.edges.pairs), analysis.plan, count)[index - 1]
    with _working(state, selection, analysis, "--shard", shard) as made_from:
        if files.judge(index, count, made_from, verify=True).is_done:
            say(f"regress: shard {index}/{count} is up to date.")
        else:
            kept: dict[str, pa.Table] = {}
            passes = Passes([span], keep=lambda name, result: kept.update({name: packed(result)}))
            if len(span):
                measured = _measure(state, selection, analysis, span, execution.jobs)[0]
                fit_shard(analysis, measured, passes, execution.jobs)
            files.write(index, count, made_from, span, kept)
            say(f"regress: shard {index}/{count} has fitted {counted(len(span), 'pair')}.")
    say(f"Once all {count:,} are done, the same command without --shard gathers them.")


def _passes(run: RunFolder, analysis: Analysis, made_from: Provenance) -> Passes:
    """Return the passes over all the pairs, which draw on any shards of this very analysis."""
    files, n_pairs = ShardFiles(run, analysis.settings), len(analysis.edges.pairs)
    for folder, header in waiting_shards(run, analysis.settings.name).items():
        if folder != files.folder:
            sides = (own.settings.model_dump(mode="json") for own in (header, made_from))
            warn(
                f"The shards in {folder} have other settings ({differences(*sides)}), so they are "
                "not used. Gather them with their own settings, or delete that folder."
            )
    if not (shards := files.judge_all(made_from)):
        return Passes([range(n_pairs)])
    return files.gathering(shards, made_from, divide_pairs(n_pairs, analysis.plan, len(shards)))


def _doubts(
    state: RunState, settings: RegressSettings, design: Design, jobs: int | None
) -> list[str]:
    """Bring the table of quality up to date, and return the warnings of the analysed scans."""
    analysed = [scan for found in design.analysed for scan in found.scans]
    return doubts_of_scans(
        state, regress_again(state, settings), update_quality(state, jobs), analysed
    )


def _compute(
    state: RunState,
    selection: Selection,
    analysis: Analysis,
    made_from: Provenance,
    execution: Execution,
    guard: Guard,
) -> None:
    """Read the statistics, analyse them, and write the results folder."""
    grouping, methods, jobs = selection.grouping, selection.methods, execution.jobs
    passes = _passes(state.run, analysis, made_from)
    measured, misfits = _measure(state, selection, analysis, passes.places, jobs)
    straight = {}
    if at_a_distance(methods) or measured.step_one:
        straight = ensure_distances(grouping, selection.edges.labels, near=True, jobs=jobs)

    doubts = shared_people_warnings(analysis.settings, analysis.design.dependence.cluster_of)
    doubts += _doubts(state, analysis.settings, analysis.design, jobs)
    results = analyse(analysis, measured, jobs, passes)

    overview = results.overview.with_(
        notes=state.cohort.notes + results.overview.notes + describe_straight_distances(straight),
        warnings=doubts + results.overview.warnings,
    )
    if state.cohort.has_series:
        reason = "it is the only method that region series allow"
        primary = results.overview.primary and results.overview.primary.with_(reason=reason)
        overview = overview.with_(primary=primary, warnings=[*overview.warnings, NO_VOXELS])
    if origins := state.cohort.origins(selection.edges.labels):
        regions = results.tables["regions"].whole().assign(**origins)
        results.tables["regions"] = LongTable.of(regions)
    scans = _scans_used(selection, analysis.design, list(straight), misfits)
    record = AnalysisRecord(**dict(made_from), **dict(overview), **dict(scans), files={})
    folder = state.folder(analysis.settings.name)
    keep_others_files(folder, "analysis", "report")
    describe_run(state.run)
    folder.write(results, record, _surface_regions(selection), jobs, execution.overwrite, guard)


def _measure(
    state: RunState, selection: Selection, analysis: Analysis, held: range, jobs: int | None
) -> tuple[Measurements, list[FitKey]]:
    """Gather the statistics of the `held` pairs, and the fits that the data contradict."""
    grouping, methods, design = selection.grouping, selection.methods, analysis.design
    rows, scans, step_one, misfits = Rows(design.observations), None, None, []
    if drawing_on("scans", methods):
        asked = {analysis.settings.distance_of(method) for method in at_a_distance(methods)}
        scans = read_scan_statistics(
            selection,
            rows.of_scan,
            distances_to_read(grouping, asked),
            held,
            jobs,
        )
    distances = choose_distances(analysis.settings, scans, selection.declared_smoothing)
    if drawing_on("fits", methods) and (selection.fits or not selection.lacking):
        if any(METHODS[method].uses_signals for method in methods):
            misfits = find_misfits(grouping, selection.numeric_fits, jobs)
        sites = numbered(design.sites.values())
        step_one = read_step_one(selection, rows, sites, misfits, jobs)
    left_out = _named_left_out(state)
    left_out += _left_out_of_regions(selection, scans, distances.of_method)
    warnings = _step_one_warnings(selection)
    return Measurements(scans, distances, step_one, left_out, warnings), misfits


def _named_left_out(state: RunState) -> list[LeftOut]:
    """List the scans that no stage uses, with why `extract` failed on any."""
    rows = []
    for scan, failure in state.left_out().items():
        reason = f"{NAMED}; extract failed: {failure}" if failure else NAMED
        rows.append(LeftOut(scan.participant, scan.run, None, reason))
    return rows


def _left_out_of_regions(
    selection: Selection, scans: ScanStatistics | None, distances: dict[str, float]
) -> list[LeftOut]:
    """List each scan that some or all of the methods go without in one region, and why."""
    grouping, methods, kept = selection.grouping, selection.methods, set(selection.kept_keys)
    by_name, too_small = {scan.name: scan for scan in grouping.scans}, defaultdict(list)
    names = list(by_name)
    for method, mm in distances.items():
        assert scans is not None
        for k, own in np.argwhere(scans.is_too_small(mm)):
            too_small[names[k], scans.labels[own]].append(method)
    unshared = UNSHARED
    if on_scans := drawing_on("scans", methods):
        unshared += f", so only {some(on_scans)} can use it"

    rows = []
    for key in selection.fit_keys:
        reasons = list(grouping.uncovered(key).items())
        is_thin = key in selection.fits and selection.fits[key].fit.status == "too_few_voxels"
        for scan in key.scans:
            if is_thin:
                reasons.append((scan.name, unshared))
            if lacking := too_small.get((scan.name, key.roi)):
                small = "under a tenth of its voxel pairs lie beyond the minimum distance"
                verb = "lack" if lacking[1:] else "lacks"
                reasons.append((scan.name, f"{small}, so {listed(lacking)} {verb} it"))
            if key not in kept:
                reasons.append((scan.name, "its fit is named in --leave-out-fit"))
        for name, reason in reasons:
            if name in selection.headers:
                rows.append(LeftOut(by_name[name].participant, by_name[name].run, key.roi, reason))
    return rows


def _step_one_warnings(selection: Selection) -> list[Caution]:
    """Say which fits are lacking, and where the scans break what Step 1 assumes."""
    grouping, fitted = selection.grouping, drawing_on("fits", selection.methods)
    scaled, found = [method for method in fitted if METHODS[method].uses_signals], []
    if selection.lacking:
        text = (
            f"{some(fitted)} {'have' if fitted[1:] else 'has'} no estimate for "
            f"{selection.lacking_pairs.sum():,} of {counted(len(selection.edges.pairs), 'pair')}. "
            f"{selection.why_lacking()}"
        )
        found.append(Caution(selection.methods, text))
    if not selection.fits:
        return found
    if scaled and grouping.is_low_passed:
        text = (
            "The scans were low-pass filtered, but λ² rests on the regional signal being white in "
            f"time. Do not read {some(scaled)} here; noise-matched makes no such assumption."
        )
        found.append(Caution(scaled, text))
    if scaled and grouping.own_fits:
        text = (
            f"A single participant's λ² is noisy, which can bias {some(scaled)}. Prefer grouping "
            "by site with --signal corrected."
        )
        found.append(Caution(scaled, text))
    if scaled and selection.set_aside and not grouping.own_fits:
        names = [scan.name for scan in selection.set_aside]
        text = (
            f"The Step 1 fits still rest on {some(names, 4)}, which bears on {some(scaled)} alone. "
            "To fit without them, name them in the --leave-out of estimate-cov."
        )
        found.append(Caution(scaled, text))
    return found + [Caution(fitted, text) for text in grouping.warnings]


def _scans_used(
    selection: Selection, design: Design, straight: list[int], misfits: list[FitKey]
) -> ScansUsed:
    headers = selection.grouping.headers
    used = [headers[scan.name] for found in design.analysed for scan in found.scans]
    lengths = [len(header.volumes) for header in used]
    return ScansUsed(
        n_scans=len(used),
        n_censored=sum(header.n_censored for header in used),
        removed_cosines=any(name.startswith("cosine") for h in used for name in h.confounds),
        volumes=(min(lengths), max(lengths)),
        used_fits=bool(selection.fits),
        straight_regions=straight,
        misfits=[(key.group, key.roi) for key in misfits],
    )


def _surface_regions(selection: Selection) -> SurfaceRegions | None:
    if (geometry := surface_geometry(selection.grouping)) is None:
        return None
    assert isinstance(geometry.grid, Surface)
    return SurfaceRegions(geometry.grid, [geometry.voxels_of(k) for k in selection.edges.labels])
