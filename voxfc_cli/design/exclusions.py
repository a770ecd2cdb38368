"""Which rows an analysis goes without, and why."""

import math

from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.head_motion import exceeding_motion_limit
from voxfc_cli.design.observations import Observation
from voxfc_cli.errors import VoxfcError, listed, some
from voxfc_cli.settings import RegressSettings


def _too_short(
    settings: RegressSettings, covariates: Covariates, observations: list[Observation]
) -> dict[str, str]:
    """Return the observations whose scans together last under --min-minutes, with the reason."""
    if not (least := settings.min_minutes):
        return {}
    minutes = {scan: covariates.minutes(scan) for found in observations for scan in found.scans}
    if unknown := [scan.name for scan, value in minutes.items() if value is None]:
        raise VoxfcError(
            f"--min-minutes needs each scan's TR, and that of {some(unknown)} is unknown. Give it "
            f"in the column 'tr' of {covariates.manifest.table.path}."
        )
    return {
        found.name: f"under --min-minutes {least:g}"
        for found in observations
        if round(math.fsum(minutes[scan] or 0 for scan in found.scans), 6) < least
    }


def rows_left_out(
    settings: RegressSettings,
    covariates: Covariates,
    observations: list[Observation],
    incomplete: dict[str, str],
) -> dict[str, str]:
    """Return one reason for each observation that is not analysed, by its name.

    `incomplete` has the reasons of those that lack a covariate. Raises `VoxfcError` if the limits
    leave nobody.
    """
    aside = covariates.set_aside
    named = {found.name: aside[found.scans[0]] for found in observations if found.scans[0] in aside}
    others = [found for found in observations if found.name not in named]
    restless = exceeding_motion_limit(settings, covariates, others)
    short = _too_short(settings, covariates, others)
    left_out = restless | short | incomplete | named
    if len(left_out) == len(observations):
        limits = [f"--max-mean-fd {settings.max_mean_fd:g}"] if restless else []
        limits += [f"--min-minutes {settings.min_minutes:g}"] if short else []
        remedy = "Raise it" if not short else "Lower it" if not restless else "Loosen them"
        verb = "leave" if limits[1:] else "leaves"
        raise VoxfcError(f"{listed(limits)} {verb} nobody. {remedy}.")
    return left_out
