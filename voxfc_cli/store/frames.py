"""Data frames as parquet files that people open."""

from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

import pyarrow as pa

from voxfc_cli.store.artifacts import Artifact, open_parquet, read_table, write_parquet

if TYPE_CHECKING:
    import pandas as pd


def write_frame(path: Path, frame: "pd.DataFrame", header: Artifact) -> None:
    """Write a table for people to open. Categories become plain text, and NaN becomes null."""
    table = pa.Table.from_pandas(frame, preserve_index=False)
    plain = [
        pa.field(f.name, pa.string())
        if pa.types.is_dictionary(f.type) or pa.types.is_null(f.type)
        else f
        for f in table.schema
    ]
    starts = range(0, max(len(table), 1), 200_000)
    write_parquet(
        path, (table.slice(start, 200_000).cast(pa.schema(plain)) for start in starts), header
    )


def read_frame(path: Path) -> "pd.DataFrame":
    return read_table(path, Artifact)[0].to_pandas()


def skim_frame(path: Path, terms: Collection[str]) -> "pd.DataFrame":
    """A table of results without the regions' names, and with only these terms if any are given."""
    import pyarrow.compute as pc

    with open_parquet(path, Artifact) as (file, _):
        table = file.read([name for name in file.schema_arrow.names if not name.endswith("_name")])
    return (table.filter(pc.is_in(table["term"], pa.array(terms))) if terms else table).to_pandas()
