"""Find and select the people and scans of ABIDE, as the Preprocessed Connectomes Project has it.

A strategy is one of that project's ways of preprocessing: with or without band-pass filtering
and global signal regression.
"""

import math
import os
import re
from collections import defaultdict
from pathlib import Path, PurePath
from typing import Any, get_args

from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.files import seed_of
from voxfc_cli.inputs.manifest import Manifest
from voxfc_cli.inputs.tables import bare_id, levels, numbers, read_table
from voxfc_cli.settings import AbideSettings, Strategy

TABLE_NAME = "Phenotypic_V1_0b_preprocessed1.csv"
PAPER_SITES = ("CALTECH", "CMU", "NYU", "SDSU", "STANFORD", "TRINITY", "UM", "USM", "YALE")
SCANS = "func_preproc"
ATLASES = ("aal", "cc200", "cc400", "dosenbach160", "ez", "ho", "tt")  # that it has series for
PAPER_TR = 2.0
PAPER_STRATEGY = "nofilt_global"
QUALITY_RULE = {  # the ratings that nilearn accepts
    "qc_rater_1": ("ok",),
    "qc_anat_rater_2": ("ok", "maybe"),
    "qc_func_rater_2": ("ok", "maybe"),
    "qc_anat_rater_3": ("ok",),
    "qc_func_rater_3": ("ok",),
}
DIAGNOSES = {1.0: "autism", 2.0: "control"}
SEXES = {1.0: "male", 2.0: "female"}
MEASURES = {"age": "age_at_scan", "mean_fd": "func_mean_fd", "fiq": "fiq"}
Person = dict[str, Any]  # a row of the manifest, whose columns depend on the table


def derivative_of(atlas: str | None) -> str:
    """Return the project's name for an atlas's region series, or with None for the scans.

    >>> derivative_of("CC200"), derivative_of(None)
    ('rois_cc200', 'func_preproc')
    """
    if atlas is None:
        return SCANS
    if (name := atlas.lower().removeprefix("rois_")) not in ATLASES:
        raise VoxfcError(f"ABIDE has no region series for '{atlas}'. {suggestion(name, ATLASES)}")
    return f"rois_{name}"


def server_path(strategy: str, file_id: str, derivative: str = SCANS) -> str:
    """Return where the server keeps a scan or its region series, below its root."""
    ending = "nii.gz" if derivative == SCANS else "1D"
    return f"Outputs/cpac/{strategy}/{derivative}/{file_id}_{derivative}.{ending}"


def file_id_in(path: Path) -> tuple[str, str] | None:
    """Return the FILE_ID and the derivative in the name of one of ABIDE's files, or None."""
    found = re.fullmatch(r"(.*)_(?:(func_preproc)\.nii.*|(rois_\w+)\.1D)", path.name)
    return (found[1], found[2] or found[3]) if found else None


def strategy_named(folder: PurePath) -> str | None:
    """Return the strategy that a folder of scans is named for, going by the path's text alone."""
    is_derivative = folder.name == SCANS or folder.name.removeprefix("rois_") in ATLASES
    name = (folder.parent if is_derivative else folder).name.lower()
    found = re.search(rf"(?<![a-z])({'|'.join(get_args(Strategy))})(?![a-z])", name)
    return found[0] if found else None


def strategy_in(folder: Path) -> str | None:
    """Return the strategy that a folder of scans, or what it links to, is named for, or None."""
    return strategy_named(Path(os.path.abspath(folder))) or strategy_named(folder.resolve())


def agreed_strategy(folder: Path, asked: str | None, source: str) -> str | None:
    """Return the strategy asked for, or else the folder's, and raise `VoxfcError` if they differ.

    `source` names the flag or file that asked, for the message.
    """
    named = strategy_in(folder)
    if asked and named and asked != named:
        raise VoxfcError(
            f"{folder} holds {named} scans by its name, but {source} says {asked}. Use one "
            "strategy for both, since a cohort must not mix them."
        )
    return asked or named


def is_abide_scan(path: Path) -> bool:
    """Return whether a file's name has a site and a number from ABIDE's own range.

    >>> is_abide_scan(Path("UM_1_0050272_func_preproc.nii.gz"))
    True
    """
    found = file_id_in(path)
    return bool(found and re.fullmatch(r"\w+_005\d{4}", found[0]))


def strategies_in(manifest: Manifest) -> list[str]:
    """Return the strategies that a manifest's folders or its 'strategy' column name."""
    folders = {scan.bold.parent for scan in manifest.scans}
    found = {*map(strategy_in, folders), *manifest.table.columns.get("strategy", ())}
    return sorted(name for name in get_args(Strategy) if name in found)


def mixed_strategies(manifest: Manifest) -> list[str]:
    """Return a warning if a manifest has scans of several strategies."""
    if len(named := strategies_in(manifest)) < 2:
        return []
    return [
        f"{manifest.table.path} mixes ABIDE's strategies ({some(named)}), which give different "
        "connectivity. Make it again with `voxfc manifest abide`, and fetch what is missing."
    ]


def find_table(folder: Path) -> Path:
    """Return the phenotype table that lies in or near a folder of scans, or raise `VoxfcError`."""
    above = folder.resolve().parents[:4] if strategy_in(folder) or folder.name == "cpac" else ()
    for place in (folder, folder / "ABIDE_pcp", *above):
        if (place / TABLE_NAME).exists():
            return place / TABLE_NAME
    raise VoxfcError(
        f"{folder} has no {TABLE_NAME}. Give --phenotypes, or get it with `voxfc fetch`."
    )


def find_scan(folder: Path, strategy: str, file_id: str, derivative: str = SCANS) -> Path:
    """Return a scan's path in any of the known layouts, or else where `fetch` is to put it."""
    served = folder / server_path(strategy, file_id, derivative)
    layouts = [f"{top}{strategy}" for top in ("ABIDE_pcp/cpac/", "cpac/", "")]
    layouts += [f"{layout}/{derivative}" for layout in layouts] + [derivative, ""]
    paths = [served, *(folder / layout / served.name for layout in layouts)]
    paths += [path.with_suffix("") for path in paths if path.suffix == ".gz"]
    if strategy_in(folder) == strategy:  # new scans join those that are there
        inner = folder / derivative
        served = (inner if inner.is_dir() else folder) / served.name
    found = (p for p in paths if p.is_file() and strategy_in(p.parent) in (None, strategy))
    return next(found, served)


def select_people(path: Path, settings: AbideSettings) -> tuple[list[Person], list[Person]]:
    """Read ABIDE's phenotype table, and select by site, quality, diagnosis and motion.

    Returns:
        The people to keep, with their codes written as words, and the rest, each with a 'reason'.
    """
    table = read_table(path, ("file_id",))
    table.require("sub_id", "site_id", "file_id", "dx_group", "sex", "age_at_scan")
    if settings.quality == "nilearn":
        table.require(*QUALITY_RULE)
    if settings.max_mean_fd:
        table.require("func_mean_fd")
    measures = {name: numbers(table, old) for name, old in MEASURES.items() if old in table.columns}
    diagnoses, sexes = numbers(table, "dx_group"), numbers(table, "sex")
    samples = [(text or "").upper() for text in levels(table.columns["site_id"])]
    # UM_1 and UM_2, like the other numbered samples, come from one site.
    sites = [re.sub(r"_\d$", "", sample) for sample in samples]
    wanted = {text.upper() for text in settings.site}
    if unknown := sorted(wanted - {*sites, *samples, *PAPER_SITES, "PAPER"}):
        advice = suggestion(unknown[0], sorted({*sites, "paper"}))
        raise VoxfcError(f"{path} has no site '{unknown[0]}'. {advice}")
    if "PAPER" in wanted:
        wanted = (wanted - {"PAPER"}) | set(PAPER_SITES)

    kept, dropped = [], []
    for k, row in enumerate(table.rows()):
        record = {
            "participant_id": bare_id(row["sub_id"]).zfill(7),
            "site": sites[k],
            "file_id": row["file_id"],
            "tr": PAPER_TR if sites[k] in PAPER_SITES else math.nan,
            "diagnosis": DIAGNOSES.get(diagnoses[k]),
            "sex": SEXES.get(sexes[k]),
        } | {name: values[k] for name, values in measures.items()}
        chosen = not wanted or bool(wanted & {sites[k], samples[k]})
        reason = _reason_to_drop(row, record, settings) if chosen else "site not selected"
        if reason:
            dropped.append(record | {"reason": reason})
        else:
            kept.append(record)
    return kept, dropped


def _reason_to_drop(row: dict[str, str], record: Person, settings: AbideSettings) -> str:
    """Return why a person is left out, or "" if they are kept."""
    file_id = row["file_id"]
    if file_id.casefold() == "no_filename" or not re.fullmatch(r"\w+", file_id, re.ASCII):
        return "no preprocessed scan"
    are_passed = (row[rater].casefold() in passing for rater, passing in QUALITY_RULE.items())
    if settings.quality == "nilearn" and not all(are_passed):
        return "failed the quality rule"
    if record["diagnosis"] is None:
        return "no diagnosis"
    if settings.max_mean_fd and not record["mean_fd"] <= settings.max_mean_fd:
        return f"mean FD above {settings.max_mean_fd:g} mm or unknown"
    return ""


def balanced_subset(people: list[Person], size: int, seed: int) -> list[Person]:
    """Return `size` people at random, whose diagnoses alternate within each site.

    Ten are taken from each site in turn, so that a site has enough people to be fitted.
    """
    cells: dict[tuple[str, str], list[Person]] = defaultdict(list)
    for person in sorted(people, key=lambda p: seed_of(seed, p["participant_id"])):
        cells[person["site"], person["diagnosis"]].append(person)
    ranked = []
    for site in {site for site, _ in cells}:
        couples = zip(*(cells.get((site, name), []) for name in DIAGNOSES.values()), strict=False)
        ranked += [((k // 5, seed_of(seed, site), k), couple) for k, couple in enumerate(couples)]
    chosen = [person for _, couple in sorted(ranked, key=lambda item: item[0]) for person in couple]
    if len(chosen) < size:
        raise VoxfcError(f"Only {len(chosen)} people can be balanced within sites. Lower --subset.")
    return chosen[:size]
