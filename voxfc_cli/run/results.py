"""One analysis's folder, which is there whole or not at all.

`analysis.json` and `report.json` say what the results were made from, and list each file that
voxfc wrote with its CRC. Those lists alone decide what voxfc may delete or replace.
"""

import errno
import os
import re
import shutil
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, get_args

import pyarrow as pa
from isal import isal_zlib

from voxfc_cli.errors import VoxfcError, WorkFailed, some
from voxfc_cli.files import (
    fingerprint,
    free_name,
    is_abandoned,
    private_name,
    write_bytes,
    writing,
)
from voxfc_cli.inputs.sources import Source
from voxfc_cli.records import Record
from voxfc_cli.results import Overview, Results
from voxfc_cli.run.artifacts import (
    WHOLE,
    Artifact,
    Checked,
    Flags,
    Kind,
    file_crc,
    intact_json,
    is_foreign,
    open_parquet,
    read_frame,
    refuse_to_replace,
    start_of,
    write_json,
)
from voxfc_cli.settings import CovarianceSettings, ExtractSettings, MethodName, RegressSettings

if TYPE_CHECKING:
    import pandas as pd

    from voxfc_cli.arrays import Array
    from voxfc_cli.run.pconn import SurfaceRegions

StoredSettings = Annotated[RegressSettings, WHOLE]  # less the name, which is the folder's
Part = Literal["analysis", "report"]
PAGE_MARK = b"<title>voxfc: "
MATRIX_NAME = re.compile(rf"matrices/({'|'.join(get_args(MethodName))})_[\w-]+\.tsv")


class TableHeader(Artifact):
    """The header of each parquet table of results."""

    settings: StoredSettings
    fingerprint: str


class Provenance(Artifact):
    """What an analysis was made from.

    Paths are relative to the run folder, but for those in `commands`.
    """

    settings: StoredSettings
    columns: list[str]  # the covariates that the formula uses
    used: dict[str, str] = {}  # a hash of each kind of value that went in
    fits: str | None = None
    lacking_fits: list[str] = []
    revision: int | None = None
    fingerprint: str
    extract_settings: Annotated[ExtractSettings, WHOLE]
    covariance_settings: Annotated[CovarianceSettings, WHOLE]
    input_warnings: list[str]
    commands: list[str]
    versions: dict[str, str]
    # Older releases stored these in place of `used`.
    inputs: str | None = None
    covariates_source: Source | None = None
    visits: str | None = None
    networks_stamp: str | None = None
    motion_stamp: str | None = None


class ScansUsed(Record):
    """What the report says of the scans and fits behind an analysis."""

    n_scans: int
    n_censored: int | None = None
    removed_cosines: bool | None = None
    volumes: tuple[int, int]  # the fewest and the most in a scan
    used_fits: bool = True
    straight_regions: list[int] = []  # cortical ones whose distances are not geodesic
    misfits: list[tuple[str, int]] = []  # the groups and regions that the correlogram contradicts


class AnalysisRecord(ScansUsed, Overview, Provenance):
    """The content of `analysis.json`."""

    files: dict[str, int]  # the CRC of each


# Raises `VoxfcError` if the results with this record must not be replaced.
Guard = Callable[[AnalysisRecord], None]


REPORT_LAYOUT = 1  # raised to have `report` write anew the pages that are otherwise up to date


class ReportRecord(Artifact):
    """The content of `report.json`."""

    settings: Flags
    fingerprint: str  # that of the results
    files: dict[str, int]
    layout: int = 0


def _with_categories(table: pa.Table) -> pa.Table:
    is_text = [field.type in (pa.string(), pa.large_string()) for field in table.schema]
    columns = [
        k.dictionary_encode() if text else k for k, text in zip(table.columns, is_text, strict=True)
    ]
    return pa.table(columns, table.column_names)


def _move_files(source: Path, target: Path, names: Collection[str]) -> None:
    for name in names:
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        os.replace(source / name, target / name)


def _files_in(folder: Path) -> list[str]:
    paths = (path for path in folder.rglob("*") if path.is_symlink() or not path.is_dir())
    return [path.relative_to(folder).as_posix() for path in paths]


@dataclass(frozen=True)
class ResultsFolder:
    """The folder of one analysis. Its two parts, analysis and report, each have a record."""

    path: Path

    @property
    def report_file(self) -> Path:
        """The report's page."""
        return self.path / "report.html"

    def record_file(self, part: Part) -> Path:
        """Return the path of a part's record."""
        return self.path / f"{part}.json"

    def record(self) -> AnalysisRecord | None:
        """Return the analysis's record, or None if it is missing or damaged."""
        return intact_json(self.record_file("analysis"), AnalysisRecord)

    def finished_record(self) -> AnalysisRecord:
        """Return the record of results that have just been made or found up to date."""
        if (record := self.record()) is None:
            raise WorkFailed(f"Another command is replacing {self.path}. Run this one again.")
        return record

    def report_record(self) -> ReportRecord | None:
        """Return the report's record, or None if it is missing or damaged."""
        return intact_json(self.record_file("report"), ReportRecord)

    def read(self, name: str) -> "pd.DataFrame":
        """Read one table of results, such as "coefficients"."""
        return read_frame(self.path / f"{name}.parquet")

    def skim(
        self, name: str, terms: Collection[str] = (), columns: Collection[str] = ()
    ) -> "pd.DataFrame":
        """Read part of a table that may be long, with only these terms if any are given.

        Args:
            name: The table's.
            terms: Those whose rows are kept. By default, all.
            columns: Those to read if the table has them, with their text as categories. By
                default, all but the regions' names.
        """
        import pyarrow.compute as pc

        with open_parquet(self.path / f"{name}.parquet", Artifact) as (file, _):
            every, parts = file.schema_arrow.names, []
            wanted = [k for k in every if (k in columns if columns else not k.endswith("_name"))]
            for group in range(file.num_row_groups):
                part = file.read_row_group(group, wanted)
                if terms:
                    part = part.filter(pc.is_in(part["term"], pa.array(terms)))
                parts.append(_with_categories(part) if columns else part)
        table, parts = pa.concat_tables(parts), []
        return table.to_pandas(self_destruct=True, split_blocks=True)

    def first_term(self) -> str:
        """Return the name of the design's first coefficient."""
        with open_parquet(self.path / "coefficients.parquet", Artifact) as (file, _):
            return str(file.read_row_group(0, ["term"])["term"][0])

    def pairs(self) -> "Array":
        """Return the pairs that were analysed, as pairs × 2 labels."""
        with open_parquet(self.path / "coefficients.parquet", Artifact) as (file, _):
            return file.read(["roi_a", "roi_b"]).to_pandas().drop_duplicates().to_numpy()

    def listed(self, part: Part) -> dict[str, int]:
        """Return the CRC of each file in a part's record, but for any outside the folder."""
        record = self.record() if part == "analysis" else self.report_record()
        files, inside = record.files if record else {}, self.path.resolve()
        folders = {os.path.dirname(name) for name in files}
        own = {
            folder for folder in folders if (self.path / folder).resolve().is_relative_to(inside)
        }
        return {
            k: v for k, v in files.items() if os.path.dirname(k) in own and not k.endswith("..")
        }

    def with_files(self, found: Checked[Kind], part: Part) -> Checked[Kind]:
        """Return the state of a part's record, changed to damaged if the files do not match it."""
        if not found.is_done:
            return found
        faults = {
            "missing": [name for name in self.listed(part) if not (self.path / name).is_file()],
            "altered": self.altered_files(part),
            "of another analysis": self.stray_files(part),
        }
        reasons = [f"{fault}: {some(names, 3)}" for fault, names in faults.items() if names]
        return replace(found, state="damaged", reason="; ".join(reasons)) if reasons else found

    def altered_files(self, part: Part) -> list[str]:
        """Return the listed files whose content is not what voxfc wrote."""
        there = {k: v for k, v in self.listed(part).items() if (self.path / k).is_file()}
        return [name for name, value in there.items() if file_crc(self.path / name) != value]

    def _unlisted(self, part: Part) -> list[str]:
        """Return the folder's files that this part's record does not list."""
        names, listed = _files_in(self.path), self.listed(part)
        known = {*listed, self.record_file(part).name} if listed else set()
        return sorted(set(names) - known)

    def stray_files(self, part: Part) -> list[str]:
        """Return the files that seem to be voxfc's, though no record lists them.

        A lost record leaves such files. They could be taken for results, but cannot be known to
        be voxfc's, so they are moved away and never deleted.
        """
        had_record, names = self.listed(part), self._unlisted(part)
        record = self.record_file(part).name
        is_damaged = record in names and not is_foreign(self.path / record)
        if had_record or self.listed(part):  # another writer may be exchanging the folder
            matrices = filter(MATRIX_NAME.fullmatch, names) if part == "analysis" else ()
            return [k for k in matrices if (start_of(self.path / k) or b"").startswith(b"roi_name")]
        if part == "report":
            is_lost = is_damaged or PAGE_MARK in (start_of(self.report_file) or b"")
            own, folder = {record, self.report_file.name}, "figures/"
        else:
            stems = [path.stem for path in self.path.glob("*.parquet") if not is_foreign(path)]
            is_lost, folder = is_damaged or bool(stems), "matrices/"
            own = {record} | {f"{k}.{kind}" for k in stems for kind in ("parquet", "tsv", "json")}
        return [name for name in names if is_lost and (name in own or name.startswith(folder))]

    def put_away(self, names: Collection[str]) -> Path:
        """Move these files to a new folder inside this one, and return that."""
        target = free_name(self.path / "unlisted")
        with writing(target):
            # What shows the others to be voxfc's goes last, in case of a kill.
            last = (".parquet", ".html")
            _move_files(self.path, target, sorted(names, key=lambda name: name.endswith(last)))
        return target

    def _refuse_to_replace(self, part: Part, names: Collection[str], otherwise: str) -> None:
        """Raise `VoxfcError` if a file that the part does not list has one of these names."""
        in_the_way = (self.path / name for name in self._unlisted(part) if name in names)
        refuse_to_replace(filter(os.path.lexists, in_the_way), otherwise)

    def _delete(self, *parts: Part) -> None:
        """Delete what each record lists, and then the record, so that a kill leaves no stray."""
        for part in parts:
            if listed := self.listed(part):
                for name in [*listed, self.record_file(part).name]:
                    (self.path / name).unlink(missing_ok=True)

    def _fill(
        self,
        results: Results,
        record: AnalysisRecord,
        surface: "SurfaceRegions | None",
        jobs: int | None,
        taken: Collection[str],
    ) -> None:
        """Write every file into this new folder, but no sidecar whose name is `taken`."""
        from voxfc_cli.run.result_files import write_files  # which `extract` does without

        header = TableHeader(settings=record.settings, fingerprint=record.fingerprint)
        files = write_files(self.path, results, header, surface, taken, jobs)
        write_json(self.record_file("analysis"), record.with_(files=files))

    def write(
        self,
        results: Results,
        record: AnalysisRecord,
        surface: "SurfaceRegions | None",
        jobs: int | None,
        overwrite: bool,
        guard: Guard | None = None,
    ) -> None:
        """Replace what voxfc wrote here, out of sight, and keep whatever else the folder holds.

        Args:
            results: The tables and matrices.
            record: What they were made from. It gains the list of files.
            surface: For a surface run, where the regions lie, for the CIFTI matrices.
            jobs: Threads, or None for all the CPUs.
            overwrite: Whether to replace someone else's file that has the name of a table.
            guard: Asked about any results that are here at the moment of replacing them. If it
                raises, they stay.
        """
        staged = ResultsFolder(private_name(self._place))
        folders = [self, *map(ResultsFolder, self.set_aside_folders())]
        taken = {name for folder in folders for name in folder._unlisted("analysis")}
        try:
            staged._fill(results, record, surface, jobs, taken)
            if not overwrite:
                self._refuse_to_replace("analysis", _files_in(staged.path), "add --overwrite")
            with writing(self.path):
                self._publish(staged.path, guard)
        finally:
            shutil.rmtree(staged.path, ignore_errors=True)

    @property
    def _place(self) -> Path:
        """The folder itself, or its target if it is a link."""
        return self.path.resolve() if self.path.is_symlink() else self.path

    @property
    def _aside_ending(self) -> str:
        return f"{fingerprint(self.path.name)}.aside"

    def _ask(self, guard: Guard | None) -> None:
        if guard and (record := self.record()):
            guard(record)

    def _set_aside(self, guard: Guard | None) -> "ResultsFolder | None":
        """Hide the folder, if there is one, and empty it of voxfc's files if the guard allows."""
        aside = ResultsFolder(private_name(self._place, self._aside_ending))
        if not self._place.is_dir():
            return None
        self._ask(guard)
        with suppress(OSError):  # with its old time, the hidden folder would pass for abandoned
            os.utime(self._place)
        try:
            os.rename(self._place, aside.path)
        except FileNotFoundError:  # another writer was quicker
            return None
        try:
            aside._ask(guard)  # another writer may have finished since the guard was last asked
        except VoxfcError:
            if not self._move_in(aside.path):
                self._take_back(aside)
            raise
        aside._delete("analysis", "report")
        return aside

    def _move_in(self, folder: Path) -> bool:
        """Rename a folder to this one, and return False if another writer's is in the way."""
        try:
            os.rename(folder, self._place)
        except OSError as error:
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST):
                raise
            return False
        return True

    def _publish(self, whole: Path, guard: Guard | None) -> None:
        """Put a finished folder of results in this one's place.

        An existing folder is used again, so that its permissions stay, and any shell in it. No
        lock is needed: a rename never replaces a folder that holds files, so a writer always
        meets the results of one that finished before it.
        """
        if aside := self._set_aside(guard):
            # The record goes first, so that after a kill it shows which files are voxfc's.
            names = sorted(_files_in(whole), key=lambda name: name != "analysis.json")
            _move_files(whole, aside.path, names)
            whole = aside.path
        displaced = []
        try:
            while not self._move_in(whole):
                displaced.append(self._set_aside(guard))
        except VoxfcError:  # the other writer's results stay, and the user's files join them
            for folder in filter(None, [aside, *displaced]):
                self._take_back(folder)
            raise
        for folder in filter(None, displaced):
            self._take_back(folder)
        self.recover()

    def set_aside_folders(self) -> list[Path]:
        """Return where killed writers left this folder, with any files of the user's in it."""
        return sorted(filter(is_abandoned, self._place.parent.glob(f".*.{self._aside_ending}")))

    def recover(self) -> None:
        """Bring the user's files back from `set_aside_folders`, once there are results again."""
        for path in self.set_aside_folders():
            with suppress(FileNotFoundError):  # another writer is doing the same
                self._take_back(ResultsFolder(path))

    def _take_back(self, aside: "ResultsFolder") -> None:
        """Move the user's files back from a folder that was set aside, if their names are free."""
        aside._delete("analysis", "report")
        names = _files_in(aside.path)
        free = [name for name in names if not os.path.lexists(self.path / name)]
        _move_files(aside.path, self.path, free)
        if free == names:
            shutil.rmtree(aside.path, ignore_errors=True)

    def write_report(self, of_results: str, files: dict[str, bytes], overwrite: bool) -> None:
        """Replace the report.

        Args:
            of_results: The fingerprint of the results that it shows.
            files: The content of each file, by its path in this folder.
            overwrite: Whether to replace someone else's file that has one of those names.
        """
        path = self.record_file("report")
        if not overwrite:
            self._refuse_to_replace("report", [path.name, *files], otherwise="")
        self._delete("report")
        checksums = {name: isal_zlib.crc32(content) for name, content in files.items()}
        settings: Flags = {"name": self.path.name}
        # The record goes first, so that after a kill it shows which files are voxfc's.
        record = ReportRecord(
            settings=settings, fingerprint=of_results, files=checksums, layout=REPORT_LAYOUT
        )
        write_json(path, record)
        for name, content in files.items():
            write_bytes(self.path / name, content)
