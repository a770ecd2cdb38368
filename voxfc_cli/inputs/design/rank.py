"""Whether a design matrix determines its coefficients."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.design.size import MAX_COLUMNS

FAR_FROM_ZERO = 1e6  # standard deviations


def _null_space(x: NDArray[Any]) -> NDArray[Any]:
    _, values, vectors = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), False)
    return vectors[values < 1e-8 * values[0]]


def check_rank(x: NDArray[Any], names: list[str], source: object, unit: str) -> None:
    """`unit` is what to call a row."""
    if x.shape[1] > MAX_COLUMNS or len(x) <= x.shape[1]:
        raise VoxfcError(
            f"The formula has {counted(x.shape[1], 'coefficient')} for "
            f"{counted(len(x), unit)} of {source}. It needs more {unit}s than "
            f"coefficients, and at most {MAX_COLUMNS} of those. Simplify it or add participants."
        )
    null = _null_space(x)
    if len(null):
        involved = np.abs(null).max(axis=0) > 1e-6
        aliased = [name for name, is_in in zip(names, involved, strict=True) if is_in]
        spread = x.std(axis=0)
        varying = involved & (spread > 1e-13 * np.abs(x).max(axis=0))
        offset = np.where(varying, np.abs(x.mean(axis=0)) / np.maximum(spread, 1e-300), 0)
        is_offset = bool(offset.max() > 30)  # as calendar years are, whose cubes look alike
        if offset.max() > FAR_FROM_ZERO:
            name = names[offset.argmax()]
            raise VoxfcError(
                f"In {source} the values of {name} differ so little for their size that it "
                "cannot be told from a constant. Take its mean out: write "
                f"center({name if name.isidentifier() else 'COLUMN'}) in the formula."
            )
        raise VoxfcError(
            f"In {source} the terms {some(aliased, 12)} are aliased: one follows from the others, "
            f"so their effects cannot be told apart (rank {x.shape[1] - len(null)} of "
            f"{x.shape[1]}). Remove one of them from the formula"
            + ", or center() a column whose powers or products these are" * is_offset
            + "."
        )
