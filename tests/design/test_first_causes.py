"""A design that cannot be fitted as meant says what first went wrong, and whom it concerns."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import QUICK, edit_manifest, has, table, voxfc
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.matrix import build_design
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.manifest import read_manifest
from voxfc_cli.settings import RegressSettings

ROW = np.arange(24)
PEOPLE = [f"p{k:02d}" for k in ROW]
THREE_GROUPS = ["control", "a", "b"] * 8


def design(formula, columns, second=None, set_aside=(), **flags):
    """The design of 24 scans, in which controls and patients alternate unless `columns` differ."""
    cells = {"participant_id": PEOPLE, "bold": PEOPLE, "group": ["control", "patient"] * 12}
    pd.DataFrame(cells | columns).to_csv("m.csv", index=False)
    if second:
        pd.DataFrame(second).to_csv("c.csv", index=False)
    settings, manifest = RegressSettings(formula=formula, **flags), read_manifest(Path("m.csv"))
    path = Path("c.csv") if second else None
    return build_design(settings, Covariates.read(manifest, path, (), settings.repeated, set_aside))


def score_unless(lacking):
    return {"score": np.where(lacking, np.nan, ROW**2)}


@pytest.mark.parametrize(
    ("formula", "columns", "others", "cause"),
    [
        ("group + score", score_unless(ROW % 2 == 0), {}, "'control' were left out (missing score"),
        (
            "group",
            {"mean_fd": 0.1 + 0.4 * (ROW % 2)},
            {"max_mean_fd": 0.3},
            "'patient' were left out (mean_fd above --max-mean-fd 0.3: p01",
        ),
        ("group", {}, {"set_aside": PEOPLE[::2]}, "'control' were left out (named in --leave-out"),
        (
            "group + score",
            {},
            {"second": {"participant_id": PEOPLE[1::2], "score": ROW[:12] ** 2}},
            "'control' were left out (no row in c.csv: p00",
        ),
        ("group", {"group": [None, "patient"] * 12}, {}, "9 more). To keep them, fill in group."),
        (
            "group * sex + score",
            {"sex": list("ffmm") * 6} | score_unless(ROW % 4 == 0),
            {},
            "group 'control' and sex 'f' were left out (missing score",
        ),
        (
            "group + score",
            {"group": THREE_GROUPS} | score_unless(ROW % 3 == 0),
            {"reference": ["group=control"]},
            "'control' were left out (missing score",
        ),
        ("group + score", score_unless(ROW > 2), {}, "others were left out (missing score: p03"),
    ],
)
def test_a_refusal_names_what_removed_the_people(here, formula, columns, others, cause):
    with pytest.raises(VoxfcError) as error:
        design(formula, columns, **others)
    assert has(str(error.value), cause)
    assert "from the formula" not in str(error.value)


def test_a_lost_group_is_said_even_if_the_rest_can_be_fitted(here):
    groups = {"group": THREE_GROUPS}
    (warning,) = design("group + score", groups | score_unless(ROW % 3 == 0)).warnings
    assert has(warning, "All those with group 'control'", "missing score: p00")
    (warning,) = design("group + score", groups | score_unless((ROW % 3 == 0) & (ROW > 0))).warnings
    assert has(warning, "All but one of those with group 'control'")
    assert not design("group + score", groups | score_unless(ROW < 6)).warnings
    meant = design("group", groups, set_aside=PEOPLE[::3])
    assert meant.notes == ["--leave-out names all those with group 'control'."]
    assert not meant.warnings


def test_a_diagnosis_that_differs_between_one_persons_visits_is_named(here):
    visits = {"participant_id": np.repeat(PEOPLE[:12], 2), "run": [1, 2] * 12, "age": 20 + ROW}
    group = ["control", "control", "patient", "patient"] * 6

    def changes():
        found = design("group + age", visits | {"group": group}, repeated="run")
        return [text for text in found.warnings if "differs between" in text]

    assert not changes()
    group[1] = "patient"
    (warning,) = changes()
    assert has(warning, "'group' differs between the visits of p00 (control, patient)")


def test_an_empty_site_is_no_site(finished):
    sites = pd.read_csv("manifest.csv")[["participant_id", "site"]]
    sites.assign(site=sites.site.mask(sites.index < 3)).to_csv("sites.csv", index=False)
    edit_manifest(lambda frame: frame.drop(columns="site"))
    line = f"regress run --formula diagnosis --method roi-mean --covariates sites.csv {QUICK}"
    said = voxfc(line, "--pair", "1:2", "--name", "x").err
    assert has(said, "'site' is empty for sub-0001, sub-0002, sub-0003", "2 sites")
    by_site = table("sites", results="x")
    assert dict(zip(by_site.site, by_site.n, strict=True)) == dict(sites.site[3:].value_counts())
    assert set(table(results="x").n) == {24}
