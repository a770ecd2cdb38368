"""The contrasts between a region's voxels, whose covariance is separable where τ² = 0."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from voxfc_cli.model import Array
from voxfc_cli.model.covariance import jets
from voxfc_cli.model.covariance.grams import ScanGrams
from voxfc_cli.model.covariance.region import RegionData
from voxfc_cli.model.covariance.timeline import Precision, Timeline, times_bands

STRETCH_VALUES = 300_000


def _inverted(kernel: Array) -> tuple[Array, Array, float, float]:
    """S, w, h and log det R_s."""
    factor, failed = lapack.dpotrf(kernel.T)
    if failed:
        raise np.linalg.LinAlgError("R_s is singular to working precision.")
    log_det = 2 * np.log(factor.diagonal()).sum()
    half = lapack.dpotri(factor, overwrite_c=True)[0]
    inverse = half.T + half
    np.fill_diagonal(inverse, half.diagonal())
    sums = inverse.sum(axis=0)
    h = sums.sum()
    inverse -= np.outer(sums, sums / h)
    return inverse, sums / h, h, log_det


def contrast_precision(distances: Array, log_psi: float) -> Array:
    """S alone."""
    return _inverted(np.exp(distances * -np.exp(-log_psi)))[0]


@dataclass(frozen=True)
class Space:
    """Each is a jet in log ψ."""

    precision: Array  # S
    weights: Array  # w
    h: Array
    log_det: Array  # of R_s

    @classmethod
    def at(cls, distances: Array, log_psi: float) -> "Space":
        scaled = distances * np.exp(-log_psi)
        kernel = np.exp(-scaled)
        first = scaled * kernel
        second = (scaled - 1) * first
        s, w, h, log_det = _inverted(kernel)
        moved = s @ first
        bend, slope, precision = first @ moved, -(moved @ w), np.empty((3, *s.shape))
        variance = np.array([1 / h, w @ first @ w, w @ second @ w + 2 * w @ first @ slope])
        restricted = np.array([log_det + np.log(h), moved.trace(), np.vdot(s, second - bend)])
        precision[0] = s
        np.matmul(-moved, s, out=precision[1])
        np.matmul(s @ (2 * bend - second), s, out=precision[2])
        return cls(
            precision,
            np.stack([w, slope, -2 * (moved @ slope) - s @ (second @ w)]),
            jets.quotient(np.eye(3)[0], variance),
            restricted + jets.log(variance),
        )


def _differences(z: Array) -> Array:
    """Across each link, the one that closes the scan included."""
    result = np.empty_like(z)
    np.subtract(z[1:], z[:-1], out=result[:-1])
    np.subtract(z[0], z[-1], out=result[-1])
    return result


def _forms(rows: Array, matrices: Array) -> Array:
    """xᵀMx for each symmetric M and each row x. One triangle of M is half the work."""
    halves = [np.vecdot(blas.dtrmm(2.0, matrix.T, rows.T).T, rows) for matrix in matrices]
    return np.asarray(halves - np.einsum("mvv->mv", matrices) @ np.square(rows).T)


def _tridiagonal(bands: Array) -> csr_array:
    """From each row's three entries. Its product with many columns is one pass over them."""
    size = len(bands)
    columns = np.arange(size)[:, None] + [-1, 0, 1]
    rows = np.clip(3 * np.arange(size + 1) - 1, 0, 3 * size - 2)
    return csr_array((bands.ravel()[1:-1], columns.ravel()[1:-1], rows), shape=(size, size))


class ContrastForms:
    """tr(S ZᵀR̃⁻¹Z), as orders of derivative in φ × orders in log ψ × scans.

    If every link had lag 1, ZᵀR_t⁻¹Z would be (1 − 2e) ZᵀZ plus t times the Gram of the
    differences. Each break adds two terms of rank one, from the difference and the sum across it.
    Centring takes off one more, from ZᵀR_t⁻¹1, to which only those sums contribute.
    """

    def __init__(self, data: RegionData, line: Timeline) -> None:
        self._data, self._line = data, line
        self._grams = data.grams, ScanGrams(data.series, _differences)
        before, after = data.values[line.breaks], data.values[line.beyond]
        self._across = after - before, after + before
        self._kinds = line.kinds[line.breaks]

    @cached_property
    def _totals(self) -> Array:
        """Packed Grams of all scans: both plain ones, then both of each kind of break."""
        totals = [grams.total for grams in self._grams]
        for rows in self._across:
            for kind in range(len(self._line.lags)):
                x = rows[self._kinds == kind]
                totals.append(self._grams[0].packed(x.T @ x))
        return np.stack(totals)

    @cached_property
    def _summed(self) -> Array:
        """Kinds of break × scans × voxels: the sums across those breaks, added up."""
        (kinds, scans), count = self._line.links.shape, len(self._kinds)
        places = self._kinds * scans + self._line.owners, np.arange(count)
        adder = csr_array((np.ones(count), places), shape=(kinds * scans, count))
        return np.asarray(adder @ self._across[1]).reshape(kinds, scans, -1)

    @staticmethod
    def _factors(time: Precision) -> tuple[Array, Array, Array]:
        """Those of the two plain Grams, and by kind of break those of the difference and sum."""
        t, e = time.t[:, [1]], time.e[:, [1]]
        of_sums = (e - time.e) / 2
        return np.hstack([jets.plus(1, -2 * e), t]), time.t - t + of_sums, of_sums

    def _of_means(self, matrices: Array, time: Precision) -> Array:
        if not self._line.centered:
            return np.zeros((3, 3, len(self._line.counts)))
        m = np.tensordot(2 * self._factors(time)[2], self._summed, 1)
        with_value = np.einsum("mrv,krv->kmr", m[0] @ matrices, m)
        with_value[2] += _forms(m[1], matrices)
        with_value[1:] *= 2
        return jets.quotient(with_value, time.ones[:, None])

    def of_each_scan(self, matrices: Array, time: Precision) -> Array:
        plain, *by_kind = self._factors(time)
        weights = self._grams[0].weights(matrices)
        forms = np.tensordot(plain, [grams.times(weights) for grams in self._grams], 1)
        for factors, rows in zip(by_kind, self._across, strict=True):
            each = factors[:, None, self._kinds] * _forms(rows, matrices)
            forms += np.add.reduceat(each, self._line.first_breaks, axis=2)
        return jets.product(time.scale[:, None], forms - self._of_means(matrices, time))

    def pooled(self, matrices: Array, time: Precision) -> Array:
        """Their sum, shared out evenly. They differ in `scale` by about 1/T, and get its mean."""
        products = self._totals @ self._grams[0].weights(matrices).T
        forms = np.hstack(self._factors(time)) @ products - self._of_means(matrices, time).sum(2)
        scale = np.average(time.scale, axis=1, weights=self._line.dimensions)
        count = len(self._line.counts)
        return (jets.product(scale, forms) / count)[:, :, None].repeat(count, axis=2)

    def moments(self, s: Array) -> tuple[float, float]:
        """tr(S ZᵀZ) over all scans, and about the φ that neighbouring volumes show under S."""
        line, products = self._line, self._totals @ self._grams[0].weights([s])[0]
        steps = products[1] - products[2 : 2 + len(line.lags)].sum()
        ratio = steps / max(line.links[1].sum(), 1) / (products[0] / line.dimensions.sum())
        rough = float(np.clip(1 - ratio / 2, 0, 0.99))
        return products[0], 1 - ratio / 2 * float(line.at(rough).scale[0].mean())

    def whitened_size(self, s: Array, time: Precision, mean: Array) -> float:
        """|R̃⁻¹ZS|² over all scans, to about five digits, which is enough to test τ² by.

        Single precision halves the work. S ignores the `mean` series, so that is taken off first.
        """
        data, line, (diagonal, off) = self._data, self._line, time.bands()
        moved_ones = times_bands(diagonal, off, np.ones_like(diagonal))
        scale = time.scale[0].repeat(line.counts)
        bands = np.column_stack([np.append(0, off), diagonal, np.append(off, 0)]) * scale[:, None]
        bands, mean, moved_ones = (x.astype(np.float32) for x in (bands, mean, moved_ones))
        total = np.zeros(s.shape)
        for scans in line.stretches(STRETCH_VALUES // data.n_voxels):
            start, counts = line.starts[scans.start], line.counts[scans]
            rows = slice(start, start + counts.sum())
            x = data.values[rows].astype(np.float32)
            x -= mean[rows, None]
            if line.centered:
                edges = np.cumsum(counts)[:-1]
                each = np.split(x, edges), np.split(moved_ones[rows], edges), time.ones[0, scans]
                for z, weights, ones in zip(*each, strict=True):
                    z -= weights @ z / np.float32(ones)
            x = _tridiagonal(bands[rows]) @ x
            total += x.T @ x
        return float(np.vdot(s @ s, total))
