"""`status`: what is done, missing, failed or stale, and the command that mends it."""

from pathlib import Path

from voxfc_cli.state.cohort import Cohort
from voxfc_cli.state.overview import RunStatus, overview
from voxfc_cli.state.run_state import RunState


def status(path: Path, verify: bool) -> RunStatus:
    """`verify` reads every input and every artifact in full."""
    return overview(RunState.as_recorded(Cohort.open(path), verify))
