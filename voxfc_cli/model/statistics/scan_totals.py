"""Step 2's statistics that need no Step 1, added up scan by scan."""

from dataclasses import dataclass

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.statistics import Statistics
from voxfc_cli.model.statistics.far_pairs import Stencil
from voxfc_cli.model.statistics.pairs import MAX_CORRELATION

# Each statistic is a weighted mean over a participant's scans, and these are its weights' sums.
WEIGHTS = {"c": "far_volumes", "s": "far_volumes", "mean_z": "volumes"}


@dataclass(frozen=True)
class ScanVoxels:
    """One scan's valid voxels, region after region. A region that it lacks has size 0."""

    series: Array  # voxels × volumes
    sizes: Array
    shared: Array  # whether the rest of the scan's group has the voxel too


class ScanTotals:
    """Holds one value for each participant and pair or region, and never a scan."""

    def __init__(self, pairs: Array, regions: int, participants: int) -> None:
        self._pairs = pairs
        names = {*WEIGHTS, *WEIGHTS.values(), "own_volumes"}
        self._sums = {name: np.zeros((participants, len(pairs))) for name in sorted(names)}
        self._homogeneity, self._scans = np.zeros((2, participants, regions))

    def add(
        self,
        owner: int,
        scan: ScanVoxels,
        stencil: Stencil,
        places: Array | slice,
        centred: bool,
        dimension: int,
    ) -> Array:
        """Add a scan with T′ = `dimension`, and return which of its regions are too small for d.

        c and s use the scan's own voxels. The region means and homogeneity use the shared ones,
        as Step 1 does.
        """
        series, (a, b), sums = scan.series, self._pairs.T, self._sums
        if not centred:
            series = series - series.mean(axis=1, keepdims=True, dtype=float)
        far, volumes = stencil.measure(series[:, None], places, self._pairs), series.shape[1]
        sums["own_volumes"][owner] += volumes * ((scan.sizes[a] > 0) & (scan.sizes[b] > 0))
        sums["far_volumes"][owner] += volumes * far.usable
        sums["c"][owner] += volumes * far.c[0]
        sums["s"][owner] += volumes * far.s[0]

        means, present = np.zeros((len(scan.sizes), volumes)), np.zeros(len(scan.sizes), bool)
        for region, end in enumerate(np.cumsum(scan.sizes)):
            span = slice(end - scan.sizes[region], end)
            z = series[span] if scan.shared[span].all() else series[span][scan.shared[span]]
            if (n := len(z)) > 1:
                means[region], present[region] = z.sum(axis=0, dtype=float), True
                unit_sum = (1 / np.sqrt(np.einsum("vt,vt->v", z, z) + 1e-30)) @ z
                self._homogeneity[owner, region] += (unit_sum @ unit_sum - n) / (n * (n - 1))
        self._scans[owner] += present
        means -= means.mean(axis=1, keepdims=True)
        means /= np.maximum(np.linalg.norm(means, axis=1, keepdims=True), 1e-300)
        correlation = np.clip((means @ means.T)[a, b], -MAX_CORRELATION, MAX_CORRELATION)
        weight = dimension * (present[a] & present[b])
        sums["volumes"][owner] += weight
        sums["mean_z"][owner] += weight * 2 * np.arctanh(correlation)
        return (scan.sizes > 0) & ~far.large_enough

    def statistics(self) -> Statistics:
        sums = {name: total.T for name, total in self._sums.items()}
        means = {name: sums[name] / np.maximum(sums[by], 1) for name, by in WEIGHTS.items()}
        return Statistics(**sums | means)

    def homogeneity(self) -> Array:
        """Regions × participants: the mean correlation of two voxels, NaN where absent."""
        return (self._homogeneity / np.where(self._scans > 0, self._scans, np.nan)).T
