"""Choose a report's figures and their captions, and draw them as SVG and PNG."""

import base64
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
from matplotlib.figure import Figure

from voxfc_cli.errors import counted
from voxfc_cli.report import check_figures, effect_figures, fit_figures, surface_figures
from voxfc_cli.report.content import Content, RunContent
from voxfc_cli.report.style import as_png, as_svg
from voxfc_cli.results import FDR

MOST_TERMS_DRAWN = 8
# These shrink to fit a phone. Others may be too wide to read then, so they scroll.
FITTING = ("connectome", "components", "networks", "surface", "coverage", "subcortex")
ON_THE_BRAIN = (
    "Red edges are positive effects, blue negative. The side views have the edges within one "
    "hemisphere."
)
DARKER_EDGES = "Darker edges have a lower p. The side views have the edges within one hemisphere."
CAPTIONS = {
    "connectome": ON_THE_BRAIN,
    "networks": "The test of the mean effect over the pairs within a network, or between two. A "
    "black dot has a family-wise p under 0.05, and a white one only q < 0.05. Grey has no "
    "estimate, or a single edge.",
    "components": f"A component's p is of the whole, not of any edge in it. {ON_THE_BRAIN}",
    "surface": "Each cortical region's mean over its pairs, and if any are significant, their "
    "number. Effects of opposite sign cancel in the mean. Grey has no estimate.",
    "forest": "Filled points are significant. The methods measure different correlations, so their "
    "sizes differ.",
    "matrix": "Below the diagonal, every pair; above it, the significant ones. Grey was not "
    "estimated.",
    "curves": "The fitted correlation with its pointwise 95% band, at the sample's mean of the "
    "other terms. A point is one person's own value, or one visit's, adjusted for those terms. "
    "These pairs have the lowest p, so among many pairs their curves look steeper than they are.",
    "replication": "Blue pairs replicate. On the line, an effect is as large as before. Effects "
    "that were chosen for being significant are expected to shrink.",
    "paired": "A thin line is one person, and a thick one the mean change within people, not "
    "adjusted for covariates. These pairs have the lowest p, so among many pairs their changes "
    "look larger than they are.",
    "quality": "Each point is a scan, and each bar the median of a group's analysed scans at one "
    "site. A ringed scan has a flag, and a cross was left out. Groups that differ here can differ "
    "in connectivity for that reason.",
    "qcfc": "Each pair's correlation with head motion across people, given the other covariates. "
    "Motion's mark is a shift from zero that is greatest in near pairs. A line joins the medians.",
    "motion": "Blue pairs have q < 0.05 with motion in the model, and orange ones only without "
    "it. On the line, motion changes nothing.",
    "profile": "The pairs with the lowest p, with 95% intervals. An effect of connectivity stays "
    "level as the distance grows, and an effect of local noise fades. profile.tsv has the numbers.",
    "agreement": "The pairs for which both methods have an estimate. latent and disattenuated "
    "estimate the same correlation, so a cloud off the line means that latent's kernel is wrong, "
    "or that noise reaches past the distance. noise-matched is smaller by its reliability.",
    "sites": "With 95% intervals; the grey band is that of all sites. A small site's interval may "
    "run off the panel.",
    "correlation": f"One pair of curves per fit, for up to {fit_figures.MOST_CURVES} evenly spaced "
    "fits. A gap means the covariance model is only approximate, which matters most for latent.",
}
# A joint test has no estimate and no sign, so its figures show p.
JOINT_CAPTIONS = {
    "networks": "The joint test of the mean over the pairs within a network, or between two. A "
    "black dot has a family-wise p under 0.05, and a white one only q < 0.05. Grey has no test, or "
    "a single edge.",
    "components": f"A component's p is of the whole, not of any edge in it. {DARKER_EDGES}",
    "connectome": DARKER_EDGES,
    "surface": "Each cortical region's mean of −log₁₀ p over its pairs, and if any are "
    "significant, their number. Grey has no test.",
    "matrix": "Below the diagonal, every pair's joint test; above it, the significant ones. "
    "Grey was not tested.",
}

# A figure's file name, the figure or None if there is nothing to show, and its caption.
Drawing = tuple[str, Figure | None, str]


@dataclass(frozen=True)
class Picture:
    """A figure that has been drawn, with its caption and its width on the page in CSS pixels."""

    caption: str
    width: int
    shrinks_to_fit: bool
    png: bytes
    svg: bytes

    @property
    def svg_base64(self) -> str:
        """The SVG in base 64, for the page to embed."""
        return base64.b64encode(self.svg).decode()


def _has_joint_findings(content: Content, term: str) -> bool:
    """Return whether a pair of networks or an NBS component is significant for a term."""
    tables = content.rows_of("networks", term), content.rows_of("components", term)
    return any((rows.filter(["q", "p_fwer"]) < FDR).any(axis=None) for rows in tables)


def _of_results(content: Content) -> Iterator[Drawing]:
    yield "qcfc", check_figures.qcfc(content), CAPTIONS["qcfc"]
    yield "motion", check_figures.with_and_without(content), CAPTIONS["motion"]
    yield "agreement", check_figures.agreement(content), CAPTIONS["agreement"]
    outline = "" if content.cortex else " The outline assumes MNI space."
    for k, term in enumerate(content.terms[:MOST_TERMS_DRAWN], 1):
        is_signed = term in content.signed_terms
        captions = CAPTIONS if is_signed else CAPTIONS | JOINT_CAPTIONS
        yield f"networks-{k}", effect_figures.network_matrix(content, term), captions["networks"]
        yield f"surface-{k}", surface_figures.region_effects(content, term), captions["surface"]
        figure = effect_figures.components(content, term)
        yield f"components-{k}", figure, captions["components"] + outline
        if _has_joint_findings(content, term) or _has_joint_findings(content.with_motion, term):
            figure = effect_figures.network_matrix(content.with_motion, term)
            yield f"motion-networks-{k}", figure, captions["networks"]
            figure = effect_figures.components(content.with_motion, term)
            yield f"motion-components-{k}", figure, captions["components"] + outline
        yield f"curves-{k}", effect_figures.curves(content, term), captions["curves"]
        figure = check_figures.replication(content, term)
        yield f"replication-{k}", figure, captions["replication"]
        methods = [m for m in content.methods if content.series[term, m].p.count()]
        if content.has_few_pairs and is_signed:
            yield f"forest-{k}", effect_figures.forest(content, term), captions["forest"]
        elif methods:
            yield f"matrix-{k}", effect_figures.matrices(content, term, methods), captions["matrix"]
            for method in methods:
                figure = effect_figures.connectome(content, term, method)
                yield f"connectome-{k}-{method}", figure, captions["connectome"] + outline
        if not is_signed:
            continue
        has_finding = any((content.series[term, m].q < FDR).any() for m in content.methods)
        if term == content.signed_terms[0] or has_finding:
            yield f"profile-{k}", check_figures.distance_profile(content, term), captions["profile"]
        yield f"paired-{k}", effect_figures.paired_lines(content, term), captions["paired"]
        yield f"sites-{k}", check_figures.site_forests(content, term), captions["sites"]


def _of_fits(content: RunContent) -> Iterator[Drawing]:
    if not content.diagnostics.roi.isin(content.labels).any():
        return
    which = "that is drawn above" if content.has_few_pairs else "of the clearest pairs"
    caption = (
        f"Each region {which}: the mean correlation of its voxel pairs by distance, over the "
        "fitted one, with a pair of curves per group. A small gap can hide a large error in λ², "
        "so the gaps are tested. diagnostics.parquet has every region's curves."
    )
    yield "correlograms", fit_figures.correlograms(content), caption
    points = "one region in one group"
    if content.site_of:
        points = "one participant in one region, arranged by site"
    elif len(content.labels) <= fit_figures.MOST_REGIONS_APART:
        points += "; bars are 95% intervals"
    caption = f"Each point is {points}. λ², σ² and τ² are shares of the variance."
    yield "parameters", fit_figures.parameters(content), caption
    yield "correlation", fit_figures.correlations(content), CAPTIONS["correlation"]


def _of_coverage(content: RunContent) -> Iterator[Drawing]:
    if content.has_series:
        return
    found = content.coverage
    caption = (
        f"The atlas's parcels, coloured by the share of {counted(found.n_scans, 'scan')} in which "
        "each voxel is valid."
    )
    if others := found.n_scans_on_any_grid - found.n_scans:
        caption += f" The other {others:,} are on other grids."
    if content.cortex:
        figure = surface_figures.vertex_coverage(content.cortex, found.share_by_vertex)
        yield "coverage", figure, caption.replace("voxel", "vertex")
    if np.nansum(found.share):
        yield "subcortex" if content.cortex else "coverage", fit_figures.coverage(found), caption


def _pictures(drawings: Iterable[Drawing]) -> dict[str, Picture]:
    """Turn each figure into bytes as it comes, so that the figures are never all in memory."""
    pictures = {}
    for name, figure, caption in drawings:
        if figure:
            width, fits = round(figure.get_figwidth() * 100), any(k in name for k in FITTING)
            pictures[name] = Picture(caption, width, fits, as_png(figure), as_svg(figure))
    return pictures


def draw_results(content: Content) -> dict[str, Picture]:
    """Draw the effects and their checks, by file name. Call this within `style`."""
    return _pictures(_of_results(content))


def draw_run(content: RunContent) -> dict[str, Picture]:
    """Draw the scans' quality, the fits and the coverage, by file name. Call this in `style`."""
    quality = "quality", check_figures.scan_quality(content), CAPTIONS["quality"]
    return _pictures(chain([quality], _of_fits(content), _of_coverage(content)))
