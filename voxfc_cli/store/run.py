"""The run folder: where each artifact lives, and the two records of settings."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from voxfc_cli.errors import VoxfcError, command
from voxfc_cli.files import file_name
from voxfc_cli.store.artifacts import Damaged, Header, read_json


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
    def jobs_folder(self) -> Path:
        return self.path / "jobs"

    @property
    def scans_folder(self) -> Path:
        return self.path / "scans"

    @property
    def fits_folder(self) -> Path:
        return self.path / "fits"

    def scan_files(self) -> Iterator[Path]:
        return self.scans_folder.glob("*.parquet")

    def has_fits(self) -> bool:
        return any(self.fits_folder.glob("*/*.parquet"))

    def scan_file(self, name: str) -> Path:
        return self.scans_folder / f"{file_name(name)}.parquet"

    def failure_file(self, name: str) -> Path:
        return self.scans_folder / f"{file_name(name)}.failed.json"

    def parcels_file(self, key: str) -> Path:
        return self.path / "parcels" / f"{key}.parquet"

    def fit_file(self, group: str, roi: int) -> Path:
        return self.fits_folder / file_name(group) / f"{roi}.parquet"

    def pairs_file(self, selection: str, chunk: int) -> Path:
        return self.path / "pairs" / selection / f"{chunk}.parquet"

    def results_folder(self, name: str) -> Path:
        return self.path / "results" / name

    def result_names(self) -> list[str]:
        return sorted(path.name for path in (self.path / "results").glob("*") if path.is_dir())

    def record(self) -> Header:
        """The settings of `extract`, the atlas's regions and a copy of the manifest."""
        extract = command("extract", "MANIFEST", "--atlas", "ATLAS", "--out", self.path)
        try:
            record = read_json(self.record_file)
        except Damaged as error:
            raise Damaged(error.path, f"Run `{extract}` again, as you first did.") from None
        if record is None:
            raise VoxfcError(f"{self.path} holds no voxfc run. Check the path, or run `{extract}`.")
        return record

    def covariance_record(self) -> Header | None:
        """The settings of `estimate-cov`, once it has been started."""
        try:
            return read_json(self.covariance_record_file)
        except Damaged as error:
            again = command("estimate-cov", self.path)
            raise Damaged(
                error.path, f"Run `{again}` again, with the settings you first used."
            ) from None


def unless_damaged(path: Path) -> Header | None:
    """A JSON record, for the stage that is about to write it anew."""
    try:
        return read_json(path)
    except Damaged:
        return None
