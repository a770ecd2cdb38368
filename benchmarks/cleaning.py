"""What detrending, confound regression, censoring and filtering do to each method.

Run with `make calibration`. One cohort from the paper's model, with no nuisance signal in it, is
extracted in each way, so that any change in an estimate is the cleaning's own doing.
"""

import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from voxfc_cli import api
from voxfc_cli.inputs.confounds.cleaning import SETS
from voxfc_cli.simulation.draw import autoregress

PEOPLE, VOLUMES = 1500, 160
WAYS = {
    "none": {},
    "detrending": {"detrend": True},
    "a fifth censored": {"censor_fd": 0.8},
    "6 confounds": {"confounds": "motion"},
    "26 confounds": {"confounds": "simple"},
    "high-pass 0.01 Hz": {"high_pass": 0.01},
    "band-pass 0.01–0.1 Hz": {"high_pass": 0.01, "low_pass": 0.1},
}


def add_confounds(folder, rng):
    """Slow series like motion traces. Only the few censoring patterns are shared, for speed."""
    manifest, names = pd.read_csv(folder / "manifest.csv"), [*SETS["motion24"], *SETS["wm_csf"]]
    manifest["confounds"] = manifest.participant_id + ".tsv"
    displacements = rng.random((20, VOLUMES))
    for k, name in enumerate(manifest.confounds):
        table = pd.DataFrame(
            autoregress(rng.standard_normal((VOLUMES, len(names))), 0.8), columns=names
        )
        table["framewise_displacement"] = displacements[k % len(displacements)]
        table.to_csv(folder / name, sep="\t", index=False, float_format="%.4f")
    manifest.to_csv(folder / "manifest.csv", index=False)


def main():
    print(
        "| cleaning | λ² | `latent` β₀ | β₁ of `latent` | `disattenuated` | `voxel` | `roi-mean` |"
    )
    with tempfile.TemporaryDirectory() as name:
        folder, run = Path(name), Path(name) / "run"
        api.simulate(folder, participants=PEOPLE, sites=1, regions=2, volumes=VOLUMES)
        add_confounds(folder, np.random.default_rng(0))
        for way, options in WAYS.items():
            api.extract(
                folder / "manifest.csv",
                atlas=folder / "atlas.nii.gz",
                out=run,
                overwrite=True,
                **options,
            )
            api.estimate_cov(run)
            found = api.regress(run, formula="diagnosis", bootstrap=300, permutations=0)
            rows = found[(found.method == "latent") | (found.term != "Intercept")]
            cells = [
                f"{r.estimate:.3f} ± {r.se:.3f}" if r.se > 0 else r.status
                for r in rows.itertuples()
            ]
            signal = pd.read_parquet(run / "covariance.parquet").lambda2.mean()
            print(f"| {way} | {signal:.3f} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
