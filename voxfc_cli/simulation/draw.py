"""Voxel series drawn from the paper's model."""

import numpy as np
from scipy.spatial.distance import cdist

from voxfc_cli.model import Array


def autoregress(noise: Array, phi: Array | float) -> Array:
    """Turn white noise into a stationary AR(1) along its first axis, in place."""
    noise[1:] *= np.sqrt(1 - np.square(phi)).astype(noise.dtype)
    for volume in range(1, len(noise)):
        noise[volume] += phi * noise[volume - 1]
    return noise


def deviated(rho: Array, deviation: Array) -> Array:
    """ρ moved by about this much on the logit scale, in a way that keeps its mean.

    >>> deviated(np.array([0.8, 0.8]), np.array([-9, 9])).round(2).tolist()
    [0.62, 0.98]
    """
    return np.asarray(rho + (1 - rho**2) * np.clip(deviation, -1, 1) / 2)


def correlated_pair(rho: Array, volumes: int, rng: np.random.Generator) -> Array:
    """Two unit-variance white signals per participant: 2 × participants × volumes."""
    first, other = rng.standard_normal((2, len(rho), volumes))
    return np.stack([first, rho[:, None] * first + np.sqrt(1 - rho**2)[:, None] * other])


def draw_region(signal: Array, coordinates: Array, theta: Array, rng: np.random.Generator) -> Array:
    """Participants × volumes × voxels, around a unit-variance regional signal.

    `theta` is (λ², σ², τ², ψ, φ): one row for all participants, or a row for each.
    """
    lambda2, sigma2, tau2, psi, phi = np.atleast_2d(theta).T[:, :, None, None]
    people, volumes = signal.shape
    roots = np.linalg.cholesky(np.exp(-cdist(coordinates, coordinates) / psi)) * np.sqrt(sigma2)
    field = autoregress(rng.standard_normal((volumes, people, len(coordinates))), phi[:, 0])
    values = field.transpose(1, 0, 2) @ roots.transpose(0, 2, 1)
    values += np.sqrt(tau2) * rng.standard_normal(values.shape)
    values += np.sqrt(lambda2) * signal[:, :, None]
    return values
