"""Whether an effect could be head motion.

Three things are measured: how each pair's connectivity goes with motion (QC-FC), how motion itself
differs with each term, and the primary method's effects without motion in the model and with it.
"""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd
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
    problem, effects = method.begin(statistics, signals, plan)
    pairs = np.flatnonzero(effects.status[:, 0] < Status.NO_SIGNAL)
    result = np.full(len(effects.n), np.nan)
    if not len(pairs):
        return result
    for places, own in plan.by_present_rows(problem.counts[pairs]):
        part, x = problem.take(pairs[places]), own.basis.x
        solution = solve(part, own.basis, tolerance=1e-6)
        terms = part.evaluate(solution.beta @ x.T, solution.rank)
        score, weight = terms.score, terms.weight
        slopes = own.basis.invert(weight, solution.null_space) @ (weight * motion @ x)[:, :, None]
        rest = motion - slopes[:, :, 0] @ x.T
        moved = (weight * rest**2).sum(axis=1)
        spread = moved * (score**2 / np.maximum(weight, 1e-300)).sum(axis=1)
        usable = solution.converged & (part.counts.sum(axis=1) - solution.rank >= FEWEST_DEGREES)
        usable &= (moved > 1e-12 * (weight @ motion**2)) & (spread > 0)
        scale = np.sqrt(np.where(usable, spread, np.nan))
        result[pairs[places]] = (score * rest).sum(axis=1) / scale
    return result


def motion_shifts(motion: Array, plan: Plan) -> tuple[Array, Array, Array]:
    """Estimate how motion itself differs with each of the plan's contrasts.

    Args:
        motion: A finite value for each row.
        plan: That of the design without motion.

    Returns:
        Each contrast's estimate and SE in motion's own unit, and its p. The p is of motion's
        ranks: a few people move far more than the rest, and a test of the values then rejects too
        often in unequal groups. It is NaN for a contrast that is a level and no difference.
    """
    known = np.sort(motion[plan.included])
    ranks = (np.searchsorted(known, motion) + np.searchsorted(known, motion, "right")) / len(known)
    outcomes = Statistics(mean_z=np.array([motion, ranks]), volumes=np.ones((2, len(motion))))
    found = RoiMean().estimate(outcomes, None, plan.without_tests())
    p = t_test(found.estimate, found.se, found.df)[0][1]
    # With no intercept, a coefficient can be a group's own level, which is no difference.
    constant = plan.basis.x.T @ plan.included
    sizes = np.linalg.norm(plan.basis_contrasts, axis=1) * np.linalg.norm(constant)
    is_level = np.abs(plan.basis_contrasts @ constant) > 1e-8 * sizes
    return found.estimate[0], found.se[0], np.where(is_level, np.nan, p)


def _designs(
    settings: RegressSettings, covariates: Covariates, design: Design, motion: Motion
) -> dict[str, Design]:
    """Return the design "without" motion and "with" it, both over the rows whose motion is known.

    One of them is the analysis's own, unless the motion of some of its rows is unknown.
    """
    formula, column = parse_formula(settings.formula), motion.column
    people = list(dict.fromkeys(found.participant for found in design.observations))
    build = partial(build_design, settings, covariates.with_own_warnings(), people)
    if formula.uses(column):
        return {"without": build(formula.less(column)), "with": design}
    adjusted = build(formula.plus(column))
    all_known = all(found.name in motion.values for found in design.analysed)
    return {"without": design if all_known else build(formula.less(column)), "with": adjusted}


def _comparable_terms(design: Design, without: Design) -> list[str]:
    """Return the terms of interest that mean the same in the design without motion."""
    moved = [k for k, level in design.references.items() if without.references.get(k) != level]
    return [
        term
        for term in design.terms_of_interest
        if term in without.terms_of_interest and not any(factor in term for factor in moved)
    ]


def _plan_for(design: Design, terms: list[str], like: Plan) -> Plan:
    """Return a plan for these terms on the resamples of `like`, as `regress` would draw them."""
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


def _fit_batch(
    methods: list[str],
    motion: Array,
    without: Plan,
    refitted: str,
    refits: dict[str, Plan],
    blocks: list[Block],
) -> tuple[dict[str, Array], dict[str, Effects]]:
    """Return each method's QC-FC in these blocks, and the effects of `refitted` by each plan."""
    qcfc, effects = {}, {}
    for name in methods:
        parts = [
            motion_correlations(METHODS[name], block.statistics, block.signals, motion, without)
            for block in blocks
        ]
        qcfc[name] = np.concatenate(parts)
    for side, plan in refits.items():
        fits = [METHODS[refitted].estimate(b.statistics, b.signals, plan) for b in blocks]
        effects[side] = Effects.join(fits)
    return qcfc, effects


def _fit_again(
    edge_fits: EdgeFits,
    plan: Plan,
    motion: Array,
    without: Plan,
    primary: str,
    refits: dict[str, Plan],
    jobs: int | None,
) -> tuple[dict[str, Array], dict[str, Effects]]:
    """Pass over the pairs again, for each method's QC-FC and the primary method's `refits`."""
    estimated = [m for m, found in edge_fits.effects.items() if np.isfinite(found.se).any()]
    qcfc = {method: np.full(len(found.n), np.nan) for method, found in edge_fits.effects.items()}
    effects: dict[str, Effects] = {}
    for source, data in edge_fits.data.items():
        if methods := [method for method in estimated if METHODS[method].source == source]:
            wanted = refits if primary in methods else {}
            work = partial(_fit_batch, methods, motion, without, from_statistics(primary), wanted)
            batches = list(in_batches(work, data, plan, jobs, "motion"))
            qcfc |= {m: np.concatenate([found[m] for found, _ in batches]) for m in methods}
            effects |= {k: Effects.join([found[k] for _, found in batches]) for k in wanted}
    return qcfc, effects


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
        p = t_test(own.estimate, own.se, own.df)[0]
        numbers = {"estimate": own.estimate, "se": own.se, "p": p, "q": benjamini_hochberg(p)}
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
    sizes = (f"{row.term} ({row.estimate:+.2g}, p = {row.p:.1g})" for row in shifts.itertuples())
    text = f"Head motion ({summary.column}) differs with {some(sizes, 4)}, "
    text += "so it may fake or hide an effect."
    if (effects := tables.get("motion_effects")) is not None:
        found = (effects[["q_without", "q_with"]] < FDR).groupby(effects.term, observed=True).sum()
        counts = (f"{found.q_without[k]:,} and {found.q_with[k]:,} for {k}" for k in shifts.term)
        text += f" Pairs at q < {FDR}, without it in the model and with it: {some(counts, 4)}."
    if summary.is_in_formula:
        return [f"{text} The formula has it, but no term removes all of its effect."]
    return [f"{text} Consider '+ {summary.column}' in the formula, or --max-mean-fd."]


def motion_section(
    settings: RegressSettings,
    covariates: Covariates,
    design: Design,
    edges: Edges,
    centres: Array,
    plan: Plan,
    edge_fits: EdgeFits,
    primary: str,
    jobs: int | None,
) -> Section:
    """Check an analysis against head motion.

    Args:
        settings: The formula, and the column of motion if one is named.
        covariates: Those that `design` was made from.
        design: That of the analysis.
        edges: Its pairs.
        centres: A row of x, y and z in mm for each of `edges.labels`, or NaN if unknown.
        plan: Its plan, whose resamples the checks share.
        edge_fits: Its effects, and the data to fit again.
        primary: The method to fit without motion and with it.
        jobs: Worker processes, or None for all the CPUs.

    Returns:
        The tables, summary and warnings. A check that cannot be made does not stop the analysis:
        the section then has at most a warning that says why.
    """
    motion, warnings = motion_if_any(settings, covariates)
    if motion is None:
        return Section(warnings=warnings)
    values = np.array([motion.values.get(found.name, np.nan) for found in design.observations])
    unchecked = "Head motion was not checked, since"
    if len(set(values[design.included & np.isfinite(values)])) < 2:
        return Section(warnings=[f"{unchecked} '{motion.column}' does not vary."])
    try:
        designs = _designs(settings, covariates, design, motion)
    except VoxfcError as error:
        cause = f"the model cannot be fitted with '{motion.column}' and without it"
        return Section(warnings=[f"{unchecked} {cause}. {error}"])

    # Fit both designs, but for one that the analysis has fitted already.
    terms = _comparable_terms(design, designs["without"])
    plans = {side: _plan_for(own, terms, plan) for side, own in designs.items()}
    method, fitted = from_statistics(primary), edge_fits.effects[primary]
    effects, refits = {}, {}
    if terms and np.isfinite(fitted.se).any():
        for side, own in designs.items():
            if own is design and method == primary:
                effects[side] = fitted.of_contrasts(list(contrasts_of(design, terms).values()))
            else:
                refits[side] = plans[side]
    filled, without = np.nan_to_num(values), plans["without"]
    qcfc, refitted = _fit_again(edge_fits, plan, filled, without, primary, refits, jobs)
    effects |= refitted

    a, b = edges.ends.T
    distance = np.linalg.norm(centres[a] - centres[b], axis=1)
    tables = {
        "motion": _qcfc_table(edges, qcfc, distance),
        "motion_terms": _terms_table(terms, filled, without),
        "motion_people": _people_table(design, values),
    }
    if effects:
        tables["motion_effects"] = _effects_table(edges, method, terms, effects)
    n_rows = int(without.included.sum())
    summary = MotionSummary(
        column=motion.column,
        is_from_confounds=motion.is_from_confounds,
        is_in_formula=parse_formula(settings.formula).uses(motion.column),
        n_rows=n_rows,
        chance=_median_by_chance(df=n_rows - without.basis.size - 1),
        qcfc={m: _summarise_qcfc(r, distance) for m, r in qcfc.items() if np.isfinite(r).any()},
    )
    warnings += _design_warnings(design, designs, terms, motion) + _shift_warnings(summary, tables)
    return Section(tables, {"motion": summary}, warnings=warnings)
