"""Every figure of docs/performance.md. Run with `make bench`, on Linux, with 80 GB of free disk."""

import argparse
import compileall
import filecmp
import json
import shutil
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import fmean

import numpy as np
import pandas as pd
from isal import igzip
from threadpoolctl import threadpool_limits

import voxfc_cli
from benchmarks import biobank, estimators, scales, with_nilearn
from benchmarks.gram_pass import in_passes
from benchmarks.measure import median, python, row, timed, voxfc
from benchmarks.presets import CENSOR_FD, Preset
from voxfc_cli import api
from voxfc_cli.parallel import keep_freed_memory

FORMULA = ("--formula", "diagnosis + age + sex + site")
PRODUCTS = """
import numpy, threadpoolctl
threadpoolctl.threadpool_limits(1)
matrix = numpy.ones((500, 500))
for _ in range(600):
    matrix @ matrix
"""


def bare_products(people, pairs, terms=3, coefficients=12):
    """The seconds on one core of the products for 5,000 permutations, and for 1,000 resamples.

    Each permuted term needs two in single precision, for a score and its variance. Each
    coefficient needs one in double precision.
    """
    found, rng = [], np.random.default_rng(0)
    for draws, count, dtype in ((5000, 2 * terms, "f4"), (1000, coefficients, "f8")):
        left, right = rng.random((draws, people), dtype), rng.random((people, pairs // 10), dtype)
        out = left @ right
        with threadpool_limits(1):
            found.append(sum(timed(np.matmul, left, right, out)[0] for _ in range(10 * count)))
    return found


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
            shutil.rmtree(self.run / folder, ignore_errors=True)

    def extract(self):
        cohort = self._cohort(people=60)

        def inflate():
            for scan in (cohort / "scans").glob("*.nii.gz"):
                with igzip.open(scan) as file:
                    while file.read(1 << 20):
                        pass

        inflate()  # so that both sides find the files in memory
        kinds = {"with voxels": (), "--summaries-only": ("--summaries-only",)}
        turns = [
            (timed(inflate)[0], {k: self._extract(cohort, *v, cores=1) for k, v in kinds.items()})
            for _ in range(7)
        ]
        bare = fmean(seconds for seconds, _ in turns)
        for kind in kinds:
            ours = fmean(costs[kind].seconds for _, costs in turns)
            ratios = [costs[kind].seconds / seconds for seconds, costs in turns]
            row(
                f"`extract` {kind}, 60 scans, one core, mean of 7",
                f"{ours:.1f} s, {turns[0][1][kind].gigabytes:.2f} GB: {ours / bare:.2f}× "
                f"{bare:.1f} s; turns from {min(ratios):.2f}× to {max(ratios):.2f}×",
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

    def effects(self):
        """`api.effects` beside `permuted_ols`, for 2,000 people on one core."""
        people, rng = biobank.draw_people(2000), np.random.default_rng(0)
        series = (biobank.draw_series(rng, 200, own == "autism") for own in people.diagnosis)
        matrices = np.array([np.corrcoef(own.T) for own in series])
        with threadpool_limits(1):
            theirs = with_nilearn.permuted_ols_seconds(matrices, people, jobs=1)
            ours = timed(lambda: api.effects(matrices, people, formula=FORMULA[1], jobs=1))[0]
        row("`api.effects`", f"{ours:.0f} s: {theirs / ours:.1f}× as fast as {theirs:.0f} s")

    def _gain(self, title, on_cores):
        """Time some work on one core and on two, and return its cost on two."""
        one, two = on_cores(1), on_cores(2)
        row(title, f"two cores {two}; one core {one}; gain {one.seconds / two.seconds:.2f}×")
        return two

    def _regress(self, *flags, cores=2):
        self._forget("results", "pairs")
        return voxfc("regress", self.run, *FORMULA, *flags, cores=cores)

    def summaries(self):
        """The paper's cohort with no Step 1, beside the bare products and nilearn."""
        cohort = self._cohort("abide-like", 538, 9)
        row("`extract --summaries-only`", extract := self._extract(cohort, "--summaries-only"))
        for method in ("roi-mean", "noise-matched"):
            before = bare_products(538, 19_900)
            cost = self._regress(f"--method={method}", "--motion=none", cores=1)
            permuted, resampled = np.mean([before, bare_products(538, 19_900)], axis=0)
            ratio = cost.seconds / (permuted + resampled)
            row(f"`{method}`, one core", f"{cost}: {ratio:.2f}× {permuted:.1f} + {resampled:.1f} s")
        methods = "--method=noise-matched", "--method=roi-mean"
        regress = self._gain("both, every check", lambda k: self._regress(*methods, cores=k))
        self._shards(*FORMULA, *methods, "--name=shards")
        self._against_nilearn(cohort, extract.seconds + regress.seconds)

    def _shards(self, *flags):
        parts = [voxfc("regress", self.run, *flags, f"--shard={k}/4", cores=1) for k in range(1, 5)]
        gathering, results = voxfc("regress", self.run, *flags, cores=1), self.run / "results"
        tables = [
            path.relative_to(results / "default") for path in results.glob("default/**/*.tsv")
        ]
        same = filecmp.cmpfiles(results / "default", results / "shards", tables, shallow=False)[0]
        row(
            "the same in four shards, on one core each",
            f"the median shard {median(parts)}; gathering {gathering}; {len(same)} of "
            f"{len(tables)} text tables are the same",
        )

    def _against_nilearn(self, cohort, seconds):
        """The masker takes each scan alone and would need half an hour, so 60 stand for all."""
        people, folder = pd.read_csv(cohort / "manifest.csv"), self.work / "connectomes"
        voxfc("connectomes", self.run, "--out", folder)
        series = [
            pd.read_csv(p, sep="\t").to_numpy() for p in sorted(folder.rglob("*_timeseries.tsv"))
        ]
        shutil.rmtree(folder)
        table, first = with_nilearn.table_seconds(series, people, jobs=2), people[:60]
        masker = with_nilearn.masker_seconds(
            cohort / "atlas.nii.gz", [cohort / name for name in first.bold], jobs=2
        )
        cost = self._extract(cohort, *(f"--participant={k}" for k in first.participant_id))
        row(
            "`extract`, 60 scans", f"{cost}: {masker / cost.seconds:.1f}× as fast as {masker:.0f} s"
        )
        theirs = masker * len(people) / len(first) + table
        row(
            "scans to table",
            f"{seconds:.0f} s: {theirs / seconds:.1f}× as fast as {theirs:.0f} s, of which "
            f"{table:.0f} s follow the masker",
        )

    def cortex(self):
        """The paper's cohort through every stage, on one core and on two."""
        cohort = self._cohort("abide-like", 538, 9)

        def estimate_cov(cores):
            self._forget("fits")
            return voxfc("estimate-cov", self.run, cores=cores)

        def report(cores):
            costs = []
            for _ in range(3):
                (self.run / "results/default/report.json").unlink(missing_ok=True)
                costs.append(voxfc("report", self.run, cores=cores))
            return median(costs)

        self._gain("`extract`", lambda cores: self._extract(cohort, cores=cores))
        self._gain("`estimate-cov`", estimate_cov)
        self._gain("`regress`", lambda cores: self._regress(cores=cores))
        self._gain("`report`, median of 3", report)
        self._ceiling()
        self._discoveries(cohort)
        row("`status`, median of 3", median([voxfc("status", self.run) for _ in range(3)]))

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
    own = ["help", "estimators", "extract", "effects", "summaries", "step_one", "cortex"]
    large = biobank.people, biobank.visits, biobank.regions, biobank.one_shard
    others = {part.__name__: part for part in (scales.growth, *large)}
    parts = [*own, *others]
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
                others[part](work)


if __name__ == "__main__":
    main()
