"""Gathering the Step 1 fits, whichever tasks made them, into tables that people open."""

import pandas as pd

from voxfc_cli.connectivity.voxels import MIN_VOXELS
from voxfc_cli.errors import counted, some
from voxfc_cli.latent.correlogram import MIN_SIGNAL
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.run.artifacts import is_foreign, refuse_to_replace, write_frame
from voxfc_cli.run.fits import Fits, FitSummary
from voxfc_cli.run.groups import FitKey, Grouping
from voxfc_cli.run.state import RunState

UNSHARED = f"its group shares fewer than {MIN_VOXELS} valid voxels"
NUMBERS = [*Theta._fields, *(f"{name}_se" for name in Theta._fields), "lambda2_corrected", "loglik"]
COLUMNS = [
    *("group", "roi", "roi_name", "n_participants", "n_scans", "n_voxels", "n_atlas_voxels"),
    *NUMBERS,
    *("status", "at_bound", "se_kind"),
]
CURVES = ["group", "roi", "kind", "distance", "empirical", "fitted"]
COVERAGE = [
    *("participant_id", "run", "group", "roi"),
    *("n_atlas_voxels", "n_valid_voxels", "used", "reason"),
]


def atlas_voxels(grouping: Grouping, fit_key: FitKey) -> int:
    return grouping.region_size(grouping.groups[fit_key.group][0], fit_key.roi)


def describe_fits(grouping: Grouping, summaries: dict[FitKey, FitSummary]) -> list[str]:
    """What a user should know of these fits."""
    notes = []
    lacking = [
        fit_key
        for fit_key, s in summaries.items()
        if not s.has_parameters or len(fit_key.scans) < len(grouping.groups[fit_key.group])
    ]
    if lacking:
        notes.append(
            f"For want of valid voxels, some scans are left out of "
            f"{counted(len({fit_key.roi for fit_key in lacking}), 'region')}. "
            f"{grouping.run.coverage_file.name} lists each."
        )
    fitted = {fit_key: summary for fit_key, summary in summaries.items() if summary.has_parameters}
    least = grouping.min_coverage
    if thin := [
        u.name for u, s in fitted.items() if s.n_voxels < least * atlas_voxels(grouping, u)
    ]:
        notes.append(
            f"The participants of {some(thin)} share under {least:.0%} of the region's voxels."
        )
    if silent := sum(summary.lambda2 < MIN_SIGNAL for summary in fitted.values()):
        notes.append(
            f"λ² is below {MIN_SIGNAL} in {silent:,} of {counted(len(fitted), 'fit')}, "
            "as is usual on "
            "real scans. Where that is so latent is not identified, and disattenuated "
            "gives the answer."
        )
    return notes


def collect(state: RunState, overwrite: bool, fits: Fits | None = None) -> None:
    """Bring the run's Step 1 tables up to date. `fits` are any that are known to be current."""
    files, grouping = state.run.step_one_tables, state.extracted(state.ready_groups)
    while True:
        if fits is None or len(fits) < state.n_fits:
            fits = state.finished_fits(grouping.fit_keys(grouping.names))
        foreign = list(filter(is_foreign, files))
        if not fits and (foreign or not any(file.exists() for file in files)):
            return
        header = state.tables_header(grouping, fits)
        if all(found.is_done for found in state.tables(header).values()):
            return
        refuse_to_replace([] if overwrite else foreign, "give estimate-cov --overwrite")
        for file, frame in zip(files, _tables(grouping, fits), strict=True):
            write_frame(file, frame, header)
        if header.complete:
            return
        # Another task may have finished more, and written it, meanwhile.


def _tables(grouping: Grouping, fits: Fits) -> list[pd.DataFrame]:
    summaries, curves, coverage = [], [], []
    for fit_key, header in fits.items():
        size = atlas_voxels(grouping, fit_key)
        place = {
            "group": fit_key.group,
            "roi": fit_key.roi,
            "roi_name": grouping.names[fit_key.roi],
        }
        summaries.append(place | header.fit.as_json() | {"n_atlas_voxels": size})
        for kind, rows in (("spatial", header.spatial), ("temporal", header.temporal)):
            curves += [(fit_key.group, fit_key.roi, kind, *row) for row in rows]
        reasons = grouping.uncovered(fit_key)
        if header.fit.status == "too_few_voxels":
            reasons |= {scan.name: UNSHARED for scan in fit_key.scans}
        for scan in grouping.groups[fit_key.group]:
            valid, why = (
                grouping.headers[scan.name].n_valid(fit_key.roi),
                reasons.get(scan.name, ""),
            )
            coverage.append(
                (scan.participant, scan.run, fit_key.group, fit_key.roi, size, valid, not why, why)
            )
    kinds = dict.fromkeys(NUMBERS, float) | {"at_bound": "string", "se_kind": "string"}
    return [
        pd.DataFrame(summaries, columns=COLUMNS).astype(kinds),
        pd.DataFrame(curves, columns=CURVES),
        pd.DataFrame(coverage, columns=COVERAGE),
    ]
