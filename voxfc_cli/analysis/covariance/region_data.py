"""From extracted scans to the arrays of one Step 1 fit."""

from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import groupby

import numpy as np

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.grids import Grid
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.model import Array
from voxfc_cli.model.covariance.region import Centering, RegionData
from voxfc_cli.model.covariance.temporal import Timing
from voxfc_cli.state.grouping import Grouping, Unit
from voxfc_cli.store.run import RunFolder
from voxfc_cli.store.scans import Checksums, RegionSeries, read_regions

# A task reads this many values at most, unless one region alone has more.
TASK_VALUES = 25_000_000
TASK_REGIONS = 20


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


def expected_of(grouping: Grouping, batch: list[Unit]) -> dict[str, Checksums]:
    """The scans that a batch needs, and what they must hold."""
    scans = dict.fromkeys(scan for unit in batch for scan in unit.scans)
    return grouping.checksums(scans, [unit.roi for unit in batch])


class LoadedScans:
    """Some regions of some scans of one group, as `extract` stored them."""

    def __init__(
        self, run: RunFolder, expected: dict[str, Checksums], labels: list[int], center: Centering
    ) -> None:
        self._center = center
        self._regions: dict[str, dict[int, RegionSeries]] = {}
        self._timings: dict[str, Timing] = {}
        grids = {}
        for name, checksums in expected.items():
            self._regions[name], header = read_regions(run.scan_file(name), labels)
            if header.checksums(checksums) != checksums:
                raise VoxfcError(f"{run.scan_file(name)} changed while in use. Run this again.")
            self._timings[name] = Timing.of(header.volumes, center == "voxel")
            grids[name] = header.grid
        if grids:
            self._grid = Grid.enclosing(reversed(grids.values()))
        for name, regions in self._regions.items():
            for label, (voxels, series) in regions.items():
                regions[label] = grids[name].renumbered(voxels, self._grid), series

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
        return RegionData.build(self._grid.coordinates(voxels), series, timings, self._center)


def _intersect(a: Array, b: Array) -> Array:
    return a if np.array_equal(a, b) else np.intersect1d(a, b, assume_unique=True)
