"""A study's folder: replicates in small batches, so that a study resumes, and their summary."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pyarrow as pa

from voxfc_cli.store.artifacts import Artifact, Flags, intact_header, read_table, write_parquet
from voxfc_cli.store.ownership import is_foreign, start_of
from voxfc_cli.store.spreadsheets import write_spreadsheet


class StudyHeader(Artifact):
    settings: Flags  # of one scenario; in the summary, of each by its name
    fingerprint: str
    replicates: int = 0  # in a batch


@dataclass(frozen=True)
class StudyFolder:
    path: Path

    @property
    def summary_file(self) -> Path:
        return self.path / "summary.parquet"

    def figure_file(self, term: str) -> Path:
        return self.path / "figures" / f"{term}.png"

    def batch_file(self, scenario: str, method: str, batch: int) -> Path:
        return self.path / "replicates" / scenario / method / f"{batch:05d}.parquet"

    def foreign_files(self, terms: Iterable[str]) -> list[Path]:
        """What has the name of a study's summary or figures, and came from elsewhere."""
        has_study, table = (
            (self.path / "replicates").is_dir(),
            self.summary_file.with_suffix(".tsv"),
        )
        marks = {table: b"scenario\tmethod\tterm\t"}
        marks |= {self.figure_file(term): b"Matplotlib" for term in terms}
        return [self.summary_file] * is_foreign(self.summary_file) + [
            path
            for path, mark in marks.items()
            if path.exists() and not (has_study and mark in (start_of(path) or b""))
        ]

    def headers(self, scenario: str) -> dict[Path, StudyHeader]:
        """The header of each undamaged batch of a scenario, by its file."""
        paths = sorted((self.path / "replicates" / scenario).glob("*/*.parquet"))
        return {path: header for path in paths if (header := intact_header(path, StudyHeader))}

    def write_batch(self, rows: pd.DataFrame, batch: int, header: StudyHeader) -> None:
        path = self.batch_file(rows.scenario.iloc[0], rows.method.iloc[0], batch)
        write_parquet(path, [pa.Table.from_pandas(rows, preserve_index=False)], header)

    def read_all(self) -> tuple[pd.DataFrame, Flags]:
        """Every replicate in the folder, and each scenario's settings."""
        frames = []
        settings: Flags = {}
        for path in sorted(self.path.glob("replicates/*/*/*.parquet")):
            table, header = read_table(path, StudyHeader)
            frames.append(table.to_pandas())
            settings[path.parent.parent.name] = header.settings
        return pd.concat(frames, ignore_index=True), settings

    def write_summary(self, summary: pd.DataFrame, header: StudyHeader) -> None:
        table = pa.Table.from_pandas(summary, preserve_index=False)
        write_parquet(self.summary_file, [table], header)
        write_spreadsheet(self.summary_file.with_suffix(".tsv"), summary)
