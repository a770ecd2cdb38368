"""Which rows of a design are not independent: those of one person, or of one family."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxfc_cli.model import Array


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster. Clusters are numbered from the smallest to the largest."""

    of_row: Array

    @classmethod
    def of(cls, labels: Array) -> "Clusters":
        """From any labels.

        >>> Clusters.of(np.array(["a", "b", "a"])).of_row.tolist()
        [1, 0, 1]
        """
        _, first, found, sizes = np.unique(labels, True, True, True)
        return cls(np.lexsort((first, sizes)).argsort()[found])

    def __len__(self) -> int:
        return int(self.of_row.max()) + 1

    @cached_property
    def by_size(self) -> list[Array]:
        """The rows of the clusters of each size, as clusters × size, in the clusters' order."""
        order = np.argsort(self.of_row, kind="stable")
        sizes = np.bincount(self.of_row)[self.of_row[order]]
        return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]

    def totals(self, values: Array, x: Array) -> Array:
        """Σ value × x over each cluster's rows: batch × clusters × the columns of x."""
        parts = [values[:, rows].transpose(1, 0, 2) @ x[rows] for rows in self.by_size]
        return np.concatenate(parts).transpose(1, 0, 2)

    def shared(self, labels: Array) -> Array:
        """The label that all of a cluster's rows have, or −1 where they differ."""
        parts = [labels[rows] for rows in self.by_size]
        return np.concatenate([np.where(np.ptp(p, axis=1) == 0, p[:, 0], -1) for p in parts])

    def present(self, counts: Array) -> Array:
        """How many clusters have a row in each sample."""
        return np.sum([counts[:, rows].any(axis=2).sum(axis=1) for rows in self.by_size], axis=0)
