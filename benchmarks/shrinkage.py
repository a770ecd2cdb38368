"""The leading edges' raw and shrunk estimates of diagnosis, beside the same edges in other people.

Run with `make calibration`. Each split takes some of ABIDE's people at random, and holds out all
the rest. The first are analysed by `api.effects`, from the correlations of their region means.
"""

import argparse
import contextlib
import io

import numpy as np
import pandas as pd

from benchmarks.abide_means import covariates_of
from benchmarks.calibration import DATA
from voxfc_cli import api
from voxfc_cli.parallel import run_tasks

FORMULA, TERM = "diagnosis + age + sex", "diagnosis[T.autism]"
SIZES = (100, 200, 428)
LEADING = (10, 50)  # edges, by their p


def abide_cohort(data=DATA):
    """Return the correlations of the region means as people × 40 × 40, and the covariates."""
    with np.load(data / "abide" / "roi_means_cc200_40.npz") as series:
        with np.errstate(invalid="ignore", divide="ignore"):
            r = np.array([np.corrcoef(series[person].astype(float).T) for person in series])
        return r, covariates_of(list(series), data)[["diagnosis", "age", "sex"]]


def diagnosis_effects(r, covariates):
    """Return the effect of diagnosis on every edge, with its p and its shrunk estimate."""
    settings = {"formula": FORMULA, "reference": "diagnosis=control", "permutations": 0}
    with contextlib.redirect_stderr(io.StringIO()):
        table = api.effects(r, covariates, **settings, jobs=1)
    return table[table.term == TERM]


def least_squares(r, covariates, edges):
    """Return the estimates that `roi-mean` gives for these rows of a table, without their SEs."""
    columns = covariates.diagnosis == "autism", covariates.age, covariates.sex == "male"
    design, found = np.column_stack([*columns, np.ones(len(r))]), []
    for z in 2 * np.arctanh(r[:, edges.roi_a - 1, edges.roi_b - 1].T):
        known = np.isfinite(z)
        found.append(np.linalg.lstsq(design[known], z[known])[0][0])
    return np.array(found)


def one_split(r, covariates, size, number):
    """Compare the leading edges with the held-out people. Sizes are in the direction found."""
    first, rest = np.split(np.random.default_rng([size, number]).permutation(len(r)), [size])
    found, rows = diagnosis_effects(r[first], covariates.iloc[first]), []
    for count in LEADING:
        own = found.nsmallest(count, "p")
        raw, shrunk = own.estimate, own.estimate_shrunk
        later = least_squares(r[rest], covariates.iloc[rest], own)
        rows.append(
            {"people": size, "edges": count, "held_out": (np.sign(raw) * later).mean()}
            | {"raw": raw.abs().mean(), "raw_error": ((raw - later) ** 2).mean()}
            | {"shrunk": shrunk.abs().mean(), "shrunk_error": ((shrunk - later) ** 2).mean()}
        )
    return rows


def cells(splits):
    """Yield the root mean square errors and the ratios of sizes, with their Monte Carlo SEs."""
    for name in ("raw_error", "shrunk_error"):
        error = splits[name].mean() ** 0.5
        yield f"{error:.3f} ± {splits[name].sem() / (2 * error):.3f}"
    for name in ("raw", "shrunk"):
        ratio = splits[name].mean() / (later := splits.held_out.mean())
        yield f"{ratio:.2f} ± {(splits[name] - ratio * splits.held_out).sem() / later:.2f}"
    yield f"{(splits.shrunk_error < splits.raw_error).mean():.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--splits", type=int, default=50)
    parser.add_argument("--jobs", type=int)
    given, cohort = parser.parse_args(), abide_cohort()
    tasks = [(*cohort, size, number) for size in SIZES for number in range(given.splits)]
    table = pd.DataFrame(
        r for rows in run_tasks(one_split, tasks, given.jobs, "splits") for r in rows
    )
    print("| people | edges | error, raw | shrunk | ratio of sizes, raw | shrunk | shrunk nearer |")
    for (people, edges), splits in table.groupby(["people", "edges"]):
        print(f"| {people} | {edges} | {' | '.join(cells(splits))} |")


if __name__ == "__main__":
    main()
