"""Bias and coverage of a true effect with visits and relatives, with Step 1 in every replicate.

Run with `make dependence`. These are `voxfc study --design`'s replicates, on the paper's model
standardised as `extract` does for `latent`, and on smooth noise for the other methods.
"""

import argparse

import pandas as pd

from benchmarks.dependence import DESIGNS, people_in
from voxfc_cli.files import seed_of
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import StudySettings
from voxfc_cli.simulation.replicate import run_replicate
from voxfc_cli.simulation.study import configure, summarise_replicates

SCENARIOS = {
    "noise-matched": "smooth-noise",
    "disattenuated": "smooth-noise",
    "latent": "baseline-standardised",
}


def cell(method, design, clusters, replicates):
    settings = StudySettings(design=design, participants=people_in(design, clusters), effect=0.25)
    scenario, name = configure(SCENARIOS[method], settings), f"{design} {clusters}"
    seeds = (seed_of(0, name, number) for number in range(replicates))
    found = pd.DataFrame(
        row for seed in seeds for row in run_replicate(scenario, [method], 1000, False, seed)
    )
    return summarise_replicates(found.assign(scenario=name))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=2000)
    parser.add_argument("--clusters", type=int, nargs="+", default=[20])
    parser.add_argument("--methods", choices=SCENARIOS, nargs="+", default=list(SCENARIOS))
    parser.add_argument("--designs", choices=DESIGNS, nargs="+", default=DESIGNS)
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    tasks = [
        (method, design, clusters, given.replicates)
        for clusters in given.clusters
        for method in given.methods
        for design in given.designs
    ]
    columns = ["scenario", "method", "term", "truth", "failed", "bias", "bias_se", "coverage"]
    print(*columns, sep="\t")
    for summary in run_tasks(cell, tasks, given.jobs, "replicates"):
        print(summary[columns].round(4).to_csv(sep="\t", header=False, index=False), flush=True)


if __name__ == "__main__":
    main()
