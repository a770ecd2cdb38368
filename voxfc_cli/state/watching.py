"""Every file and folder that a run's status depends on, and judging a run by them."""

from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.sidecars import sidecar_of, sidecar_places
from voxfc_cli.inputs.scan_plans import named_files
from voxfc_cli.state.checked import Checked
from voxfc_cli.state.cohort import Cohort, beside
from voxfc_cli.state.grouping import Grouping, Unit
from voxfc_cli.state.overview import UNREAD, overview
from voxfc_cli.state.remembered import PACKAGE, remember, stamps
from voxfc_cli.state.run_state import RunState
from voxfc_cli.state.verdicts import RunStatus
from voxfc_cli.store.fits import FitHeader
from voxfc_cli.store.result_records import AnalysisRecord
from voxfc_cli.store.results import ResultsFolder
from voxfc_cli.store.run import RunFolder


def _inputs(cohort: Cohort) -> list[Path]:
    """voxfc's own code is among them, since another release may judge a run otherwise."""
    paths = [cohort.manifest.table.path, *cohort.atlas_files.values()]
    for scan in cohort.manifest.scans:
        paths += [*named_files(scan, cohort.settings).values(), *sidecar_places(scan.bold)]
        if table := scan.confounds:
            paths += [table, sidecar_of(table), table.parent]
    return [*paths, *PACKAGE.rglob("*.py")]


def _own_files(run: RunFolder) -> list[Path]:
    """With the tables that its analyses name."""
    paths = run.contents()
    for name in run.result_names():
        with suppress(VoxfcError):  # met again when it is judged, and no bar to another's report
            record = ResultsFolder(run.results_folder(name)).record()
            paths += [beside(run, table) for table in record.settings.tables] if record else []
    return paths


class _Snapshot(RunState):
    """For commands that make no fits or results, and so need judge each only once."""

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self._fits: dict[Unit, Checked[FitHeader]] = {}
        self._results: dict[str, Checked[AnalysisRecord]] = {}
        self._groupings: dict[tuple[str, ...], Grouping] = {}

    def extracted(self, groups: Collection[str]) -> Grouping:
        if (key := tuple(groups)) not in self._groupings:
            self._groupings[key] = super().extracted(groups)
        return self._groupings[key]

    def fit(self, unit: Unit) -> Checked[FitHeader]:
        if unit not in self._fits:
            self._fits[unit] = super().fit(unit)
        return self._fits[unit]

    def results(self, name: str) -> Checked[AnalysisRecord]:
        if name not in self._results:
            self._results[name] = super().results(name)
        return self._results[name]


class Watch:
    """A run's state, and the stamps that its files had before any of them was read."""

    def __init__(self, path: Path) -> None:
        first = Cohort.open(path)
        self._path, self._inputs = path, _inputs(first)
        self._before = self._stamps(first.run)
        self.state = _Snapshot.as_recorded(Cohort.open(path))  # opened again, after the stamps
        self._is_steady = self.state.cohort.record == first.record

    def _stamps(self, run: RunFolder) -> dict[str, tuple[int, ...]]:
        return stamps(sorted({str(p.absolute()) for p in [*self._inputs, *_own_files(run)]}))

    def judge_and_remember(self, reported: ResultsFolder | None = None) -> RunStatus:
        """`reported` is the folder of a report that has been written since, and is judged afresh.

        Only a run with nothing to remark on is remembered: remarks name paths as they were typed.
        """
        now = self._stamps(self.state.run)
        found = overview(self.state)
        is_plain = found.complete and not found.notes and found.not_checked == [UNREAD]
        changed = (Path(path) for path, _ in now.items() ^ self._before.items())
        is_same = all(reported and reported.is_of_report(path) for path in changed)
        if is_plain and is_same and self._is_steady:
            remember(self._path, found, now)
        return found
