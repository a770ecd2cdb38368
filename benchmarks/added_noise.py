"""False positives and power on real scans, when a random half of them is made noisier.

Run with `make robustness`. The Sherlock scans are extracted with the default settings and used
whole, or cut into stretches that stand for participants. Labels are drawn afresh for each
replicate, so nothing but what is added can differ between the groups.
"""

import argparse
import shutil
import tempfile
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from operator import itemgetter
from pathlib import Path

import numpy as np
from scipy.spatial.distance import cdist

from benchmarks.calibration import DATA
from tests.helpers import read_regions
from voxfc_cli import api
from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.connectivity.summary import Layout, summarise
from voxfc_cli.files import seed_of
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.plan import Plan
from voxfc_cli.latent.correlogram import contradicted, measure_gaps
from voxfc_cli.latent.fit import fit_covariance
from voxfc_cli.latent.joint import JointGroup
from voxfc_cli.latent.pair_statistic import pair_statistics, reduce_region
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import Timing
from voxfc_cli.parallel import run_tasks
from voxfc_cli.significance import t_test
from voxfc_cli.simulation.draw import Lattice

DISTANCES = (6, 9)
NOISE_VARIANCE = 0.5  # as a share of the scan's own
# What is added to one group: noise of this FWHM in mm, or a signal that every region shares.
ADDED = {"nothing": None, "white noise": 0, "4 mm noise": 4, "6 mm noise": 6, "an effect": None}
EFFECT_VARIANCE = 0.2


@dataclass(frozen=True)
class Pool:
    """Every voxel that some scan has, region after region."""

    coordinates: np.ndarray
    region_of: np.ndarray
    valid: np.ndarray  # scans × voxels
    series: np.ndarray  # scans × voxels × volumes

    def in_stretches(self, count):
        """Without any stretch in which a scan stands still, as one does at its start."""
        parts = np.concatenate(np.split(self.series, count, axis=2))
        valid = np.tile(self.valid, (count, 1))
        moving = ((np.ptp(parts, axis=2) > 0) == valid).all(axis=1)
        return Pool(self.coordinates, self.region_of, valid[moving], parts[moving])


def sherlock_pool(folder, data=DATA):
    """The regions of which at least half is valid, in each scan."""
    atlas = shutil.copy(next((data / "schaefer").glob("*17Networks*1mm.nii.gz")), folder)
    api.extract(data / "sherlock" / "manifest.csv", atlas=atlas, out=folder / "run")
    scans = []
    for path in sorted((folder / "run" / "scans").iterdir()):
        regions, header = read_regions(path, list(range(1, 201)))
        sizes = header.atlas_voxels
        scans.append({k: one for k, one in regions.items() if 2 * len(one[0]) >= sizes[k]})
    labels = sorted({label for scan in scans for label in scan})
    voxels = [reduce(np.union1d, [scan[k][0] for scan in scans if k in scan]) for k in labels]
    region_of = np.repeat(np.arange(len(labels)), [len(own) for own in voxels])
    valid = np.zeros((len(scans), len(region_of)), dtype=bool)
    series = np.zeros((*valid.shape, len(header.volumes)), dtype=np.float32)
    for number, scan in enumerate(scans):
        for label, (own, values) in scan.items():
            k = labels.index(label)
            places = np.flatnonzero(region_of == k)[np.searchsorted(voxels[k], own)]
            valid[number, places], series[number, places] = True, values
    coordinates = header.grid.coordinates(np.concatenate(voxels))
    return Pool(coordinates, region_of, valid, series)


class Trial:
    """One kind of addition to one pool, analysed as `regress` does for many pairs."""

    def __init__(self, pool, added, with_step_one=True):
        self.pool, self.added, self.with_step_one = pool, added, with_step_one
        self.regions = range(pool.region_of.max() + 1)
        self.pairs = np.array(list(combinations(self.regions, 2)))
        self.has = np.array([pool.valid[:, pool.region_of == k].any(axis=1) for k in self.regions])
        self.shared = (pool.valid | ~self.has[pool.region_of].T).all(axis=0)
        sizes, voxels = np.bincount(pool.region_of), np.arange(len(pool.region_of))
        self.layout = Layout(
            np.array(self.regions), sizes, voxels, pool.coordinates, np.ones(1) * 3
        )
        self.root = np.eye(len(pool.region_of), dtype=np.float32)
        if fwhm := ADDED[added]:
            distances = cdist(pool.coordinates, pool.coordinates)
            values, vectors = np.linalg.eigh(Lattice("gaussian", fwhm).correlation(distances))
            self.root = (vectors * np.sqrt(np.maximum(values, 0))).astype(np.float32)

    def draw(self, rng):
        series = self.pool.series.copy()
        label = rng.permutation(len(series)) % 2
        for scan in np.flatnonzero(label):
            if self.added == "an effect":
                series[scan] += np.sqrt(EFFECT_VARIANCE) * rng.standard_normal(series.shape[2])
            elif ADDED[self.added] is not None:
                white = rng.standard_normal(series.shape[1:], dtype=np.float32)
                series[scan] += np.sqrt(NOISE_VARIANCE) * (self.root @ white)
        return label, series - series.mean(axis=2, keepdims=True)

    def from_scans(self, series, plan):
        summaries, found = [], {}
        for values, valid in zip(series, self.pool.valid, strict=True):
            own = {k: np.flatnonzero(valid & (self.pool.region_of == k)) for k in self.regions}
            regions = [(k, voxels, values[voxels]) for k, voxels in own.items() if len(voxels)]
            summaries.append(summarise(regions, series.shape[2], self.layout, DISTANCES))
        for d in DISTANCES:
            scans = ScanStatistics.empty(self.pairs, range(len(series)), d)
            for place, summary in enumerate(summaries):
                scans.enter(place, summary)
            statistics = scans.read()
            found[f"disattenuated, d = {d}"] = [
                METHODS["disattenuated"].estimate(statistics, None, plan)
            ]
        return found | {"roi-mean": [METHODS["roi-mean"].estimate(statistics, None, plan)]}

    def from_fits(self, series, plan):
        timing, reduced, thetas = Timing.of(range(series.shape[2]), True), {}, []
        table, gaps = np.zeros((3, *self.has.shape)), {}

        def region(k, scans):
            voxels = self.shared & (self.pool.region_of == k)
            own = [series[scan, voxels].T for scan in scans]
            return RegionData.build(
                self.pool.coordinates[voxels], own, [timing] * len(own), "voxel"
            )

        for k in self.regions:
            scans = np.flatnonzero(self.has[k])
            data = region(k, scans)
            fit = fit_covariance(data)
            thetas.append(fit.theta)
            reduced[k] = reduce_region(fit.theta, data)
            reduced[k].series.update(
                {scans[j]: reduced[k].series.pop(j) for j in range(len(scans))}
            )
            table[0, k, scans], table[1, k, scans] = fit.theta.lambda2, fit.influence[:, 0]
            if fit.theta.lambda2 > 0:
                gaps[0, k] = measure_gaps(fit.theta, fit.influence, data, np.arange(len(scans)))
        for _, k in contradicted(gaps, len(self.regions)):
            table[2, k] = True
        people = np.arange(len(series))
        statistics = pair_statistics(reduced, [timing] * len(series), people, self.pairs)
        signals = Signals(*table[:2, self.pairs.T], table[2, self.pairs.T] > 0)
        found = {
            name: [METHODS[name].estimate(statistics, signals, plan)]
            for name in ("voxel", "latent", "univariate")
        }
        found["full-mle"] = []
        for place, (a, b) in enumerate(self.pairs):
            scans = np.flatnonzero(self.has[a] & self.has[b])
            voxels = []
            if min(thetas[a].lambda2, thetas[b].lambda2) > 0:  # else it has nothing to start from
                both = region(a, scans), region(b, scans)
                voxels = [JointGroup(both, scans, (thetas[a], thetas[b]))]
            own = statistics.each(itemgetter([place]))
            found["full-mle"].append(
                METHODS["full-mle"].estimate(own, signals.take([place]), plan, voxels)
            )
        return found

    def replicate(self, seed):
        """Each method's p for the label, in every pair."""
        label, series = self.draw(np.random.default_rng(seed))
        n = len(label)
        design = np.column_stack([np.ones(n), label])
        plan = Plan(design, np.ones(n, bool), np.eye(2)[1:], np.zeros(n, int), 1000, seed, False)
        found = self.from_scans(series, plan)
        if self.with_step_one:
            found |= self.from_fits(series, plan)
        return {
            name: np.concatenate([t_test(e.estimate, e.se, e.df)[0][:, 0] for e in blocks])
            for name, blocks in found.items()
        }


def rates(pool, stretches, added, replicates):
    """The share of estimates with p < 0.05 ± its Monte Carlo SE, and of pairs with an estimate."""
    trial = Trial(pool.in_stretches(stretches), added)
    found = [trial.replicate(seed_of(0, stretches, added, k)) for k in range(replicates)]
    cells = []
    for name in found[0]:
        p = np.array([one[name] for one in found])
        hits, tests = (p < 0.05).sum(axis=1), np.isfinite(p).sum(axis=1)
        if not tests.any():
            cells.append(f"{name}: no estimate")
            continue
        rate = hits.sum() / tests.sum()
        error = np.linalg.norm(hits - rate * tests) / tests.sum()
        cells.append(f"{name}: {rate:.3f} ± {error:.3f} ({np.isfinite(p).mean():.0%})")
    return f"| {len(trial.pool.series)} | {added} | {' | '.join(cells)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--jobs", type=int)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        pool = sherlock_pool(Path(folder))
    print("| participants | added | p < 0.05 (pairs with an estimate) |")
    tasks = [(pool, count, added, arguments.replicates) for count in (5, 1) for added in ADDED]
    for line in run_tasks(rates, tasks, arguments.jobs, "added noise"):
        print(line, flush=True)


if __name__ == "__main__":
    main()
