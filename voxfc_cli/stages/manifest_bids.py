"""`manifest fmriprep` and `manifest xcpd`: a manifest from derivatives and BIDS's tables."""

from pathlib import Path

from voxfc_cli.errors import gathered, some
from voxfc_cli.files import relative_path
from voxfc_cli.inputs.datasets.derivatives import (
    MUST_AGREE,
    ONE_OF,
    Choices,
    Derivative,
    Found,
    lost_runs,
)
from voxfc_cli.inputs.datasets.fmriprep import find_fmriprep
from voxfc_cli.inputs.datasets.participants import (
    Cells,
    People,
    read_participants,
    read_sessions,
    require_free,
)
from voxfc_cli.inputs.datasets.xcpd import find_xcpd
from voxfc_cli.inputs.images.spaces import is_own_space
from voxfc_cli.messages import say, warn
from voxfc_cli.settings import FmriprepSettings, XcpdSettings
from voxfc_cli.store.manifests import write_manifest


def _warn_of_session_gaps(
    scans: list[Derivative],
    sessions: dict[Derivative, Cells],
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


def _choices(settings: FmriprepSettings) -> Choices:
    asked = {key: [value] for key in (*MUST_AGREE, *ONE_OF) if (value := getattr(settings, key))}
    return asked | {"ses": list(settings.session)}


def fmriprep_manifest(
    folder: Path, table: Path | None, out: Path, settings: FmriprepSettings, overwrite: bool
) -> None:
    found = find_fmriprep(folder, _choices(settings))
    _write(found, folder, table, out, bool(settings.session), overwrite)


def xcpd_manifest(
    folder: Path, table: Path | None, out: Path, settings: XcpdSettings, overwrite: bool
) -> None:
    found = find_xcpd(folder, _choices(settings), settings.smoothed)
    _write(found, folder, table, out, bool(settings.session), overwrite)


def _excluded(found: Found, people: People, by_session: bool) -> list[dict[str, str]]:
    fitting = [*found.cells, *found.unfit]
    scanned, selected = ({scan.participant for scan in own} for own in (found.every, fitting))
    reasons = [(person, "no scan fits the selection") for person in sorted(scanned - selected)]
    reasons += [(person, "no preprocessed scan") for person in people.unscanned]
    reasons += [(s.participant, f"{s.run or 'a scan'}: {why}") for s, why in found.unfit.items()]
    reasons += [
        (scan.participant, f"{scan.run} only in another space or form")
        for scan in lost_runs(found.every, fitting, ("sub", "task", *["ses"] * by_session))
    ]
    return [{"participant_id": person, "reason": reason} for person, reason in reasons]


def _write(
    found: Found, folder: Path, table: Path | None, out: Path, by_session: bool, overwrite: bool
) -> None:
    every, scans, notes = found.every, list(found.cells), list(found.notes)
    for text in found.warnings:
        warn(text)
    if not scans:
        write_manifest(out, [], _excluded(found, People(), by_session), table, overwrite)
    places = [folder, *folder.resolve().parents[:2]]
    tables = (place / "participants.tsv" for place in places)
    table = table or next((path for path in tables if path.is_file()), None)
    scanned, selected = ({scan.participant for scan in own} for own in (every, scans))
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
        if lacking := [
            s.bold.name for s, cells in found.cells.items() if not cells.get(role, True)
        ]:
            warn(f"No {role} file was found for {some(lacking, 3)}.")
    require_free([*people.cells.values(), *sessions.values()], found.cells[scans[0]])
    rows = [
        {"participant_id": scan.participant, "run": scan.run or None}
        | {
            name: relative_path(cell, out.parent) if isinstance(cell, Path) else cell
            for name, cell in {"bold": scan.bold, **found.cells[scan]}.items()
        }
        | people.cells.get(scan.participant, {})
        | sessions.get(scan, {})
        for scan in scans
    ]
    write_manifest(out, rows, _excluded(found, people, by_session), table, overwrite)
