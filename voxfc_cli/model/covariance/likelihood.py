"""The exact Step 1 deviance (−2 log L) with its analytic first and second derivatives.

With α = Σ⁻¹x and Σ_a = ∂Σ/∂θ_a,

    gradient_a = tr(Σ⁻¹Σ_a) − αᵀΣ_a α
    hessian_ab = 2 αᵀΣ_a Σ⁻¹Σ_b α − tr(Σ⁻¹Σ_a Σ⁻¹Σ_b) + tr(Σ⁻¹Σ_ab) − αᵀΣ_ab α
"""

from dataclasses import dataclass

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.covariance.region import Block, RegionData
from voxfc_cli.model.covariance.rotation import Rotated, SpaceBasis, Theta, along_voxels
from voxfc_cli.model.covariance.temporal import TimeBasis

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


def _add_blocks(total: Derivatives, model: Rotated, blocks: list[Block]) -> None:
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
