"""An analysis's warnings, with those that bear on its primary method first."""

import math
from collections import defaultdict

import numpy as np
import pandas as pd

from voxfc_cli.analysis.inference.evidence import Evidence
from voxfc_cli.analysis.inference.support import support_warnings
from voxfc_cli.errors import counted, some
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.inputs.images.smoothing import UNKNOWN_WIDTH, declared_smoothing
from voxfc_cli.model import Array
from voxfc_cli.model.inference.verdicts import VERDICTS, Verdict
from voxfc_cli.model.methods import METHODS, drawing_on
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics.far_pairs import SLACK_MM
from voxfc_cli.state.selection import Selection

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


def _homogeneity(selection: Selection, design: Design, shifts: Array) -> list[Caution]:
    found = []
    for k, question in enumerate(design.questions):
        if question.kind == "coefficient" and not question.nuisance and shifts[:, k].any():
            regions = np.array(selection.labels)[shifts[:, k]]
            latent = (
                "latent does not"
                if question.name in design.dependence.within
                else "latent does so only if estimate-cov has --group-by that covariate"
            )
            text = (
                f"Regional homogeneity moves with {question.name} in "
                f"{counted(len(regions), 'region')} ({some(regions)}), so a change in noise may "
                "pass for an effect; homogeneity_warning marks the rows. disattenuated allows for "
                f"noise that dies out within --min-distance; {latent}."
            )
            found.append((selection.methods, text))
    return found


def _distance(selection: Selection, distance: float, smoothness: list[float]) -> list[str]:
    """Whether --min-distance is too short for the local noise to have died out."""
    scans, headers = selection.grouping.scans, selection.grouping.headers
    declared = {s.name: width for s in scans if (width := declared_smoothing(s.bold)) is not None}
    measured = float(np.median(smoothness)) if smoothness else 0.0
    widest = max(declared.values(), default=UNKNOWN_WIDTH)
    if declared and DISTANCE_PER_FWHM * (widest or measured or USUAL_FWHM_MM) > distance:
        width, amount = widest or measured or USUAL_FWHM_MM, f" of {widest:g} mm" * bool(widest)
        sign = f"The names or sidecars of {some(declared, 2)} show smoothing{amount}"
    elif DISTANCE_PER_FWHM * measured > distance and not declared:
        width, sign = measured, f"The scans look smoothed, with an FWHM of about {measured:.0f} mm"
    else:
        grids = {header.grid for header in headers.values()}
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


def _step_one(selection: Selection) -> list[Caution]:
    grouping, fitted = selection.grouping, drawing_on("fits", selection.methods)
    scaled, found = [method for method in fitted if METHODS[method].uses_signals], []
    if selection.lacking:
        count = selection.lacking_pairs.sum()
        text = (
            f"{some(fitted)} {'have' if fitted[1:] else 'has'} no estimate for {count:,} of "
            f"{counted(len(selection.pairs), 'pair')}. {selection.why_lacking()}"
        )
        found.append((selection.methods, text))
    if not selection.fits:
        return found
    if scaled and grouping.is_low_passed:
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
    return found + [(fitted, text) for text in grouping.warnings]


def ranked_warnings(
    selection: Selection,
    design: Design,
    plan: Plan,
    evidence: Evidence,
    coefficients: pd.DataFrame,
    primary: str,
    distance: float,
    further: list[str],
) -> list[str]:
    """`further` are of motion and networks, and concern every method."""
    general = design.warnings + support_warnings(design, plan) + further
    found = [(selection.methods, text) for text in dict.fromkeys(general)]
    found += _step_one(selection) + _homogeneity(selection, design, evidence.shifts)
    if evidence.scans and (far := [m for m in selection.methods if METHODS[m].uses_distance]):
        found += [
            (far, text) for text in _distance(selection, distance, evidence.scans.smoothness_mm)
        ]
    found += _statuses(coefficients, len(selection.pairs))
    return [text for _, text in sorted(found, key=lambda caution: primary not in caution[0])]
