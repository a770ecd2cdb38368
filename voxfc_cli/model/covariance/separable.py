"""The best fit with λ² = τ² = 0, from four Gram matrices. On real scans it is often the answer.

R_t⁻¹ is tridiagonal, so the data enter through sums over volumes, over neighbouring volumes and
over the two end volumes. The result is exact for uncensored scans of one length, and a good
start otherwise.
"""

import numpy as np
from scipy.linalg import lapack

from voxfc_cli.model import Array
from voxfc_cli.model.covariance.region import RegionData


def _grams(data: RegionData) -> Array:
    n = data.n_voxels
    whole, neighbours, ends, summed_ends = grams = np.zeros((4, n, n))
    for _, block in data:
        z = block.values
        for gram, rows in (
            (whole, z),
            (neighbours, z[1:] + z[:-1]),
            (ends, z[[0, -1]]),
            (summed_ends, z[0] + z[-1]),
        ):
            flat = rows.reshape(-1, n)
            gram += flat.T @ flat
    neighbours -= 2 * whole - ends
    return grams


def fit_separable(
    data: RegionData, log_psi_bounds: tuple[float, float], max_phi: float, tolerance: float
) -> tuple[float, float]:
    """Return log ψ and φ."""
    from scipy.optimize import minimize_scalar  # most commands never get here

    grams, n = _grams(data), data.n_voxels
    # LAPACK returns one triangle of the inverse, so the other's share moves into the Grams.
    grams = (grams * (2 - np.eye(n))).reshape(4, -1)
    centered = next(iter(data.blocks)).centered
    rows = data.n_values / n
    volumes = rows / data.n_scans + centered
    best_phi: dict[float, float] = {}

    def over_phi(phi: float, sums: list[float]) -> float:
        form = (1 + phi**2) * sums[0] - phi * sums[1] - phi**2 * sums[2]
        log_det = (volumes - 1) * np.log1p(-(phi**2))
        if centered:
            spread = volumes * (1 - phi) + 2 * phi
            mean = (1 + phi - 2 * phi * (1 - phi**volumes) / (volumes * (1 - phi))) / (1 - phi)
            scale = (volumes - mean) / (volumes - 1)
            form = scale * (form - phi**2 * (1 - phi) / spread * sums[3])
            log_det += np.log(spread / (1 + phi)) - (volumes - 1) * np.log(scale)
        return form / (1 - phi**2) + n * data.n_scans * log_det

    def over_range(log_psi: float) -> float:
        factor, _ = lapack.dpotrf(np.exp(data.distances * -np.exp(-log_psi)).T, overwrite_a=True)
        log_det = 2 * np.log(factor.diagonal()).sum()
        sums = (grams @ lapack.dpotri(factor, overwrite_c=True)[0].T.ravel()).tolist()
        inner = minimize_scalar(
            over_phi, bounds=(0, max_phi), args=(sums,), options={"xatol": tolerance / 10}
        )
        best_phi[log_psi] = inner.x
        return rows * log_det + inner.fun

    outer = minimize_scalar(over_range, bounds=log_psi_bounds, options={"xatol": tolerance})
    return float(outer.x), float(best_phi[outer.x])
