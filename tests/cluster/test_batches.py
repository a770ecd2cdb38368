"""Shards, make and Slurm."""

import os
import shlex
import shutil
import subprocess
import sys
import time
from contextlib import nullcontext
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    has,
    make,
    replace_in,
    same_results,
    stamps,
    status,
    voxfc,
)
from voxfc_cli.cluster.shards import share_out
from voxfc_cli.cluster.slurm import sbatch
from voxfc_cli.errors import VoxfcError
from voxfc_cli.parallel import default_jobs, run_tasks

SLURM = "[slurm]\nextract = { tasks = 3 }\nestimate_cov = { tasks = 2 }\n"
AWKWARD = "it's $(touch made) é;.toml"


@pytest.fixture
def config(cohort):
    Path(AWKWARD).write_text(Path("config.toml").read_text() + SLURM)
    return cohort / AWKWARD


@given(st.lists(st.integers(1, 1000), max_size=40), st.integers(1, 9))
def test_shards_cover_the_work_once_and_are_balanced(costs, count):
    shards = share_out(list(range(len(costs))), costs, count)
    assert sorted(item for shard in shards for item in shard) == list(range(len(costs)))
    loads = [sum(costs[item] for item in shard) for shard in shards]
    assert max(loads) - min(loads) <= max(costs, default=0)


@pytest.mark.parametrize("shard", ["0/3", "4/3", "undefined/3", "/3", "2"])
def test_a_bad_shard_is_refused(cohort, shard):
    assert has(voxfc(EXTRACT, "--shard", shard, code=2).err, "--shard")
    assert not Path("run").exists()


def test_default_jobs_respect_the_allocation_and_affinity(monkeypatch):
    monkeypatch.delenv("NSLOTS")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert default_jobs() == 1
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "999")
    if hasattr(os, "sched_getaffinity"):
        allowed = os.sched_getaffinity(0)
        os.sched_setaffinity(0, [min(allowed)])
        found = default_jobs()
        os.sched_setaffinity(0, allowed)
        assert found == 1


def test_each_worker_has_one_blas_thread():
    def threads():
        import numpy  # noqa: F401
        from threadpoolctl import threadpool_info

        return {pool["num_threads"] for pool in threadpool_info()}

    assert list(run_tasks(threads, [(), ()], 2, "threads")) == [{1}, {1}]


def test_one_job_has_one_blas_thread_in_libraries_loaded_late():
    code = (
        "from threadpoolctl import threadpool_info\n"
        "from voxfc_cli.parallel import run_tasks\n"
        "def threads():\n"
        "    import scipy.linalg\n"
        "    return {pool['num_threads'] for pool in threadpool_info()}\n"
        "print(*run_tasks(threads, [()], 1, ''))"
    )
    free = {key: value for key, value in os.environ.items() if "THREADS" not in key}
    assert subprocess.check_output([sys.executable, "-c", code], env=free) == b"{1}\n"


def test_a_users_own_modules_shadow_nothing_in_jobs_or_workers(config):
    for name in ("signal", "select", "random"):
        Path(f"{name}.py").write_text("raise SystemExit('not the library')")
    config.write_text(config.read_text().replace("{ tasks = 3 }", "{ cpus = 2 }"))
    script = voxfc("submit --dry-run", config).out.split("#!/bin/bash")[1]
    subprocess.run(
        ["bash", "-c", script], env=os.environ | {"SLURM_ARRAY_TASK_ID": "1"}, check=True
    )
    assert status()["extract"]["done"] == 24


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        ("7;alpha", "7"),
        ("Welcome to login4\nQuota: 12 of 50\n7\nBye", "7"),
        ("Submitted batch job 7", "7"),
        ("The queue is closed", None),
    ],
)
def test_the_job_id_is_found_among_banners(here, monkeypatch, said, expected):
    Path("sbatch").write_text(f"#!/bin/sh\necho '{said}'\n")
    Path("sbatch").chmod(0o755)
    monkeypatch.setenv("PATH", str(here))
    with nullcontext() if expected else pytest.raises(VoxfcError, match="no job id"):
        assert sbatch(here / "job.sh", None) == expected


def test_a_run_folder_may_have_a_colon_in_its_name(cohort, original):
    replace_in("config.toml", 'out = "run"', 'out = "run-10:30"')
    voxfc(ANALYSE)
    assert same_results(cohort / "run-10:30", original / "run")


def test_workers_follow_the_callers_folder(here, monkeypatch):
    for folder in (here, here.parent):
        monkeypatch.chdir(folder)
        assert list(run_tasks(os.getcwd, [(), ()], 2, "folders")) == [str(folder)] * 2


def test_make_with_two_jobs_equals_one_process_and_then_does_nothing(config, original):
    said = make("-j2", "all", f"CONFIG={config}")
    assert said.count("12 scans extracted") == 2
    assert has(said, "shard 2/2 has fitted", "gathering 2 of 2 shards")
    assert same_results("run", original / "run")
    assert status()["report"]["done"] == 1
    before = stamps()
    make("all", f"CONFIG={config}")
    assert stamps() == before


def test_a_dry_run_prints_scripts_that_do_the_work(config, original):
    scripts = voxfc("submit --dry-run", config).out.split("#!/bin/bash")[1:]
    assert not Path("run").exists()
    assert has(scripts[0], "#SBATCH --array=1-3", '"${SLURM_ARRAY_TASK_ID}/3"')
    subprocess.run(
        ["bash", "-c", scripts[0]], env=os.environ | {"SLURM_ARRAY_TASK_ID": "2"}, check=True
    )
    assert status()["extract"]["done"] == 8
    assert not Path("made").exists()
    assert has(voxfc("submit --dry-run", config).out, "--array=1,3\n", '_ID}/3"')
    voxfc(ANALYSE)
    assert "--array" not in voxfc("submit --dry-run", config).out
    assert same_results("run", original / "run")


def test_submit_divides_regress_if_it_is_large_and_leaves_out_finished_shards(config, monkeypatch):
    voxfc("run config.toml --stage extract --stage estimate-cov")
    assert "--array" not in voxfc("submit --dry-run", config).out
    monkeypatch.setattr("voxfc_cli.stages.submit.SHARD_SIZE", 50)  # of 6 pairs × 24 people
    voxfc("run config.toml --stage regress --shard 2/3")
    array, last = voxfc("submit --dry-run", config).out.split("#!/bin/bash")[1:]
    assert has(array, "voxfc-regress-shards", "--array=1,3\n", '_ID}/3"')
    assert has(last, "--stage regress --stage report")
    config.write_text(config.read_text() + "regress = { tasks = 1 }\n")
    assert "--array" not in voxfc("submit --dry-run", config).out


def test_a_config_cannot_add_lines_to_a_job_script(config):
    replace_in(config, "[slurm]", '[slurm]\npartition = "a\\ntouch made"')
    assert has(voxfc("submit --dry-run", config, code=2).err, "slurm.partition")


def test_submit_without_slurm_says_so(config, monkeypatch):
    monkeypatch.setenv("PATH", "")
    assert has(voxfc("submit", config, code=2).err, "sbatch is not on PATH")


def wait_for_slurm():
    deadline = time.monotonic() + 300
    while subprocess.check_output(shlex.split("squeue --noheader")):
        assert time.monotonic() < deadline
        time.sleep(0.5)


@pytest.mark.slurm
def test_slurm_equals_one_process_and_resubmits_only_what_failed(config, original):
    assert Path(os.environ["SLURM_CONF"]).is_file()
    shutil.move("scans/sub-0002_bold.nii.gz", "aside")
    assert len(voxfc("submit", config).out.split()) == 3
    assert has(voxfc("submit", config, code=2).err, "still queued")
    wait_for_slurm()
    assert (status()["extract"]["failed"], status()["estimate-cov"]["done"]) == (1, 0)
    shutil.move("aside", "scans/sub-0002_bold.nii.gz")
    assert has(voxfc("submit", config).err, "shards 2.")
    wait_for_slurm()
    assert same_results("run", original / "run")
    assert has(voxfc("submit", config).err, "nothing to submit")


@pytest.mark.slurm
def test_slurm_redoes_only_the_shard_of_regress_that_was_cancelled(finished, original):
    shutil.rmtree("run/results")
    with Path("config.toml").open("a") as config:
        config.write("[slurm]\nregress = { tasks = 3 }\n")
    array, _ = voxfc("submit config.toml").out.split()
    subprocess.run(["scancel", f"{array}_3"], check=True)
    wait_for_slurm()
    assert [fault["item"] for fault in status()["shards"]["problems"]] == ["shard 3/3"]
    assert status()["regress"]["missing"] == 1
    before = stamps("run/jobs", "regress-shards-*.log")
    assert has(voxfc("submit config.toml").err, "regress-shards is job", "shards 3.")
    wait_for_slurm()
    assert len(stamps("run/jobs", "regress-shards-*.log")) == len(before) + 1
    assert has(next(Path("run/jobs").glob("regress-[0-9]*.log")).read_text(), "gathering 3 of 3")
    assert same_results("run", original / "run", 0)
