"""Which method leads, and the check that keeps a wrong `latent` from leading."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage

from tests.helpers import (
    ANALYSE,
    EXTRACT,
    REGRESS,
    edit_header,
    edit_image,
    edit_manifest,
    has,
    status,
    table,
    voxfc,
)
from voxfc_cli import api
from voxfc_cli.analysis.tables import choose_primary
from voxfc_cli.inputs.confounds.cleaning import SETS
from voxfc_cli.report.content import interval
from voxfc_cli.simulation.draw import autoregress

EVERY = ["latent", "disattenuated", "voxel", "roi-mean"]


@pytest.mark.parametrize(
    ("n_ok", "methods", "asked", "expected"),
    [
        (18, EVERY, "auto", "latent"),
        (17, EVERY, "auto", "disattenuated"),
        (20, EVERY, "voxel", "voxel"),
        (0, ["latent", "voxel", "roi-mean"], "auto", "roi-mean"),
        (20, ["roi-mean", "disattenuated"], "auto", "disattenuated"),
        (0, ["latent"], "auto", "latent"),
    ],
)
def test_the_rule_reads_only_statuses(n_ok, methods, asked, expected):
    is_ok = np.arange(20) < n_ok if "latent" in methods else None
    assert choose_primary(methods, is_ok, asked).method == expected


def test_the_terminal_ends_with_one_screen_however_much_was_asked(finished):
    shown = voxfc("regress run --formula 'diagnosis * age * sex' --bootstrap 50 --name wide")
    lines = shown.out.splitlines()
    assert len(lines) <= 25
    assert has(lines[1], "with diagnosis (autism against control)")
    assert has(shown.out, "\n\nPrimary method: ", "the paper's model (latent) fits too few")
    assert has(shown.out, "Not shown:", "wide/coefficients.tsv", "voxfc report run --name wide")
    best = table(results="wide").query("primary and term == 'age'").nsmallest(1, "p").iloc[0]
    assert has(shown.out, interval(best.ci_low, best.ci_high, best.se))


def test_python_gets_the_primary_column_and_every_warning(finished, capsys):
    found = api.regress("run", formula="diagnosis", primary="roi-mean", bootstrap=50, name="own")
    assert found.primary.equals(found.method == "roi-mean")
    assert has(capsys.readouterr().err, "Warning: There are 2 sites")


def rewrite_fits(change):
    for path in Path("run/fits").glob("*/*.parquet"):
        edit_header(path, change)


def test_smoothed_scans_contradict_latent_in_new_and_in_stored_fits(cohort):
    def smooth(values, affine):
        return ndimage.gaussian_filter(values, [0.55] * 3 + [0]), affine

    for path in Path("scans").iterdir():
        edit_image(path, smooth)
    shown = voxfc("run config.toml")
    assert has(shown.out, "Primary method: noise-matched", "(latent) fits too few: 0 of 6")
    assert has(shown.err, "latent is not identified", "The correlogram contradicts")
    assert has(Path("run/results/default/figures/correlograms.svg").read_text(), "contradicts")
    rewrite_fits(lambda header: [header.pop(key) for key in ("gaps", "revision")])
    voxfc(REGRESS, "--name", "stored")
    pd.testing.assert_frame_equal(table(results="stored"), table())


def test_cleaning_leaves_latent_in_the_lead_in_new_and_in_stored_fits(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    api.simulate(".", participants=300, sites=1, regions=2, volumes=160)
    rng, names = np.random.default_rng(0), SETS["motion"]
    for k in range(300):
        traces = autoregress(rng.standard_normal((160, len(names))), 0.8)
        np.savetxt(f"{k}.tsv", traces, "%.4f", "\t", header="\t".join(names), comments="")
    edit_manifest(lambda rows: rows.assign(confounds=[f"{k}.tsv" for k in rows.index]))
    voxfc(EXTRACT, "--confounds", "motion")
    voxfc("estimate-cov run")
    command = "regress run --formula diagnosis --bootstrap 50 --name"
    assert has(voxfc(command, "new").out, "Primary method: latent")
    rewrite_fits(lambda header: header.pop("gaps"))
    assert has(voxfc(command, "stored").out, "Primary method: latent")


def test_a_stored_fit_that_ended_on_a_ridge_is_made_again(finished, original):
    def strand(header):
        del header["revision"]
        if header["roi"] == 1:
            header["fit"] |= {"phi": 0.0, "psi_mm": 2000.0}

    rewrite_fits(strand)
    shutil.rmtree("run/results")
    assert status()["estimate-cov"]["stale"] == 2
    assert has(voxfc(ANALYSE).err, "2 fits made, 6 up to date")
    np.testing.assert_allclose(table().estimate, table(run=original / "run").estimate)
    assert json.loads(Path("run/results/default/analysis.json").read_text())["lacking_fits"] == []
