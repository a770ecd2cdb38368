"""Whether an effect could be head motion.

Three things are measured: how each pair's connectivity goes with motion (QC-FC), how motion itself
differs with each term, and the primary method's effects without motion in the model and with it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

from voxfc_cli.arrays import Array
from voxfc_cli.checks.refits import Adjusted, Fitted, solutions
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.edge_table import edge_table
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.formula import parse_formula
from voxfc_cli.design.head_motion import Motion, motion_if_any
from voxfc_cli.design.matrix import Design
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.edges import Block
from voxfc_cli.glm.effects import Effects
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.methods.base import Method
from voxfc_cli.glm.methods.roi_mean import RoiMean
from voxfc_cli.glm.passes import PassResult
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import FDR, MotionSummary, QcFc, Section
from voxfc_cli.significance import benjamini_hochberg

FEWEST_DEGREES = 3  # of a pair's residuals, for it to have a QC-FC
FEWEST_PAIRS_TO_RANK = 10


def motion_correlations(
    method: Method, statistics: Statistics, signals: Signals | None, motion: Array, plan: Plan
) -> Array:
    """Return QC-FC: each pair's correlation with motion over the rows, given the plan's design.

    It is that of the method's working residuals, under its weights, so no row needs a ρ of its
    own. For least squares it is the usual partial correlation.

    Args:
        method: The method whose residuals are used.
        statistics: Pairs × rows.
        signals: The regions' λ², for a method that rests on Step 1.
        motion: A finite value for each row.
        plan: That of the design without motion.

    Returns:
        A correlation for each pair, or NaN where the pair cannot be fitted or has too few rows.
    """
    result = np.full(len(statistics.volumes), np.nan)
    for pairs, own, counts, solution, function in solutions(method, statistics, signals, plan):
        x, score, weight = own.basis.x, function.score, function.weight
        slopes = own.basis.invert(weight, solution.null_space) @ (weight * motion @ x)[:, :, None]
        rest = motion - slopes[:, :, 0] @ x.T
        moved = (weight * rest**2).sum(axis=1)
        spread = moved * (score**2 / np.maximum(weight, 1e-300)).sum(axis=1)
        usable = solution.converged & (counts.sum(axis=1) - solution.rank >= FEWEST_DEGREES)
        usable &= (moved > 1e-12 * (weight @ motion**2)) & (spread > 0)
        result[pairs] = (score * rest).sum(axis=1) / np.sqrt(np.where(usable, spread, np.nan))
    return result


def motion_shifts(motion: Array, plan: Plan) -> tuple[Array, Array, Array]:
    """Estimate how motion itself differs with what each of the plan's tests is of.

    Args:
        motion: A finite value for each row.
        plan: That of the design without motion.

    Returns:
        Each test's estimate and SE in motion's own unit, and its p. The p is of motion's
        ranks: a few people move far more than the rest, and a test of the values then rejects too
        often in unequal groups. It is NaN for a contrast that is a level and no difference.
    """
    known = np.sort(motion[plan.included])
    ranks = (np.searchsorted(known, motion) + np.searchsorted(known, motion, "right")) / len(known)
    outcomes = Statistics(mean_z=np.array([motion, ranks]), volumes=np.ones((2, len(motion))))
    found = RoiMean().estimate(outcomes, None, plan.linearised())
    # With no intercept, a coefficient can be a group's own level, which is no difference.
    constant = plan.basis.x.T @ plan.included
    sizes = np.linalg.norm(plan.basis_contrasts, axis=1) * np.linalg.norm(constant)
    is_level = np.abs(plan.basis_contrasts @ constant) > 1e-8 * sizes
    has_level = [is_level[plan.members(test)].any() for test in plan.shown_tests]
    return found.estimate[0], found.se[0], np.where(has_level, np.nan, found.p[1])


def _correlate_block(method: str, motion: Array, without: Plan, block: Block) -> PassResult:
    qcfc = motion_correlations(METHODS[method], block.statistics, block.signals, motion, without)
    return PassResult({"qcfc": qcfc})


def _qcfc(fitted: Fitted, motion: Array, without: Plan) -> dict[str, Array]:
    """Pass over the pairs again, for the QC-FC of each method that has estimates."""
    qcfc = {}
    for method, effects in fitted.edge_fits.effects.items():
        qcfc[method] = np.full(len(effects.n), np.nan)
        if np.isfinite(effects.se).any():
            work = partial(_correlate_block, method, motion, without)
            qcfc[method] = fitted.pass_over(f"{method} QC-FC", work, method).by_pair["qcfc"]
    return qcfc


def _summarise_qcfc(qcfc: Array, distance: Array) -> QcFc:
    """Summarise one method's QC-FC by its median size and its rank correlation with distance."""
    both = pd.DataFrame({"qcfc": qcfc, "distance": distance}).dropna()
    can_rank = len(both) >= FEWEST_PAIRS_TO_RANK and both.nunique().min() > 1
    ranked = float(both.corr("spearman").iloc[0, 1]) if can_rank else None
    return QcFc(median=float(np.nanmedian(np.abs(qcfc))), by_distance=ranked)


def _median_by_chance(df: int) -> float:
    """Return the median size of a correlation between unrelated normal values."""
    t = special.stdtrit(max(df, 1), 0.75)
    return float(t / np.sqrt(max(df, 1) + t**2))


def _qcfc_table(edges: Edges, qcfc: dict[str, Array], distance: Array) -> pd.DataFrame:
    every, values = np.arange(len(edges.pairs)), np.column_stack(list(qcfc.values()))
    axes = [{"method": list(qcfc)}]
    return edge_table(edges, every, axes, distance_mm=distance[:, None], qcfc=values)


def _terms_table(terms: list[str], motion: Array, without: Plan) -> pd.DataFrame:
    """Tabulate how motion itself differs with each term, given the others."""
    estimate, se, p = (values[: len(terms)] for values in motion_shifts(motion, without))
    return pd.DataFrame({"term": pd.array(terms, "string"), "estimate": estimate, "se": se, "p": p})


def _people_table(design: Design, values: Array) -> pd.DataFrame:
    return pd.DataFrame(
        {
            "participant_id": [found.participant for found in design.observations],
            "repeated": [found.value or "" for found in design.observations],
            "site": list(design.sites.values()),
            "motion": values,
            "included": design.included,
        }
    )


def _effects_table(
    edges: Edges, method: str, terms: list[str], effects: dict[str, Effects]
) -> pd.DataFrame:
    """Tabulate each pair's effects without motion in the model and with it."""
    columns: dict[str, Array] = {}
    for side in ("without", "with"):
        own = effects[side]
        q = benjamini_hochberg(own.p)
        numbers = {"estimate": own.estimate, "se": own.se, "p": own.p, "q": q}
        columns |= {f"{name}_{side}": values[:, None] for name, values in numbers.items()}
    axes, n = [{"method": [method]}, {"term": terms}], effects["with"].n[:, None, None]
    return edge_table(edges, np.arange(len(edges.pairs)), axes, **columns, n=n)


def _design_warnings(
    design: Design, designs: dict[str, Design], terms: list[str], motion: Motion
) -> list[str]:
    """Warn of rows that the checks lack, and of terms that interact with motion."""
    warnings = []
    if unknown := [found.name for found in design.analysed if found.name not in motion.values]:
        warnings.append(
            f"The motion of {some(unknown)} is unknown, so they are in the analysis but not in its "
            "checks of motion."
        )
    added = set(designs["with"].terms_of_interest) - set(designs["without"].terms_of_interest)
    crossed = [set(term.split(":")) for term in added]
    if conditional := [k for k in terms if any(set(k.split(":")) < parts for parts in crossed)]:
        warnings.append(
            f"'{motion.column}' interacts with {some(conditional)}, whose effect with motion in "
            "the model is therefore that where the motion term is zero. Unless that term is "
            "centred, it cannot be compared with the effect without."
        )
    return warnings


def _shift_warnings(summary: MotionSummary, tables: dict[str, pd.DataFrame]) -> list[str]:
    """Warn if motion itself differs with any term."""
    shifts = tables["motion_terms"][tables["motion_terms"].p < FDR]
    if shifts.empty:
        return []
    sizes = []
    for row in shifts.itertuples():
        size = f"{row.estimate:+.2g}, " if np.isfinite(row.estimate) else ""
        sizes.append(f"{row.term} ({size}p = {row.p:.1g})")
    text = f"Head motion ({summary.column}) differs with {some(sizes, 4)}, "
    text += "so it may fake or hide an effect."
    if summary.is_in_formula:
        return [f"{text} The formula has it, but no term removes all of its effect."]
    return [f"{text} Consider '+ {summary.column}' in the formula, or --max-mean-fd."]


@dataclass(frozen=True)
class MotionFits:
    """What was fitted to every pair to check it against motion.

    Attributes:
        motion: The measure of motion.
        values: Its value in each row of the design, or NaN.
        designs: That "without" motion and that "with" it.
        terms: Those of interest that mean the same in both.
        without: The plan of those terms in the design without motion.
        qcfc: Each pair's, by method.
        effects: The primary method's in each of the designs, if it has any to compare.
    """

    motion: Motion
    values: Array
    designs: dict[str, Design]
    terms: list[str]
    without: Plan
    qcfc: dict[str, Array]
    effects: dict[str, Effects]

    @property
    def adjusted(self) -> Adjusted | None:
        """The fit with motion in the model, if one was made."""
        if not self.effects:
            return None
        return Adjusted(self.designs["with"], self.terms, self.effects["with"])


def fit_motion(
    fitted: Fitted, fit_with: Callable[[Design, list[str]], Effects]
) -> tuple[MotionFits | None, list[str]]:
    """Fit what the check of head motion needs of every pair.

    Args:
        fitted: The analysis.
        fit_with: Gives the effects of some terms in the design that has motion.

    Returns:
        The fits, and any warnings. A check that cannot be made does not stop the analysis: there
        are then no fits, and at most a warning that says why.
    """
    design = fitted.design
    motion, warnings = motion_if_any(fitted.settings, fitted.covariates)
    if motion is None:
        return None, warnings
    values = np.array([motion.values.get(found.name, np.nan) for found in design.observations])
    unchecked = "Head motion was not checked, since"
    if len(set(values[design.included & np.isfinite(values)])) < 2:
        return None, [f"{unchecked} '{motion.column}' does not vary."]
    try:
        designs = fitted.designs_for(motion.column)
    except VoxfcError as error:
        cause = f"the model cannot be fitted with '{motion.column}' and without it"
        return None, [f"{unchecked} {cause}. {error}"]

    terms = fitted.comparable_terms(designs["without"])
    without = fitted.plan_for(designs["without"], terms)
    qcfc, effects = _qcfc(fitted, np.nan_to_num(values), without), {}
    if terms and np.isfinite(fitted.p).any():
        effects["without"] = fitted.effects_in(designs["without"], terms, "without motion")
        effects["with"] = fit_with(designs["with"], terms)
    return MotionFits(motion, values, designs, terms, without, qcfc, effects), warnings


def motion_section(fitted: Fitted, fits: MotionFits, centres: Array) -> Section:
    """Return the tables, summary and warnings of the check of head motion.

    `centres` has a row of x, y and z in mm for each region of the analysis, or NaN if unknown.
    """
    design, edges, motion, without = fitted.design, fitted.edges, fits.motion, fits.without
    a, b = edges.ends.T
    distance = np.linalg.norm(centres[a] - centres[b], axis=1)
    tables = {
        "motion": _qcfc_table(edges, fits.qcfc, distance),
        "motion_terms": _terms_table(fits.terms, np.nan_to_num(fits.values), without),
        "motion_people": _people_table(design, fits.values),
    }
    if fits.effects:
        method = fitted.checked_method
        tables["motion_effects"] = _effects_table(edges, method, fits.terms, fits.effects)
    n_rows = int(without.included.sum())
    summary = MotionSummary(
        column=motion.column,
        is_from_confounds=motion.is_from_confounds,
        is_in_formula=parse_formula(fitted.settings.formula).uses(motion.column),
        n_rows=n_rows,
        chance=_median_by_chance(df=n_rows - without.basis.size - 1),
        qcfc={
            method: _summarise_qcfc(r, distance)
            for method, r in fits.qcfc.items()
            if np.isfinite(r).any()
        },
    )
    warnings = _design_warnings(design, fits.designs, fits.terms, motion)
    return Section(
        tables, {"motion": summary}, warnings=warnings + _shift_warnings(summary, tables)
    )
