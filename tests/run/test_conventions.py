"""What other tools read in a run: its description, sidecars and matrices."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

from tests.helpers import EXTRACT, QUICK, REGRESS, ROOT, has, status, table, voxfc
from voxfc_cli import __version__
from voxfc_cli.report.methods import REFERENCES, cited_in

RESULTS = Path("run/results/default")


def test_a_run_says_what_made_it_and_keeps_what_users_add(finished):
    path = Path("run/dataset_description.json")
    found = json.loads(path.read_text())
    assert found["DatasetType"] == "derivative"
    assert [found["GeneratedBy"][0][key] for key in ("Name", "Version")] == ["voxfc", __version__]
    path.unlink()  # as in an earlier release's run
    voxfc(f"{REGRESS} --name other")
    path.write_text(edited := json.dumps(json.loads(path.read_text()) | {"Authors": ["us"]}))
    voxfc(f"{EXTRACT} --detrend --overwrite")
    assert path.read_text() == edited


def test_bidsignore_covers_all_but_the_description_and_keeps_the_users_lines(finished):
    Path("run/.bidsignore").write_bytes(b"notes.txt\r\n!/quality.json")
    for name in ("one", "two"):
        voxfc(f"regress run --formula age --method roi-mean {QUICK} --name {name}")
    content = Path("run/.bidsignore").read_bytes()
    assert content.endswith(b"\nnotes.txt\r\n!/quality.json")
    assert content.count(b"results") == 1
    names = {path.name for path in Path("run").glob("[!.]*")}
    assert {"quality.tsv", "quality.json", "results", "fits"} <= names
    subprocess.run(["git", "init", "--quiet", "run"], check=True)  # the syntax is git's
    ask = ["git", "-c", "core.excludesFile=.bidsignore", "check-ignore", *names]
    ignored = subprocess.check_output(ask, cwd="run", text=True)
    assert names - set(ignored.split()) == {"dataset_description.json", "quality.json"}


def test_every_column_of_every_table_is_described(here):
    voxfc("simulate --participants 16 --sites 2 --volumes 40 --visits 2 --motion --out .")
    Path("networks.csv").write_text("index,network\n1,A\n2,A\n3,B\n4,B\n")
    voxfc(EXTRACT)
    design = "--formula 'diagnosis * years' --repeated visit --networks networks.csv"
    voxfc(f"regress run {design} {QUICK} --method disattenuated")
    tables = list(RESULTS.rglob("*.tsv"))
    assert {"paired", "sites", "motion_effects", "components"} <= {path.stem for path in tables}
    for path in tables:
        described = json.loads(path.with_suffix(".json").read_text())
        assert list(described) == list(pd.read_csv(path, sep="\t").columns)
        assert all(len(entry["Description"]) > 15 for entry in described.values())
    assert json.loads((RESULTS / "motion.json").read_text())["distance_mm"]["Units"] == "mm"
    (RESULTS / "analysis.json").unlink()  # so that each file has to be known by its content
    voxfc(f"regress run --formula diagnosis {QUICK} --method roi-mean --motion none")
    assert all(path.with_suffix(".tsv").exists() for path in RESULTS.rglob("*_*.json"))


def test_a_users_file_under_a_sidecars_name_stays(finished):
    (RESULTS / "networks.json").write_text('{"mine": 1}')
    Path("networks.csv").write_text("index,network\n1,A\n2,A\n3,B\n4,B\n")
    voxfc(f"{REGRESS} --networks networks.csv --overwrite")
    assert (RESULTS / "networks.json").read_text() == '{"mine": 1}'
    assert len(table("networks"))
    assert not status()["regress"]["problems"]


def test_nilearn_draws_a_matrix_on_the_regions_centres(finished):
    from nilearn import plotting

    name = "roi-mean_diagnosis_T_autism_estimate"
    matrix = pd.read_csv(RESULTS / "matrices" / f"{name}.tsv", sep="\t", index_col=0)
    regions = pd.read_csv(RESULTS / "regions.tsv", sep="\t")
    assert matrix.index.tolist() == matrix.columns.tolist() == regions.roi_name.tolist()
    shown = plotting.plot_connectome(matrix, regions[["x_mm", "y_mm", "z_mm"]], display_mode="z")
    assert len(shown.axes["z"].ax.lines) == 6
    shown.close()
    rows = table().query("method == 'roi-mean' and term == 'diagnosis[T.autism]'")
    np.testing.assert_allclose(matrix.to_numpy()[rows.roi_a - 1, rows.roi_b - 1], rows.estimate)


def test_each_reference_is_cited_by_its_author_and_year_alone():
    for work in REFERENCES:
        author, year = work.split(",")[0].split(" (")[0].rsplit(" ", 1)[0], work.split("(")[1][:4]
        assert cited_in(f"({author} et al., {year})") == [work]
        assert not cited_in(f"{author} + age")


def test_the_citation_file_is_of_this_version():
    assert has((ROOT / "CITATION.cff").read_text(), f"\nversion: {__version__}\n", "2508.11213")
