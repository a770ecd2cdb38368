"""Read a run folder that came from elsewhere, and trust nothing in it.

No path that it records is followed, and no file outside it is opened. Its checksums show damage
but anyone can make them, so each value is also held against the shape and range it must have.
"""

import base64
import math
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path, PurePosixPath

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.summary import ScanSummary
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.choice import MAX_REGION_VOXELS, MAX_REGIONS
from voxfc_cli.inputs.atlases.joined import role_in
from voxfc_cli.inputs.datasets.abide import strategy_named
from voxfc_cli.inputs.images.grids import Grid, Space
from voxfc_cli.inputs.images.meshes import Mesh
from voxfc_cli.inputs.images.nifti import MAX_GRID_VOXELS
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.inputs.manifest import (
    EVENTS,
    TIMESERIES,
    Manifest,
    Scan,
    file_columns,
    parse_manifest,
    read_manifest_table,
    scan_column,
)
from voxfc_cli.inputs.scans import MAX_VOLUMES, MIN_VOLUMES
from voxfc_cli.inputs.sources import MAX_BYTES, first_bytes
from voxfc_cli.inputs.tables import MISSING, OFFICE_MAGICS, Table
from voxfc_cli.run.artifacts import Damaged, intact_json, open_unchecked, read_header, read_json
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.folder import CovarianceRecord, ManifestCopy, RunFolder, RunRecord
from voxfc_cli.run.geometry import read_stored_mesh
from voxfc_cli.run.older_releases import SCAN_REVISION
from voxfc_cli.run.scans import ParcelsHeader, ScanHeader, read_parcels
from voxfc_cli.run.summaries import (
    SummaryHeader,
    read_summary_file,
    whole_summary_file,
)
from voxfc_cli.settings import TABLE_ENDING

ASK_AGAIN = "Ask for the folder again."
MOST_VALUES = 30_000_000  # in a file; a summary of the most regions and volumes has 16 million


@dataclass(frozen=True)
class StoredParcels:
    """The atlas on one grid, with a surface's mesh."""

    voxels: Array
    labels: Array
    sizes: dict[int, int]  # each region's number of voxels, by its label
    header: ParcelsHeader
    mesh: Mesh | None


def file_name_in(text: str) -> str:
    """Return the last part of a path from any system, as a name that leads to no other folder.

    >>> file_name_in(r"C:\\scans\\a.nii"), file_name_in("../..")
    ('a.nii', 'file')
    """
    name = text.replace("\\", "/").rpartition("/")[2].replace("\0", "")[-200:]
    return name if name.strip(". ") else "file"


def _require(is_sound: object, path: Path, what: str) -> None:
    if not is_sound:
        raise VoxfcError(f"{path} is not as voxfc writes it: {what}. {ASK_AGAIN}")


@contextmanager
def _reading(folder: Path, path: Path) -> Iterator[None]:
    """Check that a file is safe to read, and blame it for whatever goes wrong in the block."""
    if not path.exists():
        raise VoxfcError(f"{path} is missing. {ASK_AGAIN}")
    if not (path.is_file() and folder.resolve() in path.resolve().parents):
        raise VoxfcError(
            f"{path} is no plain file within {folder}, so it is not opened. If you trust it, copy "
            "the folder with its links resolved (cp -rL)."
        )
    _require(path.stat().st_size <= MAX_BYTES, path, "it is too large")
    try:
        if path.suffix == ".parquet":
            with open_unchecked(path) as file:
                groups = list(map(file.metadata.row_group, range(file.num_row_groups)))
                chunks = [group.column(k) for group in groups for k in range(group.num_columns)]
            unpacked = sum(chunk.total_uncompressed_size for chunk in chunks)
            count = sum(chunk.num_values for chunk in chunks)
            _require(unpacked <= MAX_BYTES and count <= MOST_VALUES, path, "it is too large")
        yield
    except (
        Damaged,
        ArithmeticError,
        AttributeError,
        LookupError,
        TypeError,
        ValueError,
        zlib.error,
    ):
        raise Damaged(path, ASK_AGAIN) from None


def _is_sound_grid(grid: Space) -> bool:
    sizes, affine = grid.shape, grid.affine if isinstance(grid, Grid) else grid.box_affine
    if isinstance(grid, Surface):
        if min(grid.vertices) < 0 or not math.isfinite(grid.spacing_mm):
            return False
        if not grid.box:
            return 0 < grid.n_vertices <= MAX_GRID_VOXELS
        sizes = grid.box
    matrix = np.array(affine)
    is_placed = matrix.shape == (4, 4) and np.isfinite(matrix).all() and np.linalg.det(matrix)
    is_small = math.prod(sizes) <= MAX_GRID_VOXELS and grid.shape[0] <= MAX_GRID_VOXELS
    return bool(is_placed and len(sizes) == 3 and min(sizes) > 0 and is_small)


def _is_sound_summary(summary: ScanSummary, header: SummaryHeader, labels: list[int]) -> bool:
    """Return whether a summary has the regions and volumes of its header, and finite values."""
    count, has_data = len(labels), summary.n_voxels > 0
    if summary.labels.tolist() != labels or summary.series.shape != (len(header.volumes), count):
        return False
    if summary.n_voxels.tolist() != list(map(header.n_valid, labels)):
        return False
    moments = [summary.homogeneity]
    for far in summary.far_pairs.values():
        if far.c.shape != (count * (count - 1) // 2,) or far.signal_share.shape != (3, count):
            return False
        moments += [far.c, far.signal_share]
    is_scaled = (np.abs(summary.series[:, has_data]) <= MAX_VOLUMES).all()
    return bool(is_scaled and not any(np.isinf(own).any() for own in moments))


def _is_sound_header(header: SummaryHeader, sizes: dict[int, int]) -> bool:
    """Return whether a scan's volumes, counts and measures are possible."""
    volumes = header.volumes
    if not MIN_VOLUMES <= len(volumes) <= MAX_VOLUMES or volumes != sorted(set(volumes)):
        return False
    measures = header.tr, header.mean_fd, header.declared_fwhm_mm, header.smoothness_mm
    counts = volumes[0], volumes[-1], header.n_acquired, header.n_censored, *header.blank
    if not all(0 <= (value or 0) < 1e6 for value in (*measures, header.spacing_mm, *counts)):
        return False
    base64.b64decode(header.valid, validate=True)
    header.valid_voxels(sum(sizes.values()))
    fit = (0 < count <= sizes.get(label, 0) for label, (count, _) in header.regions.items())
    return header.atlas_voxels == sizes and all(fit)


@dataclass(frozen=True)
class ReceivedRun:
    """A run folder whose record has been checked. Its scans' files are known only by name."""

    run: RunFolder
    record: RunRecord
    table: Table  # the run's own copy of its manifest, or a merged run's manifest itself
    left_out: tuple[str, ...]  # as its estimate-cov was told
    # The atlas on each grid that `summary` has met so far, by its key
    parcels: dict[str, StoredParcels] = field(default_factory=dict)

    @classmethod
    def open(cls, path: Path) -> "ReceivedRun":
        """Read a folder's records, or raise `VoxfcError`."""
        run = RunFolder(path)
        if not run.record_file.exists():
            raise VoxfcError(f"{path} has no run.json, so it is no run folder. Check the path.")
        with _reading(path, run.record_file):
            record = read_json(run.record_file, RunRecord)
            assert record is not None
        source = run.record_file
        if record.merged and run.merged_manifest_file.exists():  # which may have been edited
            with _reading(path, source := run.merged_manifest_file):
                _require(not first_bytes(source).startswith(OFFICE_MAGICS), source, "it is no text")
                edited = vars(read_manifest_table(source)) | {"path": source.name}
                record = record.with_(manifest=ManifestCopy(**edited))
        with _reading(path, run.record_file):
            _check_record(run.record_file, record)
        left_out: tuple[str, ...] = ()
        if run.covariance_record_file.exists():
            with _reading(path, run.covariance_record_file):
                step_one = intact_json(run.covariance_record_file, CovarianceRecord)
            left_out = step_one.settings.leave_out if step_one else ()
        copy = record.manifest
        table = Table(source, dict(copy.columns), copy.lines, copy.separator)
        return cls(run, record, table, left_out)

    def with_files_in(self, folder: str) -> Table:
        """Return the manifest with each path cut down to its file's name, below this folder.

        A folder that is named for one of ABIDE's strategies stays, since nothing else may show it.
        """
        columns, above = dict(self.table.columns), PurePosixPath(self.record.manifest.path).parent
        names = list(file_columns(columns).values())
        # Without --condition, a column 'events' may as well hold a covariate.
        are_tables = (re.search(TABLE_ENDING, cell, re.I) for cell in columns.get(EVENTS, ()))
        if EVENTS in columns and (self.record.conditions or any(are_tables)):
            names.append(EVENTS)

        def cut(row: int, cell: str) -> str:
            if cell.casefold() in MISSING:
                return ""
            strategy = strategy_named((above / cell.replace("\\", "/")).parent)
            return "/".join(filter(None, [folder, str(row), strategy, file_name_in(cell)]))

        for name in names:
            columns[name] = [cut(row, cell) for row, cell in enumerate(columns[name], 1)]
        return replace(self.table, columns=columns)

    @cached_property
    def files(self) -> Manifest:
        """Its manifest, with a row for each file."""
        return parse_manifest(self.with_files_in("none"))

    @cached_property
    def manifest(self) -> Manifest:
        """Its scans, with a row for each condition."""
        return self.files.by_condition(self.record.conditions)

    @cached_property
    def cohort(self) -> Cohort:
        """The run's regions and fingerprints."""
        return Cohort(self.run, self.record, self.manifest, self.record)

    def _parcels_of(self, header: ScanHeader, path: Path) -> StoredParcels:
        """Read and check the atlas on the grid of a scan, whose summary is at `path`."""
        grid, key = header.grid, header.parcels
        _require(key == self.cohort.parcels_key(grid), path, "its grid")
        _require(isinstance(grid, Surface) == bool(self.record.surface), path, "its grid")
        if key in self.parcels:
            return self.parcels[key]
        with _reading(self.run.path, file := self.run.parcels_file(key)):
            voxels, labels, stored = read_parcels(file)
            is_ours = stored.grid == grid and stored.fingerprint == header.fingerprint
            is_sorted = np.array_equal(np.lexsort((voxels, labels)), np.arange(len(voxels)))
            in_grid = ((voxels >= 0) & (voxels < math.prod(grid.shape))).all()
            known, counts = np.unique(labels, return_counts=True)
            sizes = dict(zip(known.tolist(), counts.tolist(), strict=True))
            are_known = set(sizes) <= set(self.cohort.names)
            are_small = (counts <= MAX_REGION_VOXELS).all()
            _require(
                is_ours and is_sorted and in_grid and are_known and are_small, file, "its voxels"
            )
        mesh = None
        if isinstance(grid, Surface):
            with _reading(self.run.path, file := self.run.mesh_file(key)):
                mesh = read_stored_mesh(file)
                corners = ((mesh.triangles >= 0) & (mesh.triangles < len(mesh.points))).all()
                is_whole = len(mesh.points) == grid.n_vertices and np.isfinite(mesh.points).all()
                _require(corners and is_whole and mesh.fingerprint == grid.mesh, file, "its mesh")
        self.parcels[key] = StoredParcels(voxels, labels, sizes, stored, mesh)
        return self.parcels[key]

    def lacks(self, scan: Scan) -> bool:
        """Return whether a scan has no summary that could stand for it, or its last try failed."""
        path = whole_summary_file(self.run, scan.name, scan.is_series)
        return not path.exists() or self.run.failure_file(scan.name).exists()

    def summary(self, scan: Scan) -> tuple[SummaryHeader, ScanSummary]:
        """Read and check a scan's summary, and the atlas on its grid."""
        path = whole_summary_file(self.run, scan.name, scan.is_series)
        with _reading(self.run.path, path):
            header = read_header(path, SummaryHeader)
            assert header is not None
            if (header.revision or 0) < SCAN_REVISION:
                raise VoxfcError(
                    f"{path} is from an earlier voxfc, whose faults cannot be ruled out without "
                    "the scan. Have its site extract again into a new folder."
                )
            is_current = header.fingerprint == self.cohort.scan_fingerprint
            roles = ("bold", "mask", "outliers")
            is_current &= all(bool(getattr(scan, k)) == (k in header.sources) for k in roles)
            if not is_current or header.scan != scan.name or scan.tr != header.manifest_tr:
                raise VoxfcError(
                    f"{path} does not fit the settings and manifest in {self.run.record_file}. "
                    "Have its site run extract again."
                )
            _require(_is_sound_grid(header.grid), path, "its grid")
            is_placed = path == self.run.summary_file(scan.name, header.min_distances)
            _require(is_placed and header.is_series == scan.is_series, path, "its distances")
        sizes = self._parcels_of(header, path).sizes
        with _reading(self.run.path, path):
            _require(_is_sound_header(header, sizes), path, "its volumes or its counts")
            if (summary := read_summary_file(path, header, header.min_distances)) is None:
                raise Damaged(path)
            _require(
                _is_sound_summary(summary, header, list(self.cohort.names)), path, "its values"
            )
        return header, summary


def _check_record(path: Path, record: RunRecord) -> None:
    """Raise `VoxfcError` unless the parts of a run's record fit together."""
    labels, copy = [region.label for region in record.regions], record.manifest
    are_labels = labels == sorted(set(labels)) and 0 < labels[0] <= labels[-1] < 2**31
    _require(are_labels and len(labels) <= MAX_REGIONS, path, "its regions")
    centres = [region.centre_mm for region in record.regions if region.centre_mm]
    _require(all(len(xyz) == 3 and np.isfinite(xyz).all() for xyz in centres), path, "its centres")
    columns = (record.label_columns or {}).values()
    _require(all(len(cells) == len(labels) for cells in columns), path, "its label table")
    is_table = copy.lines and all(len(cells) == len(copy.lines) for cells in copy.columns.values())
    _require(is_table and "participant_id" in copy.columns, path, "its manifest")
    has_series = scan_column(copy.columns) == TIMESERIES
    _require(has_series == bool(record.headings) and record.headings != {}, path, "its headings")
    conditions = list((record.conditions or {}).values())
    are_distinct = all(own and all(own) and len(set(own)) == len(own) for own in conditions)
    is_split = bool(record.settings.condition)
    is_listed = bool(conditions) if is_split else record.conditions is None
    _require(is_listed and are_distinct, path, "its conditions")
    roles = {role_in("atlas", place) for place in range(len(record.settings.atlas))}
    _require(roles <= record.sources.keys(), path, "its atlas")
    _require(not record.surface or _is_sound_grid(record.surface.grid), path, "its surface")
