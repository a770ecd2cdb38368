"""Figures of what the effects rest on: the covariance fits and the coverage."""

import math

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogFormatter, MaxNLocator

from voxfc_cli.arrays import Array
from voxfc_cli.report.content import Coverage, RunContent
from voxfc_cli.report.style import PALETTE, largest_size, name_rows, place

PARAMETERS = {
    "lambda2": "λ²: regional signal",
    "sigma2": "σ²: local field",
    "tau2": "τ²: noise",
    "psi_mm": "ψ: range (mm)",
    "phi": "φ: autocorrelation",
}
MOST_REGIONS_APART = 8  # more are drawn in one colour
MOST_POINTS = 200  # more are drawn as an image
MOST_CURVES = 60
MOST_CURVES_IN_A_PANEL = 12
PANELS_ACROSS = 4
SLICES = 7


def parameters(content: RunContent) -> Figure:
    """Draw the Step 1 parameters by group, or by site where each participant has their own fit."""
    fits = content.covariance[content.covariance.roi.isin(content.labels)].dropna(subset="lambda2")
    rows = fits.group.map(content.site_of) if content.site_of else fits.group
    codes, groups = pd.factorize(rows, sort=True)
    apart = len(content.labels) <= MOST_REGIONS_APART
    region = np.searchsorted(content.labels, fits.roi)
    scatter = np.random.default_rng(0).random(len(fits)) if content.site_of else 0.5
    places = codes + 0.7 * ((region + scatter) / len(content.labels) - 0.5)
    colours = [PALETTE[k] for k in region] if apart else PALETTE[0]
    names = [group[:30] for group in groups]
    row_inches, legend_inches = (0.3 + 0.06 * len(content.labels), 0.5) if apart else (0.3, 0)
    height = 0.3 + min(len(groups) * row_inches, 14)
    left, small = 0.25 + 0.08 * max(map(len, names), default=0), not apart or content.site_of
    figure = Figure(figsize=(left + 2 * len(PARAMETERS), height + 0.75 + legend_inches))
    for k, (name, title) in enumerate(PARAMETERS.items()):
        axis = place(figure, left + 2 * k, 0.35, 1.8, height)
        axis.scatter(
            fits[name],
            places,
            color=colours,
            s=5 if small else 18,
            alpha=0.5 if small else 1,
            linewidths=0,
            rasterized=len(fits) > MOST_POINTS,
        )
        if not small:
            reach = 1.96 * fits[f"{name}_se"]
            low = np.maximum(fits[name] - reach, fits[name] / 10)
            axis.hlines(places, low, fits[name] + reach, colors=colours, linewidth=1)
        axis.set_title(title, y=1)
        axis.set_ylim(len(groups) - 0.4, -0.6)
        axis.yaxis.set_visible(False)
        axis.xaxis.set_major_locator(MaxNLocator(3, steps=[1, 2, 5]))
        if name != "psi_mm":
            axis.set_xlim(-0.05, 1.05)
        elif fits[name].max() > 30 * fits[name].min():
            axis.set_xscale("log")
            axis.xaxis.set_major_formatter(LogFormatter())
            axis.xaxis.set_minor_formatter("")
    name_rows(figure.axes[0], names)
    if apart:
        keys = [Line2D([], [], color=colour, marker="o", linestyle="") for colour in PALETTE]
        names = [f" {content.region_name(label)}" for label in content.labels]
        figure.legend(keys[: len(names)], names, loc="lower center", ncols=4)
    return figure


def _broken(curves: pd.DataFrame, column: str) -> tuple[Array, Array]:
    """Return the curves of several fits as one line with gaps, which is quick to draw."""
    starts = np.flatnonzero(np.diff(curves.groupby(["group", "roi"]).ngroup())) + 1
    x, y = (np.insert(curves[k].to_numpy(float), starts, np.nan) for k in ("distance", column))
    return x, y


def _evenly(curves: pd.DataFrame, most: int) -> pd.DataFrame:
    """Return the curves of at most this many evenly spaced fits."""
    fit = curves.groupby(["group", "roi"]).ngroup()
    return curves[fit.isin(np.linspace(0, fit.max() if len(fit) else 0, most).round())]


def _draw_curves(axis: Axes, curves: pd.DataFrame, alpha: float = 1) -> None:
    axis.plot(*_broken(curves, "fitted"), "--", color=PALETTE[1], linewidth=0.9, alpha=alpha)
    axis.plot(*_broken(curves, "empirical"), color=PALETTE[0], linewidth=0.9, alpha=alpha)


def _add_key(figure: Figure) -> None:
    keys = [
        Line2D([], [], color=PALETTE[0], label="observed"),
        Line2D([], [], color=PALETTE[1], linestyle="--", label="fitted"),
    ]
    figure.legend(handles=keys, loc="lower right", ncols=2)


def correlations(content: RunContent) -> Figure:
    """Draw the observed and fitted correlation within regions, by distance and by lag."""
    curves = _evenly(content.diagnostics[content.diagnostics.roi.isin(content.labels)], MOST_CURVES)
    panels = {"spatial": "distance between two voxels (mm)", "temporal": "lag (volumes)"}
    figure = Figure(figsize=(9, 3.6))
    for k, (kind, label) in enumerate(panels.items()):
        axis = place(figure, 0.7 + 4.45 * k, 0.35, 3.7, 2.45)
        _draw_curves(axis, curves[curves.kind == kind], 0.6)
        axis.set(xlabel=label, ylabel="correlation")
        axis.set_title(f"{kind.capitalize()} correlation within a region", y=1)
        axis.axhline(0, color="0.6", linewidth=0.6)
        axis.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        axis.yaxis.set_major_locator(MaxNLocator(4))
    _add_key(figure)
    return figure


def correlograms(content: RunContent) -> Figure:
    """Draw each featured region's observed and fitted correlogram, all on the same axes."""
    labels, curves = content.featured_labels, content.diagnostics
    curves = curves[(curves.kind == "spatial") & curves.roi.isin(labels)]
    columns = min(len(labels), PANELS_ACROSS)
    rows = math.ceil(len(labels) / columns)
    figure = Figure(figsize=(0.7 + 2.45 * max(columns, 2), 0.8 + 1.9 * rows))
    doubted, values = {roi for _, roi in content.record.misfits}, curves[["empirical", "fitted"]]
    reach, low = largest_size(curves.distance), np.fmin(values.min(axis=None), 0)
    for k, label in enumerate(labels):
        axis = place(figure, 0.7 + 2.45 * (k % columns), 0.45 + 1.9 * (k // columns), 2.25, 1.45)
        own = _evenly(curves[curves.roi == label], MOST_CURVES_IN_A_PANEL)
        _draw_curves(axis, own)
        note = "\ncontradicts the fit" if label in doubted else "" if len(own) else "\nno fit"
        axis.set_title(content.region_name(label)[:30] + note, fontsize=8, y=1)
        axis.set(xlim=(0, 1.03 * reach), ylim=(low - 0.03, largest_size(values.max()) + 0.03))
        axis.xaxis.set(major_locator=MaxNLocator(3), visible=k + columns >= len(labels))
        axis.yaxis.set(major_locator=MaxNLocator(3), visible=k % columns == 0)
        axis.set(xlabel="distance between two voxels (mm)", ylabel="correlation")
    _add_key(figure)
    return figure


def _outlines(labels: Array) -> tuple[Array, Array]:
    """Return the borders between a slice's labels, as the x and y of one line with gaps.

    Neighbouring voxel faces are joined into one stroke.
    """
    padded, parts = np.pad(labels, 1), []
    for turned, image in enumerate((padded, padded.T)):
        steps = np.diff((image[1:] != image[:-1]).astype(int), axis=1)
        ends = np.stack([np.argwhere(steps == 1), np.argwhere(steps == -1)], axis=1) - 0.5
        runs = np.pad(ends, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan).reshape(-1, 2)
        parts.append(runs[:, ::-1] if turned else runs)
    x, y = np.concatenate(parts).T
    return x, y


def coverage(found: Coverage) -> Figure:
    """Draw the coverage on axial slices side by side, or on the one slice of a flat image."""
    across = int(np.argmin(found.atlas.shape)) if min(found.atlas.shape) == 1 else 2
    atlas, share = (np.moveaxis(volume, across, 0) for volume in (found.atlas, found.share))
    # Where the data cover little of the atlas, show that part.
    filled = np.flatnonzero(np.nan_to_num(share).any(axis=(1, 2)))
    slices = np.unique(filled[((np.arange(SLICES) + 0.5) / SLICES * len(filled)).astype(int)])
    width, step = min(10, 2.2 * len(slices)), atlas.shape[1] + 1
    figure = Figure(figsize=(width + 1.1, 2.3))
    axis, gap = place(figure, 0.1, 0.3, width, 1.9), ((0, 0), (0, 1), (0, 0))
    colours = colormaps["viridis"].with_extremes(bad="white")
    shares = np.concatenate(np.pad(share[slices], gap, constant_values=np.nan)).T
    image = axis.imshow(shares, origin="lower", cmap=colours, vmin=0, vmax=1, interpolation="none")
    borders = _outlines(np.concatenate(np.pad(atlas[slices], gap)))
    axis.plot(*borders, color="0.35", linewidth=0.4, scalex=False, scaley=False)
    for number, k in enumerate(slices):
        position = found.affine[across, across] * k + found.affine[across, 3]
        title, middle = f"{'xyz'[across]} = {position:g} mm", (number + 0.5) * step - 1
        axis.text(middle, atlas.shape[2], title, size=8, ha="center", va="bottom")
    axis.set_axis_off()
    key = place(figure, width + 0.25, 0.45, 0.1, 1.5)
    figure.colorbar(image, key, label="share of scans", ticks=(0, 0.5, 1))
    return figure
