from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal, norm

from benchmarks import dense
from tests.samples import kept_volumes, region_of, restricted, seeds, thetas
from voxfc_cli.latent import pair_statistic as module
from voxfc_cli.latent.likelihood import Theta
from voxfc_cli.latent.pair_statistic import pair_statistics, reduce_region
from voxfc_cli.latent.temporal import Timing
from voxfc_cli.simulation.draw import correlated_pair, draw_region

ONE_PAIR = np.array([[0, 1]])


@given(thetas, thetas, kept_volumes, st.booleans(), seeds)
def test_scalar_likelihood_is_the_nine_term_likelihood(first, second, kept, centered, seed):
    rng, both = np.random.default_rng(seed), (first, second)
    coordinates = [8 * rng.random((n, 3)) for n in (4, 5)]
    scans = [rng.standard_normal((len(kept), n)) for n in (4, 5)]
    regions = {
        k: reduce_region(
            both[k], region_of([scans[k]], coordinates[k], "voxel" if centered else "none", [kept])
        )
        for k in range(2)
    }
    found = pair_statistics(regions, [Timing.of(kept, centered)], np.array([0]), ONE_PAIR)
    y, v0, volumes = (getattr(found, name).item() for name in ("y", "v0", "volumes"))

    r_t = dense.temporal((first.phi + second.phi) / 2, kept, centered)
    omega = dense.omega(both, coordinates, np.sum(r_t**2) / len(r_t))
    whole = dense.cross_products(*(restricted(scan, centered)[None] for scan in scans))[0]
    means = np.array([0, -0.3, 0.1, 0.4])
    expected = np.array(
        [multivariate_normal.logpdf(whole - mu, cov=(mu**2 + omega) / len(r_t)) for mu in means]
    )
    scalar = norm.logpdf(y, means, np.sqrt((means**2 + v0) / volumes))
    np.testing.assert_allclose(scalar - scalar[0], expected - expected[0], rtol=1e-9, atol=1e-9)


def test_theorem_one_agrees_with_monte_carlo():
    rng, people, volumes, rho = np.random.default_rng(0), 60_000, 12, 0.6
    both = np.array([[0.4, 0.3, 0.3, 1.0, 0.7], [0.2, 0.6, 0.2, 5.0, 0.7]])
    coordinates = [2 * rng.random((n, 3)) for n in (3, 2)]
    signals = correlated_pair(np.full(people, rho), volumes, rng)
    series = [draw_region(*parts, rng) for parts in zip(signals, coordinates, both, strict=True)]
    mu, whole = rho * np.sqrt(0.4 * 0.2), dense.cross_products(*series)
    covariance = (mu**2 + dense.omega(both, coordinates, dense.inflation(0.7, volumes))) / volumes
    variance = covariance.diagonal().max()
    np.testing.assert_allclose(whole.mean(axis=0), mu, atol=4 * np.sqrt(variance / people))
    np.testing.assert_allclose(np.cov(whole.T), covariance, atol=4 * variance * np.sqrt(3 / people))

    regions = {
        k: reduce_region(Theta(*both[k]), region_of(series[k], coordinates[k])) for k in range(2)
    }
    found = pair_statistics(
        regions, [Timing.of(range(volumes), False)] * people, np.arange(people), ONE_PAIR
    )
    assert found.y.mean() == pytest.approx(mu, abs=4 * np.sqrt(variance / people))
    assert found.y.var() == pytest.approx(
        (mu**2 + found.v0[0, 0]) / volumes, rel=4 * np.sqrt(3 / people)
    )


@pytest.mark.parametrize("phi", [0.3, 0.9, 0.99])
def test_all_pairs_at_once_equal_one_exact_pair_at_a_time(phi, monkeypatch):
    monkeypatch.setattr(module, "BATCH_NODES", 40)
    rng, lengths = np.random.default_rng(0), [30, 22, 30]
    cube = 3.0 * np.argwhere(np.ones((6, 6, 5)))
    fits = [
        Theta(0.4, 0.3, 0.3, 5, phi),
        Theta(0, 1, 0, 60, 0.4),
        Theta(0.2, 0.8, 0, 9, phi),
        Theta(0, 0.9, 0.1, 20, 0.6),
    ]
    data = [
        region_of([rng.standard_normal((t, 180)) for t in lengths], cube, "voxel") for _ in fits
    ]
    timings, owners = [Timing.of(range(t), True) for t in lengths], np.arange(3)
    pairs = np.array(list(combinations(range(4), 2)))
    reduced = {k: reduce_region(fits[k], data[k]) for k in range(4)}
    assert max(len(region.nodes) for region in reduced.values()) < 180
    together = pair_statistics(reduced, timings, owners, pairs).given()
    for place, pair in enumerate(pairs):
        exact = {k: reduce_region(fits[k], data[k], tolerance=0) for k in pair}
        for name, values in pair_statistics(exact, timings, owners, pair[None]).given().items():
            np.testing.assert_allclose(together[name][place], values[0], rtol=0, atol=1e-8)


def test_runs_are_weighted_by_their_length_and_region_means_are_pearsons():
    rng, lengths = np.random.default_rng(0), [41, 11]
    series = [[rng.standard_normal((t, 5)) for t in lengths] for _ in range(2)]
    theta, timings = Theta(0.4, 0.3, 0.3, 2, 0.3), [Timing.of(range(t), True) for t in lengths]
    regions = {
        k: reduce_region(theta, region_of(series[k], rng.random((5, 3)), "voxel")) for k in range(2)
    }
    apart, joined = (
        pair_statistics(regions, timings, np.array(o), ONE_PAIR) for o in ([0, 1], [0, 0])
    )
    assert joined.volumes.item() == 50
    assert joined.y.item() == pytest.approx(apart.y[0] @ [0.8, 0.2])
    pearson = np.corrcoef(series[0][0].mean(axis=1), series[1][0].mean(axis=1))[0, 1]
    assert apart.mean_z[0, 0] == pytest.approx(2 * np.arctanh(pearson))
