"""Region names, keyed on the integer label."""

import re
from pathlib import Path

from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.tables import Row, column_name, readings
from voxfc_cli.inputs.values import fold, is_number

LABEL_COLUMNS = (
    "index",
    "label",
    "id",
    "roi",
    "roi_label",
    "label_id",
    "roi_id",
    "value",
    "number",
)
NAME_COLUMNS = ("name", "roi_name", "label_name", "region_name", "region", "label", "labels", "roi")


def _integer(cell: str) -> int | None:
    whole = re.fullmatch(r"\+?(\d{1,9})([.,]0*)?", cell)
    return int(whole[1]) if whole else None


def _columns(rows: list[Row]) -> tuple[int, int, int] | None:
    """The first row of data, and the columns of the label and the name."""
    for start, (_, cells) in enumerate(rows):
        whole = [k for k, cell in enumerate(cells) if _integer(cell) is not None]
        words = [k for k, cell in enumerate(cells) if cell and not is_number(cell)]
        header = [column_name(cell) for cell in rows[start - 1][1]] if start else []
        label = next((k for n in LABEL_COLUMNS for k in whole if header[k : k + 1] == [n]), None)
        name = next((k for n in NAME_COLUMNS for k in words if header[k : k + 1] == [n]), None)
        if label is not None and words:
            return start, label, words[0] if name is None else name
        filled = [k for k, cell in enumerate(cells) if cell]
        if whole and words and {whole[0], words[0]} == set(filled[:2]):
            following = [row for _, row in rows[start + 1 : start + 2]]
            if all(
                len(row) > whole[0] and _integer(row[whole[0]]) is not None for row in following
            ):
                return start, whole[0], words[0]
    return None


def read_labels(path: Path) -> dict[int, str]:
    """Names by label, from a table with or without a header. Label 0 is the background."""
    for separator, every_row in readings(path):
        rows = [row for row in every_row if not row[1][0].startswith("#")]
        found = _columns(rows)
        if found is None:
            continue
        start, label_at, name_at = found
        names: dict[int, str] = {}
        for line, cells in rows[start:]:
            if start and cells == rows[start - 1][1]:
                continue
            if separator == " " and name_at > label_at:  # a name runs on until the colours start
                rest = re.sub(r"( \d+){3,}$", "", " ".join(cells[name_at:]).strip())
                cells = [*cells[:name_at], rest]
            label = _integer(cells[label_at]) if len(cells) > max(label_at, name_at) else None
            if label is None or not cells[name_at] or label in names:
                raise VoxfcError(
                    f"{path}, line {line}: each row needs its own whole-number label and a name, "
                    f"but this one reads '{some(cells, 4)}'. Correct or remove it."
                )
            names[label] = " ".join(cells[name_at].split())
        if fold(names.pop(0, "background")) not in (
            "background",
            "unknown",
            "none",
            "clear label",
            "???",
        ):
            _refuse_counting_from_zero(path, names)
        return names
    raise VoxfcError(
        f"{path} has no rows with a whole-number label and a name. Give both, as in "
        "'1<tab>Left_V1'; a bare list of names could shift by one unnoticed."
    )


def _refuse_counting_from_zero(path: Path, names: dict[int, str]) -> None:
    if names:
        raise VoxfcError(
            f"{path} gives a region's name to label 0, which is the background, so every name "
            "may be off by one. Number the regions as the image does, or call 0 'Background'."
        )


def find_region(text: str, names: dict[int, str]) -> int:
    """The label that a user means by a label or a name."""
    text = text.strip()
    if (label := _integer(text)) is not None and label in names:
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
