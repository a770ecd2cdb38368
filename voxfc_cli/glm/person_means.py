"""Person means (Mundlak, 1978), with which a term that varies within people is fitted within them.

They are extra columns of the design, needed where people's visits differ.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxfc_cli.arrays import Array

TOLERANCE = 1e-8


@dataclass(frozen=True)
class PersonMeans:
    """Each person's mean of the design's columns, less that of a typical person like them.

    Attributes:
        design: Rows × coefficients.
        included: Whether each row is in the analysis.
        people: Each row's person, numbered from 0.
        typical: Rows × coefficients: the design row that the person would have on average with the
            whole sample's visits. Taking it off changes no fit, and makes the other terms speak of
            such people.
    """

    design: Array
    included: Array
    people: Array
    typical: Array

    def columns(self, present: Array) -> Array:
        """Return the means that the design cannot fit already, as rows × extra columns.

        `present` says which rows the means are over. A balanced design needs none.
        """
        values, sizes = self._varying
        means = _means_by_person(self.people, values / sizes, present)
        known, weights, _ = np.linalg.svd(self._between[present], full_matrices=False)
        known = known[:, weights > TOLERANCE]
        kept, span = _new_columns(known, means[present])
        # Where one person's visits alone differ, their mean only sets them apart. An indicator of
        # that person leaves the fit as it is, and keeps the other terms from resting on them.
        people = self.people[present]
        leverage = np.square(_means_by_person(people, span, present[present])).sum(axis=1)
        leverage *= np.bincount(people)[people]
        if kept and len(apart := np.unique(people[leverage > 1 - TOLERANCE])):
            means = np.hstack([self.people[:, None] == apart, means])
            kept, _ = _new_columns(known, means[present])
        # Absent rows carry no weight. Arbitrary values there keep the columns independent, so
        # that a term which no person who is left varies in is found to be undetermined.
        absent = self.included & ~present
        means[absent] = np.random.default_rng(0).standard_normal(means[absent].shape) / len(means)
        return np.asarray(means[:, kept] * self.included[:, None])

    @cached_property
    def _between(self) -> Array:
        """An orthonormal basis of what the design can fit that is constant within each person."""
        q = np.linalg.qr(self.design)[0] * self.included[:, None]
        within = q - _means_by_person(self.people, q, self.included)
        _, sizes, directions = np.linalg.svd(within[self.included], full_matrices=False)
        return np.asarray(q @ directions[sizes < TOLERANCE].T)

    @cached_property
    def _varying(self) -> tuple[Array, Array]:
        """The columns that vary within someone, less the typical row, and how much they vary."""
        means = _means_by_person(self.people, self.design, self.included)
        sizes = np.linalg.norm((self.design - means)[self.included], axis=0)
        varies = sizes > TOLERANCE * np.linalg.norm(self.design, axis=0)
        typical = self._between @ (self._between.T @ self.typical)
        return (self.design - typical)[:, varies], sizes[varies]


def _means_by_person(people: Array, values: Array, present: Array) -> Array:
    """Return, for each row, the mean of the values over its person's rows that are present."""
    totals = np.zeros((people.max() + 1, values.shape[1]))
    np.add.at(totals, people[present], values[present])
    sizes = np.bincount(people[present], minlength=len(totals))
    return np.asarray((totals / np.maximum(sizes, 1)[:, None])[people])


def _new_columns(known: Array, columns: Array) -> tuple[list[int], Array]:
    """Extend an orthonormal basis by Gram–Schmidt, and return the columns used and the result."""
    kept = []
    for place, column in enumerate(columns.T):
        new = column - known @ (known.T @ column)
        if (size := np.linalg.norm(new)) > 1e-6 * max(float(np.linalg.norm(column)), 1):
            known = np.column_stack([known, new / size])
            kept.append(place)
    return kept, known
