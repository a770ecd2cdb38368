"""Read a table of confounds, whichever tool wrote it, under fMRIPrep's current column names."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.sources import first_bytes, read_text
from voxfc_cli.inputs.tables import ZIP_MAGIC, Table, column_name, is_number, numbers, read_table

TRANSLATIONS, ROTATIONS = ["trans_x", "trans_y", "trans_z"], ["rot_x", "rot_y", "rot_z"]
MOTION = TRANSLATIONS + ROTATIONS
HEAD_RADIUS_MM = 50
# Files with no header, by their names: the order of the columns, and radians per unit of rotation.
LAYOUTS = {
    r"^rp(_.*)?\.txt$": (MOTION, 1.0),  # SPM
    r"\.par$": (ROTATIONS + TRANSLATIONS, 1.0),  # FSL
    r"\.1d$": (["rot_z", "rot_x", "rot_y", "trans_z", "trans_x", "trans_y"], np.pi / 180),  # AFNI
    r"^movement_regressors.*\.txt$": (MOTION, np.pi / 180),  # HCP, with derivatives after them
}
# fMRIPrep 1.1 and earlier wrote CamelCase, which is folded to lower case on reading.
EARLY_NAMES = {
    r"([xyz])": r"trans_\1",
    r"rot([xyz])": r"rot_\1",
    r"([at])compcor([\d*?]+)": r"\1_comp_cor_\2",
    r"nonsteadystateoutlier([\d*?]+)": r"non_steady_state_outlier\1",
    "whitematter": "white_matter",
    "globalsignal": "global_signal",
    "framewisedisplacement": "framewise_displacement",
}


def current_name(text: str) -> str:
    """Return a column's name as fMRIPrep spells it today.

    >>> current_name("aCompCor03"), current_name("RotX"), current_name("csf")
    ('a_comp_cor_03', 'rot_x', 'csf')
    """
    name = column_name(text)
    for early, present in EARLY_NAMES.items():
        if found := re.fullmatch(early, name):
            return found.expand(present)
    return name


def _cells(line: str) -> list[str]:
    """Split a line, at commas only if nothing else splits it, since they may be decimal marks."""
    cells = re.split(r"\s*;\s*|,?\s+", line.strip())
    return [cell.strip('"') for cell in (cells if len(cells) > 1 else cells[0].split(",")) if cell]


def _bare_rows(text: str) -> list[tuple[int, list[str]]]:
    """Return the rows of a file that has no header, and none if it has one.

    A first line that counts 0, 1, 2 … or 1, 2, 3 … is a header.
    """
    lines = enumerate(text.split("\n"), 1)
    filled = [(k, line) for k, line in lines if line.strip(",; \t") and line.lstrip()[0] != "#"]
    first = _cells(filled[0][1]) if filled else [""]
    is_counting = any(first == [str(k + n) for n in range(len(first))] for k in (0, 1))
    if not all(map(is_number, first)) or (is_counting and len(first) > 1):
        return []
    return [(k, _cells(line)) for k, line in filled]


def _without_header(path: Path, rows: list[tuple[int, list[str]]]) -> Table:
    """Return the table of a file without a header, with motion named if its file name shows how.

    Framewise displacement is then added: the summed absolute changes of the six parameters in mm,
    with rotations taken on a sphere of `HEAD_RADIUS_MM`.
    """
    width = len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise VoxfcError(
                f"{path}, line {line}: there are {len(cells)} numbers, and {width} in the first "
                "line. Copy the file again."
            )
    columns = {f"column_{k + 1}": [cells[k] for _, cells in rows] for k in range(width)}
    table = Table(path, columns, [line for line, _ in rows], " ")
    layout = next((v for k, v in LAYOUTS.items() if re.search(k, path.name.lower())), None)
    if layout is None or width not in (6, 12):
        return table
    order, radians = layout
    named = dict(zip(order, columns, strict=False))
    steps = {name: np.abs(np.diff(numbers(table, column))) for name, column in named.items()}
    turned_mm = HEAD_RADIUS_MM * radians * sum(steps[name] for name in ROTATIONS)
    moved = sum(steps[name] for name in TRANSLATIONS) + turned_mm
    known = {name: columns[column] for name, column in named.items()}
    known["framewise_displacement"] = ["n/a", *(f"{mm:.9e}" for mm in np.asarray(moved))]
    return replace(table, columns=columns | known)


def is_unnamed(table: Table) -> bool:
    """Return whether the file has no header, and its name does not say what its columns are."""
    return all(name.startswith("column_") for name in table.columns)


def read_confound_table(path: Path) -> Table:
    """Return a table of confounds.

    Columns without a header are called column_1, column_2 and so on. Where the file's name shows
    the tool that wrote it, the motion parameters are there under fMRIPrep's names too.
    """
    text = "" if first_bytes(path).startswith(ZIP_MAGIC) else read_text(path)
    if rows := _bare_rows(text):
        return _without_header(path, rows)
    table = read_table(path, text=text)
    renamed = {name: current_name(name) for name in table.columns}
    columns = {
        name if new in table.columns else new: table.columns[name] for name, new in renamed.items()
    }
    return replace(table, columns=columns)


def mean_displacement(path: Path | None, volumes: int | None = None) -> float | None:
    """Return the mean framewise displacement in mm, or None if no sound table gives it.

    Args:
        path: A table of confounds, or None.
        volumes: How many rows the table must have, if that is known.
    """
    if path is None:
        return None
    try:
        table = read_confound_table(path)
        table.require("framewise_displacement")
        values = np.array(numbers(table, "framewise_displacement"))
    except VoxfcError:
        return None
    # The first volume has nothing to be displaced from, whether the table says n/a or 0.
    known = values[np.isfinite(values) & ((values > 0) | (np.arange(len(values)) > 0))]
    return float(known.mean()) if len(known) and volumes in (None, len(values)) else None


def marks_unsteady_volumes(path: Path) -> bool:
    """Return whether a table may mark non-steady-state volumes, without parsing it."""
    return first_bytes(path).startswith(ZIP_MAGIC) or "steady" in read_text(path).lower()
