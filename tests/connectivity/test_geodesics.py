"""Geodesics against shapes whose distances are known, and the far pairs that rest on them."""

import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import ConvexHull
from scipy.spatial.distance import cdist

from tests.sheets import SIZE, folded, sheet
from voxfc_cli.connectivity.geodesics import (
    MOST_VERTICES,
    NoGeodesics,
    along_mesh,
    exact_paths,
    is_always_definite,
)
from voxfc_cli.connectivity.smoothness import lines_on_mesh, smoothness_mm
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.choice import read_atlas


def measure(points, triangles, vertices):
    return along_mesh(points, triangles, vertices, points[vertices])


@given(st.sets(st.integers(0, SIZE - 1), min_size=2, max_size=12))
def test_any_vertices_of_a_folded_sheet_are_as_far_apart_as_when_it_is_flat(chosen):
    (flat, triangles), own = sheet(), np.array(sorted(chosen))
    found = measure(folded(flat), triangles, own)
    np.testing.assert_allclose(found, cdist(flat[own], flat[own]), atol=1e-5)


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
    np.testing.assert_allclose(along_mesh(points, both, own, every), expected, atol=1e-6)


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
