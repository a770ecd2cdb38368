"""The page in Chromium, offline: on a screen, on paper and on a phone."""

import io
import shutil
from contextlib import chdir
from pathlib import Path

import pandas as pd
import pytest

from tests.helpers import ANALYSE, has, replace_in, table, voxfc
from voxfc_cli.report import page as page_module
from voxfc_cli.report.content import interval, number, p_value

pytestmark = pytest.mark.browser
MARKUP = "<img src=x onerror=alert(1)></script>$\\x{$"
TERM = "diagnosis[T.autism]"
PAIRS = 33 * 32 // 2  # enough for the figures to be drawn in a second process
CELLS = "[...document.querySelectorAll('#results tbody tr')].map(r => [...r.cells].map(c => c.textContent))"  # noqa: E501
WIDEST = """Math.max(document.documentElement.scrollWidth,
    ...[...document.querySelectorAll(%r)].map(e => e.getBoundingClientRect().right))"""


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("page")
    with chdir(folder):
        voxfc("simulate --participants 40 --sites 2 --volumes 50 --regions 33 --motion --out .")
        labels = pd.read_csv("labels.tsv", sep="\t").replace("Cube_12", MARKUP)
        labels["network"] = [("Visual", "Default", "Salience")[k % 3] for k in labels.index]
        labels.to_csv("labels.tsv", sep="\t", index=False)
        replace_in("config.toml", "[regress]", "[regress]\nbootstrap = 100\npermutations = 200")
        voxfc(ANALYSE)
        voxfc("run config.toml --stage report --jobs 2")
    return folder / "run/results/default"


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


def test_the_table_sorts_and_searches(page, results):
    rows = table(run=results.parents[1]).query("term == @TERM")
    assert page.inner_text("#count") == f"Rows 1 to 25 of {PAIRS}"
    assert page.input_value("#method") == rows.query("primary").method.iloc[0]
    page.select_option("#method", "all")
    assert page.inner_text("#count") == f"Rows 1 to 25 of {5 * PAIRS:,}"
    page.check("#surviving")
    assert page.inner_text("#count").endswith(f" of {(rows.q < 0.05).sum():,}")
    page.uncheck("#surviving")
    page.select_option("#method", "voxel")
    page.click("#results th:has-text('estimate')")
    lowest = rows.query("method == 'voxel'").nsmallest(1, "estimate").iloc[0]
    assert page.evaluate(CELLS)[0][3] == number(lowest.estimate, lowest.se)
    page.fill("#search", "onerror")
    assert page.inner_text("#count") == "Rows 1 to 25 of 32"
    assert f"{MARKUP} (12)" in page.evaluate(CELLS)[0]
    page.fill("#search", "visual DEFAULT")
    assert page.inner_text("#count") == "Rows 1 to 25 of 121"


def test_every_number_in_the_table_is_that_of_the_tsv(page, results):
    every = f"Array.from({{length: 106}}, (_, k) => (show(k), {CELLS})).flat()"
    for term in (TERM, "age", "Intercept"):
        page.select_option("#term", term)
        page.select_option("#method", "all")
        shown = {tuple(row[:3]): row[3:10] for row in page.evaluate(every)}
        rows = table(run=results.parents[1]).query("term == @term")
        assert len(shown) == len(rows)
        for row in rows.itertuples():
            key = f"{row.roi_a_name} ({row.roi_a})", f"{row.roi_b_name} ({row.roi_b})", row.method
            numbers = [number(row.estimate, row.se), number(row.se, row.se)]
            numbers.append(interval(row.ci_low, row.ci_high, row.se))
            assert shown[key] == [*numbers, *map(p_value, (row.p, row.q, row.p_fwer)), str(row.n)]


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


def test_a_phone_need_not_scroll_the_page_sideways(page):
    page.set_viewport_size({"width": 360, "height": 740})
    assert page.evaluate(WIDEST % "p, h1, li, dd, figcaption, label, pre, .scroll") <= 360
    page.fill("#search", "Cube_33")
    assert page.inner_text("#count") == "Rows 1 to 25 of 32"


def test_on_paper_nothing_is_cut_off_or_folded_away(page):
    from pypdf import PdfReader

    assert not page.locator("details:has-text('with motion and without')").get_attribute("open")
    sheets = PdfReader(io.BytesIO(page.pdf(format="A4", margin={"left": "1cm", "right": "1cm"})))
    text = " ".join(" ".join(sheet.extract_text().split()) for sheet in sheets.pages)
    assert has(text, "Every pair is in motion_e", "Zalesky A", "site left out", "p (FWE)")
    assert "Save as SVG" not in text
    page.emulate_media(media="print")
    page.set_viewport_size({"width": 718, "height": 1000})  # A4 less those margins
    assert page.evaluate(WIDEST % "table, img") <= 718


def test_a_page_with_no_room_keeps_the_primary_method_and_says_what_it_lacks(
    page, results, tmp_path, monkeypatch
):
    monkeypatch.chdir(shutil.copytree(results.parents[2], tmp_path / "copy"))
    monkeypatch.setattr(page_module, "PAGE_BYTES", 0)
    Path("run/results/default/report.json").unlink()
    page.goto(Path(voxfc("report run").out.strip()).absolute().as_uri())
    page.wait_for_selector("#waiting", state="detached")
    assert page.inner_text("#count") == f"Rows 1 to 25 of {PAIRS}"
    assert has(page.inner_text("#omitted"), f"{TERM} by voxel")
    for figure in (results / "figures").iterdir():  # drawn by one process now, and by two then
        assert figure.read_bytes() == Path("run/results/default/figures", figure.name).read_bytes()
