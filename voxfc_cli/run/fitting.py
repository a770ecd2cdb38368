"""From extracted scans to the arrays of one Step 1 fit.

Making Step 1's fits, a few regions of one group in each task.

The Step 1 fits that the data's own correlogram contradicts.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import groupby

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.voxels import MIN_VOXELS
from voxfc_cli.errors import WorkFailed, counted, some
from voxfc_cli.inputs.images.grids import enclosing
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.latent.correlogram import (
    MIN_SIGNAL,
    Gaps,
    contradicted,
    homogeneity,
    measure_gaps,
    spatial_correlation,
    temporal_correlation,
)
from voxfc_cli.latent.fit import fit_covariance
from voxfc_cli.latent.heterogeneity import corrected_signal
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.latent.pair_statistic import reduce_region
from voxfc_cli.latent.region import Centering, RegionData
from voxfc_cli.latent.temporal import Timing
from voxfc_cli.parallel import run_tasks
from voxfc_cli.run.fits import (
    FitHeader,
    FitRows,
    Fits,
    FitSettings,
    FitSummary,
    StoredGaps,
    read_influences,
    write_empty_fit,
    write_fit,
)
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.run.geometry import StoredGeometry
from voxfc_cli.run.groups import FitKey, Grouping
from voxfc_cli.run.older_releases import FIT_REVISION
from voxfc_cli.run.scans import ScanPart

# A task reads this many values at most, unless one region alone has more.
TASK_VALUES = 25_000_000
TASK_REGIONS = 100


def batches(fit_keys: list[FitKey]) -> Iterator[list[FitKey]]:
    """Runs of one group's regions, so that each scan's file is opened once for several."""
    most = int(np.clip(len(fit_keys) // 32, 1, TASK_REGIONS))
    for _, same_group in groupby(fit_keys, lambda fit_key: fit_key.group):
        batch: list[FitKey] = []
        for fit_key in same_group:
            if batch and (
                len(batch) == most or sum(u.n_values for u in [*batch, fit_key]) > TASK_VALUES
            ):
                yield batch
                batch = []
            batch.append(fit_key)
        yield batch


def parts_of(grouping: Grouping, fit_keys: Collection[FitKey]) -> dict[str, ScanPart]:
    """What these fits of one group need of each scan."""
    scans, labels = dict.fromkeys(s for u in fit_keys for s in u.scans), [u.roi for u in fit_keys]
    return {scan.name: grouping.part(scan, labels) for scan in scans}


class LoadedScans:
    """Some regions of some scans of one group, as `extract` stored them."""

    def __init__(self, run: RunFolder, parts: dict[str, ScanPart], center: Centering) -> None:
        self._center = center
        self._regions = {name: part.read() for name, part in parts.items()}
        self._timings = {k: Timing.of(part.volumes, center == "voxel") for k, part in parts.items()}
        grids = {name: part.grid for name, part in parts.items()}
        if grids:
            key = next(iter(parts.values())).parcels
            self._geometry = StoredGeometry(run, key, enclosing(reversed(grids.values())))
        for name, regions in self._regions.items():
            for label, (voxels, series) in regions.items():
                regions[label] = grids[name].renumbered(voxels, self._geometry.grid), series

    def common_voxels(self, scans: Sequence[Scan], label: int) -> Array:
        """The voxels that are valid in every one of these scans."""
        voxels = [self._regions[scan.name][label][0] for scan in scans]
        return reduce(_intersect, voxels) if voxels else np.empty(0, dtype=int)

    def region(self, scans: Sequence[Scan], label: int, voxels: Array) -> RegionData:
        series = []
        for scan in scans:
            own, values = self._regions[scan.name][label]
            series.append(
                (values if len(own) == len(voxels) else values[np.searchsorted(own, voxels)]).T
            )
        timings = [self._timings[scan.name] for scan in scans]
        points, along = self._geometry.coordinates(voxels), self._geometry.distances(label, voxels)
        return RegionData.build(points, series, timings, self._center, distances=along)


def _intersect(a: Array, b: Array) -> Array:
    return a if np.array_equal(a, b) else np.intersect1d(a, b, assume_unique=True)


class FitsFailed(WorkFailed):
    def __init__(self, names: list[str]) -> None:
        super().__init__(
            f"{counted(len(names), 'fit')} did not converge: {some(names)}. Fit larger groups "
            "(--group-by) or more volumes, or give regress --leave-out-fit GROUP:ROI for each."
        )
        self.names = names


def _fit(
    run: RunFolder, fit_key: FitKey, loaded: LoadedScans, settings: FitSettings, cleaned: bool
) -> FitSummary:
    path, corrected = run.fit_file(fit_key.group, fit_key.roi), settings.signal == "corrected"
    voxels = loaded.common_voxels(fit_key.scans, fit_key.roi)
    participants = [scan.participant for scan in fit_key.scans]
    people, owners = np.unique(participants, return_inverse=True)
    unfitted = FitSummary(
        n_participants=len(people),
        n_scans=len(owners),
        n_voxels=len(voxels),
        status="too_few_voxels" if fit_key.scans else "no_coverage",
    )
    empty = FitHeader(
        fit=unfitted,
        scans=[],
        nodes=[],
        group=fit_key.group,
        roi=fit_key.roi,
        settings=settings,
        revision=FIT_REVISION,
        fingerprint=fit_key.fingerprint,
    )
    if len(voxels) < MIN_VOXELS:
        write_empty_fit(path, empty)
        return unfitted

    data = loaded.region(fit_key.scans, fit_key.roi, voxels)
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
        scans=[scan.name for scan in fit_key.scans],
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
    fit_keys: list[FitKey],
    parts: dict[str, ScanPart],
    settings: FitSettings,
    cleaned: bool,
) -> dict[str, FitSummary]:
    loaded = LoadedScans(run, parts, settings.center)
    return {fit_key.name: _fit(run, fit_key, loaded, settings, cleaned) for fit_key in fit_keys}


def make_fits(
    grouping: Grouping, fit_keys: list[FitKey], jobs: int | None
) -> dict[FitKey, FitSummary]:
    """Fit and store these, converged or not."""
    settings = FitSettings(
        center=grouping.centering, group_by=grouping.group_by, signal=grouping.signal
    )
    tasks = [
        (grouping.run, batch, parts_of(grouping, batch), settings, grouping.is_cleaned)
        for batch in batches(fit_keys)
    ]
    made = run_tasks(_fit_batch, tasks, jobs, "estimate-cov")
    summaries = {name: summary for batch in made for name, summary in batch.items()}
    return {fit_key: summaries[fit_key.name] for fit_key in fit_keys}


def _measure_again(
    run: RunFolder,
    thetas: dict[FitKey, Theta],
    parts: dict[str, ScanPart],
    centering: Centering,
    cleaned: bool,
) -> dict[FitKey, Gaps]:
    """For fits that were stored without their gaps."""
    loaded, found = LoadedScans(run, parts, centering), {}
    for fit_key, theta in thetas.items():
        people = [scan.participant for scan in fit_key.scans]
        _, first, owners = np.unique(people, return_index=True, return_inverse=True)
        found[fit_key] = measure_gaps(
            theta,
            read_influences(run.fit_file(fit_key.group, fit_key.roi))[first],
            loaded.region(
                fit_key.scans, fit_key.roi, loaded.common_voxels(fit_key.scans, fit_key.roi)
            ),
            owners,
            cleaned,
        )
    return found


def find_misfits(grouping: Grouping, fits: Fits, jobs: int | None) -> list[FitKey]:
    """Fits with no regional signal are not tested: they give no ρ in any case."""
    gaps, tasks = {}, []
    tested = [fit_key for fit_key, header in fits.items() if header.signal >= MIN_SIGNAL]
    for fit_key in tested:
        if stored := fits[fit_key].gaps:
            gaps[fit_key] = replace(
                Gaps(**dict(stored)), gap=np.array(stored.gap), error=np.array(stored.error)
            )
    for batch in batches([fit_key for fit_key in tested if fit_key not in gaps]):
        thetas, parts = {u: fits[u].fit.theta for u in batch}, parts_of(grouping, batch)
        tasks.append((grouping.run, thetas, parts, grouping.centering, grouping.is_cleaned))
    for found in run_tasks(_measure_again, tasks, jobs, "correlograms"):
        gaps |= found
    doubted = contradicted({(u.group, u.roi): gaps[u] for u in tested}, len(grouping.names))
    return [fit_key for fit_key in tested if (fit_key.group, fit_key.roi) in doubted]
