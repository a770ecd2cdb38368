"""Read a table of confounds, whichever tool wrote it, under fMRIPrep's current column names."""

import re
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.confounds.realignment import MOTION, by_file_name, by_header, displacement
from voxfc_cli.inputs.sources import first_bytes, read_text
from voxfc_cli.inputs.tables import (
    SPREADSHEET_ERROR,
    ZIP_MAGIC,
    Table,
    column_name,
    is_number,
    numbers,
    read_table,
)

DISPLACEMENT = "framewise_displacement"
HASH = re.compile(r"_hash_[a-z0-9+]+$")  # ends each heading in XCP-D's multiverse layout
# A comment with one of these words is a sentence, and not a header.
PROSE = re.compile(r"of|from|for|the|in|by|and|with|to|is|are|#.*|.*[=:].*|.*\.", re.IGNORECASE)
# Headings like these do not say what a column holds, or not which parameter of motion.
NUMBERED = re.compile(r"(col[a-z]*|mo[tv][a-z]*|[mr]p)_?\d+")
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


@dataclass(frozen=True)
class ConfoundTable(Table):
    """A table of confounds, in which a column may stand under several names.

    Attributes:
        headings: One name for each column of the file.
        remarks: What was assumed of the columns, each worded to follow a scan's name.
        is_bare: Whether the file has only numbers and comments.
    """

    headings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    is_bare: bool = False

    @property
    def is_unnamed(self) -> bool:
        """Whether neither a header nor the file's name has shown what the columns are."""
        return all(map(NUMBERED.fullmatch, self.columns))


def current_name(text: str) -> str:
    """Return a column's name as fMRIPrep spells it today.

    >>> current_name("aCompCor03"), current_name("RotX"), current_name("csf_hash-1f+c2")
    ('a_comp_cor_03', 'rot_x', 'csf')
    """
    name = HASH.sub("", column_name(text))
    for early, present in EARLY_NAMES.items():
        if found := re.fullmatch(early, name):
            return found.expand(present)
    return name


def _cells(line: str) -> list[str]:
    """Split a line, at commas only if nothing else splits it, since they may be decimal marks."""
    cells = re.split(r"\s*;\s*|,?\s+", line.strip())
    return [cell.strip('"') for cell in (cells if len(cells) > 1 else cells[0].split(",")) if cell]


def _text(path: Path) -> str:
    """Return a table's text, or nothing for a workbook."""
    return "" if first_bytes(path).startswith(ZIP_MAGIC) else read_text(path)


def _bare_rows(text: str) -> list[tuple[int, list[str]]]:
    """Return the rows of a file that has only numbers and comments, and none of any other.

    A first line that counts 0, 1, 2 … or 1, 2, 3 … is a header.
    """
    lines = enumerate(text.split("\n"), 1)
    filled = [(k, line) for k, line in lines if line.strip(",; \t") and not _is_comment(line)]
    first = _cells(filled[0][1]) if filled else [""]
    is_counting = any(first == [str(k + n) for n in range(len(first))] for k in (0, 1))
    n_values = sum(is_number(cell) or cell.lower() in ("n/a", "na", "nan") for cell in first)
    # Below a comment, a line that is mostly numbers is a row with a faulty cell.
    needed = len(first) // 2 + 1 if _is_comment(text) else len(first)
    if n_values < needed or (is_counting and len(first) > 1):
        return []
    return [(k, _cells(line)) for k, line in filled]


def _is_comment(line: str) -> bool:
    """Return whether a line starts with #, other than in a spreadsheet's error such as #N/A."""
    return bool(re.match(rf'[ \t"]*(?!{SPREADSHEET_ERROR})#', line))


def _commented_header(comments: list[str], width: int) -> list[str]:
    """Return the names in the last comment that has one for each column, or none.

    >>> _commented_header(["# C-PAC 1.8", "# RotX (deg)  csf", "# by 3dvolreg"], 2)
    ['rot_x', 'csf']
    """
    for comment in reversed(comments):
        line = re.sub(r"\(.*?\)|\[.*?\]|\$", "", comment.lstrip('# \t"'))
        for cells in (re.findall(r"[^\s,;]+", line), re.split(r"[\t,;]", line.strip())):
            names = [current_name(cell.strip('" ')) for cell in cells]
            is_prose = any(is_number(name) or PROSE.fullmatch(name) for name in names)
            if len(set(names)) == len(names) == width and all(names) and not is_prose:
                return names
    return []


def _all_numbers(table: Table) -> Array:
    """Return rows × columns. A faulty cell is NaN here, and an error where it is used."""
    values = np.full((len(table.lines), len(table.columns)), np.nan)
    for place, (name, cells) in enumerate(table.columns.items()):
        rows = [k for k, cell in enumerate(cells) if is_number(cell)]
        with suppress(VoxfcError):
            values[rows, place] = numbers(table, name, rows=rows)
    return values


def _bare_table(path: Path, text: str, rows: list[tuple[int, list[str]]]) -> ConfoundTable:
    """Return the table of a file of numbers, with any motion in it under fMRIPrep's names too.

    Framewise displacement is added if the file has motion in a known unit, and none of its own.
    """
    first_line, width = rows[0][0], len(rows[0][1])
    for line, cells in rows:
        if len(cells) != width:
            raise VoxfcError(
                f"{path}, line {line}: there are {len(cells)} numbers, and {width} in the first "
                "line. Copy the file again."
            )
    lines = [line for line, _ in rows]
    by_place = [[cells[k] for _, cells in rows] for k in range(width)]
    numbered = {f"column_{k + 1}": cells for k, cells in enumerate(by_place)}
    comments = list(filter(_is_comment, text.split("\n")[: first_line - 1]))
    headings = _commented_header(comments, width) or list(numbered)
    columns = numbered | dict(zip(headings, by_place, strict=True))
    values = _all_numbers(Table(path, numbered, lines, " "))
    if all(map(NUMBERED.fullmatch, headings)):
        found = by_file_name(path.name, "\n".join(comments), values)
    else:
        found = by_header(headings, "\n".join(comments), values)
    if found is None:
        return ConfoundTable(path, columns, lines, " ", headings, is_bare=True)
    columns |= {name: by_place[place] for name, place in found.columns.items()}
    remarks = [found.remark] if found.remark and DISPLACEMENT not in columns else []
    if found.unit and DISPLACEMENT not in columns:
        moved = displacement(values[:, [found.columns[name] for name in MOTION]], found.unit)
        columns[DISPLACEMENT] = ["n/a", *(f"{mm:.9e}" for mm in moved)]
        if (is_faulty := np.isnan(values[:, list(found.columns.values())]).any(axis=1)).any():
            line = lines[is_faulty.argmax()]
            remarks.append(f"mean_fd skips line {line} of its confounds file, which lacks a number")
    return ConfoundTable(path, columns, lines, " ", headings, remarks, is_bare=True)


def read_confound_table(path: Path) -> ConfoundTable:
    """Return a table of confounds.

    In a file of bare numbers the columns are called column_1, column_2 and so on, and also by the
    names in a commented header. Motion that is found there has fMRIPrep's names too.
    """
    text = _text(path)
    if rows := _bare_rows(text):
        return _bare_table(path, text, rows)
    table = read_table(path, text=text)
    renamed = list(map(current_name, table.columns))
    columns = {
        new if renamed.count(new) == 1 else name: cells
        for new, (name, cells) in zip(renamed, table.columns.items(), strict=True)
    }
    return ConfoundTable(path, columns, table.lines, table.separator, list(columns))


def is_bare(path: Path) -> bool:
    """Return whether a table has only numbers and comments, without parsing any other."""
    if re.match(rb"[A-Za-z_]{4}", first_bytes(path)):  # a heading, so the rest need not be read
        return False
    return bool(_bare_rows(_text(path)))


def remarks_on(path: Path) -> list[str]:
    """Return what `mean_displacement` assumes of a table, each worded to follow a scan's name."""
    try:
        return read_confound_table(path).remarks if is_bare(path) else []
    except VoxfcError:  # a faulty table gives no displacement, so nothing is assumed
        return []


def mean_displacement(
    path: Path | None, volumes: int | None = None, among: Array | None = None
) -> float | None:
    """Return the mean framewise displacement in mm, or None if no sound table gives it.

    Args:
        path: A table of confounds, or None.
        volumes: How many rows the table must have, if that is known.
        among: The volumes to take the mean of, counted from 0, or None for all.
    """
    if path is None:
        return None
    try:
        table = read_confound_table(path)
        table.require(DISPLACEMENT)
        values = np.array(numbers(table, DISPLACEMENT))
    except VoxfcError:
        return None
    # The first volume has nothing to be displaced from, whether the table says n/a or 0.
    rows = np.arange(len(values))
    counts = np.isfinite(values) & ((values > 0) | (rows > 0))
    known = values[counts if among is None else counts & np.isin(rows, among)]
    return float(known.mean()) if len(known) and volumes in (None, len(values)) else None


def marks_unsteady_volumes(path: Path) -> bool:
    """Return whether a table may mark non-steady-state volumes, without parsing it."""
    return first_bytes(path).startswith(ZIP_MAGIC) or "steady" in read_text(path).lower()
