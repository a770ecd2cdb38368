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
from voxfc_cli.glm.edges import Block, in_blocks
from voxfc_cli.glm.effects import Effects, Status
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.methods.base import Method
from voxfc_cli.glm.passes import block_size
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import CHECKS, FDR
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

    def take(self, pairs: Array) -> "Refit":
        """Return the check of the pairs at these places."""
        return Refit(*(values[pairs] for values in vars(self).values()))


def _of_every_pair(fitted: Fitted, adjusted: Adjusted | None) -> Refit:
    """Return a check that fitted every pair with a further covariate, if it was made."""
    refit = Refit.empty(fitted.p.shape)
    if adjusted is not None:
        terms = [fitted.terms.index(term) for term in adjusted.terms]
        refit.enter(np.arange(len(refit.p)), terms, adjusted.effects)
        refit.q[:] = benjamini_hochberg(refit.p)
    return refit


def fit_with_mean_fc(fitted: Fitted) -> tuple[Adjusted | None, list[str]]:
    """Fit every pair with overall connectivity in the model, and note what that could not take."""
    if not np.isfinite(fitted.p).any():
        return None, []
    try:
        designs = fitted.designs_for(MEAN_FC)
    except TooFewRegions:
        return None, []
    except VoxfcError as error:
        return None, [f"No check with {MEAN_FC} could be made. {error}"]
    design, terms, notes = designs["with"], fitted.comparable_terms(designs["without"]), []
    if lacking := sorted(design.left_out.keys() - fitted.design.left_out.keys()):
        notes.append(f"The check with {MEAN_FC} goes without {some(lacking)}, who have none.")
    if not terms:
        return None, notes
    return Adjusted(design, terms, fitted.effects_in(design, terms, f"with {MEAN_FC}")), notes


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
        if plan.clusters:
            parts, counts = plan.clusters.sums(parts), plan.clusters.sums(counts)
        chosen[pairs] = np.where(counts > 0, parts, -np.inf).argmax(axis=1)
    return np.asarray(units == chosen[:, None])


def _fit_without_one(name: str, plan: Plan, block: Block) -> tuple[Effects, Array]:
    """Fit each pair without its most influential unit, and return a row of each such unit too."""
    dropped = most_influential(METHODS[name], block, plan)
    statistics = keeping_rows(block.statistics, ~dropped, plan)
    return METHODS[name].estimate(statistics, block.signals, plan), dropped.argmax(axis=1)


def _without_one(fitted: Fitted, significant: Array) -> Refit:
    """Fit each significant pair of each term without its most influential person or cluster."""
    design, method, refit = fitted.design, fitted.checked_method, Refit.empty(fitted.p.shape)
    people = [found.participant for found in design.observations]
    names = np.array([design.dependence.cluster_of.get(k, k) for k in people], dtype=object)
    for k, term in enumerate(fitted.terms):
        if len(pairs := np.flatnonzero(significant[:, k])):
            data = fitted.edge_fits.data[fitted.primary].take(pairs)
            plan = fitted.plan_for(design, [term])
            work = partial(_fit_without_one, method, plan)
            blocks = in_blocks(work, data, block_size(plan), fitted.jobs, "checks")
            found, rows = zip(*blocks, strict=True)
            refit.enter(pairs, [k], Effects.join(list(found)))
            refit.left_out[pairs, k] = names[np.concatenate(rows)]
    return refit


def _table(fitted: Fitted, pairs: Array, significant: Array, refits: list[Refit]) -> pd.DataFrame:
    """Tabulate every check of each significant pair, and the pairs that only a check finds.

    `significant` and `refits`, which are in the order of `CHECKS`, are of the `pairs` alone.
    """
    columns = {
        field.name: np.stack([getattr(refit, field.name) for refit in refits], axis=2)
        for field in fields(Refit)
    }
    before = fitted.effects_of(fitted.primary, fitted.terms).estimate[pairs, :, None]
    deciding = np.where(np.isnan(columns["q"]), columns["p"], columns["q"])
    has_no_sign = np.array([term in fitted.design.joint for term in fitted.terms], bool)[:, None]
    holds = (deciding < FDR) & (has_no_sign | (columns["estimate"] * before > 0))
    columns["holds"] = np.where(significant[:, :, None] & np.isfinite(deciding), holds, np.nan)
    columns["appears"] = ~significant[:, :, None] & (columns["q"] < FDR)
    wanted = significant[:, :, None] | columns["appears"]
    axes = [{"term": fitted.terms}, {"check": list(CHECKS)}]
    table = edge_table(fitted.edges, pairs, axes, **columns)[wanted.ravel()].reset_index(drop=True)
    return table.astype({"holds": "boolean", "left_out": "string"})


def findings_table(
    fitted: Fitted,
    significant: Array,
    scans: ScanStatistics | None,
    with_motion: Adjusted | None,
    with_mean_fc: Adjusted | None,
) -> pd.DataFrame:
    """Return the table `checks`, which says whether each finding holds.

    Args:
        fitted: The analysis.
        significant: Pairs × terms of interest, true for the primary method's findings.
        scans: The statistics at every distance, if any method draws on the scans' summaries.
        with_motion: The fit with motion in the model, if one was made.
        with_mean_fc: The same for overall connectivity.
    """
    refits = [_of_every_pair(fitted, with_motion), _of_every_pair(fitted, with_mean_fc)]
    pairs = np.flatnonzero((significant | (refits[0].q < FDR) | (refits[1].q < FDR)).any(axis=1))
    refits = [refit.take(pairs) for refit in refits]
    found = np.flatnonzero(significant.any(axis=1))
    refits.append(_at_longest_distance(fitted, scans, found).take(pairs))
    refits.append(_without_one(fitted, significant).take(pairs))
    return _table(fitted, pairs, significant[pairs], refits)
