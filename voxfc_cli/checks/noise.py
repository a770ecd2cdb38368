"""Whether a difference in local noise could pass for an effect, as regional homogeneity shows."""

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.matrix import Design
from voxfc_cli.errors import counted, some
from voxfc_cli.glm.methods.roi_mean import RoiMean
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import FDR
from voxfc_cli.significance import benjamini_hochberg, t_test


def homogeneity_shifts(homogeneity: Array, plan: Plan) -> Array:
    """Find where regional homogeneity moves with a contrast, at an FDR of 5% over the regions.

    Args:
        homogeneity: Regions × rows, and NaN where a row lacks the region.
        plan: That of the analysis.

    Returns:
        Regions × contrasts, true where it moves.
    """
    present = np.isfinite(homogeneity)
    statistics = Statistics(mean_z=np.where(present, homogeneity, 0), volumes=present * 1.0)
    found = RoiMean().estimate(statistics, None, plan.without_tests())
    return benjamini_hochberg(t_test(found.estimate, found.se, found.df)[0]) < FDR


def homogeneity_warnings(labels: list[int], design: Design, shifts: Array) -> list[str]:
    """Return a warning for each term of interest that homogeneity moves with in any region."""
    warnings = []
    for k, contrast in enumerate(design.contrasts):
        if contrast.kind == "coefficient" and not contrast.nuisance and shifts[:, k].any():
            regions = np.array(labels)[shifts[:, k]]
            latent = "latent does so only if estimate-cov has --group-by that covariate"
            if contrast.name in design.dependence.within:
                latent = "latent does not"
            warnings.append(
                f"Regional homogeneity moves with {contrast.name} in "
                f"{counted(len(regions), 'region')} ({some(regions)}), so a change in noise may "
                "pass for an effect; homogeneity_warning marks the rows. noise-matched allows for "
                f"noise that dies out within its distance; {latent}."
            )
    return warnings
