"""The sentences that the terminal and the report lead with: what differs, and whether it holds."""

import numpy as np
import pandas as pd

from voxfc_cli.analysis.replication import replication_sentence
from voxfc_cli.errors import counted, listed, some
from voxfc_cli.results import CHECKS, FDR, Overview, short_name
from voxfc_cli.settings import RegressSettings

MOST_NAMED = 3


def _how_many_hold(holds: pd.Series) -> str:
    """Say how many of the findings hold, of those that a check could be made for.

    >>> _how_many_hold(pd.Series([True, False, None], dtype="boolean"))
    '1 of the 2 that could be checked holds'
    """
    held, checked = int(holds.sum()), int(holds.count())
    verb = "hold" if held > 1 else "holds"
    if checked < len(holds):
        return f"{held or 'None'} of the {checked:,} that could be checked {verb}"
    if checked == 1:
        return "It holds" if held else "It does not hold"
    if held == checked:
        return "Both hold" if held == 2 else "All hold"
    return f"{held:,} {verb}" if held else "None holds"


def _appearing(rows: pd.DataFrame, noun: str) -> str:
    """Count and name the pairs that only one check finds, the clearest first."""
    names = (
        f"{short_name(row.roi_a_name)} – {short_name(row.roi_b_name)} ({row.roi_a}:{row.roi_b})"
        for row in rows.sort_values("p", kind="stable").itertuples()
    )
    verb = "appears" if len(rows) == 1 else "appear"
    return f"{counted(len(rows), noun)} then {verb}: {some(names, MOST_NAMED)}"


def _differences(subject: str, pairs: str, checks: pd.DataFrame) -> list[str]:
    """Say how many of the pairs differ, how many of those hold, and which others appear."""
    sentences = [f"No evidence of a difference with {subject} in {pairs}"]
    if checks.empty:
        return sentences
    found = {name: checks[(checks.check == name) & ~checks.appears] for name in CHECKS}
    holds = pd.DataFrame({name: rows.holds.array for name, rows in found.items()})
    if len(holds):
        verb = "differs" if len(holds) == 1 else "differ"
        sentences = [f"{len(holds):,} of {pairs} {verb} with {subject}"]

    # The checks that everything passed, or that were not made, share a sentence each.
    passed, unmade = [], []
    when = {name: words.when for name, words in CHECKS.items()}
    distances = np.unique(found["at_distance"].min_distance.dropna())
    when["at_distance"] += f" ({' or '.join(f'{mm:g}' for mm in distances)} mm)"
    for name, words in CHECKS.items():
        new = checks[(checks.check == name) & checks.appears]
        if not holds[name].count():
            unmade.append(words.subject)
            if len(new):
                sentences.append(f"If {words.subject} is in the model, {_appearing(new, 'pair')}")
        elif len(new):
            sentences.append(
                f"{_how_many_hold(holds[name])} {when[name]}; {_appearing(new, 'other')}"
            )
        elif holds[name].sum() < len(holds):
            sentences.append(f"{_how_many_hold(holds[name])} {when[name]}")
        else:
            passed.append(name)
    if passed:
        conditions = listed([when[name] for name in passed])
        sentences.append(f"{_how_many_hold(holds[passed[0]])} {conditions}")
    made = holds.dropna(axis="columns", how="all")
    if ((made.sum() < len(made)).sum() > 1) and made.sum().min() > 0:
        sentences.append(f"{_how_many_hold(made.fillna(False).all(axis=1))} under every check")
    if len(holds) and unmade:
        sentences.append(f"Not checked: {', '.join(unmade)}")
    return sentences


def _absences(rows: pd.DataFrame, margin: float) -> str:
    """Say in how many pairs an effect is shown to be smaller than the margin."""
    count, pairs = (rows.q_equivalence < FDR).sum(), counted(rows.q_equivalence.count(), "pair")
    return (
        f"The effect is shown to lie within ±{margin:g} in {f'{count:,}' if count else 'none'} of "
        f"{pairs} (equivalence, q < {FDR})"
    )


def conclusion(
    overview: Overview,
    settings: RegressSettings,
    term: str,
    rows: pd.DataFrame,
    tables: dict[str, pd.DataFrame],
) -> str:
    """Say which pairs differ with a term, or replicate, and in how many its effect is small.

    Args:
        overview: That of the analysis.
        settings: Its settings.
        term: One of its terms of interest.
        rows: The primary method's test of that term in each pair.
        tables: The results, with the table of checks and any of replication.
    """
    subject, n_estimated = overview.subject_of(term), int(rows.p.count())
    if not n_estimated:
        return f"No pair has an estimate for {subject}. The warnings say why."
    pairs = counted(n_estimated, "pair" if n_estimated == overview.n_pairs else "estimated pair")
    if settings.side and term not in overview.joint:
        sign = "positive" if settings.side > 0 else "negative"
        subject += f" by a one-sided test for {sign} effects"
    earlier, checks = tables.get("replication"), tables["checks"]
    if earlier is not None and (earlier.term == term).any():
        sentences = [replication_sentence(earlier[earlier.term == term], subject)]
    else:
        sentences = _differences(subject, pairs, checks[checks.term == term])
    if settings.equivalence and rows.q_equivalence.count():
        sentences.append(_absences(rows, settings.equivalence))
    return ". ".join(sentences) + "."
