"""The basis in which a region's covariance is diagonal but for one rank-one term per row.

With R̃_t = U diag(d) Uᵀ, R_s = V diag(e) Vᵀ and w = Vᵀ1, row j of X = UᵀZ̃V is independent of the
other rows, with covariance diag(A_j) + λ² wwᵀ, where A_jv = σ² d_j e_v + τ².

Derivatives are in the order (λ², σ², τ², log ψ, φ), with the three variances taken as free.

The exact Step 1 deviance (−2 log L) with its analytic first and second derivatives.

With α = Σ⁻¹x and Σ_a = ∂Σ/∂θ_a,

    gradient_a = tr(Σ⁻¹Σ_a) − αᵀΣ_a α
    hessian_ab = 2 αᵀΣ_a Σ⁻¹Σ_b α − tr(Σ⁻¹Σ_a Σ⁻¹Σ_b) + tr(Σ⁻¹Σ_ab) − αᵀΣ_ab α
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.latent.region import GramBlock, RegionData
from voxfc_cli.latent.temporal import TimeBasis


class Theta(NamedTuple):
    """A region's covariance parameters. The three variance shares sum to 1."""

    lambda2: float
    sigma2: float
    tau2: float
    psi_mm: float
    phi: float


class SpaceBasis:
    """R_s = exp(−D/ψ) = V diag(e) Vᵀ, with its derivatives in log ψ expressed in that basis."""

    def __init__(self, distances: Array, psi_mm: float) -> None:
        self._scaled = distances / psi_mm
        self._kernel = np.exp(-self._scaled)
        values, self.vectors = np.linalg.eigh(self._kernel)
        self.values: Array = np.maximum(values, 1e-14)
        self.ones: Array = self.vectors.sum(axis=0)

    @cached_property
    def first(self) -> Array:
        return self.vectors.T @ (self._scaled * self._kernel) @ self.vectors

    @cached_property
    def second(self) -> Array:
        return self.vectors.T @ ((self._scaled - 1) * self._scaled * self._kernel) @ self.vectors


def along_voxels(values: Array, rows: Array) -> Array:
    """Σ_v values[j, i, v] rows[j, v], for each row j and scan i."""
    return (values @ rows[:, :, None])[:, :, 0]


def times_space(values: Array, matrix: Array) -> Array:
    """Multiply the voxel axis of a rows × scans × voxels array, as one matrix product."""
    return (values.reshape(-1, values.shape[2]) @ matrix).reshape(*values.shape[:2], -1)


def times_time(matrix: Array, values: Array) -> Array:
    """Multiply the row axis of a rows × scans × voxels array, as one matrix product."""
    return (matrix @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])


class Rotated:
    """The covariance of one scan in the rotated basis.

    The inverse of row j's covariance is diag(`precision`_j) − c_j u_j u_jᵀ, with u = `loading`
    and c = `signal_variance`, the variance of the regional signal given the data.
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
        """X = UᵀZ̃V for each scan."""
        return times_space(times_time(self.time.vectors.T, values), self.space.vectors)

    def residual(self, rotated: Array, signal: Array) -> Array:
        """α = (X − signal · w)/A, which is Σ⁻¹X when `signal` is the expected regional signal."""
        result = signal[:, :, None] * self.space.ones
        np.subtract(rotated, result, out=result)
        result *= self.precision[:, None, :]
        return result

    def solve(self, rotated: Array) -> Array:
        """Σ⁻¹X."""
        signal = self.signal_variance[:, None] * along_voxels(rotated, self.loading)
        return self.residual(rotated, signal)

    @cached_property
    def row_factors(self) -> Array:
        """Each ∂Σ is a temporal matrix ⊗ a spatial one S. These are the temporal diagonals."""
        d, sigma2 = self.time.values, self.theta.sigma2
        one = np.ones_like(d)
        return np.stack([one, d, one, sigma2 * d, sigma2 * self.time.derivatives[0].diagonal()])

    @cached_property
    def spatial_diagonals(self) -> Array:
        """The diagonal of each S."""
        e = self.space.values
        return np.stack([self.space.ones**2, e, np.ones_like(e), self.space.first.diagonal(), e])

    @cached_property
    def moved_loadings(self) -> Array:
        """S u_j for each S and row."""
        u, scaled = self.loading, self.loading * self.space.values
        return np.stack(
            [np.outer(self.h, self.space.ones), scaled, u, u @ self.space.first, scaled]
        )

    @cached_property
    def trace_parts(self) -> tuple[Array, Array]:
        """tr(diag(1/A_j) S) and u_jᵀ S u_j for each S and row: tr(Σ_j⁻¹S) is first − c · second."""
        return (
            self.spatial_diagonals @ self.precision.T,
            np.einsum("ajv,jv->aj", self.moved_loadings, self.loading),
        )

    def row_traces(self, spatial: Array) -> Array:
        """tr(Σ_j⁻¹ S) for any spatial matrix S in the rotated basis."""
        moved = np.einsum("jv,jv->j", self.loading @ spatial, self.loading)
        return self.precision @ spatial.diagonal() - self.signal_variance * moved

    def differentiate(self, alpha: Array) -> tuple[Array, Array]:
        """α multiplied by the derivative of R_s, and by the derivative of R̃_t."""
        return times_space(alpha, self.space.first), times_time(self.time.derivatives[0], alpha)

    def quadratic_forms(self, alpha: Array, spatial: Array, temporal: Array) -> Array:
        """αᵀ(∂Σ)α for each scan and parameter, from α and the two results of `differentiate`."""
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


LOG_2PI = float(np.log(2 * np.pi))
SIGNAL, FIELD, NOISE, RANGE, PHI = range(5)


@dataclass
class Derivatives:
    """The deviance and its derivatives in (λ², σ², τ², log ψ, φ)."""

    value: float
    gradients: Array  # one row per scan
    hessian: Array
    information: Array  # αᵀΣ_a Σ⁻¹Σ_b α: near the Hessian, and never indefinite


def deviance(theta: Theta, data: RegionData) -> float:
    """−2 log L, constants included."""
    space = SpaceBasis(data.distances, theta.psi_mm)
    value = data.n_values * LOG_2PI
    for timing, blocks in data.blocks.items():
        model = Rotated(theta, space, TimeBasis(timing, theta.phi))
        for block in blocks:
            x = model.rotate(block.values)
            value += len(block.scans) * model.log_det + float(np.vdot(x, model.solve(x)))
    return value


def derivatives(theta: Theta, data: RegionData) -> Derivatives:
    """The deviance, each scan's gradient and the exact Hessian, in one pass over the data."""
    space = SpaceBasis(data.distances, theta.psi_mm)
    total = Derivatives(
        data.n_values * LOG_2PI, np.empty((data.n_scans, 5)), np.zeros((5, 5)), np.zeros((5, 5))
    )
    for timing, blocks in data.blocks.items():
        _add_blocks(total, Rotated(theta, space, TimeBasis(timing, theta.phi)), blocks)
    mixed = total.gradients.sum(axis=0)[RANGE:] / theta.sigma2
    total.hessian[FIELD, RANGE:] += mixed
    total.hessian[RANGE:, FIELD] += mixed
    total.hessian += 2 * total.information
    return total


def _add_blocks(total: Derivatives, model: Rotated, blocks: list[GramBlock]) -> None:
    """Add the scans of one timing to the running totals."""
    d, e, sigma2 = model.time.values, model.space.values, model.theta.sigma2
    rows, voxels = model.field.shape
    plain, rank_one = model.trace_parts
    row_traces = plain - model.signal_variance * rank_one
    traces = (model.row_factors * row_traces).sum(axis=1)
    # For σ², τ², log ψ and φ, Σ_a α is factors[a] times one of three arrays: source[a] says which.
    source = [0, 0, 1, 2]
    ones = np.ones((rows, voxels))
    factors = np.stack([model.field, ones, sigma2 * d[:, None] * ones, sigma2 * e * ones])
    loaded = factors * model.loading
    products = np.zeros((3, 3, rows, voxels))
    voxel_gram, row_gram = np.zeros((voxels, voxels)), np.zeros((rows, rows))
    count = 0
    for block in blocks:
        x = model.rotate(block.values)
        alpha = model.solve(x)
        count += len(block.scans)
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
        total.information -= (projections * model.signal_variance[:, None]).reshape(5, -1) @ flat.T
        with_signal = flat @ signal.ravel()
        total.information[SIGNAL] += with_signal
        total.information[FIELD:, SIGNAL] += with_signal[FIELD:]
        np.multiply(alpha, np.sqrt(d)[:, None, None], out=x)
        voxel_gram += x.reshape(-1, voxels).T @ x.reshape(-1, voxels)
        np.multiply(alpha, np.sqrt(e), out=x)
        row_gram += x.reshape(rows, -1) @ x.reshape(rows, -1).T

    for a in range(4):
        for b in range(a + 1):
            term = np.vdot(
                factors[a] * factors[b] * model.precision, products[source[a], source[b]]
            )
            total.information[a + 1, b + 1] += term
            total.information[b + 1, a + 1] += term * (a != b)

    first, second = model.time.derivatives
    curved = np.zeros((5, 5))
    curved[RANGE, RANGE] = count * d @ model.row_traces(model.space.second)
    curved[RANGE, RANGE] -= np.vdot(voxel_gram, model.space.second)
    curved[PHI, PHI] = count * second.diagonal() @ row_traces[FIELD] - np.vdot(row_gram, second)
    curved[RANGE, PHI] = count * first.diagonal() @ row_traces[RANGE] - products[2, 1].sum()
    curved[PHI, RANGE] = curved[RANGE, PHI]
    total.hessian += sigma2 * curved - count * _expected_information(model)


def _expected_information(model: Rotated) -> Array:
    """tr(Σ⁻¹Σ_a Σ⁻¹Σ_b) for one scan."""
    precision, c, moved = model.precision, model.signal_variance, model.moved_loadings
    rank_one, diagonals = model.trace_parts[1], model.spatial_diagonals
    by_row = (diagonals[:, None] * diagonals) @ np.square(precision).T
    by_row[SIGNAL, SIGNAL] = model.h**2
    by_row[SIGNAL, RANGE] = by_row[RANGE, SIGNAL] = rank_one[RANGE]
    by_row[RANGE, RANGE] = np.einsum("jv,jv->j", precision @ model.space.first**2, precision)
    by_row -= 2 * c * np.einsum("ajv,bjv->abj", moved * precision, moved)
    by_row += c**2 * rank_one[:, None] * rank_one
    result = np.einsum("aj,bj,abj->ab", model.row_factors, model.row_factors, by_row)

    # ∂Σ/∂φ is the only derivative that links different rows.
    scaled = precision * model.space.values
    one_sided = (scaled * model.space.values) @ (c[:, None] * model.loading**2).T
    linked = scaled @ scaled.T - 2 * one_sided
    linked += np.outer(c, c) * (moved[FIELD] @ model.loading.T) ** 2
    result[PHI, PHI] = model.theta.sigma2**2 * np.vdot(model.time.derivatives[0] ** 2, linked)
    return result
