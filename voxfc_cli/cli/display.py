"""Results on the terminal. Numbers are never cut short, whatever the width."""

import math
import textwrap
from collections.abc import Iterator
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from voxfc_cli.errors import VoxfcError, command, counted, some
from voxfc_cli.glm.methods import METHODS, from_statistics
from voxfc_cli.messages import printable, warn
from voxfc_cli.report.content import brief, interval, number, p_is, p_value
from voxfc_cli.results import FDR, Overview, of_several_edges, short_name, with_joint_tests
from voxfc_cli.run.artifacts import read_json
from voxfc_cli.run.results import ResultsFolder
from voxfc_cli.simulation.truth import TruthRecord

# The closing summary is held to about one screen.
MOST_LINES = 21
MOST_ROWS = 8
MOST_TERMS = 4
MOST_WARNINGS = 3
LONGEST_NAME = 22
WIDTH = 100
SHOWN_COLUMNS = (
    *("roi_a", "roi_b", "roi_a_name", "roi_b_name", "method", "term", "estimate", "se", "ci_low"),
    *("ci_high", "p", "q", "p_fwer", "status", "homogeneity_warning", "estimate_shrunk"),
    "q_equivalence",
)
OTHER_TABLES = (
    *("networks", "components", "omnibus", "profile", "agreement", "replication"),
    *("motion_networks", "motion_components", "motion_omnibus"),
)

Tables = dict[str, pd.DataFrame]
TrueValues = dict[tuple[int, int, str], float]  # by the two regions' labels and the term


def show_results(folder: ResultsFolder, truth_file: Path | None = None) -> None:
    """Print the conclusion, one screen on the primary method's effects, and where the rest is.

    The first few warnings follow that screen, so that they stay in view. The others precede it.

    Args:
        folder: The finished results.
        truth_file: A simulated cohort's `truth.json`, to compare the estimates with.
    """
    record = folder.finished_record()
    primary, terms = record.lead.method, record.terms or [folder.first_term()]
    table = folder.skim("coefficients", terms[:MOST_TERMS], SHOWN_COLUMNS)
    others = {name: folder.read(name) for name in OTHER_TABLES if f"{name}.parquet" in record.files}
    if "checks.parquet" in record.files:
        others["checks"] = folder.skim("checks", columns=["term"])
    at = f" at {record.distances[primary]:g} mm" if primary in record.distances else ""
    tests = ", by two-sided tests of all these pairs" if record.settings.replicate else ""
    opening = [
        *_conclusions(record, terms[:MOST_TERMS], others),
        f"Primary method: {primary}{at}, {METHODS[primary].meaning}.",
        record.lead.explanation(record.used_fits),
        f"Effects on {METHODS[primary].scale.name}, from {record.units}{tests}:",
    ]
    if record.joint:
        joint = folder.skim("joint_tests", terms[:MOST_TERMS], [*SHOWN_COLUMNS, "statistic"])
        table = with_joint_tests(table, joint)
    own = table[table.method == primary]
    other_methods = table.loc[table.method != primary, ["method", "term", "p", "q"]]
    del table  # which may have millions of rows
    effects = partial(_effects, own, other_methods, others, terms, primary, truth_file)
    # Show in full as many terms as fit with one pair each. Spare lines go to further pairs.
    for n_terms in range(min(len(terms), MOST_TERMS), 0, -1):
        if (spare := MOST_LINES - len([*opening, *effects(n_terms, n_terms)])) >= 0:
            break
    lines = [*opening, *effects(n_terms, min(n_terms + max(spare, 0), MOST_ROWS))]
    for text in record.warnings[MOST_WARNINGS:]:
        warn(text)
    print(printable("\n".join(["", *lines, ""])), flush=True)
    for text in record.warnings[:MOST_WARNINGS]:
        warn(text)
    page = str(folder.report_file)
    if not (folder.report_record() and folder.report_file.exists()):
        flags = [] if folder.path.name == "default" else ["--name", folder.path.name]
        page = f"run `{command('report', folder.path.parents[1], *flags)}`"
    every = str(folder.path / "coefficients.tsv")
    if record.joint:
        every += " and joint_tests.tsv"
    short = "replication.tsv" if record.settings.replicate else "significant.tsv"
    print(printable(f"Every pair, term and method: {every}; in short, {short}"))
    print(printable(f"The report, with every warning: {page}"))


def show_study(summary: pd.DataFrame) -> None:
    """Print a table of bias, standard errors, coverage and power for each scenario of a study."""
    for scenario, rows in summary.groupby("scenario", sort=False):
        table = rows[["method", "term", "replicates"]].astype(str)
        for name in ("bias", "bias_se", "mean_se", "empirical_sd"):
            table[name] = [number(value, 0.001) for value in rows[name]]
        table["coverage"] = [number(value, 0.01) for value in rows.coverage]
        table["p < 0.05"] = [number(value, 0.01) for value in rows.rejection_rate]
        print(f"\n{scenario}", *_table_lines(table.to_dict("records"), 2), sep="\n")
    print(
        "\nBias and coverage refer to the effect on ρ, which voxel and roi-mean do not estimate.\n"
        "For noise-matched they refer to the effect on ρ times the cohort's mean reliability."
    )


def _conclusions(record: Overview, terms: list[str], tables: Tables) -> Iterator[str]:
    """Yield the lines of the first term's conclusion, and of any other's that has a finding."""
    found = {k for name in ("checks", "replication") if name in tables for k in tables[name].term}
    for term in terms:
        if term in record.conclusions and (term == terms[0] or term in found):
            yield from textwrap.wrap(record.conclusions[term], WIDTH, break_on_hyphens=False)
    if record.conclusions:
        yield ""


def _effects(
    own: pd.DataFrame,
    others: pd.DataFrame,
    tables: Tables,
    every_term: list[str],
    primary: str,
    truth_file: Path | None,
    n_terms: int,
    n_rows: int,
) -> Iterator[str]:
    """Yield a table of the first terms' strongest pairs, with each one's counts around its rows.

    `own` has the primary method's rows, and `others` those of the other methods.
    """
    (true_method, truth), terms = _read_truth(truth_file), every_term[:n_terms]
    ranked = own.loc[own.term.isin(terms) & own.p.notna(), ["term", "p"]]
    ranked = ranked.sort_values("p", kind="stable")
    # Each term gets its strongest pair, and the other rows go to the lowest p.
    ranked = ranked.iloc[ranked.term.duplicated().to_numpy().argsort(kind="stable")]
    ranked = own.loc[ranked.index[:n_rows]]
    shown = pd.concat(ranked[ranked.term == term] for term in terms)
    named = all(len(short_name(n)) <= LONGEST_NAME for n in [*shown.roi_a_name, *shown.roi_b_name])
    with_shrunk = "estimate_shrunk" in shown and shown.estimate_shrunk.notna().any()
    own_truth = truth if true_method == primary else None
    unused = []
    if not with_shrunk:
        unused.append("shrunk")
    if shown.estimate.count() == len(shown):
        unused.append("F")
    elif not shown.estimate.count():
        unused += ["truth", "estimate", "95% CI"]
    every = (_cells(row, named, own_truth) for row in shown.itertuples())
    rows = [{name: cell for name, cell in cells.items() if name not in unused} for cells in every]
    lines = _table_lines(rows, 1)
    if rows:
        yield next(lines)
    for term in terms:
        yield _heading(term, own[own.term == term], truth)
        yield from islice(lines, (shown.term == term).sum())
        if term == terms[0] or any((k.q[k.term == term] < FDR).any() for k in (own, others)):
            yield from _sensitivity_checks(others[others.term == term])
        yield from _joint_tests(term, primary, tables)
        if term == terms[0]:
            yield from _profile(shown[shown.term == term][:1], tables)
            yield from _agreement(term, tables)
    for term in every_term[n_terms:MOST_TERMS]:
        yield _heading(term, own[own.term == term], truth)
    if hidden := every_term[MOST_TERMS:]:
        yield f"Not shown: {some(hidden, 4)}."


def _read_truth(path: Path | None) -> tuple[str | None, TrueValues]:
    """Return the method whose estimand the truth is, and the effects that are not zero."""
    if path is None:
        return None, {}
    truth = read_json(path, TruthRecord)
    if truth is None:
        raise VoxfcError(f"{path} does not exist. Remove 'truth' from the config.")
    return truth.method, {(e.roi_a, e.roi_b, e.term): e.value for e in truth.effects}


def _heading(term: str, own: pd.DataFrame, truth: TrueValues) -> str:
    """Return a line that counts the significant pairs in the primary method's rows of a term."""
    significant = own[own.q < FDR]
    found = set(zip(significant.roi_a, significant.roi_b, strict=True))
    line = f"{term}: {len(found):,} of {counted(own.p.count(), 'estimated pair')} at q < {FDR}"
    if own.p_fwer.count():
        line += f", {(own.p_fwer < FDR).sum():,} at p_fwer < {FDR}"
    if "q_equivalence" in own and own.q_equivalence.count():
        line += f", {(own.q_equivalence < FDR).sum():,} within the margin"
    if planted := {(a, b) for (a, b, name), value in truth.items() if name == term and value}:
        line += f"; {len(planted & found)} of {len(planted)} true edges"
    return line


def _cells(row: Any, named: bool, truth: TrueValues | None) -> dict[str, str]:
    """Return one pair's cells by column, with the names and the truth if they are asked for."""
    names = f" {short_name(row.roi_a_name)} – {short_name(row.roi_b_name)}" if named else ""
    cells = {"strongest pairs": f"{row.roi_a}:{row.roi_b}{names}"}
    if truth is not None:
        cells["truth"] = f"{truth.get((row.roi_a, row.roi_b, row.term), 0):g}"
    notes = [] if row.status == "ok" else [row.status.replace("_", " ")]
    if row.homogeneity_warning:
        notes.append("homogeneity moves")
    return cells | {
        "estimate": number(row.estimate, row.se),
        "shrunk": number(getattr(row, "estimate_shrunk", math.nan), row.se),
        "95% CI": interval(row.ci_low, row.ci_high, row.se),
        "F": brief(getattr(row, "statistic", math.nan), 1),
        "p": p_value(row.p),
        "q": p_value(row.q),
        "p_fwer": p_value(row.p_fwer),
        "note": ", ".join(notes),
    }


def _sensitivity_checks(others: pd.DataFrame) -> Iterator[str]:
    """Yield a line that counts each other method's significant pairs, if there are others."""
    counts = [
        f"{method} {(rows.q < FDR).sum():,}" if rows.p.count() else f"{method} no estimate"
        for method, rows in others.groupby("method", sort=False, observed=True)
    ]
    if counts:
        yield f"  sensitivity checks, pairs at q < {FDR}: {', '.join(counts)}"


def _joint_tests(term: str, primary: str, tables: Tables) -> Iterator[str]:
    """Yield a line on the tests of networks, components and all pairs at once, if any were made.

    Where one of them finds something, a second line gives them with motion in the model.
    """
    sides = (
        ("", primary, f"at p_fwer < {FDR}"),
        ("motion_", from_statistics(primary), "with motion"),
    )
    for prefix, method, heading in sides:
        own = {
            name: rows[(rows.term == term) & (rows.method == method)]
            for name in ("networks", "components", "omnibus")
            if (rows := tables.get(prefix + name)) is not None
        }
        if "omnibus" not in own or own["omnibus"].empty or own["omnibus"].n_edges.iloc[0] < 2:
            return
        nouns = {"networks": "network pair", "components": "NBS component"}
        passed = {k: of_several_edges(own[k]).query(f"p_fwer < {FDR}") for k in nouns if k in own}
        counts = {nouns[k]: len(rows) for k, rows in passed.items()}
        parts = [counted(count, noun) for noun, count in counts.items()]
        if "note" in passed.get("networks", ()) and (thin := (passed["networks"].note != "").sum()):
            parts[0] += f" ({thin:,} resting on few edges)"
        found = ", ".join(parts)
        omnibus = own["omnibus"].p.iloc[0]
        if found:
            yield f"  {heading}: {found}; omnibus {p_is(omnibus)}"
        else:
            yield f"  {'with motion: ' if prefix else ''}omnibus {p_is(omnibus)}"
        if not (any(counts.values()) or omnibus < FDR):
            return


def _profile(strongest: pd.DataFrame, tables: Tables) -> Iterator[str]:
    """Yield a line with the strongest pair's effect by `roi-mean` and at each distance."""
    if "profile" not in tables:
        return
    rows = strongest[["roi_a", "roi_b", "term"]].merge(tables["profile"])
    if rows.empty or strongest.estimate.isna().all():
        return
    names = ["roi-mean", *(f"{mm:g} mm" for mm in rows.min_distance[1:])]
    effects = map("{} {}".format, names, map(number, rows.estimate, rows.se))
    yield f"  {rows.roi_a[0]}:{rows.roi_b[0]} by distance: {', '.join(effects)}"


def _agreement(term: str, tables: Tables) -> Iterator[str]:
    """Yield a line on how `latent` agrees with a method that needs no kernel, if both ran."""
    if (table := tables.get("agreement")) is None or (rows := table[table.term == term]).empty:
        return
    row = rows.sort_values("method").iloc[0]  # disattenuated, if it ran, estimates the same ρ
    r = f", with r = {row.correlation:.2f}" if pd.notna(row.correlation) else ""
    pairs = counted(row.n_edges, "pair")
    yield f"  latent's effects are {row.size_ratio:.2f} times {row.method}'s in {pairs}{r}"


def _table_lines(rows: list[dict[str, str]], left: int) -> Iterator[str]:
    """Yield a table's heading and then its rows.

    The first `left` columns and the note are aligned left, and the others right.
    """
    header = {name: name for name in rows[0]}
    widths = {name: max(len(row[name]) for row in [header, *rows]) for name in header}
    for row in [header, *rows]:
        cells = [
            cell.ljust(widths[name]) if k < left or name == "note" else cell.rjust(widths[name])
            for k, (name, cell) in enumerate(row.items())
        ]
        yield "  " + "  ".join(cells).rstrip()
