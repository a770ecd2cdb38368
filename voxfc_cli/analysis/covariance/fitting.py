"""Making Step 1's fits, a few regions of one group in each task."""

import numpy as np

from voxfc_cli.analysis.covariance.region_data import LoadedScans, batches, parts_of
from voxfc_cli.errors import WorkFailed, counted, some
from voxfc_cli.model.covariance.correlogram import MIN_SIGNAL, measure_gaps
from voxfc_cli.model.covariance.diagnostics import (
    homogeneity,
    spatial_correlation,
    temporal_correlation,
)
from voxfc_cli.model.covariance.fit import fit_covariance
from voxfc_cli.model.covariance.heterogeneity import corrected_signal
from voxfc_cli.model.covariance.rotation import Theta
from voxfc_cli.model.statistics.pairs import reduce_region
from voxfc_cli.parallel import run_tasks
from voxfc_cli.state.fits import FIT_REVISION
from voxfc_cli.state.grouping import MIN_VOXELS, Grouping, Unit
from voxfc_cli.store.fits import (
    FitHeader,
    FitRows,
    FitSettings,
    FitSummary,
    StoredGaps,
    write_empty_fit,
    write_fit,
)
from voxfc_cli.store.run import RunFolder
from voxfc_cli.store.scans import ScanPart


class FitsFailed(WorkFailed):
    def __init__(self, names: list[str]) -> None:
        super().__init__(
            f"{counted(len(names), 'fit')} did not converge: {some(names)}. Fit larger groups "
            "(--group-by) or more volumes, or give regress --leave-out-fit GROUP:ROI for each."
        )
        self.names = names


def _fit(
    run: RunFolder, unit: Unit, loaded: LoadedScans, settings: FitSettings, cleaned: bool
) -> FitSummary:
    path, corrected = run.fit_file(unit.group, unit.roi), settings.signal == "corrected"
    voxels = loaded.common_voxels(unit.scans, unit.roi)
    participants = [scan.participant for scan in unit.scans]
    people, owners = np.unique(participants, return_inverse=True)
    unfitted = FitSummary(
        n_participants=len(people),
        n_scans=len(owners),
        n_voxels=len(voxels),
        status="too_few_voxels" if unit.scans else "no_coverage",
    )
    empty = FitHeader(
        fit=unfitted,
        scans=[],
        nodes=[],
        group=unit.group,
        roi=unit.roi,
        settings=settings,
        revision=FIT_REVISION,
        fingerprint=unit.fingerprint,
    )
    if len(voxels) < MIN_VOXELS:
        write_empty_fit(path, empty)
        return unfitted

    data = loaded.region(unit.scans, unit.roi, voxels)
    fit = fit_covariance(data, owners)
    signal, influence = (
        corrected_signal(fit, data, owners)
        if corrected
        else (fit.theta.lambda2, fit.influence[:, 0])
    )
    reduced, gaps = reduce_region(fit.theta, data), None
    if signal >= MIN_SIGNAL:
        found = measure_gaps(fit.theta, fit.influence, data, owners, cleaned)
        gaps = StoredGaps(**{name: np.array(v).tolist() for name, v in vars(found).items()})
    errors = zip(Theta._fields, fit.se.tolist(), strict=True)
    summary = unfitted.with_(
        **fit.theta._asdict(),
        **{f"{name}_se": None if np.isnan(se) else se for name, se in errors},
        lambda2_corrected=signal if corrected else None,
        se_kind=fit.se_kind,
        loglik=fit.loglik,
        status="not_converged" if not fit.converged else "boundary" if fit.at_bound else "ok",
        at_bound=", ".join(fit.at_bound),
    )
    header = empty.with_(
        fit=summary,
        gaps=gaps,
        signal=signal,
        scans=[scan.name for scan in unit.scans],
        nodes=reduced.nodes.tolist(),
        weights=reduced.weights.tolist(),
        spatial=spatial_correlation(fit.theta, data).round(5).tolist(),
        temporal=temporal_correlation(fit.theta, data).round(5).tolist(),
    )
    rows = FitRows(participants, homogeneity(data), influence[owners])
    series = [reduced.series[k] for k in range(len(owners))]
    write_fit(path, header, rows, fit.influence[owners], series)
    return summary


def _fit_batch(
    run: RunFolder,
    units: list[Unit],
    parts: dict[str, ScanPart],
    settings: FitSettings,
    cleaned: bool,
) -> dict[str, FitSummary]:
    loaded = LoadedScans(run, parts, settings.center)
    return {unit.name: _fit(run, unit, loaded, settings, cleaned) for unit in units}


def fit_units(grouping: Grouping, units: list[Unit], jobs: int | None) -> dict[Unit, FitSummary]:
    """Fit and store these, converged or not."""
    settings = FitSettings(
        center=grouping.centering, group_by=grouping.group_by, signal=grouping.signal
    )
    tasks = [
        (grouping.run, batch, parts_of(grouping, batch), settings, grouping.is_cleaned)
        for batch in batches(units)
    ]
    made = run_tasks(_fit_batch, tasks, jobs, "estimate-cov")
    summaries = {name: summary for batch in made for name, summary in batch.items()}
    return {unit: summaries[unit.name] for unit in units}
