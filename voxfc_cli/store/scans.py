"""Extracted scans: one parquet file each, with a row per voxel and a row group per region."""

import base64
import zlib
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from isal import isal_zlib
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.confounds.denoised import Denoising
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.sources import Source
from voxfc_cli.store.artifacts import (
    Artifact,
    Damaged,
    Flags,
    from_arrow,
    open_parquet,
    open_unchecked,
    read_header,
    read_table,
    to_arrow,
    write_parquet,
)

RegionSeries = tuple[NDArray[Any], NDArray[Any]]  # voxels, and their series as voxels × volumes


class Extraction(Artifact):
    """What all the files of one extraction share."""

    settings: Flags
    fingerprint: str
    atlas_space: str | None


class ParcelsHeader(Extraction):
    grid: Space
    warnings: list[str]


class Failure(Extraction):
    scan: str
    reason: str


class ScanHeader(Extraction):
    scan: str
    revision: int | None = None
    sources: dict[str, Source]  # by their role
    grid: Space
    parcels: str  # the key of its parcels' file
    volumes: list[int]  # those that were kept
    n_censored: int
    confounds: list[str] = []
    denoising: Denoising | None = None  # what another pipeline had done already
    mean_fd: float | None = None  # over its whole confounds table
    n_dropped_voxels: int
    manifest_tr: float | None
    tr: float | None
    tr_source: str
    warnings: list[str]
    atlas_voxels: dict[int, int]
    # These two are filled in by `write_scan`. `regions` is in the order of the row groups.
    regions: dict[int, tuple[int, int]] = {}
    valid: str = ""

    @property
    def knows_motion(self) -> bool:
        """Earlier releases did not look for it."""
        return "mean_fd" in self.model_fields_set

    def n_valid(self, label: int) -> int:
        return self.regions.get(label, (0, 0))[0]

    def valid_voxels(self, count: int) -> NDArray[Any]:
        """Which of the `count` voxels of its parcels the scan had."""
        packed = np.frombuffer(zlib.decompress(base64.b64decode(self.valid)), np.uint8)
        return np.unpackbits(packed, count=count).astype(bool)


def _rows(label: int, voxels: NDArray[Any], series: NDArray[Any]) -> pa.Table:
    width = pa.binary(series.shape[1] * series.itemsize)
    columns = [
        to_arrow(np.full(len(voxels), label, dtype=np.int32)),
        to_arrow(voxels),
        pa.Array.from_buffers(width, len(voxels), [None, pa.py_buffer(series)]),
    ]
    fields = [  # columns that cannot be null are written a third faster
        pa.field(name, column.type, nullable=False)
        for name, column in zip(("roi", "voxel", "series"), columns, strict=True)
    ]
    return pa.Table.from_arrays(columns, schema=pa.schema(fields))


def _summary(voxels: NDArray[Any], series: NDArray[Any]) -> tuple[int, int]:
    return len(voxels), isal_zlib.crc32(series.data, isal_zlib.crc32(voxels.data))


def write_scan(
    path: Path,
    regions: Iterable[tuple[int, NDArray[Any], NDArray[Any]]],
    valid: NDArray[Any],
    header: ScanHeader,
) -> ScanHeader:
    """The header gains each region's voxel count and checksum, and which voxels were valid."""
    tables, summary = [], {}
    for label, voxels, series in regions:
        tables.append(_rows(label, voxels, series))
        summary[label] = _summary(voxels, series)
    if not tables:
        tables = [_rows(0, np.empty(0, np.int32), np.empty((0, len(header.volumes)), "<f4"))]
    packed = base64.b64encode(zlib.compress(np.packbits(valid).tobytes(), 1)).decode()
    header = header.with_(regions=summary, valid=packed)
    write_parquet(path, tables, header, plain=True)
    return header


@dataclass(frozen=True)
class ScanPart:
    """Some regions of a stored scan, as a header that was read earlier describes them.

    Their content is held against that header's checksums, so the file's own is not parsed again.
    """

    path: Path
    grid: Space
    parcels: str
    volumes: list[int]
    regions: dict[int, tuple[int, int]]  # by label: the valid voxels and their CRC
    row_groups: list[int]

    @classmethod
    def of(cls, path: Path, header: ScanHeader, labels: Iterable[int]) -> "ScanPart":
        """Those of these regions that the scan has."""
        places = {label: place for place, label in enumerate(header.regions)}
        regions = {label: header.regions[label] for label in labels if label in places}
        groups = [places[label] for label in regions]
        return cls(path, header.grid, header.parcels, header.volumes, regions, groups)

    def _split(self, voxels: NDArray[Any], series: NDArray[Any]) -> dict[int, RegionSeries]:
        found, start = {}, 0
        for label, (count, _) in self.regions.items():
            found[label] = voxels[start : start + count], series[start : start + count]
            start += count
        return found

    def read_rows(self) -> RegionSeries:
        """The regions one after another."""
        with suppress(Damaged), open_unchecked(self.path) as file:
            table = file.read_row_groups(self.row_groups, ["voxel", "series"], use_threads=False)
            voxels = from_arrow(table["voxel"], np.int32)
            series = from_arrow(table["series"], "<f4").reshape(len(voxels), len(self.volumes))
            found = {k: _summary(*region) for k, region in self._split(voxels, series).items()}
            if found == self.regions and len(voxels) == sum(n for n, _ in found.values()):
                return voxels, series
        header = read_header(self.path, ScanHeader, verify=True)
        if header and ScanPart.of(self.path, header, self.regions) == self:
            raise Damaged(self.path)
        raise VoxfcError(f"{self.path} changed while in use. Run this again.")

    def read(self) -> dict[int, RegionSeries]:
        return self._split(*self.read_rows())


def read_regions(path: Path, labels: list[int]) -> tuple[dict[int, RegionSeries], ScanHeader]:
    """Those of these regions that a scan has."""
    with open_parquet(path, ScanHeader) as (_, header):
        return ScanPart.of(path, header, labels).read(), header


def write_parcels(
    path: Path, voxels: NDArray[Any], labels: NDArray[Any], header: ParcelsHeader
) -> None:
    table = pa.Table.from_arrays([to_arrow(labels), to_arrow(voxels)], ["roi", "voxel"])
    write_parquet(path, [table], header)


def read_parcels(path: Path) -> tuple[NDArray[Any], NDArray[Any], ParcelsHeader]:
    """The atlas on one grid: voxels, labels and the header."""
    table, header = read_table(path, ParcelsHeader)
    return from_arrow(table["voxel"], np.int32), from_arrow(table["roi"], np.int32), header
