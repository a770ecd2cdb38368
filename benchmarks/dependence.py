"""Coverage and family-wise error with visits and relatives, where no term has an effect.

Run with `make dependence`. A pool holds several rows of each person: parts of one real ABIDE
series, or the visits of a simulated cohort. Each draw gives every cluster of a design the rows of
one person, in random order. So a cluster's rows are alike, and every true effect is zero.
"""

import argparse
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd

from benchmarks.calibration import DATA
from benchmarks.effects import estimate_effects
from voxfc_cli import api
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.permutation import family_wise_p
from voxfc_cli.glm.plan import Plan
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import DesignName
from voxfc_cli.significance import t_test
from voxfc_cli.simulation.designs import LARGEST_FAMILY, draw_schedule

DESIGNS = get_args(DesignName)
METHODS = ("roi-mean", "disattenuated", "voxel", "latent")


@dataclass(frozen=True)
class Pool:
    method: str
    arrays: dict  # pairs × people × rows
    sites: np.ndarray
    level: np.ndarray  # each person's mean connectivity
    signals: np.ndarray | None = None  # λ², as 2 × pairs


def abide_pool(parts, data=DATA):
    """Each series cut into this many stretches of equal length."""
    table = pd.read_csv(data / "abide" / "Phenotypic_V1_0b_preprocessed1.csv").set_index("FILE_ID")
    with np.load(data / "abide" / "roi_means_cc200_40.npz") as file:
        series = {person: file[person].astype(float) for person in file}
    with np.errstate(invalid="ignore", divide="ignore"):
        r = np.array(
            [
                [np.corrcoef(part.T) for part in np.split(own[len(own) % parts :], parts)]
                for own in series.values()
            ]
        )
        z = 2 * np.arctanh(r[..., *np.triu_indices(r.shape[-1], 1)]).transpose(2, 0, 1)
    present = np.isfinite(z)
    z = np.where(present, z, 0)
    sites = pd.factorize(table.SITE_ID[list(series)])[0]
    return Pool("roi-mean", {"mean_z": z, "volumes": present * 1.0}, sites, z.mean(axis=(0, 2)))


def simulated_pool(method, folder, people=200):
    """Six visits of each person through `extract` and `estimate-cov`. Step 1 is then held fixed."""
    data, run = folder / "data", folder / "run"
    if method == "latent":  # which smooth fields do not identify; only connected pairs vary
        cohort, pairs = {"regions": 100, "sites": 1}, [(a, a + 1) for a in range(1, 100, 2)]
    else:
        cohort = {"preset": "abide-like", "regions": 20}
        pairs = [(a, b) for a in range(1, 20) for b in range(a + 1, 21)]
    api.simulate(data, participants=people, visits=LARGEST_FAMILY, effect=0, **cohort)
    api.extract(data / "manifest.csv", atlas=data / "atlas.nii.gz", out=run)
    api.estimate_cov(run)
    pairs = [f"{a}:{b}" for a, b in pairs]
    api.regress(run, formula="years", repeated="visit", pair=pairs, save_y=pairs, permutations=0)
    table = pd.read_parquet(run / "results/default/participants.parquet")
    table = table.sort_values(["roi_a", "roi_b", "participant_id", "repeated"])

    def cube(column):
        return table[column].to_numpy().reshape(len(pairs), people, LARGEST_FAMILY)

    arrays = {name: cube(name).astype(float) for name in ("y", "v0", "volumes", "c", "s")}
    arrays["far_volumes"] = arrays["own_volumes"] = arrays["volumes"]
    signals = None
    if method == "latent":
        fits = pd.read_parquet(run / "covariance.parquet").set_index("roi").lambda2
        signals = np.array([fits[cube(side)[:, 0, 0]] for side in ("roi_a", "roi_b")])
    sites = pd.factorize(cube("group")[0, :, 0])[0]
    return Pool(method, arrays, sites, arrays["y"].mean(axis=(0, 2)), signals)


def people_in(design, clusters):
    if design == "families":
        return int((np.arange(clusters) % LARGEST_FAMILY + 1).sum())
    return 2 * clusters if design == "twins" else clusters


def random_study(pool, design, clusters, rng):
    """A schedule, its rows' statistics and signals, and a plan that takes them for unrelated."""
    schedule = draw_schedule(design, people_in(design, clusters), rng)
    cluster, size = schedule.table.cluster, len(schedule.terms)
    # Who misses which visit depends on their connectivity, as far as it can.
    people = rng.choice(len(pool.sites), clusters, replace=False)
    if (absence := pd.Series(schedule.absence()).groupby(cluster).first().to_numpy()).std() > 1e-9:
        people = people[pool.level[people].argsort()][
            np.lexsort((rng.random(clusters), absence)).argsort()
        ]
    parts = rng.random((clusters, pool.arrays["volumes"].shape[2])).argsort(axis=1)
    who, part = people[cluster], parts[cluster, cluster.groupby(cluster).cumcount()]
    arrays = {name: values[:, who, part] for name, values in pool.arrays.items()}
    signals = None
    if pool.signals is not None:
        values = pool.signals[:, :, None].repeat(len(who), axis=2)
        signals = Signals(values, np.zeros_like(values), np.zeros(values.shape, dtype=bool))
    naive = Plan(
        design=schedule.design,
        included=np.ones(len(who), dtype=bool),
        contrasts=np.eye(size)[1:],
        groups=np.unique(pool.sites[who], return_inverse=True)[1],
        resamples=1000,
        seed=int(rng.integers(2**62)),
        refit=False,
    )
    return schedule, arrays, signals, naive


def one_draw(pool, design, clusters, rng):
    """By term: the edges' coverage, any p_fwer ≤ 0.05, coverage without the flags, no estimate."""
    schedule, arrays, signals, naive = random_study(pool, design, clusters, rng)
    permuted = [*range(len(naive.contrasts))]
    plan = replace(schedule.declared(naive), permuted=permuted, n_permutations=999)
    found, ignored = (estimate_effects(pool.method, arrays, signals, own) for own in (plan, naive))
    p, naive_p = (pd.DataFrame(t_test(e.estimate, e.se, e.df)[0]) for e in (found, ignored))
    return [
        {
            "term": term,
            "coverage": (p[k].dropna() >= 0.05).mean(),
            "family_wise": (
                family_wise_p(found.statistic[:, k], found.largest[k], p[k].to_numpy()) <= 0.05
            ).any(),
            "ignored": (naive_p[k].dropna() >= 0.05).mean(),
            "no_estimate": p[k].isna().mean(),
        }
        for k, term in enumerate(schedule.terms[1:])
    ]


def rates(pool, design, clusters, draws):
    rng = np.random.default_rng([DESIGNS.index(design), clusters])
    found = pd.DataFrame(row for _ in range(draws) for row in one_draw(pool, design, clusters, rng))
    return [
        f"| {pool.method} | {design} | {clusters} | {term} | "
        + " | ".join(f"{own[name].mean():.3f} ± {own[name].sem():.3f}" for name in own.columns[1:])
        for term, own in found.groupby("term", sort=False)
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=2000)
    parser.add_argument("--clusters", type=int, nargs="+", help="default: 20, and more for ABIDE")
    parser.add_argument("--methods", choices=METHODS, nargs="+", default=METHODS)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    print("| method | design | clusters | term | coverage | family-wise | ignored | no estimate")
    with tempfile.TemporaryDirectory() as folder:
        for method in arguments.methods:
            if method == "roi-mean":
                parts = {"longitudinal": 3, "families": LARGEST_FAMILY}
                pools = {design: abide_pool(parts.get(design, 2)) for design in DESIGNS}
            else:
                place = Path(folder, "model" if method == "latent" else "smooth")
                pools = dict.fromkeys(DESIGNS, simulated_pool(method, place))
            sizes = arguments.clusters or ([20, 40, 100] if method == "roi-mean" else [20])
            tasks = [(pools[d], d, n, arguments.draws) for n in sizes for d in DESIGNS]
            for lines in run_tasks(rates, tasks, arguments.jobs, method):
                print(*lines, sep="\n", flush=True)


if __name__ == "__main__":
    main()
