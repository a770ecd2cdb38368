"""How many true and false edges survive the checks of findings, where motion passes for an effect.

Run with `make robustness`. Each cohort comes from `voxfc simulate --motion`, and is analysed with
the formula of its config, which has no motion term.
"""

import argparse
import json
import tempfile
from pathlib import Path

import pandas as pd

from voxfc_cli import api
from voxfc_cli.parallel import run_tasks
from voxfc_cli.results import CHECKS
from voxfc_cli.simulation.cohorts import DIAGNOSIS_TERM

COHORT = {"preset": "abide-like", "regions": 24, "participants": 120, "sites": 3, "motion": True}
FORMULA = "diagnosis + age + sex + site"


def edges_of(table):
    """Return the pairs in a table's rows for diagnosis."""
    own = table[table.term == DIAGNOSIS_TERM]
    return set(zip(own.roi_a, own.roi_b, strict=True))


def one_cohort(seed):
    """Simulate and analyse a cohort, and count the true and false edges in each set of them."""
    with tempfile.TemporaryDirectory() as name:
        data, run = Path(name, "data"), Path(name, "run")
        api.simulate(data, **COHORT, seed=seed, jobs=1)
        api.extract(data / "manifest.csv", atlas=data / "atlas.nii.gz", out=run, jobs=1)
        api.regress(run, formula=FORMULA, method="noise-matched", jobs=1)
        planted = edges_of(pd.DataFrame(json.loads((data / "truth.json").read_text())["effects"]))
        found = pd.read_csv(run / "results/default/significant.tsv", sep="\t")
        checks = pd.read_parquet(run / "results/default/checks.parquet")
    holds = found[[f"holds_{check}" for check in CHECKS]].astype("boolean")
    sets = {"planted": planted, "significant": edges_of(found)}
    sets |= {name: edges_of(found[column.fillna(False)]) for name, column in holds.items()}
    sets["holds under every check"] = edges_of(found[holds.fillna(False).all(axis=1)])
    sets["some check could not be made"] = edges_of(found[holds.isna().any(axis=1)])
    sets["appears only under a check"] = edges_of(checks[checks.appears])
    return [
        {"seed": seed, "edges": name, "true": len(own & planted), "false": len(own - planted)}
        for name, own in sets.items()
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cohorts", type=int, default=20)
    parser.add_argument("--jobs", type=int)
    given = parser.parse_args()
    cohorts = run_tasks(one_cohort, [(k,) for k in range(given.cohorts)], given.jobs, "cohorts")
    table = pd.DataFrame(row for rows in cohorts for row in rows)
    print("| edges | true | false | share that is false | cohorts with a false one |")
    for name, own in table.groupby("edges", sort=False):
        sizes = own.true + own.false
        share = own.false.sum() / (total := max(sizes.sum(), 1))
        error = (own.false - share * sizes).std() * len(own) ** 0.5 / total
        print(
            f"| {name} | {own.true.sum()} | {own.false.sum()} | {share:.3f} ± {error:.3f} "
            f"| {(own.false > 0).sum()} |"
        )


if __name__ == "__main__":
    main()
