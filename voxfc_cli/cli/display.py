"""Results as tables on standard output. Cells are never cut short, whatever the width."""

from pathlib import Path
from typing import Any

import pandas as pd

from voxfc_cli.errors import VoxfcError
from voxfc_cli.messages import printable
from voxfc_cli.report.content import interval, number, p_value
from voxfc_cli.store.artifacts import read_json
from voxfc_cli.store.results import ResultsFolder

MOST_PAIRS_IN_FULL = 10
CLEAREST = 8


def _print_table(rows: list[dict[str, str]], left: int) -> None:
    """The first `left` columns are text, and the last one is left ragged."""
    header = {name: name for name in rows[0]}
    widths = {name: max(len(row[name]) for row in [header, *rows]) for name in header}
    for row in [header, *rows]:
        cells = [
            cell.ljust(widths[name]) if k < left or name == "note" else cell.rjust(widths[name])
            for k, (name, cell) in enumerate(row.items())
        ]
        print(printable("  " + "  ".join(cells).rstrip()))


def _estimates(row: Any) -> dict[str, str]:
    notes = [row.status.replace("_", " ")] * (row.status != "ok") + [
        "homogeneity moves"
    ] * row.homogeneity_warning
    return {
        "estimate": number(row.estimate, row.se),
        "se": number(row.se, row.se),
        "95% CI": interval(row.ci_low, row.ci_high, row.se),
        "p": p_value(row.p),
        "q": p_value(row.q),
        "p_fwer": p_value(row.p_fwer),
        "note": ", ".join(notes),
    }


def _read_truth(path: Path | None) -> tuple[str | None, dict[tuple[int, int, str], float]]:
    """The method whose estimand the truth is, and the effects that are not zero."""
    if path is None:
        return None, {}
    truth = read_json(path)
    if truth is None:
        raise VoxfcError(f"{path} does not exist. Remove 'truth' from the config.")
    return truth["method"], {
        (e["roi_a"], e["roi_b"], e["term"]): e["value"] for e in truth["effects"]
    }


def show_results(folder: ResultsFolder, truth_file: Path | None = None) -> None:
    record, table = folder.record() or {}, folder.read("coefficients")
    true_method, truth = _read_truth(truth_file)
    few = record["n_pairs"] <= MOST_PAIRS_IN_FULL
    table = table[table.term.isin(["Intercept"] * (few or not record["terms"]) + record["terms"])]
    print("Effects on 2·artanh(r); any site terms are in coefficients.tsv.")
    if few:
        for (a, b), rows in table.groupby(["roi_a", "roi_b"]):
            first = rows.iloc[0]
            print(
                printable(
                    f"\n{first.roi_a_name} ({a}) with {first.roi_b_name} ({b}), n = {first.n}"
                )
            )
            lines = []
            for _, same_term in rows.groupby("term", sort=False):
                for k, row in enumerate(same_term.itertuples()):
                    line = {"term": row.term if k == 0 else "", "method": row.method}
                    if true_method:
                        line["truth"] = (
                            f"{truth.get((a, b, row.term), 0):g}"
                            if row.method == true_method
                            else ""
                        )
                    lines.append(line | _estimates(row))
            _print_table(lines, 2)
        return
    for term, rows in table.groupby("term", sort=False):
        print(printable(f"\n{term}"))
        _print_table(
            [_tally(method, part, truth) for method, part in rows.groupby("method", sort=False)], 1
        )
        clearest = rows[rows.q < 0.05].nsmallest(CLEAREST, "p")
        lines = [
            {"clearest pairs": f"{r.roi_a}:{r.roi_b}", "method": r.method} | _estimates(r)
            for r in clearest.itertuples()
        ]
        if lines:
            print()
            _print_table(lines, 2)


def _tally(
    method: str, rows: pd.DataFrame, truth: dict[tuple[int, int, str], float]
) -> dict[str, str]:
    found = rows[rows.q < 0.05]
    line = {
        "method": method,
        "pairs estimated": f"{rows.estimate.count():,} of {len(rows):,}",
        "q < 0.05": f"{len(found):,}",
        "p_fwer < 0.05": f"{(rows.p_fwer < 0.05).sum():,}" if rows.p_fwer.count() else "–",
    }
    if truth:
        planted = {
            (a, b) for (a, b, term), value in truth.items() if term == rows.term.iloc[0] and value
        }
        line["true edges found"] = (
            f"{len(planted & set(zip(found.roi_a, found.roi_b, strict=True)))} of {len(planted)}"
        )
    return line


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
        _print_table(lines, 2)
    print("\nBias and coverage refer to the effect on ρ, which voxel and roi-mean do not estimate.")
