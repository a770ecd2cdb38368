"""The layout of the tables that have rows for pairs of regions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.design.edges import Edges
from voxfc_cli.glm.effects import STATUSES, Status


def texts(values: Sequence[str], codes: Array) -> pd.Categorical:
    """values[codes], without repeating the strings."""
    places, distinct = pd.factorize(pd.Series(values, dtype=object))
    return pd.Categorical.from_codes(places[codes], distinct)


def edge_columns(edges: Edges, places: Array) -> dict[str, object]:
    """The labels and names of the pairs at these places."""
    names = [edges.names[label] for label in edges.labels]
    a, b = edges.ends.T
    return {
        "roi_a": edges.pairs[places, 0],
        "roi_b": edges.pairs[places, 1],
        "roi_a_name": texts(names, a[places]),
        "roi_b_name": texts(names, b[places]),
    }


def edge_table(
    edges: Edges, places: Array, axes: list[dict[str, list[str]]], **columns: Array
) -> pd.DataFrame:
    """Rows run over these pairs and then along each axis, whose labels become columns.

    Each of `columns` broadcasts to that shape. A `status` holds verdicts, and brings a message.
    """
    shape = (len(places), *(len(next(iter(labels.values()))) for labels in axes))
    pair, *codes = np.indices(shape, dtype=np.int32).reshape(len(shape), -1)
    frame = edge_columns(edges, places[pair])
    for labels, own in zip(axes, codes, strict=True):
        frame |= {name: texts(values, own) for name, values in labels.items()}
    for name, values in columns.items():
        flat = np.broadcast_to(values, shape).ravel()
        if name == "status":
            frame[name] = texts([STATUSES[v][0] for v in Status], flat)
            frame["message"] = texts([STATUSES[v][1] for v in Status], flat)
        else:
            frame[name] = flat
    return pd.DataFrame(frame)
