"""A study's folder: replicates in small batches, so that a study resumes, and their summary."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from voxfc_cli.store.artifacts import Header, intact_header, read_table, write_parquet
from voxfc_cli.store.spreadsheets import write_spreadsheet


@dataclass(frozen=True)
class StudyFolder:
    path: Path

    def _file(self, scenario: str, method: str, batch: int) -> Path:
        return self.path / "replicates" / scenario / method / f"{batch:05d}.parquet"

    def header(self, scenario: str, method: str, batch: int) -> Header | None:
        return intact_header(self._file(scenario, method, batch), verify=True)

    def headers(self, scenario: str) -> dict[Path, Header]:
        """The header of each undamaged batch of a scenario, by its file."""
        paths = sorted((self.path / "replicates" / scenario).glob("*/*.parquet"))
        return {path: header for path in paths if (header := intact_header(path))}

    def write_batch(self, rows: pd.DataFrame, batch: int, header: Header) -> None:
        path = self._file(rows.scenario.iloc[0], rows.method.iloc[0], batch)
        write_parquet(path, [pa.Table.from_pandas(rows, preserve_index=False)], header)

    def read_all(self) -> tuple[pd.DataFrame, dict[str, Header]]:
        """Every replicate in the folder, and each scenario's settings."""
        frames, settings = [], {}
        for path in sorted(self.path.glob("replicates/*/*/*.parquet")):
            table, header = read_table(path)
            frames.append(table.to_pandas())
            settings[path.parent.parent.name] = header["settings"]
        return pd.concat(frames, ignore_index=True), settings

    def write_summary(self, summary: pd.DataFrame, header: Header) -> None:
        table = pa.Table.from_pandas(summary, preserve_index=False)
        write_parquet(self.path / "summary.parquet", [table], header)
        write_spreadsheet(self.path / "summary.tsv", summary)
