"""Whether one site drives an effect.

The leading pairs are fitted again within each site and with each site left out, and I² says how
much the sites disagree.
"""

import math
from functools import partial

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.checks.refits import Fitted, keeping_rows
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.edge_table import edge_table
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.plan import tests_of
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.edges import Block, in_blocks
from voxfc_cli.glm.effects import STATUSES, Effects, Status
from voxfc_cli.glm.methods import METHODS, drawing_on, from_statistics
from voxfc_cli.glm.methods.base import Method
from voxfc_cli.glm.passes import block_size
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import Section
from voxfc_cli.significance import half_width

CAUSES = {
    Status.TOO_FEW: "too few of its participants have both regions, for this formula",
    Status.TERM_UNSEEN: "it does not vary there, or follows from the other terms",
    Status.ONE_PARTICIPANT: "it rests on a single participant there",
    Status.ONE_CLUSTER: "it rests on a single person or family there",
}


def fit_subsets(
    method: Method, statistics: Statistics, signals: Signals | None, subsets: Array, plan: Plan
) -> Effects:
    """Fit the whole formula again to each subset of the rows.

    Args:
        method: The method to fit.
        statistics: Pairs × rows.
        signals: The regions' λ², for a method that rests on Step 1.
        subsets: Subsets × rows, true where a row is kept.
        plan: That of all the rows.

    Returns:
        Effects whose rows run over the pairs, and within each pair over the subsets.
    """
    n_pairs = len(statistics.volumes)
    pairs, kept = np.arange(n_pairs).repeat(len(subsets)), np.tile(subsets, (n_pairs, 1))
    copies = statistics.each(lambda values: values[pairs])
    return method.estimate(keeping_rows(copies, kept, plan), signals and signals.take(pairs), plan)


def inconsistency(estimate: Array, se: Array) -> Array:
    """Return I² over the last axis, from 0 to 1: the share of Cochran's Q beyond what chance gives.

    It is NaN where fewer than two estimates have an SE.

    >>> inconsistency(np.array([0.0, 4.0, np.nan]), np.ones(3)).item()
    0.875
    """
    known = np.isfinite(estimate) & (se > 0)
    weight, values = np.where(known, se, np.inf) ** -2.0, np.where(known, estimate, 0)
    mean = (weight * values).sum(axis=-1) / np.maximum(weight.sum(axis=-1), 1e-300)
    q, df = (weight * (values - mean[..., None]) ** 2).sum(axis=-1), known.sum(axis=-1) - 1
    return np.where(df > 0, 1 - df / np.maximum(q, np.maximum(df, 1)), np.nan)


def _fit_by_site(fitted: Fitted, places: Array, sites: list[str]) -> dict[str, Effects]:
    """Return each method's effects of the terms of interest, for the pairs at these places.

    The rows run over the pairs, then within and without, then the sites.
    """
    design, edge_fits = fitted.design, fitted.edge_fits
    members = np.array([[site == own for own in design.sites.values()] for site in sites])
    subsets, tests = np.vstack([members, ~members]), tests_of(design, design.terms_of_interest)
    plan = fitted.plan.linearised(list(tests.values()), fitted.plan.side)
    parts = np.array_split(subsets, math.ceil(len(subsets) / block_size(plan)))
    at_once = max(1, block_size(plan) // len(subsets))  # 1 wherever there are several parts

    def fit(method: Method, block: Block) -> Effects:
        given = method, block.statistics, block.signals
        return Effects.join([fit_subsets(*given, part, plan) for part in parts])

    effects = {}
    for name in edge_fits.effects:
        if name in edge_fits.data and (method := from_statistics(name)) not in effects:
            work, data = partial(fit, METHODS[method]), edge_fits.data[name].take(places)
            effects[method] = Effects.join(
                list(in_blocks(work, data, at_once, fitted.jobs, "sites"))
            )
    for method in drawing_on("fits", effects):
        effects[method].status[edge_fits.lacking_pairs[places].repeat(len(subsets))] = Status.NO_FIT
    return effects


def _table(
    edges: Edges, places: Array, terms: list[str], sites: list[str], effects: dict[str, Effects]
) -> pd.DataFrame:
    def field(name: str) -> Array:
        """Return 2 (within and without) × pairs × methods × terms × sites."""
        values = np.array([getattr(own, name) for own in effects.values()])
        return values.reshape(len(effects), len(places), 2, len(sites), -1).transpose(2, 1, 0, 4, 3)

    estimate, se = field("estimate"), field("se")
    reach = half_width(se, field("df"))
    numbers = {"estimate": estimate, "se": se}
    numbers |= {"ci_low": estimate - reach, "ci_high": estimate + reach, "p": field("p")}
    table = edge_table(
        edges,
        places,
        [{"method": list(effects)}, {"term": terms}, {"site": sites}],
        n=field("n")[0],
        **{name: values[0] for name, values in numbers.items()},
        **{f"{name}_without": values[1] for name, values in numbers.items()},
        i2=inconsistency(estimate[0], se[0])[..., None],
        status=field("status")[0],
    )
    reworded = {
        STATUSES[status][1]: f"This site cannot estimate the term: {cause}."
        for status, cause in CAUSES.items()
    }
    return table.assign(message=table.message.cat.rename_categories(reworded))


def site_section(fitted: Fitted) -> Section:
    """Return the table of the leading pairs' effects by site, or nothing if there is one site."""
    design, places = fitted.design, fitted.featured
    sites = design.analysed_sites
    if len(sites) < 2 or not len(places):
        return Section()
    if not (effects := _fit_by_site(fitted, places, sites)):
        return Section()
    return Section({"sites": _table(fitted.edges, places, fitted.terms, sites, effects)})
