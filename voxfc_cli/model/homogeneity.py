"""Whether the regions' homogeneity, and so their noise, moves with the covariates."""

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.inference import benjamini_hochberg, t_test
from voxfc_cli.model.methods.roi_mean import RoiMean
from voxfc_cli.model.plan import Plan
from voxfc_cli.model.statistics import Statistics


def homogeneity_shifts(homogeneity: Array, plan: Plan) -> Array:
    """Where regional homogeneity moves with a functional, at an FDR of 5% over the regions.

    `homogeneity` is regions × participants, NaN where absent. Returns regions × functionals.
    """
    present = np.isfinite(homogeneity)
    statistics = Statistics(mean_z=np.where(present, homogeneity, 0), volumes=present * 1.0)
    found = RoiMean().estimate(statistics, None, plan.for_errors_alone())
    return benjamini_hochberg(t_test(found.estimate, found.se, found.df)[0]) < 0.05
