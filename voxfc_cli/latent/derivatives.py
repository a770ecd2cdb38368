"""Arithmetic that carries the first two derivatives in one variable along with each value.

Each array is 3 × any shape, and holds f, f′ and f″ along its first axis. This is forward-mode
differentiation to second order.
"""

import numpy as np

from voxfc_cli.arrays import Array


def powers(x: float, count: int) -> Array:
    """Return the first `count` powers of x, from x⁰, with their derivatives, as 3 × count.

    >>> powers(2.0, 4)[:, 3].tolist()
    [8.0, 12.0, 12.0]
    """
    k = np.arange(count)
    result = np.zeros((3, count))
    result[0] = x**k
    result[1, 1:] = k[1:] * result[0, :-1]
    result[2, 1:] = k[1:] * result[1, :-1]
    return result


def plus(constant: Array | float, a: Array) -> Array:
    """Return constant + a with its derivatives. The constant has no axis of derivatives."""
    return np.stack([constant + a[0], a[1], a[2]])


def product(a: Array, b: Array) -> Array:
    """Return a · b with its derivatives."""
    return np.stack(
        [a[0] * b[0], a[1] * b[0] + a[0] * b[1], a[2] * b[0] + 2 * a[1] * b[1] + a[0] * b[2]]
    )


def quotient(a: Array, b: Array) -> Array:
    """Return a/b with its derivatives."""
    value = a[0] / b[0]
    slope = (a[1] - value * b[1]) / b[0]
    return np.stack([value, slope, (a[2] - 2 * slope * b[1] - value * b[2]) / b[0]])


def log(a: Array) -> Array:
    """Return log a with its derivatives."""
    slope = a[1] / a[0]
    return np.stack([np.log(a[0]), slope, a[2] / a[0] - slope**2])
