"""The exact Step 1 deviance (−2 log L), with its analytic first and second derivatives.

The data are rotated into the eigenbases of both correlations. With R̃ = U diag(d) Uᵀ,
R_s = V diag(e) Vᵀ and w = Vᵀ1, the rows of X = UᵀZ̃V are independent, and row j has covariance

    Σ_j = diag(A_j) + λ² wwᵀ,    A_jv = σ² d_j e_v + τ²

With α = Σ⁻¹x and Σ_a = ∂Σ/∂θ_a,

    gradient_a = tr(Σ⁻¹Σ_a) − αᵀΣ_a α
    hessian_ab = 2 αᵀΣ_a Σ⁻¹Σ_b α − tr(Σ⁻¹Σ_a Σ⁻¹Σ_b) + tr(Σ⁻¹Σ_ab) − αᵀΣ_ab α

Derivatives are in the order (λ², σ², τ², log ψ, φ), with the three variances taken as free.
Rotated arrays are rows × scans × voxels, with T′ rows. In `einsum`, j is a row, i a scan, v a
voxel, and a and b are parameters.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.latent.newton import Derivatives
from voxfc_cli.latent.region import RegionData, ScanBlock
from voxfc_cli.latent.temporal import TimeBasis

LOG_2PI = float(np.log(2 * np.pi))
SIGNAL, FIELD, NUGGET, RANGE, PHI = range(5)


class Theta(NamedTuple):
    """A region's covariance parameters θ. The three variances sum to 1.

    Attributes:
        lambda2: The variance λ² of the signal that the region's voxels share.
        sigma2: The variance σ² of the local field.
        tau2: The variance τ² of the white noise, or nugget.
        psi_mm: The field's range ψ in mm, over which its correlation falls to 1/e.
        phi: The field's correlation φ from one volume to the next.
    """

    lambda2: float
    sigma2: float
    tau2: float
    psi_mm: float
    phi: float


class SpaceBasis:
    """The eigendecomposition R_s = exp(−D/ψ) = V diag(e) Vᵀ at one ψ.

    Attributes:
        values: The n eigenvalues e, kept above zero.
        vectors: V, as n × n.
        ones: w = Vᵀ1, the constant vector in this basis.
    """

    def __init__(self, distances: Array, psi_mm: float) -> None:
        self._scaled = distances / psi_mm
        self._kernel = np.exp(-self._scaled)
        values, self.vectors = np.linalg.eigh(self._kernel)
        self.values: Array = np.maximum(values, 1e-14)
        self.ones: Array = self.vectors.sum(axis=0)

    @cached_property
    def first(self) -> Array:
        """Vᵀ(∂R_s/∂log ψ)V, as n × n."""
        return self.vectors.T @ (self._scaled * self._kernel) @ self.vectors

    @cached_property
    def second(self) -> Array:
        """Vᵀ(∂²R_s/∂(log ψ)²)V, as n × n."""
        return self.vectors.T @ ((self._scaled - 1) * self._scaled * self._kernel) @ self.vectors


def along_voxels(values: Array, rows: Array) -> Array:
    """Return Σ_v values[j, i, v] rows[j, v], as rows × scans."""
    return (values @ rows[:, :, None])[:, :, 0]


def times_space(values: Array, matrix: Array) -> Array:
    """Multiply the voxel axis of a rows × scans × voxels array, as one matrix product."""
    return (values.reshape(-1, values.shape[2]) @ matrix).reshape(*values.shape[:2], -1)


def times_time(matrix: Array, values: Array) -> Array:
    """Multiply the row axis of a rows × scans × voxels array, as one matrix product."""
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


class RotatedCovariance:
    """The covariance Σ of the scans with one timing, in the rotated basis.

    By the Sherman–Morrison formula, Σ_j⁻¹ = diag(1/A_j) − c_j u_j u_jᵀ. The derivative of Σ in each
    of the five parameters is a temporal matrix ⊗ a spatial matrix, which is called S_a here.

    Attributes:
        field: d_j e_v, as rows × voxels.
        precision: 1/A, as rows × voxels.
        loading: u_j = w/A_j, as rows × voxels.
        h: wᵀu_j for each row, the information that it has about the regional signal.
        signal_variance: c_j = λ²/(1 + λ²h_j), the variance of that signal given the data.
        log_det_without_signal: The sum of log A, which is log det Σ without the term in λ².
        log_det: log det Σ for one scan.
    """

    def __init__(self, theta: Theta, space: SpaceBasis, time: TimeBasis) -> None:
        self.theta, self.space, self.time = theta, space, time
        self.field = np.outer(time.values, space.values)
        self.precision = 1 / (theta.sigma2 * self.field + theta.tau2)
        self.loading = self.precision * space.ones
        self.h = self.loading @ space.ones
        self.signal_variance = theta.lambda2 / (1 + theta.lambda2 * self.h)
        self.log_det_without_signal = -float(np.log(self.precision).sum())
        self.log_det = self.log_det_without_signal + float(np.log1p(theta.lambda2 * self.h).sum())

    def rotate(self, values: Array) -> Array:
        """Return X = UᵀZ̃V as rows × scans × voxels, from series as volumes × scans × voxels."""
        return times_space(times_time(self.time.vectors.T, values), self.space.vectors)

    def residual(self, rotated: Array, signal: Array) -> Array:
        """Return α = (X − signal · w)/A, for a regional signal given as rows × scans.

        This is Σ⁻¹X when the signal is its expected value given the data.
        """
        result = signal[:, :, None] * self.space.ones
        np.subtract(rotated, result, out=result)
        result *= self.precision[:, None, :]
        return result

    def solve(self, rotated: Array) -> Array:
        """Return α = Σ⁻¹X, as rows × scans × voxels."""
        signal = self.signal_variance[:, None] * along_voxels(rotated, self.loading)
        return self.residual(rotated, signal)

    @cached_property
    def temporal_diagonals(self) -> Array:
        """The diagonal of the temporal matrix in each derivative of Σ, as 5 × rows."""
        d, sigma2 = self.time.values, self.theta.sigma2
        one = np.ones_like(d)
        return np.stack([one, d, one, sigma2 * d, sigma2 * self.time.derivatives[0].diagonal()])

    @cached_property
    def spatial_diagonals(self) -> Array:
        """The diagonal of each S_a, as 5 × voxels."""
        e = self.space.values
        return np.stack([self.space.ones**2, e, np.ones_like(e), self.space.first.diagonal(), e])

    @cached_property
    def spatial_loadings(self) -> Array:
        """S_a u_j, as 5 × rows × voxels."""
        u, scaled = self.loading, self.loading * self.space.values
        return np.stack(
            [np.outer(self.h, self.space.ones), scaled, u, u @ self.space.first, scaled]
        )

    @cached_property
    def trace_parts(self) -> tuple[Array, Array]:
        """tr(diag(1/A_j) S_a) and u_jᵀS_a u_j, each as 5 × rows.

        tr(Σ_j⁻¹S_a) is the first less c_j times the second.
        """
        return (
            self.spatial_diagonals @ self.precision.T,
            np.einsum("ajv,jv->aj", self.spatial_loadings, self.loading),
        )

    def row_traces(self, spatial: Array) -> Array:
        """Return tr(Σ_j⁻¹S) for each row, where S is any n × n matrix in the rotated basis."""
        rank_one = np.einsum("jv,jv->j", self.loading @ spatial, self.loading)
        return self.precision @ spatial.diagonal() - self.signal_variance * rank_one

    def differentiate(self, alpha: Array) -> tuple[Array, Array]:
        """Return α multiplied by ∂R_s/∂log ψ, and α multiplied by ∂R̃/∂φ."""
        return times_space(alpha, self.space.first), times_time(self.time.derivatives[0], alpha)

    def quadratic_forms(self, alpha: Array, spatial: Array, temporal: Array) -> Array:
        """Return αᵀΣ_a α as scans × 5, from α and the two results of `differentiate`."""
        d, e, sigma2 = self.time.values, self.space.values, self.theta.sigma2
        rows, scans, voxels = alpha.shape
        flat, squares = alpha.reshape(rows, -1), np.square(alpha).reshape(rows, -1)
        by_voxel = (np.stack([d, np.ones(rows)]) @ squares).reshape(2, scans, voxels)
        lagged = np.einsum("jk,jk->k", flat, temporal.reshape(rows, -1)).reshape(scans, voxels)
        forms = [
            np.square(alpha.reshape(-1, voxels) @ self.space.ones).reshape(rows, -1).sum(axis=0),
            by_voxel[0] @ e,
            by_voxel[1].sum(axis=1),
            sigma2 * d @ np.einsum("jiv,jiv->ji", alpha, spatial),
            sigma2 * lagged @ e,
        ]
        return np.stack(forms, axis=1)


def deviance(theta: Theta, data: RegionData) -> float:
    """Return −2 log L of all the scans at θ, with its constants included."""
    space = SpaceBasis(data.distances, theta.psi_mm)
    value = data.n_values * LOG_2PI
    for timing, blocks in data.blocks.items():
        model = RotatedCovariance(theta, space, TimeBasis(timing, theta.phi))
        for block in blocks:
            x = model.rotate(block.values)
            value += len(block.scans) * model.log_det + float(np.vdot(x, model.solve(x)))
    return value


def deviance_derivatives(theta: Theta, data: RegionData) -> Derivatives:
    """Return the deviance and its derivatives in (λ², σ², τ², log ψ, φ), in one pass over the data.

    Returns:
        The deviance, each scan's gradient as scans × 5, and the exact 5 × 5 Hessian. The fallback
        is the average information αᵀΣ_a Σ⁻¹Σ_b α, which is near the Hessian and never indefinite.
    """
    space = SpaceBasis(data.distances, theta.psi_mm)
    total = Derivatives(
        data.n_values * LOG_2PI, np.empty((data.n_scans, 5)), np.zeros((5, 5)), np.zeros((5, 5))
    )
    for timing, blocks in data.blocks.items():
        _add_blocks(total, RotatedCovariance(theta, space, TimeBasis(timing, theta.phi)), blocks)
    # The derivatives of Σ in log ψ and φ are proportional to σ².
    mixed = total.gradients.sum(axis=0)[RANGE:] / theta.sigma2
    total.hessian[FIELD, RANGE:] += mixed
    total.hessian[RANGE:, FIELD] += mixed
    total.hessian += 2 * total.fallback
    return total


def _add_blocks(total: Derivatives, model: RotatedCovariance, blocks: list[ScanBlock]) -> None:
    """Add the scans of one timing to the running totals, in place.

    The average information goes into `total.fallback`. The caller adds it to the Hessian, along
    with the terms that mix σ² with log ψ and φ. Here `curvature` is tr(Σ⁻¹Σ_ab) − αᵀΣ_ab α over σ²,
    for log ψ and φ.
    """
    d, e, sigma2 = model.time.values, model.space.values, model.theta.sigma2
    rows, voxels = model.field.shape
    information = total.fallback
    plain, rank_one = model.trace_parts
    row_traces = plain - model.signal_variance * rank_one
    traces = (model.temporal_diagonals * row_traces).sum(axis=1)
    # For σ², τ², log ψ and φ, Σ_a α is factors[a] times one of three arrays: source[a] says which.
    source = [0, 0, 1, 2]
    ones = np.ones((rows, voxels))
    factors = np.stack([model.field, ones, sigma2 * d[:, None] * ones, sigma2 * e * ones])
    loaded = factors * model.loading
    products = np.zeros((3, 3, rows, voxels))
    voxel_gram, row_gram = np.zeros((voxels, voxels)), np.zeros((rows, rows))
    count = sum(len(block.scans) for block in blocks)
    for block in blocks:
        x = model.rotate(block.values)
        alpha = model.solve(x)
        total.value += len(block.scans) * model.log_det + float(np.vdot(x, alpha))
        arrays = (alpha, *model.differentiate(alpha))
        total.gradients[block.scans] = traces - model.quadratic_forms(*arrays)
        for a in range(3):
            for b in range(a + 1):
                products[a, b] += np.einsum("jiv,jiv->jv", arrays[a], arrays[b])
        signal = (alpha.reshape(-1, voxels) @ model.space.ones).reshape(rows, -1)
        along = [along_voxels(arrays[s], row) for s, row in zip(source, loaded, strict=True)]
        projections = np.stack([signal * model.h[:, None], *along])
        flat = projections.reshape(5, -1)
        information -= (projections * model.signal_variance[:, None]).reshape(5, -1) @ flat.T
        with_signal = flat @ signal.ravel()
        information[SIGNAL] += with_signal
        information[FIELD:, SIGNAL] += with_signal[FIELD:]
        np.multiply(alpha, np.sqrt(d)[:, None, None], out=x)
        voxel_gram += x.reshape(-1, voxels).T @ x.reshape(-1, voxels)
        np.multiply(alpha, np.sqrt(e), out=x)
        row_gram += x.reshape(rows, -1) @ x.reshape(rows, -1).T

    for a in range(4):
        for b in range(a + 1):
            weights = factors[a] * factors[b] * model.precision
            term = np.vdot(weights, products[source[a], source[b]])
            information[a + 1, b + 1] += term
            if a != b:
                information[b + 1, a + 1] += term

    first, second = model.time.derivatives
    curvature = np.zeros((5, 5))
    curvature[RANGE, RANGE] = count * d @ model.row_traces(model.space.second)
    curvature[RANGE, RANGE] -= np.vdot(voxel_gram, model.space.second)
    curvature[PHI, PHI] = count * second.diagonal() @ row_traces[FIELD] - np.vdot(row_gram, second)
    curvature[RANGE, PHI] = count * first.diagonal() @ row_traces[RANGE] - products[2, 1].sum()
    curvature[PHI, RANGE] = curvature[RANGE, PHI]
    total.hessian += sigma2 * curvature - count * _expected_information(model)


def _expected_information(model: RotatedCovariance) -> Array:
    """Return tr(Σ⁻¹Σ_a Σ⁻¹Σ_b) for one scan, as 5 × 5."""
    precision, c, loadings = model.precision, model.signal_variance, model.spatial_loadings
    rank_one, diagonals = model.trace_parts[1], model.spatial_diagonals
    by_row = (diagonals[:, None] * diagonals) @ np.square(precision).T
    by_row[SIGNAL, SIGNAL] = model.h**2
    by_row[SIGNAL, RANGE] = by_row[RANGE, SIGNAL] = rank_one[RANGE]
    by_row[RANGE, RANGE] = np.einsum("jv,jv->j", precision @ model.space.first**2, precision)
    by_row -= 2 * c * np.einsum("ajv,bjv->abj", loadings * precision, loadings)
    by_row += c**2 * rank_one[:, None] * rank_one
    result = np.einsum("aj,bj,abj->ab", model.temporal_diagonals, model.temporal_diagonals, by_row)

    # ∂Σ/∂φ is the only derivative that links different rows.
    scaled = precision * model.space.values
    one_sided = (scaled * model.space.values) @ (c[:, None] * model.loading**2).T
    linked = scaled @ scaled.T - 2 * one_sided
    linked += np.outer(c, c) * (loadings[FIELD] @ model.loading.T) ** 2
    result[PHI, PHI] = model.theta.sigma2**2 * np.vdot(model.time.derivatives[0] ** 2, linked)
    return result
