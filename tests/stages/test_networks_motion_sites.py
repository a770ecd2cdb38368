"""What `regress` adds for a reviewer, as a user meets it."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from benchmarks import abide_means
from tests.helpers import (
    ANALYSE,
    EXTRACT,
    QUICK,
    REGRESS,
    edit_header,
    edit_manifest,
    has,
    replace_in,
    status,
    table,
    voxfc,
)
from voxfc_cli import api
from voxfc_cli.analysis import networks as pooling

TERM = "diagnosis[T.autism]"
MEANS = f"regress run --method roi-mean {QUICK} --overwrite --formula"
RESULTS = Path("run/results/default")
LATER_TABLES = (
    *("significant", "regions", "networks", "components", "component_edges", "omnibus", "sites"),
    *("motion", "motion_effects", "motion_terms", "motion_people"),
)
MOTION = np.random.default_rng(0).uniform(0.05, 0.3, 24).round(3)


def record():
    return json.loads((RESULTS / "analysis.json").read_text())


def add_networks(*networks):
    labels = pd.read_csv("labels.tsv", sep="\t").assign(network=networks)
    labels.to_csv("labels.tsv", sep="\t", index=False)
    voxfc(EXTRACT)


def add_confounds():
    """Tables whose mean displacement is MOTION, with fMRIPrep's n/a in the first row."""
    for k, mean in enumerate(MOTION):
        values = ["n/a", *(mean * np.linspace(0.5, 1.5, 49))]
        pd.DataFrame({"framewise_displacement": values}).to_csv(f"c{k}.tsv", index=False)
    edit_manifest(lambda rows: rows.assign(confounds=[f"c{k}.tsv" for k in range(24)]))
    voxfc(EXTRACT)


def by_person(a, b):
    people = table("participants").query("roi_a == @a and roi_b == @b")
    rows = pd.read_csv("manifest.csv").merge(people[["participant_id", "roi_mean_r"]])
    return rows.assign(z=2 * np.arctanh(rows.roi_mean_r), autism=(rows.diagnosis == "autism") * 1)


def test_networks_come_by_default_and_a_region_without_one_is_listed(finished):
    assert not (RESULTS / "networks.tsv").exists()
    before = table()
    add_networks("=A", "=A", "B", "")
    assert has(status()["regress"]["problems"][0]["reason"], "the networks changed")
    shown = voxfc(REGRESS)
    assert has(shown.err, "No network is known for 1 region", "Cube_4 (4)")
    # The one significant pair of networks is a single edge, and so is not announced.
    assert has(shown.out, "0 network pairs", "NBS component", "omnibus p", "significant.tsv")
    pd.testing.assert_frame_equal(table(), before)
    assert table("regions").network.isna().tolist() == [False, False, False, True]
    found = table("networks").query("term == @TERM").set_index(["network_a", "network_b", "method"])
    for method, rows in before.query("term == @TERM").groupby("method"):
        edge = rows.set_index(["roi_a", "roi_b"]).estimate
        assert found.estimate["=A", "=A", method] == pytest.approx(edge[1, 2])
        assert found.estimate["=A", "B", method] == pytest.approx((edge[1, 3] + edge[2, 3]) / 2)
    assert found.n_edges.tolist() == [1] * 5 + [2] * 5
    assert (found.p <= found.p_fwer).all()
    assert "\n'=A\t" in (RESULTS / "networks.tsv").read_text()
    edges = table("component_edges").query("method == 'roi-mean' and term == @TERM")
    assert edges[["roi_a", "roi_b", "sign"]].to_numpy().tolist() == [[1, 2, 1], [3, 4, -1]]
    wanted = before.query("primary and (q < 0.05 or p_fwer < 0.05) and term != 'Intercept'")
    assert sorted(table("significant").p) == sorted(wanted[~wanted.term.str.contains("site")].p)


def test_a_table_of_networks_is_watched_and_moves_with_the_study(finished, monkeypatch):
    Path("yeo").write_text("name,network\nCube_1,A\nCube_2,A\nCube_3,B\nCube_4,B\n")
    assert has(voxfc(MEANS, "age", "--networks=yeo", code=2).err, "write ./yeo")
    api.regress("run", formula="age", method="roi-mean", networks=Path("yeo"), overwrite=True)
    monkeypatch.chdir(finished.rename(finished.with_name("moved")).parent)
    assert status("moved/run")["regress"]["done"] == 1
    replace_in("moved/yeo", "Cube_4,B", "Cube_4,A")
    assert has(status("moved/run")["regress"]["command"], "--networks moved/yeo")
    Path("moved/yeo").unlink()
    assert has(voxfc("status moved/run").out, "moved/yeo is not there")


def test_a_config_meets_faulty_networks_and_motion_before_any_work(cohort):
    config = Path("config.toml").read_text()
    for line, message in (("networks = 'n.tsv'", "does not exist"), ("motion = 'agee'", "'age'")):
        Path("config.toml").write_text(f"{config}{line}\n")
        assert has(voxfc(ANALYSE, code=2).err, message)
        assert has(voxfc("check config.toml", code=2).out, message)
    assert not Path("run").exists()


def test_nbs_gives_way_where_it_would_not_fit_in_memory(finished, monkeypatch):
    monkeypatch.setattr(pooling, "MAX_PASSING_EDGES", 1)
    assert has(voxfc(MEANS, "diagnosis").err, "no NBS components", "--nbs-threshold")
    assert table("omnibus").p.item() < 0.05
    assert not (RESULTS / "components.tsv").exists()


def test_motion_from_the_confounds_is_checked_modelled_and_kept_in_the_run(finished):
    add_confounds()
    for path in Path().glob("c*.tsv"):
        path.unlink()
    shutil.rmtree("scans")
    voxfc(MEANS, "diagnosis + site", "--method=disattenuated")
    people = table("motion_people").sort_values("participant_id")
    np.testing.assert_allclose(people.motion, MOTION)
    rows = by_person(1, 2).assign(fd=MOTION)
    rests = [smf.ols(f"{name} ~ autism + site", rows).fit().resid for name in ("z", "fd")]
    first = table("motion").query("method == 'roi-mean'").iloc[0]
    assert (first.qcfc, first.distance_mm) == pytest.approx((np.corrcoef(rests)[0, 1], 12))
    compared, without = table("motion_effects"), table().query("primary and term == @TERM")
    voxfc(MEANS, "diagnosis + site + mean_fd", "--method=disattenuated")
    adjusted = table().query("primary and term == @TERM")
    for side, direct in (("without", without), ("with", adjusted)):
        for name in ("estimate", "se", "q"):
            np.testing.assert_allclose(compared[f"{name}_{side}"], direct[name], rtol=1e-4)
    pd.testing.assert_frame_equal(table("motion_effects"), compared, rtol=1e-4)
    assert has(voxfc(MEANS, "diagnosis * mean_fd").err, f"'mean_fd' interacts with {TERM}")


def test_the_real_confounds_of_fmriprep_give_their_mean(data):
    from voxfc_cli.inputs.confounds.reading import mean_displacement

    tables = sorted(data.glob("fmriprep/**/*confounds*.tsv"))
    assert tables
    for path in tables:
        expected = pd.read_csv(path, sep="\t").framewise_displacement
        assert mean_displacement(path, len(expected)) == pytest.approx(expected.mean())
        assert mean_displacement(path, len(expected) + 1) is None


def test_an_effect_of_motion_alone_is_warned_of_and_goes_with_motion_in_the_model(here):
    voxfc(
        "simulate --participants 80 --sites 1 --volumes 90 --regions 6 --effect 0 --motion --out ."
    )
    voxfc(EXTRACT)
    assert has(voxfc(MEANS, "diagnosis").err, f"(mean_fd) differs with {TERM}", "'+ mean_fd'")
    both = table("motion_effects")
    assert (both.q_without < 0.05).sum() >= 12
    assert abs(both.estimate_with.mean()) < 0.25 * both.estimate_without.mean()
    assert record()["motion"]["qcfc"]["roi-mean"]["median"] > 5 * record()["motion"]["chance"]


def test_those_who_move_too_much_are_left_out_with_the_reason(finished):
    assert has(voxfc(MEANS, "age", "--max-mean-fd=0.2", code=2).err, "--motion")
    edit_manifest(lambda rows: rows.assign(FD=["", *MOTION[1:]]))
    assert has(voxfc(MEANS, "age", "--motion=fd", "--max-mean-fd=0.01", code=2).err, "nobody")
    shown = voxfc(MEANS, "age", "--motion=fd", "--max-mean-fd=0.25").err
    assert has(shown, "Left out (fd above --max-mean-fd 0.25)", "(fd unknown, with --max-mean-fd")
    gone = np.append(True, MOTION[1:] > 0.25)
    assert sorted(table("left_out").participant_id) == [*by_person(1, 2).participant_id[gone]]
    expected = smf.ols("z ~ age", by_person(1, 2)[~gone]).fit().params.age
    assert table().query("term == 'age'").estimate.iloc[0] == pytest.approx(expected)
    assert has(voxfc(MEANS, "age", "--motion=fd").err, "motion of sub-0001 is unknown")
    assert (table().n.min(), table("motion_effects").n.max()) == (24, 23)
    edit_manifest(lambda rows: rows.assign(FD=MOTION))
    assert has(status()["regress"]["problems"][0]["reason"], "head motion changed")


@pytest.mark.parametrize(
    ("values", "message"),
    [("0.1", "does not vary"), (["high", *MOTION[1:]], "'high'"), ("", "is empty")],
)
def test_a_faulty_column_of_motion_that_nobody_named_stops_nothing(finished, values, message):
    edit_manifest(lambda rows: rows.assign(mean_fd=values))
    assert has(voxfc(MEANS, "age").err, "Head motion was not checked", message)
    assert not (RESULTS / "motion.tsv").exists()


def test_each_site_has_its_effect_or_says_why_not(finished):
    def change(rows):
        rows.loc[rows.diagnosis.eq("control") & (rows.index > 15), "site"] = "only controls"

    edit_manifest(change)
    voxfc(MEANS, "diagnosis + site", "--pair=1:2")
    found, rows = table("sites").set_index("site"), by_person(1, 2)
    assert found.n.to_dict() == rows.site.value_counts().to_dict()
    assert has(found.message["only controls"], "This site cannot estimate", "does not vary")
    assert np.isnan(found.estimate["only controls"])
    for site in ("site1", "site2"):
        within = smf.ols("z ~ autism", rows[rows.site == site]).fit()
        others = smf.ols("z ~ autism + site", rows[rows.site != site]).fit()
        assert found.estimate[site] == pytest.approx(within.params.autism)
        assert found.estimate_without[site] == pytest.approx(others.params.autism)
    q = found.estimate.diff().site2 ** 2 / (found.se**2).sum()
    assert found.i2.tolist() == pytest.approx([max(0, 1 - 1 / q)] * 3)
    assert has(Path(voxfc("report run").out.strip()).read_text(), "only controls: This site cannot")


def test_visits_get_networks_motion_and_sites_too(here):
    visits = "--visits 2 --drop-out 0.2"
    voxfc(f"simulate --participants 24 --sites 2 --volumes 40 {visits} --motion --out .")
    add_networks("A", "A", "B", "B")
    line = "diagnosis + years", "--repeated=visit", "--method=disattenuated"
    voxfc(MEANS, *line)
    compared = table("motion_effects").query("term == 'years'")
    own = table().query("term == 'years' and roi_b == 2")
    within = table("networks").query("term == 'years' and network_b == 'A'")
    np.testing.assert_allclose(within[["estimate", "se", "p"]], own[["estimate", "se", "p"]])
    assert table("sites").query("term == 'years'").se.notna().all()
    voxfc(MEANS, f"{line[0]} + mean_fd", *line[1:])
    direct = table().query("primary and term == 'years'")
    np.testing.assert_allclose(compared[["estimate_with", "se_with"]], direct[["estimate", "se"]])


@pytest.mark.usefixtures("blank_figures")
def test_earlier_results_stay_done_and_gain_the_new_tables_when_asked_again(finished):
    add_confounds()
    add_networks("A", "A", "B", "B")
    for path in Path("run/scans").iterdir():
        edit_header(path, lambda header: header.pop("mean_fd"))
    edit_header("run/run.json", lambda header: header.pop("label_columns"))

    def change(header):
        del header["used"]
        for name in [k for k in header["files"] if Path(k).stem in LATER_TABLES]:
            del header["files"][name]
            (RESULTS / name).unlink()

    edit_header(RESULTS / "analysis.json", change)
    (RESULTS / "sites.tsv").write_text("my own\n")
    assert status()["regress"]["done"] == 1
    assert has(Path(voxfc("report run").out.strip()).read_text(), "from before voxfc looked at")
    assert has(voxfc(REGRESS, code=2).err, "sites.tsv was not written by voxfc")
    (RESULTS / "sites.tsv").unlink()
    voxfc(REGRESS)
    np.testing.assert_allclose(sorted(table("motion_people").motion), sorted(MOTION))
    assert {f"{name}.tsv" for name in LATER_TABLES} <= record()["files"].keys()


def test_abides_diagnosis_effect_equals_numpy_on_the_real_means(data, here):
    abide_means.write_cohort(here, data, every=8)
    voxfc("manifest abide . --timeseries cc200 --strategy filt_noglobal --only-present")
    voxfc("extract manifest.csv --labels regions.tsv --discard 0 --out run")
    assert has(voxfc(MEANS, "diagnosis + age").err, "No network is known for 5 regions")
    rows, regions = pd.read_csv("manifest.csv"), table("regions")
    with np.load(data / "abide" / "roi_means_cc200_40.npz") as series:
        own = (regions.network == "Default").fillna(False).to_numpy(bool)
        r = [np.corrcoef(series[k].astype(float).T[own]) for k in rows.file_id]
    z = 2 * np.arctanh(np.array(r)[:, *np.triu_indices(own.sum(), 1)])
    fit = smf.ols("z ~ I(diagnosis == 'autism') + age", rows.assign(z=z.mean(axis=1))).fit()
    found = table("networks").query("term == @TERM and network_a == network_b == 'Default'")
    assert found.estimate.item() == pytest.approx(fit.params.iloc[1], abs=1e-6)
    assert found.se.item() == pytest.approx(fit.HC2_se.iloc[1], rel=0.3)
