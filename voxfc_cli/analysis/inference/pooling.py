"""Which pairs lie between which networks, and what is gathered over them."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from voxfc_cli.analysis.inference.planning import functionals_of
from voxfc_cli.inputs.atlases.networks import Networks
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.model.inference.significance import SmallSample
from voxfc_cli.model.inference.tally import Pool
from voxfc_cli.model.plan import Plan
from voxfc_cli.state.selection import Selection

MAX_PASSING_EDGES = 100_000_000  # over all permutations, terms and methods, at 12 bytes each


@dataclass(frozen=True)
class Pooling:
    pool: Pool
    networks: Networks
    network_pairs: list[tuple[str, str]]  # by the number that the pool has for each
    terms: dict[str, int]  # each one's functional
    warnings: list[str]


def _passing_edges(selection: Selection, plan: Plan, tested: list[int], threshold: float) -> float:
    """About how many would have to be held in memory."""
    counts = plan.included[None] * 1.0
    small_sample = SmallSample(plan.basis, counts, plan.basis.blind_spots(counts))
    df = np.array([small_sample.degrees(plan.rows[[k]])[0] for k in tested])
    shares = 2 * special.stdtr(np.minimum(df, len(plan.clusters or plan.design)), -threshold)
    draws = len(selection.pairs) * len(selection.methods) * plan.n_permutations
    return float(np.nansum(shares) * draws)


def plan_pooling(
    selection: Selection, design: Design, plan: Plan, networks: Networks, threshold: float
) -> Pooling:
    names = list(dict.fromkeys(networks.of_region.values()))
    numbers = {label: names.index(name) for label, name in networks.of_region.items()}
    of_region = np.array([numbers.get(label, -1) for label in selection.labels])
    low, high = np.sort(of_region[np.searchsorted(selection.labels, selection.pairs)], axis=1).T
    sets = np.full(len(low), -1)
    codes, sets[low >= 0] = np.unique((low * len(names) + high)[low >= 0], return_inverse=True)
    between = [(names[code // len(names)], names[code % len(names)]) for code in codes]

    terms, warnings = functionals_of(design, ["Intercept", *design.terms_of_interest]), []
    tested = [k for k in terms.values() if k in plan.permuted]
    if _passing_edges(selection, plan, tested, threshold) > MAX_PASSING_EDGES:
        warnings.append(
            f"There are no NBS components: over {MAX_PASSING_EDGES:,} edges would pass "
            f"{threshold:g} in the permutations. Raise --nbs-threshold, or lower --permutations."
        )
        threshold = np.inf
    pool = Pool(list(terms.values()), np.arange(len(sets)), sets, threshold)
    return Pooling(pool, networks, between, terms, warnings)
