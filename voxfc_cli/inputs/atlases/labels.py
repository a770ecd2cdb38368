"""Region names by label: reading them from a table, and finding the region that a user names.

The tables come in the many layouts that atlases and viewers use.
"""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from xml.etree import ElementTree

from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.inputs.sources import first_bytes, read_text
from voxfc_cli.inputs.tables import OFFICE_MAGICS, Row, column_name, fold, is_number, readings

MRICRON_BYTES = 3 * 256  # the size of an MRIcron colour table
COLOURS = 3  # red, green and blue, which an opacity may follow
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


@dataclass(frozen=True)
class LabelRows:
    """One way of cutting a label table into rows of cells."""

    rows: list[Row]  # each with its line number
    header: list[str]  # as `plain_heading` gives it; empty if there is none

    def column(self, place: int) -> list[str]:
        """Return one column's cells, with "" for a row that is too short."""
        return [cells[place] if place < len(cells) else "" for _, cells in self.rows]

    def headed(self, places: list[int], names: Collection[str]) -> list[int]:
        """Return those of these columns whose heading is among `names`, in the order of `names`."""
        return [k for name in names for k in places if self.header[k : k + 1] == [name]]


def integer(cell: str) -> int | None:
    """Return the non-negative whole number in a cell such as "7", "+7" or "7.0", or None."""
    whole = re.fullmatch(r"\+?(\d{1,9})([.,]0*)?", cell)
    return int(whole[1]) if whole else None


def plain_heading(text: str) -> str:
    """Return a heading with only its letters and digits, in lower case."""
    return re.sub(r"[\W_]", "", column_name(text))


def _from_xml(path: Path, text: str) -> LabelRows:
    """Read FSL's XML, whose index is an attribute, or AAL's and SPM's, where it is an element."""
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
        value = index if label is None else str(label + 1 if counts_volumes else label)
        rows.append((place, [value, name.strip(), index]))
    return LabelRows(rows, ["index", "name", "volume"])


def _from_workbench(text: str) -> LabelRows | None:
    """Read Workbench's label list, or return None if the text has another layout.

    Each region has a line with its name, and then one with its label and colour.
    """
    lines = [(k, line.strip()) for k, line in enumerate(text.split("\n"), 1) if line.strip()]
    is_key = [bool(re.fullmatch(r"\d+(\s+[\d.]+){4}", line)) for _, line in lines]
    if len(lines) % 2 or any(is_key[::2]) or not all(is_key[1::2]):
        return None
    pairs = zip(lines[::2], lines[1::2], strict=True)
    return LabelRows([(k, [key.split()[0], name]) for (_, name), (k, key) in pairs], ["id", "name"])


def _count_leading_numbers(cells: list[str]) -> int:
    return len(list(takewhile(is_number, cells)))


def _with_whole_names(rows: list[Row]) -> list[Row]:
    """Rejoin the names in rows that were cut at spaces, so that each name is one cell.

    The numbers at the end of a row are taken for colours or a code, unless the names need them in
    order to differ.
    """
    rows = [(line, [cell for cell in cells if cell]) for line, cells in rows]
    start = min(_count_leading_numbers(cells) for _, cells in rows)
    if not start and len({len(cells) for _, cells in rows}) == 1:
        return rows
    tails = [_count_leading_numbers(cells[:start:-1]) for _, cells in rows]

    def cut(sizes: list[int]) -> list[Row]:
        ends = (len(cells) - size for (_, cells), size in zip(rows, sizes, strict=True))
        return [
            (line, [*cells[:start], " ".join(cells[start:end]), *cells[end:]])
            for (line, cells), end in zip(rows, ends, strict=True)
        ]

    def differ(sizes: list[int]) -> bool:
        return len({cells[start] for _, cells in cut(sizes)}) == len(rows)

    if colours := [size for size in tails if size >= COLOURS]:
        sizes = [min(colours) if size >= COLOURS else 0 for size in tails]
        return cut(sizes if differ(sizes) else [min(size, COLOURS + 1) for size in sizes])
    codes = [min(size, 1) for size in tails]
    is_coded = 2 * sum(codes) > len(rows) > 1 and differ(codes)
    return cut(codes if is_coded or not start else [0] * len(rows))


def _first_data_row(rows: list[Row]) -> int | None:
    """Return the index of the first row of data, or None if there is none.

    That row has a word and a whole number, and the next row has a whole number in the same column.
    """
    for place, (_, cells) in enumerate(rows):
        whole = [k for k, cell in enumerate(cells) if integer(cell) is not None]
        following = rows[place + 1][1] if place + 1 < len(rows) else cells
        is_continued = any(integer(following[k]) is not None for k in whole if k < len(following))
        is_continued |= integer(cells[-1]) is not None and integer(following[-1]) is not None
        if is_continued and any(cell and not is_number(cell) for cell in cells):
            return place
    return None


def _from_delimited(path: Path) -> Iterator[LabelRows]:
    """Yield a table for each separator, or each sheet, that gives rows of data."""
    for separator, every_row in readings(path):
        rows = [row for row in every_row if not row[1][0].startswith("#")]
        if (start := _first_data_row(rows)) is None:
            continue
        header = rows[start - 1][1] if start else []
        rows = [row for row in rows[start:] if row[1] != header]
        if separator == " " and {len(cells) for _, cells in rows} != {len(header)}:
            rows = _with_whole_names(rows)
        yield LabelRows(rows, [plain_heading(cell) for cell in header])


def _label_readings(path: Path) -> Iterator[LabelRows]:
    """Yield each way in which the file can be read as a label table, the likeliest first."""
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


def _name_column(table: LabelRows, label_at: int) -> list[str] | None:
    """Return each row's name, or None if no column has words other than colours.

    The names are the column that is headed as such, or else the one that best tells the regions
    apart. If none does that well, the columns of words are joined.
    """
    columns = {}
    for place in range(max(len(row) for _, row in table.rows)):
        cells = table.column(place)
        has_words = any(re.search(r"[^\W\d]|[?*]", cell) and not is_number(cell) for cell in cells)
        if has_words and not all(re.fullmatch(r"#[\da-fA-F]{6,8}|rgba?\(.*", c) for c in cells):
            columns[place] = cells
    others = [name for name in table.header if name.endswith("name")]
    if headed := table.headed(list(columns), [*NAME_COLUMNS, *others]):
        return columns[headed[0]]
    if not columns:
        return None
    best = columns[max(columns, key=lambda k: (len(set(columns[k])), -abs(k - label_at), k))]
    if len(columns) == 1 or len(set(best)) > 0.75 * len(best):
        return best
    # As in Gordon's table, which has a hemisphere and a network but no name.
    joined = ["_".join(filter(None, parts)) for parts in zip(*columns.values(), strict=True)]
    if len(set(joined)) == len(joined):
        return joined
    return [f"{name}_{k}" for name, k in zip(joined, table.column(label_at), strict=True)]


def _label_column(table: LabelRows, in_image: set[int]) -> tuple[int | None, int | None]:
    """Return the column of the labels, and the one that the layout alone suggests.

    The two differ if only another column has all the image's labels. Either may be None.
    """
    first = table.rows[0][1]
    whole = [k for k, cell in enumerate(first) if integer(cell) is not None]
    whole = [k for k in whole if k not in table.headed(whole, NO_LABELS)]
    words = [k for k, cell in enumerate(first) if cell and not is_number(cell)]
    filled = [k for k, cell in enumerate(first) if cell]
    leading = [k for k in whole[:1] if k == filled[0] or {k, *words[:1]} == set(filled[:2])]
    usual = table.headed(whole, LABEL_COLUMNS) or leading or (whole if len(whole) == 1 else [])
    suggested = usual[0] if usual else None
    for place in usual + whole:
        labels = list(map(integer, table.column(place)))
        if in_image and in_image <= set(labels) and len(set(labels)) == len(labels):
            return place, suggested
    return suggested, suggested


def _likeliest_first(path: Path, in_image: set[int]) -> Iterator[LabelRows]:
    """Yield the file's readings, first those that have at least half of the image's labels.

    A wrong cut, as at decimal commas, can give whole numbers too, but not the image's.
    """
    doubtful = []
    for table in (table for table in _label_readings(path) if table.rows):
        place = _label_column(table, in_image)[0]
        labels = set() if place is None else set(map(integer, table.column(place)))
        if 2 * len(in_image & labels) >= len(in_image):
            yield table
        else:
            doubtful.append(table)
    yield from doubtful


def _read(path: Path, in_image: set[int]) -> tuple[dict[int, str], LabelRows, list[str]]:
    """Return the names by label, the rows and any warnings, from the first usable reading."""
    for table in _likeliest_first(path, in_image):
        label_at, usual = _label_column(table, in_image)
        if label_at is None or (texts := _name_column(table, label_at)) is None:
            continue
        names: dict[int, str] = {}
        labels = map(integer, table.column(label_at))
        for (line, cells), label, name in zip(table.rows, labels, texts, strict=True):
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
        return names, table, [] if label_at == usual else [doubt]
    raise VoxfcError(
        f"{path} has no rows with a whole-number label and a name. Give both, as in "
        "'1<tab>Left_V1'; a bare list of names could shift by one unnoticed."
    )


def _counts_from_zero(names: dict[int, str]) -> bool:
    """Return whether the table's label 0 is a region, and not the background."""
    return 0 in names and not re.fullmatch(BACKGROUND, fold(names[0]))


def read_labels(path: Path, in_image: Collection[int] = ()) -> tuple[dict[int, str], list[str]]:
    """Read a table of region names.

    Args:
        path: The table.
        in_image: The labels in the atlas's image. They settle which column has the labels. A table
            that counts regions from 0 is shifted by one only if they leave no doubt about it.

    Returns:
        The names by label, without the background, and any warnings.
    """
    present = set(in_image)
    names, _, warnings = _read(path, present)
    if _counts_from_zero(names):
        if max(present, default=0) != max(names) + 1 or any(k - 1 not in names for k in present):
            raise VoxfcError(
                f"{path} gives label 0, the image's background, to '{names[0]}', so every name may "
                "be off by one. If that region is 1 in the image, add one to every label of the "
                "table. If it is no region, delete its row."
            )
        names = {label + 1: name for label, name in names.items()}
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
    """Return the columns that have a heading, from a table that `read_labels` accepts.

    Args:
        path: The table.
        in_image: The labels in the atlas's image, or some of them.
        known: Names by label from an earlier reading. With only some of the image's labels, another
            column could pass for the labels, so no columns are returned if these names differ.
    """
    names, table, _ = _read(path, set(in_image))
    if _counts_from_zero(names):
        names = {label + 1: name for label, name in names.items()}
    if any(names.get(label, name) != name for label, name in (known or {}).items()):
        return {}
    return {
        heading: dict(zip(names, table.column(place), strict=True))
        for place, heading in enumerate(table.header)
        if heading
    }


def find_region(text: str, names: dict[int, str]) -> int:
    """Return the label of the region that a user gave by its label or its name."""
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
    hint = f"Labels: {some(names, 12)}."
    if not text.isdecimal():
        hint = suggestion(text, endings or names.values())
    raise VoxfcError(f"There is no region '{text}' here. {hint}")


def find_pair(text: str, names: dict[int, str]) -> tuple[int, int]:
    """Return the two labels of 'A:B', lowest first. The names may have colons themselves."""
    failure = VoxfcError(f"The pair '{text}' needs two different regions, written as A:B.")
    for colon in re.finditer(":", text):
        try:
            a = find_region(text[: colon.start()], names)
            b = find_region(text[colon.end() :], names)
        except VoxfcError as error:
            failure = error
            continue
        if a != b:
            return min(a, b), max(a, b)
    raise failure
