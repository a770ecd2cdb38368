"""`full-mle`: the covariances of two regions and β, fitted together."""

from collections.abc import Sequence

import numpy as np

from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.bootstrap import Signals, bootstrap_covariance
from voxfc_cli.glm.effects import Effects, Status, fill
from voxfc_cli.glm.equations import RUN_OFF, Solution, solve
from voxfc_cli.glm.methods.latent import Latent
from voxfc_cli.glm.networks import NetworkDefinition
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.fit import search_box, to_point
from voxfc_cli.latent.joint import SLOTS, JointGroup, Objective
from voxfc_cli.latent.newton import Box, inverse_on, minimise

# λ₁λ₂ has no derivative at λ² = 0.
MIN_SIGNAL = 1e-4


class FullMle(Latent):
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
        """One pair's effects, starting from `latent`'s. The bootstrap is linearised."""
        problem, effects = self.begin(statistics, signals, plan)
        if effects.status[0, 0] >= Status.NO_SIGNAL:
            return effects
        start = solve(problem, plan.basis)
        unit, size = np.sqrt(len(plan.design)), plan.basis.size  # β/unit is on the scale of η
        x = plan.basis.x * unit
        columns = [
            np.array(
                [
                    start.beta[0] / unit * start.converged[0],
                    *np.full((3, size), [[-np.inf], [np.inf], [1]]),
                ]
            )
        ]
        for group in voxels:
            own = np.zeros((4, 7))
            for slots, region, theta in zip(SLOTS, group.regions, group.starts, strict=True):
                box = search_box(region.distances)
                own[:, slots] = [to_point(theta), box.lower, box.upper, box.reach]
            own[0, 6] = (group.starts[0].phi + group.starts[1].phi) / 2
            own[1, [0, 3]] = MIN_SIGNAL
            columns.append(own)
        point, *limits = np.concatenate(columns, axis=1)
        best = minimise(Objective(voxels, x), point, Box(*limits), tolerance=1e-5)
        eta = x @ best.point[:size]
        converged = np.array([best.converged and np.abs(eta).max() < RUN_OFF])
        solution = Solution(best.point[None, :size] * unit, converged, start.null_space, start.rank)
        influence = -unit * inverse_on(best.local, best.free)[:size] @ best.local.gradients.T
        weights = problem.terms(eta[None], start.rank).weight
        covariance = bootstrap_covariance(influence[None], plan)
        scale = fill(effects, np.array([0]), solution, covariance, weights, plan).scale
        if networks:
            scale = np.where(np.isfinite(effects.se), scale, np.nan)
            networks.add_influences("influence", influence[None], scale, plan)
        return effects


METHOD = FullMle()
