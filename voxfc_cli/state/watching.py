"""Every file and folder that a run's status depends on, and judging a run by them."""

from collections.abc import Collection
from pathlib import Path
from typing import Any

from voxfc_cli.inputs.images.sidecars import sidecar_of, sidecar_places
from voxfc_cli.inputs.scans import named_files
from voxfc_cli.state.checked import Checked
from voxfc_cli.state.cohort import Cohort, beside
from voxfc_cli.state.grouping import Grouping, Unit
from voxfc_cli.state.overview import UNREAD, overview
from voxfc_cli.state.remembered import PACKAGE, remember, stamps
from voxfc_cli.state.run_state import RunState
from voxfc_cli.state.verdicts import RunStatus
from voxfc_cli.store.fits import FitHeader
from voxfc_cli.store.results import ResultsFolder


def _watched(cohort: Cohort) -> list[str]:
    """voxfc's own code is among them, since another release may judge a run otherwise."""
    run, paths = cohort.run, [cohort.manifest.table.path, *cohort.atlas_files.values()]
    for scan in cohort.manifest.scans:
        paths += [*named_files(scan, cohort.settings).values(), *sidecar_places(scan.bold)]
        if table := scan.confounds:
            paths += [table, sidecar_of(table), table.parent]
    for name in run.result_names():
        record = ResultsFolder(run.results_folder(name)).record()
        paths += [beside(run, table) for table in record.settings.tables] if record else []
    return sorted({str(p.absolute()) for p in [*paths, *run.contents(), *PACKAGE.rglob("*.py")]})


class _Snapshot(RunState):
    """For commands that make no fits, and so need judge each only once."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self._fits: dict[Unit, Checked[FitHeader]] = {}
        self._groupings: dict[tuple[str, ...], Grouping] = {}

    def extracted(self, groups: Collection[str]) -> Grouping:
        if (key := tuple(groups)) not in self._groupings:
            self._groupings[key] = super().extracted(groups)
        return self._groupings[key]

    def fit(self, unit: Unit) -> Checked[FitHeader]:
        if unit not in self._fits:
            self._fits[unit] = super().fit(unit)
        return self._fits[unit]


class Watch:
    """A run's state, and the stamps that its files had before any of them was read."""

    def __init__(self, path: Path) -> None:
        self._path, self._before = path, stamps(_watched(Cohort.open(path)))
        self.state = _Snapshot.as_recorded(Cohort.open(path))  # opened again, after the stamps

    def judge_and_remember(self, written: Path | None = None) -> RunStatus:
        """`written` is a results folder that has been added to since. Those are judged afresh.

        Only a run with nothing to remark on is remembered: remarks name paths as they were typed.
        """
        now = stamps(_watched(self.state.cohort))
        found = overview(self.state)
        is_plain = found.complete and not found.notes and found.not_checked == [UNREAD]
        changed = (path for path, _ in now.items() ^ self._before.items())
        if is_plain and all(
            written and Path(k).is_relative_to(written.absolute()) for k in changed
        ):
            remember(self._path, found, now)
        return found
