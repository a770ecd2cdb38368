"""--repeated and --cluster from the command line, the config and Python."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from diff_diff.linalg import compute_robust_vcov
from formulaic import model_matrix
from scipy import stats

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    QUICK,
    edit_manifest,
    has,
    replace_in,
    same_results,
    status,
    table,
    voxfc,
)
from voxfc_cli import api

GROWTH = "diagnosis[T.autism]:years"


@pytest.fixture(scope="module")
def _both(tmp_path_factory):
    folder = tmp_path_factory.mktemp("both")
    sizes = "--participants 48 --sites 2 --volumes 50 --effect 1"
    voxfc(f"simulate {sizes} --visits 3 --drop-out 0.2 --family-size 2 --out", folder)
    with (folder / "config.toml").open("a") as config:
        config.write("bootstrap = 50\npermutations = 100\n")
    voxfc("run --stage extract --stage estimate-cov --stage regress", folder / "config.toml")
    return folder


@pytest.fixture
def siblings(_both, tmp_path, monkeypatch):
    """Work in a copy of an analysed cohort: 24 pairs of siblings, with up to three visits."""
    monkeypatch.chdir(shutil.copytree(_both, tmp_path / "cohort"))
    return pd.read_csv("manifest.csv")


def regress(formula, flags, code=0):
    quick = "--permutations 100" if "--bootstrap" in flags else QUICK
    line = f"regress run --formula '{formula}' {quick} --method roi-mean --pair 1:2 --overwrite"
    return voxfc(f"{line} {flags}", code=code)


def saved_rows(manifest):
    rows = table("participants").query("roi_a == 1 and roi_b == 2")
    rows = rows.astype({"participant_id": str, "repeated": str})
    rows = rows.assign(visit=rows.repeated, z=2 * np.arctanh(rows.roi_mean_r.astype(float)))
    return rows.merge(manifest, on=["participant_id", "visit"], validate="1:1")


def test_sherlock_gives_the_paired_t_test_and_its_effect_fades_with_distance(here, data, schaefer):
    regions = "--roi 77 --roi 186"
    voxfc(f"extract --atlas {schaefer} {regions} --out run", data / "sherlock" / "paired.csv")
    shown = voxfc(
        "regress run --formula task --repeated task --method roi-mean --method noise-matched"
    )
    assert has(shown.out, "17 participants, 34 rows, 17 clusters", "No evidence of a difference")
    found = table().query("not primary").set_index("term").loc["task[T.recall]"]
    r = table("participants").pivot(index="participant_id", columns="repeated", values="roi_mean_r")
    wanted = stats.ttest_rel(np.arctanh(r.recall), np.arctanh(r.movie))
    assert wanted.pvalue == pytest.approx(0.0084, abs=5e-5)
    assert found.estimate == pytest.approx(0.3807, abs=5e-5)
    assert found.se == pytest.approx(0.1268, rel=3 / np.sqrt(2 * 1000))
    assert 1 / found.df == pytest.approx(1 / 16 + 1 / 999)
    profile = table("profile")
    assert profile.min_distance.tolist() == [0, 6, 9, 12]
    np.testing.assert_allclose(profile.estimate, [0.381, 0.211, 0.021, -0.055], atol=5e-4)
    np.testing.assert_allclose(profile.se, [0.127, 0.077, 0.059, 0.062], rtol=3 / np.sqrt(2 * 1000))
    assert table().query("primary").reliability.iloc[0] == pytest.approx(0.8678, abs=5e-5)


def test_every_method_finds_the_planted_growth_and_counts_its_units(siblings):
    found = table().query("term == @GROWTH").set_index(["roi_a", "roi_b", "method"])
    assert set(zip(found.n, found.n_clusters, strict=True)) == {(len(siblings), 24)}
    assert found.p_fwer.notna().all()
    for pair, truth in (((1, 2), 0.5), ((3, 4), -0.5)):
        assert (np.sign(found.estimate[pair]) == np.sign(truth)).all()
        own = found.loc[(*pair, "latent")]
        assert abs(own.estimate - truth) < 3 * own.se < 1


def test_within_terms_are_fixed_effects_with_cr2_errors_by_family(siblings):
    voxfc("estimate-cov run --group-by none --overwrite")  # so that all families are drawn alike
    regress("diagnosis * years", "--repeated visit --cluster family_id --bootstrap 20000")
    rows, found = saved_rows(siblings), table().set_index("term").loc[["years", GROWTH]]
    rows["growth"] = rows.years * (rows.diagnosis == "autism")
    columns = rows[["years", "growth", "z"]]
    within = (columns - columns.groupby(rows.participant_id).transform("mean")).to_numpy()
    x, z = within[:, :2], within[:, 2]
    beta = np.linalg.lstsq(x, z, rcond=None)[0]
    covariance, df = compute_robust_vcov(
        x, z - x @ beta, rows.family_id.to_numpy(str), vcov_type="hc2_bm", return_dof=True
    )
    np.testing.assert_allclose(found.estimate, beta, atol=1e-5)
    np.testing.assert_allclose(found.se, np.sqrt(np.diag(covariance)), rtol=0.06)
    np.testing.assert_allclose(found.df, df, rtol=0.1)


def test_contrasts_and_joint_tests_use_the_clusters(siblings):
    regress("visit", "--repeated visit --bootstrap 5000")
    rows = saved_rows(siblings)
    x = model_matrix("visit + participant_id", rows).to_numpy(float)
    beta = np.linalg.lstsq(x, rows.z, rcond=None)[0]
    np.testing.assert_allclose(
        np.abs(table("contrasts").estimate), np.abs([*beta[1:3], beta[2] - beta[1]]), atol=1e-5
    )
    assert table("contrasts").df.between(25, 47).all()
    assert table("joint_tests").df.between(25, 47).all()


def test_a_term_for_the_family_compares_siblings_as_a_paired_t_test(siblings):
    first = siblings[siblings.run == 1].assign(elder=[0, 1] * 24, site="one")
    first.to_csv("manifest.csv", index=False)
    voxfc(EXTRACT)
    regress("elder + C(family_id)", "--cluster family_id --bootstrap 20000")
    r = table("participants").sort_values("participant_id").roi_mean_r.to_numpy(float)
    found, wanted = (
        table().set_index("term").loc["elder"],
        stats.ttest_rel(*np.arctanh([r[1::2], r[::2]])),
    )
    assert found.estimate / found.se == pytest.approx(wanted.statistic, rel=0.02)
    assert found.df == pytest.approx(23, abs=0.05)


def test_visits_are_in_their_order_with_the_baseline_as_reference(siblings):
    names = {"visit1": "Baseline", "visit2": "6 months", "visit3": "12 months"}
    edit_manifest(lambda frame: frame.replace(names))
    regress("visit", "--repeated visit")
    assert table().term.tolist() == ["Intercept", "visit[T.6 months]", "visit[T.12 months]"]


def test_flags_config_and_python_agree(siblings):
    shutil.copytree("run", "other")
    settings = {"repeated": "visit", "cluster": "family_id", "bootstrap": 50, "permutations": 100}
    shutil.rmtree("other/results")
    api.regress("other", formula="diagnosis * years + age + sex + site", **settings)
    assert same_results("run", "other")
    assert status()["regress"]["done"] == 1
    edit_manifest(lambda frame: frame.replace({"family-0001": "family-0003"}))
    assert status()["regress"]["stale"] == 1
    assert has(voxfc(ANALYSE).out, "23 clusters")


def test_runs_of_one_visit_are_averaged(siblings):
    before = table("participants").query("roi_b == 2").set_index(["participant_id", "repeated"])
    edit_manifest(lambda frame: frame.replace({"visit3": "visit2"}))
    voxfc("regress run --formula visit --repeated visit --overwrite", *QUICK.split())
    after = table("participants").query("roi_b == 2").set_index(["participant_id", "repeated"])
    assert set(table().n) == {(siblings.visit != "visit3").sum()}
    person = siblings.participant_id[siblings.visit == "visit3"].iloc[0]
    for name in ("y", "c"):
        assert after[name][person, "visit2"] == pytest.approx(before[name][person][1:].mean(), 1e-4)


@pytest.mark.parametrize("key", ["visit", "session_id"])
def test_covariates_that_change_come_from_a_second_table(siblings, key):
    regress("diagnosis * years", "--repeated visit")
    wanted = table()
    extra = siblings.assign(session_id="ses-" + siblings.run.astype(str), time=siblings.years)
    extra[["participant_id", key, "time"]][::-1].to_csv("visits.tsv", sep="\t", index=False)
    regress("diagnosis * time", f"--repeated {key} --covariates visits.tsv")
    np.testing.assert_allclose(table()[["estimate", "se"]], wanted[["estimate", "se"]])


def test_a_row_with_a_missing_value_is_named_and_the_rest_of_the_person_kept(siblings):
    row = siblings.index[siblings.visit == "visit3"][0]
    edit_manifest(lambda frame: frame.assign(years=frame.years.mask(frame.index == row, "")))
    shown = regress("years", "--repeated visit")
    assert has(shown.err, f"Left out (missing years): {siblings.participant_id[row]} (3)")
    assert has(shown.out, f"48 participants, {len(siblings) - 1} rows, 48 clusters")


def test_without_the_flags_runs_are_averaged_and_both_flags_are_named(siblings):
    shown = regress("diagnosis + years", "")
    assert has(shown.err, "add --repeated years", "Add --cluster family_id")
    assert set(table().n) == set(table().n_clusters) == {48}
    assert has(regress("visit", "", code=2).err, "differs between the runs", "--repeated visit")
    assert "--cluster" not in regress("years", "--repeated visit --cluster family_id").err


@pytest.mark.parametrize(
    ("change", "formula", "flags", "code", "message"),
    [
        ({}, "years", "--repeated vist", 2, "Did you mean 'visit'?"),
        ({}, "age", "--cluster family", 2, "Did you mean 'family_id'?"),
        ({}, "age", "--cluster site", 2, "2 clusters of 'site'. That is too few clusters"),
        ({}, "age", "--cluster visit", 2, "use --repeated visit"),
        ({}, "age", "--cluster family_id --method full-mle", 2, "Use latent"),
        ({}, "age", "--repeated sex", 0, "--repeated keeps nothing apart"),
        ({}, "age", "--cluster participant_id", 0, "--cluster joins nobody"),
        ({"family_id": {"family-0002": ""}}, "age", "--cluster family_id", 2, "sub-0003, sub-0004"),
        ({"family_id": {"family-0002": "n/a"}}, "age", "--cluster family_id", 2, "id of their own"),
        ({"family_id": {r"-00.": "-"}}, "age", "--cluster family_id", 0, "only 10 clusters"),
        ({"family_id": {r".*-001.": "0"}}, "age", "--cluster family_id", 0, "20 participants have"),
        ({}, "age + rare", "--cluster family_id", 0, "rare[T.True] (on family-0005)"),
        ({}, "age + years + now", "--repeated visit", 2, "now"),
        ({}, "years + older", "--repeated visit", 0, "compare different people"),
    ],
)
def test_a_doubtful_design_is_explained(siblings, change, formula, flags, code, message):
    siblings["rare"] = (siblings.family_id == "family-0005").map({True: "True", False: "Else"})
    siblings["now"], siblings["older"] = (
        siblings.age + siblings.years,
        siblings.age + siblings.years,
    )
    siblings.replace(change, regex=True).to_csv("manifest.csv", index=False)
    assert has(regress(formula, flags, code).err, message)


def test_the_report_describes_the_design_and_draws_each_person(siblings):
    edit_manifest(lambda frame: frame.replace({"visit1": "<b>$x^$"}))
    regress("diagnosis * visit", "--repeated visit --cluster family_id")
    voxfc("report run")
    page = Path("run/results/default/report.html").read_text()
    assert has(
        page, f"48 participants, {len(siblings)} rows, 24 clusters", "thin line is one person"
    )
    assert has(page, "shared a value of family_id", "Mundlak", "CR2", "sign flips", "&lt;b&gt;$x^$")
    assert "<b>$" not in page
    lines = table("paired").groupby("term", observed=True).size()
    assert lines.tolist() == [len(siblings)] * 4


def test_the_terminal_shows_the_terms_within_people_first(siblings):
    shown = voxfc(ANALYSE).out
    assert shown.index(f"{GROWTH}: ") < shown.index("age: ")


def test_check_sees_a_missing_cluster_before_any_work(siblings):
    shutil.rmtree("run")
    replace_in("manifest.csv", "family-0007", "")
    shown = voxfc("check config.toml", code=2)
    assert has(shown.out + shown.err, "'family_id' is missing for sub-0013, sub-0014")
    assert not Path("run").exists()


def test_bids_sessions_need_no_column(siblings):
    regress("years", "--repeated visit")
    wanted = table()
    edit_manifest(lambda frame: frame.drop(columns="visit"))
    voxfc(EXTRACT)
    regress("years", "--repeated session")
    np.testing.assert_allclose(table()[["estimate", "se"]], wanted[["estimate", "se"]])
