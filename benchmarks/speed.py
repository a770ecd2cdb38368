"""Every figure of docs/performance.md. Run with `make bench`, on Linux, with 60 GB of free disk."""

import argparse
import compileall
import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

import pandas as pd
from isal import igzip
from threadpoolctl import threadpool_limits

import voxfc_cli
from benchmarks import estimators, scales
from benchmarks.gram_pass import in_passes
from benchmarks.measure import median, python, row, timed, voxfc
from benchmarks.presets import CENSOR_FD, Preset
from voxfc_cli.parallel import keep_freed_memory

FORMULA = ("--formula", "diagnosis + age + sex + site")
PRODUCTS = """
import numpy, threadpoolctl
threadpoolctl.threadpool_limits(1)
matrix = numpy.ones((500, 500))
for _ in range(600):
    matrix @ matrix
"""


class Bench:
    def __init__(self, work, atlas):
        self.work, self.atlas, self.run = work, atlas, work / "run"

    def _cohort(self, noise="unsmoothed", people=120, sites=2):
        return Preset(noise, people, sites, atlas=self.atlas).write(self.work)

    def _extract(self, cohort, *flags, cores=2):
        shutil.rmtree(self.run, ignore_errors=True)
        words = cohort / "manifest.csv", "--atlas", self.atlas, "--out", self.run
        return voxfc("extract", *words, *flags, cores=cores)

    def _forget(self, *folders):
        for folder in folders:
            shutil.rmtree(self.run / folder)

    def extract(self):
        cohort = self._cohort(people=60)

        def inflate():
            for scan in (cohort / "scans").glob("*.nii.gz"):
                with igzip.open(scan) as file:
                    while file.read(1 << 20):
                        pass

        inflate()  # so that both sides find the files in memory
        turns = [(timed(inflate)[0], self._extract(cohort, cores=1)) for _ in range(7)]
        bare = fmean(seconds for seconds, _ in turns)
        ours = fmean(cost.seconds for _, cost in turns)
        ratios = [cost.seconds / seconds for seconds, cost in turns]
        row(
            "`extract`, 60 scans, one core, mean of 7",
            f"{ours:.1f} s, {turns[0][1].gigabytes:.2f} GB: {ours / bare:.2f}× {bare:.1f} s; "
            f"turns from {min(ratios):.2f}× to {max(ratios):.2f}×",
        )

    def step_one(self):
        censor = f"--censor-fd={CENSOR_FD}"
        for noise, *flags in (["smoothed"], ["unsmoothed"], ["unsmoothed", censor]):
            self._extract(self._cohort(noise), *flags)
            cost, passes = in_passes("estimate-cov", self.run)
            signal = pd.read_parquet(self.run / "covariance.parquet").lambda2
            row(
                f"`estimate-cov`, {' '.join([noise, *flags])}",
                f"{cost}; CPU {cost.cpu_seconds:.1f} s, {passes:.1f} passes; "
                f"λ² has median {signal.median():.3f} and maximum {signal.max():.3f}",
            )
            if noise == "unsmoothed" and not flags:
                self._scan_pass()

    def _scan_pass(self):
        for count in (30, 120):
            cost = python("-m", "benchmarks.scan_pass", self.run, count, cores=1)
            row(f"summaries of {count} scans", f"{cost.log.splitlines()[-1]}; {cost}")

    def nilearn(self):
        cohort = self._cohort(people=60)
        theirs = python("-m", "benchmarks.with_nilearn", cohort, self.work / "nilearn.tsv")
        row("nilearn, 60 scans", theirs)
        extract = self._extract(cohort)
        alone = [extract, voxfc("regress", self.run, *FORMULA, "--method=disattenuated")]
        self._forget("results")
        every = [extract, voxfc("estimate-cov", self.run), voxfc("regress", self.run, *FORMULA)]
        for title, costs in (("`disattenuated`", alone), ("every default method", every)):
            seconds, peak = sum(c.seconds for c in costs), max(c.gigabytes for c in costs)
            row(title, f"{seconds:.1f} s, {peak:.2f} GB: {theirs.seconds / seconds:.1f}× as fast")

    def cortex(self):
        """The paper's cohort, with one job and with two."""
        cohort = self._cohort("abide-like", 538, 9)
        row("`extract`", self._extract(cohort))
        for command, flags, made in (
            ("estimate-cov", (), ["fits"]),
            ("regress", FORMULA, ["pairs", "results"]),
        ):
            one, passes = in_passes(command, self.run, *flags)
            row(f"`{command}`, one job", f"{one}; CPU {one.cpu_seconds:.0f} s, {passes:.1f} passes")
            self._forget(*made)
            two = voxfc(command, self.run, *flags)
            row(
                f"`{command}`, two jobs",
                f"{two}: {one.seconds / two.seconds:.2f}× as fast; "
                f"{two.cpu_seconds / two.seconds:.2f} cores busy",
            )
            self._ceiling()
        self._discoveries(cohort)
        self._report()
        self._status()
        self._further_tables()
        self._from_summaries()

    def _report(self):
        folder, costs = self.run / "results/default", []
        for _ in range(7):
            (folder / "report.json").unlink(missing_ok=True)
            costs.append(voxfc("report", self.run))
        seconds, size = [cost.seconds for cost in costs], (folder / "report.html").stat().st_size
        spread = f"from {min(seconds):.1f} to {max(seconds):.1f} s"
        row("`report`, median of 7", f"{median(costs)}; {spread}; {size / 1e6:.1f} MB")

    def _further_tables(self):
        """With the pairs' statistics stored, so that their cost stands out the most."""
        for flags in (["--networks=none", "--motion=none"], ["--motion=none"], []):
            cost = voxfc("regress", self.run, *FORMULA, *flags, "--name=further")
            self._forget("results/further")
            row(f"`regress {' '.join(flags)}`, statistics stored", cost)

    def _from_summaries(self):
        methods = "--method=noise-matched", "--method=roi-mean"
        cost = voxfc("regress", self.run, *FORMULA, *methods, "--name=summaries")
        size = fmean(path.stat().st_size for path in self.run.glob("summaries/*/*"))
        row("`regress` from summaries alone", f"{cost}; a summary has {size / 1e6:.2f} MB")

    def _discoveries(self, cohort):
        effects = json.loads((cohort / "truth.json").read_text())["effects"]
        planted = {(effect["roi_a"], effect["roi_b"]) for effect in effects}
        table = pd.read_parquet(self.run / "results/default/coefficients.parquet")
        for method, rows in table[table.term == effects[0]["term"]].groupby("method"):
            found = set(rows[rows.q < 0.05].set_index(["roi_a", "roi_b"]).index)
            row(
                f"`{method}` at q < 0.05",
                f"{len(found & planted)} of {len(planted)} planted edges and "
                f"{len(found - planted)} others, of {rows.q.count():,} estimated",
            )

    def _status(self):
        row("`status`, median of 7", median([voxfc("status", self.run) for _ in range(7)]))

    def _ceiling(self):
        """What a second core gives on this machine to work that shares nothing."""
        alone = python("-c", PRODUCTS).seconds
        with ThreadPoolExecutor(2) as pool:
            together = max(cost.seconds for cost in pool.map(python, ["-c"] * 2, [PRODUCTS] * 2))
        row("two independent processes of matrix products", f"{2 * alone / together:.2f}× one")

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
    own = ["help", "estimators", "extract", "nilearn", "step_one", "cortex"]
    parts = [*own, "memory", "people", "regions", "volumes_and_voxels"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--work", type=Path, required=True, help="where the large files go")
    parser.add_argument("--only", choices=parts, action="append")
    parser.add_argument("--atlas", default="schaefer200")
    parser.add_argument("--keep", action="store_true", help="keep the cohorts for another call")
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    compileall.compile_dir(Path(voxfc_cli.__file__).parent, quiet=1)  # as installing does
    with tempfile.TemporaryDirectory(dir=arguments.work) as passing:
        work = arguments.work if arguments.keep else Path(passing)
        for part in arguments.only or parts:
            if part in own:
                getattr(Bench(work, arguments.atlas), part)()
            else:
                getattr(scales, part)(work)


if __name__ == "__main__":
    main()
