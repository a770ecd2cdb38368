"""Putting the page together. Everything it shows is inside the one file."""

import base64
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from voxfc_cli.errors import counted, some
from voxfc_cli.files import write_text
from voxfc_cli.model.methods import METHODS
from voxfc_cli.report import effect_figures, fit_figures, prose
from voxfc_cli.report.content import FDR, Content, interval, number, p_value
from voxfc_cli.report.paired_figures import paired_lines
from voxfc_cli.report.style import save, style

MOST_TERMS_DRAWN = 8
MOST_LEFT_OUT_ROWS = 500
NUMBERS = ("estimate", "se", "ci_low", "ci_high", "p", "q", "p_fwer", "n")


@dataclass(frozen=True)
class _Picture:
    data: str  # the PNG, in base64
    caption: str
    file: str
    width: int


class _Gallery:
    """Saves figures as files, and hands back what the page needs to embed them."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self.files: list[Path] = []

    def add(self, figure: Figure, name: str, caption: str) -> _Picture:
        paths = [self._folder / f"{name}.{kind}" for kind in ("png", "svg")]
        for path in paths:
            save(figure, path)
        self.files += paths
        data = base64.b64encode(paths[0].read_bytes()).decode()
        return _Picture(data, caption, name, round(figure.get_figwidth() * 100))


def _effect_figures(content: Content, gallery: _Gallery) -> Iterator[_Picture]:
    for k, term in enumerate(content.terms[:MOST_TERMS_DRAWN], 1):
        methods = [m for m in content.methods if content.series[term, m].estimate.count()]
        if content.has_few_pairs:
            caption = (
                "Filled points have q < 0.05. The methods measure different "
                "correlations, so their sizes differ."
            )
            yield gallery.add(effect_figures.forest(content, term), f"forest-{k}", caption)
        elif methods:
            caption = (
                "Below the diagonal, every estimate; above it, those with q < 0.05. "
                "Grey was not estimated."
            )
            yield gallery.add(
                effect_figures.matrices(content, term, methods), f"matrix-{k}", caption
            )
            for method in methods:
                if figure := effect_figures.connectome(content, term, method):
                    caption = (
                        "Red edges are positive effects, blue negative. "
                        "The outline assumes MNI space."
                    )
                    yield gallery.add(figure, f"connectome-{k}-{method}", caption)
        if (paired := content.tables.get("paired")) is not None and (paired.term == term).any():
            caption = (
                "A thin line is one person, and a thick one the mean change within people, not "
                "adjusted for covariates. These pairs have the lowest p, so among many pairs "
                "their changes look larger than they are."
            )
            lines = paired_lines(content, term, paired[paired.term == term])
            yield gallery.add(lines, f"paired-{k}", caption)


def _fit_figures(content: Content, gallery: _Gallery) -> list[_Picture]:
    if not content.diagnostics.roi.isin(content.labels).any():
        return []
    points = (
        "one participant in one region, arranged by site"
        if content.site_of
        else "one region in one group"
    )
    bars = not content.site_of and len(content.labels) <= fit_figures.MOST_REGIONS_APART
    captions = (
        f"Each point is {points}{'; bars are 95% intervals' * bars}. λ², "
        "σ² and τ² are shares of the variance.",
        f"One pair of curves per fit, for up to {fit_figures.MOST_CURVES} evenly spaced "
        "fits. A gap "
        "means the covariance model is only approximate, which matters most for latent.",
    )
    which = "that is drawn above" if content.has_few_pairs else "of the clearest pairs"
    by_region = (
        f"Each region {which}: the mean correlation of its voxel pairs by distance, over the "
        "fitted one, with a pair of curves per group. A small gap can hide a large error in λ², "
        "so the gaps are tested. diagnostics.parquet has every region's curves."
    )
    return [
        gallery.add(fit_figures.correlograms(content), "correlograms", by_region),
        gallery.add(fit_figures.parameters(content), "parameters", captions[0]),
        gallery.add(fit_figures.correlations(content), "correlation", captions[1]),
    ]


def _packed(values: Any) -> str:
    return base64.b64encode(np.asarray(values, dtype="<f4").tobytes()).decode()


def _table_data(content: Content) -> dict[str, object]:
    """The sortable table's columns, as packed floats, which keeps 19,900 pairs small and quick."""
    notes: dict[str, int] = {}
    series = []
    for term in dict.fromkeys([*content.terms, "Intercept"]):
        for method in content.methods:
            if (rows := content.series.get((term, method))) is None:
                continue
            note = (rows.status.str.replace("_", " ") + ": " + rows.message).where(
                rows.status != "ok", ""
            )
            note += np.where(rows.homogeneity_warning, " homogeneity moves", "")
            codes = [notes.setdefault(text.strip(), len(notes)) for text in note]
            columns = {name: _packed(rows[name]) for name in NUMBERS if rows[name].count()}
            series.append(
                {"term": term, "method": method, "columns": columns | {"note": _packed(codes)}}
            )
    pairs = next(iter(content.series.values()))
    labels = np.unique([pairs.roi_a, pairs.roi_b])
    return {
        "names": [f"{content.short_name(label)} ({label})" for label in labels],
        "a": _packed(np.searchsorted(labels, pairs.roi_a)),
        "b": _packed(np.searchsorted(labels, pairs.roi_b)),
        "notes": list(notes),
        "primary": content.primary,
        "series": series,
    }


def _fitted_tables(content: Content) -> dict[str, list[list[str]]]:
    """For few pairs: each level's correlation, under a row of headings, by factor."""
    tables = {}
    for factor, rows in (
        content.tables["fitted"].dropna(subset="correlation").groupby("factor", sort=False)
        if content.has_few_pairs
        else ()
    ):
        levels = list(dict.fromkeys(rows.level))
        body = []
        leading = rows.sort_values("method", key=lambda m: m != content.primary, kind="stable")
        for (a, b, method), own in leading.groupby(["roi_a", "roi_b", "method"], sort=False):
            cells = {
                r.level: f"{number(r.correlation, 0.01)} ({interval(r.ci_low, r.ci_high, 0.01)})"
                for r in own.itertuples()
            }
            body.append(
                [content.pair_name(a, b), method, *(cells.get(level, "–") for level in levels)]
            )
        tables[factor] = [["pair", "method", *levels], *body]
    return tables


def _further_tests(content: Content) -> list[list[str]]:
    """Joint tests, and contrasts that no coefficient shows, each summed up over the pairs."""
    contrasts, joint = content.tables["contrasts"], content.tables["joint_tests"]
    several = contrasts[contrasts.groupby("factor").contrast.transform("nunique") > 1]
    tests = [
        (f"{term}: any difference", method, rows)
        for (term, method), rows in joint.groupby(["term", "method"], sort=False)
    ]
    tests += [
        (f"{factor}: {name}", method, rows)
        for (factor, name, method), rows in several.groupby(
            ["factor", "contrast", "method"], sort=False
        )
    ]
    return [
        [name, method, f"{(rows.q < FDR).sum():,} of {rows.q.count():,}", p_value(rows.q.min())]
        for name, method, rows in sorted(tests, key=lambda test: test[1] != content.primary)
        if rows.q.count()
    ]


def _unanswered(content: Content) -> list[list[str]]:
    """Why the primary method has no estimate, or a weak one, and for which pairs."""
    rows = pd.concat(content.series[term, content.primary] for term in content.terms)
    rows = rows[rows.status != "ok"].drop_duplicates(["roi_a", "roi_b", "message"])
    return [
        [
            status.replace("_", " "),
            f"{len(own):,}",
            message,
            some((f"{a}:{b}" for a, b in zip(own.roi_a, own.roi_b, strict=True)), 4),
        ]
        for (status, message), own in rows.groupby(["status", "message"])
    ]


def _left_out(content: Content) -> list[list[str]]:
    rows = []
    for (person, run), own in content.tables["left_out"].groupby(["participant_id", "run"]):
        who, regions = f"{person} ({run})" if run else person, own.dropna(subset="roi")
        rows += [[who, "the analysis", reason] for reason in own.reason[own.roi.isna()]]
        if len(regions):
            listed = (f"{content.short_name(int(r.roi))}: {r.reason}" for r in regions.itertuples())
            rows.append([who, counted(len(regions), "region"), some(listed, 3)])
    return sorted(rows, key=lambda row: row[1] != "the analysis")


def _fit_summary(content: Content) -> str:
    if content.covariance.empty:
        return "Step 1 has not been run, so there are no covariance fits."
    fitted, doubted = content.covariance.dropna(subset="lambda2"), content.record.misfits
    return (
        f"Of {counted(len(fitted), 'fit')}, {(fitted.status == 'boundary').sum():,} lie on a "
        "boundary "
        f"and {(fitted.lambda2 < 0.01).sum():,} have λ² below 0.01. Boundaries are usual on real "
        "scans; they rule out latent only where λ² vanishes."
    ) + f" The correlogram contradicts {len(doubted):,} of the others." * bool(doubted)


def write_page(content: Content, page: Path, figures: Path) -> list[Path]:
    """Write the figures and the page, and return every file written."""
    gallery, found = _Gallery(figures), content.coverage
    others = f" The other {found.n_scans_on_any_grid - found.n_scans:,} are on other grids." * (
        found.n_scans < found.n_scans_on_any_grid
    )
    caption = (
        "The atlas's parcels, "
        f"coloured by the share of {counted(found.n_scans, 'scan')} in which each voxel is "
        f"valid.{others}"
    )
    with style():
        drawn = {
            "effects": list(_effect_figures(content, gallery)),
            "fits": _fit_figures(content, gallery),
            "coverage": gallery.add(fit_figures.coverage(found), "coverage", caption),
        }
    environment = Environment(
        loader=PackageLoader("voxfc_cli.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
    )
    paragraph, references = prose.methods_paragraph(content)
    html = environment.get_template("report.html").render(
        name=content.name,
        record=content.record,
        counted=counted,
        answers={content.title_of(term): prose.answers(content, term) for term in content.terms},
        meanings={method: METHODS[method].meaning for method in content.methods},
        input_warnings=content.input_warnings,
        figures=drawn,
        n_unestimated=content.record.n_pairs - len(next(iter(content.drawn.values()))),
        unanswered=_unanswered(content),
        undrawn=content.terms[MOST_TERMS_DRAWN:],
        fitted=_fitted_tables(content),
        further_tests=_further_tests(content),
        table=_table_data(content),
        fit_summary=_fit_summary(content),
        left_out=_left_out(content),
        most_left_out=MOST_LEFT_OUT_ROWS,
        paragraph=paragraph,
        references=references,
    )
    write_text(page, html)
    return [*gallery.files, page]
