"""Values that may not mean what they would be taken for, and ordinary ones that must pass."""

from collections import Counter

import numpy as np
import pandas as pd
import pytest

from tests.design.test_design import AGE, PEOPLE, design
from tests.helpers import has
from voxfc_cli.design.odd_values import missing_codes, wild_values

MONTHS = list(range(108, 132))
DAYS = [0, 0, 0, 0, 0, 0, 1, 1, 2, 2, 3, 3, 4, 5, 6, 7]


def odd(values):
    counts = Counter(map(float, values))
    return missing_codes(counts) | wild_values(counts)


@pytest.mark.parametrize(
    ("usual", "strays"),
    [
        (MONTHS, [777, 888, 999]),
        (MONTHS, [444] * 9),  # in no list
        (MONTHS, [-5, 1985]),
        (MONTHS, [0]),
        ([0, 1] * 10, [555]),
        ([0, 1] * 10, [222]),
        ([1, 2, 3, 4, 5] * 4, [88, 99]),
        ([5, 6, 7, 8, 9] * 4, [-1]),
        (DAYS, [-1, -3]),
        (DAYS, [-121, -818]),
        (range(400, 1200, 7), [999] * 6),  # within the range, but piled up
        (range(70, 140), [0]),
        (np.linspace(20, 60, 40), [1985]),
        (np.linspace(1.5, 1.9, 30), [172, 181]),  # in other units
    ],
)
def test_codes_and_wild_values_are_found(usual, strays):
    assert odd(usual) == set()
    assert odd([*usual, *strays]) == set(strays)


@pytest.mark.parametrize(
    "values",
    [
        [77, 88, 92, 99, 104, 111, 120],
        [610, 640, 700, 777, 810, 870, 888],
        [-1, 0, 1] * 8,
        [-3, -1, -1, 0, 0, 1, 2, 3],
        [0] * 3 + list(range(400, 500, 4)),
        [0] * 20 + [2, 3, 14],
        [*range(20, 28), 68, 70, 73, 75],
        2.0 ** np.arange(12),
    ],
)
def test_what_only_resembles_them_is_not(values):
    assert odd(values) == set()


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng, n: rng.normal(105, 15, n).round(),
        lambda rng, n: rng.lognormal(0, 1, n),
        lambda rng, n: rng.negative_binomial(0.5, 0.1, n),
        lambda rng, n: rng.poisson(6, n) * (rng.random(n) < 0.3),
        lambda rng, n: rng.normal(0, 1, n).round(),
    ],
    ids=["scores", "skewed", "counts", "zero-inflated", "changes"],
)
def test_ordinary_columns_seldom_raise_an_alarm(draw):
    rng = np.random.default_rng(0)
    assert sum(bool(odd(draw(rng, n))) for n in [20, 50, 200] * 100) <= 3


def test_no_column_of_abide_raises_an_alarm(data):
    table = pd.read_csv(data / "abide/Phenotypic_V1_0b_preprocessed1.csv", na_values=[-9999])
    columns = table.select_dtypes("number")
    assert columns.shape[1] > 80
    assert [name for name in columns if odd(columns[name].dropna())] == []


def test_the_warnings_name_the_values_and_whose_they_are(here):
    ages = np.r_[777, -70, AGE[2:].round()]
    found, (codes, wild) = design("age", age=ages)
    assert has(codes, "m.csv: column 'age' holds 777 (p00)", "missing answer")
    assert has(wild, "holds -70 (p01)", f"otherwise {ages[2:].min():g} to {ages[2:].max():g}")
    np.testing.assert_array_equal(found.matrix[:, 1], ages)


@pytest.mark.parametrize(
    ("formula", "cells", "said"),
    [
        ("x", ["22-25", "26-30", "31-35", "36+"], "a factor with 4 levels"),
        ("x", ["<5", "5 to 10", ">10", "7"], "a factor with 4 levels"),
        ("C(x)", ["1", "01", "2"], "'01', '1', which are taken as different levels"),
        ("C(x)", ["1", "2", "777"], "holds '777' (p02"),
        ("x", ["Yes", "No", "Prefer not to answer"], "holds 'Prefer not to answer' (p02"),
        ("C(x)", ["22-25", "26-30", "36+"], None),
        ("C(x)", ["01", "02", "10"], None),
        ("x", ["22q11", "16p11", "control"], None),
    ],
)
def test_levels_that_stand_for_numbers_or_for_no_answer_are_said(here, formula, cells, said):
    warnings = design(formula, x=np.resize(cells, len(PEOPLE)))[1]
    assert [said in text for text in warnings] == ([True] if said else [])
