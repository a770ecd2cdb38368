"""The Step 1 deviance without a nugget (τ² = 0), where the fits of real scans lie.

It needs no rotation of the data, because a scan then falls into two independent parts. Let
h = 1ᵀR_s⁻¹1 and w = R_s⁻¹1/h.

- The weighted mean series a = Zw is an AR(1) plus the white regional signal. Its covariance is
  σ²K/h, where K = rI + R̃ and r = hλ²/σ².
- The contrasts between voxels have a separable covariance, with the spatial precision
  S = R_s⁻¹ − h wwᵀ.

So each scan has

    deviance = nT′ log 2πσ² + T′ log det R_s + (n − 1) log det R̃ + log det K
               + [tr(S ZᵀR̃⁻¹Z) + h aᵀK⁻¹a]/σ²

Points are the search's (λ², s, log ψ, φ), and derivatives in s are left at zero. An axis of 3
holds a value and its first two derivatives, as in `derivatives`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import blas, lapack
from scipy.sparse import csr_array

from voxfc_cli.arrays import Array
from voxfc_cli.latent import derivatives
from voxfc_cli.latent.newton import Box, Derivatives
from voxfc_cli.latent.region import RegionData, ScanGrams
from voxfc_cli.latent.temporal import Precision, Timeline, timeline_of

CHUNK_VALUES = 300_000
DIFFERENCE_STEP = 2e-4
START_STEPS = 8
SCREENING_VOLUMES = 300


def may_lack_nugget(data: RegionData) -> bool:
    """Return whether a quick look at the variogram leaves τ² = 0 possible.

    Without a nugget, correlation fades from its value at the nearest neighbours about as fast as
    the kernel does. White noise makes it fade more slowly. This screening uses a sample of the
    volumes, and only spares a search that would be in vain.
    """
    z = data.values[:: max(1, len(data.values) // SCREENING_VOLUMES)]
    gram, distances = z.T @ z, data.distances
    variogram = gram.diagonal()[:, None] + gram.diagonal() - 2 * gram
    steps = distances / distances[distances > 0].min()
    nearest, beyond = (steps > 0) & (steps < 1.01), (steps >= 1.01) & (steps < 2.1)
    sill = variogram[steps > steps.max() / 2].mean()
    if not beyond.any() or sill <= 0:
        return True
    first = np.clip(1 - variogram[nearest].mean() / sill, 0, 1)
    return bool(1 - variogram[beyond].mean() / sill < np.mean(first ** (0.9 * steps[beyond])))


def _invert(kernel: Array) -> tuple[Array, Array, float, float]:
    """Return S, w, h and log det R_s from R_s, or raise `LinAlgError` if it is singular."""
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


class _SpatialTerms:
    """The terms that depend on ψ alone, each with its derivatives in log ψ.

    Attributes:
        precision: S, as 3 × n × n.
        weights: w, as 3 × n.
        h: 1ᵀR_s⁻¹1, as 3 values.
        log_det: log det R_s, as 3 values.
    """

    def __init__(self, distances: Array, log_psi: float) -> None:
        scaled = distances * np.exp(-log_psi)
        kernel = np.exp(-scaled)
        first = scaled * kernel
        second = (scaled - 1) * first
        s, w, h, log_det = _invert(kernel)
        s_first = s @ first
        sandwich, d_w = first @ s_first, -(s_first @ w)
        variance = np.array([1 / h, w @ first @ w, w @ second @ w + 2 * w @ first @ d_w])
        restricted = np.array([log_det + np.log(h), s_first.trace(), np.vdot(s, second - sandwich)])
        self.precision = np.empty((3, *s.shape))
        self.precision[0] = s
        np.matmul(-s_first, s, out=self.precision[1])
        np.matmul(s @ (2 * sandwich - second), s, out=self.precision[2])
        self.weights = np.stack([w, d_w, -2 * (s_first @ d_w) - s @ (second @ w)])
        self.h = derivatives.quotient(np.array([1.0, 0.0, 0.0]), variance)
        self.log_det = restricted + derivatives.log(variance)


def _differences(z: Array) -> Array:
    """Return the difference across each link of a scan, with the closing link last."""
    result = np.empty_like(z)
    np.subtract(z[1:], z[:-1], out=result[:-1])
    np.subtract(z[0], z[-1], out=result[-1])
    return result


def _quadratic_forms(rows: Array, matrices: Array) -> Array:
    """Return xᵀMx for each symmetric M and each row x, as matrices × rows.

    Only one triangle of M is multiplied, which halves the work.
    """
    halves = [np.vecdot(blas.dtrmm(2.0, matrix.T, rows.T).T, rows) for matrix in matrices]
    return np.asarray(halves - np.einsum("mvv->mv", matrices) @ np.square(rows).T)


def _tridiagonal(bands: Array) -> csr_array:
    """Return a sparse matrix from rows × 3 entries. It multiplies many columns in one pass."""
    size = len(bands)
    columns = np.arange(size)[:, None] + [-1, 0, 1]
    rows = np.clip(3 * np.arange(size + 1) - 1, 0, 3 * size - 2)
    return csr_array((bands.ravel()[1:-1], columns.ravel()[1:-1], rows), shape=(size, size))


class _ContrastForms:
    """The contrasts' quadratic form tr(S ZᵀR̃⁻¹Z), from Gram matrices that are made once.

    Links and breaks are defined in `Timeline`, and t and e in `Precision`. If every link had
    lag 1, ZᵀR_t⁻¹Z would be (1 − 2e) ZᵀZ plus t times the Gram of the differences. Each break
    adds two terms of rank one, from the difference and the sum across it. Centring takes off one
    more, from ZᵀR_t⁻¹1, to which only those sums contribute.

    The methods take `matrices`, which is S with its derivatives in log ψ as 3 × n × n. A form
    is 3 × 3 × scans: the order of the derivative in φ, then the order in log ψ.
    """

    def __init__(self, data: RegionData, timeline: Timeline) -> None:
        self._data, self._timeline = data, timeline
        self._grams = data.grams, ScanGrams(data.series, _differences)
        before, after = data.values[timeline.breaks], data.values[timeline.after_breaks]
        self._across = after - before, after + before
        self._lag_index = timeline.lag_index[timeline.breaks]

    @cached_property
    def _totals(self) -> Array:
        """Packed Grams summed over the scans.

        They are of the volumes, of all the differences, of the differences across the breaks of
        each lag, and of the sums across those.
        """
        totals = [grams.total for grams in self._grams]
        for rows in self._across:
            for index in range(len(self._timeline.lags)):
                x = rows[self._lag_index == index]
                totals.append(self._data.grams.packed(x.T @ x))
        return np.stack(totals)

    @cached_property
    def _break_sums(self) -> Array:
        """The total of the sums across each scan's breaks, as lags × scans × voxels."""
        (lags, scans), count = self._timeline.link_counts.shape, len(self._lag_index)
        places = self._lag_index * scans + self._timeline.break_scans, np.arange(count)
        adder = csr_array((np.ones(count), places), shape=(lags * scans, count))
        return np.asarray(adder @ self._across[1]).reshape(lags, scans, -1)

    @staticmethod
    def _factors(time: Precision) -> tuple[Array, Array, Array]:
        """Return the factors of the Grams in ZᵀR_t⁻¹Z, with their derivatives in φ.

        Returns:
            3 × 2 for the volumes and all the differences, 3 × lags for the differences across
            breaks, and 3 × lags for the sums across them.
        """
        t, e = time.t[:, [1]], time.e[:, [1]]
        of_sums = (e - time.e) / 2
        return np.hstack([derivatives.plus(1, -2 * e), t]), time.t - t + of_sums, of_sums

    def _centring(self, matrices: Array, time: Precision) -> Array:
        """Return what centring takes off each scan's form: mᵀSm/1ᵀR_t⁻¹1, where m = ZᵀR_t⁻¹1."""
        if not self._timeline.centered:
            return np.zeros((3, 3, self._data.n_scans))
        m = np.tensordot(2 * self._factors(time)[2], self._break_sums, 1)
        numerator = np.einsum("mrv,krv->kmr", m[0] @ matrices, m)
        numerator[2] += _quadratic_forms(m[1], matrices)
        numerator[1:] *= 2
        return derivatives.quotient(numerator, time.total[:, None])

    def exact(self, matrices: Array, time: Precision) -> Array:
        """Return each scan's own form."""
        plain, *by_lag = self._factors(time)
        weights = self._data.grams.weights(matrices)
        forms = np.tensordot(plain, [grams.times(weights) for grams in self._grams], 1)
        for factors, rows in zip(by_lag, self._across, strict=True):
            each = factors[:, None, self._lag_index] * _quadratic_forms(rows, matrices)
            forms += np.add.reduceat(each, self._timeline.first_breaks, axis=2)
        return derivatives.product(time.scale[:, None], forms - self._centring(matrices, time))

    def pooled(self, matrices: Array, time: Precision) -> Array:
        """Return the sum of the scans' forms, shared out evenly among them.

        The scans differ in `Precision.scale` by about 1/T, and here they all get its mean.
        """
        products = self._totals @ self._data.grams.weights(matrices).T
        forms = np.hstack(self._factors(time)) @ products - self._centring(matrices, time).sum(2)
        scale = np.average(time.scale, axis=1, weights=self._data.dimensions)
        count = self._data.n_scans
        return (derivatives.product(scale, forms) / count)[:, :, None].repeat(count, axis=2)

    def moments(self, s: Array) -> tuple[float, float]:
        """Return tr(S ZᵀZ) over all scans, and a moment estimate of φ from the links of lag 1."""
        timeline, products = self._timeline, self._totals @ self._data.grams.weights([s])[0]
        steps = products[1] - products[2 : 2 + len(timeline.lags)].sum()
        mean_square = products[0] / timeline.dimensions.sum()
        ratio = steps / max(timeline.link_counts[1].sum(), 1) / mean_square
        rough_phi = float(np.clip(1 - ratio / 2, 0, 0.99))
        return products[0], 1 - ratio / 2 * float(Precision(timeline, rough_phi).scale[0].mean())

    def squared_norm(self, s: Array, time: Precision, mean: Array) -> float:
        """Return ‖R̃⁻¹ZS‖² over all scans, to about five digits.

        That is enough for the boundary score, and single precision halves the work. S ignores
        the `mean` series a, so that is taken off first.
        """
        data, timeline, off = self._data, self._timeline, time.off_diagonal
        row_sums = time.times(np.ones_like(time.diagonal))
        bands = np.column_stack([np.append(0, off), time.diagonal, np.append(off, 0)])
        bands *= time.scale[0].repeat(timeline.counts)[:, None]
        bands, mean, row_sums = (x.astype(np.float32) for x in (bands, mean, row_sums))
        gram = np.zeros(s.shape)
        for scans in timeline.chunks(CHUNK_VALUES // data.n_voxels):
            start, counts = timeline.starts[scans.start], timeline.counts[scans]
            rows = slice(start, start + counts.sum())
            x = data.values[rows].astype(np.float32)
            x -= mean[rows, None]
            if timeline.centered:
                edges = np.cumsum(counts)[:-1]
                each = np.split(x, edges), np.split(row_sums[rows], edges), time.total[0, scans]
                for z, weights, total in zip(*each, strict=True):
                    z -= weights @ z / np.float32(total)
            x = _tridiagonal(bands[rows]) @ x
            gram += x.T @ x
        return float(np.vdot(s @ s, gram))


class _MeanSolver:
    """Solves with K = rI + R̃ at one φ, for a series with a value for each volume.

    Before centring, K = R_t A, where A = rR_t⁻¹ + I/scale is tridiagonal. So all the scans take
    one banded solve.
    """

    def __init__(self, time: Precision, series: Array) -> None:
        self._time = time
        self._inverse_scale = (1 / time.scale[0]).repeat(time.timeline.counts)
        self._right_sides = np.stack([time.times(series), time.times(np.ones_like(series))]).T

    def solve(self, r: float) -> tuple[Array, Array]:
        """Return each scan's log det K, and QK⁻¹Qᵀ times the series."""
        time, timeline = self._time, self._time.timeline
        diagonal = r * time.diagonal + self._inverse_scale
        pivots, _, solved, _ = lapack.dptsv(diagonal, r * time.off_diagonal, self._right_sides)
        log_det = time.log_det[0] + timeline.sum_by_scan(np.log(pivots))
        of_series, of_ones = solved.T
        if timeline.centered:
            series_sum, ones_sum = timeline.sum_by_scan(solved.T)
            log_det += np.log(ones_sum / timeline.counts)
            of_series -= of_ones * (series_sum / ones_sum).repeat(timeline.counts)
        return log_det, of_series


@dataclass(frozen=True)
class _ScanTerms:
    """A term of the deviance for each scan, with its derivatives in (r, log ψ, φ).

    Attributes:
        values: One for each scan.
        gradients: Scans × 3.
        hessian: 3 × 3, of the sum over the scans.
    """

    values: Array
    gradients: Array
    hessian: Array

    def plus(self, axis: int, term: Array) -> "_ScanTerms":
        """Add a term, given as 3 × scans, that depends only on the parameter at `axis`."""
        unit = np.eye(3)[axis]
        return _ScanTerms(
            self.values + term[0],
            self.gradients + np.outer(term[1], unit),
            self.hessian + term[2].sum() * np.outer(unit, unit),
        )

    def times(self, axis: int, factor: Array) -> "_ScanTerms":
        """Multiply by a factor, given as 3 values, that depends only on the parameter at `axis`."""
        unit = np.eye(3)[axis]
        mixed = factor[1] * np.outer(unit, self.gradients.sum(axis=0))
        curvature = factor[2] * self.values.sum() * np.outer(unit, unit)
        return _ScanTerms(
            factor[0] * self.values,
            factor[0] * self.gradients + factor[1] * np.outer(self.values, unit),
            factor[0] * self.hessian + mixed + mixed.T + curvature,
        )


def _mean_terms(time: Precision, r: float, a: Array) -> tuple[_ScanTerms, _ScanTerms, Array]:
    """Return log det K, aᵀK⁻¹a and K⁻¹a.

    The derivatives in r and φ are central differences, with an error of about 1e-8 of these
    terms. The contrasts' terms are n times larger, and their derivatives are analytic.

    Args:
        time: R_t⁻¹ at φ.
        r: hλ²/σ².
        a: The weighted mean series with its derivatives in log ψ, as 3 × volumes.
    """
    timeline, phi = time.timeline, time.phi
    steps = DIFFERENCE_STEP * np.array([r + (1 - phi) / (1 + phi), 1 - phi])
    solvers = {k: _MeanSolver(Precision(timeline, phi + k * steps[1]), a[0]) for k in (-1, 1)}
    solvers[0] = _MeanSolver(time, a[0])
    # at[j, k] is (log det K, aᵀK⁻¹a, a′ᵀK⁻¹a) × scans, j steps away in r and k steps in φ.
    # The centre comes last, so that `solved` is left at its K⁻¹a.
    at = {}
    for j, k in ((1, 0), (-1, 0), (0, 1), (0, -1), (1, 1), (-1, -1), (0, 0)):
        log_det, solved = solvers[k].solve(r + j * steps[0])
        at[j, k] = np.vstack([log_det, timeline.sum_by_scan(a[:2] * solved)])
    centre = at[0, 0]
    sides = np.array([(at[1, 0], at[-1, 0]), (at[0, 1], at[0, -1])])
    slopes = (sides[:, 0] - sides[:, 1]) / (2 * steps[:, None, None])
    second = (sides.sum(axis=1) - 2 * centre).sum(axis=2)
    mixed = ((at[1, 1] + at[-1, -1] - 2 * centre).sum(axis=1) - second.sum(axis=0)) / 2
    # The first axis is log det K, then aᵀK⁻¹a. `::2` picks r and φ out of (r, log ψ, φ).
    gradients, hessians = np.zeros((2, len(timeline.counts), 3)), np.zeros((2, 3, 3))
    gradients[:, :, ::2] = slopes[:, :2].transpose(1, 2, 0)
    curvature = np.array([[second[0], mixed], [mixed, second[1]]])[:, :, :2].transpose(2, 0, 1)
    hessians[:, ::2, ::2] = curvature / np.outer(steps, steps)
    # Only the series itself depends on ψ.
    gradients[1, :, 1] = 2 * centre[2]
    hessians[1, 1, ::2] = hessians[1, ::2, 1] = 2 * slopes[:, 2].sum(axis=1)
    hessians[1, 1, 1] = 2 * (a[2] @ solved + a[1] @ _MeanSolver(time, a[1]).solve(r)[1])
    log_dets, forms = (_ScanTerms(centre[k], gradients[k], hessians[k]) for k in range(2))
    return log_dets, forms, solved


class _PointTerms:
    """All that the deviance needs at one point, apart from tr(S ZᵀR̃⁻¹Z).

    Attributes:
        point: (λ², s, log ψ, φ).
        space: The terms in ψ.
        time: R_t⁻¹.
        mean: The series a, for all the volumes.
        solved: K⁻¹a, for all the volumes.
        log_dets: T′ log det R_s + (n − 1) log det R̃ + log det K.
        form: h aᵀK⁻¹a.
    """

    def __init__(self, data: RegionData, timeline: Timeline, point: Array) -> None:
        self.point = tuple(point)
        signal, _, log_psi, phi = point
        self.space, self.time = _SpatialTerms(data.distances, log_psi), Precision(timeline, phi)
        a = np.hstack([[z @ w for w in self.space.weights] for z in data.series])
        r = self.space.h[0] * signal / (1 - signal)
        log_dets, form, self.solved = _mean_terms(self.time, r, a)
        log_dets = log_dets.plus(1, np.outer(self.space.log_det, data.dimensions))
        self.log_dets = log_dets.plus(2, (data.n_voxels - 1) * self.time.restricted_log_det)
        self.mean, self.form = a[0], form.times(1, self.space.h)


class NoNuggetLikelihood:
    """The deviance of one region's data where τ² = 0, and the test of that bound.

    Its methods raise `LinAlgError` where R_s is singular to working precision.
    """

    def __init__(self, data: RegionData) -> None:
        self._data, self._timeline = data, timeline_of(data.timings)
        self._forms = _ContrastForms(data, self._timeline)
        self._last: _PointTerms | None = None

    def start(self, box: Box) -> Array:
        """Return a point to start from, by the method of moments.

        It has no signal, and φ is the contrasts' own lag-one correlation. log ψ solves
        tr(S ZᵀZ) = (n − 1) ΣT′ roughly, by the secant method.
        """
        distances, goal = self._data.distances, self._data.dimensions.sum()
        log_psi, slope, last_log_psi, last_miss = np.log(distances.mean()), 1.0, np.nan, np.nan
        for step in range(START_STEPS):
            size, phi = self._forms.moments(_invert(np.exp(distances * -np.exp(-log_psi)))[0])
            miss = np.log(size / goal / (len(distances) - 1))
            if step > 0:
                slope = np.clip((miss - last_miss) / (log_psi - last_log_psi), 0.2, 1.5)
            last_log_psi, last_miss = log_psi, miss
            log_psi = np.clip(log_psi - miss / slope, box.lower[2], box.upper[2])
            if abs(log_psi - last_log_psi) < 0.1:
                break
        return np.clip([0, 0, log_psi, phi], box.lower, box.upper)

    def _terms(self, point: Array) -> _PointTerms:
        """Return the terms at a point. The last are kept, as a point is often asked for again."""
        if self._last is None or self._last.point != tuple(point):
            self._last = _PointTerms(self._data, self._timeline, point)
        return self._last

    def evaluate(self, point: Array, pooled: bool = False) -> Derivatives:
        """Return the deviance, each scan's gradient as scans × 4, and the 4 × 4 Hessian.

        Args:
            point: (λ², s, log ψ, φ), where s is taken to be 0.
            pooled: Whether to pool the scans' Gram matrices, which is quicker. The result is then
                right only in its sum over the scans: exactly if they have one timing, and
                otherwise very nearly.
        """
        terms, data, signal, sigma2 = self._terms(point), self._data, point[0], 1 - point[0]
        forms = self._forms.pooled if pooled else self._forms.exact
        q, log_dets = forms(terms.space.precision, terms.time), terms.log_dets
        total, sizes = q.sum(axis=2), data.n_voxels * data.dimensions
        form = terms.form.values + q[0, 0]
        slopes = terms.form.gradients + np.column_stack([np.zeros_like(form), q[0, 1], q[1, 0]])
        value = data.n_values * np.log(2 * np.pi * sigma2) + np.sum(log_dets.values + form / sigma2)

        # First in (σ², r, log ψ, φ), then by the chain rule in the point.
        d_sigma2 = (sizes - form / sigma2) / sigma2
        gradients = np.column_stack([d_sigma2, log_dets.gradients + slopes / sigma2])
        inner = np.zeros((4, 4))
        inner[0, 0] = (2 * form.sum() / sigma2 - data.n_values) / sigma2**2
        inner[0, 1:] = inner[1:, 0] = -slopes.sum(axis=0) / sigma2**2
        inner[1:, 1:] = log_dets.hessian + terms.form.hessian / sigma2
        inner[2:, 2:] += np.array([[total[0, 2], total[1, 1]], [total[1, 1], total[2, 0]]]) / sigma2
        # r[j, k] is the derivative of r of order j in λ² and order k in log ψ.
        r = np.outer([signal / sigma2, 1 / sigma2**2, 2 / sigma2**3], terms.space.h)
        chain = np.array([[-1, 0, 0, 0], [r[1, 0], 0, r[0, 1], 0], [0, 0, 1, 0], [0, 0, 0, 1]])
        hessian = chain.T @ inner @ chain
        r_hessian = np.array([[r[2, 0], r[1, 1]], [r[1, 1], r[0, 2]]])
        hessian[::2, ::2] += gradients[:, 1].sum() * r_hessian
        return Derivatives.from_hessian(float(value), gradients @ chain, hessian)

    def boundary_score(self, point: Array, local: Derivatives) -> float:
        """Return the deviance's slope in s at s = 0, in standard errors.

        It is positive where any nugget would make the fit worse. Below, `d_x` is the derivative
        of the deviance in x with the other two variances held.

        Args:
            point: (λ², 0, log ψ, φ).
            local: The result of `evaluate` at that point.
        """
        terms, data, sigma2 = self._terms(point), self._data, 1 - point[0]
        time, s, w = terms.time, terms.space.precision[0], terms.space.weights[0]
        h = terms.space.h[0]
        d_r = np.sum(terms.log_dets.gradients + terms.form.gradients / sigma2, axis=0)[0]
        d_lambda2 = h / sigma2 * d_r
        d_sigma2 = d_lambda2 - local.gradients[:, 0].sum()
        # σ²Σ⁻¹Z = R̃⁻¹ZS + hK⁻¹a wᵀ, and its squared norm is the data's part of the slope in τ².
        cross = h * time.solve(data.values @ (s @ w)) @ terms.solved
        norm = (self._forms.squared_norm(s, time, terms.mean) + 2 * cross) / sigma2**2
        trace, trace_of_square = time.traces()
        d_tau2 = trace * s.trace() / sigma2 - norm + (w @ w) * d_lambda2
        information = trace_of_square * np.vdot(s, s) - 2 * trace * s.trace() + data.n_values
        return float(sigma2 * (d_tau2 - d_sigma2) / np.sqrt(2 * max(information, 1)))
