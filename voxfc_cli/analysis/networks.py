"""Where an effect lies: the tables of network pairs, NBS components and the omnibus test.

`plan_networks` says what to sum while the pairs are fitted, and `network_section` tests the sums.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import product
from math import comb

import numpy as np
import pandas as pd
from scipy import special

from voxfc_cli.arrays import Array
from voxfc_cli.checks.refits import Fitted
from voxfc_cli.design.edge_table import edge_columns
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.design.plan import tests_of
from voxfc_cli.errors import counted, some
from voxfc_cli.glm.edges import EdgeFits
from voxfc_cli.glm.effects import Effects
from voxfc_cli.glm.networks import NetworkDefinition, network_effects, omnibus
from voxfc_cli.glm.plan import Plan
from voxfc_cli.glm.small_sample import SmallSample
from voxfc_cli.inputs.atlases.networks import Networks
from voxfc_cli.results import FDR, NetworkSummary, Section
from voxfc_cli.settings import RegressSettings
from voxfc_cli.significance import benjamini_hochberg, equivalence_p

MAX_PASSING_EDGES = 100_000_000  # over all permutations, terms and methods, at 12 bytes each
ESTIMATES = ("n_edges", "estimate", "se", "df", "ci_low", "ci_high", "p")
FEW_EDGES = 0.25  # the largest share of a network pair's edges that counts as a few
COMPONENT_KEYS = {"component": int, "method": str, "term": str, "sign": int}


@dataclass(frozen=True)
class NetworkPlan:
    """Which pairs of regions lie between which networks, and which terms are summed over them.

    Attributes:
        definition: The same in numbers, for `fit_edges`.
        networks: Each region's network.
        network_pairs: The names of the two networks, for each number in `definition.sets`.
        terms: Those that are summed, with their places among the tests.
        margin: That of --equivalence, if it was given.
        warnings: Why there will be no NBS components, if there will be none for lack of memory.
    """

    definition: NetworkDefinition
    networks: Networks
    network_pairs: list[tuple[str, str]]
    terms: dict[str, int]
    margin: float | None
    warnings: list[str]


def _passing_edges(
    edges: Edges, plan: Plan, tested: list[int], threshold: float, n_methods: int
) -> float:
    """Estimate how many edges would pass the threshold, and so have to be held in memory."""
    counts = plan.included[None] * 1.0
    small_sample = SmallSample(plan.basis, counts, plan.basis.null_space(counts))
    df = np.array([small_sample.degrees(plan.basis_contrasts[plan.members(k)])[0] for k in tested])
    shares = 2 * special.stdtr(np.minimum(df, len(plan.clusters or plan.design)), -threshold)
    draws = len(edges.pairs) * n_methods * plan.n_permutations
    return float(np.nansum(shares) * draws)


def plan_networks(
    edges: Edges,
    terms: dict[str, int],
    plan: Plan,
    networks: Networks,
    settings: RegressSettings,
    n_methods: int,
) -> NetworkPlan:
    """Decide what to sum over the pairs, before any is fitted.

    Args:
        edges: The pairs of the analysis.
        terms: Those to sum, with their places among the plan's tests.
        plan: Its contrasts and permutations.
        networks: Each region's network, for those that have one.
        settings: Those of `regress`, for the NBS threshold and the margin of equivalence.
        n_methods: How many methods will be fitted, each of which keeps its own passing edges.
    """
    names = list(dict.fromkeys(networks.of_region.values()))
    numbers = {label: names.index(name) for label, name in networks.of_region.items()}
    of_region = np.array([numbers.get(label, -1) for label in edges.labels])
    low, high = np.sort(of_region[edges.ends], axis=1).T
    sets, known = np.full(len(low), -1), low >= 0
    codes, sets[known] = np.unique((low * len(names) + high)[known], return_inverse=True)
    between = [(names[code // len(names)], names[code % len(names)]) for code in codes]

    threshold, warnings = settings.nbs_threshold, []
    tested = [k for k in terms.values() if k in plan.permuted]
    if _passing_edges(edges, plan, tested, threshold, n_methods) > MAX_PASSING_EDGES:
        warnings.append(
            f"There are no NBS components: over {MAX_PASSING_EDGES:,} edges would pass "
            f"{threshold:g} in the permutations. Raise --nbs-threshold, or lower --permutations."
        )
        threshold = np.inf
    definition = NetworkDefinition(list(terms.values()), np.arange(len(sets)), sets, threshold)
    return NetworkPlan(definition, networks, between, terms, settings.equivalence, warnings)


def _possible_edges(network_plan: NetworkPlan) -> Array:
    """Count the pairs that the run's regions make in each pair of networks, analysed or not."""
    sizes = Counter(network_plan.networks.of_region.values())
    return np.array(
        [
            comb(sizes[a], 2) if a == b else sizes[a] * sizes[b]
            for a, b in network_plan.network_pairs
        ]
    )


def _driving_edges(effects: Effects, test: int, sets: Array, means: Array) -> Array:
    """Count for each set the few edges that give over half of its mean, or 0 if no few do.

    Only edges that are significant by themselves count, since noise makes some large in any set.
    """
    used = (sets >= 0) & np.isfinite(effects.estimate[:, test])
    own, estimate = sets[used], effects.estimate[used, test]
    stands_out = (benjamini_hochberg(effects.p[:, test])[used] < FDR) & (estimate * means[own] > 0)
    total, count, summed = (
        np.bincount(own, weights, len(means))
        for weights in (None, stands_out, estimate * stands_out)
    )
    are_few = count <= np.maximum(FEW_EDGES * total, 1)
    return np.where(are_few & (np.abs(summed) > np.abs(means) * total / 2), count, 0).astype(int)


def _what_it_rests_on(n_edges: int, n_possible: int, n_driving: int) -> str:
    """Say that a network pair's test stands for only a few of its edges, or return nothing.

    >>> _what_it_rests_on(3, 45, 0), _what_it_rests_on(45, 45, 0)
    ('This rests on 3 of the 45 edges in these networks.', '')
    """
    if n_edges == 1:
        return "This is a single edge, and no network effect."
    sentences = []
    if 0 < n_edges <= n_possible / 2:
        sentences.append(
            f"This rests on {n_edges:,} of the {n_possible:,} edges in these networks."
        )
    if n_driving:
        sentences.append(
            f"Over half of the mean comes from {n_driving:,} of its {n_edges:,} edges."
        )
    return " ".join(sentences)


def _networks_table(plan: Plan, edge_fits: EdgeFits, network_plan: NetworkPlan) -> pd.DataFrame:
    """Tabulate the mean effect between two networks, by network pair, then method, then term."""
    sets, possible, parts = network_plan.definition.sets, _possible_edges(network_plan), []
    first, second = zip(*network_plan.network_pairs, strict=True)
    for method, (term, k) in product(edge_fits.effects, network_plan.terms.items()):
        effects, sums = edge_fits.effects[method], edge_fits.network_sums[method]
        found = network_effects(effects, sums, k, sets, plan)
        columns = {"network_a": first, "network_b": second, "method": method, "term": term}
        columns |= {name: getattr(found, name) for name in ESTIMATES}
        table = pd.DataFrame(columns).assign(q=benjamini_hochberg(found.p), p_fwer=found.p_fwer)
        unestimated = np.bincount(sets[sets >= 0]) - found.n_edges
        table = table.assign(n_weak=found.n_weak, n_unestimated=unestimated, n_possible=possible)
        driving = _driving_edges(effects, k, sets, found.estimate)
        table["note"] = list(map(_what_it_rests_on, found.n_edges, possible, driving))
        if network_plan.margin and term != "Intercept":
            p = equivalence_p(found.estimate, found.se, found.df, network_plan.margin)
            table = table.assign(p_equivalence=p, q_equivalence=benjamini_hochberg(p))
        parts.append(table)
    return pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)


def _component_tables(
    edges: Edges, plan: Plan, edge_fits: EdgeFits, tested: list[tuple[str, str, int]]
) -> dict[str, pd.DataFrame]:
    """Tabulate the NBS components, numbered through the whole table, and their edges.

    `tested` has a method, a term and the term's place among the plan's tests, for each test.
    """
    rows: list[tuple[object, ...]] = []
    places, numbers = [np.empty(0, dtype=int)], [np.empty((3, 0))]
    for method, term, k in tested:
        effects = edge_fits.effects[method]
        values = np.array([effects.estimate[:, k], effects.se[:, k], effects.p[:, k]])
        for one in edge_fits.components[method][k]:
            sizes = len(one.edges), len(np.unique(edges.ends[one.edges]))
            sign = 0 if plan.is_joint(k) else one.sign
            rows.append((len(rows) + 1, method, term, sign, *sizes, one.p_fwer))
            places.append(one.edges)
            numbers.append(values[:, one.edges])
    kinds = COMPONENT_KEYS | {"n_edges": int, "n_regions": int, "p_fwer": float}
    components = pd.DataFrame(rows, columns=list(kinds)).astype(kinds)
    estimate, se, p = np.hstack(numbers)
    columns = edge_columns(edges, np.concatenate(places))
    columns |= {"estimate": estimate, "se": se, "p": p}
    keys = components.loc[components.index.repeat(components.n_edges), list(COMPONENT_KEYS)]
    component_edges = keys.reset_index(drop=True).assign(**columns)
    return {"components": components, "component_edges": component_edges}


def regions_table(edges: Edges, networks: dict[int, str], centres: Array) -> pd.DataFrame:
    """Return each analysed region's label, name, network and centre.

    Args:
        edges: The pairs of the analysis.
        networks: The name of each region's network, by its label.
        centres: A row of x, y and z in mm for each of `edges.labels`.
    """
    return pd.DataFrame(
        {
            "roi": edges.labels,
            "roi_name": [edges.names[label] for label in edges.labels],
            "network": pd.array([networks.get(label) for label in edges.labels], "string"),
            **dict(zip(("x_mm", "y_mm", "z_mm"), centres.T, strict=True)),
        }
    )


def network_section(
    edges: Edges, plan: Plan, edge_fits: EdgeFits, network_plan: NetworkPlan
) -> Section:
    """Return the tables of networks, components and omnibus tests that the sums allow."""
    networks = network_plan.networks
    section = Section(notes=list(networks.notes), warnings=list(network_plan.warnings))
    if network_plan.network_pairs:
        section.tables["networks"] = _networks_table(plan, edge_fits, network_plan)
    if networks.of_region:
        without = [label for label in edges.labels if label not in networks.of_region]
        count = len({networks.of_region.get(label) for label in edges.labels} - {None})
        summary = NetworkSummary(source=networks.source, n_networks=count, without=without)
        section.overview["networks"] = summary
        if without:
            named = some(f"{edges.names[label]} ({label})" for label in without)
            section.warnings.append(
                f"No network is known for {counted(len(without), 'region')}, whose pairs are in "
                f"everything but the network effects: {named}. regions.tsv lists them all."
            )
    effects, sums = edge_fits.effects, edge_fits.network_sums
    every = product(effects, network_plan.terms.items())
    if tested := [(method, term, k) for method, (term, k) in every if k in sums[method].totals]:
        rows = [(m, term, *omnibus(effects[m], sums[m], k)) for m, term, k in tested]
        columns = ["method", "term", "n_edges", "statistic", "p"]
        section.tables["omnibus"] = pd.DataFrame(rows, columns=columns)
        if np.isfinite(network_plan.definition.threshold):
            section.tables.update(_component_tables(edges, plan, edge_fits, tested))
    return section


class MotionTests:
    """The primary method's tests of many pairs once more, with motion in the model.

    Args:
        fitted: The analysis.
        plan_of: Gives the whole plan of a design of its rows.
        networks: Each region's network.
    """

    def __init__(
        self, fitted: Fitted, plan_of: Callable[[Design], Plan], networks: Networks
    ) -> None:
        self._fitted, self._plan_of, self._networks = fitted, plan_of, networks
        self._made: tuple[Plan, EdgeFits, NetworkPlan] | None = None

    def fit(self, design: Design, terms: list[str]) -> Effects:
        """Return the effects of these terms in the design with motion, and make its draws too.

        There are no draws if that design is the analysis's own, or if there is only one pair.
        """
        fitted, method = self._fitted, self._fitted.checked_method
        if design is fitted.design or len(fitted.edges.pairs) < 2:
            return fitted.effects_in(design, terms, "with motion")
        plan, places = self._plan_of(design).only_permuted(list(tests_of(design, terms).values()))
        plan, summed = plan.drawn(like=fitted.plan), dict(zip(terms, places, strict=True))
        own = plan_networks(fitted.edges, summed, plan, self._networks, fitted.settings, 1)
        found = fitted.fit_again("with motion, permuted", plan, own.definition)
        fits = replace(fitted.edge_fits, effects={}, network_sums={}, components={})
        fits.enter(method, found, fitted.edges.pairs, plan)
        self._made = plan, fits, own
        if fitted.plan.refit:  # the draws' own SEs are linearised
            return fitted.effects_in(design, terms, "with motion")
        return found.effects.of_tests(places)

    def take_tables(self) -> dict[str, pd.DataFrame]:
        """Return the tables of `network_section`, named "motion_…", and let go of their sums."""
        made, self._made = self._made, None
        tables = network_section(self._fitted.edges, *made).tables if made else {}
        return {f"motion_{name}": table for name, table in tables.items()}
