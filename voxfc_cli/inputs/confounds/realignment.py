"""Find the six realignment parameters in a table of bare numbers, and the unit of the rotations.

A commented header or the file's name suggests a layout, and the values have to fit it.
"""

import re
from dataclasses import dataclass

import numpy as np

from voxfc_cli.arrays import Array

TRANSLATIONS, ROTATIONS = ["trans_x", "trans_y", "trans_z"], ["rot_x", "rot_y", "rot_z"]
MOTION = TRANSLATIONS + ROTATIONS
HEAD_RADIUS_MM = 50
RADIANS_PER = {"radians": 1.0, "degrees": np.pi / 180}
# From one volume to the next a head shifts by some 30 to 300 mm for each radian that it turns. The
# wrong unit moves that by a factor of 57, so these limits can be wide.
MM_PER_RADIAN = (5, 1200)
LARGEST_OFFSET_MM = 30  # of any parameter's median, with rotations taken on the head's sphere
LARGEST_STEP_MM = 3  # of the median framewise displacement
# Other headings of the parameters: AFNI's 3dvolreg and 3dAllineate, and common short ones.
HEADINGS = {
    "trans_x": "dl|x_shift|tx|dx",
    "trans_y": "dp|y_shift|ty|dy",
    "trans_z": "ds|z_shift|tz|dz",
    "rot_x": "pitch|x_angle|rx",
    "rot_y": "yaw|y_angle|ry",
    "rot_z": "roll|z_angle|rz",
}
UNIT_WORDS = {
    "radians": r"(?<![a-z])rad(ians?)?(?![a-z])",
    "degrees": r"(?<![a-z])deg(rees?)?(?![a-z]| of freedom)",
}


@dataclass(frozen=True)
class Layout:
    """The order in which a tool writes the six parameters, and the unit of its rotations."""

    tool: str
    order: list[str]
    unit: str

    def __str__(self) -> str:
        turns, shifts = f"rotations in {self.unit}", "translations in mm"
        first, second = (turns, shifts) if self.order[0] in ROTATIONS else (shifts, turns)
        return f"{self.tool}'s {first} and then {second}"


SPM = Layout("SPM", MOTION, "radians")
FSL = Layout("FSL", ROTATIONS + TRANSLATIONS, "radians")
AFNI = Layout("AFNI", ["rot_z", "rot_x", "rot_y", "trans_z", "trans_x", "trans_y"], "degrees")
HCP = Layout("HCP", MOTION, "degrees")
# The layouts that a file's name suggests, the likelier first. The first name that matches counts.
FILE_NAMES = {
    r"^rp(_.*)?\.txt$": [SPM],
    r"\.par$": [FSL, HCP],  # HCP's pipelines write a .par file of their own
    r"realignment\.1d$": [FSL, AFNI],  # xcpEngine renames MCFLIRT's file
    r"\.1d$": [AFNI],  # C-PAC's too, which converts MCFLIRT's parameters to AFNI's
    r"^movement_regressors.*\.txt$": [HCP],
}


@dataclass(frozen=True)
class Realignment:
    """What a table of bare numbers was found to hold of head motion.

    Attributes:
        columns: Each parameter's column, counted from 0, under fMRIPrep's name. It is empty if
            the values speak against the guess.
        unit: The rotations' unit, or None if the values fit neither.
        remark: What was assumed, worded to follow a scan's name. It is empty if nothing was.
    """

    columns: dict[str, int]
    unit: str | None
    remark: str


def _in_mm(motion: Array, unit: str) -> Array:
    """Return volumes × `MOTION` with the rotations as arcs on a sphere of `HEAD_RADIUS_MM`."""
    return np.asarray(motion * np.repeat([1, HEAD_RADIUS_MM * RADIANS_PER[unit]], 3))


def displacement(motion: Array, unit: str) -> Array:
    """Return the framewise displacement in mm (Power et al., 2012) of each volume but the first.

    Args:
        motion: Volumes × the six parameters, in the order of `MOTION`.
        unit: The rotations' unit, "radians" or "degrees".
    """
    return np.asarray(np.abs(np.diff(_in_mm(motion, unit), axis=0)).sum(axis=1))


def could_be_motion(motion: Array, unit: str) -> bool:
    """Return whether volumes × `MOTION` could be a head's, with the rotations in this unit.

    Medians are used, so that a few jerks or failed registrations do not decide it.
    """
    motion = motion[np.isfinite(motion).all(axis=1)]
    if len(motion) < 2 or not (motion % 1).any():  # whole numbers mark events or volumes
        return False
    spreads = motion.std(axis=0)
    if np.ptp(spreads) < 0.01 * spreads.max():  # as in z-scores, and in CompCor's components
        return False
    mm = _in_mm(motion, unit)
    steps = np.median(np.abs(np.diff(mm, axis=0)), axis=0)
    if np.median(np.abs(mm), axis=0).max() > LARGEST_OFFSET_MM or steps.sum() > LARGEST_STEP_MM:
        return False
    shift, turn = steps[:3].sum(), steps[3:].sum() / HEAD_RADIUS_MM
    if not shift or not turn:  # they were rounded too coarsely to show the unit
        return True
    return bool(MM_PER_RADIAN[0] <= shift / turn <= MM_PER_RADIAN[1])


def _stated_unit(comments: str) -> str | None:
    """Return the unit that a file's comments name, unless they name both or neither."""
    named = [unit for unit, word in UNIT_WORDS.items() if re.search(word, comments.lower())]
    return named[0] if len(named) == 1 else None


def by_header(headings: list[str], comments: str, values: Array) -> Realignment | None:
    """Return the parameters that a commented header names, or None if it lacks any of the six.

    Args:
        headings: The columns' names, as `current_name` spells them.
        comments: All the comments above the numbers, which may state the unit.
        values: Volumes × columns.
    """
    columns = {
        name: place
        for name, others in HEADINGS.items()
        for place, heading in enumerate(headings)
        if re.fullmatch(rf"({name}|{others})(_mm|_deg[a-z]*|_rad[a-z]*)?", heading)
    }
    if len(columns) < len(MOTION):
        return None
    motion = values[:, list(columns.values())]
    fitting = [unit for unit in RADIANS_PER if could_be_motion(motion, unit)]
    if stated := _stated_unit(comments):
        doubt = (
            f"the rotations in its confounds file were taken to be in {stated}, as a comment "
            "there says, but the values are unlike head motion in that unit. Check the comment"
        )
        return Realignment(columns, stated, "" if stated in fitting else doubt)
    remedy = "State the unit in a comment, such as '# rotations in degrees'"
    if not fitting:
        lack = "the values in its confounds file are unlike head motion in radians or in degrees"
        return Realignment(columns, None, f"{lack}, so it has no framewise displacement. {remedy}")
    if len(fitting) == 1:
        unit, why = fitting[0], "which alone fit the values"
    else:
        unit = "radians" if "trans_x" in comments else "degrees"  # fMRIPrep's, or AFNI's
        why = f"though the values fit either unit. {remedy}"
    taken = f"its framewise displacement takes the confounds file's rotations to be in {unit}"
    return Realignment(columns, unit, f"{taken}, {why}")


def _first_of_six(name: str, values: Array) -> int | None:
    """Return the column at which a tool's six parameters would start, or None if at none."""
    width = values.shape[1]
    if width == 6:
        return None if "deriv" in name else 0  # afni_proc.py's motion_deriv.1D holds differences
    if width == 9 and len(values) > 1:  # 3dvolreg's -dfile starts with the volume's number
        return 1 if np.median(np.diff(values[:, 0])) == 1 else None
    if width == 12:  # HCP adds derivatives, but AFNI's affine matrices have 12 columns too
        return None if np.allclose(values[:, [0, 5, 10]], 1, atol=0.1) else 0
    if width == 24:  # an expansion, such as Friston's in C-PAC, holds the squares of the six
        first, *later = np.split(values, 4, axis=1)
        if any(np.allclose(block, first**2, rtol=0.01, atol=1e-4) for block in later):
            return 0
    return None


def by_file_name(name: str, comments: str, values: Array) -> Realignment | None:
    """Return the parameters of a file without a header, or None if nothing suggests any.

    If the values do not fit the layout that the name suggests, FSL's and SPM's are tried, since
    radians are so small beside millimetres that they show the order too.

    Args:
        name: The file's name.
        comments: The comments above the numbers, which may state the unit.
        values: Volumes × columns.
    """
    name = name.lower()
    suggested = next((own for known, own in FILE_NAMES.items() if re.search(known, name)), [])
    if not suggested or (start := _first_of_six(name, values)) is None:
        return None

    def places(layout: Layout) -> list[int]:
        return [start + layout.order.index(parameter) for parameter in MOTION]

    fitting = [
        layout
        for layout in (*suggested, FSL, SPM)
        if _stated_unit(comments) in (None, layout.unit)
        and could_be_motion(values[:, places(layout)], layout.unit)
    ]
    if not fitting:
        lack = (
            f"the values in its confounds file are unlike {suggested[0]}, which the name "
            "suggests, so it has no framewise displacement"
        )
        return Realignment({}, None, lack)
    layout = fitting[0]
    if layout in suggested:
        why = "The name suggests that, and the values fit"
    else:
        why = f"The name suggests {suggested[0].tool}'s layout, but the file does not fit that"
    if layout.unit == "degrees":  # they are as large as the millimetres
        why += ", though they cannot show whether the rotations come first"
    if rivals := [other for other in fitting if other.unit != layout.unit]:
        why += (
            f". The values fit {rivals[0].unit} as well: state the unit in a comment, such as "
            f"'# rotations in {layout.unit}'"
        )
    remark = (
        f"its confounds file does not name each column, so columns {start + 1} to {start + 6} "
        f"were taken for head motion, also for mean_fd: {layout}. {why}"
    )
    return Realignment(dict(zip(MOTION, places(layout), strict=True)), layout.unit, remark)
