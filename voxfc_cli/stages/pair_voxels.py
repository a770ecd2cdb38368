"""The methods that read the voxels of both regions again, one chosen pair at a time."""

from pathlib import Path

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.bootstrap import Signals
from voxfc_cli.model.effects import Effects
from voxfc_cli.model.joint import JointGroup
from voxfc_cli.model.methods import METHODS
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.region import Centering
from voxfc_cli.model.rotation import Theta
from voxfc_cli.parallel import run_tasks
from voxfc_cli.stages.analysis import Analysis
from voxfc_cli.stages.grouping import Unit
from voxfc_cli.stages.pair_data import RegionTable
from voxfc_cli.stages.region_data import LoadedScans, checksums_of
from voxfc_cli.store.artifacts import Header
from voxfc_cli.store.pairs import read_statistics
from voxfc_cli.store.run import RunFolder

GroupFits = tuple[dict[Unit, Theta], dict[str, Header]]  # both fits, and the scans' checksums


def _estimate_pair(
    method: str,
    run: RunFolder,
    fits: list[GroupFits],
    center: Centering,
    column: dict[str, int],
    statistics: dict[str, Array],
    signals: Signals,
    plan: Plan,
) -> Effects:
    groups = []
    for thetas, checksums in fits:
        a, b = thetas
        scans = [
            scan for scan in a.scans if scan in b.scans and plan.included[column[scan.participant]]
        ]
        if scans:
            loaded = LoadedScans(run, checksums, [a.roi, b.roi], center)
            first, second = (
                loaded.region(scans, u.roi, loaded.common_voxels(u.scans, u.roi)) for u in thetas
            )
            owners = np.array([column[scan.participant] for scan in scans])
            groups.append(JointGroup((first, second), owners, (thetas[a], thetas[b])))
    return METHODS[method].estimate(statistics, signals, plan, groups)


def estimate_from_voxels(
    method: str,
    analysis: Analysis,
    files: list[Path],
    regions: RegionTable,
    plan: Plan,
    jobs: int | None,
) -> Effects:
    grouping = analysis.grouping
    column = {person: place for place, person in enumerate(grouping.participants)}
    thetas = {
        (unit.group, unit.roi): (unit, Theta(*(header["fit"][name] for name in Theta._fields)))
        for unit, header in analysis.numeric_fits.items()
    }
    tasks = []
    for place, pair in enumerate(analysis.pairs.tolist()):
        fits = [
            (
                dict(thetas[group, label] for label in pair),
                checksums_of({s.name: grouping.header(s) for s in scans}, pair),
            )
            for group, scans in grouping.groups.items()
            if all((group, label) in thetas for label in pair)
        ]
        inputs = read_statistics(files, np.array([place])), regions.signals(np.array([pair]))
        tasks.append(
            (
                method,
                grouping.cohort.run,
                fits,
                grouping.cohort.settings.centering,
                column,
                *inputs,
                plan,
            )
        )
    return Effects.join(list(run_tasks(_estimate_pair, tasks, jobs, method)))
