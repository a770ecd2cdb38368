"""False-positive rates with random labels: real ABIDE region means, and simulated voxel cohorts.

Run with `make calibration`. Each draw takes N people at random, labels them at random, and tests
the label on every edge with the design, bootstrap and permutations that `regress` uses.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.effects import estimate_effects
from voxfc_cli.glm.permutation import family_wise_p
from voxfc_cli.glm.plan import Plan
from voxfc_cli.parallel import run_tasks
from voxfc_cli.significance import benjamini_hochberg, t_test

DATA = Path(os.environ.get("VOXFC_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
SPLITS = ((20, 20), (50, 50), (15, 85), (250, 250))


def abide_pool(data=DATA):
    """Every edge's Fisher-transformed correlation, and each person's site."""
    table = pd.read_csv(data / "abide" / "Phenotypic_V1_0b_preprocessed1.csv").set_index("FILE_ID")
    with np.load(data / "abide" / "roi_means_cc200_40.npz") as series:
        people = list(series)
        with np.errstate(invalid="ignore", divide="ignore"):
            r = [np.corrcoef(series[person].astype(float).T) for person in people]
    z = 2 * np.arctanh(np.array(r)[:, *np.triu_indices(len(r[0]), 1)]).T
    statistics = {"mean_z": np.nan_to_num(z), "volumes": np.isfinite(z) * 1.0}
    return statistics, pd.factorize(table.SITE_ID[people])[0]


def simulated_pool(folder, participants=900, regions=40):
    """Every edge's y in an ABIDE-like cohort that went through extract and estimate-cov."""
    from voxfc_cli import api

    api.simulate(folder / "data", preset="abide-like", participants=participants, regions=regions)
    run = folder / "run"
    api.extract(folder / "data/manifest.csv", atlas=folder / "data/atlas.nii.gz", out=run)
    api.estimate_cov(run)
    pairs = [f"{a}:{b}" for a in range(1, regions) for b in range(a + 1, regions + 1)]
    api.regress(run, formula="site", method="voxel", save_y=pairs, permutations=0, bootstrap=20)
    people = pd.read_parquet(run / "results/default/participants.parquet")
    wide = people.pivot(index=["roi_a", "roi_b"], columns="participant_id")
    statistics = {name: wide[name].to_numpy(float) for name in ("y", "v0", "volumes")}
    return statistics, pd.factorize(wide["group"].iloc[0])[0]


def random_labels(sites, split, site_term, rng, resamples=1000, permutations=999):
    """Some people, and a plan whose one functional is a label that was given at random."""
    people = rng.choice(len(sites), sum(split), replace=False)
    groups = np.unique(sites[people], return_inverse=True)[1]
    label = rng.permutation(np.repeat([1.0, 0.0], split))
    others = np.eye(groups.max() + 1)[groups] if site_term else np.ones((len(people), 1))
    design = np.column_stack([label, others])
    return people, Plan(
        design=design,
        included=np.ones(len(people), dtype=bool),
        contrasts=np.eye(design.shape[1])[:1],
        groups=groups,
        resamples=resamples,
        seed=int(rng.integers(2**62)),
        refit=False,
        permuted=[0],
        n_permutations=permutations,
        sites=groups,
    )


def edge_rates(found, contrast):
    """The share of edges with p < 0.05, whether any has p_fwer or q ≤ 0.05, and those with no p."""
    p = t_test(found.estimate, found.se, found.df)[0][:, contrast]
    family = family_wise_p(found.statistic[:, contrast], found.largest[contrast], p)
    size = (p < 0.05).sum() / max(np.isfinite(p).sum(), 1)
    return size, (family <= 0.05).any(), (benjamini_hochberg(p) <= 0.05).any(), np.isnan(p).mean()


def one_draw(method, pool, sites, split, site_term, rng):
    people, plan = random_labels(sites, split, site_term, rng)
    found = estimate_effects(method, {k: v[:, people] for k, v in pool.items()}, None, plan)
    return edge_rates(found, 0)


def rates(method, pool, sites, split, site_term, draws):
    rng = np.random.default_rng([*split, site_term])
    found = np.array([one_draw(method, pool, sites, split, site_term, rng) for _ in range(draws)])
    mean, error = found.mean(axis=0), found.std(axis=0, ddof=1) / np.sqrt(draws)
    cells = " | ".join(f"{m:.3f} ± {e:.3f}" for m, e in zip(mean[:3], error[:3], strict=True))
    formula = "label + site" if site_term else "label"
    return f"| `{method}` | {split[0]} v {split[1]} | `{formula}` | {cells} | {mean[3]:.3f} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", choices=["roi-mean", "voxel"])
    arguments = parser.parse_args()
    print("| method | groups | formula | per-edge size | family-wise | any FDR | no estimate |")
    for method in [arguments.only] if arguments.only else ["roi-mean", "voxel"]:
        with tempfile.TemporaryDirectory() as folder:
            pool, sites = abide_pool() if method == "roi-mean" else simulated_pool(Path(folder))
        tasks = [(method, pool, sites, s, term, arguments.draws) for term in (0, 1) for s in SPLITS]
        for line in run_tasks(rates, tasks, None, method):
            print(line, flush=True)


if __name__ == "__main__":
    main()
