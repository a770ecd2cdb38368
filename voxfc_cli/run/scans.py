"""Extracted scans, and whether they still match their files, the atlas and the settings.

Each scan is one parquet file, with a row per voxel and a row group per region.
"""

import base64
import os
import zlib
from array import array
from collections.abc import ItemsView, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, repeat
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pyarrow as pa
from isal import isal_zlib
from pydantic import AfterValidator, Field, GetPydanticSchema, PlainSerializer

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.voxels import fewest_voxels
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.confounds.denoised import Denoising
from voxfc_cli.inputs.images.grids import Space
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.inputs.scans import named_files
from voxfc_cli.inputs.sources import Source, fails_own_checksum, has_changed, repeats
from voxfc_cli.run.artifacts import (
    Artifact,
    Damaged,
    Flags,
    from_arrow,
    open_unchecked,
    read_header,
    read_parquet,
    to_arrow,
    write_parquet,
)
from voxfc_cli.run.cohort import Cohort

RegionSeries = tuple[Array, Array]  # voxels, and their series as voxels × volumes


@lru_cache(maxsize=64)
def _first_alike(kind: type, items: tuple[Any, ...]) -> Any:
    return kind(items)


def _shared(value: list[int] | dict[int, int]) -> Any:
    """Return an equal value that other headers hold too, since a run may have 20,000 of them."""
    return _first_alike(type(value), tuple(value.items() if isinstance(value, dict) else value))


class RegionChecks(Mapping[int, tuple[int, int]]):
    """Each region's valid voxels and CRC by its label, in a tenth of a dictionary's memory."""

    def __init__(self, given: Mapping[int, tuple[int, int]]) -> None:
        self._places: dict[int, int] = _shared(dict(zip(given, range(len(given)), strict=True)))
        try:
            self._values = array("q", chain.from_iterable(given.values()))
        except OverflowError:
            raise ValueError("a count or CRC is too large") from None

    def __getitem__(self, label: int) -> tuple[int, int]:
        start = 2 * self._places[label]
        return self._values[start], self._values[start + 1]

    def __iter__(self) -> Iterator[int]:
        return iter(self._places)

    def __len__(self) -> int:
        return len(self._places)

    def items(self) -> ItemsView[int, tuple[int, int]]:
        both = zip(self._values[::2], self._values[1::2], strict=True)
        return dict(zip(self._places, both, strict=True)).items()

    def of(self, labels: Iterable[int]) -> Array:
        """Return these regions' valid voxels and CRCs as 2 × regions, with 0 for one it lacks."""
        values = np.append(self._values, [0, 0]).reshape(-1, 2)
        return np.asarray(values[list(map(self._places.get, labels, repeat(-1)))].T)


class Extraction(Artifact):
    """What all the files of one extraction share."""

    settings: Flags
    fingerprint: str
    atlas_space: str | None


class ParcelsHeader(Extraction):
    """The header of the atlas on one grid, and of its mesh."""

    grid: Space
    warnings: list[str]


class Failure(Extraction):
    """The record of why a scan could not be extracted."""

    scan: str
    reason: str


class ScanHeader(Extraction):
    """The header of an extracted scan: what it was made from, and what it holds."""

    scan: str
    condition: str = ""  # the trial type whose volumes it holds, if not the whole scan's
    revision: int | None = None
    sources: dict[str, Source]  # by their role
    grid: Space
    parcels: str = Field(pattern="^[0-9a-f]+$")  # the key of its parcels' file
    is_series: bool = False  # whether it came as region series, each of which is one voxel
    volumes: Annotated[list[int], AfterValidator(_shared)]  # those that were kept
    n_acquired: int | None = None
    n_censored: int
    blank: list[int] = []  # those of the censored volumes that held no data
    confounds: list[str] = []
    global_voxels: int | None = None  # those that its global signal was computed from
    denoising: Denoising | None = None  # what another pipeline had done already
    mean_fd: float | None = None  # over its whole confounds table, or its condition's blocks
    declared_fwhm_mm: float | None = None  # by its name or sidecar; 0 if they give no width
    n_dropped_voxels: int
    manifest_tr: float | None
    tr: float | None
    tr_source: str
    warnings: list[str]
    atlas_voxels: Annotated[dict[int, int], AfterValidator(_shared)]
    # These two are filled in by `holding`. `regions` is in the order of the row groups.
    regions: Annotated[
        RegionChecks,
        GetPydanticSchema(lambda _, handler: handler(dict[int, tuple[int, int]])),
        AfterValidator(RegionChecks),
        PlainSerializer(lambda regions: dict(regions.items())),
    ] = Field(default_factory=lambda: RegionChecks({}))
    valid: str = ""

    def n_valid(self, label: int) -> int:
        """Return how many valid voxels the scan has in a region."""
        return self.regions.get(label, (0, 0))[0]

    def covers(self, labels: Iterable[int], sizes: Array, min_coverage: float) -> Array:
        """Return whether the scan has enough valid voxels to count for regions of these sizes."""
        valid = self.regions.of(labels)[0]
        return np.asarray(valid >= (1 if self.is_series else fewest_voxels(sizes, min_coverage)))

    def valid_voxels(self, count: int) -> Array:
        """Return whether the scan had each of the `count` voxels of its parcels."""
        packed = zlib.decompressobj().decompress(base64.b64decode(self.valid), count // 8 + 1)
        return np.unpackbits(np.frombuffer(packed, np.uint8), count=count).astype(bool)

    def holding(self, regions: Iterable[tuple[int, Array, Array]], valid: Array) -> Self:
        """Return the header with each region's voxel count and checksum, and with `valid`.

        Args:
            regions: Each region's label, valid voxels, and float32 series as voxels × volumes.
            valid: For each voxel of the parcels, whether the scan has it.
        """
        counts = {label: _summary(voxels, series) for label, voxels, series in regions}
        packed = base64.b64encode(zlib.compress(np.packbits(valid).tobytes(), 1)).decode()
        return self.with_(regions=counts, valid=packed)


def _rows(label: int, voxels: Array, series: Array) -> pa.Table:
    """Return one region's row group, without copying its series."""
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


def _summary(voxels: Array, series: Array) -> tuple[int, int]:
    """Return a region's number of voxels, and the CRC of its voxels and series."""
    return len(voxels), isal_zlib.crc32(series.data, isal_zlib.crc32(voxels.data))


def write_scan(path: Path, regions: Iterable[tuple[int, Array, Array]], header: ScanHeader) -> None:
    """Store a scan's voxel series, under a header that is `holding` them."""
    tables = [_rows(*region) for region in regions]
    if not tables:
        tables = [_rows(0, np.empty(0, np.int32), np.empty((0, len(header.volumes)), "<f4"))]
    write_parquet(path, tables, header, plain=True)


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
        """Return the part of a stored scan with those of these regions that it has."""
        places = {label: place for place, label in enumerate(header.regions)}
        regions = {label: header.regions[label] for label in labels if label in places}
        groups = [places[label] for label in regions]
        return cls(path, header.grid, header.parcels, header.volumes, regions, groups)

    def read(self) -> dict[int, RegionSeries]:
        """Return each region's voxels and series. Raise if the file is damaged or was replaced."""
        with suppress(Damaged), open_unchecked(self.path) as file:
            table = file.read_row_groups(self.row_groups, ["voxel", "series"], use_threads=False)
            voxels = from_arrow(table["voxel"], np.int32)
            series = from_arrow(table["series"], "<f4").reshape(len(voxels), len(self.volumes))
            found, start = {}, 0
            for label, (count, _) in self.regions.items():
                found[label] = voxels[start : start + count], series[start : start + count]
                start += count
            if start == len(voxels) and self.regions == {k: _summary(*found[k]) for k in found}:
                return found
        header = read_header(self.path, ScanHeader, verify=True)
        if header and ScanPart.of(self.path, header, self.regions) == self:
            raise Damaged(self.path)
        raise VoxfcError(f"{self.path} changed while in use. Run this again.")


def write_parcels(path: Path, voxels: Array, labels: Array, header: ParcelsHeader) -> None:
    """Store the atlas on one grid, as the number and the label of each of its voxels."""
    table = pa.Table.from_arrays([to_arrow(labels), to_arrow(voxels)], ["roi", "voxel"])
    write_parquet(path, [table], header)


def read_parcels(path: Path) -> tuple[Array, Array, ParcelsHeader]:
    """Return the voxels, labels and header that `write_parcels` stored."""
    table, header = read_parquet(path, ParcelsHeader)
    return from_arrow(table["voxel"], np.int32), from_arrow(table["roi"], np.int32), header


def out_of_reach(cohort: Cohort, scan: Scan) -> list[Path]:
    """Return the files that are named for a scan and do not exist."""
    return [path for path in named_files(scan, cohort.settings).values() if not path.exists()]


def lost_paths(cohort: Cohort, scan: Scan) -> list[Path]:
    """Return a scan's new paths that name nothing, not even a link whose content was dropped."""
    if not cohort.new_paths:
        return []
    new = cohort.new_paths.intersection(out_of_reach(cohort, scan))
    return sorted(path for path in new if not os.path.lexists(path))


def why_scan_is_stale(
    cohort: Cohort, scan: Scan, header: ScanHeader, files: dict[str, Path], verify: bool
) -> str:
    """Say how an extracted scan differs from its inputs and settings, or return nothing.

    `files` are those that it should have been made from, by their role. `verify` reads every byte
    of them, whatever their size and time.
    """
    if header.fingerprint != cohort.scan_fingerprint:
        return "made with another atlas, other regions or other settings"
    if header.scan != scan.name:
        return f"its file in the run holds {header.scan}"
    if lost := lost_paths(cohort, scan):
        return f"the manifest now names {lost[0]}, which does not exist"
    named, sources = named_files(scan, cohort.settings), header.sources
    if not scan.bold.exists():  # the run has moved away from its scans, and their sidecars
        files = named
        sources = {role: s for role, s in sources.items() if role in {*named, "mask"}}
    if scan.tr != header.manifest_tr:
        return "its TR in the manifest changed"
    if scan.denoised_by != (header.denoising.by if header.denoising else ""):
        return "its 'denoised_by' in the manifest changed"
    if added := files.keys() - sources.keys():
        return f"it was extracted without {files[min(added)]}"
    if gone := sources.keys() - files.keys():
        return f"it was extracted with {sources[min(gone)].file}, which is gone or no longer named"
    for role, path in files.items():
        if has_changed(path, sources[role], not verify and path not in cohort.new_paths):
            return f"{path} {'changed' if path.exists() else 'does not exist'}"
        if verify and fails_own_checksum(path):
            return f"{path} is damaged, and has to be copied again"
    return ""


def copies_warning(sets: Iterable[list[str]]) -> list[str]:
    """Return a warning if there are any sets of identical scans, each a list of names."""
    listed = [" = ".join(names) for names in sets]
    text = (
        f"Some scans are identical ({some(listed, 20)}). Copies count as independent data, so "
        "p-values come out too small. Correct the manifest, or name the copies with --leave-out."
    )
    return [text] if listed else []


def identical_scans(headers: Iterable[ScanHeader]) -> list[list[str]]:
    """Return the sets of scans that came from the same bytes, or gave the same series."""
    by_name = {header.scan: header for header in headers}
    files = {
        name: (h.condition, *(s.digest for role, s in h.sources.items() if role.startswith("bold")))
        for name, h in by_name.items()
    }
    series = {name: hash(tuple(h.regions.items())) for name, h in by_name.items() if h.regions}
    joined: dict[str, set[str]] = {}
    for names in repeats(files) + repeats(series):
        together = set(names).union(*(joined.get(name, ()) for name in names))
        joined |= dict.fromkeys(together, together)
    return [list(names) for names in sorted({tuple(sorted(found)) for found in joined.values()})]
