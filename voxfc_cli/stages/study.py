"""`study`: simulation studies that run in parallel and resume."""

from dataclasses import replace
from pathlib import Path

import pandas as pd

from voxfc_cli.errors import VoxfcError, suggestion
from voxfc_cli.files import fingerprint, sweep
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import run_tasks
from voxfc_cli.run.artifacts import refuse_to_replace
from voxfc_cli.settings import Execution, StudySettings
from voxfc_cli.simulation.replicate import VARIANTS
from voxfc_cli.simulation.scenarios import ALL, TERMS
from voxfc_cli.simulation.study import (
    BATCH,
    StudyFolder,
    StudyHeader,
    clear_other_settings,
    configure,
    has_batch,
    header_of,
    run_batch,
    summarise_replicates,
)


def study(
    names: list[str], out: Path, settings: StudySettings, execution: Execution
) -> pd.DataFrame:
    """Run the replicates that `out` lacks, and summarise all that it then holds."""
    for method in settings.method:
        if method not in VARIANTS:
            raise VoxfcError(f"There is no method '{method}'. {suggestion(method, VARIANTS)}")
    names = list(dict.fromkeys(one for name in names for one in (ALL if name == "all" else [name])))
    scenarios = {name: configure(name, settings) for name in names}
    folder, tasks = StudyFolder(out), []
    if not execution.overwrite:
        refuse_to_replace(folder.foreign_files(TERMS))
    sweep(out, below=False)
    sweep(out / "replicates")
    sweep(out / "figures")
    for name, scenario in scenarios.items():
        clear_other_settings(folder, name, header_of(scenario, settings), execution.overwrite)
        for start in range(0, settings.replicates, BATCH):
            numbers, batch = range(start, min(start + BATCH, settings.replicates)), start // BATCH
            lacking = tuple(
                m for m in scenario.methods if not has_batch(folder, name, m, batch, len(numbers))
            )
            if lacking:
                tasks.append((folder, name, replace(scenario, methods=lacking), numbers, settings))
    say(f"study: {sum(len(task[3]) for task in tasks):,} replicates to run.")
    for _ in run_tasks(run_batch, tasks, execution.jobs, "study"):
        pass

    replicates, used = folder.read_all()
    summary = summarise_replicates(replicates)
    for row in summary[summary.failed > 0].drop_duplicates(["scenario", "method"]).itertuples():
        warn(f"{row.scenario}: {row.method} gave no estimate in {row.failed} replicates.")
    folder.write_summary(summary, StudyHeader(settings=used, fingerprint=fingerprint(used)))

    from voxfc_cli.report.study_figures import draw_study

    draw_study(summary, folder.figure_file)
    say(f"study: wrote {out / 'summary.parquet'}, summary.tsv and figures/.")
    return summary
