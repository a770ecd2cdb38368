"""Tables and configs as people save them."""

import csv
import io
import shutil
from pathlib import Path

import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    QUICK,
    REGRESS,
    edit_manifest,
    has,
    replace_in,
    same_results,
    stamps,
    table,
    voxfc,
)
from voxfc_cli.design.covariates import Covariates
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.labels import read_labels
from voxfc_cli.inputs.config import read_config
from voxfc_cli.inputs.manifest import read_manifest
from voxfc_cli.inputs.tables import read_table
from voxfc_cli.spreadsheets import write_spreadsheet

ROWS = [
    ["participant_id", "site", "bold", "age"],
    ["007", "Zürich", "données/scan 1.nii", "10.5"],
    ["010", "São Paulo", "b.nii", "9"],
]
LABELS = [["index", "name"], ["1", "Précunéus gauche"], ["300", "V1"]]


def text_of(rows, separator=",", **options):
    buffer = io.StringIO()
    csv.writer(buffer, delimiter=separator, **options).writerows(rows)
    return buffer.getvalue()


def workbook(rows):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in [["My study"], [], *rows]:
        book.active.append(
            [float(cell) if cell in ("10.5", "9", "1", "300") else cell for cell in row]
        )
    book.save(buffer)
    return buffer.getvalue()


SAVED = {
    "csv": lambda rows: text_of(rows).encode(),
    "tsv": lambda rows: text_of(rows, "\t").encode(),
    "quoted": lambda rows: text_of(rows, quoting=csv.QUOTE_ALL).encode(),
    "decimal commas": lambda rows: text_of(rows, ";").replace("10.5", "10,5").encode(),
    "bom": lambda rows: text_of(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text_of(rows, "\t").encode("utf-16"),
    "windows": lambda rows: text_of(rows).encode("cp1252"),
    "old mac": lambda rows: text_of(rows, lineterminator="\r").encode("mac_roman"),
    "title": lambda rows: text_of([["Study 2, final", ""], [], *rows]).encode(),
    "empty rows": lambda rows: text_of([rows[0], [], rows[1], [""] * 4, rows[2], []]).encode(),
    "case and spaces": lambda rows: text_of(
        [[f" {name.upper()} " for name in rows[0]], *([f" {c} " for c in row] for row in rows[1:])]
    ).encode(),
    "xlsx": workbook,
}


@pytest.mark.parametrize("way", SAVED)
def test_every_way_of_saving_a_table_reads_the_same(here, way):
    Path("table").write_bytes(SAVED[way](ROWS))
    manifest = read_manifest(Path("table"))
    assert [[s.participant, s.site, str(s.bold)] for s in manifest.scans] == [
        r[:3] for r in ROWS[1:]
    ]
    assert Covariates.read(manifest, Path("table")).number("age") == {"007": 10.5, "010": 9}
    Path("labels").write_bytes(SAVED[way](LABELS))
    assert read_labels(Path("labels")) == ({1: "Précunéus gauche", 300: "V1"}, [])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("participant_id,bold,age\n1,a.nii,10,5\n", "decimal comma"),
        ("participant_id;bold;age\n1;a.nii;1.234\n", "thousands separator"),
        ("participant_id,bolt\n1,a.nii\n", "Did you mean 'bolt'?"),
        ("participant_id,bold,age,Age\n1,a.nii,1,2\n", "two columns called age"),
        ("participant_id,bold\n", "no rows"),
        ('participant_id,bold\n1,"a.nii\n2,b.nii\n', "unclosed quote"),
        ("participant_id,bold\n1,a.nii\n2,b.nii\n1,c.nii\n", "lines 2, 4: participant 1"),
        ("participant_id,bold\n1,a.nii\n2,a.nii\n", "its own scan"),
        ("participant_id,bold,tr\n1,a.nii,2000\n", "in seconds"),
    ],
)
def test_an_ambiguous_manifest_is_refused_with_its_cause(here, content, cause):
    Path("m.csv").write_text(content)
    with pytest.raises(VoxfcError) as error:
        Covariates(read_manifest(Path("m.csv"))).number("age")
    assert has(str(error.value), "m.csv", cause)


def test_a_stray_byte_does_not_turn_utf8_into_a_code_page(here):
    Path("labels.txt").write_bytes("1 Précunéus\n2 V".encode() + b"\xe9\n")
    with pytest.raises(VoxfcError, match="byte in line 2"):
        read_labels(Path("labels.txt"))


@pytest.mark.parametrize(
    ("content", "cause"),
    [("V1\nV2\n", "bare list"), ("0 V1\n1 V2\n", "off by one"), ("1 V1\n2 V2\n2 V3\n", "line 3")],
)
def test_labels_that_could_shift_are_refused(here, content, cause):
    Path("labels.txt").write_text(content)
    with pytest.raises(VoxfcError, match=cause):
        read_labels(Path("labels.txt"))


@given(st.lists(st.text('=+-@,;"\té a1', min_size=1).map(str.strip).filter(bool), min_size=1))
def test_written_text_is_no_formula_and_reads_back(tmp_path_factory, texts):
    path = tmp_path_factory.mktemp("sheet") / "table.csv"
    write_spreadsheet(path, pd.DataFrame({"id": range(len(texts)), "text": texts}))
    assert read_table(path, ["id"]).columns["text"] == texts
    for _, cell in csv.reader(path.read_text().splitlines()):
        assert cell[0] not in "=+-@" or cell[1:].isdecimal()


def test_ids_written_in_other_ways_are_joined_and_that_is_said(finished, original):
    people = pd.read_csv("manifest.csv")[["participant_id", "age"]]
    people["participant_id"] = [[f"{k:04d}", f"{k}", f"{k}.0"][k % 3] for k in range(1, 25)]
    people[::-1].to_csv("ages.csv", index=False)
    edit_manifest(lambda frame: frame.drop(columns="age"))
    before = stamps("run/scans") | stamps("run/fits")
    shown = voxfc(REGRESS, "--covariates", "ages.csv", "--overwrite")
    assert has(shown.err, "joined ids that are written differently", "1 = sub-0001")
    assert same_results("run", original / "run")
    assert stamps("run/scans") | stamps("run/fits") == before
    with open("ages.csv", "a") as file:
        file.write("01,30\n")
    assert has(voxfc(REGRESS, "--covariates", "ages.csv", code=2).err, "without guessing")


def test_case_and_spaces_of_levels_are_folded(finished, original):
    replace_in("manifest.csv", "sub-0001_bold.nii.gz,control", "sub-0001_bold.nii.gz, CONTROL ")
    voxfc(REGRESS)
    assert same_results("run", original / "run")


@pytest.mark.parametrize(
    ("column", "values", "formula", "parts"),
    [
        ("sex", ["M", "m ", "Male", "F"] * 6, "sex", ["column 'sex'", "and 'Male'"]),
        ("age", ["twelve", *map(str, range(23))], "age", ["column 'age'", "'twelve' (line 2)"]),
        ("dx", ["1", "2"] * 12, "dx", ["column 'dx' holds only 1, 2", "C(dx)"]),
        ("hand", ["right"] * 24, "age + hand", ["'hand' is constant"]),
        ("coil", ["a", "b"] * 12, "coil + site", ["coil[T.b], site[T.site2] are aliased"]),
    ],
)
def test_a_doubtful_covariate_is_named_with_its_values(finished, column, values, formula, parts):
    edit_manifest(lambda frame: frame.assign(**{column: values}))
    assert has(voxfc("regress run --name x --formula", formula, code=2).err, "manifest.csv", *parts)
    assert has(voxfc("check manifest.csv --formula", formula, code=2).out, *parts)


def test_a_missing_covariate_is_left_out_and_listed(finished):
    edit_manifest(lambda frame: frame.assign(age=["", "-9999", "n/a", *frame.age[3:]]))
    assert has(voxfc(REGRESS).err, "Left out (missing age): ", "sub-0001", "sub-0002", "sub-0003")
    assert set(table().n) == {21}
    assert table("left_out").reason.tolist() == ["missing age"] * 3


def test_spaces_accents_and_markup_in_paths_and_ids_stay_text(cohort, original):
    shutil.move("scans", "mes données")
    replace_in("manifest.csv", "scans/", "mes données\\")
    replace_in("manifest.csv", "sub-0001,", "../=1+1 $(x),")
    voxfc(ANALYSE)
    assert len(list(Path("run/scans").glob("*.parquet"))) == 24
    assert same_results("run", original / "run")


@pytest.mark.parametrize(
    "formula",
    [
        "I(open('made', 'w'))",
        "{open('made', 'w')}",
        "I(age.__class__)",
        "np.save('made', age)",
        "C(sex, open('made', 'w'))",
        "C(sex, Treatment(open('made', 'w')))",
        "I([x for x in age])",
        "poly(age, degree=10**9)",
        "I(9**9**9)",
        "age ~ sex",
    ],
)
def test_a_formula_cannot_run_python(finished, formula):
    assert has(voxfc("regress run --name x --formula", formula, code=2).err, "transforms allowed")
    assert not list(Path().glob("made*"))


def test_the_stated_transforms_work(finished):
    formula = "C(sex, Treatment('male')) + poly(age, 2) + diagnosis + I(log(age) ** 2)"
    voxfc(f"regress run --name x --pair 1:2 --method roi-mean {QUICK} --formula", formula)
    assert table(results="x").se.count() == 6


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_config_may_have_any_encoding_line_ends_and_key_spelling(here, encoding):
    text = 'manifest = "é 1.csv"\nout = "run"\n[Extract]\natlas = "schaefer200"\n'
    text += 'min-coverage = 0.4\nroi = 3\n[estimate-cov]\ngroup_by = "none"\n'
    text += '[regress]\nformula = "age"\n'
    Path("sub").mkdir()
    Path("sub/c.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    config = read_config(Path("sub/c.toml"))
    assert config.manifest == Path("sub/é 1.csv")
    assert (config.extract.min_coverage, config.extract.roi) == (0.4, ("3",))
    assert config.estimate_cov.group_by == "none"


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("bootstrap", "bootstap", "Did you mean 'bootstrap'?"),
        ("[regress]", "[regres]", "Did you mean 'regress'?"),
        ("= 50", "= 0,5", "decimal point"),
        ('"run"', "“run”", "straight quotes"),
        ('"manifest.csv"', '"data\\new.csv"', "backslash"),
        ("diagnosis", "diagnsis", "Did you mean 'diagnosis'?"),
    ],
)
def test_a_slip_in_a_config_stops_the_run_at_once(cohort, old, new, message):
    replace_in("config.toml", old, new)
    assert has(voxfc("run config.toml", code=2).err, message)
    assert not Path("run").exists()


def test_a_mistyped_region_gets_the_nearest_name(cohort):
    assert has(voxfc(EXTRACT, "--roi", "Cueb_3", code=2).err, "Did you mean 'Cube_3'?")


def test_a_table_over_the_limit_is_refused_for_its_size(here):
    with Path("big.csv").open("w") as file:
        file.write("participant_id,bold\n")
        file.truncate(201_000_000)
    assert has(voxfc("check big.csv", code=2).out, "big.csv has 201 MB", "limit")
