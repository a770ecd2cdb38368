"""An analysis's design without head motion and with it, over the same people."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.design.covariates import Covariates
from voxfc_cli.inputs.design.formula import parse_formula
from voxfc_cli.inputs.design.matrix import Design, build_design
from voxfc_cli.inputs.design.motion import Motion, motion_if_any
from voxfc_cli.settings import RegressSettings


@dataclass(frozen=True)
class MotionModels:
    """One of the designs is the analysis's own, unless some of its people's motion is unknown."""

    motion: Motion
    values: NDArray[np.float64]  # by row, NaN where unknown
    is_in_formula: bool
    without: Design
    adjusted: Design
    terms: list[str]  # those of interest that mean the same in all three designs


def motion_models(
    settings: RegressSettings, covariates: Covariates, design: Design
) -> tuple[MotionModels | None, list[str]]:
    """With warnings. These are checks, so one that cannot be made does not stop the analysis."""
    motion, warnings = motion_if_any(settings, covariates)
    if motion is None:
        return None, warnings
    formula, column = parse_formula(settings.formula), motion.column
    values = np.array([motion.values.get(found.name, np.nan) for found in design.observations])
    unknown = [found.name for found in design.analysed if found.name not in motion.values]
    if len({*values[design.included & np.isfinite(values)]}) < 2:
        return None, [f"Head motion was not checked, since '{column}' does not vary."]
    people = list(dict.fromkeys(found.participant for found in design.observations))
    own, is_used = replace(covariates, averaged={}, warnings=[]), formula.uses(column)
    try:
        adjusted = design if is_used else build_design(settings, own, people, formula.plus(column))
        is_own = not (is_used or unknown)
        without = design if is_own else build_design(settings, own, people, formula.less(column))
    except VoxfcError as error:
        text = f"Head motion was not checked, since the model cannot be fitted with '{column}'"
        return None, [f"{text} and without it. {error}"]
    warnings += [
        f"The motion of {some(unknown)} is unknown, so they are in the analysis but not in its "
        "checks of motion."
    ] * bool(unknown)
    moved = [k for k, level in design.references.items() if without.references.get(k) != level]
    terms = [
        term
        for term in design.terms_of_interest
        if term in without.terms_of_interest and not any(factor in term for factor in moved)
    ]
    crossed = [
        k.split(":") for k in adjusted.terms_of_interest if k not in without.terms_of_interest
    ]
    if conditional := [k for k in terms if any({*k.split(":")} < {*parts} for parts in crossed)]:
        warnings.append(
            f"'{column}' interacts with {some(conditional)}, whose effect with motion in the model "
            "is therefore that where the motion term is zero. Unless that term is centred, it "
            "cannot be compared with the effect without."
        )
    return MotionModels(motion, values, is_used, without, adjusted, terms), warnings
