"""`submit`: the stages of a config that are not yet done, as dependent Slurm jobs."""

import sys
from pathlib import Path

from voxfc_cli.cluster.shards import share_out
from voxfc_cli.cluster.slurm import Job, sbatch, still_queued
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import write_text
from voxfc_cli.glm.methods import drawing_on
from voxfc_cli.inputs.config import Config, read_config
from voxfc_cli.messages import say, warn
from voxfc_cli.run.artifacts import intact_json, is_foreign, refuse_to_replace, start_of, write_json
from voxfc_cli.run.cohort import plan_cohort
from voxfc_cli.run.folder import Submitted
from voxfc_cli.run.recording import protect_results, record_covariance, record_run
from voxfc_cli.run.state import RunState
from voxfc_cli.stages.preflight import (
    check_regress,
    check_step_one,
    step_one_regions,
    wants_step_one,
)


def _pending(config: Config, state: RunState, words: list[str]) -> list[Job]:
    """The jobs that are left, each with only the shards that hold unfinished work."""
    slurm, settings, jobs = config.slurm, config.regress, []
    scans = state.cohort.manifest.without(config.estimate_cov.leave_out)
    shards = enumerate(share_out(scans, [1] * len(scans), slurm.extract.tasks), 1)
    if waiting := [k for k, shard in shards if not all(map(state.is_extracted, shard))]:
        jobs.append(Job("extract", [*words, "--stage", "extract"], slurm.extract, waiting))
        waiting = list(range(1, slurm.estimate_cov.tasks + 1))
    else:
        grouping = state.grouping()
        if not drawing_on("scans", settings.method):
            grouping.require_one_grid()
        fit_keys = grouping.fit_keys(step_one_regions(settings, grouping.names))
        finished = state.finished_fits(fit_keys)
        parts = share_out(
            fit_keys, [fit_key.cost for fit_key in fit_keys], slurm.estimate_cov.tasks
        )
        waiting = [k for k, part in enumerate(parts, 1) if not finished.keys() >= set(part)]
    if waiting and wants_step_one(settings.method):
        jobs.append(
            Job("estimate-cov", [*words, "--stage", "estimate-cov"], slurm.estimate_cov, waiting)
        )
    is_held = not jobs and state.holds(settings)
    if not (is_held and state.report(settings.name, state.results(settings.name)).is_done):
        jobs.append(
            Job("regress", [*words, "--stage", "regress", "--stage", "report"], slurm.regress)
        )
    return jobs


def _foreign_files(folder: Path, jobs: list[Job]) -> list[Path]:
    scripts = [path for job in jobs if (path := folder / f"{job.stage}.sh").exists()]
    foreign = [path for path in scripts if b"--job-name=voxfc-" not in (start_of(path) or b"")]
    return foreign + list(filter(is_foreign, [folder / "submitted.json"]))


def submit(path: Path, dry_run: bool, overwrite: bool) -> list[str]:
    """Submit what is left and return the job ids; in a dry run, return the scripts instead."""
    config = read_config(path)
    cohort, atlas = plan_cohort(config.manifest, config.out, config.extract)
    state = RunState(cohort, config.estimate_cov)
    check_regress(config, cohort)
    check_step_one(config, cohort, atlas)
    words = [
        sys.executable,
        "-P",  # or a select.py in the working folder would stand in for Python's own
        "-m",
        "voxfc_cli",
        "run",
        str(path.absolute()),
        *["--overwrite"] * overwrite,
    ]
    jobs, folder = _pending(config, state, words), cohort.run.jobs_folder.absolute()
    scripts = [job.script(config.slurm, Path.cwd()) for job in jobs]
    for text in state.not_checked():
        warn(text)
    if not jobs:
        if not dry_run:
            record_run(state, overwrite)
        say(f"submit: {config.out} is up to date, so there is nothing to submit.")
    if dry_run or not jobs:
        return scripts
    earlier = intact_json(folder / "submitted.json", Submitted)
    if earlier and (queued := still_queued(earlier.jobs, folder)):
        raise VoxfcError(
            f"Jobs {some(queued)} of {config.out} are still queued. Wait, or scancel them."
        )
    # A clash of settings should be met here, not in every task's log.
    if not overwrite:
        refuse_to_replace(_foreign_files(folder, jobs))
        protect_results(state, config.regress)
    record_run(state, overwrite)
    record_covariance(cohort.run, config.estimate_cov, overwrite)
    ids: list[str] = []
    for job, script in zip(jobs, scripts, strict=True):
        write_text(folder / f"{job.stage}.sh", script)
        ids.append(sbatch(folder / f"{job.stage}.sh", ids[-1] if ids else None))
        write_json(folder / "submitted.json", Submitted(jobs=ids))
        say(
            f"submit: {job.stage} is job {ids[-1]}"
            + (f", shards {some(job.shards)}." if job.shards else ".")
        )
    say(
        f"submit: scripts and logs are in {cohort.run.jobs_folder}. "
        "Submit again to redo what fails."
    )
    return ids
