"""Cohorts and studies with visits and relatives. Bounds are three Monte Carlo SEs wide."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from benchmarks.dependence import abide_pool, one_draw
from tests.helpers import has, voxfc
from voxfc_cli.settings import CohortSettings
from voxfc_cli.simulation.cohorts import draw_visits


def summary(out="out"):
    return pd.read_parquet(f"{out}/summary.parquet").set_index("term")


@pytest.mark.parametrize(
    ("design", "term"),
    [("crossover-unbalanced", "drug"), ("longitudinal", "group_by_visit"), ("families", "group")],
)
def test_a_study_recovers_the_effect_in_its_design(here, design, term):
    """The scenario's noise still reaches 6 mm a little, which biases an effect by about -0.01."""
    sizes = "--participants 66 --volumes 40 --min-distance 9 --bootstrap 100 --replicates 60"
    methods = "--method disattenuated --method noise-matched"
    voxfc(f"study smooth-noise --out out --design {design} --effect 0.3 {sizes} {methods}")
    found = summary().loc[term].set_index("method")
    assert found.truth["disattenuated"] == 0.3
    assert found.failed.tolist() == [0, 0]
    assert (found.bias.abs() < 3 * found.bias_se).all()
    assert (found.coverage > 0.865).all()  # 0.95 less three Monte Carlo SEs
    assert Path(f"out/figures/{term}.png").exists()


def test_shared_variance_helps_a_crossover_and_costs_twins(here):
    errors = {}
    for design, term in (("crossover", "drug"), ("twins", "group")):
        for icc in (0, 1):
            flags = f"--design {design} --icc {icc} --spread 0.5 --participants 40 --replicates 10"
            voxfc(f"study n300 --out out --overwrite --method roi-mean {flags}")
            errors[design, icc] = summary().mean_se[term]
    assert errors["crossover", 1] < 0.75 * errors["crossover", 0]
    assert errors["twins", 1] > 1.1 * errors["twins", 0]


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("study n300 --icc 0.5", "Add --design"),
        ("study n300 --design twin", "--design cannot be 'twin'"),
        ("study n300 --design twins --method full-mle", "cannot be used with --design"),
        ("study n300 --design crossover --method latent-shrunk", "cannot be used with --design"),
        ("simulate --drop-out 0.2", "Add --visits"),
    ],
)
def test_what_cannot_follow_a_design_is_refused(here, line, message):
    assert has(voxfc(f"{line} --out out", code=2).err, message)
    assert not Path("out").exists()


def test_a_study_does_not_mix_designs(here):
    line = "study n300 --out out --participants 12 --replicates 2 --method roi-mean"
    voxfc(line)
    assert has(voxfc(f"{line} --design twins", code=2).err, "with other settings")


def test_relatives_and_visits_share_a_third_of_their_traits_each():
    visits = draw_visits(4, 1, CohortSettings(visits=2, family_size=2))
    traits = [visit.traits((20_000,), np.random.default_rng(k)) for k, visit in enumerate(visits)]
    np.testing.assert_allclose(np.cov(traits)[0, [0, 1, 2, 4]], [1, 2 / 3, 1 / 3, 0], atol=0.03)


def test_people_who_leave_do_not_come_back():
    visits = draw_visits(2000, 2, CohortSettings(visits=3, drop_out=0.3))
    rows = pd.DataFrame(visit.row() for visit in visits)
    np.testing.assert_allclose(rows.run.value_counts() / 2000, [1, 0.7, 0.49], atol=0.035)
    assert (rows.groupby("participant_id").cumcount() + 1 == rows.run).all()


def test_a_cohort_without_visits_or_families_records_neither(here):
    voxfc("simulate --out out --participants 4 --volumes 20")
    settings = json.loads(Path("out/truth.json").read_text())["settings"]
    assert not {"visits", "drop_out", "family_size"} & set(settings)
    again = voxfc("simulate --out out --participants 4 --volumes 20 --visits 2", code=2)
    assert has(again.err, "--visits was the default, now 2")


def test_halves_of_real_series_cover_as_twins_only_with_clusters(data):
    pool, rng = abide_pool(2, data), np.random.default_rng(0)
    found = pd.DataFrame(one_draw(pool, "twins", 20, rng)[-1] for _ in range(60))
    assert abs(found.coverage.mean() - 0.95) < 3 * found.coverage.sem()
    assert found.family_wise.mean() < 0.135
    assert found.ignored.mean() < 0.9
