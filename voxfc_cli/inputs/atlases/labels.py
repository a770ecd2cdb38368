"""Tables of region names in the layouts that atlases and viewers use, cut into rows.

Region names, keyed on the integer label.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from itertools import takewhile
from pathlib import Path
from xml.etree import ElementTree

from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.inputs.sources import first_bytes, read_text
from voxfc_cli.inputs.tables import OFFICE_MAGICS, Row, column_name, fold, is_number, readings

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


LABEL_COLUMNS = (
    *("index", "label", "id", "roi", "roilabel", "labelid", "roiid", "value", "number"),
    *("regionid", "parcelid", "labelindex", "labelvalue", "idx", "key", "no", "code"),
)
NO_LABELS = ("x", "y", "z", "r", "g", "b", "a", "s", "red", "green", "blue", "size", "voxels")
NAME_COLUMNS = ("name", "roiname", "labelname", "regionname", "region", "label", "labels", "roi")
BACKGROUND = r"back ?ground|bg|unknown|none|clear label|un(classified|label+ed|assigned)|[?*.]+"
# A table with more labels than this beyond the image's is a program's general one.
MAX_ABSENT = 500

LabelColumns = dict[str, dict[int, str]]  # cells by their plain heading, and then by label


def _column(table: LabelRows, place: int) -> list[str]:
    return [cells[place] if place < len(cells) else "" for _, cells in table.rows]


def _headed(table: LabelRows, places: list[int], names: Collection[str]) -> list[int]:
    return [k for name in names for k in places if table.header[k : k + 1] == [name]]


def _names(table: LabelRows, label_at: int) -> list[str] | None:
    """The column that is headed as names, or else the one that best tells regions apart."""
    columns = {
        k: cells
        for k in range(max(len(row) for _, row in table.rows))
        for cells in [_column(table, k)]
        if any(re.search(r"[^\W\d]|[?*]", c) and not is_number(c) for c in cells)
        and not all(re.fullmatch(r"#[\da-fA-F]{6,8}|rgba?\(.*", cell) for cell in cells)
    }
    others = [name for name in table.header if name.endswith("name")]
    for place in _headed(table, list(columns), [*NAME_COLUMNS, *others]):
        return columns[place]
    if not columns:
        return None
    best = columns[max(columns, key=lambda k: (len(set(columns[k])), -abs(k - label_at), k))]
    if len(columns) == 1 or len(set(best)) > 0.75 * len(best):
        return best
    # As in Gordon's table, which has a hemisphere and a network but no name.
    joined = ["_".join(filter(None, parts)) for parts in zip(*columns.values(), strict=True)]
    if len(set(joined)) == len(joined):
        return joined
    return [f"{name}_{k}" for name, k in zip(joined, _column(table, label_at), strict=True)]


def _label_column(table: LabelRows, in_image: set[int]) -> tuple[int | None, int | None]:
    """The column of the labels, and the one that the layout alone would suggest."""
    first = table.rows[0][1]
    whole = [k for k, cell in enumerate(first) if integer(cell) is not None]
    whole = [k for k in whole if k not in _headed(table, whole, NO_LABELS)]
    words = [k for k, cell in enumerate(first) if cell and not is_number(cell)]
    filled = [k for k, cell in enumerate(first) if cell]
    leading = [k for k in whole[:1] if k == filled[0] or {k, *words[:1]} == set(filled[:2])]
    usual = _headed(table, whole, LABEL_COLUMNS) or leading or whole[: len(whole) == 1]
    for place in usual + whole if in_image else ():
        labels = list(map(integer, _column(table, place)))
        if in_image <= set(labels) and len(set(labels)) == len(labels):
            return place, next(iter(usual), None)
    return (usual[0], usual[0]) if usual else (None, None)


def _likeliest_first(path: Path, in_image: set[int]) -> Iterator[LabelRows]:
    """A wrong cut, as at decimal commas, can give whole numbers too, but not the image's."""
    doubtful = []
    for table in (table for table in label_readings(path) if table.rows):
        place = _label_column(table, in_image)[0]
        labels = set() if place is None else set(map(integer, _column(table, place)))
        if 2 * len(in_image & labels) >= len(in_image):
            yield table
        else:
            doubtful.append(table)
    yield from doubtful


def _read(path: Path, in_image: set[int]) -> tuple[dict[int, str], LabelRows, list[str]]:
    for table in _likeliest_first(path, in_image):
        label_at, usual = _label_column(table, in_image)
        if label_at is None or (texts := _names(table, label_at)) is None:
            continue
        names: dict[int, str] = {}
        for (line, cells), cell, name in zip(
            table.rows, _column(table, label_at), texts, strict=True
        ):
            label = integer(cell)
            if label is None or not name or label in names:
                raise VoxfcError(
                    f"{path}, line {line}: each row needs its own whole-number label and a name, "
                    f"but this one reads '{some(cells, 4)}'. Correct or remove it."
                )
            names[label] = " ".join(name.split())
        doubt = (
            f"{path}: the labels were taken from column {label_at + 1}, because that one has "
            "all the image's values."
        )
        return names, table, [doubt] * (label_at != usual)
    raise VoxfcError(
        f"{path} has no rows with a whole-number label and a name. Give both, as in "
        "'1<tab>Left_V1'; a bare list of names could shift by one unnoticed."
    )


def _counts_from_zero(names: dict[int, str]) -> bool:
    return 0 in names and not re.fullmatch(BACKGROUND, fold(names[0]))


def _counted_from_one(path: Path, names: dict[int, str], in_image: set[int]) -> dict[int, str]:
    """A table whose label 0 is a region, where the image leaves no doubt of what is meant."""
    shifted = {label + 1: name for label, name in names.items()}
    if max(in_image, default=0) == max(shifted) and in_image <= set(shifted):
        return shifted
    raise VoxfcError(
        f"{path} gives label 0, the image's background, to '{names[0]}', so every name may be off "
        "by one. If that region is 1 in the image, add one to every label of the table. If it "
        "is no region, delete its row."
    )


def read_labels(path: Path, in_image: Collection[int] = ()) -> tuple[dict[int, str], list[str]]:
    """Names by label, and warnings. The image's labels settle what the table leaves open."""
    present = set(in_image)
    names, _, warnings = _read(path, present)
    if _counts_from_zero(names):
        names = _counted_from_one(path, names, present)
        warnings.append(
            f"{path} counts regions from 0 and the image from 1, so one was added to each label: "
            f"1 is '{names[1]}'."
        )
    names.pop(0, None)
    unnamed, absent = sorted(present - set(names)), sorted(set(names) - present)
    if present and len(absent) > MAX_ABSENT:
        warnings.append(
            f"{path} names {counted(len(absent), 'label')} that the image lacks, as a general "
            "lookup table does. They are not listed as regions."
        )
        names, absent = {k: name for k, name in names.items() if k in present}, []
    if unnamed:
        doubt = ""
        if unnamed == [max(names, default=0) + 1]:
            doubt = " The table ends one short of the image, so every name may be off by one."
        elif absent:
            doubt = (
                f" It names {some(absent, 4)}, which the image lacks, so the two may be numbered "
                "differently and the names shifted."
            )
        warnings.append(
            f"{path} has no name for label {some(unnamed)}; they are called region_N.{doubt}"
        )
    return names, warnings


def read_label_columns(
    path: Path, in_image: Collection[int], known: Mapping[int, str] | None = None
) -> LabelColumns:
    """The columns that have a heading, of a table that `read_labels` accepts.

    With only some of the image's labels, another column could pass for the labels. So there are
    none unless this reading gives the `known` names again.
    """
    names, table, _ = _read(path, set(in_image))
    labels = [label + _counts_from_zero(names) for label in names]
    again = dict(zip(labels, names.values(), strict=True))
    if any(again.get(label, name) != name for label, name in (known or {}).items()):
        return {}
    return {
        heading: dict(zip(labels, _column(table, place), strict=True))
        for place, heading in enumerate(table.header)
        if heading
    }


def find_region(text: str, names: dict[int, str]) -> int:
    """The label that a user means by a label or a name."""
    text = text.strip()
    if (label := integer(text)) is not None and label in names:
        return label
    matches = [label for label, name in names.items() if name == text]
    matches = matches or [label for label, name in names.items() if fold(name) == fold(text)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise VoxfcError(f"Labels {some(matches)} are all called '{text}'. Give the label instead.")
    endings = [name for name in names.values() if fold(name).endswith(fold(text))]
    hint = (
        f"Labels: {some(names, 12)}."
        if text.isdecimal()
        else suggestion(text, endings or names.values())
    )
    raise VoxfcError(f"There is no region '{text}' here. {hint}")


def find_pair(text: str, names: dict[int, str]) -> tuple[int, int]:
    """The two labels of 'A:B', lowest first. Names may hold colons themselves."""
    failure = VoxfcError(f"The pair '{text}' needs two different regions, written as A:B.")
    for colon in re.finditer(":", text):
        try:
            a, b = (
                find_region(part, names) for part in (text[: colon.start()], text[colon.end() :])
            )
        except VoxfcError as error:
            failure = error
            continue
        if a != b:
            return min(a, b), max(a, b)
    raise failure
