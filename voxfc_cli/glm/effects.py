"""What one method finds for some pairs: each estimate, with its SE and its status."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum, auto

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.glm.clusters import ClusterCorrection
from voxfc_cli.glm.equations import EstimatingFunction, Solution
from voxfc_cli.glm.plan import Plan
from voxfc_cli.glm.small_sample import SmallSample, with_resampling_error
from voxfc_cli.significance import t_p, wald_test

MAX_FAILED_SHARE = 0.1  # of the resamples


class Status(IntEnum):
    """What became of an estimate. The order matters: from NO_SIGNAL on it has no numbers."""

    OK = 0
    SOME_NO_SIGNAL = auto()
    SOME_BEYOND_RANGE = auto()
    SOME_MISFIT = auto()
    SOME_TOO_SMALL = auto()
    UNRELIABLE = auto()
    RESAMPLES_FAILED = auto()
    NO_SIGNAL = auto()
    BEYOND_RANGE = auto()
    MISFIT = auto()
    TOO_SMALL = auto()
    NO_RELIABILITY = auto()
    RAN_OFF = auto()
    NO_FIT = auto()
    TOO_FEW = auto()
    TERM_UNSEEN = auto()
    ONE_PARTICIPANT = auto()
    ONE_CLUSTER = auto()


_SILENT = "Step 1 found no regional signal (λ² below 0.01) for"
_BEYOND = "the voxel correlation is beyond ±λ₁λ₂, which would need |ρ| > 1, for"
_MISFIT = "The correlogram contradicts the Step 1 fit, so λ² cannot be trusted, for"
_SMALL = "under a tenth of its voxel pairs lie beyond the minimum distance"
_FEW, _MANY = "up to a tenth of the participants", "over a tenth of the participants"
_INSTEAD = "noise-matched needs no such fit."
_MESSAGES = {
    "ok": {Status.OK: ""},
    "weak": {
        Status.SOME_NO_SIGNAL: f"{_SILENT} {_FEW}. {_INSTEAD}",
        Status.SOME_BEYOND_RANGE: f"Step 1's fit is strained: {_BEYOND} {_FEW}. {_INSTEAD}",
        Status.SOME_MISFIT: f"{_MISFIT} {_FEW}. {_INSTEAD}",
        Status.SOME_TOO_SMALL: "Some participants are left out because a region is too small in "
        f"their scans: {_SMALL}.",
        Status.UNRELIABLE: "The reliability is below 0.5: the region means are mostly local noise.",
        Status.RESAMPLES_FAILED: "Over a tenth of the resamples failed, so the SE may be too "
        "small.",
    },
    "not_identified": {
        Status.NO_SIGNAL: f"{_SILENT} {_MANY}. {_INSTEAD}",
        Status.BEYOND_RANGE: f"Step 1's fit is contradicted: {_BEYOND} {_MANY}. {_INSTEAD}",
        Status.MISFIT: f"{_MISFIT} {_MANY}. {_INSTEAD}",
        Status.TOO_SMALL: f"A region is too small: {_SMALL}. Use larger regions or a shorter "
        "distance.",
        Status.NO_RELIABILITY: "In one group or more, a region's mean is almost all local noise, "
        "so its reliability is too low to match.",
        Status.RAN_OFF: "The fit ran off to a correlation of ±1: the regions' signals cannot be "
        "told apart, or the formula asks too much of the data.",
    },
    "not_estimable": {
        Status.NO_FIT: "A Step 1 fit of one of the regions is missing or failed; voxfc status says "
        "which.",
        Status.TOO_FEW: "Too few participants have both regions.",
        Status.TERM_UNSEEN: "The participants who have both regions do not determine this term.",
        Status.ONE_PARTICIPANT: "This term rests on a single participant, so it has no SE.",
        Status.ONE_CLUSTER: "This term rests on a single cluster (one person or family), so it has "
        "no SE.",
    },
}
# What a user reads in a table's columns `status` and `message`.
STATUSES = {status: (word, text) for word, own in _MESSAGES.items() for status, text in own.items()}


@dataclass(frozen=True)
class Effects:
    """One method's results. Arrays are pairs × tests unless noted, and NaN with no estimate.

    A joint test has no estimate and no SE.

    Attributes:
        estimate: The contrast of β, on the method's `Scale`.
        se: Its bootstrap SE, corrected for a small sample.
        se_analytic: For `univariate`, the least-squares SE.
        df: The degrees of freedom of estimate/se, or those of the denominator of F.
        f: The F statistic of a joint test.
        p: That of t on the plan's side, or of F.
        status: A `Status`.
        failed_resamples: How many refitted resamples gave no estimate.
        statistic: The absolute statistic that the family-wise test ranks, for permuted tests.
        n: For each pair, the number of rows that have it.
        n_clusters: For each pair, the number of clusters that have it, or n with no clusters.
        n_clipped: For each pair, the rows whose correlation `univariate` clipped.
        reliability: For each pair, the mean s, for the methods that use far voxel pairs.
        residual_sd: For each pair, the SD of the working residuals, on the method's `Scale`.
        largest: Tests × draws: the largest absolute statistic over these pairs.
    """

    estimate: Array
    se: Array
    se_analytic: Array
    df: Array
    f: Array
    p: Array
    status: Array
    failed_resamples: Array
    statistic: Array
    n: Array
    n_clusters: Array
    n_clipped: Array
    reliability: Array
    residual_sd: Array
    largest: Array

    @classmethod
    def empty(cls, n: Array, status: Array, plan: Plan) -> "Effects":
        """Return effects with no estimates yet, given each pair's number of rows and status."""
        shape = (len(n), plan.n_tests)
        return cls(
            estimate=np.full(shape, np.nan),
            se=np.full(shape, np.nan),
            se_analytic=np.full(shape, np.nan),
            df=np.full(shape, np.nan),
            f=np.full(shape, np.nan),
            p=np.full(shape, np.nan),
            status=np.broadcast_to(status[:, None], shape).astype(np.int8),
            failed_resamples=np.zeros(shape, dtype=np.int32),
            statistic=np.full(shape, np.nan),
            n=n,
            n_clusters=n.copy(),
            n_clipped=np.zeros(len(n), dtype=int),
            reliability=np.full(len(n), np.nan),
            residual_sd=np.full(len(n), np.nan),
            largest=np.zeros((shape[1], plan.n_permutations)),
        )

    @classmethod
    def join(cls, blocks: list["Effects"]) -> "Effects":
        """Return the results of consecutive blocks of pairs as one."""
        by_pair = [f.name for f in fields(cls) if f.name != "largest"]
        joined = {name: np.concatenate([getattr(b, name) for b in blocks]) for name in by_pair}
        return cls(**joined, largest=np.max([block.largest for block in blocks], axis=0))

    def of_tests(self, places: list[int]) -> "Effects":
        """Return the results of the tests at these places."""
        by_pair = {name: values for name, values in vars(self).items() if name != "largest"}
        chosen = {name: values[:, places] for name, values in by_pair.items() if values.ndim == 2}
        return replace(self, **chosen, largest=self.largest[places])


def enter_estimates(
    effects: Effects,
    pairs: Array,
    solution: Solution,
    covariance: Array,
    function: EstimatingFunction,
    plan: Plan,
    correction: ClusterCorrection | None = None,
) -> tuple[Array, Array]:
    """Write some pairs' estimates, SEs, degrees of freedom, p-values and statuses to `effects`.

    Args:
        effects: Those of the whole block, with the counts and failed resamples already in them.
        pairs: The places in the block of the pairs that were solved.
        solution: Their fits.
        covariance: The uncorrected bootstrap covariance, as pairs × contrasts × contrasts.
        function: The estimating function at the solution.
        plan: The design and the contrasts.
        correction: The correction for clusters, if the plan has any.

    Returns:
        As pairs × contrasts, the factor by which each bootstrap SD was multiplied, or NaN where
        there is no SE. Then as pairs × tests, the design's degrees of freedom, before the
        resamples' error.
    """
    if correction is None:
        small_sample = SmallSample(plan.basis, function.weight, solution.null_space)
        factors = small_sample.variance_factors(plan.basis_contrasts, plan.strata)
        design_df = np.column_stack(
            [small_sample.degrees(row[None]) for row in plan.basis_contrasts]
        )
        joint_df = [small_sample.degrees(plan.basis_contrasts[tested]) for tested in plan.joint]
    else:
        factors, design_df, left = correction.per_contrast(plan.basis_contrasts, plan.strata)
        joint_df = [
            correction.joint_degrees(plan.basis_contrasts[tested]) * left[:, tested].mean(axis=1)
            if np.isfinite(design_df[:, tested]).all(axis=1).any()
            else np.full(len(pairs), np.nan)
            for tested in plan.joint
        ]
    sd_factors = np.sqrt(np.abs(factors))  # rounding leaves any sign where a term is undetermined
    covariance = covariance * sd_factors[:, :, None] * sd_factors[:, None, :]
    variance = np.einsum("pkk->pk", covariance)
    cells = pairs, slice(len(plan.contrasts))
    failed = effects.failed_resamples[cells]
    resamples = plan.resamples - failed
    df = with_resampling_error(design_df, resamples)

    faults = [  # the first that holds gives the status
        ((effects.n[pairs] <= solution.rank)[:, None], Status.TOO_FEW),
        (~solution.converged[:, None], Status.RAN_OFF),
        (~solution.estimable(plan.basis_contrasts), Status.TERM_UNSEEN),
        (np.isnan(df), Status.ONE_CLUSTER if correction else Status.ONE_PARTICIPANT),
        (np.isnan(variance), Status.RAN_OFF),
        (failed > MAX_FAILED_SHARE * plan.resamples, Status.RESAMPLES_FAILED),
    ]
    conditions, statuses = zip(*faults, strict=True)
    status = np.select(conditions, statuses, effects.status[cells])
    shown = np.where(status < Status.NO_SIGNAL, 1.0, np.nan)
    estimate, se = solution.beta @ plan.basis_contrasts.T * shown, np.sqrt(np.abs(variance)) * shown
    effects.status[cells], effects.estimate[cells], effects.se[cells] = status, estimate, se
    effects.df[cells], effects.p[cells] = df * shown, t_p(estimate, se, df, plan.side)
    effects.residual_sd[pairs] = _residual_sd(function, effects.n[pairs] - solution.rank)

    for k, (tested, degrees) in enumerate(zip(plan.joint, joint_df, strict=True), len(df.T)):
        own = covariance[:, tested][:, :, tested]
        test = wald_test(estimate[:, tested], own, degrees, resamples[:, tested].min(axis=1))
        effects.f[pairs, k], effects.df[pairs, k], effects.p[pairs, k] = test
        worst = status[:, tested].max(axis=1)
        is_untested = np.isnan(effects.p[pairs, k]) & (worst < Status.NO_SIGNAL)
        effects.status[pairs, k] = np.where(is_untested, Status.TOO_FEW, worst)
    return np.where(np.isfinite(se), sd_factors, np.nan), np.column_stack([design_df, *joint_df])


def working_residuals(function: EstimatingFunction) -> Array:
    """Return how far each row lies from its fit on the method's scale, or 0 if it has no weight."""
    score, weight = function.score, function.weight
    return np.divide(score, weight, out=np.zeros_like(score), where=weight > 0)


def _residual_sd(function: EstimatingFunction, df: Array) -> Array:
    return np.sqrt(np.square(working_residuals(function)).sum(axis=1) / np.maximum(df, 1))
