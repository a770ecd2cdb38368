import numpy as np
import pytest
from scipy import linalg, optimize, stats

from benchmarks import dense
from tests.samples import plan_of, region_of, restricted
from voxfc_cli.latent.fit import to_point, to_theta
from voxfc_cli.latent.joint import REGION_PARAMETERS, JointGroup, group_deviance
from voxfc_cli.simulation.replicate import VARIANTS, SampleFits, estimate, groups_of
from voxfc_cli.simulation.scenarios import Scenario, draw_sample

POINT = np.array([0.4, 0.5, 0.2, 0.2, 0.3, 1.0, 0.6])


@pytest.mark.parametrize("centered", [False, True])
def test_joint_deviance_is_the_dense_density_and_has_its_gradient(centered):
    rng, indices = np.random.default_rng(0), [range(6), [0, 1, 3, 4, 7], range(6)]
    coordinates, eta = [3 * rng.random((n, 3)) for n in (3, 4)], np.array([0.5, -1.0, 2.0])
    series = [[rng.standard_normal((len(kept), n)) for kept in indices] for n in (3, 4)]
    regions = [
        region_of(s, c, "voxel" if centered else "none", indices)
        for s, c in zip(series, coordinates, strict=True)
    ]

    def expected(point, scan):
        thetas, r_t = (
            [to_theta(point[s]) for s in REGION_PARAMETERS],
            dense.temporal(point[6], indices[scan], centered),
        )
        covariance = linalg.block_diag(*map(dense.sigma, thetas, coordinates, [r_t] * 2))
        mu, cut = np.tanh(point[7] / 2) * np.sqrt(point[0] * point[3]), 3 * len(r_t)
        covariance[:cut, cut:] = mu * np.kron(np.eye(len(r_t)), np.ones((3, 4)))
        covariance[cut:, :cut] = covariance[:cut, cut:].T
        values = np.concatenate([restricted(s[scan], centered).ravel() for s in series])
        return -2 * stats.multivariate_normal.logpdf(values, cov=covariance)

    value, gradients = group_deviance(POINT, eta, JointGroup(regions, np.arange(3), None))
    points = [np.append(POINT, own) for own in eta]
    assert value == pytest.approx(sum(map(expected, points, range(3))), rel=1e-9)
    for scan, point in enumerate(points):
        differences = [
            (expected(point + d, scan) - expected(point - d, scan)) / 2e-6 for d in 1e-6 * np.eye(8)
        ]
        np.testing.assert_allclose(gradients[scan], differences, rtol=1e-5, atol=1e-6)


def test_full_mle_is_the_joint_maximum():
    drawn = draw_sample(Scenario(participants=200, volumes=40), np.random.default_rng(0))
    first = SampleFits(drawn, groups_of(drawn, "none"))
    members, regions, fits = first.parts[0]
    found = estimate(VARIANTS["full-mle"], first, plan_of(drawn.design))

    def loss(point):
        value, gradients = group_deviance(
            point[2:], drawn.design @ point[:2], JointGroup(regions, members, None)
        )
        return value, np.append(gradients[:, 7] @ drawn.design, gradients[:, :7].sum(axis=0))

    start = np.concatenate([[0, 0], to_point(fits[0].theta)[:3], to_point(fits[1].theta)])
    bounds = [(None, None)] * 2 + [(0.01, 0.99), (0.01, 0.99), (-5, 5)] * 2 + [(0, 0.9)]
    expected = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-15})
    np.testing.assert_allclose(found.estimate[0], expected.x[:2], atol=1e-4)
