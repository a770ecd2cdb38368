"""`submit`: the stages of a config that are not yet done, as dependent Slurm jobs."""

import sys
from pathlib import Path

from voxfc_cli.cluster.shards import share_out
from voxfc_cli.cluster.slurm import Job, sbatch, still_queued
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import write_text
from voxfc_cli.inputs.config import Config, read_config
from voxfc_cli.messages import say
from voxfc_cli.model.methods import drawing_on
from voxfc_cli.stages.analysis import check_report, check_results, stored_settings
from voxfc_cli.stages.cohort import Cohort
from voxfc_cli.stages.estimate_cov import record_settings
from voxfc_cli.stages.extract import describe_run, record_run
from voxfc_cli.stages.grouping import Grouping
from voxfc_cli.stages.pipeline import scans_to_extract, wants_step_one
from voxfc_cli.store.artifacts import write_json
from voxfc_cli.store.results import ResultsFolder
from voxfc_cli.store.run import unless_damaged


def _pending(config: Config, cohort: Cohort, words: list[str]) -> list[Job]:
    """The jobs that are left, each with only the shards that hold unfinished work."""
    slurm, grouping, jobs = config.slurm, Grouping(cohort, config.estimate_cov), []
    scans, checked = scans_to_extract(config), grouping.scans(grouping.groups)
    shards = share_out(scans, [1] * len(scans), slurm.extract.tasks)
    waiting = [
        k
        for k, shard in enumerate(shards, 1)
        if any(checked[s.name].state != "done" for s in shard)
    ]
    if waiting:
        jobs.append(Job("extract", [*words, "--stage", "extract"], slurm.extract, waiting))
        waiting = list(range(1, slurm.estimate_cov.tasks + 1))
    else:
        if not drawing_on("scans", config.regress.method):
            grouping.require_one_grid(grouping.groups)
        units = grouping.units(grouping.groups, cohort.names)
        finished = grouping.finished_fits(units)
        parts = share_out(units, [unit.cost for unit in units], slurm.estimate_cov.tasks)
        waiting = [
            k for k, part in enumerate(parts, 1) if any(unit not in finished for unit in part)
        ]
    if waiting and wants_step_one(config.regress.method):
        jobs.append(
            Job("estimate-cov", [*words, "--stage", "estimate-cov"], slurm.estimate_cov, waiting)
        )
    name = config.regress.name
    results = check_results(grouping, name)
    is_same = results.header.get("settings") == stored_settings(config.regress, cohort.run)
    if (
        jobs
        or not is_same
        or check_report(ResultsFolder(cohort.run.results_folder(name)), results).state != "done"
    ):
        jobs.append(
            Job("regress", [*words, "--stage", "regress", "--stage", "report"], slurm.regress)
        )
    return jobs


def submit(path: Path, dry_run: bool, overwrite: bool) -> list[str]:
    """Submit what is left and return the job ids; in a dry run, return the scripts instead."""
    config = read_config(path)
    cohort, _ = describe_run(config.manifest, config.out, config.extract)
    words = [
        sys.executable,
        "-P",  # or a select.py in the working folder would stand in for Python's own
        "-m",
        "voxfc_cli",
        "run",
        str(path.absolute()),
        *["--overwrite"] * overwrite,
    ]
    jobs, folder = _pending(config, cohort, words), cohort.run.jobs_folder.absolute()
    scripts = [job.script(config.slurm, Path.cwd()) for job in jobs]
    if not jobs:
        say(f"submit: {config.out} is up to date, so there is nothing to submit.")
    if dry_run or not jobs:
        return scripts
    earlier = unless_damaged(folder / "submitted.json")
    if earlier and (queued := still_queued(earlier["jobs"], folder)):
        raise VoxfcError(
            f"Jobs {some(queued)} of {config.out} are still queued. Wait, or scancel them."
        )
    # A clash of settings should be met here, not in every task's log.
    record_run(cohort, overwrite)
    record_settings(cohort.run, config.estimate_cov, overwrite)
    ids: list[str] = []
    for job, script in zip(jobs, scripts, strict=True):
        write_text(folder / f"{job.stage}.sh", script)
        ids.append(sbatch(folder / f"{job.stage}.sh", ids[-1] if ids else None))
        write_json(folder / "submitted.json", {"jobs": ids})
        say(
            f"submit: {job.stage} is job {ids[-1]}"
            + (f", shards {some(job.shards)}." if job.shards else ".")
        )
    say(
        f"submit: scripts and logs are in {cohort.run.jobs_folder}. "
        "Submit again to redo what fails."
    )
    return ids
