"""`estimate-cov`: Step 1, for each region in each group."""

from collections import Counter
from pathlib import Path

from voxfc_cli.cluster.shards import parse_shard, take_shard
from voxfc_cli.errors import counted, some
from voxfc_cli.inputs.atlases.geometry import describe_straight
from voxfc_cli.inputs.atlases.labels import find_region
from voxfc_cli.messages import say, warn
from voxfc_cli.run.artifacts import is_foreign, refuse_to_replace
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.fit_tables import collect, describe_fits
from voxfc_cli.run.fitting import FitsFailed, make_fits
from voxfc_cli.run.geometry import ensure_distances
from voxfc_cli.run.recording import record_covariance, record_manifest
from voxfc_cli.run.scans import copies_warning, identical_scans
from voxfc_cli.run.state import RunState, discarding_damage
from voxfc_cli.settings import CovarianceSettings, CovarianceShare
from voxfc_cli.stages import Outcome
from voxfc_cli.stages.preflight import require_own_fits_to_shrink, require_small_fits


def estimate_cov(path: Path, settings: CovarianceSettings, share: CovarianceShare) -> Outcome:
    """Make the selected fits that are missing or stale. Raises if some do not converge."""
    is_shard = parse_shard(share.shard)[1] > 1
    state = RunState(Cohort.open(path), settings, share.verify)
    run, names = state.run, state.cohort.names
    require_own_fits_to_shrink(settings.signal, settings.own_fits)
    at_sites = set(state.cohort.manifest.choose((), share.site))
    labels = sorted({find_region(text, names) for text in share.roi} or names)
    grouping = state.grouping([k for k, own in state.groups.items() if at_sites.intersection(own)])
    state.require_voxels(grouping)
    grouping.require_one_grid()
    fit_keys = grouping.fit_keys(labels)
    fit_keys = take_shard(fit_keys, [fit_key.cost for fit_key in fit_keys], share.shard)
    require_small_fits({fit_key.name: fit_key.n_values for fit_key in fit_keys})

    if not share.overwrite:
        refuse_to_replace(filter(is_foreign, run.step_one_tables))
    record_manifest(state)
    record_covariance(run, settings, share.overwrite)
    if len(fit_keys) == state.n_fits:
        run.sweep("fits", "distances")
    copies = copies_warning(identical_scans(grouping.headers.values()))
    for text in state.not_checked() + copies + grouping.warnings:
        warn(text)
    if settings.leave_out:
        say(f"estimate-cov: leaving out {some(settings.leave_out)}, as asked.")

    kept = {fit_key: header.fit for fit_key, header in state.finished_fits(fit_keys).items()}
    with discarding_damage(state, state.fit_command):
        waiting = [fit_key for fit_key in fit_keys if fit_key not in kept]
        straight = ensure_distances(grouping, {fit_key.roi for fit_key in waiting}, share.jobs)
        made = make_fits(grouping, waiting, share.jobs)

    fits = kept | made
    statuses = some(f"{n:,} {k}" for k, n in Counter(fit.status for fit in fits.values()).items())
    say(
        f"estimate-cov: {counted(len(made), 'fit')} made, {len(kept):,} up to date "
        f"({statuses or 'none'})."
    )
    for text in describe_straight(straight) + describe_fits(grouping, fits):
        warn(text)
    if not is_shard:
        collect(state, share.overwrite)
        say(f"estimate-cov: the table is {run.covariance_file}.")
    if failed := [fit_key.name for fit_key, fit in fits.items() if fit.status == "not_converged"]:
        raise FitsFailed(failed)
    return Outcome(len(made), len(kept))
