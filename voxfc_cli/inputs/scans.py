"""Read one scan of a manifest into its regions' cleaned and standardised voxel series.

`plan_scan` decides from the header and tables what will be read, and whether it can be.
`read_scan` then reads the voxels. For a task, `conditions.py` takes each condition from those.
"""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.faults import BlankVolumes
from voxfc_cli.connectivity.task_response import response_basis
from voxfc_cli.connectivity.voxels import holds_data, standardise
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.files import seed_of
from voxfc_cli.inputs.atlases.base import Atlas, Parcels
from voxfc_cli.inputs.confounds.cleaning import (
    Confounds,
    asked_for,
    check_patterns,
    clean,
    read_confounds,
    without_table,
)
from voxfc_cli.inputs.confounds.denoised import Censoring, Denoising, check_denoised, read_denoising
from voxfc_cli.inputs.datasets.abide import mixed_strategies
from voxfc_cli.inputs.datasets.derivatives import undeclared_denoising
from voxfc_cli.inputs.events import Events, read_events
from voxfc_cli.inputs.images.base import SurfaceImage
from voxfc_cli.inputs.images.brain import brain_voxels, global_signal, in_mask
from voxfc_cli.inputs.images.formats import AnyImage, open_image, partner
from voxfc_cli.inputs.images.region_series import open_series
from voxfc_cli.inputs.images.sidecars import repetition_time, sidecar_of, sidecar_with_tr
from voxfc_cli.inputs.images.spaces import Placed, check_space, mixed_spaces
from voxfc_cli.inputs.manifest import Manifest, Scan
from voxfc_cli.inputs.sources import is_readable
from voxfc_cli.settings import ExtractSettings

MIN_VOLUMES = 10
MAX_VOLUMES = 5000
MIN_VOLUMES_TO_FILTER = 34  # the padding that nilearn's Butterworth filter needs
VALUES_AT_ONCE = 1_500_000  # volumes × voxels that are read or cleaned together

RegionVoxels = tuple[int, Array, Array]  # a label, its valid voxels, and their series


@dataclass(frozen=True)
class ScanPlan:
    """What will be read of a scan, which is known from its header and tables alone.

    Attributes:
        image: The scan, with its voxels not yet read.
        mask: Its mask, if it has one.
        timeline: How many volumes were acquired, and which an earlier pipeline censored.
        denoising: What an earlier pipeline did to the scan, if one cleaned it.
        window: The volumes that would be used if none were censored.
        confounds: The volumes to keep, and their regressors.
        tr: The repetition time in seconds, or None if it is unknown.
        tr_source: Where `tr` is from: "manifest", "sidecar", "header" or "unknown".
        warnings: Doubts about the scan, each worded to follow its name.
        blank: The volumes that were censored for holding no data. Only `read_scan` finds any.
        events: With --condition, the task's events. Their response is among the regressors.
        global_voxels: How many voxels `read_scan` computed the global signal from, if it did.
    """

    image: AnyImage
    mask: AnyImage | None
    censoring: Censoring
    denoising: Denoising | None
    window: Array
    confounds: Confounds
    tr: float | None
    tr_source: str
    warnings: list[str]
    blank: tuple[int, ...] = ()
    events: Events | None = None
    global_voxels: int | None = None

    @property
    def kept(self) -> Array:
        """The volumes to use, numbered from 0 as they were acquired."""
        return self.confounds.kept

    @property
    def n_censored(self) -> int:
        """How many volumes of the window are censored."""
        return len(self.window) - len(self.kept)


def open_scan(scan: Scan) -> AnyImage:
    """Open a scan's image, or its table of region series."""
    return open_series(scan.bold) if scan.is_series else open_image(scan.bold)


def named_files(scan: Scan, settings: ExtractSettings) -> dict[str, Path]:
    """Return the files without which a scan cannot be extracted, by their role."""
    files = {
        "bold": scan.bold,
        "bold_pair": partner(scan.bold),
        "mask": scan.mask,
        "mask_pair": scan.mask and partner(scan.mask),
        "outliers": scan.outliers,
        "confounds": scan.confounds if settings.reads_confounds else None,
        "events": scan.events,
    }
    return {role: path for role, path in files.items() if path}


def input_files(scan: Scan, settings: ExtractSettings) -> dict[str, Path]:
    """Return the `named_files`, and those files that are read only if they are there."""
    found = {"confounds": scan.confounds}
    if scan.confounds and "acompcor" in asked_for(settings):
        found["confounds_sidecar"] = sidecar_of(scan.confounds)
    if scan.tr is None or scan.denoised_by:
        found["sidecar"] = sidecar_of(scan.bold)
    if scan.tr is None and (deciding := sidecar_with_tr(scan.bold)) != found["sidecar"]:
        found["inherited_sidecar"] = deciding
    present = {role: path for role, path in found.items() if path and is_readable(path)}
    return present | named_files(scan, settings)


def check_cohort(manifest: Manifest, settings: ExtractSettings) -> list[str]:
    """Return the warnings that only the scans together, or the settings alone, can show.

    Raises:
        VoxfcError: If scans would be cleaned twice, or a pattern of confounds matches nothing.
    """
    warnings = mixed_spaces(scan.bold.name for scan in manifest.scans if not scan.is_series)
    warnings += check_denoised(manifest, settings)
    warnings += undeclared_denoising(manifest)
    warnings += mixed_strategies(manifest)
    warnings += manifest.forms_of_one_acquisition()
    warnings += check_patterns((s.confounds for s in manifest.scans if s.confounds), settings)
    if settings.center != settings.centering:
        warnings.append(
            "--center roi has no effect: regressing and filtering take out each voxel's mean, so "
            "the scans are treated as with --center voxel."
        )
    return warnings


def _checked_mask(mask: AnyImage, image: AnyImage, atlas: Placed | None) -> AnyImage:
    """Return the mask as it applies to the scan, or raise `VoxfcError` if it does not fit."""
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

    Args:
        scan: The manifest's row.
        settings: Which volumes to use, and how to clean them.
        atlas: Where the atlas lies, to check the scan's space against.
        image: The scan, if the caller has it in memory. Otherwise its file is opened.
        mask: The same for its mask.
    """
    image = (image or open_scan(scan)).on(atlas)
    if image.volumes == 1 and isinstance(image, SurfaceImage):
        raise VoxfcError(f"{scan.bold} holds one map, not a time series. Name the whole scan.")
    if image.volumes == 1 and not scan.is_series:
        raise VoxfcError(f"{scan.bold} is a 3D image, not a time series. Name the 4D scan.")
    tr, source, doubts = repetition_time(image, scan.tr)
    warnings = list(image.warnings)
    if not scan.is_series:  # which has no header to doubt, and may be from any space
        warnings += doubts + check_space(image.placed, atlas)
    if mask is None and scan.mask:
        mask = open_image(scan.mask)
    if mask is not None:
        mask = _checked_mask(mask, image, atlas)
    censoring, denoising = Censoring.of(scan, image.volumes), read_denoising(scan)
    window = _window(scan.whole, censoring.length, settings)
    usable = np.setdiff1d(window, censoring.censored)
    confounds = Confounds.none(usable)
    if scan.confounds is None:
        confounds = without_table(scan.bold, usable, settings)
    elif len(usable) and (settings.reads_confounds or not denoising):
        confounds = read_confounds(scan.confounds, censoring.length, usable, settings)
    if scan.is_series and confounds.lacks_global_signal:
        raise VoxfcError(
            f"{scan.bold} has no voxels to compute the global signal from. Name a table with a "
            "column global_signal in the manifest's 'confounds'."
        )
    kept, needed = confounds.kept, _fewest_volumes(confounds)
    if len(kept) < needed:
        raise VoxfcError(
            f"{scan.bold} keeps {len(kept)} of {len(window)} volumes after censoring, and needs "
            f"{needed}. Censor or regress less, or leave this scan out."
        )
    is_guess = bool(doubts) and tr == 1 and source == "header"
    if settings.filters:
        warnings += _check_filter(scan.bold, None if is_guess else tr, confounds, settings)
    warnings += confounds.warnings
    plan = ScanPlan(image, mask, censoring, denoising, window, confounds, tr, source, warnings)
    if settings.condition:
        return _with_task(plan, scan, None if is_guess else tr, settings)
    return plan


def _with_task(plan: ScanPlan, scan: Scan, tr: float | None, settings: ExtractSettings) -> ScanPlan:
    """Return the plan with the scan's events, and with the response to them as regressors."""
    if scan.events is None:
        raise VoxfcError(f"{scan.bold} has no events file. Name it in the 'events' column.")
    if tr is None:
        raise VoxfcError(
            f"{scan.bold} has no trustworthy TR to place its events by. Give 'tr' in the manifest."
        )
    events, volumes = read_events(scan.events, settings.condition), plan.censoring.length
    warnings = plan.warnings + events.warnings + events.check_end(volumes, tr)
    regressors = plan.confounds.regressors
    if times := events.times(volumes * tr):
        regressors = np.column_stack([regressors, response_basis(times, plan.kept, tr)])
    confounds = replace(plan.confounds, regressors=regressors)
    return replace(plan, confounds=confounds, events=events, warnings=warnings)


def _fewest_volumes(confounds: Confounds) -> int:
    return MIN_VOLUMES + int(confounds.regressors.shape[1]) + int(confounds.lacks_global_signal)


def _window(scan: Scan, volumes: int, settings: ExtractSettings) -> Array:
    """Return the volumes after those discarded, or with `--window` a random stretch of them."""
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
    """Raise `VoxfcError` if the scan cannot be filtered, and warn if too little would be left."""
    if tr is None:
        raise VoxfcError(f"{path} has no trustworthy TR to filter by. Give 'tr' in the manifest.")
    if max(settings.high_pass or 0, settings.low_pass or 0) >= 0.5 / tr:
        raise VoxfcError(f"{path} holds no frequency above {0.5 / tr:.3g} Hz. Lower the cut-off.")
    if (span := np.ptp(confounds.kept) + 1) < MIN_VOLUMES_TO_FILTER:
        raise VoxfcError(
            f"{path} gives {span} volumes, and filtering needs {MIN_VOLUMES_TO_FILTER}. Use more."
        )
    band = (settings.low_pass or 0.5 / tr) - (settings.high_pass or 0)
    if confounds.regressors.shape[1] < 2 * band * tr * span:
        return []
    return [
        "the regressors take up all the degrees of freedom that the filter passes, so what is "
        "left is mostly of other frequencies. Regress less, or widen the band"
    ]


def _with_global_signal(plan: ScanPlan) -> ScanPlan:
    """Return the plan with the global signal among its regressors, if that is to be computed."""
    if not plan.confounds.lacks_global_signal:
        return plan
    signal, count = global_signal(plan.image, plan.mask, plan.censoring.stored(plan.kept))
    regressors = plan.confounds.regressors
    if np.ptp(signal) > 0:
        regressors = np.column_stack([regressors, signal])
    confounds = replace(plan.confounds, regressors=regressors, lacks_global_signal=False)
    return replace(plan, confounds=confounds, global_voxels=count)


def _cleaned(
    plan: ScanPlan, values: Array, inside: Array, settings: ExtractSettings
) -> tuple[Array, Array]:
    """Return kept volumes × voxels cleaned, and which are valid: finite, varying and `inside`."""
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


def _read_regions(
    plan: ScanPlan, parcels: Parcels, settings: ExtractSettings
) -> tuple[list[RegionVoxels], Array, Array]:
    """Return the regions' series, whether each voxel is valid, and whether each volume is blank.

    Where the format allows, only a few regions' raw values are in memory at a time.
    Standardising takes out the header's slope and intercept, all but the slope's sign.
    """
    valid = in_mask(plan.mask, parcels.voxels) if plan.mask else np.ones(len(parcels.voxels), bool)
    most = VALUES_AT_ONCE // len(plan.kept) if plan.image.reads_in_parts else len(valid) + 1
    sign = 1.0 if plan.image.scaling[0] > 0 else -1.0
    regions, start, blanks = [], 0, BlankVolumes(len(plan.kept))
    for part in parcels.parts(most):
        stop = start + len(part.voxels)
        values = plan.image.read_voxels(part.voxels, plan.censoring.stored(plan.kept))
        blanks.see(values, valid[start:stop])
        values, part_valid = _cleaned(plan, values, valid[start:stop], settings)
        valid[start:stop], start = part_valid, stop
        for label, span in part.spans().items():
            good = part_valid[span]
            if good.any():
                own = values[:, span] if good.all() else values[:, span][:, good]
                series = standardise(own, settings.centering, sign)
                regions.append((label, part.voxels[span][good], series))
    return regions, valid, blanks.found()


def _without_blank(plan: ScanPlan, is_blank: Array, settings: ExtractSettings) -> ScanPlan:
    """Return a plan with these volumes censored too. Raise `VoxfcError` if too few are left."""
    kept, regressors = plan.kept[~is_blank], plan.confounds.regressors[~is_blank]
    varying = regressors[:, (regressors != regressors[:1]).any(axis=0)]
    confounds, blank = replace(plan.confounds, kept=kept, regressors=varying), plan.kept[is_blank]
    is_too_short_to_filter = settings.filters and np.ptp(kept) + 1 < MIN_VOLUMES_TO_FILTER
    if len(kept) < _fewest_volumes(confounds) or is_too_short_to_filter:
        raise VoxfcError(
            f"{plan.image.path} holds no data in {len(blank)} of the {len(plan.kept)} volumes in "
            "use, and the rest are too few. Get a whole copy of it, or leave this scan out."
        )
    return replace(plan, confounds=confounds, blank=tuple(blank.tolist()))


def read_scan(
    plan: ScanPlan, parcels: Parcels, settings: ExtractSettings
) -> tuple[ScanPlan, list[RegionVoxels], Array]:
    """Read, clean and standardise the voxel series of each region.

    A scan that turns out to have blank volumes is read a second time, with those censored.

    Args:
        plan: The scan, from `plan_scan`.
        parcels: The atlas's regions on the scan's grid.
        settings: How to clean and centre the series.

    Returns:
        The plan as it was carried out. Then for each region that has a valid voxel: its label, its
        valid voxels, and their series as voxels × kept volumes with a mean square of 1. Then
        whether each of `parcels.voxels` is valid.
    """
    done = _with_global_signal(plan)
    regions, valid, is_blank = _read_regions(done, parcels, settings)
    if is_blank.any():
        done = _with_global_signal(_without_blank(plan, is_blank, settings))
        regions, valid, _ = _read_regions(done, parcels, settings)
    return done, regions, valid


def spheres_outside_brain(
    plan: ScanPlan, atlas: Atlas, parcels: Parcels, labels: list[int]
) -> list[str]:
    """Return a warning if any spheres among these regions lie mostly outside a scan's brain."""
    if not (spheres := [label for label in labels if label in atlas.spheres]):
        return []
    brain = brain_voxels(plan.image, plan.mask, plan.censoring.stored(plan.kept))[0]
    is_brain, spans = np.isin(parcels.voxels, brain), parcels.spans()
    outside = []
    for label in spheres:
        in_view = 1 - parcels.beyond_view.get(label, 0)
        # One that has no voxel left may have lost them to an earlier atlas.
        if in_view * (is_brain[spans[label]].mean() if label in spans else 1) < 0.5:
            outside.append(atlas.names[label])
    if not outside or not len(brain):
        return []
    return [
        f"{counted(len(outside), 'sphere')} mostly outside the brain in {plan.image.path.name}: "
        f"{some(outside)}. Give x, y and z in mm in the scans' space, not as voxel indices, or "
        "remove those rows."
    ]


def has_data_elsewhere(plan: ScanPlan, parcels: Parcels) -> bool:
    """Return whether a voxel varies in the regions not chosen, so that scan and atlas overlap."""
    if parcels.elsewhere is None or not len(parcels.elsewhere):
        return False
    ends = plan.censoring.stored(plan.kept[[0, -1]])
    first, last = plan.image.read_voxels(parcels.elsewhere, ends)
    return bool((np.isfinite(first) & np.isfinite(last) & (first != last)).any())
