"""One region's data in a group of scans, arranged for the likelihood."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from voxfc_cli.model import Array
from voxfc_cli.model.covariance.temporal import Timing

Centering = Literal["voxel", "roi", "none"]

# Scans are processed this many values at a time, which keeps the temporaries in the CPU's cache.
BLOCK_VALUES = 120_000


@dataclass(frozen=True)
class Block:
    """Some scans with one timing. `values` is volumes × scans × voxels."""

    scans: Array
    values: Array


@dataclass(frozen=True)
class RegionData:
    """Standardised voxel series, in blocks, with the distances between the voxels in mm."""

    distances: Array
    blocks: dict[Timing, list[Block]]
    n_scans: int

    @classmethod
    def build(
        cls,
        coordinates: Array,
        series: Sequence[Array] | Array,
        timings: Sequence[Timing],
        centering: Centering,
        block_values: int = BLOCK_VALUES,
    ) -> "RegionData":
        """Standardise each scan's volumes × voxels array and gather scans that share a timing."""
        sharing: dict[Timing, list[int]] = defaultdict(list)
        for scan, timing in enumerate(timings):
            sharing[timing].append(scan)
        blocks: dict[Timing, list[Block]] = {timing: [] for timing in sharing}
        for timing, scans in sharing.items():
            size = max(1, block_values // (len(timing.indices) * len(coordinates)))
            for start in range(0, len(scans), size):
                members = scans[start : start + size]
                values = np.stack([series[scan] for scan in members], axis=1, dtype=np.float64)
                _standardise(values, timing, centering)
                blocks[timing].append(Block(np.array(members), values))
        return cls(cdist(coordinates, coordinates), blocks, len(timings))

    @property
    def n_voxels(self) -> int:
        return len(self.distances)

    @property
    def n_values(self) -> int:
        """The number of independent values in the likelihood."""
        return self.n_voxels * sum(t.dimension * len(block.scans) for t, block in self)

    def __iter__(self) -> Iterator[tuple[Timing, Block]]:
        for timing, blocks in self.blocks.items():
            for block in blocks:
                yield timing, block

    def subset(self, voxels: Array, most_scans: int) -> "RegionData":
        """These voxels of the first scans, commonest timing first, as they were standardised."""
        blocks: dict[Timing, list[Block]] = {}
        taken = 0
        for timing in sorted(self.blocks, key=lambda t: -sum(len(b.scans) for b in self.blocks[t])):
            parts, first = [], taken
            for block in self.blocks[timing]:
                if taken < most_scans:
                    parts.append(block.values[:, : most_scans - taken].take(voxels, axis=2))
                    taken += parts[-1].shape[1]
            if parts:
                blocks[timing] = [Block(np.arange(first, taken), np.concatenate(parts, axis=1))]
        return RegionData(self.distances[np.ix_(voxels, voxels)], blocks, taken)


def _standardise(values: Array, timing: Timing, centering: Centering) -> None:
    """Centre, then scale each scan to a mean square of 1 over T′ × n values, in place."""
    if centering == "none":
        return
    values -= values.mean(axis=0 if centering == "voxel" else (0, 2), keepdims=True)
    squares = np.einsum("tiv,tiv->iv", values, values).sum(axis=1)
    values *= np.sqrt(timing.dimension * values.shape[2] / squares)[:, None]
