"""The best fit with λ² = τ² = 0, from four Gram matrices. On real scans it is often the answer.

R_t⁻¹ is tridiagonal, so the data enter through sums over volumes, over neighbouring volumes and
over the two end volumes. The result is exact for uncensored scans of one length, and a good
start otherwise.

Step 1: the maximum-likelihood covariance of one region in one group.

The search runs over (λ², s, log ψ, φ) with τ² = (1 − λ²) s, which turns the constraint on the
three variance shares into a box.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from voxfc_cli.arrays import Array
from voxfc_cli.latent.likelihood import Theta, derivatives, deviance
from voxfc_cli.latent.newton import Box, Local, Minimum, inverse_on, minimise
from voxfc_cli.latent.no_nugget import Face, may_lie_on_face
from voxfc_cli.latent.region import RegionData


def _grams(data: RegionData) -> Array:
    n = data.n_voxels
    whole, neighbours, ends, summed_ends = grams = np.zeros((4, n, n))
    for _, block in data:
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


def fit_separable(
    data: RegionData, log_psi_bounds: tuple[float, float], max_phi: float, tolerance: float
) -> tuple[float, float]:
    """Return log ψ and φ."""
    from scipy.optimize import minimize_scalar  # most commands never get here

    grams, n = _grams(data), data.n_voxels
    # LAPACK returns one triangle of the inverse, so the other's share moves into the Grams.
    grams = (grams * (2 - np.eye(n))).reshape(4, -1)
    centered = next(iter(data.blocks)).centered
    rows = data.n_values / n
    volumes = rows / data.n_scans + centered
    best_phi: dict[float, float] = {}

    def over_phi(phi: float, sums: list[float]) -> float:
        form = (1 + phi**2) * sums[0] - phi * sums[1] - phi**2 * sums[2]
        log_det = (volumes - 1) * np.log1p(-(phi**2))
        if centered:
            spread = volumes * (1 - phi) + 2 * phi
            mean = (1 + phi - 2 * phi * (1 - phi**volumes) / (volumes * (1 - phi))) / (1 - phi)
            scale = (volumes - mean) / (volumes - 1)
            form = scale * (form - phi**2 * (1 - phi) / spread * sums[3])
            log_det += np.log(spread / (1 + phi)) - (volumes - 1) * np.log(scale)
        return form / (1 - phi**2) + n * data.n_scans * log_det

    def over_range(log_psi: float) -> float:
        factor, _ = lapack.dpotrf(np.exp(data.distances * -np.exp(-log_psi)).T, overwrite_a=True)
        log_det = 2 * np.log(factor.diagonal()).sum()
        sums = (grams @ lapack.dpotri(factor, overwrite_c=True)[0].T.ravel()).tolist()
        inner = minimize_scalar(
            over_phi, bounds=(0, max_phi), args=(sums,), options={"xatol": tolerance / 10}
        )
        best_phi[log_psi] = inner.x
        return rows * log_det + inner.fun

    outer = minimize_scalar(over_range, bounds=log_psi_bounds, options={"xatol": tolerance})
    return float(outer.x), float(best_phi[outer.x])


MAX_PHI = 0.995
MAX_SHARE = 1 - 1e-5
TOLERANCE = 1e-4
# With fewer participants than this, their spread says too little to give an SE.
MIN_FOR_SANDWICH = 5
PILOT_VOXELS = 36
PILOT_VALUES = 50_000
# Where an SE of (λ², s, log ψ, φ) exceeds these, the likelihood is flat and can have several peaks.
FLAT_BEYOND_SE = np.array([0.1, 0.1, 0.4, 0.1])
# A field has three parameters, and chance alone seldom lowers the deviance by this much. With
# few volumes a true field may not do so either, so only groups with this many can go without.
FIELD_GAIN = 14.0
VOLUMES_TO_RULE_OUT_A_FIELD = 1000
# A search that ended is as good as one that crawls along a ridge, unless that leads by this much.
RIDGE_GAIN = 4.0
# Fields far smoother than the kernel press τ² against zero by more SEs, which leaves one peak.
SURE_PRESSURE = 5.0
# In a Gram pass of fewer products than this, the general search is quicker than the face's set-up.
FACE_FROM_PRODUCTS = 3_000_000
# So it is with fewer voxels than this, where many short scans share each rotation in time.
FACE_FROM_VOXELS = 40


@dataclass(frozen=True)
class CovarianceFit:
    theta: Theta
    se: Array  # NaN for a parameter held at a bound
    se_kind: str
    influence: Array  # participants × parameters
    loglik: float
    converged: bool
    at_bound: tuple[str, ...]
    evaluations: int  # of every scan's likelihood, in the search that gave θ


def to_theta(point: Array) -> Theta:
    signal, noise, log_psi, phi = map(float, point)
    rest = 1 - signal
    return Theta(signal, rest * (1 - noise), rest * noise, float(np.exp(log_psi)), phi)


def to_point(theta: Theta) -> Array:
    noise = theta.tau2 / (theta.sigma2 + theta.tau2)
    return np.array([theta.lambda2, noise, np.log(theta.psi_mm), theta.phi])


def jacobian(point: Array) -> Array:
    """∂(λ², σ², τ², log ψ, φ)/∂point."""
    rest, noise = 1 - point[0], point[1]
    return np.array(
        [[1, 0, 0, 0], [noise - 1, -rest, 0, 0], [-noise, rest, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]]
    )


def search_box(distances: Array) -> Box:
    """ψ runs from where neighbours are independent to where the region is all but uniform."""
    nearest, widest = distances[distances > 0].min(), distances.max()
    return Box(
        lower=np.array([0, 0, np.log(nearest / 10), 0]),
        upper=np.array([MAX_SHARE, MAX_SHARE, np.log(widest * 1e4), MAX_PHI]),
        reach=np.array([0.3, 0.3, 1.5, 0.3]),
    )


def _local(point: Array, data: RegionData) -> Local:
    found, chain = derivatives(to_theta(point), data), jacobian(point)
    hessian = chain.T @ found.hessian @ chain
    gradient = found.gradients.sum(axis=0)
    hessian[[0, 1], [1, 0]] += gradient[1] - gradient[2]
    return Local(found.value, found.gradients @ chain, hessian, chain.T @ found.information @ chain)


def search(data: RegionData, start: Array, box: Box, tolerance: float = TOLERANCE) -> Minimum:
    """The local optimum reached from one start."""
    return minimise(lambda point: _local(point, data), start, box, tolerance)


def _pilot(data: RegionData) -> RegionData:
    """A cheap part of the data: a compact core for short distances, and a scatter for long ones."""
    order = np.argsort(data.distances[data.distances.sum(axis=0).argmin()], kind="stable")
    if len(order) > PILOT_VOXELS:
        core = 2 * PILOT_VOXELS // 3
        scatter = np.linspace(core, len(order) - 1, PILOT_VOXELS - core).astype(int)
        order = np.concatenate([order[:core], order[scatter]])
    per_scan = data.n_values / data.n_scans / data.n_voxels * len(order)
    return data.subset(order, int(np.ceil(PILOT_VALUES / per_scan)))


def _separable_point(data: RegionData, box: Box, tolerance: float) -> Array:
    bounds = (box.lower[2], box.upper[2])
    return np.array([0, 0, *fit_separable(data, bounds, MAX_PHI, tolerance)])


def _start(data: RegionData, box: Box) -> Array:
    """Search a small part of the data, from the better of an interior and a separable guess."""
    pilot = _pilot(data)
    separable = _separable_point(pilot, box, 1e-2)
    interior = np.array([0.25, 0.4, np.log(data.distances.mean()), (separable[3] + 0.5) / 2])
    guess = min(separable, interior, key=lambda point: deviance(to_theta(point), pilot))
    if pilot.n_values == data.n_values:
        return guess
    point = search(pilot, guess, box, tolerance=0.05).point
    return point if point[:2].max() > 1e-3 else _separable_point(data, box, TOLERANCE / 3)


def _is_flat(found: Minimum) -> bool:
    """Whether other peaks are likely."""
    information = found.local.fallback + 1e-6 * np.eye(4)
    pressure = found.local.gradients[:, 1].sum() / np.sqrt(2 * information[1, 1])
    is_vague = (np.linalg.inv(information).diagonal() > FLAT_BEYOND_SE**2).any()
    return bool(pressure < SURE_PRESSURE and is_vague)


def _face_saves_time(data: RegionData) -> bool:
    if data.n_values * data.n_voxels < FACE_FROM_PRODUCTS:
        return False
    rotated = sum(timing.dimension for timing in set(data.timings))
    return data.n_voxels >= FACE_FROM_VOXELS or data.n_scans < rotated


def _on_face(data: RegionData, box: Box) -> Minimum | None:
    """The optimum, if it surely has τ² = 0."""
    face, held = Face(data), Box(box.lower, box.upper * [1, 0, 1, 1], box.reach)
    near = minimise(face.pooled, face.start(held.lower, held.upper), held, TOLERANCE)
    if not near.converged:
        return None
    found = minimise(face.exact, near.evaluated, held, TOLERANCE)
    if not (found.converged and found.free[2]):
        return None
    return found if face.pressure(found.evaluated, found.local) > SURE_PRESSURE else None


def _without_field(data: RegionData, box: Box) -> Minimum:
    """The best fit of a signal and white noise alone.

    Where there is no field, ψ and φ mean nothing, and a field that is uniform in space and white
    in time can take any share of the signal. A search then has no one place to end.
    """
    held = np.array([MAX_SHARE, box.lower[2], 0])
    lower, upper = np.append(box.lower[0], held), np.append(box.upper[0], held)
    return search(data, np.append(0.3, held), Box(lower, upper, box.reach))


def _best_optimum(data: RegionData, box: Box) -> Minimum:
    """One search, and on a flat likelihood more: from long or short, strong or weak fields."""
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
    plain = _without_field(data, box)
    found = [first, *(search(data, np.array(start), box) for start in starts), plain]
    least = min(one.value for one in found)
    telling = data.n_values >= VOLUMES_TO_RULE_OUT_A_FIELD * data.n_voxels
    if plain.converged and telling and plain.value < least + FIELD_GAIN:
        return plain
    ended = [one for one in found if one.converged and one.value < least + RIDGE_GAIN] or found
    best = min(one.value for one in ended)
    return next(one for one in ended if one.value < best + 1e-3)


def fit_covariance(data: RegionData, participants: Array | None = None) -> CovarianceFit:
    """Fit θ. `participants` numbers each scan's owner from 0; by default each scan has its own."""
    box = search_box(data.distances)
    best = None
    if _face_saves_time(data):
        with suppress(np.linalg.LinAlgError):  # the general search needs no inverse of R_s
            best = _on_face(data, box) if may_lie_on_face(data) else None
    best = best or _best_optimum(data, box)
    theta = to_theta(best.point)
    chain = jacobian(best.point)
    chain[3] *= theta.psi_mm
    inverse = inverse_on(best.local, best.free)
    scores = sum_by_participant(best.local.gradients, participants)
    count = len(scores)
    influence = -(scores - scores.mean(axis=0)) @ inverse @ chain.T
    if count >= MIN_FOR_SANDWICH:
        kind, variance = "sandwich", np.square(influence).sum(axis=0) * count / (count - 1)
    else:
        kind, variance = "model", 2 * np.einsum("ab,bc,ac->a", chain, inverse, chain)
    signal, noise, psi, phi = ~best.free
    held = np.array(
        [signal, (best.point[:2] >= MAX_SHARE).any(), noise and theta.tau2 == 0, psi, phi]
    )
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
    """Add up the rows of each participant's scans."""
    if participants is None:
        return per_scan
    result = np.zeros((participants.max() + 1, *per_scan.shape[1:]))
    np.add.at(result, participants, per_scan)
    return result
