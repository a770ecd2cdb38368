"""Which of a scan's voxels are brain, and their mean series, which is the global signal."""

import math
from dataclasses import replace

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.voxels import holds_data
from voxfc_cli.inputs.images.base import Image, SurfaceImage
from voxfc_cli.inputs.images.formats import AnyImage

SAMPLED_VOLUMES = 12
LEAST_BRIGHTNESS = 0.1  # of the brain's, which is taken to be the 98th percentile of the voxels
LEAST_MEAN_IN_SDS = 5  # a scan whose voxels' means were removed stays far under this
VALUES_AT_ONCE = 50_000_000


def in_mask(mask: AnyImage, voxels: Array) -> Array:
    """Return whether each of these voxels is in the mask."""
    if isinstance(mask, Image):
        return np.asarray(mask.read_volume().ravel()[voxels] > 0)
    return np.asarray(mask.read_map(voxels) > 0)


def brain_voxels(image: AnyImage, mask: AnyImage | None, volumes: Array) -> tuple[Array, Array]:
    """Find a scan's brain voxels, from a few of these volumes.

    They are those in the mask that vary. A volume with no mask that has kept its brightness also
    loses its dark voxels, which are the noise around the head.

    Returns:
        The voxels as `image.grid` numbers them, and each one's mean as it is stored.
    """
    voxels = np.arange(np.prod(image.grid.shape))
    if mask is not None:
        voxels = voxels[in_mask(mask, voxels)]
    sample = volumes[:: math.ceil(len(volumes) / SAMPLED_VOLUMES)]
    values = image.read_voxels(voxels, sample)
    varies = holds_data(values)
    voxels, values = voxels[varies], values[:, varies].astype(float)
    means = values.mean(axis=0)
    if mask is not None or not isinstance(image, Image) or not len(voxels):
        return voxels, means
    slope, intercept = image.scaling
    brightness = means * slope + intercept
    level = np.percentile(brightness, 98)
    is_bright = brightness >= min(LEAST_BRIGHTNESS * level, level)
    if level < LEAST_MEAN_IN_SDS * abs(slope) * np.median(values[:, is_bright].std(axis=0)):
        return voxels, means
    return voxels[is_bright], means[is_bright]


def global_signal(image: AnyImage, mask: AnyImage | None, volumes: Array) -> tuple[Array, int]:
    """Return the brain's mean in each of these volumes, less a constant, and its number of voxels.

    On a surface the mean is of all that the file holds, whatever the atlas covers.
    """
    if isinstance(image, SurfaceImage):
        image = replace(image, atlas_surface=None)
        if isinstance(mask, SurfaceImage):
            mask = replace(mask, atlas_surface=image.grid)
    voxels, means = brain_voxels(image, mask, volumes)
    if not len(voxels):
        return np.zeros(len(volumes)), 0
    parts, signal = math.ceil(len(volumes) * len(voxels) / VALUES_AT_ONCE), []
    for part in np.array_split(volumes, min(parts, len(volumes))):
        for values in image.read_voxels(voxels, part):
            changes = values - means  # so that a voxel with a gap does not move the mean
            signal.append(changes[np.isfinite(changes)].sum() / len(voxels))
    return np.array(signal), len(voxels)
