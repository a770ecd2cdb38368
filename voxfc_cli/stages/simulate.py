"""`simulate`: a cohort as NIfTI files, with its atlas, manifest, config and the truth."""

from pathlib import Path

import numpy as np
import pandas as pd
import tomli_w

from voxfc_cli.errors import VoxfcError, command, counted
from voxfc_cli.files import fingerprint, sweep, write_text
from voxfc_cli.inputs.atlas import read_atlas
from voxfc_cli.inputs.grids import Grid, stored_positions
from voxfc_cli.messages import say
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import CohortSettings, Execution
from voxfc_cli.simulation import cohorts
from voxfc_cli.simulation.cohorts import ModelWorld, Person, SmoothWorld, World
from voxfc_cli.simulation.writing import write_image
from voxfc_cli.stages.cohort import refuse_other_settings
from voxfc_cli.store.artifacts import write_json
from voxfc_cli.store.run import unless_damaged
from voxfc_cli.store.spreadsheets import write_spreadsheet

# participants, sites and volumes
DEFAULTS = {"model": (120, 3, 110), "abide-like": (538, 9, 60)}
SCANS_PER_TASK = 10


def _world(settings: CohortSettings, sites: int) -> World:
    if settings.preset == "model":
        if settings.atlas:
            raise VoxfcError("--atlas needs ABIDE's grid. Add --preset abide-like.")
        return ModelWorld(settings.regions or 4, sites, settings.effect)
    if settings.atlas:
        given, shape = read_atlas(settings.atlas, settings.labels), cohorts.ABIDE_SHAPE
        parcels = given.parcels(Grid.of(shape, cohorts.ABIDE_AFFINE))
        flat = np.zeros(np.prod(shape), dtype=int)
        flat[stored_positions(parcels.voxels, shape, cohorts.ABIDE_AFFINE)] = parcels.labels
        atlas, names = flat.reshape(shape, order="F"), given.names
    else:
        atlas, names = cohorts.made_up_atlas(settings.regions or 0)
    names = dict(list(names.items())[: settings.regions])
    atlas = np.where(np.isin(atlas, list(names)), atlas, 0)
    if len(np.unique(atlas)) < 3:
        raise VoxfcError(
            f"{settings.atlas} has under two regions on ABIDE's grid. Give an atlas in MNI space."
        )
    return SmoothWorld(
        atlas, names, sites, settings.effect, np.random.default_rng([settings.seed, 0, 1])
    )


def _scan_path(person: Person) -> str:
    return f"scans/sub-{person.number:04d}_bold.nii.gz"


def _write_scans(out: Path, world: World, people: list[Person], volumes: int, seed: int) -> None:
    for person in people:
        values = world.draw(person, volumes, np.random.default_rng([seed, person.number]))
        write_image(out / _scan_path(person), values, world.mask, world.affine)


def simulate(out: Path, settings: CohortSettings, execution: Execution) -> Path:
    """Write the cohort, or what an interrupted call left unwritten. Returns the config's path."""
    given = (settings.participants, settings.sites, settings.volumes)
    count, sites, volumes = (a or b for a, b in zip(given, DEFAULTS[settings.preset], strict=True))
    sites = min(sites, count // 2)
    world, stored = _world(settings, sites), settings.model_dump(mode="json")
    people = cohorts.draw_people(count, sites, np.random.default_rng([settings.seed, 0, 0]))
    old = unless_damaged(out / "truth.json")
    own = [out / name for name in ("manifest.csv", "config.toml", "atlas.nii.gz", "labels.tsv")]
    if not execution.overwrite:
        if old:
            refuse_other_settings(
                [old["settings"], stored], f"{out} was simulated", "choose another --out"
            )
        elif taken := [path for path in own if path.exists()]:
            raise VoxfcError(f"{taken[0]} exists and was not simulated. Choose another --out.")
    if not old or old["settings"] != stored:
        for path in own + [out / _scan_path(person) for person in people]:
            path.unlink(missing_ok=True)
        write_json(
            out / "truth.json",
            {"settings": stored, "fingerprint": fingerprint(stored)} | world.truth(),
        )
    sweep(out / "scans")

    waiting = [person for person in people if not (out / _scan_path(person)).exists()]
    starts = range(0, len(waiting), SCANS_PER_TASK)
    tasks = [(out, world, waiting[k : k + SCANS_PER_TASK], volumes, settings.seed) for k in starts]
    small = len(waiting) * volumes * world.mask.sum() < 20_000_000
    for _ in run_tasks(_write_scans, tasks, 1 if small else execution.jobs, "simulate"):
        pass
    if not all(path.exists() for path in own):
        _write_tables(out, world, people, sites)
    say(
        f"simulate: {counted(count, 'scan')} of {volumes} volumes from "
        f"{counted(sites, 'site')} are "
        f"in {out}. Analyse them with `{command('run', out / 'config.toml')}`."
    )
    return out / "config.toml"


def _write_tables(out: Path, world: World, people: list[Person], sites: int) -> None:
    write_image(out / "atlas.nii.gz", world.atlas[world.mask][None], world.mask, world.affine)
    write_spreadsheet(
        out / "labels.tsv", pd.DataFrame(world.names.items(), columns=["index", "name"])
    )
    rows = [
        {
            "participant_id": f"sub-{person.number:04d}",
            "site": f"site{person.site + 1}",
            "bold": _scan_path(person),
            "diagnosis": "autism" if person.autism else "control",
            "age": person.age,
            "sex": "male" if person.male else "female",
        }
        for person in people
    ]
    write_spreadsheet(out / "manifest.csv", pd.DataFrame(rows))
    config = {
        "manifest": "manifest.csv",
        "out": "run",
        "truth": "truth.json",
        "extract": {"atlas": "atlas.nii.gz", "labels": "labels.tsv"},
        "regress": {
            "formula": cohorts.FORMULA if sites > 1 else cohorts.FORMULA.removesuffix(" + site")
        },
    }
    write_text(out / "config.toml", tomli_w.dumps(config))
