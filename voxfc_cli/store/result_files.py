"""The names in a results folder, and which files there are voxfc's even if no record lists them."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Literal, get_args

from voxfc_cli.files import file_name
from voxfc_cli.settings import MethodName
from voxfc_cli.store import columns
from voxfc_cli.store.ownership import is_foreign, start_of

Part = Literal["analysis", "report"]
TABLES = ("coefficients", "contrasts", "fitted", "joint_tests", "participants", "left_out")
# People keep tables of their own under names like these, so voxfc's are known by how they start.
HEADINGS = {
    "significant": b"roi_a\troi_b\troi_a_name\troi_b_name\t",
    "regions": b"roi\troi_name\tnetwork\tx_mm\t",
    "networks": b"network_a\tnetwork_b\tmethod\tterm\tn_edges\t",
    "components": b"component\tmethod\tterm\tsign\t",
    "component_edges": b"component\tmethod\tterm\tsign\t",
    "omnibus": b"method\tterm\tn_edges\tstatistic\t",
    "motion": b"roi_a\troi_b\troi_a_name\troi_b_name\tmethod\tdistance_mm\t",
    "motion_effects": b"roi_a\troi_b\troi_a_name\troi_b_name\tmethod\tterm\t",
    "motion_terms": b"term\testimate\tse\tp\n",
    "motion_people": b"participant_id\trepeated\tsite\tmotion\t",
    "sites": b"roi_a\troi_b\troi_a_name\troi_b_name\tmethod\tterm\tsite\t",
}
OPTIONAL_TABLES = ("paired", *HEADINGS)
PCONN_MARK = b"Made by voxfc"
MATRIX_COLUMNS = ("estimate", "se", "p", "q", "p_fwer")
_METHOD = f"({'|'.join(get_args(MethodName))})"
_FIGURE = (
    rf"(forest|matrix|paired|networks|components|sites|surface)-\d+|connectome-\d+-{_METHOD}"
    "|correlograms|parameters|correlation|coverage|subcortex|qcfc|motion"
)
_TABLE = rf"({'|'.join(TABLES)}|paired)\.(parquet|tsv)"
_MATRIX = rf"matrices/{_METHOD}_.*(_({'|'.join(MATRIX_COLUMNS)})|-[0-9a-f]{{8}})"
_SIDECAR = rf"({'|'.join((*TABLES, *OPTIONAL_TABLES))}|{_MATRIX})\.json"
# Each kind of name, with what such a file has near its start. Records and tables need more.
MARKS: dict[Part, dict[str, bytes]] = {
    "analysis": {
        r"analysis\.json": b"",
        _TABLE: b"",
        rf"({'|'.join(HEADINGS)})\.parquet": b"",
        **{rf"{name}\.tsv": heading for name, heading in HEADINGS.items()},
        rf"{_MATRIX}\.tsv": b"roi_name\t",
        rf"{_MATRIX}\.pconn\.nii": PCONN_MARK,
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


def is_sidecar(name: str) -> bool:
    return bool(re.fullmatch(_SIDECAR, name))


def _is_own_sidecar(path: Path) -> bool:
    start = start_of(path) or b""
    return any(mark in start for mark in columns.MARKS)


def recognised(folder: Path, part: Part) -> dict[str, bool]:
    """The files that have a name which this part uses, and whether each looks like voxfc's.

    A user's file under a sidecar's name is not among them: it is simply left in its place.
    """
    names = (
        path.relative_to(folder).as_posix()
        for pattern in ("*", "matrices/*", "figures/*")
        for path in folder.glob(pattern)
    )
    found = {}
    for name in sorted(names):
        if part == "analysis" and is_sidecar(name) and _is_own_sidecar(folder / name):
            found[name] = True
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
