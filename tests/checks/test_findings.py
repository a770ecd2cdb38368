"""The distance, `mean_fc` and the four checks, on a cohort in which each has something to catch."""

import json
import re
import shutil
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import pdist

from tests.helpers import has, save_image, status, table, voxfc
from voxfc_cli import api
from voxfc_cli.analysis.conclusion import conclusion
from voxfc_cli.results import CHECKS, Overview
from voxfc_cli.settings import RegressSettings

PEOPLE, VOLUMES, REGIONS = 30, 80, 20
AFFINE = np.diag([3.0, 3, 3, 1])
TERM = "group[T.b]"
QUICK = "--bootstrap 200 --permutations 50"
REGRESS = f"regress run --formula group --method noise-matched --method roi-mean {QUICK}"
TRUE, MOTION, NOISE = (1, 2), (3, 4), (5, 6)


def draw_scan(rng, atlas, in_b, mean_fd):
    """Pair 1:2 differs by group, 3:4 goes with motion, and 5:6 has wide local noise in group b."""
    signals = rng.standard_normal((REGIONS, VOLUMES))
    for (a, b), rho in ((TRUE, 0.6 * in_b), (MOTION, 2 * mean_fd), (NOISE, 0.8)):
        signals[b - 1] = rho * signals[a - 1] + np.sqrt(1 - rho**2) * signals[b - 1]
    values = signals[atlas - 1] + rng.standard_normal((*atlas.shape, VOLUMES))
    for label in NOISE if in_b else ():
        field = gaussian_filter(rng.standard_normal((6, 4, 4, VOLUMES)), (1.1, 1.1, 1.1, 0))
        values[atlas == label] += 2 * field.reshape(-1, VOLUMES) / field.std()
    return values.astype(np.float32)


@pytest.fixture(scope="module")
def _analysed(tmp_path_factory):
    rng, atlas = np.random.default_rng(0), np.ones((6, 4, 4 * REGIONS), dtype=np.int16)
    atlas += np.arange(4 * REGIONS, dtype=np.int16) // 4
    in_b = np.arange(PEOPLE) % 2
    people = pd.DataFrame({"participant_id": [f"p{k:02d}" for k in range(PEOPLE)]})
    people = people.assign(bold=people.participant_id + ".nii", group=np.where(in_b, "b", "a"))
    people["mean_fd"] = rng.uniform(0.02, 0.22, PEOPLE) + 0.2 * in_b
    with chdir(folder := tmp_path_factory.mktemp("findings")):
        save_image("atlas.nii", atlas, AFFINE)
        for row, own in zip(people.itertuples(), in_b, strict=True):
            save_image(row.bold, draw_scan(rng, atlas, own, row.mean_fd), AFFINE)
        people.to_csv("manifest.csv", index=False)
        voxfc("extract manifest.csv --atlas atlas.nii --discard 0 --out run")
        return folder, voxfc(REGRESS)


@pytest.fixture
def shown(_analysed, tmp_path, monkeypatch):
    """Work in a copy of the analysed cohort, and return what `regress` printed."""
    monkeypatch.chdir(shutil.copytree(_analysed[0], tmp_path / "cohort"))
    return _analysed[1]


def of_term(name="coefficients", results="default"):
    rows = table(name, results=results)
    return rows[(rows.term == TERM) & rows.get("primary", True)].set_index(["roi_a", "roi_b"])


def correlations():
    people = pd.read_csv("manifest.csv")
    scans = [api.connectivity(path, "atlas.nii", discard=0) for path in people.bold]
    return people, scans, np.array([scan.correlation for scan in scans])


def test_each_false_finding_fails_its_own_check_and_the_conclusion_leads(shown):
    found = of_term("significant")[[f"holds_{name}" for name in CHECKS]]
    assert {pair: list(found.loc[pair]) for pair in (TRUE, MOTION, NOISE)} == {
        TRUE: [True, True, True, True],
        MOTION: [False, True, True, True],
        NOISE: [True, True, False, True],
    }
    text = (
        f"{len(found)} of 190 pairs differ with group (b against a). "
        f"{found.holds_with_motion.sum()} hold once motion is in the model."
    )
    assert " ".join(shown.out.split()).startswith(text)
    assert has(shown.out, "shrunk", "1:2 by distance: roi-mean", "with motion: ")
    page = Path(voxfc("report run").out.strip()).read_text()
    assert has(page, f'<p class="lead">{text}', "1 holds under every check", "Stephens M (2017)")
    assert has(page, "figures/profile-1.svg", "With motion in the model:", "over 6 mm apart")


@pytest.mark.parametrize(
    ("check", "flags"),
    [
        ("with_motion", "--formula 'group + mean_fd'"),
        ("with_mean_fc", "--formula 'group + mean_fc'"),
        ("at_distance", "--formula group --min-distance 12"),
    ],
)
def test_a_check_is_the_analysis_that_a_user_would_run(shown, check, flags):
    voxfc(f"regress run {flags} --method noise-matched {QUICK} --name again")
    found, wanted = of_term("checks").query("check == @check"), of_term(results="again")
    columns = ["estimate", "se", "p", "min_distance" if check == "at_distance" else "q"]
    np.testing.assert_allclose(found[columns], wanted.loc[found.index, columns], rtol=1e-6)
    if check == "with_motion":
        for name in ("omnibus", "components"):
            own, other = (
                table(f"motion_{name}"),
                table(name, results="again").query("term == @TERM"),
            )
            pd.testing.assert_frame_equal(own, other)
    if check == "at_distance":
        profile = of_term("profile").query("min_distance == 12")
        np.testing.assert_allclose(profile.se, wanted.se[profile.index], rtol=1e-6)


def test_mean_fc_and_the_refit_without_one_are_those_of_least_squares(shown):
    people, scans, r = correlations()
    a, b = np.triu_indices(REGIONS, 1)
    z, x = 2 * np.arctanh(r[:, a, b]), sm.add_constant((people.group == "b") * 1.0).to_numpy()
    wanted = np.linalg.lstsq(np.column_stack([x, z.mean(axis=1)]), z, rcond=None)[0]
    options = {"formula": "group + mean_fc", "method": "roi-mean", "permutations": 0}
    for found in (api.effects(scans, people, **options), api.effects(r, people, **options)):
        np.testing.assert_allclose(found.estimate, wanted.T.ravel(), atol=1e-6)
    one = api.regress("run", pair="1:2", name="one", bootstrap=20, **options)
    np.testing.assert_allclose(one.estimate, wanted[:, 0], atol=1e-6)

    voxfc(f"regress run --formula group --method roi-mean {QUICK} --name means")
    assert of_term("significant", "means").holds_at_distance.isna().all()
    for (first, second), row in (
        of_term("checks", "means").query("check == 'without_one'").iterrows()
    ):
        fit = sm.OLS(2 * np.arctanh(r[:, first - 1, second - 1]), x).fit()
        without = fit.params[1] - fit.get_influence().dfbeta[:, 1]
        weakest = (without * np.sign(fit.params[1])).argmin()
        assert (row.left_out, row.estimate) == (f"p{weakest:02d}", pytest.approx(without[weakest]))


def test_a_family_is_left_out_whole(shown):
    people, _, r = correlations()
    people.assign(family=[f"f{k // 2}" for k in range(PEOPLE)]).to_csv("manifest.csv", index=False)
    voxfc(f"regress run --formula group --cluster family --method roi-mean {QUICK} --name kin")
    row = of_term("checks", "kin").query("check == 'without_one'").loc[TRUE]
    differences = np.diff(2 * np.arctanh(r[:, 0, 1]).reshape(-1, 2))[:, 0]
    assert row.left_out == f"f{differences.argmax()}"
    assert row.estimate == pytest.approx(np.sort(differences)[:-1].mean())


def test_mean_fc_needs_twenty_regions_and_a_check_without_them_is_missing(shown):
    few = "manifest.csv --atlas atlas.nii --discard 0 --roi 1 --roi 2"
    assert has(voxfc(f"check {few} --formula mean_fc", code=2).out, "at least 20 regions")
    voxfc(f"extract {few} --out few")
    assert has(voxfc("regress few --formula mean_fc", code=2).err, "at least 20 regions")
    said = voxfc(f"regress few --formula group --motion none {QUICK}").out
    assert has(" ".join(said.split()), "Not checked: motion, overall connectivity.")
    row = table("significant", "few").iloc[0]
    assert [pd.isna(row[f"holds_{name}"]) for name in CHECKS] == [True, True, False, False]


def test_smoothing_in_a_sidecar_sets_the_distance_and_an_edit_to_it_is_noticed(shown):
    assert has(shown.err, "Distance: 6 mm for noise-matched. The scans show no smoothing.")
    Path("p00.json").write_text(json.dumps({"FWHM": 6}))
    voxfc("extract manifest.csv --atlas atlas.nii --discard 0 --out run")
    assert has(status()["regress"]["problems"][0]["reason"], "smoothing")
    said = "Distance: 9 mm for noise-matched. The names or sidecars of p00 show smoothing of 6 mm."
    assert has(voxfc("check manifest.csv --atlas atlas.nii --formula 'group + mean_fc'").out, said)
    err = voxfc(f"regress run --formula group --pair 1:2 {QUICK} --name wide").err
    assert has(err, said, "past 6 mm counts as signal in disattenuated.")
    assert "--min-distance" not in err
    used = table(results="wide").groupby("method", observed=True).min_distance.max().dropna()
    assert used.to_dict() == {"noise-matched": 9, "disattenuated": 6}


def test_the_distance_steps_down_for_small_regions_and_a_noisy_region_is_named(capsys):
    rng, points = np.random.default_rng(0), 3.0 * np.argwhere(np.ones((4, 3, 3)))
    xyz, labels = np.vstack([points + 50 * k for k in range(3)]), np.repeat([1, 2, 3], len(points))
    scans = []
    for k in range(12):
        noise = gaussian_filter(rng.standard_normal((80, 3, 4, 3, 3)), (0, 0, 1.3, 1.3, 1.3))
        series = noise.reshape(80, -1) + rng.standard_normal((80, 1))
        if k % 2:  # region 3's far voxels then go against each other
            series[:, labels == 3] = np.outer(rng.standard_normal(80), points[:, 0] - 4)
        scans.append(api.connectivity(series, labels, coordinates=xyz))
    people = pd.DataFrame({"group": ["a", "b"] * 6})
    found = api.effects(scans, people, formula="group", method="noise-matched", bootstrap=20)
    said = capsys.readouterr().err
    assert has(said, "as 3 of 3 regions would be too small", "every pair's", "region_3 (3).")
    assert "--min-distance" not in said  # which would leave no pair
    assert np.mean(pdist(points) > 12.01) < 0.1 < np.mean(pdist(points) > 9.01)
    assert set(found.min_distance) == {9}
    assert found.estimate.isna().equals(found.roi_b == 3)
    assert set(found.status[found.roi_b == 3]) == {"not_identified"}
    assert found.message[found.roi_b == 3].str.endswith("The region is region_3 (3).").all()


@pytest.mark.parametrize(
    ("size", "ratio", "warns"), [(12, 2.5, True), (12, 1, False), (6, 2.5, False)]
)
def test_unequal_spread_is_warned_of_where_the_groups_are_permuted(capsys, size, ratio, warns):
    in_b = np.arange(24) < size
    z = (
        np.random.default_rng(0).normal(0, 0.1, (24, 12, 12))
        * np.where(in_b, ratio, 1)[:, None, None]
    )
    people = pd.DataFrame({"group": np.where(in_b, "b", "a")})
    api.effects(np.tanh(z + z.swapaxes(1, 2)), people, formula="group", permutations=20)
    said = re.search(r"one varies ([\d.]+) times as much", capsys.readouterr().err)
    assert bool(said) == warns
    assert not said or float(said[1]) == pytest.approx(ratio, rel=0.15)


def test_the_conclusion_names_the_pairs_that_only_a_check_finds():
    rows = [(1, b, name, name == "without_one", False) for b in (2, 3) for name in CHECKS]
    rows += [(4, 5, "with_motion", None, True), (4, 6, "with_motion", None, True)]
    checks = pd.DataFrame(rows, columns=["roi_a", "roi_b", "check", "holds", "appears"])
    checks = checks.assign(
        roi_a_name="7Networks_A", roi_b_name="B", p=1 / checks.roi_b, min_distance=9.0
    )
    checks["holds"] = checks.holds.astype("boolean").mask(checks.check == "with_mean_fc")
    checks.loc[2, "holds"] = pd.NA
    overview = Overview.model_construct(n_pairs=15, references={})
    tests, tables = pd.DataFrame({"p": np.ones(14)}), {"checks": checks.assign(term="age")}
    assert conclusion(overview, RegressSettings(formula="age"), "age", tests, tables) == (
        "2 of 14 estimated pairs differ with age. None holds once motion is in the model; 2 others "
        "then appear: A – B (4:6), A – B (4:5). None of the 1 that could be checked holds at the "
        "longest distance (9 mm). Both hold without the most influential person or cluster. Not "
        "checked: overall connectivity."
    )
