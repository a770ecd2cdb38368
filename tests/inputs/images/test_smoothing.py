"""The smoothing that a scan's name or sidecar declares."""

import json

import pytest

from voxfc_cli.inputs.images.sidecars import UNKNOWN_WIDTH, declared_smoothing


@pytest.mark.parametrize(
    ("name", "sidecar", "width"),
    [
        ("sub-1_desc-preproc_bold", None, None),
        ("sub-1_desc-smoothAROMAnonaggr_bold", None, 6),
        ("sub-1_desc-denoisedSmoothed_bold", None, UNKNOWN_WIDTH),
        ("sub-1_desc-denoisedSmoothed_bold", {"FWHM": 4.5}, 4.5),
        ("sub-1_bold", {"smoothing_fwhm": [8, 8, 8]}, 8),
        ("sub-1_bold", {"SpatialSmoothing": "5 mm"}, 5),
        ("sub-1_bold", {"Smoothed": True}, UNKNOWN_WIDTH),
        ("sub-1_bold", {"Steps": {"fwhm": 7}}, 7),
        ("sub-1_bold", {"FWHM": 0}, None),
        ("sub-1_bold", {"FWHM": None, "RepetitionTime": 2}, None),
        ("sub-1_bold", ["not", "a", "sidecar"], None),
        ("rest_fwhm6", None, 6),
        ("rest_fwhm-0", None, None),
        ("rest_sm8", None, 8),
        ("s8wrasub-01_bold", None, 8),
        ("rest_unsmoothed", None, None),
        ("rest_nosmooth", None, None),
        ("sub-sm12_bold", None, None),
        ("sub-1_task-smoothpursuit_bold", None, None),
        ("autism12", None, None),
    ],
)
def test_smoothing_is_read_from_names_and_sidecars(tmp_path, name, sidecar, width):
    if sidecar is not None:
        (tmp_path / f"{name}.json").write_text(json.dumps(sidecar))
    assert declared_smoothing(tmp_path / f"{name}.nii.gz") == width


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_sidecar_that_was_typed_by_hand_is_still_read(tmp_path, encoding):
    (tmp_path / "a.json").write_text('{"TaskName": "Ruhé", "FWHM": 4.5,}', encoding)
    assert declared_smoothing(tmp_path / "a.nii") == 4.5
