"""The Step 1 fits that the data's own correlogram contradicts."""

import numpy as np

from voxfc_cli.model.correlogram import MIN_SIGNAL, Gaps, contradicted, measure_gaps
from voxfc_cli.model.rotation import Theta
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import ExtractSettings
from voxfc_cli.stages.grouping import Grouping, Unit
from voxfc_cli.stages.region_data import LoadedScans, batches, checksums_of
from voxfc_cli.store.artifacts import Header
from voxfc_cli.store.fits import read_influences
from voxfc_cli.store.run import RunFolder


def _measure_again(
    run: RunFolder, fits: dict[Unit, Header], expected: dict[str, Header], settings: ExtractSettings
) -> dict[Unit, Gaps]:
    """For fits that were stored without their gaps."""
    loaded, found = LoadedScans(run, expected, [unit.roi for unit in fits], settings.centering), {}
    for unit, summary in fits.items():
        people = [scan.participant for scan in unit.scans]
        _, first, owners = np.unique(people, return_index=True, return_inverse=True)
        found[unit] = measure_gaps(
            Theta(*(summary[name] for name in Theta._fields)),
            read_influences(run.fit_file(unit.group, unit.roi))[first],
            loaded.region(unit.scans, unit.roi, loaded.common_voxels(unit.scans, unit.roi)),
            owners,
            settings.cleans,
        )
    return found


def find_misfits(grouping: Grouping, fits: dict[Unit, Header], jobs: int | None) -> list[Unit]:
    """Fits with no regional signal are not tested: they give no ρ in any case."""
    cohort, gaps, tasks = grouping.cohort, {}, []
    tested = [unit for unit, header in fits.items() if header["signal"] >= MIN_SIGNAL]
    for unit in tested:
        if stored := fits[unit].get("gaps"):
            gaps[unit] = Gaps(
                **stored | {name: np.array(stored[name]) for name in ("gap", "error")}
            )
    for batch in batches([unit for unit in tested if unit not in gaps]):
        headers = {scan.name: grouping.header(scan) for unit in batch for scan in unit.scans}
        expected = checksums_of(headers, [unit.roi for unit in batch])
        tasks.append((cohort.run, {u: fits[u]["fit"] for u in batch}, expected, cohort.settings))
    for found in run_tasks(_measure_again, tasks, jobs, "correlograms"):
        gaps |= found
    doubted = contradicted({(u.group, u.roi): gaps[u] for u in tested}, len(cohort.names))
    return [unit for unit in tested if (unit.group, unit.roi) in doubted]
