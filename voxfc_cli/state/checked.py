"""The verdict on one artifact, and the one way in which it is reached."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Generic

from voxfc_cli.state.verdicts import State
from voxfc_cli.store.artifacts import Damaged, Kind, read_header, read_json
from voxfc_cli.store.ownership import is_foreign


@dataclass(frozen=True)
class Checked(Generic[Kind]):
    """An artifact's state, the reason if it is not done, and its record if that could be read."""

    state: State
    reason: str = ""
    found: Kind | None = None
    is_readable: bool = False  # stale only for the way in which it was made

    @property
    def is_done(self) -> bool:
        return self.state == "done"

    @property
    def record(self) -> Kind:
        assert self.found is not None, self.reason
        return self.found


def judge(
    path: Path,
    kind: type[Kind],
    why_stale: Callable[[Kind], str],
    verify: bool = False,
    if_missing: str = "not written yet",
) -> Checked[Kind]:
    """`why_stale` holds a record against what it should be made from. `verify` reads every page."""
    try:
        record = (
            read_json(path, kind) if path.suffix == ".json" else read_header(path, kind, verify)
        )
    except Damaged:
        cause = "was not written by voxfc" if is_foreign(path) else "is damaged"
        return Checked("damaged", f"{path} {cause}")
    if record is None:
        return Checked("missing", if_missing)
    reason = why_stale(record)
    return Checked("stale" if reason else "done", reason, record)
