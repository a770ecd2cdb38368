"""Pair statistics, kept so that another formula need not compute them again.

Each file has some participants. Rows run over pairs and then over those participants.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from voxfc_cli.store.artifacts import Header, from_arrow, open_parquet, to_arrow, write_parquet

PAIRS_PER_GROUP = 256


def write_statistics(path: Path, statistics: dict[str, NDArray[Any]], header: Header) -> None:
    """Each statistic is pairs × participants."""
    tables = (
        pa.table(
            {name: to_arrow(v[start : start + PAIRS_PER_GROUP]) for name, v in statistics.items()}
        )
        for start in range(0, len(statistics["volumes"]), PAIRS_PER_GROUP)
    )
    write_parquet(path, tables, header, plain=True)


def read_statistics(paths: list[Path], pairs: NDArray[Any]) -> dict[str, NDArray[Any]]:
    """The statistics of these pairs, by their place in the files, for all the participants."""
    groups, place = np.unique(pairs // PAIRS_PER_GROUP, return_inverse=True)
    rows = place * PAIRS_PER_GROUP + pairs % PAIRS_PER_GROUP
    parts: dict[str, list[NDArray[Any]]] = {}
    for path in paths:
        with open_parquet(path) as (file, header):
            table = file.read_row_groups(groups.tolist(), use_threads=False)
        for name in table.column_names:
            values = from_arrow(table[name], np.float64).reshape(-1, len(header["participants"]))
            parts.setdefault(name, []).append(values[rows])
    return {name: np.hstack(columns) for name, columns in parts.items()}
