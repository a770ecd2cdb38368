"""How often scans are flagged: in clean simulations, in real data, and with planted faults."""

import argparse
import io
import shutil
import subprocess
import sys
from collections import Counter
from contextlib import redirect_stderr
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy.signal import butter, sosfiltfilt

from benchmarks.abide_means import covariates_of
from benchmarks.calibration import DATA
from benchmarks.real_scans import surface_pool, whole_brain_pool
from voxfc_cli import api
from voxfc_cli.checks.quality import ScanQuality, compare_with_sites, minutes_of
from voxfc_cli.connectivity.summary import ScanSummary

COHORTS = {  # the flags of `simulate`, and the number of cohorts
    "the paper's model, 120 people": ("", 10),
    "the same with 12 people at 2 sites": ("--participants 12 --sites 2 --volumes 50", 50),
    "the same with 24 regions": ("--participants 60 --regions 24", 10),
    "the same with 3 visits": ("--participants 40 --visits 3", 5),
    "abide-like, 24 regions": ("--preset abide-like --participants 90 --sites 6 --regions 24", 5),
}


def report(what, flags):
    """Print how many of these scans have a flag. Each scan is a list of the names of its flags."""
    kinds = dict(Counter(flag for own in flags for flag in own))
    print(f"{what}: {sum(map(bool, flags))} of {len(flags)} scans {kinds or ''}", flush=True)


def flags_in(run):
    table = pd.read_parquet(run / "quality.parquet")
    return [text.split(",") if text else [] for text in table["flags"]]


def simulated(flags, seed):
    with TemporaryDirectory() as name:
        folder = Path(name)
        words = ["simulate", *flags.split(), "--seed", str(seed), "--out", name, "--jobs", "1"]
        subprocess.run([sys.executable, "-m", "voxfc_cli", *words], check=True, capture_output=True)
        atlas = folder / "atlas.nii.gz"
        api.extract(folder / "manifest.csv", atlas=atlas, out=folder / "run", jobs=1)
        return flags_in(folder / "run")


def judged(series, sites, tr=2.0):
    """Return the rows of scans that are known by their region means, as volumes × regions."""
    rows = []
    for values, site in zip(series, sites, strict=True):
        count, length = values.shape[1], len(values)
        summary = ScanSummary(np.arange(count), values, np.ones(count), np.ones(count), 0, 0, {})
        rows.append(row := ScanQuality("", "", site, minutes=minutes_of(length, tr)))
        row.measure(summary, np.ptp(values, axis=0) > 0, range(length))
    compare_with_sites(rows)
    return rows


def other_noise(kind, regions, rng, volumes=200):
    """Draw region means that share a third of their variance, from no model that voxfc has."""
    noise = rng.standard_t(5 if kind == "heavy tails" else 1000, (4 * volumes, regions + 1))
    if kind == "band-passed":
        noise = sosfiltfilt(butter(2, (0.01, 0.1), "band", fs=0.5, output="sos"), noise, axis=0)
    if kind == "1/f":
        spectrum = np.fft.rfft(noise, axis=0)
        noise = np.fft.irfft(spectrum / np.sqrt(np.arange(1, len(spectrum) + 1))[:, None], axis=0)
    noise = noise[volumes : 2 * volumes]
    return noise[:, 1:] + np.sqrt(0.5) * noise[:, :1]


def planted(series, rng):
    """Print in how many of these real scans a fault is found, once it is put in at random."""
    for flag, size in (("step", 2), ("step", 3), ("step", 5), ("far_off", 5), ("far_off", 10)):
        broken = []
        for values in series:
            place, time = (
                rng.integers(len(values) // 4, 3 * len(values) // 4),
                np.arange(len(values)),
            )
            where = time >= place if flag == "step" else time == place
            broken.append(values + size * np.outer(where, values.std(axis=0)))
        found = sum(flag in row.flags for row in judged(broken, [""] * len(broken)))
        print(f"  {flag} of {size} SDs: found in {found} of {len(broken)}", flush=True)


def real(folder, wheel, rng):
    atlas = shutil.copy(next((DATA / "schaefer").glob("*17Networks*1mm.nii.gz")), folder)
    for name in ("manifest", "paired"):
        api.extract(DATA / "sherlock" / f"{name}.csv", atlas=atlas, out=folder / name, jobs=1)
        report(f"Sherlock, {name}.csv", flags_in(folder / name))
    for name, make in (("surface", surface_pool), ("whole brain", whole_brain_pool)):
        if make is surface_pool or wheel:
            (own := folder / name).mkdir()
            make(own) if make is surface_pool else make(own, wheel)
            report(name, flags_in(own / "run"))
    with np.load(DATA / "abide" / "roi_means_cc200_40.npz") as stored:
        people, series = list(stored), [stored[name][10:].astype(float) for name in stored]
    rows = judged(series, covariates_of(people).site)
    report("ABIDE's region means", [list(row.flags) for row in rows])
    for person, row in zip(people, rows, strict=True):
        if row.flags:
            print(f"  {person}: {'; '.join(row.flags.values())}")
    planted(series, rng)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wheel", type=Path, help="The wheel of rapidtide 2.2.7.")
    wheel, rng = parser.parse_args().wheel, np.random.default_rng(0)
    with TemporaryDirectory() as folder, redirect_stderr(io.StringIO()):
        real(Path(folder), wheel, rng)
        for kind in ("band-passed", "1/f", "heavy tails"):
            for regions in (2, 40):
                cohorts = ([other_noise(kind, regions, rng) for _ in range(40)] for _ in range(25))
                rows = [row for own in cohorts for row in judged(own, "abcd" * 10)]
                report(f"{kind}, {regions} regions", [list(row.flags) for row in rows])
        for what, (flags, count) in COHORTS.items():
            report(what, [own for seed in range(count) for own in simulated(flags, seed)])


if __name__ == "__main__":
    main()
