"""A study's scenarios as its settings shape them, and their replicates in batches."""

from dataclasses import asdict, replace

import pandas as pd
from pydantic_core import to_jsonable_python

from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.files import fingerprint, seed_of
from voxfc_cli.settings import StudySettings
from voxfc_cli.simulation.designs import MOST_VISITS, StudyDesign
from voxfc_cli.simulation.replicate import VARIANTS, run_replicate
from voxfc_cli.simulation.scenarios import Scenario, find_scenario
from voxfc_cli.store.studies import StudyFolder, StudyHeader

BATCH = 10
MAX_VALUES = 200_000_000


def configure(name: str, settings: StudySettings) -> Scenario:
    scenario = find_scenario(name)
    sizes = settings.model_dump(
        include={"participants", "volumes", "voxels", "min_distance"}, exclude_none=True
    )
    scenario = replace(
        scenario, **sizes, methods=tuple(dict.fromkeys(settings.method)) or scenario.methods
    )
    if settings.effect is not None:
        scenario = replace(scenario, beta=(scenario.beta[0], settings.effect, *scenario.beta[2:]))
    if settings.design:
        usable = tuple(name for name in scenario.methods if VARIANTS[name].takes_a_design)
        if refused := [name for name in settings.method if name not in usable]:
            raise VoxfcError(
                f"In a study, {some(refused)} would take every scan for an unrelated person, "
                "and so cannot be used with --design. Use latent."
            )
        given = settings.model_dump(include={"spread", "icc"}, exclude_none=True)
        scenario = replace(scenario, methods=usable, design=StudyDesign(settings.design, **given))
    scans = scenario.participants * MOST_VISITS.get(settings.design or "", 1)
    if scans * scenario.voxels * max(scenario.volumes, scenario.voxels) > MAX_VALUES:
        raise VoxfcError(
            f"A replicate of '{name}' would hold over {MAX_VALUES:,} values per region. "
            "Lower --participants, --volumes or --voxels."
        )
    return scenario


def header_of(scenario: Scenario, settings: StudySettings) -> StudyHeader:
    """What a replicate depends on, which is not the methods that it is given to."""
    used = asdict(scenario) | settings.model_dump(include={"bootstrap", "plug_in", "seed"})
    del used["methods"]
    for key in ("min_distance", "lattice", "design"):  # stored studies may be older than these
        if getattr(scenario, key) == getattr(Scenario(), key):
            del used[key]
    return StudyHeader(settings=to_jsonable_python(used), fingerprint=fingerprint(used))


def run_batch(
    folder: StudyFolder, name: str, scenario: Scenario, numbers: range, settings: StudySettings
) -> None:
    methods, rows = list(scenario.methods), []
    for number in numbers:
        seed = seed_of(settings.seed, name, number)
        found = run_replicate(scenario, methods, settings.bootstrap, settings.plug_in, seed)
        rows += [{"scenario": name, "replicate": number} | vars(row) for row in found]
    header = header_of(scenario, settings).with_(replicates=len(numbers))
    for _, part in pd.DataFrame(rows).groupby("method"):
        folder.write_batch(part, numbers.start // BATCH, header)
