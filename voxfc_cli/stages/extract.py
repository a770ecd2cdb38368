"""`extract`: parcellate each scan into standardised voxel series, and summarise it."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from voxfc_cli.arrays import Array
from voxfc_cli.checks.quality import quality_warning
from voxfc_cli.cluster.shards import take_shard
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES
from voxfc_cli.errors import VoxfcError, WorkFailed, counted, gathered, some
from voxfc_cli.inputs.atlases.base import Atlas, Parcels
from voxfc_cli.inputs.atlases.choice import POOR_OVERLAP, parcels_on
from voxfc_cli.inputs.atlases.columns import ColumnAtlas
from voxfc_cli.inputs.atlases.surface_atlas import SurfaceAtlas
from voxfc_cli.inputs.conditions import Portion, portion_of
from voxfc_cli.inputs.confounds.reading import mean_displacement
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.sidecars import declared_smoothing
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.manifest import Scan, by_file, read_manifest
from voxfc_cli.inputs.scans import (
    RegionVoxels,
    ScanPlan,
    has_data_elsewhere,
    input_files,
    open_scan,
    plan_scan,
    read_scan,
    spheres_outside_brain,
)
from voxfc_cli.inputs.sources import Source, source_of
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import run_tasks
from voxfc_cli.run.artifacts import intact_header, write_json
from voxfc_cli.run.cohort import plan_cohort, scan_settings
from voxfc_cli.run.folder import RunFolder, describe_run
from voxfc_cli.run.geometry import StoredGeometry, measure_geodesics, write_mesh
from voxfc_cli.run.older_releases import SCAN_REVISION
from voxfc_cli.run.quality import judge_scans, update_quality
from voxfc_cli.run.recording import record_run
from voxfc_cli.run.scans import (
    Extraction,
    Failure,
    ParcelsHeader,
    ScanHeader,
    copies_warning,
    identical_scans,
    write_parcels,
    write_scan,
)
from voxfc_cli.run.state import RunState
from voxfc_cli.run.summaries import store_summary
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, ExtractShare
from voxfc_cli.stages import Outcome


def extract(manifest: Path, out: Path, settings: ExtractSettings, share: ExtractShare) -> Outcome:
    """Extract the selected scans that are missing or stale. Raise `WorkFailed` if some fail.

    Args:
        manifest: The table of scans.
        out: The run folder.
        settings: The atlas, its regions, and how a scan is cleaned.
        share: The participants, sites and shard to extract now, and how to run the work.
    """
    cohort, atlas = plan_cohort(read_manifest(manifest), out, settings)
    return extract_planned(RunState(cohort, CovarianceSettings(), share.verify), atlas, share)


def extract_planned(state: RunState, atlas: Atlas, share: ExtractShare) -> Outcome:
    """Do the work of `extract` for a cohort and atlas that `plan_cohort` gave.

    A scan that the state leaves out is not tried again, so it cannot stop the run.
    """
    manifest = state.cohort.manifest
    left_out = manifest.named(state.covariance.leave_out)
    scans = [s for s in manifest.choose(share.participant, share.site) if s not in left_out]
    files = by_file(scans)
    scans = [scan for own in take_shard(files, [1] * len(files), share.shard) for scan in own]
    record_run(state, share.overwrite)
    is_whole = len(scans) + len(left_out) == len(manifest.scans)
    if is_whole:
        state.run.sweep("parcels", "scans", "summaries")
    for text in state.cohort.record.warnings:
        warn(text)

    if not all(map(state.is_extracted, scans)):
        describe_run(state.run)
    results = _extract_scans(state, atlas, scans, share.jobs)

    made = [header for header in results if isinstance(header, ScanHeader)]
    kept = [state.voxels(scan).record for scan in scans if state.voxels(scan).is_done]
    warnings = gathered((header.scan, text) for header in made for text in header.warnings)
    for text in warnings + copies_warning(identical_scans(made + kept)) + state.not_checked():
        warn(text)
    for result in results:
        state.note_extraction(result)
    # A part of the work leaves the table to the next command that sees every scan.
    quality = (
        update_quality(state, share.jobs) if is_whole else judge_scans(state, scans, share.jobs)
    )
    for text in quality_warning(quality, ["regress", state.run.path, "--formula", "FORMULA"]):
        warn(text)
    _say_what_was_done(state, made)
    how = " by their files' size and time" if kept and not share.verify else ""
    say(
        f"extract: {counted(len(made), 'scan')} extracted, {len(kept):,} up to date{how}, "
        f"in {state.run.path}."
    )
    if not state.cohort.keeps_voxels and (left := state.run.voxel_folders()):
        warn(
            f"{some(left)} still hold{'' if left[1:] else 's'} what was made from voxels before. "
            "Nothing here needs that, so you may delete it."
        )
    if failures := [f"  {f.scan}: {f.reason}" for f in results if isinstance(f, Failure)]:
        raise WorkFailed(
            "\n".join([f"{counted(len(failures), 'scan')} failed:", *failures])
            + "\nMend them and run the same command again. To go on without one, give "
            "--leave-out ID to estimate-cov, or to regress if you fit no covariances."
        )
    return Outcome(len(made), len(kept))


def _say_what_was_done(state: RunState, made: list[ScanHeader]) -> None:
    """Say what was dropped from the scans that have just been extracted, and what was added."""
    cohort, conditions = state.cohort, state.cohort.manifest.conditions
    dropped = "voxels dropped as constant, NaN or masked"
    if cohort.record.surface:
        dropped = "vertices or voxels dropped as absent, constant, NaN or masked"
    elif cohort.has_series:
        dropped = "regions dropped as constant or incomplete"
    _say_range([header.n_dropped_voxels for header in made], dropped)
    _say_range([header.n_censored for header in made], "volumes censored")
    for condition in conditions:
        lengths = [len(header.volumes) for header in made if header.condition == condition]
        _say_range(lengths, f"volumes of '{condition}'")
    if conditions:
        say("extract: each condition of a scan counts as one scan from here on.")
    if counts := [header.global_voxels for header in made if header.global_voxels]:
        voxels = " to ".join(f"{n:,}" for n in sorted({min(counts), max(counts)}))
        say(
            f"extract: no table gives the global signal of {counted(len(counts), 'scan')}, so it "
            f"was computed as the mean of {voxels} brain voxels."
        )
    if cohort.has_series and made:
        say("extract: region series have no voxels, so regress cannot allow for local noise.")
        if rows := cohort.settings.discard:
            say(f"extract: each table's first {rows} rows were dropped. See --discard.")


def _say_range(counts: list[int], what: str) -> None:
    if any(counts):
        say(f"extract: {min(counts):,} to {max(counts):,} {what} per scan.")


def _extract_scans(
    state: RunState, atlas: Atlas, scans: list[Scan], jobs: int | None
) -> list[ScanHeader | Failure]:
    """Store the atlas on each scan's grid, and extract the scans that are not up to date."""
    run, cohort, labels = state.run, state.cohort, list(state.cohort.names)
    grids = {scan: _grid_of(scan.bold, atlas) for scan in scans if not state.voxels(scan).is_done}
    known = {state.voxels(scan).record.grid for scan in scans if scan not in grids}
    shared = Extraction(
        settings=scan_settings(cohort.settings),
        fingerprint=cohort.scan_fingerprint,
        atlas_space=atlas.placed.space,
    )
    # The parcels on each grid, and their key. A scan that cannot be opened has no grid.
    parcels: dict[Space | None, tuple[Parcels | None, str]] = {None: (None, "")}
    for grid in sorted(filter(None, {*grids.values(), *known}), key=str):
        key, is_stored = cohort.parcels_key(grid), state.parcels(grid).is_done
        if grid in grids.values() or not is_stored:
            found, warnings = parcels_on(grid, atlas, labels)
            parcels[grid] = found, key
            own = [scan for scan in grids if grids[scan] == grid]
            warnings += _check_spheres(own, atlas, found, labels, cohort.settings)
            for text in warnings:
                warn(text)
            if not is_stored:
                header = ParcelsHeader(**dict(shared), grid=grid, warnings=warnings)
                if isinstance(atlas, SurfaceAtlas):
                    write_mesh(run.mesh_file(key), atlas.mesh, header)
                write_parcels(run.parcels_file(key), found.voxels, found.labels, header)
            if isinstance(atlas, SurfaceAtlas) and not cohort.keeps_voxels:
                measure_geodesics(StoredGeometry(run, key), labels, near=True, jobs=jobs)
    tasks = [
        (run, own, atlas.placed, *parcels[grids[own[0]]], labels, cohort.settings, shared)
        for own in by_file(grids)
    ]
    return [found for own in run_tasks(_extract_file, tasks, jobs, "extract") for found in own]


def _check_spheres(
    scans: list[Scan], atlas: Atlas, parcels: Parcels, labels: list[int], settings: ExtractSettings
) -> list[str]:
    """Warn of any spheres that lie outside the brain, in the first readable one of these scans."""
    for scan in scans if atlas.spheres else ():
        with suppress(VoxfcError):  # met again, and recorded, when the scan is extracted
            plan = plan_scan(scan.whole, settings, atlas.placed)
            return spheres_outside_brain(plan, atlas, parcels, labels)
    return []


def _grid_of(path: Path, atlas: Atlas) -> Space | None:
    """Return the grid of a scan's image, or None if it cannot be opened."""
    if isinstance(atlas, SurfaceAtlas | ColumnAtlas):
        return atlas.placed.grid
    try:
        return open_image(path).on(atlas.placed).grid
    except VoxfcError:  # met again, and recorded, when the scan is extracted
        return None


def _extract_file(
    run: RunFolder,
    scans: list[Scan],
    atlas: Placed,
    parcels: Parcels | None,
    key: str,
    labels: list[int],
    settings: ExtractSettings,
    shared: Extraction,
) -> list[ScanHeader | Failure]:
    """Read one file, and write the voxels and summary of its scan, or of each of its conditions.

    Returns:
        For each of `scans`, its header or why it failed.
    """
    whole, results = scans[0].whole, list[ScanHeader | Failure]()
    try:
        sources = _sources(whole, settings)
        plan = plan_scan(whole, settings, atlas)
        if parcels is None or not parcels.grid.matches(plan.image.grid):
            raise VoxfcError(f"{whole.bold} changed while it was being read. Run extract again.")
        plan, regions, valid = read_scan(plan, parcels, settings)
    except VoxfcError as error:
        return [_record_failure(run, scan, shared, error) for scan in scans]
    for scan in scans:
        try:
            portion = portion_of(plan, scan.condition, settings)
            warnings = portion.warnings + _check_overlap(scan, plan, parcels, valid)
        except VoxfcError as error:
            results.append(_record_failure(run, scan, shared, error))
            continue
        header = ScanHeader(
            **dict(shared),
            **_describe(scan, plan, portion),
            revision=SCAN_REVISION,
            sources=sources,
            grid=parcels.grid,
            parcels=key,
            n_dropped_voxels=int((~valid).sum()),
            warnings=plan.warnings + warnings,
            atlas_voxels={k: span.stop - span.start for k, span in parcels.spans().items()},
        )
        own = portion.take(regions)
        results.append(header := header.holding(own, valid))
        _store(run, header, own, labels, settings)
        run.failure_file(scan.name).unlink(missing_ok=True)
    return results


def _store(
    run: RunFolder,
    header: ScanHeader,
    regions: list[RegionVoxels],
    labels: list[int],
    settings: ExtractSettings,
) -> None:
    """Write a scan's summary, and its voxels unless the run keeps none."""
    voxels = run.scan_file(header.scan)
    # What was made of the scan's earlier content must not stand for this, even after a kill.
    for path in (*run.summary_files(header.scan), voxels):
        stored = intact_header(path, ScanHeader)
        if stored and stored.regions != header.regions:
            path.unlink(missing_ok=True)
    if header.is_series:
        store_summary(run, header, regions, labels, ())
    elif settings.summaries_only:
        store_summary(run, header, regions, labels, STANDARD_DISTANCES[:1])
    else:
        write_scan(voxels, regions, header)
        store_summary(run, header, regions, labels)


def _record_failure(run: RunFolder, scan: Scan, shared: Extraction, error: VoxfcError) -> Failure:
    failure = Failure(**dict(shared), scan=scan.name, reason=str(error))
    write_json(run.failure_file(scan.name), failure)
    return failure


def _check_overlap(scan: Scan, plan: ScanPlan, parcels: Parcels, valid: Array) -> list[str]:
    """Raise `VoxfcError` if a scan has no data in the atlas, and warn if it has little."""
    if valid.sum() >= max(POOR_OVERLAP * len(valid), 1):
        return []
    if scan.is_series and valid.any():
        return ["under half of the regions have a series that varies and has no gap"]
    if valid.any():
        return [
            "under half of the atlas's voxels hold data. Check the overlap if that is unexpected"
        ]
    if has_data_elsewhere(plan, parcels):
        return ["none of the --roi regions holds data, so the scan is left out of each"]
    if scan.is_series:
        raise VoxfcError(f"In {scan.bold}, every series is constant or has gaps. Make it again.")
    raise VoxfcError(
        f"{scan.bold} has no usable voxel in the atlas's regions: the two do not overlap, "
        "or all are constant, NaN or masked. Check that scan and atlas share a space."
    )


def _describe(scan: Scan, plan: ScanPlan, portion: Portion) -> dict[str, Any]:
    """Return the fields of a scan's header that say which volumes it has, and what was done."""
    fields = {
        "scan": scan.name,
        "volumes": portion.volumes.tolist(),
        "n_acquired": plan.censoring.length,
        "n_censored": portion.n_censored,
        "blank": portion.blank,
        "confounds": plan.confounds.names,
        "mean_fd": mean_displacement(scan.confounds, plan.censoring.length, portion.in_blocks),
        "manifest_tr": scan.tr,
        "tr": plan.tr,
        "tr_source": plan.tr_source,
    }
    optional = {  # a field is stored only if it was given
        "condition": scan.condition or None,
        "is_series": scan.is_series or None,
        "global_voxels": plan.global_voxels,
        "denoising": plan.denoising,
        "declared_fwhm_mm": declared_smoothing(scan.bold),
    }
    return fields | {name: value for name, value in optional.items() if value is not None}


def _sources(scan: Scan, settings: ExtractSettings) -> dict[str, Source]:
    """Describe each of a scan's input files, by its role."""
    try:
        return {role: source_of(path) for role, path in input_files(scan, settings).items()}
    except VoxfcError:
        open_scan(scan)  # which says more, as of a hemisphere that is missing
        raise
