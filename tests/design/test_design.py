"""Formulas as people type them, and covariates as their tables hold them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import QUICK, edit_manifest, has, status, table, voxfc
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.design.formula import TRANSFORMS, parse_formula
from voxfc_cli.design.matrix import build_design
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.manifest import read_manifest
from voxfc_cli.settings import RegressSettings

RNG = np.random.default_rng(0)
AGE, IQ, MALE = RNG.uniform(8, 30, 24), RNG.uniform(80, 130, 24), np.arange(24) % 2
PEOPLE = [f"p{k:02d}" for k in range(24)]


def design(formula, **columns):
    cells = {"participant_id": PEOPLE, "bold": PEOPLE, "age": AGE, "full iq": IQ, "iq": IQ}
    cells |= {"sex": np.array(["f", "m"])[MALE]} | columns
    pd.DataFrame(cells).to_csv("m.csv", index=False)
    covariates = Covariates(read_manifest(Path("m.csv")))
    design = build_design(RegressSettings(formula=formula), covariates, PEOPLE)
    return design, design.warnings


MEANINGS = {
    "age + age^2": [AGE, AGE**2],
    "age ** 2 + age**3": [AGE**2, AGE**3],
    "(age)^2": [AGE**2],
    "I(age^2 + 1)": [AGE**2 + 1],
    "age^0.5 + iq^-1 + iq^(1/3)": [AGE**0.5, 1 / IQ, IQ ** (1 / 3)],
    "center(age)^2": [(AGE - AGE.mean()) ** 2],
    "`full iq`^2": [IQ**2],
    "sex * age^2": [MALE, AGE**2, MALE * AGE**2],
    "(age + iq)^2": [AGE, IQ, AGE * IQ],
    "sex/age": [MALE, (1 - MALE) * AGE, MALE * AGE],
    "sex * age - sex:age": [MALE, AGE],
    "sqrt(age) + log(iq) + exp(age/10)": [AGE**0.5, np.log(IQ), np.exp(AGE / 10)],
    "log2(age) + log10(iq)": [np.log2(AGE), np.log10(IQ)],
    "scale(age) + C(sex)": [(AGE - AGE.mean()) / AGE.std(ddof=1), MALE],
    "poly(age, 2, raw=True)": [AGE, AGE**2],
}


@pytest.mark.parametrize("formula", MEANINGS)
def test_a_formula_is_fitted_as_it_reads(here, formula):
    np.testing.assert_allclose(design(formula)[0].matrix[:, 1:].T, MEANINGS[formula])


@pytest.mark.parametrize("name", TRANSFORMS)
def test_every_documented_transform_can_be_fitted(here, name):
    term = {"C": "C(sex)", "bs": "bs(age, df=4)"}.get(name, f"{name}(age)")
    assert design(term)[0].contrasts[1].name.startswith(f"{name}(")


@pytest.mark.parametrize(
    ("formula", "spelling"),
    [
        ("age + age:age", "I(age**2)"),
        ("sex * age * age", "I(age**2)"),
        ("age * (age + sex)", "I(age**2)"),
        ("age / iq", "I(age / iq)"),
        ("sex + iq - age", "I(iq - age)"),
        ("sex + age/10", "I(age / 10)"),
        ("2 * age", "I(2 * age)"),
        ("age - 18", "I(age - 18)"),
        ("(age - 18)^2", "I((age - 18) ** 2)"),
        ("(age * iq)^2", "I((age * iq) ** 2)"),
        ("factor(sex)", "C(sex)"),
        ("np.log(age)", "log(age)"),
        ("poly(age, 2, raw=TRUE)", "poly(age, 2, raw=True)"),
    ],
)
def test_what_would_be_misread_is_refused_with_a_spelling_that_works(here, formula, spelling):
    with pytest.raises(VoxfcError) as error:
        design(formula)
    assert has(str(error.value), f"write {spelling}")
    assert design(spelling)[0].matrix.shape[1] > 1


@pytest.mark.parametrize(
    ("name", "values", "is_warned"),
    [
        ("x", [0, 1, 2, 3], True),
        ("x", [0, 1, 3], True),
        ("x", [0, 2], True),
        ("dx_group", [10, 20, 30], True),
        ("x", [0, 1], False),
        ("x", [10, 20, 30], False),
        ("x", [0.5, 1, 2], False),
    ],
)
def test_codes_used_as_a_number_are_warned_of(here, name, values, is_warned):
    column = {name: np.resize(values, 24)}
    assert any("codes" in text for text in design(name, **column)[1]) == is_warned
    assert not design(f"I({name})", **column)[1]


def test_a_column_that_spans_the_sites_needs_no_site_term(here):
    columns = {"site": ["a", "b", "c"] * 8, "scanner": ["x", "y", "z"] * 8}
    assert not design("age + scanner", **columns)[1]
    assert has(design("age", **columns)[1][0], "3 sites", "+ site")
    assert has(design("age", scanner=columns["scanner"])[1][0], "+ C(scanner)")


def test_a_site_from_the_second_table_counts_as_one_from_the_manifest(finished):
    line = f"regress run --method roi-mean {QUICK} --formula diagnosis --name"
    voxfc("estimate-cov run --group-by none --overwrite")
    voxfc(line, "before")
    pd.read_csv("manifest.csv")[["participant_id", "site"]].to_csv("sites.csv", index=False)
    edit_manifest(lambda frame: frame.drop(columns="site"))
    assert has(voxfc(line, "after", "--covariates", "sites.csv").err, "2 sites", "no site term")
    pd.testing.assert_frame_equal(table(results="after"), table(results="before"))


def covariates(manifest, second):
    Path("m.csv").write_text(f"participant_id,bold,run\n{manifest}")
    Path("c.csv").write_text(second)
    return Covariates.read(read_manifest(Path("m.csv")), Path("c.csv"))


@pytest.mark.parametrize(
    ("scans", "key", "visits"),
    [
        ("a,1.nii,ses-2\nb,2.nii,ses-1\nb,3.nii,ses-3\n", "session_id", "ses-1 ses-2 ses-3"),
        ("a,1.nii,ses-02_run-1\nb,2.nii,ses-01_run-2\nb,3.nii,ses-03_run-2\n", "session", "1 2 3"),
        ("a,sub-a_ses-2.nii,\nb,sub-b_ses-1.nii,x\nb,sub-b_ses-3.nii,y\n", "ses", "1 2 3"),
        ("a,1.nii,2\nb,2.nii,1\nb,3.nii,3\n", "run", "1 2 3"),
        ("a,1.nii,ses-2\nb,2.nii,ses-1\nb,3.nii,ses-3\n", "run", "ses-1 ses-2 ses-3"),
        ("a,1.nii,mid\nb,2.nii,pre\nb,3.nii,post\n", "visit", "pre mid post"),
    ],
)
def test_only_the_sessions_that_were_scanned_count(here, scans, key, visits):
    ages = {"a": ["unknown", 11, 50], "b": [20, "refused", 24]}
    lines = [
        f"{p},{v},{age}\n" for p in ages for v, age in zip(visits.split(), ages[p], strict=True)
    ]
    found = covariates(scans, f"participant_id,{key},age\n{''.join(lines)}stranger,1,?!\n")
    assert found.number("age") == {"a": 11, "b": 22}


def test_only_what_never_changes_is_taken_from_another_session(here):
    second = "participant_id,session,age,sex\na,1,10,f\nb,1,20,m\nb,2,22,\n"
    found = covariates("a,1.nii,ses-2\nb,2.nii,ses-2\n", second)
    assert found.number("age") == {"b": 22}
    assert found.factor("sex") == {"a": "f", "b": "m"}
    assert has(found.warnings[0], "a, b have no 'sex'")


def test_rows_that_cannot_be_told_apart_are_not_averaged(here):
    found = covariates("a,1.nii,\n", "participant_id,run,age,sex\na,1,10,f\na,2,14,f\n")
    assert found.factor("sex") == {"a": "f"}
    with pytest.raises(VoxfcError, match="nothing shows which were scanned"):
        found.number("age")


def test_a_bad_cell_of_someone_left_out_stops_nothing(finished):
    edit_manifest(lambda frame: frame.assign(age=["withdrew", *frame.age[1:]]))
    assert has(voxfc("check manifest.csv --formula age", code=2).out, "withdrew")
    voxfc("check manifest.csv --formula age --leave-out sub-0001")
    voxfc("estimate-cov run --leave-out sub-0001")
    voxfc(f"regress run --formula age --name x --method roi-mean {QUICK}")
    assert set(table(results="x").n) == {23}


def test_naming_another_session_makes_the_results_stale(finished):
    people = pd.read_csv("manifest.csv").participant_id
    visits = pd.DataFrame({"participant_id": [*people] * 2, "session": np.repeat([1, 2], 24)})
    visits.assign(score=RNG.random(48).round(2)).to_csv("visits.csv", index=False)
    edit_manifest(lambda frame: frame.assign(session=1))
    voxfc(f"regress run --formula score --covariates visits.csv {QUICK} --overwrite")
    assert status()["regress"]["done"] == 1
    edit_manifest(lambda frame: frame.assign(session=2))
    assert status()["regress"]["stale"] == 1


def test_an_unknown_id_column_is_named_as_the_cause(here):
    with pytest.raises(VoxfcError, match="no column 'participant_id'"):
        covariates("a,1.nii,\n", "Case No\tVerbal IQ\tAge\na\t100\t9\n")


def test_the_methods_count_only_the_people_analysed(finished):
    edit_manifest(lambda frame: frame.assign(age=frame.age.where(frame.site == frame.site[0], "")))
    voxfc(f"regress run --formula age --method roi-mean --pair 1:2 {QUICK} --overwrite")
    page = Path(voxfc("report run").out.strip()).read_text()
    assert has(page, "12 participants from 1 site ")


@pytest.mark.parametrize(
    "formula",
    [
        "(a+b+c+d+e+f+g+h+i+j)**9",
        "*".join("abcdefghijklmnopqrst"),
        "*".join("abcdefghijklmnopqrst") + " - a",
        "(((a+b+c+d)**4)**4)**4",
        ":".join(f"(a{k}+b{k})" for k in range(30)),
        ":".join(f"C(f{k})" for k in range(30)),
        ":".join(f"poly(age + {k}, 9)" for k in range(9)),
    ],
)
def test_an_enormous_formula_is_refused_before_it_is_multiplied_out(here, formula):
    with pytest.raises(VoxfcError, match="too many terms"):
        design(formula, **{f"f{k}": np.roll(MALE, k) for k in range(30)})


def test_a_full_factorial_within_the_limit_is_parsed():
    assert (
        len(parse_formula("(a+b+c+d+e+f)**6").terms)
        == len(parse_formula("a*b*c*d*e*f").terms)
        == 64
    )


@pytest.mark.parametrize(
    ("formula", "said", "mended"),
    [
        ("stamp", "write center(stamp)", "center(stamp)"),
        ("year + year^2 + year^3 + year^4", "or center()", "poly(year, 4)"),
    ],
)
def test_a_column_far_from_zero_is_told_from_an_aliased_one(here, formula, said, mended):
    columns = {"stamp": 1e10 + AGE, "year": 2000 + AGE / 3, "months": 12 * AGE}
    with pytest.raises(VoxfcError) as error:
        design(formula, **columns)
    assert has(str(error.value), said)
    assert design(mended, **columns)[0].included.all()
    with pytest.raises(VoxfcError, match=r"aliased.*from the formula\.$"):
        design("age + months", **columns)
