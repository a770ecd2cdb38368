"""Killed tasks, full disks, duplicated tasks and damaged files."""

import json
import os
import resource
import shlex
import shutil
import signal
import subprocess
import time
from itertools import count
from pathlib import Path

import pytest

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    REGRESS,
    VOXFC,
    has,
    same_results,
    stamps,
    status,
    voxfc,
    watched,
)

STAGES = {
    "extract": EXTRACT,
    "estimate-cov": "estimate-cov run",
    "regress": REGRESS,
    "report": "report run",
}


def start(line, **options):
    return subprocess.Popen(
        [VOXFC, *shlex.split(line)],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def run_up_to(stage):
    for line in list(STAGES.values())[: list(STAGES).index(stage)]:
        voxfc(line)


def kill_at_each(line, points):
    """Leave in ../killed-K what a kill before the K-th rename would, with that file half written.

    A killed process tidies nothing, so a copy made at that moment is the same. One run therefore
    serves every point.
    """
    renames = count(1)

    def copy(call, path):
        if call == "replace" and str(path).endswith(".tmp") and (point := next(renames)) in points:
            half = Path(shutil.copytree(".", f"../killed-{point}"), os.path.relpath(path))
            os.truncate(half, half.stat().st_size // 2)
            if point == max(points):
                os.kill(os.getpid(), signal.SIGKILL)

    assert watched(line, copy) == -signal.SIGKILL


def finished_work():
    return stamps("run/scans", "*.parquet") | stamps("run/fits", "*.parquet")


@pytest.mark.parametrize(
    ("stage", "points"),
    [
        ("extract", [1, 2, 3, 9, 17, 25]),
        ("estimate-cov", [1, 2, 5, 8, 9, 10, 11]),
        ("regress", [1, 2, 3, 8, 13, 14, 18, 19]),  # the last is that of analysis.json
        ("report", [1, 4]),
    ],
)
@pytest.mark.usefixtures("blank_figures")
def test_a_killed_stage_resumes_with_nothing_lost(cohort, original, monkeypatch, stage, points):
    run_up_to(stage)
    kill_at_each(STAGES[stage], points)
    for point in points:
        monkeypatch.chdir(cohort.parent / f"killed-{point}")
        kept = finished_work()
        assert stamps("run", ".*.tmp")
        assert not json.loads(voxfc("status run --json --verify").out)["complete"]
        voxfc(ANALYSE)
        if stage == "report":
            assert Path(voxfc("report run").out.strip()).read_text().rstrip().endswith("</html>")
        assert finished_work().items() >= kept.items()
        assert not stamps("run", ".*.tmp")
        assert same_results("run", original / "run")


@pytest.mark.parametrize("how", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_stops_the_workers_too_and_the_run_resumes(cohort, original, how):
    process = start(
        f"{ANALYSE} --jobs 2",
        start_new_session=True,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # background jobs ignore it
    )
    while not finished_work() and process.poll() is None:
        time.sleep(0.01)
    (os.killpg if how == signal.SIGINT else os.kill)(process.pid, how)
    err = process.communicate(timeout=120)[1]  # returns once every worker has closed the pipe
    if how == signal.SIGINT:
        assert process.returncode == 130
        assert has(err, "Interrupted. Finished work is kept")
        assert "Traceback" not in err
    kept = finished_work()
    voxfc(ANALYSE)
    assert finished_work().items() >= kept.items()
    assert same_results("run", original / "run")


@pytest.mark.parametrize("stage", STAGES)
def test_a_full_disk_is_explained_and_the_run_resumes(cohort, original, stage):
    run_up_to(stage)
    process = start(
        STAGES[stage], preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (8000, 8000))
    )
    err = process.communicate()[1]
    assert process.returncode == 1
    assert has(err, "Could not write run/", "free space")
    assert "Traceback" not in err
    assert not stamps("run", ".*.tmp")
    voxfc(ANALYSE)
    assert same_results("run", original / "run")


def test_concurrent_and_duplicated_shards_equal_one_process(cohort, original):
    for stage in (EXTRACT, "estimate-cov run"):
        tasks = [start(f"{stage} --shard {k}/3") for k in (1, 2, 2, 3)]
        for task in tasks:
            err = task.communicate()[1]
            assert task.returncode == 0, err
    assert not Path("run/covariance.parquet").exists()
    voxfc(REGRESS)
    assert Path("run/covariance.parquet").exists()
    assert same_results("run", original / "run")


@pytest.mark.parametrize("harm", ["cut", "flipped"])
@pytest.mark.parametrize(
    "pattern",
    [
        "run.json",
        "covariance.json",
        "covariance.parquet",
        "parcels/*",
        "scans/*",
        "summaries/*/*",
        "fits/*/*",
        "pairs/*/*",
        "results/default/coefficients.parquet",
        "results/default/analysis.json",
    ],
)
def test_a_damaged_artifact_is_never_used(finished, original, pattern, harm):
    later = {
        "scans/*": ["fits", "pairs", "results"],
        "summaries/*/*": ["results"],
        "fits/*/*": ["pairs", "results"],
        "pairs/*/*": ["results"],
    }
    for folder in later.get(pattern, []):  # so that the damaged file has to be read
        shutil.rmtree(f"run/{folder}")
    path = min(Path("run").glob(pattern))
    content = bytearray(path.read_bytes())
    content[len(content) // 4] ^= 0x04
    path.write_bytes(content[:-20] if harm == "cut" else content)
    first = voxfc(ANALYSE, code=None)
    if first.code:
        assert has(first.err, str(path), "damaged", "Run `voxfc")
        voxfc(ANALYSE)
    assert path.read_bytes() != content
    assert same_results("run", original / "run")


def test_status_finds_damage_when_asked_and_its_command_mends_it(finished):
    path = min(Path("run/scans").iterdir())
    path.write_bytes(path.read_bytes()[:2000] + bytes(8) + path.read_bytes()[2008:])
    part = status("run", "--verify")["extract"]
    assert part["damaged"] == 1
    assert has(voxfc(part["command"].removeprefix("voxfc")).err, "1 scan extracted")


def test_only_a_call_that_does_a_whole_stage_sweeps_and_only_the_runs_own_folders(finished):
    left = [Path(folder, ".00000000.1.00000000.tmp") for folder in ("run/scans", "run/mine")]
    for path in left:
        path.parent.mkdir(exist_ok=True)
        path.touch()
        os.utime(path, (0, 0))
    voxfc(EXTRACT, "--shard", "1/2")
    voxfc("estimate-cov run --shard 1/2")
    assert [path.exists() for path in left] == [True, True]
    voxfc(ANALYSE)
    assert [path.exists() for path in left] == [False, True]
