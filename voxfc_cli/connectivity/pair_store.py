"""A value for each scan and pair, which arrives scan by scan and is used a few pairs at a time."""

import threading
import weakref
from collections.abc import Callable
from typing import IO

import numpy as np
from numpy.typing import DTypeLike

from voxfc_cli.arrays import Array

MOST_IN_MEMORY = 16_000_000  # scans × pairs
VALUES_PER_CHUNK = 4_000_000
WIDEST_GAP = 64  # pairs that are read and thrown away, to save starting another read

# Opens an empty file that goes away once it is closed.
Scratch = Callable[[], IO[bytes]]


class PairStore:
    """Scans × pairs values, in memory if they are few and else in a scratch file.

    The file holds one chunk of scans after another, each laid out pair by pair. So a block of pairs
    takes one read for each chunk. The last scans to arrive stay in memory. Threads may share it.

    Args:
        n_scans: The number of scans. One that is never `put` has zeros.
        places: Those of the pairs that are held, among all the pairs of the analysis.
        dtype: That of the values.
        scratch: Without it, everything stays in memory.
    """

    def __init__(
        self, n_scans: int, places: range, dtype: DTypeLike, scratch: Scratch | None = None
    ) -> None:
        self._n_scans, self._places, self._file, chunk = n_scans, places, None, n_scans
        if scratch and n_scans * len(places) > MOST_IN_MEMORY:
            self._file, chunk = scratch(), max(VALUES_PER_CHUNK // len(places), 1)
            weakref.finalize(self, self._file.close)
        self._newest = np.empty((chunk, len(places)), dtype)
        self._order: list[int] = []  # the scans, as they arrived
        self._n_written = 0
        self._lock = threading.Lock()

    def put(self, scan: int, values: Array) -> None:
        """Take in the values that one scan has for the pairs that are held."""
        with self._lock:
            if self._file and len(self._order) - self._n_written == len(self._newest):
                self._file.seek(self._n_written * self._newest[0].nbytes)
                self._file.write(np.ascontiguousarray(self._newest.T).data)
                self._file.flush()
                self._n_written = len(self._order)
            self._newest[len(self._order) - self._n_written] = values
            self._order.append(scan)

    def read(self, places: Array) -> Array:
        """Return the values of the pairs at these places, as pairs × scans."""
        places, chunk = places - self._places.start, len(self._newest)
        found = np.zeros((len(places), self._n_scans), self._newest.dtype)
        for first in range(0, self._n_written if len(places) else 0, chunk):
            found[:, first : first + chunk] = self._read_chunk(first, places)
        newest = self._newest[: len(self._order) - self._n_written]
        found[:, self._n_written : len(self._order)] = newest.take(places, axis=1).T
        column_of = np.full(self._n_scans, self._n_scans - 1)  # zeros, if any scan never came
        column_of[self._order] = np.arange(len(self._order))
        return found.take(column_of, axis=1)

    def _read_chunk(self, first: int, places: Array) -> Array:
        """Return pairs × scans for the chunk that starts at the scan which came `first`."""
        assert self._file is not None
        chunk, dtype = len(self._newest), self._newest.dtype
        found, order = np.empty((len(places), chunk), dtype), np.argsort(places)
        for run in np.split(order, np.flatnonzero(np.diff(places[order]) > WIDEST_GAP) + 1):
            low, high = int(places[run[0]]), int(places[run[-1]]) + 1
            with self._lock:
                self._file.seek((first * len(self._places) + low * chunk) * dtype.itemsize)
                stored = self._file.read((high - low) * chunk * dtype.itemsize)
            found[run] = np.frombuffer(stored, dtype).reshape(-1, chunk)[places[run] - low]
        return found
