"""What will be read for one row of a manifest, and whether it can be.

From a planned scan to its regions' standardised voxel series.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.voxels import holds_data, standardise
from voxfc_cli.errors import VoxfcError
from voxfc_cli.files import seed_of
from voxfc_cli.inputs.atlases.base import Parcels
from voxfc_cli.inputs.confounds.cleaning import (
    Confounds,
    asked_for,
    check_patterns,
    clean,
    read_confounds,
)
from voxfc_cli.inputs.confounds.denoised import (
    Acquisition,
    Denoising,
    check_denoised,
    read_denoising,
)
from voxfc_cli.inputs.datasets.abide import mixed_strategies
from voxfc_cli.inputs.datasets.xcpd import undeclared_denoising
from voxfc_cli.inputs.images.base import Image, SurfaceImage
from voxfc_cli.inputs.images.formats import AnyImage, open_image, partner
from voxfc_cli.inputs.images.sidecars import repetition_time, sidecar_of, sidecar_with_tr
from voxfc_cli.inputs.images.spaces import Placed, check_space, mixed_spaces
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.inputs.sources import is_readable
from voxfc_cli.settings import ExtractSettings

MIN_VOLUMES = 10
MAX_VOLUMES = 5000
# The padding that nilearn's Butterworth filter needs.
MIN_VOLUMES_TO_FILTER = 34


@dataclass(frozen=True)
class ScanPlan:
    """What will be read of a scan, known from its header and tables alone."""

    image: AnyImage
    mask: AnyImage | None
    timeline: Acquisition
    denoising: Denoising | None
    confounds: Confounds
    n_censored: int
    tr: float | None
    tr_source: str
    warnings: list[str]

    @property
    def kept(self) -> Array:
        """The volumes to use, numbered from 0 as they were acquired."""
        return self.confounds.kept


def named_files(scan: Scan, settings: ExtractSettings) -> dict[str, Path]:
    """The files without which a scan cannot be extracted, by their role."""
    files = {
        "bold": scan.bold,
        "bold_pair": partner(scan.bold),
        "mask": scan.mask,
        "mask_pair": scan.mask and partner(scan.mask),
        "outliers": scan.outliers,
        "confounds": scan.confounds if settings.reads_confounds else None,
    }
    return {role: path for role, path in files.items() if path}


def input_files(scan: Scan, settings: ExtractSettings) -> dict[str, Path]:
    """Those, and the files that are read if they are there."""
    found = {"confounds": scan.confounds}
    if scan.confounds and "acompcor" in asked_for(settings):
        found["confounds_sidecar"] = sidecar_of(scan.confounds)
    if scan.tr is None or scan.denoised_by:
        found["sidecar"] = sidecar_of(scan.bold)
    if scan.tr is None and (deciding := sidecar_with_tr(scan.bold)) != found["sidecar"]:
        found["inherited_sidecar"] = deciding
    present = {role: path for role, path in found.items() if path and is_readable(path)}
    return present | named_files(scan, settings)


def cohort_warnings(manifest: Manifest, settings: ExtractSettings) -> list[str]:
    """What only the scans together, or the settings alone, can show."""
    centering = (
        "--center roi has no effect: regressing and filtering take out each voxel's mean, so the "
        "scans are treated as with --center voxel."
    )
    return (
        mixed_spaces(scan.bold.name for scan in manifest.scans)
        + check_denoised(manifest, settings)
        + undeclared_denoising(manifest)
        + mixed_strategies(manifest)
        + manifest.forms_of_one_acquisition()
        + check_patterns((scan.confounds for scan in manifest.scans if scan.confounds), settings)
        + [centering] * (settings.center != settings.centering)
    )


def _mask(mask: AnyImage, image: AnyImage, atlas: Placed | None) -> AnyImage:
    if isinstance(image, SurfaceImage):
        if mask.volumes > 1 or not isinstance(mask, SurfaceImage):
            raise VoxfcError(
                f"{mask.path} cannot mask the surface scan {image.path}. Give one map on the "
                "same surface (.dscalar.nii or .shape.gii), or leave the 'mask' cell empty."
            )
        return mask.on(atlas)
    if mask.volumes > 1 or not mask.grid.matches(image.grid):
        raise VoxfcError(
            f"{mask.path} is not a 3D mask on the scan's grid: it has {mask.grid}, and the scan "
            f"{image.grid}. Give the mask made for this scan's space and resolution."
        )
    return mask


def plan_scan(
    scan: Scan,
    settings: ExtractSettings,
    atlas: Placed | None,
    image: AnyImage | None = None,
    mask: AnyImage | None = None,
) -> ScanPlan:
    """Work out what will be read of a scan, and raise `VoxfcError` if it cannot be used.

    `image` and `mask` stand in for the scan's files where the caller has them in memory.
    """
    image = (image or open_image(scan.bold)).on(atlas)
    if image.volumes == 1 and isinstance(image, SurfaceImage):
        raise VoxfcError(f"{scan.bold} holds one map, not a time series. Name the whole scan.")
    if image.volumes == 1:
        raise VoxfcError(f"{scan.bold} is a 3D image, not a time series. Name the 4D scan.")
    tr, source, doubts = repetition_time(image, scan.tr)
    warnings = image.warnings + doubts + check_space(image.placed, atlas)
    if mask is None and scan.mask:
        mask = open_image(scan.mask)
    if mask is not None:
        mask = _mask(mask, image, atlas)
    if settings.reads_confounds and scan.confounds is None:
        raise VoxfcError(f"{scan.bold} has no confounds table. Name it in the 'confounds' column.")
    timeline, denoising = Acquisition.of(scan, image.volumes), read_denoising(scan)
    window = _window(scan, timeline.length, settings)
    confounds = Confounds.none(usable := np.setdiff1d(window, timeline.censored))
    if scan.confounds and len(usable) and (settings.reads_confounds or not denoising):
        confounds = read_confounds(scan.confounds, timeline.length, usable, settings)
    kept, needed = confounds.kept, MIN_VOLUMES + confounds.regressors.shape[1]
    if len(kept) < needed:
        raise VoxfcError(
            f"{scan.bold} keeps {len(kept)} of {len(window)} volumes after censoring, and needs "
            f"{needed}. Censor or regress less, or leave this scan out."
        )
    if settings.filters:
        is_guess = bool(doubts) and tr == 1 and source == "header"
        warnings += _check_filter(scan.bold, None if is_guess else tr, confounds, settings)
    warnings += confounds.warnings
    censored = len(window) - len(kept)
    return ScanPlan(image, mask, timeline, denoising, confounds, censored, tr, source, warnings)


def _window(scan: Scan, volumes: int, settings: ExtractSettings) -> Array:
    available, length = volumes - settings.discard, settings.window or MIN_VOLUMES
    if available < length:
        raise VoxfcError(
            f"{scan.bold} is too short: it has {volumes} volumes, and needs {length} after the "
            f"{settings.discard} discarded. Lower --window or --discard, or leave this scan out."
        )
    if (settings.window or available) > MAX_VOLUMES:
        raise VoxfcError(f"{scan.bold} has over {MAX_VOLUMES} volumes, the limit. Use --window.")
    if settings.window is None:
        return np.arange(settings.discard, volumes)
    start = seed_of(settings.seed, scan.participant, scan.run) % (available - length + 1)
    return settings.discard + start + np.arange(length)


def _check_filter(
    path: Path, tr: float | None, confounds: Confounds, settings: ExtractSettings
) -> list[str]:
    if tr is None:
        raise VoxfcError(f"{path} has no trustworthy TR to filter by. Give 'tr' in the manifest.")
    if max(settings.high_pass or 0, settings.low_pass or 0) >= 0.5 / tr:
        raise VoxfcError(f"{path} holds no frequency above {0.5 / tr:.3g} Hz. Lower the cut-off.")
    if (span := np.ptp(confounds.kept) + 1) < MIN_VOLUMES_TO_FILTER:
        raise VoxfcError(
            f"{path} gives {span} volumes, and filtering needs {MIN_VOLUMES_TO_FILTER}. Use more."
        )
    band = (settings.low_pass or 0.5 / tr) - (settings.high_pass or 0)
    return [
        "the regressors take up all the degrees of freedom that the filter passes, so what is "
        "left is mostly of other frequencies. Regress less, or widen the band"
    ] * int(confounds.regressors.shape[1] >= 2 * band * tr * span)


VALUES_AT_ONCE = 1_500_000

RegionVoxels = tuple[int, Array, Array]


def _inside(mask: AnyImage, voxels: Array) -> Array:
    if isinstance(mask, Image):
        return np.asarray(mask.read_volume().ravel()[voxels] > 0)
    slope, intercept = mask.scaling
    return np.asarray(mask.read_voxels(voxels, np.zeros(1, dtype=int))[0] * slope + intercept > 0)


def _read(
    plan: ScanPlan, voxels: Array, inside: Array, settings: ExtractSettings
) -> tuple[Array, Array]:
    """Kept volumes × voxels, and which are valid: finite, varying and in the mask."""
    values = plan.image.read_voxels(voxels, plan.timeline.stored(plan.kept))
    valid = holds_data(values) & inside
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
    values: Array,
    valid: Array,
    parcels: Parcels,
    center: Literal["voxel", "roi"],
    sign: float,
) -> Iterator[RegionVoxels]:
    """Each region's label, valid voxels, and voxels × volumes series with a mean square of 1.

    A header's slope and intercept drop out here, all but the slope's sign.
    """
    for label, span in parcels.spans().items():
        good = valid[span]
        if not good.any():
            continue
        own = values[:, span] if good.all() else values[:, span][:, good]
        yield label, parcels.voxels[span][good], standardise(own, center, sign)


def read_regions(
    plan: ScanPlan, parcels: Parcels, settings: ExtractSettings
) -> tuple[list[RegionVoxels], Array]:
    """The regions that have any valid voxel, and which of the parcels' voxels are valid.

    Where the format allows, only a few regions' raw values are in memory at a time.
    """
    valid = _inside(plan.mask, parcels.voxels) if plan.mask else np.ones(len(parcels.voxels), bool)
    most = VALUES_AT_ONCE // len(plan.kept) if plan.image.reads_in_parts else len(valid) + 1
    sign, start = 1.0 if plan.image.scaling[0] > 0 else -1.0, 0
    regions: list[RegionVoxels] = []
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
