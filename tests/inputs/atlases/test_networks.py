"""Each region's network, from a table of its own, the label table or the names."""

from pathlib import Path

import pytest

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.atlases.labels import read_label_columns
from voxfc_cli.inputs.atlases.networks import find_networks

NAMES = {1: "V1", 2: "V2", 3: "PCC", 5: "Thalamus"}
EXPECTED = {1: "Visual", 2: "Visual", 3: "Default"}


def from_table(text):
    Path("n.csv").write_text(text)
    return find_networks("n.csv", NAMES, dict).of_region


def from_labels(text, asked=None, names=NAMES):
    Path("labels").write_text(text)
    return find_networks(asked, names, lambda: read_label_columns(Path("labels"), names)).of_region


@pytest.mark.parametrize(
    "text",
    [
        "index,network\n3,Default\n1,Visual\n2, Visual \n5,n/a\n9,Motor\n",
        "Network;ROI Label\nBackground;0\nVisual;1\nVisual;2,0\nDefault;3\nNone;5\n",
        "name\tnetwork\nv1\tVisual\nV2\tVisual\nPCC\tDefault\n",
        "Yeo networks\n\nparcel,Network name\n1,Visual\n2,Visual\n3,Default\n",
        "index,name,network\n0,V1,Visual\n1,V2,Visual\n2,PCC,Default\n3,Thalamus,\n",
        "id,hemisphere,community\n1,L,Visual\n2,R,Visual\n3,L,Default\n3,L,Default\n",
    ],
)
def test_a_table_is_matched_by_label_or_by_name(here, text):
    assert from_table(text) == EXPECTED


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("index,system\n1,Visual\n", "no column 'network'"),
        ("network\nVisual\nVisual\nDefault\n", "does not say which region"),
        ("index,network\n0,Visual\n1,Visual\n2,Default\n", "off by one"),
        ("index,network\n1,Visual\n1,Default\n", "line 3: region 1 is in both"),
        ("index,network\n1,Visual\ntwo,Default\n", "line 3: 'two'"),
        ("index,name,network\n1,V2,Visual\n2,PCC,Default\n", "has the name of region 2"),
        ("index,network\n11,Visual\n12,Default\n", "in 0 networks"),
    ],
)
def test_a_faulty_table_is_refused(here, text, message):
    with pytest.raises(VoxfcError, match=message):
        from_table(text)


def test_the_label_tables_column_comes_before_the_names(here):
    names = {1: "7Networks_LH_Vis_1", 2: "17Networks_RH_DefaultA_IPL_1", 3: "Thalamus"}
    rows = "".join(f"{k}\t{name}\tA{k % 2}\tB\n" for k, name in names.items())
    assert from_labels(f"index\tname\tlobe\tx\n{rows}", None, names) == {1: "Vis", 2: "DefaultA"}
    table = f"index\tname\tNetwork\tYeo 7\n{rows}"
    assert from_labels(table, None, names) == {1: "A1", 2: "A0", 3: "A1"}
    assert from_labels(table, "yeo_7", names) == dict.fromkeys(names, "B")
    assert from_labels(table, "none", names) == {}
    with pytest.raises(VoxfcError, match=r"no column 'yeo17'\. Did you mean 'yeo7'"):
        from_labels(table, "yeo17", names)


def test_a_label_table_that_counts_from_zero_shifts_its_networks_too(here):
    text = "index,name,network\n0,V1,Visual\n1,V2,Visual\n2,PCC,Default\n"
    assert from_labels(text, names={k: NAMES[k] for k in EXPECTED}) == EXPECTED


def test_a_reading_that_gives_other_names_gives_no_networks(here):
    Path("labels").write_text("index,code,name,network\n1,2,V2,Visual\n2,3,PCC,Default\n")
    assert read_label_columns(Path("labels"), [2, 3], NAMES)["network"][2] == "Visual"
    assert read_label_columns(Path("labels"), [2], NAMES) == {}
