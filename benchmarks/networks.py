"""False-positive rates of the tests of networks and motion, and I² by chance, with random labels.

Run with `make calibration`. Each draw takes people from ABIDE's real region means, labels them at
random, and tests the label as `regress` does, with the networks of the regions' table.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from benchmarks import calibration, dependence
from benchmarks.calibration import DATA
from benchmarks.effects import estimate_effects
from voxfc_cli.checks.motion import motion_shifts
from voxfc_cli.checks.sites import fit_subsets, inconsistency
from voxfc_cli.connectivity.statistics import Statistics
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.networks import NetworkDefinition, find_components, network_effects, omnibus
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import NBS_THRESHOLD
from voxfc_cli.significance import benjamini_hochberg

SPLITS = ((20, 20), (6, 34), (100, 100), (30, 170))
CLUSTERED = (("crossover", 20), ("longitudinal", 40), ("longitudinal", 100), ("twins", 100))


def abide_sets(data=DATA):
    """Every edge's two regions, and the number of its pair of networks."""
    table = pd.read_csv(data / "abide" / "roi_means_cc200_40_regions.tsv", sep="\t")
    regions = np.column_stack(np.triu_indices(len(table), 1))
    ends = np.sort(pd.factorize(table.network)[0][regions], axis=1)
    return regions, np.unique(ends, axis=0, return_inverse=True)[1].ravel()


def abide_motion(data=DATA):
    table = pd.read_csv(data / "abide" / "Phenotypic_V1_0b_preprocessed1.csv").set_index("FILE_ID")
    with np.load(data / "abide" / "roi_means_cc200_40.npz") as series:
        return table.func_mean_fd[list(series)].to_numpy()


def findings(arrays, plan, contrast, regions, sets, method="roi-mean", signals=None):
    """The shares of edges and network pairs with p ≤ 0.05, and whether each family has any."""
    pool = NetworkDefinition([contrast], np.arange(len(sets)), sets, NBS_THRESHOLD)
    effects = estimate_effects(method, arrays, signals, plan, pool)
    networks = network_effects(effects, pool.network_sums, contrast, sets, plan)
    components = find_components(pool.network_sums.passed[contrast], regions, plan.n_permutations)
    size, family_wise, discovery, _ = calibration.edge_rates(effects, contrast)
    return {
        "edge p": size,
        "edge p_fwer": family_wise,
        "edge q": discovery,
        "network p": (networks.p <= 0.05).sum() / max(np.isfinite(networks.p).sum(), 1),
        "network p_fwer": (networks.p_fwer <= 0.05).any(),
        "network q": (benjamini_hochberg(networks.p) <= 0.05).any(),
        "NBS": any(one.p_fwer <= 0.05 for one in components),
        "omnibus": omnibus(effects, pool.network_sums, contrast)[2] <= 0.05,
        "untested": contrast not in pool.network_sums.totals,
    }


def one_draw(pool, sites, motion, edges, split, site_term, rng, noisier=1.0, **sizes):
    """`noisier` multiplies the first group's deviations from the mean of its site."""
    people, plan = calibration.random_labels(sites, split, site_term, rng, **sizes)
    arrays = {name: values[:, people] for name, values in pool.items()}
    if noisier != 1:
        members = np.eye(sites.max() + 1)[sites]
        means = pool["mean_z"] @ members / np.maximum(pool["volumes"] @ members, 1)
        deviations = arrays["mean_z"] - means[:, sites[people]]
        arrays["mean_z"] = arrays["mean_z"] + (noisier - 1) * deviations * plan.design[:, 0]
    warned = motion_shifts(motion[people], plan)[2].item() < 0.05
    return findings(arrays, plan, 0, *edges) | {"motion warning": warned}


def _row(title, found):
    frame = pd.DataFrame(found).astype(float)
    return f"| {title} | " + " | ".join(f"{k} {frame[k].mean():.3f}" for k in frame) + " |"


def unrelated(split, site_term, noisier, draws):
    rng = np.random.default_rng([*split, site_term])
    given = *calibration.abide_pool(), abide_motion(), abide_sets(), split, site_term, rng, noisier
    title = f"{split[0]} v {split[1]}, label{' + site' * site_term}, SD × {noisier:g}"
    return _row(title, [one_draw(*given) for _ in range(draws)])


def clustered(design, clusters, draws):
    """The design's last term."""
    rng, edges = np.random.default_rng([len(design), clusters]), abide_sets()
    pool, found = dependence.abide_pool(3 if design == "longitudinal" else 2), []
    for _ in range(draws):
        schedule, arrays, _, naive = dependence.random_study(pool, design, clusters, rng)
        last = len(naive.contrasts) - 1
        plan = replace(schedule.declared(naive), permuted=[last], n_permutations=999)
        found.append(findings(arrays, plan, last, *edges))
    return _row(f"{design}, {clusters} clusters", found)


def chance_inconsistency(split, draws):
    """I² of ten edges a draw, where no site has an effect."""
    rng, (pool, sites), found = np.random.default_rng(split), calibration.abide_pool(), []
    for _ in range(draws):
        people, plan = calibration.random_labels(sites, split, True, rng, permutations=0)
        edges = rng.choice(len(pool["volumes"]), 10, replace=False)
        statistics = Statistics(**{k: v[np.ix_(edges, people)] for k, v in pool.items()})
        subsets = plan.membership.T > 0
        own = fit_subsets(METHODS["roi-mean"], statistics, None, subsets, plan.linearised())
        found += [*inconsistency(own.estimate.reshape(10, -1), own.se.reshape(10, -1))]
    median, high = np.nanmedian(found), np.mean(np.greater(found, 0.5))
    return f"| I², {split[0]} v {split[1]} | median {median:.2f} | over 0.5 in {high:.3f} |"


def _call(function, *arguments):
    return function(*arguments)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", choices=["labels", "noisier", "clusters", "sites"])
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    parts = {
        "labels": [(unrelated, split, term, 1) for split in SPLITS for term in (0, 1)],
        "noisier": [(unrelated, split, 1, 1.5) for split in SPLITS[2:]],
        "clusters": [(clustered, *case) for case in CLUSTERED],
        "sites": [(chance_inconsistency, split) for split in ((100, 100), (400, 400))],
    }
    chosen = [task for name, own in parts.items() if arguments.only in (None, name) for task in own]
    tasks = [(*task, arguments.draws) for task in chosen]
    for line in run_tasks(_call, tasks, arguments.jobs, "networks"):
        print(line, flush=True)


if __name__ == "__main__":
    main()
