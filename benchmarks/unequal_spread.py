"""False positives and power of the family-wise tests, where two groups differ in size and spread.

Run with `python -m benchmarks.unequal_spread`. Each draw makes a cohort, multiplies the first
group's errors by a factor, and tests the group on every edge as `regress` does. Each cell gives the
share of draws with a finding at 0.05 by the test that voxfc chooses, and then by permuting.
"""

import argparse
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd

from benchmarks import calibration
from benchmarks.effects import estimate_effects
from benchmarks.networks import abide_sets
from voxfc_cli.glm.networks import NetworkDefinition, find_components, network_effects, omnibus
from voxfc_cli.glm.permutation import family_wise_p
from voxfc_cli.glm.plan import Plan
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import NBS_THRESHOLD
from voxfc_cli.significance import t_test

TESTS = ("p_fwer", "omnibus", "networks", "NBS")


@dataclass(frozen=True)
class Study:
    """What is simulated.

    Attributes:
        sizes: Those of the two groups.
        spread: The first group's SD over the second's.
        patchy: Whether that holds only for the last region's edges, with equal SDs elsewhere.
        errors: "normal", "correlated", "heavy", "skewed", or "abide" for real region means.
        regions: Their number, which is 40 for ABIDE.
        covariates: How many normal covariates the design has. The first differs between the groups.
        sites: How many sites the design has.
        method: "roi-mean", "disattenuated" or "voxel".
        effect: The groups' true difference, in units of its SE.
        affected: The number of regions between which the edges have that effect.
    """

    sizes: tuple[int, int] = (5, 60)
    spread: float = 2.5
    patchy: bool = False
    errors: str = "normal"
    regions: int = 20
    covariates: int = 0
    sites: int = 1
    method: str = "roi-mean"
    effect: float = 0.0
    affected: int = 0

    def title(self):
        """The sizes, the spread and whatever else differs from the defaults."""
        usual = vars(Study(self.sizes, self.spread))
        others = [f"{name} {value}" for name, value in vars(self).items() if value != usual[name]]
        return f"{self.sizes[0]} v {self.sizes[1]} | {self.spread:g} | {', '.join(others)}"


ABIDE = Study(errors="abide", regions=40)
UNEQUAL = ((3, 60), (8, 60), (10, 60), (15, 60), (20, 60), (30, 60), (8, 16), (30, 170))
TABLES = {
    "five": [
        *(Study(spread=spread) for spread in (0.4, 1, 1.5, 2.5, 4)),
        *(Study(errors=errors) for errors in ("correlated", "heavy", "skewed")),
        *(replace(ABIDE, spread=spread) for spread in (1, 2.5)),
        *(Study(regions=regions) for regions in (3, 64)),
        Study(patchy=True),
        Study(covariates=2),
        Study(covariates=2, sites=3),
        *(Study(method=method) for method in ("disattenuated", "voxel")),
    ],
    "sizes": [
        *(Study(sizes) for sizes in (*UNEQUAL, (10, 10), (30, 30), (40, 60), (50, 200))),
        *(Study((n, 60), spread) for n in (10, 20) for spread in (0.4, 1)),
        *(replace(ABIDE, sizes=(n, 60)) for n in (10, 20)),
        *(Study((n, 60), spread, errors="skewed") for n in (10, 20) for spread in (1, 2.5)),
        Study((10, 60), covariates=2, sites=3),
        Study((10, 60), method="disattenuated"),
    ],
    "power": [
        replace(study, effect=effect, affected=affected)
        for effect, affected in ((5, 2), (2.5, 7))
        for study in (
            *(Study((n, 60), spread=1) for n in (4, 5, 8, 20)),
            *(Study((n, 60)) for n in (5, 10)),
            Study((20, 60), patchy=True),
        )
    ],
}


@cache
def abide_errors():
    """Each edge's standardised values, as edges × people, in those who have every region."""
    pool = calibration.abide_pool()[0]
    z = pool["mean_z"][:, pool["volumes"].all(axis=0)]
    return (z - z.mean(axis=1, keepdims=True)) / z.std(axis=1, keepdims=True)


@cache
def edges_of(study):
    """Every edge's two regions, and the number of its pair of networks."""
    if study.errors == "abide":
        return abide_sets()
    regions = np.column_stack(np.triu_indices(study.regions, 1))
    networks = regions * 4 // study.regions
    return regions, np.unique(networks, axis=0, return_inverse=True)[1].ravel()


def draw_errors(kind, shape, rng):
    """Errors of mean 0 and variance 1, as edges × people."""
    if kind == "abide":
        return abide_errors()[:, rng.choice(abide_errors().shape[1], shape[1], replace=False)]
    if kind == "correlated":
        return (rng.standard_normal(shape) + rng.standard_normal(shape[1])) / np.sqrt(2)
    if kind == "heavy":
        return rng.standard_t(5, shape) * np.sqrt(3 / 5)
    if kind == "skewed":  # with a skewness of 1
        return (rng.gamma(4, size=shape) - 4) / 2
    return rng.standard_normal(shape)


def draw_cohort(study, rng, permutations):
    """The statistics of a cohort, and a plan whose one contrast is the group."""
    (first, second), regions = study.sizes, edges_of(study)[0]
    group = np.repeat([1.0, 0.0], study.sizes)
    sites = np.arange(len(group)) % study.sites
    covariates = rng.standard_normal((len(group), study.covariates))
    covariates[:, :1] += 0.5 * group[:, None]
    design = np.column_stack([group, covariates, np.eye(study.sites)[sites]])
    last = regions.max(axis=1, keepdims=True)
    spread = np.where(study.patchy & (last < study.regions - 1), 1, study.spread)
    values = draw_errors(study.errors, (len(regions), len(group)), rng) * spread**group
    se = np.sqrt(spread**2 / first + 1 / second)
    values += study.effect * se * group * (last < study.affected)
    values += 0.5 * covariates.sum(axis=1) + 0.5 * sites

    ones, reliability = np.ones_like(values), rng.uniform(0.6, 0.9, values.shape)
    arrays = dict.fromkeys(("volumes", "far_volumes", "own_volumes"), 200 * ones)
    arrays |= {"mean_z": values, "y": 0.2 + 0.05 * values, "v0": 0.2 * ones}
    arrays |= {"c": 0.4 * reliability + 0.1 * values, "s": reliability}
    return arrays, Plan(
        design=design,
        included=np.ones(len(group), dtype=bool),
        contrasts=np.eye(design.shape[1])[:1],
        groups=sites,
        resamples=200,
        seed=int(rng.integers(2**62)),
        refit=False,
        permuted=[0],
        n_permutations=permutations,
        sites=sites,
    )


def findings(study, arrays, plan):
    """Whether each of `TESTS` finds anything. With an effect, only its edges count for p_fwer."""
    regions, sets = edges_of(study)
    definition = NetworkDefinition([0], np.arange(len(sets)), sets, NBS_THRESHOLD)
    effects = estimate_effects(study.method, arrays, None, plan, definition)
    sums = definition.network_sums
    p = t_test(effects.estimate, effects.se, effects.df)[0][:, 0]
    family = family_wise_p(effects.statistic[:, 0], effects.largest[0], p)
    components = find_components(sums.passed[0], regions, plan.n_permutations)
    return [
        (family[regions.max(axis=1) < (study.affected or study.regions)] <= 0.05).any(),
        omnibus(effects, sums, 0)[2] <= 0.05,
        (network_effects(effects, sums, 0, sets, plan).p_fwer <= 0.05).any(),
        any(one.p_fwer <= 0.05 for one in components),
    ]


def rates(study, draws, permutations=199):
    """The share of draws with a finding, for the chosen test and for permuting, by `TESTS`."""
    rng, found = np.random.default_rng(list(study.title().encode())), []
    for _ in range(draws):
        arrays, plan = draw_cohort(study, rng, permutations)
        chosen = permuted = findings(study, arrays, plan)
        if plan.small_groups:
            vars(plan).update(small_groups={})
            permuted = findings(study, arrays, plan)
        found.append([chosen, permuted])
    return pd.DataFrame(np.mean(found, axis=0), ["chosen", "permuted"], TESTS)


def row(study, draws):
    found = rates(study, draws)
    cells = (f"{found[test]['chosen']:.3f} / {found[test]['permuted']:.3f}" for test in TESTS)
    return f"| {study.title()} | {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", choices=TABLES)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    for name in [arguments.only] if arguments.only else TABLES:
        print(f"\n| groups | SD ratio | {name} | {' | '.join(TESTS)} |")
        tasks = [(study, arguments.draws) for study in TABLES[name]]
        for line in run_tasks(row, tasks, arguments.jobs, name):
            print(line, flush=True)


if __name__ == "__main__":
    main()
