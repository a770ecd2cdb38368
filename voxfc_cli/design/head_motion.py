"""Each row's head motion: a column of covariates, or the displacement in its scans' confounds."""

from dataclasses import dataclass

from voxfc_cli.design.covariates import MEAN_FD, MOTION_COLUMNS, Covariates
from voxfc_cli.design.formula import parse_formula
from voxfc_cli.design.observations import Observation
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.tables import column_name
from voxfc_cli.settings import RegressSettings


@dataclass(frozen=True)
class Motion:
    """A measure of head motion.

    Attributes:
        column: Its name among the covariates.
        is_from_confounds: Whether it is the mean displacement in the confounds, in mm.
        values: By the name of each observation that has one.
        warnings: Those made while reading it.
    """

    column: str
    is_from_confounds: bool
    values: dict[str, float]
    warnings: list[str]


def _default_column(settings: RegressSettings, covariates: Covariates) -> str | None:
    """Return a column with a usual name for motion, if there is one.

    One that the formula uses comes first, so that the model can be fitted without it.
    """
    formula = parse_formula(settings.formula)
    known = [name for name in MOTION_COLUMNS if name in covariates.column_names]
    if covariates.is_derived(MEAN_FD):
        known.append(MEAN_FD)
    return min(known, key=lambda name: not formula.uses(name), default=None)


def find_motion(settings: RegressSettings, covariates: Covariates) -> Motion | None:
    """Return the head motion, or None if it is switched off or has no source.

    Raises `VoxfcError` if the source is faulty, or if --max-mean-fd needs one and there is none.
    """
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
    own = covariates.with_own_warnings()
    try:
        values = own.number(column, explicit=True)
    except VoxfcError as error:
        raise VoxfcError(f"--motion: {error}" if settings.motion else str(error)) from None
    if not values:
        raise VoxfcError(f"{own.path_of(column)}: column '{column}' is empty. Fill it in.")
    return Motion(column, column == MEAN_FD and own.is_derived(column), values, own.warnings)


def motion_if_any(
    settings: RegressSettings, covariates: Covariates
) -> tuple[Motion | None, list[str]]:
    """Return what `find_motion` does, and its warnings.

    A fault in a source that nobody asked for becomes a warning, so it does not stop the analysis.
    """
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
    """Return the names of the observations that --max-mean-fd leaves out, each with the reason."""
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
