"""Files of bare numbers: commented headers, layouts guessed from names, and advice that works."""

import re
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import has
from tests.inputs.confounds.test_confounds import VOLUMES, read
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.confounds.reading import mean_displacement

pytestmark = pytest.mark.usefixtures("here")
RNG = np.random.default_rng(5)
SHIFTS = RNG.normal(0, 0.02, (VOLUMES, 3)).cumsum(axis=0)  # mm
TURNS = RNG.normal(0, 2e-4, (VOLUMES, 3)).cumsum(axis=0)  # radians
SHIFTS[20:, 0] += 0.9
TURNS[40:, 1] += 0.018
MEAN_FD = (np.abs(np.diff(SHIFTS.T)).sum() + 50 * np.abs(np.diff(TURNS.T)).sum()) / (VOLUMES - 1)
SPM, FSL, HCP = np.c_[SHIFTS, TURNS], np.c_[TURNS, SHIFTS], np.c_[SHIFTS, np.degrees(TURNS)]
AFNI = np.c_[np.degrees(TURNS)[:, [2, 0, 1]], SHIFTS[:, [2, 0, 1]]]
BEFORE = np.r_[np.zeros((1, 6)), AFNI[:-1]]
TISSUES = RNG.normal(800, np.arange(1, 7), (VOLUMES, 6))


def censored_in(name, values, header=""):
    """Write a file, check the motion that is read from it, and return the warnings."""
    np.savetxt(name, values, header=header)
    found = read(name, confounds="trans_x", censor_fd=0.5)
    assert sorted({*range(VOLUMES)} - {*found.kept}) == [20, 40]
    np.testing.assert_allclose(found.regressors[:, 0], SHIFTS[found.kept, 0])
    assert mean_displacement(Path(name)) == pytest.approx(MEAN_FD)
    return " ".join(found.warnings)


@pytest.mark.parametrize(
    ("name", "values", "said"),
    [
        ("a.1D", AFNI, "AFNI's rotations in degrees"),
        ("a.1D", FSL, "FSL's rotations in radians"),
        ("a.1D", SPM, "SPM's translations"),
        ("a_realignment.1D", FSL, "FSL's rotations in radians"),
        ("a_realignment.1D", AFNI, "AFNI's rotations in degrees"),
        ("a.par", HCP, "HCP's translations"),
        ("rp_a.txt", FSL, "FSL's rotations in radians"),
        ("Movement_Regressors.txt", np.c_[HCP, np.gradient(HCP, axis=0)], "HCP's"),
        ("dfile.1D", np.c_[np.arange(VOLUMES), AFNI, TISSUES[:, :2]], "columns 2 to 7"),
        ("friston.1D", np.c_[AFNI, AFNI**2, BEFORE, BEFORE**2], "columns 1 to 6"),
    ],
)
def test_the_values_decide_among_layouts_and_the_guess_is_said(name, values, said):
    assert said in censored_in(name, values)
    assert said in read(name).warnings[0]  # mean_fd rests on it, whatever the settings


@pytest.mark.parametrize(
    ("header", "values", "said"),
    [
        ("roll pitch yaw dS dL dP (degrees)", AFNI, ""),
        ("trans_x trans_y trans_z rot_x rot_y rot_z\nrotations in degrees", HCP, ""),
        ("tx,ty ,tz, rx,ry,rz", HCP, "in degrees"),
        ("RotX\tRotY\tRotZ\tX\tY\tZ", FSL, "in radians"),
        ("Nuisance regressors:\ncsf X Y Z RotX RotY RotZ", np.c_[TISSUES[:, 0], HCP], "in degrees"),
        ("made by 3dvolreg from run one", AFNI, "AFNI's"),
    ],
)
def test_a_commented_header_outranks_the_name(header, values, said):
    warnings = censored_in("a.1D", values, header)
    assert said in warnings
    assert bool(warnings) == bool(said)


def test_a_stated_unit_that_the_values_contradict_is_doubted():
    np.savetxt("a.1D", SPM, header="tx ty tz rx ry rz (degrees)")
    assert has(read("a.1D", censor_fd=0.5).warnings[0], "unlike head motion")


def test_other_signals_are_named_by_their_header_and_taken_once():
    np.savetxt("a.1D", TISSUES, header="CSF WhiteMatter gm pc1 pc2 pc3")
    np.testing.assert_allclose(read("a.1D", confounds="wm_csf").regressors, TISSUES[:, [1, 0]])
    np.testing.assert_allclose(read("a.1D", confounds="*").regressors, TISSUES)
    with pytest.raises(VoxfcError, match="taken for its header names csf"):
        read("a.1D", confounds="motion")


@pytest.mark.parametrize(
    "values",
    [
        TISSUES,
        np.linalg.qr(TISSUES - TISSUES.mean(axis=0))[0],  # principal components
        np.eye(VOLUMES)[:, 3:9],  # spikes
        np.eye(3, 4).ravel() + np.c_[SPM, FSL],  # affine matrices
    ],
)
def test_what_is_not_motion_gives_no_displacement(values):
    np.savetxt("a.1D", values)
    assert mean_displacement(Path("a.1D")) is None
    with pytest.raises(VoxfcError, match="no header"):
        read("a.1D", censor_fd=0.5)
    assert read("a.1D", confounds="*").regressors.shape == values.shape


def test_the_advice_for_an_unknown_file_works():
    np.savetxt("motion.txt", SPM)
    with pytest.raises(VoxfcError) as refusal:
        read("motion.txt", censor_fd=0.5)
    advised = re.search(r"'# (.*?)'", str(refusal.value))[1]
    assert censored_in("motion.txt", SPM, advised) == ""


@pytest.mark.parametrize("line", [2, 9])
def test_a_faulty_cell_is_refused_by_its_line(line):
    np.savetxt("a.1D", AFNI, header="roll pitch yaw dS dL dP (degrees)")
    rows = [text.split() for text in Path("a.1D").read_text().splitlines()]
    rows[line - 1][0] = "#DIV/0!"
    Path("a.1D").write_text("\n".join(map(" ".join, rows)))
    with pytest.raises(VoxfcError, match=f"line {line}"):
        read("a.1D", confounds="motion")


def test_a_row_that_the_mean_displacement_skips_is_named():
    np.savetxt("a.par", np.where(np.arange(VOLUMES)[:, None] == 7, np.nan, FSL))
    assert has(" ".join(read("a.par").warnings), "mean_fd skips line 8")
