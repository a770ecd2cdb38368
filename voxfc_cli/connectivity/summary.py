"""A scan's summary: all that `noise-matched`, `disattenuated` and `roi-mean` need of it.

It depends on that scan alone, and is about a fiftieth of the size of its voxel series.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.far_pairs import FarPairs, Geodesics, Stencil, count_near_pairs
from voxfc_cli.connectivity.smoothness import lines_of_three, lines_on_mesh, smoothness_mm

STANDARD_DISTANCES = (6.0, 9.0, 12.0)  # in mm
# A stencil takes four bytes for each near pair. Voxels of 2 mm stay under this at 12 mm.
MOST_NEAR_PAIRS = 64_000_000
FEWEST_REGIONS_FOR_MEAN_FC = 20
MAX_CORRELATION = 1 - 1e-12


def twice_fisher_z(correlation: Array) -> Array:
    """Return 2 artanh r, which is kept finite at r = ±1."""
    return np.asarray(2 * np.arctanh(np.clip(correlation, -MAX_CORRELATION, MAX_CORRELATION)))


@dataclass(frozen=True, eq=False)
class ScanSummary:
    """The connectivity of one scan, over its own valid voxels.

    Attributes:
        labels: The atlas's label of each region, in rising order.
        series: Each region's mean series, as volumes × regions. Its mean is 0, and its unit is
            the root mean square of the region's voxels. It is NaN for a region that is absent.
        n_voxels: How many valid voxels each region has.
        homogeneity: The mean correlation of two voxels in each region.
        smoothness_mm: The FWHM that the scan seems to be smoothed by, or 0 if it shows none.
        spacing_mm: The shortest step between neighbouring voxels, or 0 if that is not known.
        far_pairs: The far-pair moments, by their minimum distance in mm.
        names: The regions' names by their labels, where `api.connectivity` read an atlas.
    """

    labels: Array = field(repr=False)
    series: Array = field(repr=False)
    n_voxels: Array = field(repr=False)
    homogeneity: Array = field(repr=False)
    smoothness_mm: float
    spacing_mm: float
    far_pairs: dict[float, FarPairs] = field(repr=False)
    names: dict[int, str] = field(default_factory=dict, repr=False)

    @property
    def correlation(self) -> Array:
        """The Pearson correlations of the region means, as regions × regions."""
        centred = self.series - self.series.mean(axis=0, dtype=float)
        centred /= np.maximum(np.linalg.norm(centred, axis=0), 1e-300)
        correlation = np.clip(centred.T @ centred, -1, 1)
        np.fill_diagonal(correlation, np.where(self.n_voxels > 0, 1, np.nan))
        return np.asarray(correlation)


def mean_fc(correlation: Array) -> float | None:
    """Return a scan's overall connectivity: the mean of 2 artanh r over all pairs of its regions.

    `correlation` is regions × regions, with NaN for a pair that the scan lacks. The result is None
    if the scan has too few regions.
    """
    known = np.triu(np.isfinite(correlation), 1)
    if (known.any(axis=0) | known.any(axis=1)).sum() < FEWEST_REGIONS_FOR_MEAN_FC:
        return None
    mean = twice_fisher_z(correlation[known]).mean()
    return round(float(mean), 9)  # results record a hash of it, so it must not vary by machine


@dataclass(frozen=True, eq=False)
class Layout:
    """Where an atlas's voxels lie. Scans on one grid share it, and so share its stencils.

    Attributes:
        labels: The label of each region, in rising order.
        sizes: The number of voxels in each region, which may be 0.
        voxels: A number for each voxel, one region after another and rising within each.
        coordinates: Voxels × 3 in mm. Without them there are no far-pair moments.
        voxel_mm: The step along each axis of a grid, or the one typical step of other points.
        indices: On a grid, each voxel's three indices.
        geodesics: On a surface, gives the distances within the region at each place.
    """

    labels: Array
    sizes: Array
    voxels: Array
    coordinates: Array | None
    voxel_mm: Array
    indices: Array | None = None
    geodesics: Geodesics | None = None
    _stencils: dict[tuple[float, ...], Stencil] = field(default_factory=dict, init=False)

    def places(self, label: int, voxels: Array) -> Array:
        """Return where these voxels of one region come among all the voxels."""
        region = np.searchsorted(self.labels, label)
        start = self.sizes[:region].sum()
        own = self.voxels[start : start + self.sizes[region]]
        return np.asarray(start + np.searchsorted(own, voxels))

    @cached_property
    def lines(self) -> list[Array]:
        """For each axis, the runs of three neighbouring voxels that smoothness is judged by."""
        region_of = np.repeat(self.labels, self.sizes)
        if self.coordinates is None or not len(region_of):
            return [np.empty((3, 0), dtype=int) for _ in self.voxel_mm]
        if self.indices is None:
            return lines_on_mesh(self.coordinates, region_of, self.voxel_mm[0])
        return lines_of_three(self.indices, region_of)

    @cached_property
    def affords_standard_distances(self) -> bool:
        """Whether the voxels are few enough to pair at all the standard distances unasked."""
        if self.coordinates is None:
            return False
        return count_near_pairs(self.coordinates, max(STANDARD_DISTANCES)) <= MOST_NEAR_PAIRS

    def stencil(self, min_distances: tuple[float, ...]) -> Stencil:
        """Return the near pairs at these distances, which are found once."""
        assert self.coordinates is not None
        if min_distances not in self._stencils:
            found = Stencil(self.coordinates, self.sizes, min_distances, self.geodesics)
            self._stencils[min_distances] = found
        return self._stencils[min_distances]


def _homogeneity(series: Array) -> float:
    """Return the mean correlation of two different rows of a centred voxels × volumes array."""
    count = len(series)
    if count < 2:
        return np.nan
    total = (1 / np.sqrt(np.einsum("vt,vt->v", series, series) + 1e-30)) @ series
    return float(total @ total - count) / (count * (count - 1))


def summarise(
    regions: Iterable[tuple[int, Array, Array]],
    n_volumes: int,
    layout: Layout,
    min_distances: Sequence[float] = STANDARD_DISTANCES,
) -> ScanSummary:
    """Reduce a scan's voxels to its summary.

    Args:
        regions: For each region that the scan has: its label, the numbers of its valid voxels,
            and their series as voxels × volumes, from `voxels.standardise`.
        n_volumes: The length of those series.
        layout: The atlas on the scan's grid.
        min_distances: The distances in mm at which to take far-pair moments. With none, the
            layout's geodesics are not asked for.

    Returns:
        The summary in single precision, so that it is the same once it has been stored.
    """
    count = len(layout.labels)
    totals, homogeneity = np.zeros((count, n_volumes)), np.full(count, np.nan)
    n_voxels, is_valid = np.zeros(count, dtype=np.int32), np.zeros(len(layout.voxels), dtype=bool)
    wanted = tuple(sorted(set(min_distances)))
    series_at: dict[int, Array] = {}
    # Only the far pairs need a second copy of the scan, in one array.
    values = np.empty((len(layout.voxels) if wanted else 0, n_volumes), dtype=np.float32)
    for label, voxels, series in regions:
        region, places = np.searchsorted(layout.labels, label), layout.places(label, voxels)
        centred = series - series.mean(axis=1, keepdims=True)
        totals[region] = centred.sum(axis=0, dtype=float)
        n_voxels[region], homogeneity[region] = len(voxels), _homogeneity(centred)
        is_valid[places] = True
        if wanted:
            values[places] = centred
        else:
            series_at.update(zip(places.tolist(), centred, strict=True))

    far_pairs = {}
    if wanted:
        values[~is_valid] = 0
        measured = layout.stencil(wanted).measure(values[None], is_valid, totals[None])
        for min_distance, found in zip(wanted, measured, strict=True):
            far_pairs[min_distance] = FarPairs(
                found.c[0].astype(np.float32), found.signal_share[0].astype(np.float32)
            )
    return ScanSummary(
        labels=layout.labels.copy(),
        series=(totals.T / np.where(n_voxels > 0, n_voxels, np.nan)).astype(np.float32, order="C"),
        n_voxels=n_voxels,
        homogeneity=homogeneity.astype(np.float32),
        smoothness_mm=smoothness_mm(
            values if wanted else series_at, is_valid, layout.lines, layout.voxel_mm
        ),
        spacing_mm=float(layout.voxel_mm.min()),
        far_pairs=far_pairs,
    )
