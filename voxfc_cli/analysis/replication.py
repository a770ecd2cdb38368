"""Testing the findings of an earlier analysis again, each in the direction that it had there."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.checks.refits import Fitted
from voxfc_cli.design.edges import Edges
from voxfc_cli.design.matrix import Design
from voxfc_cli.errors import VoxfcError, counted, some
from voxfc_cli.inputs.pairs import is_other_name
from voxfc_cli.results import FDR, Section
from voxfc_cli.significance import benjamini_hochberg, half_width, t_p

KEYS = ["roi_a", "roi_b", "term"]
FARTHEST_MM = 10  # between the centres of one region in two copies of an atlas


@dataclass(frozen=True)
class Earlier:
    """The findings of an earlier analysis.

    Attributes:
        path: Its results folder.
        method: Its primary method.
        references: Each factor's reference level there.
        findings: Its table of significant pairs.
        centres: The x, y and z in mm of its regions, by their labels.
    """

    path: Path
    method: str
    references: dict[str, str]
    findings: pd.DataFrame
    centres: pd.DataFrame

    def edges(self, names: dict[int, str]) -> Edges:
        """Return those of its pairs that these regions have. Raise if the atlases differ."""
        rows = self.findings
        for end in ("roi_a", "roi_b"):
            for label, name in set(zip(rows[end], rows[f"{end}_name"], strict=True)):
                if is_other_name(name, names.get(label, "")):
                    raise VoxfcError(
                        f"Region {label} is '{name}' in {self.path}, and '{names[label]}' here. To "
                        "replicate, extract both cohorts with one atlas and one table of labels."
                    )
        pairs = np.unique(rows[["roi_a", "roi_b"]].to_numpy(int), axis=0)
        pairs = pairs[np.isin(pairs, list(names)).all(axis=1)]
        if not len(pairs):
            raise VoxfcError(
                f"No significant pair of {self.path} has both its regions here. Extract the same "
                "regions of the same atlas."
            )
        return Edges(pairs, names)

    def require_same_terms(self, design: Design) -> None:
        """Raise `VoxfcError` unless this design has a term of the findings, with its meaning."""
        found = list(self.findings.term.unique())
        if not (shared := [term for term in found if term in design.terms_of_interest]):
            raise VoxfcError(
                f"{self.path} found effects of {some(found)}, and this formula's terms are "
                f"{some(design.terms_of_interest) or 'none of those'}. Give the columns and their "
                "levels the same names, and use the same formula and --reference."
            )
        for factor, level in self.references.items():
            own = design.references.get(factor, level)
            if own != level and any(factor in term for term in shared):
                raise VoxfcError(
                    f"The reference of {factor} is '{level}' in {self.path}, and '{own}' here, so "
                    f"the terms differ. Name the levels alike, or add --reference {factor}={level}."
                )


def _atlas_warnings(earlier: Earlier, edges: Edges, centres: Array) -> list[str]:
    """Warn of regions that lie elsewhere than they did, as those of another atlas would."""
    moves = np.linalg.norm(earlier.centres.reindex(edges.labels).to_numpy() - centres, axis=1)
    if not len(moved := np.array(edges.labels)[moves > FARTHEST_MM]):
        return []
    return [
        f"Regions {some(moved)} lie over {FARTHEST_MM} mm from where they do in {earlier.path}. If "
        "the atlases differ, the replication means nothing."
    ]


def _method(earlier: Earlier, fitted: Fitted) -> str:
    """Return the earlier method if it has estimates here and no other was named to lead."""
    if fitted.settings.primary != "auto" or earlier.method not in fitted.edge_fits.effects:
        return fitted.primary
    has_estimates = np.isfinite(fitted.effects_of(earlier.method, fitted.terms).p).any()
    return earlier.method if has_estimates else fitted.primary


def replication_section(
    earlier: Earlier, fitted: Fitted, tests: Callable[[str], pd.DataFrame], centres: Array
) -> Section:
    """Return the table `replication`, with a row for each pair and term that was found before.

    A joint test has no direction. It gets its p and q, and no verdict.

    Args:
        earlier: The findings.
        fitted: The analysis of their pairs in the new cohort.
        tests: Gives a method's rows of each pair and term of interest.
        centres: A row of x, y and z in mm for each of its regions, or NaN if unknown.
    """
    method = _method(earlier, fitted)
    own = tests(method)[[*KEYS, "estimate", "se", "df", "p", "n"]].astype({"term": str})
    table = earlier.findings[["roi_a", "roi_b", "roi_a_name", "roi_b_name", "term"]]
    table = table.assign(method=method, estimate_before=earlier.findings.estimate)
    table = table.merge(own, how="left", on=KEYS).astype({"n": "Int64"})
    estimate, se, df, before = table[["estimate", "se", "df", "estimate_before"]].to_numpy().T
    table["p"] = np.where(np.isnan(before), table.p, t_p(estimate, se, df, np.sign(before)))
    table["q"] = table.groupby("term").p.transform(lambda p: benjamini_hochberg(p.to_numpy()))
    table["replicated"] = (table.q < FDR).astype("boolean").where(np.isfinite(estimate))
    table["ci_low"], table["ci_high"] = estimate - half_width(se, df), estimate + half_width(se, df)

    warnings = _atlas_warnings(earlier, fitted.edges, centres)
    if method != earlier.method:
        warnings.append(
            f"The findings of {earlier.path} are by {earlier.method}, and are tested here by "
            f"{method}. The two measure different correlations, so their sizes do not compare."
        )
    if lacking := [term for term in table.term.unique() if term not in fitted.terms]:
        warnings.append(
            f"{earlier.path} also found effects of {some(lacking)}, which this formula lacks. They "
            "were not tested."
        )
    return Section({"replication": table}, warnings=warnings)


def replication_sentence(rows: pd.DataFrame, subject: str) -> str:
    """Say how many of one term's findings replicate, keep their sign, and how large they are."""
    tested, found = rows.dropna(subset="p"), f"found before for {subject}"
    if tested.empty:
        return f"None of the {counted(len(rows), 'pair')} {found} could be tested"
    pairs = f"{counted(len(tested), 'pair')} {found}"
    untested = f". Another {len(rows) - len(tested):,} could not be tested"
    if len(tested) == len(rows):
        untested = ""
    count = int((tested.q < FDR).sum())
    if not tested.replicated.count():
        return (
            f"The joint test is significant again in {count:,} of {pairs}. It has no direction, so "
            f"compare the two cohorts' curves or levels before calling that a replication{untested}"
        )
    along = tested.estimate * np.sign(tested.estimate_before)
    ratio = along.sum() / tested.estimate_before.abs().sum()
    return (
        f"{count:,} of {pairs} {'replicates' if 1 in (count, len(tested)) else 'replicate'} "
        f"({count / len(tested):.0%}; one-sided, q < {FDR}). The sign is the same in "
        f"{(along > 0).mean():.0%}, and the effects are {ratio:z.2f} times as large as "
        f"before{untested}"
    )
