"""A results folder is whole or absent, and what other people wrote is left alone."""

import json
import os
import shlex
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    QUICK,
    REGRESS,
    VOXFC,
    has,
    status,
    table,
    voxfc,
    watched,
)
from voxfc_cli.run.results import ResultsFolder

RESULTS = Path("run/results/default")
OTHER = f"regress run --method roi-mean --pair 1:2 {QUICK} --overwrite --formula"


def remains_of_kills(line, folder):
    """Return copies of this folder in each state that a kill during the command could leave.

    A killed process tidies nothing, so a copy made before a rename or deletion is the same.
    """
    states = []

    def copy(call, path):
        state = {file: file.stat().st_size for file in Path("run").rglob("*")}
        if state not in states:
            states.append(state)
            shutil.copytree(".", folder / f"{len(states):03d}")

    assert watched(line, copy) == 0
    return sorted(folder.iterdir())


def contents(folder=RESULTS):
    return {p.relative_to(folder).as_posix() for p in folder.rglob("*") if p.is_file()}


def listed():
    return {"analysis.json", *json.loads((RESULTS / "analysis.json").read_text())["files"]}


def test_a_kill_at_any_point_leaves_one_analysis_whole_or_none_and_loses_no_file(finished):
    voxfc(OTHER, "1")
    # Each further file adds three points.
    killable = f"{OTHER} '0 + age'".replace("--permutations 100", "--permutations 0")
    (RESULTS / "matrices/mine.txt").write_text("mine")
    seen = set()
    for remains in remains_of_kills(killable, finished.parent / "killed"):
        os.chdir(remains)
        seen.add(status()["regress"]["done"] if RESULTS.exists() else None)
        if RESULTS.exists():
            assert contents() == listed() | {"matrices/mine.txt"}
        voxfc(OTHER, "1")
        assert contents() == listed() | {"matrices/mine.txt"}
        assert os.listdir("run/results") == ["default"]
    assert seen == {1, None}


def test_writers_at_the_same_time_leave_the_whole_of_one_analysis(finished):
    (RESULTS / "mine.txt").write_text("mine")
    lines = [[VOXFC, *shlex.split(OTHER), formula] for formula in ("age", "sex", "site")]
    for task in [
        subprocess.Popen(w, stdout=subprocess.PIPE, stderr=subprocess.PIPE) for w in lines
    ]:
        assert b"Traceback" not in task.communicate()[1]
    assert contents() == listed() | {"mine.txt"}
    assert status()["regress"]["done"] == 1


@pytest.mark.parametrize("moment", ["before hiding the folder", "before bringing it back"])
@pytest.mark.parametrize(("formula", "code"), [("age", 2), ("site", 0)])
def test_a_writer_that_is_overtaken_succeeds_only_if_the_settings_are_the_same(
    finished, monkeypatch, moment, formula, code
):
    def rename(source, target, real=os.rename):
        folder = source if moment == "before hiding the folder" else target
        if Path(folder) == RESULTS and Path("theirs").exists():
            if RESULTS.exists():
                real(RESULTS / "mine.txt", "theirs/mine.txt")
                shutil.rmtree(RESULTS)
            real("theirs", RESULTS)
        real(source, target)

    voxfc(OTHER, "site", "--name", "theirs")
    os.rename("run/results/theirs", "theirs")
    Path("theirs/theirs.txt").write_text("theirs")
    (RESULTS / "mine.txt").write_text("mine")
    monkeypatch.setattr(os, "rename", rename)
    shown = voxfc(OTHER, formula, code=code).err
    assert ("another wrote" in shown) == (formula == "age")
    assert json.loads((RESULTS / "analysis.json").read_text())["settings"]["formula"] == "site"
    assert contents() == listed() | {"mine.txt", "theirs.txt"}
    assert os.listdir("run/results") == ["default"]
    assert status()["regress"]["done"] == 1


def test_of_two_first_writers_of_a_name_the_later_one_fails(finished, monkeypatch):
    def write(*arguments, real=ResultsFolder.write):
        monkeypatch.setattr(ResultsFolder, "write", real)
        voxfc(first, "site")
        real(*arguments)

    first = OTHER.replace("--overwrite", "--name new")
    monkeypatch.setattr(ResultsFolder, "write", write)
    assert has(voxfc(first, "age", code=2).err, "--formula was site, now age", "another --name")
    assert all(term.startswith(("site", "Intercept")) for term in table(results="new").term)


def test_the_folder_itself_is_kept_even_behind_a_link(finished):
    RESULTS.rename("elsewhere")
    RESULTS.symlink_to("../../elsewhere")
    before = os.stat("elsewhere").st_ino
    voxfc(OTHER, "age")
    assert RESULTS.is_symlink()
    assert os.stat("elsewhere").st_ino == before
    assert contents(Path("elsewhere")) == listed()


@pytest.mark.usefixtures("blank_figures")
def test_files_that_no_record_lists_are_put_away_and_never_deleted(finished):
    voxfc("report run")
    for name in ("analysis.json", "report.json"):
        (RESULTS / name).unlink()
    written = contents()
    (RESULTS / "mine.txt").write_text("mine")
    assert has(voxfc(OTHER.replace("--overwrite", ""), "age").err, "No record lists", "unlisted")
    put_away = contents() - listed() - {"mine.txt"}
    assert {name.partition("/")[0] for name in put_away} == {"unlisted", "unlisted-2"}
    assert {name.partition("/")[2] for name in put_away} == written
    assert (RESULTS / "mine.txt").exists()
    assert status()["regress"]["done"] == 1


@pytest.mark.usefixtures("blank_figures")
def test_a_users_copies_of_the_results_stay_where_they_are(finished):
    voxfc("report run")
    copies = {"kept.parquet": "coefficients.parquet", "figures/kept.png": "figures/coverage.png"}
    for name, source in copies.items():
        shutil.copy(RESULTS / source, RESULTS / name)
    assert [status()[stage]["done"] for stage in ("regress", "report")] == [1, 1]
    voxfc(OTHER, "age")
    assert contents() == listed() | set(copies)


def test_matrices_of_another_analysis_are_found_among_finished_results(finished, original):
    voxfc(OTHER, "age")
    shutil.copy(original / RESULTS / "matrices/latent_age_p.tsv", RESULTS / "matrices")
    assert has(status()["regress"]["problems"][0]["reason"], "another analysis", "latent_age_p")
    voxfc(OTHER, "age")
    assert contents() == listed() | {"unlisted/matrices/latent_age_p.tsv"}


@pytest.mark.usefixtures("blank_figures")
def test_an_edited_table_or_page_is_kept_beside_its_replacement(finished):
    voxfc("report run")
    for name, line in (("report.html", "report run"), ("coefficients.tsv", REGRESS)):
        with (RESULTS / name).open("a") as file:
            file.write("my remark")
        assert has(voxfc(line).err, f"kept as {name}.edited")
        assert (RESULTS / f"{name}.edited").read_text().endswith("my remark")
        assert "my remark" not in (RESULTS / name).read_text()


@pytest.mark.parametrize(
    "name",
    [
        *("run.json", "covariance.json", "covariance.parquet", "coverage.parquet"),
        *("results/default/analysis.json", "results/default/coefficients.tsv"),
        *("results/default/fitted.parquet", "results/default/matrices/latent_age_p.tsv"),
    ],
)
def test_no_stage_replaces_someone_elses_file_unless_told_to(cohort, name):
    path = Path("run", name)
    path.parent.mkdir(parents=True)
    pd.DataFrame({"a": [1]}).to_parquet(path) if "parquet" in name else path.write_text('{"a": 1}')
    content = path.read_bytes()
    assert has(voxfc(ANALYSE, code=2).err, str(path), "not written by voxfc", "--overwrite")
    assert path.read_bytes() == content
    voxfc(ANALYSE, "--overwrite")
    assert path.read_bytes() != content


@pytest.mark.parametrize("name", ["report.html", "report.json", "figures/coverage.png"])
@pytest.mark.usefixtures("blank_figures")
def test_nor_does_the_report(finished, name):
    (RESULTS / name).parent.mkdir(exist_ok=True)
    (RESULTS / name).write_text("mine")
    assert has(voxfc("report run", code=2).err, name, "Move it away")
    voxfc(OTHER, "age")
    assert (RESULTS / name).read_text() == "mine"


@pytest.mark.usefixtures("blank_figures")
def test_a_foreign_table_of_step_one_is_passed_by_where_there_are_no_fits(cohort):
    voxfc(EXTRACT)
    Path("run/covariance.parquet").write_text("mine")
    voxfc(OTHER, "age")
    voxfc("report run")
    assert Path("run/covariance.parquet").read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("simulate --participants 4 --out out", "out/truth.json"),
        ("simulate --participants 4 --out out", "out/scans/sub-0002_bold.nii.gz"),
        ("study n300 --replicates 2 --out out", "out/summary.tsv"),
        ("study n300 --replicates 2 --out out", "out/figures/group.png"),
        ("submit config.toml", "run/jobs/extract.sh"),
        ("manifest fmriprep prep --out new.csv", "new_excluded.tsv"),
    ],
)
def test_nor_does_any_other_command(cohort, line, name):
    for path in map(Path, (name, "prep/sub-1/func/sub-1_task-a_desc-preproc_bold.nii")):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    assert has(voxfc(line, code=2).err, name)
    assert Path(name).read_text() == "mine"


def test_simulate_replaces_only_the_file_that_is_missing(cohort):
    config = Path("config.toml").read_text()
    os.remove("labels.tsv")
    voxfc("simulate --participants 24 --sites 2 --volumes 50 --effect 1.5 --out .")
    assert Path("labels.tsv").exists()
    assert Path("config.toml").read_text() == config


def test_results_whose_files_became_links_are_still_voxfcs_own(finished):
    """As DataLad leaves them. The links are replaced, and what they lead to is not touched."""
    store = shutil.copytree(RESULTS, Path("annex").absolute())
    for name in (before := contents()):
        (RESULTS / name).unlink()
        (RESULTS / name).symlink_to(store / name)
    assert status()["regress"]["done"] == 1
    voxfc(OTHER, "age")
    assert contents() == listed()
    assert contents(store) == before
