"""Tables of region series in place of scans."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.signal import clean

from tests.helpers import QUICK, has, status, table, voxfc
from voxfc_cli import api
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.images.region_series import open_series

pytestmark = pytest.mark.usefixtures("here")
VALUES = np.random.default_rng(0).standard_normal((30, 3)).round(4)
FRAME = pd.DataFrame(VALUES, columns=["b c", "a", "Z"])
NAMES, UNNAMED = ("b c", "a", "Z"), ("", "", "")


def lines(separator, ending=""):
    return "".join(separator.join(map(str, row)) + f"{ending}\n" for row in VALUES)


FORMS = {
    "ABIDE": ("#1\t#2\t#2001\n" + lines("\t"), ("1", "2", "2001")),
    "a final tab": ("#1\t#2\t#7\t\n" + lines("\t", "\t"), ("1", "2", "7")),
    "spaces below tabs": ("#3\t#2\t#7\n" + lines("  "), ("3", "2", "7")),
    "tabs below spaces": ("# 3 2 7\n" + lines("\t"), ("3", "2", "7")),
    "C-PAC": ("#Mean_1,Mean_2,Mean_9\n" + lines(","), ("1", "2", "9")),
    "XCP-D": (FRAME.to_csv(sep="\t", index=False), NAMES),
    "pandas with its index": (FRAME.to_csv(), NAMES),
    "pandas with no names": (pd.DataFrame(VALUES).to_csv(), UNNAMED),
    "labels": ("4,5,9\n" + lines(","), ("4", "5", "9")),
    "decimal commas": (FRAME.to_csv(sep=";", decimal=",", index=False), NAMES),
    "a comment": ("# made by our lab\n" + lines(" "), UNNAMED),
    "numpy": ("# p q r\n" + lines("\t"), ("p", "q", "r")),
    "no header": (lines("\t"), UNNAMED),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_gives_the_same_values(form):
    text, headings = FORMS[form]
    Path("a.1D").write_text(text)
    found = open_series(Path("a.1D"))
    assert found.headings == headings
    np.testing.assert_array_equal(found.values, VALUES)


@pytest.mark.parametrize(("header", "headings"), [("1 2 3\n", ("1", "2", "3")), ("", UNNAMED)])
def test_labels_above_whole_numbers_are_no_volume(header, headings):
    values = np.vstack([[870, 900, 950], np.rint(900 + 20 * VALUES)]).astype(int)
    Path("a.txt").write_text(header + "".join(f"{a} {b} {c}\n" for a, b, c in values))
    found = open_series(Path("a.txt"))
    assert (found.headings, found.values.tolist()) == (headings, values.tolist())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (FRAME.assign(time=2.0 * np.arange(30)).to_csv(index=False), "column 4 counts the volumes"),
        (FRAME.corr().to_csv(index_label="Node"), "not a table of two or more regions"),
        ("a,b\n" + lines(","), "2 headings stand above 3 columns"),
        ("a,b,a\n" + lines(","), "two columns called 'a'"),
        (lines(",") + "0.5,0.2\n", "line 31: there are 2 values"),
        ("a,b,c\n#DIV/0!,0.512,0.231\n" + lines(","), "line 2: '#DIV/0!' is not a number"),
        ("a,b,c\nmm,s,Hz\n" + lines(","), "the header has several rows"),
        ("0.512,oops,0.231\n" + lines(","), "line 1: 'oops' is not a number"),
    ],
)
def test_what_could_be_misread_is_refused(text, cause):
    Path("a.csv").write_text(text)
    with pytest.raises(VoxfcError, match=cause):
        open_series(Path("a.csv"))


@pytest.fixture
def series(original):
    """The simulated cohort's region means as tables, with the columns in another order in each."""
    rows, rng = pd.read_csv(original / "manifest.csv"), np.random.default_rng(0)
    labels = nib.load(original / "atlas.nii.gz").get_fdata()
    for person, scan in zip(rows.participant_id, rows.bold, strict=True):
        values = nib.load(original / scan).get_fdata()
        means = {f"Cube_{k}": values[labels == k].mean(axis=0) for k in rng.permutation(4) + 1}
        pd.DataFrame(means).to_csv(f"{person}.tsv", sep="\t", index=False)
    rows = rows.drop(columns="bold").assign(timeseries=rows.participant_id + ".tsv")
    rows.to_csv("manifest.csv", index=False)
    Path("labels.tsv").write_text((original / "labels.tsv").read_text())
    return rows


def test_series_give_the_roi_mean_of_their_scans_and_say_what_they_lack(
    series, original, blank_figures
):
    config = 'manifest = "manifest.csv"\nout = "run"\n[extract]\nlabels = "labels.tsv"\n[regress]\n'
    formula = 'formula = "diagnosis + age + sex + site"\nbootstrap = 50\npermutations = 100\n'
    Path("config.toml").write_text(config + formula)
    assert has(voxfc("check config.toml").out, "Regions: 4, as series", "0 errors, 0 warnings")
    assert has(voxfc("run config.toml").err, "cannot allow for local noise", "first 10 rows")
    expected = table(run=original / "run").query("method == 'roi-mean'").reset_index(drop=True)
    numbers = ["estimate", "se", "p", "p_fwer"]
    np.testing.assert_allclose(table()[numbers], expected[numbers], atol=1e-5)
    assert set(table().method) == {"roi-mean"}
    page = Path("run/results/default/report.html").read_text()
    assert has(page, "local noise could not be allowed for")
    assert "majority vote" not in page
    assert api.status("run", verify=True)["complete"]
    assert "is up to date" in voxfc("run config.toml --stage regress --stage report").err
    assert voxfc("submit config.toml --dry-run").out == ""
    for flags in ("--method noise-matched", "--primary latent", "--min-distance 6"):
        assert has(voxfc(f"regress run --formula age {flags}", code=2).err, "Only roi-mean")
    assert has(voxfc("estimate-cov run", code=2).err, "no voxel series")


def test_findings_among_regions_with_no_centres_are_reported_without_a_brain(blank_figures):
    rng, people = np.random.default_rng(0), [f"sub-{k}" for k in range(20)]
    for k, person in enumerate(people):
        values = rng.standard_normal((60, 10))
        values[:, :6] += (k % 2) * rng.standard_normal((60, 1))
        np.savetxt(f"{person}.txt", values)
    rows = pd.DataFrame({"participant_id": people, "group": ["a", "b"] * 10})
    rows.assign(timeseries=rows.participant_id + ".txt").to_csv("manifest.csv", index=False)
    voxfc("extract manifest.csv --discard 0 --out run")
    voxfc(f"regress run --formula group {QUICK}")
    assert len(table("significant")) >= 15
    voxfc("report run")
    drawn = {path.stem for path in Path("run/results/default/figures").iterdir()}
    assert "matrix-1" in drawn
    assert not {"connectome-1-roi-mean", "components-1"} & drawn


def test_a_missing_region_is_listed_and_another_atlas_fails(series):
    frame = pd.read_table("sub-0002.tsv")
    frame.assign(Cube_3="n/a", Cube_4=0).to_csv("sub-0002.tsv", sep="\t", index=False)
    frame.assign(Cube_5=frame.Cube_1**2).to_csv("sub-0003.tsv", sep="\t", index=False)
    done = voxfc("extract manifest.csv --labels labels.tsv --out run", code=1)
    assert has(done.err, "0 to 2 regions dropped", "sub-0003.tsv has other regions", "has Cube_5")
    assert has(voxfc("regress run --formula age", code=2).err, "add `--leave-out sub-0003`")
    voxfc(f"regress run --formula age --leave-out sub-0003 {QUICK}")
    assert table().query("term == 'age'").n.tolist() == [23, 22, 22, 22, 22, 22]
    reasons = table("left_out").query("participant_id == 'sub-0002'")
    assert reasons.roi.tolist() == [3, 4]
    frame.to_csv("sub-0002.tsv", sep="\t", index=False)
    assert status()["extract"]["stale"] == 1


def test_a_table_for_other_regions_is_refused(series):
    Path("other.tsv").write_text("1\tCube_1\n2\tB\n3\tC\n4\tD\n")
    done = voxfc("extract manifest.csv --labels other.tsv --out run", code=2)
    assert has(done.err, "no region of other.tsv", "Cube_2")


def test_series_are_censored_and_cleaned_as_nilearn_does(series):
    confounds = pd.DataFrame(np.random.default_rng(1).random((50, 2)), columns=["csf", "other"])
    confounds.assign(framewise_displacement=np.eye(50)[20]).to_csv("confounds.csv", index=False)
    rows = series[:1].assign(confounds="confounds.csv")
    api.extract(rows, out="run", labels="labels.tsv", discard=0, confounds="csf", censor_fd=0.5)
    raw = pd.read_table("sub-0001.tsv").sort_index(axis=1).drop(20)
    options = {"detrend": False, "standardize": None, "confounds": confounds[["csf"]].drop(20)}
    found = np.load(api.connectomes("run", out="out"))["correlation"][0]
    np.testing.assert_allclose(found, np.corrcoef(clean(raw.to_numpy(), **options).T), atol=1e-5)


@pytest.mark.parametrize("name", ["seg-{}_stat-mean", "atlas-{}_den-91k"])
@pytest.mark.parametrize("deleted", [True, False])
def test_xcpds_tables_are_found_with_their_censoring(name, deleted):
    folder, is_outlier = Path("xcp_d/sub-1/func"), np.isin(np.arange(30), [3, 20])
    folder.mkdir(parents=True)
    written = pd.concat([FRAME[~is_outlier], 99 * FRAME[is_outlier]]).sort_index()
    for run, flags in (
        ("_run-1", is_outlier),
        ("_run-2", is_outlier),
        ("", np.tile(is_outlier, 2)),
    ):
        stem, frame = f"{folder}/sub-1_task-rest{run}", written[~is_outlier] if deleted else written
        frame = pd.concat([frame] * (1 if run else 2)) * (2 if run == "_run-2" else 1)
        outliers = pd.DataFrame({"framewise_displacement": flags.astype(int)})
        outliers.to_csv(f"{stem}_outliers.tsv", index=False)
        facts = {"RepetitionTime": 0.8, "NuisanceParameters": "36P"}
        Path(f"{stem}_space-fsLR_den-91k_desc-denoised_bold.json").write_text(json.dumps(facts))
        for atlas in ("Gordon", "Tian"):
            path = f"{stem}_space-fsLR_{name.format(atlas)}_timeseries.tsv"
            frame.to_csv(path, sep="\t", index=False)
    assert has(voxfc("manifest xcpd .", code=2).err, "Gordon, Tian", "--timeseries")
    assert has(voxfc("manifest xcpd . --timeseries tian").err, "1 a scan: it joins runs")
    rows = pd.read_csv("manifest.csv")
    assert (rows.run.tolist(), rows.tr.tolist()) == (["run-1", "run-2"], [0.8, 0.8])
    assert has(voxfc("extract manifest.csv --detrend --out run", code=2).err, "denoised already")
    voxfc("extract manifest.csv --discard 0 --out run")
    found = np.load(api.connectomes("run", out="out"))
    assert found["name"].tolist() == list(NAMES)
    np.testing.assert_allclose(found["correlation"][0], FRAME[~is_outlier].corr(), atol=1e-6)
