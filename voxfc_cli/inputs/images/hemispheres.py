"""Surface files come in pairs, and the name of one gives that of the other."""

import re
from pathlib import Path

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.surfaces import SIDES

# The surest marks come first.
MARKS = (
    ("hemi-L", "hemi-R"),
    ("lh", "rh"),
    ("L", "R"),
    ("left", "right"),
    ("Left", "Right"),
    ("LH", "RH"),
    ("LEFT", "RIGHT"),
)


def _mark(name: str) -> tuple[int, str] | None:
    """The side that a name shows, and the name of the other side."""
    for pair in MARKS:
        found = list(re.finditer(rf"(?<![^._-])({pair[0]}|{pair[1]})(?![^._-])", name))
        if found:
            last = found[-1]
            side = pair.index(last[0])
            return side, name[: last.start()] + pair[1 - side] + name[last.end() :]
    return None


def side_of(path: Path) -> int | None:
    """0 for the left and 1 for the right.

    >>> [side_of(Path(n)) for n in ("lh.aparc.annot", "a_dir-LR_hemi-R_bold.func.gii", "all.gii")]
    [0, 1, None]
    """
    return found[0] if (found := _mark(path.name)) else None


def opposite(path: Path) -> Path | None:
    return path.with_name(found[1]) if (found := _mark(path.name)) else None


def both_sides(path: Path) -> tuple[Path, Path]:
    """The files of the left and the right hemisphere, given the left's."""
    side, other = side_of(path), opposite(path)
    if other is None:
        raise VoxfcError(
            f"{path} holds one hemisphere, and its name does not lead to the other. Name the two "
            "alike but for hemi-L and hemi-R, or lh. and rh., and give the left."
        )
    if side:
        raise VoxfcError(
            f"{path} is of the right hemisphere. Give the left one alone, {other.name}; the right "
            "is found by its name."
        )
    if path.exists() and not other.exists() and not other.is_symlink():
        raise VoxfcError(
            f"{path} lacks its right hemisphere: {other} does not exist. Put it beside the left."
        )
    return path, other


def require_side(path: Path, stated: int | None, expected: int) -> None:
    """Swapped hemispheres have the same size, so nothing else would show it."""
    if stated not in (None, expected):
        raise VoxfcError(
            f"{path} is used as the {SIDES[expected]} hemisphere, but its header says that it is "
            f"the {SIDES[1 - expected]}. Check whether the two files were swapped, and rename them."
        )
