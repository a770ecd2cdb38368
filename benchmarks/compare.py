"""What an earlier revision and the working tree write and print, for the same commands.

Run with `make compare REV=...`. Files are compared byte for byte. Where two differ, the keys of
the header that differ are named, with the largest difference in each column that differs.
"""

import argparse
import difflib
import json
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.calibration import DATA

ROOT = Path(__file__).parents[1]
FORMULA = "--formula 'diagnosis * sex + age + site' --bootstrap 200 --permutations 500"
SIMULATED = f"""
simulate --out cohort --participants 48 --sites 3 --volumes 60 --regions 12 --effect 1.5
check cohort/config.toml
run cohort/config.toml
regress cohort/run {FORMULA} --name few --pair 1:2 --pair 3:4 --method latent \
    --method univariate --method full-mle --method voxel --method disattenuated
report cohort/run --name few
extract cohort/manifest.csv --atlas cohort/atlas.nii.gz --roi 1 --roi 2 --roi 3 --out own \
    --window 40 --detrend --high-pass 0.01
estimate-cov own --group-by participant --signal shrunk --leave-out sub-0005
regress own {FORMULA} --covariates cohort/manifest.csv
report own
extract cohort/manifest.csv --atlas cohort/atlas.nii.gz --center roi --out pooled
estimate-cov pooled --group-by none --signal corrected
regress pooled {FORMULA} --seed-roi 1 --plug-in --leave-out-fit all:7
status cohort/run --json
simulate --out visits --participants 24 --sites 2 --volumes 60 --visits 2 --family-size 2 --motion
extract visits/manifest.csv --atlas visits/atlas.nii.gz --out visits/run
estimate-cov visits/run
regress visits/run --formula 'years + diagnosis' --repeated visit --cluster family_id \
    --min-distance 4
study baseline smooth-noise --out study --replicates 3 --participants 40 --bootstrap 50
"""
SHERLOCK = """
extract sherlock/manifest.csv --atlas schaefer/{atlas}_FSLMNI152_1mm.nii.gz \
    --labels schaefer/{atlas}.txt --out real
estimate-cov real
regress real --formula random_group
regress real --formula random_group --name few --pair 77:186 --pair 22:124
report real
report real --name few
extract sherlock/paired.csv --atlas schaefer200 --roi 77 --roi 186 --out paired
regress paired --formula task --repeated task --method roi-mean --method disattenuated \
    --min-distance 9
""".format(atlas="Schaefer2018_200Parcels_17Networks_order")


def run_commands(source, folder):
    """Run them with the package in `source`, and keep what each prints in `printed/`."""
    (folder / "printed").mkdir(parents=True)
    lines = SIMULATED.strip().splitlines()
    if (DATA / "sherlock").is_dir():
        lines += SHERLOCK.strip().splitlines()
        for name in ("sherlock", "schaefer"):
            (folder / name).symlink_to((DATA / name).absolute())
    else:
        print(f"There is no {DATA / 'sherlock'}, so only simulated data are compared.")
    for number, line in enumerate(lines):
        done = subprocess.run(
            [sys.executable, "-P", "-m", "voxfc_cli", *shlex.split(line)],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": str(source)},
            capture_output=True,
            text=True,
        )
        if done.returncode:
            sys.exit(f"{line}\n{done.stdout}{done.stderr}")
        (folder / "printed" / f"{number:02d}-{line.split()[0]}.txt").write_text(done.stdout)
        if line.startswith("simulate"):  # a run records when its inputs were written
            for path in (folder / line.split()[2]).glob("**/*.*"):
                os.utime(path, (1e9, 1e9))


def header_and_data(path):
    if path.suffix == ".json":
        return json.loads(path.read_text()), None
    table = pq.read_table(path)
    return json.loads(table.schema.metadata[b"voxfc"]), table.to_pandas()


def largest_difference(old, new):
    """Between two columns of numbers that have their gaps in the same places."""
    if old is None or new is None or old.dtype.kind != "f" or not old.isna().equals(new.isna()):
        return "not comparable"
    return f"{(old - new).abs().max():.1e}"


def difference(old, new):
    if not (old.exists() and new.exists()):
        return f"only {'before' if old.exists() else 'after'}"
    if old.read_bytes() == new.read_bytes():
        return ""
    if old.suffix == ".txt":
        lines = difflib.ndiff(old.read_text().splitlines(), new.read_text().splitlines())
        return "".join(f"\n  {line}" for line in lines if line[0] in "+-")
    if old.suffix not in (".json", ".parquet"):
        return "bytes differ"
    (before, first), (after, second) = header_and_data(old), header_and_data(new)
    keys = [key for key in {**before, **after} if before.get(key) != after.get(key)]
    names = [] if first is None else list(dict.fromkeys([*first, *second]))
    columns = {
        name: largest_difference(first.get(name), second.get(name))
        for name in names
        if name not in first or not first[name].equals(second.get(name))
    }
    return f"header keys that differ: {keys}; columns that differ: {columns}"


def main(revision, work):
    old, new = work / "before", work / "after"
    if not (work / "source").exists():
        archive = subprocess.check_output(["git", "archive", revision, "voxfc_cli"], cwd=ROOT)
        (work / "source").mkdir(parents=True)
        subprocess.run(["tar", "-x", "-C", work / "source"], input=archive, check=True)
        run_commands(work / "source", old)
    shutil.rmtree(new, ignore_errors=True)
    run_commands(ROOT, new)
    names = {p.relative_to(side) for side in (old, new) for p in side.rglob("*") if p.is_file()}
    same = Counter()
    for name in sorted(names):
        if text := difference(old / name, new / name):
            print(f"{name}: {text}")
        else:
            same[name.parts[0]] += 1
    print(f"{same.total()} of {len(names)} files are the same, byte for byte: {dict(same)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("revision")
    parser.add_argument("--work", type=Path, help="Keep the files here, and reuse the revision's.")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        main(given.revision, (given.work or Path(temporary)).absolute())
