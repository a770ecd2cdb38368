"""`estimate-cov`: Step 1, for each region in each group."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from voxfc_cli.cluster.shards import parse_shard, take_shard
from voxfc_cli.errors import VoxfcError, WorkFailed, counted, some
from voxfc_cli.files import fingerprint, sweep
from voxfc_cli.inputs.labels import find_region
from voxfc_cli.messages import say, warn
from voxfc_cli.model.correlogram import MIN_SIGNAL, measure_gaps
from voxfc_cli.model.covariance import fit_covariance
from voxfc_cli.model.diagnostics import homogeneity, spatial_correlation, temporal_correlation
from voxfc_cli.model.heterogeneity import corrected_signal
from voxfc_cli.model.pairs import reduce_region
from voxfc_cli.model.rotation import Theta
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import CovarianceSettings, CovarianceShare
from voxfc_cli.stages.cohort import Cohort, choose_scans, refuse_other_settings
from voxfc_cli.stages.grouping import FIT_REVISION, MIN_VOXELS, CannotFit, Grouping, Unit
from voxfc_cli.stages.outcome import Outcome
from voxfc_cli.stages.region_data import LoadedScans, batches, checksums_of, discarding_damage
from voxfc_cli.store.artifacts import Header, write_json
from voxfc_cli.store.fits import INFLUENCES, write_fit
from voxfc_cli.store.run import RunFolder, unless_damaged

MAX_FIT_VALUES = 1_000_000_000


class FitsFailed(WorkFailed):
    def __init__(self, names: list[str]) -> None:
        super().__init__(
            f"{counted(len(names), 'fit')} did not converge: {some(names)}. Fit larger groups "
            "(--group-by) or more volumes, or give regress --leave-out-fit GROUP:ROI for each."
        )
        self.names = names


def _fit(
    unit: Unit, loaded: LoadedScans, corrected: bool, cleaned: bool
) -> tuple[dict[str, Any], Header]:
    """The rows and the header of one fit's file."""
    voxels = loaded.common_voxels(unit.scans, unit.roi)
    people, owners = np.unique([scan.participant for scan in unit.scans], return_inverse=True)
    summary: Header = {
        "n_participants": len(people),
        "n_scans": len(owners),
        "n_voxels": len(voxels),
    }
    if len(voxels) < MIN_VOXELS:
        summary["status"] = "too_few_voxels" if unit.scans else "no_coverage"
        return {}, {"fit": summary, "scans": [], "nodes": []}
    data = loaded.region(unit.scans, unit.roi, voxels)
    fit = fit_covariance(data, owners)
    signal, influence = (
        corrected_signal(fit, data, owners)
        if corrected
        else (fit.theta.lambda2, fit.influence[:, 0])
    )
    reduced = reduce_region(fit.theta, data)
    errors = zip(Theta._fields, fit.se.tolist(), strict=True)
    summary |= fit.theta._asdict() | {
        f"{name}_se": None if np.isnan(se) else se for name, se in errors
    }
    summary |= {
        "lambda2_corrected": signal if corrected else None,
        "se_kind": fit.se_kind,
        "loglik": fit.loglik,
        "status": "not_converged" if not fit.converged else "boundary" if fit.at_bound else "ok",
        "at_bound": ", ".join(fit.at_bound),
    }
    rows = {
        "scan": [scan.name for scan in unit.scans],
        "participant_id": [scan.participant for scan in unit.scans],
        "homogeneity": homogeneity(data),
        "influence_signal": influence[owners],
        **dict(zip(INFLUENCES, fit.influence[owners].T, strict=True)),
        "series": [reduced.series[k] for k in range(len(owners))],
    }
    gaps = None
    if signal >= MIN_SIGNAL:
        gaps = measure_gaps(fit.theta, fit.influence, data, owners, cleaned)
    return rows, {
        "fit": summary,
        "gaps": gaps and {name: np.array(value).tolist() for name, value in vars(gaps).items()},
        "signal": signal,
        "scans": rows["scan"],
        "nodes": reduced.nodes.tolist(),
        "weights": reduced.weights.tolist(),
        "spatial": spatial_correlation(fit.theta, data).round(5).tolist(),
        "temporal": temporal_correlation(fit.theta, data).round(5).tolist(),
    }


def _fit_units(
    run: RunFolder, units: list[Unit], expected: dict[str, Header], settings: Header, cleaned: bool
) -> list[Header]:
    loaded = LoadedScans(run, expected, [unit.roi for unit in units], settings["center"])
    summaries = []
    for unit in units:
        rows, header = _fit(unit, loaded, settings["signal"] == "corrected", cleaned)
        header |= {
            "group": unit.group,
            "roi": unit.roi,
            "settings": settings,
            "revision": FIT_REVISION,
            "fingerprint": unit.fingerprint,
        }
        write_fit(run.fit_file(unit.group, unit.roi), rows, header)
        summaries.append(header["fit"])
    return summaries


def record_settings(run: RunFolder, settings: CovarianceSettings, overwrite: bool) -> None:
    """Record the settings, unless that would cost finished fits. Leaving out more is no change."""
    stored = settings.model_dump(mode="json")
    record = {"settings": stored, "fingerprint": fingerprint(stored)}
    is_new = not run.covariance_record_file.exists()
    if is_new:
        write_json(run.covariance_record_file, record, keep_existing=True)
    old = unless_damaged(run.covariance_record_file)
    if old and old["settings"] == stored:
        return
    if old and not overwrite and (is_new or run.has_fits()):
        sides = [
            {k: s[k].casefold() for k in ("group_by", "signal")} for s in (old["settings"], stored)
        ]
        refuse_other_settings(sides, f"{run.path} was fitted", "copy the run folder first")
    write_json(run.covariance_record_file, record)


def estimate_cov(path: Path, settings: CovarianceSettings, share: CovarianceShare) -> Outcome:
    """Make the selected fits that are missing or stale. Raises if some do not converge."""
    is_shard = parse_shard(share.shard)[1] > 1
    cohort = Cohort.open(path)
    grouping = Grouping(cohort, settings, share.verify)
    if settings.signal == "shrunk" and not grouping.own_fits:
        raise VoxfcError(
            "--signal shrunk works on participants' own fits. Add --group-by participant."
        )
    at_sites = set(choose_scans(cohort.manifest, (), share.site))
    groups = [group for group, scans in grouping.groups.items() if at_sites.intersection(scans)]
    labels = sorted({find_region(text, cohort.names) for text in share.roi} or cohort.names)
    cohort.require(grouping.scans(groups))
    grouping.require_one_grid(groups)
    units = grouping.units(groups, labels)
    units = take_shard(units, [unit.cost for unit in units], share.shard)
    if large := [unit.name for unit in units if unit.n_values > MAX_FIT_VALUES]:
        raise CannotFit(
            f"The fit {some(large, 3)} would hold over {MAX_FIT_VALUES:,} values. Use smaller "
            "groups (--group-by), or extract with --window."
        )
    record_settings(cohort.run, settings, share.overwrite)
    sweep(cohort.run.path)
    for text in cohort.notes + grouping.warnings(groups):
        warn(text)
    if settings.leave_out:
        say(f"estimate-cov: leaving out {some(settings.leave_out)}, as asked.")

    finished = grouping.finished_fits(units)
    summaries = {unit: header["fit"] for unit, header in finished.items()}
    used = {
        "center": cohort.settings.centering,
        "group_by": settings.group_by,
        "signal": settings.signal,
    }
    tasks = []
    for batch in batches([unit for unit in units if unit not in finished]):
        headers = grouping.scans([batch[0].group])
        needed = {scan.name: headers[scan.name].header for unit in batch for scan in unit.scans}
        expected = checksums_of(needed, [unit.roi for unit in batch])
        tasks.append((cohort.run, batch, expected, used, cohort.settings.cleans))
    with discarding_damage(f"Run `{cohort.extract_command}`, then this command again."):
        for results, task in zip(
            run_tasks(_fit_units, tasks, share.jobs, "estimate-cov"), tasks, strict=True
        ):
            summaries.update(zip(task[1], results, strict=True))

    from voxfc_cli.stages.collect import collect, describe_fits

    outcome = Outcome(len(units) - len(finished), len(finished))
    statuses = some(
        f"{n:,} {status}" for status, n in Counter(s["status"] for s in summaries.values()).items()
    )
    say(
        f"estimate-cov: {counted(outcome.done, 'fit')} made, {outcome.skipped:,} up to date "
        f"({statuses or 'none'})."
    )
    for text in describe_fits(grouping, summaries):
        warn(text)
    if not is_shard:
        collect(grouping)
        say(f"estimate-cov: the table is {cohort.run.covariance_file}.")
    if failed := [
        unit.name for unit, summary in summaries.items() if summary["status"] == "not_converged"
    ]:
        raise FitsFailed(failed)
    return outcome
