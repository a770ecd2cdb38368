"""What a release stored must open in every later one."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from scipy import stats

from tests.helpers import REGRESS, flip_a_bit, has, stamps, status, table, voxfc
from voxfc_cli.errors import VoxfcError
from voxfc_cli.run.artifacts import FORMAT_VERSION, Damaged, read_header
from voxfc_cli.run.scans import ScanHeader, ScanPart

ADDED = ["noise-matched", "disattenuated"]
FROM_DF = ["df", "p", "q", "p_fwer", "ci_low", "ci_high"]


def allows_for_resamples(df, stored):
    """The stored df did not. Of the 50 resamples, a few cannot estimate the rarer levels."""
    resamples = (1 + 1 / (1 / df - 1 / stored)).to_numpy()
    np.testing.assert_allclose(resamples, resamples.round(), atol=0.01)
    return 45 <= resamples.min() < resamples.max().round() == 50


@pytest.fixture(params=range(1, FORMAT_VERSION + 1))
def stored(request, here):
    shutil.unpack_archive(Path(__file__).with_name(f"format-{request.param}.zip"))


def test_a_stored_run_is_up_to_date_and_gives_a_report(stored):
    before, found = stamps("run", "*.parquet"), status("run", "--verify")
    assert [found[stage]["done"] for stage in ("extract", "estimate-cov", "regress")] == [12, 4, 1]
    page = Path(voxfc("report run").out.strip()).read_text()
    assert has(page, "The primary method is", "Run the regress command again", "only 50 resamples")
    assert stamps().items() > before.items()
    assert status()["report"]["done"] == 1


def test_a_stored_run_gains_the_new_method_from_its_old_command(stored):
    before, kept = table(), stamps("run/scans") | stamps("run/fits") | stamps("run/pairs")
    voxfc("run config.toml")
    assert stamps().items() > kept.items()
    assert table().query("method in @ADDED").se.count() == 2 * len(before) / 3
    after = table().query("method not in @ADDED").reset_index(drop=True)
    same = before.columns.difference(FROM_DF)
    means = before.method == "roi-mean"  # whose series are now stored in single precision
    pd.testing.assert_frame_equal(after[same][~means], before[same][~means], rtol=1e-9)
    pd.testing.assert_frame_equal(after[same][means], before[same][means], rtol=0, atol=1e-6)
    assert allows_for_resamples(after.df, before.df)
    np.testing.assert_allclose(after.p, 2 * stats.t.sf(abs(before.estimate / before.se), after.df))
    assert json.loads(voxfc("status run --json").out)["complete"]


@pytest.mark.parametrize("redone", [[], ["pairs"], ["pairs", "fits"]])
def test_each_stage_of_a_stored_run_gives_the_stored_results(stored, redone):
    for folder in redone:
        shutil.rmtree(f"run/{folder}")
    voxfc("estimate-cov run")
    voxfc(REGRESS, "--name", "again")
    again = table(results="again").query("method not in @ADDED")
    np.testing.assert_allclose(again.estimate, table().estimate, atol=1e-5)
    assert allows_for_resamples(again.df.reset_index(drop=True), table().df)


def test_a_stored_study_resumes(stored):
    before = pd.read_parquet("study/summary.parquet")
    line = "study n300 --out study --replicates 2 --method voxel --participants 20"
    assert has(voxfc(line).err, "0 replicates to run")
    np.testing.assert_allclose(pd.read_parquet("study/summary.parquet").bias, before.bias)


def test_every_artifact_records_its_version_settings_and_inputs(original):
    records = (p for p in original.glob("run/**/*.json") if not p.with_suffix(".tsv").exists())
    headers = [json.loads(p.read_text()) for p in records if p.stem != "dataset_description"]
    headers += [
        json.loads(pq.read_metadata(path).metadata[b"voxfc"])
        for path in original.glob("run/**/*.parquet")
    ]
    assert len(headers) > 40
    assert all({"format_version", "settings", "fingerprint"} < {*header} for header in headers)


def test_a_newer_format_is_refused_and_left_as_it_is(finished):
    record = json.loads(Path("run/run.json").read_text()) | {"format_version": FORMAT_VERSION + 1}
    Path("run/run.json").write_text(json.dumps(record))
    before = stamps()
    assert has(voxfc("run config.toml --overwrite", code=2).err, "Upgrade voxfc")
    assert stamps() == before


def test_a_scan_that_is_replaced_or_damaged_while_in_use_is_not_read(finished):
    path, other = sorted(Path("run/scans").iterdir())[:2]
    part = ScanPart.of(path, read_header(path, ScanHeader), [1, 2])
    assert list(part.read()) == [1, 2]
    series = pq.read_metadata(path).row_group(0).column(2)
    flip_a_bit(path, (series.data_page_offset + 500) / path.stat().st_size)
    with pytest.raises(Damaged):
        part.read()
    shutil.copy(other, path)
    with pytest.raises(VoxfcError, match="changed while in use"):
        part.read()
