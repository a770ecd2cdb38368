"""The AR(1) correlation of the volumes that a scan keeps."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from voxfc_cli.arrays import Array


@dataclass(frozen=True)
class Timing:
    """The time indices kept, and whether each voxel's mean over them was removed.

    >>> Timing.of([10, 11, 13], centered=True)
    Timing(indices=(0, 1, 3), centered=True)
    """

    indices: tuple[int, ...]
    centered: bool

    @classmethod
    def of(cls, indices: Array | list[int] | range, centered: bool) -> "Timing":
        """Count from the first volume, so that scans with the same gaps compare equal."""
        kept = np.asarray(indices)
        return cls(tuple((kept - kept[0]).tolist()), centered)

    @property
    def dimension(self) -> int:
        """T′: the number of volumes, less one if the mean was removed."""
        return len(self.indices) - self.centered

    def lags(self) -> Array:
        """The distance in volumes between each two kept volumes."""
        return np.abs(np.subtract.outer(self.indices, self.indices))

    @cached_property
    def pairs_by_lag(self) -> Array:
        """How many ordered pairs of kept volumes lie each lag apart: 1ᵀR_t1 as a polynomial in φ.

        >>> Timing.of([0, 1, 3], centered=True).pairs_by_lag.tolist()
        [3.0, 2.0, 2.0, 2.0]
        """
        kept = np.bincount(self.indices).astype(float)
        pairs = 2 * np.correlate(kept, kept, "full")[len(kept) - 1 :]
        pairs[0] /= 2
        return pairs

    def inflation(self, phi: Array) -> Array:
        """m = tr(R̃²)/T′ at each φ, from polynomials in φ and so without any T × T matrix."""
        trace, trace_of_square = _trace_polynomials(self)
        polyval = np.polynomial.polynomial.polyval
        return self.dimension * polyval(phi, trace_of_square) / polyval(phi, trace) ** 2


@lru_cache(maxsize=256)
def _trace_polynomials(timing: Timing) -> tuple[Array, Array]:
    """Coefficients, in φ, of tr(QᵀRQ) and tr((QᵀRQ)²)."""
    count, span = len(timing.indices), timing.indices[-1] + 1
    per_row = np.stack([np.bincount(row, minlength=span) for row in timing.lags()]).astype(float)
    total = per_row.sum(axis=0)
    trace, square = np.zeros(span), np.zeros(2 * span - 1)
    trace[0], square[::2] = count, total
    if timing.centered:
        powers = np.add.outer(np.arange(span), np.arange(span)).ravel()
        squared_row_sums = np.bincount(powers, (per_row.T @ per_row).ravel())
        trace -= total / count
        square += np.convolve(total, total) / count**2 - 2 * squared_row_sums / count
    return trace, square


@lru_cache(maxsize=16)
def _mean_free_basis(count: int) -> Array:
    """Q: orthonormal cosines, each orthogonal to the constant."""
    angles = np.outer(np.arange(count) + 0.5, np.arange(1, count)) * np.pi / count
    return np.sqrt(2 / count) * np.cos(angles)


class TimeBasis:
    """R̃ = U diag(d) Uᵀ at one φ, with its derivatives in φ expressed in that basis."""

    def __init__(self, timing: Timing, phi: float) -> None:
        self._lags, self._phi = timing.lags(), phi
        correlation = self._kernel(0)
        if timing.centered:
            basis = _mean_free_basis(len(timing.indices))
            values, vectors = np.linalg.eigh(basis.T @ correlation @ basis)
            vectors = basis @ vectors
        else:
            values, vectors = np.linalg.eigh(correlation)
        self._scale = values.mean()
        self.values: Array = values / self._scale
        self.vectors: Array = vectors

    def _kernel(self, order: int) -> Array:
        """The derivative of φ^lag of the given order."""
        lag = np.arange(self._lags.max() + 1)
        factor = (1, lag, lag * (lag - 1))[order]
        return (factor * self._phi ** np.maximum(lag - order, 0))[self._lags]

    @cached_property
    def derivatives(self) -> tuple[Array, Array]:
        """Uᵀ(∂R̃/∂φ)U and Uᵀ(∂²R̃/∂φ²)U, allowing for R̃'s division by its mean diagonal."""
        first, second = (
            self.vectors.T @ self._kernel(order) @ self.vectors / self._scale for order in (1, 2)
        )
        growth, acceleration = first.diagonal().mean(), second.diagonal().mean()
        first -= np.diag(growth * self.values)
        second -= 2 * growth * first + np.diag(acceleration * self.values)
        return first, second
