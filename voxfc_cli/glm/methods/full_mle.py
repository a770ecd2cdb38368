"""`full-mle`: the covariances of two regions and β, fitted together."""

from collections.abc import Sequence

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals, linearised_covariance
from voxfc_cli.glm.effects import Effects, Status, enter_estimates
from voxfc_cli.glm.equations import RUN_OFF, Solution, solve
from voxfc_cli.glm.methods.latent import Latent
from voxfc_cli.glm.networks import NetworkDefinition
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.fit import search_box, to_point
from voxfc_cli.latent.joint import REGION_PARAMETERS, JointDeviance, JointGroup
from voxfc_cli.latent.newton import Box, inverse_hessian, minimise

SIGNAL_FLOOR = 1e-4  # the lower bound on λ², since λ₁λ₂ has no derivative at 0


class FullMle(Latent):
    """The maximum of the two regions' joint likelihood, which `latent.joint` defines."""

    meaning = "the correlation of the shared signals, fitted jointly with the covariances"
    reads_voxels = True

    def estimate(
        self,
        statistics: Statistics,
        signals: Signals | None,
        plan: Plan,
        voxels: Sequence[JointGroup] = (),
        networks: NetworkDefinition | None = None,
    ) -> Effects:
        """Estimate the effects on one pair, starting from the two-step fit of `latent`.

        The bootstrap is always linearised, and nothing is permuted.
        """
        problem, effects = self.begin(statistics, signals, plan)
        if effects.status[0, 0] >= Status.NO_SIGNAL:
            return effects
        start = solve(problem, plan.basis)
        unit, size = np.sqrt(len(plan.design)), plan.basis.size  # β/unit is on the scale of η
        x = plan.basis.x * unit
        beta = start.beta[0] / unit * start.converged[0]  # zero if that fit ran off
        unbounded = np.array([beta, np.full(size, -np.inf), np.full(size, np.inf), np.ones(size)])
        point, *limits = np.hstack([unbounded, *map(_search_range, voxels)])
        best = minimise(JointDeviance(voxels, x), point, Box(*limits), tolerance=1e-5)
        eta = x @ best.point[:size]
        converged = np.array([best.converged and np.abs(eta).max() < RUN_OFF])
        solution = Solution(best.point[None, :size] * unit, converged, start.null_space, start.rank)
        influence = -unit * inverse_hessian(best.local, best.free)[:size] @ best.local.gradients.T
        function = problem.evaluate(eta[None], start.rank)
        covariance = linearised_covariance(plan.basis_contrasts @ influence[None], plan)
        factors, _ = enter_estimates(effects, np.array([0]), solution, covariance, function, plan)
        if networks:
            networks.add_influences(
                "influence", lambda contrasts: contrasts @ influence[None], factors, effects.p, plan
            )
        return effects


def _search_range(group: JointGroup) -> Array:
    """Return the start, lower bound, upper bound and longest step of a group's 7 parameters."""
    result = np.zeros((4, 7))
    for slots, region, theta in zip(REGION_PARAMETERS, group.regions, group.starts, strict=True):
        box = search_box(region.distances)
        result[:, slots] = [to_point(theta), box.lower, box.upper, box.max_step]
    result[0, 6] = (group.starts[0].phi + group.starts[1].phi) / 2  # the regions share one φ
    result[1, [0, 3]] = SIGNAL_FLOOR
    return result


METHOD = FullMle()
