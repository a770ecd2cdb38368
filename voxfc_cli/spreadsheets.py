"""Text tables that a spreadsheet opens without taking any cell for a formula."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from voxfc_cli.files import atomic

ROWS_AT_ONCE = 20_000


def write_spreadsheet(path: Path, frame: pd.DataFrame, missing: str = "") -> None:
    """Write a table whole or not at all, in the form that `as_spreadsheet` gives it."""
    with atomic(path) as temporary, temporary.open("wb") as file:
        file.writelines(as_spreadsheet(frame, path, missing))


def as_spreadsheet(
    frame: pd.DataFrame, path: Path, missing: str = "", heading: bool = True
) -> Iterator[bytes]:
    """Yield a table as CSV or TSV, in pieces of UTF-8. Numbers keep every digit.

    Args:
        frame: The table, whose index is left out.
        path: The file that it is meant for. The suffix .csv gives commas, and any other tabs.
        missing: The text of a missing value.
        heading: Whether to start with the columns' names.
    """
    separator = "," if path.suffix.lower() == ".csv" else "\t"
    if heading:
        yield (separator.join(as_cell(str(k), separator) for k in frame.columns) + "\n").encode()
    for start in range(0, len(frame), ROWS_AT_ONCE):
        yield _lines(frame.iloc[start : start + ROWS_AT_ONCE], separator, missing)


def as_cell(text: str, separator: str = "\t") -> str:
    """Return text as one cell, with an apostrophe before a formula, and quoted if need be.

    >>> as_cell("=1+1"), as_cell("-0.5"), as_cell("a,b", ",")
    ("'=1+1", '-0.5', '"a,b"')
    """
    is_formula = re.match(r"\s*[=+\-@]|[\t\r]", text)
    if is_formula and not re.fullmatch(r"[+-][\d.]+([eE][+-]?\d+)?", text):  # a signed number
        text = "'" + text
    if re.search(f'["\r\n{separator}]', text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def _lines(frame: pd.DataFrame, separator: str, missing: str) -> bytes:
    """Return the rows as lines of UTF-8."""
    lines = pc.binary_join_element_wise(
        *_columns(frame, separator), separator, null_handling="replace", null_replacement=missing
    )
    if isinstance(lines, pa.ChunkedArray):
        lines = lines.combine_chunks()
    whole = pc.binary_join(pa.ListArray.from_arrays([0, len(lines)], lines), "\n")
    return bytes(whole[0].as_buffer()) + b"\n"


def _columns(frame: pd.DataFrame, separator: str) -> list[pa.Array]:
    """Return every column as Arrow text.

    All floats are converted in one call, since a matrix has hundreds of short columns.
    """
    is_float, rows = (frame.dtypes == np.float64).to_numpy(), len(frame)
    floats = frame.iloc[:, is_float].to_numpy(float).ravel(order="F")
    texts = pa.array(floats, from_pandas=True).cast(pa.string())
    return [
        texts.slice(rows * (count - 1), rows)
        if is_float[k]
        else _cells(frame.iloc[:, k], separator)
        for k, count in enumerate(np.cumsum(is_float))
    ]


def _cells(column: pd.Series, separator: str) -> pa.Array:
    """Return one column as Arrow text, with null for a missing value."""
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(column, from_pandas=True).cast(pa.string())
    codes, values = pd.factorize(column)
    texts = pa.array([as_cell(str(value), separator) for value in values], pa.string())
    return texts.take(pa.array(codes, mask=codes < 0))
