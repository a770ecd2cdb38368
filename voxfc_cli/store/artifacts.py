"""Versioned parquet and JSON files that say how they were made and show when they are damaged."""

import errno
import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray
from pydantic import Field, JsonValue, PlainSerializer, ValidationError

from voxfc_cli import __version__
from voxfc_cli.errors import VoxfcError
from voxfc_cli.files import atomic, fingerprint, write_text
from voxfc_cli.records import Record

FORMAT_VERSION = 1
METADATA_KEY = b"voxfc"
# Settings are stored with their defaults, unlike a record's own fields.
WHOLE = PlainSerializer(lambda settings: settings.model_dump(mode="json", exclude={"name"}))
# Some settings only, by name, to be compared and shown but not acted on.
Flags = dict[str, JsonValue]


class Artifact(Record):
    """A JSON file's content, or a parquet file's header."""

    voxfc_version: str = Field(__version__, exclude=True)


Kind = TypeVar("Kind", bound=Artifact)


class Damaged(VoxfcError):
    """An artifact that is cut off, altered or not voxfc's."""

    def __init__(self, path: Path, remedy: str = "Delete it and run its stage again.") -> None:
        super().__init__(f"{path} is damaged or was edited. {remedy}")
        self.path, self.remedy = path, remedy

    def __reduce__(self) -> tuple[Any, ...]:
        return Damaged, (self.path, self.remedy)


def _seal(record: Artifact) -> dict[str, Any]:
    content = {"format_version": FORMAT_VERSION, "voxfc_version": __version__} | record.as_json()
    return content | {"checksum": fingerprint(content)}


def _unseal(path: Path, text: bytes, kind: type[Kind]) -> Kind:
    try:
        content = json.loads(text)
        version, checksum = content["format_version"], content.pop("checksum", None)
        newer = version > FORMAT_VERSION
    except (ValueError, KeyError, TypeError):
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
        if any(fault["type"] == "missing" for fault in error.errors()):
            raise Damaged(path) from None  # another artifact, under this one's name
        raise VoxfcError(
            f"{path} was written by a later voxfc, with settings that this one lacks. Upgrade "
            "voxfc to open it."
        ) from None


def write_json(path: Path, record: Artifact, keep_existing: bool = False) -> None:
    write_text(path, json.dumps(_seal(record), indent=1, ensure_ascii=False) + "\n", keep_existing)


def read_json(path: Path, kind: type[Kind]) -> Kind | None:
    """The record, or None if there is no such file."""
    try:
        return _unseal(path, path.read_bytes(), kind)
    except (FileNotFoundError, NotADirectoryError):
        return None


def intact_json(path: Path, kind: type[Kind]) -> Kind | None:
    """The record of a file that is there and undamaged."""
    try:
        return read_json(path, kind)
    except Damaged:
        return None


def _local(path: Path, mode: str) -> pa.OSFile:
    """Given a bare path, pyarrow takes one with a colon for a URI, and a leading ~ for a home."""
    return pa.OSFile(os.fsencode(path.absolute()), mode)


def write_parquet(
    path: Path, groups: Iterable[pa.Table], header: Artifact, plain: bool = False
) -> None:
    """Write each table as a row group. `plain` suits floats, which do not compress."""
    options = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    tables = iter(groups)
    first = next(tables)
    schema = first.schema.with_metadata({METADATA_KEY: json.dumps(_seal(header))})
    with (
        atomic(path) as temporary,
        _local(temporary, "w") as file,
        pa.BufferedOutputStream(file, 1 << 20) as sink,
        pq.ParquetWriter(
            sink, schema, write_page_checksum=True, **(options if plain else {})
        ) as writer,
    ):
        writer.write_table(first)
        for table in tables:
            writer.write_table(table)


@contextmanager
def open_unchecked(path: Path, check_pages: bool = False) -> Iterator[pq.ParquetFile]:
    """For a reader with checksums of its own. A fault met while reading is raised as `Damaged`."""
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
    """The header, or None if there is no such file. `verify` checks every page too."""
    try:
        with open_parquet(path, kind) as (file, header):
            for group in range(file.num_row_groups if verify else 0):
                file.read_row_group(group, use_threads=False)
            return header
    except FileNotFoundError:
        return None


def intact_header(path: Path, kind: type[Kind], verify: bool = False) -> Kind | None:
    """The header of a file that is there and undamaged."""
    try:
        return read_header(path, kind, verify)
    except Damaged:
        return None


def read_table(path: Path, kind: type[Kind]) -> tuple[pa.Table, Kind]:
    with open_parquet(path, kind) as (file, header):
        return file.read(use_threads=False), header


def to_arrow(values: NDArray[Any]) -> pa.Array:
    """Wrap numbers without a copy, and without `pa.array`, which imports pandas."""
    flat = np.ascontiguousarray(values).ravel()
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(flat.dtype), len(flat), [None, pa.py_buffer(flat)]
    )


def from_arrow(column: pa.ChunkedArray, dtype: Any) -> NDArray[Any]:
    """The numbers of a column of fixed-width values, flat."""
    parts = []
    for chunk in column.chunks:
        each = chunk.type.byte_width // np.dtype(dtype).itemsize
        start = chunk.offset * chunk.type.byte_width
        parts.append(np.frombuffer(chunk.buffers()[1], dtype, len(chunk) * each, start))
    return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, dtype), *parts])
