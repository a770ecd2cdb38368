"""The methods that need Step 1, on the Sherlock scans with noise added to a random half.

Run with `make robustness`. The replicates are like those of `added_noise`, but each has its own
noise, and fits every region again.
"""

import argparse
import tempfile
from itertools import combinations
from operator import itemgetter
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.added_noise import counts, random_half, share, with_noise
from benchmarks.real_scans import sherlock_pool
from voxfc_cli.glm.bootstrap import Signals
from voxfc_cli.glm.effects import Effects
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.latent.correlogram import contradicted, measure_gaps
from voxfc_cli.latent.fit import fit_covariance
from voxfc_cli.latent.joint import JointGroup
from voxfc_cli.latent.pair_statistic import pair_statistics, reduce_region
from voxfc_cli.latent.region import RegionData
from voxfc_cli.latent.temporal import Timing


def effects_from_fits(pool, series, plan):
    """Fit each region over the voxels that its scans share, and return every method's effects."""
    regions = range(len(pool.layout.labels))
    region_of, pairs = np.repeat(regions, pool.layout.sizes), np.array([*combinations(regions, 2)])
    has = np.array([pool.valid[:, region_of == k].any(axis=1) for k in regions])
    shared = (pool.valid | ~has[region_of].T).all(axis=0)
    timing, reduced, thetas = Timing.of(range(series.shape[2]), True), {}, []
    table, gaps = np.zeros((3, *has.shape)), {}

    def region(k, scans):
        voxels = shared & (region_of == k)
        own = [series[scan, voxels].T for scan in scans]
        return RegionData.build(pool.layout.coordinates[voxels], own, [timing] * len(own), "voxel")

    for k in regions:
        scans = np.flatnonzero(has[k])
        data = region(k, scans)
        fit = fit_covariance(data)
        thetas.append(fit.theta)
        reduced[k] = reduce_region(fit.theta, data)
        reduced[k].series.update({scans[j]: reduced[k].series.pop(j) for j in range(len(scans))})
        table[0, k, scans], table[1, k, scans] = fit.theta.lambda2, fit.influence[:, 0]
        if fit.theta.lambda2 > 0:
            gaps[0, k] = measure_gaps(fit.theta, fit.influence, data, np.arange(len(scans)))
    for _, k in contradicted(gaps, len(regions)):
        table[2, k] = True
    statistics = pair_statistics(reduced, [timing] * len(series), np.arange(len(series)), pairs)
    signals = Signals(*table[:2, pairs.T], table[2, pairs.T] > 0)
    found = {
        name: METHODS[name].estimate(statistics, signals, plan)
        for name in ("voxel", "latent", "univariate")
    }
    joint = []
    for place, (a, b) in enumerate(pairs):
        scans, voxels = np.flatnonzero(has[a] & has[b]), []
        if min(thetas[a].lambda2, thetas[b].lambda2) > 0:  # else it has nothing to start from
            both = region(a, scans), region(b, scans)
            voxels = [JointGroup(both, scans, (thetas[a], thetas[b]))]
        own = statistics.each(itemgetter([place]))
        joint.append(METHODS["full-mle"].estimate(own, signals.take([place]), plan, voxels))
    return found | {"full-mle": Effects.join(joint)}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates, rng = parser.parse_args().replicates, np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        pool = sherlock_pool(Path(folder)).in_stretches(5)
    additions = {"nothing": None, "4 mm noise": with_noise(pool, 4, rng)}
    print("| added | method | p < 0.05 | pairs with a number |")
    for added, pools in additions.items():
        rows = []
        for batch in range(replicates):
            label, plan = random_half(len(pool.series), rng)
            series = np.where(
                label[:, None, None], (next(pools) if pools else pool).series, pool.series
            )
            found = effects_from_fits(pool, series - series.mean(axis=2, keepdims=True), plan)
            rows += [
                {"batch": batch, "method": name} | counts(own, np.arange(len(own.n)))
                for name, own in found.items()
            ]
        for method, own in pd.DataFrame(rows).groupby("method"):
            cells = share(own, "found", "number"), share(own, "number", "tried")
            print(f"| {added} | {method} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
