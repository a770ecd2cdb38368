"""Tables of region names, in the layouts of the tools that write them."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.helpers import EXTRACT, has, table, voxfc
from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.labels import read_labels

NAMES = {1: "Precentral_L", 2: "Precentral_R", 3: "Cuneus_L", 4: "Cuneus_R"}


def rows(form, names=NAMES):
    parts = ({"k": k, "less": k - 1, "code": 2000 + k, "n": name} for k, name in names.items())
    return "".join(form.format(**part) + "\n" for part in parts)


def fsl(kind, form):
    head = f'<?xml version="1.0" encoding="ISO-8859-1"?>\n<atlas><header><type>{kind}</type>'
    return f"{head}</header><data>\n{rows(form)}</data></atlas>"


def read(text, in_image=NAMES):
    Path("labels").write_bytes(text if isinstance(text, bytes) else text.encode())
    return read_labels(Path("labels"), in_image)


LAYOUTS = {
    "FSL, probabilistic": fsl("Probabilistic", '<label index="{less}" x="1">{n}</label>'),
    "FSL, misspelt": fsl("Probabalistic", '<label index="{less}" x="1">{n}</label>'),
    "FSL, labels": fsl("Label", '<label index="{k}" x="1">{n}</label>'),
    "AAL XML": fsl("Label", "<label><index>{k}</index><name>{n}</name></label>"),
    "AAL text": rows("{k} {n} {code}"),
    "AAL3 text": rows("{k} {n} {k}").replace("Cuneus_L 3", "Cuneus_L "),
    "AAL for SPM": rows("F{k}G\t{n}\t{k}"),
    "FreeSurfer": "#No. Name: R G B A\n\n0   Unknown   0 0 0 0\n"
    + rows("{k}   {n}\t 9 {code} 9 0"),
    "FSLeyes": rows("{k} 0.5 0.25 1.0 {n}"),
    "ITK-SNAP": '# IDX\n  0  0  0  0  0  0  0  "Clear Label"\n' + rows('  {k} 255 0 0 1 1 1 "{n}"'),
    "Workbench": rows("{n}\n{k} 10 20 30 255"),
    "Glasser": "regionName,regionLongName,regionIdLabel,LR,region,regionID,Cortex_ID\n"
    + rows("{n},Long {n},{k}_L,L,V,{k},1"),
    "pandas": ",hemisphere,parcel_name,id\n" + rows("{less},L,{n},{k}"),
    "R": '"","lobe","area","id"\n' + rows('"{code}","frontal","{n}",{k}'),
    "spaces and a header": "index name network\n" + rows("{k} {n} Vis"),
    "decimal commas": "index;name;x\n" + rows("{k};{n};-10,{code}"),
    "colours first": "index\tcolor\tabbreviation\n" + rows("{k}\t#ff00a{k}\t{n}"),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_gives_the_same_names(here, layout):
    assert read(LAYOUTS[layout]) == (NAMES, [])


def test_the_image_shows_which_column_holds_its_labels(here):
    names, warnings = read(LAYOUTS["AAL text"], [2001, 2002, 2003, 2004])
    assert names == {2000 + k: name for k, name in NAMES.items()}
    assert has(warnings[0], "column 3")


def test_a_number_in_a_name_is_no_label(here):
    assert read(rows("{less},Parcel {k}"))[0] == {k: f"Parcel {k}" for k in NAMES}


def test_gordons_table_has_its_names_made_from_its_words(here):
    text = "ParcelID,Hem,Surface area (mm2),Centroid (MNI),Community\n"
    text += "1,L,1907.1,-11.2 -52.4 36.5,Default\n2,L,412.0,-18.8 -48.7 65,Default\n"
    text += "3,R,90.5,51.8 -7.8 38.5,None\n4,R,16,11.7 26.7 57,Default\n"
    assert [*read(text)[0].values()] == ["L_Default_1", "L_Default_2", "R_None_3", "R_Default_4"]


@given(
    st.lists(
        st.sampled_from(["Area 46", "Area 9", "Frontal Pole, left", "V1", "3a", "Left 7 Networks"]),
        min_size=3,
        unique=True,
    ),
    st.sampled_from(
        ["{k}\t{n}", "{k} {n} 1 2 3 0", '{k},"{n}"', "{k} .1 .2 .3 {n}", "{n}\n{k} 1 2 3 4"]
    ),
)
def test_numbers_and_spaces_in_names_are_kept(tmp_path_factory, texts, form):
    names = dict(enumerate(["Thalamus", "Putamen", *texts], 1))
    path = tmp_path_factory.mktemp("labels") / "labels.txt"
    path.write_text(rows(form, names))
    assert read_labels(path, names) == (names, [])


def test_a_table_from_zero_is_shifted_where_the_image_confirms_it(cohort, original):
    Path("labels.tsv").write_text("".join(f"{k}\tCube_{k + 1}\n" for k in range(4)))
    assert has(voxfc(EXTRACT).err, "counts regions from 0", "1 is 'Cube_1'")
    voxfc("regress run --formula age --method roi-mean --pair Cube_1:Cube_4 --bootstrap 20")
    assert table()[["roi_a", "roi_b"]].iloc[0].tolist() == [1, 4]


@pytest.mark.parametrize(
    ("text", "in_image", "said"),
    [
        ("0 Background\n1 B\n2 C\n", [1, 2, 3], "off by one"),
        ("1 A\n2 B\n201 C\n202 D\n", [1, 2, 3, 4], "numbered differently"),
        ("".join(f"{k} N{k}\n" for k in range(1, 900)), [2, 41], "general lookup table"),
    ],
)
def test_a_table_that_does_not_fit_its_image_is_warned_of(here, text, in_image, said):
    assert has(read(text, in_image)[1][0], said)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (rows("{less} {n}") + "4 Other\n", "add one to every label"),
        (bytes(range(256)) * 3, "MRIcron colour table"),
        ("* s=byte\tindex\tred\tgreen\tblue\nS\t0\t0\t0\t0\n", "MRIcron colour table"),
        ("<atlas><data><label>", "not sound XML"),
        ("name,x,y,z\nA,10,2,4\nB,11,3,5\n", "no rows with a whole-number label"),
    ],
)
def test_what_cannot_name_the_regions_is_refused(here, text, cause):
    Path("labels.lut").write_bytes(text if isinstance(text, bytes) else text.encode())
    with pytest.raises(VoxfcError, match=cause):
        read_labels(Path("labels.lut"), NAMES)
