"""Each scan's region series and matrix, as other tools read them."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nilearn.connectome import ConnectivityMeasure
from nilearn.maskers import NiftiLabelsMasker
from sklearn.covariance import EmpiricalCovariance

from tests.helpers import EXTRACT, edit_image, edit_manifest, has, killed, replace_in, voxfc

EXPORT = "connectomes run --out out"
FIRST = "out/sub-0001/func/sub-0001_seg-atlas_stat-"


def contents(folder="out"):
    files = (path for path in Path(folder).rglob("*.*") if path.suffix != ".npz")
    return {path.relative_to(folder): path.read_bytes() for path in files}


def test_the_matrices_are_nilearns(finished):
    assert voxfc(EXPORT).out.strip() == "out/connectomes.npz"
    rows, stack = pd.read_csv("manifest.csv"), np.load("out/connectomes.npz")
    masker = NiftiLabelsMasker("atlas.nii.gz", standardize=None).fit()
    series = [masker.transform(path)[10:] for path in rows.bold[:3]]
    measure = ConnectivityMeasure(EmpiricalCovariance(), kind="correlation")
    np.testing.assert_allclose(stack["correlation"][:3], measure.fit_transform(series), atol=1e-5)
    assert stack["correlation"].shape == (24, 4, 4)
    assert stack["participant_id"].tolist() == rows.participant_id.tolist()
    assert stack["label"].tolist() == [1, 2, 3, 4]
    matrix = pd.read_table(f"{FIRST}pearsoncorrelation_relmat.tsv", index_col="Node")
    own = pd.read_table(f"{FIRST}mean_timeseries.tsv")
    assert list(matrix.index) == list(matrix) == list(own) == [f"Cube_{k}" for k in range(1, 5)]
    for found in (matrix, own.corr()):
        np.testing.assert_allclose(found, stack["correlation"][0], atol=1e-6)
    facts = json.loads(Path(f"{FIRST}mean_timeseries.json").read_text())
    assert (facts["RepetitionTime"], facts["Volumes"]) == (2, list(range(10, 50)))


def test_a_region_with_too_few_voxels_is_missing_and_any_text_stays_text(cohort):
    labels = nib.load("atlas.nii.gz").get_fdata()

    def empty_most_of_a_region(values, _):
        values[tuple(np.argwhere(labels == 2)[5:].T)] = 0

    edit_image("scans/sub-0001_bold.nii.gz", empty_most_of_a_region)
    ids = ["../../x y", "x_y", "XY", "名前", "p", "p", "p"]
    runs = ["", "", "", "", "ses-1_run-2", "a b", "a-b"]
    edit_manifest(lambda rows: rows[:7].assign(participant_id=ids, run=runs, site="one"))
    replace_in("labels.tsv", "Cube_1", "=1+1")
    replace_in("labels.tsv", "Cube_4", "Cube_3")
    voxfc(EXTRACT)
    assert has(voxfc(EXPORT).err, "1 scan (../../x y)", "n/a", "several scans")
    paths = sorted(Path("out").glob("sub-*/**/func/*_relmat.tsv"))
    assert len({str(path).lower() for path in paths}) == 7
    assert Path(
        "out/sub-p/ses-1/func/sub-p_ses-1_run-2_seg-atlas_stat-mean_timeseries.tsv"
    ).exists()
    assert paths[0].read_text().startswith("Node\t'=1+1\tCube_2\tCube_3_3\tCube_3_4\n")
    assert sum(path.read_text().count("n/a") for path in paths) == 7
    stack = np.load("out/connectomes.npz")
    assert np.isnan(stack["correlation"][0, 1]).all()
    assert stack["run"].tolist() == ["", "", "a b", "a-b", "ses-1_run-2", "", ""]


def test_a_rerun_mends_a_kill_drops_who_has_left_and_loses_nobodys_work(finished):
    voxfc("connectomes run --out whole")
    assert killed(EXPORT, at=40)
    assert not Path("out/connectomes.npz").exists()
    voxfc(EXPORT)
    assert contents() == contents("whole")

    Path("out/notes.txt").write_text("mine")
    Path(f"{FIRST}mean_timeseries.tsv").write_text("edited")
    assert has(voxfc(f"{EXPORT} --leave-out sub-0002").err, "is kept as", "leaving out sub-0002")
    assert Path(f"{FIRST}mean_timeseries.tsv.edited").read_text() == "edited"
    assert Path("out/notes.txt").exists()
    assert not list(Path("out").rglob("sub-0002_*"))
    assert len(np.load("out/connectomes.npz")["participant_id"]) == 23

    Path("other").mkdir()
    Path("other/regions.tsv").write_text("mine")
    assert has(voxfc("connectomes run --out other", code=2).err, "regions.tsv was not written by")
    assert contents("other") == {Path("regions.tsv"): b"mine"}
