"""Results on the terminal. Numbers are never cut short, whatever the width."""

from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd

from voxfc_cli.errors import VoxfcError, command, counted, some
from voxfc_cli.glm.methods import METHODS
from voxfc_cli.messages import printable, warn
from voxfc_cli.report.content import interval, number, p_is, p_value, short_name
from voxfc_cli.results import FDR
from voxfc_cli.run.artifacts import read_json
from voxfc_cli.run.results import ResultsFolder
from voxfc_cli.simulation.truth import TruthRecord

# The closing summary is held to about one screen.
MOST_LINES = 16
LINES_PER_TERM = 3
MOST_ROWS = 8
MOST_TERMS = 4
MOST_WARNINGS = 3
LONGEST_NAME = 22

TrueValues = dict[tuple[int, int, str], float]


def _table_lines(rows: list[dict[str, str]], left: int) -> Iterator[str]:
    """The heading and rows. The first `left` columns are text, and a note is left ragged."""
    header = {name: name for name in rows[0]}
    widths = {name: max(len(row[name]) for row in [header, *rows]) for name in header}
    for row in [header, *rows]:
        cells = [
            cell.ljust(widths[name]) if k < left or name == "note" else cell.rjust(widths[name])
            for k, (name, cell) in enumerate(row.items())
        ]
        yield "  " + "  ".join(cells).rstrip()


def _estimates(row: Any) -> dict[str, str]:
    notes = [row.status.replace("_", " ")] * (row.status != "ok") + [
        "homogeneity moves"
    ] * row.homogeneity_warning
    return {
        "estimate": number(row.estimate, row.se),
        "95% CI": interval(row.ci_low, row.ci_high, row.se),
        "p": p_value(row.p),
        "q": p_value(row.q),
        "p_fwer": p_value(row.p_fwer),
        "note": ", ".join(notes),
    }


def _read_truth(path: Path | None) -> tuple[str | None, TrueValues]:
    """The method whose estimand the truth is, and the effects that are not zero."""
    if path is None:
        return None, {}
    truth = read_json(path, TruthRecord)
    if truth is None:
        raise VoxfcError(f"{path} does not exist. Remove 'truth' from the config.")
    return truth.method, {(e.roi_a, e.roi_b, e.term): e.value for e in truth.effects}


def _pair(row: Any, named: bool) -> str:
    names = f" {short_name(row.roi_a_name)} – {short_name(row.roi_b_name)}"
    return f"{row.roi_a}:{row.roi_b}" + names * named


def _tally(term: str, rows: pd.DataFrame, primary: str, truth: TrueValues) -> list[str]:
    """What the primary method found for a term, and how far the others agree."""
    own = rows[rows.method == primary]
    found = set(zip(*(own[own.q < FDR][side] for side in ("roi_a", "roi_b")), strict=True))
    line = f"{term}: {len(found):,} of {counted(own.p.count(), 'estimated pair')} at q < {FDR}"
    if own.p_fwer.count():
        line += f", {(own.p_fwer < FDR).sum():,} at p_fwer < {FDR}"
    if planted := {(a, b) for (a, b, name), value in truth.items() if name == term and value}:
        line += f"; {len(planted & found)} of {len(planted)} true edges"
    checks = [
        f"{method} {f'{(part.q < FDR).sum():,}' if part.p.count() else 'no estimate'}"
        for method, part in rows[rows.method != primary].groupby("method", sort=False)
    ]
    return [line] + [f"  sensitivity checks, pairs at q < {FDR}: {', '.join(checks)}"] * bool(
        checks
    )


def _many_pairs(term: str, primary: str, tables: dict[str, pd.DataFrame]) -> list[str]:
    """The primary method's tests of networks, components and all pairs at once."""
    own = {k: rows[(rows.term == term) & (rows.method == primary)] for k, rows in tables.items()}
    parts = [
        counted((own[name].p_fwer < FDR).sum(), noun)
        for name, noun in (("networks", "network pair"), ("components", "NBS component"))
        if name in own
    ]
    if "omnibus" not in own or own["omnibus"].empty or own["omnibus"].n_edges.iloc[0] < 2:
        return []
    found = f"at p_fwer < {FDR}: {', '.join(parts)}; " * bool(parts)
    return [f"  {found}omnibus {p_is(own['omnibus'].p.iloc[0])}"]


def _effects(
    table: pd.DataFrame,
    terms: list[str],
    primary: str,
    truth_file: Path | None,
    further: dict[str, pd.DataFrame],
) -> Iterator[str]:
    true_method, truth = _read_truth(truth_file)
    own = table[(table.method == primary) & table.p.notna()]
    ranked = own[own.term.isin(terms)].sort_values("p", kind="stable")
    # Each term gets its strongest pair, and the other rows go to the lowest p.
    ranked = ranked.iloc[ranked.term.duplicated().to_numpy().argsort(kind="stable")]
    ranked = ranked[: min(MOST_ROWS, MOST_LINES - LINES_PER_TERM * len(terms))]
    strongest = {term: ranked[ranked.term == term] for term in terms}
    shown = pd.concat(strongest.values())
    named = all(len(short_name(n)) <= LONGEST_NAME for n in [*shown.roi_a_name, *shown.roi_b_name])
    rows = [
        {"strongest pairs": _pair(r, named)}
        | (
            {"truth": f"{truth.get((r.roi_a, r.roi_b, r.term), 0):g}"}
            if true_method == primary
            else {}
        )
        | _estimates(r)
        for r in shown.itertuples()
    ]
    lines = _table_lines(rows, 1) if rows else iter(())
    yield from islice(lines, 1)
    for term in terms:
        heading, *checks = _tally(term, table[table.term == term], primary, truth)
        yield from [heading, *islice(lines, len(strongest[term])), *checks]
        yield from _many_pairs(term, primary, further)


def show_results(folder: ResultsFolder, truth_file: Path | None = None) -> None:
    """Any lesser warnings, then one screen on the primary method and where the rest is."""
    record, table = folder.finished_record(), folder.read("coefficients")
    primary, terms = record.lead.method, record.terms or [table.term.iloc[0]]
    names = [k for k in ("networks", "components", "omnibus") if f"{k}.parquet" in record.files]
    further = {name: folder.read(name) for name in names}
    lines = [
        f"Primary method: {primary}, {METHODS[primary].meaning}.",
        f"Why: {record.lead.reason}.",
        f"Effects on {METHODS[primary].scale.name}, from {record.units}:",
        *_effects(table, terms[:MOST_TERMS], primary, truth_file, further),
        *[f"Not shown: {some(terms[MOST_TERMS:], 4)}."] * (len(terms) > MOST_TERMS),
    ]
    for text in record.warnings[MOST_WARNINGS:]:
        warn(text)
    print(printable("\n".join(["", *lines, ""])), flush=True)
    for text in record.warnings[:MOST_WARNINGS]:
        warn(text)
    run, name = folder.path.parents[1], folder.path.name
    make = command("report", run, *["--name", name] * (name != "default"))
    page = (
        str(folder.report_file)
        if folder.report_record() and folder.report_file.exists()
        else f"run `{make}`"
    )
    every = f"Every pair, term and method: {folder.path / 'coefficients.tsv'}"
    print(printable(f"{every}; in short, significant.tsv"))
    print(printable(f"The report, with every warning: {page}"))


def show_study(summary: pd.DataFrame) -> None:
    for scenario, rows in summary.groupby("scenario", sort=False):
        print(f"\n{scenario}")
        lines = [
            {"method": row.method, "term": row.term, "replicates": str(row.replicates)}
            | {
                name: number(getattr(row, name), 0.001)
                for name in ("bias", "bias_se", "mean_se", "empirical_sd")
            }
            | {"coverage": number(row.coverage, 0.01), "p < 0.05": number(row.rejection_rate, 0.01)}
            for row in rows.itertuples()
        ]
        print("\n".join(_table_lines(lines, 2)))
    print("\nBias and coverage refer to the effect on ρ, which voxel and roi-mean do not estimate.")
