"""Error rates of joint, one-sided and equivalence tests, and the coverage of a curve's band.

Each draw takes people from ABIDE's real region means, with their real sites and ages. A label is
given at random, and where age is tested it is shuffled within sites. All 780 edges are then tested
with the design, bootstrap and permutations that `regress` uses.
"""

import argparse
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import numpy as np
import pandas as pd

from benchmarks.abide_means import covariates_of
from benchmarks.calibration import DATA, abide_pool
from benchmarks.effects import estimate_effects
from voxfc_cli.analysis.curves import curves_of
from voxfc_cli.analysis.networks import plan_networks
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import build_design
from voxfc_cli.design.plan import make_plan, tests_of
from voxfc_cli.glm.networks import find_components, network_effects, omnibus
from voxfc_cli.glm.permutation import family_wise_p
from voxfc_cli.inputs.atlases.networks import find_networks
from voxfc_cli.inputs.frames import table_of
from voxfc_cli.inputs.manifest import parse_manifest
from voxfc_cli.parallel import run_tasks
from voxfc_cli.settings import RegressSettings
from voxfc_cli.significance import equivalence_p, half_width

SPLINE = "bs(age, df=4)"
MARGIN = 0.4
NAMES = {label: f"region_{label}" for label in range(1, 41)}
EDGES = Edges(np.array(list(combinations(NAMES, 2))), NAMES)


@dataclass(frozen=True)
class Case:
    """A design. `groups` are the sizes of the random label's levels, in people."""

    formula: str
    term: str
    groups: tuple[int, ...]
    visits: int = 1  # a person's visits are two years apart, and share half their variance
    spread: float = 1  # of the first group, against the others
    alternative: str = "two-sided"

    def __str__(self):
        people = " v ".join(map(str, self.groups))
        if self.visits > 1:
            people += f", {self.visits} visits"
        if self.spread != 1:
            people += f", the first with {self.spread:g} times the SD"
        return f"`{self.formula}` | {people}"


JOINT = [
    Case("poly(age, 2)", "poly(age, 2)", (30,)),
    Case(f"label * {SPLINE}", f"label:{SPLINE}", (50, 50)),
    Case("label", "label", (10, 45, 45), spread=2),
    Case(SPLINE, SPLINE, (30,), visits=3),
    Case(f"{SPLINE} + site", SPLINE, (60,)),
    Case(SPLINE, SPLINE, (400,)),
    Case(f"label * {SPLINE}", f"label:{SPLINE}", (200, 200)),
]
ONE_SIDED = [
    *(Case("label", "label[T.b]", (15, 85), alternative=side) for side in ("greater", "less")),
    *(Case("age", "age", (100,), alternative=side) for side in ("greater", "less")),
    Case("label + site", "label[T.b]", (20, 20), alternative="greater"),
    Case("label", "label[T.b]", (150, 150), alternative="greater"),
    *(Case("label", "label[T.b]", (n, n), visits=2, alternative="greater") for n in (10, 50)),
]
EQUIVALENCE = [
    *(Case("label", "label[T.b]", groups) for groups in ((50, 50), (15, 85))),
    Case("label", "label[T.b]", (50, 50), visits=2),
]
BANDS = [
    Case("age", "age", (30,)),
    Case(f"{SPLINE} + site", SPLINE, (100,)),
    Case(f"label * {SPLINE}", SPLINE, (100, 100)),
    Case(SPLINE, SPLINE, (50,), visits=3),
]


@cache
def pool():
    """The connectivity, as edges × people, and the covariates of those who have every edge."""
    statistics, _ = abide_pool()
    with np.load(DATA / "abide" / "roi_means_cc200_40.npz") as series:
        people = covariates_of(list(series))
    is_whole = statistics["volumes"].all(axis=0)
    return statistics["mean_z"][:, is_whole], people[is_whole].reset_index(drop=True)


@cache
def networks():
    table = pd.read_csv(DATA / "abide" / "roi_means_cc200_40_regions.tsv", sep="\t")
    column = dict(zip(NAMES, table.network.replace("NonCortex", ""), strict=True))
    return find_networks("network", NAMES, lambda: {"network": column})


def draw(case, rng, replacing=False):
    """Return a cohort in which the tested term has no effect: its connectivity, design and plan."""
    z, everyone = pool()
    chosen = rng.choice(len(everyone), sum(case.groups), replace=replacing)
    people, z = everyone.loc[chosen, ["site", "age"]].reset_index(drop=True), z[:, chosen]
    people["participant_id"] = [f"p{k:04d}" for k in people.index]
    people["label"] = np.repeat(list("abc")[: len(case.groups)], case.groups)
    if "site" not in case.formula:
        people["site"] = "all"
    if ":" not in case.term or replacing:  # an interaction with a random label is null at real ages
        people["age"] = people.groupby("site").age.transform(rng.permutation)
    mean = pool()[0].mean(axis=1, keepdims=True)
    if case.visits > 1:
        people = people.loc[people.index.repeat(case.visits)].reset_index(drop=True)
        people["visit"] = np.tile(range(case.visits), len(chosen))
        people["age"] += 2 * people.visit
        own = pool()[0][:, rng.choice(len(everyone), len(people))]
        z = mean + (z.repeat(case.visits, axis=1) + own - 2 * mean) / np.sqrt(2)
    z = mean + (z - mean) * np.where(people.label == "a", case.spread, 1)

    names = [f"row{k:04d}" for k in people.index]
    manifest = parse_manifest(table_of(people.assign(bold=names, run=names), "people"))
    repeated = "visit" if case.visits > 1 else None
    settings = RegressSettings(
        formula=case.formula,
        repeated=repeated,
        alternative=case.alternative,
        permutations=999,
        seed=int(rng.integers(2**31)),
    )
    design = build_design(settings, Covariates.read(manifest, None, repeated=repeated))
    assert [found.scans[0].row for found in design.observations] == list(people.index)
    return z, design, make_plan(design, settings, len(z), manifest.sites, False), settings


def fit(z, plan, definition=None):
    arrays = {"mean_z": z, "volumes": np.ones_like(z)}
    return estimate_effects("roi-mean", arrays, None, plan, definition)


def false_positives(case, rng):
    """The share of edges with p < 0.05, and whether each family-wise test finds anything."""
    z, design, plan, settings = draw(case, rng)
    [k] = tests_of(design, [case.term]).values()
    is_joint = plan.is_joint(k)
    joint = [np.array(plan.members(k))] if is_joint else plan.joint  # the sites' test is slow
    k = len(plan.contrasts) if is_joint else k
    plan = replace(plan, joint=joint, permuted=[k]).drawn()
    sums = plan_networks(EDGES, {case.term: k}, plan, networks(), settings, 1).definition
    found = fit(z, plan, sums)
    p = found.p[:, k]
    if not np.isfinite(p).any():
        return [np.nan] * 5
    between = network_effects(found, sums.network_sums, k, sums.sets, plan)
    components = find_components(sums.network_sums.passed[k], EDGES.ends, plan.n_permutations)
    return [
        np.mean(p[np.isfinite(p)] < 0.05),
        (family_wise_p(found.statistic[:, k], found.largest[k], p) <= 0.05).any(),
        (between.p_fwer <= 0.05).any(),
        any(one.p_fwer <= 0.05 for one in components),
        omnibus(found, sums.network_sums, k)[2] <= 0.05,
    ]


def false_equivalences(case, rng):
    """The share of edges that are called equivalent when the effect is + or − the margin."""
    z, design, plan, _ = draw(case, rng)
    [k] = tests_of(design, [case.term]).values()
    plan, shares = plan.only([k]), []
    for effect in (MARGIN, -MARGIN):
        found = fit(z + effect * design.matrix[:, k], plan)
        shares.append(np.mean(equivalence_p(found.estimate, found.se, found.df, MARGIN) < 0.05))
    return shares


def true_curve(age, is_spline):
    return 0.002 * (age - 25) ** 2 if is_spline else 0.02 * age


def coverage(case, rng):
    """The share of the band's points that hold the truth: all, the first, middle and last."""
    z, design, plan, _ = draw(case, rng, replacing=True)
    curves, frame, is_spline = list(curves_of(design)), design.dependence.values, case.term != "age"
    level, everyone = pool()[0].mean(axis=1), pool()[1]
    if "site" in frame:
        by_site = pd.DataFrame(pool()[0].T).groupby(everyone.site).mean()
        level = by_site.loc[frame.site].mean().to_numpy()
    plan = replace(plan, contrasts=np.vstack([c.weights for c in curves]), joint=[]).linearised()
    found = fit(z + true_curve(frame.age.to_numpy(), is_spline), plan)
    truth = level[:, None] + true_curve(np.concatenate([c.values for c in curves]), is_spline)
    holds = np.abs(found.estimate - truth) <= half_width(found.se, found.df)
    shares = pd.DataFrame(np.where(np.isfinite(found.se), holds, np.nan)).mean().to_numpy()
    by_point = shares.reshape(len(curves), -1)[0]
    return [np.nanmean(shares), *by_point[[0, len(by_point) // 2, -1]], np.isnan(shares).mean()]


PARTS = {
    "joint": (false_positives, JOINT, "p | p_fwer | networks | NBS | omnibus"),
    "one-sided": (false_positives, ONE_SIDED, "p | p_fwer | networks | NBS | omnibus"),
    "equivalence": (false_equivalences, EQUIVALENCE, "at +margin | at -margin"),
    "bands": (coverage, BANDS, "all points | youngest | middle | oldest | no band"),
}


def row(part, number, draws):
    measure, cases, _ = PARTS[part]
    rng = np.random.default_rng([list(PARTS).index(part), number])
    found = pd.DataFrame([measure(cases[number], rng) for _ in range(draws)], dtype=float)
    cells = " | ".join(f"{value:.3f}" for value in found.mean())
    return f"| {cases[number]} | {cases[number].alternative} | {cells} | {found[0].count()} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=1000)
    parser.add_argument("--only", choices=list(PARTS))
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    for part in [arguments.only] if arguments.only else PARTS:
        print(f"\n| formula | people | test | {PARTS[part][2]} | draws with a test |")
        tasks = [(part, k, arguments.draws) for k in range(len(PARTS[part][1]))]
        for line in run_tasks(row, tasks, arguments.jobs, part):
            print(line, flush=True)


if __name__ == "__main__":
    main()
