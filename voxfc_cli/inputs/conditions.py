"""Take one condition of a task from a scan that has been cleaned as a whole."""

from dataclasses import dataclass, field

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.voxels import standardise
from voxfc_cli.errors import VoxfcError, counted
from voxfc_cli.inputs.confounds.cleaning import clean
from voxfc_cli.inputs.scans import MIN_VOLUMES, VALUES_AT_ONCE, RegionVoxels, ScanPlan
from voxfc_cli.settings import ExtractSettings

# A volume is used up if the regression leaves less than this share of its noise's variance.
LEAST_SHARE_LEFT = 0.1
USUAL_LOSS = 0.25  # the share of a condition's volumes that may be used up without a warning
USUAL_MIXING = 0.03  # the share of its variance that may stem from other volumes without a warning


@dataclass(frozen=True)
class Portion:
    """The volumes of a scan over which connectivity is measured: all, or one condition's.

    Attributes:
        volumes: Those volumes, numbered from 0 as they were acquired.
        n_censored: How many more there would be without censoring.
        blank: Those of the censored ones that held no data.
        places: For a condition, where `volumes` are among the scan's kept volumes.
        in_blocks: For a condition, all the acquired volumes that belong to it, used or not.
        warnings: Doubts about the condition, each worded to follow its name.
    """

    volumes: Array
    n_censored: int
    blank: list[int]
    places: Array | None = None
    in_blocks: Array | None = None
    warnings: list[str] = field(default_factory=list)

    def take(self, regions: list[RegionVoxels]) -> list[RegionVoxels]:
        """Return what `read_scan` gave for just these volumes, standardised over them."""
        if self.places is None:
            return regions
        return [
            (label, voxels, standardise(series[:, self.places].T, "voxel"))
            for label, voxels, series in regions
        ]


def variance_left(plan: ScanPlan, settings: ExtractSettings, is_own: Array) -> tuple[Array, Array]:
    """Return the variance that cleaning leaves in each kept volume of unit white noise.

    Without a filter that is 1 less the volume's leverage. Its sum over some volumes is their
    degrees of freedom. The second array is the part that stems from the volumes not in `is_own`.
    """
    count, regressors = len(plan.kept), plan.confounds.regressors
    (variance, borrowed), step = np.zeros((2, count)), VALUES_AT_ONCE // count
    for start in range(0, count, step):
        impulses = np.eye(count, min(step, count - start), -start)
        squares = np.square(clean(impulses, plan.kept, regressors, plan.tr, settings))
        variance += squares.sum(axis=1)
        borrowed += squares @ ~is_own[start : start + step]
    return variance, borrowed


def portion_of(plan: ScanPlan, condition: str, settings: ExtractSettings) -> Portion:
    """Return a condition's volumes, or with no condition all that the scan keeps.

    A volume acquired at time t belongs to a condition if t − `settings.hrf_delay` lies in one of
    its blocks. Time counts from the start of the file's first volume.

    Raises:
        VoxfcError: If the regression leaves the condition too few degrees of freedom.
    """
    if not condition:
        return Portion(plan.kept, plan.n_censored, list(plan.blank))
    assert plan.events is not None
    assert plan.tr
    times = np.arange(plan.censoring.length) * plan.tr - settings.hrf_delay
    in_blocks = np.flatnonzero(plan.events.during(condition, times))
    is_own = np.isin(plan.kept, in_blocks)
    variance, borrowed = variance_left(plan, settings, is_own)
    band = (settings.low_pass or 0.5 / plan.tr) - (settings.high_pass or 0)
    places = np.flatnonzero(is_own & (variance > LEAST_SHARE_LEFT * 2 * band * plan.tr))
    if (freedom := round(variance[places].sum(), 1)) < MIN_VOLUMES:
        raise VoxfcError(
            f"{plan.events.path}: '{condition}' has {counted(int(is_own.sum()), 'usable volume')}, "
            f"and the regression leaves them {freedom:g} degrees of freedom where {MIN_VOLUMES} "
            "are needed. The mean response takes up one block's worth, so each scan needs two or "
            "more blocks of a condition. If it has them, discard, censor, regress or filter less, "
            "or keep fewer other trial types in the file. For brief events or a single block, use "
            "gPPI, which voxfc does not have."
        )
    warnings = []
    if len(places) < (1 - USUAL_LOSS) * is_own.sum():
        warnings.append(
            f"over {USUAL_LOSS:.0%} of the condition's volumes were left out, because the model of "
            "the response fits them exactly. That happens where no other block is as long, or has "
            "the same events before it"
        )
    if borrowed[places].sum() > USUAL_MIXING * variance[places].sum():
        warnings.append(
            f"cleaning brings over {USUAL_MIXING:.0%} of the condition's variance in from other "
            "volumes, so a difference between conditions comes out too small, by about twice that "
            "share. Irregular blocks, many confounds and a low-pass filter all add to it"
        )
    blank = np.intersect1d(plan.blank, in_blocks).astype(int).tolist()
    if others := len(plan.blank) - len(blank):
        warnings.append(f"{counted(others, 'blank volume')} censored outside this condition")
    censored = len(np.intersect1d(plan.window, in_blocks)) - int(is_own.sum())
    return Portion(plan.kept[places], censored, blank, places, in_blocks, warnings)
