"""What Step 2 finds for a block of region pairs, by one method."""

from dataclasses import dataclass, fields, replace

import numpy as np

from voxfc_cli.model import Array
from voxfc_cli.model.equations import Solution
from voxfc_cli.model.inference.cr2 import ClusterCorrection
from voxfc_cli.model.inference.significance import SmallSample, wald_test, with_resampling_error
from voxfc_cli.model.inference.verdicts import Verdict
from voxfc_cli.model.plan import Plan

MAX_FAILED_SHARE = 0.1


@dataclass(frozen=True)
class Effects:
    """Arrays are pairs × functionals unless noted."""

    estimate: Array
    se: Array
    se_analytic: Array
    df: Array
    verdict: Array
    failed_resamples: Array
    statistic: Array  # what the family-wise test ranks
    n: Array  # rows, per pair
    n_clusters: Array  # per pair
    n_clipped: Array  # per pair
    reliability: Array  # per pair
    joint: Array  # pairs × joint tests × (F, denominator df, p)
    largest: Array  # functionals × permutations

    @classmethod
    def empty(cls, n: Array, verdict: Array, plan: Plan) -> "Effects":
        shape = (len(n), len(plan.functionals))
        estimate, se, se_analytic, df, statistic = np.full((5, *shape), np.nan)
        return cls(
            estimate,
            se,
            se_analytic,
            df,
            np.broadcast_to(verdict[:, None], shape).astype(np.int8),
            np.zeros(shape, dtype=np.int32),
            statistic,
            n,
            n.copy(),
            np.zeros(len(n), dtype=int),
            np.full(len(n), np.nan),
            np.full((len(n), len(plan.joint), 3), np.nan),
            np.zeros((shape[1], plan.n_permutations)),
        )

    def of_functionals(self, places: list[int]) -> "Effects":
        names = "estimate", "se", "se_analytic", "df", "verdict", "failed_resamples", "statistic"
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
        small_sample = SmallSample(plan.basis, weights, solution.blind)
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
    verdict = np.select(
        [
            (n <= solution.rank)[:, None],
            ~solution.converged[:, None],
            ~solution.estimable(plan.rows),
            np.isnan(df),
            np.isnan(variance),
            shaky,
        ],
        [
            Verdict.TOO_FEW,
            Verdict.RAN_OFF,
            Verdict.TERM_UNSEEN,
            Verdict.ONE_CLUSTER if clustered else Verdict.ONE_PARTICIPANT,
            Verdict.RAN_OFF,
            Verdict.RESAMPLES_FAILED,
        ],
        effects.verdict[pairs],
    )
    shown = np.where(verdict < Verdict.NO_SIGNAL, 1.0, np.nan)
    estimate = solution.beta @ plan.rows.T * shown
    effects.verdict[pairs], effects.estimate[pairs] = verdict, estimate
    effects.se[pairs], effects.df[pairs] = np.sqrt(np.abs(variance)) * shown, df * shown
    for number, (rows, degrees) in enumerate(zip(plan.joint, joint_df, strict=True)):
        together = covariance[:, rows][:, :, rows]
        effects.joint[pairs, number] = np.column_stack(
            wald_test(estimate[:, rows], together, degrees, usable[:, rows].min(axis=1))
        )
    return corrections
