"""Geodesic distances between a region's vertices on a mesh, and whether the model can use them."""

from types import ModuleType

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist

from voxfc_cli.arrays import Array
from voxfc_cli.errors import VoxfcError

# Exact paths between all pairs cost about the 2.5th power of the vertices.
MOST_VERTICES = 1000
LANDMARKS = 24
MARGIN_RINGS = 2
MOST_LOOSE = 0.1  # the share of a region's vertices that may be in no triangle, if over one is


class NoGeodesics(Exception):
    """Raised when a region's geodesics cannot be measured.

    Attributes:
        obstacle: The reason, which is "too_large" or "faulty_mesh".
    """

    def __init__(self, obstacle: str) -> None:
        self.obstacle = obstacle


def is_always_definite(distances: Array) -> bool:
    """Return whether exp(−D/ψ) is positive definite for every ψ, with room for rounding.

    By Schoenberg's theorem that is so where −D is positive definite on vectors that sum to zero.

    Args:
        distances: D, as points × points in mm.
    """
    nearest, means = distances[distances > 0].min(), distances.mean(axis=0)
    centred = means[:, None] + means - means.mean() - distances
    return bool(np.linalg.eigvalsh(centred + nearest)[0] > 1e-3 * nearest)


def _edge_graph(points: Array, triangles: Array) -> csr_array:
    """Return the length of each edge of the mesh in mm, as a symmetric sparse matrix."""
    triangles = triangles.astype(np.int32, copy=False)  # scipy 1.13 searches no other indices
    a, b = triangles.ravel(), triangles[:, [1, 2, 0]].ravel()
    graph = csr_array((np.ones(len(a)), (a, b)), shape=(len(points), len(points)))
    ends = np.repeat(np.arange(len(points)), np.diff(graph.indptr)), graph.indices
    graph.data = np.linalg.norm(points[ends[0]] - points[ends[1]], axis=1) + 1e-9
    return graph.maximum(graph.T)


def _landmarks(points: Array) -> list[int]:
    """Return the rows of up to `LANDMARKS` points, each as far as can be from those before it."""
    chosen, distances = [], np.linalg.norm(points - points.mean(axis=0), axis=1)
    for _ in range(min(LANDMARKS, len(points))):
        chosen.append(int(distances.argmax()))
        distances = cdist(points, points[chosen]).min(axis=1)
    return chosen


def _patch(points: Array, triangles: Array, graph: csr_array, vertices: Array) -> Array:
    """Return the triangles that shortest paths may cross, which need not stay within the region.

    They are those near the region, or near a short walk along edges between two of its landmarks.
    """
    landmarks = vertices[_landmarks(points[vertices])]
    reach = 2 * dijkstra(graph, indices=landmarks[0])[landmarks].max()
    walks = dijkstra(graph, indices=landmarks, limit=reach + 1)
    slack = np.median(graph.data) / 2
    near = np.flatnonzero(np.isfinite(walks).all(axis=0))
    inside, to_near = np.zeros(len(points), dtype=bool), walks[:, near]
    for first, between in zip(to_near, walks[:, landmarks], strict=True):
        inside[near] |= (first + to_near <= between[:, None] + slack).any(axis=0)
    inside[vertices] = True
    for _ in range(MARGIN_RINGS):
        inside[triangles[inside[triangles].any(axis=1)]] = True
    return np.asarray(triangles[inside[triangles].all(axis=1)])


def _check_mesh(points: Array, triangles: Array) -> None:
    """Raise `NoGeodesics` if a triangle has no area, or if more than two share an edge.

    The exact search unfolds each triangle into the next, so it can handle neither.
    """
    edges = np.sort(triangles[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))
    a, b, c = points[triangles.T]
    areas = np.linalg.norm(np.cross(b - a, c - a), axis=1)
    triangles_per_edge = np.unique(edges, axis=0, return_counts=True)[1]
    if triangles_per_edge.max() > 2 or areas.min() < 1e-7 * areas.max():
        raise NoGeodesics("faulty_mesh")


def require_libigl() -> ModuleType:
    """Import and return libigl, which only surfaces need, or raise `VoxfcError`."""
    try:
        import igl
    except ImportError as error:
        raise VoxfcError(
            f"Distances along a surface need libigl, which cannot be loaded here ({error}). On "
            "this machine, run `pip install --force-reinstall --no-deps --only-binary=:all: "
            "libigl`. Until then, `regress --method roi-mean` works, since it needs no distances."
        ) from None
    return igl


def exact_paths(points: Array, triangles: Array, source: int, targets: Array) -> Array:
    """Return the length in mm of the shortest path from one vertex to each of the targets.

    `points` are float64, and `triangles` and `targets` are int64.
    """
    search, sources = require_libigl().exact_geodesic, np.array([source], dtype=np.int64)
    try:
        return np.asarray(search(points, triangles, VS=sources, VT=targets))
    except TypeError:  # libigl 2.5 has these names in lower case, and gives one target no axis
        return np.atleast_1d(search(points, triangles, vs=sources, vt=targets))


def _exact_geodesics(points: Array, triangles: Array, vertices: Array) -> Array:
    """Return the geodesics within one connected piece, as vertices × vertices in mm."""
    used, corners = np.unique(triangles, return_inverse=True)
    points, triangles = points[used], corners.reshape(-1, 3).astype(np.int64)
    _check_mesh(points, triangles)
    own, found = np.searchsorted(used, vertices), np.zeros((len(vertices), len(vertices)))
    # A search stops at its last target, so the outermost vertices are done with first.
    order = np.argsort(-np.linalg.norm(points[own] - points[own].mean(axis=0), axis=1))
    for done, source in enumerate(order[:-1], 1):
        targets = order[done:]
        found[source, targets] = exact_paths(points, triangles, own[source], own[targets])
    return found + found.T


def _join_loose_vertices(distances: Array, is_loose: Array) -> None:
    """Lead the paths of each vertex that is in no triangle through the nearest one that is in one.

    Straight lines from it would be short cuts between the others, and with those exp(−D/ψ) is
    seldom positive definite. A branch that leaves the mesh at one point keeps it so.

    Args:
        distances: A region's vertices × vertices in mm, which are changed in place.
        is_loose: Whether each of those vertices is in no triangle.
    """
    loose, meshed = np.flatnonzero(is_loose), np.flatnonzero(~is_loose)
    if not len(meshed) or len(loose) > max(1, MOST_LOOSE * len(is_loose)):
        raise NoGeodesics("faulty_mesh")
    anchors = np.arange(len(is_loose))
    anchors[loose] = meshed[distances[np.ix_(loose, meshed)].argmin(axis=1)]
    gaps = distances[np.arange(len(is_loose)), anchors]
    distances[:] = distances[np.ix_(anchors, anchors)] + (gaps[:, None] + gaps)
    np.fill_diagonal(distances, 0)


def along_mesh(points: Array, triangles: Array, vertices: Array, coordinates: Array) -> Array:
    """Return a region's exact geodesic distances, by Mitchell, Mount and Papadimitriou's method.

    Args:
        points: All the mesh's vertices × 3, in mm.
        triangles: Triangles × 3 rows of `points`.
        vertices: The rows of `points` that are in the region.
        coordinates: n × 3 in mm: those vertices, and then any voxels that the region has.

    Returns:
        n × n distances in mm. They are straight lines for voxels, and between pieces that the
        mesh does not join, such as two hemispheres. A vertex that is in no triangle is reached by
        way of the region's nearest vertex that is in one.

    Raises:
        NoGeodesics: If the region has over `MOST_VERTICES` vertices, or the mesh is faulty.
    """
    if len(vertices) > MOST_VERTICES:
        raise NoGeodesics("too_large")
    points, distances = points.astype(float), cdist(coordinates, coordinates)
    graph = _edge_graph(points, triangles)
    piece_of = connected_components(graph, directed=False)[1][vertices]
    for piece in np.unique(piece_of):
        own = np.flatnonzero(piece_of == piece)
        if len(own) > 1:
            patch = _patch(points, triangles, graph, vertices[own])
            found = _exact_geodesics(points, patch, vertices[own])
            straight = distances[np.ix_(own, own)]
            if not ((found >= straight * (1 - 1e-4)) & (found < 1e6)).all():
                raise NoGeodesics("faulty_mesh")
            distances[np.ix_(own, own)] = np.maximum(found, straight)
    if (is_loose := ~np.isin(vertices, triangles)).any():
        _join_loose_vertices(distances[: len(vertices), : len(vertices)], is_loose)
    return distances
