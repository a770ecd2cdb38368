"""`estimate-cov`: Step 1, for each region in each group."""

from collections import Counter
from pathlib import Path

from voxfc_cli.analysis.covariance.fitting import FitsFailed, fit_units
from voxfc_cli.analysis.covariance.tables import collect, describe_fits
from voxfc_cli.analysis.geometry import describe_straight, ensure_distances
from voxfc_cli.analysis.limits import require_own_fits_to_shrink, require_small_fits
from voxfc_cli.cluster.shards import parse_shard, take_shard
from voxfc_cli.errors import counted, some
from voxfc_cli.inputs.atlases.labels import find_region
from voxfc_cli.messages import say, warn
from voxfc_cli.settings import CovarianceSettings, CovarianceShare
from voxfc_cli.stages import Outcome
from voxfc_cli.state.cohort import Cohort
from voxfc_cli.state.damage import discarding_damage
from voxfc_cli.state.recording import record_covariance, record_manifest
from voxfc_cli.state.run_state import RunState
from voxfc_cli.state.scans import copies_warning, identical_scans
from voxfc_cli.store.ownership import is_foreign, refuse_to_replace


def estimate_cov(path: Path, settings: CovarianceSettings, share: CovarianceShare) -> Outcome:
    """Make the selected fits that are missing or stale. Raises if some do not converge."""
    is_shard = parse_shard(share.shard)[1] > 1
    state = RunState(Cohort.open(path), settings, share.verify)
    run, names = state.run, state.cohort.names
    require_own_fits_to_shrink(settings.signal, settings.own_fits)
    at_sites = set(state.cohort.manifest.choose((), share.site))
    labels = sorted({find_region(text, names) for text in share.roi} or names)
    grouping = state.grouping([k for k, own in state.groups.items() if at_sites.intersection(own)])
    grouping.require_one_grid()
    units = grouping.units(labels)
    units = take_shard(units, [unit.cost for unit in units], share.shard)
    require_small_fits({unit.name: unit.n_values for unit in units})

    if not share.overwrite:
        refuse_to_replace(filter(is_foreign, run.step_one_tables))
    record_manifest(state)
    record_covariance(run, settings, share.overwrite)
    if len(units) == state.n_fits:
        run.sweep("fits", "distances")
    copies = copies_warning(identical_scans(grouping.headers.values()))
    for text in state.not_checked() + copies + grouping.warnings:
        warn(text)
    if settings.leave_out:
        say(f"estimate-cov: leaving out {some(settings.leave_out)}, as asked.")

    kept = {unit: header.fit for unit, header in state.finished_fits(units).items()}
    with discarding_damage(state, state.fit_command):
        waiting = [unit for unit in units if unit not in kept]
        straight = ensure_distances(grouping, {unit.roi for unit in waiting}, share.jobs)
        made = fit_units(grouping, waiting, share.jobs)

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
    if failed := [unit.name for unit, fit in fits.items() if fit.status == "not_converged"]:
        raise FitsFailed(failed)
    return Outcome(len(made), len(kept))
