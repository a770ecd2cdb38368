"""Whether each significant pair keeps its sign and its significance under four refits."""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.checks.distance import effects_by_distance
from voxfc_cli.checks.refits import Adjusted, Fitted, keeping_rows, solutions
from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.design.covariates import MEAN_FC, TooFewRegions
from voxfc_cli.design.edge_table import edge_table
from voxfc_cli.errors import VoxfcError, some
from voxfc_cli.glm.edges import Block, in_batches
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.methods.base import Method
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import CHECKS, FDR, Section
from voxfc_cli.significance import benjamini_hochberg


@dataclass(frozen=True)
class Refit:
    """What one check found. Each array is pairs × terms, and NaN or empty where it was not made.

    Attributes:
        q: Only for a check that fits every pair. Where there is one, it decides in place of p.
        min_distance: That of the check of local noise, in mm.
        left_out: The person or cluster that a refit went without.
    """

    estimate: Array
    se: Array
    p: Array
    q: Array
    min_distance: Array
    left_out: Array

    @classmethod
    def empty(cls, shape: tuple[int, ...]) -> "Refit":
        """Return a check that has been made for no pair yet."""
        numbers = [np.full(shape, np.nan) for _ in fields(cls)[:-1]]
        return cls(*numbers, left_out=np.full(shape, None, dtype=object))  # type: ignore[misc]

    def enter(self, pairs: Array, terms: list[int], found: Effects) -> None:
        """Copy in the effects of the pairs and terms at these places."""
        cells = np.ix_(pairs, np.array(terms))
        self.estimate[cells], self.se[cells] = found.estimate, found.se
        self.p[cells] = found.p


def _of_every_pair(fitted: Fitted, adjusted: Adjusted | None) -> Refit:
    """Return a check that fitted every pair with a further covariate, if it was made."""
    refit = Refit.empty(fitted.p.shape)
    if adjusted is not None:
        terms = [fitted.terms.index(term) for term in adjusted.terms]
        refit.enter(np.arange(len(refit.p)), terms, adjusted.effects)
        refit.q[:] = benjamini_hochberg(refit.p)
    return refit


def _with_mean_fc(fitted: Fitted) -> tuple[Refit, list[str]]:
    """Fit every pair with overall connectivity in the model, and note what that could not take."""
    try:
        designs = fitted.designs_for(MEAN_FC)
    except TooFewRegions:
        return Refit.empty(fitted.p.shape), []
    except VoxfcError as error:
        return Refit.empty(fitted.p.shape), [f"No check with {MEAN_FC} could be made. {error}"]
    design, terms, notes = designs["with"], fitted.comparable_terms(designs["without"]), []
    if lacking := sorted(design.left_out.keys() - fitted.design.left_out.keys()):
        notes.append(f"The check with {MEAN_FC} goes without {some(lacking)}, who have none.")
    adjusted = Adjusted(design, terms, fitted.effects_in(design, terms)) if terms else None
    return _of_every_pair(fitted, adjusted), notes


def _at_longest_distance(fitted: Fitted, scans: ScanStatistics | None, pairs: Array) -> Refit:
    """Fit each of the pairs at these places at the longest distance that its regions allow."""
    refit, terms = Refit.empty(fitted.p.shape), list(range(len(fitted.terms)))
    if scans is None:
        return refit
    for mm in sorted(scans.far_pairs, reverse=True):
        if len(pairs):
            [found] = effects_by_distance(fitted, scans, pairs, [mm])
            refit.enter(pairs, terms, found)
            is_too_small = found.status[:, 0] == Status.TOO_SMALL
            refit.min_distance[pairs[~is_too_small]] = mm
            pairs = pairs[is_too_small]
    return refit


def most_influential(method: Method, block: Block, plan: Plan) -> Array:
    """Find for each pair the unit without which the plan's one test would weaken the most.

    A joint test stands for the mixture of its contrasts in which the effect lies.
    A row's part in the estimate is its score's, over one less its leverage, which for least squares
    is exactly the change when it is left out. A cluster's is the sum of its rows'.

    Returns:
        Pairs × rows, true for the rows of that unit. A pair that cannot be fitted has none.
    """
    units = plan.clusters.of_row if plan.clusters else np.arange(len(plan.design))
    chosen = np.full(len(block.places), -1)
    for pairs, own, counts, solution, function in solutions(
        method, block.statistics, block.signals, plan
    ):
        inverse = own.basis.invert(function.weight, solution.null_space)
        leverage = function.weight * own.basis.quadratic(inverse)
        pulls, estimate = own.basis_contrasts @ inverse, solution.beta @ own.basis_contrasts.T
        mixture = estimate[:, None] @ np.linalg.pinv(pulls @ own.basis_contrasts.T)
        parts = (mixture @ pulls)[:, 0] @ own.basis.x.T
        parts *= function.score / np.maximum(1 - leverage, 1e-6)
        support, present = np.zeros((2, units.max() + 1, len(pairs)))
        np.add.at(support, units, parts.T)
        np.add.at(present, units, counts.T)
        chosen[pairs] = np.where(present > 0, support, -np.inf).argmax(axis=0)
    return np.asarray(units == chosen[:, None])


def _fit_without_one(name: str, plan: Plan, blocks: list[Block]) -> tuple[Effects, Array]:
    """Fit each pair without its most influential unit, and return a row of each such unit too."""
    method, found, rows = METHODS[name], [], []
    for block in blocks:
        dropped = most_influential(method, block, plan)
        statistics = keeping_rows(block.statistics, ~dropped, plan)
        found.append(method.estimate(statistics, block.signals, plan))
        rows.append(dropped.argmax(axis=1))
    return Effects.join(found), np.concatenate(rows)


def _without_one(fitted: Fitted, significant: Array) -> Refit:
    """Fit each significant pair of each term without its most influential person or cluster."""
    design, method, refit = fitted.design, fitted.checked_method, Refit.empty(fitted.p.shape)
    people = [found.participant for found in design.observations]
    names = np.array([design.dependence.cluster_of.get(k, k) for k in people], dtype=object)
    all_data = fitted.edge_fits.data[fitted.primary]
    for k, term in enumerate(fitted.terms):
        if len(pairs := np.flatnonzero(significant[:, k])):
            plan, data = fitted.plan_for(design, [term]), all_data.take(pairs)
            work = partial(_fit_without_one, method, plan)
            found, rows = zip(*in_batches(work, data, plan, fitted.jobs, "checks"), strict=True)
            refit.enter(pairs, [k], Effects.join(list(found)))
            refit.left_out[pairs, k] = names[np.concatenate(rows)]
    return refit


def _table(fitted: Fitted, significant: Array, refits: dict[str, Refit]) -> pd.DataFrame:
    """Tabulate every check of each significant pair, and the pairs that only a check finds."""
    columns = {
        field.name: np.stack([getattr(refits[name], field.name) for name in CHECKS], axis=2)
        for field in fields(Refit)
    }
    before = fitted.effects_of(fitted.primary, fitted.terms).estimate[:, :, None]
    deciding = np.where(np.isnan(columns["q"]), columns["p"], columns["q"])
    has_no_sign = np.array([term in fitted.design.joint for term in fitted.terms], bool)[:, None]
    holds = (deciding < FDR) & (has_no_sign | (columns["estimate"] * before > 0))
    columns["holds"] = np.where(significant[:, :, None] & np.isfinite(deciding), holds, np.nan)
    columns["appears"] = ~significant[:, :, None] & (columns["q"] < FDR)
    wanted = significant[:, :, None] | columns["appears"]
    pairs = np.flatnonzero(wanted.any(axis=(1, 2)))
    axes = [{"term": fitted.terms}, {"check": list(CHECKS)}]
    table = edge_table(fitted.edges, pairs, axes, **{k: v[pairs] for k, v in columns.items()})
    table = table[wanted[pairs].ravel()].reset_index(drop=True)
    return table.astype({"holds": "boolean", "left_out": "string"})


def findings_section(
    fitted: Fitted,
    significant: Array,
    scans: ScanStatistics | None,
    with_motion: Adjusted | None,
) -> Section:
    """Return the table `checks`, which says whether each finding holds.

    Args:
        fitted: The analysis.
        significant: Pairs × terms of interest, true for the primary method's findings.
        scans: The statistics at every distance, if any method draws on the scans' summaries.
        with_motion: The fit with motion in the model, if one was made.
    """
    refits = {name: Refit.empty(significant.shape) for name in CHECKS}
    notes: list[str] = []
    if np.isfinite(fitted.p).any():
        refits["with_motion"] = _of_every_pair(fitted, with_motion)
        refits["with_mean_fc"], notes = _with_mean_fc(fitted)
        pairs = np.flatnonzero(significant.any(axis=1))
        refits["at_distance"] = _at_longest_distance(fitted, scans, pairs)
        refits["without_one"] = _without_one(fitted, significant)
    return Section({"checks": _table(fitted, significant, refits)}, notes=notes)
