"""Geodesic distances between a region's vertices on a mesh, and whether the model can use them."""

from types import ModuleType

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra
from scipy.spatial.distance import cdist

from voxfc_cli.arrays import Array
from voxfc_cli.connectivity.unfolding import near_geodesics
from voxfc_cli.errors import VoxfcError

# Exact paths between all pairs cost about the 2.5th power of the vertices.
MOST_VERTICES = 1000
MOST_UNFOLDED = 2000  # vertices in and around a region, up to which `near_geodesics` is used
LANDMARKS = 24
MARGIN_RINGS = 2
MOST_LOOSE = 0.1  # the share of a region's vertices that may be in no triangle, if over one is
# These two are in typical edges of the mesh. Chains of paths that are exact over the first have
# moved `definiteness` by under half of the second, wherever that was near zero.
SHORTEST_REACH = 8
DOUBT = 0.08


class NoGeodesics(Exception):
    """Raised when a region's geodesics cannot be measured or used.

    Attributes:
        obstacle: The reason, which is "too_large", "faulty_mesh" or "not_definite".
    """

    def __init__(self, obstacle: str) -> None:
        self.obstacle = obstacle


def definiteness(distances: Array) -> float:
    """Return a length in mm that is positive if exp(−D/ψ) is positive definite for every ψ.

    By Schoenberg's theorem that is so where −D is positive definite on vectors that sum to zero.
    This is its least eigenvalue there, less some room for rounding.

    Args:
        distances: D, as points × points in mm.
    """
    nearest, means = distances[distances > 0].min(), distances.mean(axis=0)
    centred = means[:, None] + means - means.mean() - distances
    return float(np.linalg.eigvalsh(centred + nearest)[0] - 1e-3 * nearest)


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


def _exact_geodesics(points: Array, triangles: Array, own: Array) -> Array:
    """Return the geodesics between the vertices `own` of a small mesh, as a square in mm."""
    found = np.zeros((len(own), len(own)))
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


class MeshPaths:
    """Measures regions along one mesh.

    Args:
        points: All the mesh's vertices × 3, in mm.
        triangles: Triangles × 3 rows of `points`.
    """

    def __init__(self, points: Array, triangles: Array) -> None:
        self._points, self._triangles = points.astype(float), triangles
        self._graph = _edge_graph(self._points, triangles)
        self._piece_of = connected_components(self._graph, directed=False)[1]
        self._edge_mm = float(np.median(self._graph.data)) if self._graph.nnz else 0.0

    def _patch(self, vertices: Array) -> Array:
        """Return the triangles that shortest paths may cross, which may lie outside the region.

        They are those near the region, or near a short walk along edges between two landmarks.
        """
        graph, landmarks = self._graph, vertices[_landmarks(self._points[vertices])]
        # The longest walk from the outermost landmark is nearly always the longest of all.
        reach, slack = dijkstra(graph, indices=landmarks[0])[landmarks].max(), self._edge_mm / 2
        for limit in (1.1 * reach + slack, 2 * reach + 2 * slack):
            walks = dijkstra(graph, indices=landmarks, limit=limit)
            if walks[:, landmarks].max() + slack <= limit:
                break
        near = np.flatnonzero(np.isfinite(walks).any(axis=0))
        inside, to_near = np.zeros(len(self._points), dtype=bool), walks[:, near]
        for k, between in enumerate(walks[:, landmarks] + slack):
            inside[near] |= (to_near[k] + to_near[k:] <= between[k:, None]).any(axis=0)
        inside[vertices] = True
        for _ in range(MARGIN_RINGS):
            inside |= graph @ inside > 0
        a, b, c = inside[self._triangles.T]
        return np.asarray(self._triangles[a & b & c])

    def _within_piece(self, vertices: Array, reach_mm: float | None) -> Array:
        """Return the geodesics within one connected piece, as vertices × vertices in mm."""
        used, corners = np.unique(self._patch(vertices), return_inverse=True)
        points, triangles = self._points[used], corners.reshape(-1, 3).astype(np.int64)
        _check_mesh(points, triangles)
        own = np.searchsorted(used, vertices)
        if reach_mm is not None and len(points) <= MOST_UNFOLDED:
            reach_mm = max(reach_mm, SHORTEST_REACH * self._edge_mm)
            return near_geodesics(points, triangles, own, reach_mm)
        return _exact_geodesics(points, triangles, own)

    def distances(
        self, vertices: Array, coordinates: Array, reach_mm: float | None = None
    ) -> Array:
        """Return a region's geodesic distances, by Mitchell, Mount and Papadimitriou's method.

        Args:
            vertices: The mesh's vertices that are in the region.
            coordinates: n × 3 in mm: those vertices, and then any voxels that the region has.
            reach_mm: If given, only the distances up to this need be exact, which is much quicker.

        Returns:
            n × n distances in mm. They are straight lines for voxels, and between pieces that the
            mesh does not join, such as two hemispheres. A vertex that is in no triangle is reached
            by way of the region's nearest vertex that is in one.

        Raises:
            NoGeodesics: If the region has over `MOST_VERTICES` vertices, or the mesh is faulty.
        """
        if len(vertices) > MOST_VERTICES:
            raise NoGeodesics("too_large")
        distances, piece_of = cdist(coordinates, coordinates), self._piece_of[vertices]
        for piece in np.unique(piece_of):
            own = np.flatnonzero(piece_of == piece)
            if len(own) > 1:
                found = self._within_piece(vertices[own], reach_mm)
                straight = distances[np.ix_(own, own)]
                if not ((found >= straight * (1 - 1e-4)) & (found < 1e6)).all():
                    raise NoGeodesics("faulty_mesh")
                distances[np.ix_(own, own)] = np.maximum(found, straight)
        if (is_loose := np.diff(self._graph.indptr)[vertices] == 0).any():
            _join_loose_vertices(distances[: len(vertices), : len(vertices)], is_loose)
        return distances

    def usable(self, vertices: Array, coordinates: Array, reach_mm: float | None = None) -> Array:
        """Return `distances` if they give a valid covariance, and else raise `NoGeodesics`.

        That rests on the long distances too. So if they are not exact and leave it in doubt, all
        are measured exactly.
        """
        found = self.distances(vertices, coordinates, reach_mm)
        margin = definiteness(found)
        if reach_mm is not None and abs(margin) < DOUBT * self._edge_mm:
            margin = definiteness(found := self.distances(vertices, coordinates, found.max()))
        if margin <= 0:
            raise NoGeodesics("not_definite")
        return found
