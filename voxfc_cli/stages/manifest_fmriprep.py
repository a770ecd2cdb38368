"""`manifest fmriprep`: a manifest from fMRIPrep's derivatives and BIDS's tables."""

from pathlib import Path

from voxfc_cli.errors import gathered, some
from voxfc_cli.files import relative_path
from voxfc_cli.inputs.datasets import fmriprep
from voxfc_cli.inputs.datasets.participants import (
    OWN_COLUMNS,
    Cells,
    People,
    read_participants,
    read_sessions,
)
from voxfc_cli.inputs.images.spaces import is_own_space
from voxfc_cli.messages import say, warn
from voxfc_cli.settings import FmriprepSettings
from voxfc_cli.store.manifests import write_manifest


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
    write_manifest(out, rows, excluded, table, overwrite)
