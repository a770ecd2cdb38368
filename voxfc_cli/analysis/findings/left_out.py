"""Who was left out of an analysis or of one region, and why."""

import pandas as pd

from voxfc_cli.analysis.covariance.tables import UNSHARED
from voxfc_cli.analysis.statistics.from_scans import ScanData
from voxfc_cli.errors import counted, some
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.model.methods import METHODS
from voxfc_cli.state.selection import Selection


def left_out_table(
    selection: Selection, design: Design, seen: ScanData | None, named: dict[Scan, str]
) -> pd.DataFrame:
    """One row for each scan left out of the analysis, or of one region (`roi`).

    `named` are the scans of --leave-out, each with why it could not be extracted, if it failed.
    """
    grouping, kept = selection.grouping, {unit.name for unit in selection.kept_units}
    rows: list[tuple[str, str, int | None, str]] = []
    for scan, failure in named.items():
        cause = f"; extract failed: {failure}" * bool(failure)
        rows.append((scan.participant, scan.run, None, f"named in --leave-out{cause}"))
    for found in (found for found in design.observations if found.name in design.left_out):
        runs = [scan.run for scan in found.scans] if found.column else [""]
        rows += [(found.participant, run, None, design.left_out[found.name]) for run in runs]
    scans = {scan.name: scan for scan in grouping.scans}
    far = [m for m in selection.methods if METHODS[m].uses_distance]
    others = [m for m in selection.methods if m not in far]
    unshared = UNSHARED + f", so only {some(far)} uses it" * bool(far)
    small = f"under a tenth of its voxel pairs lie beyond --min-distance, so {some(far)} lacks it"
    for unit in selection.units:
        reasons = list(grouping.uncovered(unit).items())
        thin = unit in selection.fits and selection.fits[unit].fit.status == "too_few_voxels"
        for name in (scan.name for scan in unit.scans):
            if others and (thin or (seen and unit.roi in seen.unshared.get(name, ()))):
                reasons.append((name, unshared))
            if far and seen and unit.roi in seen.too_small.get(name, ()):
                reasons.append((name, small))
        if unit.name not in kept:
            reasons += [(scan.name, "its fit is named in --leave-out-fit") for scan in unit.scans]
        rows += [(scans[name].participant, scans[name].run, unit.roi, why) for name, why in reasons]
    frame = pd.DataFrame(rows, columns=["participant_id", "run", "roi", "reason"])
    return frame.astype("string").assign(roi=frame.roi.astype("Int64"))


def left_out_notes(left_out: pd.DataFrame, design: Design) -> list[str]:
    whole, partly = left_out[left_out.roi.isna()], left_out[left_out.roi.notna()]
    names = whole.participant_id
    if design.dependence.repeated:  # a person may have lost one visit and kept the rest
        names = names + (" (" + whole.run + ")").where(whole.run != "", "")
    notes = [
        f"Left out ({reason}): {some(names[rows.index])}."
        for reason, rows in whole.groupby("reason", sort=False)
    ]
    if len(partly):
        notes.append(
            "Left out of single regions: "
            f"{counted(partly.participant_id.nunique(), 'participant')}, in "
            f"{counted(partly.roi.nunique(), 'region')}; left_out.tsv gives each reason."
        )
    return notes
