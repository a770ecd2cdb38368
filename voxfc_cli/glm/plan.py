"""What is shared by every pair of an analysis: the design, the questions and the resamples."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.glm.clusters import Clusters
from voxfc_cli.glm.equations import Basis
from voxfc_cli.glm.person_means import PersonMeans

# Resampling within a group of k hides 1/k of its variance, so smaller groups share one stratum.
MIN_STRATUM = 5


@dataclass(frozen=True)
class Plan:
    """Arrays run over the rows of all Step 1 participants; those not `included` are zero rows.

    Without `clusters`, each row is a participant, and is drawn and permuted alone.
    """

    design: Array
    included: Array
    contrasts: Array  # the linear combinations of β to estimate, one per row
    groups: Array  # whose λ² moves together in a resample, numbered from 0
    resamples: int
    seed: int
    refit: bool
    plug_in: bool = False
    own_fits: bool = False  # Step 1 was fitted to each participant alone
    joint: list[Array] = field(default_factory=list)  # sets of functionals to test together
    permuted: list[int] = field(default_factory=list)  # functionals that get a family-wise p
    n_permutations: int = 0
    sites: Array | None = None  # permutations stay within these
    clusters: Clusters | None = None
    person_means: PersonMeans | None = None
    present: Array | None = None  # the rows that those means are over. Default: all included

    def drawn(self) -> "Plan":
        """This plan once it has drawn all that it needs, so that no worker draws it again."""
        _ = self.signs if self.clusters else self.permutations
        _ = self.counts if self.refit else self.spread
        return self

    def for_errors_alone(self, contrasts: list[int] | slice = slice(None)) -> "Plan":
        """A plan for linearised SEs and no further test, on these very resamples."""
        plain = replace(self, refit=False, permuted=[], n_permutations=0, joint=[])
        plain = replace(plain, contrasts=self.contrasts[contrasts])
        vars(plain).update(spread=self.spread)  # where `cached_property` looks
        return plain

    def by_coverage(self, counts: Array) -> Iterator[tuple[Array, "Plan"]]:
        """Sets of samples, each with a plan whose person means are over the rows that it has."""
        if self.person_means is None:
            yield np.arange(len(counts)), self
            return
        people, present = self.person_means.people, counts > 0
        has_rest = present @ (people[:, None] == people).astype(np.float32) > 0
        differs = (has_rest & ~present & self.included).any(axis=1)
        if self.basis.size > self.design.shape[1]:  # a mean may have lost all who differ in it
            differs |= self.basis.null_space(counts).any(axis=(1, 2))
        if not differs.all():
            yield np.flatnonzero(~differs), self
        patterns, kinds = np.unique(present[differs], axis=0, return_inverse=True)
        for kind, pattern in enumerate(patterns):
            own = replace(self, present=pattern)
            vars(own).update(spread=self.spread, signs=self.signs, strata=self.strata)
            yield np.flatnonzero(differs)[kinds.ravel() == kind], own

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        design = self.design
        if self.person_means is not None:
            present = self.included if self.present is None else self.present
            design = np.hstack([design, self.person_means.columns(present)])
        q, r = np.linalg.qr(design)
        return q * self.included[:, None], r

    @cached_property
    def basis(self) -> Basis:
        return Basis(self._factors[0])

    @cached_property
    def rows(self) -> Array:
        """The functionals, in the coordinates of `basis`."""
        padded = np.pad(self.contrasts, ((0, 0), (0, self.basis.size - self.design.shape[1])))
        return np.linalg.solve(self._factors[1].T, padded.T).T

    @cached_property
    def membership(self) -> Array:
        """Participants × groups, 1 where a participant belongs."""
        return np.eye(self.groups.max() + 1)[self.groups]

    @cached_property
    def strata(self) -> list[Array]:
        """The sets of participants, or of clusters, within which the bootstrap draws."""
        groups = self.clusters.shared(self.groups) if self.clusters else self.groups
        sizes = np.bincount(groups + 1)[groups + 1]
        small = (sizes < MIN_STRATUM) | (groups < 0) | self.own_fits
        labels = np.where(small, -1, groups)
        if 0 < small.sum() < MIN_STRATUM and not small.all():
            labels[small] = groups[np.where(small, np.inf, sizes).argmin()]
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def counts(self) -> Array:
        """How often each participant, or cluster, is drawn in each resample."""
        rng = np.random.default_rng([self.seed, 1])
        counts = np.zeros((self.resamples, len(self.clusters or self.groups)), dtype=np.int16)
        for members in self.strata:
            drawn = rng.integers(len(members), size=(self.resamples, len(members)))
            drawn += len(members) * np.arange(self.resamples)[:, None]
            counts[:, members] = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(
                drawn.shape
            )
        return counts

    @cached_property
    def spread(self) -> Array:
        """F such that FFᵀ is the covariance of the counts over the resamples."""
        centred = (self.counts - self.counts.mean(axis=0)) / np.sqrt(self.resamples - 1)
        if len(centred) > centred.shape[1]:
            centred = np.asarray(np.linalg.qr(centred, mode="r"))
        return centred.T

    @cached_property
    def permutations(self) -> Array:
        """Orders of the participants that keep each included one within their site."""
        rng = np.random.default_rng([self.seed, 2])
        blocks = np.where(self.included, 0 if self.sites is None else self.sites, -1)
        orders = np.empty((self.n_permutations, len(blocks)), np.min_scalar_type(len(blocks)))
        for block in np.unique(blocks):
            members = np.flatnonzero(blocks == block)
            orders[:, members] = rng.permuted(np.tile(members, (self.n_permutations, 1)), axis=1)
        return orders

    @cached_property
    def signs(self) -> Array:
        """A random sign for each cluster, in place of each permutation."""
        shape = self.n_permutations, len(self.clusters or ())
        return np.random.default_rng([self.seed, 2]).choice(np.array([-1, 1], np.float32), shape)
