"""`api.connectivity`: one scan's summary from images or arrays, with no run folder."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial import KDTree

from voxfc_cli.arrays import Array, as_numbers
from voxfc_cli.checks.quality import describe_blank
from voxfc_cli.connectivity.faults import BlankVolumes
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES, Layout, ScanSummary, summarise
from voxfc_cli.connectivity.voxels import fewest_voxels, holds_data, standardise
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.atlases.base import Atlas
from voxfc_cli.inputs.atlases.choice import MAX_REGIONS, atlas_of, chosen_labels, parcels_on
from voxfc_cli.inputs.atlases.geometry import Geometry
from voxfc_cli.inputs.atlases.surface_atlas import SurfaceAtlas
from voxfc_cli.inputs.atlases.volume_atlas import read_volume_atlas
from voxfc_cli.inputs.images.formats import AnyImage, open_image
from voxfc_cli.inputs.images.nifti import from_nibabel
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.inputs.scans import (
    MIN_VOLUMES,
    RegionVoxels,
    plan_scan,
    read_scan,
    spheres_outside_brain,
)
from voxfc_cli.messages import say, warn
from voxfc_cli.settings import ExtractSettings

# The last scan's layout, by a key of its content. A cohort's scans then share one stencil.
_last_layout: dict[object, Layout] = {}


def _shared_layout(key: object, arrays: Sequence[Array], make: Callable[[], Layout]) -> Layout:
    key = key, tuple(values.tobytes() for values in arrays)
    if (layout := _last_layout.get(key)) is None:
        _last_layout.clear()
        layout = _last_layout[key] = make()
    return layout


def _summary(
    name: object,
    regions: list[RegionVoxels],
    n_volumes: int,
    layout: Layout,
    min_coverage: float,
    min_distances: Sequence[float] | None,
) -> ScanSummary:
    """Summarise the regions that have enough valid voxels, and name those that have not."""
    sizes = dict(zip(layout.labels.tolist(), layout.sizes.tolist(), strict=True))
    covered = [r for r in regions if len(r[1]) >= fewest_voxels(sizes[r[0]], min_coverage)]
    if not covered:
        raise VoxfcError(
            f"{name} has too few usable voxels in every region: the scan and the atlas do not "
            "overlap, or the voxels are constant, NaN or masked. Check that they share a space."
        )
    if lacking := sorted(sizes.keys() - {label for label, _, _ in covered}):
        warn(
            f"{name} has too few valid voxels in {counted(len(lacking), 'region')} "
            f"({some(lacking)}), whose series and correlations are NaN."
        )
    if min_distances is None and layout.affords_standard_distances:
        min_distances = STANDARD_DISTANCES
    elif min_distances is None:
        min_distances = () if layout.coordinates is None else STANDARD_DISTANCES[:1]
    return summarise(covered, n_volumes, layout, min_distances)


def is_image(given: object) -> bool:
    """Return whether this is a path or a nibabel image, and so no array."""
    return isinstance(given, str | PathLike | nib.filebasedimages.FileBasedImage)


def _path_of(given: object, role: str) -> Path:
    """Return the file of an image that is not a NIfTI image in memory."""
    if isinstance(given, nib.filebasedimages.FileBasedImage):
        raise VoxfcError(
            f"{role} is a {type(given).__name__}, and only NIfTI images are taken from memory. "
            "Give the path of its file."
        )
    if not isinstance(given, str | PathLike):
        raise VoxfcError(
            f"{role} is a {type(given).__name__}, and the scan is an image. Give a path or a "
            "nibabel image."
        )
    return Path(given)


def atlas_names(given: object) -> list[str]:
    """Return the atlases as --atlas would name them, which is not at all for an image in memory."""
    if isinstance(given, nib.Nifti1Pair):
        return []
    items = given if isinstance(given, list | tuple) else [given]
    return [str(_path_of(item, "atlas")) for item in items]


def _opened(given: object, role: str) -> AnyImage:
    if isinstance(given, nib.Nifti1Pair):
        return from_nibabel(given, role)
    return open_image(_path_of(given, role))


def of_images(
    bold: object,
    atlas_given: object,
    mask: object,
    settings: ExtractSettings,
    min_distances: Sequence[float] | None,
) -> ScanSummary:
    """Summarise a scan as `extract` does. Each image is a path or a nibabel NIfTI image."""
    atlas: Atlas
    if isinstance(atlas_given, nib.Nifti1Pair):
        label_image = from_nibabel(atlas_given, "atlas")
        atlas = read_volume_atlas(label_image.path, settings.first_table, label_image)
    else:
        atlas = atlas_of(settings)
    image, labels = _opened(bold, "bold"), chosen_labels(atlas, settings.roi)
    # Nothing here is filtered, so a made-up TR spares the caller a warning about the header's.
    scan = Scan("", "", "", image.path, mask=None, confounds=None, tr=1.0)
    mask_image = None if mask is None else _opened(mask, "mask")
    plan = plan_scan(scan, settings, atlas.placed, image, mask_image)
    for text in plan.warnings:
        warn(f"{image.path}: {text}.")
    parcels, warnings = parcels_on(plan.image.grid, atlas, labels)

    def new_layout() -> Layout:
        mesh = atlas.mesh if isinstance(atlas, SurfaceAtlas) else None
        for text in atlas.warnings + warnings + spheres_outside_brain(plan, atlas, parcels, labels):
            warn(text)
        if mesh and min_distances != ():
            say("Measuring distances along the surface. For roi-mean alone, give min_distance=[].")
        return Geometry(parcels.grid, parcels.voxels, parcels.labels, mesh).layout(labels)

    arrays = parcels.voxels, parcels.labels, np.array(labels)
    layout = _shared_layout(parcels.grid, arrays, new_layout)
    plan, regions, _ = read_scan(plan, parcels, settings)
    if plan.blank:
        warn(f"{image.path} has {describe_blank(plan.blank)}.")
    found = _summary(
        image.path, regions, len(plan.kept), layout, settings.min_coverage, min_distances
    )
    return replace(found, names={label: atlas.names[label] for label in labels})


def _layout_of(labels: Array, coordinates: Array | None) -> Layout:
    voxels = np.argsort(labels, kind="stable")[np.count_nonzero(labels == 0) :]
    known, sizes = np.unique(labels[voxels], return_counts=True)
    if coordinates is None:
        return Layout(known, sizes, voxels, None, np.zeros(1))
    steps = KDTree(coordinates[voxels]).query(coordinates[voxels], 2)[0][:, 1]
    if not steps.min() > 0:
        raise VoxfcError("Two voxels have the same coordinates. Give each its own x, y and z.")
    return Layout(known, sizes, voxels, coordinates[voxels], np.array([np.median(steps)]))


def of_arrays(
    series: object,
    labels: object,
    coordinates: object,
    settings: ExtractSettings,
    min_distances: Sequence[float] | None,
) -> ScanSummary:
    """Summarise volumes × voxels, given each voxel's label and perhaps its x, y and z in mm."""
    values = as_numbers(series, "The series", "volumes × voxels")[settings.discard :]
    numbers = as_numbers(labels, "The labels", "voxels")
    if values.shape[1] != len(numbers):
        raise VoxfcError(
            f"The series have {values.shape[1]:,} columns, and there are {len(numbers):,} labels. "
            "Give the series as volumes × voxels, and one label for each voxel."
        )
    blanks = BlankVolumes(len(values))
    blanks.see(values, numbers != 0)
    if (is_blank := blanks.found()).any():
        blank = (settings.discard + np.flatnonzero(is_blank)).tolist()
        warn(f"The scan has {describe_blank(blank)}.")
        values = values[~is_blank]
    if len(values) < MIN_VOLUMES:
        raise VoxfcError(f"The series keep {len(values)} volumes. Give at least {MIN_VOLUMES}.")
    is_label = np.isfinite(numbers) & (numbers >= 0) & (numbers < 2**31)
    if not (is_label & (numbers == np.rint(numbers))).all():
        raise VoxfcError("The labels are not all whole numbers. Give 1 or more, or 0 for none.")
    numbers = numbers.astype(np.int64)
    if not 0 < (count := len(np.unique(numbers[numbers > 0]))) <= MAX_REGIONS:
        raise VoxfcError(f"The labels name {count:,} regions. Give 1 to {MAX_REGIONS:,}.")

    points = None
    if coordinates is not None:
        points = as_numbers(coordinates, "coordinates", "voxels × 3").astype(float)
        if points.shape != (len(numbers), 3) or not np.isfinite(points).all():
            raise VoxfcError(
                f"coordinates has the shape {points.shape}, or is not finite. Give x, y and z in "
                f"mm for each of the {len(numbers):,} voxels."
            )
    elif min_distances:
        raise VoxfcError("min_distance needs to know where the voxels lie. Give coordinates.")

    arrays = [numbers] if points is None else [numbers, points]
    layout = _shared_layout("arrays", arrays, lambda: _layout_of(numbers, points))
    is_valid, regions = holds_data(values), []
    for label in layout.labels.tolist():
        if len(voxels := np.flatnonzero((numbers == label) & is_valid)):
            regions.append((label, voxels, standardise(values[:, voxels], "voxel")))
    if dropped := int(((numbers > 0) & ~is_valid).sum()):
        say(f"connectivity: {counted(dropped, 'voxel')} dropped as constant or not finite.")
    return _summary("The scan", regions, len(values), layout, settings.min_coverage, min_distances)
