"""What a design alone decides: which terms flip signs, and which rest on too few people."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.matrix import build_design
from voxfc_cli.design.plan import design_plan, flipped_terms, support_warnings
from voxfc_cli.inputs.manifest import read_manifest
from voxfc_cli.settings import RegressSettings

pytestmark = pytest.mark.usefixtures("here")


def design_of(formula, sizes, cluster=None, **columns):
    """People p00, p01 and so on, in groups a, b and so on of these sizes."""
    n, rng = sum(sizes), np.random.default_rng(0)
    people = [f"p{k:02d}" for k in range(n)]
    cells = {"participant_id": people, "bold": people, "age": rng.uniform(20, 60, n).round(1)}
    cells |= {"group": np.repeat(list("abc")[: len(sizes)], sizes), "sex": np.resize(["f", "m"], n)}
    pd.DataFrame(cells | columns).to_csv("m.csv", index=False)
    settings = RegressSettings(formula=formula, cluster=cluster)
    return build_design(settings, Covariates(read_manifest(Path("m.csv"))))


def warnings_of(*given, **named):
    design = design_of(*given, **named)
    return support_warnings(design, design_plan(design))


@pytest.mark.parametrize(
    ("formula", "sizes", "expected"),
    [
        ("group + age + sex", (60, 8), {"group[T.b]": 8, "b - a": 8}),
        ("0 + group", (8, 60), {"b - a": 8}),
        ("group", (40, 40, 8), {"group[T.c]": 8, "c - a": 8, "c - b": 8}),
        (
            "group",
            (8, 8, 60),
            {"group[T.b]": 8, "group[T.c]": 8, "b - a": 8, "c - a": 8, "c - b": 8},
        ),
        ("group * age", (60, 10), {"group[T.b]": 10, "group[T.b]:age": 10, "b - a": 10}),
    ],
)
def test_terms_that_rest_on_a_small_group_flip_signs(formula, sizes, expected):
    assert flipped_terms(design_of(formula, sizes)) == expected


@pytest.mark.parametrize(
    ("formula", "sizes"),
    [
        ("group + age + sex", (10, 10)),
        ("group + age", (10, 10, 10)),
        ("group * sex", (20, 20)),
        ("group * age", (20, 20)),
        ("age + I(age^2)", (40,)),
        ("group + site", (20, 20)),
    ],
)
def test_ordinary_designs_are_permuted_and_get_no_warning(formula, sizes):
    site = np.where(np.arange(sum(sizes)) % 20 == 0, "A", "B")
    design = design_of(formula, sizes, site=site)
    assert flipped_terms(design) == {}
    assert support_warnings(design, design_plan(design)) == []


def test_only_those_who_are_analysed_count_and_clusters_keep_their_own_test():
    age = np.where(np.arange(60) < 22, np.nan, np.arange(60))
    assert flipped_terms(design_of("group + age", (30, 30), age=age))["group[T.b]"] == 8
    assert flipped_terms(design_of("group", (60, 8), "family", family=np.arange(68) // 2)) == {}


def test_a_value_far_from_the_rest_is_traced_to_its_person_or_cluster():
    age = np.linspace(20, 60, 40)
    age[[2, 7]] = np.nan, 900
    (warning,) = warnings_of("age + sex", (40,), age=age)
    assert "participants that they have under 4 degrees of freedom: age (1." in warning
    assert "mostly on p07). " in warning
    family = [f"f{k // 2}" for k in range(40)]
    (warning,) = warnings_of("age + sex", (40,), "family", age=age, family=family)
    assert "clusters of 'family'" in warning
    assert "mostly on f3). " in warning


def test_the_warnings_of_a_group_follow_its_size():
    (alone,) = warnings_of("group", (30, 1))
    assert "single participant" in alone
    assert "group[T.b] (on p30)" in alone
    thin, floor = warnings_of("group", (30, 3))
    welch = (1 / 3 + 1 / 30) ** 2 / (1 / (9 * 2) + 1 / (900 * 29))
    assert f"group[T.b] ({welch:.1f}, mostly on p30, p31, p32)" in thin
    assert "group[T.b] (3 people, floor 0.12)" in floor
    (floor,) = warnings_of("group", (30, 5))
    assert "group[T.b] (5 people, floor 0.03)" in floor
    assert warnings_of("group", (30, 6)) == []
