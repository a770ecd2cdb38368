"""Which pairs lie between which networks, and what is gathered over them.

Where an effect lies: the tables of network pairs, NBS components and the omnibus test.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy import special

from voxfc_cli.arrays import Array
from voxfc_cli.design.edge_table import edge_columns
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.design.plan import contrasts_of
from voxfc_cli.errors import counted, some
from voxfc_cli.glm.edges import EdgeFits
from voxfc_cli.glm.networks import NetworkDefinition, find_components, network_effects, omnibus
from voxfc_cli.glm.plan import Plan
from voxfc_cli.glm.small_sample import SmallSample
from voxfc_cli.inputs.atlases.networks import Networks
from voxfc_cli.results import NetworkSummary, Section
from voxfc_cli.significance import benjamini_hochberg, t_test

MAX_PASSING_EDGES = 100_000_000  # over all permutations, terms and methods, at 12 bytes each


@dataclass(frozen=True)
class NetworkPlan:
    definition: NetworkDefinition
    networks: Networks
    network_pairs: list[tuple[str, str]]  # by the number that the pool has for each
    terms: dict[str, int]  # each one's functional
    warnings: list[str]


def _passing_edges(
    edges: Edges, plan: Plan, tested: list[int], threshold: float, n_methods: int
) -> float:
    """About how many would have to be held in memory."""
    counts = plan.included[None] * 1.0
    small_sample = SmallSample(plan.basis, counts, plan.basis.null_space(counts))
    df = np.array([small_sample.degrees(plan.rows[[k]])[0] for k in tested])
    shares = 2 * special.stdtr(np.minimum(df, len(plan.clusters or plan.design)), -threshold)
    draws = len(edges.pairs) * n_methods * plan.n_permutations
    return float(np.nansum(shares) * draws)


def plan_networks(
    edges: Edges, design: Design, plan: Plan, networks: Networks, threshold: float, n_methods: int
) -> NetworkPlan:
    names = list(dict.fromkeys(networks.of_region.values()))
    numbers = {label: names.index(name) for label, name in networks.of_region.items()}
    of_region = np.array([numbers.get(label, -1) for label in edges.labels])
    low, high = np.sort(of_region[edges.ends], axis=1).T
    sets = np.full(len(low), -1)
    codes, sets[low >= 0] = np.unique((low * len(names) + high)[low >= 0], return_inverse=True)
    between = [(names[code // len(names)], names[code % len(names)]) for code in codes]

    terms, warnings = contrasts_of(design, ["Intercept", *design.terms_of_interest]), []
    tested = [k for k in terms.values() if k in plan.permuted]
    if _passing_edges(edges, plan, tested, threshold, n_methods) > MAX_PASSING_EDGES:
        warnings.append(
            f"There are no NBS components: over {MAX_PASSING_EDGES:,} edges would pass "
            f"{threshold:g} in the permutations. Raise --nbs-threshold, or lower --permutations."
        )
        threshold = np.inf
    definition = NetworkDefinition(list(terms.values()), np.arange(len(sets)), sets, threshold)
    return NetworkPlan(definition, networks, between, terms, warnings)


ESTIMATES = ("estimate", "se", "df", "ci_low", "ci_high", "p")
COMPONENT = {"component": int, "method": str, "term": str, "sign": int}


def _network_rows(
    plan: Plan, edge_fits: EdgeFits, network_plan: NetworkPlan
) -> Iterator[pd.DataFrame]:
    sets = network_plan.definition.sets
    first, second = zip(*network_plan.network_pairs, strict=True)
    for method, (term, k) in product(edge_fits.effects, network_plan.terms.items()):
        found = network_effects(
            edge_fits.effects[method], edge_fits.network_sums[method], k, sets, plan
        )
        yield pd.DataFrame(
            {"network_a": first, "network_b": second, "method": method, "term": term}
            | {"n_edges": found.n_edges}
            | {name: getattr(found, name) for name in ESTIMATES}
            | {"q": benjamini_hochberg(found.p), "p_fwer": found.p_fwer, "n_weak": found.n_weak}
            | {"n_unestimated": np.bincount(sets[sets >= 0]) - found.n_edges}
        )


def _components(
    edges: Edges, plan: Plan, edge_fits: EdgeFits, tested: list[tuple[str, str, int]]
) -> dict[str, pd.DataFrame]:
    """Components are numbered through the whole table."""
    regions = edges.ends
    rows: list[tuple[object, ...]] = []
    places, numbers = [np.empty(0, dtype=int)], [np.empty((3, 0))]
    for method, term, k in tested:
        effects, passed = edge_fits.effects[method], edge_fits.network_sums[method].passed[k]
        for one in find_components(passed, regions, plan.n_permutations):
            sizes = len(one.edges), len(np.unique(regions[one.edges]))
            rows.append((len(rows) + 1, method, term, one.sign, *sizes, one.p_fwer))
            places.append(one.edges)
            numbers.append(
                np.array([v[one.edges, k] for v in (effects.estimate, effects.se, effects.df)])
            )
    kinds = COMPONENT | {"n_edges": int, "n_regions": int, "p_fwer": float}
    components = pd.DataFrame(rows, columns=list(kinds)).astype(kinds)
    estimate, se, df = np.hstack(numbers)
    rows_of_edges = components.loc[components.index.repeat(components.n_edges), list(COMPONENT)]
    rows_of_edges = rows_of_edges.reset_index(drop=True).assign(
        **edge_columns(edges, np.concatenate(places))
    )
    rows_of_edges = rows_of_edges.assign(estimate=estimate, se=se, p=t_test(estimate, se, df)[0])
    return {"components": components, "component_edges": rows_of_edges}


def regions_table(edges: Edges, network_plan: NetworkPlan, centres: Array) -> pd.DataFrame:
    """`centres` has a row for each of the analysed regions."""
    labels, networks = edges.labels, network_plan.networks.of_region
    return pd.DataFrame(
        {
            "roi": labels,
            "roi_name": [edges.names[label] for label in labels],
            "network": pd.array([networks.get(label) for label in labels], "string"),
            **dict(zip(("x_mm", "y_mm", "z_mm"), centres.T, strict=True)),
        }
    )


def network_section(
    edges: Edges, plan: Plan, edge_fits: EdgeFits, network_plan: NetworkPlan
) -> Section:
    networks = network_plan.networks
    part = Section(notes=list(networks.notes), warnings=list(network_plan.warnings))
    if network_plan.network_pairs:
        rows = pd.concat(_network_rows(plan, edge_fits, network_plan))
        part.tables["networks"] = rows.sort_index(kind="stable").reset_index(drop=True)
    if networks.of_region:
        without = [label for label in edges.labels if label not in networks.of_region]
        count = len({networks.of_region.get(label) for label in edges.labels} - {None})
        summary = NetworkSummary(source=networks.source, n_networks=count, without=without)
        part.overview["networks"] = summary
        named = some(f"{edges.names[label]} ({label})" for label in without)
        text = (
            f"No network is known for {counted(len(without), 'region')}, whose pairs are in "
            f"everything but the network effects: {named}. regions.tsv lists them all."
        )
        part.warnings.extend([text] * bool(without))
    tested = [
        (method, term, k)
        for method, (term, k) in product(edge_fits.effects, network_plan.terms.items())
        if k in edge_fits.network_sums[method].totals
    ]
    if tested:
        part.tables["omnibus"] = pd.DataFrame(
            [
                (m, t, *omnibus(edge_fits.effects[m], edge_fits.network_sums[m], k))
                for m, t, k in tested
            ],
            columns=["method", "term", "n_edges", "statistic", "p"],
        )
    if tested and np.isfinite(network_plan.definition.threshold):
        part.tables.update(_components(edges, plan, edge_fits, tested))
    return part
