"""Tables of region names in the layouts that atlases and viewers use, cut into rows."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from xml.etree import ElementTree

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.sources import first_bytes
from voxfc_cli.inputs.tables.reading import OFFICE_MAGICS, Row, column_name, readings
from voxfc_cli.inputs.tables.values import is_number
from voxfc_cli.inputs.text import read_text

MRICRON_BYTES = 3 * 256
COLOURS = 3  # red, green and blue, which an opacity may follow


@dataclass(frozen=True)
class LabelRows:
    """The rows of data, and the header in lower-case letters and digits if there is one."""

    rows: list[Row]
    header: list[str] = field(default_factory=list)


def integer(cell: str) -> int | None:
    whole = re.fullmatch(r"\+?(\d{1,9})([.,]0*)?", cell)
    return int(whole[1]) if whole else None


def plain_heading(text: str) -> str:
    return re.sub(r"[\W_]", "", column_name(text))


def _from_xml(path: Path, text: str) -> LabelRows:
    """FSL's, whose index is an attribute, or AAL's and SPM's, where it is an element."""
    try:
        if "<!ENTITY" in text:
            raise ElementTree.ParseError("it defines entities")
        root = ElementTree.fromstring(re.sub(r"^\s*<\?xml.*?\?>", "", text, flags=re.DOTALL))
    except ElementTree.ParseError as error:
        raise VoxfcError(
            f"{path} is not sound XML ({error}). Give the atlas's own file, or a table of labels "
            "and names."
        ) from None
    # In FSL's probabilistic atlases the index is a volume, and the label image holds it plus one.
    counts_volumes = (root.findtext(".//type") or "").strip().lower().startswith(("prob", "stat"))
    rows = []
    for place, entry in enumerate((e for e in root.iter() if e.tag.lower() == "label"), 1):
        index = (entry.get("index") or entry.get("Key") or entry.findtext("index") or "").strip()
        name = entry.findtext("name") or entry.text or ""
        label = integer(index)
        value = index if label is None else str(label + counts_volumes)
        rows.append((place, [value, name.strip(), index]))
    return LabelRows(rows, ["index", "name", "volume"])


def _from_workbench(text: str) -> LabelRows | None:
    """A line with the name, then one with the label and its colour."""
    lines = [(k, line.strip()) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    is_key = [bool(re.fullmatch(r"\d+(\s+[\d.]+){4}", line)) for _, line in lines]
    if len(lines) % 2 or any(is_key[::2]) or not all(is_key[1::2]):
        return None
    pairs = zip(lines[::2], lines[1::2], strict=True)
    return LabelRows([(k, [key.split()[0], name]) for (_, name), (k, key) in pairs], ["id", "name"])


def _count_numbers(cells: list[str]) -> int:
    return len(list(takewhile(is_number, cells)))


def _with_whole_names(rows: list[Row]) -> list[Row]:
    """Rows that were cut at spaces, with each name in one cell between its numbers.

    The numbers at the end are colours or a code, unless the names need them to differ.
    """
    rows = [(line, [cell for cell in cells if cell]) for line, cells in rows]
    start = min(_count_numbers(cells) for _, cells in rows)
    if not start and len({len(cells) for _, cells in rows}) == 1:
        return rows
    tails = [_count_numbers(cells[:start:-1]) for _, cells in rows]

    def cut(sizes: list[int]) -> list[Row]:
        ends = (len(cells) - size for (_, cells), size in zip(rows, sizes, strict=True))
        return [
            (line, [*cells[:start], " ".join(cells[start:end]), *cells[end:]])
            for (line, cells), end in zip(rows, ends, strict=True)
        ]

    def differ(sizes: list[int]) -> bool:
        return len({cells[start] for _, cells in cut(sizes)}) == len(rows)

    if colours := [size for size in tails if size >= COLOURS]:
        sizes = [min(colours) * (size >= COLOURS) for size in tails]
        return cut(sizes if differ(sizes) else [min(size, COLOURS + 1) for size in sizes])
    codes = [min(size, 1) for size in tails]
    is_coded = 2 * sum(codes) > len(rows) > 1 and differ(codes)
    return cut(codes if is_coded or not start else [0] * len(rows))


def _first_of_data(rows: list[Row]) -> int | None:
    """The first row with a word and a whole number, under which the next row has one too."""
    for place, (_, cells) in enumerate(rows):
        whole = [k for k, cell in enumerate(cells) if integer(cell) is not None]
        following = next((row for _, row in rows[place + 1 : place + 2]), cells)
        is_continued = any(
            integer(cell) is not None for k in whole for cell in following[k : k + 1]
        )
        is_continued |= integer(cells[-1]) is not None and integer(following[-1]) is not None
        if is_continued and any(cell and not is_number(cell) for cell in cells):
            return place
    return None


def _from_delimited(path: Path) -> Iterator[LabelRows]:
    for separator, every_row in readings(path):
        rows = [row for row in every_row if not row[1][0].startswith("#")]
        if (start := _first_of_data(rows)) is None:
            continue
        header = rows[start - 1][1] if start else []
        rows = [row for row in rows[start:] if row[1] != header]
        if separator == " " and {len(cells) for _, cells in rows} != {len(header)}:
            rows = _with_whole_names(rows)
        yield LabelRows(rows, [plain_heading(cell) for cell in header])


def label_readings(path: Path) -> Iterator[LabelRows]:
    """Each way in which the file may be a table of labels, the likeliest first."""
    start = first_bytes(path)
    is_palette = len(start) == MRICRON_BYTES and b"\0" in start and path.suffix.lower() == ".lut"
    if is_palette or b"s=byte" in start[:40]:
        raise VoxfcError(
            f"{path} is an MRIcron colour table, which holds no names. Give the .nii.txt file "
            "that comes with the atlas, or leave --labels out."
        )
    text = "" if start.startswith(OFFICE_MAGICS) else read_text(path)
    if re.match(r"\s*<(\?xml|!--|atlas|LabelTable)", text):
        yield _from_xml(path, text)
    elif text and (two_lines := _from_workbench(text)):
        yield two_lines
    else:
        yield from _from_delimited(path)
