"""Telling voxfc's own files, damaged ones among them, from other people's under the same name."""

import os
from collections.abc import Iterable
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.store.artifacts import METADATA_KEY

JSON_START = b'{\n "format_version": '
PARQUET_MAGIC = b"PAR1"


def start_of(path: Path) -> bytes | None:
    """A file's first bytes, or None if it cannot be read as one."""
    try:
        with path.open("rb") as file:
            return file.read(2048)
    except OSError:
        return None


def _has_own_header(path: Path) -> bool:
    """Without a readable footer, a parquet file is no use to anyone else either."""
    try:
        with path.open("rb") as file:
            return METADATA_KEY in (pq.read_metadata(file).metadata or {})
    except (pa.ArrowException, OSError):
        return True


def is_foreign(path: Path) -> bool:
    """Whether something that voxfc did not write has the name of a JSON or parquet artifact."""
    if not os.path.lexists(path):
        return False
    if (start := start_of(path)) is None:
        return True
    if not start.strip(b"\0"):  # as a crash of the machine leaves it
        return False
    if path.suffix == ".parquet":
        return not (start.startswith(PARQUET_MAGIC) and _has_own_header(path))
    is_own = b'"voxfc_version"' in start or JSON_START.startswith(start)
    return not (is_own or (start.startswith(JSON_START) and b"voxfc" in start))


def refuse_to_replace(paths: Iterable[Path], otherwise: str = "add --overwrite") -> None:
    """Stop if there are any such files. `otherwise` is a remedy besides moving them, if any."""
    if found := list(paths):
        were, them = ("were", "them") if found[1:] else ("was", "it")
        raise VoxfcError(
            f"{some(found, 3)} {were} not written by voxfc, and would be replaced. Move {them} "
            f"away{f', or {otherwise}' * bool(otherwise)}."
        )
