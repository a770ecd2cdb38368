"""Bias, coverage and power as the local noise reaches further, and for strong connections.

Run with `make robustness`. Each row is the scenario `smooth-noise` with something changed, for 60
people and regions of 125 voxels.
"""

import argparse
from dataclasses import replace

import pandas as pd

from voxfc_cli.files import seed_of
from voxfc_cli.parallel import run_tasks
from voxfc_cli.simulation.draw import Lattice
from voxfc_cli.simulation.replicate import run_replicate
from voxfc_cli.simulation.scenarios import SCENARIOS
from voxfc_cli.simulation.study import summarise_replicates

METHODS = ["noise-matched", "disattenuated", "roi-mean"]
COLUMNS = ("truth", "bias", "bias_se", "coverage", "rejection_rate")
STRONG = 2.944  # which is ρ = 0.9
BASE = replace(SCENARIOS["smooth-noise"], participants=60, voxels=125)
CONDITIONS = {
    "white, d = 6": replace(BASE, lattice=Lattice(white=1)),
    **{
        f"Gaussian, {fwhm} mm, d = {d}": replace(
            BASE, lattice=Lattice(width_mm=fwhm), min_distance=d
        )
        for fwhm, d in ((4, 6), (6, 6), (6, 9), (8, 6), (8, 12))
    },
    **{
        f"the paper's model, ψ = {psi} mm, d = 6": replace(
            BASE, lattice=Lattice("exponential", psi, 0.4, 0.5, touching=False), noise_ratio=1
        )
        for psi in (1.5, 3, 6, 12)
    },
    **{
        f"β₁ = {effect}, 4 mm, {noise} times the noise": replace(
            BASE, beta=(0.5, effect), noise_ratio=noise
        )
        for effect, noise in ((0.15, 1), (0, 1.5))
    },
    "strong, 4 mm, 1.5 times the noise, d = 6": replace(BASE, beta=(STRONG, 0)),
    "strong, 4 mm, 1.5 times the noise, d = 9": replace(BASE, beta=(STRONG, 0), min_distance=9),
    "strong, white, 3 times the noise, d = 6": replace(
        BASE, beta=(STRONG, -0.5), lattice=Lattice(white=1), noise_ratio=3
    ),
    "strong, 6 mm, 3 times the noise, d = 9": replace(
        BASE, beta=(STRONG, -0.5), lattice=Lattice(width_mm=6), min_distance=9, noise_ratio=3
    ),
}


def measure(name, scenario, methods, replicates):
    rows = [
        {"scenario": name} | vars(row)
        for k in range(replicates)
        for row in run_replicate(scenario, methods, 200, False, seed_of(0, name, k))
    ]
    lines = []
    for method, own in summarise_replicates(pd.DataFrame(rows)).groupby("method"):
        cells = [" / ".join(f"{value:.3f}" for value in own[column]) for column in COLUMNS]
        lines.append(f"| {name} | {method} | {' | '.join(cells)} | {own.failed.max()} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--only", default="", help="the rows whose names hold this text")
    parser.add_argument("--methods", choices=METHODS, nargs="+", default=METHODS)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    print("Cells give β₀ / β₁.")
    print(f"| noise | method | {' | '.join(COLUMNS)} | no estimate |")
    names = [name for name in CONDITIONS if arguments.only in name]
    tasks = [(k, CONDITIONS[k], arguments.methods, arguments.replicates) for k in names]
    for line in run_tasks(measure, tasks, arguments.jobs, "distance"):
        print(line, flush=True)


if __name__ == "__main__":
    main()
