"""One region's standardised voxel series in a group of scans, arranged for the likelihood."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from voxfc_cli.arrays import Array
from voxfc_cli.latent.temporal import Timing, scans_by_timing

# Scans are processed this many values at a time, which keeps the temporaries in the CPU's cache.
BLOCK_VALUES = 120_000
KEPT_GRAM_VALUES = 16_000_000
GRAM_CHUNK_VALUES = 1_000_000

Centering = Literal["voxel", "roi", "none"]


class ScanGrams:
    """Each scan's Gram matrix XᵀX, packed as its upper triangle of n(n + 1)/2 entries.

    The matrices are made once and kept. If they would hold more values than both
    `KEPT_GRAM_VALUES` and half the scans themselves, they are made again for each use, in chunks.

    Args:
        series: Each scan's volumes × voxels.
        transform: Makes X from a scan's series. By default X is the series itself.

    Attributes:
        rows: The row of each packed entry.
        columns: The column of each packed entry.
    """

    def __init__(
        self, series: Sequence[Array], transform: Callable[[Array], Array] = np.asarray
    ) -> None:
        self._series, self._transform, self._size = series, transform, series[0].shape[1]
        self.rows, self.columns = np.triu_indices(self._size)
        self._places = self.rows * self._size + self.columns
        self._multiplicity = np.where(self.rows == self.columns, 1.0, 2.0)
        room = max(KEPT_GRAM_VALUES, sum(scan.size for scan in series) // 2)
        self._kept = list(self._make()) if len(series) * len(self.rows) <= room else None

    def _make(self) -> Iterator[Array]:
        """Yield the packed Grams in chunks, each as scans × entries."""
        count = max(1, GRAM_CHUNK_VALUES // len(self.rows))
        gram = np.empty((self._size, self._size))
        for start in range(0, len(self._series), count):
            scans = self._series[start : start + count]
            chunk = np.empty((len(scans), len(self.rows)))
            for packed, scan in zip(chunk, scans, strict=True):
                x = self._transform(scan)
                np.matmul(x.T, x, out=gram).take(self._places, out=packed, mode="clip")
            yield chunk

    @cached_property
    def total(self) -> Array:
        """The packed sum of all the scans' Grams."""
        return np.asarray(sum(np.ones(len(chunk)) @ chunk for chunk in self._kept or self._make()))

    def packed(self, matrix: Array) -> Array:
        """Return the upper triangle of a symmetric n × n matrix."""
        return matrix.take(self._places)

    def weights(self, matrices: Sequence[Array] | Array) -> Array:
        """Return a row for each symmetric M, whose product with a packed Gram G is tr(MG)."""
        return np.stack([self.packed(matrix) for matrix in matrices]) * self._multiplicity

    def times(self, weights: Array) -> Array:
        """Return each row of weights times each scan's packed Gram, as rows × scans."""
        return np.hstack([weights @ chunk.T for chunk in self._kept or self._make()])


@dataclass(frozen=True)
class ScanBlock:
    """A few scans with one timing, which are processed together.

    Attributes:
        scans: The scans' positions in their group.
        rows: The row of `source` that holds each volume, as volumes × scans.
        source: `RegionData.values`.
    """

    scans: Array
    rows: Array
    source: Array

    @property
    def values(self) -> Array:
        """A copy of the scans' series, as volumes × scans × voxels."""
        return self.source.take(self.rows, axis=0)


@dataclass(frozen=True)
class RegionData:
    """One region's standardised voxel series in a group of scans.

    Attributes:
        distances: Voxels × voxels, in mm.
        values: Volumes × voxels, one scan after another. They have no unit.
        timings: Each scan's timing.
        block_values: The most values in a block, unless one scan alone has more.
    """

    distances: Array
    values: Array
    timings: tuple[Timing, ...]
    block_values: int = BLOCK_VALUES

    @classmethod
    def build(
        cls,
        coordinates: Array,
        series: Sequence[Array] | Array,
        timings: Sequence[Timing],
        centering: Centering,
        block_values: int = BLOCK_VALUES,
        distances: Array | None = None,
    ) -> "RegionData":
        """Copy and standardise a region's scans.

        Args:
            coordinates: Voxels × 3, in mm.
            series: Each scan's kept volumes × voxels, in any unit.
            timings: Each scan's timing, which is `centered` if the centring is "voxel".
            centering: "voxel" removes each voxel's mean, and "roi" removes one mean from the
                whole scan. Both then scale the scan to a sum of squares of T′n. "none" leaves
                the values as they are.
            block_values: The most values in a block.
            distances: Voxels × voxels in mm. By default they are straight lines.
        """
        values = np.empty((sum(len(timing.indices) for timing in timings), len(coordinates)))
        distances = cdist(coordinates, coordinates) if distances is None else distances
        data = cls(distances, values, tuple(timings), block_values)
        for z, given, timing in zip(data.series, series, timings, strict=True):
            z[:] = given
            if centering != "none":
                means = np.full(len(z), 1 / len(z)) @ z
                z -= means if centering == "voxel" else means.mean()
                z *= np.sqrt(timing.dimension * z.shape[1] / np.vdot(z, z))
        return data

    @property
    def n_scans(self) -> int:
        """The number of scans."""
        return len(self.timings)

    @property
    def n_voxels(self) -> int:
        """The number of voxels, n."""
        return len(self.distances)

    @cached_property
    def dimensions(self) -> Array:
        """Each scan's T′."""
        return np.array([timing.dimension for timing in self.timings])

    @property
    def n_values(self) -> int:
        """The number of values in the likelihood: n times the sum of T′."""
        return self.n_voxels * int(self.dimensions.sum())

    @cached_property
    def _starts(self) -> list[int]:
        """The first row of each scan, and then the number of rows."""
        return np.cumsum([0, *(len(timing.indices) for timing in self.timings)]).tolist()

    def by_scan(self, rows: Array) -> list[Array]:
        """Return a view of each scan's part of an array that has a row for each volume."""
        return [rows[start:end] for start, end in pairwise(self._starts)]

    @cached_property
    def series(self) -> list[Array]:
        """Each scan's Z, as volumes × voxels."""
        return self.by_scan(self.values)

    @cached_property
    def grams(self) -> ScanGrams:
        """Each scan's ZᵀZ."""
        return ScanGrams(self.series)

    @cached_property
    def blocks(self) -> dict[Timing, list[ScanBlock]]:
        """The scans that have each timing, cut into blocks."""
        blocks, starts = {}, np.array(self._starts)
        for timing, scans in scans_by_timing(self.timings).items():
            volumes = np.arange(len(timing.indices))[:, None]
            size = max(1, self.block_values // (len(volumes) * self.n_voxels))
            parts = (np.array(scans[k : k + size]) for k in range(0, len(scans), size))
            blocks[timing] = [ScanBlock(p, volumes + starts[p], self.values) for p in parts]
        return blocks

    def subset(self, voxels: Array, most_scans: int) -> "RegionData":
        """Return these voxels of at most so many scans, without standardising them again.

        Scans with the commonest timing are taken first.
        """
        commonest_first = sorted(scans_by_timing(self.timings).values(), key=len, reverse=True)
        scans = np.concatenate(commonest_first)[:most_scans].tolist()
        values = np.concatenate([self.series[scan].take(voxels, axis=1) for scan in scans])
        timings = tuple(self.timings[scan] for scan in scans)
        return RegionData(self.distances[np.ix_(voxels, voxels)], values, timings, values.size)
