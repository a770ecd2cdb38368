import html
import json
import re
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    QUICK,
    REGRESS,
    edit_manifest,
    has,
    replace_in,
    table,
    voxfc,
)
from tests.sheets import FORMULA
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.glm.methods.base import Scale

MARKUP = "<img src=x onerror=alert(1)></script>$\\x{$"
FISHER_Z = Scale("artanh(r)", np.tanh)


def page_text(*flags):
    return Path(voxfc("report run", *flags).out.strip()).read_text()


def effect_labels(figure):
    """Return the labels of a figure's effect axes."""
    texts = ET.parse(f"run/results/default/figures/{figure}.svg").getroot().itertext()
    return [text for text in texts if "effect on" in text]


def test_the_page_opens_with_the_answer_and_needs_nothing_outside(finished):
    edit_manifest(lambda frame: frame.assign(age=["", *frame.age[1:]]))
    voxfc(f"regress run --formula 'diagnosis + age' {QUICK} --overwrite")
    text = page_text()
    found = len(table().query("method == 'voxel' and term == 'diagnosis[T.autism]' and q < 0.05"))
    answer = text[: text.index('<section id="effects">')]
    assert has(answer, "autism compared with control", f"An effect in {found} of 6", "no site term")
    assert re.findall(r"<h2>(.*)</h2>", text) == [
        *("The answer", "Where it lies", "Whether to trust it", "Who was left out", "Methods")
    ]
    assert has(text, "Head motion was not checked", "No networks are known", "Higgins JPT")
    assert has(text, "<td>sub-0001</td>", "missing age", "voxfc regress run --formula")
    assert all(
        target.startswith(("data:", "#")) for target in re.findall(r'(?:src|href)="([^"]*)', text)
    )
    names = {path.name for path in Path("run/results/default/figures").iterdir()}
    assert {
        "forest-1.svg",
        "forest-1.png",
        "parameters.svg",
        "correlation.svg",
        "coverage.png",
    } < names


def test_the_methods_paragraph_follows_the_settings(cohort):
    voxfc(f"{EXTRACT} --window 30 --center roi --roi 1 --roi 2")
    voxfc("estimate-cov run --group-by participant")
    voxfc(
        "regress run --formula diagnosis --method latent --plug-in --bootstrap 30 --permutations 0"
    )
    paragraph = re.search('<p id="paragraph">(.*)</p>', page_text())[1]
    assert has(paragraph, "stretch of 30 volumes", "overall mean", "for each participant")
    assert has(paragraph, "by maximum likelihood", "30 refitted", "ignored the uncertainty")
    assert "permutations" not in paragraph


@pytest.mark.usefixtures("blank_figures")
def test_the_methods_paragraph_says_what_cleaning_did(cohort):
    marks = {"cosine00": range(50), "csf": np.arange(50) ** 2, "non_steady_state00": np.eye(50)[11]}
    pd.DataFrame(marks).to_csv("c.tsv", sep="\t", index=False)
    edit_manifest(lambda rows: rows.assign(confounds="c.tsv"))
    cleaning = "--detrend --confounds cosine --confounds csf --high-pass 0.01"
    voxfc(f"{EXTRACT} --center roi --roi 1 --roi 2 {cleaning}")
    voxfc("regress run --formula diagnosis --method roi-mean --bootstrap 30 --permutations 0")
    paragraph = re.search('<p id="paragraph">(.*)</p>', page_text())[1]
    assert has(paragraph, "Each voxel", "linear trend", "cubic splines")
    assert "cosine" not in paragraph  # the filter took their place


def test_the_page_and_paragraph_lead_with_the_primary_method(finished):
    voxfc(REGRESS, "--primary", "disattenuated", "--min-distance", 4, "--overwrite")
    text = page_text()
    lead, checks = text[: text.index('<section id="effects">')].split("Sensitivity checks")
    best = table().query("primary and term == 'diagnosis[T.autism]'").nsmallest(1, "p").iloc[0]
    assert has(lead, "<strong>disattenuated</strong>", "--primary", f"{best.estimate:.3f} (95% CI")
    assert has(checks, "<dt>latent</dt>", "<dt>voxel</dt>", "<dt>roi-mean</dt>")
    assert has(text, "primary analysis, by the disattenuated", "over 4 mm apart", "Achard S")
    drawn = Path("run/results/default/figures/correlograms.svg").read_text()
    assert has(drawn, "observed", "fitted", *(f"Cube_{k}" for k in range(1, 5)))


def test_a_model_that_was_never_fitted_is_not_said_to_fit_badly(cohort, blank_figures):
    voxfc(EXTRACT)
    assert has(voxfc(REGRESS).out, "(latent) has not been fitted")
    text = page_text()
    assert has(text, "(latent) has not been fitted")
    assert not re.search("fits too few|it fitted 0", text)


def test_a_page_in_an_earlier_layout_is_written_anew(finished, blank_figures):
    page = Path(voxfc("report run").out.strip())
    assert "up to date" in voxfc("report run").err
    record = json.loads(page.with_suffix(".json").read_text())
    del record["layout"]
    page.with_suffix(".json").write_text(json.dumps(record))
    assert has(voxfc("report run").err, "report: wrote")


def test_users_text_stays_text(cohort):
    replace_in("labels.tsv", "Cube_1", MARKUP)
    replace_in("labels.tsv", "Cube_2", "=1+1")
    replace_in("manifest.csv", "autism", MARKUP)
    replace_in("manifest.csv", "site2", MARKUP)
    Path("n.tsv").write_text(f"index\tnetwork\n1\t{MARKUP}\n2\t=2+2\n3\t\x1b[32mB\n4\t{MARKUP}\n")
    replace_in("config.toml", "[regress]", '[regress]\nnetworks = "n.tsv"')
    voxfc(ANALYSE)
    text = page_text()
    assert "<img src=x" not in text
    assert "&lt;img src=x" in text
    assert text.count("</script>") == 2
    for name in ("networks-1", "sites-1", "forest-1"):
        assert MARKUP[:20] in "".join(
            ET.parse(f"run/results/default/figures/{name}.svg").getroot().itertext()
        )
    sheets = "".join(path.read_text() for path in Path("run/results").rglob("*.tsv"))
    assert "'=1+1" in sheets
    assert not re.search(r"(^|\t)=", sheets, re.MULTILINE)


def test_real_scans_that_cover_few_regions_get_a_forest_of_those(data, schaefer, here):
    regions = [f"--roi={label}" for label in (1, 2, 3, 4, 5, 22, 77, 186)]
    voxfc(f"extract --atlas {schaefer} --out run", data / "sherlock" / "manifest.csv", *regions)
    voxfc("estimate-cov run")
    voxfc(f"regress run --formula random_group {QUICK}")
    assert has(page_text(), "forest-1.svg", "25 pairs with no estimate", "no regional signal")
    assert has(page_text(), "could be estimated for 3 of these pairs")
    assert has(page_text(), '<td>25</td><td class="wraps">Too few participants have both')


def test_letters_that_the_font_lacks_get_one_plain_warning(finished, recwarn):
    replace_in("labels.tsv", "Cube_1", "海馬")
    assert voxfc("run config.toml").err.count("font lacks 海, 馬") == 1
    assert not [one for one in recwarn if "Glyph" in str(one.message)]
    assert has(page_text(), "海馬")


def test_a_scale_that_the_methods_share_is_named_once(finished):
    remark = "Effects are on the scale 2·artanh(r). That is twice Fisher's z, so where"
    assert has(html.unescape(page_text()), remark, "we modelled 2·artanh(r), which is twice")
    assert effect_labels("forest-1") == ["effect on 2·artanh(r), with 95% interval"]


def test_another_scale_is_named_and_gets_no_remark_on_half_the_effect(finished, monkeypatch):
    monkeypatch.setattr(type(METHODS["roi-mean"]), "scale", FISHER_Z)
    voxfc(f"{REGRESS} --method roi-mean --overwrite")
    text = page_text()
    assert has(text, "Effects are on the scale artanh(r).", "we modelled artanh(r) as a linear")
    assert "2·artanh" not in text
    assert "half the effect" not in text
    assert effect_labels("forest-1") == ["effect on artanh(r), with 95% interval"]


def test_methods_on_different_scales_are_each_named_with_their_own(here, monkeypatch):
    monkeypatch.setattr(type(METHODS["roi-mean"]), "scale", FISHER_Z)
    voxfc("simulate --participants 30 --sites 2 --volumes 50 --regions 8 --effect 1.5 --out .")
    Path("n.csv").write_text("index,network\n" + "".join(f"{k},N{k % 2}\n" for k in range(1, 9)))
    voxfc(EXTRACT)
    flags = "--method disattenuated --method roi-mean --primary roi-mean --networks n.csv"
    voxfc(f"{REGRESS} {flags}")
    text, both = page_text(), "artanh(r) (for roi-mean) and 2·artanh(r) (for disattenuated)"
    assert has(text, f"on the scale {both}. 2·artanh(r) is twice", f"modelled {both} as")
    assert set(effect_labels("sites-1")) == {"effect on artanh(r)"}
    voxfc(f"{REGRESS} {flags} --pair 1:2 --overwrite")
    voxfc("report run")
    assert effect_labels("forest-1") == [f"effect on {both}, with 95% interval"]


@pytest.mark.usefixtures("blank_figures")
def test_geodesics_are_claimed_only_by_an_analysis_that_used_distances(sheets):
    voxfc(f"regress run {FORMULA} --method roi-mean --overwrite")  # the run does have geodesics
    text = page_text()
    assert has(text, "matched to the scans by vertex", "vertices were treated as voxels")
    assert not re.search("geodesic|straight line|Mitchell|mm apart|group shares", text, re.I)
    for method in ("disattenuated", "voxel"):  # by its far pairs, and by Step 1
        voxfc(f"regress run {FORMULA} --method roi-mean --method {method} --overwrite")
        assert has(page_text(), "were exact geodesics", "Mitchell JSB")
