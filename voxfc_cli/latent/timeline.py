"""The AR(1) precision of many scans at once, whatever each has had censored.

Kept volumes k and k + 1 that lie ℓ apart correlate by ρ = φ^ℓ, and R_t⁻¹ stays tridiagonal:

    zᵀR_t⁻¹z = Σ z_k² + Σ [t (z_k − z_k+1)² − e (z_k² + z_k+1²)]

with t = ρ/(1 − ρ²) and e = ρ/(1 + ρ). A scan's last volume is linked to its first with ρ = 0, so
every volume has two links. A break is a link whose lag is not 1.
"""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.latent import derivatives as derivatives
from voxfc_cli.latent.temporal import Timing


class Timeline:
    """The volumes of some scans, one after another. The link that closes a scan has lag 0."""

    def __init__(self, timings: tuple[Timing, ...]) -> None:
        self.centered = timings[0].centered
        self.counts = np.array([len(timing.indices) for timing in timings])
        self.dimensions = self.counts - self.centered
        self.starts = np.cumsum(self.counts) - self.counts
        owners = np.arange(len(timings)).repeat(self.counts)
        lags = np.concatenate([np.diff(t.indices, append=t.indices[-1]) for t in timings])
        # The lags that occur, from 0 and 1 on, and which of them each volume's next link has.
        self.lags = np.union1d([0, 1], lags)
        self.kinds = np.searchsorted(self.lags, lags)
        self.links = np.zeros((len(self.lags), len(timings)))  # each scan's, of each kind
        np.add.at(self.links, (self.kinds, owners), 1)
        self.breaks = np.flatnonzero(lags != 1)
        self.owners = owners[self.breaks]
        self.beyond = np.where(lags[self.breaks], self.breaks + 1, self.starts[self.owners])
        self.first_breaks = np.searchsorted(self.breaks, self.starts)
        span = max(timing.indices[-1] for timing in timings) + 2
        self.kept, self.pairs = np.zeros((len(timings), span), bool), np.zeros((span, len(timings)))
        for scan, timing in enumerate(timings):
            self.kept[scan, timing.indices] = True
            self.pairs[: timing.indices[-1] + 1, scan] = timing.pairs_by_lag

    def by_scan(self, values: Array) -> Array:
        """Each scan's sum over the last axis, which runs over the volumes."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def stretches(self, volumes: int) -> list[slice]:
        """Runs of whole scans, of about so many volumes each."""
        firsts = np.unique(self.starts // max(volumes, 1), return_index=True)[1].tolist()
        return [slice(*ends) for ends in pairwise([*firsts, len(self.starts)])]

    def at(self, phi: float) -> "Precision":
        powers = derivatives.powers(phi, len(self.pairs))
        rho = powers[:, self.lags] * (self.lags > 0)
        rest = derivatives.plus(1, -derivatives.product(rho, rho))
        t, e = derivatives.quotient(rho, rest), derivatives.quotient(rho, derivatives.plus(1, rho))
        log_det = derivatives.log(rest) @ self.links
        ones = derivatives.plus(self.counts, -2 * e @ self.links)
        scale = derivatives.plus(1, np.zeros_like(ones))
        if self.centered:
            scale = (
                derivatives.plus(self.counts, -powers @ self.pairs / self.counts) / self.dimensions
            )
        return Precision(self, phi, t, e, log_det, ones, scale)


@lru_cache(maxsize=2)
def timeline_of(timings: tuple[Timing, ...]) -> Timeline:
    """A group's regions nearly always share one."""
    return Timeline(timings)


@dataclass(frozen=True)
class Precision:
    """R_t⁻¹ at one φ. Each array is a jet in φ: `t` and `e` by kind of link, the rest by scan."""

    line: Timeline
    phi: float
    t: Array
    e: Array
    log_det: Array  # of R_t
    ones: Array  # 1ᵀR_t⁻¹1
    scale: Array  # what R_t is divided by, so that a centred scan has a mean variance of 1

    @property
    def restricted_log_det(self) -> Array:
        """That of R̃: R_t among the contrasts, where scans are centred, and divided by `scale`."""
        if not self.line.centered:
            return self.log_det
        by_mean = derivatives.log(self.ones / self.line.counts)
        return np.asarray(
            self.log_det + by_mean - self.line.dimensions * derivatives.log(self.scale)
        )

    def bands(self) -> tuple[Array, Array]:
        """The diagonal and the off-diagonal of R_t⁻¹, for all the volumes."""
        added = (self.t[0] - self.e[0])[self.line.kinds]
        return 1 + added + np.roll(added, 1), -self.t[0][self.line.kinds[:-1]]

    def solve(self, x: Array) -> Array:
        """R̃⁻¹x, for a series of all the volumes."""
        line, bands = self.line, self.bands()
        if line.centered:
            x = x - (line.by_scan(times_bands(*bands, x)) / self.ones[0]).repeat(line.counts)
        return np.asarray(times_bands(*bands, x) * self.scale[0].repeat(line.counts))

    def traces(self) -> tuple[float, float]:
        """Those of R̃⁻¹ and of its square, summed over the scans."""
        line, (diagonal, off) = self.line, self.bands()
        first = line.by_scan(diagonal)
        second = line.by_scan(diagonal**2 + 2 * np.append(off, 0) ** 2)
        if line.centered:
            u = times_bands(diagonal, off, np.ones_like(diagonal))
            size, bent = line.by_scan(np.stack([u * u, u * times_bands(diagonal, off, u)]))
            first -= size / self.ones[0]
            second += (size / self.ones[0]) ** 2 - 2 * bent / self.ones[0]
        return float(first @ self.scale[0]), float(second @ self.scale[0] ** 2)


def times_bands(diagonal: Array, off: Array, x: Array) -> Array:
    """A symmetric tridiagonal matrix times x, along its first axis."""
    result = diagonal * x
    result[1:] += off * x[:-1]
    result[:-1] += off * x[1:]
    return np.asarray(result)
