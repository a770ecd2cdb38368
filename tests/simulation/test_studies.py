"""Quick, seeded versions of docs/validation.md. Bounds are three Monte Carlo SEs wide."""

from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.added_noise import Trial, with_noise
from benchmarks.real_scans import sherlock_pool
from tests.helpers import has, stamps, voxfc

SMALL = "--participants 200 --volumes 30 --voxels 6 --bootstrap 50"


def summary():
    return pd.read_parquet("out/summary.parquet").set_index(["method", "term"])


def test_latent_is_unbiased_and_covers(here):
    voxfc("study n300 --out out --replicates 100 --method latent")
    found = summary()
    assert {"bias", "bias_se", "mean_se", "empirical_sd", "rmse", "coverage", "seconds"} < {*found}
    assert (found.bias.abs() < 3 * found.bias_se).all()
    assert (found.coverage > 0.885).all()
    np.testing.assert_allclose(found.mean_se / found.empirical_sd, 1, atol=0.22)
    assert list(Path("out/figures").glob("*.png"))


def test_a_noisier_group_fools_voxel_with_a_warning_but_not_latent(here):
    voxfc("study noisier-group --out out --replicates 30 --method latent --method voxel")
    found = summary()
    assert found.rejection_rate["latent", "group"] < 0.17
    assert found.rejection_rate["voxel", "group"] > 0.5
    assert found.homogeneity_warning_rate["voxel", "group"] == 1


def test_far_pairs_cover_under_smooth_noise_that_biases_roi_mean(here):
    methods = "--method noise-matched --method disattenuated --method roi-mean"
    voxfc(f"study smooth-noise --out out --replicates 60 --participants 60 {methods}")
    found = summary()
    own = found.loc[["noise-matched", "disattenuated"]]
    assert 0.35 < found.truth["noise-matched", "group"] < 0.45  # 0.5, times a reliability near 0.8
    assert (own.bias.abs() < 3 * own.bias_se).all()
    assert (own.coverage > 0.865).all()
    assert found.coverage["roi-mean", "group"] < 0.5


def test_noise_added_to_real_scans_fools_roi_mean_alone(data, here):
    pool, rng = sherlock_pool(here, data).in_stretches(5), np.random.default_rng(0)
    trial = Trial(pool)
    noisy = trial.statistics_of(next(with_noise(pool, 4, rng)))
    found = pd.DataFrame(row for _ in range(40) for row in trial.replicate(noisy, rng))
    totals = found[found.pairs == "all"].groupby("method").sum(numeric_only=True)
    rates = totals.found / totals.number
    assert rates.drop("roi-mean").max() < 0.11 < rates["roi-mean"]


def test_a_study_resumes_and_keeps_other_settings_apart(here):
    line = f"study heterogeneous-0.1 realistic --method voxel --effect 1 {SMALL}"
    voxfc(f"{line} --out out --replicates 10")
    first = stamps("out/replicates")
    assert has(voxfc(f"{line} --out out --replicates 12").err, "4 replicates to run")
    assert stamps("out/replicates").items() > first.items()
    voxfc(f"{line} --out whole --replicates 12 --jobs 2")
    np.testing.assert_allclose(summary().bias, pd.read_parquet("whole/summary.parquet").bias)
    stronger = line.replace("--effect 1", "--effect 2")
    assert has(voxfc(f"{stronger} --out out", code=2).err, "other settings")
    assert has(voxfc("study basline --out out", code=2).err, "Did you mean 'baseline'?")
