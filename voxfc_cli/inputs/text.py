"""Text files in whatever encoding they were saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.sources import first_bytes
from voxfc_cli.messages import warn

MAX_BYTES = 200_000_000
MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
WESTERN = ("cp1252", "mac_roman", "cp850")
COMMON_SIGNS = "–—‘’“”°µ±²³€£§\xa0"


def read_text(path: Path) -> str:
    """The file's text, with Unix line ends and composed accents."""
    start = first_bytes(path)
    if (size := path.stat().st_size) > MAX_BYTES:
        raise VoxfcError(
            f"{path} has {size / 1e6:,.0f} MB, and the limit for a table or other text is "
            f"{MAX_BYTES / 1e6:,.0f} MB. Check that it is the right file, or keep only the rows "
            "and columns that you need."
        )
    raw = path.read_bytes()
    encoding = next((name for mark, name in MARKS if start.startswith(mark)), None)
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
    text = raw.decode("utf-8", "replace")
    return len(re.findall(r"[^\x00-\x7f]", text)) >= 3 * text.count("\ufffd")


def _looks_western(text: str) -> bool:
    """Whether the non-ASCII characters are isolated Latin letters in a likely case, or signs."""
    odd = set(re.findall(r"[^\x00-\x7f]", text)) - set(COMMON_SIGNS)
    letters = all("À" <= sign <= "ÿ" and sign.isalpha() for sign in odd)
    return letters and not re.search(r"[^\x00-\x7f]{3}|[a-z][À-Þ°µ±²³€£§–—‘“”][a-z]", text)


def _decode_legacy(path: Path, raw: bytes) -> str:
    """A code page leaves no mark, so the guess is shown."""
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
