"""`status`: what is done, missing, failed or stale, and the command that mends it."""

from pathlib import Path

from voxfc_cli.state.remembered import recall
from voxfc_cli.state.verdicts import RunStatus


def status(path: Path, verify: bool) -> RunStatus:
    """`verify` reads every input and every artifact in full."""
    if not verify and (known := recall(path)):
        return known

    from voxfc_cli.state.cohort import Cohort
    from voxfc_cli.state.overview import overview
    from voxfc_cli.state.run_state import RunState
    from voxfc_cli.state.watching import Watch

    if verify:
        return overview(RunState.as_recorded(Cohort.open(path), verify))
    return Watch(path).judge_and_remember()
