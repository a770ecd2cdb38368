"""What a reader of the results must be told: who was left out, and what calls for care."""

import platform
from collections import defaultdict
from importlib.metadata import version

import numpy as np
import pandas as pd

from voxfc_cli.errors import command, counted, some
from voxfc_cli.inputs.design import Design
from voxfc_cli.model import Array
from voxfc_cli.model.methods import METHODS
from voxfc_cli.model.plan import Plan
from voxfc_cli.stages.analysis import Analysis
from voxfc_cli.stages.cohort import gathered, named_scans
from voxfc_cli.stages.collect import uncovered
from voxfc_cli.store.artifacts import Header

PACKAGES = ("numpy", "scipy", "pandas", "pyarrow", "nibabel", "nilearn", "formulaic")


def left_out_table(analysis: Analysis, design: Design) -> pd.DataFrame:
    """One row for each scan left out of the analysis, or of one region (`roi`)."""
    grouping = analysis.grouping
    rows: list[tuple[str, str, int | None, str]] = []
    for scan in named_scans(grouping.cohort.manifest, grouping.settings.leave_out):
        found = grouping.cohort.check(scan)
        cause = f"; extract failed: {found.reason}" if found.state == "failed" else ""
        rows.append((scan.participant, scan.run, None, f"named in --leave-out{cause}"))
    rows += [(person, "", None, reason) for person, reason in design.left_out.items()]
    scans = {scan.name: scan for scan in grouping.cohort.manifest.scans}
    for unit, header in analysis.fits.items():
        reasons = uncovered(grouping, unit, header["fit"])
        if unit.name in analysis.settings.leave_out_fit:
            reasons += [(scan.name, "its fit is named in --leave-out-fit") for scan in unit.scans]
        rows += [(scans[name].participant, scans[name].run, unit.roi, why) for name, why in reasons]
    frame = pd.DataFrame(rows, columns=["participant_id", "run", "roi", "reason"])
    return frame.astype("string").assign(roi=frame.roi.astype("Int64"))


def _left_out_notes(left_out: pd.DataFrame) -> list[str]:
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


def _status_warnings(coefficients: pd.DataFrame, total: int) -> list[str]:
    flagged = coefficients.loc[
        coefficients.status != "ok", ["method", "status", "message", "roi_a", "roi_b", "term"]
    ]
    methods = defaultdict(list)
    for (method, status, message), rows in flagged.groupby(
        ["method", "status", "message"], observed=True
    ):
        pairs, terms = len(rows.drop_duplicates(["roi_a", "roi_b"])), rows.term.unique()
        where = f" ({some(terms, 3)})" if len(terms) < len(coefficients.term.cat.categories) else ""
        share = f"{pairs:,} of {counted(total, 'pair')}"
        methods[f"{status.replace('_', ' ')} for {share}{where}. {message}"].append(method)
    warnings = [
        f"{some(names)} {'are' if names[1:] else 'is'} {text}" for text, names in methods.items()
    ]
    if most := coefficients.n_failed_resamples.max():
        warnings.append(
            f"Up to {counted(most, 'resample')} failed for a term; "
            "n_failed_resamples has each count."
        )
    if most := coefficients.n_clipped.max():
        warnings.append(
            f"univariate clipped up to {counted(most, 'participant')} per pair to a "
            "correlation of ±1."
        )
    return warnings


def _design_warnings(analysis: Analysis, design: Design, shifts: Array) -> list[str]:
    methods, cohort = set(analysis.settings.method), analysis.grouping.cohort
    warnings = design.site_warning(
        {p: cohort.manifest.sites[p] for p in analysis.grouping.participants}
    )
    for k, question in enumerate(design.questions):
        if question.kind == "coefficient" and not question.nuisance and shifts[:, k].any():
            regions = np.array(analysis.labels)[shifts[:, k]]
            warnings.append(
                f"Regional homogeneity moves with {question.name} in "
                f"{counted(len(regions), 'region')} "
                f"({some(regions)}). There an effect may be a change in noise, not in "
                "connectivity; homogeneity_warning marks the rows. latent allows for this only "
                "if estimate-cov has --group-by that covariate."
            )
    if any(METHODS[m].uses_signals for m in methods) and cohort.settings.low_pass:
        warnings.append(
            "The scans were low-pass filtered, but λ² rests on the regional signal being white in "
            "time. Do not read latent, univariate or full-mle here; use voxel."
        )
    if "latent" in methods and analysis.grouping.own_fits:
        warnings.append(
            "A single participant's λ² is noisy, which can bias latent. Prefer grouping by site "
            "with --signal corrected."
        )
    return warnings


def describe_analysis(
    analysis: Analysis,
    design: Design,
    plan: Plan,
    frames: dict[str, pd.DataFrame],
    shifts: Array,
    notes: list[str],
    warnings: list[str],
) -> Header:
    """The part of an analysis's record that the terminal and the report are written from."""
    grouping, cohort = analysis.grouping, analysis.grouping.cohort
    headers = [found.header for found in grouping.scans(grouping.groups).values()]
    lengths = [len(header["volumes"]) for header in headers]
    run = cohort.run.path
    return {
        "n_pairs": len(analysis.pairs),
        "n_participants": int(design.included.sum()),
        "n_scans": len(headers),
        "n_sites": len({cohort.manifest.sites[person] for person in grouping.participants}),
        "volumes": [min(lengths), max(lengths)],
        "group_sizes": design.group_sizes,
        "references": design.references,
        "terms": [q.name for q in design.questions if q.kind == "coefficient" and not q.nuisance],
        "bootstrap": "refitted" if plan.refit else "linearised",
        "extract_settings": cohort.record["settings"],
        "covariance_settings": grouping.settings.model_dump(mode="json"),
        "notes": notes + _left_out_notes(frames["left_out"]),
        "warnings": [
            *_status_warnings(frames["coefficients"], len(analysis.pairs)),
            *_design_warnings(analysis, design, shifts),
            *warnings,
            *grouping.warnings(grouping.groups),
        ],
        "input_warnings": cohort.record["warnings"]
        + gathered((h["scan"], text) for h in headers for text in h["warnings"]),
        "commands": [
            cohort.extract_command,
            grouping.command,
            command("regress", run, *analysis.settings.flags()),
        ],
        "versions": {"python": platform.python_version()}
        | {name: version(name) for name in PACKAGES},
    }
