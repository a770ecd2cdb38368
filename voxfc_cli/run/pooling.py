"""What runs must have in common to be merged, and how their manifests become one."""

import math
from collections import defaultdict
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.sources import repeats
from voxfc_cli.inputs.tables import MISSING_AMONG_NUMBERS, Table, fold, is_number, numbers
from voxfc_cli.run.cohort import guarded_settings
from voxfc_cli.run.received import ReceivedRun
from voxfc_cli.run.scans import ScanHeader
from voxfc_cli.settings import ExtractSettings, flag

NOT_SHARED = "not-shared"  # the folder, which never exists, that a merged manifest has its files in
FOLDER = "run_folder"  # the column that says where a row is from, if no run names its sites
KEYS = ("participant_id", "site", "run", FOLDER)
# Columns that only some runs need, so that an empty cell there is no missing covariate.
OPTIONAL = ("run", "tr", "mask", "confounds", "outliers")


def _shown(value: object) -> str:
    if value is None or value == []:
        return "none"
    return some(value) if isinstance(value, list) else str(value)


def _differences(first: ReceivedRun, other: ReceivedRun) -> Iterator[tuple[str, object, object]]:
    """Yield each thing in which two runs' extractions differ, with its value in each."""
    records = a, b = first.record, other.record
    if bool(a.headings) != bool(b.headings):
        kinds = ["region series" if own.headings else "images" for own in records]
        yield "the data", kinds[0], kinds[1]
        return
    settings = [guarded_settings(own.settings) for own in records]
    for name in sorted({*settings[0], *settings[1]}):
        if settings[0].get(name) != settings[1].get(name):
            default = ExtractSettings.model_fields[name].default
            default = [] if default == () else default
            yield flag(name), settings[0].get(name, default), settings[1].get(name, default)
    atlases = [[v for k, v in own.sources.items() if k.startswith("atlas")] for own in records]
    if [source.digest for source in atlases[0]] != [source.digest for source in atlases[1]]:
        files = [[f"{source.file} (checksum {source.digest})" for source in own] for own in atlases]
        yield "the atlas", files[0], files[1]
        return
    if a.surface and b.surface and a.surface.grid != b.surface.grid:
        meshes = [f"{own.mesh} (checksum {own.grid.mesh})" for own in (a.surface, b.surface)]
        yield "the mesh", meshes[0], meshes[1]
    names = first.cohort.names, other.cohort.names
    for ours, theirs in (names, (a.headings or {}, b.headings or {})):
        if odd := [k for k in sorted({*ours, *theirs}) if ours.get(k) != theirs.get(k)]:
            more = f" (one of {len(odd):,} that differ)" if odd[1:] else ""
            yield f"region {odd[0]}{more}", ours.get(odd[0]), theirs.get(odd[0])
            return


def require_same_extraction(first: ReceivedRun, other: ReceivedRun) -> list[str]:
    """Raise `VoxfcError` unless two runs have one atlas and one cleaning. Return any warnings."""
    here, there = first.run.path, other.run.path
    found = [
        f"{what}: {_shown(a)} in {here}, and {_shown(b)} in {there}"
        for what, a, b in _differences(first, other)
    ]
    if found or first.cohort.scan_fingerprint != other.cohort.scan_fingerprint:
        raise VoxfcError(
            f"{here} and {there} were not extracted alike. They differ in "
            f"{'; in '.join(found) or 'how the atlas was read'}. Have every site extract with the "
            "same voxfc, settings and atlas files."
        )
    if (first.record.label_columns or {}) == (other.record.label_columns or {}):
        return []
    return [f"The label tables of {here} and {there} differ. Any networks are those of {here}."]


def _denoising(header: ScanHeader) -> str:
    """Describe what another pipeline had done to a scan, whatever its version."""
    if header.denoising is None:
        return "no denoising before extract"
    facts = header.denoising.model_dump(exclude={"by"}, exclude_none=True)
    return some(f"{name} {value}" for name, value in facts.items()) or "denoising of unknown kind"


def require_same_denoising(headers: list[tuple[Path, ScanHeader]]) -> None:
    """Raise `VoxfcError` if runs' scans had been cleaned in different ways before `extract`.

    `headers` has each scan's run folder and header.
    """
    ways = defaultdict(set)
    for folder, header in headers:
        ways[folder].add(_denoising(header))
    (here, ours), *others = ways.items()
    for there, theirs in others:
        if ours != theirs:
            raise VoxfcError(
                f"The scans of {here} and {there} were cleaned in different ways: the first have "
                f"{' or '.join(sorted(ours))}, and the second {' or '.join(sorted(theirs))}. Have "
                "every site denoise with the same settings."
            )


def _is_numeric(cells: list[str]) -> bool | None:
    """Return whether all of a column's filled cells are numbers, or None if none is filled."""
    filled = [cell for cell in cells if cell.casefold() not in MISSING_AMONG_NUMBERS]
    return all(map(is_number, filled)) if filled else None


def _with_decimal_point(cell: str, value: float) -> str:
    """Write a cell's value with a decimal point. Its digits stay, since 1.10 may be an id."""
    with suppress(ValueError):
        if float(text := cell.replace(",", ".")) == value:
            return text
    return cell if math.isnan(value) else repr(value)


def _with_decimal_points(table: Table) -> dict[str, list[str]]:
    """Return a table's columns, with decimal commas read as that table's own cells show."""
    columns = dict(table.columns)
    for name, cells in table.columns.items():
        marks = ",." if table.separator == ";" else ","
        if name not in KEYS and _is_numeric(cells) and any(k in c for c in cells for k in marks):
            columns[name] = list(map(_with_decimal_point, cells, numbers(table, name)))
    return columns


def _folder_names(runs: list[ReceivedRun]) -> list[str]:
    """Return a name for each run: its folder's, with as many folders above as tell them apart."""
    paths = [received.run.path.resolve().parts for received in runs]
    for depth in range(1, max(map(len, paths))):
        if len(set(names := ["_".join(parts[-depth:]) for parts in paths])) == len(runs):
            return names
    return [f"run{k}" for k in range(1, len(runs) + 1)]


def _in_several_runs(parts: list[dict[str, list[str]]], name: str) -> list[list[tuple[int, str]]]:
    """Return each value of a column that several runs have, as their places and spellings."""
    cells = {(k, text): fold(text) for k, part in enumerate(parts) for text in part.get(name, ())}
    return [alike for alike in repeats(cells) if len({k for k, _ in alike}) > 1]


def _require_own_ids(
    runs: list[ReceivedRun], parts: list[dict[str, list[str]]], are_prefixed: bool
) -> None:
    """Raise `VoxfcError` if an id is in two runs."""
    if clashes := _in_several_runs(parts, "participant_id"):
        folders = some(dict.fromkeys(runs[k].run.path for alike in clashes for k, _ in alike))
        remedy = "give their sites different names" if are_prefixed else "add --prefix-ids"
        raise VoxfcError(
            f"{counted(len(clashes), 'id')} in more than one of {folders}: "
            f"{some(alike[0][1] for alike in clashes)}. If they are different people, "
            f"{remedy}. Otherwise have one site remove them from its manifest."
        )


def _column_warnings(runs: list[ReceivedRun], parts: list[dict[str, list[str]]]) -> list[str]:
    """Warn of the columns that some runs lack, and of those that only some fill with numbers."""
    warnings, folders = [], [received.run.path for received in runs]
    names = list(dict.fromkeys(name for part in parts for name in part if name not in OPTIONAL))
    for folder, part in zip(folders, parts, strict=True):
        if lacking := [f"'{name}'" for name in names if name not in part]:
            warnings.append(
                f"{folder} has no column {some(lacking)}, so an analysis that uses one leaves its "
                "people out."
            )
    for name in (name for name in names if name not in KEYS):
        kinds = {_is_numeric(part.get(name, [])): k for k, part in zip(folders, parts, strict=True)}
        if True in kinds and False in kinds:
            warnings.append(
                f"'{name}' holds numbers in {kinds[True]} and words in {kinds[False]}. Code it one "
                "way in the merged manifest."
            )
    if shared := [alike[0][1] for alike in _in_several_runs(parts, "site")]:
        warnings.append(
            f"Several runs have a site called {some(shared)}, which is taken for one site. If that "
            "is wrong, rename it in the merged manifest."
        )
    return warnings


def pooled_table(runs: list[ReceivedRun], path: Path, prefix_ids: bool) -> tuple[Table, list[str]]:
    """Return the runs' manifests as one table, one run after another, and any warnings.

    Args:
        runs: The runs.
        path: Where the table will be.
        prefix_ids: Whether to put each participant's site before their id.
    """
    parts, warnings = [], []
    has_sites = any("site" in received.table.columns for received in runs)
    for place, (received, name) in enumerate(zip(runs, _folder_names(runs), strict=True), 1):
        part = _with_decimal_points(received.with_files_in(f"{NOT_SHARED}/{place}"))
        sites = part.get("site", [name] * len(received.table.lines))
        if has_sites and "site" not in part:
            part["site"] = sites
            warnings.append(f"{received.run.path} names no site, so its people are at '{name}'.")
        elif not has_sites and runs[1:]:
            part.setdefault(FOLDER, sites)
        if prefix_ids:
            part["participant_id"] = list(map("{}_{}".format, sites, part["participant_id"]))
        parts.append(part)
    if not has_sites and runs[1:]:
        warnings.append(
            "No run has a column 'site', so everyone counts as being at one. If each run is a "
            f"site, rename the column '{FOLDER}' to 'site' in {path}."
        )
    _require_own_ids(runs, parts, prefix_ids)
    columns = {
        name: [
            cell for part in parts for cell in part.get(name, [""] * len(part["participant_id"]))
        ]
        for name in dict.fromkeys(name for part in parts for name in part)
    }
    lines = list(range(2, len(columns["participant_id"]) + 2))
    return Table(path, columns, lines, "\t"), warnings + _column_warnings(runs, parts)
