"""One analysis's folder. Its record is written last and lists every file with a checksum."""

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from isal import isal_zlib

from voxfc_cli.files import file_name
from voxfc_cli.store.artifacts import Header, read_table, write_json, write_parquet
from voxfc_cli.store.run import unless_damaged

if TYPE_CHECKING:
    import pandas as pd


def _checksum(path: Path) -> int | None:
    checksum = 0
    try:
        with path.open("rb") as file:
            while block := file.read(1 << 22):
                checksum = isal_zlib.crc32(block, checksum)
    except OSError:
        return None
    return checksum


def write_frame(path: Path, frame: "pd.DataFrame", header: Header) -> None:
    """Write a table for people to open. Categories become plain text, and NaN becomes null."""
    import pyarrow as pa

    table = pa.Table.from_pandas(frame, preserve_index=False)
    plain = [
        pa.field(f.name, pa.string())
        if pa.types.is_dictionary(f.type) or pa.types.is_null(f.type)
        else f
        for f in table.schema
    ]
    starts = range(0, max(len(table), 1), 200_000)
    write_parquet(
        path, (table.slice(start, 200_000).cast(pa.schema(plain)) for start in starts), header
    )


@dataclass(frozen=True)
class ResultsFolder:
    path: Path

    @property
    def report_file(self) -> Path:
        return self.path / "report.html"

    @property
    def figures_folder(self) -> Path:
        return self.path / "figures"

    def table_file(self, name: str) -> Path:
        return self.path / f"{name}.parquet"

    def record(self, of: str = "analysis") -> Header | None:
        """The record of the analysis or of its report, if that was finished."""
        return unless_damaged(self.path / f"{of}.json")

    def altered_files(self, record: Header) -> list[str]:
        return [
            name for name, value in record["files"].items() if _checksum(self.path / name) != value
        ]

    def read(self, name: str) -> "pd.DataFrame":
        return read_table(self.table_file(name))[0].to_pandas()

    def _finish(self, of: str, record: Header, files: list[Path]) -> None:
        checksums = {path.relative_to(self.path).as_posix(): _checksum(path) for path in files}
        write_json(self.path / f"{of}.json", record | {"files": checksums})

    def _withdraw(self, of: str, keep: list[Path]) -> None:
        """Take back a record, and delete the files that it lists and will not be written anew."""
        old = self.record(of)
        (self.path / f"{of}.json").unlink(missing_ok=True)
        for path in (self.path / name for name in (old["files"] if old else ())):
            if path not in keep and self.path.resolve() in path.resolve().parents:
                path.unlink(missing_ok=True)

    def write(
        self,
        tables: dict[str, "pd.DataFrame"],
        matrices: dict[str, "pd.DataFrame"],
        record: Header,
        threads: int,
    ) -> None:
        from voxfc_cli.store.spreadsheets import write_spreadsheet

        files = [self.path / f"{name}.{kind}" for name in tables for kind in ("parquet", "tsv")]
        stems = [re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_") for name in matrices]
        folded = [stem.lower() for stem in stems]
        for name, stem in zip(matrices, stems, strict=True):
            clear = folded.count(stem.lower()) == 1 and len(stem) < 100
            files.append(self.path / "matrices" / f"{stem if clear else file_name(name)}.tsv")
        self._withdraw("report", [])
        self._withdraw("analysis", files)
        header = {key: record[key] for key in ("settings", "fingerprint")}
        with ThreadPoolExecutor(threads) as pool:  # Arrow does this work outside Python's lock
            writes = []
            for name, frame in tables.items():
                writes.append(pool.submit(write_frame, self.table_file(name), frame, header))
                writes.append(pool.submit(write_spreadsheet, self.path / f"{name}.tsv", frame))
            for path, frame in zip(files[2 * len(tables) :], matrices.values(), strict=True):
                writes.append(pool.submit(write_spreadsheet, path, frame, missing="NaN"))
        for write in writes:
            write.result()
        self._finish("analysis", record, files)

    def finish_report(self, record: Header, files: list[Path]) -> None:
        self._withdraw("report", files)
        self._finish("report", record, files)
