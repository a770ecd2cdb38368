"""Damage that shows only once the work is under way."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from voxfc_cli.errors import WorkFailed
from voxfc_cli.state.run_state import RunState
from voxfc_cli.store.artifacts import Damaged


@contextmanager
def discarding_damage(state: RunState, again: str) -> Iterator[None]:
    """Delete a scan, fit or cache that is found damaged, so that its stage sees it missing.

    `again` is the command that is running.
    """
    makers = {
        "scans": f"Run `{state.cohort.extract_command}`, then this command again.",
        "parcels": f"Run `{state.cohort.extract_command}`, then this command again.",
        "fits": f"Run `{state.fit_command}`, then this command again.",
        "pairs": f"Run `{again}` again.",
    }

    def remedy(path: Path) -> str:
        own = (text for name, text in makers.items() if state.run.path / name in path.parents)
        return next(own, "")

    try:
        yield
    except Damaged as error:
        if not (text := remedy(error.path)):
            raise
        error.path.unlink(missing_ok=True)
        raise WorkFailed(f"{error.path} was damaged, and has been deleted. {text}") from None
    except FileNotFoundError as error:
        if not (text := remedy(Path(error.filename or ""))):
            raise
        raise WorkFailed(f"{error.filename} is missing. {text}") from None
