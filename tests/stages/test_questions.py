"""Curves, planned tests, sizes, subsets and replication, as a user asks for them."""

import shutil
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from tests.helpers import QUICK, edit_header, edit_manifest, has, replace_in, status, table, voxfc
from voxfc_cli import api
from voxfc_cli.analysis.effects import analyse
from voxfc_cli.stages import effects as stage

MEANS = f"regress run --method roi-mean {QUICK}"
DIAGNOSIS = f"{MEANS} --formula 'diagnosis + site'"
AUTISM, SPLINE = "diagnosis[T.autism]", "bs(age, df=4)"
PAIRS = list(combinations(range(1, 7), 2))
NETWORKS = pd.DataFrame({"label": range(1, 7), "network": list("AAAABC")})


def people_of(count=80):
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "participant_id": [f"p{k:02d}" for k in range(count)],
            "age": rng.uniform(8, 60, count),
            "iq": rng.normal(100, 15, count),
            "group": np.resize(["a", "b"], count),
        }
    )


def noise(count=80):
    return np.random.default_rng(1).normal(0.5, 0.2, (count, len(PAIRS)))


@pytest.fixture
def analysed(monkeypatch):
    """Return all the results of `api.effects`, given people × pairs of 2 artanh r."""
    kept = []

    def keeping(*given):
        found = analyse(*given)
        kept.append(replace(found, tables={k: v.whole() for k, v in found.tables.items()}))
        return found

    def call(z, people, formula, **options):
        matrices = np.zeros((len(z), 6, 6))
        matrices[:, *np.triu_indices(6, 1)] = np.tanh(z / 2)
        options = {"bootstrap": 200, "permutations": 200, "networks": NETWORKS} | options
        api.effects(matrices + matrices.swapaxes(1, 2), people, formula=formula, **options)
        return kept[-1]

    monkeypatch.setattr(stage, "analyse", keeping)
    return call


def u_shaped(people):
    z = noise(len(people))
    z[:, :6] += ((people.age.to_numpy() - 34) / 26)[:, None] ** 2
    return z


def test_a_curve_is_one_finding_and_matches_least_squares(analysed):
    people = people_of()
    z = u_shaped(people) + 0.01 * people.iq.to_numpy()[:, None]
    found = analysed(z, people, f"{SPLINE} + iq", bootstrap=1000)
    tables = found.tables
    assert found.overview.terms == [SPLINE, "iq"]
    assert has(found.overview.conclusions[SPLINE], "6 of 15 pairs differ", "the whole curve")
    rows = tables["significant"].query("term != 'iq'")
    assert sorted(zip(rows.roi_a, rows.roi_b, strict=True)) == PAIRS[:6]
    assert rows.estimate.isna().all()
    assert (rows.p_fwer < 0.05).all()
    assert rows.holds_without_one.all()
    assert tables["networks"].query("term == @SPLINE").p_fwer.iloc[0] < 0.05
    component = tables["components"].query("term == @SPLINE").iloc[0]
    assert (component.sign, component.n_edges, component.p_fwer < 0.05) == (0, 6, True)

    ols = smf.ols(f"z ~ {SPLINE} + iq", people.assign(z=z[:, 0])).fit(cov_type="HC2")
    curve = tables["curves"].query("roi_a == 1 and roi_b == 2 and covariate == 'age'")
    assert (curve.value.min(), curve.value.max()) == (people.age.min(), people.age.max())
    fit = ols.get_prediction(pd.DataFrame({"age": curve.value, "iq": people.iq.mean()}))
    np.testing.assert_allclose(curve.r, np.tanh(fit.predicted_mean / 2), atol=1e-6)
    reach = np.arctanh(curve.ci_high) - np.arctanh(curve.ci_low)
    assert np.median(reach / fit.se_mean) == pytest.approx(2.05, abs=0.1)  # a t with 15 to 50 df
    shown = tables["curve_people"].query("covariate == 'age'")
    for (a, b), own in shown.groupby(["roi_a", "roi_b"]):
        y = z[:, PAIRS.index((a, b))]
        slope = smf.ols(f"y ~ {SPLINE} + iq", people.assign(y=y)).fit().params.iq
        adjusted = y - slope * (people.iq - people.iq.mean())
        np.testing.assert_allclose(own.r, np.tanh(adjusted / 2), atol=0.002)
    assert len(shown) >= 4 * len(people)


def test_each_group_gets_a_curve_within_its_own_ages_and_the_interaction_leads(analysed):
    people = people_of().assign(age=lambda own: own.age + 5 * (own.group == "b"))
    z = np.where((people.group == "b").to_numpy()[:, None], u_shaped(people), noise())
    found = analysed(z, people, "group * poly(age, 2)")
    assert found.overview.terms == ["group:poly(age, 2)", "group[T.b]", "poly(age, 2)"]
    assert has(" ".join(found.overview.warnings), "hold only in the reference group")
    for group, curve in found.tables["curves"].query("roi_a == 1 and roi_b == 2").groupby("group"):
        own = (people.group == group).to_numpy()
        assert curve.value.max() == people.age[own].max()
        expected = np.polyval(np.polyfit(people.age[own], z[own, 0], 2), curve.value)
        np.testing.assert_allclose(curve.r, np.tanh(expected / 2), atol=1e-6)


def test_written_out_powers_and_three_levels_get_a_joint_test_beside_their_coefficients(analysed):
    people = people_of().assign(group=np.resize(["a", "b", "c"], 80))
    written = analysed(u_shaped(people), people, "age + age^2 + group")
    assert written.overview.terms == [
        *("age + I(age ** 2)", "age", "I(age ** 2)"),
        *("group", "group[T.b]", "group[T.c]"),
    ]
    together = analysed(u_shaped(people), people, "poly(age, 2) + group")
    first, second = (
        own.tables["joint_tests"].sort_values(["roi_a", "roi_b", "p"])
        for own in (written, together)
    )
    np.testing.assert_allclose(first.p_fwer, second.p_fwer)
    # Each coefficient has its own small-sample correction, so F depends a little on the basis.
    np.testing.assert_allclose(first.statistic, second.statistic, rtol=0.01)


def test_a_factor_with_no_intercept_has_no_joint_finding(analysed):
    assert analysed(noise(), people_of(), "0 + group").overview.terms == ["group[a]", "group[b]"]


def test_a_curve_within_people_ignores_how_people_differ(analysed):
    people = people_of(90).assign(
        participant_id=np.arange(90) // 3, visit=np.arange(90) % 3, group="a"
    )
    level = people.groupby("participant_id").age.transform("mean").to_numpy()[:, None] / 20
    found = analysed(u_shaped(people) + level, people, "poly(age, 2)", repeated="visit")
    rows = found.tables["significant"].query("p_fwer < 0.05")
    assert sorted(zip(rows.roi_a, rows.roi_b, strict=True)) == PAIRS[:6]
    own = people.assign(z=(u_shaped(people) + level)[:, 0])
    ols = smf.ols("z ~ age + I(age**2) + C(participant_id)", own).fit()
    curve = found.tables["curves"].query("roi_a == 1 and roi_b == 2")
    shape = np.polyfit(curve.value, 2 * np.arctanh(curve.r), 2)
    np.testing.assert_allclose(shape[:2], ols.params[["I(age ** 2)", "age"]], rtol=1e-4)


def test_standardised_effects_and_equivalence(analysed):
    people, z = people_of(), noise()
    z[:, 0] += 0.5 * (people.group == "b")
    rows = analysed(z, people, "group", equivalence=0.2).tables["coefficients"]
    assert (
        rows.query("term == 'Intercept'")[["estimate_std", "p_equivalence"]].isna().all(axis=None)
    )
    rows, (a, b) = rows.query("term != 'Intercept'"), (z[::2], z[1::2])
    pooled = np.sqrt((a.var(axis=0, ddof=1) + b.var(axis=0, ddof=1)) / 2)
    np.testing.assert_allclose(rows.estimate_std, (b - a).mean(axis=0) / pooled, atol=1e-5)
    np.testing.assert_allclose(
        rows.q_equivalence, stats.false_discovery_control(rows.p_equivalence)
    )
    reach = stats.t.ppf(0.95, rows.df) * rows.se  # of the 90% interval
    assert ((rows.p_equivalence < 0.05) == (rows.estimate.abs() + reach < 0.2)).all()
    assert rows.p_equivalence.iloc[0] > 0.99 > 0.05 > rows.q_equivalence.median()

    rows = analysed(z, people, "log(age) + group").tables["coefficients"]
    ols = smf.ols("z ~ np.log(age) + group", people.assign(z=z[:, 0])).fit()
    expected = ols.params["np.log(age)"] * np.log(people.age).std() / np.sqrt(ols.scale)
    assert rows.query("term == 'log(age)'").estimate_std.iloc[0] == pytest.approx(expected, 1e-4)
    assert "p_equivalence" not in rows


def test_planned_tests_are_corrected_over_their_own_pairs_on_their_own_side(analysed):
    people, z = people_of(), noise()
    z[:, 3] += 0.3 * (people.group == "b")
    z[:, 7] -= 0.3 * (people.group == "b")
    planned = ["a:B", pd.DataFrame({"roi_a": [6], "roi_b": ["region_5"]})]
    found = analysed(z, people, "group", pairs=planned, alternative="greater")
    rows = found.tables["coefficients"].query("term != 'Intercept'")
    assert rows[["roi_a", "roi_b"]].to_numpy().tolist() == [[k, 5] for k in range(1, 5)] + [[5, 6]]
    np.testing.assert_allclose(rows.q, stats.false_discovery_control(rows.p))
    assert rows.p.iloc[0] < 0.001 < 0.999 < rows.p.iloc[1] <= rows.p_fwer.iloc[1]
    assert found.tables["significant"].roi_a.tolist() == [1]
    assert set(found.tables["components"].sign) == {1}
    assert has(found.overview.conclusions["group[T.b]"], "1 of 5 pairs", "one-sided")


def test_a_network_pair_says_when_it_rests_on_few_edges(analysed):
    people, z = people_of(), noise()
    z[:, 0] += 1.0 * (people.group == "b")
    z[:, [3, 7, 10, 12]] += 0.3 * (people.group == "b").to_numpy()[:, None]

    def notes(**options):
        rows = analysed(z, people, "group", **options).tables["networks"]
        return rows.query("term != 'Intercept'").set_index(["network_a", "network_b"]).note

    every = notes()
    assert every["A", "A"] == "Over half of the mean comes from 1 of its 6 edges."
    assert every["A", "B"] == ""
    assert every["B", "C"] == "This is a single edge, and no network effect."
    assert has(notes(pair=["2:3", "2:4"])["A", "A"], "2 of the 6 edges")


def page(name):
    voxfc("report run --name", name)
    return Path(f"run/results/{name}/report.html").read_text()


def test_one_edge_is_never_announced_as_a_network(finished, blank_figures):
    Path("nets.tsv").write_text("label\tnetwork\n1\tA\n2\tA\n3\tB\n4\tC\n")
    out = voxfc(f"{DIAGNOSIS} --networks nets.tsv --pair 1:2 --pair 3:4 --name one").out
    assert (table("networks", results="one").query("term == @AUTISM").p_fwer < 0.05).any()
    assert has(out, "0 network pairs, 0 NBS components")
    assert "within A" not in page("one")


def test_every_method_has_curves_and_the_report_leads_with_the_joint_test(finished, blank_figures):
    formula = "poly(age, 2) + diagnosis + site"
    out = voxfc(f"regress run {QUICK} --equivalence 2 --name c --formula", formula).out
    assert has(out.splitlines()[1], "with age (the whole curve)")
    assert "[1]" not in out
    joint, curves = table("joint_tests", results="c"), table("curves", results="c")
    assert joint.p_fwer.notna().all()
    assert set(curves.method) == set(joint.method) == set(table(results="c").method)
    assert ((curves.ci_low < curves.r) & (curves.r < curves.ci_high)).all()
    text = page("c")
    assert has(text, "figures/curves-1.svg", "tested jointly", "Schuirmann DJ", "within ±2")
    assert "[1]" not in text[text.index('<section id="answer">') : text.index('<aside id="words">')]


def test_older_results_of_a_curve_are_stale_and_others_are_not(finished):
    voxfc(f"{MEANS} --formula 'poly(age, 2)' --name old")
    for name, terms in (("default", None), ("old", ["poly(age, 2)[1]", "poly(age, 2)[2]"])):
        edit_header(
            f"run/results/{name}/analysis.json",
            lambda record, terms=terms: record.update(revision=4, terms=terms or record["terms"]),
        )
    stages = [part for part in api.status("run")["stages"] if part["stage"] == "regress"]
    assert [part["stale"] for part in stages] == [0, 1]
    assert "up to date" not in voxfc(f"{MEANS} --formula 'poly(age, 2)' --name old").err
    assert not any(part["stale"] for part in api.status("run")["stages"])


def test_a_table_of_pairs_is_part_of_the_results(finished, blank_figures):
    Path("plan.csv").write_text("roi_a,roi_b\n2,1\n3,4\n1,2\n")
    replace_in("config.toml", "[regress]", '[regress]\npairs = "plan.csv"\nalternative = "less"')
    voxfc("run config.toml --stage regress --overwrite")
    assert set(zip(table().roi_a, table().roi_b, strict=True)) == {(1, 2), (3, 4)}
    Path("plan.csv").rename("away.csv")
    assert has(page("default"), "these pairs alone", "one-sided, for effects less than zero")
    Path("plan.csv").write_text("roi_a,roi_b\n2,1\n")
    assert has(status()["regress"]["problems"][0]["reason"], "the pairs changed")


@pytest.mark.parametrize(
    ("content", "flags", "words"),
    [
        ("roi_a,roi_b\n1,2\n1,9", "--pairs p.csv", "p.csv, line 3: There is no region '9'"),
        ("roi_a,roi_b\n2,2", "--pairs p.csv", "region 2 with itself"),
        ("roi_a,roi_b\n2,", "--pairs p.csv", "line 2 lacks a region"),
        ("roi_a,other\n1,2", "--pairs p.csv", "no column 'roi_b'"),
        ("roi_a,roi_b,roi_a_name\n1,2,Insula", "--pairs p.csv", "calls region 1 'Insula'"),
        ("label,network\n1,Vis\n2,Vis", "--networks p.csv --pairs Vis:Vus", "Did you mean 'Vis'"),
        ("", "--networks none --pairs 1:2", "For two regions, use --pair"),
        ("", "--replicate scans", "scans has no sound analysis.json"),
        ("", "--replicate run/results/default --pair 1:2", "Leave out --pair"),
        ("", "--replicate run/results/default --overwrite", "which they are made from"),
        ("", "--pairs run/results/default/significant.tsv", "which they are made from"),
        ("", "--replicate run/results/default --name b --reference diagnosis=autism", "terms are"),
        ("", "--equivalence 0", "greater than 0"),
        ("", "--where age", "cannot be read"),
        ("", "--where 'age<18 and sex=male'", "once for each"),
        ("", "--where agee<18", "Did you mean 'age'"),
        ("", "--where sex!=femal", "Did you mean 'female'"),
        ("", "--where sex<3", "must hold numbers"),
        ("", "--where age<old", "'old' is no number"),
        ("", "--where age>900", "keeps no scan"),
        ("", "--where diagnosis=autism", "outside --where diagnosis=autism"),
    ],
)
def test_a_faulty_question_is_refused(finished, content, flags, words):
    Path("p.csv").write_text(content)
    assert has(" ".join(voxfc(f"{DIAGNOSIS} {flags}", code=2).err.split()), words)


def test_where_gives_what_leaving_the_others_out_gives(finished, blank_figures):
    def change(frame):
        frame["score"] = np.where(frame.diagnosis == "autism", frame.index**2, "not asked")
        frame.loc[frame.index[frame.diagnosis == "autism"][0], "age"] = ""

    edit_manifest(change)
    people = pd.read_csv("manifest.csv")
    others = people.participant_id[~((people.diagnosis == "autism") & (people.age >= 1))]
    line = f"regress run {QUICK} --formula score"
    voxfc(f"{line} --where Diagnosis=Autism --where 'age >= 1' --name where")
    voxfc(f"{line} --name named", *(f"--leave-out={person}" for person in others))
    pd.testing.assert_frame_equal(table(results="where"), table(results="named"))
    assert table("left_out", results="where").reason.value_counts().to_dict() == {
        "outside --where Diagnosis=Autism": len(others) - 1,
        "no value for --where age >= 1": 1,
    }
    assert has(page("where"), "for not meeting “Diagnosis=Autism”")


def test_where_chooses_among_a_persons_scans(analysed):
    people, z = people_of(), noise()
    twice = pd.concat([people.assign(task="rest"), people.assign(task="film", age="?")])
    found = analysed(np.vstack([z, 3 * z]), twice, "age", where="task=rest").tables["coefficients"]
    pd.testing.assert_frame_equal(found, analysed(z, people, "age").tables["coefficients"])


def test_replication_tests_the_earlier_findings_in_their_own_direction(finished, blank_figures):
    shutil.copytree("run/results/default", "earlier")
    before = table("significant").query("term == @AUTISM")
    said = voxfc(
        f"regress run {QUICK} --formula 'diagnosis + site' --replicate earlier --name same"
    )
    rows = table("replication", results="same").query("term == @AUTISM")
    own = before[["roi_a", "roi_b", "method", "term"]].merge(table(results="same"))
    np.testing.assert_array_equal(rows.estimate_before, before.estimate)
    np.testing.assert_allclose(rows.p, stats.t.sf(own.estimate.abs() / own.se, own.df))
    np.testing.assert_allclose(rows.q, stats.false_discovery_control(rows.p))
    assert rows.replicated.all()
    assert has(said.out, f"{len(rows)} of {len(rows)} pairs found before")
    assert has(said.err, "shares the ids of 24 participants")
    assert has(page("same"), "earlier finding", "figures/replication-1.svg", "earlier direction")

    people = pd.read_csv("manifest.csv")
    swapped = people.diagnosis.map({"autism": "control", "control": "autism"})
    people.assign(diagnosis=swapped)[["participant_id", "diagnosis"]].to_csv("o.csv", index=False)
    said = voxfc(f"{DIAGNOSIS} --replicate earlier --covariates o.csv --name opposite")
    rows = table("replication", results="opposite").query("term == @AUTISM")
    assert (rows.p > 0.9).all()
    assert not rows.replicated.any()
    assert has(" ".join(said.out.split()), "The sign is the same in 0%")
    assert has(said.err, "their sizes do not compare")
    shutil.rmtree("earlier")
    assert not any(part["stale"] for part in api.status("run")["stages"])
