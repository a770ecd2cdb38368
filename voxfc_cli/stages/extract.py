"""`extract`: parcellate each scan into standardised voxel series, and summarise it."""

from pathlib import Path

from voxfc_cli.checks.quality import quality_warning
from voxfc_cli.cluster.shards import take_shard
from voxfc_cli.errors import VoxfcError, WorkFailed, counted, gathered
from voxfc_cli.inputs.atlases.base import Atlas, Parcels
from voxfc_cli.inputs.atlases.choice import POOR_OVERLAP, parcels_on
from voxfc_cli.inputs.atlases.surface_atlas import SurfaceAtlas
from voxfc_cli.inputs.confounds.reading import mean_displacement
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.sidecars import declared_smoothing
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.inputs.scans import has_data_elsewhere, input_files, plan_scan, read_scan
from voxfc_cli.inputs.sources import Source, source_of
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import run_tasks
from voxfc_cli.run.artifacts import write_json
from voxfc_cli.run.cohort import plan_cohort, scan_settings
from voxfc_cli.run.folder import RunFolder, describe_run
from voxfc_cli.run.geometry import write_mesh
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
    cohort, atlas = plan_cohort(manifest, out, settings)
    return extract_planned(RunState(cohort, CovarianceSettings(), share.verify), atlas, share)


def extract_planned(state: RunState, atlas: Atlas, share: ExtractShare) -> Outcome:
    """Do the work of `extract` for a cohort and atlas that `plan_cohort` gave.

    A scan that the state leaves out is not tried again, so it cannot stop the run.
    """
    manifest = state.cohort.manifest
    left_out = manifest.named(state.covariance.leave_out)
    scans = [s for s in manifest.choose(share.participant, share.site) if s not in left_out]
    scans = take_shard(scans, [1] * len(scans), share.shard)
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
    quality = update_quality(state) if is_whole else judge_scans(state, scans)
    for text in quality_warning(quality, ["regress", state.run.path, "--formula", "FORMULA"]):
        warn(text)
    dropped = "voxels dropped as constant, NaN or masked"
    if state.cohort.record.surface:
        dropped = "vertices or voxels dropped as absent, constant, NaN or masked"
    _say_range([header.n_dropped_voxels for header in made], dropped)
    _say_range([header.n_censored for header in made], "volumes censored")
    how = " by their files' size and time" if kept and not share.verify else ""
    say(
        f"extract: {counted(len(made), 'scan')} extracted, {len(kept):,} up to date{how}, "
        f"in {state.run.path}."
    )
    if failures := [f"  {f.scan}: {f.reason}" for f in results if isinstance(f, Failure)]:
        raise WorkFailed(
            "\n".join([f"{counted(len(failures), 'scan')} failed:", *failures])
            + "\nMend them and run the same command again. To go on without one, give "
            "--leave-out ID to estimate-cov, or to regress if you fit no covariances."
        )
    return Outcome(len(made), len(kept))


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
            for text in warnings:
                warn(text)
            if not is_stored:
                header = ParcelsHeader(**dict(shared), grid=grid, warnings=warnings)
                if isinstance(atlas, SurfaceAtlas):
                    write_mesh(run.mesh_file(key), atlas.mesh, header)
                write_parcels(run.parcels_file(key), found.voxels, found.labels, header)
    tasks = [
        (run, scan, atlas.placed, *parcels[grid], labels, cohort.settings, shared)
        for scan, grid in grids.items()
    ]
    return list(run_tasks(_extract_scan, tasks, jobs, "extract"))


def _grid_of(path: Path, atlas: Atlas) -> Space | None:
    """Return the grid of a scan's image, or None if it cannot be opened."""
    if isinstance(atlas, SurfaceAtlas):
        return atlas.surface
    try:
        return open_image(path).on(atlas.placed).grid
    except VoxfcError:  # met again, and recorded, when the scan is extracted
        return None


def _extract_scan(
    run: RunFolder,
    scan: Scan,
    atlas: Placed,
    parcels: Parcels | None,
    key: str,
    labels: list[int],
    settings: ExtractSettings,
    shared: Extraction,
) -> ScanHeader | Failure:
    """Write one scan's voxels and its summary, and return its header or why it failed."""
    try:
        sources = _sources(scan, settings)
        plan = plan_scan(scan, settings, atlas)
        if parcels is None or not parcels.grid.matches(plan.image.grid):
            raise VoxfcError(f"{scan.bold} changed while it was being read. Run extract again.")
        plan, regions, valid = read_scan(plan, parcels, settings)
        if not valid.any() and not has_data_elsewhere(plan, parcels):
            raise VoxfcError(
                f"{scan.bold} has no usable voxel in the atlas's regions: the two do not overlap, "
                "or all are constant, NaN or masked. Check that scan and atlas share a space."
            )
    except VoxfcError as error:
        failure = Failure(**dict(shared), scan=scan.name, reason=str(error))
        write_json(run.failure_file(scan.name), failure)
        return failure
    warnings = list(plan.warnings)
    if not valid.any():
        warnings.append("none of the --roi regions holds data, so the scan is left out of each")
    elif valid.sum() < POOR_OVERLAP * len(valid):
        warnings.append(
            "under half of the atlas's voxels hold data. Check the overlap if that is unexpected"
        )
    header = ScanHeader(
        **dict(shared),
        scan=scan.name,
        revision=SCAN_REVISION,
        sources=sources,
        grid=parcels.grid,
        parcels=key,
        volumes=plan.kept.tolist(),
        n_acquired=plan.censoring.length,
        n_censored=plan.n_censored,
        blank=list(plan.blank),
        confounds=plan.confounds.names,
        mean_fd=mean_displacement(scan.confounds, plan.censoring.length),
        n_dropped_voxels=int((~valid).sum()),
        manifest_tr=scan.tr,
        tr=plan.tr,
        tr_source=plan.tr_source,
        warnings=warnings,
        atlas_voxels={k: span.stop - span.start for k, span in parcels.spans().items()},
    )
    if plan.denoising:  # a field is stored only if it was given
        header = header.with_(denoising=plan.denoising)
    if (width := declared_smoothing(scan.bold)) is not None:
        header = header.with_(declared_fwhm_mm=width)
    header = write_scan(run.scan_file(scan.name), regions, valid, header)
    store_summary(run, header, regions, labels)
    run.failure_file(scan.name).unlink(missing_ok=True)
    return header


def _sources(scan: Scan, settings: ExtractSettings) -> dict[str, Source]:
    """Describe each of a scan's input files, by its role."""
    try:
        return {role: source_of(path) for role, path in input_files(scan, settings).items()}
    except VoxfcError:
        open_image(scan.bold)  # which says more, as of a hemisphere that is missing
        raise
