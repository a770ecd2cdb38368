"""Drawing voxel series: from the paper's model, or on a lattice with other kinds of local noise."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.distance import cdist

from voxfc_cli.arrays import Array

VOXEL_MM = 3.0


def autoregress(noise: Array, phi: Array | float) -> Array:
    """Turn white noise into a stationary AR(1) series of the same variance, in place.

    Args:
        noise: White noise with the volumes along its first axis.
        phi: The lag-one correlation: a number, or an array that broadcasts against one volume.
    """
    noise[1:] *= np.sqrt(1 - np.square(phi)).astype(noise.dtype)
    for volume in range(1, len(noise)):
        noise[volume] += phi * noise[volume - 1]
    return noise


def deviated(rho: Array, deviation: Array) -> Array:
    """Return ρ moved by about `deviation` on the logit scale, in a way that keeps its mean.

    >>> deviated(np.array([0.8, 0.8]), np.array([-9, 9])).round(2).tolist()
    [0.62, 0.98]
    """
    return np.asarray(rho + (1 - rho**2) * np.clip(deviation, -1, 1) / 2)


def correlated_pair(rho: Array, volumes: int, rng: np.random.Generator) -> Array:
    """Draw two white signals of unit variance for each participant, with their correlation `rho`.

    Returns:
        The signals, as 2 × participants × volumes.
    """
    first, other = rng.standard_normal((2, len(rho), volumes))
    return np.stack([first, rho[:, None] * first + np.sqrt(1 - rho**2)[:, None] * other])


def draw_region(signal: Array, coordinates: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Draw one region's voxels from the paper's model.

    A voxel is λ times the regional signal, plus a field with covariance σ² exp(−h/ψ) φ^|lag| at
    distance h, plus white noise of variance τ².

    Args:
        signal: The regional signal with unit variance, as participants × volumes.
        coordinates: Voxels × 3, in the unit of ψ.
        theta: (λ², σ², τ², ψ, φ), as one row for all participants or a row for each.
        rng: The source of the noise.

    Returns:
        The series, as participants × volumes × voxels.
    """
    lambda2, sigma2, tau2, psi, phi = np.atleast_2d(theta).T[:, :, None, None]
    people, volumes = signal.shape
    roots = np.linalg.cholesky(np.exp(-cdist(coordinates, coordinates) / psi)) * np.sqrt(sigma2)
    field = autoregress(rng.standard_normal((volumes, people, len(coordinates))), phi[:, 0])
    values = field.transpose(1, 0, 2) @ roots.transpose(0, 2, 1)
    values += np.sqrt(tau2) * rng.standard_normal(values.shape)
    values += np.sqrt(lambda2) * signal[:, :, None]
    return values


@dataclass(frozen=True)
class Lattice:
    """Two compact regions of 3 mm voxels, with local noise of a chosen shape."""

    kernel: Literal["gaussian", "exponential", "matern-3/2", "matern-5/2"] = "gaussian"
    width_mm: float = 4.0  # for gaussian, the FWHM of the smoothing; else the kernel's range
    signal: float = 0.3  # the regional signal's share of a voxel's variance
    white: float = 0.1  # the share of the noise that is white
    phi: float = 0.3  # the lag-one correlation of the noise that is not white
    touching: bool = True  # the regions share a border, which the noise crosses

    def correlation(self, distance: Array) -> Array:
        """Return the correlation of the local noise at these distances in mm."""
        h = distance / self.width_mm
        if self.kernel == "gaussian":
            return np.exp(-2 * np.log(2) * h**2)
        if self.kernel == "exponential":
            return np.exp(-h)
        if self.kernel == "matern-3/2":
            return (1 + np.sqrt(3) * h) * np.exp(-np.sqrt(3) * h)
        return (1 + np.sqrt(5) * h + 5 * h**2 / 3) * np.exp(-np.sqrt(5) * h)

    def draw(
        self, signals: Array, voxels: int, noise: Array, rng: np.random.Generator
    ) -> tuple[list[Array], list[Array]]:
        """Draw the voxels of both regions.

        Args:
            signals: The regional signals with unit variance, as 2 × participants × volumes.
            voxels: The number of voxels in each region.
            noise: A factor on each participant's noise variance.
            rng: The source of the noise.

        Returns:
            Each region's coordinates as voxels × 3 in mm, and each region's series as
            participants × volumes × voxels.
        """
        side = int(np.ceil(voxels ** (1 / 3) - 1e-9))
        cube = VOXEL_MM * np.argwhere(np.ones((side, side, side)))[:voxels]
        shift = np.ptp(cube[:, 0]) + VOXEL_MM if self.touching else 1e4
        coordinates = [cube, cube + np.array([shift, 0, 0])]
        both = np.vstack(coordinates)
        values, vectors = np.linalg.eigh(self.correlation(cdist(both, both)))
        root = vectors * np.sqrt(np.maximum(values, 0) * (1 - self.white))
        _, people, volumes = signals.shape
        field = autoregress(rng.standard_normal((volumes, people, len(both))), self.phi)
        series = field.transpose(1, 0, 2) @ root.T
        if self.white:
            series += np.sqrt(self.white) * rng.standard_normal(series.shape)
        series *= np.sqrt((1 - self.signal) * noise)[:, None, None]
        regions = np.sqrt(self.signal) * signals[..., None] + np.split(series, 2, axis=2)
        return coordinates, list(regions)
