"""Tables of region series, with a row for each volume and a column for each region.

Such a table is read as an image in which each region is one voxel, so that it is censored, cleaned
and checked by the code that does so for scans.
"""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.images.base import Image
from voxfc_cli.inputs.images.spaces import Placed
from voxfc_cli.inputs.sources import repeats
from voxfc_cli.inputs.tables import MISSING, SPREADSHEET_ERROR, Row, readings

LAYOUT = "Give a row of numbers for each volume, and a column for each region."
FEWEST_RISING_LABELS = 10
# A heading that is a region's label, as ABIDE writes it or as AFNI's 3dROIstats does.
NUMBERED = re.compile(r"(?:(?:NZ)?Mean_)?0*(\d{1,9})(?:\.0)?")


@dataclass(frozen=True, kw_only=True)
class RegionSeries(Image):
    """A table of region series.

    Attributes:
        values: Volumes × regions, with NaN for a missing value.
        headings: Each column's name or label, or "" for each if the table has no header.
    """

    values: Array
    headings: tuple[str, ...]

    def read_stored(self, positions: Array, volumes: Array) -> Array:
        return np.asarray(self.values[np.ix_(volumes, positions)])

    def on(self, atlas: Placed | None) -> Self:
        """Return the table with its columns in the atlas's order. It must have the same ones."""
        if atlas is None or self.headings == atlas.columns:
            return self
        if sorted(self.headings) == sorted(atlas.columns):
            order = [self.headings.index(heading) for heading in atlas.columns]
            return replace(self, values=self.values[:, order], headings=atlas.columns)
        own, wanted = set(self.headings), set(atlas.columns)
        unshared = sorted((own ^ wanted) - {""})
        odd = f" Only one of them has {some(unshared, 4)}." if unshared else ""
        raise VoxfcError(
            f"{self.path} has other regions than {atlas.path.name}: {len(self.headings):,} "
            f"columns against {len(atlas.columns):,}.{odd} Use one atlas for all. {LAYOUT}"
        )


def _value(cell: str) -> float | None:
    """Return a cell's number, NaN if it is missing, or None if it holds anything else."""
    try:
        return float(cell.replace(",", ".").replace("−", "-"))
    except ValueError:
        return math.nan if cell.casefold() in MISSING else None


def _is_data(cells: list[str]) -> bool:
    return len(cells) > 1 and all(_value(cell) is not None for cell in cells)


def _is_comment(cells: list[str]) -> bool:
    """Return whether a row starts with #, other than in a spreadsheet's error such as #N/A."""
    return cells[0].startswith("#") and not re.fullmatch(SPREADSHEET_ERROR, cells[0])


def _rows(path: Path) -> list[Row]:
    """Return the rows, as cut by the first separator that makes most of the last ones numbers."""
    for separator, rows in readings(path):
        if separator == " ":
            rows = [(line, list(filter(None, cells))) for line, cells in rows]
        last = [cells for _, cells in rows if not _is_comment(cells)][-5:]
        if 2 * sum(map(_is_data, last)) > len(last):
            return rows
    raise VoxfcError(
        f"{path} is not a table of two or more regions' series. {LAYOUT} Below the header, write "
        "plain numbers or n/a, and no column of text."
    )


def _is_header_of_labels(first: list[str], second: list[str]) -> bool:
    """Return whether a first row of numbers is a header of labels.

    It is if they are distinct whole numbers and the next row's are not whole. Above whole numbers,
    they must count the columns, or rise for longer than data would by chance.
    """
    cells = list(filter(None, first))
    if not all(map(str.isdecimal, cells)) or len(set(cells)) < len(cells):
        return False
    if not all(cell.lstrip("-").isdecimal() for cell in second if cell):
        return True
    labels = list(map(int, cells))
    is_counting = labels[0] <= 1 and labels[-1] - labels[0] == len(labels) - 1
    return labels == sorted(labels) and (is_counting or len(labels) >= FEWEST_RISING_LABELS)


def _header(path: Path, above: list[Row], width: int) -> list[str]:
    """Return the headings in the last of the rows above the numbers that has one for each column.

    Without one, those rows must be comments or a title, and each heading is "".
    """
    full = [line for line, cells in above if len(cells) == width and all(cells)]
    if len(full) > 1 and not _is_comment(above[-1][1]):  # such as a row of units
        raise VoxfcError(f"{path}, lines {some(full)}: the header has several rows. Keep one.")
    for line, cells in reversed(above):
        is_comment = _is_comment(cells)
        if is_comment and not any(cells[1:]):
            cells = cells[0].removeprefix("#").split()
        if is_comment:
            cells = [cell.lstrip("# ") for cell in cells if cell != "#"]
        if len(cells) >= width and not any(cells[width:]):
            return cells[:width]
        if not is_comment and any(cells[1:]):
            raise VoxfcError(
                f"{path}, line {line}: {counted(len(cells), 'heading')} stand above "
                f"{counted(width, 'column')}. Give each column one heading."
            )
    return [""] * width


def _numbers(path: Path, rows: list[Row]) -> Array:
    """Return the rows as volumes × columns."""
    width = len(rows[0][1])
    values = np.empty((len(rows), width))
    for row, (line, cells) in zip(values, rows, strict=True):
        if len(cells) != width:
            raise VoxfcError(
                f"{path}, line {line}: there are {len(cells):,} values, and {width:,} in the first "
                "row. Copy the file again."
            )
        found = list(map(_value, cells))
        if None in found:
            raise VoxfcError(
                f"{path}, line {line}: '{cells[found.index(None)]}' is not a number. Write a "
                "number there, or n/a."
            )
        row[:] = found
    return values


def _regions_only(path: Path, values: Array, headings: list[str]) -> tuple[Array, list[str]]:
    """Drop the columns with no heading that pandas, R and a final separator add.

    Any other column that counts the volumes is refused, lest it pass for a region.
    """
    steps = np.diff(np.where(np.isfinite(values), values, np.nan), axis=0)
    counts = (steps[:1] > 0).all(axis=0) & np.isclose(steps, steps[:1], rtol=0.01).all(axis=0)
    counts &= len(values) > 3
    is_region = np.ones(len(headings), dtype=bool)
    if any(headings):
        is_region = np.array([bool(heading) for heading in headings])
        is_faulty = ~is_region & ~counts & ~np.isnan(values).all(axis=0)
        if is_faulty.any():
            raise VoxfcError(f"{path}: column {is_faulty.argmax() + 1} has no heading. Add one.")
    if (counts & is_region).any():
        raise VoxfcError(
            f"{path}: column {(counts & is_region).argmax() + 1} counts the volumes or the time, "
            "and is no region's series. Remove it."
        )
    return values[:, is_region], [k for k, kept in zip(headings, is_region, strict=True) if kept]


def open_series(path: Path) -> RegionSeries:
    """Read a table of region series. Its header may give names, or labels as in '#1 #2'."""
    rows = _rows(path)
    start = next(place for place, (_, cells) in enumerate(rows) if _is_data(cells))
    if not start and rows[1:] and _is_header_of_labels(rows[0][1], rows[1][1]):
        start = 1
    if start and not _is_comment(rows[start - 1][1]):
        above = rows[start - 1][1]  # a row that is mostly decimals is data with a faulty cell
        if 2 * sum(bool(re.fullmatch(r"-?\d*[.,]\d\d.*", cell)) for cell in above) >= len(above):
            start -= 1
    body = [row for row in rows[start:] if not _is_comment(row[1])]
    values = _numbers(path, body)
    values, headings = _regions_only(path, values, _header(path, rows[:start], values.shape[1]))
    labels = [found[1] for found in map(NUMBERED.fullmatch, headings) if found]
    if len(labels) == len(headings):
        is_counted = labels == [str(k) for k in range(len(labels))]  # as pandas numbers columns
        headings = [""] * len(labels) if is_counted else labels
    if any(headings) and (same := repeats(dict(enumerate(headings)))):
        raise VoxfcError(f"{path} has two columns called '{headings[same[0][0]]}'. Rename one.")
    return RegionSeries(
        path=path,
        volumes=len(values),
        shape=(len(headings), 1, 1),
        affine=np.eye(4),
        values=values,
        headings=tuple(headings),
    )
