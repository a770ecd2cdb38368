"""An analysis's warnings, with those that bear on its primary method first."""

import math
from collections import defaultdict

import numpy as np
import pandas as pd

from voxfc_cli.errors import counted, some
from voxfc_cli.inputs.design import Design
from voxfc_cli.inputs.grids import Grid
from voxfc_cli.inputs.smoothing import UNKNOWN_WIDTH, declared_smoothing
from voxfc_cli.model import Array
from voxfc_cli.model.far_pairs import SLACK_MM
from voxfc_cli.model.methods import METHODS, drawing_on
from voxfc_cli.model.verdicts import VERDICTS, Verdict
from voxfc_cli.stages.analysis import Analysis
from voxfc_cli.stages.evidence import Evidence

DISTANCE_PER_FWHM = 1.5
USUAL_FWHM_MM = 6.0  # taken where a name shows smoothing but not how much

Caution = tuple[list[str], str]  # the methods that it concerns, and its text


def _statuses(coefficients: pd.DataFrame, total: int) -> list[Caution]:
    explained = ("", VERDICTS[Verdict.NO_FIT][1])
    flagged = coefficients.loc[
        ~coefficients.message.isin(explained),
        ["method", "status", "message", "roi_a", "roi_b", "term"],
    ]
    methods = defaultdict(list)
    for (method, status, message), rows in flagged.groupby(
        ["method", "status", "message"], observed=True
    ):
        pairs, terms = len(rows.drop_duplicates(["roi_a", "roi_b"])), rows.term.unique()
        where = f" ({some(terms, 3)})" if len(terms) < len(coefficients.term.cat.categories) else ""
        share = f"{pairs:,} of {counted(total, 'pair')}"
        methods[f"{status.replace('_', ' ')} for {share}{where}. {message}"].append(method)
    found = [
        (names, f"{some(names)} {'are' if names[1:] else 'is'} {text}")
        for text, names in methods.items()
    ]
    if most := coefficients.n_failed_resamples.max():
        text = f"Up to {counted(most, 'resample')} failed for a term"
        found.append(([], f"{text}; n_failed_resamples has each count."))
    if most := coefficients.n_clipped.max():
        name = coefficients.method[coefficients.n_clipped.idxmax()]
        text = f"{name} clipped up to {counted(most, 'participant')} per pair"
        found.append(([name], f"{text} to a correlation of ±1."))
    return found


def _homogeneity(analysis: Analysis, design: Design, shifts: Array) -> list[Caution]:
    found = []
    for k, question in enumerate(design.questions):
        if question.kind == "coefficient" and not question.nuisance and shifts[:, k].any():
            regions = np.array(analysis.labels)[shifts[:, k]]
            text = (
                f"Regional homogeneity moves with {question.name} in "
                f"{counted(len(regions), 'region')} ({some(regions)}), so a change in noise may "
                "pass for an effect; homogeneity_warning marks the rows. disattenuated allows for "
                "noise that dies out within --min-distance; latent does so only if estimate-cov "
                "has --group-by that covariate."
            )
            found.append((analysis.methods, text))
    return found


def _distance(analysis: Analysis, smoothness: list[float]) -> list[str]:
    """Whether --min-distance is too short for the local noise to have died out."""
    grouping, distance = analysis.grouping, analysis.settings.min_distance
    scans = [scan for group in grouping.groups.values() for scan in group]
    declared = {s.name: width for s in scans if (width := declared_smoothing(s.bold)) is not None}
    measured = float(np.median(smoothness)) if smoothness else 0.0
    widest = max(declared.values(), default=UNKNOWN_WIDTH)
    if declared and DISTANCE_PER_FWHM * (widest or measured or USUAL_FWHM_MM) > distance:
        width, amount = widest or measured or USUAL_FWHM_MM, f" of {widest:g} mm" * bool(widest)
        sign = f"The names or sidecars of {some(declared, 2)} show smoothing{amount}"
    elif DISTANCE_PER_FWHM * measured > distance and not declared:
        width, sign = measured, f"The scans look smoothed, with an FWHM of about {measured:.0f} mm"
    else:
        grids = {Grid.from_record(grouping.header(scan)["grid"]) for scan in scans}
        step = max(float(grid.voxel_mm.min()) for grid in grids)
        return [
            f"--min-distance {distance:g} is under the voxels' spacing of {step:.3g} mm, so "
            "disattenuated takes out only the noise that neighbours do not share."
        ] * (distance + SLACK_MM < step)
    return [
        f"{sign}, and disattenuated counts noise that reaches past {distance:g} mm as signal. Use "
        "unsmoothed scans, or about 1.5 × FWHM: "
        f"--min-distance {math.ceil(DISTANCE_PER_FWHM * width)}."
    ]


def _step_one(analysis: Analysis) -> list[Caution]:
    grouping, fitted = analysis.grouping, drawing_on("fits", analysis.methods)
    scaled, found = [method for method in fitted if METHODS[method].uses_signals], []
    if analysis.lacking:
        count = np.isin(analysis.pairs, [unit.roi for unit in analysis.lacking]).any(axis=1).sum()
        text = (
            f"{some(fitted)} {'have' if fitted[1:] else 'has'} no estimate for {count:,} of "
            f"{counted(len(analysis.pairs), 'pair')}. {analysis.why_lacking()}"
        )
        found.append((analysis.methods, text))
    if not analysis.fits:
        return found
    if scaled and grouping.cohort.settings.low_pass:
        text = (
            "The scans were low-pass filtered, but λ² rests on the regional signal being white in "
            f"time. Do not read {some(scaled)} here; disattenuated makes no such assumption."
        )
        found.append((scaled, text))
    if scaled and grouping.own_fits:
        text = (
            f"A single participant's λ² is noisy, which can bias {some(scaled)}. Prefer grouping "
            "by site with --signal corrected."
        )
        found.append((scaled, text))
    return found + [(fitted, text) for text in grouping.warnings(grouping.groups)]


def ranked_warnings(
    analysis: Analysis,
    design: Design,
    evidence: Evidence,
    coefficients: pd.DataFrame,
    shifts: Array,
    primary: str,
    of_covariates: list[str],
) -> list[str]:
    found = [(analysis.methods, text) for text in of_covariates]
    found += _step_one(analysis) + _homogeneity(analysis, design, shifts)
    if evidence.scans and (far := [m for m in analysis.methods if METHODS[m].uses_distance]):
        found += [(far, text) for text in _distance(analysis, evidence.scans.smoothness_mm)]
    found += _statuses(coefficients, len(analysis.pairs))
    return [text for _, text in sorted(found, key=lambda caution: primary not in caution[0])]
