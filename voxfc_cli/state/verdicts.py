"""What `status` says of a run. Nothing here loads a numerical library."""

from typing import Literal

from voxfc_cli.records import Record

State = Literal["done", "missing", "stale", "failed", "damaged"]


class Problem(Record):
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
    problems: list[Problem]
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
