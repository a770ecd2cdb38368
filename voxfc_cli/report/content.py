"""What a report is made from, and how its numbers and names are written."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.glm.methods import from_statistics
from voxfc_cli.inputs.atlases.networks import network_in_name
from voxfc_cli.inputs.confounds.denoised import Denoising
from voxfc_cli.report.cortex import Cortex
from voxfc_cli.results import LEADING_PAIRS, MOST_PAIRS_IN_A_FOREST
from voxfc_cli.run.folder import Region, SurfaceRecord
from voxfc_cli.run.results import AnalysisRecord

MOST_FEATURED_REGIONS = 12
ABSENT = "–"


def number(value: float, se: float) -> str:
    """A value with three decimals, or as many as show two digits of its SE.

    >>> number(0.51234, 0.034), number(0.0001234, 0.00005)
    ('0.512', '0.000123')
    """
    if not math.isfinite(value):
        return ABSENT
    return f"{value:z.{min(12, max(3, 1 - math.floor(math.log10(se)))) if se > 0 else 3}f}"


def interval(low: float, high: float, se: float) -> str:
    return f"{number(low, se)} to {number(high, se)}" if math.isfinite(low) else ABSENT


def p_value(value: float) -> str:
    if not math.isfinite(value):
        return ABSENT
    return f"{value:.3f}" if value >= 0.00095 else f"{value:.0e}" if value >= 1e-30 else "<1e-30"


def p_is(value: float) -> str:
    return f"p < {text[1:]}" if (text := p_value(value))[0] == "<" else f"p = {text}"


def short_name(name: str) -> str:
    return re.sub(r"^\d+Networks_", "", name)


@dataclass(frozen=True)
class Coverage:
    """The atlas on one grid, and the share of that grid's scans in which each voxel is valid.

    On a surface the grid is the subcortex's, and may be empty.
    """

    atlas: Array
    share: Array
    affine: Array
    share_by_vertex: Array
    n_scans: int
    n_scans_on_any_grid: int


@dataclass(frozen=True)
class Content:
    """An analysis's own results."""

    name: str
    record: AnalysisRecord
    tables: dict[str, pd.DataFrame]
    regions: dict[int, Region]
    cortex: Cortex | None  # of a surface run

    @property
    def primary(self) -> str:
        return self.record.lead.method

    @property
    def methods(self) -> list[str]:
        """The primary method, then the sensitivity checks."""
        return list(dict.fromkeys([self.primary, *self.record.settings.method]))

    @property
    def terms(self) -> list[str]:
        """The terms of interest: all but the intercept and sites, unless there are no others."""
        return self.record.terms or [self.tables["coefficients"].term.iloc[0]]

    @property
    def has_few_pairs(self) -> bool:
        return len(next(iter(self.drawn.values()))) <= MOST_PAIRS_IN_A_FOREST

    @cached_property
    def series(self) -> dict[tuple[str, str], pd.DataFrame]:
        """Every pair's row, by term and method."""
        table = self.tables["coefficients"]
        wanted = {*self.terms, "Intercept"}
        return {key: rows for key, rows in table.groupby(["term", "method"]) if key[0] in wanted}

    @cached_property
    def drawn(self) -> dict[tuple[str, str], pd.DataFrame]:
        """`series` without the pairs that have no estimate at all, unless that is every pair."""
        estimated = np.any([rows.estimate.notna() for rows in self.series.values()], axis=0)
        return {key: rows[estimated | ~estimated.any()] for key, rows in self.series.items()}

    @cached_property
    def labels(self) -> list[int]:
        """The regions of the pairs that are drawn."""
        rows = next(iter(self.drawn.values()))
        return sorted({*rows.roi_a, *rows.roi_b})

    @cached_property
    def featured_labels(self) -> list[int]:
        """The regions that the page names: all of few pairs, else those of the clearest pairs."""
        if self.has_few_pairs:
            return self.labels
        rows = pd.concat(self.drawn[term, self.primary] for term in self.terms).sort_values("p")
        return sorted(
            pd.unique(rows[["roi_a", "roi_b"]].to_numpy().ravel())[:MOST_FEATURED_REGIONS]
        )

    @property
    def checked_method(self) -> str:
        """The one that was fitted again for motion and for sites."""
        return from_statistics(self.primary)

    @property
    def motion_name(self) -> str:
        found = self.record.motion
        assert found is not None
        return "mean framewise displacement" if found.is_from_confounds else found.column

    @cached_property
    def networks(self) -> dict[int, str]:
        """Each region's, or nothing. Results without a table of regions go by the names."""
        if (table := self.tables.get("regions")) is None:
            return {label: network_in_name(region.name) for label, region in self.regions.items()}
        return dict(zip(table.roi, table.network.fillna(""), strict=True))

    def rows_of(self, name: str, term: str, method: str | None = None) -> pd.DataFrame:
        """A table's rows for a term and a method, by default the primary. It may be absent."""
        if (table := self.tables.get(name)) is None:
            return pd.DataFrame()
        return table[(table.term == term) & (table.method == (method or self.primary))]

    def leading(self, term: str) -> pd.DataFrame:
        """The primary method's rows with the lowest p."""
        rows = self.series[term, self.primary]
        return rows.iloc[np.argsort(rows.p.to_numpy(), kind="stable")[:LEADING_PAIRS]].dropna(
            subset="p"
        )

    def site_rows(self, term: str) -> list[tuple[Any, pd.DataFrame]]:
        """The coefficients of the pairs with the lowest p, each with its rows by site."""
        if (sites := self.rows_of("sites", term, self.checked_method)).empty:
            return []
        return [
            (pair, sites[(sites.roi_a == pair.roi_a) & (sites.roi_b == pair.roi_b)])
            for pair in self.leading(term).itertuples()
        ]

    def short_name(self, label: int) -> str:
        return short_name(self.regions[label].name)

    def role_of(self, method: str) -> str:
        return method + " (primary)" * (method == self.primary)

    def pair_name(self, a: int, b: int) -> str:
        return f"{self.short_name(a)} – {self.short_name(b)}"

    def level_of(self, term: str) -> tuple[str, str, str] | None:
        """The factor, level and reference that a main-effect term compares."""
        for factor, reference in self.record.references.items():
            for level in self.record.group_sizes[factor]:
                if re.fullmatch(
                    rf"(C\()?{re.escape(factor)}([,)][^:]*)?\[T\.{re.escape(level)}\]", term
                ):
                    return factor, level, reference
        return None

    def title_of(self, term: str) -> str:
        if compared := self.level_of(term):
            return "{}: {} compared with {}".format(*compared)
        return f"{term}: per unit" if term.isidentifier() and term != "Intercept" else term


@dataclass(frozen=True)
class RunContent(Content):
    """With what the run around them adds."""

    covariance: pd.DataFrame  # empty, like diagnostics, where Step 1 was not run
    diagnostics: pd.DataFrame
    atlas_file: str
    surface: SurfaceRecord | None
    denoising: list[Denoising]  # each way in which scans came cleaned
    preprocessed_by: tuple[str, str]  # the tool and its version, or empty texts
    is_abide: bool
    site_of: dict[str, str] | None  # given when each participant has their own fit
    coverage: Coverage
    input_warnings: list[str]
