"""`extract`: parcellate each scan into a parquet file of standardised voxel series."""

from pathlib import Path

from voxfc_cli.analysis.extraction import extract_scans
from voxfc_cli.cluster.shards import take_shard
from voxfc_cli.errors import WorkFailed, counted, gathered
from voxfc_cli.inputs.atlases.base import Atlas
from voxfc_cli.messages import say, warn
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, ExtractShare
from voxfc_cli.stages import Outcome
from voxfc_cli.state.cohort import plan_cohort
from voxfc_cli.state.recording import record_run
from voxfc_cli.state.run_state import RunState
from voxfc_cli.state.scans import copies_warning, identical_scans
from voxfc_cli.store.description import describe_run
from voxfc_cli.store.scans import Failure, ScanHeader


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
        state.run.sweep("parcels", "scans")
    for text in state.cohort.record.warnings:
        warn(text)

    if not all(map(state.is_extracted, scans)):
        describe_run(state.run)
    results = extract_scans(state, atlas, scans, share.jobs)

    made = [header for header in results if isinstance(header, ScanHeader)]
    kept = [state.scan(scan).record for scan in scans if state.scan(scan).is_done]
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
