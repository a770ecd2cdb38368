"""`estimate-cov`: Step 1, for each region in each group."""

from collections import Counter
from pathlib import Path

from voxfc_cli.cluster.shards import parse_shard, take_shard
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.atlases.geometry import describe_straight_distances
from voxfc_cli.inputs.atlases.labels import find_region
from voxfc_cli.messages import say, warn
from voxfc_cli.run.artifacts import is_foreign, refuse_to_replace
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.fit_tables import describe_fits, update_step_one_tables
from voxfc_cli.run.fitting import FitsFailed, make_fits
from voxfc_cli.run.geometry import ensure_distances
from voxfc_cli.run.groups import FitKey, Grouping
from voxfc_cli.run.recording import record_covariance, record_manifest
from voxfc_cli.run.scans import copies_warning, identical_scans
from voxfc_cli.run.state import RunState, discarding_damage
from voxfc_cli.settings import CovarianceSettings, CovarianceShare
from voxfc_cli.stages import Outcome
from voxfc_cli.stages.preflight import require_own_fits_to_shrink, require_small_fits


def estimate_cov(path: Path, settings: CovarianceSettings, share: CovarianceShare) -> Outcome:
    """Make the selected fits that are missing or stale. Raise `FitsFailed` if any did not converge.

    Args:
        path: The run folder.
        settings: Who shares a covariance, who is left out, and which λ² is used.
        share: The sites, regions and shard to fit now, and how to run the work.
    """
    is_shard = parse_shard(share.shard)[1] > 1
    state = RunState(Cohort.open(path), settings, share.verify)
    if not state.cohort.keeps_voxels:
        raise VoxfcError(
            f"{path} has no voxel series, which Step 1 needs. Go on with regress, which uses the "
            "methods that do without them, or extract images without --summaries-only."
        )
    require_own_fits_to_shrink(settings.signal, settings.own_fits)
    grouping, keys = _select(state, share)

    if not share.overwrite:
        refuse_to_replace(filter(is_foreign, state.run.step_one_tables))
    record_manifest(state)
    record_covariance(state.run, settings, share.overwrite)
    if len(keys) == state.n_fits:
        state.run.sweep("fits", "distances")
    copies = copies_warning(identical_scans(grouping.headers.values()))
    for text in state.not_checked() + copies + grouping.warnings:
        warn(text)
    if settings.leave_out:
        say(f"estimate-cov: leaving out {some(settings.leave_out)}, as asked.")

    kept = {key: header.fit for key, header in state.finished_fits(keys).items()}
    waiting = [key for key in keys if key not in kept]
    with discarding_damage(state, state.fit_command):
        straight = ensure_distances(
            grouping, {key.roi for key in waiting}, near=False, jobs=share.jobs
        )
        made = make_fits(grouping, waiting, share.jobs)

    fits = kept | made
    statuses = some(f"{n:,} {k}" for k, n in Counter(fit.status for fit in fits.values()).items())
    say(
        f"estimate-cov: {counted(len(made), 'fit')} made, {len(kept):,} up to date "
        f"({statuses or 'none'})."
    )
    for text in describe_straight_distances(straight) + describe_fits(grouping, fits):
        warn(text)
    if not is_shard:
        update_step_one_tables(state, share.overwrite)
        say(f"estimate-cov: the table is {state.run.covariance_file}.")
    if failed := [key.name for key, fit in fits.items() if fit.status == "not_converged"]:
        raise FitsFailed(failed)
    return Outcome(len(made), len(kept))


def _select(state: RunState, share: CovarianceShare) -> tuple[Grouping, list[FitKey]]:
    """Return the groups and fits of this share. Raise `VoxfcError` if they cannot be fitted."""
    names, at_sites = state.cohort.names, set(state.cohort.manifest.choose((), share.site))
    labels = sorted({find_region(text, names) for text in share.roi} or names)
    grouping = state.grouping([k for k, own in state.groups.items() if at_sites.intersection(own)])
    state.require_voxels(grouping)
    grouping.require_one_grid()
    keys = grouping.fit_keys(labels)
    keys = take_shard(keys, [key.cost for key in keys], share.shard)
    require_small_fits({key.name: key.n_values for key in keys})
    return grouping, keys
