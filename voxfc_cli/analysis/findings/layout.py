"""The layout of the tables that have rows for pairs of regions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from voxfc_cli.model import Array
from voxfc_cli.model.inference.verdicts import VERDICTS, Verdict
from voxfc_cli.state.selection import Selection


def texts(values: Sequence[str], codes: Array) -> pd.Categorical:
    """values[codes], without repeating the strings."""
    places, distinct = pd.factorize(pd.Series(values, dtype=object))
    return pd.Categorical.from_codes(places[codes], distinct)


def pair_columns(selection: Selection, places: Array) -> dict[str, object]:
    """The labels and names of the pairs at these places."""
    names = [selection.grouping.names[label] for label in selection.labels]
    a, b = np.searchsorted(selection.labels, selection.pairs).T
    return {
        "roi_a": selection.pairs[places, 0],
        "roi_b": selection.pairs[places, 1],
        "roi_a_name": texts(names, a[places]),
        "roi_b_name": texts(names, b[places]),
    }


def pair_table(
    selection: Selection, places: Array, axes: list[dict[str, list[str]]], **columns: Array
) -> pd.DataFrame:
    """Rows run over these pairs and then along each axis, whose labels become columns.

    Each of `columns` broadcasts to that shape. A `status` holds verdicts, and brings a message.
    """
    shape = (len(places), *(len(next(iter(labels.values()))) for labels in axes))
    pair, *codes = np.indices(shape, dtype=np.int32).reshape(len(shape), -1)
    frame = pair_columns(selection, places[pair])
    for labels, own in zip(axes, codes, strict=True):
        frame |= {name: texts(values, own) for name, values in labels.items()}
    for name, values in columns.items():
        flat = np.broadcast_to(values, shape).ravel()
        if name == "status":
            frame[name] = texts([VERDICTS[v][0] for v in Verdict], flat)
            frame["message"] = texts([VERDICTS[v][1] for v in Verdict], flat)
        else:
            frame[name] = flat
    return pd.DataFrame(frame)
