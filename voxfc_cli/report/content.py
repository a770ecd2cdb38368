"""What a report is made from, and how its numbers and names are written."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.design.covariates import MOTION_COLUMNS
from voxfc_cli.errors import listed
from voxfc_cli.glm.methods import METHODS, from_statistics
from voxfc_cli.inputs.atlases.networks import network_in_name
from voxfc_cli.inputs.confounds.denoised import Denoising
from voxfc_cli.report.cortex import Cortex
from voxfc_cli.results import (
    CHECKS,
    LEADING_PAIRS,
    MOST_PAIRS_IN_A_FOREST,
    is_significant,
    short_name,
    with_joint_tests,
)
from voxfc_cli.run.folder import Region, SurfaceRecord
from voxfc_cli.run.results import AnalysisRecord

MOST_FEATURED_REGIONS = 12
ABSENT = "–"


def number(value: float, se: float) -> str:
    """Format a value with three decimals, or with as many as show two digits of its SE.

    >>> number(0.51234, 0.034), number(0.0001234, 0.00005)
    ('0.512', '0.000123')
    """
    if not math.isfinite(value):
        return ABSENT
    decimals = min(12, max(3, 1 - math.floor(math.log10(se)))) if se > 0 else 3
    return f"{value:z.{decimals}f}"


def brief(value: float, decimals: int = 2) -> str:
    """Format a value that has no SE, such as an F or a standardised effect."""
    return f"{value:z.{decimals}f}" if math.isfinite(value) else ABSENT


def with_se(value: float, se: float) -> str:
    """Format an estimate with its SE in brackets."""
    return f"{number(value, se)} ({number(se, se)})" if math.isfinite(value) else ABSENT


def interval(low: float, high: float, se: float) -> str:
    """Format a confidence interval as "low to high", with the decimals that its SE calls for."""
    return f"{number(low, se)} to {number(high, se)}" if math.isfinite(low) else ABSENT


def p_value(value: float) -> str:
    """Format a p-value with three decimals, or with one significant digit if it is smaller."""
    if not math.isfinite(value):
        return ABSENT
    if value >= 0.00095:
        return f"{value:.3f}"
    return f"{value:.0e}" if value >= 1e-30 else "<1e-30"


def p_is(value: float) -> str:
    """Format a p-value as a clause.

    >>> p_is(0.03), p_is(1e-40)
    ('p = 0.030', 'p < 1e-30')
    """
    return f"p = {p_value(value)}".replace("= <", "< ")


def scale_names(*methods: str) -> str:
    """Name the scale of these methods' effects, or each scale with its methods if they differ.

    >>> scale_names("voxel", "roi-mean")
    '2·artanh(r)'
    """
    by_scale: dict[str, list[str]] = {}
    for method in dict.fromkeys(methods):
        by_scale.setdefault(METHODS[method].scale.name, []).append(method)
    if len(by_scale) == 1:
        return next(iter(by_scale))
    return listed([f"{scale} (for {listed(own)})" for scale, own in by_scale.items()])


@dataclass(frozen=True)
class Coverage:
    """The atlas on the commonest grid, and the share of its scans in which each voxel is valid.

    On a surface the grid is the subcortex's, and may be empty.

    Attributes:
        atlas: The label of each voxel, or 0, as a volume.
        share: A volume of shares from 0 to 1, which is NaN outside the atlas.
        affine: The 4 × 4 matrix from a voxel's indices to mm.
        share_by_vertex: The share for each vertex of a surface. It is empty for volumes.
        n_scans: How many scans are on this grid.
        n_scans_on_any_grid: How many scans there are in all.
    """

    atlas: Array
    share: Array
    affine: Array
    share_by_vertex: Array
    n_scans: int
    n_scans_on_any_grid: int


@dataclass(frozen=True)
class Content:
    """An analysis's results, with the selections and names that the text and figures share.

    Attributes:
        name: The name of the results folder.
        record: The settings and the overview.
        tables: The result tables, by the names of their files.
        regions: The run's regions, by their labels.
        full_names: Their names in words, by their labels.
        cortex: The mesh of a surface run, or None for volumes.
    """

    name: str
    record: AnalysisRecord
    tables: dict[str, pd.DataFrame]
    regions: dict[int, Region]
    full_names: dict[int, str]
    cortex: Cortex | None

    @property
    def primary(self) -> str:
        """The name of the primary method."""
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
    def signed_terms(self) -> list[str]:
        """Those of `terms` that have an estimate with a sign, as joint tests do not."""
        return [term for term in self.terms if term not in self.record.joint]

    @property
    def has_few_pairs(self) -> bool:
        """Whether the pairs that are drawn are few enough for a forest plot."""
        return len(next(iter(self.drawn.values()))) <= MOST_PAIRS_IN_A_FOREST

    @cached_property
    def series(self) -> dict[tuple[str, str], pd.DataFrame]:
        """The tests of all pairs, by term and method, for `terms` and the intercept."""
        table, joint = self.tables["coefficients"], self.tables["joint_tests"]
        table = with_joint_tests(table, joint[joint.term.isin(self.record.joint)])
        wanted = {*self.terms, "Intercept"}
        return {key: rows for key, rows in table.groupby(["term", "method"]) if key[0] in wanted}

    @cached_property
    def findings(self) -> dict[str, pd.DataFrame]:
        """Each term's significant rows of `series` by the primary method, with the lowest p first.

        They have a column "holds_…" for each check, which is empty where it was not made.
        """
        found, columns = {}, [f"holds_{name}" for name in CHECKS]
        for term in self.terms:
            rows = self.series[term, self.primary]
            rows = rows[is_significant(rows)].sort_values("p", kind="stable")
            stored = self.rows_of("significant", term).reindex(columns=["roi_a", "roi_b", *columns])
            verdicts = rows[["roi_a", "roi_b"]].merge(stored, how="left")[columns]
            found[term] = rows.join(verdicts.set_axis(rows.index).astype("boolean"))
        return found

    @cached_property
    def drawn(self) -> dict[tuple[str, str], pd.DataFrame]:
        """`series` without the pairs that have no estimate at all, unless that is every pair."""
        estimated = np.any(
            [rows.estimate.notna() | rows.p.notna() for rows in self.series.values()], axis=0
        )
        return {key: rows[estimated | ~estimated.any()] for key, rows in self.series.items()}

    @cached_property
    def labels(self) -> list[int]:
        """The labels of the regions in the pairs that are drawn."""
        rows = next(iter(self.drawn.values()))
        return sorted({*rows.roi_a, *rows.roi_b})

    @cached_property
    def featured_labels(self) -> list[int]:
        """The regions that get a panel: all if pairs are few, else those with the lowest p."""
        if self.has_few_pairs:
            return self.labels
        rows = pd.concat(self.drawn[term, self.primary] for term in self.terms).sort_values("p")
        labels = pd.unique(rows[["roi_a", "roi_b"]].to_numpy().ravel())
        return sorted(labels[:MOST_FEATURED_REGIONS])

    @property
    def checked_method(self) -> str:
        """The method that was fitted again for the checks of motion and sites."""
        return from_statistics(self.primary)

    @cached_property
    def with_motion(self) -> "Content":
        """The same results, but with the tests of many pairs that have motion in the model."""
        names = ("networks", "components", "component_edges", "omnibus")
        tables = {name: table for name, table in self.tables.items() if name not in names}
        tables |= {k: self.tables[f"motion_{k}"] for k in names if f"motion_{k}" in self.tables}
        record = self.record.with_(primary=self.record.lead.with_(method=self.checked_method))
        return _WithMotion(self.name, record, tables, self.regions, self.full_names, self.cortex)

    @property
    def motion_name(self) -> str:
        """The name of the measure of head motion, for results in which motion was checked."""
        found = self.record.motion
        assert found is not None
        is_usual = found.is_from_confounds or found.column in MOTION_COLUMNS
        return "mean framewise displacement" if is_usual else found.column

    @cached_property
    def networks(self) -> dict[int, str]:
        """Each region's network, or "" if it has none, by the region's label.

        Results without a table of regions take the networks from the regions' names.
        """
        if (table := self.tables.get("regions")) is None:
            return {label: network_in_name(region.name) for label, region in self.regions.items()}
        return dict(zip(table.roi, table.network.fillna(""), strict=True))

    def rows_of(self, name: str, term: str, method: str | None = None) -> pd.DataFrame:
        """Return a table's rows for a term and a method, by default the primary one.

        If the results lack that table, the frame is empty and has no columns.
        """
        if (table := self.tables.get(name)) is None:
            return pd.DataFrame()
        return table[(table.term == term) & (table.method == (method or self.primary))]

    def leading(self, term: str) -> pd.DataFrame:
        """Return the primary method's coefficients of a term for the pairs with the lowest p."""
        rows = self.series[term, self.primary].dropna(subset="p")
        return rows.sort_values("p", kind="stable")[:LEADING_PAIRS]

    def along_curves(self, name: str, term: str) -> pd.DataFrame:
        """Return the rows of `curves` or `curve_people` for a term's leading pairs, in their order.

        They are of the term's first number, and the frame is empty if it has none.
        """
        own = [k for k, terms in self.record.numeric_covariates.items() if term in terms]
        if not own or (table := self.tables.get(name)) is None:
            return pd.DataFrame()
        if "method" in table:
            table = table[table.method == self.checked_method].dropna(subset="r")
        return self.leading(term)[["roi_a", "roi_b"]].merge(table[table.covariate == own[0]])

    def site_rows(self, term: str) -> list[tuple[Any, pd.DataFrame]]:
        """Return each leading pair's coefficient, with that pair's rows in the table of sites."""
        if (sites := self.rows_of("sites", term, self.checked_method)).empty:
            return []
        return [
            (pair, sites[(sites.roi_a == pair.roi_a) & (sites.roi_b == pair.roi_b)])
            for pair in self.leading(term).itertuples()
        ]

    def region_name(self, label: int) -> str:
        """Return the short name of the region with this label."""
        return short_name(self.regions[label].name)

    def role_of(self, method: str) -> str:
        """Return a method's name, marked if it is the primary one."""
        return f"{method} (primary)" if method == self.primary else method

    def pair_name(self, a: int, b: int) -> str:
        """Return the name of the pair of regions with these labels."""
        return f"{self.region_name(a)} – {self.region_name(b)}"

    def title_of(self, term: str) -> str:
        """Return the heading of a term, such as "sex: M compared with F" or "age: per unit"."""
        if compared := self.record.level_of(term):
            return "{}: {} compared with {}".format(*compared)
        name = self.record.name_of(term)
        if term in self.record.joint:
            return f"{name}: {self.record.joint[term]}"
        return f"{name}: per unit" if name.isidentifier() else name

    def heading_of(self, term: str) -> str:
        """Return the title of a figure of a term's pairs, which says if none is significant."""
        remark = "" if len(self.findings[term]) else " (none significant)"
        return self.title_of(term) + remark


class _WithMotion(Content):
    """Results whose titles say that motion is in the model."""

    def title_of(self, term: str) -> str:
        return f"{super().title_of(term)}, with motion"


@dataclass(frozen=True)
class RunContent(Content):
    """An analysis's results, together with what the report says of the run around them.

    Attributes:
        covariance: The Step 1 fits. It is empty if Step 1 was not run.
        diagnostics: The observed and fitted correlation curves of those fits, or likewise empty.
        atlas_files: The name of each atlas's file. Region series may have none.
        has_series: Whether the run was made from region series, and so has no voxels.
        n_merged: How many runs it was merged from, or 0.
        n_global_signals: For how many analysed scans voxfc computed the global signal.
        surface: The grid and mesh of a surface run, or None for volumes.
        denoising: Each way in which scans had been cleaned before voxfc read them.
        preprocessed_by: The name and version of the preprocessing tool, or empty strings.
        is_abide: Whether every scan is from ABIDE.
        site_of: Each participant's site if participants have their own fits, and else None.
        coverage: The share of scans in which each voxel is valid.
        input_warnings: The warnings about the scans and the atlas.
        quality: The table of quality, with `reason`: why a scan is left out, or "" if it is not.
        groups: For each factor of the design but the site, the level of each of those scans.
        n_blank: How many volumes of the analysed scans were censored for holding no data.
        conditions: The task's conditions that the analysed scans were split into, if any.
        is_outdated: Whether an earlier voxfc made the results with a fault that is now known.
    """

    covariance: pd.DataFrame
    diagnostics: pd.DataFrame
    atlas_files: list[str]
    has_series: bool
    n_merged: int
    n_global_signals: int
    surface: SurfaceRecord | None
    denoising: list[Denoising]
    preprocessed_by: tuple[str, str]
    is_abide: bool
    site_of: dict[str, str] | None
    coverage: Coverage
    input_warnings: list[str]
    quality: pd.DataFrame
    groups: pd.DataFrame
    n_blank: int
    conditions: list[str]
    is_outdated: bool
