"""The layout of the tables that have rows for pairs of regions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.design.edges import Edges
from voxfc_cli.glm.effects import STATUSES, Status


def as_categorical(values: Sequence[str], codes: Array) -> pd.Categorical:
    """Return `values[codes]` as a categorical, so that the strings are not repeated."""
    places, distinct = pd.factorize(pd.Series(values, dtype=object))
    return pd.Categorical.from_codes(places[codes], distinct)


def edge_columns(edges: Edges, places: Array) -> dict[str, object]:
    """Return the columns of labels and names for the pairs at these places."""
    names = [edges.names[label] for label in edges.labels]
    a, b = edges.ends.T
    return {
        "roi_a": edges.pairs[places, 0],
        "roi_b": edges.pairs[places, 1],
        "roi_a_name": as_categorical(names, a[places]),
        "roi_b_name": as_categorical(names, b[places]),
    }


def edge_table(
    edges: Edges, places: Array, axes: list[dict[str, list[str]]], **columns: Array
) -> pd.DataFrame:
    """Return a table whose rows run over some pairs, and then along each further axis.

    Args:
        edges: The pairs of the analysis.
        places: Those of the pairs that the table has.
        axes: For each further axis, its columns of labels by their names.
        **columns: Values that broadcast to pairs × the axes. One named `status` holds `Status`
            codes, and becomes the columns `status` and `message`.
    """
    shape = (len(places), *(len(next(iter(labels.values()))) for labels in axes))
    pair, *codes = np.indices(shape, dtype=np.int32).reshape(len(shape), -1)
    frame = edge_columns(edges, places[pair])
    for labels, own in zip(axes, codes, strict=True):
        frame |= {name: as_categorical(values, own) for name, values in labels.items()}
    for name, values in columns.items():
        flat = np.broadcast_to(values, shape).ravel()
        if name == "status":
            frame[name] = as_categorical([STATUSES[v][0] for v in Status], flat)
            frame["message"] = as_categorical([STATUSES[v][1] for v in Status], flat)
        else:
            frame[name] = flat
    return pd.DataFrame(frame)
