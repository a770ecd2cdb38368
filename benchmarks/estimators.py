"""The estimators alone, on one core: against dense algebra, and against one plain evaluation."""

import numpy as np

from benchmarks import dense
from benchmarks.measure import row, timed
from voxfc_cli.glm.equations import solve
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.fit import fit_covariance
from voxfc_cli.latent.likelihood import deviance
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import Timing
from voxfc_cli.simulation.draw import autoregress, draw_region
from voxfc_cli.simulation.replicate import SampleFits, groups_of
from voxfc_cli.simulation.scenarios import SCENARIOS, draw_sample


def both_steps(sample):
    """β̂ from the raw series, without a bootstrap, which the dense side lacks too."""
    first, n = SampleFits(sample, groups_of(sample, "none")), len(sample.design)
    plan = Plan(sample.design, np.ones(n, dtype=bool), np.eye(2), first.groups, 0, 0, False)
    problem = METHODS["latent"].problem(first.statistics, first.signals("fitted"), plan)
    return solve(problem, plan.basis).beta[0] @ plan.basis_contrasts.T


def against_dense():
    for name in ("baseline", "more-voxels"):
        sample = draw_sample(SCENARIOS[name], np.random.default_rng(0))
        ours, beta = timed(both_steps, sample, repeats=5)
        for analytic, how in ((False, "numerical"), (True, "analytic")):
            arguments = sample.series, sample.coordinates, sample.design, analytic
            theirs, (expected, _) = timed(dense.fit_both_steps, *arguments)
            row(
                f"Steps 1 and 2, `{name}`, against dense with {how} gradients",
                f"{ours:.2f} s against {theirs:.1f} s: {theirs / ours:.0f}×; "
                f"β differs by {np.abs(beta - expected).max():.0e}",
            )


def plain_deviance(theta, coordinates, contrasts):
    """The rotated likelihood as one would first write it, for participants × T′ × voxels."""
    d, u = np.linalg.eigh(dense.temporal(theta[4], np.arange(contrasts.shape[1] + 1), True))
    e, v = np.linalg.eigh(dense.spatial(theta, coordinates))
    x, w, a = u.T @ contrasts @ v, v.sum(axis=0), theta[1] * np.outer(d, e) + theta[2]
    gain, b = 1 + theta[0] * (w**2 / a).sum(axis=1), (x * (w / a)).sum(axis=2)
    log_det = len(x) * (np.log(a).sum() + np.log(gain).sum())
    return log_det + (x**2 / a).sum() - theta[0] * (b**2 / gain).sum() + x.size * np.log(2 * np.pi)


def one_fit(people=60, volumes=50, voxels=190):
    rng, cube = np.random.default_rng(0), 3.0 * np.argwhere(np.ones((8, 8, 8)))
    places = cube[np.argsort(np.linalg.norm(cube - 10, axis=1), kind="stable")[:voxels]]
    signal, theta = rng.standard_normal((people, volumes)), np.array([0.4, 0.3, 0.3, 5, 0.3])
    noise = autoregress(rng.standard_normal((volumes, people, voxels)), 0.4).transpose(1, 0, 2)
    kinds = {
        "interior": draw_region(signal, places, theta, rng),
        "boundary": noise @ np.exp(-(dense.cdist(places, places) ** 2) / 40),
    }
    for kind, series in kinds.items():
        data = RegionData.build(places, series, [Timing.of(range(volumes), True)] * people, "voxel")
        z = dense.contrasts(volumes, True).T @ series
        z /= np.sqrt(np.mean(z**2, axis=(1, 2), keepdims=True))
        seconds, fit = timed(fit_covariance, data, repeats=15)
        plain, value = timed(plain_deviance, fit.theta, places, z, repeats=45)
        assert abs(value - deviance(fit.theta, data)) < 1e-8 * abs(value)
        assert bool(fit.at_bound) == (kind == "boundary")
        row(
            f"one Step 1 fit, {kind}",
            f"{seconds * 1e3:.0f} ms: {seconds / plain:.1f} evaluations of {plain * 1e3:.1f} ms",
        )
