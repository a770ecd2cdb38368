"""The methods that read the voxels of both regions again, one chosen pair at a time."""

from pathlib import Path

import numpy as np

from voxfc_cli.analysis.covariance.region_data import LoadedScans, parts_of
from voxfc_cli.analysis.statistics.from_fits import RegionTable
from voxfc_cli.model.covariance.joint import JointGroup
from voxfc_cli.model.covariance.region import Centering
from voxfc_cli.model.covariance.rotation import Theta
from voxfc_cli.model.inference.bootstrap import Signals
from voxfc_cli.model.inference.effects import Effects
from voxfc_cli.model.inference.tally import Pool, Tally
from voxfc_cli.model.methods import METHODS
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics import Statistics
from voxfc_cli.parallel import run_tasks
from voxfc_cli.state.grouping import Unit
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.pairs import read_statistics
from voxfc_cli.store.run import RunFolder
from voxfc_cli.store.scans import ScanPart

GroupFits = tuple[dict[Unit, Theta], dict[str, ScanPart]]  # both fits, and their scans


def _estimate_pair(
    run: RunFolder,
    method: str,
    fits: list[GroupFits],
    center: Centering,
    column: dict[str, int],
    statistics: Statistics,
    signals: Signals,
    plan: Plan,
    pool: Pool,
) -> tuple[Effects, Tally]:
    groups = []
    for thetas, parts in fits:
        a, b = thetas
        scans = [
            scan for scan in a.scans if scan in b.scans and plan.included[column[scan.participant]]
        ]
        if scans:
            loaded = LoadedScans(run, parts, center)
            first, second = (
                loaded.region(scans, u.roi, loaded.common_voxels(u.scans, u.roi)) for u in thetas
            )
            owners = np.array([column[scan.participant] for scan in scans])
            groups.append(JointGroup((first, second), owners, (thetas[a], thetas[b])))
    return METHODS[method].estimate(statistics, signals, plan, groups, pool), pool.tally


def estimate_from_voxels(
    method: str,
    selection: Selection,
    files: list[Path],
    regions: RegionTable,
    plan: Plan,
    pool: Pool,
    jobs: int | None,
) -> tuple[Effects, Tally]:
    grouping = selection.grouping
    column = {person: place for place, person in enumerate(grouping.participants)}
    thetas = {
        (unit.group, unit.roi): (unit, header.fit.theta)
        for unit, header in selection.numeric_fits.items()
    }
    tasks = []
    for place, pair in enumerate(selection.pairs.tolist()):
        fitted = (
            dict(thetas[group, label] for label in pair)
            for group in grouping.groups
            if all((group, label) in thetas for label in pair)
        )
        fits = [(both, parts_of(grouping, both)) for both in fitted]
        inputs = read_statistics(files, np.array([place])), regions.signals(np.array([pair]))
        own = pool.anew().take(np.array([place]))
        tasks.append((grouping.run, method, fits, grouping.centering, column, *inputs, plan, own))
    parts, whole = [], Tally()
    for effects, tally in run_tasks(_estimate_pair, tasks, jobs, method):
        parts.append(effects)
        whole.add(tally)
    return Effects.join(parts), whole
