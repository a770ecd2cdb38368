"""Each row's head motion: a column of covariates, or the displacement in its scans' confounds."""

from dataclasses import dataclass, replace

from voxfc_cli.design.covariates import MEAN_FD, MOTION_COLUMNS, Covariates
from voxfc_cli.design.formula import parse_formula
from voxfc_cli.design.observations import Observation
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.tables import column_name
from voxfc_cli.settings import RegressSettings


@dataclass(frozen=True)
class Motion:
    column: str
    is_from_confounds: bool
    values: dict[str, float]  # of the observations that have one
    warnings: list[str]


def _default_column(settings: RegressSettings, covariates: Covariates) -> str | None:
    """One that the formula uses comes first, so that the model can be fitted without it."""
    formula = parse_formula(settings.formula)
    stated = [name for name in MOTION_COLUMNS if name in covariates.column_names]
    known = stated + [MEAN_FD] * covariates.is_derived(MEAN_FD)
    return min(known, key=lambda name: not formula.uses(name), default=None)


def find_motion(settings: RegressSettings, covariates: Covariates) -> Motion | None:
    """Nothing if it is switched off or no source is in sight. Raises if the source is faulty."""
    if (settings.motion or "").casefold() == "none":
        return None
    column = column_name(settings.motion or "") or _default_column(settings, covariates)
    if column is None and settings.max_mean_fd:
        raise VoxfcError(
            f"--max-mean-fd: {covariates.manifest.table.path} has neither a column '{MEAN_FD}' nor "
            "confounds tables. Add one of them, or name the column with --motion."
        )
    if column is None:
        return None
    # A person's runs always differ in motion, so a copy keeps the warning about that to itself.
    own = replace(covariates, averaged={}, warnings=[])
    try:
        values = own.number(column, explicit=True)
    except VoxfcError as error:
        raise VoxfcError(f"{'--motion: ' * bool(settings.motion)}{error}") from None
    if not values:
        raise VoxfcError(f"{own.path_of(column)}: column '{column}' is empty. Fill it in.")
    return Motion(column, own.is_derived(column), values, own.warnings)


def motion_if_any(
    settings: RegressSettings, covariates: Covariates
) -> tuple[Motion | None, list[str]]:
    """With its warnings. A fault in a source that nobody asked for does not stop the analysis."""
    try:
        found = find_motion(settings, covariates)
    except VoxfcError as error:
        if settings.motion or settings.max_mean_fd:
            raise
        return None, [f"Head motion was not checked. {error}"]
    return found, found.warnings if found else []


def exceeding_motion_limit(
    settings: RegressSettings, covariates: Covariates, observations: list[Observation]
) -> dict[str, str]:
    """Those that --max-mean-fd leaves out, each with the reason."""
    limit = settings.max_mean_fd
    if not limit or (motion := find_motion(settings, covariates)) is None:
        return {}
    values = {found.name: motion.values.get(found.name) for found in observations}
    return {
        name: f"{motion.column} {'unknown, with' if value is None else 'above'} "
        f"--max-mean-fd {limit:g}"
        for name, value in values.items()
        if value is None or value > limit
    }
