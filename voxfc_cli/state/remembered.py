"""A finished run's status, kept for as long as none of the files behind it is touched.

Judging a large run opens thousands of files, and asking the system about them takes a hundredth as
long. The entries name this machine's inodes, so they are in the user's cache and not in the run.
"""

import os
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from voxfc_cli.errors import WorkFailed
from voxfc_cli.files import fingerprint, write_text
from voxfc_cli.records import Record
from voxfc_cli.state.verdicts import RunStatus

MOST_RUNS = 100
PACKAGE = Path(__file__).parents[1]


class _Entry(Record):
    status: RunStatus
    watched: list[str]
    stamp: str


def _entry_file(run: Path) -> Path:
    cache = os.environ.get("XDG_CACHE_HOME", "")
    root = Path(cache) if os.path.isabs(cache) else Path.home() / ".cache"
    return root / "voxfc" / f"{fingerprint(os.path.realpath(run), str(PACKAGE))}.json"


def _stamp_of(path: str) -> tuple[int, ...]:
    try:
        found = os.stat(path)
    except OSError:
        return ()
    # No program can put the change time back, as it can the time of writing.
    return found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def stamps(paths: Iterable[str]) -> dict[str, tuple[int, ...]]:
    """A file's changes when the file does, and a folder's when the names in it do."""
    return {path: _stamp_of(path) for path in paths}


def recall(run: Path) -> RunStatus | None:
    with suppress(OSError, RuntimeError, ValueError):  # no home, no entry, or a damaged one
        entry = _Entry.model_validate_json(_entry_file(run).read_bytes())
        if entry.stamp == fingerprint(list(stamps(entry.watched).values())):
            return entry.status.with_(run=str(run))
    return None


def remember(run: Path, status: RunStatus, watched: dict[str, tuple[int, ...]]) -> None:
    """A cache that cannot be written costs only time."""
    with suppress(OSError, RuntimeError, ValueError, WorkFailed):
        stamp = fingerprint(list(watched.values()))
        path, entry = _entry_file(run), _Entry(status=status, watched=list(watched), stamp=stamp)
        write_text(path, entry.model_dump_json(exclude_unset=True))
        for old in sorted(path.parent.glob("*.json"), key=os.path.getmtime)[:-MOST_RUNS]:
            old.unlink()
