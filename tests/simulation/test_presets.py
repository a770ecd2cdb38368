import pandas as pd

from benchmarks.presets import CENSOR_FD, Preset
from tests.helpers import read_regions, voxfc


def test_the_censored_preset_looks_like_real_scans(here):
    cohort = Preset(people=6, sites=1, volumes=40, atlas=None, regions=3).write(here)
    config = cohort / "config.toml"
    text = config.read_text().replace("diagnosis + age + sex", "diagnosis")
    config.write_text(text.replace("[extract]", f"[extract]\ncensor_fd = {CENSOR_FD}"))
    voxfc("run --stage extract --stage estimate-cov --stage regress", config)
    kept = [tuple(read_regions(path, [])[1].volumes) for path in cohort.glob("run/scans/*")]
    assert len(set(kept)) == 6
    assert all(32 <= len(volumes) <= 36 for volumes in kept)
    fits = pd.read_parquet(cohort / "run/covariance.parquet")
    assert (fits.tau2 == 0).all()
    assert fits.lambda2.median() < 0.05
