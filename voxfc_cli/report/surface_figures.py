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
from voxfc_cli.report.style import Shading, how_many_significant, place

VIEWS = {  # two by two, so that they can be read on a phone
    "left, lateral": ("left", 0),
    "right, lateral": ("right", 1),
    "left, medial": ("right", 0),
    "right, medial": ("left", 1),
}
LEVELS = 31  # so few colours that, in all of the mesh's shades, they fit a palette
VIEW_INCHES, ROW_INCHES = 2.35, 2.0
MEAN_SHARE = 0.5  # of the range of single pairs, since a mean over many is nearer to zero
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


def _panel(
    figure: Figure, top: float, cortex: Cortex, values: Array, scale: ScalarMappable, label: str
) -> None:
    """Draw a value for each vertex on both sides of each hemisphere, with a colour bar."""
    colours = np.where(np.isnan(values)[:, None], NO_VALUE, scale.to_rgba(values)[:, :3])
    for k, (title, (viewpoint, side)) in enumerate(VIEWS.items()):
        if side in cortex.sides:
            corner = 0.05 + k % 2 * VIEW_INCHES, top + k // 2 * ROW_INCHES
            axis = place(figure, *corner, VIEW_INCHES - 0.1, ROW_INCHES - 0.3)
            _show(axis, cortex.sight(viewpoint, side), colours, cortex.labels)
            axis.set_title(title, size=8, y=1)
    key = place(figure, 0.1 + 2 * VIEW_INCHES, top + 0.85, 0.1, ROW_INCHES)
    is_count = bool((np.nan_to_num(values) % 1 == 0).all())
    figure.colorbar(scale, key, label=label, ticks=MaxNLocator(4, integer=is_count))


def _figure(panels: int, title_inches: float = 0) -> Figure:
    return Figure(figsize=(2 * VIEW_INCHES + 0.9, title_inches + 2 * panels * ROW_INCHES + 0.1))


def _findings_by_region(found: pd.DataFrame) -> pd.Series:
    return pd.concat([found.roi_a, found.roi_b]).value_counts()


def region_effects(content: Content, term: str) -> Figure | None:
    """Draw each region's mean evidence and number of significant pairs, by the primary method.

    There is no figure without a mesh, or without an estimate.
    """
    rows, cortex = content.drawn[term, content.primary].dropna(subset="p"), content.cortex
    if cortex is None or rows.empty:
        return None
    ends = pd.concat(rows.assign(roi=rows[end]) for end in ("roi_a", "roi_b"))
    shading = Shading.of(content, term, content.primary)
    means = shading.values(ends).groupby(ends.roi.to_numpy()).mean()
    panels = [(means, shading.span(means, MEAN_SHARE), shading.colours, f"mean {shading.label}")]
    if len(found := content.findings[term]):
        counts = _findings_by_region(found).reindex(means.index, fill_value=0)
        most = max(_findings_by_region(own).max() for own in content.findings.values() if len(own))
        panels.append((counts, Normalize(0, most), colormaps["magma_r"], "significant pairs"))
    figure = _figure(len(panels), 0.5)
    for k, (values, span, colours, label) in enumerate(panels):
        scale = ScalarMappable(span, colours.resampled(LEVELS))
        by_vertex = values.reindex(cortex.labels).to_numpy(float)
        _panel(figure, 0.8 + 2 * k * ROW_INCHES, cortex, by_vertex, scale, label)
    title = (
        f"{content.title_of(term)}\n{content.primary}: {how_many_significant(len(found), 'pair')}"
    )
    figure.suptitle(title, size=10, y=1 - 0.08 / figure.get_figheight())
    return figure


def vertex_coverage(cortex: Cortex, share: Array) -> Figure:
    """Draw the share of scans in which each vertex is valid."""
    scale = ScalarMappable(Normalize(0, 1), colormaps["viridis"].resampled(LEVELS))
    figure = _figure(1)
    _panel(figure, 0.3, cortex, share, scale, "share of scans")
    return figure
