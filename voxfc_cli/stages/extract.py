"""Parcellating scans into parquet files of standardised voxel series.

`extract`: parcellate each scan into a parquet file of standardised voxel series.
"""

from pathlib import Path

from voxfc_cli.cluster.shards import take_shard
from voxfc_cli.errors import VoxfcError, WorkFailed, counted, gathered
from voxfc_cli.inputs.atlases.base import Atlas, Parcels
from voxfc_cli.inputs.atlases.choice import POOR_OVERLAP, parcels_on
from voxfc_cli.inputs.atlases.surface_atlas import SurfaceAtlas
from voxfc_cli.inputs.confounds.reading import mean_displacement
from voxfc_cli.inputs.images.formats import open_image
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.inputs.scans import has_data_elsewhere, input_files, plan_scan, read_regions
from voxfc_cli.inputs.sources import Source, describe
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import run_tasks
from voxfc_cli.run.artifacts import write_json
from voxfc_cli.run.cohort import plan_cohort, scan_settings
from voxfc_cli.run.folder import RunFolder, describe_run
from voxfc_cli.run.geometry import write_mesh
from voxfc_cli.run.older_releases import SCAN_REVISION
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


def _sources(scan: Scan, settings: ExtractSettings) -> dict[str, Source]:
    try:
        return {role: describe(path) for role, path in input_files(scan, settings).items()}
    except VoxfcError:
        open_image(scan.bold)  # which says more, as of a hemisphere that is missing
        raise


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
        regions, valid = read_regions(plan, parcels, settings)
        if not valid.any() and not has_data_elsewhere(plan, parcels):
            raise VoxfcError(
                f"{scan.bold} has no usable voxel in the atlas's regions: the two do not overlap, "
                "or all are constant, NaN or masked. Check that scan and atlas share a space."
            )
    except VoxfcError as error:
        failure = Failure(**dict(shared), scan=scan.name, reason=str(error))
        write_json(run.failure_file(scan.name), failure)
        return failure
    poor = ["under half of the atlas's voxels hold data. Check the overlap if that is unexpected"]
    if not valid.any():
        poor = ["none of the --roi regions holds data, so the scan is left out of each"]
    header = ScanHeader(
        **dict(shared),
        scan=scan.name,
        revision=SCAN_REVISION,
        sources=sources,
        grid=parcels.grid,
        parcels=key,
        volumes=plan.kept.tolist(),
        n_censored=plan.n_censored,
        confounds=plan.confounds.names,
        mean_fd=mean_displacement(scan.confounds, plan.timeline.length),
        n_dropped_voxels=int((~valid).sum()),
        manifest_tr=scan.tr,
        tr=plan.tr,
        tr_source=plan.tr_source,
        warnings=plan.warnings + poor * int(valid.sum() < POOR_OVERLAP * max(len(valid), 1)),
        atlas_voxels={k: span.stop - span.start for k, span in parcels.spans().items()},
    )
    if plan.denoising:
        header = header.with_(denoising=plan.denoising)
    header = write_scan(run.scan_file(scan.name), regions, valid, header)
    # Each region is let go of once it is in the summary's own array, so no scan is held twice.
    store_summary(run, header, (regions.pop() for _ in range(len(regions))), labels)
    run.failure_file(scan.name).unlink(missing_ok=True)
    return header


def _grid_of(path: Path, atlas: Atlas) -> Space | None:
    if isinstance(atlas, SurfaceAtlas):
        return atlas.surface
    try:
        return open_image(path).on(atlas.placed).grid
    except VoxfcError:  # met again, and recorded, when the scan is extracted
        return None


def extract_scans(
    state: RunState, atlas: Atlas, scans: list[Scan], jobs: int | None
) -> list[ScanHeader | Failure]:
    """Extract those that are not up to date, and store the atlas on the grid of each of them."""
    run, cohort = state.run, state.cohort
    grids = {scan: _grid_of(scan.bold, atlas) for scan in scans if not state.voxels(scan).is_done}
    known = {state.voxels(scan).record.grid for scan in scans if scan not in grids}
    shared = Extraction(
        settings=scan_settings(cohort.settings),
        fingerprint=cohort.scan_fingerprint,
        atlas_space=atlas.placed.space,
    )
    parcels: dict[Space | None, tuple[Parcels | None, str]] = {None: (None, "")}
    for grid in sorted(filter(None, {*grids.values(), *known}), key=str):
        key, is_stored = cohort.parcels_key(grid), state.parcels(grid).is_done
        if grid in grids.values() or not is_stored:
            found, warnings = parcels_on(grid, atlas, list(cohort.names))
            parcels[grid] = found, key
            for text in warnings:
                warn(text)
            if not is_stored:
                header = ParcelsHeader(**dict(shared), grid=grid, warnings=warnings)
                if isinstance(atlas, SurfaceAtlas):
                    write_mesh(run.mesh_file(key), atlas.mesh, header)
                write_parcels(run.parcels_file(key), found.voxels, found.labels, header)
    tasks = [
        (run, scan, atlas.placed, *parcels[grid], list(cohort.names), cohort.settings, shared)
        for scan, grid in grids.items()
    ]
    return list(run_tasks(_extract_scan, tasks, jobs, "extract", cohort.settings.cleans))


def extract(manifest: Path, out: Path, settings: ExtractSettings, share: ExtractShare) -> Outcome:
    """Extract the selected scans that are missing or stale. Raises WorkFailed if some fail."""
    cohort, atlas = plan_cohort(manifest, out, settings)
    return extract_planned(RunState(cohort, CovarianceSettings(), share.verify), atlas, share)


def extract_planned(state: RunState, atlas: Atlas, share: ExtractShare) -> Outcome:
    """A scan that the state leaves out is not tried again, so it cannot stop the run."""
    manifest, left_out = (
        state.cohort.manifest,
        state.cohort.manifest.named(state.covariance.leave_out),
    )
    scans = [s for s in manifest.choose(share.participant, share.site) if s not in left_out]
    scans = take_shard(scans, [1] * len(scans), share.shard)
    record_run(state, share.overwrite)
    if len(scans) + len(left_out) == len(manifest.scans):
        state.run.sweep("parcels", "scans", "summaries")
    for text in state.cohort.record.warnings:
        warn(text)

    if not all(map(state.is_extracted, scans)):
        describe_run(state.run)
    results = extract_scans(state, atlas, scans, share.jobs)

    made = [header for header in results if isinstance(header, ScanHeader)]
    kept = [state.voxels(scan).record for scan in scans if state.voxels(scan).is_done]
    warnings = gathered((header.scan, text) for header in made for text in header.warnings)
    for text in warnings + copies_warning(identical_scans(made + kept)) + state.not_checked():
        warn(text)
    dropped = (
        "vertices or voxels dropped as absent,"
        if state.cohort.record.surface
        else "voxels dropped as"
    )
    for counts, what in (
        ([h.n_dropped_voxels for h in made], f"{dropped} constant, NaN or masked"),
        ([h.n_censored for h in made], "volumes censored"),
    ):
        if any(counts):
            say(f"extract: {min(counts):,} to {max(counts):,} {what} per scan.")
    how = " by their files' size and time" * bool(kept and not share.verify)
    say(
        f"extract: {counted(len(made), 'scan')} extracted, {len(kept):,} up to date{how}, "
        f"in {state.run.path}."
    )
    if failures := [f"  {f.scan}: {f.reason}" for f in results if isinstance(f, Failure)]:
        raise WorkFailed(
            "\n".join([f"{counted(len(failures), 'scan')} failed:", *failures])
            + "\nMend them and run the same command again, or give estimate-cov --leave-out ID."
        )
    return Outcome(len(made), len(kept))
