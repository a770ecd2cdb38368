"""The paper's formulas, and `disattenuated`'s, with every matrix dense. Nothing here uses voxfc.

θ is (λ², σ², τ², ψ, φ), and a scan is a volumes × voxels array.
"""

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import cdist


def spatial(theta, coordinates):
    return np.exp(-cdist(coordinates, coordinates) / theta[3])


def temporal(phi, indices, centered=False):
    """R_t, or its restriction to the contrasts of `contrasts`."""
    correlation = phi ** np.abs(np.subtract.outer(indices, indices))
    q = contrasts(len(indices), centered)
    restricted = q.T @ correlation @ q
    return restricted / restricted.diagonal().mean()


def contrasts(volumes, centered):
    return linalg.null_space(np.ones((1, volumes))) if centered else np.eye(volumes)


def sigma(theta, coordinates, r_t):
    """The covariance of one scan."""
    n, rows = len(coordinates), len(r_t)
    result = np.kron(theta[1] * r_t, spatial(theta, coordinates))
    blocks = result.reshape(rows, n, rows, n)
    blocks[np.arange(rows), :, np.arange(rows)] += theta[0] + theta[2] * np.eye(n)
    return result


def inflation(phi, volumes):
    """The paper's closed form of m(φ, T)."""
    r, t = phi**2, volumes
    tail = 2 * r * (1 - t * r ** (t - 1) + (t - 1) * r**t) / (t * (1 - r) ** 2)
    return 1 + 2 * r * (1 - r ** (t - 1)) / (1 - r) - tail


def omega(thetas, coordinates, m):
    """Ω, in its nine terms."""
    (l1, s1, t1, *_), (l2, s2, t2, *_) = thetas
    r1, r2 = map(spatial, thetas, coordinates)
    j1, j2, i1, i2 = np.ones_like(r1), np.ones_like(r2), np.eye(len(r1)), np.eye(len(r2))
    return (
        l1 * l2 * np.kron(j1, j2)
        + l1 * s2 * np.kron(j1, r2)
        + l1 * t2 * np.kron(j1, i2)
        + l2 * s1 * np.kron(r1, j2)
        + s1 * s2 * m * np.kron(r1, r2)
        + s1 * t2 * np.kron(r1, i2)
        + l2 * t1 * np.kron(i1, j2)
        + s2 * t1 * np.kron(i1, r2)
        + t1 * t2 * np.kron(i1, i2)
    )


def cross_products(first, second):
    """Y of each participant, from participants × volumes × voxels arrays."""
    return (first.transpose(0, 2, 1) @ second).reshape(len(first), -1) / first.shape[1]


def normal_deviance(covariance, rows):
    """−2 log L of rows that share one covariance, which is factorised once."""
    root = linalg.cholesky(covariance, lower=True, check_finite=False)
    whitened = linalg.solve_triangular(root, rows.T, lower=True, check_finite=False)
    log_det = 2 * np.log(root.diagonal()).sum()
    return len(rows) * log_det + np.square(whitened).sum() + rows.size * np.log(2 * np.pi)


def step_two_deviance(beta, design, y, thetas, noise, volumes):
    """−2 log L of Theorem 1's distribution, factorising once per distinct row of the design."""
    distinct, which = np.unique(design, axis=0, return_inverse=True)
    means = np.tanh(distinct @ beta / 2) * np.sqrt(thetas[0][0] * thetas[1][0])
    return sum(
        normal_deviance((mu**2 + noise) / volumes, y[which.ravel() == k] - mu)
        for k, mu in enumerate(means)
    )


def _theta(point):
    signal, noise, log_psi, phi = point
    return signal, (1 - signal) * (1 - noise), (1 - signal) * noise, np.exp(log_psi), phi


def fit_step_one(series, coordinates, analytic=False):
    """θ̂ by L-BFGS-B. The paper gives no derivatives; `analytic` supplies dense ones."""
    rows, indices = series.reshape(len(series), -1), np.arange(series.shape[1])

    def covariance(point):
        return sigma(_theta(point), coordinates, temporal(point[3], indices))

    def value(point):
        return normal_deviance(covariance(point), rows) / rows.size

    def value_and_gradient(point):
        theta, root = _theta(point), linalg.cholesky(covariance(point), lower=True)
        lower = linalg.lapack.dpotri(root, lower=True)[0]
        inverse = lower + np.tril(lower, -1).T
        solved = rows @ inverse
        weights = (len(rows) * inverse - solved.T @ solved).reshape(*series.shape[1:] * 2)
        r_t, r_s = temporal(theta[4], indices), spatial(theta, coordinates)
        lags = np.abs(np.subtract.outer(indices, indices))
        slope = lags * theta[4] ** np.maximum(lags - 1, 0)
        white, field, lagged = np.tensordot([lags == 0, r_t, slope], weights, ((1, 2), (0, 2)))
        shares = np.array([white.sum(), np.vdot(field, r_s), white.trace()])
        gradient = [
            shares @ (1, point[1] - 1, -point[1]),
            shares @ (0, -1, 1) * (1 - point[0]),
            theta[1] * np.vdot(field, -r_s * np.log(r_s)),
            theta[1] * np.vdot(lagged, r_s),
        ]
        total = 2 * len(rows) * np.log(root.diagonal()).sum() + np.vdot(rows, solved)
        return total / rows.size, np.array(gradient) / rows.size

    found = optimize.minimize(
        value_and_gradient if analytic else value,
        [1 / 3, 0.5, 0.0, 0.5],
        jac=analytic or None,
        method="L-BFGS-B",
        bounds=[(1e-4, 0.99), (1e-4, 0.99), (-4, 6), (0, 0.99)],
        options={"ftol": 1e-12, "gtol": 1e-6},
    )
    return _theta(found.x)


def fit_both_steps(series, coordinates, design, analytic=False):
    """β̂ and both regions' θ̂."""
    thetas = [fit_step_one(*region, analytic) for region in zip(series, coordinates, strict=True)]
    volumes = series[0].shape[1]
    noise = omega(thetas, coordinates, inflation((thetas[0][4] + thetas[1][4]) / 2, volumes))
    y = cross_products(*series)
    found = optimize.minimize(
        lambda beta: step_two_deviance(beta, design, y, thetas, noise, volumes) / len(y),
        np.zeros(design.shape[1]),
        method="L-BFGS-B",
        jac="3-point",
        options={"ftol": 1e-13},
    )
    return found.x, thetas


def far_pair_statistics(regions, coordinates, distance):
    """c and s of two regions' volumes × voxels, from the voxel × voxel matrices."""
    centred = [z - z.mean(axis=0) for z in regions]

    def over(volumes):
        z = [region[volumes] for region in centred]

        def g(a, b):
            return (z[a].T @ z[b])[cdist(coordinates[a], coordinates[b]) > distance + 0.01].mean()

        v = [np.sum(region.mean(axis=1) ** 2) for region in z]
        s = np.sqrt(max(g(0, 0) / v[0], 0) * max(g(1, 1) / v[1], 0))
        return np.array([g(0, 1) / np.sqrt(v[0] * v[1]), s])

    half = len(regions[0]) // 2
    return 2 * over(slice(None)) - (over(slice(half)) + over(slice(half, None))) / 2


def disattenuated(c, s, design):
    """The root of Σ x w (c − sρ)."""

    def equation(beta):
        rho = np.tanh(design @ beta / 2)
        return design.T @ (
            (1 - rho**2) / (1 - min(s.mean(), 0.99) ** 2 * rho**2) ** 2 * (c - s * rho)
        )

    start = np.linalg.lstsq(design, 2 * c, rcond=None)[0]
    return optimize.root(equation, start, tol=1e-12).x
