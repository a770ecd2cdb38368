"""A surface run's own copy of its mesh, and the distances that have been measured on it."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from voxfc_cli.inputs.images.meshes import Mesh
from voxfc_cli.store.artifacts import Artifact, from_arrow, read_table, to_arrow, write_parquet
from voxfc_cli.store.scans import ParcelsHeader


class DistancesHeader(Artifact):
    fingerprint: str  # the key of the parcels
    roi: int
    obstacle: str | None  # what left the region with straight lines, and the file empty


def write_mesh(path: Path, mesh: Mesh, header: ParcelsHeader) -> None:
    """One row, with each array as its bytes."""
    columns = {name: [values.tobytes()] for name, values in vars(mesh).items()}
    write_parquet(path, [pa.table(columns)], header, plain=True)


def read_mesh(path: Path) -> Mesh:
    table = read_table(path, ParcelsHeader)[0]
    points, triangles = (table[name][0].as_py() for name in ("points", "triangles"))
    return Mesh(
        np.frombuffer(points, "<f4").reshape(-1, 3), np.frombuffer(triangles, "<i4").reshape(-1, 3)
    )


def write_distances(path: Path, condensed: NDArray[Any], header: DistancesHeader) -> None:
    """A row for each pair of the region's voxels, in the order of scipy's `squareform`."""
    write_parquet(path, [pa.Table.from_arrays([to_arrow(condensed)], ["mm"])], header, plain=True)


def read_distances(path: Path) -> tuple[NDArray[Any], DistancesHeader]:
    table, header = read_table(path, DistancesHeader)
    return from_arrow(table["mm"], np.float64), header
