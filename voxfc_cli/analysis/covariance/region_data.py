"""From extracted scans to the arrays of one Step 1 fit."""

from collections.abc import Collection, Iterator, Sequence
from functools import reduce
from itertools import groupby

import numpy as np

from voxfc_cli.analysis.geometry import Geometry
from voxfc_cli.inputs.images.grids import enclosing
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.model import Array
from voxfc_cli.model.covariance.region import Centering, RegionData
from voxfc_cli.model.covariance.temporal import Timing
from voxfc_cli.state.grouping import Grouping, Unit
from voxfc_cli.store.run import RunFolder
from voxfc_cli.store.scans import ScanPart

# A task reads this many values at most, unless one region alone has more.
TASK_VALUES = 25_000_000
TASK_REGIONS = 100


def batches(units: list[Unit]) -> Iterator[list[Unit]]:
    """Runs of one group's regions, so that each scan's file is opened once for several."""
    most = int(np.clip(len(units) // 32, 1, TASK_REGIONS))
    for _, same_group in groupby(units, lambda unit: unit.group):
        batch: list[Unit] = []
        for unit in same_group:
            if batch and (
                len(batch) == most or sum(u.n_values for u in [*batch, unit]) > TASK_VALUES
            ):
                yield batch
                batch = []
            batch.append(unit)
        yield batch


def parts_of(grouping: Grouping, units: Collection[Unit]) -> dict[str, ScanPart]:
    """What these fits of one group need of each scan."""
    scans, labels = dict.fromkeys(s for u in units for s in u.scans), [u.roi for u in units]
    return {scan.name: grouping.part(scan, labels) for scan in scans}


class LoadedScans:
    """Some regions of some scans of one group, as `extract` stored them."""

    def __init__(self, run: RunFolder, parts: dict[str, ScanPart], center: Centering) -> None:
        self._center = center
        self._regions = {name: part.read() for name, part in parts.items()}
        self._timings = {k: Timing.of(part.volumes, center == "voxel") for k, part in parts.items()}
        grids = {name: part.grid for name, part in parts.items()}
        if grids:
            key = next(iter(parts.values())).parcels
            self._geometry = Geometry(run, key, enclosing(reversed(grids.values())))
        for name, regions in self._regions.items():
            for label, (voxels, series) in regions.items():
                regions[label] = grids[name].renumbered(voxels, self._geometry.grid), series

    def common_voxels(self, scans: Sequence[Scan], label: int) -> Array:
        """The voxels that are valid in every one of these scans."""
        voxels = [self._regions[scan.name][label][0] for scan in scans]
        return reduce(_intersect, voxels) if voxels else np.empty(0, dtype=int)

    def region(self, scans: Sequence[Scan], label: int, voxels: Array) -> RegionData:
        series = []
        for scan in scans:
            own, values = self._regions[scan.name][label]
            series.append(
                (values if len(own) == len(voxels) else values[np.searchsorted(own, voxels)]).T
            )
        timings = [self._timings[scan.name] for scan in scans]
        points, along = self._geometry.coordinates(voxels), self._geometry.distances(label, voxels)
        return RegionData.build(points, series, timings, self._center, distances=along)


def _intersect(a: Array, b: Array) -> Array:
    return a if np.array_equal(a, b) else np.intersect1d(a, b, assume_unique=True)
