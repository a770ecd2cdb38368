"""The run folder: where each artifact lives, and the records at its top."""

import json
import os
from codecs import BOM_UTF8
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from voxfc_cli import __version__
from voxfc_cli.errors import VoxfcError, command
from voxfc_cli.files import file_name, sweep, write_bytes, write_text
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.inputs.sources import Source
from voxfc_cli.records import Record
from voxfc_cli.run.artifacts import WHOLE, Artifact, Damaged, Kind, is_foreign, read_json
from voxfc_cli.settings import CovarianceSettings, ExtractSettings

DERIVATIVE = {  # what BIDS wants said of any folder that voxfc makes
    "BIDSVersion": "1.10.0",
    "DatasetType": "derivative",
    "GeneratedBy": [
        {
            "Name": "voxfc",
            "Version": __version__,
            "Description": "run.json and each results/*/analysis.json have the settings.",
        }
    ],
}
DESCRIPTION = {
    "Name": "Covariate effects on functional connectivity",
    **DERIVATIVE,
    "HowToAcknowledge": "Each results/*/report.html ends with its methods and references.",
}
# The tables have empty cells where BIDS wants n/a, and the rest have names that it does not know.
# These patterns are read as in a .gitignore.
NOT_BIDS = (
    *("/quality.tsv", "/quality.parquet", "/quality.json", "/results", "/tables"),
    *("/covariance.parquet", "/covariance.json", "/coverage.parquet", "/diagnostics.parquet"),
    *("/run.json", "/scans", "/summaries", "/parcels", "/distances", "/fits", "/pairs", "/jobs"),
    *("/manifest.tsv", "/bids.json", "/shards"),
)


class Region(Record):
    """One extracted region of the atlas."""

    label: int
    name: str
    centre_mm: list[float] | None  # None where the image lacks the label
    # Where atlases were joined: the file that it is from, and its label there.
    atlas: str | None = None
    original_label: int | None = None


class ManifestCopy(Record):
    """The run's own copy of the manifest's table."""

    path: str
    columns: dict[str, list[str]]
    lines: list[int]
    separator: str


class SurfaceRecord(Record):
    """The surface that a run's scans lie on."""

    grid: Surface
    mesh: str  # a template's name, or else its files'
    family: str | None
    # As in `SurfaceLabels`. Older releases misread such an atlas, and this keeps the scans,
    # parcels and distances that they stored from being used.
    is_rescaled: bool = False


class MergeRecord(Record):
    """How a run was merged from others."""

    runs: list[str]  # their folders, relative to this one
    flags: list[str]
    manifest_checksum: int  # which shows whether someone has edited the manifest


class RunRecord(Artifact):
    """The content of `run.json`. Its paths are relative to the run folder."""

    settings: Annotated[ExtractSettings, WHOLE]
    fingerprint: str
    sources: dict[str, Source]  # the atlas's files, by their role
    warnings: list[str]
    regions: list[Region]
    label_columns: dict[str, list[str]] | None = None  # the label table's, for those regions
    surface: SurfaceRecord | None = None
    manifest: ManifestCopy
    conditions: dict[str, list[str]] | None = None  # with --condition, each scan's by its name
    headings: dict[int, str] | None = None  # in tables of region series, by the regions' labels
    merged: MergeRecord | None = None


class CovarianceRecord(Artifact):
    """The content of `covariance.json`: the settings of `estimate-cov`."""

    settings: Annotated[CovarianceSettings, WHOLE]
    fingerprint: str


class TablesHeader(CovarianceRecord):
    """The header of the three tables of Step 1."""

    complete: bool  # whether they list every fit that the run should have


class Submitted(Artifact):
    """The record of the jobs that were submitted to a cluster."""

    jobs: list[str]


@dataclass(frozen=True)
class RunFolder:
    """The paths in a run folder, and its two records of settings."""

    path: Path

    @property
    def record_file(self) -> Path:
        """The file of the `RunRecord`."""
        return self.path / "run.json"

    @property
    def covariance_record_file(self) -> Path:
        """The file of the `CovarianceRecord`."""
        return self.path / "covariance.json"

    @property
    def app_file(self) -> Path:
        """The file in which the BIDS App records how it chose the scans."""
        return self.path / "bids.json"

    @property
    def merged_manifest_file(self) -> Path:
        """The manifest that `merge` writes."""
        return self.path / "manifest.tsv"

    @property
    def covariance_file(self) -> Path:
        """The table of each fit's parameters."""
        return self.path / "covariance.parquet"

    @property
    def diagnostics_file(self) -> Path:
        """The table of each fit's empirical and fitted correlograms."""
        return self.path / "diagnostics.parquet"

    @property
    def coverage_file(self) -> Path:
        """The table of each scan's valid voxels in each region."""
        return self.path / "coverage.parquet"

    @property
    def quality_file(self) -> Path:
        """The table of each scan's quality, which has a TSV and its sidecar beside it."""
        return self.path / "quality.parquet"

    @property
    def step_one_tables(self) -> tuple[Path, Path, Path]:
        """The tables of parameters, correlograms and coverage."""
        return self.covariance_file, self.diagnostics_file, self.coverage_file

    @property
    def jobs_folder(self) -> Path:
        """The folder for a cluster's jobs."""
        return self.path / "jobs"

    @property
    def tables_folder(self) -> Path:
        """The folder for the data frames that a Python caller gave."""
        return self.path / "tables"

    def scan_files(self) -> Iterator[Path]:
        """Yield each file that has a scan's header: those of voxels, and then the summaries."""
        yield from (self.path / "scans").glob("*.parquet")
        yield from self.summary_files()

    def voxel_folders(self) -> list[Path]:
        """Return the folders that hold voxel series, or Step 1's work on them."""
        folders = (self.path / name for name in ("scans", "fits", "pairs"))
        return [folder for folder in folders if any(folder.rglob("*.parquet"))]

    def pairs_files(self) -> list[Path]:
        """Return all the files of pair statistics."""
        return sorted(self.path.glob(f"pairs/{'[0-9a-f]' * 16}/*.parquet"))

    def has_fits(self) -> bool:
        """Return whether any Step 1 fit is stored, up to date or not."""
        return any((self.path / "fits").glob(f"*-{'[0-9a-f]' * 8}/*.parquet"))

    def scan_file(self, name: str) -> Path:
        """Return the path of a scan's voxel series."""
        return self.path / "scans" / f"{file_name(name)}.parquet"

    def summary_file(self, name: str, min_distances: Sequence[float]) -> Path:
        """Return the path of a scan's summary that has far pairs at just these distances."""
        kind = "-".join(f"{mm:g}" for mm in min_distances) + "mm" if min_distances else "means"
        return self.path / "summaries" / kind / f"{file_name(name)}.parquet"

    def summary_files(self, name: str | None = None) -> list[Path]:
        """Return the summaries that there are of one scan, or of all."""
        folders = sorted((self.path / "summaries").glob("*/"))
        if name is None:
            return [path for folder in folders for path in sorted(folder.glob("[!.]*.parquet"))]
        return [path for own in folders if (path := own / f"{file_name(name)}.parquet").exists()]

    def failure_file(self, name: str) -> Path:
        """Return the path of the record of why a scan could not be extracted."""
        return self.path / "scans" / f"{file_name(name)}.failed.json"

    def parcels_file(self, key: str) -> Path:
        """Return the path of the atlas on one grid. `key` is from `Cohort.parcels_key`."""
        return self.path / "parcels" / f"{key}.parquet"

    def mesh_file(self, key: str) -> Path:
        """Return the path of the mesh that goes with a surface's parcels."""
        return self.path / "parcels" / f"{key}-mesh.parquet"

    def distances_file(self, key: str, roi: int, near: bool) -> Path:
        """Return the path of one region's geodesics, or of those that are exact only if near."""
        return self.path / "distances" / key / f"{roi}{'-near' if near else ''}.parquet"

    def fit_file(self, group: str, roi: int) -> Path:
        """Return the path of one region's Step 1 fit in one group."""
        return self.path / "fits" / file_name(group) / f"{roi}.parquet"

    def pairs_file(self, selection: str, chunk: int) -> Path:
        """Return the path of a selection's pair statistics for one chunk of rows."""
        return self.path / "pairs" / selection / f"{chunk}.parquet"

    def results_folder(self, name: str) -> Path:
        """Return the folder of the analysis that has this --name."""
        return self.path / "results" / name

    def shards_folder(self, name: str) -> Path:
        """Return the folder of the shards of `regress` that have this --name."""
        return self.path / "shards" / name

    def shard_names(self) -> list[str]:
        """Return the names of the analyses whose shards have not been gathered, in order."""
        return sorted(path.name for path in (self.path / "shards").glob("[!.]*/"))

    def result_names(self) -> list[str]:
        """Return the names of the run's analyses, in order."""
        folders = (self.path / "results").glob("[!.]*")
        return sorted(path.name for path in folders if path.is_dir())

    def sweep(self, *folders: str) -> None:
        """Delete what killed writers left at the top and in these folders, and look no further."""
        sweep(self.path, below=False)
        for name in folders:
            sweep(self.path / name)

    def record(self) -> RunRecord:
        """Return the content of `run.json`. Raise `VoxfcError` if it is missing or damaged."""
        extract = command("extract", "MANIFEST", "--atlas", "ATLAS", "--out", self.path)
        again = f"Run `{extract}` again, as you first did."
        if record := _read_own(self.record_file, RunRecord, again):
            return record
        if (self.path / "parcels").is_dir() and any(self.scan_files()):
            raise VoxfcError(f"{self.path} has lost its {self.record_file.name}. {again}")
        raise VoxfcError(f"{self.path} holds no voxfc run. Check the path, or run `{extract}`.")

    def covariance_record(self) -> CovarianceRecord | None:
        """Return the settings of `estimate-cov`, or None if it has not been started."""
        path, estimate = self.covariance_record_file, command("estimate-cov", self.path)
        again = f"Run `{estimate}` again, with the settings you first used."
        record = _read_own(path, CovarianceRecord, again)
        if record is None and self.has_fits():
            raise VoxfcError(
                f"{self.path} has lost its {path.name}, which says who is grouped and who is left "
                f"out. {again}"
            )
        return record


def _read_own(path: Path, kind: type[Kind], remedy: str) -> Kind | None:
    """Return a record, or None if its file is missing or someone else's. Raise if it is damaged."""
    try:
        return read_json(path, kind)
    except Damaged:
        if is_foreign(path):
            return None
        raise Damaged(path, remedy) from None


def describe_run(run: RunFolder) -> None:
    """Write dataset_description.json and .bidsignore, by which BIDS tools know the run.

    A description that is already there stays, since people add their authors and licence to it.
    """
    if not os.path.lexists(path := run.path / "dataset_description.json"):
        write_text(path, json.dumps(DESCRIPTION, indent=1) + "\n", keep_existing=True)
    _extend_bidsignore(run.path / ".bidsignore")


def _extend_bidsignore(path: Path) -> None:
    """Add the patterns that a .bidsignore lacks, and keep every byte that it has.

    They go first, because a later line overrules an earlier one, and the user's should.
    """
    if path.is_symlink() or path.is_dir():  # DataLad's, or shared with other data sets
        return
    content = path.read_bytes() if path.exists() else b""
    mark = BOM_UTF8 if content.startswith(BOM_UTF8) else b""
    content = content.removeprefix(mark)
    present = {line.strip() for line in content.splitlines()}
    if lacking := [f"{line}\n" for line in NOT_BIDS if line.encode() not in present]:
        write_bytes(path, mark + "".join(lacking).encode() + content)
