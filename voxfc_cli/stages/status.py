"""`status`: what is done, missing, failed or stale, and the command that mends it."""

from collections import Counter
from pathlib import Path
from typing import Any, get_args

from voxfc_cli.errors import VoxfcError, command
from voxfc_cli.model.methods import drawing_on
from voxfc_cli.stages.analysis import check_report, check_results, regress_command
from voxfc_cli.stages.cohort import Checked, Cohort, State, named_scans
from voxfc_cli.stages.grouping import Grouping
from voxfc_cli.store.artifacts import FORMAT_VERSION
from voxfc_cli.store.results import ResultsFolder


def _stage(
    stage: str, items: dict[str, Checked], mend: str, name: str | None = None
) -> dict[str, Any]:
    counts = Counter(found.state for found in items.values())
    problems = [
        {"item": item, "state": found.state, "reason": found.reason}
        for item, found in items.items()
        if found.state != "done"
    ]
    return {
        "stage": stage,
        "name": name,
        **{state: counts[state] for state in get_args(State)},
        "problems": problems,
        "command": mend if problems else None,
    }


def _fits(grouping: Grouping) -> dict[str, Checked]:
    labels = grouping.cohort.names
    found: dict[str, Checked] = {}
    for group in grouping.groups:
        blocked = Checked("missing", {}, "its scans are not all extracted")
        try:
            if grouping.is_ready(group):
                grouping.require_one_grid([group])
                found |= {
                    unit.name: grouping.check(unit) for unit in grouping.units([group], labels)
                }
                continue
        except VoxfcError as error:
            blocked = Checked("failed", {}, str(error))
        for label in labels:
            exists = grouping.cohort.run.fit_file(group, label).exists()
            found[f"{group}:{label}"] = Checked("stale", {}, blocked.reason) if exists else blocked
    return found


def status(path: Path, verify: bool) -> dict[str, Any]:
    """The state of each stage. `verify` reads every page of the scans and fits."""
    cohort = Cohort.open(path)
    grouping = Grouping.as_recorded(cohort, verify)
    scans = grouping.scans(grouping.groups)
    for file in cohort.changed_atlas():
        scans = dict.fromkeys(scans, Checked("stale", {}, f"{file} changed"))
    fits = _fits(grouping)

    def deeply(mend: str, items: dict[str, Checked]) -> str:
        return mend + " --verify" * any(found.state == "damaged" for found in items.values())

    stages = [
        _stage("extract", scans, deeply(cohort.extract_command, scans)),
        _stage("estimate-cov", fits, deeply(grouping.command, fits)),
    ]
    analyses = {n: check_results(grouping, n) for n in cohort.run.result_names() or ["default"]}
    stages[1]["needed"] = (
        any(
            not found.header or drawing_on("fits", found.header["settings"]["method"])
            for found in analyses.values()
        )
        or cohort.run.has_fits()
    )
    if not stages[1]["needed"]:
        stages[1] |= {"problems": [], "command": None}
    for name, results in analyses.items():
        page = check_report(ResultsFolder(cohort.run.results_folder(name)), results)
        stages += [
            _stage(
                "regress",
                {name: results},
                regress_command(cohort, name, results.header or None),
                name,
            ),
            _stage("report", {name: page}, command("report", path, "--name", name), name),
        ]
    return {
        "format_version": FORMAT_VERSION,
        "run": str(path),
        "complete": not any(stage["problems"] for stage in stages),
        "left_out": [
            scan.name for scan in named_scans(cohort.manifest, grouping.settings.leave_out)
        ],
        "notes": cohort.notes,
        "stages": stages,
    }
