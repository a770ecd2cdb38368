"""The names in a results folder, and which files there are voxfc's even if no record lists them."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Literal, get_args

from voxfc_cli.files import file_name
from voxfc_cli.settings import MethodName
from voxfc_cli.store.ownership import is_foreign, start_of

Part = Literal["analysis", "report"]
TABLES = ("coefficients", "contrasts", "fitted", "joint_tests", "participants", "left_out")
OPTIONAL_TABLES = ("paired",)
MATRIX_COLUMNS = ("estimate", "se", "p", "q", "p_fwer")
_METHOD = f"({'|'.join(get_args(MethodName))})"
_FIGURE = (
    rf"(forest|matrix|paired)-\d+|connectome-\d+-{_METHOD}"
    "|correlograms|parameters|correlation|coverage"
)
_TABLE = rf"({'|'.join(TABLES + OPTIONAL_TABLES)})\.(parquet|tsv)"
# Each kind of name, with what such a file has near its start. Records and tables need more.
MARKS: dict[Part, dict[str, bytes]] = {
    "analysis": {
        r"analysis\.json": b"",
        _TABLE: b"",
        rf"matrices/{_METHOD}_.*(_({'|'.join(MATRIX_COLUMNS)})|-[0-9a-f]{{8}})\.tsv": b"roi_name\t",
    },
    "report": {
        r"report\.json": b"",
        r"report\.html": b"<title>voxfc: ",
        rf"figures/({_FIGURE})\.(png|svg)": b"Matplotlib",
    },
}


def matrix_files(names: Collection[str]) -> list[str]:
    """A readable name for each matrix, or one with a hash where that would be long or shared."""
    stems = [re.sub(r"[^A-Za-z0-9-]+", "_", name).strip("_") for name in names]
    folded, files = [stem.lower() for stem in stems], []
    for name, stem in zip(names, stems, strict=True):
        is_clear = folded.count(stem.lower()) == 1 and len(stem) < 100
        files.append(f"matrices/{stem if is_clear else file_name(name)}.tsv")
    return files


def recognised(folder: Path, part: Part) -> dict[str, bool]:
    """The files that have a name which this part uses, and whether each looks like voxfc's."""
    names = (
        path.relative_to(folder).as_posix()
        for pattern in ("*", "matrices/*", "figures/*")
        for path in folder.glob(pattern)
    )
    found = {}
    for name in sorted(names):
        for pattern, mark in MARKS[part].items():
            if re.fullmatch(pattern, name):
                path = folder / name
                if path.suffix in (".json", ".parquet"):
                    found[name] = not is_foreign(path)
                else:
                    found[name] = bool(mark) and mark in (start_of(path) or b"")
    # A plain table has no mark of its own, and is taken for voxfc's among files that are.
    is_inhabited = any(found.values())
    plain = (name for name in found if re.fullmatch(_TABLE, name) and name.endswith(".tsv"))
    return found | dict.fromkeys(plain, is_inhabited)
