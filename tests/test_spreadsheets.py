import numpy as np
import pandas as pd
import pytest

from voxfc_cli import spreadsheets


@pytest.mark.parametrize("rows", [0, 7, 50])
def test_a_table_written_in_pieces_reads_back_in_order(tmp_path, monkeypatch, rows):
    monkeypatch.setattr(spreadsheets, "ROWS_AT_ONCE", 7)
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "a": rng.normal(size=rows),
            "name": [f"Zoë\t{k}" for k in range(rows)],
            "b": np.where(np.arange(rows) % 3, rng.normal(size=rows), np.nan),
            "n": np.arange(rows),
        }
    )
    spreadsheets.write_spreadsheet(tmp_path / "t.tsv", frame)
    found = pd.read_csv(tmp_path / "t.tsv", sep="\t")
    pd.testing.assert_frame_equal(found, frame, check_dtype=False, rtol=1e-12)
