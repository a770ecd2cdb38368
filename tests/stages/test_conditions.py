"""Connectivity within the conditions of a task, from the scans to the report."""

import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.helpers import (
    EXTRACT,
    QUICK,
    edit_image,
    edit_manifest,
    has,
    header_of,
    read_regions,
    replace_in,
    stamps,
    status,
    table,
    voxfc,
)
from voxfc_cli import api
from voxfc_cli.run.folder import RunFolder

BOTH = f"{EXTRACT} --condition all"
COMPARE = f"regress run --formula condition --repeated condition --method roi-mean {QUICK}"
FIRST = "--participant sub-0001"
EVENTS = Path("scans/sub-0001_events.tsv")
TERM = "condition[T.hard]"


@pytest.fixture(scope="module")
def _original_task(tmp_path_factory):
    folder = tmp_path_factory.mktemp("task")
    voxfc("simulate --task --participants 8 --sites 1 --regions 3 --effect 2 --out", folder)
    replace_in(folder / "config.toml", " + diagnosis + age + sex", "")
    with (folder / "config.toml").open("a") as config:
        config.write("bootstrap = 200\npermutations = 0\n")
    voxfc("run --stage extract --stage estimate-cov --stage regress", folder / "config.toml")
    return folder


@pytest.fixture
def task_run(_original_task, tmp_path, monkeypatch):
    """Work in a copy of a cohort with a task, whose `run` has been through `regress`."""
    monkeypatch.chdir(shutil.copytree(_original_task, tmp_path / "task"))


@pytest.fixture
def task(task_run):
    """Work in a copy of that cohort that has no run yet."""
    shutil.rmtree("run")


def write_events(rows, path=EVENTS):
    frame = pd.DataFrame(rows, columns=["onset", "duration", "trial_type"])
    frame.to_csv(path, sep="\t", index=False)


def by_least_squares(person, kept, confounds, delay=5):
    """Return each condition's volumes, and each region's residuals there, from a dense design."""
    events = pd.read_csv(f"scans/{person}_events.tsv", sep="\t")
    sticks = [
        np.isin(2 * kept - lag, own.onset)
        for _, own in events.groupby("trial_type")
        for lag in range(0, 20 + 24, 2)
    ]
    design = np.column_stack([np.ones(len(kept)), confounds, *sticks])
    left = np.eye(len(kept)) - design @ np.linalg.pinv(design)
    bold, atlas = (nib.load(f).get_fdata() for f in (f"scans/{person}_bold.nii.gz", "atlas.nii.gz"))
    found = {}
    for name, own in events.groupby("trial_type"):
        since = 2 * kept[:, None] - delay - own.onset.to_numpy()
        rows = ((since >= 0) & (since < 20)).any(axis=1) & (left.diagonal() > 0.1)
        found[name] = kept[rows], {k: left[rows] @ bold[atlas == k][:, kept].T for k in (1, 2)}
    return found


def test_series_are_the_residuals_of_one_regression(task):
    rng = np.random.default_rng(0)
    confounds = pd.DataFrame({"csf": rng.random(220), "framewise_displacement": rng.random(220)})
    confounds.to_csv("c.tsv", sep="\t", index=False)
    edit_manifest(lambda frame: frame.assign(confounds="c.tsv"))
    edit_image("scans/sub-0001_bold.nii.gz", lambda values, _: values[..., 50].fill(0))
    voxfc(f"{BOTH} {FIRST} --confounds csf --detrend --censor-fd 0.9 --discard 7 --hrf-delay 4")
    moved = confounds.framewise_displacement.to_numpy()
    kept = np.setdiff1d(np.flatnonzero(moved <= 0.9), [*range(7), 50])
    expected = by_least_squares("sub-0001", kept, np.c_[confounds.csf[kept], kept], delay=4)
    events = pd.read_csv(EVENTS, sep="\t")
    for name, (volumes, residuals) in expected.items():
        regions, header = read_regions(RunFolder(Path("run")).scan_file(f"sub-0001:{name}"), [1])
        assert header.volumes == volumes.tolist()
        centred = residuals[1] - residuals[1].mean(axis=0)
        scaled = centred.T / np.sqrt(np.sum(centred**2) / (27 * (len(volumes) - 1)))
        assert np.allclose(regions[1][1], scaled, atol=1e-4)
        own = np.add.outer(events.onset[events.trial_type == name].to_numpy() // 2, range(2, 12))
        assert header.mean_fd == pytest.approx(moved[own].mean())
        assert header.n_censored == np.isin(own, kept, invert=True).sum()


def test_the_comparison_is_a_paired_t_test(task_run):
    differences = []
    for person in pd.read_csv("manifest.csv").participant_id:
        found = by_least_squares(person, np.arange(10, 220), np.empty((210, 0)))
        z = {
            name: 2 * np.arctanh(np.corrcoef(own[1].mean(axis=1), own[2].mean(axis=1))[0, 1])
            for name, (_, own) in found.items()
        }
        differences.append(z["hard"] - z["easy"])
    rows = table().query("term == @TERM and roi_a == 1 and roi_b == 2").set_index("method")
    assert rows.estimate["roi-mean"] == pytest.approx(np.mean(differences), abs=1e-4)
    assert rows.se["roi-mean"] == pytest.approx(stats.sem(differences), rel=0.15)  # by bootstrap
    assert (rows.estimate > 0).tolist() == [True] * 5


def test_a_shared_response_is_removed_through_a_filter(task):
    line = f"{BOTH} {FIRST} --high-pass 0.01 --low-pass 0.1 --overwrite"
    path, series = RunFolder(Path("run")).scan_file("sub-0001:hard"), []
    is_on = np.isin(2 * np.arange(220), np.arange(20, 440, 60))
    response = np.convolve(is_on, 200 * np.random.default_rng(0).random(20))[:220].astype("f4")
    for _ in range(2):
        voxfc(line)
        series.append(read_regions(path, [1])[0][1][1])
        edit_image("scans/sub-0001_bold.nii.gz", lambda v, affine: (v + response, affine))
    assert not np.array_equal(*series)
    assert np.allclose(*series, atol=1e-3)


@pytest.mark.parametrize("flags", ["", "--low-pass 0.1"])
def test_a_single_block_fails_alone(task, flags):
    write_events([(30, 120, "easy"), *((onset, 40, "hard") for onset in range(180, 400, 60))])
    said = voxfc(f"{BOTH} {FIRST} {flags}", code=1).err
    assert has(said, "1 scan failed", "sub-0001:easy", EVENTS.name, "degrees of freedom", "gPPI")
    assert header_of("sub-0001:hard").condition == "hard"


def test_the_end_of_the_longest_block_is_left_out(task):
    write_events([(21, 30, "easy"), (101, 30, "easy"), (181, 130, "easy")])
    assert has(voxfc(f"{EXTRACT} --condition easy {FIRST}").err, "fits them exactly")
    assert not set(header_of("sub-0001:easy").volumes) & set(range(110, 155))


def test_edited_events_make_only_their_scan_stale(task_run):
    before = stamps("run/scans")
    replace_in(EVENTS, "hard", "other")
    stale = [problem["item"] for problem in status()["extract"]["problems"]]
    assert stale == ["sub-0001:easy", "sub-0001:hard"]
    replace_in(EVENTS, "other", "n/a")
    assert has(voxfc(BOTH).err, "sub-0001: the events file has no 'hard'", "1 scan extracted")
    assert len(stamps("run/scans").items() - before.items()) == 1
    assert has(voxfc(f"{COMPARE} --overwrite").err, "easy 8 (reference), hard 7")


def test_a_run_works_away_from_its_events(task_run):
    shutil.rmtree("scans")
    assert status()["regress"]["done"] == 1
    assert has(voxfc(BOTH).err, "16 up to date")
    Path("manifest.csv").unlink()
    assert status()["regress"]["done"] == 1


def test_faults_of_the_whole_cohort_stop_it(task):
    def refused(flags):
        return voxfc(f"{EXTRACT} {flags}", code=2).err

    assert has(refused("--condition hrad"), "no trial type 'hrad'", "Did you mean 'hard'?")
    assert has(refused("--condition easy --condition hrad"), "'hrad'", "Did you mean 'hard'?")
    edit_manifest(lambda frame: frame.assign(denoised_by="XCP-D"))
    assert has(refused("--condition all"), "denoised already", "manifest fmriprep")
    edit_manifest(lambda frame: frame.rename(columns={"denoised_by": "condition"}))
    assert has(refused("--condition all"), "column 'condition' of its own")
    edit_manifest(lambda frame: frame.drop(columns=["condition", "events"]))
    assert has(refused("--condition all"), "names no events file", "--raw")
    assert not Path("run").exists()


def test_a_missing_events_file_fails_by_name(task):
    EVENTS.unlink()
    edit_manifest(lambda frame: frame.replace("scans/sub-0002_events.tsv", "n/a"))
    words = f"sub-0001:hard: {EVENTS} does not exist", "sub-0002:easy", "has no events file"
    assert has(voxfc("check manifest.csv --condition all", code=2).out, *words)
    assert has(voxfc(f"{BOTH} {FIRST} --participant sub-0002", code=1).err, *words)


def test_runs_shards_and_covariates(task):
    people = [f"p{k // 2}" for k in range(8)]
    edit_manifest(lambda frame: frame.assign(participant_id=people, run=[1, 2] * 4))
    for number in (1, 2):
        said = voxfc(f"{BOTH} --shard {number}/2").err
        assert "identical" not in said
        assert header_of(f"p0:{number}:easy").sources == header_of(f"p0:{number}:hard").sources
    rows = [(p, run, name) for p in people[::2] for run in (1, 2) for name in ("easy", "Hard")]
    scores = pd.DataFrame(rows, columns=["participant_id", "run", "condition"])
    scores.assign(score=np.arange(16.0) ** 2).to_csv("scores.csv", index=False)
    voxfc(
        f"regress run --formula 'condition + score' --repeated run --covariates scores.csv {QUICK} "
        "--method roi-mean --leave-out p0:1 --leave-out p1:2:hard"
    )
    assert table("left_out").run.tolist() == ["1:easy", "1:hard", "2:hard"]
    assert table("participants").groupby("roi_b").size().max() >= 13
    quality = pd.read_csv("run/quality.tsv", sep="\t")
    assert quality.condition.tolist() == ["easy", "hard"] * 8
    scores.assign(condition="drug").to_csv("scores.csv", index=False)
    assert has(voxfc(f"{COMPARE} --covariates scores.csv", code=2).err, "holds drug", "rename it")


def test_copies_are_found_and_trial_types_stay_text(task, blank_figures):
    name = "<b>../2 back; $x"
    for path in Path("scans").glob("*.tsv"):
        replace_in(path, "hard", name)
    for ending in ("bold.nii.gz", "events.tsv"):
        shutil.copy(f"scans/sub-0001_{ending}", f"scans/sub-0002_{ending}")
    api.extract(pd.read_csv("manifest.csv"), atlas="atlas.nii.gz", out="run", condition="all")
    assert has(voxfc(COMPARE).err, "sub-0001:easy = sub-0002:easy")
    page = api.report("run").read_text()
    assert name not in page
    assert has(page, "&lt;b&gt;../2 back; $x and easy", "a delay of 5 s", "Cole MW")
    assert "We censored" not in page


def test_columns_of_those_names_are_covariates_without_the_flag(task_run):
    frame = pd.read_csv("manifest.csv").assign(condition=["a", "b"] * 4, events=range(8))
    api.extract(frame, atlas="atlas.nii.gz", out="run", overwrite=True)
    found = api.regress("run", formula="condition + events", method="roi-mean", name="plain")
    assert set(found.term) == {"Intercept", "condition[T.b]", "events"}
    assert len(header_of("sub-0001").volumes) == 210
    assert "condition" not in pd.read_csv("run/quality.tsv", sep="\t")


def test_blocks_that_the_regression_mixes_are_warned_of(task):
    words = "variance in from other volumes"
    assert words not in voxfc(f"{BOTH} {FIRST}").err
    rng = np.random.default_rng(0)
    durations = rng.uniform(16, 36, 10)
    onsets = 20 + np.cumsum(durations + 5) - durations
    write_events(zip(onsets, durations, rng.permutation(["easy", "hard"] * 5), strict=True))
    assert words in voxfc(f"{BOTH} {FIRST}").err
