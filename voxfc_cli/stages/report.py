"""`report`: one self-contained page, and its figures as files."""

from contextlib import suppress
from pathlib import Path

from voxfc_cli.analysis.covariance.tables import collect
from voxfc_cli.analysis.findings.content import report_content
from voxfc_cli.errors import VoxfcError, command, suggestion
from voxfc_cli.files import sweep
from voxfc_cli.messages import say, warn
from voxfc_cli.state.damage import discarding_damage
from voxfc_cli.state.recording import keep_edited_files, record_manifest, refuse_foreign_files
from voxfc_cli.state.results import regress_command, unchecked_table
from voxfc_cli.state.watching import Watch


def report(path: Path, name: str, overwrite: bool = False) -> Path:
    """Write the page of an analysis whose results are up to date, unless it is there already."""
    watch = Watch(path)
    state = watch.state
    run, folder = state.run, state.folder(name)
    if name not in run.result_names():
        hint = f" {suggestion(name, run.result_names())}" if run.result_names() else ""
        raise VoxfcError(
            f"{path} has no results called '{name}'.{hint} Make them with "
            f"`{regress_command(run, name, None)}`."
        )
    results = state.results(name)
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
        return folder.report_file

    from voxfc_cli.report.page import write_page

    if not overwrite:
        refuse_foreign_files(folder, "report", otherwise="")
    sweep(folder.path)
    collect(state, overwrite)
    with discarding_damage(state, command("report", path, "--name", name)):
        content = report_content(state, name, results)
    keep_edited_files(folder, "report")
    files = write_page(content, folder.report_file, folder.figures_folder)
    folder.finish_report(name, results.record.fingerprint, files)
    say(f"report: wrote {folder.report_file}.")
    with suppress(VoxfcError):  # the run may be finished now, and `status` then answers at once
        watch.judge_and_remember(folder.path)
    return folder.report_file
