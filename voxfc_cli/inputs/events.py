"""Read BIDS events files, and find which conditions of a task each scan has."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError, gathered, some, suggestion
from voxfc_cli.inputs.manifest import Manifest
from voxfc_cli.inputs.tables import fold, levels, numbers, read_table

EVERY_CONDITION = "all"
SHORTEST_BLOCK = 6.0  # seconds, about the width of the response to an instant
TIMING_SLACK = 0.1  # seconds, by which logged events that only touch may overlap or lie apart


class Event(NamedTuple):
    """One event or block, with its times in seconds and its line in the file."""

    onset: float
    end: float
    trial_type: str
    line: int

    @property
    def is_brief(self) -> bool:
        """Whether it is too short to count as a block."""
        return self.end - self.onset < SHORTEST_BLOCK - TIMING_SLACK


@dataclass(frozen=True)
class Events:
    """The events of one scan.

    Attributes:
        path: Their file.
        events: All that have a trial type, in the order of their onsets.
        conditions: The trial types that were asked for, as the file spells them.
        warnings: Doubts about the file, each worded to follow the scan's name.
    """

    path: Path
    events: list[Event]
    conditions: list[str]
    warnings: list[str]

    def times(self, seconds: float) -> list[Array]:
        """Return each trial type's onsets and ends, as events × 2, in a scan of this length.

        An event that starts after the scan is left out, and one that outlasts it is cut short.
        """
        found: dict[str, list[tuple[float, float]]] = {}
        for event in self.events:
            if event.onset < seconds and event.end > -seconds:
                times = max(event.onset, -seconds), min(event.end, seconds)
                found.setdefault(event.trial_type, []).append(times)
        return [np.array(times) for times in found.values()]

    def during(self, condition: str, times: Array) -> Array:
        """Return whether each time, in seconds, lies in a block of the condition.

        A block holds its onset and not its end. Where two blocks just overlap, the later has it.
        """
        found, times = np.zeros(len(times), dtype=bool), times + 1e-6
        for block in self.events:
            if block.trial_type in self.conditions:
                is_own = fold(block.trial_type) == fold(condition)
                found[(block.onset <= times) & (times < block.end)] = is_own
        return found

    def check_end(self, volumes: int, tr: float) -> list[str]:
        """Return warnings of events past a scan's end. A block that starts there is an error."""
        seconds = volumes * tr
        for event in self.events:
            if event.onset >= seconds and event.trial_type in self.conditions:
                raise VoxfcError(
                    f"{self.path}, line {event.line}: '{event.trial_type}' starts at "
                    f"{event.onset:g} s, past the end of the scan ({volumes} volumes of {tr:g} s "
                    f"last {seconds:g} s). Check the TR, that times are in seconds, and that the "
                    "file is this scan's. If the scan was stopped early, remove the later rows."
                )
        late = sorted({e.trial_type for e in self.events if e.end > seconds + TIMING_SLACK})
        if not late:
            return []
        return [f"events of {some(late)} run past the end of the scan, and were cut off there"]


def _joined(events: list[Event]) -> list[Event]:
    """Return the events in order, with brief ones of a type that follow without a gap as one."""
    joined: list[Event] = []
    last_trial: dict[str, int] = {}  # by trial type, the place of the block that may still grow
    for event in sorted(events):
        place = last_trial.pop(event.trial_type, None)
        if event.is_brief and place is not None and _touch(joined[place], event):
            joined[place] = joined[place]._replace(end=event.end)
        else:
            place = len(joined)
            joined.append(event)
        if event.is_brief:
            last_trial[event.trial_type] = place
    return joined


def _touch(first: Event, second: Event) -> bool:
    return abs(second.onset - first.end) <= TIMING_SLACK + 1e-6


def _check_overlaps(path: Path, events: list[Event], conditions: list[str]) -> list[str]:
    """Raise `VoxfcError` if conditions' blocks overlap, and warn if they overlap other blocks."""
    blocks = [event for event in events if event.trial_type in conditions or not event.is_brief]
    others, running = set(), list[Event]()
    for block in blocks:
        running = [e for e in running if e.end > block.onset and not _touch(e, block)]
        for earlier in running:
            pair = {earlier.trial_type, block.trial_type}
            if pair <= set(conditions):
                raise VoxfcError(
                    f"{path}, lines {earlier.line} and {block.line}: the blocks of "
                    f"'{earlier.trial_type}' ({earlier.onset:g} to {earlier.end:g} s) and "
                    f"'{block.trial_type}' ({block.onset:g} to {block.end:g} s) overlap, but a "
                    "volume belongs to one block. Correct the times, or give --condition only "
                    "trial types that do not overlap."
                )
            if pair & set(conditions):
                others |= pair - set(conditions)
        running.append(block)
    if not others:
        return []
    return [f"blocks of {some(sorted(others))} overlap the conditions, which keep those volumes"]


def _require_blocks(path: Path, events: list[Event], conditions: list[str]) -> None:
    """Raise `VoxfcError` if most of a condition's events are too brief to be blocks."""
    for condition in conditions:
        own = [event for event in events if event.trial_type == condition]
        if 2 * sum(event.is_brief for event in own) > len(own):
            usual = np.median([event.end - event.onset for event in own])
            raise VoxfcError(
                f"{path}: the events of '{condition}' last about {usual:.2g} s, which is too brief "
                f"to leave usable volumes. --condition needs blocks of at least {SHORTEST_BLOCK:g} "
                "s. Name only trial types that are blocks, and if trials come in blocks, give each "
                "block one row. For an event-related design, use gPPI, which voxfc does not have."
            )


def _chosen(path: Path, trial_types: list[str], asked: Sequence[str]) -> list[str]:
    """Return the file's trial types that were asked for, or raise `VoxfcError` if it has none."""
    if not trial_types:
        raise VoxfcError(
            f"{path}: 'trial_type' is empty or n/a. Name each block's condition there."
        )
    wanted = set(map(fold, asked))
    if found := [name for name in trial_types if wanted & {fold(name), EVERY_CONDITION}]:
        return found
    raise VoxfcError(f"{path} has no trial type '{asked[0]}'. {suggestion(asked[0], trial_types)}")


def read_events(path: Path, asked: Sequence[str]) -> Events:
    """Read an events file, and raise `VoxfcError` if it cannot give the conditions `asked` for.

    It need have only one of them. Less is required of the other trial types, since only their
    response is regressed out.
    """
    table = read_table(path, ("onset", "duration", "trial_type"))
    table.require("onset", "duration", "trial_type")
    names = levels(table.columns["trial_type"])
    conditions = _chosen(path, sorted(set(filter(None, names))), asked)
    rows = [row for row, name in enumerate(names) if name]
    onsets, durations = (numbers(table, column, rows=rows) for column in ("onset", "duration"))
    events, warnings = [], []
    if len(rows) < len(names):
        warnings.append("events with no trial type were ignored, so their response stays in")
    for row, onset, duration in zip(rows, onsets, durations, strict=True):
        name, line = names[row] or "", table.lines[row]
        if duration < 0 or np.isinf([onset, duration]).any():
            raise VoxfcError(
                f"{path}, line {line}: an onset of {onset:g} with a duration of {duration:g} is "
                "no stretch of time. Give both in seconds, with a duration of 0 or more."
            )
        if name in conditions and np.isnan(onset + duration):
            raise VoxfcError(
                f"{path}, line {line}: the {'onset' if np.isnan(onset) else 'duration'} of "
                f"'{name}' is n/a, so its volumes are unknown. Give it in seconds, or give "
                "--condition only the other trial types."
            )
        if np.isnan(onset):
            warnings.append(f"events of {name} whose onset is n/a were ignored")
            continue
        if np.isnan(duration):
            warnings.append(f"events of {name} whose duration is n/a were taken as instants")
        events.append(Event(onset, onset + float(np.nan_to_num(duration)), name, line))
    if len({table.columns["trial_type"][row] for row in rows}) > len({names[row] for row in rows}):
        warnings.append("trial types that differ only in case or spaces were taken as one")
    events = _joined(events)
    _require_blocks(path, events, conditions)
    warnings += _check_overlaps(path, events, conditions)
    return Events(path, events, conditions, list(dict.fromkeys(warnings)))


def find_conditions(
    manifest: Manifest, asked: Sequence[str], known: Mapping[str, list[str]]
) -> tuple[dict[str, list[str]], list[str]]:
    """Find which of the conditions asked for each scan has.

    A scan whose events cannot be used is given every condition. It then fails by name when it is
    extracted, and so cannot go missing unseen.

    Args:
        manifest: The scans, not yet split by condition.
        asked: The names that --condition gave.
        known: What was found for a run before, which stands for a file that is out of reach.

    Returns:
        Each scan's conditions by its name, and warnings of the scans that lack some.

    Raises:
        VoxfcError: If no scan's events can be used, or no scan has one of the conditions.
    """
    manifest.require_events()
    found, errors, trial_types = {}, [], set()
    read = cache(lambda path: read_events(path, asked))
    for scan in manifest.scans:
        try:
            if path := manifest.events_of(scan):
                found[scan.name] = read(path).conditions
                trial_types |= {event.trial_type for event in read(path).events}
        except VoxfcError as error:
            errors.append(error)
            if scan.name in known:
                found[scan.name] = known[scan.name]
    if not found:
        more = f" None of the {len(errors):,} scans has events that can be used."
        raise VoxfcError(f"{errors[0]}{more if errors[1:] else ''}")
    spelling = {fold(k): k for k in levels(k for own in found.values() for k in own) if k}
    for name in asked:
        if fold(name) not in (*spelling, EVERY_CONDITION):
            hint = suggestion(name, sorted({*trial_types, *spelling.values()}))
            raise VoxfcError(
                f"No events file of {manifest.table.path} that can be used has the trial type "
                f"'{name}'. {hint}"
            )
    every = sorted(spelling.values())
    conditions = {scan.name: every for scan in manifest.scans}
    conditions |= {name: sorted(spelling[fold(k)] for k in own) for name, own in found.items()}
    lacking = (
        (name, f"the events file has no '{condition}', so that condition has no row there")
        for name, own in conditions.items()
        for condition in every
        if condition not in own
    )
    return conditions, gathered(lacking)
