"""Each scan's Gram matrix, made once and multiplied into whatever Step 1 asks of it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property

import numpy as np

from voxfc_cli.model import Array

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
