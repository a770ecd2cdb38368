"""`report`: one self-contained page, and its figures as files."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from voxfc_cli.analysis.covariance.tables import collect
from voxfc_cli.analysis.findings.content import report_content, results_content
from voxfc_cli.errors import VoxfcError, command, suggestion
from voxfc_cli.files import sweep
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import ahead
from voxfc_cli.state.damage import discarding_damage
from voxfc_cli.state.recording import keep_edited_files, record_manifest, refuse_foreign_files
from voxfc_cli.state.results import regress_command, unchecked_table
from voxfc_cli.state.run_state import RunState
from voxfc_cli.state.watching import Watch
from voxfc_cli.store.result_records import AnalysisRecord

if TYPE_CHECKING:
    from voxfc_cli.report.gallery import Picture

Pictures = dict[str, "Picture"]
MANY_PAIRS = 500  # with fewer, checking the run is too quick to draw meanwhile


def report(path: Path, name: str, overwrite: bool = False, jobs: int | None = None) -> Path:
    """Write the page of an analysis whose results are up to date, unless it is there already."""
    watch = Watch(path)
    run, folder = watch.state.run, watch.state.folder(name)
    if name not in run.result_names():
        hint = f" {suggestion(name, run.result_names())}" if run.result_names() else ""
        raise VoxfcError(
            f"{path} has no results called '{name}'.{hint} Make them with "
            f"`{regress_command(run, name, None)}`."
        )
    record = folder.record()
    is_due = record and record.n_pairs >= MANY_PAIRS and not folder.report_record()
    with ahead(partial(_draw, watch.state, name, record), jobs if is_due else 1) as ready:
        _write(watch, name, overwrite, lambda: ready() if folder.record() == record else None)
    return folder.report_file


def _draw(state: RunState, name: str, record: AnalysisRecord | None) -> Pictures:
    from voxfc_cli.report.gallery import of_results
    from voxfc_cli.report.style import style

    assert record is not None
    with style():
        return of_results(results_content(state, name, record, outdated=""))


def _write(watch: Watch, name: str, overwrite: bool, ready: Callable[[], Pictures | None]) -> None:
    state = watch.state
    run, folder, results = state.run, state.folder(name), state.results(name)
    if not results.is_done and not results.is_readable:
        raise VoxfcError(
            f"The results in {folder.path} are {results.state}: {results.reason}. "
            f"Run `{regress_command(run, name, results.found)}`."
        )
    record_manifest(state)
    for text in state.not_checked() + unchecked_table(run, name, results.record):
        warn(text)
    if results.reason:
        warn(f"The results in {folder.path} are stale: {results.reason}.")
    if state.report(name, results).is_done:
        say(f"report: {folder.report_file} is up to date.")
        return

    from voxfc_cli.report.page import write_page

    if not overwrite:
        refuse_foreign_files(folder, "report", otherwise="")
    sweep(folder.path)
    collect(state, overwrite)
    with discarding_damage(state, command("report", run.path, "--name", name)):
        content = report_content(state, name, results)
    keep_edited_files(folder, "report")
    files = write_page(content, ready, folder.report_file, folder.figures_folder)
    folder.finish_report(name, results.record.fingerprint, files)
    say(f"report: wrote {folder.report_file}.")
    with suppress(VoxfcError):  # the run may be finished now, and `status` then answers at once
        watch.judge_and_remember(folder)
