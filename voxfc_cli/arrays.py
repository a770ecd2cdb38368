"""The type of the arrays that the statistics work on, and checking those that a caller gives."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError

Array = NDArray[Any]


def as_numbers(given: object, name: str, axes: str) -> Array:
    """Return a caller's value as an array of real numbers, with NaN for any that are masked.

    Args:
        given: An array, or anything that numpy makes one of.
        name: What messages call it.
        axes: The axes that it must have, as in "volumes × voxels".
    """
    remedy = f"Give an array of numbers, as {axes}."
    try:
        values = np.asarray(given)
    except (TypeError, ValueError):
        raise VoxfcError(f"{name} cannot be made into one array. {remedy}") from None
    if values.dtype.kind not in "iuf":
        raise VoxfcError(f"{name}: this {type(given).__name__} holds no real numbers. {remedy}")
    if values.ndim != len(axes.split("×")) or not values.size:
        raise VoxfcError(f"{name}: the shape is {values.shape}. {remedy}")
    return np.where(given.mask, np.nan, values) if isinstance(given, np.ma.MaskedArray) else values
