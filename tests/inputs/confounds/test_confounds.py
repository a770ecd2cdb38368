"""Confound tables from each tool, and that a censored volume changes nothing."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import interpolate, signal

from tests.helpers import has, header_of, read_regions, save_image, voxfc
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.confounds.cleaning import clean, read_confounds
from voxfc_cli.inputs.confounds.realignment import MOTION
from voxfc_cli.run.folder import RunFolder
from voxfc_cli.settings import ExtractSettings

VOLUMES = 70
RNG = np.random.default_rng


def read(path, volumes=VOLUMES, **options):
    chosen = ExtractSettings(atlas="", **options)
    return read_confounds(Path(path), volumes, np.arange(volumes), chosen)


def write_table(names, path="c.tsv", volumes=VOLUMES, **columns):
    frame = pd.DataFrame(RNG(1).standard_normal((volumes, len(names))), columns=names)
    frame = frame.assign(**columns)
    frame.to_csv(path, sep="\t", index=False, na_rep="n/a")
    return frame


def extract(folder, values, *flags, code=0):
    """One scan of two regions, with the confounds in c.tsv."""
    labels = np.repeat([1, 2], 8).reshape(4, 2, 2).astype("i2")
    save_image(folder / "atlas.nii", labels, np.diag([3.0, 3, 3, 1]))
    save_image(folder / "a.nii", values, np.diag([3.0, 3, 3, 1]))
    (folder / "m.csv").write_text("participant_id,bold,confounds\na,a.nii,c.tsv\n")
    places = folder / "m.csv", "--atlas", folder / "atlas.nii", "--out", folder / "run"
    return voxfc("extract --discard 0", *places, *flags, code=code)


@settings(max_examples=60)
@given(
    censored=st.sets(st.integers(0, VOLUMES - 1), min_size=1, max_size=15),
    mirrored=st.booleans(),
    band=st.sampled_from(
        ["", "--high-pass 0.01", "--low-pass 0.1", "--high-pass 0.02 --low-pass 0.2"]
    ),
    removed=st.sampled_from(
        ["", "--detrend", "--confounds motion", "--confounds csf_power2 --detrend"]
    ),
    by=st.sampled_from(
        ["non_steady_state_outlier00", "motion_outlier00", "framewise_displacement"]
    ),
    junk=st.sampled_from([1e7, -3.0, np.nan, np.inf]),
)
def test_what_a_censored_volume_holds_changes_no_output(
    tmp_path_factory, censored, mirrored, band, removed, by, junk
):
    gone = sorted(censored | {VOLUMES - 1 - k for k in censored if mirrored})
    gone = [k for k in gone if k or by != "framewise_displacement"] or [1]
    flags = f"--censor-fd 0.5 --censor-outliers {band} {removed}".split()
    found = []
    for is_spoilt in (False, True):
        folder, values = tmp_path_factory.mktemp("scan"), RNG(0).normal(100, 1, (4, 2, 2, VOLUMES))
        marks = {"framewise_displacement": 0.1, by: np.isin(np.arange(VOLUMES), gone) * 1.0}
        frame = write_table([*MOTION, "csf"], folder / "c.tsv", **marks)
        if is_spoilt:
            values[..., gone], frame.loc[gone, [*MOTION, "csf"]] = junk, junk
            frame.to_csv(folder / "c.tsv", sep="\t", index=False, na_rep="n/a")
        extract(folder, values, *flags)
        regions, header = read_regions(RunFolder(folder / "run").scan_file("a"), [1, 2])
        assert header.volumes == [k for k in range(VOLUMES) if k not in gone]
        found.append(np.vstack([series for _, series in regions.values()]))
    assert found[0].shape[0] == 16
    np.testing.assert_array_equal(*found)


def test_gaps_are_bridged_then_filtered_then_regressed():
    values, regressors = RNG(2).standard_normal((2, VOLUMES, 3))
    kept = np.delete(np.arange(VOLUMES), [5, 6, 30, 39, 63, 64])

    def filtered(x):
        whole = interpolate.make_interp_spline(kept, x[kept])(np.arange(VOLUMES))
        sections = signal.butter(5, [0.02, 0.15], "bandpass", fs=0.5, output="sos")
        return signal.sosfiltfilt(sections, whole, axis=0)[kept]

    x, y = np.column_stack([filtered(regressors), kept * 0 + 1]), filtered(values)
    chosen = ExtractSettings(atlas="", high_pass=0.02, low_pass=0.15)
    found = clean(values[kept], kept, regressors[kept], 2.0, chosen)
    np.testing.assert_allclose(found - found.mean(0), y - x @ np.linalg.lstsq(x, y)[0], atol=1e-8)


def real_tables(data):
    return sorted((data / "fmriprep").rglob("*confounds_timeseries.tsv"))


def test_real_tables_give_the_columns_that_nilearn_takes(data, here):
    from nilearn.interfaces.fmriprep import load_confounds

    assert len(real_tables(data)) == 3
    for source in real_tables(data):
        scan = source.name.replace(
            "desc-confounds_timeseries.tsv", "space-X_desc-preproc_bold.nii.gz"
        )
        for path in (source, source.with_suffix(".json")):
            shutil.copy(path, ".")
        Path(scan).touch()
        strategy = ("motion", "high_pass", "compcor")
        expected, mask = load_confounds(str(here / scan), strategy, n_compcor=6, demean=False)
        found = read(source.name, len(expected), confounds="compcor")
        assert sorted(found.names) == sorted(expected.columns)
        assert found.kept.tolist() == list(range(len(expected)) if mask is None else mask)
        np.testing.assert_allclose(found.regressors, expected[found.names].iloc[found.kept])


def lts_table(data, run):
    """A table with the columns that a real sidecar of fMRIPrep 20.2 describes."""
    sidecar = next((data / "fmriprep/ds000001_v20.2.0").rglob(f"*run-{run}_desc-confounds*.json"))
    described = json.loads(Path(shutil.copy(sidecar, "c.json")).read_text())
    write_table([name for name in described if name.startswith("a_comp")] + ["cosine00"])
    return described


def test_acompcor_takes_the_combined_mask_from_fmriprep_20_2(data, here):
    described = lts_table(data, 3)
    assert described["a_comp_cor_00"]["Mask"] == "CSF"
    combined = [k for k, v in described.items() if k[0] == "a" and v.get("Mask") == "combined"]
    first = sorted(combined, key=lambda name: -described[name]["VarianceExplained"])[:6]
    assert read("c.tsv", confounds="acompcor").names == [*first, "cosine00"]
    assert has(read("c.tsv", confounds="a_comp_cor_00").warnings[0], "CSF mask alone")
    Path("c.json").unlink()
    assert has(read("c.tsv", confounds="acompcor").warnings[0], "no JSON file")


def test_components_of_csf_alone_are_refused(data, here):
    lts_table(data, 1)
    with pytest.raises(VoxfcError, match="only from CSF"):
        read("c.tsv", confounds="acompcor")


def test_fewer_than_six_components_are_all_used(here):
    write_table(["a_comp_cor_00", "a_comp_cor_01", "c_comp_cor_00", "cosine00"])
    found = read("c.tsv", confounds=["acompcor", "cosine"])
    assert found.names == ["a_comp_cor_00", "a_comp_cor_01", "cosine00"]
    assert has(found.warnings[0], "only 2")


@pytest.mark.parametrize(
    ("options", "names", "said"),
    [
        ({"confounds": "t_comp_cor_00"}, ["t_comp_cor_00", "cosine00"], "regressed out too"),
        ({"confounds": ["cosine", "csf"], "high_pass": 0.01}, ["csf"], "left out"),
        ({"confounds": "t_comp_cor_00", "high_pass": 0.002}, ["t_comp_cor_00"], "Raise it"),
    ],
)
def test_compcor_has_one_high_pass(here, options, names, said):
    write_table(["t_comp_cor_00", "csf", "cosine00"])
    found = read("c.tsv", **options)
    assert found.names == names
    assert has(found.warnings[0], said)


@pytest.mark.parametrize("name", ["non_steady_state_outlier00", "NonSteadyStateOutlier00"])
def test_unsteady_volumes_are_censored_unasked(here, name):
    write_table(["csf"], **{name: np.eye(VOLUMES)[0]})
    extract(here, RNG(0).normal(size=(4, 2, 2, VOLUMES)))
    assert header_of("a").volumes == list(range(1, VOLUMES))


def test_a_pattern_that_matches_nothing_stops_the_run(here):
    write_table(["aroma_motion_01"])
    values = RNG(0).normal(size=(4, 2, 2, VOLUMES))
    assert has(extract(here, values, "--confounds", "arome*", code=2).err, "c.tsv", "no column")
    assert not Path("run").exists()
    extract(here, values, "--confounds", "*motion*")
    assert header_of("a").confounds == ["aroma_motion_01"]


@pytest.mark.parametrize(
    ("name", "order", "per_radian"),
    [
        ("rp_a.txt", [0, 1, 2, 3, 4, 5], 1),
        ("a.par", [3, 4, 5, 0, 1, 2], 1),
        ("a.1D", [5, 3, 4, 2, 0, 1], 180 / np.pi),
    ],
)
def test_a_motion_file_without_a_header_is_read_in_its_tools_units(here, name, order, per_radian):
    motion = RNG(3).normal(0, np.repeat([0.01, 1e-4], 3), (VOLUMES, 6))  # mm and radians
    motion[20:, 0] += 0.6  # mm
    motion[40:, 4] += 0.012  # radians, or 0.6 mm on a head of 50 mm
    motion[50:, 1] += 0.4
    np.savetxt(name, (motion * np.repeat([1, per_radian], 3))[:, order], delimiter="  ")
    found = read(name, confounds="motion24", censor_fd=0.5)
    assert sorted({*range(VOLUMES)} - {*found.kept}) == [20, 40]
    x, steps = (frame[found.kept][1:] for frame in (motion, np.diff(motion, axis=0, prepend=0)))
    expected = np.stack([x, steps, x**2, steps**2], axis=2).reshape(len(x), 24)
    scale = np.abs(found.regressors[1:]).max(axis=0) / np.abs(expected).max(axis=0)
    np.testing.assert_allclose(found.regressors[1:] / scale, expected, atol=1e-12)


def test_unknown_columns_are_not_guessed_for_censoring(here):
    np.savetxt("motion.txt", RNG(3).normal(size=(VOLUMES, 6)))
    assert read("motion.txt", confounds="motion").regressors.shape == (VOLUMES, 6)
    with pytest.raises(VoxfcError, match="no header"):
        read("motion.txt", censor_fd=0.5)


def test_cleaning_overrides_center_roi_and_says_so(cohort):
    line = "extract manifest.csv --atlas atlas.nii.gz --roi 1 --detrend --out"
    assert has(voxfc(line, "asked", "--center", "roi").err, "--center roi has no effect")
    voxfc(line, "plain")
    for run in ("asked", "plain"):
        voxfc("estimate-cov", run)
    fits = [pd.read_parquet(f"{run}/covariance.parquet") for run in ("asked", "plain")]
    assert fits[0].lambda2.min() > 0.05
    pd.testing.assert_frame_equal(*fits)
