"""Pairs with a number, false positives and power on real scans, when half are made noisier.

Run with `make robustness`. The scans are used whole, or cut into stretches that stand for
participants. Labels are drawn afresh for each replicate, so nothing but what is added can differ
between the groups. The distance is chosen afresh too, from the scans with what was added to them.
"""

import argparse
import tempfile
from collections import Counter
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from benchmarks.real_scans import sherlock_pool, surface_pool, whole_brain_pool
from voxfc_cli.checks.distance import choose_distances
from voxfc_cli.connectivity.statistics import ScanStatistics
from voxfc_cli.connectivity.summary import STANDARD_DISTANCES
from voxfc_cli.files import seed_of
from voxfc_cli.glm.effects import Status
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.plan import Plan
from voxfc_cli.settings import RegressSettings
from voxfc_cli.significance import t_test

STRETCHES = {"sherlock": (1, 5), "surface": (8, 16), "whole-brain": (6, 12)}  # of each scan
RELABELLINGS = {"sherlock": 50, "surface": 20, "whole-brain": 20}  # in each batch
NOISE_VARIANCE, EFFECT_VARIANCE = 0.5, 0.2  # as shares of the scan's own
WIDTHS = (0, 1 / 3, 1 / 2, 2 / 3)  # the noise's FWHM, as shares of the distance
STRONG = 0.6  # of the region means' correlation
SAMPLED_PAIRS = 100  # in each replicate, of all the pairs and again of the strong ones
SETTINGS = RegressSettings(formula="label", method=("noise-matched", "disattenuated"))


def smoothing_matrix(points, fwhm):
    """Return the sparse matrix that turns white noise into a Gaussian field of unit variance.

    The white noise lies on a lattice with a step of half the FWHM, so the points may lie anywhere.
    """
    offsets = np.argwhere(np.ones((7, 7, 7))) - 3
    scaled = 2 * points / fwhm
    nodes = scaled.round().astype(int)[:, None] + offsets
    squares = np.square(nodes - scaled[:, None]).sum(axis=2)
    weights = np.where(squares < 8, 0.5**squares, 0)  # little of the variance lies beyond
    weights /= np.linalg.norm(weights, axis=1, keepdims=True)
    rows, kept = np.nonzero(weights)
    columns = np.unique(nodes[rows, kept] @ [2**40, 2**20, 1], return_inverse=True)[1]
    return csr_array((weights[rows, kept].astype(np.float32), (rows, columns)))


def with_noise(pool, fwhm, rng):
    """Yield the pool again and again, each time with new noise of this FWHM in mm."""
    series = pool.series
    smooth = smoothing_matrix(pool.layout.coordinates, fwhm) if fwhm else None
    shape = smooth.shape[1] if fwhm else series.shape[1], series.shape[2]
    while True:
        white = (rng.standard_normal(shape, dtype=np.float32) for _ in series)
        noise = np.array([smooth @ own if fwhm else own for own in white])
        yield replace(pool, series=series + NOISE_VARIANCE**0.5 * noise)


def with_effect(pool, rng):
    """Yield the pool again and again, each time with a new signal that all regions share."""
    scans, _, volumes = pool.series.shape
    while True:
        signal = rng.standard_normal((scans, 1, volumes), dtype=np.float32)
        yield replace(pool, series=pool.series + EFFECT_VARIANCE**0.5 * signal)


class Trial:
    """Random halves of one pool, analysed as `regress` analyses many pairs."""

    def __init__(self, pool):
        self.pool, self.pairs = pool, np.array(list(combinations(pool.layout.labels, 2)))
        self.plain = self.statistics_of(pool)
        found = self.plain.read()
        mean_z = np.average(found.mean_z, weights=found.volumes + 1e-12, axis=1)
        self.sets = {"all": np.arange(len(self.pairs))}
        self.sets["strong"] = np.flatnonzero(np.tanh(mean_z / 2) > STRONG)
        self.distances = choose_distances(SETTINGS, self.plain, {})

    def statistics_of(self, pool):
        """Summarise every scan at the standard distances."""
        scans = ScanStatistics.empty(self.pairs, range(len(pool.series)), STANDARD_DISTANCES)
        for place, summary in enumerate(pool.summaries()):
            scans.enter(place, summary)
        return scans

    def mixed(self, changed, label, places):
        """Choose the distances, and read some pairs at each, from `changed` for labelled scans."""

        def pick(first, second, *names):
            arrays = {name: getattr(first, name).copy() for name in names}
            for name, values in arrays.items():
                values[label] = getattr(second, name)[label]
            return replace(first, **arrays)

        far_pairs = {
            mm: pick(own, changed.far_pairs[mm], "signal_share")
            for mm, own in self.plain.far_pairs.items()
        }
        scans = replace(pick(self.plain, changed, "smoothness_mm"), far_pairs=far_pairs)
        chosen, read = choose_distances(SETTINGS, scans, {}).of_method, {}
        for mm in set(chosen.values()):
            plain, other = (own.at(mm).take(places).read() for own in (self.plain, changed))
            arrays = {k: np.where(label, getattr(other, k), v) for k, v in plain.given().items()}
            read[mm] = replace(plain, **arrays)
        return chosen, read

    def replicate(self, changed, rng):
        """Label a random half, and count each method's results in a sample of the pairs."""
        label, plan = random_half(len(self.pool.series), rng)
        samples = {k: rng.permutation(own)[:SAMPLED_PAIRS] for k, own in self.sets.items()}
        places = np.union1d(*samples.values())
        chosen, read = self.mixed(changed, label, places)
        auto = chosen["noise-matched"]
        fits = {
            "noise-matched": ("noise-matched", auto),
            "disattenuated, same d": ("disattenuated", auto),
            "disattenuated, 6 mm": ("disattenuated", chosen["disattenuated"]),
            "roi-mean": ("roi-mean", auto),
        }
        found = {(k, mm): METHODS[k].estimate(read[mm], None, plan) for k, mm in {*fits.values()}}
        return [
            {"pairs": which, "method": name, "distance": auto}
            | counts(found[fit], np.searchsorted(places, sample))
            for name, fit in fits.items()
            for which, sample in samples.items()
        ]


def random_half(n, rng):
    """Return a label for half of n scans, and the plan that tests it."""
    label = rng.permutation(n) % 2 == 1
    design, seed = np.column_stack([np.ones(n), label]), int(rng.integers(2**62))
    return label, Plan(design, np.ones(n, bool), np.eye(2)[1:], np.zeros(n, int), 1000, seed, False)


def counts(effects, places):
    """Count these pairs, those with a number, those with p < 0.05, and the rest by their status."""
    p, status = t_test(effects.estimate, effects.se, effects.df)[0][places], effects.status[places]
    causes = Status.TOO_SMALL, Status.NO_RELIABILITY, Status.RAN_OFF
    found = {"tried": len(places), "number": np.isfinite(p).sum(), "found": (p < 0.05).sum()}
    return found | {cause.name.lower(): (status == cause).sum() for cause in causes}


def share(table, part, whole):
    """Format the ratio of two counts, with its Monte Carlo SE over the independent batches."""
    sums = table.groupby("batch")[[part, whole]].sum()
    if not (total := sums[whole].sum()):
        return "–"
    rate = sums[part].sum() / total
    return f"{rate:.4f} ± {(sums[part] - rate * sums[whole]).std() * len(sums) ** 0.5 / total:.4f}"


def describe(name, trial):
    """Print the size and smoothness of a pool, and the distance that is chosen for it."""
    (scans, _, volumes), plain = trial.pool.series.shape, trial.plain
    small = [
        f"{(2 * plain.is_too_small(mm).sum(axis=0) > plain.is_used.sum(axis=0)).sum()} at {mm:g} mm"
        for mm in STANDARD_DISTANCES
    ]
    print(
        f"\n{name}: {scans} participants of {volumes} volumes; {len(plain.labels)} regions; "
        f"{len(trial.pairs)} pairs, {len(trial.sets['strong'])} of them strong.",
        f"Median FWHM: {np.median(plain.smoothness_mm):.1f} mm. Too small: {', '.join(small)}.",
        *trial.distances.notes,
        *(caution.text for caution in trial.distances.warnings),
        sep="\n",
    )


def report(added, table):
    """Print each method's shares. For power, a pair with no number counts as not detected."""
    chosen = Counter(table.distance)
    print(f"{added}; d is", *(f"{mm:g} in {n / len(table):.0%}" for mm, n in chosen.items()))
    whole = "tried" if added == "an effect" else "number"
    for (pairs, method), own in table.groupby(["pairs", "method"]):
        causes = own[["too_small", "no_reliability", "ran_off"]].sum() / max(own.tried.sum(), 1)
        print(
            f"| {pairs} | {method} | p < 0.05: {share(own, 'found', whole)} "
            f"| number: {share(own, 'number', 'tried')} |",
            *(f"{cause} {value:.4f}" for cause, value in causes.items() if value),
            flush=True,
        )


def measure(name, pool, batches):
    """Run and print every kind of addition to one pool. A batch shares what is added."""
    trial = Trial(pool)
    describe(name, trial)
    rng = np.random.default_rng(seed_of(0, name, len(pool.series)))
    additions = {"nothing": None}
    for fwhm in trial.distances.of_method["noise-matched"] * np.array(WIDTHS):
        additions[f"{fwhm:g} mm noise" if fwhm else "white noise"] = with_noise(pool, fwhm, rng)
    additions["an effect"] = with_effect(pool, rng)
    for added, pools in additions.items():
        rows = []
        for batch in range(batches):
            changed = trial.statistics_of(next(pools)) if pools else trial.plain
            for _ in range(RELABELLINGS[name]):
                rows += [row | {"batch": batch} for row in trial.replicate(changed, rng)]
        report(added, pd.DataFrame(rows))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wheel", type=Path, help="rapidtide 2.2.7's, for the whole-brain scan")
    parser.add_argument("--only", choices=STRETCHES, nargs="+", default=list(STRETCHES))
    parser.add_argument("--batches", type=int, default=10, help="draws of what is added")
    given = parser.parse_args()
    pools = {"sherlock": sherlock_pool, "surface": surface_pool}
    if given.wheel:
        pools["whole-brain"] = lambda folder: whole_brain_pool(folder, given.wheel)
    for name in given.only:
        if name not in pools:
            print(f"\n{name} is left out, as it needs --wheel.")
            continue
        with tempfile.TemporaryDirectory() as folder:
            pool = pools[name](Path(folder))
            for count in STRETCHES[name]:
                measure(name, pool.in_stretches(count), given.batches)


if __name__ == "__main__":
    main()
