"""`simulate`: a cohort as NIfTI files, with its atlas, manifest, config and the truth."""

import os
from pathlib import Path

from voxfc_cli.errors import VoxfcError, command, counted
from voxfc_cli.files import fingerprint, sweep
from voxfc_cli.messages import say
from voxfc_cli.parallel import run_tasks
from voxfc_cli.run.artifacts import intact_json, is_foreign, write_json
from voxfc_cli.run.recording import refuse_other_settings
from voxfc_cli.settings import CohortSettings, Execution
from voxfc_cli.simulation import task
from voxfc_cli.simulation.cohorts import Visit, draw_visits, with_growth, with_task
from voxfc_cli.simulation.folder import (
    BESIDE_THE_SCANS,
    make_world,
    write_beside_scans,
    write_scans,
)
from voxfc_cli.simulation.truth import Simulation, Truth, TruthRecord

# Each preset's participants, sites and volumes
DEFAULTS = {"model": (120, 3, 110), "abide-like": (538, 9, 60)}
SCANS_PER_TASK = 10
SMALL_WORK = 20_000_000  # fewer values than this are not worth starting workers for


def simulate(out: Path, settings: CohortSettings, execution: Execution) -> Path:
    """Write a cohort, or what an interrupted call left unwritten, and return its config's path.

    Args:
        out: The cohort's folder.
        settings: The preset, the sizes and the planted effect.
        execution: The number of jobs, and whether other files may be replaced.
    """
    given = (settings.participants, settings.sites, settings.volumes)
    count, sites, volumes = (a or b for a, b in zip(given, DEFAULTS[settings.preset], strict=True))
    if settings.task:
        volumes = settings.volumes or task.USUAL_VOLUMES
        if volumes < task.FEWEST_VOLUMES:
            raise VoxfcError(
                f"--task needs time for its blocks. Give --volumes {task.FEWEST_VOLUMES} or more."
            )
    sites = min(sites, max(count // (settings.family_size or 1) // 2, 1))
    world, visits = make_world(settings, sites), draw_visits(count, sites, settings)
    truth = with_growth(world.truth()) if settings.visits else world.truth()
    if settings.task:
        truth = with_task(truth)
    _claim_folder(out, settings, truth, visits, execution.overwrite)
    sweep(out / "scans")

    waiting = [visit for visit in visits if not (out / visit.path).exists()]
    starts = range(0, len(waiting), SCANS_PER_TASK)
    tasks = [(out, world, waiting[k : k + SCANS_PER_TASK], volumes, settings.seed) for k in starts]
    jobs = 1 if len(waiting) * volumes * world.mask.sum() < SMALL_WORK else execution.jobs
    list(run_tasks(write_scans, tasks, jobs, "simulate"))
    write_beside_scans(out, world, visits, sites)
    say(
        f"simulate: {counted(len(visits), 'scan')} of {volumes} volumes from "
        f"{counted(sites, 'site')} are in {out}. "
        f"Analyse them with `{command('run', out / 'config.toml')}`."
    )
    return out / "config.toml"


def _claim_folder(
    out: Path, settings: CohortSettings, truth: Truth, visits: list[Visit], overwrite: bool
) -> None:
    """Write `truth.json` and clear the way for the cohort, unless the folder holds it already.

    Without `overwrite`, another cohort or someone else's files are refused.
    """
    path, stored = out / "truth.json", settings.model_dump(mode="json")
    old = intact_json(path, Simulation)
    own = [out / name for name in (*BESIDE_THE_SCANS, *(visit.path for visit in visits))]
    own += [out / visit.events_path for visit in visits if visit.has_task]
    if not overwrite:
        if old:
            before = old.settings.model_dump(mode="json")
            refuse_other_settings(before, stored, f"{out} was simulated", "choose another --out")
        elif taken := [*filter(os.path.lexists, own), *filter(is_foreign, [path])]:
            raise VoxfcError(f"{taken[0]} exists and was not simulated. Choose another --out.")
    if not old or old.fingerprint != fingerprint(stored):
        for file in own:
            file.unlink(missing_ok=True)
        record = TruthRecord(settings=settings, fingerprint=fingerprint(stored), **truth.as_json())
        write_json(path, record)
