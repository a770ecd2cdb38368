"""The public Python interface."""

import inspect
import subprocess
import sys
from importlib.resources import files

import pandas as pd
import pytest

from tests.helpers import has, table
from voxfc_cli import api, settings

# Each function's own arguments, and the settings whose fields are the rest.
FUNCTIONS = {
    "extract": ("manifest", "out", settings.ExtractSettings, settings.ExtractShare),
    "estimate_cov": ("run", "", settings.CovarianceSettings, settings.CovarianceShare),
    "regress": ("run", "", settings.RegressSettings, settings.RegressShare),
    "run": ("config", "", settings.Execution),
    "connectomes": ("run", "out", settings.ConnectomeSettings),
    "merge": ("runs", "out", settings.MergeSettings),
    "simulate": ("out", "", settings.CohortSettings, settings.Execution),
}
RELEASED = {
    "extract": "manifest atlas out labels roi discard window center min_coverage confounds detrend "
    "high_pass low_pass censor_fd censor_outliers seed participant site shard verify jobs "
    "overwrite",
    "estimate_cov": "run group_by signal leave_out site roi shard verify jobs overwrite",
    "regress": "run formula pair seed_roi method min_distance primary bootstrap permutations "
    "plug_in covariates reference contrast save_y leave_out_fit name seed jobs overwrite",
    "report": "run name",
    "run": "config jobs overwrite",
    "simulate": "out preset participants sites volumes regions atlas labels effect seed jobs "
    "overwrite",
    "status": "run verify",
}


def test_the_api_gives_what_the_commands_give(cohort, original):
    first = api.extract("manifest.csv", atlas="atlas.nii.gz", labels="labels.tsv", out="run")
    assert first == api.Outcome(done=24, skipped=0)
    assert api.estimate_cov("run", group_by="site").done == 8
    found = api.regress(
        "run", formula="diagnosis + age + sex + site", bootstrap=50, permutations=100
    )
    pd.testing.assert_frame_equal(found, table(run=original / "run"))
    assert not api.status("run")["complete"]
    pd.testing.assert_frame_equal(api.run("config.toml"), found)
    assert api.report("run").is_file()
    assert api.status("run")["complete"]
    with pytest.raises(api.VoxfcError, match="Did you mean 'bootstrap'"):
        api.regress("run", formula="age", bootstap=10)


@pytest.mark.parametrize("name", RELEASED)
def test_the_released_functions_keep_their_arguments(name):
    first, *options = RELEASED[name].split()
    found = inspect.signature(getattr(api, name)).parameters
    assert [k for k, p in found.items() if p.kind != p.KEYWORD_ONLY] == [first]
    assert set(options) <= set(found)


@pytest.mark.parametrize("name", FUNCTIONS)
def test_signatures_have_every_setting_with_its_default(name):
    first, other, *kinds = FUNCTIONS[name]
    parameters = inspect.signature(getattr(api, name)).parameters
    found = {k: p.default for k, p in parameters.items() if k not in (first, other)}
    assert found == {
        key: inspect.Parameter.empty if field.is_required() else field.default
        for kind in kinds
        for key, field in kind.model_fields.items()
    }


@pytest.mark.parametrize(
    ("name", "key", "kind"),
    [
        ("extract", "center", settings.ExtractSettings),
        ("estimate_cov", "signal", settings.CovarianceSettings),
        ("simulate", "preset", settings.CohortSettings),
    ],
)
def test_signatures_offer_the_settings_choices(name, key, kind):
    parameter = inspect.signature(getattr(api, name)).parameters[key]
    assert parameter.annotation == kind.model_fields[key].annotation


def test_the_package_is_marked_as_typed_and_loads_no_numerical_library():
    assert files("voxfc_cli").joinpath("py.typed").is_file()
    code = "import sys, voxfc_cli.api; print(sorted({'numpy', 'pydantic'} & set(sys.modules)))"
    assert has(subprocess.check_output([sys.executable, "-c", code], text=True), "['pydantic']")
