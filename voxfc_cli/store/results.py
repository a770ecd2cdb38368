"""One analysis's folder, which is there whole or not at all. Its record lists every file's CRC."""

import errno
import os
import shutil
from collections.abc import Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from isal import isal_zlib

from voxfc_cli.errors import WorkFailed
from voxfc_cli.files import fingerprint, is_abandoned, private_name, writing
from voxfc_cli.store.artifacts import intact_json, write_json
from voxfc_cli.store.columns import matrix_sidecar, table_sidecar
from voxfc_cli.store.frames import read_frame, skim_frame, write_frame
from voxfc_cli.store.result_files import MARKS, Part, is_sidecar, matrix_files, recognised
from voxfc_cli.store.result_records import (
    AnalysisRecord,
    Provenance,
    ReportRecord,
    Summary,
    TableHeader,
)

if TYPE_CHECKING:
    import pandas as pd

    from voxfc_cli.store.pconn import SurfaceRegions


@dataclass(frozen=True)
class Results:
    """What an analysis stores. `tables` has each of TABLES, and may have OPTIONAL_TABLES."""

    tables: dict[str, "pd.DataFrame"]
    matrices: dict[str, "pd.DataFrame"]
    summary: Summary
    surface: "SurfaceRegions | None" = None


def _checksum(path: Path) -> int:
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            checksum = isal_zlib.crc32(block, checksum)
    return checksum


def _beside_tables(results: Results, matrix_names: list[str]) -> Iterator[tuple[str, bytes]]:
    """The sidecars and CIFTI matrices, by their files' names."""
    for name, frame in results.tables.items():
        yield f"{name}.json", table_sidecar(name, frame.columns).encode()
    pconn = None
    for file, (name, frame) in zip(matrix_names, results.matrices.items(), strict=True):
        stem, regions = file.removesuffix(".tsv"), list(frame.columns[1:])
        yield f"{stem}.json", matrix_sidecar(name, regions).encode()
        if results.surface:
            from voxfc_cli.store.pconn import PconnFiles

            pconn = pconn or PconnFiles(results.surface, regions)
            yield f"{stem}.pconn.nii", pconn.of(frame.iloc[:, 1:].to_numpy(float))


def _move_files(source: Path, target: Path, names: Collection[str]) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(source / name, target / name)


def _files_in(folder: Path) -> list[str]:
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return [path.relative_to(folder).as_posix() for path in paths]


@dataclass(frozen=True)
class ResultsFolder:
    path: Path

    @property
    def report_file(self) -> Path:
        return self.path / "report.html"

    @property
    def figures_folder(self) -> Path:
        return self.path / "figures"

    def record_file(self, part: Part) -> Path:
        return self.path / f"{part}.json"

    def is_of_report(self, path: Path) -> bool:
        """Whether writing the report may change this file or folder, which is an absolute path."""
        own = self.path, self.report_file, self.record_file("report")
        return path in map(Path.absolute, own) or path.is_relative_to(
            self.figures_folder.absolute()
        )

    def record(self) -> AnalysisRecord | None:
        return intact_json(self.record_file("analysis"), AnalysisRecord)

    def finished_record(self) -> AnalysisRecord:
        """That of results which have just been made or found up to date."""
        if (record := self.record()) is None:
            raise WorkFailed(f"Another command is replacing {self.path}. Run this one again.")
        return record

    def report_record(self) -> ReportRecord | None:
        return intact_json(self.record_file("report"), ReportRecord)

    def read(self, name: str) -> "pd.DataFrame":
        return read_frame(self.path / f"{name}.parquet")

    def skim(self, name: str, terms: Collection[str] = ()) -> "pd.DataFrame":
        return skim_frame(self.path / f"{name}.parquet", terms)

    def listed(self, part: Part) -> dict[str, int]:
        """The files of a part's record. Any that would lie outside the folder are not believed."""
        record = self.record() if part == "analysis" else self.report_record()
        files, inside = record.files if record else {}, self.path.resolve()
        return {k: v for k, v in files.items() if inside in (self.path / k).resolve().parents}

    def missing_files(self, part: Part) -> list[str]:
        return [name for name in self.listed(part) if not (self.path / name).is_file()]

    def altered_files(self, part: Part) -> list[str]:
        there = {k: v for k, v in self.listed(part).items() if (self.path / k).is_file()}
        return [name for name, value in there.items() if _checksum(self.path / name) != value]

    def unlisted_files(self, part: Part, own: bool) -> list[str]:
        """Those with one of voxfc's names: its `own`, as a kill leaves them, or someone else's."""
        listed = self.listed(part)
        known = {*listed, *[self.record_file(part).name] * bool(listed)}
        found = recognised(self.path, part)
        return [name for name, is_own in found.items() if is_own == own and name not in known]

    def _delete(self, part: Part, keep: Collection[str] = ()) -> None:
        """The record goes last, so that a kill leaves no file that nothing knows for voxfc's."""
        record = self.record_file(part).name
        names = [*self.listed(part), *self.unlisted_files(part, own=True)]
        names += [record] * bool(self.listed(part))
        for name in sorted(set(names) - set(keep), key=lambda k: (k == record, ".tsv" not in k)):
            (self.path / name).unlink(missing_ok=True)

    def _checksums(self, names: Collection[str]) -> dict[str, int]:
        return {name: _checksum(self.path / name) for name in names}

    def _fill(
        self, results: Results, provenance: Provenance, threads: int, taken: Collection[str]
    ) -> None:
        from voxfc_cli.store.spreadsheets import write_spreadsheet

        header = TableHeader(settings=provenance.settings, fingerprint=provenance.fingerprint)
        matrices = dict(zip(matrix_files(results.matrices), results.matrices.values(), strict=True))
        with ThreadPoolExecutor(threads) as pool:  # Arrow does this work outside Python's lock
            writes = []
            for name, frame in results.tables.items():
                path = self.path / f"{name}.parquet"
                writes.append(pool.submit(write_frame, path, frame, header))
                tsv = path.with_suffix(".tsv")
                writes.append(pool.submit(write_spreadsheet, tsv, frame, "", threads))
            for name, frame in matrices.items():
                writes.append(pool.submit(write_spreadsheet, self.path / name, frame, "NaN"))
        for write in writes:
            write.result()
        tables = [f"{name}.{kind}" for name in results.tables for kind in ("parquet", "tsv")]
        files = self._checksums([*tables, *matrices])
        for name, content in _beside_tables(results, list(matrices)):
            if name not in taken:
                with writing(self.path / name):  # the whole folder is still out of sight
                    (self.path / name).write_bytes(content)
                files[name] = isal_zlib.crc32(content)
        record = AnalysisRecord(**dict(provenance), **dict(results.summary), files=files)
        write_json(self.record_file("analysis"), record)

    def write(self, results: Results, provenance: Provenance, threads: int) -> None:
        """Replace what voxfc wrote here, out of sight, and keep whatever else the folder holds."""
        staged = ResultsFolder(private_name(self._place))
        try:
            staged._fill(results, provenance, threads, self._users_sidecars())
            with writing(self.path):
                self._publish(staged.path)
        finally:
            shutil.rmtree(staged.path, ignore_errors=True)

    def _users_sidecars(self) -> set[str]:
        folders = [self, *map(ResultsFolder, self.set_aside_folders())]
        return {
            name
            for folder in folders
            for own in [{*folder.listed("analysis"), *recognised(folder.path, "analysis")}]
            for name in _files_in(folder.path)
            if is_sidecar(name) and name not in own
        }

    @property
    def _place(self) -> Path:
        return self.path.resolve() if self.path.is_symlink() else self.path

    @property
    def _aside_ending(self) -> str:
        return f"{fingerprint(self.path.name)}.aside"

    def _set_aside(self) -> "ResultsFolder | None":
        """Hide the folder, if there is one, and empty it of voxfc's files."""
        aside = ResultsFolder(private_name(self._place, self._aside_ending))
        if not self._place.is_dir():
            return None
        try:
            os.rename(self._place, aside.path)
        except FileNotFoundError:  # another writer was quicker
            return None
        for part in MARKS:
            aside._delete(part)
        return aside

    def _publish(self, whole: Path) -> None:
        """The folder itself is used again, so that its permissions stay, and any shell in it."""
        if aside := self._set_aside():
            # The record goes first, so that after a kill it shows which files are voxfc's.
            names = sorted(_files_in(whole), key=lambda name: name != "analysis.json")
            _move_files(whole, aside.path, names)
            whole = aside.path
        displaced = []
        while True:
            try:
                os.rename(whole, self._place)
                break
            except OSError as error:
                if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                    raise
                displaced.append(self._set_aside())  # another writer finished meanwhile
        for folder in filter(None, displaced):
            self._take_back(folder)
        self.recover()

    def set_aside_folders(self) -> list[Path]:
        """Where a killed writer left this folder, with anything of the user's that was in it."""
        return sorted(filter(is_abandoned, self._place.parent.glob(f".*.{self._aside_ending}")))

    def recover(self) -> None:
        """Bring the user's files back from those, once there are results again."""
        for path in self.set_aside_folders():
            with suppress(FileNotFoundError):  # another writer is doing the same
                self._take_back(ResultsFolder(path))

    def _take_back(self, aside: "ResultsFolder") -> None:
        for part in MARKS:
            aside._delete(part)
        names = _files_in(aside.path)
        free = [name for name in names if not os.path.lexists(self.path / name)]
        _move_files(aside.path, self.path, free)
        if free == names:
            shutil.rmtree(aside.path, ignore_errors=True)

    def finish_report(self, name: str, of_results: str, files: list[Path]) -> None:
        """Record the files that were just written, and delete those of an earlier report."""
        names = [path.relative_to(self.path).as_posix() for path in files]
        self._delete("report", keep=names)
        record = ReportRecord(
            settings={"name": name}, fingerprint=of_results, files=self._checksums(names)
        )
        write_json(self.record_file("report"), record)
