"""What headers and tables show is refused before any work is done."""

from pathlib import Path

import pytest

from tests.helpers import ANALYSE, has, replace_in, table, voxfc

FIT_VALUES = 12 * 40 * 27  # a site's scans, their kept volumes, and a region's voxels


@pytest.fixture
def small_limits(cohort, monkeypatch):
    def limit(name, value):
        module = "stages.preflight" if name == "MAX_FIT_VALUES" else "design.edges"
        monkeypatch.setattr(f"voxfc_cli.{module}.{name}", value)

    return limit


@pytest.mark.parametrize(
    ("limit", "value", "setting", "said"),
    [
        ("FEW_PAIRS", 5, 'method = "full-mle"', "at most 5 pairs, not 6"),
        ("MAX_RESULT_ROWS", 6 * 4 * 5, "", "6 pairs would give over"),
        ("MAX_FIT_VALUES", FIT_VALUES - 1, 'method = "latent"', "The fit site1:1"),
        ("MAX_RESULT_ROWS", 10**6, 'pair = "1:2"\nsave_y = "3:4"', "--save-y: 3:4"),
        ("MAX_RESULT_ROWS", 10**6, 'pair = "1:9"', "no region '9'"),
        ("MAX_RESULT_ROWS", 10**6, '[estimate_cov]\nsignal = "shrunk"', "--group-by participant"),
        ("MAX_RESULT_ROWS", 10**6, '[estimate_cov]\ngroup_by = "scaner"', "no column 'scaner'"),
    ],
)
def test_check_run_and_submit_refuse_with_nothing_written(
    small_limits, limit, value, setting, said
):
    small_limits(limit, value)
    replace_in("config.toml", "permutations = 100", f"permutations = 100\n{setting}")
    assert has(voxfc("check config.toml", code=2).out, said)
    for line in ("run config.toml", "submit config.toml --dry-run"):
        assert has(voxfc(line, code=2).err, said)
    assert not Path("run").exists()
    assert has(voxfc("run config.toml --stage extract").err, "A later stage will stop", said)


def test_a_fit_at_the_limit_is_made_and_one_beyond_it_holds_up_only_its_methods(small_limits):
    small_limits("MAX_FIT_VALUES", FIT_VALUES - 1)
    said = voxfc(ANALYSE).err
    assert said.index("would hold over") < said.index("24 scans extracted")
    assert set(table().dropna(subset="se").method) == {"noise-matched", "disattenuated", "roi-mean"}
    small_limits("MAX_FIT_VALUES", FIT_VALUES)
    voxfc("check config.toml")
    assert has(voxfc(ANALYSE).err, "8 fits made")
