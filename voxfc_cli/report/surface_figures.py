"""Values of regions and vertices, drawn on a surface run's own mesh."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from voxfc_cli.arrays import Array
from voxfc_cli.report.content import Content
from voxfc_cli.report.cortex import Cortex, Sight
from voxfc_cli.report.style import Shading, place
from voxfc_cli.results import FDR

VIEWS = {
    "left, lateral": ("left", 0),
    "left, medial": ("right", 0),
    "right, medial": ("left", 1),
    "right, lateral": ("right", 1),
}
LEVELS = 31  # so few colours that, in all of the mesh's shades, they fit a palette
VIEW_INCHES, ROW_INCHES = 2.35, 2.1
NO_VALUE, BORDER = 0.6, 0.3  # greys, from 0 for black to 1 for white


def _show(axis: Axes, sight: Sight, colours: Array, labels: Array) -> None:
    """Draw one view of the mesh with its regions' borders. `colours` and `labels` are by vertex."""
    pixels, own = colours[sight.vertex] * sight.light[..., None], labels[sight.vertex]
    is_border = np.zeros(own.shape, dtype=bool)
    is_border[1:] |= own[1:] != own[:-1]
    is_border[:, 1:] |= own[:, 1:] != own[:, :-1]
    pixels[is_border] = BORDER
    pixels[sight.vertex < 0] = 1
    axis.imshow(np.rint(255 * pixels).astype(np.uint8), interpolation="none")
    axis.set_axis_off()


def _row(
    figure: Figure, top: float, cortex: Cortex, values: Array, scale: ScalarMappable, label: str
) -> None:
    """Draw a value for each vertex on both sides of each hemisphere, with a colour bar."""
    colours = np.where(np.isnan(values)[:, None], NO_VALUE, scale.to_rgba(values)[:, :3])
    for k, (title, (viewpoint, side)) in enumerate(VIEWS.items()):
        if side in cortex.sides:
            axis = place(figure, 0.05 + k * VIEW_INCHES, top, VIEW_INCHES - 0.1, ROW_INCHES - 0.4)
            _show(axis, cortex.sight(viewpoint, side), colours, cortex.labels)
            axis.set_title(title, size=8, y=1)
    key = place(figure, 0.1 + len(VIEWS) * VIEW_INCHES, top + 0.05, 0.1, ROW_INCHES - 0.5)
    is_count = bool((np.nan_to_num(values) % 1 == 0).all())
    figure.colorbar(scale, key, label=label, ticks=MaxNLocator(4, integer=is_count))


def _figure(rows: int, title_inches: float = 0) -> Figure:
    return Figure(figsize=(len(VIEWS) * VIEW_INCHES + 1.1, title_inches + rows * ROW_INCHES))


def region_effects(content: Content, term: str) -> Figure | None:
    """Draw each region's mean effect and number of significant pairs, by the primary method.

    There is no figure without a mesh, or without an estimate.
    """
    rows, cortex = content.drawn[term, content.primary].dropna(subset="p"), content.cortex
    if cortex is None or rows.empty:
        return None
    ends = pd.concat(rows.assign(roi=rows[end]) for end in ("roi_a", "roi_b"))
    shading = Shading.of(content, term, content.primary)
    means = shading.values(ends).groupby(ends.roi.to_numpy()).mean()
    counts = (ends.q < FDR).groupby(ends.roi.to_numpy()).sum()
    label = "mean effect" if shading.is_signed else "mean −log₁₀ p"
    panels = [(means, shading.span(means), shading.colours, label)]
    if counts.any():
        span = Normalize(0, counts.max())
        panels.append((counts, span, colormaps["magma_r"], f"pairs at q < {FDR}"))
    figure = _figure(len(panels), 0.3)
    for k, (values, span, colours, label) in enumerate(panels):
        scale = ScalarMappable(span, colours.resampled(LEVELS))
        by_vertex = values.reindex(cortex.labels).to_numpy(float)
        _row(figure, 0.6 + k * ROW_INCHES, cortex, by_vertex, scale, label)
    figure.suptitle(f"{content.title_of(term)} ({content.primary})")
    return figure


def vertex_coverage(cortex: Cortex, share: Array) -> Figure:
    """Draw the share of scans in which each vertex is valid."""
    scale = ScalarMappable(Normalize(0, 1), colormaps["viridis"].resampled(LEVELS))
    figure = _figure(1)
    _row(figure, 0.3, cortex, share, scale, "share of scans")
    return figure
