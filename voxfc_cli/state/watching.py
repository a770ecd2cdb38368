"""Every file and folder that a run's status depends on."""

from pathlib import Path

from voxfc_cli.inputs.images.sidecars import sidecar_of, sidecar_places
from voxfc_cli.inputs.scans import named_files
from voxfc_cli.state.cohort import Cohort, beside
from voxfc_cli.state.overview import UNREAD, overview
from voxfc_cli.state.remembered import PACKAGE, remember, stamp
from voxfc_cli.state.run_state import RunState
from voxfc_cli.state.verdicts import RunStatus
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


def judge_and_remember(path: Path) -> RunStatus:
    """Only a run with nothing to remark on is remembered: remarks name paths as they were typed."""
    watched = _watched(Cohort.open(path))
    before = stamp(watched)
    cohort = Cohort.open(path)  # again, so that all that is judged was read after the stamp
    found = overview(RunState.as_recorded(cohort))
    is_plain = found.complete and not found.notes and found.not_checked == [UNREAD]
    if is_plain and _watched(cohort) == watched:
        remember(path, found, watched, before)
    return found
