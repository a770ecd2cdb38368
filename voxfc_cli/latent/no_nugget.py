"""The contrasts between a region's voxels, whose covariance is separable where τ² = 0.

A region's weighted mean series where τ² = 0: an AR(1) plus white noise, K = rI + R̃.

K = R_t A, where A = rR_t⁻¹ + I/scale is tridiagonal, so all the scans take one banded solve.

The deviance on the face τ² = 0, where real scans' fits lie, without rotating the data.

There a scan falls into two independent parts. With h = 1ᵀR_s⁻¹1 and w = R_s⁻¹1/h, the weighted
mean a = Zw has covariance σ²K/h, where K = rI + R̃ and r = hλ²/σ². The contrasts between voxels are
separable, with the spatial precision S = R_s⁻¹ − h wwᵀ:

    deviance = nT′ log 2πσ² + T′ log det R_s + (n − 1) log det R̃ + log det K
               + [tr(S ZᵀR̃⁻¹Z) + h aᵀK⁻¹a]/σ²

Points are the search's (λ², s, log ψ, φ), and derivatives in s are left at zero.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from voxfc_cli.arrays import Array
from voxfc_cli.latent import derivatives as derivatives
from voxfc_cli.latent.newton import Local
from voxfc_cli.latent.region import RegionData, ScanGrams
from voxfc_cli.latent.timeline import Precision, Timeline, timeline_of, times_bands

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
class SpatialTerms:
    """Each is a jet in log ψ."""

    precision: Array  # S
    weights: Array  # w
    h: Array
    log_det: Array  # of R_s

    @classmethod
    def at(cls, distances: Array, log_psi: float) -> "SpatialTerms":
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
            derivatives.quotient(np.eye(3)[0], variance),
            restricted + derivatives.log(variance),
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
        return np.hstack([derivatives.plus(1, -2 * e), t]), time.t - t + of_sums, of_sums

    def _of_means(self, matrices: Array, time: Precision) -> Array:
        if not self._line.centered:
            return np.zeros((3, 3, len(self._line.counts)))
        m = np.tensordot(2 * self._factors(time)[2], self._summed, 1)
        with_value = np.einsum("mrv,krv->kmr", m[0] @ matrices, m)
        with_value[2] += _forms(m[1], matrices)
        with_value[1:] *= 2
        return derivatives.quotient(with_value, time.ones[:, None])

    def of_each_scan(self, matrices: Array, time: Precision) -> Array:
        plain, *by_kind = self._factors(time)
        weights = self._grams[0].weights(matrices)
        forms = np.tensordot(plain, [grams.times(weights) for grams in self._grams], 1)
        for factors, rows in zip(by_kind, self._across, strict=True):
            each = factors[:, None, self._kinds] * _forms(rows, matrices)
            forms += np.add.reduceat(each, self._line.first_breaks, axis=2)
        return derivatives.product(time.scale[:, None], forms - self._of_means(matrices, time))

    def pooled(self, matrices: Array, time: Precision) -> Array:
        """Their sum, shared out evenly. They differ in `scale` by about 1/T, and get its mean."""
        products = self._totals @ self._grams[0].weights(matrices).T
        forms = np.hstack(self._factors(time)) @ products - self._of_means(matrices, time).sum(2)
        scale = np.average(time.scale, axis=1, weights=self._line.dimensions)
        count = len(self._line.counts)
        return (derivatives.product(scale, forms) / count)[:, :, None].repeat(count, axis=2)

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


STEP = 2e-4


class _Solver:
    """At one φ, for one series of all the volumes."""

    def __init__(self, time: Precision, series: Array) -> None:
        self._time, self._bands = time, time.bands()
        self._field = (1 / time.scale[0]).repeat(time.line.counts)
        self._sides = np.stack([times_bands(*self._bands, x) for x in (series, 0 * series + 1)]).T

    def solve(self, r: float) -> tuple[Array, Array]:
        """Each scan's log det K, and K⁻¹ times the series: among the contrasts, if centred."""
        line, (diagonal, off) = self._time.line, self._bands
        pivots, _, solved, _ = lapack.dptsv(r * diagonal + self._field, r * off, self._sides)
        log_det, (found, of_ones) = self._time.log_det[0] + line.by_scan(np.log(pivots)), solved.T
        if line.centered:
            with_series, with_ones = line.by_scan(solved.T)
            log_det += np.log(with_ones / line.counts)
            found -= of_ones * (with_series / with_ones).repeat(line.counts)
        return log_det, found


@dataclass(frozen=True)
class Expansion:
    """A sum over the scans, with each scan's gradient, in (r, log ψ, φ)."""

    values: Array
    gradients: Array  # scans × 3
    hessian: Array

    def plus(self, axis: int, derivatives: Array) -> "Expansion":
        """With a term for each scan that depends on one of the three alone."""
        unit = np.eye(3)[axis]
        return Expansion(
            self.values + derivatives[0],
            self.gradients + np.outer(derivatives[1], unit),
            self.hessian + derivatives[2].sum() * np.outer(unit, unit),
        )

    def times(self, axis: int, jet: Array) -> "Expansion":
        """With a factor that all the scans share, and that depends on one of the three alone."""
        unit = np.eye(3)[axis]
        mixed = jet[1] * np.outer(unit, self.gradients.sum(axis=0))
        curved = jet[2] * self.values.sum() * np.outer(unit, unit)
        return Expansion(
            jet[0] * self.values,
            jet[0] * self.gradients + jet[1] * np.outer(self.values, unit),
            jet[0] * self.hessian + mixed + mixed.T + curved,
        )


def expand(time: Precision, r: float, a: Array) -> tuple[Expansion, Expansion, Array]:
    """log det K, aᵀK⁻¹a and K⁻¹a. `a` is a jet in log ψ.

    r and φ take central differences. These terms are n times smaller than the contrasts', whose
    derivatives are analytic, and the error is about 1e-8 of them.
    """
    line, phi = time.line, time.phi
    steps = STEP * np.array([r + (1 - phi) / (1 + phi), 1 - phi])
    solvers = {k: _Solver(line.at(phi + k * steps[1]) if k else time, a[0]) for k in (-1, 0, 1)}
    found = {}
    for j, k in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (0, 0)):
        log_det, solved = solvers[k].solve(r + j * steps[0])
        found[j, k] = np.vstack([log_det, line.by_scan(a[:2] * solved)])
    middle = found[0, 0]
    sides = np.array([(found[1, 0], found[-1, 0]), (found[0, 1], found[0, -1])])
    slopes = (sides[:, 0] - sides[:, 1]) / (2 * steps[:, None, None])
    bends = (sides.sum(axis=1) - 2 * middle).sum(axis=2)
    both = ((found[1, 1] + found[-1, -1] - 2 * middle).sum(axis=1) - bends.sum(axis=0)) / 2
    gradients, hessians = np.zeros((2, len(line.counts), 3)), np.zeros((2, 3, 3))
    gradients[:, :, ::2] = slopes[:, :2].transpose(1, 2, 0)
    curved = np.array([[bends[0], both], [both, bends[1]]])[:, :, :2].transpose(2, 0, 1)
    hessians[:, ::2, ::2] = curved / np.outer(steps, steps)
    # Only the series itself depends on ψ.
    gradients[1, :, 1] = 2 * middle[2]
    hessians[1, 1, ::2] = hessians[1, ::2, 1] = 2 * slopes[:, 2].sum(axis=1)
    hessians[1, 1, 1] = 2 * (a[2] @ solved + a[1] @ _Solver(time, a[1]).solve(r)[1])
    log_dets, forms = map(Expansion, middle, gradients, hessians)
    return log_dets, forms, solved


FREE = [0, 2, 3]
START_STEPS = 8
GLANCE_VOLUMES = 300


def may_lie_on_face(data: RegionData) -> bool:
    """Whether correlation fades about as fast as the kernel does from the nearest neighbours' own.

    White noise makes it fade more slowly. This glance only spares a search that would be in vain.
    """
    z = data.values[:: max(1, len(data.values) // GLANCE_VOLUMES)]
    gram, distances = z.T @ z, data.distances
    variogram = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    steps = distances / distances[distances > 0].min()
    nearest, beyond = (steps > 0) & (steps < 1.01), (steps >= 1.01) & (steps < 2.1)
    sill = variogram[steps > steps.max() / 2].mean()
    if not beyond.any() or sill <= 0:
        return True
    first = np.clip(1 - variogram[nearest].mean() / sill, 0, 1)
    return bool(1 - variogram[beyond].mean() / sill < np.mean(first ** (0.9 * steps[beyond])))


@dataclass(frozen=True)
class _Terms:
    """All that one point needs but tr(S ZᵀR̃⁻¹Z)."""

    space: SpatialTerms
    time: Precision
    mean: Array  # a
    solved: Array  # K⁻¹a
    log_dets: Expansion  # all three
    form: Expansion  # h aᵀK⁻¹a


class Face:
    def __init__(self, data: RegionData) -> None:
        self._data, self._line = data, timeline_of(data.timings)
        self._forms = ContrastForms(data, self._line)
        self._last: tuple[tuple[float, ...], _Terms] | None = None

    def start(self, lower: Array, upper: Array) -> Array:
        """No signal, the contrasts' own lag-one correlation, and the ψ that gives their size."""
        distances, goal = self._data.distances, self._line.dimensions.sum()
        log_psi, slope, earlier = np.log(distances.mean()), 1.0, None
        for _ in range(START_STEPS):
            size, phi = self._forms.moments(contrast_precision(distances, log_psi))
            miss = np.log(size / goal / (len(distances) - 1))
            if earlier:
                slope = np.clip((miss - earlier[1]) / (log_psi - earlier[0]), 0.2, 1.5)
            earlier, log_psi = (log_psi, miss), np.clip(log_psi - miss / slope, lower[2], upper[2])
            if abs(log_psi - earlier[0]) < 0.1:
                break
        return np.clip([0, 0, log_psi, phi], lower, upper)

    def _terms(self, point: Array) -> _Terms:
        if self._last is None or self._last[0] != tuple(point):
            self._last = tuple(point), self._new_terms(*point[FREE])
        return self._last[1]

    def _new_terms(self, signal: float, log_psi: float, phi: float) -> _Terms:
        data, space, time = (
            self._data,
            SpatialTerms.at(self._data.distances, log_psi),
            self._line.at(phi),
        )
        mean = np.hstack([[z @ w for w in space.weights] for z in data.series])
        log_dets, form, solved = expand(time, space.h[0] * signal / (1 - signal), mean)
        log_dets = log_dets.plus(1, np.outer(space.log_det, data.dimensions))
        log_dets = log_dets.plus(2, (data.n_voxels - 1) * time.restricted_log_det)
        return _Terms(space, time, mean[0], solved, log_dets, form.times(1, space.h))

    def _local(self, point: Array, exact: bool) -> Local:
        terms, data, signal, rest = self._terms(point), self._data, point[0], 1 - point[0]
        forms = self._forms.of_each_scan if exact else self._forms.pooled
        q, log_dets = forms(terms.space.precision, terms.time), terms.log_dets
        total, sizes = q.sum(axis=2), data.n_voxels * data.dimensions
        form = terms.form.values + q[0, 0]
        slopes = terms.form.gradients + np.column_stack([0 * form, q[0, 1], q[1, 0]])
        value = data.n_values * np.log(2 * np.pi * rest) + np.sum(log_dets.values + form / rest)

        # First in (σ², r, log ψ, φ), then by the chain rule in the point.
        own = np.column_stack([(sizes - form / rest) / rest, log_dets.gradients + slopes / rest])
        inner = np.zeros((4, 4))
        inner[0, 0] = (2 * form.sum() / rest - data.n_values) / rest**2
        inner[0, 1:] = inner[1:, 0] = -slopes.sum(axis=0) / rest**2
        inner[1:, 1:] = log_dets.hessian + terms.form.hessian / rest
        inner[2:, 2:] += np.array([[total[0, 2], total[1, 1]], [total[1, 1], total[2, 0]]]) / rest
        r = np.outer([signal / rest, 1 / rest**2, 2 / rest**3], terms.space.h)
        chain = np.array([[-1, 0, 0, 0], [r[1, 0], 0, r[0, 1], 0], [0, 0, 1, 0], [0, 0, 0, 1]])
        hessian = chain.T @ inner @ chain
        hessian[::2, ::2] += own[:, 1].sum() * np.array([[r[2, 0], r[1, 1]], [r[1, 1], r[0, 2]]])
        return Local.of_any_curvature(float(value), own @ chain, hessian)

    def exact(self, point: Array) -> Local:
        """The deviance, each scan's gradient and the Hessian."""
        return self._local(point, True)

    def pooled(self, point: Array) -> Local:
        """Right only in the sum over scans: exactly if they have one timing, else very nearly."""
        return self._local(point, False)

    def pressure(self, point: Array, local: Local) -> float:
        """How hard the data press τ² against zero: the score of s, in its standard errors."""
        terms, data, rest = self._terms(point), self._data, 1 - point[0]
        time, s, w = terms.time, terms.space.precision[0], terms.space.weights[0]
        h = terms.space.h[0]
        by_signal = h / rest * np.sum(terms.log_dets.gradients + terms.form.gradients / rest, 0)[0]
        by_field = by_signal - local.gradients[:, 0].sum()
        # σ²Σ⁻¹Z = R̃⁻¹ZS + hK⁻¹a wᵀ, and its squared size is the data's part of the score of τ².
        across = h * time.solve(data.values @ (s @ w)) @ terms.solved
        size = (self._forms.whitened_size(s, time, terms.mean) + 2 * across) / rest**2
        trace, trace_of_square = time.traces()
        by_noise = trace * s.trace() / rest - size + (w @ w) * by_signal
        information = trace_of_square * np.vdot(s, s) - 2 * trace * s.trace() + data.n_values
        return float(rest * (by_noise - by_field) / np.sqrt(2 * max(information, 1)))
