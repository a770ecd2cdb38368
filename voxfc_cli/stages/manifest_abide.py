"""`manifest abide`: make a manifest from ABIDE's phenotype table and a folder of its scans."""

from collections import Counter
from pathlib import Path
from typing import get_args

from voxfc_cli.errors import command, counted, some
from voxfc_cli.files import relative_path
from voxfc_cli.inputs.datasets import abide
from voxfc_cli.inputs.manifest import TIMESERIES
from voxfc_cli.messages import say, warn
from voxfc_cli.run.manifests import write_manifest
from voxfc_cli.settings import AbideSettings, Strategy


def abide_manifest(
    folder: Path, table: Path | None, out: Path, settings: AbideSettings, overwrite: bool
) -> None:
    """Write a manifest of the people in ABIDE that the settings select.

    Args:
        folder: Where the scans are, or where `fetch` is to put them.
        table: The phenotype table, or None to look for it near the folder.
        out: The manifest's file.
        settings: Whom to select, and the strategy of preprocessing.
        overwrite: Whether to replace a manifest that has other content.
    """
    table = table or abide.find_table(folder)
    people, excluded = abide.select_people(table, settings)
    known = abide.agreed_strategy(folder, settings.strategy, "--strategy")
    strategy = known or abide.PAPER_STRATEGY
    derivative = abide.derivative_of(settings.timeseries)
    file_ids = [person["file_id"] for person in people]
    paths = {k: abide.find_scan(folder, strategy, k, derivative) for k in file_ids}
    present = {file_id for file_id, path in paths.items() if path.is_file()}
    others = [
        s
        for s in get_args(Strategy)
        if not present and any(abide.find_scan(folder, s, f, derivative).is_file() for f in paths)
    ]
    if others:
        warn(f"{folder} has no {strategy} scans, but has {some(others)}. See --strategy.")
    if not present and not settings.timeseries:
        series = {found[1] for path in folder.rglob("*.1D") if (found := abide.file_id_in(path))}
        if series:
            warn(f"{folder} has no scans, but has {some(sorted(series))}. See --timeseries.")
    if not known and not all(abide.strategy_in(paths[file_id].parent) for file_id in present):
        warn(
            f"Nothing shows the strategy of the scans in {folder}. They are recorded as "
            f"{strategy}, and fetch would add more of that. If it is wrong, give --strategy."
        )

    if settings.only_present:
        chosen = [person for person in people if person["file_id"] in present]
        excluded += [p | {"reason": "scan not in the folder"} for p in people if p not in chosen]
        people = chosen
    if settings.subset:
        chosen = abide.balanced_subset(people, settings.subset, settings.seed)
        excluded += [p | {"reason": "not in the subset"} for p in people if p not in chosen]
        people = chosen
    rows, column = [], TIMESERIES if settings.timeseries else "bold"
    for person in sorted(people, key=lambda person: person["participant_id"]):
        bold = relative_path(paths[person["file_id"]], out.parent)
        first_columns = {"participant_id": person["participant_id"], column: bold}
        rows.append(first_columns | person | {"strategy": strategy})
    write_manifest(out, rows, excluded, table, overwrite)
    sizes = sorted(Counter(row["diagnosis"] for row in rows).items())
    say(f"manifest: {some(f'{n} {name}' for name, n in sizes)}.")
    if absent := sum(person["file_id"] not in present for person in people):
        say(
            f"manifest: {counted(absent, 'scan')} not in {folder} yet. "
            f"Run `{command('fetch', out)}`, or add --only-present."
        )
