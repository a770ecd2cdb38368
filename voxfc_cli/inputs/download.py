"""Downloads that resume, and take their final name only when whole."""

import os
import re
import time
from collections.abc import Callable
from pathlib import Path
from threading import Event

import requests

from voxfc_cli.errors import VoxfcError

TIMEOUT_SECONDS = 60
FIRST_PAUSE_SECONDS = 0.25
PASSING_STATUSES = (408, 429, 500, 502, 503, 504)


class _TryAgain(Exception):
    pass


def download(
    url: str, path: Path, check: Callable[[Path], object], retries: int, stop: Event
) -> None:
    """Fetch `url`, giving up after `retries` further attempts that bring nothing new.

    `check` raises VoxfcError if the content is not what it should be.
    """
    partial = path.with_name(f".{path.name}.part")
    version = path.with_name(f".{path.name}.etag")
    failures, most = 0, 0
    while True:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _attempt(url, partial, version, stop)
            break
        except (_TryAgain, requests.RequestException) as error:
            size = partial.stat().st_size if partial.exists() else 0
            failures, most = (0, size) if size > most else (failures + 1, most)
            if failures > retries or stop.is_set():
                cause = error if isinstance(error, _TryAgain) else type(error).__name__
                raise VoxfcError(
                    f"{url} could not be downloaded ({cause}). Check the network and run again."
                ) from None
            time.sleep(min(30, FIRST_PAUSE_SECONDS * 2**failures))
        except OSError as error:
            raise VoxfcError(
                f"Could not write {path}: {error.strerror}. Make room and run again."
            ) from None
    version.unlink(missing_ok=True)
    try:
        check(partial)
    except VoxfcError as error:
        partial.unlink()
        raise VoxfcError(
            f"{url} sent something else than expected: {error}".replace(str(partial), "it")
        ) from None
    os.replace(partial, path)


def _attempt(url: str, partial: Path, version: Path, stop: Event) -> None:
    have = partial.stat().st_size if partial.exists() else 0
    headers = {"Accept-Encoding": "identity"}
    if have:
        headers["Range"] = f"bytes={have}-"
        if version.exists() and (tag := version.read_text()):
            headers["If-Range"] = tag  # a file that changed meanwhile is sent whole
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as response:
        status = response.status_code
        span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
        if status == 416 or (status == 206 and not (span and int(span[1]) == have)):
            partial.unlink(missing_ok=True)
            raise _TryAgain("the server could not resume")
        if status in PASSING_STATUSES:
            raise _TryAgain(f"HTTP {status}")
        if status not in (200, 206):
            raise VoxfcError(f"{url} gave HTTP {status}. Check --base-url and --strategy.")
        total = span[2] if span else response.headers.get("Content-Length")
        version.write_text(response.headers.get("ETag", ""))
        with partial.open("ab" if status == 206 else "wb") as file:
            for block in response.iter_content(1 << 14):
                file.write(block)
                if stop.is_set():
                    raise _TryAgain("interrupted")
    if total and partial.stat().st_size < int(total):
        raise _TryAgain("the connection was cut")
