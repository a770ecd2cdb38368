"""Handle input files whatever their format: find them, read them, and see if they have changed."""

import codecs
import os
import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

from isal import igzip, isal_zlib

from voxfc_cli.errors import VoxfcError
from voxfc_cli.messages import warn
from voxfc_cli.records import Record

GZIP_MAGIC = b"\x1f\x8b"
LFS_START, ANNEX_STARTS = b"version https://git-lfs", (b"annex/objects/", b"git/annex/objects/")
SAMPLE_BYTES = 1 << 16
MAX_BYTES = 200_000_000  # of a text file
BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN = ("cp1252", "mac_roman", "cp850")  # the code pages to try, in this order
COMMON_SIGNS = "–—‘’“”°µ±²³€£§\xa0"
Name = TypeVar("Name")


class Source(Record):
    """What is recorded of an input file, so that a change to it can be seen.

    Attributes:
        file: Its name.
        stamp: Its size in bytes, and when it was written, in nanoseconds.
        digest: The checksum of its content.
        path: Where it is from the run folder. Only the files of a user's own atlas have this.
    """

    file: str
    stamp: tuple[int, int]
    digest: str
    path: str | None = None


def first_bytes(path: Path, count: int = 1024) -> bytes:
    """Return the start of a file, or raise `VoxfcError` with the reason why it holds no data."""
    try:
        with path.open("rb") as file:
            start = file.read(count)
    except FileNotFoundError:
        if path.is_symlink():
            raise VoxfcError(
                f"{path} is a dangling link to {os.readlink(path)}. Restore its target; in a "
                "DataLad or git-annex data set, run `datalad get` on it."
            ) from None
        raise VoxfcError(f"{path} does not exist. Check the path.") from None
    except IsADirectoryError:
        raise VoxfcError(f"{path} is a folder. Name a file.") from None
    except OSError as error:
        raise VoxfcError(
            f"{path} cannot be read: {error.strerror}. Check the path and its permissions."
        ) from None
    if not start:
        raise VoxfcError(f"{path} is empty. Copy or download it again.")
    if start.startswith(LFS_START):
        raise VoxfcError(f"{path} is a Git LFS pointer, not the data. Run `git lfs pull`.")
    if start.lstrip(b"./").startswith(ANNEX_STARTS):
        raise VoxfcError(f"{path} is a git-annex pointer, not the data. Run `datalad get` on it.")
    return start


def is_gzipped(path: Path) -> bool:
    """Return whether a file is gzipped. The bare voxels in an .img may start with any bytes."""
    return first_bytes(path).startswith(GZIP_MAGIC) and path.suffix.lower() != ".img"


def is_pointer(path: Path) -> bool:
    """Return whether a file is a link, a Git LFS or git-annex pointer, or cannot be opened."""
    with suppress(OSError), path.open("rb") as file:
        start = file.read(64).lstrip(b"./")
        return path.is_symlink() or start.startswith((LFS_START, *ANNEX_STARTS))
    return True


def passes_check(path: Path, check: Callable[[Path], object]) -> bool:
    """Return whether `check` takes this file without raising `VoxfcError`."""
    try:
        check(path)
    except VoxfcError:
        return False
    return True


def is_readable(path: Path) -> bool:
    """Return whether a file can be opened and holds data."""
    return passes_check(path, first_bytes)


def locate(text: str, folder: Path) -> Path:
    """Return the path that a table or config in `folder` means by this text.

    Another system's slashes and Unicode forms of accents are tried too.
    """
    forms = [text, text.replace("\\", "/")]
    forms += [unicodedata.normalize(kind, forms[1]) for kind in ("NFC", "NFD")]
    paths = [folder / os.path.expanduser(form) for form in forms]
    return next((path for path in paths if os.path.lexists(path)), paths[1])


def digest(path: Path) -> str:
    """Return a checksum of a file's content.

    A gzip file ends with the CRC of all that it holds, so its size and two ends are enough.
    Block-gzipped files, whose last CRC covers only the last block, are read whole.
    """
    with path.open("rb") as file:
        size, start = os.fstat(file.fileno()).st_size, file.read(SAMPLE_BYTES)
        checksum = isal_zlib.crc32(start)
        if start.startswith(GZIP_MAGIC) and size > 2 * SAMPLE_BYTES:
            file.seek(-4, os.SEEK_END)
            one_member = int.from_bytes(file.read(4), "little") > size
            file.seek(size - SAMPLE_BYTES if one_member else SAMPLE_BYTES)
        while block := file.read(1 << 22):
            checksum = isal_zlib.crc32(block, checksum)
    return f"{size}-{checksum:08x}"


def _sample(path: Path) -> tuple[int, int]:
    """Return a file's size, and a checksum of some stretches all through it."""
    with path.open("rb") as file:
        size, checksum = os.fstat(file.fileno()).st_size, 0
        for share in (0.13, 0.31, 0.47, 0.59, 0.73, 0.89):
            file.seek(int(share * size))
            checksum = isal_zlib.crc32(file.read(SAMPLE_BYTES // 4), checksum)
    return size, checksum


def identical_files(paths: Mapping[str, Path]) -> list[list[str]]:
    """Return the sets of names whose files have the same content. Only likely ones are digested."""
    alike = repeats({name: _sample(path) for name, path in paths.items()})
    return repeats({name: digest(paths[name]) for names in alike for name in names})


def repeats(keys: Mapping[Name, Hashable]) -> list[list[Name]]:
    """Return the sets of two or more names that share a key.

    >>> repeats({"a": 1, "b": 2, "c": 1})
    [['a', 'c']]
    """
    names = defaultdict(list)
    for name, key in keys.items():
        names[key].append(name)
    return [found for found in names.values() if len(found) > 1]


def source_of(path: Path) -> Source:
    """Return the record of a file as it is now, or raise `VoxfcError` if it cannot be read."""
    first_bytes(path)
    status = path.stat()
    return Source(file=path.name, stamp=(status.st_size, status.st_mtime_ns), digest=digest(path))


def has_changed(path: Path, source: Source, trust_stamp: bool = False) -> bool:
    """Return whether a file differs from its record.

    A file that is out of reach is judged by its name. With `trust_stamp`, a file of the same
    name, size and time is not opened.
    """
    try:
        status = path.stat()
        is_same = (status.st_size, status.st_mtime_ns) == source.stamp and path.name == source.file
        return not (is_same and trust_stamp) and digest(path) != source.digest
    except OSError:
        return path.name != source.file


def fails_own_checksum(path: Path) -> bool:
    """Return whether a gzipped file is damaged, even between the ends that `digest` reads."""
    if not is_readable(path) or not is_gzipped(path):
        return False
    try:
        with igzip.open(path) as file:
            while file.read(1 << 22):
                pass
    except (OSError, EOFError, isal_zlib.error):  # type: ignore[misc]
        return True
    return False


def read_text(path: Path) -> str:
    """Return a file's text, whatever its encoding, with Unix line ends and composed accents."""
    start = first_bytes(path)
    if (size := path.stat().st_size) > MAX_BYTES:
        raise VoxfcError(
            f"{path} has {size / 1e6:,.0f} MB, and the limit for a table or other text is "
            f"{MAX_BYTES / 1e6:,.0f} MB. Check that it is the right file, or keep only the rows "
            "and columns that you need."
        )
    raw = path.read_bytes()
    encoding = next((name for mark, name in BYTE_ORDER_MARKS if start.startswith(mark)), None)
    if encoding is None and raw.count(0) > len(raw) / 4:
        encoding = "utf-16-be" if raw[::2].count(0) > raw[1::2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding in (None, "utf-8") and _is_mostly_utf8(raw):
            line = raw.count(b"\n", 0, error.start) + 1
            raise VoxfcError(
                f"{path} is UTF-8 but for a byte in line {line}. Retype that line."
            ) from None
        text = "\0" if encoding or 0 in raw else _decode_legacy(path, raw)
    text = text.rstrip("\0\x1a") or "\0"
    if "\0" in text:
        raise VoxfcError(f"{path} is not readable text. Save it as UTF-8 (for a table, CSV UTF-8).")
    text = re.sub("[\ufeff\u200b\u200e\u200f]", "", re.sub("\r\r?\n?", "\n", text))
    return unicodedata.normalize("NFC", text)


def _is_mostly_utf8(raw: bytes) -> bool:
    """Return whether at most a third of the non-ASCII characters are invalid as UTF-8."""
    text = raw.decode("utf-8", "replace")
    return len(re.findall(r"[^\x00-\x7f]", text)) >= 3 * text.count("\ufffd")


def _looks_western(text: str) -> bool:
    """Return whether all that is not ASCII is signs, or lone Latin letters in a likely case."""
    odd = set(re.findall(r"[^\x00-\x7f]", text)) - set(COMMON_SIGNS)
    letters = all("À" <= sign <= "ÿ" and sign.isalpha() for sign in odd)
    return letters and not re.search(r"[^\x00-\x7f]{3}|[a-z][À-Þ°µ±²³€£§–—‘“”][a-z]", text)


def _decode_legacy(path: Path, raw: bytes) -> str:
    """Decode text in a code page, and warn with the guess, since a code page leaves no mark."""
    encoding = next((e for e in WESTERN if _looks_western(raw.decode(e, "replace"))), None)
    if encoding is None:
        from charset_normalizer import from_bytes

        best = from_bytes(raw).best()
        if best is None:
            raise VoxfcError(f"The encoding of {path} cannot be told. Save it as UTF-8.")
        encoding = best.encoding
    text = raw.decode(encoding, "replace")
    example = re.search(r"\w{0,12}[^\x00-\x7f]\w{0,12}", text)
    warn(
        f"{path} is not UTF-8 and was read as {encoding}, which gives "
        f"'{example[0] if example else ''}'. If that is wrong, save it as UTF-8."
    )
    return text
