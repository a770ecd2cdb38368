"""What the permutations, or sign flips, of one term show over a block of pairs."""

from dataclasses import dataclass, field

import numpy as np

from voxfc_cli.model import Array


@dataclass(frozen=True)
class NullFit:
    """Each row's score and weight in the model without the term: outcomes × rows."""

    score: Array
    weight: Array


@dataclass(frozen=True)
class Observed:
    """Each pair's statistic in the data's own order, and its part in the sum of squares."""

    statistic: Array
    square: Array

    def times(self, factors: Array) -> "Observed":
        return Observed(self.statistic * factors, self.square * factors**2)


@dataclass
class Survey:
    """Of the squared statistics: each draw's largest, their sum, and which pass a cut."""

    largest: Array
    total: Array
    passed: list[Array] = field(default_factory=list)  # columns of draw, pair and sign

    def note(self, draws: Array, pairs: Array | int, values: Array) -> None:
        """These passed the cut, with the signs of these values."""
        self.passed.append(
            np.array(np.broadcast_arrays(draws, pairs, np.sign(values)), dtype=np.int32)
        )

    def add(self, draw: int, pair: int, sums: Array, squares: Array, cuts: Array) -> None:
        """A block of draws × pairs that starts at this draw and pair. `sums` give the signs."""
        own = slice(draw, draw + len(squares))
        self.largest[own] = np.maximum(self.largest[own], squares.max(axis=1))
        self.total[own] += squares.sum(axis=1)
        rows, columns = np.divmod(np.flatnonzero(squares > cuts), squares.shape[1])
        self.note(draw + rows, pair + columns, sums[rows, columns])
