"""Writing files whole or not at all, naming them safely, and fingerprints."""

import hashlib
import json
import os
import re
import shutil
import socket
import sys
import time
import uuid
from collections.abc import ItemsView, Iterator
from contextlib import contextmanager, suppress
from importlib.util import find_spec
from itertools import chain, count
from pathlib import Path
from typing import Any

from voxfc_cli.errors import WorkFailed

ABANDONED_AFTER_SECONDS = 24 * 3600


def fingerprint(*parts: Any) -> str:
    """Return a hash, as 16 hex digits, of values that JSON can hold.

    A dictionary's `items()` count as their sorted list, which is made only when its turn comes.
    """
    text = json.dumps(parts, sort_keys=True, default=_sorted_items)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _sorted_items(value: object) -> list[Any]:
    if not isinstance(value, ItemsView):
        raise TypeError(f"JSON cannot hold a {type(value).__name__}")
    return sorted(value)


def seed_of(*parts: Any) -> int:
    """Return a random seed that depends on these values alone."""
    return int(fingerprint(*parts), 16)


def file_name(*texts: str) -> str:
    """Return a portable name for any texts, with a hash that keeps similar ones apart.

    >>> file_name("../a b")
    'a_b-9f8a7b9b'
    """
    readable = re.sub(r"[^A-Za-z0-9-]+", "_", "_".join(texts)).strip("_-")[:48]
    return f"{readable or 'x'}-{fingerprint(*texts)[:8]}"


def package_folder(name: str) -> Path | None:
    """Return where a package is installed, or None, without the time that importing it takes."""
    found = find_spec(name)
    return Path(found.origin).parent if found and found.origin else None


def relative_path(path: Path, folder: Path) -> str:
    """Return `path` relative to `folder`, so that the two can be moved together.

    On Windows no relative path leads to another drive, so such a path is returned in full.
    """
    whole = path.parent.resolve() / path.name
    try:
        return Path(os.path.relpath(whole, folder.resolve())).as_posix()
    except ValueError:
        return whole.as_posix()


def private_name(path: Path, ending: str = "tmp") -> Path:
    """Return a hidden path beside `path` that no other writer has.

    Its name holds the writer's process id and where that id is valid, which is how `is_abandoned`
    knows its owner.
    """
    return path.with_name(f".{_pid_space()}.{os.getpid()}.{uuid.uuid4().hex[:8]}.{ending}")


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn an `OSError` in the block into a `WorkFailed` that names the path being written."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else error
        raise WorkFailed(
            f"Could not write {path}: {cause}. Check the free space and permissions there, then "
            "run the same command again; finished work is kept."
        ) from error


@contextmanager
def atomic(path: Path, keep_existing: bool = False) -> Iterator[Path]:
    """Yield a temporary path that takes the final name when the block ends well.

    No lock is needed: writers never share a temporary name, and a rename is atomic on NFS too.
    With `keep_existing`, the first writer wins.
    """
    temporary = private_name(path)
    try:
        with writing(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            if keep_existing:
                with suppress(OSError):  # it exists, or this file system has no hard links
                    os.link(temporary, path)
            if not (keep_existing and path.exists()):
                os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def write_text(path: Path, text: str, keep_existing: bool = False) -> None:
    """Write UTF-8 text whole or not at all. With `keep_existing`, an existing file is kept."""
    with atomic(path, keep_existing) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="\n")


def write_bytes(path: Path, content: bytes) -> None:
    """Write bytes whole or not at all."""
    with atomic(path) as temporary:
        temporary.write_bytes(content)


def free_name(path: Path) -> Path:
    """Return this path if nothing has it, or else the first of PATH-2, PATH-3 … that is free."""
    others = (path.with_name(f"{path.name}-{number}") for number in count(2))
    return next(option for option in chain([path], others) if not os.path.lexists(option))


def keep_as(path: Path, ending: str) -> Path:
    """Rename a file to PATH.ENDING, or the next name that is free, and return its new path."""
    kept = free_name(path.with_name(f"{path.name}.{ending}"))
    with writing(kept):
        path.rename(kept)
    return kept


def is_abandoned(path: Path) -> bool:
    """Return whether this is a `private_name` whose writer has ended.

    A writer on another host or in another container cannot be seen. It is taken to have ended once
    its file has not changed for a day.
    """
    if match := re.match(r"\.([0-9a-f]{8})\.(\d+)\.[0-9a-f]{8}\.", path.name):
        with suppress(OSError):
            if match[1] == _pid_space() and os.name == "posix":
                return _has_ended(int(match[2]))
            return time.time() - path.stat().st_mtime > ABANDONED_AFTER_SECONDS
    return False


def sweep(folder: Path, below: bool = True) -> None:
    """Delete the temporary files and folders that killed writers left in a folder, or below it."""
    for path in filter(is_abandoned, list(folder.glob("**/.*.tmp" if below else ".*.tmp"))):
        with suppress(OSError):
            if path.is_dir():
                shutil.rmtree(path)
            else:
                path.unlink()


def _pid_space() -> str:
    """Return 8 hex digits that two processes share only if they see the same process ids.

    On Linux a host's name does not show that: containers may take the name of their host while
    each numbers its own processes, and two machines may have one name.
    """
    if sys.platform != "linux":
        return fingerprint(socket.gethostname())[:8]
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text()
        return fingerprint(socket.gethostname(), boot, os.readlink("/proc/self/ns/pid"))[:8]
    except OSError:  # nothing is known, so these digits must match no others
        return uuid.uuid4().hex[:8]


def _has_ended(pid: int) -> bool:
    """Return whether a process of this `_pid_space` has ended. It works on POSIX alone."""
    try:
        os.kill(pid, 0)
    except ProcessLookupError:
        return True
    return False
