"""`status`: what is done, missing, failed or stale, and the command that mends it."""

from pathlib import Path

from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.state import Snapshot
from voxfc_cli.run.status import RunStatus, overview


def status(path: Path, verify: bool) -> RunStatus:
    """Judge every stage of a run. `verify` reads every input and every artifact in full."""
    return overview(Snapshot.as_recorded(Cohort.open(path), verify))
