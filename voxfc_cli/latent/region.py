"""Each scan's Gram matrix, made once and multiplied into whatever Step 1 asks of it.

One region's data in a group of scans, arranged for the likelihood.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from voxfc_cli.arrays import Array
from voxfc_cli.latent.temporal import Timing

# Grams of more values than this, and than the scans themselves, are made again for each use.
KEPT_VALUES = 16_000_000
PART_VALUES = 1_000_000


class ScanGrams:
    """XᵀX for each scan, where X is its volumes × voxels, or `rows_of` those.

    A symmetric matrix is packed as its upper triangle, which `rows` and `columns` index.
    """

    def __init__(
        self, series: Sequence[Array], rows_of: Callable[[Array], Array] = np.asarray
    ) -> None:
        self._series, self._rows_of, self._size = series, rows_of, series[0].shape[1]
        self.rows, self.columns = np.triu_indices(self._size)
        self._places = self.rows * self._size + self.columns
        room = max(KEPT_VALUES, sum(scan.size for scan in series) // 2)
        self._kept = list(self._make()) if len(series) * len(self.rows) <= room else None

    def _make(self) -> Iterator[Array]:
        count, gram = max(1, PART_VALUES // len(self.rows)), np.empty((self._size, self._size))
        for start in range(0, len(self._series), count):
            scans = self._series[start : start + count]
            part = np.empty((len(scans), len(self.rows)))
            for packed, scan in zip(part, scans, strict=True):
                x = self._rows_of(scan)
                np.matmul(x.T, x, out=gram).take(self._places, out=packed, mode="clip")
            yield part

    def _parts(self) -> Iterator[Array]:
        return iter(self._kept) if self._kept else self._make()

    @cached_property
    def total(self) -> Array:
        """The sum over the scans, packed."""
        return np.asarray(sum(np.ones(len(part)) @ part for part in self._parts()))

    def packed(self, matrix: Array) -> Array:
        """A symmetric matrix's upper triangle."""
        return matrix.take(self._places)

    @cached_property
    def _repeats(self) -> Array:
        return np.where(self.rows == self.columns, 1.0, 2.0)

    def weights(self, matrices: Sequence[Array] | Array) -> Array:
        """For each symmetric M, what turns a packed G into tr(MG)."""
        return np.stack([self.packed(matrix) for matrix in matrices]) * self._repeats

    def times(self, weights: Array) -> Array:
        """Each row of weights times each scan's packed Gram: rows × scans."""
        return np.hstack([weights @ part.T for part in self._parts()])


Centering = Literal["voxel", "roi", "none"]

# Scans are processed this many values at a time, which keeps the temporaries in the CPU's cache.
BLOCK_VALUES = 120_000


@dataclass(frozen=True)
class GramBlock:
    """Some scans with one timing. `rows` is volumes × scans, and says where each is in `source`."""

    scans: Array
    rows: Array
    source: Array

    @property
    def values(self) -> Array:
        """A copy, as volumes × scans × voxels."""
        return self.source.take(self.rows, axis=0)


@dataclass(frozen=True)
class RegionData:
    """Standardised voxel series, with the distances between the voxels in mm."""

    distances: Array
    values: Array  # volumes × voxels, one scan after another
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
        """Standardise each scan's volumes × voxels array. Distances are straight unless given."""
        values = np.empty((sum(len(timing.indices) for timing in timings), len(coordinates)))
        distances = cdist(coordinates, coordinates) if distances is None else distances
        data = cls(distances, values, tuple(timings), block_values)
        for own, given, timing in zip(data.series, series, timings, strict=True):
            own[:] = given
            _standardise(own, timing, centering)
        return data

    @cached_property
    def _ends(self) -> list[int]:
        return np.cumsum([0, *(len(timing.indices) for timing in self.timings)]).tolist()

    def by_scan(self, rows: Array) -> list[Array]:
        """Each scan's part of an array that has a row for each volume."""
        return [rows[start:end] for start, end in zip(self._ends, self._ends[1:], strict=False)]

    @cached_property
    def series(self) -> list[Array]:
        """Each scan's volumes × voxels."""
        return self.by_scan(self.values)

    @cached_property
    def grams(self) -> ScanGrams:
        """ZᵀZ of each scan."""
        return ScanGrams(self.series)

    @cached_property
    def blocks(self) -> dict[Timing, list[GramBlock]]:
        """The scans that share each timing, a few at a time."""
        sharing: dict[Timing, list[int]] = defaultdict(list)
        for scan, timing in enumerate(self.timings):
            sharing[timing].append(scan)
        blocks, starts = {}, np.array(self._ends)
        for timing, scans in sharing.items():
            volumes = np.arange(len(timing.indices))[:, None]
            size = max(1, self.block_values // (len(volumes) * self.n_voxels))
            parts = (np.array(scans[k : k + size]) for k in range(0, len(scans), size))
            blocks[timing] = [
                GramBlock(part, volumes + starts[part], self.values) for part in parts
            ]
        return blocks

    @property
    def n_scans(self) -> int:
        return len(self.timings)

    @property
    def n_voxels(self) -> int:
        return len(self.distances)

    @cached_property
    def dimensions(self) -> Array:
        """Each scan's T′."""
        return np.array([timing.dimension for timing in self.timings])

    @property
    def n_values(self) -> int:
        """The number of independent values in the likelihood."""
        return self.n_voxels * int(self.dimensions.sum())

    def __iter__(self) -> Iterator[tuple[Timing, GramBlock]]:
        for timing, blocks in self.blocks.items():
            for block in blocks:
                yield timing, block

    def subset(self, voxels: Array, most_scans: int) -> "RegionData":
        """These voxels of the first scans, commonest timing first, as they were standardised."""
        sharing = [np.concatenate([b.scans for b in own]) for own in self.blocks.values()]
        scans = np.concatenate(sorted(sharing, key=lambda own: -len(own)))[:most_scans].tolist()
        values = np.concatenate([self.series[scan].take(voxels, axis=1) for scan in scans])
        timings = tuple(self.timings[scan] for scan in scans)
        return RegionData(self.distances[np.ix_(voxels, voxels)], values, timings, values.size)


def _standardise(values: Array, timing: Timing, centering: Centering) -> None:
    """Centre one scan, then scale it to a mean square of 1 over T′ × n values, in place."""
    if centering == "none":
        return
    means = np.full(len(values), 1 / len(values)) @ values
    values -= means if centering == "voxel" else means.mean()
    values *= np.sqrt(timing.dimension * values.shape[1] / np.vdot(values, values))
