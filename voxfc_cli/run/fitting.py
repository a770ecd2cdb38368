"""Making Step 1's fits from the extracted scans, and testing them against the correlogram.

Each task takes a few regions of one group.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import reduce
from itertools import chain, groupby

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


class FitsFailed(WorkFailed):
    """The error for fits that did not converge. `names` has each as GROUP:ROI."""

    def __init__(self, names: list[str]) -> None:
        super().__init__(
            f"{counted(len(names), 'fit')} did not converge: {some(names)}. Fit larger groups "
            "(--group-by) or more volumes, or give regress --leave-out-fit GROUP:ROI for each."
        )
        self.names = names


def batches(keys: list[FitKey]) -> Iterator[list[FitKey]]:
    """Yield batches of one group's regions, so that a scan's file is opened once for several."""
    most = int(np.clip(len(keys) // 32, 1, TASK_REGIONS))
    for _, same_group in groupby(keys, lambda key: key.group):
        batch: list[FitKey] = []
        for key in same_group:
            is_full = len(batch) == most or sum(k.n_values for k in [*batch, key]) > TASK_VALUES
            if batch and is_full:
                yield batch
                batch = []
            batch.append(key)
        yield batch


def parts_of(grouping: Grouping, keys: Collection[FitKey]) -> dict[str, ScanPart]:
    """Return all that a worker needs to read the scans of these fits, by the scan's name."""
    run, labels = grouping.run, [key.roi for key in keys]
    names = dict.fromkeys(scan.name for key in keys for scan in key.scans)
    return {k: ScanPart.of(run.scan_file(k), grouping.headers[k], labels) for k in names}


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

    def common_voxels(self, key: FitKey) -> Array:
        """Return the region's voxels that are valid in every scan of a fit."""
        voxels = [self._regions[scan.name][key.roi][0] for scan in key.scans]
        return reduce(_intersect, voxels) if voxels else np.empty(0, dtype=int)

    def region(self, key: FitKey, scans: Sequence[Scan]) -> RegionData:
        """Return the series of some or all of a fit's scans, at the voxels that all share."""
        voxels, series = self.common_voxels(key), []
        for scan in scans:
            own, values = self._regions[scan.name][key.roi]
            if len(own) != len(voxels):
                values = values[np.searchsorted(own, voxels)]
            series.append(values.T)
        timings = [self._timings[scan.name] for scan in scans]
        points = self._geometry.coordinates(voxels)
        along = self._geometry.distances(key.roi, voxels)
        return RegionData.build(points, series, timings, self._center, distances=along)


def _intersect(a: Array, b: Array) -> Array:
    return a if np.array_equal(a, b) else np.intersect1d(a, b, assume_unique=True)


def _fit(
    run: RunFolder, key: FitKey, loaded: LoadedScans, settings: FitSettings, cleaned: bool
) -> FitSummary:
    """Fit one region in one group, store the fit, and return its summary."""
    path, corrected = run.fit_file(key.group, key.roi), settings.signal == "corrected"
    n_voxels = len(loaded.common_voxels(key))
    participants = [scan.participant for scan in key.scans]
    people, owners = np.unique(participants, return_inverse=True)
    unfitted = FitSummary(
        n_participants=len(people),
        n_scans=len(owners),
        n_voxels=n_voxels,
        status="too_few_voxels" if key.scans else "no_coverage",
    )
    empty = FitHeader(
        fit=unfitted,
        scans=[],
        nodes=[],
        group=key.group,
        roi=key.roi,
        settings=settings,
        revision=FIT_REVISION,
        fingerprint=key.fingerprint,
    )
    if n_voxels < MIN_VOXELS:
        write_empty_fit(path, empty)
        return unfitted

    data = loaded.region(key, key.scans)
    fit = fit_covariance(data, owners)
    signal, influence = fit.theta.lambda2, fit.influence[:, 0]
    if corrected:
        signal, influence = corrected_signal(fit, data, owners)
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
        scans=[scan.name for scan in key.scans],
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
    keys: list[FitKey],
    parts: dict[str, ScanPart],
    settings: FitSettings,
    cleaned: bool,
) -> list[FitSummary]:
    loaded = LoadedScans(run, parts, settings.center)
    return [_fit(run, key, loaded, settings, cleaned) for key in keys]


def make_fits(grouping: Grouping, keys: list[FitKey], jobs: int | None) -> dict[FitKey, FitSummary]:
    """Make and store these fits, converged or not, and return the summary of each."""
    settings = FitSettings(
        center=grouping.centering, group_by=grouping.group_by, signal=grouping.signal
    )
    tasks = [
        (grouping.run, batch, parts_of(grouping, batch), settings, grouping.is_cleaned)
        for batch in batches(keys)
    ]
    made = run_tasks(_fit_batch, tasks, jobs, "estimate-cov")
    return dict(zip(keys, chain.from_iterable(made), strict=True))


def _measure_again(
    run: RunFolder,
    thetas: dict[FitKey, Theta],
    parts: dict[str, ScanPart],
    centering: Centering,
    cleaned: bool,
) -> dict[FitKey, Gaps]:
    """Measure the correlogram's gaps for fits that were stored without them."""
    loaded, found = LoadedScans(run, parts, centering), {}
    for key, theta in thetas.items():
        people = [scan.participant for scan in key.scans]
        _, first, owners = np.unique(people, return_index=True, return_inverse=True)
        influences = read_influences(run.fit_file(key.group, key.roi))[first]
        found[key] = measure_gaps(theta, influences, loaded.region(key, key.scans), owners, cleaned)
    return found


def find_misfits(grouping: Grouping, fits: Fits, jobs: int | None) -> list[FitKey]:
    """Return the fits that the data's own correlogram contradicts.

    Fits with no regional signal are not tested, since they give no ρ in any case.
    """
    gaps, tasks = {}, []
    tested = [key for key, header in fits.items() if header.signal >= MIN_SIGNAL]
    for key in tested:
        if stored := fits[key].gaps:
            gap, error = np.array(stored.gap), np.array(stored.error)
            gaps[key] = replace(Gaps(**dict(stored)), gap=gap, error=error)
    for batch in batches([key for key in tested if key not in gaps]):
        thetas, parts = {key: fits[key].fit.theta for key in batch}, parts_of(grouping, batch)
        tasks.append((grouping.run, thetas, parts, grouping.centering, grouping.is_cleaned))
    for found in run_tasks(_measure_again, tasks, jobs, "correlograms"):
        gaps |= found
    doubted = contradicted({(key.group, key.roi): gaps[key] for key in tested}, len(grouping.names))
    return [key for key in tested if (key.group, key.roi) in doubted]
