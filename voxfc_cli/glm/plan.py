"""What is shared by every pair of an analysis: the design, the contrasts and the random draws."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import filterfalse

import numpy as np
from scipy.linalg import null_space

from voxfc_cli.arrays import Array
from voxfc_cli.glm.clusters import Clusters
from voxfc_cli.glm.equations import Basis
from voxfc_cli.glm.person_means import PersonMeans

# Resampling within a group of k hides 1/k of its variance, so smaller groups share one stratum.
MIN_STRATUM = 5
# Where a group of m varies more than one of M, permuting errs by an amount that follows 1/m − 1/M.
MAX_IMBALANCE = 0.016  # just under that of 30 against 60
MIN_SIZE_RATIO = 1.5  # M/m, under which groups count as balanced however small they are
MIN_GROUP_SHARE = 0.4  # of a contrast's variance, for the contrast to rest on that group
DRAWS_AT_ONCE = 500
MOST_KEPT_VALUES = 40_000_000  # permutations × rows × tests, up to which permuted columns are kept
MAX_CODES = 3  # the most values in a column that codes for groups, such as −1, 0 and 1


@dataclass(frozen=True)
class Plan:
    """The design and contrasts of an analysis, with its resamples and permutations.

    The rows are those of all Step 1 participants, since those who are left out of the regression
    still move λ² in a resample. What is derived from the fields is cached. A copy takes over a
    cached value through `vars`, which is where `cached_property` looks.

    Attributes:
        design: Rows × coefficients, with zeros in the rows that are not included.
        included: Whether each row is in the regression.
        contrasts: Contrasts × coefficients: the linear combinations to estimate.
        groups: Each row's group, numbered from 0. A group's λ² move together in a resample.
        resamples: The number of bootstrap resamples.
        seed: That of the resamples and of the permutations or signs.
        refit: Whether each resample is solved again, rather than linearised.
        plug_in: Whether Step 1 is taken as known.
        own_fits: Whether Step 1 was fitted to each participant alone.
        joint: For each joint test, the places of its contrasts.
        permuted: The places of the tests that get a family-wise p.
        n_permutations: The number of permutations, or of sets of signs.
        sites: Each row's site, numbered from 0. Permutations stay within sites.
        clusters: The rows that are drawn and flipped together. Without them, each row is a
            participant, and is drawn, permuted or flipped alone.
        person_means: What gives the extra columns for repeated measures.
        present: Whether each row counts in those means. By default all included rows do.
        side: 1 to test each contrast for an effect above zero, −1 for one below, or 0 for either.
        shown: The places of the tests whose results are returned, in that order. By default, all.
    """

    design: Array
    included: Array
    contrasts: Array
    groups: Array
    resamples: int
    seed: int
    refit: bool
    plug_in: bool = False
    own_fits: bool = False
    joint: list[Array] = field(default_factory=list)
    permuted: list[int] = field(default_factory=list)
    n_permutations: int = 0
    sites: Array | None = None
    clusters: Clusters | None = None
    person_means: PersonMeans | None = None
    present: Array | None = None
    side: int = 0
    shown: list[int] | None = None

    @property
    def n_tests(self) -> int:
        """The number of contrasts and joint tests."""
        return len(self.contrasts) + len(self.joint)

    @property
    def shown_tests(self) -> list[int]:
        """The places of the tests whose results are returned."""
        return list(range(self.n_tests)) if self.shown is None else self.shown

    def is_joint(self, test: int) -> bool:
        """Return whether the test at this place is of several contrasts at once."""
        return test >= len(self.contrasts)

    def members(self, test: int) -> list[int]:
        """Return the places of the contrasts that a test is of."""
        return self.joint[test - len(self.contrasts)].tolist() if self.is_joint(test) else [test]

    def drawn(self, like: "Plan | None" = None) -> "Plan":
        """Return this plan with its random draws cached, so that no worker draws them again.

        It shares those that are the same in `like`, a plan of the same rows, groups and seed.
        """
        units: list[Array | list[int]] = [
            plan.clusters.of_row if plan and plan.clusters else [] for plan in (self, like)
        ]
        if like and np.array_equal(units[0], units[1]):
            same = ["counts", "counts_root"]
            if self.n_permutations == like.n_permutations:
                same.append("signs")
                if np.array_equal(self.included, like.included):
                    same.append("permutations")
            vars(self).update({name: vars(like)[name] for name in same if name in vars(like)})
        _ = self.signs if self.clusters else self.permutations
        if self.small_groups or any(map(self.is_joint, self.permuted)):
            _ = self.signs
        _ = self.counts if self.refit else self.counts_root
        return self

    def only(self, tests: Sequence[int]) -> "Plan":
        """Return a plan whose results are those of the tests at these places, unpermuted."""
        used = list(dict.fromkeys(k for test in tests for k in self.members(test)))
        joint = list(filter(self.is_joint, tests))
        return replace(
            self,
            contrasts=self.contrasts[used],
            joint=[np.array([used.index(k) for k in self.members(test)]) for test in joint],
            shown=[(used + joint).index(test) for test in tests],
            permuted=[],
            n_permutations=0,
        )

    def only_permuted(self, tests: Sequence[int]) -> tuple["Plan", list[int]]:
        """Return a linearised plan that permutes just these tests, and their places in it."""
        own = self.only(tests)
        moved = dict(zip(tests, own.shown_tests, strict=True))
        permuted = [test for test in tests if test in self.permuted]
        own = replace(
            own,
            refit=False,
            shown=None,
            permuted=[moved[test] for test in permuted],
            n_permutations=self.n_permutations,
        )
        # Small groups are found among the design's columns, which are this plan's first contrasts.
        joint = [np.array(self.members(test)) for test in filter(self.is_joint, tests)]
        single = list(filterfalse(self.is_joint, permuted))
        small = replace(self, joint=joint, permuted=single).small_groups
        vars(own).update(small_groups={moved[test]: size for test, size in small.items()})
        return own, list(moved.values())

    def linearised(self, tests: Sequence[int] | None = None, side: int = 0) -> "Plan":
        """Return a quick plan for some tests, or all: linearised on the same resamples."""
        plain = replace(self.only(tests or self.shown_tests), refit=False, side=side)
        vars(plain).update(counts_root=self.counts_root)
        return plain

    def by_present_rows(self, counts: Array) -> Iterator[tuple[Array, "Plan"]]:
        """Group the pairs so that each gets person means over the rows that it has.

        Args:
            counts: Pairs × rows, 0 where a row lacks the pair.

        Yields:
            The places of some pairs, and the plan for them. That is this plan itself for pairs
            that need no means of their own, such as all pairs where there are no person means.
        """
        if self.person_means is None:
            yield np.arange(len(counts)), self
            return
        people, present = self._people, counts > 0
        person_is_present = (people.sums(present) > 0)[:, people.of_row]
        differs = (person_is_present & ~present & self.included).any(axis=1)
        if self.basis.size > self.design.shape[1]:  # a mean may have lost all who differ in it
            differs |= self.basis.null_space(counts).any(axis=(1, 2))
        if not differs.all():
            yield np.flatnonzero(~differs), self
        patterns, kinds = np.unique(present[differs], axis=0, return_inverse=True)
        for kind, pattern in enumerate(patterns):
            own = replace(self, present=pattern)
            vars(own).update(counts_root=self.counts_root, signs=self.signs, strata=self.strata)
            yield np.flatnonzero(differs)[kinds.ravel() == kind], own

    @cached_property
    def _people(self) -> Clusters:
        """The rows of each person, in a plan that has person means."""
        assert self.person_means is not None
        return Clusters.of(self.person_means.people)

    @cached_property
    def _qr(self) -> tuple[Array, Array]:
        """The QR factors of the design with any person means beside it."""
        design = self.design
        if self.person_means is not None:
            present = self.included if self.present is None else self.present
            design = np.hstack([design, self.person_means.columns(present)])
        q, r = np.linalg.qr(design)
        return q * self.included[:, None], r

    @cached_property
    def basis(self) -> Basis:
        """An orthonormal basis of the design and any person means."""
        return Basis(self._qr[0])

    @cached_property
    def basis_contrasts(self) -> Array:
        """The contrasts in the coordinates of `basis`, as contrasts × columns."""
        padded = np.pad(self.contrasts, ((0, 0), (0, self.basis.size - self.design.shape[1])))
        return np.linalg.solve(self._qr[1].T, padded.T).T

    def column(self, contrast: int) -> Array:
        """Return each row's weight in the least-squares estimate of a contrast, at unit length."""
        weights = self.basis_contrasts[contrast]
        return np.asarray(self.basis.x @ weights / np.linalg.norm(weights))

    @cached_property
    def _null_models(self) -> dict[int, tuple[Array, Basis]]:
        return {}

    def null_model(self, test: int) -> tuple[Array, Basis]:
        """Return the directions of β that a test leaves free, as columns, and their own basis."""
        if test not in self._null_models:
            others = null_space(self.basis_contrasts[self.members(test)])
            self._null_models[test] = others, Basis(self.basis.x @ others)
        return self._null_models[test]

    @cached_property
    def by_site(self) -> tuple[list[Array], Array, Array]:
        """The basis as a mixture of the sites' indicators and of what varies within sites.

        Where there are more sites than columns, all rows count as one site.

        Returns:
            Each site's rows; the orthonormal columns that vary within sites; and the matrix of
            (sites + those columns) × columns that mixes them into the basis.
        """
        sites = np.zeros(len(self.design), dtype=int) if self.sites is None else self.sites
        if len(np.unique(sites[self.included])) > self.basis.size:
            sites = np.zeros_like(sites)
        rows = [
            np.flatnonzero(self.included & (sites == k)) for k in np.unique(sites[self.included])
        ]
        means, rest = (
            np.array([self.basis.x[own].mean(axis=0) for own in rows]),
            self.basis.x.copy(),
        )
        for own, mean in zip(rows, means, strict=True):
            rest[own] -= mean
        within, sizes, mixture = np.linalg.svd(rest, full_matrices=False)
        kept = sizes > 1e-12
        return rows, within[:, kept], np.vstack([means, sizes[kept, None] * mixture[kept]])

    @cached_property
    def small_groups(self) -> dict[int, int]:
        """The size of the small group that a permuted contrast rests on, for those that have one.

        Permuting takes everyone to vary alike, and gives false positives if such a group varies
        more. So these contrasts are tested by flipping signs. With clusters all contrasts are, and
        none is listed here.

        A contrast rests on a group if it sets the group apart, by being constant within it or
        outside it, and the group carries `MIN_GROUP_SHARE` of its variance.
        """
        if self.clusters or not self.permuted:
            return {}
        design, sizes = self.design[self.included], {}
        together = {column for columns in self.joint for column in columns}
        terms = [*self.joint, *(np.array([j]) for j in range(design.shape[1]) if j not in together)]
        small = [members for term in terms for members in _small_levels(design[:, term])]
        small.sort(key=np.count_nonzero)
        for k in filterfalse(self.is_joint, self.permuted):
            values, shares = design @ self.contrasts[k], self.column(k)[self.included] ** 2
            for members in small:
                is_apart = min(np.ptp(values[members]), np.ptp(values[~members])) < 1e-9
                if is_apart and shares[members].sum() >= MIN_GROUP_SHARE:
                    sizes[k] = int(members.sum())
                    break
        return sizes

    @cached_property
    def membership(self) -> Array:
        """Rows × groups: 1 where the row belongs to the group, else 0."""
        return np.eye(self.groups.max() + 1)[self.groups]

    @cached_property
    def strata(self) -> list[Array]:
        """The sets of units within which the bootstrap draws.

        Each group is a stratum, but small groups and the clusters that span groups share one. If
        that is itself too small, it joins the smallest other. Fits by participant have just one.
        """
        groups = self.clusters.shared_label(self.groups) if self.clusters else self.groups
        sizes = np.bincount(groups + 1)[groups + 1]
        pooled = (sizes < MIN_STRATUM) | (groups < 0) | self.own_fits
        labels = np.where(pooled, -1, groups)
        if 0 < pooled.sum() < MIN_STRATUM and not pooled.all():
            labels[pooled] = groups[np.where(pooled, np.inf, sizes).argmin()]
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    @cached_property
    def counts(self) -> Array:
        """How often each unit is drawn in each resample, as resamples × units."""
        rng = np.random.default_rng([self.seed, 1])
        units = len(self.clusters) if self.clusters else len(self.groups)
        counts = np.zeros((self.resamples, units), dtype=np.int16)
        for members in self.strata:
            shape = self.resamples, len(members)
            # Each resample has its own range of numbers, so that one bincount does for all.
            drawn = rng.integers(len(members), size=shape)
            drawn += len(members) * np.arange(self.resamples)[:, None]
            counts[:, members] = np.bincount(drawn.ravel(), minlength=drawn.size).reshape(shape)
        return counts

    @cached_property
    def counts_root(self) -> Array:
        """F such that FFᵀ is the covariance of `counts`, as units × min(units, resamples)."""
        centred = (self.counts - self.counts.mean(axis=0)) / np.sqrt(self.resamples - 1)
        if len(centred) > centred.shape[1]:
            centred = np.asarray(np.linalg.qr(centred, mode="r"))
        return centred.T

    @cached_property
    def permutations(self) -> Array:
        """Orders of the rows that keep each included one within its site, as draws × rows."""
        rng = np.random.default_rng([self.seed, 2])
        blocks = np.where(self.included, 0 if self.sites is None else self.sites, -1)
        orders = np.empty((self.n_permutations, len(blocks)), np.min_scalar_type(len(blocks)))
        for block in np.unique(blocks):
            members = np.flatnonzero(blocks == block)
            tiled = np.tile(members.astype(orders.dtype), (self.n_permutations, 1))
            orders[:, members] = rng.permuted(tiled, axis=1, out=tiled)
        return orders

    @cached_property
    def _permuted_columns(self) -> dict[tuple[int, int], Array]:
        return {}

    def permuted_column(self, contrast: int, start: int) -> Array:
        """Return a contrast's `column` in each of `DRAWS_AT_ONCE` permutations from `start` on.

        The other columns are regressed out of each. The result is draws × rows, in single
        precision. It is the same for every pair, so it is kept unless the rows are many.
        """
        if (kept := self._permuted_columns.get((contrast, start))) is not None:
            return kept
        orders = self.permutations[start : start + DRAWS_AT_ONCE]
        others = self.null_model(contrast)[1].x.astype(np.float32)
        g = self.column(contrast).astype(np.float32).take(orders, mode="clip")
        g -= (g @ others) @ others.T
        if self.permutations.size * len(self.permuted) <= MOST_KEPT_VALUES:
            self._permuted_columns[contrast, start] = g
        return g

    @cached_property
    def signs(self) -> Array:
        """The random ±1 that take the place of permutations, as draws × units, in a byte each."""
        rng = np.random.default_rng([self.seed, 2])
        units = len(self.clusters) if self.clusters else len(self.design)
        signs = np.empty((self.n_permutations, units), dtype=np.int8)
        for start in range(0, len(signs), DRAWS_AT_ONCE):
            own = signs[start : start + DRAWS_AT_ONCE]
            own[:] = rng.choice(np.array([-1, 1], np.int8), own.shape)
        return signs


def _small_levels(columns: Array) -> list[Array]:
    """Return which rows belong to each level of a term that is much smaller than its largest.

    `columns` is the term's part of the design. A term of measurements has no levels.
    """
    if any(len(np.unique(column)) > MAX_CODES for column in columns.T):
        return []
    _, levels, sizes = np.unique(columns, axis=0, return_inverse=True, return_counts=True)
    largest = sizes.max()
    is_small = (sizes * MIN_SIZE_RATIO <= largest) & (1 / sizes - 1 / largest > MAX_IMBALANCE)
    return [levels.ravel() == level for level in np.flatnonzero(is_small)]
