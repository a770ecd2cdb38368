"""`report`: one self-contained page, and its figures as files."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from voxfc_cli.errors import VoxfcError, suggestion
from voxfc_cli.files import sweep
from voxfc_cli.inputs.grids import Grid
from voxfc_cli.messages import say, warn
from voxfc_cli.report.content import Content, Coverage
from voxfc_cli.stages.analysis import check_report, check_results, regress_command
from voxfc_cli.stages.cohort import Cohort
from voxfc_cli.stages.collect import collect
from voxfc_cli.stages.grouping import Grouping
from voxfc_cli.stages.region_data import discarding_damage
from voxfc_cli.stages.upgrade import upgrade_results
from voxfc_cli.store.artifacts import read_table
from voxfc_cli.store.results import ResultsFolder
from voxfc_cli.store.scans import read_parcels, valid_voxels


def _coverage(grouping: Grouping) -> tuple[Coverage, list[str]]:
    """How many scans have each atlas voxel, on the commonest grid; and that grid's warnings."""
    headers = [found.header for found in grouping.scans(grouping.groups).values()]
    key, count = Counter(header["parcels"] for header in headers).most_common(1)[0]
    with discarding_damage(f"Run `{grouping.cohort.extract_command}`, then this command again."):
        voxels, labels, stored = read_parcels(grouping.cohort.run.parcels_file(key))
    grid = Grid.from_record(stored["grid"])
    atlas, share = np.zeros(grid.shape, dtype=int), np.full(grid.shape, np.nan)
    atlas.flat[voxels] = labels
    share.flat[voxels] = (
        sum(valid_voxels(h, len(voxels)).astype(int) for h in headers if h["parcels"] == key)
        / count
    )
    return Coverage(atlas, share, grid.matrix, count, len(headers)), stored["warnings"]


def report(path: Path, name: str) -> Path:
    """Write the page of an analysis whose results are up to date, unless it is there already."""
    cohort = Cohort.open(path)
    run, grouping = cohort.run, Grouping.as_recorded(cohort)
    if name not in run.result_names():
        hint = f" {suggestion(name, run.result_names())}" if run.result_names() else ""
        raise VoxfcError(
            f"{path} has no results called '{name}'.{hint} Make them with "
            f"`{regress_command(cohort, name, None)}`."
        )
    folder, results = ResultsFolder(run.results_folder(name)), check_results(grouping, name)
    if results.state != "done" and not results.is_readable:
        mend = regress_command(cohort, name, results.header or None)
        raise VoxfcError(
            f"The results in {folder.path} are {results.state}: {results.reason}. Run `{mend}`."
        )
    if results.reason:
        warn(f"The results in {folder.path} are stale: {results.reason}.")
    if check_report(folder, results).state == "done":
        say(f"report: {folder.report_file} is up to date.")
        return folder.report_file

    from voxfc_cli.report.page import write_page

    sweep(folder.path)
    collect(grouping)
    coverage, warnings = _coverage(grouping)
    tables = {
        table: folder.read(table)
        for table in ("coefficients", "contrasts", "fitted", "joint_tests", "left_out")
    }
    covariance, diagnostics = (
        read_table(file)[0].to_pandas() if file.exists() else pd.DataFrame(columns=["roi"])
        for file in (run.covariance_file, run.diagnostics_file)
    )
    upgraded, tables["coefficients"] = upgrade_results(
        results.header, tables["coefficients"], results.reason
    )
    content = Content(
        name=name,
        record=upgraded,
        tables=tables,
        covariance=covariance,
        diagnostics=diagnostics,
        regions={region["label"]: region for region in cohort.record["regions"]},
        atlas_file=cohort.record["sources"]["atlas"]["file"],
        site_of=cohort.manifest.sites if grouping.own_fits else None,
        coverage=coverage,
        input_warnings=results.header["input_warnings"] + warnings,
    )
    files = write_page(content, folder.report_file, folder.figures_folder)
    record = {"settings": {"name": name}, "fingerprint": results.header["fingerprint"]}
    folder.finish_report(record, files)
    say(f"report: wrote {folder.report_file}.")
    return folder.report_file
