"""`regress` on runs of a biobank's size, whose summaries are drawn without any voxels.

Each scan has 180 volumes of region means, which share a global signal and one of 17 networks.
Diagnosis couples the first 20 regions, and each scan has its own reliabilities.
"""

import shutil

import numpy as np
import pandas as pd

from benchmarks.measure import row, voxfc
from voxfc_cli.connectivity.far_pairs import FarPairs, attenuation
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES, ScanSummary
from voxfc_cli.parallel import run_tasks
from voxfc_cli.run.artifacts import read_header
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.scans import ScanHeader
from voxfc_cli.run.summaries import write_summary

VOLUMES, NETWORKS, SITES, COUPLED = 180, 17, 9, 20
FORMULA = "--formula=diagnosis + age + sex + site"
VISITS = "--formula=diagnosis + visit + sex + site", "--repeated=visit"


def draw_series(rng, regions, is_patient):
    """One scan's region means, as volumes × regions."""
    series = rng.standard_normal((VOLUMES, regions), dtype="f4")
    series += rng.uniform(0.4, 0.8) * rng.standard_normal((VOLUMES, 1))
    series += 0.6 * rng.standard_normal((VOLUMES, NETWORKS))[:, networks_of(regions)]
    series[:, :COUPLED] += 0.3 * is_patient * rng.standard_normal((VOLUMES, 1))
    return series - series.mean(axis=0)


def networks_of(regions):
    return np.arange(regions) * NETWORKS // regions


def draw_people(count):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "participant_id": [f"sub-{k:05d}" for k in range(count)],
            "site": [f"site{k % SITES + 1}" for k in range(count)],
            "diagnosis": rng.choice(["control", "autism"], count),
            "age": rng.uniform(20, 70, count).round(1),
            "sex": rng.choice(["female", "male"], count),
        }
    )


def _draw_summary(rng, regions, is_patient):
    series, (a, b) = draw_series(rng, regions, is_patient), np.triu_indices(regions, 1)
    shares = (rng.uniform(0.6, 0.9) + rng.normal(0, 0.03, (3, regions))).astype("f4")
    c = np.corrcoef(series.T)[a, b] * attenuation(shares, a, b)
    return ScanSummary(
        labels=np.arange(1, regions + 1),
        series=series,
        n_voxels=np.full(regions, 27, dtype=np.int32),
        homogeneity=shares[2] / 2,
        smoothness_mm=0.0,
        spacing_mm=3.0,
        far_pairs=dict.fromkeys(STANDARD_DISTANCES, FarPairs(c.astype("f4"), shares)),
    )


def _write_summaries(run, template, scans):
    for scan, is_patient in scans:
        rng = np.random.default_rng(scan.row)
        source = template.sources["bold"].with_(file=scan.bold.name, digest=f"1-{scan.row:08x}")
        header = template.with_(
            scan=scan.name,
            sources={"bold": source},
            regions={k: (27, int(rng.integers(2**32))) for k in template.regions},
        )
        write_summary(run, header, _draw_summary(rng, len(template.regions), is_patient))


def make_run(folder, people, regions, visits=1):
    """Write a run that keeps only summaries, unless it is there, and return its whole manifest.

    One simulated scan is extracted, and lends its header to all the others.
    """
    table = draw_people(people).merge(pd.DataFrame({"visit": list("ab"[:visits])}), how="cross")
    table = table.assign(run=table.visit, bold=table.participant_id + table.visit + ".nii.gz")
    if (folder / "done").exists():
        return table
    shutil.rmtree(folder, ignore_errors=True)
    sizes = f"--regions={regions}", f"--volumes={VOLUMES + 10}"
    voxfc("simulate", "--participants=2", "--sites=1", *sizes, "--out", folder)
    labels = {"label": range(1, regions + 1), "network": networks_of(regions)}
    pd.DataFrame(labels).to_csv(folder / "networks.csv", index=False)
    first = next((folder / "scans").glob("*.nii.gz")).rename(folder / table.bold[0])
    table[:1].to_csv(folder / "manifest.csv", index=False)
    atlas = "--atlas", folder / "atlas.nii.gz", "--summaries-only"
    voxfc("extract", folder / "manifest.csv", *atlas, "--out", folder / "run")
    first.unlink()
    table.to_csv(folder / "manifest.csv", index=False)
    cohort = Cohort.open(folder / "run")
    template = read_header(cohort.run.summary_files()[0], ScanHeader)
    scans = [(scan, table.diagnosis[scan.row] == "autism") for scan in cohort.manifest.scans]
    tasks = [(cohort.run, template, scans[k : k + 100]) for k in range(0, len(scans), 100)]
    list(run_tasks(_write_summaries, tasks, None, "summaries"))
    (folder / "done").touch()
    return table


def regress(folder, table, *flags, cores=2):
    """The cost of analysing the scans in this table, whose results are then deleted."""
    table.to_csv(folder / "manifest.csv", index=False)
    words = "regress", folder / "run", "--networks", folder / "networks.csv", *flags
    cost = voxfc(*words, cores=cores)
    for made in ("results", "shards"):
        shutil.rmtree(folder / "run" / made, ignore_errors=True)
    return cost


def _growth(title, folder, tables, *flags):
    costs = [regress(folder, table, *flags, "--method=noise-matched") for table in tables]
    for table, cost in zip(tables, costs, strict=True):
        each = f"{cost.seconds / len(table) * 1e3:.1f} ms a row"
        row(f"{len(table):,} {title} × 19,900 pairs", f"{cost}; {each}")


def people(work):
    table = make_run(work / "biobank", 10_000, 200, visits=2).query("visit == 'a'")
    _growth("people", work / "biobank", [table[:2500], table], FORMULA)


def visits(work):
    table = make_run(work / "biobank", 10_000, 200, visits=2)
    _growth("rows with --repeated", work / "biobank", [table[:5000], table], *VISITS)


def regions(work):
    """With every method that summaries allow."""
    table = make_run(work / "regions", 500, 1000)
    row("500 people × 1,000 regions", regress(work / "regions", table, FORMULA))


def one_shard(work):
    """A shard that has a single block of pairs, so that most of its work is to read summaries."""
    table = make_run(work / "one_shard", 2000, 1000)
    flags = FORMULA, "--method=noise-matched", "--shard=1/1000"
    for count in (500, 2000):
        cost = regress(work / "one_shard", table[:count], *flags, cores=1)
        row(f"512 pairs of {count:,} people × 1,000 regions, one core", cost)
