"""Text tables that a spreadsheet opens without taking any cell for a formula."""

import re
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from voxfc_cli.files import atomic

ROWS_AT_ONCE = 100_000


def as_cell(text: str, separator: str = "\t") -> str:
    """Text as one cell: a formula is disarmed with an apostrophe, and quotes are added if needed.

    >>> as_cell("=1+1"), as_cell("-0.5"), as_cell("a,b", ",")
    ("'=1+1", '-0.5', '"a,b"')
    """
    if re.match(r"\s*[=+\-@]|[\t\r]", text) and not re.fullmatch(
        r"[+-][\d.]+([eE][+-]?\d+)?", text
    ):
        text = "'" + text
    if re.search(f'["\r\n{separator}]', text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def _cells(column: pd.Series, separator: str) -> pa.Array:
    if pd.api.types.is_numeric_dtype(column):
        return pa.array(column, from_pandas=True).cast(pa.string())
    codes, values = pd.factorize(column)
    texts = pa.array([as_cell(str(value), separator) for value in values], pa.string())
    return texts.take(pa.array(codes, mask=codes < 0))


def as_spreadsheet(frame: pd.DataFrame, path: Path, missing: str = "") -> Iterator[str]:
    """CSV or TSV, by the path's suffix, in pieces. Numbers keep every digit."""
    separator = "," if path.suffix.lower() == ".csv" else "\t"
    yield separator.join(as_cell(str(name), separator) for name in frame.columns) + "\n"
    for start in range(0, len(frame), ROWS_AT_ONCE):
        columns = [
            _cells(cells, separator)
            for _, cells in frame.iloc[start : start + ROWS_AT_ONCE].items()
        ]
        lines = pc.binary_join_element_wise(
            *columns, separator, null_handling="replace", null_replacement=missing
        )
        yield "\n".join(lines.to_pylist()) + "\n"


def write_spreadsheet(path: Path, frame: pd.DataFrame, missing: str = "") -> None:
    with atomic(path) as temporary, temporary.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(as_spreadsheet(frame, path, missing))
