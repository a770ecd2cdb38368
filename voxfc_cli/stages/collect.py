"""Gathering the Step 1 fits, whichever tasks made them, into tables that people open."""

import pandas as pd

from voxfc_cli.errors import counted, some
from voxfc_cli.files import fingerprint
from voxfc_cli.model.correlogram import MIN_SIGNAL
from voxfc_cli.model.rotation import Theta
from voxfc_cli.stages.grouping import MIN_VOXELS, Grouping, Unit
from voxfc_cli.store.artifacts import Header, intact_header
from voxfc_cli.store.results import write_frame

UNSHARED = f"its group shares fewer than {MIN_VOXELS} valid voxels"
NUMBERS = [*Theta._fields, *(f"{name}_se" for name in Theta._fields), "lambda2_corrected", "loglik"]
COLUMNS = [
    *("group", "roi", "roi_name", "n_participants", "n_scans", "n_voxels", "n_atlas_voxels"),
    *NUMBERS,
    *("status", "at_bound", "se_kind"),
]


def atlas_voxels(grouping: Grouping, unit: Unit) -> int:
    return grouping.region_size(unit.group, grouping.groups[unit.group][0], unit.roi)


def uncovered(grouping: Grouping, unit: Unit) -> list[tuple[str, str]]:
    """The scans of a group that have too little of a region, each with the reason."""
    members, found = set(unit.scans), []
    for scan in grouping.groups[unit.group]:
        if scan not in members:
            size = grouping.region_size(unit.group, scan, unit.roi)
            valid = grouping.header(scan)["regions"].get(str(unit.roi), [0])[0]
            found.append(
                (
                    scan.name,
                    f"{valid} of {size} voxels are valid"
                    if size
                    else "the region is empty on its grid",
                )
            )
    return found


def describe_fits(grouping: Grouping, summaries: dict[Unit, Header]) -> list[str]:
    """What a user should know of these fits."""
    notes = []
    lacking = [
        unit
        for unit, s in summaries.items()
        if "lambda2" not in s or len(unit.scans) < len(grouping.groups[unit.group])
    ]
    if lacking:
        notes.append(
            f"For want of valid voxels, some scans are left out of "
            f"{counted(len({unit.roi for unit in lacking}), 'region')}. "
            f"{grouping.cohort.run.coverage_file.name} lists each."
        )
    fitted = {unit: summary for unit, summary in summaries.items() if "lambda2" in summary}
    least = grouping.cohort.settings.min_coverage
    if thin := [
        u.name for u, s in fitted.items() if s["n_voxels"] < least * atlas_voxels(grouping, u)
    ]:
        notes.append(
            f"The participants of {some(thin)} share under {least:.0%} of the region's voxels."
        )
    if silent := sum(summary["lambda2"] < MIN_SIGNAL for summary in fitted.values()):
        notes.append(
            f"λ² is below {MIN_SIGNAL} in {silent:,} of {counted(len(fitted), 'fit')}, "
            "as is usual on "
            "real scans. Where that is so latent is not identified, and disattenuated "
            "gives the answer."
        )
    return notes


def _current(grouping: Grouping) -> dict[Unit, Header]:
    ready = [group for group in grouping.groups if grouping.is_ready(group)]
    return grouping.finished_fits(grouping.units(ready, grouping.cohort.names))


def collect(grouping: Grouping, fits: dict[Unit, Header] | None = None) -> None:
    """Bring the run's Step 1 tables up to date with the fits that are finished."""
    run, names = grouping.cohort.run, grouping.cohort.names
    expected = len(grouping.groups) * len(names)
    if fits is None or len(fits) < expected:
        fits = _current(grouping)
    if not fits and not run.covariance_file.exists():
        return
    while True:
        scans = [
            (scan.name, grouping.header(scan)["fingerprint"], grouping.header(scan)["valid"])
            for g in {u.group: 0 for u in fits}
            for scan in grouping.groups[g]
        ]
        header = {
            "settings": grouping.settings.model_dump(mode="json"),
            "fingerprint": fingerprint(
                [(u.name, u.fingerprint, names[u.roi]) for u in fits], scans
            ),
            "complete": len(fits) == expected,
        }
        files = (run.covariance_file, run.diagnostics_file, run.coverage_file)
        if all((intact_header(f, verify=True) or {}).items() >= header.items() for f in files):
            return
        for file, frame in zip(files, _tables(grouping, fits), strict=True):
            write_frame(file, frame, header)
        if header["complete"]:
            return
        fits = _current(grouping)  # another task may have finished more, and written it, meanwhile


def _tables(grouping: Grouping, fits: dict[Unit, Header]) -> list[pd.DataFrame]:
    names = grouping.cohort.names
    summaries, curves, coverage = [], [], []
    for unit, header in fits.items():
        size = atlas_voxels(grouping, unit)
        place = {"group": unit.group, "roi": unit.roi, "roi_name": names[unit.roi]}
        summaries.append(place | header["fit"] | {"n_atlas_voxels": size})
        curves += [
            (unit.group, unit.roi, kind, *row)
            for kind in ("spatial", "temporal")
            for row in header.get(kind, [])
        ]
        reasons = dict(uncovered(grouping, unit))
        if header["fit"]["status"] == "too_few_voxels":
            reasons |= {scan.name: UNSHARED for scan in unit.scans}
        for scan in grouping.groups[unit.group]:
            valid = grouping.header(scan)["regions"].get(str(unit.roi), [0])[0]
            coverage.append(
                (
                    scan.participant,
                    scan.run,
                    unit.group,
                    unit.roi,
                    size,
                    valid,
                    scan.name not in reasons,
                    reasons.get(scan.name, ""),
                )
            )
    return [
        pd.DataFrame(summaries, columns=COLUMNS).astype(
            dict.fromkeys(NUMBERS, float) | {"at_bound": "string", "se_kind": "string"}
        ),
        pd.DataFrame(curves, columns=["group", "roi", "kind", "distance", "empirical", "fitted"]),
        pd.DataFrame(
            coverage,
            columns=[
                "participant_id",
                "run",
                "group",
                "roi",
                "n_atlas_voxels",
                "n_valid_voxels",
                "used",
                "reason",
            ],
        ),
    ]
