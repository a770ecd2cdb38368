"""`manifest`: a manifest from a data set's own layout, and a list of who is not in it."""

from collections import Counter
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from voxfc_cli.errors import VoxfcError, command, counted, some
from voxfc_cli.files import relative_path
from voxfc_cli.inputs import abide, fmriprep
from voxfc_cli.inputs.covariates import ID_COLUMNS
from voxfc_cli.inputs.tables import read_table
from voxfc_cli.inputs.values import is_number, match_ids, numbers, respelled
from voxfc_cli.messages import say, warn
from voxfc_cli.settings import AbideSettings, FmriprepSettings, Strategy
from voxfc_cli.store.spreadsheets import as_spreadsheet, write_spreadsheet

Rows = list[dict[str, Any]]
OWN_COLUMNS = ("participant_id", "run", "bold", "mask", "confounds")


def _write(out: Path, kept: Rows, excluded: Rows, source: Path | None, overwrite: bool) -> None:
    reasons = some(
        f"{n} {reason}" for reason, n in Counter(row["reason"] for row in excluded).items()
    )
    if not kept:
        raise VoxfcError(f"No scan is left for {out} ({reasons}). Loosen the selection.")
    if out.suffix.lower() not in (".csv", ".tsv") or (source and out.resolve() == source.resolve()):
        raise VoxfcError(f"--out cannot be {out}. Name a .csv or .tsv file that is not an input.")
    frame = pd.DataFrame(kept).dropna(axis="columns", how="all")
    if (
        out.exists()
        and not overwrite
        and out.read_bytes() != "".join(as_spreadsheet(frame, out)).encode()
    ):
        raise VoxfcError(
            f"{out} exists with other content. Add --overwrite, or choose another --out."
        )
    listing = out.with_name(f"{out.stem}_excluded.tsv")
    write_spreadsheet(out, frame)
    write_spreadsheet(listing, pd.DataFrame(excluded, columns=["participant_id", "reason"]))
    say(
        f"manifest: {counted(len(frame), 'scan')} of "
        f"{counted(frame.participant_id.nunique(), 'participant')} in {out}."
    )
    if excluded:
        say(f"manifest: {len(excluded):,} excluded ({reasons}); {listing} lists each.")


def abide_manifest(
    folder: Path, table: Path | None, out: Path, settings: AbideSettings, overwrite: bool
) -> None:
    table = table or abide.find_table(folder)
    people, excluded = abide.select_people(table, settings)
    paths = {p["file_id"]: abide.find_scan(folder, settings.strategy, p["file_id"]) for p in people}
    present = {file_id for file_id, path in paths.items() if path.is_file()}
    others = [
        s
        for s in get_args(Strategy)
        if not present and any(abide.find_scan(folder, s, f).is_file() for f in paths)
    ]
    if others:
        warn(f"{folder} has no {settings.strategy} scans, but has {some(others)}. See --strategy.")

    def keep(chosen: Rows, reason: str) -> Rows:
        excluded.extend(person | {"reason": reason} for person in people if person not in chosen)
        return chosen

    if settings.only_present:
        people = keep(
            [person for person in people if person["file_id"] in present], "scan not in the folder"
        )
    if settings.subset:
        people = keep(
            abide.balanced_subset(people, settings.subset, settings.seed), "not in the subset"
        )
    rows = [
        {
            "participant_id": person["participant_id"],
            "bold": relative_path(paths[person["file_id"]], out.parent),
        }
        | person
        | {"strategy": settings.strategy}
        for person in sorted(people, key=lambda person: person["participant_id"])
    ]
    _write(out, rows, excluded, table, overwrite)
    sizes = sorted(Counter(row["diagnosis"] for row in rows).items())
    say(f"manifest: {some(f'{n} {name}' for name, n in sizes)}.")
    if absent := sum(person["file_id"] not in present for person in people):
        say(
            f"manifest: {counted(absent, 'scan')} not in {folder} yet. "
            f"Run `{command('fetch', out)}`, or add --only-present."
        )


def _participants(path: Path) -> dict[str, dict[str, Any]]:
    """Each id's cells. Numbers are rewritten with a point, as the new file has no locale."""
    table = read_table(path, ID_COLUMNS)
    key = next(name for name in ID_COLUMNS if name in table.columns)
    if blank := [n for n, text in zip(table.lines, table.columns[key], strict=True) if not text]:
        raise VoxfcError(f"{path}, line {some(blank)}: '{key}' is empty. Fill it in.")
    if twice := [text for text, n in Counter(table.columns[key]).items() if n > 1]:
        raise VoxfcError(
            f"{path} has several rows for {some(twice)}. Keep one row per participant."
        )
    if clash := [name for name in OWN_COLUMNS if name in table.columns and name != key]:
        raise VoxfcError(
            f"{path} has a column that a manifest needs itself: {some(clash)}. Rename it."
        )
    rows: Rows = list(table.rows())
    for name, cells in table.columns.items():
        marked = any(is_number(cell) and ("," in cell or "." in cell) for cell in cells)
        if (
            name != key
            and marked
            and all(is_number(c) or c.casefold() in ("", "n/a", "na") for c in cells)
        ):
            for row, value in zip(rows, numbers(table, name), strict=True):
                row[name] = value
    return {row.pop(key): row for row in rows}


def fmriprep_manifest(
    folder: Path, table: Path | None, out: Path, settings: FmriprepSettings, overwrite: bool
) -> None:
    every = fmriprep.find_derivatives(folder)
    choices = {
        key: [value] for key in ("task", "space", "res") if (value := getattr(settings, key))
    }
    scans = fmriprep.select(every, choices | {"ses": list(settings.session)}, folder)
    places = (place / "participants.tsv" for place in (folder, *folder.resolve().parents[:2]))
    table = table or next((path for path in places if path.is_file()), None)
    covariates = _participants(table) if table else {}
    say(
        f"manifest: covariates are from {table}."
        if table
        else "manifest: no participants.tsv was found; give --participants for covariates."
    )
    scanned, selected = ({scan.participant for scan in found} for found in (every, scans))
    matches = match_ids(scanned, covariates, table)
    for text in respelled(matches, table):
        say(text)
    if table and (strangers := sorted(selected - set(matches))):
        warn(f"{some(strangers)} have no row in {table}, so their covariates are empty.")
    for role in ("mask", "confounds"):
        if lacking := [scan.bold.name for scan in scans if getattr(scan, role) is None]:
            warn(f"No {role} file was found for {some(lacking, 3)}.")
    rows = [
        {"participant_id": scan.participant, "run": scan.run or None}
        | {
            role: (path := getattr(scan, role)) and relative_path(path, out.parent)
            for role in OWN_COLUMNS[2:]
        }
        | covariates.get(matches.get(scan.participant, ""), {})
        for scan in scans
    ]
    excluded = [
        {"participant_id": p, "reason": "no scan fits the selection"}
        for p in sorted(scanned - selected)
    ]
    excluded += [
        {"participant_id": p, "reason": "no preprocessed scan"}
        for p in covariates
        if p not in matches.values()
    ]
    _write(out, rows, excluded, table, overwrite)
