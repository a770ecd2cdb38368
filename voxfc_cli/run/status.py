"""What `status` says of a run. Nothing here loads a numerical library.

The state of a whole run, stage by stage, with the command that mends each.
"""

import shlex
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, get_args

from voxfc_cli.design.edges import regions_of
from voxfc_cli.errors import VoxfcError, command
from voxfc_cli.records import Record
from voxfc_cli.run.artifacts import FORMAT_VERSION, Artifact, Checked, State, judge
from voxfc_cli.run.provenance import regress_command, unchecked_table
from voxfc_cli.run.results import AnalysisRecord
from voxfc_cli.run.scans import copies_warning, identical_scans
from voxfc_cli.run.selection import on_fits
from voxfc_cli.run.state import RunState


class Fault(Record):
    item: str
    state: State
    reason: str


class StageStatus(Record):
    """The counts are of scans, fits or analyses, and of any other file that is not done."""

    stage: str
    name: str | None
    done: int
    missing: int
    stale: int
    failed: int
    damaged: int
    problems: list[Fault]
    command: str | None
    needed: bool = True


class RunStatus(Record):
    format_version: int
    run: str
    complete: bool
    left_out: list[str]
    notes: list[str]
    not_checked: list[str]
    stages: list[StageStatus]


Items = Mapping[str, Checked[Any]]
UNREAD = (
    "Scans were compared with their files by size and time, and the run's scans and fits by their "
    "headers. --verify reads every byte of them, and of the atlas schaefer200."
)


def _stage(stage: str, items: Items, mend: str, name: str | None = None) -> StageStatus:
    counts = Counter(found.state for found in items.values())
    problems = [
        Fault(item=item, state=found.state, reason=found.reason)
        for item, found in items.items()
        if not found.is_done
    ]
    return StageStatus(
        stage=stage,
        name=name,
        **{state: counts[state] for state in get_args(State)},
        problems=problems,
        command=mend if problems else None,
    )


def _unless_done(items: Items) -> dict[str, Checked[Any]]:
    return {item: found for item, found in items.items() if not found.is_done}


def _extract(state: RunState) -> StageStatus:
    scans = {s.name: state.voxels(s) for own in state.groups.values() for s in own}
    grids = dict.fromkeys(found.record.grid for found in scans.values() if found.is_done)
    others = _unless_done({f"the atlas on {grid}": state.parcels(grid) for grid in grids})
    for role, path in state.changed_atlas.items():
        stale: Checked[Any] = Checked("stale", f"{path} changed")
        if role == "labels":
            others["the list of regions"] = stale
        else:
            scans = {name: stale if found.is_done else found for name, found in scans.items()}
    deeply = " --verify" * (state.verify and any(not found.is_done for found in scans.values()))
    return _stage("extract", scans | others, state.cohort.extract_command + deeply)


def _asked_regions(state: RunState, analyses: Iterable[Checked[AnalysisRecord]]) -> set[int]:
    """Those in some analysis's pairs, or all while that is not known."""
    names, records = state.cohort.names, [results.found for results in analyses]
    with suppress(VoxfcError):
        if all(records):
            return {k for found in filter(None, records) for k in regions_of(found.settings, names)}
    return set(names)


def _estimate_cov(state: RunState, is_needed: bool, asked: set[int]) -> StageStatus:
    labels, ready = state.cohort.names, state.extracted(state.ready_groups)
    checked = {fit_key: state.fit(fit_key) for fit_key in ready.fit_keys(labels)}
    by_name = {fit_key.name: found for fit_key, found in checked.items()}
    items: dict[str, Checked[Any]] = {}
    for group in state.groups:
        blocked: Checked[Any] | None = Checked("missing", "its scans are not all extracted")
        try:
            if group in ready.groups:
                ready.require_one_grid([group])
                blocked = None
        except VoxfcError as error:
            blocked = Checked("failed", str(error))
        for label, name in ((label, f"{group}:{label}") for label in labels):
            items[name] = blocked or by_name[name]
            if blocked and state.run.fit_file(group, label).exists():
                items[name] = Checked("stale", blocked.reason)
    unasked = {f"{group}:{label}" for group in state.groups for label in labels.keys() - asked}
    deeply = " --verify" * any(found.state == "damaged" for found in items.values())
    finished = {
        u: found.record for u, found in checked.items() if found.state in ("done", "failed")
    }
    if finished or state.run.has_fits():
        tables = state.tables(state.tables_header(ready, finished))
        is_whole = sum(fit_key.roi in asked for fit_key in finished) == len(state.groups) * len(
            asked
        )
        items |= _unless_done(
            {p.name: found for p, found in tables.items() if is_whole or found.state == "damaged"}
        )
    found = _stage("estimate-cov", items, state.fit_command + deeply)
    problems = [p for p in found.problems if p.item not in unasked or p.state == "damaged"]
    problems *= is_needed
    return found.with_(
        needed=is_needed, problems=problems, command=found.command if problems else None
    )


def _pairs(state: RunState) -> list[StageStatus]:
    """They are only a cache, so they are listed when they are damaged and not otherwise."""
    files = [*state.run.pairs_files(), *state.run.summary_files()] if state.verify else []
    damaged = _unless_done({str(path): judge(path, Artifact, lambda _: "", True) for path in files})
    return [_stage("pairs", damaged, shlex.join(["rm", "--", *damaged]))] * bool(damaged)


def _notes(state: RunState, names: list[str]) -> list[str]:
    checked = (state.scan(scan) for own in state.groups.values() for scan in own)
    notes = state.cohort.notes + copies_warning(
        identical_scans(found.record for found in checked if found.is_done)
    )
    if (earlier := state.cohort.earlier_manifest) and earlier.table != state.cohort.manifest.table:
        notes.append(
            f"{state.cohort.manifest.table.path} has changed since the run took its copy. Run any "
            "stage before you move the run, or the change stays behind."
        )
    return notes + [
        f"A kill left the folder of '{name}' as {path}. The next regress brings your files back."
        for name in names
        for path in state.folder(name).set_aside_folders()
    ]


def overview(state: RunState) -> RunStatus:
    run = state.run
    analyses = {name: state.results(name) for name in run.result_names() or ["default"]}
    needs_fits = run.has_fits() or any(
        not results.found or on_fits(results.record.settings.method)
        for results in analyses.values()
    )
    asked = _asked_regions(state, analyses.values())
    stages = [_extract(state), _estimate_cov(state, needs_fits, asked)]
    unchecked = state.not_checked()
    for name, results in analyses.items():
        page = {name: state.report(name, results)}
        stages += [
            _stage("regress", {name: results}, regress_command(run, name, results.found), name),
            _stage("report", page, command("report", run.path, "--name", name), name),
        ]
        unchecked += unchecked_table(run, name, results.found)
    stages += _pairs(state)
    return RunStatus(
        format_version=FORMAT_VERSION,
        run=str(run.path),
        complete=not any(stage.problems for stage in stages),
        left_out=[scan.name for scan in state.cohort.manifest.named(state.covariance.leave_out)],
        notes=_notes(state, list(analyses)),
        not_checked=unchecked + [UNREAD] * (not state.verify),
        stages=stages,
    )
