"""Two remedies for people in one group who do not share one covariance."""

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.latent.fit import CovarianceFit, sum_by_participant
from voxfc_cli.latent.likelihood import Rotated, SpaceBasis, times_space, times_time
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import TimeBasis


def corrected_signal(
    fit: CovarianceFit, data: RegionData, participants: Array | None = None
) -> tuple[float, Array]:
    """λ² freed of the bias that spread in ψ and φ causes, and each participant's influence on it.

    To second order, that spread adds multiples of ∂²Σ/∂(log ψ)² and ∂²Σ/∂φ² to the group's mean
    covariance. This takes one scoring step from the fit in the model that has those two terms.
    A fit on a bound is returned as it is.
    """
    if fit.at_bound:
        return fit.theta.lambda2, fit.influence[:, 0]
    space = SpaceBasis(data.distances, fit.theta.psi_mm)
    scores, information = np.empty((data.n_scans, 7)), np.zeros((7, 7))
    for timing, blocks in data.blocks.items():
        model = Rotated(fit.theta, space, TimeBasis(timing, fit.theta.phi))
        d, e, (first, second) = model.time.values, space.values, model.time.derivatives
        one_time, one_space = np.eye(len(d)), np.eye(len(e))
        terms = [
            (one_time, np.outer(space.ones, space.ones)),
            (np.diag(d), np.diag(e)),
            (one_time, one_space),
            (np.diag(d), space.first),
            (first, np.diag(e)),
            (np.diag(d), space.second),
            (second, np.diag(e)),
        ]
        traces = np.array([time.diagonal() @ model.row_traces(spatial) for time, spatial in terms])
        for block in blocks:
            alpha = model.solve(model.rotate(block.values))
            moved = np.stack([_apply(time, spatial, alpha) for time, spatial in terms])
            solved = np.stack([model.solve(array) for array in moved])
            information += moved.reshape(7, -1) @ solved.reshape(7, -1).T
            scores[block.scans] = np.einsum("ajiv,jiv->aiv", moved, alpha).sum(axis=2).T - traces
    # σ² = 1 − λ² − τ²
    chain = np.delete(np.eye(7), 1, axis=1)
    chain[1, :2] = -1
    step = np.linalg.pinv(chain.T @ information @ chain, hermitian=True)[0]
    moves = sum_by_participant(scores @ chain @ step, participants)
    return float(np.clip(fit.theta.lambda2 + moves.sum(), 0, 1)), moves - moves.mean()


def _apply(time: Array, spatial: Array, alpha: Array) -> Array:
    """(time ⊗ spatial) α, sparing the product where the temporal matrix is diagonal."""
    moved = times_space(alpha, spatial)
    if np.count_nonzero(time) <= len(time):
        return time.diagonal()[:, None, None] * moved
    return times_time(time, moved)


def shrink_signals(signals: Array, errors: Array) -> tuple[Array, Array]:
    """Pull participants' own λ² toward their mean by the share of their spread that is noise.

    Returns the shrunken values and each participant's influence on their common part.
    """
    known = np.isfinite(errors)
    if len(signals) < 2 or not known.any() or np.ptp(signals) == 0:
        return signals, np.zeros(len(signals))
    noise_share = min(1.0, float(np.median(errors[known] ** 2) / signals.var(ddof=1)))
    pull = noise_share * (signals - signals.mean())
    return signals - pull, pull / len(signals)
