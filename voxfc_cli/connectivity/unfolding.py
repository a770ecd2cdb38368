"""The short geodesics between all the vertices of a mesh, found for all sources at once.

A shortest path is straight once the triangles that it crosses are unfolded into a plane, and it
bends only at vertices. So each vertex sends a fan of rays across the triangles around it, and a fan
splits at every vertex that it meets. That gives all the straight paths, and shortest paths in the
graph of those give the rest (Ying, Wang and He, 2013). Points in the plane are complex numbers,
with the fan's source at 0.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from voxfc_cli.arrays import Array

# A vertex this near to a fan's side is not in the fan. The vertex that made the side leads to it.
NARROWEST = 1e-9  # in mm²
# The ways into a triangle, as its corners: the left and right of the edge crossed, and the apex.
ENTRIES = np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1], [1, 0, 2], [2, 1, 0], [0, 2, 1]])
LEFT_EXIT, RIGHT_EXIT = [5, 3, 4, 1, 2, 0], [4, 5, 3, 2, 0, 1]  # the entries of those two edges


class _Fans(NamedTuple):
    """Fans of rays that are about to enter a triangle. Each array has a value for each fan."""

    source: Array  # the vertex that the rays come from
    entry: Array  # six times the triangle, plus the place in `ENTRIES`
    left: Array  # the ends of the edge that they cross
    right: Array
    left_side: Array  # a point on each of the outermost rays
    right_side: Array


def _across(corners: Array) -> Array:
    """Return each entry's twin in the triangle beyond its edge, or −1 at the mesh's border."""
    edges = corners[:, 0] * (corners.max() + 1) + corners[:, 1]
    order, twins = np.argsort(edges), np.full(len(edges), -1)
    first = np.flatnonzero(np.diff(edges[order]) == 0)
    twins[order[first]], twins[order[first + 1]] = order[first + 1], order[first]
    return twins


def _is_to_the_right(point: Array, of: Array) -> Array:
    return np.asarray(point.real * of.imag - point.imag * of.real > NARROWEST)


def _square(point: Array) -> Array:
    return np.asarray(point.real**2 + point.imag**2)


def _straight_paths(points: Array, triangles: Array, reach_mm: float) -> Array:
    """Return the shortest straight path between each two vertices, or infinity if none is near."""
    corners, count = triangles[:, ENTRIES].reshape(-1, 3), len(points)
    base, side = (points[corners[:, k]] - points[corners[:, 0]] for k in (1, 2))
    length = np.linalg.norm(base, axis=1)
    # Where the apex lies if the left end of the edge is at 0 and the right end at 1
    shape = (
        (base * side).sum(axis=1) + 1j * np.linalg.norm(np.cross(base, side), axis=1)
    ) / length**2
    twins, apexes = _across(corners), corners[:, 2].copy()
    to_left, to_right = (twins.reshape(-1, 6)[:, own].ravel() for own in (LEFT_EXIT, RIGHT_EXIT))
    # No point of an edge is in reach if the squares of both its ends are over this.
    out_of_reach = np.append(reach_mm**2 + length**2 / 4, -1)

    found = np.full(count * count, np.inf)
    found[corners[:, 0] * count + corners[:, 1]] = length
    first = np.flatnonzero((np.arange(len(corners)) % 6 < 3) & (twins >= 0))
    left = -np.conj(shape[first]) * length[first]
    right = left + length[first]
    fans = _Fans(apexes[first], twins[first], left, right, left, right)
    while len(fans.source):
        apex = fans.left + (fans.right - fans.left) * shape[fans.entry]
        goes_left = _is_to_the_right(apex, fans.left_side)
        goes_right = _is_to_the_right(fans.right_side, apex)
        is_met, square = goes_left & goes_right, _square(apex)
        cells = fans.source[is_met] * count + apexes[fans.entry[is_met]]
        np.minimum.at(found, cells, np.sqrt(square[is_met]))

        left, right = to_left[fans.entry], to_right[fans.entry]
        a = np.flatnonzero(
            goes_left & (np.minimum(square, _square(fans.left)) < out_of_reach[left])
        )
        b = np.flatnonzero(
            goes_right & (np.minimum(square, _square(fans.right)) < out_of_reach[right])
        )
        fans = _Fans(
            source=fans.source[np.concatenate([a, b])],
            entry=np.concatenate([left[a], right[b]]),
            left=np.concatenate([fans.left[a], apex[b]]),
            right=np.concatenate([apex[a], fans.right[b]]),
            left_side=np.concatenate(
                [fans.left_side[a], np.where(is_met, apex, fans.left_side)[b]]
            ),
            right_side=np.concatenate(
                [np.where(is_met, apex, fans.right_side)[a], fans.right_side[b]]
            ),
        )
    return found.reshape(count, count)


def near_geodesics(points: Array, triangles: Array, vertices: Array, reach_mm: float) -> Array:
    """Return the geodesics between some vertices of a mesh, as vertices × vertices in mm.

    Those up to `reach_mm` are exact. Longer ones are chains of those, and so a little too long.

    Args:
        points: The mesh's vertices × 3, in mm. It must be small, since all pairs are held.
        triangles: Triangles × 3 rows of `points`. Each has an area, and no edge has over two.
        vertices: The rows of `points` to measure between.
        reach_mm: The longest straight path that is looked for.
    """
    straight = _straight_paths(points, triangles, reach_mm)
    straight = np.minimum(straight, straight.T)
    graph = csr_array(np.where(np.isfinite(straight), straight, 0))
    found = dijkstra(graph, indices=vertices)[:, vertices]
    return np.asarray(np.minimum(found, found.T))
