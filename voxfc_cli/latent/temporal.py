"""The AR(1) correlation in time of the volumes that scans keep after censoring.

It comes in two forms. `TimeBasis` is the eigendecomposition for one `Timing`, which the general
likelihood rotates the data by. `Precision` is the tridiagonal inverse for all the scans of a
`Timeline` at once, which the no-nugget likelihood uses.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np
from numpy.polynomial.polynomial import polyval

from voxfc_cli.arrays import Array
from voxfc_cli.latent import derivatives


@dataclass(frozen=True)
class Timing:
    """Which volumes a scan keeps, and whether it is centred.

    Attributes:
        indices: The time index of each kept volume, rising from 0.
        centered: Whether each voxel's mean over those volumes is removed.

    >>> Timing.of([10, 11, 13], centered=True)
    Timing(indices=(0, 1, 3), centered=True)
    """

    indices: tuple[int, ...]
    centered: bool

    @classmethod
    def of(cls, indices: Array | list[int] | range, centered: bool) -> "Timing":
        """Return the timing counted from its first volume, so that like censoring is equal."""
        kept = np.asarray(indices)
        return cls(tuple((kept - kept[0]).tolist()), centered)

    @property
    def dimension(self) -> int:
        """T′: the number of volumes, less one if the mean was removed."""
        return len(self.indices) - self.centered

    def lags(self) -> Array:
        """Return the lag in volumes between each two kept volumes, as T × T."""
        return np.abs(np.subtract.outer(self.indices, self.indices))

    @cached_property
    def pairs_by_lag(self) -> Array:
        """The number of ordered pairs of kept volumes at each lag from 0.

        These are the coefficients of 1ᵀR_t1 as a polynomial in φ.

        >>> Timing.of([0, 1, 3], centered=True).pairs_by_lag.tolist()
        [3.0, 2.0, 2.0, 2.0]
        """
        kept = np.bincount(self.indices).astype(float)
        pairs = 2 * np.correlate(kept, kept, "full")[len(kept) - 1 :]
        pairs[0] /= 2
        return pairs

    def inflation(self, phi: Array) -> Array:
        """Return the paper's m = tr(R̃²)/T′ at each φ.

        Autocorrelation multiplies the variance of two fields' cross-product by m. It comes from
        polynomials in φ, so no φ needs a T × T matrix of its own.
        """
        trace, trace_of_square = _trace_polynomials(self)
        return self.dimension * polyval(phi, trace_of_square) / polyval(phi, trace) ** 2


def scans_by_timing(timings: Sequence[Timing]) -> dict[Timing, list[int]]:
    """Return the positions of the scans that have each timing."""
    scans = defaultdict(list)
    for scan, timing in enumerate(timings):
        scans[timing].append(scan)
    return scans


@lru_cache(maxsize=256)
def _trace_polynomials(timing: Timing) -> tuple[Array, Array]:
    """Return the coefficients of tr(QᵀR_tQ) and of tr((QᵀR_tQ)²) as polynomials in φ."""
    count, span = len(timing.indices), timing.indices[-1] + 1
    per_row = np.stack([np.bincount(row, minlength=span) for row in timing.lags()]).astype(float)
    total = per_row.sum(axis=0)
    trace, square = np.zeros(span), np.zeros(2 * span - 1)
    trace[0], square[::2] = count, total
    if timing.centered:
        powers = np.add.outer(np.arange(span), np.arange(span)).ravel()
        squared_row_sums = np.bincount(powers, (per_row.T @ per_row).ravel())
        trace -= total / count
        square += np.convolve(total, total) / count**2 - 2 * squared_row_sums / count
    return trace, square


@lru_cache(maxsize=16)
def _mean_free_basis(count: int) -> Array:
    """Return Q for a centred scan: T × (T − 1) orthonormal cosines that each sum to zero."""
    angles = np.outer(np.arange(count) + 0.5, np.arange(1, count)) * np.pi / count
    return np.sqrt(2 / count) * np.cos(angles)


class TimeBasis:
    """The eigendecomposition R̃ = U diag(d) Uᵀ for one timing at one φ.

    Attributes:
        values: The T′ eigenvalues d, whose mean is 1.
        vectors: QU, as T × T′, so that it applies to the volumes themselves.
    """

    def __init__(self, timing: Timing, phi: float) -> None:
        self._lags, self._phi = timing.lags(), phi
        correlation = self._kernel(0)
        if timing.centered:
            basis = _mean_free_basis(len(timing.indices))
            values, vectors = np.linalg.eigh(basis.T @ correlation @ basis)
            vectors = basis @ vectors
        else:
            values, vectors = np.linalg.eigh(correlation)
        self._scale = values.mean()
        self.values: Array = values / self._scale
        self.vectors: Array = vectors

    def _kernel(self, order: int) -> Array:
        """Return the derivative of R_t in φ of order 0, 1 or 2, as T × T."""
        lag = np.arange(self._lags.max() + 1)
        factor = (1, lag, lag * (lag - 1))[order]
        return (factor * self._phi ** np.maximum(lag - order, 0))[self._lags]

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Uᵀ(∂R̃/∂φ)U and Uᵀ(∂²R̃/∂φ²)U, each T′ × T′. They allow for the scaling of R̃."""
        first, second = (
            self.vectors.T @ self._kernel(order) @ self.vectors / self._scale for order in (1, 2)
        )
        scale_first, scale_second = first.diagonal().mean(), second.diagonal().mean()
        first -= np.diag(scale_first * self.values)
        second -= 2 * scale_first * first + np.diag(scale_second * self.values)
        return first, second


class Timeline:
    """The kept volumes of several scans, one scan after another.

    A link joins each volume to the next one kept. A scan's last volume is linked back to its
    first, with a lag that counts as 0, so every volume has two links. A break is a link whose lag
    is not 1: it spans censored volumes or closes a scan.

    Attributes:
        centered: Whether the scans are centred. They all are, or none is.
        counts: Each scan's T.
        dimensions: Each scan's T′.
        starts: The position of each scan's first volume.
        lags: The lags that links have, in rising order. The first two are always 0 and 1.
        lag_index: For each volume, the position in `lags` of its link to the next.
        link_counts: The number of links, as lags × scans.
        breaks: The position of the volume before each break.
        after_breaks: The position of the volume after each break.
        break_scans: The scan that each break is in.
        first_breaks: The position in `breaks` of each scan's first break.
        kept: Whether each volume is kept, as scans × time indices.
        pairs_by_lag: `Timing.pairs_by_lag`, as lags from 0 × scans.
    """

    def __init__(self, timings: tuple[Timing, ...]) -> None:
        self.centered = timings[0].centered
        self.counts = np.array([len(timing.indices) for timing in timings])
        self.dimensions = self.counts - self.centered
        self.starts = np.cumsum(self.counts) - self.counts
        scan_of = np.arange(len(timings)).repeat(self.counts)
        lags = np.concatenate([np.diff(t.indices, append=t.indices[-1]) for t in timings])
        self.lags = np.union1d([0, 1], lags)
        self.lag_index = np.searchsorted(self.lags, lags)
        self.link_counts = np.zeros((len(self.lags), len(timings)))
        np.add.at(self.link_counts, (self.lag_index, scan_of), 1)
        self.breaks = np.flatnonzero(lags != 1)
        self.break_scans = scan_of[self.breaks]
        closes_scan = lags[self.breaks] == 0
        self.after_breaks = np.where(closes_scan, self.starts[self.break_scans], self.breaks + 1)
        self.first_breaks = np.searchsorted(self.breaks, self.starts)
        span = max(timing.indices[-1] for timing in timings) + 2
        self.kept = np.zeros((len(timings), span), bool)
        self.pairs_by_lag = np.zeros((span, len(timings)))
        for scan, timing in enumerate(timings):
            self.kept[scan, timing.indices] = True
            self.pairs_by_lag[: timing.indices[-1] + 1, scan] = timing.pairs_by_lag

    def sum_by_scan(self, values: Array) -> Array:
        """Return each scan's sum over the last axis, which runs over the volumes."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def chunks(self, volumes: int) -> list[slice]:
        """Return slices of the scans that each hold about this many volumes."""
        firsts = np.unique(self.starts // max(volumes, 1), return_index=True)[1].tolist()
        return [slice(*ends) for ends in pairwise([*firsts, len(self.starts)])]


@lru_cache(maxsize=2)
def timeline_of(timings: tuple[Timing, ...]) -> Timeline:
    """Return these scans' timeline. It is cached, as a group's regions nearly always share one."""
    return Timeline(timings)


class Precision:
    """The inverse R_t⁻¹ for all the scans of a timeline, at one φ.

    The two volumes of a link with lag ℓ correlate by c = φ^ℓ, and c = 0 for the link that closes
    a scan. R_t⁻¹ is then tridiagonal, whatever was censored:

        zᵀR_t⁻¹z = Σ z_k² + Σ [t (z_k − z_k+1)² − e (z_k² + z_k+1²)]
        t = c/(1 − c²),    e = c/(1 + c)

    Below, a first axis of 3 holds the value and its first two derivatives in φ.

    Attributes:
        t: The weight of each link's squared difference, as 3 × lags.
        e: The weight of each link's sum of squares, as 3 × lags.
        log_det: log det R_t, as 3 × scans.
        total: 1ᵀR_t⁻¹1, as 3 × scans.
        scale: What QᵀR_tQ is divided by to give R̃, as 3 × scans. It is 1 without centring.
        diagonal: The diagonal of R_t⁻¹, for all the volumes.
        off_diagonal: The entries beside the diagonal, which are one fewer.
    """

    def __init__(self, timeline: Timeline, phi: float) -> None:
        self.timeline, self.phi, counts = timeline, phi, timeline.counts
        powers = derivatives.powers(phi, len(timeline.pairs_by_lag))
        c = powers[:, timeline.lags] * (timeline.lags > 0)
        innovation = derivatives.plus(1, -derivatives.product(c, c))
        self.t = derivatives.quotient(c, innovation)
        self.e = derivatives.quotient(c, derivatives.plus(1, c))
        self.log_det = derivatives.log(innovation) @ timeline.link_counts
        self.total = derivatives.plus(counts, -2 * self.e @ timeline.link_counts)
        if timeline.centered:
            trace = derivatives.plus(counts, -powers @ timeline.pairs_by_lag / counts)
            self.scale = trace / timeline.dimensions
        else:
            self.scale = derivatives.plus(1, np.zeros_like(self.total))
        from_link = (self.t[0] - self.e[0])[timeline.lag_index]
        self.diagonal = 1 + from_link + np.roll(from_link, 1)
        self.off_diagonal = -self.t[0][timeline.lag_index[:-1]]

    @property
    def restricted_log_det(self) -> Array:
        """Each scan's log det R̃ with its derivatives in φ, as 3 × scans."""
        if not self.timeline.centered:
            return self.log_det
        of_mean = derivatives.log(self.total / self.timeline.counts)
        return self.log_det + of_mean - self.timeline.dimensions * derivatives.log(self.scale)

    def times(self, x: Array) -> Array:
        """Return R_t⁻¹x, where x has one value for each volume of the timeline."""
        result = self.diagonal * x
        result[1:] += self.off_diagonal * x[:-1]
        result[:-1] += self.off_diagonal * x[1:]
        return result

    def solve(self, x: Array) -> Array:
        """Return QR̃⁻¹Qᵀx, where x has one value for each volume of the timeline."""
        counts = self.timeline.counts
        if self.timeline.centered:
            x = x - (self.timeline.sum_by_scan(self.times(x)) / self.total[0]).repeat(counts)
        return self.times(x) * self.scale[0].repeat(counts)

    def traces(self) -> tuple[float, float]:
        """Return tr(R̃⁻¹) and tr(R̃⁻²), each summed over the scans."""
        sum_by_scan, total = self.timeline.sum_by_scan, self.total[0]
        first = sum_by_scan(self.diagonal)
        second = sum_by_scan(self.diagonal**2 + 2 * np.append(self.off_diagonal, 0) ** 2)
        if self.timeline.centered:
            u = self.times(np.ones_like(self.diagonal))
            square, form = sum_by_scan(np.stack([u * u, u * self.times(u)]))
            first -= square / total
            second += (square / total) ** 2 - 2 * form / total
        return float(first @ self.scale[0]), float(second @ self.scale[0] ** 2)
