"""`manifest`: a manifest from a data set's own layout, and a list of who is not in it."""

from collections import Counter
from pathlib import Path
from typing import Any, get_args

import pandas as pd

from voxfc_cli.errors import VoxfcError, command, counted, some
from voxfc_cli.files import relative_path
from voxfc_cli.inputs import abide, fmriprep
from voxfc_cli.inputs.participants import (
    OWN_COLUMNS,
    Cells,
    People,
    read_participants,
    read_sessions,
)
from voxfc_cli.inputs.spaces import is_own_space
from voxfc_cli.messages import say, warn
from voxfc_cli.settings import AbideSettings, FmriprepSettings, Strategy
from voxfc_cli.stages.cohort import gathered
from voxfc_cli.store.spreadsheets import as_spreadsheet, write_spreadsheet

Rows = list[dict[str, Any]]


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
    known = abide.agreed_strategy(folder, settings.strategy, "--strategy")
    strategy = known or abide.PAPER_STRATEGY
    paths = {p["file_id"]: abide.find_scan(folder, strategy, p["file_id"]) for p in people}
    present = {file_id for file_id, path in paths.items() if path.is_file()}
    others = [
        s
        for s in get_args(Strategy)
        if not present and any(abide.find_scan(folder, s, f).is_file() for f in paths)
    ]
    if others:
        warn(f"{folder} has no {strategy} scans, but has {some(others)}. See --strategy.")
    if not known and not all(abide.strategy_in(paths[file_id].parent) for file_id in present):
        warn(
            f"Nothing shows the strategy of the scans in {folder}. They are recorded as "
            f"{strategy}, and fetch would add more of that. If it is wrong, give --strategy."
        )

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
        | {"strategy": strategy}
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


def _warn_of_session_gaps(
    scans: list[fmriprep.Derivative],
    sessions: dict[fmriprep.Derivative, Cells],
    people: People,
    table: Path | None,
) -> None:
    lacking = (
        (scan.participant, name)
        for name in sorted({name for cells in sessions.values() for name in cells})
        for scan in scans
        if name in people.cells.get(scan.participant, ()) and name not in sessions.get(scan, ())
    )
    for text in gathered(
        (person, f"no {name} for a scanned session in sessions.tsv, so that of {table} is used")
        for person, name in lacking
    ):
        warn(text)
    if rowless := [s for s in scans if "ses" in s.entities and s not in sessions]:
        names = dict.fromkeys(f"{s.participant}:ses-{s.entities['ses']}" for s in rowless)
        warn(f"No sessions.tsv has a row for {some(names)}.")


def fmriprep_manifest(
    folder: Path, table: Path | None, out: Path, settings: FmriprepSettings, overwrite: bool
) -> None:
    every = fmriprep.find_derivatives(folder)
    choices = {
        key: [value]
        for key in (*fmriprep.MUST_AGREE, *fmriprep.ONE_OF)
        if (value := getattr(settings, key))
    }
    scans, notes = fmriprep.select(every, choices | {"ses": list(settings.session)}, folder)
    places = [folder, *folder.resolve().parents[:2]]
    tables = (place / "participants.tsv" for place in places)
    table = table or next((path for path in tables if path.is_file()), None)
    scanned, selected = ({scan.participant for scan in found} for found in (every, scans))
    people = read_participants(table, scanned, selected) if table else People()
    sessions, files = read_sessions(
        scans, [scans[0].root, *places, *([table.parent] if table else [])]
    )
    notes.append(
        f"covariates are from {table}."
        if table
        else "no participants.tsv was found; give --participants for covariates."
    )
    notes += [f"what changes between sessions is from {some(files, 1)}."] * bool(files)
    for text in notes + people.notes:
        say(f"manifest: {text}")
    if table and (strangers := sorted(selected - set(people.cells))):
        warn(f"{some(strangers)} have no row in {table}, so their covariates are empty.")
    if is_own_space(space := scans[0].entities.get("space", "func")):
        warn(
            f"These scans are in each participant's own space ({space}), where no shared atlas "
            "fits. Choose a template with --space, or run fMRIPrep with one in --output-spaces."
        )
    if files:
        _warn_of_session_gaps(scans, sessions, people, table)
    for role in ("mask", "confounds"):
        if lacking := [scan.bold.name for scan in scans if getattr(scan, role) is None]:
            warn(f"No {role} file was found for {some(lacking, 3)}.")
    rows = [
        {"participant_id": scan.participant, "run": scan.run or None}
        | {
            role: (path := getattr(scan, role)) and relative_path(path, out.parent)
            for role in OWN_COLUMNS[2:]
        }
        | people.cells.get(scan.participant, {})
        | sessions.get(scan, {})
        for scan in scans
    ]
    excluded = [
        {"participant_id": p, "reason": "no scan fits the selection"}
        for p in sorted(scanned - selected)
    ]
    excluded += [{"participant_id": p, "reason": "no preprocessed scan"} for p in people.unscanned]
    excluded += [
        {"participant_id": scan.participant, "reason": f"{scan.run} only in another space or form"}
        for scan in fmriprep.lost_runs(
            every, scans, ("sub", "task", *["ses"] * bool(settings.session))
        )
    ]
    _write(out, rows, excluded, table, overwrite)
