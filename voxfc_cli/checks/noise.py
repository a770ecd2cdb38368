"""Whether a difference in noise could pass for an effect.

It shows in two ways: the regions' homogeneity moves with a covariate, or one group's connectivity
varies more than another's.
"""

import math

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.checks.refits import Fitted, solutions
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.matrix import Design
from voxfc_cli.design.plan import tests_of
from voxfc_cli.errors import counted, some
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.methods.roi_mean import RoiMean
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import FDR
from voxfc_cli.significance import benjamini_hochberg

SAMPLED_PAIRS = 256
UNEQUAL_SPREAD = 1.5  # a ratio of SDs
LARGE_GROUP = 100  # people, from which unequal spread does little to a permutation test


def homogeneity_shifts(homogeneity: Array, plan: Plan) -> Array:
    """Find where regional homogeneity moves with a contrast, at an FDR of 5% over the regions.

    Args:
        homogeneity: Regions × rows, and NaN where a row lacks the region.
        plan: That of the analysis.

    Returns:
        Regions × tests, true where it moves.
    """
    present = np.isfinite(homogeneity)
    statistics = Statistics(mean_z=np.where(present, homogeneity, 0), volumes=present * 1.0)
    found = RoiMean().estimate(statistics, None, plan.linearised())
    return benjamini_hochberg(found.p) < FDR


def homogeneity_warnings(labels: list[int], design: Design, shifts: Array) -> list[str]:
    """Return a warning for each term of interest that homogeneity moves with in any region."""
    warnings = []
    for term, k in tests_of(design, design.terms_of_interest).items():
        if shifts[:, k].any():
            regions = np.array(labels)[shifts[:, k]]
            latent = "latent does so only if estimate-cov has --group-by that covariate"
            if design.is_within(term):
                latent = "latent does not"
            warnings.append(
                f"Regional homogeneity moves with {term} in "
                f"{counted(len(regions), 'region')} ({some(regions)}), so a change in noise may "
                "pass for an effect; homogeneity_warning marks the rows. noise-matched allows for "
                f"noise that dies out within its distance; {latent}."
            )
    return warnings


def _log_spread(fitted: Fitted) -> Statistics:
    """Return the log of each row's root mean square residual over a sample of the pairs."""
    places = np.flatnonzero(np.isfinite(fitted.p).any(axis=1))
    places = places[:: math.ceil(len(places) / SAMPLED_PAIRS)]
    block = fitted.edge_fits.data[fitted.primary].take(places).read()
    squares, present = np.zeros((2, 1, len(fitted.plan.design)))
    method = METHODS[fitted.checked_method]
    for _, _, counts, _, function in solutions(
        method, block.statistics, block.signals, fitted.plan
    ):
        own = function.score**2
        squares += (own / np.maximum(own.mean(axis=1, keepdims=True), 1e-300)).sum(axis=0)
        present += counts.sum(axis=0)
    logs = np.log(np.maximum(squares, 1e-12) / np.maximum(present, 1)) / 2
    return Statistics(mean_z=logs, volumes=present)


def spread_warnings(fitted: Fitted) -> list[str]:
    """Warn of each permuted comparison of groups in which one clearly varies more than the other.

    Permuting then gives too many false positives over many pairs, unless all groups are large.
    """
    plan, design = fitted.plan, fitted.design
    if plan.clusters or np.isfinite(fitted.p).any(axis=1).sum() < 2:
        return []
    terms = {}
    for term, k in tests_of(design, fitted.terms).items():
        if plan.is_joint(k):
            continue
        values, sizes = np.unique(
            plan.design[plan.included] @ plan.contrasts[k], return_counts=True
        )
        is_permuted = k in plan.permuted and k not in plan.small_groups
        if is_permuted and len(values) == 2 and sizes.min() < LARGE_GROUP:
            terms[term] = k, values[1] - values[0]
    if not terms:
        return []
    found, warnings = RoiMean().estimate(_log_spread(fitted), None, plan.linearised()), []
    for term, (k, step) in terms.items():
        ratio = math.exp(abs(found.estimate[0, k]) * step)
        if ratio >= UNEQUAL_SPREAD and found.p[0, k] < 0.01:
            warnings.append(
                f"Of the groups that {term} compares, one varies {ratio:.1f} times as much as the "
                "other. Permuting takes them to vary alike, so p_fwer, NBS and the omnibus test "
                "may give too many false positives. Rely on each pair's own p and q."
            )
    return warnings
