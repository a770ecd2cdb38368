"""The record of an analysis: what went into it, and who was left out."""

import platform
from importlib.metadata import version

import pandas as pd

from voxfc_cli.errors import command, counted, some
from voxfc_cli.inputs.design import Design
from voxfc_cli.model.methods import METHODS
from voxfc_cli.model.plan import Plan
from voxfc_cli.stages.analysis import Analysis
from voxfc_cli.stages.cohort import gathered, named_scans
from voxfc_cli.stages.collect import UNSHARED, uncovered
from voxfc_cli.stages.scan_data import ScanData
from voxfc_cli.store.artifacts import Header

PACKAGES = ("numpy", "scipy", "pandas", "pyarrow", "nibabel", "nilearn", "formulaic")


def left_out_table(analysis: Analysis, design: Design, seen: ScanData | None) -> pd.DataFrame:
    """One row for each scan left out of the analysis, or of one region (`roi`)."""
    grouping = analysis.grouping
    rows: list[tuple[str, str, int | None, str]] = []
    for scan in named_scans(grouping.cohort.manifest, grouping.settings.leave_out):
        found = grouping.cohort.check(scan)
        cause = f"; extract failed: {found.reason}" if found.state == "failed" else ""
        rows.append((scan.participant, scan.run, None, f"named in --leave-out{cause}"))
    rows += [(person, "", None, reason) for person, reason in design.left_out.items()]
    scans = {scan.name: scan for scan in grouping.cohort.manifest.scans}
    far = [m for m in analysis.methods if METHODS[m].uses_distance]
    others = [m for m in analysis.methods if m not in far]
    unshared = UNSHARED + f", so only {some(far)} uses it" * bool(far)
    small = f"under a tenth of its voxel pairs lie beyond --min-distance, so {some(far)} lacks it"
    for unit in analysis.units:
        reasons = uncovered(grouping, unit)
        thin = unit in analysis.fits and analysis.fits[unit]["fit"]["status"] == "too_few_voxels"
        for name in (scan.name for scan in unit.scans):
            if others and (thin or (seen and unit.roi in seen.unshared.get(name, ()))):
                reasons.append((name, unshared))
            if far and seen and unit.roi in seen.too_small.get(name, ()):
                reasons.append((name, small))
        if unit.name in analysis.settings.leave_out_fit:
            reasons += [(scan.name, "its fit is named in --leave-out-fit") for scan in unit.scans]
        rows += [(scans[name].participant, scans[name].run, unit.roi, why) for name, why in reasons]
    frame = pd.DataFrame(rows, columns=["participant_id", "run", "roi", "reason"])
    return frame.astype("string").assign(roi=frame.roi.astype("Int64"))


def left_out_notes(left_out: pd.DataFrame) -> list[str]:
    whole, partly = left_out[left_out.roi.isna()], left_out[left_out.roi.notna()]
    notes = [
        f"Left out ({reason}): {some(rows.participant_id)}."
        for reason, rows in whole.groupby("reason", sort=False)
    ]
    if len(partly):
        notes.append(
            "Left out of single regions: "
            f"{counted(partly.participant_id.nunique(), 'participant')}, in "
            f"{counted(partly.roi.nunique(), 'region')}; left_out.tsv gives each reason."
        )
    return notes


def terms_of_interest(design: Design) -> list[str]:
    return [q.name for q in design.questions if q.kind == "coefficient" and not q.nuisance]


def describe_analysis(analysis: Analysis, design: Design, plan: Plan, notes: list[str]) -> Header:
    """The part of an analysis's record that the terminal and the report are written from."""
    grouping, cohort = analysis.grouping, analysis.grouping.cohort
    headers = [found.header for found in grouping.scans(grouping.groups).values()]
    used = [
        s
        for group in grouping.groups.values()
        for s in group
        if s.participant not in design.left_out
    ]
    lengths = [len(grouping.header(scan)["volumes"]) for scan in used]
    removed = [name for scan in used for name in grouping.header(scan).get("confounds", [])]
    run = cohort.run.path
    return {
        "n_pairs": len(analysis.pairs),
        "n_participants": int(design.included.sum()),
        "n_scans": len(used),
        "n_sites": design.n_sites,
        "n_censored": sum(grouping.header(scan)["n_censored"] for scan in used),
        "removed_cosines": any(name.startswith("cosine") for name in removed),
        "volumes": [min(lengths), max(lengths)],
        "group_sizes": design.group_sizes,
        "references": design.references,
        "terms": terms_of_interest(design),
        "bootstrap": "refitted" if plan.refit else "linearised",
        "extract_settings": cohort.record["settings"],
        "covariance_settings": grouping.settings.model_dump(mode="json"),
        "notes": notes,
        "used_fits": bool(analysis.fits),
        "input_warnings": cohort.record["warnings"]
        + gathered((h["scan"], text) for h in headers for text in h["warnings"]),
        "commands": [
            cohort.extract_command,
            *[grouping.command] * (cohort.run.covariance_record() is not None),
            command("regress", run, *analysis.settings.flags()),
        ],
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in PACKAGES},
    }
