"""Read tables as people save them, and interpret their cells.

`read_table` gives cells of text and guesses no types. The caller then reads a column as what it
needs: `numbers`, the `levels` of a factor, or participant ids with `match_ids`.
"""

import csv
import io
import math
import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.sources import first_bytes, read_text

SEPARATORS = "\t,;| "
HEADER_WITHIN_ROWS = 30
ZIP_MAGIC, OLD_EXCEL_MAGIC = OFFICE_MAGICS = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "-9999", "-9999.0", "-9999,0"}
# Among words these could be real levels, as in medication: none.
MISSING_AMONG_NUMBERS = MISSING | {"none", "missing", ".", "-", "--", "–", "—", "?"}
SPREADSHEET_ERROR = r"#N/A|#[A-Z/0]+[!?]"  # a pattern, which also fits #DIV/0! and #NAME?

# What a number looks like with each decimal mark. Its thousands may be separated.
NUMBER_PATTERNS = {
    decimal: re.compile(
        rf"[+\-−]?((\d+|[1-9]\d{{0,2}}([{thousands} '’\xa0\u202f]\d{{3}})+)([{decimal}]\d*)?"
        rf"|[{decimal}]\d+)([eE][+-]?\d+)?"
    )
    for decimal, thousands in ((".", ","), (",", "."))
}
Row = tuple[int, list[str]]  # a line's number, and its cells


@dataclass(frozen=True)
class Table:
    """A table as cells of text.

    Attributes:
        path: The file, for messages and for the paths in its cells.
        columns: The cells of each column, under its `column_name`.
        lines: The line of the file that each row came from.
        separator: What stood between the cells, or "sheet" for a workbook.
    """

    path: Path
    columns: dict[str, list[str]]
    lines: list[int]
    separator: str = ","

    def require(self, *names: str) -> None:
        """Raise `VoxfcError` if the table lacks any of these columns."""
        for name in names:
            if name not in self.columns:
                raise VoxfcError(
                    f"{self.path} has no column '{name}'. Add it, or rename one. "
                    f"{suggestion(name, self.columns)}"
                )

    def rows(self) -> Iterator[dict[str, str]]:
        """Yield each row's cells by column."""
        for cells in zip(*self.columns.values(), strict=True):
            yield dict(zip(self.columns, cells, strict=True))


def column_name(text: str) -> str:
    """Return a heading without its differences of case, spaces and hyphens.

    >>> column_name(" Participant  ID ")
    'participant_id'
    """
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFC", text).strip().casefold())


def _tidy(cell: str) -> str:
    """Trim a cell, and undo the ways of protecting text from a spreadsheet."""
    cell = cell.strip()
    if cell[:1] in ("=", "'"):
        cell = re.sub(r"^'(?=[=+\-@\d])", "", re.sub(r'^="(.*)"$', r"\1", cell))
    return cell


def readings(path: Path, text: str = "") -> Iterator[tuple[str, list[Row]]]:
    """Yield each way to cut a file into rows: one for each separator, or one for each sheet.

    Args:
        path: A text file or an .xlsx workbook.
        text: The file's text, if the caller has read it already.

    Yields:
        The separator (or "sheet"), and the rows that are not empty.
    """
    start = first_bytes(path)
    if start.startswith(OLD_EXCEL_MAGIC):
        raise VoxfcError(f"{path} is an old or protected Excel file. Save it as .xlsx or CSV.")
    if start.startswith(ZIP_MAGIC):
        yield from (("sheet", rows) for rows in _sheets(path))
        return
    text = text or read_text(path)
    declared = re.match(r'"?sep=(.)"?\n', text, re.IGNORECASE)
    for separator in declared[1] if declared else SEPARATORS:
        content = text.replace("\t", " ") if separator == " " else text
        reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
        rows: list[Row] = []
        try:
            for cells in reader:
                if any(tidy := [_tidy(cell) for cell in cells]):
                    rows.append((reader.line_num, tidy))
        except csv.Error:
            continue
        yield separator, rows[1:] if declared else rows


def _sheets(path: Path) -> list[list[Row]]:
    """Return the rows of each visible sheet. A merged cell's text is repeated down its rows."""
    from openpyxl import load_workbook

    try:
        with warnings.catch_warnings(action="ignore"):
            content = path.read_bytes()
            book = load_workbook(io.BytesIO(content), data_only=True)
            formulas = load_workbook(io.BytesIO(content), data_only=False)
    except Exception as error:  # openpyxl raises many kinds for a damaged or foreign zip file
        raise VoxfcError(
            f"{path} is not a readable .xlsx file. Save it again, or as CSV."
        ) from error
    sheets = []
    for sheet in (sheet for sheet in book.worksheets if sheet.sheet_state == "visible"):
        rows = [[_cell_text(cell) for cell in row] for row in sheet.iter_rows()]
        for row in formulas[sheet.title].iter_rows():
            for cell in row:
                saved = sheet[cell.coordinate]
                if cell.data_type == "f" and saved.value is None and saved.data_type == "n":
                    raise VoxfcError(
                        f"{path}: cell {cell.coordinate} holds a formula with no saved value. "
                        "Open the file in a spreadsheet program and save it again."
                    )
        for merged in sheet.merged_cells.ranges:
            for line in range(merged.min_row, min(merged.max_row, len(rows))):
                rows[line][merged.min_col - 1] = rows[merged.min_row - 1][merged.min_col - 1]
        sheets.append([(line, cells) for line, cells in enumerate(rows, 1) if any(cells)])
    return sheets


def _cell_text(cell: Any) -> str:
    """Return a workbook's cell as text, with the leading zeros that its format shows."""
    value = cell.value
    if isinstance(value, bool) or not isinstance(value, int | float):
        return "" if value is None else _tidy(unicodedata.normalize("NFC", str(value)))
    if value == int(value):
        digits = len(cell.number_format) if re.fullmatch("0+", cell.number_format) else 0
        return str(int(value)).zfill(digits)
    return repr(value)


def read_table(path: Path, keys: Collection[str] = (), text: str = "") -> Table:
    """Read a table, whichever separator it has.

    Args:
        path: A text file or an .xlsx workbook.
        keys: Column names. The header is the first row that holds one of them, or the very first
            row if none are given.
        text: The file's text, if the caller has read it already.
    """
    found, widest, is_cut = [], [""], False
    for separator, rows in readings(path, text):
        if separator == " " and is_cut:  # its spaces are within cells, as in 'Subject ID'
            continue
        widths = {len(cells) for _, cells in rows}
        is_cut |= len(widths) == 1 and min(widths) > 1
        for place, (_, cells) in enumerate(rows[:HEADER_WITHIN_ROWS]):
            names = [column_name(cell) for cell in cells]
            if len(names) > len(widest) and separator != " ":
                widest = names
            if not keys or any(name in keys for name in names):
                found.append((0 if separator == " " else len(names), separator, rows[place:]))
                break
    if not found:
        key = next(iter(keys), "header")
        raise VoxfcError(
            f"{path} has no column '{key}'. Add it to the header row. {suggestion(key, widest)}"
        )
    if len(found) > 1 and found[0][1] == "sheet":
        raise VoxfcError(f"{path} has several sheets that could be the table. Keep one of them.")
    # A header that only spaces can split is one wide cell to every other separator.
    _, separator, rows = max(found, key=lambda reading: reading[0])
    return _assemble(path, separator, rows)


def _assemble(path: Path, separator: str, rows: list[Row]) -> Table:
    """Return the table whose header is the first row, less comments and repeats of that header."""
    names = [column_name(cell) for cell in rows[0][1]]
    repeated = sorted({name for name in names if name and names.count(name) > 1})
    if repeated:
        raise VoxfcError(f"{path} has two columns called {some(repeated)}. Rename or remove one.")
    width = max(place for place, name in enumerate(names) if name) + 1
    body = []
    for line, cells in rows[1:]:
        is_comment = cells[0].startswith("#") and not any(cells[1:])
        ends_like_header = len(cells) >= width and column_name(cells[width - 1]) == names[width - 1]
        if is_comment or (ends_like_header and [column_name(c) for c in cells] == names):
            continue
        if any(cell.count(separator) >= max(width - 1, 1) and "\n" in cell for cell in cells):
            raise VoxfcError(
                f"{path} has an unclosed quote before line {line}. Close or remove it."
            )
        if any(cells[width:]) or (separator == " " and len(cells) < width):
            raise VoxfcError(
                f"{path}, line {line}: {len(cells)} cells stand under {width} column names. Name "
                "every column, and put quotes around cells that hold the separator (a decimal "
                "comma, say)."
            )
        body.append((line, cells + [""] * (width - len(cells))))
    if body and "subjectkey" in names and " " in body[0][1][names.index("subjectkey")]:
        del body[0]  # NDA describes each column in a second row, and its keys have no spaces
    if not body:
        raise VoxfcError(f"{path} has a header but no rows. Add them.")
    columns = {name: [cells[k] for _, cells in body] for k, name in enumerate(names) if name}
    return Table(path, columns, [line for line, _ in body], separator)


def _number(cell: str, decimal: str) -> float | None:
    """Return a cell's value with this decimal mark, or None if it is then no number."""
    if not NUMBER_PATTERNS[decimal].fullmatch(cell):
        return None
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", cell.replace("−", "-"))
    return float(digits.replace(",", "."))


def is_number(cell: str) -> bool:
    """Return whether a cell is a number, with either a decimal point or a decimal comma."""
    return any(pattern.fullmatch(cell) for pattern in NUMBER_PATTERNS.values())


def looks_numeric(cells: list[str]) -> bool:
    """Return whether at least half of the filled cells are numbers."""
    filled = [cell for cell in cells if cell.casefold() not in MISSING_AMONG_NUMBERS]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _decimal_mark(table: Table) -> str | None:
    """Return the decimal mark of the table's unambiguous numbers, if they all have the same."""
    seen = set()
    for cell in {cell for cells in table.columns.values() for cell in cells}:
        fitting = [mark for mark, pattern in NUMBER_PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            seen.add(fitting[0])
    return seen.pop() if len(seen) == 1 else None


def numbers(
    table: Table, name: str, advice: str = "", rows: Iterable[int] | None = None
) -> list[float]:
    """Return a column as numbers, with NaN where a value is missing.

    Args:
        table: The table. Its other columns may show which decimal mark is meant.
        name: The column.
        advice: What to add to the message about a cell that is no number.
        rows: The rows to read, counted from 0, or None for all. The others may hold anything.
    """
    places = range(len(table.lines)) if rows is None else list(rows)
    cells = [table.columns[name][k] for k in places]
    filled = {cell for cell in cells if cell.casefold() not in MISSING_AMONG_NUMBERS}
    words = {cell for cell in filled if not is_number(cell)}
    if words and words == filled:
        raise VoxfcError(
            f"{table.path}: column '{name}' must hold numbers here, but holds "
            f"{some((repr(cell) for cell in sorted(filled)), 4)}. Write plain numbers{advice}."
        )
    if words:
        numbered = sorted({(table.lines[k], table.columns[name][k]) for k in places})
        stray = some(f"'{cell}' (line {line})" for line, cell in numbered if cell in words)
        raise VoxfcError(
            f"{table.path}: column '{name}' holds numbers, but also {stray}. Write a number "
            f"there or leave the cell empty{advice}."
        )
    by_mark = {mark: {cell: _number(cell, mark) for cell in filled} for mark in NUMBER_PATTERNS}
    fitting = [mark for mark in by_mark if None not in by_mark[mark].values()]
    if len(fitting) == 2 and by_mark["."] != by_mark[","]:
        point_is_safe = table.separator != ";" and not any("," in cell for cell in filled)
        mark = _decimal_mark(table) or ("." if point_is_safe else None)
        fitting = [mark] if mark else []
    if not fitting:
        marked = some((f"'{cell}'" for cell in sorted(filled) if re.search("[.,]", cell)), 4)
        raise VoxfcError(
            f"{table.path}: in column '{name}' the decimal mark cannot be told from a thousands "
            f"separator ({marked}). Use one decimal mark, and no thousands separators."
        )
    values = [by_mark[fitting[0]].get(cell) for cell in cells]
    return [math.nan if value is None or value == -9999 else value for value in values]


def fold(text: str) -> str:
    """Return text without its differences of case, spacing and Unicode form."""
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold()


def levels(cells: Iterable[str], missing: Iterable[str] = MISSING) -> list[str | None]:
    """Return each cell in the commonest spelling of its level, or None where it is missing.

    >>> levels(["M", "m ", "m", "n/a", "1.0"])
    ['m', 'm', 'm', None, '1']
    """
    texts = [re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(cell.split())) for cell in cells]
    ranked = sorted(Counter(texts).items(), key=lambda item: (item[1], item[0]))
    spelling = {fold(text): text for text, _ in ranked if fold(text) not in missing}
    return [spelling.get(fold(text)) for text in texts]


def _unpadded(text: str) -> str:
    """Return a label without the leading zeros and the ".0" that spreadsheets lose or add."""
    return re.sub(r"^0*(?=.)|(?<=\d)[.,]0+$", "", text)


def _unprefixed(text: str) -> str:
    """Return an id without its case, `sub-` and leading zeros."""
    return _unpadded(re.sub(r"^sub[-_](?=.)", "", text.casefold()))


def bare_id(text: str) -> str:
    """Return an id without what tables, spreadsheets and BIDS add to it or take from it.

    That is its case, `sub-`, leading zeros and the separators beside letters, and also ABCD's
    prefix and the suffix of a first visit in the HCP's lifespan studies. A separator between two
    digits stays, since 1_12 and 11_2 are different people.

    >>> {bare_id(text) for text in ("0050002", "50002", "50002.0", "sub-0050002")}
    {'50002'}
    >>> {bare_id(text) for text in ("NDAR_INV0A1B2C3D", "sub-NDARINV0A1B2C3D", "sub-0A1B2C3D")}
    {'a1b2c3d'}
    """
    text = re.sub(r"(?<=[a-z])[ _-](?=[a-z\d])|(?<=\d)[ _-](?=[a-z])", "", _unprefixed(text))
    return _unpadded(re.sub(r"^ndarinv(?=.)|(?<=^hc[ad]\d{7})v1mr$", "", text))


def bare_visit(text: str) -> str:
    """Return the label of a session or run in a form that compares equal however it is written.

    A hyphen before a digit stays, since day-1 may be two days before day1. ABCD's yearly events
    become the sessions of its later releases, which are 00A, 01A and so on.

    >>> {bare_visit(t) for t in ("2_year_follow_up_y_arm_1", "ses-2YearFollowUpYArm1", "ses-02A")}
    {'2a'}
    """
    text = re.sub(r"^(ses-)?(run-)?", "", fold(text))
    text = re.sub(r"(?<=[a-z])[ _](?=\d)|(?<=[a-z\d])[ _-](?=[a-z])", "", text)
    if text == "baselineyear1arm1":
        return "0a"
    text = re.sub(r"^(\d+)yearfollowupyarm1$", r"\1a", text)
    return re.sub(r"^0+(?=\d)|(?<=\d)[.,]0+$", "", text)


def match_ids(wanted: Iterable[str], offered: Iterable[str], source: object) -> dict[str, str]:
    """Return, for each wanted id, the offered id of the same person, where there is one.

    Ids that are equal match first, then those that differ only in case, `sub-` and zeros, and the
    rest match by their `bare_id`. If that is ambiguous, the `VoxfcError` names `source` as the
    place of the offered ids.
    """
    wanted, offered = set(wanted), set(offered)
    matches = {text: text for text in wanted & offered}
    for simplified in (_unprefixed, bare_id):
        sides: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
        for side, texts in enumerate((wanted - matches.keys(), offered - set(matches.values()))):
            for text in sorted(texts):
                sides[simplified(text)][side].append(text)
        for left, right in filter(all, sides.values()):
            if len(left) + len(right) > 2:
                raise VoxfcError(
                    f"{source}: {some(right)} cannot be matched to {some(left)} without guessing. "
                    "Write these ids the same way in both places."
                )
            matches[left[0]] = right[0]
    return matches


def respelled(matches: dict[str, str], source: object) -> list[str]:
    """Return a note on those matches of `match_ids` whose two ids are written differently."""
    differing = [f"{given} = {own}" for own, given in sorted(matches.items()) if own != given]
    if not differing:
        return []
    return [f"{source}: joined ids that are written differently: {some(differing, 3)}."]
