"""Which figures a report has, with their captions, and drawing them as SVG and PNG."""

import base64
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from voxfc_cli.errors import counted
from voxfc_cli.report import check_figures, effect_figures, fit_figures, surface_figures
from voxfc_cli.report.content import Content, RunContent
from voxfc_cli.report.effect_figures import paired_lines
from voxfc_cli.report.style import as_png, as_svg

MOST_TERMS_DRAWN = 8
ON_THE_BRAIN = (
    "Red edges are positive effects, blue negative. The side views have the edges within one "
    "hemisphere."
)
IN_MNI = " The outline assumes MNI space."
CAPTIONS = {
    "networks": "The mean effect over the pairs within a network, or between two. A black dot has "
    "a family-wise p under 0.05, and a white one only q < 0.05. Grey has no estimate.",
    "components": f"A component's p is of the whole, not of any edge in it. {ON_THE_BRAIN}",
    "surface": "Each cortical region's mean effect over its pairs, and if any have q < 0.05, their "
    "number. Effects of opposite sign cancel in the mean. Grey has no estimate.",
    "forest": "Filled points have q < 0.05. The methods measure different correlations, so their "
    "sizes differ.",
    "matrix": "Below the diagonal, every estimate; above it, those with q < 0.05. Grey was not "
    "estimated.",
    "paired": "A thin line is one person, and a thick one the mean change within people, not "
    "adjusted for covariates. These pairs have the lowest p, so among many pairs their changes "
    "look larger than they are.",
    "qcfc": "Each pair's correlation with head motion across people, given the other covariates. "
    "Motion's mark is a shift from zero that is greatest in near pairs. A line joins the medians.",
    "motion": "Blue pairs have q < 0.05 with motion in the model, and orange ones only without "
    "it. On the line, motion changes nothing.",
    "sites": "With 95% intervals; the grey band is that of all sites. A small site's interval may "
    "run off the panel.",
    "correlation": f"One pair of curves per fit, for up to {fit_figures.MOST_CURVES} evenly spaced "
    "fits. A gap means the covariance model is only approximate, which matters most for latent.",
}


@dataclass(frozen=True)
class Drawing:
    """A figure that is still to be drawn, and may turn out to have nothing to show."""

    name: str
    draw: Callable[[], Figure | None]
    own_caption: str = ""

    @property
    def caption(self) -> str:
        return self.own_caption or CAPTIONS[self.name.split("-")[0]]


@dataclass(frozen=True)
class Picture:
    caption: str
    width: int
    png: bytes
    svg: bytes

    @property
    def data(self) -> str:
        return base64.b64encode(self.svg).decode()


def _of_term(content: Content, k: int, term: str) -> Iterator[Drawing]:
    yield Drawing(f"networks-{k}", partial(effect_figures.network_matrix, content, term))
    yield Drawing(f"surface-{k}", partial(surface_figures.region_effects, content, term))
    outline = "" if content.cortex else IN_MNI
    draw = partial(effect_figures.components, content, term)
    yield Drawing(f"components-{k}", draw, CAPTIONS["components"] + outline)
    methods = [m for m in content.methods if content.series[term, m].estimate.count()]
    if content.has_few_pairs:
        yield Drawing(f"forest-{k}", partial(effect_figures.forest, content, term))
    elif methods:
        yield Drawing(f"matrix-{k}", partial(effect_figures.matrices, content, term, methods))
        for m in methods:
            draw = partial(effect_figures.connectome, content, term, m)
            yield Drawing(f"connectome-{k}-{m}", draw, ON_THE_BRAIN + outline)
    if (paired := content.tables.get("paired")) is not None and (paired.term == term).any():
        yield Drawing(
            f"paired-{k}", partial(paired_lines, content, term, paired[paired.term == term])
        )
    yield Drawing(f"sites-{k}", partial(check_figures.site_forests, content, term))


def _of_fits(content: RunContent) -> list[Drawing]:
    if not content.diagnostics.roi.isin(content.labels).any():
        return []
    points = (
        "one participant in one region, arranged by site"
        if content.site_of
        else "one region in one group"
    )
    bars = not content.site_of and len(content.labels) <= fit_figures.MOST_REGIONS_APART
    by_fit = (
        f"Each point is {points}{'; bars are 95% intervals' * bars}. λ², σ² and τ² are shares of "
        "the variance."
    )
    which = "that is drawn above" if content.has_few_pairs else "of the clearest pairs"
    by_region = (
        f"Each region {which}: the mean correlation of its voxel pairs by distance, over the "
        "fitted one, with a pair of curves per group. A small gap can hide a large error in λ², "
        "so the gaps are tested. diagnostics.parquet has every region's curves."
    )
    return [
        Drawing("correlograms", partial(fit_figures.correlograms, content), by_region),
        Drawing("parameters", partial(fit_figures.parameters, content), by_fit),
        Drawing("correlation", partial(fit_figures.correlations, content)),
    ]


def _of_coverage(content: RunContent) -> Iterator[Drawing]:
    found = content.coverage
    others = found.n_scans_on_any_grid - found.n_scans
    caption = (
        f"The atlas's parcels, coloured by the share of {counted(found.n_scans, 'scan')} in which "
        f"each voxel is valid.{f' The other {others:,} are on other grids.' * bool(others)}"
    )
    if content.cortex:
        draw = partial(surface_figures.vertex_coverage, content.cortex, found.share_by_vertex)
        yield Drawing("coverage", draw, caption.replace("voxel", "vertex"))
    if np.nansum(found.share):
        name = "subcortex" if content.cortex else "coverage"
        yield Drawing(name, partial(fit_figures.coverage, found), caption)


def _drawn(drawings: list[Drawing]) -> dict[str, Picture]:
    pictures = {}
    for drawing in drawings:
        if figure := drawing.draw():
            png, width = as_png(figure), round(figure.get_figwidth() * 100)
            pictures[drawing.name] = Picture(drawing.caption, width, png, as_svg(figure))
    return pictures


def of_results(content: Content) -> dict[str, Picture]:
    """By their files' names. Draw them within `style`."""
    drawings = [
        Drawing("qcfc", partial(check_figures.qcfc, content)),
        Drawing("motion", partial(check_figures.with_and_without, content)),
    ]
    for k, term in enumerate(content.terms[:MOST_TERMS_DRAWN], 1):
        drawings += _of_term(content, k, term)
    return _drawn(drawings)


def of_run(content: RunContent) -> dict[str, Picture]:
    return _drawn([*_of_fits(content), *_of_coverage(content)])
