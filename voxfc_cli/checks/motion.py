"""An analysis's design without head motion and with it, over the same people.

How connectivity and the covariates go with head motion.

A second pass over the pairs: QC-FC, and the leading method with motion and without.

Whether an effect could be head motion: its tables, summary and warnings.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.edge_table import edge_table
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.formula import parse_formula
from voxfc_cli.design.head_motion import Motion, motion_if_any
from voxfc_cli.design.matrix import Design, build_design
from voxfc_cli.design.plan import contrasts_of, design_plan
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.edges import Block, EdgeFits, in_batches
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.equations import solve
from voxfc_cli.glm.methods import METHODS, from_statistics
from voxfc_cli.glm.methods.base import Method
from voxfc_cli.glm.methods.roi_mean import RoiMean
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import FDR, MotionSummary, QcFc, Section
from voxfc_cli.settings import RegressSettings
from voxfc_cli.significance import benjamini_hochberg, t_test


@dataclass(frozen=True)
class MotionModels:
    """One of the designs is the analysis's own, unless some of its people's motion is unknown."""

    motion: Motion
    values: NDArray[np.float64]  # by row, NaN where unknown
    is_in_formula: bool
    without: Design
    adjusted: Design
    terms: list[str]  # those of interest that mean the same in all three designs


def motion_models(
    settings: RegressSettings, covariates: Covariates, design: Design
) -> tuple[MotionModels | None, list[str]]:
    """With warnings. These are checks, so one that cannot be made does not stop the analysis."""
    motion, warnings = motion_if_any(settings, covariates)
    if motion is None:
        return None, warnings
    formula, column = parse_formula(settings.formula), motion.column
    values = np.array([motion.values.get(found.name, np.nan) for found in design.observations])
    unknown = [found.name for found in design.analysed if found.name not in motion.values]
    if len({*values[design.included & np.isfinite(values)]}) < 2:
        return None, [f"Head motion was not checked, since '{column}' does not vary."]
    people = list(dict.fromkeys(found.participant for found in design.observations))
    own, is_used = replace(covariates, averaged={}, warnings=[]), formula.uses(column)
    try:
        adjusted = design if is_used else build_design(settings, own, people, formula.plus(column))
        is_own = not (is_used or unknown)
        without = design if is_own else build_design(settings, own, people, formula.less(column))
    except VoxfcError as error:
        text = f"Head motion was not checked, since the model cannot be fitted with '{column}'"
        return None, [f"{text} and without it. {error}"]
    warnings += [
        f"The motion of {some(unknown)} is unknown, so they are in the analysis but not in its "
        "checks of motion."
    ] * bool(unknown)
    moved = [k for k, level in design.references.items() if without.references.get(k) != level]
    terms = [
        term
        for term in design.terms_of_interest
        if term in without.terms_of_interest and not any(factor in term for factor in moved)
    ]
    crossed = [
        k.split(":") for k in adjusted.terms_of_interest if k not in without.terms_of_interest
    ]
    if conditional := [k for k in terms if any({*k.split(":")} < {*parts} for parts in crossed)]:
        warnings.append(
            f"'{column}' interacts with {some(conditional)}, whose effect with motion in the model "
            "is therefore that where the motion term is zero. Unless that term is centred, it "
            "cannot be compared with the effect without."
        )
    return MotionModels(motion, values, is_used, without, adjusted, terms), warnings


FEWEST_DEGREES = 3


def motion_correlations(
    method: Method, statistics: Statistics, signals: Signals | None, motion: Array, plan: Plan
) -> Array:
    """QC-FC: each pair's correlation with motion over the rows, given the plan's design.

    It is that of the method's working residuals, under its weights, so no row needs a ρ of its
    own. For least squares it is the usual partial correlation.
    """
    problem, effects = method.begin(statistics, signals, plan)
    pairs = np.flatnonzero(effects.status[:, 0] < Status.NO_SIGNAL)
    result = np.full(len(effects.n), np.nan)
    for places, own in plan.by_coverage(problem.counts[pairs]) if len(pairs) else ():
        part, x = problem.take(pairs[places]), own.basis.x
        solution = solve(part, own.basis, tolerance=1e-6)
        terms = part.terms(solution.beta @ x.T, solution.rank)
        score, weight = terms.score, terms.weight
        slopes = own.basis.invert(weight, solution.null_space) @ (weight * motion @ x)[:, :, None]
        rest = motion - slopes[:, :, 0] @ x.T
        moved = (weight * rest**2).sum(axis=1)
        spread = moved * (score**2 / np.maximum(weight, 1e-300)).sum(axis=1)
        usable = solution.converged & (part.counts.sum(axis=1) - solution.rank >= FEWEST_DEGREES)
        usable &= (moved > 1e-12 * (weight @ motion**2)) & (spread > 0)
        result[pairs[places]] = (score * rest).sum(axis=1) / np.sqrt(
            np.where(usable, spread, np.nan)
        )
    return result


def motion_shifts(motion: Array, plan: Plan) -> tuple[Array, Array, Array]:
    """How motion itself differs with each functional: the estimate, its SE and a p.

    The p is of motion's ranks. A few people move far more than the rest, and a test of the values
    then rejects too often in unequal groups.
    """
    known = np.sort(motion[plan.included])
    ranks = (np.searchsorted(known, motion) + np.searchsorted(known, motion, "right")) / len(known)
    outcomes = Statistics(mean_z=np.array([motion, ranks]), volumes=np.ones((2, len(motion))))
    found = RoiMean().estimate(outcomes, None, plan.for_errors_alone())
    p = t_test(found.estimate, found.se, found.df)[0][1]
    # With no intercept, a coefficient can be a group's own level, which is no difference.
    constant = plan.basis.x.T @ plan.included
    sizes = np.linalg.norm(plan.rows, axis=1) * np.linalg.norm(constant)
    is_level = np.abs(plan.rows @ constant) > 1e-8 * sizes
    return found.estimate[0], found.se[0], np.where(is_level, np.nan, p)


@dataclass(frozen=True)
class MotionFits:
    """Effects are of the models' terms, in their order."""

    qcfc: dict[str, Array]  # by method
    df: int  # of a correlation, for a pair that everyone has
    method: str  # the one that was fitted both ways
    compared: dict[str, Effects]  # by "without" and "with"; empty if there is nothing to compare
    shifts: tuple[Array, Array, Array]  # as `motion_shifts` gives them


def _plan_for(design: Design, terms: list[str], like: Plan) -> Plan:
    """On the analysis's own resamples, so that it gives what `regress` would with that design."""
    own = design_plan(design)
    return replace(
        like,
        design=own.design,
        included=own.included,
        contrasts=own.contrasts[list(contrasts_of(design, terms).values()) or [0]],
        clusters=own.clusters,
        person_means=own.person_means,
        joint=[],
        permuted=[],
        n_permutations=0,
    ).drawn()


def _check_batch(
    methods: list[str],
    motion: Array,
    without: Plan,
    refits: dict[str, tuple[str, Plan]],
    blocks: list[Block],
) -> tuple[dict[str, Array], dict[str, Effects]]:
    def correlations(method: str, block: Block) -> Array:
        return motion_correlations(
            METHODS[method], block.statistics, block.signals, motion, without
        )

    qcfc = {m: np.concatenate([correlations(m, block) for block in blocks]) for m in methods}
    return qcfc, {
        side: Effects.join([METHODS[m].estimate(b.statistics, b.signals, plan) for b in blocks])
        for side, (m, plan) in refits.items()
    }


def check_motion(
    design: Design,
    plan: Plan,
    edge_fits: EdgeFits,
    models: MotionModels,
    primary: str,
    jobs: int | None,
) -> MotionFits:
    designs, lead = {"without": models.without, "with": models.adjusted}, from_statistics(primary)
    plans = {side: _plan_for(own, models.terms, plan) for side, own in designs.items()}
    motion, without = np.nan_to_num(models.values), plans["without"]
    estimated = [m for m, found in edge_fits.effects.items() if np.isfinite(found.se).any()]
    sides = list(designs) if models.terms and primary in estimated else []
    places = list(contrasts_of(design, models.terms).values())
    compared = {
        side: edge_fits.effects[lead].of_contrasts(places)
        for side in sides
        if designs[side] is design and lead == primary
    }
    qcfc = {method: np.full(len(found.n), np.nan) for method, found in edge_fits.effects.items()}
    for source, data in edge_fits.data.items():
        if methods := [method for method in estimated if METHODS[method].source == source]:
            wanted = [side for side in sides if side not in compared and primary in methods]
            refits = {side: (lead, plans[side]) for side in wanted}
            work = partial(_check_batch, methods, motion, without, refits)
            batches = list(in_batches(work, data, plan, jobs, "motion"))
            qcfc |= {m: np.concatenate([found[m] for found, _ in batches]) for m in methods}
            compared |= {k: Effects.join([found[k] for _, found in batches]) for k in refits}
    df = int(without.included.sum()) - without.basis.size - 1
    return MotionFits(qcfc, df, lead, compared, motion_shifts(motion, without))


FEWEST_PAIRS_TO_RANK = 10


def _over_pairs(qcfc: Array, distance: Array) -> QcFc:
    both = pd.DataFrame({"qcfc": qcfc, "distance": distance}).dropna()
    can_rank = len(both) >= FEWEST_PAIRS_TO_RANK and both.nunique().min() > 1
    ranked = float(both.corr("spearman").iloc[0, 1]) if can_rank else None
    return QcFc(median=float(np.nanmedian(np.abs(qcfc))), by_distance=ranked)


def _by_chance(df: int) -> float:
    """The median size of a correlation between unrelated normal values."""
    t = special.stdtrit(max(df, 1), 0.75)
    return float(t / np.sqrt(max(df, 1) + t**2))


def _people(design: Design, models: MotionModels) -> pd.DataFrame:
    rows = design.observations
    return pd.DataFrame(
        {
            "participant_id": [found.participant for found in rows],
            "repeated": [found.value or "" for found in rows],
            "site": list(design.sites.values()),
            "motion": models.values,
            "included": design.included,
        }
    )


def _shifts(models: MotionModels, found: MotionFits) -> pd.DataFrame:
    """How motion itself differs with each term, given the others."""
    estimate, se, p = (values[: len(models.terms)] for values in found.shifts)
    terms = pd.array(models.terms, "string")
    return pd.DataFrame({"term": terms, "estimate": estimate, "se": se, "p": p})


def _compared(edges: Edges, models: MotionModels, found: MotionFits) -> pd.DataFrame:
    columns: dict[str, Array] = {}
    for side in ("without", "with"):
        own = found.compared[side]
        p = t_test(own.estimate, own.se, own.df)[0]
        numbers = {"estimate": own.estimate, "se": own.se, "p": p, "q": benjamini_hochberg(p)}
        columns |= {f"{name}_{side}": values[:, None] for name, values in numbers.items()}
    axes = [{"method": [found.method]}, {"term": models.terms}]
    n = found.compared["with"].n[:, None, None]
    return edge_table(edges, np.arange(len(edges.pairs)), axes, **columns, n=n)


def _warning(models: MotionModels, shifts: pd.DataFrame, compared: pd.DataFrame | None) -> str:
    """`shifts` has the terms that motion differs with."""
    column = models.motion.column
    sizes = (f"{row.term} ({row.estimate:+.2g}, p = {row.p:.1g})" for row in shifts.itertuples())
    text = (
        f"Head motion ({column}) differs with {some(sizes, 4)}, so it may fake or hide an effect."
    )
    if compared is not None:
        found = (
            (compared[["q_without", "q_with"]] < FDR).groupby(compared.term, observed=True).sum()
        )
        counts = (f"{found.q_without[k]:,} and {found.q_with[k]:,} for {k}" for k in shifts.term)
        text += f" Pairs at q < {FDR}, without it in the model and with it: {some(counts, 4)}."
    if models.is_in_formula:
        return f"{text} The formula has it, but no term removes all of its effect."
    return f"{text} Consider '+ {column}' in the formula, or --max-mean-fd."


def motion_section(
    edges: Edges,
    design: Design,
    models: MotionModels,
    found: MotionFits,
    centres: Array,
) -> Section:
    """`centres` has a row for each of the analysed regions."""
    a, b = edges.ends.T
    distance = np.linalg.norm(centres[a] - centres[b], axis=1)
    tables = {
        "motion": edge_table(
            edges,
            np.arange(len(distance)),
            [{"method": list(found.qcfc)}],
            distance_mm=distance[:, None],
            qcfc=np.column_stack(list(found.qcfc.values())),
        ),
        "motion_terms": (shifts := _shifts(models, found)),
        "motion_people": _people(design, models),
    }
    if found.compared:
        tables["motion_effects"] = _compared(edges, models, found)
    summary = MotionSummary(
        column=models.motion.column,
        is_from_confounds=models.motion.is_from_confounds,
        is_in_formula=models.is_in_formula,
        n_rows=int(models.without.included.sum()),
        chance=_by_chance(found.df),
        qcfc={m: _over_pairs(r, distance) for m, r in found.qcfc.items() if np.isfinite(r).any()},
    )
    shifted = shifts[shifts.p < FDR]
    warnings = [_warning(models, shifted, tables.get("motion_effects"))] if len(shifted) else []
    return Section(tables, {"motion": summary}, warnings=warnings)
