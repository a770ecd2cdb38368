"""Every figure of docs/performance.md. Run with `make bench`, on Linux, with 45 GB of free disk."""

import argparse
import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from functools import cached_property
from pathlib import Path

import pandas as pd
from isal import igzip
from threadpoolctl import threadpool_limits

from benchmarks import estimators
from benchmarks.measure import python, row, timed, voxfc
from voxfc_cli.parallel import keep_freed_memory

FORMULA = ("--formula", "diagnosis + age + sex + site")
MASKER = """
import sys
from nilearn.maskers import NiftiLabelsMasker
masker = NiftiLabelsMasker(sys.argv[1]).fit()
for scan in sys.argv[2:]:
    masker.transform(scan)
"""
PRODUCTS = """
import numpy, threadpoolctl
threadpoolctl.threadpool_limits(1)
matrix = numpy.ones((500, 500))
for _ in range(1500):
    matrix @ matrix
"""
SCANS = 24


class Bench:
    def __init__(self, work, atlas):
        self.work, self.atlas, self.run = work, atlas, work / "run"

    @cached_property
    def cohort(self):
        """538 people at nine sites, with 190 volumes each."""
        out = self.work / "cohort"
        voxfc(
            "simulate", "--preset=abide-like", "--volumes=190", "--atlas", self.atlas, "--out", out
        )
        return out

    def _extract(self, *flags, cores=2):
        shutil.rmtree(self.run, ignore_errors=True)
        manifest = self.cohort / "manifest.csv"
        return voxfc(
            "extract", manifest, "--atlas", self.atlas, "--out", self.run, *flags, cores=cores
        )

    def extract(self):
        scans = sorted((self.cohort / "scans").iterdir())[:SCANS]

        def ours(count, *flags):
            who = [f"--participant={k}" for k in range(1, count + 1)]
            costs = [self._extract(*who, *flags, cores=1) for _ in range(3)]
            return sorted(costs, key=lambda cost: cost.seconds)[1]

        def inflate():
            buffer = bytearray(1 << 20)
            for scan in scans:
                with igzip.open(scan) as file:
                    while file.readinto(buffer):
                        pass

        bare = timed(inflate, repeats=3)[0] / SCANS
        theirs = python("-c", MASKER, self.cohort / "atlas.nii.gz", *scans, cores=1)
        whole, start = ours(SCANS), ours(1)
        each = (whole.seconds - start.seconds) / (SCANS - 1)
        row(
            f"`extract`, {SCANS} scans, one core",
            f"{whole}; NiftiLabelsMasker {theirs}: {theirs.seconds / whole.seconds:.1f}×",
        )
        row("each further scan", f"{each:.3f} s: {each / bare:.2f}× isal's {bare:.3f} s")
        row("the same, two regions", ours(SCANS, "--roi=1", "--roi=2"))
        row("the same, `--window 50`", ours(SCANS, "--window=50"))

    def _cortex(self, title, *flags):
        row(f"{title}: `extract`", self._extract(*flags))
        row(f"{title}: `estimate-cov`", first := voxfc("estimate-cov", self.run))
        row(f"{title}: `regress`", second := voxfc("regress", self.run, *FORMULA))
        effects = json.loads((self.cohort / "truth.json").read_text())["effects"]
        planted = {(effect["roi_a"], effect["roi_b"]) for effect in effects}
        table = pd.read_parquet(self.run / "results/default/coefficients.parquet")
        for method, rows in table[table.term == effects[0]["term"]].groupby("method"):
            found = set(rows[rows.q < 0.05].set_index(["roi_a", "roi_b"]).index)
            row(
                f"{title}: `{method}` at q < 0.05",
                f"{len(found & planted)} of {len(planted)} planted edges and "
                f"{len(found - planted)} others, of {rows.q.count():,} estimated",
            )
        return first, second

    def cortex(self):
        first, second = self._cortex("50 volumes", "--window=50")
        again = voxfc("regress", self.run, "--formula=diagnosis + site", "--name=second")
        assert "reusing" in again.log
        row("50 volumes: a second formula, `diagnosis + site`", again)
        row("50 volumes: `report`", voxfc("report", self.run))
        for folder in ("fits", "pairs", "results"):
            shutil.rmtree(self.run / folder)
        for words, two in ((["estimate-cov"], first), (["regress", *FORMULA], second)):
            one = voxfc(*words, self.run, "--jobs=1")
            row(
                f"50 volumes: `{words[0]} --jobs 1`",
                f"{one}; two jobs give {one.seconds / two.seconds:.2f}×",
            )

    def scans_alone(self):
        """The statistics that need no Step 1: their time in Gram passes, and their memory."""
        row("180 volumes: `extract`", self._extract())
        methods = "--method=disattenuated", "--method=roi-mean"
        row("180 volumes: `regress` with no Step 1", voxfc("regress", self.run, *FORMULA, *methods))
        for count in (30, 150, 300, 538):
            cost = python("-m", "benchmarks.scan_pass", self.run, count, cores=1)
            row(
                f"all pairs of {count} scans",
                f"{cost.log.splitlines()[-1]}; {cost.gigabytes:.2f} GB",
            )

    def ceiling(self):
        """What a second core gives on this machine to work that shares nothing."""
        alone = python("-c", PRODUCTS).seconds
        with ThreadPoolExecutor(2) as pool:
            together = max(cost.seconds for cost in pool.map(python, ["-c"] * 2, [PRODUCTS] * 2))
        row("two independent processes of matrix products", f"{2 * alone / together:.2f}× one")

    def whole_scans(self):
        self._cortex("180 volumes")

    def participants(self):
        seconds = []
        for count in (300, 3000):
            out = self.work / f"n{count}"
            voxfc(
                "simulate", f"--participants={count}", "--regions=40", "--volumes=60", "--out", out
            )
            stages = {
                s: voxfc("run", out / "config.toml", "--stage", s)
                for s in ("extract", "estimate-cov", "regress")
            }
            row(f"{count:,} people, 40 regions", "; ".join(f"`{s}` {c}" for s, c in stages.items()))
            seconds.append(sum(cost.seconds for cost in stages.values()))
            shutil.rmtree(out)
        row("ten times the people", f"{seconds[1] / seconds[0]:.1f}× the time")

    def estimators(self):
        keep_freed_memory()
        with threadpool_limits(1):
            estimators.one_fit()
            estimators.against_dense()

    def help(self):
        imports = python("-X", "importtime", "-m", "voxfc_cli", "--help").log
        heavy = [name for name in ("numpy", "scipy", "pandas", "pyarrow") if f" {name}" in imports]
        row(
            "`voxfc --help`",
            f"{voxfc('--help').seconds:.2f} s; numerical imports: {heavy or 'none'}",
        )


def main():
    parts = ["help", "estimators", "participants", "extract", "cortex", "ceiling"]
    parts += ["scans_alone", "whole_scans"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="where the large files go")
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--atlas", default="schaefer200")
    parser.add_argument("--keep", action="store_true", help="keep the cohort for another call")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=arguments.work) as passing:
        bench = Bench(arguments.work if arguments.keep else Path(passing), arguments.atlas)
        for part in arguments.only or parts:
            getattr(bench, part)()


if __name__ == "__main__":
    main()
