"""What can become of an estimate, with the status and message that a user reads.

What Step 2 finds for a block of region pairs, by one method.
"""

from dataclasses import dataclass, fields, replace
from enum import IntEnum, auto

import numpy as np

from voxfc_cli.arrays import Array
from voxfc_cli.glm.clusters import ClusterCorrection
from voxfc_cli.glm.equations import Solution
from voxfc_cli.glm.plan import Plan
from voxfc_cli.glm.small_sample import SmallSample, with_resampling_error
from voxfc_cli.significance import wald_test


class Status(IntEnum):
    """What became of an estimate. From NO_SIGNAL on it has no numbers."""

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
    RAN_OFF = auto()
    NO_FIT = auto()
    TOO_FEW = auto()
    TERM_UNSEEN = auto()
    ONE_PARTICIPANT = auto()
    ONE_CLUSTER = auto()


_SILENT = "Step 1 found no regional signal (λ² below 0.01) for"
_BEYOND = "the voxel correlation is beyond ±λ₁λ₂, which would need |ρ| > 1, for"
_MISFIT = "The correlogram contradicts the Step 1 fit, so λ² cannot be trusted, for"
_SMALL = "under a tenth of its voxel pairs lie beyond --min-distance"
_FEW, _MANY = "up to a tenth of the participants", "over a tenth of the participants"
_INSTEAD = "disattenuated needs no such fit."
STATUSES = {
    Status.OK: ("ok", ""),
    Status.SOME_NO_SIGNAL: ("weak", f"{_SILENT} {_FEW}. {_INSTEAD}"),
    Status.SOME_BEYOND_RANGE: ("weak", f"Step 1's fit is strained: {_BEYOND} {_FEW}. {_INSTEAD}"),
    Status.SOME_MISFIT: ("weak", f"{_MISFIT} {_FEW}. {_INSTEAD}"),
    Status.SOME_TOO_SMALL: (
        "weak",
        f"Some participants are left out because a region is too small in their scans: {_SMALL}.",
    ),
    Status.UNRELIABLE: (
        "weak",
        "The reliability is below 0.5: the region means are mostly local noise.",
    ),
    Status.RESAMPLES_FAILED: (
        "weak",
        "Over a tenth of the resamples failed, so the SE may be too small.",
    ),
    Status.NO_SIGNAL: ("not_identified", f"{_SILENT} {_MANY}. {_INSTEAD}"),
    Status.BEYOND_RANGE: (
        "not_identified",
        f"Step 1's fit is contradicted: {_BEYOND} {_MANY}. {_INSTEAD}",
    ),
    Status.MISFIT: ("not_identified", f"{_MISFIT} {_MANY}. {_INSTEAD}"),
    Status.TOO_SMALL: (
        "not_identified",
        f"A region is too small: {_SMALL}. Use larger regions or a shorter distance.",
    ),
    Status.RAN_OFF: (
        "not_identified",
        "The fit ran off to a correlation of ±1: the regions' signals cannot be told apart, or "
        "the formula asks too much of the data.",
    ),
    Status.NO_FIT: (
        "not_estimable",
        "A Step 1 fit of one of the regions is missing or failed; voxfc status says which.",
    ),
    Status.TOO_FEW: ("not_estimable", "Too few participants have both regions."),
    Status.TERM_UNSEEN: (
        "not_estimable",
        "The participants who have both regions do not determine this term.",
    ),
    Status.ONE_PARTICIPANT: (
        "not_estimable",
        "This term rests on a single participant, so it has no SE.",
    ),
    Status.ONE_CLUSTER: (
        "not_estimable",
        "This term rests on a single cluster (one person or family), so it has no SE.",
    ),
}


MAX_FAILED_SHARE = 0.1


@dataclass(frozen=True)
class Effects:
    """Arrays are pairs × functionals unless noted."""

    estimate: Array
    se: Array
    se_analytic: Array
    df: Array
    status: Array
    failed_resamples: Array
    statistic: Array  # what the family-wise test ranks
    n: Array  # rows, per pair
    n_clusters: Array  # per pair
    n_clipped: Array  # per pair
    reliability: Array  # per pair
    joint: Array  # pairs × joint tests × (F, denominator df, p)
    largest: Array  # functionals × permutations

    @classmethod
    def empty(cls, n: Array, status: Array, plan: Plan) -> "Effects":
        shape = (len(n), len(plan.contrasts))
        estimate, se, se_analytic, df, statistic = np.full((5, *shape), np.nan)
        return cls(
            estimate,
            se,
            se_analytic,
            df,
            np.broadcast_to(status[:, None], shape).astype(np.int8),
            np.zeros(shape, dtype=np.int32),
            statistic,
            n,
            n.copy(),
            np.zeros(len(n), dtype=int),
            np.full(len(n), np.nan),
            np.full((len(n), len(plan.joint), 3), np.nan),
            np.zeros((shape[1], plan.n_permutations)),
        )

    def of_contrasts(self, places: list[int]) -> "Effects":
        names = "estimate", "se", "se_analytic", "df", "status", "failed_resamples", "statistic"
        chosen = {name: getattr(self, name)[:, places] for name in names}
        return replace(self, **chosen, largest=self.largest[places])

    @classmethod
    def join(cls, blocks: list["Effects"]) -> "Effects":
        """The results of consecutive blocks of pairs, as one."""
        by_pair = [f.name for f in fields(cls) if f.name != "largest"]
        joined = {name: np.concatenate([getattr(b, name) for b in blocks]) for name in by_pair}
        return cls(**joined, largest=np.max([block.largest for block in blocks], axis=0))


@dataclass(frozen=True)
class Corrections:
    """For a small sample, as pairs × functionals."""

    scale: Array  # what each bootstrap SD is multiplied by
    df: Array  # of the design, before the resamples' own error


def fill(
    effects: Effects,
    pairs: Array,
    solution: Solution,
    covariance: Array,
    weights: Array,
    plan: Plan,
    clustered: ClusterCorrection | None = None,
) -> Corrections:
    """Enter the estimates of these pairs with their SEs, degrees of freedom and verdicts."""
    n = effects.n[pairs]
    if clustered is None:
        small_sample = SmallSample(plan.basis, weights, solution.null_space)
        factors = small_sample.variance_factors(plan.rows, plan.strata)
        df = np.column_stack([small_sample.degrees(row[None]) for row in plan.rows])
        joint_df = [small_sample.degrees(plan.rows[rows]) for rows in plan.joint]
    else:
        factors, df, left = clustered.separately(plan.rows, plan.strata)
        joint_df = [
            clustered.together(plan.rows[k]) * left[:, k].mean(axis=1)
            if np.isfinite(df[:, k]).all(axis=1).any()
            else np.full(len(pairs), np.nan)
            for k in plan.joint
        ]
    roots = np.sqrt(np.abs(factors))  # rounding leaves any sign where a term is not determined
    covariance = covariance * roots[:, :, None] * roots[:, None, :]
    variance = np.einsum("pkk->pk", covariance)
    usable = plan.resamples - effects.failed_resamples[pairs]
    corrections, df = Corrections(roots, df), with_resampling_error(df, usable)
    shaky = effects.failed_resamples[pairs] > MAX_FAILED_SHARE * plan.resamples
    status = np.select(
        [
            (n <= solution.rank)[:, None],
            ~solution.converged[:, None],
            ~solution.estimable(plan.rows),
            np.isnan(df),
            np.isnan(variance),
            shaky,
        ],
        [
            Status.TOO_FEW,
            Status.RAN_OFF,
            Status.TERM_UNSEEN,
            Status.ONE_CLUSTER if clustered else Status.ONE_PARTICIPANT,
            Status.RAN_OFF,
            Status.RESAMPLES_FAILED,
        ],
        effects.status[pairs],
    )
    shown = np.where(status < Status.NO_SIGNAL, 1.0, np.nan)
    estimate = solution.beta @ plan.rows.T * shown
    effects.status[pairs], effects.estimate[pairs] = status, estimate
    effects.se[pairs], effects.df[pairs] = np.sqrt(np.abs(variance)) * shown, df * shown
    for number, (rows, degrees) in enumerate(zip(plan.joint, joint_df, strict=True)):
        together = covariance[:, rows][:, :, rows]
        effects.joint[pairs, number] = np.column_stack(
            wald_test(estimate[:, rows], together, degrees, usable[:, rows].min(axis=1))
        )
    return corrections
