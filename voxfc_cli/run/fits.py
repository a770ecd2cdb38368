"""The stored Step 1 fits: one parquet file per group and region, with a row per scan.

The header holds the parameters. The rows hold each scan's reduced series, which is all that
Step 2 needs, and its participant's influences.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pyarrow as pa

from voxfc_cli.arrays import Array
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.records import Record
from voxfc_cli.run.artifacts import (
    Artifact,
    from_arrow,
    open_parquet,
    open_unchecked,
    write_parquet,
)
from voxfc_cli.run.groups import FitKey

ROWS_PER_GROUP = 32
INFLUENCES = tuple(f"influence_{name}" for name in ("lambda2", "sigma2", "tau2", "psi_mm", "phi"))
SCHEMA = pa.schema(
    [
        ("scan", pa.string()),
        ("participant_id", pa.string()),
        *((name, pa.float64()) for name in ("homogeneity", "influence_signal", *INFLUENCES)),
        ("series", pa.large_binary()),
    ]
)


class FitSummary(Record):
    """A row of covariance.parquet. A region that could not be fitted has no parameters."""

    n_participants: int
    n_scans: int
    n_voxels: int
    lambda2: float = math.nan
    sigma2: float = math.nan
    tau2: float = math.nan
    psi_mm: float = math.nan
    phi: float = math.nan
    lambda2_se: float | None = None
    sigma2_se: float | None = None
    tau2_se: float | None = None
    psi_mm_se: float | None = None
    phi_se: float | None = None
    lambda2_corrected: float | None = None
    se_kind: str = ""
    loglik: float = math.nan
    status: Literal["ok", "boundary", "not_converged", "no_coverage", "too_few_voxels"]
    at_bound: str = ""

    @property
    def has_parameters(self) -> bool:
        """Whether the region had enough scans and voxels to be fitted."""
        return self.status not in ("no_coverage", "too_few_voxels")

    @property
    def theta(self) -> Theta:
        """The fitted covariance parameters."""
        return Theta(self.lambda2, self.sigma2, self.tau2, self.psi_mm, self.phi)


class StoredGaps(Record):
    """The correlogram's `Gaps`."""

    gap: list[float]
    error: list[list[float]]
    participants: int
    signal: float
    smoothness: float
    smoothness_error: float


class FitSettings(Record):
    """The settings that a fit was made with."""

    center: Literal["voxel", "roi"]
    group_by: str
    signal: str


class FitHeader(Artifact):
    """A fit's parameters and diagnostics, and what it was made from."""

    fit: FitSummary
    gaps: StoredGaps | None = None
    signal: float = 0.0  # the λ² in use
    scans: list[str]  # in the order of the rows
    nodes: list[float]
    weights: list[float] = []
    # Rows of a distance or lag, and the empirical and the fitted correlation there.
    spatial: list[list[float]] = []
    temporal: list[list[float]] = []
    group: str
    roi: int
    settings: FitSettings
    revision: int | None = None
    fingerprint: str

    @property
    def stamp(self) -> str:
        """The fingerprint and revision, which statistics made from this fit record."""
        return f"{self.fingerprint}{self.revision or ''}"


Fits = dict[FitKey, FitHeader]


@dataclass(frozen=True)
class FitRows:
    """A fit's columns, with one entry for each scan. An influence is its participant's."""

    participants: list[str]
    homogeneity: Array
    influence_signal: Array  # on the λ² in use


def write_empty_fit(path: Path, header: FitHeader) -> None:
    """Store the header of a region that could not be fitted, with no rows."""
    write_parquet(path, [SCHEMA.empty_table()], header, plain=True)


def write_fit(
    path: Path, header: FitHeader, rows: FitRows, influences: Array, series: list[Array]
) -> None:
    """Store a fit.

    Args:
        path: The file.
        header: The parameters, and the scans in the order of the rows.
        rows: Each scan's participant, homogeneity and influence on the λ² in use.
        influences: Scans × 5, the influence of each scan's participant on each parameter.
        series: Each scan's reduced series, as volumes × (nodes + 1).
    """
    packed = [values.astype("<f8").tobytes() for values in series]
    columns = [header.scans, rows.participants, rows.homogeneity, rows.influence_signal]
    table = pa.table([*columns, *influences.T, packed], schema=SCHEMA)
    groups = (table.slice(k, ROWS_PER_GROUP) for k in range(0, len(table), ROWS_PER_GROUP))
    write_parquet(path, groups, header, plain=True)


def read_series(path: Path, scans: Collection[str]) -> tuple[dict[str, Array], FitHeader]:
    """Return the reduced series of those of these scans that the fit has, and its header.

    Each series is volumes × (nodes + 1).
    """
    with open_parquet(path, FitHeader) as (file, header):
        groups = {k // ROWS_PER_GROUP for k, name in enumerate(header.scans) if name in scans}
        table = file.read_row_groups(sorted(groups), ["scan", "series"], use_threads=False)
    width = len(header.nodes) + 1
    rows = zip(table["scan"].to_pylist(), table["series"].to_pylist(), strict=True)
    series = {
        name: np.frombuffer(raw, "<f8").reshape(-1, width) for name, raw in rows if name in scans
    }
    return series, header


def read_rows(path: Path) -> FitRows:
    """Read a fit's participants, homogeneity and influences on the λ² in use."""
    with open_unchecked(path, check_pages=True) as file:
        table = file.read(["participant_id", "homogeneity", "influence_signal"], use_threads=False)
    numbers = (from_arrow(table[name], np.float64) for name in ("homogeneity", "influence_signal"))
    return FitRows(table["participant_id"].to_pylist(), *numbers)


def read_influences(path: Path) -> Array:
    """Return the influence of each scan's participant, as scans × 5 parameters."""
    with open_parquet(path, Artifact) as (file, _):
        table = file.read(list(INFLUENCES), use_threads=False)
    return np.column_stack([from_arrow(table[name], np.float64) for name in INFLUENCES])


def why_fit_is_stale(header: FitHeader, key: FitKey) -> str:
    """Say how a stored fit differs from what it should be made from, or return nothing."""
    if header.fingerprint == key.fingerprint:
        return ""
    same_people = header.scans == [scan.name for scan in key.scans]
    return "its scans or settings changed" if same_people else "its group's scans changed"
