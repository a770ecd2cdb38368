"""Data frames from a Python caller, read as the same cells of text that a file would give."""

import numbers
from pathlib import Path

import pandas as pd

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import fingerprint
from voxfc_cli.inputs.manifest import EVENTS, file_columns
from voxfc_cli.inputs.sources import locate
from voxfc_cli.inputs.tables import MISSING, Table, column_name
from voxfc_cli.spreadsheets import write_spreadsheet


def _cell(value: object, where: str) -> str:
    if isinstance(value, Path):
        return str(value)
    if not pd.api.types.is_scalar(value):
        raise VoxfcError(f"{where} holds a {type(value).__name__}. Give one value in each cell.")
    if pd.isna(value):
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return repr(float(value)).removesuffix(".0")
    return str(value).strip()


def table_of(frame: object, name: str) -> Table:
    """Return a data frame's cells. A named index counts as a column.

    Args:
        frame: What the caller passed.
        name: The argument that it was passed as, which stands for a file's name in messages.
    """
    if not isinstance(frame, pd.DataFrame):
        raise VoxfcError(f"{name} is a {type(frame).__name__}. Give a pandas data frame.")
    if not len(frame):
        raise VoxfcError(f"The data frame {name} has no rows. Add them.")
    levels = [k for k in frame.index.names if k is not None and k not in frame.columns]
    given = [(k, frame.index.get_level_values(k)) for k in levels] + list(frame.items())
    names = [column_name(str(heading)) for heading, _ in given]
    if repeated := sorted({heading for heading in names if names.count(heading) > 1}):
        raise VoxfcError(f"{name} has two columns called {some(repeated)}. Rename or remove one.")
    columns = {
        heading: [_cell(value, f"{name}: column '{heading}'") for value in values]
        for heading, (_, values) in zip(names, given, strict=True)
    }
    return Table(Path(name), columns, list(range(1, len(frame) + 1)), "\t")


def _whole_path(cell: str) -> str:
    return cell if cell.casefold() in MISSING else str(locate(cell, Path.cwd()))


def _names_a_table(cell: str) -> bool:
    return cell.casefold().endswith((".tsv", ".csv", ".txt", ".xlsx"))


def save_frame(frame: object, name: str, folder: Path) -> Path:
    """Write a data frame into a folder as a table that is named for its content, and return that.

    A manifest's paths are taken from the working folder, and are written whole.
    """
    columns = table_of(frame, name).columns
    if name == "manifest":
        for column in file_columns(columns).values():
            columns[column] = [_whole_path(cell) for cell in columns[column]]
        # This column may as well hold a covariate, such as a count of life events.
        if any(map(_names_a_table, columns.get(EVENTS, ()))):
            columns[EVENTS] = [_whole_path(cell) for cell in columns[EVENTS]]
    path = folder / f"{name}-{fingerprint(list(columns.items()))}.tsv"
    if not path.exists():
        write_spreadsheet(path, pd.DataFrame(columns))
    return path
