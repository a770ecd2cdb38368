"""The network-based statistic: connected sets of edges past a threshold, with the signs apart."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from voxfc_cli.model import Array
from voxfc_cli.model.inference.permutation import share_reaching

EDGES_AT_ONCE = 2_000_000


@dataclass(frozen=True)
class Component:
    sign: int
    edges: Array  # their places among the pairs
    p_fwer: float


def _component_of(passed: Array, regions: Array) -> Array:
    """For each edge, a number shared by those of its draw and sign that it is connected with."""
    draw, place, sign = passed
    graph = (2 * draw.astype(np.int64) + (sign > 0)) * (regions.max() + 1)
    nodes, ends = np.unique((regions[place].T + graph).ravel(), return_inverse=True)
    a, b = ends.reshape(2, -1).astype(np.int32)
    links = coo_array((np.ones(len(a), dtype=bool), (a, b)), shape=(len(nodes),) * 2)
    return np.asarray(connected_components(links, directed=False)[1][a])


def find_components(passed: list[Array], regions: Array, draws: int) -> list[Component]:
    """The data's own components, largest first, each held against every draw's largest.

    `passed` has columns of draw (0 for the data's own order), pair and sign, as a `Tally` does.
    `regions` numbers the two ends of each pair.
    """
    every = np.hstack([np.empty((3, 0), dtype=np.int32), *passed])
    own = every[:, every[0] == 0]
    if not own.size:
        return []
    largest, batches = np.zeros(draws + 1), -(-every.shape[1] // EDGES_AT_ONCE)
    for batch in (every[:, every[0] % batches == k] for k in range(batches)):
        if batch.size:
            numbers = _component_of(batch, regions)
            np.maximum.at(largest, batch[0], np.bincount(numbers)[numbers].astype(float))
    own = own[:, np.argsort(own[1])]
    numbers = _component_of(own, regions)
    p = share_reaching(np.bincount(numbers), largest[1:])
    found = [
        Component(int(own[2, numbers == k][0]), own[1, numbers == k], float(p[k]))
        for k in range(len(p))
    ]
    return sorted(found, key=lambda one: (-len(one.edges), one.edges[0]))
