"""A quantity with its first two derivatives in one variable, stacked along the first axis."""

import numpy as np

from voxfc_cli.arrays import Array


def powers(x: float, count: int) -> Array:
    """x⁰ up to the power `count` − 1.

    >>> powers(2.0, 4)[:, 3].tolist()
    [8.0, 12.0, 12.0]
    """
    k = np.arange(count)
    jet = np.zeros((3, count))
    jet[0] = x**k
    jet[1, 1:] = k[1:] * jet[0, :-1]
    jet[2, 1:] = k[1:] * jet[1, :-1]
    return jet


def plus(constant: Array | float, a: Array) -> Array:
    return np.stack([constant + a[0], a[1], a[2]])


def product(a: Array, b: Array) -> Array:
    return np.stack(
        [a[0] * b[0], a[1] * b[0] + a[0] * b[1], a[2] * b[0] + 2 * a[1] * b[1] + a[0] * b[2]]
    )


def quotient(a: Array, b: Array) -> Array:
    value = a[0] / b[0]
    slope = (a[1] - value * b[1]) / b[0]
    return np.stack([value, slope, (a[2] - 2 * slope * b[1] - value * b[2]) / b[0]])


def log(a: Array) -> Array:
    slope = a[1] / a[0]
    return np.stack([np.log(a[0]), slope, a[2] / a[0] - slope**2])
