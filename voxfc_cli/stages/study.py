"""`study`: simulation studies that run in parallel and resume."""

from dataclasses import asdict, replace
from pathlib import Path

import pandas as pd

from voxfc_cli.errors import VoxfcError, suggestion
from voxfc_cli.files import fingerprint, seed_of, sweep
from voxfc_cli.messages import say, warn
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import Execution, StudySettings
from voxfc_cli.simulation.replicate import VARIANTS, run_replicate
from voxfc_cli.simulation.scenarios import ALL, Scenario, find_scenario
from voxfc_cli.simulation.summary import summarise
from voxfc_cli.store.artifacts import Header
from voxfc_cli.store.studies import StudyFolder

BATCH = 10
MAX_VALUES = 200_000_000


def _configure(name: str, settings: StudySettings) -> Scenario:
    scenario = find_scenario(name)
    sizes = settings.model_dump(
        include={"participants", "volumes", "voxels", "min_distance"}, exclude_none=True
    )
    scenario = replace(
        scenario, **sizes, methods=tuple(dict.fromkeys(settings.method)) or scenario.methods
    )
    if settings.effect is not None:
        scenario = replace(scenario, beta=(scenario.beta[0], settings.effect, *scenario.beta[2:]))
    if (
        scenario.participants * scenario.voxels * max(scenario.volumes, scenario.voxels)
        > MAX_VALUES
    ):
        raise VoxfcError(
            f"A replicate of '{name}' would hold over {MAX_VALUES:,} values per region. "
            "Lower --participants, --volumes or --voxels."
        )
    return scenario


def _run_batch(
    folder: StudyFolder, name: str, scenario: Scenario, numbers: range, header: Header
) -> None:
    used, rows = header["settings"], []
    for number in numbers:
        seed = seed_of(used["seed"], name, number)
        found = run_replicate(
            scenario, list(scenario.methods), used["bootstrap"], used["plug_in"], seed
        )
        rows += [{"scenario": name, "replicate": number} | row for row in found]
    for _, part in pd.DataFrame(rows).groupby("method"):
        folder.write_batch(part, numbers.start // BATCH, header | {"replicates": len(numbers)})


def study(
    names: list[str], out: Path, settings: StudySettings, execution: Execution
) -> pd.DataFrame:
    """Run the replicates that `out` lacks, and summarise all that it then holds."""
    for method in settings.method:
        if method not in VARIANTS:
            raise VoxfcError(f"There is no method '{method}'. {suggestion(method, VARIANTS)}")
    names = list(dict.fromkeys(one for name in names for one in (ALL if name == "all" else [name])))
    scenarios = {name: _configure(name, settings) for name in names}
    folder, tasks = StudyFolder(out), []
    sweep(out)
    for name, scenario in scenarios.items():
        used = asdict(scenario) | settings.model_dump(include={"bootstrap", "plug_in", "seed"})
        del used["methods"]
        for key in ("min_distance", "lattice"):  # stored studies may be older than these
            if getattr(scenario, key) == getattr(Scenario(), key):
                del used[key]
        header = {"settings": used, "fingerprint": fingerprint(used)}
        for path, stored in folder.headers(name).items():
            if stored["fingerprint"] != header["fingerprint"]:
                if not execution.overwrite:
                    raise VoxfcError(
                        f"{out} holds '{name}' with other settings. Choose another --out, or add "
                        "--overwrite to replace it."
                    )
                path.unlink()
        for start in range(0, settings.replicates, BATCH):
            numbers = range(start, min(start + BATCH, settings.replicates))
            have = {m: folder.header(name, m, start // BATCH) or {} for m in scenario.methods}
            lacking = tuple(m for m in have if have[m].get("replicates", 0) < len(numbers))
            if lacking:
                tasks.append((folder, name, replace(scenario, methods=lacking), numbers, header))
    say(f"study: {sum(len(task[3]) for task in tasks):,} replicates to run.")
    for _ in run_tasks(_run_batch, tasks, execution.jobs, "study"):
        pass

    replicates, used_by_scenario = folder.read_all()
    summary = summarise(replicates)
    for row in summary[summary.failed > 0].drop_duplicates(["scenario", "method"]).itertuples():
        warn(f"{row.scenario}: {row.method} gave no estimate in {row.failed} replicates.")
    folder.write_summary(
        summary, {"settings": used_by_scenario, "fingerprint": fingerprint(used_by_scenario)}
    )

    from voxfc_cli.report.study_figures import draw_study

    draw_study(summary, out / "figures")
    say(f"study: wrote {out / 'summary.parquet'}, summary.tsv and figures/.")
    return summary
