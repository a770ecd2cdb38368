"""`submit`: the stages of a config that are not yet done, as dependent Slurm jobs."""

import math
import sys
from pathlib import Path

from voxfc_cli.cluster.shards import share_out
from voxfc_cli.cluster.slurm import Job, sbatch, still_queued
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import write_text
from voxfc_cli.glm.methods import drawing_on
from voxfc_cli.inputs.config import Config, read_config
from voxfc_cli.inputs.manifest import by_file, read_manifest
from voxfc_cli.messages import say, warn
from voxfc_cli.run.artifacts import intact_json, is_foreign, refuse_to_replace, start_of, write_json
from voxfc_cli.run.cohort import plan_cohort
from voxfc_cli.run.folder import Submitted
from voxfc_cli.run.recording import protect_results, record_covariance, record_run
from voxfc_cli.run.selection import possible_in
from voxfc_cli.run.shard_files import ShardFiles
from voxfc_cli.run.state import RunState
from voxfc_cli.settings import MOST_TASKS
from voxfc_cli.stages.preflight import (
    check_regress,
    check_step_one,
    step_one_regions,
    wants_step_one,
)

# Pairs × rows for each shard of `regress`, which one core fits in about a quarter of an hour
SHARD_SIZE = 100_000_000


def submit(path: Path, dry_run: bool, overwrite: bool) -> list[str]:
    """Submit the work that is left, and return the job ids.

    Args:
        path: The config file.
        dry_run: Whether to return the job scripts instead, and submit nothing.
        overwrite: Whether work that was made with other settings may be replaced.
    """
    config = read_config(path)
    cohort, atlas = plan_cohort(read_manifest(config.manifest), config.out, config.extract)
    config = config.model_copy(update={"regress": possible_in(cohort, config.regress)})
    state = RunState(cohort, config.estimate_cov)
    size = check_regress(config, cohort)
    check_step_one(config, cohort, atlas)

    # Without -P, a select.py in the working folder would stand in for Python's own.
    command = [sys.executable, "-P", "-m", "voxfc_cli", "run", str(path.absolute())]
    if overwrite:
        command.append("--overwrite")
    jobs = _pending_jobs(config, state, size)
    scripts = [job.script(command, config.slurm, Path.cwd()) for job in jobs]
    for text in state.not_checked():
        warn(text)
    if not jobs:
        if not dry_run:
            record_run(state, overwrite)
        say(f"submit: {config.out} is up to date, so there is nothing to submit.")
    if dry_run or not jobs:
        return scripts

    folder = cohort.run.jobs_folder
    submitted = folder.absolute() / "submitted.json"
    files = [submitted.with_name(f"{job.name}.sh") for job in jobs]
    earlier = intact_json(submitted, Submitted)
    if earlier and (queued := still_queued(earlier.jobs, submitted.parent)):
        raise VoxfcError(
            f"Jobs {some(queued)} of {config.out} are still queued. Wait, or scancel them."
        )
    if not overwrite:  # a clash of settings should be met here, not in every task's log
        refuse_to_replace([*filter(_is_foreign_script, files), *filter(is_foreign, [submitted])])
        protect_results(state, config.regress)
    record_run(state, overwrite)
    record_covariance(cohort.run, config.estimate_cov, overwrite)

    ids: list[str] = []
    for job, file, script in zip(jobs, files, scripts, strict=True):
        write_text(file, script)
        ids.append(sbatch(file, after=ids[-1] if ids else None))
        write_json(submitted, Submitted(jobs=ids))
        shards = f", shards {some(job.shards)}" if job.shards else ""
        say(f"submit: {job.name} is job {ids[-1]}{shards}.")
    say(f"submit: scripts and logs are in {folder}. Submit again to redo what fails.")
    return ids


def _pending_jobs(config: Config, state: RunState, size: int) -> list[Job]:
    """Return the jobs that are left, each with only the shards that hold unfinished work.

    `size` is the pairs times the rows of the analysis.
    """
    slurm, settings, jobs = config.slurm, config.regress, []
    files = by_file(state.cohort.manifest.without(config.estimate_cov.leave_out))
    are_done = [all(map(state.is_extracted, own)) for own in files]
    shards = enumerate(share_out(are_done, [1] * len(files), slurm.extract.tasks), 1)
    if to_extract := [k for k, shard in shards if not all(shard)]:
        jobs.append(Job(["extract"], slurm.extract, to_extract))
        to_fit = list(range(1, slurm.estimate_cov.tasks + 1))
    else:
        grouping = state.grouping()
        if not drawing_on("scans", settings.method):
            grouping.require_one_grid()
        keys = grouping.fit_keys(step_one_regions(settings, grouping.names))
        finished = state.finished_fits(keys)
        parts = share_out(keys, [key.cost for key in keys], slurm.estimate_cov.tasks)
        to_fit = [k for k, part in enumerate(parts, 1) if not all(key in finished for key in part)]
    if to_fit and wants_step_one(state.cohort, settings.method):
        jobs.append(Job(["estimate-cov"], slurm.estimate_cov, to_fit))
    has_results = not jobs and state.has_current_results(settings)
    count = slurm.regress.tasks
    if "tasks" not in slurm.regress.model_fields_set:
        count = min(math.ceil(size / SHARD_SIZE), MOST_TASKS)
    if count > 1 and not has_results:
        made_from = "an earlier stage is to be run" if jobs else state.made_from(settings)
        stored = ShardFiles(state.run, settings)
        waiting = [k for k in range(1, count + 1) if not stored.judge(k, count, made_from).is_done]
        if waiting:
            jobs.append(
                Job(["regress"], slurm.regress.model_copy(update={"tasks": count}), waiting)
            )
    if not (has_results and state.report(settings.name, state.results(settings.name)).is_done):
        jobs.append(Job(["regress", "report"], slurm.regress))
    return jobs


def _is_foreign_script(path: Path) -> bool:
    """Return whether a file that voxfc did not write has the name of a job's script."""
    return path.exists() and b"--job-name=voxfc-" not in (start_of(path) or b"")
