"""The joint likelihood of two regions in their covariances and β, which `full-mle` maximises.

With φ shared, both regions rotate by the same U (see `likelihood`). Row j of a scan then has
covariance

    blockdiag(A_1j, A_2j) + WΛWᵀ,    W = blockdiag(w₁, w₂),    Λ = [[λ₁², μ], [μ, λ₂²]]

where μ = ρλ₁λ₂, ρ = tanh(η/2) and η = xβ. Each group has seven parameters: (λ², s, log ψ) of
each region, as in Step 1, and then φ.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.latent.fit import jacobian, to_theta
from voxfc_cli.latent.likelihood import LOG_2PI, RotatedCovariance, SpaceBasis, Theta, along_voxels
from voxfc_cli.latent.newton import Derivatives
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import TimeBasis

# Where each region's (λ², s, log ψ, φ) lie among a group's seven parameters.
REGION_PARAMETERS = (np.array([0, 1, 2, 6]), np.array([3, 4, 5, 6]))
HESSIAN_RADIUS = 0.02


@dataclass(frozen=True)
class JointGroup:
    """One group's scans that have both regions of a pair.

    Attributes:
        regions: The two regions' data, with the same scans in the same order.
        participants: Each scan's row of the design.
        starts: The two regions' Step 1 estimates, where the search starts.
    """

    regions: tuple[RegionData, RegionData]
    participants: Array
    starts: tuple[Theta, Theta]


def group_deviance(point: Array, eta: Array, group: JointGroup) -> tuple[float, Array]:
    """Return one group's −2 log L and each scan's gradient.

    Args:
        point: The group's seven parameters.
        eta: Each scan's η = 2 artanh ρ.
        group: The scans.

    Returns:
        The deviance, and its gradients as scans × 8: in the seven parameters, then in the
        scan's own η.
    """
    points = [point[slots] for slots in REGION_PARAMETERS]
    thetas = [to_theta(p) for p in points]
    spaces = [SpaceBasis(r.distances, t.psi_mm) for r, t in zip(group.regions, thetas, strict=True)]
    l1, l2 = (theta.lambda2 for theta in thetas)
    value = sum(region.n_values for region in group.regions) * LOG_2PI
    gradients = np.zeros((len(eta), 8))
    for timing, blocks in group.regions[0].blocks.items():
        time = TimeBasis(timing, point[6])
        models = [RotatedCovariance(t, s, time) for t, s in zip(thetas, spaces, strict=True)]
        h1, h2 = (model.h[:, None] for model in models)
        scans = np.concatenate([block.scans for block in blocks])
        rotated = [
            [model.rotate(block.values) for block in region.blocks[timing]]
            for model, region in zip(models, group.regions, strict=True)
        ]
        b1, b2 = (
            np.concatenate([along_voxels(x, model.loading) for x in xs], axis=1)
            for xs, model in zip(rotated, models, strict=True)
        )
        rho = np.tanh(eta[scans] / 2)
        mu = rho * np.sqrt(l1 * l2)
        signal_det = l1 * l2 - mu**2
        determinant = 1 + l1 * h1 + l2 * h2 + signal_det * h1 * h2
        # The variances, covariance and means of the two signals, given the data.
        c1, c2 = (l1 + signal_det * h2) / determinant, (l2 + signal_det * h1) / determinant
        c12 = mu / determinant
        m1, m2 = c1 * b1 + c12 * b2, c12 * b1 + c2 * b2
        value += float(np.log(determinant).sum())
        d_mu = -2 * (c12 * h1 * h2 + (b1 - h1 * m1) * (b2 - h2 * m2)).sum(axis=0)
        gradients[scans, 7] = d_mu * np.sqrt(l1 * l2) * (1 - rho**2) / 2
        for k, (model, mean, variance) in enumerate(zip(models, (m1, m2), (c1, c2), strict=True)):
            plain, rank_one = (model.temporal_diagonals * part for part in model.trace_parts)
            own = plain.sum(axis=1) - variance.T @ rank_one.T
            start = 0
            for x in rotated[k]:
                part = slice(start, start + x.shape[1])
                alpha, start = model.residual(x, mean[:, part]), part.stop
                value += x.shape[1] * model.log_det_without_signal + float(np.vdot(x, alpha))
                own[part] -= model.quadratic_forms(alpha, *model.differentiate(alpha))
            own[:, 0] += d_mu * mu / (2 * thetas[k].lambda2)
            gradients[scans[:, None], REGION_PARAMETERS[k]] += own @ jacobian(points[k])
    return value, gradients


class JointDeviance:
    """The deviance of all groups, as a function for `newton.minimise`.

    The point is β, then seven parameters for each group. The Hessian comes from differences of
    gradients, which is costly, so it is kept while the point stays within `HESSIAN_RADIUS`.

    Args:
        groups: The scans of each group.
        x: The design, as participants × terms.
    """

    def __init__(self, groups: Sequence[JointGroup], x: Array) -> None:
        self._groups, self._x, self._n_terms = groups, x, x.shape[1]
        self._hessian_point: Array | None = None
        self._hessian = np.empty((0, 0))

    def __call__(self, point: Array) -> Derivatives:
        """Return the deviance, its gradients as participants × parameters, and the Hessian."""
        last = self._hessian_point
        stale = last is None or np.abs(point - last).max() > HESSIAN_RADIUS
        if stale:
            self._hessian_point, self._hessian = point, np.zeros((len(point), len(point)))
        value, gradients = 0.0, np.zeros((len(self._x), len(point)))
        beta = slice(0, self._n_terms)
        for number, group in enumerate(self._groups):
            own = slice(self._n_terms + 7 * number, self._n_terms + 7 * number + 7)
            x = self._x[group.participants]
            eta = x @ point[beta]
            part, by_scan = group_deviance(point[own], eta, group)
            value += part
            np.add.at(gradients[:, beta], group.participants, by_scan[:, 7:] * x)
            np.add.at(gradients[:, own], group.participants, by_scan[:, :7])
            if stale:
                step = 1e-7
                moved = [group_deviance(point[own] + d, eta, group)[1] for d in step * np.eye(7)]
                inner = np.array([(m - by_scan)[:, :7].sum(axis=0) for m in moved]) / step
                d_eta = (group_deviance(point[own], eta + step, group)[1] - by_scan) / step
                self._hessian[own, own] = (inner + inner.T) / 2
                self._hessian[beta, own] = x.T @ d_eta[:, :7]
                self._hessian[own, beta] = self._hessian[beta, own].T
                self._hessian[beta, beta] += x.T @ (d_eta[:, 7:] * x)
        return Derivatives.from_hessian(value, gradients, self._hessian)
