"""Whether a difference in local noise could pass for an effect.

Noise shows in two ways: the regions' homogeneity moves with a covariate, or the scans are so
smooth that noise reaches past --min-distance.
"""

import math

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.far_pairs import SLACK_MM
from voxfc_cli.connectivity.statistics import ScanStatistics, Statistics
from voxfc_cli.design.matrix import Design
from voxfc_cli.errors import counted, some
from voxfc_cli.glm.methods.roi_mean import RoiMean
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import FDR
from voxfc_cli.significance import benjamini_hochberg, t_test

DISTANCE_PER_FWHM = 1.5
USUAL_FWHM_MM = 6.0  # taken where a name shows smoothing but not how much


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
                "pass for an effect; homogeneity_warning marks the rows. disattenuated allows for "
                f"noise that dies out within --min-distance; {latent}."
            )
    return warnings


def distance_warnings(
    scans: ScanStatistics, min_distance: float, declared: dict[str, float]
) -> list[str]:
    """Warn if --min-distance is too short for the local noise to have died out.

    Args:
        scans: Has the smoothness that was measured in each scan, and its voxels' spacing.
        min_distance: In mm.
        declared: For each scan whose name or sidecar shows smoothing, the FWHM in mm, or 0 if
            that is not given.
    """
    seen = scans.smoothness_mm[scans.is_used.any(axis=1)]
    measured = float(np.median(seen)) if len(seen) else 0.0
    if declared:
        widest = max(declared.values())
        width = widest or measured or USUAL_FWHM_MM
        sign = f"The names or sidecars of {some(declared, 2)} show smoothing"
        if widest:
            sign += f" of {widest:g} mm"
    else:
        width, sign = measured, f"The scans look smoothed, with an FWHM of about {measured:.0f} mm"
    if DISTANCE_PER_FWHM * width > min_distance:
        return [
            f"{sign}, and disattenuated counts noise that reaches past {min_distance:g} mm as "
            "signal. Use unsmoothed scans, or about 1.5 × FWHM: "
            f"--min-distance {math.ceil(DISTANCE_PER_FWHM * width)}."
        ]
    if min_distance + SLACK_MM < (step := scans.spacing_mm.max()):
        return [
            f"--min-distance {min_distance:g} is under the voxels' spacing of {step:.3g} mm, so "
            "disattenuated takes out only the noise that neighbours do not share."
        ]
    return []
