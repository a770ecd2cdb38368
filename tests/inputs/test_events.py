"""Events files: what is read of them, what is refused, and how a manifest finds them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import has, voxfc
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.events import read_events


def events(rows, asked=("a", "b"), header="onset duration trial_type"):
    lines = [header, *rows.split(", ")]
    Path("e.tsv").write_text("".join(line.replace(" ", "\t") + "\n" for line in lines))
    return read_events(Path("e.tsv"), asked)


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("0 20 a, 15 20 b", ["lines 2 and 3", "'a' (0 to 20 s)", "overlap"]),
        ("0 20 a, 0 20 a", ["lines 2 and 3", "overlap"]),
        ("0 20 a, 30 n/a b", ["line 3", "duration of 'b' is n/a"]),
        ("n/a 20 a", ["line 2", "onset of 'a' is n/a"]),
        ("0 -20 a", ["line 2", "0 or more"]),
        ("0 2 a, 10 2 a, 20 20 a", ["about 2 s", "too brief", "gPPI"]),
        ("0 0 a, 10 0 a", ["too brief", "gPPI"]),
        ("0 20 aa, 30 20 c", ["no trial type 'a'", "Did you mean 'aa'?"]),
        ("0 20 n/a", ["'trial_type' is empty or n/a"]),
        ("0 20 a, 30 long b", ["'long' (line 3)"]),
    ],
)
def test_faulty_events_are_refused(here, rows, words):
    with pytest.raises(VoxfcError) as error:
        events(rows)
    assert has(str(error.value), "e.tsv", *words)


def test_trial_types_are_required(here):
    with pytest.raises(VoxfcError, match="no column 'trial_type'"):
        events("0 20", header="onset duration")


def test_less_is_asked_of_other_trial_types(here):
    found = events("0 20 a, 5 n/a press, n/a 1 miss, 10 30 noise, 50 20 A, 60 1 n/a")
    assert has(
        "\n".join(found.warnings),
        "press whose duration is n/a",
        "miss whose onset is n/a",
        "blocks of noise overlap",
        "no trial type were ignored",
        "differ only in case",
    )
    assert [times.tolist() for times in found.times(65)] == [
        [[0, 20], [50, 65]],
        [[5, 5]],
        [[10, 40]],
    ]


def test_a_block_holds_its_onset_and_not_its_end(here):
    found, times = events("-4 10 a, 7.2 7.25 b, 14.4 7.2 a"), 0.72 * np.arange(40)
    assert np.flatnonzero(found.during("a", times)).tolist() == [*range(9), *range(20, 30)]
    assert np.flatnonzero(found.during("b", times)).tolist() == [*range(10, 20)]


def test_trials_without_gaps_are_one_block_and_blocks_stay_apart(here):
    found = events("0 2 a, 2.02 2 a, 4 2 a, 6 2 a, 10 10 b, 20 10 b", ["all"])
    assert [times.tolist() for times in found.times(99)] == [[[0, 8]], [[10, 20], [20, 30]]]


def test_events_past_the_end(here):
    found = events("0 20 a, 30 20 b, 70 1 bye")
    assert found.check_end(40, 2.0) == []
    assert has(found.check_end(20, 2.0)[0], "b, bye", "past the end")
    with pytest.raises(VoxfcError, match=r"line 3: 'b' starts at 30 s, past the end.*last 30 s"):
        found.check_end(15, 2.0)


def test_a_manifest_finds_events_by_inheritance(here):
    scans = ["1/func/sub-1_task-x_run-1", "1/func/sub-1_task-x_run-10", "2/func/sub-2_task-x"]
    scans.append("3/ses-a/func/sub-3_ses-a_task-x")
    raw = ["sub-1/func/sub-1_task-x_run-01", "task-x", "sub-3/sub-3_task-x", "task-y"]
    files = [f"prep/sub-{name}_space-MNI_desc-preproc_bold.nii.gz" for name in scans]
    for path in map(Path, files + [f"raw/{name}_events.tsv" for name in raw]):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.touch()
    Path("raw/participants.tsv").write_text("participant_id\tage\nsub-1\t7\nsub-2\t8\nsub-3\t9\n")
    voxfc("manifest fmriprep prep --raw raw")
    found = pd.read_csv("manifest.csv").sort_values(["participant_id", "run"])
    assert found.events.tolist() == [f"raw/{raw[k]}_events.tsv" for k in (0, 1, 1, 2)]
    assert found.age.tolist() == [7, 7, 8, 9]

    Path("raw/task-x_events.tsv").unlink()
    said = voxfc("manifest fmriprep prep --raw raw --overwrite").err
    assert has(said, "No events file was found for", "sub-2_task-x")
    assert has(voxfc("manifest fmriprep prep --raw prep", code=2).err, "has no events.tsv")
    assert has(voxfc("manifest fmriprep prep --raw none", code=2).err, "not a folder")
    Path("raw/sub-3/sub-3_ses-a_events.tsv").touch()
    assert has(voxfc("manifest fmriprep prep --raw raw", code=2).err, "several events files")
