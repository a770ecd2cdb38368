"""Step 1: the maximum-likelihood covariance of one region in one group.

The search runs over points (λ², s, log ψ, φ) with τ² = (1 − λ²) s, which turns the constraint on
the three variances into a bound on each coordinate. Real scans' fits have τ² = 0, so the faster
no-nugget likelihood is searched first. The general search runs if that does not settle the fit.
"""

from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import chain

import numpy as np
from scipy.linalg import lapack

from voxfc_cli.arrays import Array
from voxfc_cli.latent.likelihood import Theta, deviance, deviance_derivatives
from voxfc_cli.latent.newton import Box, Derivatives, Minimum, inverse_hessian, minimise
from voxfc_cli.latent.no_nugget import NoNuggetLikelihood, may_lack_nugget
from voxfc_cli.latent.region import RegionData

MAX_PHI = 0.995
MAX_SHARE = 1 - 1e-5
TOLERANCE = 1e-4
# With fewer participants than this, their spread says too little to give an SE.
MIN_FOR_SANDWICH = 5
PILOT_VOXELS = 36
PILOT_VALUES = 50_000
# Where an SE of (λ², s, log ψ, φ) exceeds these, the likelihood is flat and can have several peaks.
FLAT_BEYOND_SE = np.array([0.1, 0.1, 0.4, 0.1])
FIELD_GAIN = 14.0  # in deviance; see `_best_optimum`
VOLUMES_TO_RULE_OUT_A_FIELD = 1000
RIDGE_GAIN = 4.0  # in deviance
# In SEs. Fields far smoother than the kernel score more, and their likelihood has one peak.
DECISIVE_BOUNDARY_SCORE = 5.0
NO_NUGGET_MIN_PRODUCTS = 3_000_000
NO_NUGGET_MIN_VOXELS = 40


@dataclass(frozen=True)
class CovarianceFit:
    """The result of Step 1 for one region in one group.

    Attributes:
        theta: The estimate of θ.
        se: The five standard errors, in the order and units of θ. NaN for a parameter at a bound.
        se_kind: "sandwich" if they come from the influences, or "model" if from the Hessian.
        influence: How far each participant moves θ, as participants × 5. Each column sums to 0.
        loglik: The log-likelihood at θ.
        converged: Whether the search that gave θ converged.
        at_bound: The names of the parameters that are at a bound.
        evaluations: How many times that search evaluated every scan's likelihood.
    """

    theta: Theta
    se: Array
    se_kind: str
    influence: Array
    loglik: float
    converged: bool
    at_bound: tuple[str, ...]
    evaluations: int


def to_theta(point: Array) -> Theta:
    """Return θ for a point (λ², s, log ψ, φ)."""
    signal, s, log_psi, phi = map(float, point)
    rest = 1 - signal
    return Theta(signal, rest * (1 - s), rest * s, float(np.exp(log_psi)), phi)


def to_point(theta: Theta) -> Array:
    """Return the point (λ², s, log ψ, φ) for θ."""
    s = theta.tau2 / (theta.sigma2 + theta.tau2)
    return np.array([theta.lambda2, s, np.log(theta.psi_mm), theta.phi])


def jacobian(point: Array) -> Array:
    """Return ∂(λ², σ², τ², log ψ, φ)/∂(λ², s, log ψ, φ), as 5 × 4."""
    rest, s = 1 - point[0], point[1]
    return np.array(
        [[1, 0, 0, 0], [s - 1, -rest, 0, 0], [-s, rest, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    )


def search_box(distances: Array) -> Box:
    """Return the bounds and the longest steps for (λ², s, log ψ, φ).

    ψ runs from where neighbours are independent to where the region is all but uniform.

    Args:
        distances: The region's voxels × voxels, in mm.
    """
    nearest, widest = distances[distances > 0].min(), distances.max()
    return Box(
        lower=np.array([0, 0, np.log(nearest / 10), 0]),
        upper=np.array([MAX_SHARE, MAX_SHARE, np.log(widest * 1e4), MAX_PHI]),
        max_step=np.array([0.3, 0.3, 1.5, 0.3]),
    )


def _derivatives_at(point: Array, data: RegionData) -> Derivatives:
    """Return the deviance and its derivatives in (λ², s, log ψ, φ), by the chain rule."""
    found, j = deviance_derivatives(to_theta(point), data), jacobian(point)
    hessian = j.T @ found.hessian @ j
    gradient = found.gradients.sum(axis=0)
    hessian[[0, 1], [1, 0]] += gradient[1] - gradient[2]  # ∂²σ²/∂λ²∂s = 1 and ∂²τ²/∂λ²∂s = −1
    return Derivatives(found.value, found.gradients @ j, hessian, j.T @ found.fallback @ j)


def search(data: RegionData, start: Array, box: Box, tolerance: float = TOLERANCE) -> Minimum:
    """Return the local minimum of the deviance that is reached from one start."""
    return minimise(lambda point: _derivatives_at(point, data), start, box, tolerance)


def _pilot(data: RegionData) -> RegionData:
    """Return a small part of the data, which is quick to fit.

    Its voxels are a compact core for the short distances, and a scatter for the long ones.
    """
    order = np.argsort(data.distances[data.distances.sum(axis=0).argmin()], kind="stable")
    if len(order) > PILOT_VOXELS:
        core = 2 * PILOT_VOXELS // 3
        scatter = np.linspace(core, len(order) - 1, PILOT_VOXELS - core).astype(int)
        order = np.concatenate([order[:core], order[scatter]])
    per_scan = data.n_values / data.n_scans / data.n_voxels * len(order)
    return data.subset(order, int(np.ceil(PILOT_VALUES / per_scan)))


def _separable_grams(data: RegionData) -> Array:
    """Return the four n × n sums through which the data enter the separable likelihood.

    They are Σ z_t z_tᵀ, Σ (z_t z_t+1ᵀ + z_t+1 z_tᵀ), the Gram of each scan's two end volumes,
    and the Gram of those two volumes' sum. Four are enough because R_t⁻¹ is tridiagonal.
    """
    n = data.n_voxels
    whole, neighbours, ends, summed_ends = grams = np.zeros((4, n, n))
    for block in chain(*data.blocks.values()):
        z = block.values
        for gram, rows in (
            (whole, z),
            (neighbours, z[1:] + z[:-1]),
            (ends, z[[0, -1]]),
            (summed_ends, z[0] + z[-1]),
        ):
            flat = rows.reshape(-1, n)
            gram += flat.T @ flat
    neighbours -= 2 * whole - ends
    return grams


def _separable_point(data: RegionData, box: Box, tolerance: float) -> Array:
    """Return the best point with λ² = τ² = 0, where the covariance is the separable R̃ ⊗ R_s.

    On real scans this is often the answer. It is exact for uncensored scans of one length, and
    a good start otherwise. The deviance is minimised over φ for each log ψ.
    """
    from scipy.optimize import minimize_scalar  # most commands never get here

    grams, n = _separable_grams(data), data.n_voxels
    # LAPACK returns one triangle of the inverse, so the other's share moves into the Grams.
    grams = (grams * (2 - np.eye(n))).reshape(4, -1)
    centered = data.timings[0].centered
    rows = data.n_values / n
    volumes = rows / data.n_scans + centered
    best_phi: dict[float, float] = {}

    def terms_in_phi(phi: float, sums: list[float]) -> float:
        form = (1 + phi**2) * sums[0] - phi * sums[1] - phi**2 * sums[2]
        log_det = (volumes - 1) * np.log1p(-(phi**2))
        if centered:
            spread = volumes * (1 - phi) + 2 * phi
            mean = (1 + phi - 2 * phi * (1 - phi**volumes) / (volumes * (1 - phi))) / (1 - phi)
            scale = (volumes - mean) / (volumes - 1)
            form = scale * (form - phi**2 * (1 - phi) / spread * sums[3])
            log_det += np.log(spread / (1 + phi)) - (volumes - 1) * np.log(scale)
        return form / (1 - phi**2) + n * data.n_scans * log_det

    def profile_deviance(log_psi: float) -> float:
        factor, _ = lapack.dpotrf(np.exp(data.distances * -np.exp(-log_psi)).T, overwrite_a=True)
        log_det = 2 * np.log(factor.diagonal()).sum()
        sums = (grams @ lapack.dpotri(factor, overwrite_c=True)[0].T.ravel()).tolist()
        inner = minimize_scalar(
            terms_in_phi, bounds=(0, MAX_PHI), args=(sums,), options={"xatol": tolerance / 10}
        )
        best_phi[log_psi] = inner.x
        return rows * log_det + inner.fun

    bounds = box.lower[2], box.upper[2]
    log_psi = minimize_scalar(profile_deviance, bounds=bounds, options={"xatol": tolerance}).x
    return np.array([0, 0, log_psi, best_phi[log_psi]])


def _start(data: RegionData, box: Box) -> Array:
    """Return the general search's start, which is fitted to a small part of the data.

    That fit starts from the better of an interior and a separable guess. If it ends with
    λ² and s near 0, the separable fit to all the data is returned in its place.
    """
    pilot = _pilot(data)
    separable = _separable_point(pilot, box, 1e-2)
    interior = np.array([0.25, 0.4, np.log(data.distances.mean()), (separable[3] + 0.5) / 2])
    guess = min(separable, interior, key=lambda point: deviance(to_theta(point), pilot))
    if pilot.n_values == data.n_values:
        return guess
    point = search(pilot, guess, box, tolerance=0.05).point
    return point if point[:2].max() > 1e-3 else _separable_point(data, box, TOLERANCE / 3)


def _is_flat(found: Minimum) -> bool:
    """Return whether the likelihood is so flat at this optimum that other peaks are likely."""
    information = found.local.fallback + 1e-6 * np.eye(4)
    boundary_score = found.local.gradients[:, 1].sum() / np.sqrt(2 * information[1, 1])
    is_vague = (np.linalg.inv(information).diagonal() > FLAT_BEYOND_SE**2).any()
    return bool(boundary_score < DECISIVE_BOUNDARY_SCORE and is_vague)


def _no_nugget_saves_time(data: RegionData) -> bool:
    """Return whether the no-nugget likelihood is likely to be quicker than the general search.

    Its set-up does not pay where making the Gram matrices takes few products. Nor does it pay
    in a region of few voxels, if many short scans share each rotation in time.
    """
    if data.n_values * data.n_voxels < NO_NUGGET_MIN_PRODUCTS:
        return False
    rotated = sum(timing.dimension for timing in set(data.timings))
    return data.n_voxels >= NO_NUGGET_MIN_VOXELS or data.n_scans < rotated


def _no_nugget_optimum(data: RegionData, box: Box) -> Minimum | None:
    """Return the optimum with τ² = 0, or None unless its boundary score is decisive.

    The search gets near with the scans pooled, and ends on each scan's exact likelihood.
    """
    likelihood = NoNuggetLikelihood(data)
    held = Box(box.lower, box.upper * np.array([1, 0, 1, 1]), box.max_step)
    pooled = partial(likelihood.evaluate, pooled=True)
    near = minimise(pooled, likelihood.start(held), held, TOLERANCE)
    if not near.converged:
        return None
    found = minimise(likelihood.evaluate, near.evaluated, held, TOLERANCE)
    if not (found.converged and found.free[2]):
        return None
    score = likelihood.boundary_score(found.evaluated, found.local)
    return found if score > DECISIVE_BOUNDARY_SCORE else None


def _without_field(data: RegionData, box: Box) -> Minimum:
    """Return the best fit of a signal and white noise alone.

    Where there is no field, ψ and φ mean nothing, and a field that is uniform in space and white
    in time can take any share of the signal. A search then has no one place to end.
    """
    held = np.array([MAX_SHARE, box.lower[2], 0])
    lower, upper = np.append(box.lower[0], held), np.append(box.upper[0], held)
    return search(data, np.append(0.3, held), Box(lower, upper, box.max_step))


def _best_optimum(data: RegionData, box: Box) -> Minimum:
    """Return the general search's optimum.

    One search is enough unless it fails or the likelihood is flat. Then four more start from
    fields of long or short range, strong or weak, and the model without a field is fitted too.

    A field has three parameters, and chance alone seldom lowers the deviance by `FIELD_GAIN`, so
    a field that gains less is dropped. With few volumes a true field may gain less too, so this
    needs `VOLUMES_TO_RULE_OUT_A_FIELD`. A search that converged is preferred to one that still
    crawls along a ridge, unless that leads by `RIDGE_GAIN`. A near tie goes to the earlier search.
    """
    first = search(data, _start(data, box), box)
    if first.converged and not _is_flat(first):
        return first
    short, long = box.lower[2] + 1.5, np.log(5 * data.distances.max())
    starts = (
        [0.02, 0.4, long, 0.3],
        [0.3, 0.9, long, 0.7],
        [0.3, 0.1, short, 0.1],
        [0.3, 0.95, short, 0.9],
    )
    no_field = _without_field(data, box)
    found = [first, *(search(data, np.array(start), box) for start in starts), no_field]
    least = min(one.value for one in found)
    enough_volumes = data.n_values >= VOLUMES_TO_RULE_OUT_A_FIELD * data.n_voxels
    if no_field.converged and enough_volumes and no_field.value < least + FIELD_GAIN:
        return no_field
    eligible = [one for one in found if one.converged and one.value < least + RIDGE_GAIN] or found
    best = min(one.value for one in eligible)
    return next(one for one in eligible if one.value < best + 1e-3)


def fit_covariance(data: RegionData, participants: Array | None = None) -> CovarianceFit:
    """Fit a region's θ by maximum likelihood, which is restricted if the scans are centred.

    Args:
        data: The region in the scans of one group.
        participants: Each scan's participant, numbered from 0. By default each scan has its own.

    Returns:
        The fit, whether or not it converged.
    """
    box = search_box(data.distances)
    best = None
    if _no_nugget_saves_time(data):
        with suppress(np.linalg.LinAlgError):  # the general search needs no inverse of R_s
            best = _no_nugget_optimum(data, box) if may_lack_nugget(data) else None
    best = best or _best_optimum(data, box)
    theta = to_theta(best.point)
    j = jacobian(best.point)
    j[3] *= theta.psi_mm  # from log ψ to ψ
    inverse = inverse_hessian(best.local, best.free)
    scores = sum_by_participant(best.local.gradients, participants)
    count = len(scores)
    influence = -(scores - scores.mean(axis=0)) @ inverse @ j.T
    if count >= MIN_FOR_SANDWICH:
        kind, variance = "sandwich", np.square(influence).sum(axis=0) * count / (count - 1)
    else:
        kind, variance = "model", 2 * np.einsum("ab,bc,ac->a", j, inverse, j)
    signal_held, share_held, psi_held, phi_held = ~best.free
    field_held = (best.point[:2] >= MAX_SHARE).any()
    held = np.array([signal_held, field_held, share_held and theta.tau2 == 0, psi_held, phi_held])
    return CovarianceFit(
        theta=theta,
        se=np.where(held | (variance <= 0), np.nan, np.sqrt(np.abs(variance))),
        se_kind=kind,
        influence=influence,
        loglik=-best.value / 2,
        converged=best.converged,
        at_bound=tuple(name for name, is_held in zip(Theta._fields, held, strict=True) if is_held),
        evaluations=best.evaluations,
    )


def sum_by_participant(per_scan: Array, participants: Array | None) -> Array:
    """Return the sum of each participant's rows, from an array with a row for each scan.

    `participants` is as for `fit_covariance`.
    """
    if participants is None:
        return per_scan
    result = np.zeros((participants.max() + 1, *per_scan.shape[1:]))
    np.add.at(result, participants, per_scan)
    return result
