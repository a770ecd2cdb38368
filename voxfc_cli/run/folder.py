"""The run folder: where each artifact lives, and the two records of settings.

The run folder's dataset_description.json, by which BIDS tools know what made it.
"""

import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from voxfc_cli import __version__
from voxfc_cli.errors import VoxfcError, command
from voxfc_cli.files import file_name, sweep, write_text
from voxfc_cli.inputs.images.surfaces import Surface
from voxfc_cli.inputs.sources import Source
from voxfc_cli.records import Record
from voxfc_cli.run.artifacts import WHOLE, Artifact, Damaged, is_foreign, read_json
from voxfc_cli.settings import CovarianceSettings, ExtractSettings


class Region(Record):
    label: int
    name: str
    centre_mm: list[float] | None  # None where the image lacks the label


class ManifestCopy(Record):
    path: str
    columns: dict[str, list[str]]
    lines: list[int]
    separator: str


class SurfaceRecord(Record):
    grid: Surface
    mesh: str  # a template's name, or else its files'
    family: str | None


class RunRecord(Artifact):
    """`run.json`. Its paths are relative to the run folder."""

    settings: Annotated[ExtractSettings, WHOLE]
    fingerprint: str
    sources: dict[str, Source]  # the atlas's files, by their role
    warnings: list[str]
    regions: list[Region]
    label_columns: dict[str, list[str]] | None = None  # the label table's, for those regions
    surface: SurfaceRecord | None = None
    manifest: ManifestCopy


class CovarianceRecord(Artifact):
    """`covariance.json`."""

    settings: Annotated[CovarianceSettings, WHOLE]
    fingerprint: str


class TablesHeader(CovarianceRecord):
    """That of the three tables of Step 1."""

    complete: bool


class Submitted(Artifact):
    jobs: list[str]


@dataclass(frozen=True)
class RunFolder:
    path: Path

    @property
    def record_file(self) -> Path:
        return self.path / "run.json"

    @property
    def covariance_record_file(self) -> Path:
        return self.path / "covariance.json"

    @property
    def covariance_file(self) -> Path:
        return self.path / "covariance.parquet"

    @property
    def diagnostics_file(self) -> Path:
        return self.path / "diagnostics.parquet"

    @property
    def coverage_file(self) -> Path:
        return self.path / "coverage.parquet"

    @property
    def step_one_tables(self) -> tuple[Path, Path, Path]:
        return self.covariance_file, self.diagnostics_file, self.coverage_file

    @property
    def jobs_folder(self) -> Path:
        return self.path / "jobs"

    @property
    def tables_folder(self) -> Path:
        """Where the data frames that a Python caller gave are kept."""
        return self.path / "tables"

    @property
    def scans_folder(self) -> Path:
        return self.path / "scans"

    @property
    def fits_folder(self) -> Path:
        return self.path / "fits"

    def scan_files(self) -> Iterator[Path]:
        return self.scans_folder.glob("*.parquet")

    def pairs_files(self) -> list[Path]:
        return sorted(self.path.glob(f"pairs/{'[0-9a-f]' * 16}/*.parquet"))

    def has_fits(self) -> bool:
        return any(self.fits_folder.glob(f"*-{'[0-9a-f]' * 8}/*.parquet"))

    def scan_file(self, name: str) -> Path:
        return self.scans_folder / f"{file_name(name)}.parquet"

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
        return self.scans_folder / f"{file_name(name)}.failed.json"

    def parcels_file(self, key: str) -> Path:
        return self.path / "parcels" / f"{key}.parquet"

    def mesh_file(self, key: str) -> Path:
        return self.path / "parcels" / f"{key}-mesh.parquet"

    def distances_file(self, key: str, roi: int) -> Path:
        return self.path / "distances" / key / f"{roi}.parquet"

    def fit_file(self, group: str, roi: int) -> Path:
        return self.fits_folder / file_name(group) / f"{roi}.parquet"

    def pairs_file(self, selection: str, chunk: int) -> Path:
        return self.path / "pairs" / selection / f"{chunk}.parquet"

    def results_folder(self, name: str) -> Path:
        return self.path / "results" / name

    def result_names(self) -> list[str]:
        folders = (self.path / "results").glob("[!.]*")
        return sorted(path.name for path in folders if path.is_dir())

    def sweep(self, *folders: str) -> None:
        """Delete what killed writers left at the top and in these folders, and look no further."""
        sweep(self.path, below=False)
        for name in folders:
            sweep(self.path / name)

    def record(self) -> RunRecord:
        extract = command("extract", "MANIFEST", "--atlas", "ATLAS", "--out", self.path)
        again, record = f"Run `{extract}` again, as you first did.", None
        try:
            record = read_json(self.record_file, RunRecord)
        except Damaged as error:
            if not is_foreign(error.path):
                raise Damaged(error.path, again) from None
        if record is None and (self.path / "parcels").is_dir() and any(self.scan_files()):
            raise VoxfcError(f"{self.path} has lost its {self.record_file.name}. {again}")
        if record is None:
            raise VoxfcError(f"{self.path} holds no voxfc run. Check the path, or run `{extract}`.")
        return record

    def covariance_record(self) -> CovarianceRecord | None:
        """The settings of `estimate-cov`, once it has been started."""
        path, record = self.covariance_record_file, None
        again = (
            f"Run `{command('estimate-cov', self.path)}` again, with the settings you first used."
        )
        try:
            record = read_json(path, CovarianceRecord)
        except Damaged:
            if not is_foreign(path):
                raise Damaged(path, again) from None
        if record is None and self.has_fits():
            raise VoxfcError(
                f"{self.path} has lost its {path.name}, which says who is grouped and who is left "
                f"out. {again}"
            )
        return record


DESCRIPTION = {
    "Name": "Covariate effects on functional connectivity",
    "BIDSVersion": "1.10.0",
    "DatasetType": "derivative",
    "GeneratedBy": [
        {
            "Name": "voxfc",
            "Version": __version__,
            "Description": "run.json and each results/*/analysis.json have the settings.",
        }
    ],
    "HowToAcknowledge": "Each results/*/report.html ends with its methods and references.",
}


def describe_run(run: RunFolder) -> None:
    """One that is there stays, since people add their authors and licence to it."""
    if not os.path.lexists(path := run.path / "dataset_description.json"):
        write_text(path, json.dumps(DESCRIPTION, indent=1) + "\n", keep_existing=True)
