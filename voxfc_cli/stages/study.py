"""`study`: simulation studies that run in parallel and resume."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from voxfc_cli.errors import VoxfcError, suggestion
from voxfc_cli.files import sweep
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import run_tasks
from voxfc_cli.run.artifacts import refuse_to_replace
from voxfc_cli.settings import Execution, StudySettings
from voxfc_cli.simulation.replicate import VARIANTS
from voxfc_cli.simulation.scenarios import ALL
from voxfc_cli.simulation.study import (
    BATCH,
    StudyFolder,
    configure,
    header_of,
    run_batch,
    summarise_replicates,
)


def study(
    names: list[str], out: Path, settings: StudySettings, execution: Execution
) -> pd.DataFrame:
    """Run the replicates that `out` lacks, and return the summary of all that it then holds.

    Args:
        names: The scenarios, where "all" stands for every one.
        out: The study's folder.
        settings: The number of replicates, the methods, and any changes to the scenarios.
        execution: The number of jobs, and whether other work may be replaced.
    """
    if unknown := [method for method in settings.method if method not in VARIANTS]:
        raise VoxfcError(f"There is no method '{unknown[0]}'. {suggestion(unknown[0], VARIANTS)}")
    names = [one for name in names for one in (ALL if name == "all" else [name])]
    scenarios = {name: configure(name, settings) for name in names}
    folder, tasks = StudyFolder(out), []
    if not execution.overwrite:
        refuse_to_replace(folder.foreign_files())
    sweep(out, below=False)
    sweep(out / "replicates")
    sweep(out / "figures")

    for name, scenario in scenarios.items():
        folder.clear_other_settings(name, header_of(scenario, settings), execution.overwrite)
        for start in range(0, settings.replicates, BATCH):
            numbers = range(start, min(start + BATCH, settings.replicates))
            lacking = tuple(m for m in scenario.methods if not folder.has_batch(name, m, numbers))
            if lacking:
                tasks.append((folder, name, replace(scenario, methods=lacking), numbers, settings))
    say(f"study: {sum(len(numbers) for *_, numbers, _ in tasks):,} replicates to run.")
    list(run_tasks(run_batch, tasks, execution.jobs, "study"))

    replicates, used = folder.read_all()
    summary = summarise_replicates(replicates)
    for row in summary[summary.failed > 0].drop_duplicates(["scenario", "method"]).itertuples():
        warn(f"{row.scenario}: {row.method} gave no estimate in {row.failed} replicates.")
    folder.write_summary(summary, used)

    from voxfc_cli.report.study_figures import draw_study

    draw_study(summary, folder.figure_file)
    say(f"study: wrote {out / 'summary.parquet'}, summary.tsv and figures/.")
    return summary
