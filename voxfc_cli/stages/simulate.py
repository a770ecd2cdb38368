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
from voxfc_cli.simulation.cohorts import draw_visits, with_growth
from voxfc_cli.simulation.folder import BESIDE_THE_SCANS, make_world, write_scans, write_the_rest
from voxfc_cli.simulation.truth import Simulation, TruthRecord

# participants, sites and volumes
DEFAULTS = {"model": (120, 3, 110), "abide-like": (538, 9, 60)}
SCANS_PER_TASK = 10


def simulate(out: Path, settings: CohortSettings, execution: Execution) -> Path:
    """Write the cohort, or what an interrupted call left unwritten. Returns the config's path."""
    given = (settings.participants, settings.sites, settings.volumes)
    count, sites, volumes = (a or b for a, b in zip(given, DEFAULTS[settings.preset], strict=True))
    sites = min(sites, max(count // (settings.family_size or 1) // 2, 1))
    world, stored = make_world(settings, sites), settings.model_dump(mode="json")
    visits = draw_visits(count, sites, settings)
    truth = out / "truth.json"
    old = intact_json(truth, Simulation)
    own = [out / name for name in (*BESIDE_THE_SCANS, *(visit.path for visit in visits))]
    if not execution.overwrite:
        if old:
            before = old.settings.model_dump(mode="json")
            refuse_other_settings(before, stored, f"{out} was simulated", "choose another --out")
        elif taken := [*filter(os.path.lexists, own), *filter(is_foreign, [truth])]:
            raise VoxfcError(f"{taken[0]} exists and was not simulated. Choose another --out.")
    if not old or old.fingerprint != fingerprint(stored):
        for path in own:
            path.unlink(missing_ok=True)
        effects = with_growth(world.truth()) if settings.visits else world.truth()
        record = TruthRecord(
            settings=settings, fingerprint=fingerprint(stored), **effects.as_json()
        )
        write_json(truth, record)
    sweep(out / "scans")

    waiting = [visit for visit in visits if not (out / visit.path).exists()]
    starts = range(0, len(waiting), SCANS_PER_TASK)
    tasks = [(out, world, waiting[k : k + SCANS_PER_TASK], volumes, settings.seed) for k in starts]
    small = len(waiting) * volumes * world.mask.sum() < 20_000_000
    for _ in run_tasks(write_scans, tasks, 1 if small else execution.jobs, "simulate"):
        pass
    write_the_rest(out, world, visits, sites)
    say(
        f"simulate: {counted(len(visits), 'scan')} of {volumes} volumes from "
        f"{counted(sites, 'site')} are "
        f"in {out}. Analyse them with `{command('run', out / 'config.toml')}`."
    )
    return out / "config.toml"
