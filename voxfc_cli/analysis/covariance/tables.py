"""Gathering the Step 1 fits, whichever tasks made them, into tables that people open."""

import pandas as pd

from voxfc_cli.errors import counted, some
from voxfc_cli.model.covariance.correlogram import MIN_SIGNAL
from voxfc_cli.model.covariance.rotation import Theta
from voxfc_cli.state.fits import Fits
from voxfc_cli.state.grouping import MIN_VOXELS, Grouping, Unit
from voxfc_cli.state.run_state import RunState
from voxfc_cli.store.fits import FitSummary
from voxfc_cli.store.frames import write_frame
from voxfc_cli.store.ownership import is_foreign, refuse_to_replace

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


def atlas_voxels(grouping: Grouping, unit: Unit) -> int:
    return grouping.region_size(grouping.groups[unit.group][0], unit.roi)


def describe_fits(grouping: Grouping, summaries: dict[Unit, FitSummary]) -> list[str]:
    """What a user should know of these fits."""
    notes = []
    lacking = [
        unit
        for unit, s in summaries.items()
        if not s.has_parameters or len(unit.scans) < len(grouping.groups[unit.group])
    ]
    if lacking:
        notes.append(
            f"For want of valid voxels, some scans are left out of "
            f"{counted(len({unit.roi for unit in lacking}), 'region')}. "
            f"{grouping.run.coverage_file.name} lists each."
        )
    fitted = {unit: summary for unit, summary in summaries.items() if summary.has_parameters}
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
            fits = state.finished_fits(grouping.units(grouping.names))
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
    for unit, header in fits.items():
        size = atlas_voxels(grouping, unit)
        place = {"group": unit.group, "roi": unit.roi, "roi_name": grouping.names[unit.roi]}
        summaries.append(place | header.fit.as_json() | {"n_atlas_voxels": size})
        for kind, rows in (("spatial", header.spatial), ("temporal", header.temporal)):
            curves += [(unit.group, unit.roi, kind, *row) for row in rows]
        reasons = grouping.uncovered(unit)
        if header.fit.status == "too_few_voxels":
            reasons |= {scan.name: UNSHARED for scan in unit.scans}
        for scan in grouping.groups[unit.group]:
            valid, why = grouping.headers[scan.name].n_valid(unit.roi), reasons.get(scan.name, "")
            coverage.append(
                (scan.participant, scan.run, unit.group, unit.roi, size, valid, not why, why)
            )
    kinds = dict.fromkeys(NUMBERS, float) | {"at_bound": "string", "se_kind": "string"}
    return [
        pd.DataFrame(summaries, columns=COLUMNS).astype(kinds),
        pd.DataFrame(curves, columns=CURVES),
        pd.DataFrame(coverage, columns=COVERAGE),
    ]
