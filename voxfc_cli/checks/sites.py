"""Effects within each site and without it, and how much the sites disagree.

Some pairs' effects within each site, and with each site left out.

Whether one site drives an effect: the table of the leading pairs by site.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.design.edge_table import edge_table
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.design.plan import contrasts_of
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.edges import EdgeFits, block_size
from voxfc_cli.glm.effects import STATUSES, Effects, Status
from voxfc_cli.glm.methods import METHODS, from_statistics
from voxfc_cli.glm.methods.base import Method
from voxfc_cli.glm.plan import Plan
from voxfc_cli.results import LEADING_PAIRS, MOST_PAIRS_IN_A_FOREST, Section
from voxfc_cli.significance import t_test

PRESENCE = ("volumes", "far_volumes", "own_volumes")


def among(
    method: Method, statistics: Statistics, signals: Signals | None, subsets: Array, plan: Plan
) -> Effects:
    """The whole formula, fitted again to each subset of the rows. Subsets run within pairs.

    The other rows are marked as lacking the pair, so that a term which a subset does not determine
    gets the verdict that it would get anywhere.
    """
    pairs = np.arange(len(statistics.volumes)).repeat(len(subsets))
    kept, copies = (
        np.tile(subsets, (len(statistics.volumes), 1)),
        statistics.each(lambda v: v[pairs]),
    )
    masked = replace(copies, **{k: v * kept for k, v in copies.given().items() if k in PRESENCE})
    return method.estimate(masked, signals and signals.take(pairs), plan)


def inconsistency(estimate: Array, se: Array) -> Array:
    """I² over the last axis, from 0 to 1: the share of Cochran's Q beyond what chance gives.

    >>> inconsistency(np.array([0.0, 4.0, np.nan]), np.ones(3)).item()
    0.875
    """
    known = np.isfinite(estimate) & (se > 0)
    weight, values = np.where(known, se, np.inf) ** -2.0, np.where(known, estimate, 0)
    mean = (weight * values).sum(axis=-1) / np.maximum(weight.sum(axis=-1), 1e-300)
    q, df = (weight * (values - mean[..., None]) ** 2).sum(axis=-1), known.sum(axis=-1) - 1
    return np.where(df > 0, 1 - df / np.maximum(q, np.maximum(df, 1)), np.nan)


@dataclass(frozen=True)
class SiteFits:
    """Each method's rows run over the pairs, then within and without, then the sites."""

    sites: list[str]
    places: Array  # of the pairs
    effects: dict[str, Effects]  # of the terms of interest


def check_sites(design: Design, plan: Plan, edge_fits: EdgeFits, places: Array) -> SiteFits:
    sites = sorted({design.sites[found.name] for found in design.analysed})
    members = np.array([[site == own for own in design.sites.values()] for site in sites])
    subsets = np.vstack([members, ~members])
    plan = plan.for_errors_alone(list(contrasts_of(design, design.terms_of_interest).values()))
    parts = np.array_split(subsets, -(-len(subsets) // block_size(plan)))
    at_once = max(1, block_size(plan) // len(subsets))  # 1 wherever there are several parts
    found: dict[str, list[Effects]] = {from_statistics(m): [] for m in edge_fits.effects}
    for source, data in edge_fits.data.items():
        for block in data.take(places).blocks(at_once):
            for method in (method for method in found if METHODS[method].source == source):
                given = METHODS[method], block.statistics, block.signals
                found[method] += [among(*given, part, plan) for part in parts]
    effects = {method: Effects.join(own) for method, own in found.items() if own}
    for method in (method for method in effects if METHODS[method].source == "fits"):
        lacking = edge_fits.lacking_pairs[places].repeat(len(subsets))
        effects[method].status[lacking] = Status.NO_FIT
    return SiteFits(sites, places, effects)


MOST_NAMED_PAIRS = 1000
CAUSES = {
    Status.TOO_FEW: "too few of its participants have both regions, for this formula",
    Status.TERM_UNSEEN: "it does not vary there, or follows from the other terms",
    Status.ONE_PARTICIPANT: "it rests on a single participant there",
    Status.ONE_CLUSTER: "it rests on a single person or family there",
}


def _chosen(leading: pd.DataFrame, terms: list[str], named: Array) -> Array:
    """The places of the pairs that the report shows, and of the clearest that were named."""
    p = np.column_stack([leading.p[leading.term == term] for term in terms])
    lowest = np.fmin.reduce(p, axis=1)
    shown = np.flatnonzero(np.isfinite(lowest))
    if len(shown) > MOST_PAIRS_IN_A_FOREST:
        shown = np.argsort(p, axis=0, kind="stable")[:LEADING_PAIRS].ravel()
    return np.union1d(shown, named[np.argsort(lowest[named], kind="stable")[:MOST_NAMED_PAIRS]])


def _table(edges: Edges, terms: list[str], found: SiteFits) -> pd.DataFrame:
    def field(name: str) -> Array:
        """Within and without, each as pairs × methods × terms × sites."""
        values = np.array([getattr(effects, name) for effects in found.effects.values()])
        shape = len(values), len(found.places), 2, len(found.sites), -1
        return values.reshape(shape).transpose(2, 1, 0, 4, 3)

    estimate, se = field("estimate"), field("se")
    p, half_width = t_test(estimate, se, field("df"))
    numbers = {"estimate": estimate, "se": se}
    numbers |= {"ci_low": estimate - half_width, "ci_high": estimate + half_width, "p": p}
    table = edge_table(
        edges,
        found.places,
        [{"method": list(found.effects)}, {"term": terms}, {"site": found.sites}],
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


def site_section(
    edges: Edges,
    design: Design,
    plan: Plan,
    edge_fits: EdgeFits,
    leading: pd.DataFrame,
    named: Array,
) -> Section:
    """`leading` has the primary method's coefficients, and `named` the places of --pair."""
    terms = design.terms_of_interest
    if design.n_sites < 2 or not terms or not len(places := _chosen(leading, terms, named)):
        return Section()
    found = check_sites(design, plan, edge_fits, places)
    text = f"sites.tsv has only the {MOST_NAMED_PAIRS:,} named pairs with the lowest p."
    notes = [text] * (len(named) > MOST_NAMED_PAIRS)
    return (
        Section({"sites": _table(edges, terms, found)}, notes=notes) if found.effects else Section()
    )
