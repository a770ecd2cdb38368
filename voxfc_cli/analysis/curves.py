"""The fitted correlation along each numeric covariate, and the people's own values around it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.checks.refits import Fitted, solutions
from voxfc_cli.design.edge_table import edge_table
from voxfc_cli.design.formula import FUNCTIONS
from voxfc_cli.design.matrix import MAX_CONTRASTED_LEVELS, Design
from voxfc_cli.glm.effects import Effects, working_residuals
from voxfc_cli.glm.methods import METHODS, from_statistics
from voxfc_cli.results import LEADING_PAIRS, Section
from voxfc_cli.significance import half_width

POINTS = 31  # on a curve


@dataclass(frozen=True)
class Curve:
    """One group's curve along one covariate.

    Attributes:
        covariate: The number that it runs along.
        group: The levels of the factors that the covariate interacts with, or "" if it has none.
        members: The places of the group's rows among those that are analysed.
        values: The covariate at each point, from the group's lowest value to its highest.
        weights: Points × coefficients: the design's mean row, were everyone at that point and in
            that group.
    """

    covariate: str
    group: str
    members: Array
    values: Array
    weights: Array


def _groups(design: Design, covariate: str) -> Iterator[tuple[str, Array, pd.Series]]:
    """Yield the name, the rows and the levels of each group that has a curve of its own.

    A factor that would make too many groups, as the site may, is averaged over.
    """
    frame, factors = design.dependence.values, list[str]()
    crossed = (
        name for term in design.terms if covariate in term.variables for name in term.variables
    )
    for name in dict.fromkeys(crossed):
        is_factor = frame[name].dtype != float
        if is_factor and len(frame[[*factors, name]].drop_duplicates()) <= MAX_CONTRASTED_LEVELS:
            factors.append(name)
    if not factors:
        yield "", np.arange(len(frame)), pd.Series()
        return
    for _, rows in frame.reset_index(drop=True).groupby(factors, observed=True):
        levels = rows[factors].iloc[0]
        yield ", ".join(levels), rows.index.to_numpy(), levels


def curves_of(design: Design) -> Iterator[Curve]:
    """Yield the curve of each numeric covariate in each of its groups."""
    frame = design.dependence.values
    for covariate in design.numeric_covariates:
        for group, members, levels in _groups(design, covariate):
            own = frame[covariate].to_numpy()[members]
            values = np.unique(np.linspace(own.min(), own.max(), POINTS))
            moved = pd.concat([frame] * len(values), ignore_index=True)
            moved[covariate] = values.repeat(len(frame))
            for factor, level in levels.items():
                moved[factor] = pd.Categorical([level] * len(moved), frame[factor].cat.categories)
            with np.errstate(all="ignore"):  # 1/x, say, may have no value between two people's
                rows = design.spec.get_model_matrix(moved, context=FUNCTIONS, na_action="ignore")
                weights = rows.to_numpy(float).reshape(len(values), len(frame), -1).mean(axis=1)
            # A point at which every column is zero is fixed by the formula, and not estimated.
            kept = np.isfinite(weights).all(axis=1) & weights.any(axis=1)
            yield Curve(covariate, group, members, values[kept], weights[kept])


def _fit(fitted: Fitted, curves: list[Curve]) -> dict[str, Effects]:
    """Return each method's fit at every point, for the leading and named pairs."""
    contrasts = np.vstack([curve.weights for curve in curves])
    plan = replace(fitted.plan, contrasts=contrasts, joint=[]).linearised()
    found = {}
    for method, data in fitted.edge_fits.data.items():
        if (name := from_statistics(method)) not in found:
            found[name] = fitted.refit(name, data.take(fitted.featured), plan)
    return {name: own for name, own in found.items() if np.isfinite(own.estimate).any()}


def _curves_table(fitted: Fitted, curves: list[Curve], fits: dict[str, Effects]) -> pd.DataFrame:
    """Tabulate each point as a correlation with its 95% interval."""
    numbers = []
    for method, own in fits.items():
        reach = half_width(own.se, own.df)
        ends = np.array([own.estimate, own.estimate - reach, own.estimate + reach])
        numbers.append(METHODS[method].scale.to_correlation(ends))
    r, low, high = np.stack(numbers, axis=2)
    points = {
        name: [getattr(curve, name) for curve in curves for _ in curve.values]
        for name in ("covariate", "group")
    }
    return edge_table(
        fitted.edges,
        fitted.featured,
        [{"method": list(fits)}, points],
        value=np.concatenate([curve.values for curve in curves]),
        r=r,
        ci_low=low,
        ci_high=high,
        status=np.stack([own.status for own in fits.values()], axis=1),
    )


def _people_table(fitted: Fitted, curves: list[Curve], fit: Effects) -> pd.DataFrame:
    """Tabulate each row's own correlation in the leading pairs, adjusted for the other terms.

    That is the curve at the row's value plus its working residual, taken back to a correlation.
    """
    design, method = fitted.design, METHODS[fitted.checked_method]
    leading = np.argsort(fitted.p, axis=0, kind="stable")[:LEADING_PAIRS]
    places = np.intersect1d(leading, fitted.featured)
    block = fitted.edge_fits.data[fitted.primary].take(places).read()
    residuals = np.full((len(places), len(design.observations)), np.nan)
    for pairs, _, counts, _, function in solutions(
        method, block.statistics, block.signals, fitted.plan
    ):
        residuals[pairs] = np.where(counts > 0, working_residuals(function), np.nan)
    residuals, people = residuals[:, design.included], [k.participant for k in design.analysed]
    estimates = fit.estimate[np.searchsorted(fitted.featured, places)]
    parts, start = [], 0
    for curve in curves:
        values = design.dependence.values[curve.covariate].to_numpy()[curve.members]
        points = estimates[:, start : start + len(curve.values)]
        on_curve = np.array([np.interp(values, curve.values, own) for own in points])
        start += len(curve.values)
        axes = [
            {"covariate": [curve.covariate], "group": [curve.group]},
            {"participant_id": [people[k] for k in curve.members]},
        ]
        r = method.scale.to_correlation(on_curve + residuals[:, curve.members])
        parts.append(edge_table(fitted.edges, places, axes, value=values, r=r[:, None]))
    return pd.concat(parts).dropna(subset="r").reset_index(drop=True)


def curves_section(fitted: Fitted) -> Section:
    """Return the tables `curves` and `curve_people`, if the formula has a number."""
    curves = [curve for curve in curves_of(fitted.design) if len(curve.values)]
    if not (curves and len(fitted.featured) and (fits := _fit(fitted, curves))):
        return Section()
    tables = {"curves": _curves_table(fitted, curves, fits)}
    if fitted.checked_method in fits:
        tables["curve_people"] = _people_table(fitted, curves, fits[fitted.checked_method])
    return Section(tables)
