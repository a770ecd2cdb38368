"""`api.effects`: the analysis that `regress` makes, of scans that are held in memory."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache, partial
from operator import itemgetter

import numpy as np
import pandas as pd

from voxfc_cli.analysis.effects import Analysis, Measurements, analyse
from voxfc_cli.arrays import Array, as_numbers
from voxfc_cli.checks.distance import choose_distances
from voxfc_cli.checks.quality import ScanQuality, compare_with_sites, minutes_of, quality_warning
from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES, ScanSummary, mean_fc
from voxfc_cli.design.covariates import ID_COLUMNS, Covariates
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design, build_design, refuse_numbered_categories
from voxfc_cli.design.subsets import subset
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.glm.methods import at_a_distance, drawing_on
from voxfc_cli.inputs.atlases.networks import find_networks
from voxfc_cli.inputs.frames import table_of
from voxfc_cli.inputs.manifest import Manifest, Scan, parse_manifest
from voxfc_cli.inputs.sources import repeats
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import one_blas_thread
from voxfc_cli.run.artifacts import as_stored
from voxfc_cli.run.earlier import earlier_for, shared_people_warnings
from voxfc_cli.run.groups import group_scans
from voxfc_cli.run.selection import choose_edges
from voxfc_cli.settings import CovarianceSettings, RegressSettings

Scans = list[ScanSummary] | Array


def _correlations(given: object) -> Array:
    matrices = as_numbers(given, "scans", "people × regions × regions").astype(float, copy=False)
    if matrices.shape[1] != matrices.shape[2] or matrices.shape[1] < 2:
        raise VoxfcError(
            f"scans has the shape {matrices.shape}. Give people × regions × regions, with at least "
            "two regions."
        )
    a, b = np.triu_indices(matrices.shape[1], 1)
    for place, matrix in enumerate(matrices):
        if (np.abs(matrix[a, b]) >= 1).any():
            raise VoxfcError(
                f"scans[{place}] holds values that are not between −1 and 1. Give correlations, "
                "not Fisher's z or covariances, and NaN for a pair that is missing."
            )
        if not np.allclose(matrix[a, b], matrix[b, a], atol=1e-5, equal_nan=True):
            raise VoxfcError(f"scans[{place}] is not symmetric. Give whole correlation matrices.")
    return matrices


def checked_scans(given: object) -> Scans:
    """Return a list of summaries of one atlas, or an array of correlation matrices."""
    if isinstance(given, ScanSummary):
        raise VoxfcError("scans is a single scan. Give a list with one for each row of covariates.")
    scans = list(given) if isinstance(given, Sequence | pd.Series) else []
    if not any(isinstance(scan, ScanSummary) for scan in scans):
        return _correlations(given)
    for place, scan in enumerate(scans):
        if not isinstance(scan, ScanSummary):
            raise VoxfcError(
                f"scans[{place}] is a {type(scan).__name__}. Make every scan with api.connectivity."
            )
        if not np.array_equal(scan.labels, scans[0].labels) or scan.names != scans[0].names:
            raise VoxfcError(
                f"scans[{place}] has other regions than scans[0]. Use one atlas for all of them."
            )
    return scans


def default_methods(scans: Scans) -> list[str]:
    """Return the default methods of `regress` that these scans allow."""
    if isinstance(scans, list) and any(scan.far_pairs for scan in scans):
        return ["disattenuated", "roi-mean", "noise-matched"]
    return ["roi-mean"]


def _require_methods(scans: Scans, settings: RegressSettings) -> None:
    if on_fits := drawing_on("fits", settings.methods):
        raise VoxfcError(
            f"{some(on_fits)} cannot be fitted without Step 1, which needs the voxels. Use "
            "api.extract, api.estimate_cov and api.regress, or noise-matched here."
        )
    if (far := at_a_distance(settings.methods)) and not isinstance(scans, list):
        raise VoxfcError(
            f"{some(far)} needs more than correlations. Use roi-mean, or make the scans with "
            "api.connectivity."
        )


def _distances(scans: Scans, settings: RegressSettings) -> list[float]:
    """Return the distances that the methods ask for, with the standard ones that all scans have."""
    if not (isinstance(scans, list) and (far := at_a_distance(settings.methods))):
        return []
    distances = {mm for mm in STANDARD_DISTANCES if all(mm in scan.far_pairs for scan in scans)}
    for method in far:
        if (mm := settings.distance_of(method)) == "auto":
            mm = min(distances or STANDARD_DISTANCES)
        if lacking := [place for place, scan in enumerate(scans) if mm not in scan.far_pairs]:
            raise VoxfcError(
                f"scans[{lacking[0]}] has no far pairs at {mm:g} mm, which {method} needs. Give "
                f"api.connectivity min_distance={mm:g}, and with arrays their coordinates."
            )
        distances.add(mm)
    return sorted(distances)


def _mean_fc(scans: Scans, scan: Scan) -> float | None:
    """Return the overall connectivity of one row of the manifest."""
    return mean_fc(scans[scan.row].correlation if isinstance(scans, list) else scans[scan.row])


def _minutes(scans: Scans, scan: Scan) -> float | None:
    """Return how long one row's scan lasts, or None if the covariates give no TR for it."""
    if not isinstance(scans, list):
        raise VoxfcError(
            "min_minutes needs each scan's length, which correlations do not show. Make the scans "
            "with api.connectivity, or name the short ones in leave_out."
        )
    return minutes_of(len(scans[scan.row].series), scan.tr)


def _quality_warning(scans: Scans, design: Design) -> list[str]:
    """Return a warning if any analysed scan is flagged. Correlations show only their mean_fc."""
    rows = []
    for scan in (scan for found in design.analysed for scan in found.scans):
        rows.append(row := ScanQuality(scan.participant, scan.run, scan.site))
        if isinstance(scans, list):
            summary = scans[scan.row]
            row.measure(summary, summary.n_voxels > 0, range(len(summary.series)))
            row.minutes = _minutes(scans, scan)
        else:
            row.mean_fc = _mean_fc(scans, scan)
    compare_with_sites(rows)
    return quality_warning(rows, None)


def _manifest(covariates: object, n_scans: int, settings: RegressSettings) -> Manifest:
    """Make the manifest that these rows would have. Without ids, each is another person."""
    table = table_of(covariates, "covariates")
    refuse_numbered_categories(covariates, settings.formula)
    if len(table.lines) != n_scans:
        raise VoxfcError(
            f"covariates has {counted(len(table.lines), 'row')} for {counted(n_scans, 'scan')}. "
            "Give one row for each scan, in the same order."
        )
    rows = [f"row {k:0{len(str(n_scans))}d}" for k in range(n_scans)]
    ids = next((table.columns[name] for name in ID_COLUMNS if name in table.columns), None)
    if ids is None and settings.repeated:
        raise VoxfcError("repeated needs to know whose each scan is. Add a column participant_id.")
    added = {"participant_id": ids or rows, "bold": rows}
    if ids and len(set(ids)) < len(ids):
        added["run"] = rows
    return parse_manifest(replace(table, columns=added | table.columns))


def _statistics(
    scans: Scans, design: Design, edges: Edges, distances: list[float], set_aside: set[int]
) -> ScanStatistics:
    """Gather the chosen pairs, and say which scans lack some of them or are copies.

    `set_aside` has the places of the scans that `leave_out` or `where` takes out.
    """
    places = [scan.row for found in design.observations for scan in found.scans]
    rows = [row for row, found in enumerate(design.observations) for _ in found.scans]
    statistics = ScanStatistics.empty(edges.pairs, rows, distances)
    lacking, whole, cells = [], {}, np.searchsorted(edges.labels, edges.pairs).T
    for k, place in sorted(enumerate(places), key=itemgetter(1)):
        if place in set_aside:
            continue
        if isinstance(scans, list):
            own = np.searchsorted(scans[place].labels, edges.labels)
            values = statistics.enter(k, scans[place])[*own[cells]]
        else:
            statistics.enter_correlations(k, values := scans[place][*(edges.pairs.T - 1)])
        if not (is_known := np.isfinite(values)).all():
            lacking.append(place)
        if is_known.sum() > 2:
            whole[place] = hash(values.tobytes())
    if lacking:
        say(f"Left out of the pairs that they lack, as n shows: scans {some(lacking)}.")
    if copies := [" = ".join(map(str, same)) for same in repeats(whole)]:
        warn(
            f"Some scans are identical ({some(copies)}). Copies count as independent data, so "
            "p-values come out too small. Keep one of each."
        )
    return statistics


def effects(
    scans: Scans, frame: object, settings: RegressSettings, jobs: int | None
) -> pd.DataFrame:
    """Estimate the effects, print the notes, conclusions and warnings, and return the coefficients.

    Args:
        scans: From `checked_scans`.
        frame: A data frame of covariates, with a row for each scan in the same order.
        settings: The formula, pairs and methods.
        jobs: Threads, or None for all the CPUs.
    """
    _require_methods(scans, settings)
    distances, manifest = _distances(scans, settings), _manifest(frame, len(scans), settings)
    if isinstance(scans, list):
        names = {k: scans[0].names.get(k, f"region_{k}") for k in scans[0].labels.tolist()}
    else:
        names = {k: f"region_{k}" for k in range(1, scans.shape[1] + 1)}

    # The rows go by site, as in a run, so that both draw the same resamples.
    by_site = group_scans(manifest, CovarianceSettings())
    groups = {scan.participant: site for site, own in by_site.items() for scan in own}
    covariates = Covariates.read(manifest, None, (), settings.repeated, settings.leave_out)
    covariates.minutes = partial(_minutes, scans)
    covariates.mean_fc = cache(partial(_mean_fc, scans))
    covariates = subset(covariates, settings.where)
    design = build_design(settings, covariates, list(groups))
    networks = find_networks(settings.networks, names, dict)
    edges = choose_edges(settings, names, lambda: networks.of_region)
    edges.require_few_enough(settings.method, len(design.contrasts))
    earlier = earlier_for(settings, design)
    centres = np.full((len(edges.labels), 3), np.nan)
    analysis = Analysis(
        settings, edges, covariates, design, networks, centres, groups, False, earlier
    )
    with one_blas_thread():
        set_aside = {scan.row for scan in covariates.set_aside}
        statistics = _statistics(scans, design, edges, distances, set_aside)
        measured = Measurements(statistics, choose_distances(settings, statistics, {}))
        results = analyse(analysis, measured, jobs)

    for text in (
        design.describe_groups() + results.overview.notes + [*results.overview.conclusions.values()]
    ):
        say(text)
    doubts = manifest.lookalikes() + shared_people_warnings(settings, design.dependence.cluster_of)
    for text in doubts + _quality_warning(scans, design) + results.overview.warnings:
        warn(text)
    return as_stored(results.tables["coefficients"].whole())
