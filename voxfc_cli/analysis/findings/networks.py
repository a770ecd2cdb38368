"""Where an effect lies: the tables of network pairs, NBS components and the omnibus test."""

from collections.abc import Iterator
from itertools import product

import numpy as np
import pandas as pd

from voxfc_cli.analysis.findings.layout import pair_columns
from voxfc_cli.analysis.findings.part import Part
from voxfc_cli.analysis.inference.evidence import Evidence
from voxfc_cli.analysis.inference.pooling import Pooling
from voxfc_cli.errors import counted, some
from voxfc_cli.model import Array
from voxfc_cli.model.inference import benjamini_hochberg, t_test
from voxfc_cli.model.inference.components import find_components
from voxfc_cli.model.inference.networks import network_effects, omnibus
from voxfc_cli.model.plan import Plan
from voxfc_cli.state.selection import Selection
from voxfc_cli.store.result_records import NetworkSummary

ESTIMATES = ("estimate", "se", "df", "ci_low", "ci_high", "p")
COMPONENT = {"component": int, "method": str, "term": str, "sign": int}


def _network_rows(plan: Plan, evidence: Evidence, pooling: Pooling) -> Iterator[pd.DataFrame]:
    sets = pooling.pool.sets
    first, second = zip(*pooling.network_pairs, strict=True)
    for method, (term, k) in product(evidence.effects, pooling.terms.items()):
        found = network_effects(evidence.effects[method], evidence.tallies[method], k, sets, plan)
        yield pd.DataFrame(
            {"network_a": first, "network_b": second, "method": method, "term": term}
            | {"n_edges": found.n_edges}
            | {name: getattr(found, name) for name in ESTIMATES}
            | {"q": benjamini_hochberg(found.p), "p_fwer": found.p_fwer, "n_weak": found.n_weak}
            | {"n_unestimated": np.bincount(sets[sets >= 0]) - found.n_edges}
        )


def _components(
    selection: Selection, plan: Plan, evidence: Evidence, tested: list[tuple[str, str, int]]
) -> dict[str, pd.DataFrame]:
    """Components are numbered through the whole table."""
    regions = np.searchsorted(selection.labels, selection.pairs)
    rows: list[tuple[object, ...]] = []
    places, numbers = [np.empty(0, dtype=int)], [np.empty((3, 0))]
    for method, term, k in tested:
        effects, passed = evidence.effects[method], evidence.tallies[method].passed[k]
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
    edges = components.loc[components.index.repeat(components.n_edges), list(COMPONENT)]
    edges = edges.reset_index(drop=True).assign(**pair_columns(selection, np.concatenate(places)))
    edges = edges.assign(estimate=estimate, se=se, p=t_test(estimate, se, df)[0])
    return {"components": components, "component_edges": edges}


def regions_table(selection: Selection, pooling: Pooling, centres: Array) -> pd.DataFrame:
    """`centres` has a row for each of the selection's regions."""
    labels, networks = selection.labels, pooling.networks.of_region
    return pd.DataFrame(
        {
            "roi": labels,
            "roi_name": [selection.grouping.names[label] for label in labels],
            "network": pd.array([networks.get(label) for label in labels], "string"),
            **dict(zip(("x_mm", "y_mm", "z_mm"), centres.T, strict=True)),
        }
    )


def network_findings(
    selection: Selection, plan: Plan, evidence: Evidence, pooling: Pooling
) -> Part:
    networks = pooling.networks
    part = Part(notes=list(networks.notes), warnings=list(pooling.warnings))
    if pooling.network_pairs:
        rows = pd.concat(_network_rows(plan, evidence, pooling))
        part.tables["networks"] = rows.sort_index(kind="stable").reset_index(drop=True)
    if networks.of_region:
        without = [label for label in selection.labels if label not in networks.of_region]
        count = len({networks.of_region.get(label) for label in selection.labels} - {None})
        summary = NetworkSummary(source=networks.source, n_networks=count, without=without)
        part.summary["networks"] = summary
        named = some(f"{selection.grouping.names[label]} ({label})" for label in without)
        text = (
            f"No network is known for {counted(len(without), 'region')}, whose pairs are in "
            f"everything but the network effects: {named}. regions.tsv lists them all."
        )
        part.warnings.extend([text] * bool(without))
    tested = [
        (method, term, k)
        for method, (term, k) in product(evidence.effects, pooling.terms.items())
        if k in evidence.tallies[method].totals
    ]
    if tested:
        part.tables["omnibus"] = pd.DataFrame(
            [(m, t, *omnibus(evidence.effects[m], evidence.tallies[m], k)) for m, t, k in tested],
            columns=["method", "term", "n_edges", "statistic", "p"],
        )
    if tested and np.isfinite(pooling.pool.threshold):
        part.tables.update(_components(selection, plan, evidence, tested))
    return part
