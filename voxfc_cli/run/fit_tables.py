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


def describe_fits(grouping: Grouping, summaries: dict[FitKey, FitSummary]) -> list[str]:
    """Return warnings of scans left out, regions with few shared voxels, and weak signals."""
    notes = []
    lacking = {
        key.roi
        for key, fit in summaries.items()
        if not fit.has_parameters or len(key.scans) < len(grouping.groups[key.group])
    }
    if lacking:
        notes.append(
            "For want of valid voxels, some scans are left out of "
            f"{counted(len(lacking), 'region')}. {grouping.run.coverage_file.name} lists each."
        )
    fitted = {key: fit for key, fit in summaries.items() if fit.has_parameters}
    least = grouping.min_coverage
    if thin := [k.name for k, fit in fitted.items() if fit.n_voxels < least * grouping.size_of(k)]:
        notes.append(
            f"The participants of {some(thin)} share under {least:.0%} of the region's voxels."
        )
    if silent := sum(fit.lambda2 < MIN_SIGNAL for fit in fitted.values()):
        notes.append(
            f"λ² is below {MIN_SIGNAL} in {silent:,} of {counted(len(fitted), 'fit')}, as is usual "
            "on real scans. Where that is so latent is not identified, and noise-matched gives the "
            "answer."
        )
    return notes


def update_step_one_tables(state: RunState, overwrite: bool, fits: Fits | None = None) -> None:
    """Bring the run's three Step 1 tables up to date.

    Args:
        state: The run.
        overwrite: Whether to replace someone else's file that has the name of a table.
        fits: Any fits that are known to be current. If they are all, none is judged again.
    """
    files = state.run.step_one_tables
    if not (state.run.has_fits() or any(file.exists() for file in files)):
        return
    grouping = state.extracted(state.ready_groups)
    while True:
        if fits is None or len(fits) < state.n_fits:
            fits = state.finished_fits(grouping.fit_keys(grouping.names))
        foreign = list(filter(is_foreign, files))
        if not fits and (foreign or not any(file.exists() for file in files)):
            return
        header = state.tables_header(grouping, fits)
        if all(found.is_done for found in state.tables(header).values()):
            return
        if not overwrite:
            refuse_to_replace(foreign, "give estimate-cov --overwrite")
        for file, frame in zip(files, _tables(grouping, fits), strict=True):
            write_frame(file, frame, header)
        if header.complete:
            return
        # Another task may have finished more, and written it, meanwhile.


def _tables(grouping: Grouping, fits: Fits) -> list[pd.DataFrame]:
    """Return the tables of parameters, of correlograms and of coverage."""
    summaries, curves, coverage = [], [], []
    for key, header in fits.items():
        size = grouping.size_of(key)
        place = {"group": key.group, "roi": key.roi, "roi_name": grouping.names[key.roi]}
        summaries.append(place | header.fit.as_json() | {"n_atlas_voxels": size})
        for kind, rows in (("spatial", header.spatial), ("temporal", header.temporal)):
            curves += [(key.group, key.roi, kind, *row) for row in rows]
        reasons = grouping.uncovered(key)
        if header.fit.status == "too_few_voxels":
            reasons |= {scan.name: UNSHARED for scan in key.scans}
        for scan in grouping.groups[key.group]:
            valid, why = grouping.headers[scan.name].n_valid(key.roi), reasons.get(scan.name, "")
            coverage.append(
                (scan.participant, scan.run, key.group, key.roi, size, valid, not why, why)
            )
    kinds = dict.fromkeys(NUMBERS, float) | {"at_bound": "string", "se_kind": "string"}
    return [
        pd.DataFrame(summaries, columns=COLUMNS).astype(kinds),
        pd.DataFrame(curves, columns=CURVES),
        pd.DataFrame(coverage, columns=COVERAGE),
    ]
