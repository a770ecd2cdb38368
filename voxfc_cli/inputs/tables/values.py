"""Cells of text as numbers, factor levels and participant ids."""

import math
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Iterable

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.inputs.tables.reading import Table

MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "-9999", "-9999.0", "-9999,0"}
# Among words these could be real levels, as in medication: none.
MISSING_AMONG_NUMBERS = MISSING | {"none", "missing", ".", "-", "--", "–", "—", "?"}


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{thousands} '’\xa0\u202f]\d{{3}})+)"
    return re.compile(rf"[+\-−]?({whole}([{decimal}]\d*)?|[{decimal}]\d+)([eE][+-]?\d+)?")


PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _number(cell: str, decimal: str) -> float | None:
    if not PATTERNS[decimal].fullmatch(cell):
        return None
    digits = re.sub(rf"[^\deE+\-{decimal}]", "", cell.replace("−", "-"))
    return float(digits.replace(",", "."))


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in PATTERNS.values())


def looks_numeric(cells: list[str]) -> bool:
    """Whether at least half of the filled cells are numbers, with or without a unit."""
    filled = [cell for cell in cells if cell.casefold() not in MISSING_AMONG_NUMBERS]
    return 2 * sum(map(is_number, filled)) >= len(filled)


def _decimal_mark(table: Table) -> str | None:
    """The decimal mark that the table's unambiguous numbers use, or its kind suggests."""
    seen = set()
    for cell in {cell for cells in table.columns.values() for cell in cells}:
        fitting = [mark for mark, pattern in PATTERNS.items() if pattern.fullmatch(cell)]
        if len(fitting) == 1:
            seen.add(fitting[0])
    return seen.pop() if len(seen) == 1 else None


def numbers(
    table: Table, name: str, advice: str = "", rows: Iterable[int] | None = None
) -> list[float]:
    """A column as numbers, with NaN where a value is missing. `advice` is for stray words.

    With `rows`, only those are read, so what the others hold cannot matter.
    """
    places = range(len(table.lines)) if rows is None else list(rows)
    cells = [table.columns[name][k] for k in places]
    filled = {cell for cell in cells if cell.casefold() not in MISSING_AMONG_NUMBERS}
    stray = [
        (table.lines[k], c)
        for k, c in zip(places, cells, strict=True)
        if c in filled and not is_number(c)
    ]
    if stray and not any(map(is_number, filled)):
        raise VoxfcError(
            f"{table.path}: column '{name}' must hold numbers here, but holds "
            f"{some((repr(cell) for cell in sorted(filled)), 4)}. Write plain numbers{advice}."
        )
    if stray:
        words = some(f"'{cell}' (line {line})" for line, cell in sorted(set(stray)))
        raise VoxfcError(
            f"{table.path}: column '{name}' holds numbers, but also {words}. Write a number "
            f"there or leave the cell empty{advice}."
        )
    by_mark = {mark: {cell: _number(cell, mark) for cell in filled} for mark in PATTERNS}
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
    return " ".join(unicodedata.normalize("NFKC", text).split()).casefold()


def levels(cells: Iterable[str], missing: Iterable[str] = MISSING) -> list[str | None]:
    """Cells with case and spaces folded to their commonest spelling, and None where missing.

    >>> levels(["M", "m ", "m", "n/a", "1.0"])
    ['m', 'm', 'm', None, '1']
    """
    texts = [re.sub(r"^(\d+)[.,]0$", r"\1", " ".join(cell.split())) for cell in cells]
    ranked = sorted(Counter(texts).items(), key=lambda item: (item[1], item[0]))
    spelling = {fold(text): text for text, _ in ranked if fold(text) not in missing}
    return [spelling.get(fold(text)) for text in texts]


def bare_id(text: str) -> str:
    """An id without what tables and spreadsheets add or lose.

    >>> {bare_id(text) for text in ("0050002", "50002", "50002.0", "sub-0050002")}
    {'50002'}
    """
    return re.sub(r"^(sub[-_])?0*(?=.)|(?<=\d)[.,]0+$", "", text.casefold())


def match_ids(wanted: Iterable[str], offered: Iterable[str], source: object) -> dict[str, str]:
    """For each wanted id, the offered id that is the same person, where there is one."""
    wanted, offered = set(wanted), set(offered)
    matches = {text: text for text in wanted & offered}
    sides: dict[str, tuple[list[str], list[str]]] = defaultdict(lambda: ([], []))
    for side, texts in enumerate((wanted - offered, offered - wanted)):
        for text in sorted(texts):
            sides[bare_id(text)][side].append(text)
    for left, right in sides.values():
        if left and right:
            if len(left) + len(right) > 2:
                raise VoxfcError(
                    f"{source}: {some(right)} cannot be matched to {some(left)} without guessing. "
                    "Write these ids the same way in both places."
                )
            matches[left[0]] = right[0]
    return matches


def respelled(matches: dict[str, str], source: object) -> list[str]:
    """A note on the ids that matched only once their spelling was set aside."""
    differing = [f"{given} = {own}" for own, given in sorted(matches.items()) if own != given]
    return [f"{source}: joined ids that are written differently: {some(differing, 3)}."] * bool(
        differing
    )
