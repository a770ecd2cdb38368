"""The minimum distance: which one to use, and how an effect changes with it.

Local noise reaches about 1.5 times as far as the scans' FWHM. An effect of connectivity stays level
as the distance grows, and an effect of such noise fades.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.checks.refits import Fitted
from voxfc_cli.connectivity.far_pairs import SLACK_MM
from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES
from voxfc_cli.design.edge_table import edge_table
from voxfc_cli.errors import counted, listed, some
from voxfc_cli.glm.edges import PairData
from voxfc_cli.glm.effects import Effects
from voxfc_cli.glm.methods import METHODS, at_a_distance
from voxfc_cli.results import Caution
from voxfc_cli.settings import RegressSettings
from voxfc_cli.significance import half_width

DISTANCE_PER_FWHM = 1.5
USUAL_FWHM_MM = 6.0  # taken where a name shows smoothing but not how much
MOST_SMALL_SHARE = 0.1  # of the regions
STEP_MM = STANDARD_DISTANCES[1] - STANDARD_DISTANCES[0]


@dataclass(frozen=True)
class Distances:
    """Each method's minimum distance in mm, with what to say of them."""

    of_method: dict[str, float]
    notes: list[str]
    warnings: list[Caution]


def find_smoothing(scans: ScanStatistics, declared: dict[str, float]) -> tuple[float, str]:
    """Return the scans' FWHM in mm, which is 0 if they show no smoothing, and what shows it."""
    seen = scans.smoothness_mm[scans.is_used.any(axis=1)]
    measured = float(np.median(seen)) if len(seen) else 0.0
    if declared:
        sign = f"The names or sidecars of {some(declared, 2)} show smoothing"
        if widest := max(declared.values()):
            return widest, f"{sign} of {widest:g} mm"
        return measured or USUAL_FWHM_MM, sign
    if measured:
        return measured, f"The scans look smoothed, with an FWHM of about {measured:.0f} mm"
    return 0.0, "The scans show no smoothing"


def _small_regions(scans: ScanStatistics, min_distance: float) -> list[int]:
    """Return the labels of the regions that are too small for a distance in most of their scans."""
    is_small = 2 * scans.is_too_small(min_distance).sum(axis=0) > scans.is_used.sum(axis=0)
    return list(scans.labels[is_small].tolist())


def nearest_distance(fwhm_mm: float) -> float:
    """Return the standard distance that is nearest to 1.5 × FWHM, or the longer of two as near.

    >>> [nearest_distance(fwhm) for fwhm in (0, 4, 5, 6, 8, 20)]
    [6.0, 6.0, 9.0, 9.0, 12.0, 12.0]
    """
    return min(reversed(STANDARD_DISTANCES), key=lambda mm: abs(mm - DISTANCE_PER_FWHM * fwhm_mm))


def automatic_distance(scans: ScanStatistics, fwhm_mm: float) -> tuple[float, str]:
    """Choose the nearest standard distance, or a shorter one if too many regions need that.

    Returns:
        The distance in mm. Then a warning if it is shorter than the nearest, or nothing.
    """
    wanted = nearest_distance(fwhm_mm)
    known = [mm for mm in STANDARD_DISTANCES if mm in scans.far_pairs]
    allowed, why = [mm for mm in known if mm <= wanted] or known[:1] or [wanted], ""
    if allowed[-1] < wanted:
        why = f"The scans were not summarised at {wanted:g} mm, or have too many voxels for that."
    regions, longest = int(scans.is_used.any(axis=0).sum()), allowed[-1]
    while allowed[1:]:
        small = _small_regions(scans, allowed[-1])
        if len(small) <= MOST_SMALL_SHARE * regions:
            break
        mm = allowed.pop()
        why = (
            f"The distance is not {wanted:g} mm, as {len(small):,} of "
            f"{counted(regions, 'region')} would be too small at {mm:g} mm ({some(small)}). That "
            "lowers every pair's protection against local noise. Use larger regions."
        )
        if regions - len(_small_regions(scans, longest)) > 1:
            why += f" Or give --min-distance {longest:g}, and only their own pairs get no estimate."
    return allowed[-1], why


def choose_distances(
    settings: RegressSettings, scans: ScanStatistics | None, declared: dict[str, float]
) -> Distances:
    """Settle each method's distance, and warn where local noise reaches past it.

    No effect enters the choice.

    Args:
        settings: The methods, and --min-distance.
        scans: Their statistics at every distance that may be chosen, if any method uses one.
        declared: For each scan whose name or sidecar shows smoothing, the FWHM in mm, or 0 if
            that is not given.
    """
    asked = {method: settings.distance_of(method) for method in at_a_distance(settings.methods)}
    if not asked:
        return Distances({}, [], [])
    assert scans is not None
    (fwhm, sign), notes, warnings = find_smoothing(scans, declared), [], []
    reach, chosen = DISTANCE_PER_FWHM * fwhm, 0.0
    remedy = f"Use unsmoothed scans, or about 1.5 × FWHM: --min-distance {math.ceil(reach)}."
    if automatic := [method for method, mm in asked.items() if mm == "auto"]:
        chosen, why = automatic_distance(scans, fwhm)
        notes.append(f"Distance: {chosen:g} mm for {some(automatic)}. {sign}.")
        if why:
            warnings.append(Caution(automatic, why))
        reach -= STEP_MM / 2  # a standard distance is near enough within half a step
        remedy = "Use unsmoothed scans if you have them."
    of_method = {method: chosen if mm == "auto" else mm for method, mm in asked.items()}

    for mm in dict.fromkeys(of_method.values()):
        methods = [method for method, own in of_method.items() if own == mm]
        names = listed(methods)
        if reach > mm:
            text = f"{sign}, so noise that reaches past {mm:g} mm counts as signal in {names}."
            warnings.append(Caution(methods, f"{text} {remedy}"))
        elif mm + SLACK_MM < (step := scans.spacing_mm.max()):
            text = (
                f"The distance of {mm:g} mm is under the voxels' spacing of {step:.3g} mm, so in "
                f"{names} only the noise that neighbours do not share is allowed for."
            )
            warnings.append(Caution(methods, text))
    return Distances(of_method, notes, warnings)


def profiled_method(fitted: Fitted) -> str:
    """Return the method that is fitted at each distance: the primary one, if that has any."""
    return fitted.primary if METHODS[fitted.primary].uses_distance else "noise-matched"


def effects_by_distance(
    fitted: Fitted, scans: ScanStatistics, places: Array, distances: list[float | None]
) -> list[Effects]:
    """Fit the terms of interest for the pairs at these places, at each distance in mm.

    A distance of None stands for `roi-mean`.
    """
    plan, found = fitted.plan_for(fitted.design, fitted.terms), []
    for mm in distances:
        data = PairData(scans.at(mm).take(places), fitted.edges.pairs[places], places)
        found.append(
            fitted.refit("roi-mean" if mm is None else profiled_method(fitted), data, plan)
        )
    return found


def profile_table(fitted: Fitted, scans: ScanStatistics | None) -> pd.DataFrame | None:
    """Tabulate the leading and named pairs' effects by `roi-mean` and at each distance, if any."""
    if not (scans and scans.far_pairs and len(fitted.featured)):
        return None
    distances = sorted(scans.far_pairs)
    found = effects_by_distance(fitted, scans, fitted.featured, [None, *distances])
    estimate, se, df, p, status = (
        np.stack([getattr(own, name) for own in found], axis=2)
        for name in ("estimate", "se", "df", "p", "status")
    )
    methods = ["roi-mean"] + [profiled_method(fitted)] * len(distances)
    return edge_table(
        fitted.edges,
        fitted.featured,
        [{"term": fitted.terms}, {"method": methods}],
        min_distance=np.array([0.0, *distances]),
        estimate=estimate,
        se=se,
        ci_low=estimate - half_width(se, df),
        ci_high=estimate + half_width(se, df),
        p=p,
        n=np.column_stack([own.n for own in found])[:, None],
        status=status,
    )
