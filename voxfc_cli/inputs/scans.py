"""From one row of a manifest to its regions' standardised voxel series."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError
from voxfc_cli.files import seed_of
from voxfc_cli.inputs.atlas import Parcels
from voxfc_cli.inputs.confounds import Confounds, clean, read_confounds
from voxfc_cli.inputs.images import (
    Image,
    open_image,
    read_volume,
    read_voxels,
    repetition_time,
    sidecar_of,
    space_of,
)
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.settings import ExtractSettings

MIN_VOLUMES = 10
MAX_VOLUMES = 5000
# The padding that nilearn's Butterworth filter needs.
MIN_VOLUMES_TO_FILTER = 34
OWN_SPACES = ("t1w", "t2w", "anat", "func", "boldref", "orig", "native", "individual", "scanner")
CLEAN_VOXELS = 20_000


@dataclass(frozen=True)
class ScanPlan:
    """What will be read of a scan, known from its header and tables alone."""

    image: Image
    mask: Image | None
    confounds: Confounds
    kept: NDArray[Any]  # volume numbers, from 0
    n_censored: int
    tr: float | None
    tr_source: str
    warnings: list[str]


def input_files(scan: Scan, settings: ExtractSettings) -> dict[str, Path]:
    """The files on which a scan's extract depends, by their role."""
    sidecar = sidecar_of(scan.bold)
    files = {
        "bold": scan.bold,
        "mask": scan.mask,
        "confounds": scan.confounds if settings.reads_confounds else None,
        "sidecar": sidecar if scan.tr is None and sidecar.is_file() else None,
    }
    return {role: path for role, path in files.items() if path}


def plan_scan(scan: Scan, settings: ExtractSettings, atlas_space: str | None) -> ScanPlan:
    image = open_image(scan.bold)
    if image.volumes == 1:
        raise VoxfcError(f"{scan.bold} is a 3D image, not a time series. Name the 4D scan.")
    tr, source, doubts = repetition_time(image, scan.tr)
    warnings = image.warnings + doubts + _check_space(scan.bold, atlas_space)
    mask = open_image(scan.mask) if scan.mask else None
    if mask and (mask.volumes > 1 or not mask.grid.matches(image.grid)):
        raise VoxfcError(
            f"{mask.path} is not a 3D mask on the scan's grid: it has {mask.grid}, and the scan "
            f"{image.grid}. Give the mask made for this scan's space and resolution."
        )
    confounds = Confounds(np.empty((image.volumes, 0)), np.zeros(image.volumes, dtype=bool))
    if settings.reads_confounds:
        if scan.confounds is None:
            raise VoxfcError(
                f"{scan.bold} has no confounds table. Name it in the 'confounds' column."
            )
        confounds = read_confounds(scan.confounds, image.volumes, settings)
    window = _window(scan, image.volumes, settings)
    kept = window[~confounds.censored[window]]
    needed = MIN_VOLUMES + confounds.regressors.shape[1]
    if len(kept) < needed:
        raise VoxfcError(
            f"{scan.bold} keeps {len(kept)} of {len(window)} volumes after censoring, and needs "
            f"{needed}. Censor or regress less, or leave this scan out."
        )
    if settings.filters:
        _check_filter(
            scan.bold, None if doubts and tr == 1 else tr, int(np.ptp(kept)) + 1, settings
        )
    return ScanPlan(image, mask, confounds, kept, len(window) - len(kept), tr, source, warnings)


def _check_space(path: Path, atlas_space: str | None) -> list[str]:
    space = space_of(path.name)
    if not space or not atlas_space or space == atlas_space:
        return []
    if space.casefold() in OWN_SPACES:
        raise VoxfcError(
            f"{path} is in the participant's own space ({space}) and the atlas in {atlas_space}. "
            f"Use scans registered to {atlas_space}."
        )
    return [f"the scan is in space {space} and the atlas in {atlas_space}. Use one space for both"]


def _window(scan: Scan, volumes: int, settings: ExtractSettings) -> NDArray[Any]:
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


def _check_filter(path: Path, tr: float | None, span: int, settings: ExtractSettings) -> None:
    if tr is None:
        raise VoxfcError(f"{path} has no trustworthy TR to filter by. Give 'tr' in the manifest.")
    if max(settings.high_pass or 0, settings.low_pass or 0) >= 0.5 / tr:
        raise VoxfcError(f"{path} holds no frequency above {0.5 / tr:.3g} Hz. Lower the cut-off.")
    if span < MIN_VOLUMES_TO_FILTER:
        raise VoxfcError(
            f"{path} gives {span} volumes, and filtering needs {MIN_VOLUMES_TO_FILTER}. Use more."
        )


def read_scan(
    plan: ScanPlan, parcels: Parcels, settings: ExtractSettings
) -> tuple[NDArray[Any], NDArray[Any]]:
    """Volumes × the parcels' voxels, and which are valid: finite, varying and in the mask."""
    span = np.arange(plan.kept[0], plan.kept[-1] + 1)
    values = read_voxels(plan.image, parcels.voxels, span if settings.cleans else plan.kept)
    rows = plan.kept - plan.kept[0]
    used = values[rows] if len(values) > len(rows) else values
    low, high = used.min(axis=0), used.max(axis=0)
    valid = np.isfinite(low) & np.isfinite(high) & (low < high)
    if plan.mask:
        valid &= read_volume(plan.mask).ravel()[parcels.voxels] > 0
    if not settings.cleans:
        return values, valid
    cleaned = np.zeros(used.shape, dtype=np.float32)
    good = np.flatnonzero(valid)
    for start in range(0, len(good), CLEAN_VOXELS):
        part = good[start : start + CLEAN_VOXELS]
        # Only censored volumes can be non-finite here, and cleaning never uses their values.
        raw = np.nan_to_num(values[:, part].astype(float), posinf=0, neginf=0)
        result = clean(raw, rows, plan.confounds.regressors[span], plan.tr, settings)
        valid[part] = result.std(axis=0) > 1e-6 * raw[rows].std(axis=0)
        cleaned[:, part] = result
    return cleaned, valid


def standardised_regions(
    values: NDArray[Any], valid: NDArray[Any], parcels: Parcels, center: str, sign: float
) -> Iterator[tuple[int, NDArray[Any], NDArray[Any]]]:
    """Each region's label, valid voxels, and voxels × volumes series with a mean square of 1.

    A header's slope and intercept drop out here, all but the slope's sign.
    """
    for label, span in parcels.spans().items():
        good = valid[span]
        if not good.any():
            continue
        series = (values[:, span] if good.all() else values[:, span][:, good]).astype(np.float64)
        series -= series.mean(axis=0 if center == "voxel" else None)
        series *= sign * np.sqrt(
            (series.size - (center == "voxel") * good.sum()) / np.vdot(series, series)
        )
        yield label, parcels.voxels[span][good], series.T.astype("<f4", order="C")
