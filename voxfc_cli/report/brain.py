"""Draw edges on a glass brain or a run's own mesh, from each side, the back and above.

The outlines are nilearn's. Its own plotting takes seconds to import and to draw them, piece by
piece, so they are read from its files and drawn as a few paths.
"""

import json
from collections import defaultdict
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib import path as curves
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure

from voxfc_cli.arrays import Array
from voxfc_cli.files import package_folder
from voxfc_cli.report.content import Content
from voxfc_cli.report.cortex import Cortex
from voxfc_cli.report.style import Shading, add_colour_bar, place

# From each drawing's units to MNI millimetres: a scale and a shift on each of its two axes.
TO_MM = {
    "side": ((0.38, 0.38), (-108, -70)),
    "back": ((0.39, 0.39), (-73, -73)),
    "top": ((0.36, 0.37), (-71, -107)),
}
SIDE_MARKS = {-1: [("L", -72)], 0: [("L", -72), ("R", 72)], 1: [("R", 72)]}
# The views lie two by two, so that they can be read on a phone. Each has a square of this side.
CELL_MM, CELL_INCHES = 190, 2.6
MESH_MM, VIEW_MM = 172, {-1: 180, 0: 150, 1: 180}  # a mesh's length, and the most of its width


class View(NamedTuple):
    """One view of the glass brain, and its place on the canvas that the views share."""

    viewpoint: str  # from which a mesh is seen
    drawing: str  # the name of nilearn's outline
    axes: tuple[int, int]  # which of x, y and z run across and up
    middle: tuple[float, float]  # of its square, on the canvas
    origin: tuple[float, float]  # of MNI space, on the canvas
    side: int = 0  # −1 or 1 to show only the left or right hemisphere's edges, or 0 for all

    def placed(self, points: Array) -> Array:
        """Return where points on this view's two axes, in mm, lie on the canvas."""
        return np.asarray(points * (self.side or 1, 1) + self.origin)


VIEWS = (
    View("left", "side", (1, 2), (95, 265), (80, 258), side=-1),
    View("right", "side", (1, 2), (285, 265), (300, 258), side=1),
    View("back", "back", (0, 2), (95, 95), (95, 88)),
    View("top", "top", (0, 1), (285, 95), (285, 112)),
)
HEIGHT_MM = 355  # the side views are lower than they are wide


@cache
def outline(drawing: str) -> dict[tuple[str, float], curves.Path]:
    """Return the curves of one of nilearn's outlines in mm, joined by their colour and width.

    There are none if nilearn has moved the file.
    """
    name = f"plotting/glass_brain_files/brain_schematics_{drawing}.json"
    if not (package := package_folder("nilearn")) or not (file := package / name).is_file():
        return {}
    found: dict[tuple[str, float], list[tuple[Any, ...]]] = defaultdict(list)
    for stroke in json.loads(file.read_text())["paths"]:
        rows = found[stroke["edgecolor"], stroke["linewidth"]]
        for start, *rest in (item["pts"] for item in stroke["items"]):
            if not rows or rows[-1][:2] != tuple(start):
                rows.append((*start, curves.Path.MOVETO))
            code = (curves.Path.LINETO, curves.Path.CURVE3, curves.Path.CURVE4)[len(rest) - 1]
            rows += [(*point, code) for point in rest]
    scale, shift = TO_MM[drawing]
    tables = {key: np.array(rows) for key, rows in found.items()}
    return {key: curves.Path(v[:, :2] * scale + shift, v[:, 2]) for key, v in tables.items()}


def _draw_edges(axis: Axes, points: Array, in_view: Array, colours: Array) -> None:
    """Draw the ends that are in view, and the edges that have both ends in view.

    `points` is edges × 2 ends × xy on the canvas, and `in_view` is edges × 2 ends.
    """
    both = in_view.all(axis=1)
    lines = LineCollection(list(points[both]), colors=colours[both], linewidths=1.3)
    axis.add_collection(lines, False)
    axis.plot(*np.unique(points[in_view], axis=0).T, "o", color="0.25", markersize=2.6)


def _mark_sides(axis: Axes, view: View) -> None:
    for text, x in SIDE_MARKS[view.side]:
        axis.text(view.middle[0] + x, view.middle[1] + 66, text, ha="center")


def _on_mesh(axis: Axes, cortex: Cortex, ends: Array, sides: Array, colours: Array) -> None:
    """Draw edges over each view of the mesh, which is pale so that they show.

    `ends` is edges × 2 ends × xyz in mm, and `sides` is −1 (left) or 1 (right) for each end.
    """
    for view in VIEWS:
        side = {-1: 0, 1: 1}.get(view.side)
        if side is None or side in cortex.sides:
            sight = cortex.sight(view.viewpoint, side)
            corners = np.reshape(sight.extent, (2, 2)).T
            scale = min(MESH_MM / cortex.span_mm, VIEW_MM[view.side] / np.ptp(corners[:, 0]))
            shift = view.middle - scale * corners.mean(axis=0)
            grey = np.where(sight.vertex < 0, 1, 0.25 + 0.7 * sight.light)
            extent = tuple((scale * corners + shift).T.ravel())
            axis.imshow(grey, "gray", vmin=0, vmax=1, extent=extent, interpolation="none")
            _draw_edges(axis, scale * ends @ sight.axes.T + shift, view.side * sides >= 0, colours)
            _mark_sides(axis, view)


def _on_outline(axis: Axes, ends: Array, colours: Array) -> None:
    """Draw edges over each view of the glass brain. `ends` is edges × 2 ends × xyz in mm."""
    for view in VIEWS:
        strokes = outline(view.drawing)
        lines = PathCollection(
            [curves.Path(view.placed(np.asarray(p.vertices)), p.codes) for p in strokes.values()],
            facecolors="none",
            edgecolors=[colour for colour, _ in strokes],
            linewidths=[0.6 * width for _, width in strokes],
        )
        axis.add_collection(lines, autolim=False)
        _draw_edges(
            axis, view.placed(ends[:, :, view.axes]), view.side * ends[:, :, 0] >= 0, colours
        )
        _mark_sides(axis, view)


def _sides(cortex: Cortex, pairs: Array, ends: Array) -> Array:
    """Return each end's hemisphere, −1 or 1, by its vertices or else by its region's centre."""
    left, right = (np.isin(pairs, own) for own in np.split(cortex.labels, [cortex.n_left]))
    return np.where(left | right, right.astype(int) - left, np.sign(ends[:, :, 0]))


def glass_brains(
    content: Content, shading: Shading, panels: dict[str, pd.DataFrame]
) -> Figure | None:
    """Draw four views of the brain for each set of edges, all with one colour bar.

    Args:
        content: The results, which give the regions' centres and any mesh.
        shading: What the edges' colours stand for.
        panels: By each set's title, its rows of a table of results.

    Returns:
        The figure, or None if a region has no known centre, as in series that came with no atlas.
    """
    every = pd.concat(panels.values())
    if not all(content.regions[label].centre_mm for label in {*every.roi_a, *every.roi_b}):
        return None
    width, height = 2 * CELL_INCHES, CELL_INCHES * HEIGHT_MM / CELL_MM
    figure = Figure(figsize=(width + 0.2, (height + 0.55) * len(panels) + 0.6))
    span = shading.span(shading.values(every))
    for k, (title, edges) in enumerate(panels.items()):
        pairs = edges[["roi_a", "roi_b"]].to_numpy()[::-1]  # the first are drawn on top
        ends = np.array([[content.regions[label].centre_mm for label in pair] for pair in pairs])
        axis = place(figure, 0.1, 0.5 + k * (height + 0.55), width, height)
        colours = shading.colours(span(shading.values(edges).to_numpy()[::-1]))
        if cortex := content.cortex:
            _on_mesh(axis, cortex, ends, _sides(cortex, pairs, ends), colours)
        else:
            _on_outline(axis, ends, colours)
        axis.set(xlim=(0, 2 * CELL_MM), ylim=(0, HEIGHT_MM))
        axis.set_axis_off()
        axis.set_title(title, y=1)
    bar = place(figure, 1.4, figure.get_figheight() - 0.6, width - 2.6, 0.1)
    add_colour_bar(bar, shading, span)
    return figure
