"""What `status` says of a run: each stage's state, and the command that mends it."""

import shlex
from collections import Counter
from collections.abc import Iterable, Mapping
from contextlib import suppress
from typing import Any, get_args

from voxfc_cli.errors import VoxfcError, command
from voxfc_cli.records import Record
from voxfc_cli.run.artifacts import FORMAT_VERSION, Artifact, Checked, State, judge, not_done
from voxfc_cli.run.groups import Grouping
from voxfc_cli.run.provenance import asked_settings, located, regress_command, unchecked_table
from voxfc_cli.run.results import AnalysisRecord
from voxfc_cli.run.scans import copies_warning, identical_scans
from voxfc_cli.run.selection import needing_fits, regions_of
from voxfc_cli.run.shard_files import ShardFiles, waiting_shards
from voxfc_cli.run.state import RunState
from voxfc_cli.settings import RegressSettings

Items = Mapping[str, Checked[Any]]
UNREAD = (
    "Scans were compared with their files by size and time, and the run's scans and fits by their "
    "headers. --verify reads every byte of them, and of the atlas schaefer200."
)


class Fault(Record):
    """One scan, fit, analysis or file that is not done, and why."""

    item: str
    state: State
    reason: str


class StageStatus(Record):
    """The state of one stage.

    The counts are of scans, fits or analyses, and of any other file that is not done.
    """

    stage: str
    name: str | None  # the analysis's, for shards, regress and report
    done: int
    missing: int
    stale: int
    failed: int
    damaged: int
    problems: list[Fault]
    command: str | None  # what mends the problems, if there are any
    needed: bool = True


class RunStatus(Record):
    """The state of a whole run, stage by stage."""

    format_version: int
    run: str
    complete: bool
    left_out: list[str]
    notes: list[str]
    not_checked: list[str]
    stages: list[StageStatus]


def _stage(stage: str, items: Items, mend: str, name: str | None = None) -> StageStatus:
    """Count a stage's items by their state, and list those that are not done."""
    counts = Counter(found.state for found in items.values())
    problems = [Fault(item=k, state=v.state, reason=v.reason) for k, v in not_done(items).items()]
    return StageStatus(
        stage=stage,
        name=name,
        **{state: counts[state] for state in get_args(State)},
        problems=problems,
        command=mend if problems else None,
    )


def _extract(state: RunState) -> StageStatus:
    scans = {s.name: state.voxels(s) for own in state.groups.values() for s in own}
    grids = dict.fromkeys(found.record.grid for found in scans.values() if found.is_done)
    others = not_done({f"the atlas on {grid}": state.parcels(grid) for grid in grids})
    for role, path in state.changed_atlas.items():
        stale: Checked[Any] = Checked("stale", f"{path} changed")
        if role.startswith("labels"):
            others["the list of regions"] = stale
        else:
            scans = {name: stale if found.is_done else found for name, found in scans.items()}
    verify = " --verify" if state.verify and not_done(scans) else ""
    return _stage("extract", {**scans, **others}, state.cohort.extract_command + verify)


def _asked_regions(state: RunState, analyses: Iterable[Checked[AnalysisRecord]]) -> set[int]:
    """Return the regions in some analysis's pairs, or all while that is not known."""
    names, records = state.cohort.names, [results.found for results in analyses]
    with suppress(VoxfcError):
        if all(records):
            asked = (asked_settings(found, state.run, "any") for found in filter(None, records))
            return {k for settings in asked for k in regions_of(settings, names)}
    return set(names)


def _obstacle(ready: Grouping, group: str) -> Checked[Any] | None:
    """Return why none of a group's fits can be made, or None if they can."""
    if group not in ready.groups:
        return Checked("missing", "its scans are not all extracted")
    try:
        ready.require_one_grid([group])
    except VoxfcError as error:
        return Checked("failed", str(error))
    return None


def _estimate_cov(state: RunState, is_needed: bool, asked: set[int]) -> StageStatus:
    """Judge the fits and their tables. A fit that is not `asked` for is a problem if damaged."""
    if not state.cohort.keeps_voxels:
        return _stage("estimate-cov", {}, "").with_(needed=False)
    labels, ready = state.cohort.names, state.extracted(state.ready_groups)
    keys = ready.fit_keys(labels)
    fits = {key.name: state.fit(key) for key in keys}
    items: dict[str, Checked[Any]] = {}
    for group in state.groups:
        blocked = _obstacle(ready, group)
        for label in labels:
            name = f"{group}:{label}"
            items[name] = blocked or fits[name]
            if blocked and state.run.fit_file(group, label).exists():
                items[name] = Checked("stale", blocked.reason)
    unasked = {f"{group}:{label}" for group in state.groups for label in labels.keys() - asked}
    verify = " --verify" if any(found.state == "damaged" for found in items.values()) else ""
    if (finished := state.finished_fits(keys)) or state.run.has_fits():
        is_whole = sum(key.roi in asked for key in finished) == len(state.groups) * len(asked)
        for path, table in state.tables(state.tables_header(ready, finished)).items():
            if table.state == "damaged" or (is_whole and not table.is_done):
                items[path.name] = table
    found = _stage("estimate-cov", items, state.fit_command + verify)
    problems = [p for p in found.problems if p.item not in unasked or p.state == "damaged"]
    if is_needed and problems:
        return found.with_(needed=True, problems=problems)
    return found.with_(needed=is_needed, problems=[], command=None)


def _shards(state: RunState, settings: RegressSettings) -> StageStatus:
    """Judge the shards of `regress` that wait to be gathered."""
    files = ShardFiles(state.run, settings)
    shards = files.judge_all(state.made_from(settings), state.verify)
    mend = " && ".join(files.command(index, len(shards)) for index in not_done(shards))
    items = {f"shard {index}/{len(shards)}": found for index, found in shards.items()}
    return _stage("shards", items, mend, settings.name)


def _caches(state: RunState) -> list[StageStatus]:
    """List the damaged pair statistics and summaries. As caches, they are not listed otherwise."""
    files = [*state.run.pairs_files(), *state.run.summary_files()] if state.verify else []
    damaged = not_done({str(path): judge(path, Artifact, lambda _: "", True) for path in files})
    return [_stage("pairs", damaged, shlex.join(["rm", "--", *damaged]))] if damaged else []


def _notes(state: RunState, names: list[str]) -> list[str]:
    """Return notes on the manifest, on identical scans, and on folders that a kill set aside."""
    checked = (state.scan(scan) for own in state.groups.values() for scan in own)
    copies = identical_scans(found.record for found in checked if found.is_done)
    notes = state.cohort.notes + copies_warning(copies)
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
    """Judge every stage of a run, for each of its analyses."""
    run = state.run
    sharded = [
        located(header.settings, run, name)
        for name in run.shard_names()
        for header in waiting_shards(run, name).values()
    ]
    sharded = [settings for settings in sharded if not state.has_current_results(settings)]
    gathers = {settings.name: settings for settings in sharded}
    names = sorted({*run.result_names(), *gathers}) or ["default"]
    analyses = {name: state.results(name) for name in names}
    known = [
        found.record.settings if found.found else gathers.get(k) for k, found in analyses.items()
    ]
    needs_fits = run.has_fits() or any(not own or needing_fits(own.method) for own in known)
    asked = _asked_regions(state, analyses.values())
    stages = [_extract(state), _estimate_cov(state, needs_fits, asked)]
    unchecked = state.not_checked()
    for name, results in analyses.items():
        page = {name: state.report(name, results)}
        mend = regress_command(run, name, results.found)
        if name in gathers and not results.found:
            mend = command("regress", run.path, *gathers[name].flags())
        stages += [
            *(_shards(state, settings) for settings in sharded if settings.name == name),
            _stage("regress", {name: results}, mend, name),
            _stage("report", page, command("report", run.path, "--name", name), name),
        ]
        unchecked += unchecked_table(run, name, results.found)
    stages += _caches(state)
    if state.cohort.record.merged:
        unchecked.append(
            "The scans stayed at their sites, so no summary was held against its scan."
        )
    elif not state.verify:
        unchecked.append(UNREAD)
    return RunStatus(
        format_version=FORMAT_VERSION,
        run=str(run.path),
        complete=not any(stage.problems for stage in stages),
        left_out=[scan.name for scan in state.cohort.manifest.named(state.covariance.leave_out)],
        notes=_notes(state, list(analyses)),
        not_checked=unchecked,
        stages=stages,
    )
