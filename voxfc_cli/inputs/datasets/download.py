"""Download a file so that it can resume, and takes its final name only when whole and sound."""

import hashlib
import os
import re
import shutil
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from threading import Event

import requests
import urllib3
from isal import igzip, isal_zlib

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.sources import GZIP_MAGIC

TIMEOUT_SECONDS = 60
FIRST_PAUSE_SECONDS = 0.25
TEMPORARY_STATUSES = (408, 429, 500, 502, 503, 504)


class _TryAgain(Exception):
    """A failure that another attempt may not meet."""


def download(
    url: str, path: Path, check: Callable[[Path], object], retries: int, stop: Event
) -> None:
    """Fetch `url` to `path`, or raise `VoxfcError`.

    Args:
        url: Where the file is.
        path: Its final name. Until it is whole, it has a hidden name beside this.
        check: Raises `VoxfcError` if the content is not what it should be. Unless `retries` is 0,
            a body that fails is fetched once more, since it may have been damaged on the way.
        retries: How many further attempts may bring nothing new before it gives up.
        stop: Set by another thread to interrupt the download.
    """
    partial = path.with_name(f".{path.name}.part")
    is_gzip_file = path.suffix.lower() == ".gz"
    for is_second in (False, True):
        headers = _transfer(url, path, partial, retries, stop)
        try:
            if not is_gzip_file:  # which has a checksum of its own
                _compare_md5(partial, headers)
            _decode(partial, is_gzip_file)
            check(partial)
            os.replace(partial, path)
            return
        except VoxfcError as error:
            partial.unlink()
            if is_second or not retries:
                raise VoxfcError(
                    f"{url} sent something else than expected: {error}".replace(str(partial), "it")
                ) from None


def _compare_md5(partial: Path, headers: Mapping[str, str]) -> None:
    """Raise `VoxfcError` if the server's ETag is an MD5, and the file has another.

    S3's ETag is the MD5 of an object that was stored in one piece, without a KMS key.
    """
    tag = re.fullmatch(r'"([0-9a-f]{32})"', headers.get("ETag", ""))
    is_plain = headers.get("x-amz-server-side-encryption", "AES256") == "AES256"
    if tag and is_plain:
        with partial.open("rb") as file:
            found = hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False))
        if found.hexdigest() != tag[1]:
            raise VoxfcError(
                f"{partial} is damaged: its MD5 is not the server's ETag. Run this again, "
                "or copy the file by hand."
            )


def _decode(partial: Path, is_gzip_file: bool) -> None:
    """Take off a gzip layer that the file's name does not call for.

    Content-Encoding cannot tell: servers set it on a stored .gz too, whose bytes must stay.
    """
    inner = partial.with_name(f"{partial.name}.inner")
    try:
        with partial.open("rb") as file:
            if file.read(2) != GZIP_MAGIC:
                return
        with igzip.open(partial) as file:
            if is_gzip_file and file.read(2) != GZIP_MAGIC:
                return
        with igzip.open(partial) as file, inner.open("wb") as out:
            shutil.copyfileobj(file, out)
        os.replace(inner, partial)
    except (OSError, EOFError, isal_zlib.error) as error:  # type: ignore[misc]
        inner.unlink(missing_ok=True)
        raise VoxfcError(f"{partial} could not be unpacked ({error}). Run this again.") from None


def _transfer(url: str, path: Path, partial: Path, retries: int, stop: Event) -> Mapping[str, str]:
    """Bring the server's bytes into `partial`, and return the last response's headers."""
    version = path.with_name(f".{path.name}.etag")
    failures, most = 0, 0
    while True:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            headers = _attempt(url, partial, version, stop)
            version.unlink(missing_ok=True)
            return headers
        except (_TryAgain, requests.RequestException, urllib3.exceptions.HTTPError) as error:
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


def _attempt(url: str, partial: Path, version: Path, stop: Event) -> Mapping[str, str]:
    """Make one request, which continues `partial` unless the ETag kept in `version` has changed."""
    have = partial.stat().st_size if partial.exists() else 0
    known = version.read_text() if have and version.exists() else ""
    headers = {"Accept-Encoding": "identity"}
    if have:
        headers["Range"] = f"bytes={have}-"
        if known and not known.startswith("W/"):  # a weak tag never matches there
            headers["If-Range"] = known  # a file that changed meanwhile is sent whole
    with requests.get(url, headers=headers, stream=True, timeout=TIMEOUT_SECONDS) as response:
        status, tag = response.status_code, response.headers.get("ETag", "")
        span = re.fullmatch(r"bytes (\d+)-\d+/(\d+)", response.headers.get("Content-Range", ""))
        continues = span and int(span[1]) == have and known in ("", tag or known)
        if status == 416 or (status == 206 and not continues):
            partial.unlink(missing_ok=True)
            raise _TryAgain("the server could not resume")
        if status in TEMPORARY_STATUSES:
            raise _TryAgain(f"HTTP {status}")
        if status not in (200, 206):
            raise VoxfcError(
                f"{url} gave HTTP {status}. Check --base-url and --strategy, or --surface-url."
            )
        total = span[2] if span else response.headers.get("Content-Length", "")
        version.write_text(tag)
        with partial.open("ab" if status == 206 else "wb") as file:
            # Ranges and lengths count the bytes as they are sent, so none may be decoded yet.
            for block in response.raw.stream(1 << 14, decode_content=False):
                file.write(block)
                if stop.is_set():
                    raise _TryAgain("interrupted")
    if total.isdecimal() and partial.stat().st_size < int(total):
        raise _TryAgain("the connection was cut")
    return response.headers
