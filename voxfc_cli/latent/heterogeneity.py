"""Two estimates of λ² for groups whose participants do not share one covariance."""

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.latent.fit import CovarianceFit, sum_by_participant
from voxfc_cli.latent.likelihood import RotatedCovariance, SpaceBasis, times_space, times_time
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import TimeBasis


def corrected_signal(
    fit: CovarianceFit, data: RegionData, participants: Array | None = None
) -> tuple[float, Array]:
    """Return λ² without the bias that differences in ψ and φ between people cause.

    To second order, those differences add multiples of ∂²Σ/∂(log ψ)² and ∂²Σ/∂φ² to the group's
    mean covariance. This takes one scoring step from the fit, in the model with those two terms.

    Args:
        fit: The Step 1 fit. If any parameter is at a bound, its λ² is returned as it is.
        data: The data of that fit.
        participants: Each scan's participant, numbered from 0. By default each scan has its own.

    Returns:
        λ², clipped to [0, 1], and each participant's influence on it.
    """
    if fit.at_bound:
        return fit.theta.lambda2, fit.influence[:, 0]
    space = SpaceBasis(data.distances, fit.theta.psi_mm)
    scores, information = np.empty((data.n_scans, 7)), np.zeros((7, 7))
    for timing, blocks in data.blocks.items():
        model = RotatedCovariance(fit.theta, space, TimeBasis(timing, fit.theta.phi))
        d, e, (first, second) = model.time.values, space.values, model.time.derivatives
        eye_time, eye_space = np.eye(len(d)), np.eye(len(e))
        # The derivatives of Σ in λ², σ², τ², log ψ and φ, then the two added terms.
        terms = [
            (eye_time, np.outer(space.ones, space.ones)),
            (np.diag(d), np.diag(e)),
            (eye_time, eye_space),
            (np.diag(d), space.first),
            (first, np.diag(e)),
            (np.diag(d), space.second),
            (second, np.diag(e)),
        ]
        traces = np.array([time.diagonal() @ model.row_traces(spatial) for time, spatial in terms])
        for block in blocks:
            alpha = model.solve(model.rotate(block.values))
            products = np.stack([_times_kronecker(time, spatial, alpha) for time, spatial in terms])
            solved = np.stack([model.solve(array) for array in products])
            information += products.reshape(7, -1) @ solved.reshape(7, -1).T
            scores[block.scans] = np.einsum("ajiv,jiv->aiv", products, alpha).sum(axis=2).T - traces
    # σ² = 1 − λ² − τ²
    chain = np.delete(np.eye(7), 1, axis=1)
    chain[1, :2] = -1
    inverse_row = np.linalg.pinv(chain.T @ information @ chain, hermitian=True)[0]
    steps = sum_by_participant(scores @ chain @ inverse_row, participants)
    return float(np.clip(fit.theta.lambda2 + steps.sum(), 0, 1)), steps - steps.mean()


def _times_kronecker(time: Array, spatial: Array, alpha: Array) -> Array:
    """Return (time ⊗ spatial) α, without a matrix product in time if that matrix is diagonal."""
    products = times_space(alpha, spatial)
    if np.count_nonzero(time) <= len(time):
        return time.diagonal()[:, None, None] * products
    return times_time(time, products)


def shrink_signals(signals: Array, errors: Array) -> tuple[Array, Array]:
    """Shrink participants' own λ² toward their mean, by the share of their variance that is noise.

    That share is min(1, median(SE²)/var(λ²)). Nothing is shrunk if there is only one value, if
    all are equal, or if no SE is known.

    Args:
        signals: Each participant's λ², from a fit to their scans alone.
        errors: The standard error of each, or NaN where it is not known.

    Returns:
        The shrunken values, and each participant's influence on the part that they share.
    """
    known = np.isfinite(errors)
    if len(signals) < 2 or not known.any() or np.ptp(signals) == 0:
        return signals, np.zeros(len(signals))
    noise_share = min(1.0, float(np.median(errors[known] ** 2) / signals.var(ddof=1)))
    shift = noise_share * (signals - signals.mean())
    return signals - shift, shift / len(signals)
