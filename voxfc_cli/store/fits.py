"""Step 1 fits: one parquet file per group and region, with a row per scan.

The header holds the parameters. The rows hold each scan's reduced series, which is all that
Step 2 needs, and its participant's influences.
"""

from collections.abc import Collection
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from voxfc_cli.store.artifacts import Header, from_arrow, open_parquet, write_parquet

ROWS_PER_GROUP = 32
INFLUENCES = tuple(f"influence_{name}" for name in ("lambda2", "sigma2", "tau2", "psi_mm", "phi"))
NUMBERS = ("homogeneity", "influence_signal", *INFLUENCES)
SCHEMA = pa.schema(
    [
        ("scan", pa.string()),
        ("participant_id", pa.string()),
        *((name, pa.float64()) for name in NUMBERS),
        ("series", pa.large_binary()),
    ]
)


def write_fit(path: Path, rows: dict[str, Any], header: Header) -> None:
    """`rows` holds the schema's columns, or nothing for a region that could not be fitted."""
    if rows:
        rows = rows | {"series": [series.astype("<f8").tobytes() for series in rows["series"]]}
    table = pa.table(rows, SCHEMA) if rows else SCHEMA.empty_table()
    starts = range(0, max(len(table), 1), ROWS_PER_GROUP)
    write_parquet(
        path, (table.slice(start, ROWS_PER_GROUP) for start in starts), header, plain=True
    )


def read_series(path: Path, scans: Collection[str]) -> tuple[dict[str, NDArray[Any]], Header]:
    """The reduced series (volumes × columns) of those of these scans that the fit has."""
    with open_parquet(path) as (file, header):
        groups = {k // ROWS_PER_GROUP for k, name in enumerate(header["scans"]) if name in scans}
        table = file.read_row_groups(sorted(groups), ["scan", "series"], use_threads=False)
    width = len(header["nodes"]) + 1
    rows = zip(table["scan"].to_pylist(), table["series"].to_pylist(), strict=True)
    series = {
        name: np.frombuffer(raw, "<f8").reshape(-1, width) for name, raw in rows if name in scans
    }
    return series, header


def read_participants(path: Path) -> dict[str, list[Any]]:
    """Each scan's participant, homogeneity, and that participant's influence on the λ² in use."""
    with open_parquet(path) as (file, _):
        return file.read(
            ["participant_id", "homogeneity", "influence_signal"], use_threads=False
        ).to_pydict()


def read_influences(path: Path) -> NDArray[Any]:
    """Scans × parameters: the influence of each scan's participant."""
    with open_parquet(path) as (file, _):
        table = file.read(list(INFLUENCES), use_threads=False)
    return np.column_stack([from_arrow(table[name], np.float64) for name in INFLUENCES])
