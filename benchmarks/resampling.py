"""False positives of t and F tests against the number of resamples.

Run with `make calibration`. Each cohort has 340 people at 17 sites, no effect, and its own
resamples, which its pairs share.
"""

import numpy as np

from benchmarks.effects import estimate_effects
from voxfc_cli.glm.plan import Plan

PEOPLE, SITES, PAIRS, COHORTS = 340, 17, 100, 400


def one_cohort(resamples, seed, pairs=PAIRS):
    """The p of each coefficient but the intercept, and of the joint test of site."""
    rng, sites = np.random.default_rng(seed), np.arange(PEOPLE) % SITES
    design = np.column_stack(
        [np.ones(PEOPLE), rng.integers(2, size=PEOPLE), np.eye(SITES)[sites, 1:]]
    )
    plan = Plan(
        design=design,
        included=np.ones(PEOPLE, dtype=bool),
        contrasts=np.eye(SITES + 1),
        groups=sites,
        resamples=resamples,
        seed=seed,
        refit=False,
        joint=[np.arange(2, SITES + 1)],
    )
    values = rng.standard_normal((pairs, PEOPLE))
    statistics = {"mean_z": values, "volumes": np.ones_like(values)}
    found = estimate_effects("roi-mean", statistics, None, plan)
    return found.p[:, 1:-1], found.p[:, -1]


def main():
    print("| resamples | t, p < 0.05 | t, p < 0.001 | F of site, p < 0.05 |")
    for resamples in (20, 50, 100, 1000):
        cohorts = (one_cohort(resamples, seed) for seed in range(COHORTS))
        rates = np.array(
            [[np.mean(t < 0.05), np.mean(t < 0.001), np.mean(f < 0.05)] for t, f in cohorts]
        )
        cells = zip(rates.mean(axis=0), rates.std(axis=0) / np.sqrt(COHORTS), strict=True)
        print(f"| {resamples} | {' | '.join(f'{m:.4f} ± {e:.4f}' for m, e in cells)} |", flush=True)


if __name__ == "__main__":
    main()
