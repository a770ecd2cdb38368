"""Whether `latent`'s status can be trusted: under its own model, and under other noise.

Run with `make robustness`. Unless it is a scenario of `study`, a cohort has two regions of 27
voxels far apart, 100 volumes, and a true β of 0.5 and 0.5.
"""

import argparse
from dataclasses import dataclass, replace

import numpy as np

from voxfc_cli.files import seed_of
from voxfc_cli.glm.effects import Status
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.plan import Plan
from voxfc_cli.parallel import run_tasks
from voxfc_cli.significance import t_test
from voxfc_cli.simulation.draw import Lattice, autoregress
from voxfc_cli.simulation.replicate import SampleFits
from voxfc_cli.simulation.scenarios import SCENARIOS, Scenario, draw_sample, find_scenario

SHARES = (0.1, 0.3, 0.6)


@dataclass(frozen=True)
class Condition:
    scenario: Scenario
    sites: int = 1
    upsampled: bool = False  # each voxel is cut in two along one axis
    confounds: int = 0  # slow random series that are regressed out


def on_lattice(kernel, width_mm, signal, white, participants=40, phi=0.3, **more):
    lattice = Lattice(kernel, width_mm, signal, white, phi, touching=False)
    scenario = Scenario(participants, 100, 27, centering="voxel", lattice=lattice)
    return Condition(scenario, **more)


OWN_MODEL = {
    "`n300`": Condition(SCENARIOS["n300"]),
    "ψ = 5 mm, 40 people": on_lattice("exponential", 5, 0.4, 0.5),
    "ψ = 5 mm, 200 people": on_lattice("exponential", 5, 0.4, 0.5, 200),
    "ψ = 5 mm, 30 people at 5 sites": on_lattice("exponential", 5, 0.4, 0.5, 30, sites=5),
    "ψ = 2 mm, λ² = 0.1, 12 people": on_lattice("exponential", 2, 0.1, 0.3, 12),
    "ψ = 5 mm, 6 confounds": on_lattice("exponential", 5, 0.4, 0.5, confounds=6),
    "ψ = 5 mm, 200 people, 6 confounds": on_lattice("exponential", 5, 0.4, 0.5, 200, confounds=6),
}
OTHER_NOISE = {
    **{
        f"Gaussian, {fwhm} mm, share {share}": on_lattice("gaussian", fwhm, share, 0.1)
        for fwhm in (3, 4.6, 8)
        for share in SHARES
    },
    **{
        f"Gaussian, {fwhm} mm, half white, share {share}": on_lattice("gaussian", fwhm, share, 0.5)
        for fwhm in (3, 4.6, 8)
        for share in SHARES[::2]
    },
    "Gaussian, 3 mm, half white, share 0.6, 200 people": on_lattice("gaussian", 3, 0.6, 0.5, 200),
    "Gaussian, 4.6 mm, share 0.3, 30 people at 5 sites": on_lattice(
        "gaussian", 4.6, 0.3, 0.1, 30, sites=5
    ),
    **{
        f"{kernel.capitalize()}, {width} mm, share 0.4": on_lattice(kernel, width, 0.4, 0.5)
        for kernel in ("matern-3/2", "matern-5/2")
        for width in (3, 6)
    },
    "Gaussian, 4.6 mm, no white noise, φ = 0, share 0.4": on_lattice(
        "gaussian", 4.6, 0.4, 0, phi=0
    ),
    "Matern-3/2, 6 mm, share 0.4, 20 people": on_lattice("matern-3/2", 6, 0.4, 0.5, 20),
    "upsampled": on_lattice("exponential", 5, 0.4, 0.5, upsampled=True),
    "`heterogeneous-0.2-standardised`": Condition(find_scenario("heterogeneous-0.2-standardised")),
    "Gaussian, 3 mm, share 0.1, 6 confounds": on_lattice("gaussian", 3, 0.1, 0.1, confounds=6),
    "Gaussian, 8 mm, half white, share 0.6, 6 confounds": on_lattice(
        "gaussian", 8, 0.6, 0.5, confounds=6
    ),
    **{
        f"Matern-3/2, 6 mm, share 0.4, {people} people, 6 confounds": on_lattice(
            "matern-3/2", 6, 0.4, 0.5, people, confounds=6
        )
        for people in (40, 20)
    },
}


def upsample(sample):
    step = np.array([0.75, 0, 0])
    return replace(
        sample,
        coordinates=[np.vstack([own - step, own + step]) for own in sample.coordinates],
        series=[np.concatenate([own, own], axis=2) for own in sample.series],
    )


def regress_out(sample, count, rng):
    people, volumes = sample.series[0].shape[:2]
    slow = np.array(
        [autoregress(own, 0.8) for own in rng.standard_normal((people, volumes, count))]
    )
    basis = np.linalg.qr(slow - slow.mean(axis=1, keepdims=True))[0]
    return replace(sample, series=[z - basis @ (basis.swapaxes(1, 2) @ z) for z in sample.series])


def one_cohort(condition, seed):
    """Whether the check fires; then, with it and without it, the rows that are ok and that cover.

    The rows are methods × terms, for `latent` and `univariate`.
    """
    rng = np.random.default_rng(seed)
    sample = draw_sample(condition.scenario, rng)
    sample = regress_out(sample, condition.confounds, rng) if condition.confounds else sample
    sample = upsample(sample) if condition.upsampled else sample
    n = len(sample.design)
    first = SampleFits(sample, np.arange(n) % condition.sites, cleaned=condition.confounds > 0)
    plan = Plan(sample.design, np.ones(n, dtype=bool), np.eye(2), first.groups, 500, seed, False)
    signals = first.signals("fitted")
    rows = []
    for given in (signals, replace(signals, misfit=np.zeros_like(signals.misfit))):
        found = [
            METHODS[m].estimate(first.statistics, given, plan) for m in ("latent", "univariate")
        ]
        ok = np.array([one.status[0] == Status.OK for one in found])
        reach = np.array([t_test(one.estimate, one.se, one.df)[1][0] for one in found])
        error = np.array([one.estimate[0] - sample.scenario.beta for one in found])
        rows.append([ok, ok & (np.abs(error) <= reach)])
    return signals.misfit.any(), np.array(rows)


def measure(name, condition, replicates):
    found = [one_cohort(condition, seed_of(0, name, k)) for k in range(replicates)]
    fired, counts = np.mean([one[0] for one in found]), np.sum([one[1] for one in found], axis=0)

    def cell(checked, method):
        ok, covered = counts[checked, :, method]
        shares = " / ".join(f"{share:.2f}" for share in covered / np.maximum(ok, 1))
        return f"{ok[0]}: {shares}" if ok[0] else "0"

    return f"| {name} | {fired:.3f} | {cell(1, 0)} | {cell(0, 0)} | {cell(0, 1)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    print("Cells give the cohorts whose status is ok, then their coverage of β₀ / β₁.")
    print("| noise | check fires | `latent`, unchecked | `latent` | `univariate` |")
    tasks = [(*item, arguments.replicates) for item in (OWN_MODEL | OTHER_NOISE).items()]
    for line in run_tasks(measure, tasks, arguments.jobs, "correlogram"):
        print(line, flush=True)


if __name__ == "__main__":
    main()
