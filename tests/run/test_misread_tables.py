"""Scans of revision 1 are stale only if their tables are read differently today."""

from pathlib import Path

import numpy as np
import pytest

from tests import sheets as flat
from tests.helpers import edit_header, status, voxfc
from tests.inputs.datasets.test_xcpd import EXTRACT, write_study
from voxfc_cli.run.folder import RunFolder

pytestmark = pytest.mark.usefixtures("here")


def problems_if_stored(scan, **fields):
    edit_header(RunFolder(Path("run")).scan_file(scan), lambda h: h.update(fields, revision=1))
    return str(status()["extract"]["problems"] or "")


def test_motion_that_was_taken_in_another_unit_is_stale():
    flat.save_slice("a.nii", flat.draw_cohort()[0])
    flat.save_slice("atlas.nii", flat.all_labels())
    np.savetxt("a.1D", np.random.default_rng(0).normal(0, 0.03, (flat.VOLUMES, 6)))
    flat.write_manifest(["a.nii"], confounds="a.1D")
    voxfc(f"{EXTRACT} --confounds motion")
    assert problems_if_stored("sub-0") == ""
    assert "misread the columns of a.1D" in problems_if_stored("sub-0", mean_fd=0.01)


@pytest.mark.parametrize(
    ("fields", "reason"),
    [
        ({"mean_fd": None}, "misread the columns"),
        ({"denoising": {"by": "XCP-D 0.10.7", "regressors": "36P"}}, "sidecars state"),
        ({"volumes": list(range(2, 46))}, "that XCP-D censored"),
    ],
)
def test_what_was_missed_of_xcpd_is_stale(fields, reason):
    write_study()
    voxfc("manifest xcpd xcp_d")
    voxfc(EXTRACT)
    assert problems_if_stored("sub-0:ses-1_run-1") == ""
    assert reason in problems_if_stored("sub-0:ses-1_run-1", **fields)
