"""The page in Chromium, offline: on a screen, on paper and on a phone."""

import io
import re
import shutil
import xml.etree.ElementTree as ET
from contextlib import chdir
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from tests.helpers import has, table, voxfc
from tests.report import studies
from tests.report.studies import MARKUP
from voxfc_cli.report import page as page_module
from voxfc_cli.report.content import interval, number, p_value
from voxfc_cli.report.findings import MOST_PRINTED_ROWS

pytestmark = pytest.mark.browser
every_study = pytest.mark.parametrize("study", ["groups", "surface", "repeated", "curve", "cortex"])
on_the_cortex = pytest.mark.parametrize("study", ["cortex"])
TERM = "diagnosis[T.autism]"
PAIRS = 33 * 32 // 2
PHONE = {"width": 390, "height": 664}  # what a browser's own bars leave of the screen
CELLS = "[...document.querySelectorAll('#results tbody tr')].map(r => [...r.cells].map(c => c.textContent))"  # noqa: E501
WIDEST = """Math.max(document.documentElement.scrollWidth,
    ...[...document.querySelectorAll(%r)].map(e => e.getBoundingClientRect().right))"""
JARGON = r"latent|Step 1|NBS|\[T\.|\b(bs|C)\(|noise-matched|roi-mean|FWE|QC-FC|mean_fc|λ"


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    @cache
    def results_of(name):
        with chdir(tmp_path_factory.mktemp(name)), pytest.MonkeyPatch.context() as patch:
            getattr(studies, name)()
            patch.setenv("NSLOTS", "2")  # so that a second process draws
            return Path(voxfc("report run").out.strip()).absolute().parent

    return results_of


@pytest.fixture
def study():
    return "groups"


@pytest.fixture
def results(made, study):
    return made(study)


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=shutil.which("chromium"))


@pytest.fixture
def page(browser, results):
    page, troubles = browser.new_page(offline=True), []
    for event in ("pageerror", "dialog", "requestfailed"):
        page.on(event, lambda what: troubles.append(what))
    page.goto((results / "report.html").as_uri())
    page.wait_for_selector("#waiting", state="detached")
    yield page
    page.close()
    assert not troubles


def stored(results, name):
    return table(name, run=results.parents[1])


def rows_found(page, query):
    page.fill("#search", query)
    found = re.search(r"of ([\d,]+)$", page.inner_text("#count"))
    return int(found[1].replace(",", "")) if found else 0


def printed(page):
    """The text of each sheet of A4, with no backgrounds."""
    from pypdf import PdfReader

    sheets = PdfReader(io.BytesIO(page.pdf(format="A4", margin={"left": "1cm", "right": "1cm"})))
    return [" ".join(sheet.extract_text().split()) for sheet in sheets.pages]


@every_study
def test_a_phones_first_screen_has_the_finding_and_whether_it_holds(page, results):
    page.set_viewport_size(PHONE)
    first = page.locator(".finding").first
    term = page.input_value("#term")
    count = (stored(results, "significant").term == term).sum()
    said = f"A significant effect in {count:,} of" if count else "No significant effect in the"
    assert has(first.inner_text(), said)
    assert bool(re.search(r"holds?\b", first.locator(".holds").text_content())) == bool(count)
    last = first.locator(".holds" if count else "p").first.bounding_box()
    assert last["y"] + last["height"] < PHONE["height"]


@every_study
def test_no_shorthand_comes_before_its_explanation(page):
    assert not re.search(JARGON, page.inner_text("header") + page.inner_text("#summary"))
    text, words = page.inner_text("body"), page.inner_text("#words")
    assert text.index(words) < text.index("In detail")
    for shorthand, explanation in [
        ("latent", r"The paper's own method, $|primary method is $"),
        ("Step 1", r"\n$"),
        ("NBS", r"\n$"),
        ("[T.", r" as [\w()]+$"),
    ]:
        if shorthand in text:
            assert text.index(shorthand) < text.index(words) + len(words)
            assert re.search(explanation, text[: text.index(shorthand)]), shorthand
    assert has(words, "twice Fisher's z", "not ReHo")


@on_the_cortex
def test_regions_and_networks_have_names_and_an_effect_is_called_one(page):
    assert re.search(
        r"clearest pair is left [a-z ]+ \d \([\w ]+ network\) with", page.inner_text("#summary")
    )
    assert re.search(
        r"the [\w ]+ networks? \(a mean effect of 0\.\d+\)", page.inner_text("#answer")
    )


@every_study
def test_the_checks_open_with_their_conclusions(page):
    for section in ("motion", "sites", "noise"):
        assert page.inner_text(f"#{section} + .conclusion").endswith(".")
    assert has(page.inner_text("#noise + .conclusion"), "ocal noise")


@on_the_cortex
def test_a_high_qcfc_and_sites_that_disagree_are_remarked_on(page, results):
    qcfc = stored(results, "motion").qcfc.abs().median()
    motion = page.inner_text("#motion + .conclusion")
    assert has(motion, "no sign that head motion explains", "goes strongly with head motion")
    assert float(re.search(r"is ([\d.]+) times", motion)[1]) == pytest.approx(qcfc / 0.073, abs=0.1)
    highest = stored(results, "sites").query("term == @TERM").i2.max()
    assert has(page.inner_text("#sites + .conclusion"), "sites disagree", f"up to {highest:.0%}")
    assert has(page.inner_text("#noise + .conclusion"), "not ruled out")


def test_findings_that_motion_makes_are_called_doubtful(page, results):
    held = stored(results, "significant").holds_with_motion
    assert 0 <= held.sum() < len(held) / 2
    motion = page.inner_text("#motion + .conclusion")
    assert has(
        motion, "Head motion may explain", f"{held.sum()} of {len(held)}", "Motion differs with"
    )
    assert has(page.locator(".holds").first.inner_text(), "Head motion may explain")


def test_the_table_sorts_and_filters(page, results):
    rows = stored(results, "coefficients").query("term == @TERM")
    assert page.inner_text("#count") == f"Rows 1 to 25 of {PAIRS}"
    assert page.input_value("#method") == rows.query("primary").method.iloc[0]
    page.select_option("#method", "all")
    assert page.inner_text("#count") == f"Rows 1 to 25 of {5 * PAIRS:,}"
    page.check("#significant")
    assert rows_found(page, "") == len(rows.query("q < 0.05 or p_fwer < 0.05"))
    page.uncheck("#significant")
    page.select_option("#method", "voxel")
    page.click("#results th:has-text('estimate')")
    lowest = rows.query("method == 'voxel'").nsmallest(1, "estimate").iloc[0]
    assert page.evaluate(CELLS)[0][3] == number(lowest.estimate, lowest.se)


@every_study
def test_a_pair_is_found_as_the_page_prints_it(page):
    listed = page.evaluate(CELLS)[0][0]
    a, b = (name.rpartition(" (")[0] for name in listed.split(" – "))
    separators = " – ", ":", "-", " - ", ", ", " ", " and ", " vs ", "/", "\t"
    for query in (listed, f"{b} – {a}", *(a + between + b for between in separators)):
        assert (rows_found(page, query), page.evaluate(CELLS)[0][0]) == (1, listed), query


def test_a_search_takes_the_label_tables_full_names_and_users_markup(page):
    for query, count in {
        "Left-Thalamus, anterior": 32,
        "thalam": 32,
        "Left-Thalamus, anterior – Pons and medulla": 1,
        "pons - thalamus": 1,
        "Cube_1": 32,
        "visual DEFAULT": 11 * 11,
        "no such region": 0,
        "Cube_1 – no such region": 0,
        "onerror": 32,
    }.items():
        assert rows_found(page, query) == count, query
    assert f"{MARKUP} (12)" in page.evaluate(CELLS)[0][0]


@on_the_cortex
def test_a_search_takes_schaefers_names_labels_and_pairs_of_networks(page, results):
    regions = stored(results, "regions").set_index("roi")
    n = regions.network.value_counts()
    within, visual = n.DefaultA * (n.DefaultA - 1) // 2, n.VisCent + n.VisPeri
    for query, count in {
        "": 19_900,
        f"{regions.roi_name[1]} – {regions.roi_name[186]}": 1,
        "77:186": 1,
        "LH_X – RH_Y (77:186)": 1,
        "186": 199,
        "left extrastriate cortex 1 (central visual network)": 199,
        "DefaultA – VisPeri": n.DefaultA * n.VisPeri,
        "between the default A and peripheral visual networks": n.DefaultA * n.VisPeri,
        "DefaultA – DefaultA": within,
        "DefaultA:DefaultA": within,
        "within DefaultA": within,
        "within the default A network": within,
        "Vis-Vis": visual * (visual - 1) // 2,
    }.items():
        assert rows_found(page, query) == count, query


def test_every_number_in_the_table_is_that_of_the_tsv(page, results):
    every = f"Array.from({{length: 106}}, (_, k) => (show(k), {CELLS})).flat()"
    for term in (TERM, "age", "Intercept"):
        page.select_option("#term", term)
        page.select_option("#method", "all")
        shown = {(row[0], row[2]): [row[1], *row[3:10]] for row in page.evaluate(every)}
        rows = stored(results, "coefficients").query("term == @term")
        assert len(shown) == len(rows)
        for row in rows.itertuples():
            pair = f"{row.roi_a_name} ({row.roi_a}) – {row.roi_b_name} ({row.roi_b})"
            cells = ["yes" if row.q < 0.05 or row.p_fwer < 0.05 else "no"]
            cells += [number(row.estimate, row.se), number(row.se, row.se)]
            cells += [interval(row.ci_low, row.ci_high, row.se)]
            cells += [*map(p_value, (row.p, row.q, row.p_fwer)), str(row.n)]
            assert shown[pair, row.method] == cells


@on_the_cortex
def test_a_term_with_no_finding_is_drawn_pale_on_the_same_scale_and_says_so(results):
    for figure in ("matrix", "networks"):
        paths = [results / f"figures/{figure}-{k}" for k in (1, 2)]
        found, empty = ("\n".join(ET.parse(f"{path}.svg").getroot().itertext()) for path in paths)
        assert "none significant" in empty
        assert "none significant" not in found
        ticks = [re.findall(r"^−?\d+$", text, re.M) for text in (found, empty)]
        assert ticks[0] == ticks[1] == ["−6", "−3", "0", "3", "6"]
        # The colour bars have as many strongly red pixels as each other.
        pixels = [np.array(Image.open(f"{path}.png").convert("RGB")).astype(int) for path in paths]
        red = [(rgb[..., 0] - rgb[..., 1] > 60).sum() for rgb in pixels]
        assert red[0] > 2 * red[1]


def test_every_figure_shows_and_can_be_saved_as_svg(page, results):
    assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
    names = page.eval_on_selector_all("a.save", "links => links.map(link => link.download)")
    assert {"networks-1.svg", "components-1.svg", "qcfc.svg", "motion.svg", "sites-1.svg"} < {
        *names
    }
    assert (results / "figures/connectome-1-voxel.png").exists()
    with page.expect_download() as download:
        page.click("a[download='sites-1.svg']")
    assert download.value.suggested_filename == "sites-1.svg"
    assert (
        Path(download.value.path()).read_bytes() == (results / "figures/sites-1.svg").read_bytes()
    )


@every_study
def test_on_a_phone_brains_fit_and_a_rows_name_stays_in_view(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate(WIDEST % "p, h1, li, dd, figcaption, label, pre, .scroll, nav a") <= 360
    brains = "connectome", "components", "surface", "coverage"
    images = ", ".join(f"figure:has(a[download^={name}]) img" for name in brains)
    assert page.locator(images).count()
    assert page.evaluate(WIDEST % images) <= 360
    page.eval_on_selector_all(".rows", "boxes => boxes.forEach(box => (box.scrollLeft = 1e4))")
    assert page.evaluate("document.getElementById('results').parentElement.scrollLeft") > 100
    for cell in page.locator(".rows tbody tr:first-child td:first-child:visible").all():
        box = cell.bounding_box()
        assert 0 <= box["x"] < box["x"] + box["width"] < 200


@every_study
def test_on_paper_nothing_is_cut_off(page):
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 718, "height": 1000})  # A4 less margins of 1 cm
    page.eval_on_selector_all("details", "every => every.forEach(one => (one.open = true))")
    assert page.evaluate(WIDEST % "table, img") <= 718


@on_the_cortex
def test_paper_lists_the_significant_pairs_under_repeated_headings_and_needs_no_shading(
    page, results
):
    rows = stored(results, "significant").query("term == @TERM")
    names = (rows.roi_a_name + "–" + rows.roi_b_name).str.replace("17Networks_", "").tolist()
    assert len(names) > MOST_PRINTED_ROWS
    assert page.locator("#answer table").first.locator("tbody tr:visible").count() == 10
    assert not page.locator("details:has-text('with motion and without')").get_attribute("open")
    sheets = printed(page)
    whole = " ".join(sheets)
    assert has(whole, f"lists up to {MOST_PRINTED_ROWS}", "Every pair is in motion_e", "Zalesky A")
    assert not re.search("Save as SVG|Copy the", whole)
    assert has(whole.replace(" ", ""), *names[:MOST_PRINTED_ROWS])
    assert f"{names[MOST_PRINTED_ROWS]}0." not in whole.replace(" ", "")
    continued = [sheet for sheet in sheets if sheet.count(" holds holds ") > 5]
    assert len(continued) > 3
    assert all("standardised 95% CI" in sheet for sheet in continued)
    assert whole.count(" yes roi-mean ") == 25


@every_study
def test_the_navigation_stays_in_reach_and_hides_no_heading(page):
    page.set_viewport_size(PHONE)
    for link in page.locator("nav a").all():
        link.click()
        bar, target = page.locator("nav").bounding_box(), page.locator(link.get_attribute("href"))
        assert (
            0 <= bar["y"] < bar["y"] + bar["height"] <= target.bounding_box()["y"] < PHONE["height"]
        )


def test_paging_keeps_the_focus_and_its_place_to_the_last_page_and_back(page):
    assert rows_found(page, "Cube_33") == 32
    for button, count in (("next", "Rows 26 to 32 of 32"), ("previous", "Rows 1 to 25 of 32")):
        page.focus(f"#{button}")
        place = page.locator(f"#{button}").bounding_box()
        for _ in range(2):
            page.keyboard.press("Enter")
        assert page.inner_text("#count") == count
        assert page.evaluate("document.activeElement.id") == button
        assert page.locator(f"#{button}").bounding_box() == place
    assert has(page.inner_text("#effects"), "Shaded rows are significant")


@every_study
def test_a_button_copies_a_methods_paragraph_that_has_no_shorthand(page):
    page.click("text=Copy the methods")
    page.wait_for_selector("text=Copied.")
    page.focus("#search")
    page.keyboard.press("Control+V")
    copied = page.input_value("#search")
    assert copied == page.inner_text("#paragraph")
    assert copied.startswith("We analysed")
    assert not re.search(r"\[T\.|--\w|Step 1|is ok for|\brows?\b|mean_f[cd]|λ|\.tsv|asked", copied)


def test_a_page_with_no_room_keeps_the_primary_method_and_says_what_it_lacks(
    page, results, tmp_path, monkeypatch
):
    monkeypatch.chdir(shutil.copytree(results.parents[2], tmp_path / "copy"))
    monkeypatch.setattr(page_module, "PAGE_BYTES", 0)
    Path("run/results/default/report.json").unlink()
    page.goto(Path(voxfc("report run").out.strip()).absolute().as_uri())
    page.wait_for_selector("#waiting", state="detached")
    assert page.inner_text("#count") == f"Rows 1 to 25 of {PAIRS}"
    assert has(page.inner_text("#omitted"), "diagnosis (autism against control) by voxel")
    for figure in (results / "figures").iterdir():  # drawn by one process now, and by two then
        assert figure.read_bytes() == Path("run/results/default/figures", figure.name).read_bytes()
