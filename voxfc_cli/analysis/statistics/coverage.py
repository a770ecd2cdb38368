"""Which regions and voxels of each scan an analysis uses, from the scans' headers."""

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from voxfc_cli.analysis.statistics.rows import Rows
from voxfc_cli.inputs.images.grids import Space, lattices
from voxfc_cli.inputs.tables.manifest import Scan
from voxfc_cli.model import Array
from voxfc_cli.state.grouping import Grouping, Unit
from voxfc_cli.store.scans import ScanHeader, ScanPart, read_parcels


@dataclass(frozen=True)
class UsedScan:
    name: str
    owner: int
    part: ScanPart  # the regions to use
    unshared: Array  # the voxels that only part of its group has


@dataclass(frozen=True)
class Batch:
    """Scans on one grid, and which voxels of its parcels any of them uses."""

    parcels: str
    scans: list[UsedScan]
    used: Array  # packed as bits


class Coverage:
    def __init__(self, grouping: Grouping, units: list[Unit]) -> None:
        self._grouping = grouping
        self._parcels: dict[str, tuple[Array, Array]] = {}
        self._unshared: dict[str, dict[str, Array]] = {}
        self.labels: dict[str, list[int]] = defaultdict(list)
        for unit in units:
            for scan in unit.scans:
                self.labels[scan.name].append(unit.roi)

    def parcels(self, header: ScanHeader) -> tuple[Array, Array]:
        if (key := header.parcels) not in self._parcels:
            self._parcels[key] = read_parcels(self._grouping.run.parcels_file(key))[:2]
        return self._parcels[key]

    def used(self, header: ScanHeader) -> Array:
        """Which voxels of its parcels are valid, and in the regions that a scan is used for."""
        wanted = np.isin(self.parcels(header)[1], self.labels[header.scan])
        return wanted & header.valid_voxels(len(wanted))

    def unshared(self, group: str) -> dict[str, Array]:
        """For each scan, its voxels that some of its group on that lattice have and others lack."""
        if group not in self._unshared:
            grids = self._grouping.grids(group)
            found: dict[str, Array] = {}
            whole = lattices(grids.values())
            for lattice in set(whole.values()):
                found |= self._unshared_on(
                    lattice, {scan: grid for scan, grid in grids.items() if whole[grid] == lattice}
                )
            self._unshared[group] = found
        return self._unshared[group]

    def _unshared_on(self, lattice: Space, grids: dict[Scan, Space]) -> dict[str, Array]:
        having, wanting = np.zeros((2, np.prod(lattice.shape)), dtype=np.int32)
        headers = {scan: self._grouping.headers[scan.name] for scan in grids}
        users = Counter(label for scan in grids for label in self.labels[scan.name])
        places = {}
        for scan, header in headers.items():
            voxels, labels = self.parcels(header)
            if (key := header.parcels) not in places:
                places[key] = grids[scan].renumbered(voxels, lattice)
                known, ranks = np.unique(labels, return_inverse=True)
                wanting[places[key]] = np.array([users[k] for k in known.tolist()])[ranks]
            having[places[key][self.used(header)]] += 1
        is_unshared = (having > 0) & (having < wanting)
        own = {key: self._parcels[key][0][is_unshared[found]] for key, found in places.items()}
        return {scan.name: own[header.parcels] for scan, header in headers.items()}

    def batches(self, rows: Rows) -> list[Batch]:
        grouping, owners = self._grouping, rows.of_scan
        scans: dict[str, list[UsedScan]] = defaultdict(list)
        used: dict[str, Array] = {}
        for group in dict.fromkeys(grouping.participants[person] for person in rows.people):
            for scan in grouping.groups[group]:
                if scan.name in owners and self.labels[scan.name]:
                    header, unshared = grouping.headers[scan.name], self.unshared(group)[scan.name]
                    part, key = grouping.part(scan, self.labels[scan.name]), header.parcels
                    scans[key].append(UsedScan(scan.name, owners[scan.name], part, unshared))
                    used[key] = self.used(header) | used.get(key, False)
        return [Batch(key, scans[key], np.packbits(used[key])) for key in scans]
