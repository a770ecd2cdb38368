from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from statsmodels.stats.multitest import multipletests

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    QUICK,
    REGRESS,
    edit_image,
    edit_manifest,
    has,
    same_results,
    stamps,
    table,
    voxfc,
)

KEYS = ["roi_a", "roi_b", "method", "term"]


def test_the_promised_files_and_columns_are_there(finished):
    fits = pd.read_parquet("run/covariance.parquet")
    parameters = ["lambda2", "sigma2", "tau2", "psi_mm", "phi"]
    assert {"group", "roi", "roi_name", "n_participants", "n_voxels", "loglik", "status"} < {*fits}
    assert {*parameters, *(f"{name}_se" for name in parameters)} < {*fits}
    numbers = ["estimate", "se", "df", "ci_low", "ci_high", "p", "q", "p_fwer", "n"]
    found = table()
    assert {*KEYS, *numbers, "roi_a_name", "roi_b_name", "status"} < {*found}
    assert found.n_clusters.equals(found.n)
    assert found.reliability.notna().equals(found.method.isin(["noise-matched", "disattenuated"]))
    assert found.min_distance.notna().equals(found.reliability.notna())
    assert len(found) == 6 * 5 * 5
    text = pd.read_csv("run/results/default/coefficients.tsv", sep="\t")
    pd.testing.assert_frame_equal(text[KEYS + numbers], found[KEYS + numbers], check_dtype=False)


def test_the_terminal_shows_references_sizes_and_the_truth(finished):
    shown = voxfc(ANALYSE)
    assert has(shown.err, "diagnosis: control 12 (reference), autism 12")
    assert has(shown.out, "1:2 Cube_1 – Cube_2", "truth", "latent", "voxel", "roi-mean")


def test_roi_mean_is_least_squares_on_correlations_taken_from_the_images(finished):
    people, atlas = pd.read_csv("manifest.csv"), nib.load("atlas.nii.gz").get_fdata()
    scans = [nib.load(path).get_fdata()[..., 10:] for path in people.bold]
    r = [np.corrcoef(*(scan[atlas == k].mean(axis=0) for k in (1, 2)))[0, 1] for scan in scans]
    people["z"], people["autism"] = 2 * np.arctanh(r), (people.diagnosis == "autism") * 1
    expected = smf.ols("z ~ autism + age + sex + site", people).fit().params
    found = table().query("roi_b == 2 and method == 'roi-mean'").set_index("term").estimate
    found = found.rename({"diagnosis[T.autism]": "autism"})
    np.testing.assert_allclose(found[expected.index], expected, atol=1e-5)


def test_q_is_within_a_method_and_term_and_p_fwer_needs_variation_within_sites(finished):
    for (_, term), rows in table().dropna(subset="p").groupby(["method", "term"]):
        np.testing.assert_allclose(rows.q, multipletests(rows.p, method="fdr_bh")[1])
        assert not (rows.p_fwer < rows.p).any()
        assert rows.p_fwer.isna().all() == term.startswith(("Intercept", "site"))


def test_all_pairs_equal_one_pair(here):
    voxfc("simulate --participants 60 --sites 2 --volumes 40 --regions 12 --out .")
    voxfc(EXTRACT)
    voxfc("estimate-cov run")
    precise = REGRESS.replace("--bootstrap 50", "--bootstrap 2000")
    voxfc(precise, "--save-y", "3:4")
    voxfc(precise, "--pair", "cube_4:3", "--name", "one")
    every, one = table().query("roi_a == 3 and roi_b == 4"), table(results="one")
    np.testing.assert_allclose(every[["estimate", "df"]], one[["estimate", "df"]], atol=1e-6)
    own = [table("participants", results=name).y for name in ("default", "one")]
    np.testing.assert_allclose(*own, atol=1e-6)
    np.testing.assert_allclose(every.se, one.se, rtol=0.1)
    records = [Path(f"run/results/{name}/analysis.json").read_text() for name in ("default", "one")]
    assert '"linearised"' in records[0]
    assert '"refitted"' in records[1]


def test_results_do_not_depend_on_how_the_pairs_are_divided(here, monkeypatch):
    voxfc("simulate --participants 16 --sites 1 --volumes 30 --regions 26 --out .")
    voxfc(EXTRACT)
    Path("n.csv").write_text("label,network\n" + "".join(f"{k},{k % 3}\n" for k in range(1, 27)))
    words = f"regress run --formula diagnosis --method disattenuated --method roi-mean {QUICK}"
    voxfc(words, "--networks=n.csv")
    monkeypatch.setattr("voxfc_cli.glm.passes.MOST_PAIRS", 64)
    voxfc(words, "--networks=n.csv", "--name=divided")
    assert table().p_fwer.notna().sum() > 256
    for name in ("coefficients", "networks", "components", "component_edges", "omnibus"):
        pd.testing.assert_frame_equal(table(name, results="divided"), table(name), rtol=1e-9)


def test_results_depend_on_neither_row_order_nor_jobs(cohort, original):
    edit_manifest(lambda frame: frame.iloc[::-1, ::-1])
    voxfc(ANALYSE, "--jobs", 2)
    assert same_results("run", original / "run")


def test_another_formula_reuses_the_pair_statistics(finished):
    before = stamps("run/pairs")
    assert has(
        voxfc(f"regress run --formula age --name age {QUICK}").err, "reusing", "no site term"
    )
    assert stamps("run/pairs") == before
    assert has(voxfc("regress run --formula sex --name age", code=2).err, "--overwrite", "--name")


def test_the_comparators_agree_with_latent(finished):
    methods = "--method latent --method univariate --method full-mle"
    voxfc(f"regress run --formula diagnosis --pair 1:2 {methods} {QUICK} --name more")
    rows = table(results="more").query("term != 'Intercept'").set_index("method")
    assert rows.se.notna().all()
    assert (abs(rows.estimate - rows.estimate["latent"]) < 2 * rows.se).all()
    assert rows.se_analytic.notna()["univariate"]


def test_plug_in_changes_only_the_errors_of_latent(finished):
    voxfc(REGRESS, "--plug-in", "--name", "paper")
    carried, plugged = table(), table(results="paper")
    np.testing.assert_allclose(carried.estimate, plugged.estimate)
    moved = (carried.se - plugged.se).abs() > 1e-9
    assert set(carried.method[moved]) == {"latent"}


def test_contrasts_joint_tests_and_fitted_levels(finished):
    edit_manifest(lambda frame: frame.assign(arm=["a", "b", "c"] * 8))
    voxfc(f"regress run --formula arm --pair 1:2 --method roi-mean {QUICK} --name arm")
    voxfc(
        f"regress run --formula arm --pair 1:2 --method roi-mean {QUICK} --name b --reference arm=b"
    )
    contrast = table("contrasts", results="arm").set_index("contrast").loc["c - b"]
    direct = table(results="b").set_index("term").loc["arm[T.c]"]
    for column in ("estimate", "se", "df", "p"):
        assert contrast[column] == pytest.approx(direct[column], rel=1e-6)
    own = table("participants", results="arm").sort_values("participant_id")
    means = np.tanh(np.arctanh(own.roi_mean_r).groupby(np.arange(24) % 3).mean())
    fitted = table("fitted", results="arm")
    np.testing.assert_allclose(fitted.correlation, means)
    assert ((fitted.ci_low < fitted.correlation) & (fitted.correlation < fitted.ci_high)).all()
    joint = [table("joint_tests", results=name) for name in ("arm", "b")]
    assert joint[0].df_num.tolist() == [2]
    assert joint[0].p[0] == pytest.approx(joint[1].p[0], rel=1e-6)


def test_matrices_are_labelled_and_symmetric(finished):
    path = "run/results/default/matrices/voxel_diagnosis_T_autism_estimate.tsv"
    matrix = pd.read_csv(path, sep="\t", index_col=0)
    assert list(matrix.index) == list(matrix.columns) == [f"Cube_{k}" for k in range(1, 5)]
    for row in table().query("method == 'voxel' and term == 'diagnosis[T.autism]'").itertuples():
        both = (
            matrix.loc[row.roi_a_name, row.roi_b_name],
            matrix.loc[row.roi_b_name, row.roi_a_name],
        )
        assert both == pytest.approx([row.estimate] * 2)


def test_a_noisier_group_brings_the_homogeneity_warning(cohort):
    rng = np.random.default_rng(0)
    for path in pd.read_csv("manifest.csv").query("diagnosis == 'autism'").bold:
        edit_image(path, lambda values, affine: (values + rng.normal(0, 10, values.shape), affine))
    assert has(
        voxfc(ANALYSE).err, "Regional homogeneity moves with diagnosis[T.autism] in 4 regions"
    )
    marked = "homogeneity_warning and term == 'diagnosis[T.autism]'"
    assert table().query(marked).method.tolist() == ["latent", "voxel", "roi-mean"] * 6
    voxfc("estimate-cov run --group-by diagnosis --overwrite")
    voxfc(REGRESS)
    assert table().query(marked).method.tolist() == ["voxel", "roi-mean"] * 6


@pytest.mark.parametrize(
    ("flags", "groups"),
    [
        ("--group-by none", 1),
        ("--group-by Diagnosis", 2),
        ("--signal corrected", 2),
        ("--group-by participant", 24),
        ("--group-by participant --signal shrunk", 24),
    ],
)
def test_every_grouping_gives_an_answer(finished, flags, groups):
    assert has(voxfc(f"estimate-cov run {flags}", code=2).err, "--overwrite")
    voxfc(f"estimate-cov run {flags} --roi 1 --roi 2 --overwrite")
    assert len(pd.read_parquet("run/covariance.parquet")) == 2 * groups
    voxfc(f"regress run --formula diagnosis --pair 1:2 {QUICK} --overwrite")
    found = table().query("method == 'latent'").iloc[1]
    assert abs(found.estimate - 1.5) < 3 * found.se < 1.5


def test_runs_of_one_person_are_weighted_by_their_volumes_and_counted_once(cohort):
    edit_image("scans/sub-0005_bold.nii.gz", lambda values, affine: (values[..., :30], affine))
    voxfc(ANALYSE)
    apart = table("participants").query("roi_b == 2").set_index("participant_id")

    def merge(frame):
        frame["run"] = "1"
        frame.loc[4, ["participant_id", "run", "sex"]] = ["sub-0001", "2", frame.sex[0]]

    edit_manifest(merge)
    assert has(voxfc(ANALYSE).err, "so their mean is used", "add --repeated age")
    together = table("participants").query("roi_b == 2").set_index("participant_id")
    expected = np.average(apart.y[["sub-0001", "sub-0005"]], weights=[39, 19])
    assert together.y["sub-0001"] == pytest.approx(expected, abs=1e-5)
    assert set(table().n) == {23}


def test_a_seed_region_is_paired_with_every_other(finished):
    voxfc(REGRESS, "--seed-roi", "Cube_3", "--overwrite")
    assert set(zip(table().roi_a, table().roi_b, strict=True)) == {(1, 3), (2, 3), (3, 4)}


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--formula diagnsis", "Did you mean 'diagnosis'?"),
        ("--formula age --pair Cub_1:2", "Did you mean 'Cube_1'?"),
        ("--formula age --pair 1:1", "two different regions"),
        ("--formula age --method latnt", "--method cannot be 'latnt'"),
        ("--formula age --min-distance -1", "--min-distance cannot be '-1'"),
        ("--formula age --min-distance 600", "from 0 to 50 mm"),
        ("--formula age --min-distance nan", "--min-distance cannot be 'nan'"),
        ("--formula age --primary full-mle", "Add it with --method"),
        ("--formula age --name ../x", "--name cannot be"),
        ("--formula sex --reference sex=mal", "Did you mean 'male'?"),
    ],
)
def test_slips_are_explained_and_change_nothing(finished, flags, message):
    before = stamps()
    assert has(voxfc(f"regress run --overwrite {flags}", code=2).err, message)
    assert stamps() == before


def test_latent_is_held_against_the_methods_that_need_no_kernel(finished):
    wide = table().query("term == 'age'").pivot(index=KEYS[:2], columns="method", values="estimate")
    rows = table("agreement").query("term == 'age'").set_index("method")
    assert set(rows.index) == {"noise-matched", "disattenuated"}
    for method, row in rows.iterrows():
        latent, other = wide[["latent", method]].dropna().T.to_numpy()
        ratio = np.sqrt(np.mean(latent**2) / np.mean(other**2))
        wanted = len(latent), np.corrcoef(latent, other)[0, 1], ratio
        assert (row.n_edges, row.correlation, row.size_ratio) == pytest.approx(wanted)
    assert has(voxfc(REGRESS).out, "times disattenuated's in 6 pairs")
