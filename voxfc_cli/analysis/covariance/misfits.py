"""The Step 1 fits that the data's own correlogram contradicts."""

from dataclasses import replace

import numpy as np

from voxfc_cli.analysis.covariance.region_data import LoadedScans, batches, parts_of
from voxfc_cli.model.covariance.correlogram import MIN_SIGNAL, Gaps, contradicted, measure_gaps
from voxfc_cli.model.covariance.region import Centering
from voxfc_cli.model.covariance.rotation import Theta
from voxfc_cli.parallel import run_tasks
from voxfc_cli.state.fits import Fits
from voxfc_cli.state.grouping import Grouping, Unit
from voxfc_cli.store.fits import read_influences
from voxfc_cli.store.run import RunFolder
from voxfc_cli.store.scans import ScanPart


def _measure_again(
    run: RunFolder,
    thetas: dict[Unit, Theta],
    parts: dict[str, ScanPart],
    centering: Centering,
    cleaned: bool,
) -> dict[Unit, Gaps]:
    """For fits that were stored without their gaps."""
    loaded, found = LoadedScans(run, parts, centering), {}
    for unit, theta in thetas.items():
        people = [scan.participant for scan in unit.scans]
        _, first, owners = np.unique(people, return_index=True, return_inverse=True)
        found[unit] = measure_gaps(
            theta,
            read_influences(run.fit_file(unit.group, unit.roi))[first],
            loaded.region(unit.scans, unit.roi, loaded.common_voxels(unit.scans, unit.roi)),
            owners,
            cleaned,
        )
    return found


def find_misfits(grouping: Grouping, fits: Fits, jobs: int | None) -> list[Unit]:
    """Fits with no regional signal are not tested: they give no ρ in any case."""
    gaps, tasks = {}, []
    tested = [unit for unit, header in fits.items() if header.signal >= MIN_SIGNAL]
    for unit in tested:
        if stored := fits[unit].gaps:
            gaps[unit] = replace(
                Gaps(**dict(stored)), gap=np.array(stored.gap), error=np.array(stored.error)
            )
    for batch in batches([unit for unit in tested if unit not in gaps]):
        thetas, parts = {u: fits[u].fit.theta for u in batch}, parts_of(grouping, batch)
        tasks.append((grouping.run, thetas, parts, grouping.centering, grouping.is_cleaned))
    for found in run_tasks(_measure_again, tasks, jobs, "correlograms"):
        gaps |= found
    doubted = contradicted({(u.group, u.roi): gaps[u] for u in tested}, len(grouping.names))
    return [unit for unit in tested if (unit.group, unit.roi) in doubted]
