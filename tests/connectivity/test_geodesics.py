"""Geodesics against shapes whose distances are known, and the far pairs that rest on them."""

import sys
from contextlib import nullcontext

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from tests.sheets import SIZE, folded, sheet
from voxfc_cli.connectivity.geodesics import (
    MOST_VERTICES,
    MeshPaths,
    NoGeodesics,
    definiteness,
    exact_paths,
)
from voxfc_cli.connectivity.smoothness import lines_on_mesh, smoothness_mm
from voxfc_cli.connectivity.unfolding import near_geodesics
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.choice import read_atlas


def measure(points, triangles, vertices, reach_mm=None):
    return MeshPaths(points, triangles).distances(vertices, points[vertices], reach_mm)


def is_always_definite(distances):
    return definiteness(distances) > 0


@given(st.sets(st.integers(0, SIZE - 1), min_size=2, max_size=12))
def test_any_vertices_of_a_folded_sheet_are_as_far_apart_as_when_it_is_flat(chosen):
    (flat, triangles), own = sheet(), np.array(sorted(chosen))
    found = measure(folded(flat), triangles, own)
    np.testing.assert_allclose(found, cdist(flat[own], flat[own]), atol=1e-5)


@given(st.integers(0, 10_000), st.sampled_from([0, 0.3, 1.5]), st.booleans())
def test_near_geodesics_are_libigls_and_longer_ones_are_never_too_short(seed, height, is_mixed):
    """A flat sheet has many vertices in a line, and a rough one has both peaks and saddles."""
    rng, (points, triangles) = np.random.default_rng(seed), sheet()
    points = points + rng.normal(0, height, (SIZE, 1)) * [0, 0, 1]
    if is_mixed:  # nothing may rest on the order of a triangle's corners
        triangles = rng.permuted(triangles, axis=1)
    triangles, every = triangles.astype(np.int64), np.arange(SIZE)
    found = near_geodesics(points, triangles, every, 9.0)
    for source in rng.choice(SIZE, 3).tolist():
        exact = exact_paths(points, triangles, source, every)
        np.testing.assert_allclose(found[source, exact <= 9], exact[exact <= 9], atol=1e-5)
        assert (found[source] > exact - 1e-5).all()


def test_near_geodesics_choose_the_same_real_parcels_for_straight_lines(data):
    atlas = read_atlas(str(data / "surface" / "lh.schaefer-200.annot"), None)
    paths, verdicts = MeshPaths(atlas.mesh.points, atlas.mesh.triangles), []
    for label in range(1, 201, 8):
        own = atlas.places[atlas.labels == label]
        exact = paths.distances(own, atlas.mesh.points[own])
        verdicts.append(is_always_definite(exact))
        with nullcontext() if verdicts[-1] else pytest.raises(NoGeodesics):
            near = paths.usable(own, atlas.mesh.points[own], 12.0)
            np.testing.assert_allclose(near[exact <= 12], exact[exact <= 12], atol=1e-5)
    assert set(verdicts) == {True, False}


def test_a_region_in_doubt_is_measured_exactly(monkeypatch):
    points, triangles = sheet(wide=14, high=3)
    points, own = points + np.random.default_rng(0).normal(0, 0.3, points.shape), np.arange(42)
    paths, exact = MeshPaths(points, triangles), measure(points, triangles, own)
    assert (paths.usable(own, points, 12.0) - exact).max() > 1e-4
    monkeypatch.setattr("voxfc_cli.connectivity.geodesics.DOUBT", 10)
    np.testing.assert_allclose(paths.usable(own, points, 12.0), exact, atol=1e-5)


def test_a_sphere_gives_its_great_circles():
    k = np.arange(2000) + 0.5
    height, turn = 1 - k / 1000, k * np.pi * (3 - 5**0.5)
    unit = np.c_[
        np.sqrt(1 - height**2) * np.cos(turn), np.sqrt(1 - height**2) * np.sin(turn), height
    ]
    own = np.arange(0, 600, 25)
    arcs = 50 * np.arccos((unit[own] @ unit[own].T).clip(-1, 1))
    found = measure(50 * unit, ConvexHull(unit).simplices, own)
    np.testing.assert_allclose(found, arcs, rtol=3e-3, atol=1e-5)
    assert (found / (cdist(unit[own], unit[own]) * 50 + 1e-9)).max() > 1.2


def test_a_real_parcels_paths_are_those_of_the_whole_hemisphere(data):
    atlas = read_atlas(str(data / "surface" / "lh.schaefer-200.annot"), None)
    points, triangles = atlas.mesh.points.astype(float), atlas.mesh.triangles.astype(np.int64)
    left = triangles[triangles[:, 0] < 10242]
    for label in (1, 50, 86):
        own = atlas.places[atlas.labels == label]
        whole = exact_paths(points[:10242], left, own[0], own)
        np.testing.assert_allclose(measure(points, triangles, own)[0], whole, atol=1e-4)


def test_other_pieces_and_voxels_are_a_straight_line_away():
    (left, triangles), right = sheet(0), sheet(1)[0]
    points = np.vstack([folded(left), right])
    own, both = np.array([0, 12, SIZE]), np.vstack([triangles, triangles + SIZE])
    every = np.vstack([points[own], [0, 0, 9]])
    expected = cdist(every, every)
    expected[0, 1] = expected[1, 0] = 6
    np.testing.assert_allclose(MeshPaths(points, both).distances(own, every), expected, atol=1e-6)


@given(st.integers(0, 10_000), st.floats(0, 3))
def test_the_check_agrees_with_the_kernels_own_eigenvalues(seed, detour):
    rng = np.random.default_rng(seed)
    points, extra = rng.uniform(0, 10, (12, 2)), np.triu(rng.uniform(0, detour, (12, 12)), 1)
    distances = cdist(points, points) + extra + extra.T
    least = min(psi * np.linalg.eigvalsh(np.exp(-distances / psi))[0] for psi in np.logspace(0, 7))
    if abs(least) > 0.01:
        assert is_always_definite(distances) == (least > 0)


def test_paths_through_a_bipartite_graph_give_no_covariance():
    side = np.array([0, 0, 1, 1, 1])
    assert not is_always_definite(np.where(side == side[:, None], 2.0, 1.0) * (1 - np.eye(5)))


@pytest.mark.parametrize("extra", [[0, 6, 1], [0, 6, 12]])
def test_a_faulty_mesh_is_not_searched(extra):
    points, triangles = sheet()
    with pytest.raises(NoGeodesics) as raised:
        measure(points, np.vstack([triangles, extra]), np.arange(20))
    assert raised.value.obstacle == "faulty_mesh"


def test_a_huge_region_is_not_searched():
    with pytest.raises(NoGeodesics) as raised:
        measure(*sheet(wide=40, high=40), np.arange(MOST_VERTICES + 1))
    assert raised.value.obstacle == "too_large"


@pytest.mark.parametrize("fwhm", [0, 6, 9])
def test_smoothing_is_measured_on_an_uneven_mesh(fwhm):
    rng = np.random.default_rng(1)
    points = sheet(wide=25, high=25)[0] + rng.uniform(-0.2, 0.2, (625, 3))
    squared = cdist(points, points, "sqeuclidean")
    kernel = np.exp(-2 * np.log(2) * squared / fwhm**2) if fwhm else np.exp(-(squared**0.5) / 8)
    series = np.linalg.cholesky(kernel + 1e-8 * np.eye(625)) @ rng.standard_normal((625, 200))
    lines = lines_on_mesh(points, np.zeros(625, dtype=int), 3.0)
    assert smoothness_mm(series, np.ones(625, dtype=bool), lines, [3.0]) == pytest.approx(
        fwhm, abs=0.6
    )


def test_a_vertex_in_no_triangle_hangs_from_its_nearest_neighbour():
    flat, triangles = sheet()
    points = np.vstack([folded(flat), [[-2, 0, 0], [99, 99, 99]]])  # the last is in no region
    found = measure(points, triangles, np.r_[:30, SIZE])
    on_sheet = cdist(flat[:30], flat[:30])
    np.testing.assert_allclose(found[:30, :30], on_sheet, atol=1e-5)
    np.testing.assert_allclose(found[30], np.r_[2 + on_sheet[0], 0], atol=1e-5)
    assert is_always_definite(found)


def test_a_region_with_many_vertices_in_no_triangle_is_not_searched():
    points, triangles = sheet()
    with pytest.raises(NoGeodesics) as raised:
        measure(points, triangles[triangles.min(axis=1) >= 6], np.arange(30))
    assert raised.value.obstacle == "faulty_mesh"


def test_a_libigl_that_does_not_load_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "igl", None)
    with pytest.raises(VoxfcError, match="need libigl"):
        measure(*sheet(), np.arange(5))
