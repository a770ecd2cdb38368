"""Pair statistics, kept so that another formula need not compute them again.

Each file has some participants. Rows run over pairs and then over those participants.
"""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from voxfc_cli.model.statistics import Statistics
from voxfc_cli.records import Record
from voxfc_cli.store.artifacts import Artifact, from_arrow, open_parquet, to_arrow, write_parquet

PAIRS_PER_GROUP = 256
FROM_FITS = ("y", "v0", "volumes", "mean_z", "mean_cov")
FROM_SCANS = ("c", "far_volumes", "mean_z", "own_volumes", "s", "volumes")


class PairSettings(Record):
    pairs: str  # the fingerprint of the selection, which names its folder
    min_distance: float = 0.0
    centered: bool = False


class PairsHeader(Artifact):
    """The fields with a default, here and in the settings, are of statistics from the scans."""

    settings: PairSettings
    participants: list[str]
    fingerprint: str
    homogeneity: list[list[float | None]] = []  # regions × participants
    too_small: dict[str, list[int]] = {}  # each scan's regions with too few far pairs
    unshared: dict[str, list[int]] = {}  # and those of which its group shares too few voxels
    smoothness_mm: list[float] = []


def write_statistics(
    path: Path, statistics: Statistics, columns: tuple[str, ...], header: PairsHeader
) -> None:
    values = statistics.given()
    tables = (
        pa.table({k: to_arrow(values[k][start : start + PAIRS_PER_GROUP]) for k in columns})
        for start in range(0, len(statistics.volumes), PAIRS_PER_GROUP)
    )
    write_parquet(path, tables, header, plain=True)


def read_statistics(paths: list[Path], pairs: NDArray[Any]) -> Statistics:
    """The statistics of these pairs, by their place in the files, for all the participants."""
    groups, place = np.unique(pairs // PAIRS_PER_GROUP, return_inverse=True)
    rows = place * PAIRS_PER_GROUP + pairs % PAIRS_PER_GROUP
    parts = []
    for path in paths:
        with open_parquet(path, PairsHeader) as (file, header):
            table = file.read_row_groups(groups.tolist(), use_threads=False)
        flat = {name: from_arrow(table[name], np.float64) for name in table.column_names}
        width = len(header.participants)
        parts.append(Statistics(**{k: v.reshape(-1, width)[rows] for k, v in flat.items()}))
    return Statistics.side_by_side(parts)
