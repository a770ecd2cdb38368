"""What --repeated and --cluster add to `regress` for 19,900 pairs. Run with `make dependence`.

The same scans are analysed with the flag, and as if each were of an unrelated person. The regions
are small and every method has an estimate, so inference takes more of the time than on real scans.
"""

import argparse
import shutil
import statistics
import tempfile
from pathlib import Path

import pandas as pd

from benchmarks.measure import row, voxfc

COHORTS = {
    "twins": (["--participants", 400, "--family-size", 2], "--cluster family_id", "diagnosis"),
    "families": (["--participants", 400, "--family-size", 5], "--cluster family_id", "diagnosis"),
    "visits": (
        ["--participants", 160, "--visits", 3, "--drop-out", 0.2],
        "--repeated visit",
        "diagnosis * years",
    ),
}


def prepare(manifest, run):
    voxfc("extract", manifest, "--atlas", manifest.with_name("atlas.nii.gz"), "--out", run)
    voxfc("estimate-cov", run)


def seconds(run, *flags):
    """From nothing, and again with the pairs' statistics stored."""
    shutil.rmtree(run / "pairs", ignore_errors=True)
    found = []
    for _ in range(2):
        shutil.rmtree(run / "results", ignore_errors=True)
        found.append(voxfc("regress", run, *flags).seconds)
    return found


def compare(folder, name, repeats):
    cohort, flag, terms = COHORTS[name]
    voxfc("simulate", "--out", folder, "--regions", 200, "--volumes", 60, *cohort)
    prepare(folder / "manifest.csv", run := folder / "run")
    table, apart = pd.read_csv(folder / "manifest.csv"), run
    if "visit" in table:
        table.participant_id += table.visit
        table.to_csv(folder / "apart.csv", index=False)
        prepare(folder / "apart.csv", apart := folder / "apart")
    formula = "--formula", f"{terms} + age + sex + site"
    times = [
        seconds(apart, *formula) + seconds(run, *formula, *flag.split()) for _ in range(repeats)
    ]
    medians = [statistics.median(column) for column in zip(*times, strict=True)]
    cells = [f"{a:.1f} s, {b:.1f} s: {b / a:.2f}" for a, b in (medians[::2], medians[1::2])]
    row(f"{name}, {len(table)} rows", " | ".join(cells))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, help="keep the cohorts here")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=COHORTS, nargs="+", default=list(COHORTS))
    arguments = parser.parse_args()
    row("cohort", "without and with the flag | the same, statistics stored")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.only:
            compare((arguments.work or Path(folder)) / name, name, arguments.repeats)


if __name__ == "__main__":
    main()
