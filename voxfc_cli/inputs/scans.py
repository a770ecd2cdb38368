"""From a planned scan to its regions' standardised voxel series."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxfc_cli.inputs.atlases.base import Parcels
from voxfc_cli.inputs.confounds.cleaning import clean
from voxfc_cli.inputs.images.base import Image
from voxfc_cli.inputs.images.formats import AnyImage
from voxfc_cli.inputs.scan_plans import ScanPlan
from voxfc_cli.settings import ExtractSettings

VALUES_AT_ONCE = 1_500_000

Region = tuple[int, NDArray[Any], NDArray[Any]]


def _inside(mask: AnyImage, voxels: NDArray[Any]) -> NDArray[Any]:
    if isinstance(mask, Image):
        return np.asarray(mask.read_volume().ravel()[voxels] > 0)
    slope, intercept = mask.scaling
    return np.asarray(mask.read_voxels(voxels, np.zeros(1, dtype=int))[0] * slope + intercept > 0)


def _read(
    plan: ScanPlan, voxels: NDArray[Any], inside: NDArray[Any], settings: ExtractSettings
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Kept volumes × voxels, and which are valid: finite, varying and in the mask."""
    values = plan.image.read_voxels(voxels, plan.timeline.stored(plan.kept))
    low, high = values.min(axis=0), values.max(axis=0)
    valid = np.isfinite(low) & np.isfinite(high) & (low < high) & inside
    if not settings.cleans:
        return values, valid
    cleaned = values if values.dtype == np.float32 else np.zeros(values.shape, dtype=np.float32)
    good, step = np.flatnonzero(valid), VALUES_AT_ONCE // len(values)
    for start in range(0, len(good), step):
        part = good[start : start + step]
        raw = values[:, part].astype(float)
        result = clean(raw, plan.kept, plan.confounds.regressors, plan.tr, settings)
        valid[part] = result.std(axis=0) > 1e-6 * raw.std(axis=0)
        cleaned[:, part] = result
    return cleaned, valid


def _standardised(
    values: NDArray[Any], valid: NDArray[Any], parcels: Parcels, center: str, sign: float
) -> Iterator[Region]:
    """Each region's label, valid voxels, and voxels × volumes series with a mean square of 1.

    A header's slope and intercept drop out here, all but the slope's sign.
    """
    for label, span in parcels.spans().items():
        good = valid[span]
        if not good.any():
            continue
        series = (values[:, span] if good.all() else values[:, span][:, good]).astype(np.float64)
        series -= series.mean(axis=0 if center == "voxel" else None)
        count = series.size - (center == "voxel") * series.shape[1]
        series *= sign * np.sqrt(count / np.vdot(series, series))
        yield label, parcels.voxels[span][good], series.T.astype("<f4", order="C")


def read_regions(
    plan: ScanPlan, parcels: Parcels, settings: ExtractSettings
) -> tuple[list[Region], NDArray[Any]]:
    """The regions that have any valid voxel, and which of the parcels' voxels are valid.

    Where the format allows, only a few regions' raw values are in memory at a time.
    """
    valid = _inside(plan.mask, parcels.voxels) if plan.mask else np.ones(len(parcels.voxels), bool)
    most = VALUES_AT_ONCE // len(plan.kept) if plan.image.reads_in_parts else len(valid) + 1
    sign, start = 1.0 if plan.image.scaling[0] > 0 else -1.0, 0
    regions: list[Region] = []
    for part in parcels.parts(most):
        span = slice(start, start := start + len(part.voxels))
        values, valid[span] = _read(plan, part.voxels, valid[span], settings)
        regions += _standardised(values, valid[span], part, settings.centering, sign)
    return regions, valid


def has_data_elsewhere(plan: ScanPlan, parcels: Parcels) -> bool:
    """Whether any voxel varies in the regions that were not chosen, so the spaces do overlap."""
    if parcels.elsewhere is None or not len(parcels.elsewhere):
        return False
    first, last = plan.image.read_voxels(
        parcels.elsewhere, plan.timeline.stored(plan.kept[[0, -1]])
    )
    return bool((np.isfinite(first) & np.isfinite(last) & (first != last)).any())
