"""From the scans' summaries to each row's statistics of each pair of regions.

A row of an analysis is a participant, or with --repeated one of their visits. Its statistics are
means over its scans, weighted by their volumes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.sparse import csr_array

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.far_pairs import attenuation
from voxfc_cli.connectivity.pair_store import PairStore, Scratch
from voxfc_cli.connectivity.summary import ScanSummary, twice_fisher_z


def _absent() -> Array:
    return np.empty((0, 0))


@dataclass(frozen=True, kw_only=True)
class Statistics:
    """What a method is fitted to. Each array is pairs × rows, or empty if its source lacks it.

    Attributes:
        volumes: The sum of T′ over the row's scans, and 0 where it lacks the pair. T′ is a scan's
            volumes, less one if each voxel's mean was removed.
        mean_z: 2 artanh of the correlation of the region means.
        c: From the summaries, the correlation of far voxel pairs, such that E c ≈ sρ.
        s: From the summaries, the factor by which noise shrinks c.
        mean_s: Pairs × 1: the mean s of a whole analysis, where these rows are only part of it.
        far_volumes: From the summaries, the volumes behind c and s.
        own_volumes: The same, with the scans in which a region is too small for the distance.
        y: From the Step 1 fits, the correlation of a voxel in one region with one in the other.
        v0: From the fits, T′ times the variance that y has when the regions are unrelated.
        mean_cov: From the fits, the covariance of the region means.
    """

    y: Array = field(default_factory=_absent)
    v0: Array = field(default_factory=_absent)
    volumes: Array
    mean_z: Array = field(default_factory=_absent)
    mean_cov: Array = field(default_factory=_absent)
    c: Array = field(default_factory=_absent)
    s: Array = field(default_factory=_absent)
    mean_s: Array = field(default_factory=_absent)
    far_volumes: Array = field(default_factory=_absent)
    own_volumes: Array = field(default_factory=_absent)

    def given(self) -> dict[str, Array]:
        """Return the arrays that are not empty, by name."""
        return {name: values for name, values in vars(self).items() if values.shape != (0, 0)}

    def each(self, change: Callable[[Array], Array]) -> "Statistics":
        """Return these statistics with one change made to every array."""
        return replace(self, **{name: change(values) for name, values in self.given().items()})

    @classmethod
    def side_by_side(cls, parts: Sequence["Statistics"]) -> "Statistics":
        """Join the statistics that several sets of rows have of the same pairs."""
        return cls(**{k: np.hstack([getattr(part, k) for part in parts]) for k in parts[0].given()})


@dataclass(frozen=True)
class FarStatistics:
    """The far-pair moments of all scans at one distance, which `FarPairs` describes."""

    c: PairStore
    signal_share: Array  # scans × 3 × regions


@dataclass(frozen=True)
class ScanStatistics:
    """What the scans' summaries hold of the analysed pairs. Every array starts with the scans.

    Make one with `empty`, `enter` each scan, and `take` and `read` the rows' statistics a few pairs
    at a time. For c and s, first choose their distance with `at`.

    Attributes:
        labels: The regions' labels, in rising order.
        pairs: Pairs × 2 places among those regions, the lower first, for all of the analysis.
        held: The places of the pairs whose values are kept.
        places: Those of the pairs that `read` gives.
        rows: The row that each scan belongs to.
        is_centred: Whether each voxel's mean was removed, which costs one volume.
        is_used: Scans × regions, whether the scan counts for the region.
        far_pairs: By their distance in mm.
        min_distance: The distance that `read` uses, or None for the region means alone.
    """

    labels: Array
    pairs: Array
    held: range
    places: Array
    rows: Array
    is_centred: bool
    is_used: Array
    volumes: Array
    mean_z: PairStore
    far_pairs: dict[float, FarStatistics]
    homogeneity: Array  # scans × regions
    smoothness_mm: Array
    spacing_mm: Array
    min_distance: float | None = None

    @classmethod
    def empty(
        cls,
        pairs: Array,
        rows: Sequence[int],
        distances: Sequence[float],
        is_centred: bool = True,
        held: range | None = None,
        scratch: Scratch | None = None,
    ) -> "ScanStatistics":
        """Make room for one scan for each of `rows`.

        `pairs` is pairs × 2 labels, of which by default all are `held`. With `scratch`, the pairs'
        values go to files if they are many.
        """
        labels, scans = np.unique(pairs), len(rows)
        held = range(len(pairs)) if held is None else held
        far_pairs = {
            mm: FarStatistics(
                PairStore(scans, held, np.float32, scratch),
                np.zeros((scans, 3, len(labels)), np.float32),
            )
            for mm in distances
        }
        return cls(
            labels=labels,
            pairs=np.searchsorted(labels, pairs),
            held=held,
            places=np.arange(len(pairs)),
            rows=np.array(rows, dtype=int),
            is_centred=is_centred,
            is_used=np.zeros((scans, len(labels)), dtype=bool),
            volumes=np.zeros(scans),
            mean_z=PairStore(scans, held, np.float64, scratch),
            far_pairs=far_pairs,
            homogeneity=np.full((scans, len(labels)), np.nan),
            smoothness_mm=np.zeros(scans),
            spacing_mm=np.zeros(scans),
        )

    def enter(self, scan: int, summary: ScanSummary, used: Sequence[int] | None = None) -> Array:
        """Copy in a scan's summary, and return its correlations as regions × regions.

        It counts for the regions in `used`, by default all. Threads may each enter other scans. A
        scan may be entered again, from a summary that has other distances.
        """
        own, count = np.searchsorted(summary.labels, self.labels), len(summary.labels)
        (a, b), correlation = (
            own.take(self.pairs[self.held.start : self.held.stop].T),
            summary.correlation,
        )
        if not self.volumes[scan]:
            self.mean_z.put(scan, twice_fisher_z(correlation.take(a * count + b)))
        self.is_used[scan] = summary.n_voxels[own] > 0
        if used is not None:
            self.is_used[scan] &= np.isin(self.labels, used)
        self.volumes[scan] = len(summary.series)
        self.homogeneity[scan] = summary.homogeneity[own]
        self.smoothness_mm[scan], self.spacing_mm[scan] = summary.smoothness_mm, summary.spacing_mm
        in_triangle = a * (2 * count - a - 3) // 2 + b - 1
        for mm in self.far_pairs.keys() & summary.far_pairs.keys():
            self.far_pairs[mm].c.put(scan, summary.far_pairs[mm].c.take(in_triangle))
            self.far_pairs[mm].signal_share[scan] = summary.far_pairs[mm].signal_share[:, own]
        return correlation

    def enter_correlations(self, scan: int, correlations: Array) -> None:
        """Copy in a scan that is known only by each pair's correlation, or NaN. All weigh alike."""
        self.is_used[scan], self.volumes[scan] = True, 2
        self.mean_z.put(scan, twice_fisher_z(correlations))

    def at(self, min_distance: float | None) -> "ScanStatistics":
        """Return the statistics at one of their distances, or with None the region means alone."""
        far_pairs = {} if min_distance is None else {min_distance: self.far_pairs[min_distance]}
        return replace(self, far_pairs=far_pairs, min_distance=min_distance)

    def take(self, places: Array | slice) -> "ScanStatistics":
        """Return the statistics of the pairs at these places, still unread."""
        return replace(self, places=self.places[places])

    @property
    def _is_one_each(self) -> bool:
        """Whether each scan is the row at its own place."""
        return bool((self.rows == np.arange(len(self.rows))).all())

    def _sum_by_row(self, values: Array) -> Array:
        """Add up columns × scans over each row's scans, and return columns × rows."""
        if self._is_one_each:
            return values
        scans = np.arange(len(self.rows))
        membership = csr_array((np.ones(len(scans)), (self.rows, scans)))
        return np.ascontiguousarray((membership @ values.T).T)

    def _mean_by_row(self, values: Array, weights: Array) -> Array:
        if self._is_one_each:
            return np.where(weights > 0, values, np.float64(0))
        totals = self._sum_by_row(np.where(weights > 0, values * weights, 0))
        return np.asarray(totals / np.maximum(self._sum_by_row(weights), 1))

    def read(self) -> Statistics:
        """Average each row's scans."""
        (a, b), mean_z = self.pairs[self.places].T, self.mean_z.read(self.places)
        is_used = np.ascontiguousarray(self.is_used.T)
        has_pair = is_used[a] & is_used[b] & np.isfinite(mean_z)
        weights = has_pair * (self.volumes - 1 if self.is_centred else self.volumes)
        found = Statistics(
            volumes=self._sum_by_row(weights), mean_z=self._mean_by_row(mean_z, weights)
        )
        if self.min_distance is None:
            return found
        far = self.far_pairs[self.min_distance]
        c = far.c.read(self.places)
        weights = (has_pair & np.isfinite(c)) * self.volumes
        return replace(
            found,
            c=self._mean_by_row(c, weights),
            s=self._mean_by_row(attenuation(far.signal_share, a, b).T, weights),
            far_volumes=self._sum_by_row(weights),
            own_volumes=self._sum_by_row(has_pair * self.volumes),
        )

    def _region_means(self, values: Array) -> Array:
        """Average scans × regions over each row's scans, as regions × rows with NaN if absent."""
        known = (self.is_used & np.isfinite(values)).T.astype(float, order="C")
        return np.where(self._sum_by_row(known) > 0, self._mean_by_row(values.T, known), np.nan)

    def homogeneity_by_row(self) -> Array:
        """Return the mean correlation of two voxels, as regions × rows."""
        return self._region_means(self.homogeneity)

    def reliability_by_row(self, min_distance: float) -> Array:
        """Return the signal's share of the variance of each region's mean, as regions × rows."""
        return self._region_means(self.far_pairs[min_distance].signal_share[:, 2])

    def is_too_small(self, min_distance: float) -> Array:
        """Return scans × regions: whether a region that is used has too few far pairs."""
        return np.asarray(self.is_used & np.isnan(self.far_pairs[min_distance].signal_share[:, 2]))
