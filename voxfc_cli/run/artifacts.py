"""Reading, writing and judging artifacts: the parquet and JSON files of a run.

Each artifact has a format version, says how it was made, and has checksums that show damage.
"""

import errno
import json
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, Literal, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from isal import isal_zlib
from pydantic import Field, JsonValue, PlainSerializer, ValidationError

from voxfc_cli import __version__
from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import atomic, fingerprint, write_text
from voxfc_cli.records import Record

if TYPE_CHECKING:
    import pandas as pd

FORMAT_VERSION = 1
METADATA_KEY = b"voxfc"
# Settings are stored with their defaults, unlike a record's own fields.
WHOLE = PlainSerializer(lambda settings: settings.model_dump(mode="json", exclude={"name"}))
# Some settings only, by name, to be compared and shown but not acted on.
Flags = dict[str, JsonValue]
JSON_START = b'{\n "format_version": '

State = Literal["done", "missing", "stale", "failed", "damaged"]


class Artifact(Record):
    """A JSON file's content, or a parquet file's header."""

    voxfc_version: str = Field(__version__, exclude=True)


Kind = TypeVar("Kind", bound=Artifact)
Key = TypeVar("Key")


class Damaged(VoxfcError):
    """The error for an artifact that is cut off, altered or not voxfc's."""

    def __init__(self, path: Path, remedy: str = "Delete it and run its stage again.") -> None:
        super().__init__(f"{path} is damaged or was edited. {remedy}")
        self.path, self.remedy = path, remedy

    def __reduce__(self) -> tuple[Any, ...]:
        return Damaged, (self.path, self.remedy)


def _seal(record: Artifact) -> dict[str, Any]:
    """Return a record as JSON values, with the versions and a checksum added."""
    content = {"format_version": FORMAT_VERSION, "voxfc_version": __version__} | record.as_json()
    return content | {"checksum": fingerprint(content)}


def _unseal(path: Path, text: bytes, kind: type[Kind]) -> Kind:
    """Parse a sealed record. Raise if it is damaged, or comes from a later voxfc."""
    try:
        content = json.loads(text)
        version, checksum = content["format_version"], content.pop("checksum", None)
        newer = version > FORMAT_VERSION
    except (ValueError, KeyError, TypeError, RecursionError):
        raise Damaged(path) from None
    if newer:
        raise VoxfcError(
            f"{path} has format version {version}, and this voxfc reads up to {FORMAT_VERSION}. "
            "Upgrade voxfc to open it."
        )
    if checksum != fingerprint(content):
        raise Damaged(path)
    try:
        return kind.model_validate(content)
    except ValidationError as error:
        if any(fault["type"] in ("missing", "string_pattern_mismatch") for fault in error.errors()):
            raise Damaged(path) from None  # another artifact, under this one's name
        raise VoxfcError(
            f"{path} was written by a later voxfc, with settings that this one lacks. Upgrade "
            "voxfc to open it."
        ) from None


def write_json(path: Path, record: Artifact, keep_existing: bool = False) -> None:
    """Write a record as a JSON artifact. With `keep_existing`, the first writer wins."""
    write_text(path, json.dumps(_seal(record), indent=1, ensure_ascii=False) + "\n", keep_existing)


def read_json(path: Path, kind: type[Kind]) -> Kind | None:
    """Return a JSON artifact's record, or None if there is no such file.

    Raises:
        Damaged: If the file is cut off, altered, or not a record of this kind.
        VoxfcError: If a later voxfc wrote it.
    """
    try:
        return _unseal(path, path.read_bytes(), kind)
    except (FileNotFoundError, NotADirectoryError):
        return None


def intact_json(path: Path, kind: type[Kind]) -> Kind | None:
    """Return a JSON artifact's record, or None if the file is missing or damaged."""
    try:
        return read_json(path, kind)
    except Damaged:
        return None


def _local(path: Path, mode: str) -> pa.OSFile:
    """Open a local file, lest pyarrow take a colon for a URI or a leading ~ for a home."""
    return pa.OSFile(os.fsencode(path.absolute()), mode)


def write_parquet(
    path: Path, groups: Iterable[pa.Table], header: Artifact, plain: bool = False
) -> None:
    """Write a parquet artifact, whole or not at all.

    Args:
        path: The file.
        groups: One table for each row group, and at least one.
        header: The record to keep in the file's metadata.
        plain: Whether to skip compression and statistics, which do nothing for floats.
    """
    tables = iter(groups)
    first = next(tables)
    options: dict[str, Any] = {
        "use_dictionary": [f.name for f in first.schema if not pa.types.is_floating(f.type)]
    }
    if plain:
        options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    schema = first.schema.with_metadata({METADATA_KEY: json.dumps(_seal(header))})
    with (
        atomic(path) as temporary,
        _local(temporary, "w") as file,
        pa.BufferedOutputStream(file, 1 << 20) as sink,
        pq.ParquetWriter(sink, schema, write_page_checksum=True, **options) as writer,
    ):
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


@contextmanager
def open_unchecked(path: Path, check_pages: bool = False) -> Iterator[pq.ParquetFile]:
    """Open a parquet file without reading its header, and raise any fault as `Damaged`.

    Pages are checked only with `check_pages`, since some readers have checksums of their own.
    """
    try:
        with (
            _local(path, "r") as source,
            pq.ParquetFile(
                source, page_checksum_verification=check_pages, pre_buffer=False
            ) as file,
        ):
            yield file
    except FileNotFoundError:  # pyarrow's does not say which file
        raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), str(path)) from None
    except (PermissionError, MemoryError):
        raise
    except (pa.ArrowException, OSError, KeyError, TypeError, ValueError) as error:
        raise Damaged(path) from error


@contextmanager
def open_parquet(path: Path, kind: type[Kind]) -> Iterator[tuple[pq.ParquetFile, Kind]]:
    """Open a file and its header. The header, and each page that is read, is checked."""
    with open_unchecked(path, check_pages=True) as file:
        yield file, _unseal(path, file.metadata.metadata[METADATA_KEY], kind)


def read_header(path: Path, kind: type[Kind], verify: bool = False) -> Kind | None:
    """Return a parquet file's header, or None if there is no file. `verify` checks each page."""
    try:
        with open_parquet(path, kind) as (file, header):
            if verify:
                for group in range(file.num_row_groups):
                    file.read_row_group(group, use_threads=False)
            return header
    except FileNotFoundError:
        return None


def intact_header(path: Path, kind: type[Kind], verify: bool = False) -> Kind | None:
    """Return a parquet artifact's header, or None if the file is missing or damaged."""
    try:
        return read_header(path, kind, verify)
    except Damaged:
        return None


def read_parquet(path: Path, kind: type[Kind]) -> tuple[pa.Table, Kind]:
    """Return a parquet artifact's table and header, having checked both."""
    with open_parquet(path, kind) as (file, header):
        return file.read(use_threads=False), header


def to_arrow(values: Array) -> pa.Array:
    """Wrap numbers without a copy, and without `pa.array`, which imports pandas."""
    flat = np.ascontiguousarray(values).ravel()
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)]
    )


def from_arrow(column: pa.ChunkedArray, dtype: Any) -> Array:
    """Return the numbers in a column of fixed-width values, as a flat array of `dtype`."""
    parts = []
    for chunk in column.chunks:
        each = chunk.type.byte_width // np.dtype(dtype).itemsize
        start = chunk.offset * chunk.type.byte_width
        parts.append(np.frombuffer(chunk.buffers()[1], dtype, len(chunk) * each, start))
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])


def _plain_schema(table: pa.Table) -> pa.Schema:
    """Return the table's schema, with text for categories and for columns that are all null."""
    is_text = (pa.types.is_dictionary(f.type) or pa.types.is_null(f.type) for f in table.schema)
    fields = zip(table.schema, is_text, strict=True)
    return pa.schema([pa.field(f.name, pa.string()) if text else f for f, text in fields])


def as_arrow(frame: "pd.DataFrame") -> pa.Table:
    """Return a table for people to open. Categories become plain text, and NaN becomes null."""
    table = pa.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    return table.cast(_plain_schema(table))


def as_stored(frame: "pd.DataFrame") -> "pd.DataFrame":
    """Return a table with the types that it would have after `write_frame` and `read_frame`."""
    return as_arrow(frame).to_pandas()


def write_frame(path: Path, frame: "pd.DataFrame", header: Artifact) -> None:
    """Write a table for people to open, as `as_arrow` gives it."""
    write_parquet(path, [as_arrow(frame)], header)


def read_frame(path: Path) -> "pd.DataFrame":
    """Read a parquet artifact as a data frame."""
    return read_parquet(path, Artifact)[0].to_pandas()


def file_crc(path: Path) -> int:
    """Return the CRC of a whole file."""
    checksum = 0
    with path.open("rb") as file:
        while block := file.read(1 << 22):
            checksum = isal_zlib.crc32(block, checksum)
    return checksum


def start_of(path: Path) -> bytes | None:
    """Return a file's first 2,048 bytes, or None if it cannot be read as a file."""
    try:
        with path.open("rb") as file:
            return file.read(2048)
    except OSError:
        return None


def _has_own_header(path: Path) -> bool:
    """Return whether a parquet file has voxfc's header, or is of no use to anyone else."""
    try:
        with path.open("rb") as file:
            return METADATA_KEY in (pq.read_metadata(file).metadata or {})
    except (pa.ArrowException, OSError):  # its footer cannot be read
        return True


def is_foreign(path: Path) -> bool:
    """Return whether something that voxfc did not write has a JSON or parquet artifact's name.

    A damaged file of voxfc's own is not foreign.
    """
    if not os.path.lexists(path):
        return False
    if (start := start_of(path)) is None:
        return True
    if not start.strip(b"\0"):  # as a crash of the machine leaves it
        return False
    if path.suffix == ".parquet":
        return not (start.startswith(b"PAR1") and _has_own_header(path))
    is_own = b'"voxfc_version"' in start or JSON_START.startswith(start)
    return not (is_own or (start.startswith(JSON_START) and b"voxfc" in start))


def refuse_to_replace(paths: Iterable[Path], otherwise: str = "add --overwrite") -> None:
    """Raise `VoxfcError` if there are any `paths`, which are other people's files in the way.

    The message advises moving them, and offers `otherwise` too unless that is empty.
    """
    if found := list(paths):
        were, them = ("were", "them") if len(found) > 1 else ("was", "it")
        remedy = f"Move {them} away, or {otherwise}" if otherwise else f"Move {them} away"
        raise VoxfcError(
            f"{some(found, 3)} {were} not written by voxfc, and would be replaced. {remedy}."
        )


@dataclass(frozen=True)
class Checked(Generic[Kind]):
    """An artifact's state, the reason if it is not done, and its record if that could be read."""

    state: State
    reason: str = ""
    found: Kind | None = None
    is_only_outdated: bool = False  # stale only for the way in which it was made

    @property
    def is_done(self) -> bool:
        """Whether the artifact is there, undamaged and up to date."""
        return self.state == "done"

    @property
    def record(self) -> Kind:
        """The artifact's record, for a caller who knows that it could be read."""
        assert self.found is not None, self.reason
        return self.found


def not_done(items: Mapping[Key, Checked[Kind]]) -> dict[Key, Checked[Kind]]:
    """Return those of these artifacts that are missing, stale, failed or damaged."""
    return {name: found for name, found in items.items() if not found.is_done}


def judge(
    path: Path,
    kind: type[Kind],
    why_stale: Callable[[Kind], str],
    verify: bool = False,
    if_missing: str = "not written yet",
) -> Checked[Kind]:
    """Return whether an artifact is done, missing, stale or damaged, and why.

    Args:
        path: A JSON or parquet file.
        kind: The type of its record or header.
        why_stale: Says how a record differs from what it should be made from, or returns "".
        verify: Whether to check every page of a parquet file.
        if_missing: The reason to give if there is no such file.
    """
    try:
        is_json = path.suffix == ".json"
        record = read_json(path, kind) if is_json else read_header(path, kind, verify)
    except Damaged:
        cause = "was not written by voxfc" if is_foreign(path) else "is damaged"
        return Checked("damaged", f"{path} {cause}")
    if record is None:
        return Checked("missing", if_missing)
    reason = why_stale(record)
    return Checked("stale" if reason else "done", reason, record)
