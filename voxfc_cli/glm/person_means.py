"""Mundlak's columns, which leave a term that varies within people to be estimated within them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from voxfc_cli.arrays import Array

TOLERANCE = 1e-8


def means_by(owners: Array, values: Array, present: Array) -> Array:
    """For each row, the mean of the values over its owner's rows that are present."""
    totals = np.zeros((owners.max() + 1, values.shape[1]))
    np.add.at(totals, owners[present], values[present])
    sizes = np.bincount(owners[present], minlength=len(totals))
    return np.asarray((totals / np.maximum(sizes, 1)[:, None])[owners])


def between_people(design: Array, people: Array, included: Array) -> Array:
    """An orthonormal basis of what the design can fit that is constant within each person."""
    q = np.linalg.qr(design)[0] * included[:, None]
    _, sizes, directions = np.linalg.svd((q - means_by(people, q, included))[included], False)
    return np.asarray(q @ directions[sizes < TOLERANCE].T)


def _new_columns(known: Array, columns: Array) -> tuple[list[int], Array]:
    """Those outside the span of `known` and of earlier ones, and an orthonormal basis of it all."""
    kept = []
    for place, column in enumerate(columns.T):
        new = column - known @ (known.T @ column)
        if (size := np.linalg.norm(new)) > 1e-6 * max(float(np.linalg.norm(column)), 1):
            known = np.column_stack([known, new / size])
            kept.append(place)
    return kept, known


@dataclass(frozen=True)
class PersonMeans:
    """Each person's mean of the design's columns, less that of a typical person like them.

    `typical` is the design row that someone would have on average with the whole sample's visits.
    Taking it off changes no fit, and makes the other terms speak of such people.
    """

    design: Array
    included: Array
    people: Array
    typical: Array

    @cached_property
    def _between(self) -> Array:
        return between_people(self.design, self.people, self.included)

    @cached_property
    def _varying(self) -> tuple[Array, Array]:
        """The columns that vary within someone, less the typical row, and their sizes."""
        means = means_by(self.people, self.design, self.included)
        sizes = np.linalg.norm((self.design - means)[self.included], axis=0)
        varies = sizes > TOLERANCE * np.linalg.norm(self.design, axis=0)
        typical = self._between @ (self._between.T @ self.typical)
        return (self.design - typical)[:, varies], sizes[varies]

    def columns(self, present: Array) -> Array:
        """Those that say something new of these rows. A balanced design needs none."""
        values, sizes = self._varying
        means = means_by(self.people, values / sizes, present)
        known, weights, _ = np.linalg.svd(self._between[present], False)
        known = known[:, weights > TOLERANCE]
        kept, span = _new_columns(known, means[present])
        # Where one person's visits alone differ, their mean only sets them apart. Saying so leaves
        # the fit as it is, and keeps the other terms from resting on that person.
        alone = np.square(means_by(self.people[present], span, present[present])).sum(axis=1)
        alone *= np.bincount(self.people[present])[self.people[present]]
        if kept and len(apart := np.unique(self.people[present][alone > 1 - TOLERANCE])):
            means = np.hstack([self.people[:, None] == apart, means])
            kept, _ = _new_columns(known, means[present])
        # Absent rows carry no weight. Arbitrary values there keep the columns independent, so
        # that a term which no person who is left varies in is found to be undetermined.
        absent = self.included & ~present
        means[absent] = np.random.default_rng(0).standard_normal(means[absent].shape) / len(means)
        return np.asarray(means[:, kept] * self.included[:, None])
