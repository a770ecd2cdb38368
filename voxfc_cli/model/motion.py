"""How connectivity and the covariates go with head motion."""

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.equations import solve
from voxfc_cli.model.inference import t_test
from voxfc_cli.model.inference.bootstrap import Signals
from voxfc_cli.model.inference.verdicts import Verdict
from voxfc_cli.model.methods.base import Method
from voxfc_cli.model.methods.roi_mean import RoiMean
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics import Statistics

FEWEST_DEGREES = 3


def motion_correlations(
    method: Method, statistics: Statistics, signals: Signals | None, motion: Array, plan: Plan
) -> Array:
    """QC-FC: each pair's correlation with motion over the rows, given the plan's design.

    It is that of the method's working residuals, under its weights, so no row needs a ρ of its
    own. For least squares it is the usual partial correlation.
    """
    problem, effects = method.begin(statistics, signals, plan)
    pairs = np.flatnonzero(effects.verdict[:, 0] < Verdict.NO_SIGNAL)
    result = np.full(len(effects.n), np.nan)
    for places, own in plan.by_coverage(problem.counts[pairs]) if len(pairs) else ():
        part, x = problem.take(pairs[places]), own.basis.x
        solution = solve(part, own.basis, tolerance=1e-6)
        terms = part.terms(solution.beta @ x.T, solution.rank)
        score, weight = terms.score, terms.weight
        slopes = own.basis.invert(weight, solution.blind) @ (weight * motion @ x)[:, :, None]
        rest = motion - slopes[:, :, 0] @ x.T
        moved = (weight * rest**2).sum(axis=1)
        spread = moved * (score**2 / np.maximum(weight, 1e-300)).sum(axis=1)
        usable = solution.converged & (part.counts.sum(axis=1) - solution.rank >= FEWEST_DEGREES)
        usable &= (moved > 1e-12 * (weight @ motion**2)) & (spread > 0)
        result[pairs[places]] = (score * rest).sum(axis=1) / np.sqrt(
            np.where(usable, spread, np.nan)
        )
    return result


def motion_shifts(motion: Array, plan: Plan) -> tuple[Array, Array, Array]:
    """How motion itself differs with each functional: the estimate, its SE and a p.

    The p is of motion's ranks. A few people move far more than the rest, and a test of the values
    then rejects too often in unequal groups.
    """
    known = np.sort(motion[plan.included])
    ranks = (np.searchsorted(known, motion) + np.searchsorted(known, motion, "right")) / len(known)
    outcomes = Statistics(mean_z=np.array([motion, ranks]), volumes=np.ones((2, len(motion))))
    found = RoiMean().estimate(outcomes, None, plan.for_errors_alone())
    p = t_test(found.estimate, found.se, found.df)[0][1]
    # With no intercept, a coefficient can be a group's own level, which is no difference.
    constant = plan.basis.x.T @ plan.included
    sizes = np.linalg.norm(plan.rows, axis=1) * np.linalg.norm(constant)
    is_level = np.abs(plan.rows @ constant) > 1e-8 * sizes
    return found.estimate[0], found.se[0], np.where(is_level, np.nan, p)
