"""The data of the page's table of all pairs, in about five bytes a row.

Numbers are kept as they are shown, as whole numbers. Rows are in the order of p, so that p and q
change slowly, and the bytes of each column are laid out plane by plane and compressed.
templates/table.js reads them.
"""

import base64
import zlib
from collections.abc import Iterator

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.report.content import Content, p_value
from voxfc_cli.results import FDR

SMALLEST_P = 1e-31


def _packed(columns: dict[str, Array]) -> dict[str, object]:
    """Each column is stored less its lowest value, in as many planes as its range needs."""
    layout, planes = {}, []
    for name, values in columns.items():
        whole = np.nan_to_num(values).astype("<i8")
        whole -= (lowest := int(whole.min()))
        size = -(-int(whole.max()).bit_length() // 8)
        planes.append(whole.view(np.uint8).reshape(-1, 8)[:, :size].T.tobytes())
        layout[name] = lowest, size
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    # A block for each column gives each its own code.
    parts = [packer.compress(plane) + packer.flush(zlib.Z_BLOCK) for plane in planes]
    stream = base64.b64encode(b"".join([*parts, packer.flush()])).decode()
    return {"layout": [[name, *own] for name, own in layout.items()], "bytes": stream}


def _probabilities(values: pd.Series, known: dict[float, int]) -> Array:
    """Each one's place among the values that can be shown, counted from 1. 0 is missing."""
    p = np.maximum(values.to_numpy(float), SMALLEST_P)
    unit = 10 ** np.minimum(np.floor(np.log10(p)), -3)
    codes, shown = pd.factorize(np.where(p < 1e-30, SMALLEST_P, np.rint(p / unit) * unit))
    places = [known.setdefault(float(f"{value:.3e}"), len(known) + 1) for value in shown]
    return np.array([*places, 0])[codes]


def _columns(
    rows: pd.DataFrame, known: dict[float, int], notes: dict[str, int]
) -> dict[str, Array]:
    order = np.argsort(rows.p.to_numpy(), kind="stable")
    rows = rows.iloc[order]
    digits = 1 - np.floor(np.log10(rows.se.where(rows.se > 0).to_numpy(float)))
    decimals = np.clip(np.nan_to_num(digits), 3, 12)
    estimate, se, low, high = (
        np.rint(rows[name].to_numpy(float) * 10**decimals)
        for name in ("estimate", "se", "ci_low", "ci_high")
    )
    kinds = rows.groupby(["status", "message", "homogeneity_warning"], sort=False)
    texts = [
        f"{status.replace('_', ' ')}: {message}" * (status != "ok")
        + " homogeneity moves" * int(moves)
        for status, message, moves in kinds.size().index
    ]
    places = np.array([notes.setdefault(text.strip(), len(notes)) for text in texts])
    return {
        "pair": order,
        "decimals": np.where(rows.estimate.notna(), decimals, 0),
        "estimate": estimate,
        "se": se,
        "below": estimate - low - 2 * se,
        "above": (high - estimate) - (estimate - low),
        **{name: _probabilities(rows[name], known) for name in ("p", "q", "p_fwer")},
        "survives": (rows.q < FDR).to_numpy(int),
        "n": rows.n.to_numpy(),
        "note": places[kinds.ngroup().to_numpy()],
    }


def _by_need(content: Content) -> Iterator[tuple[str, str]]:
    """The primary method's terms, the other methods', and then the intercepts."""
    for terms in (content.terms, ["Intercept"] * ("Intercept" not in content.terms)):
        yield from ((t, m) for m in content.methods for t in terms if (t, m) in content.series)


def pair_table(content: Content, room: int) -> dict[str, object]:
    """As many terms and methods as fit in `room` bytes, and always the primary method's terms."""
    known: dict[float, int] = {}
    notes: dict[str, int] = {}
    pairs = next(iter(content.series.values()))
    labels = np.unique([pairs.roi_a, pairs.roi_b])
    ends = {side: np.searchsorted(labels, pairs[f"roi_{side}"]) for side in "ab"}
    data: dict[str, object] = {
        "names": [f"{content.short_name(label)} ({label})" for label in labels],
        "networks": [content.networks[label] for label in labels],
        "count": len(pairs),
        "pairs": _packed({side: np.diff(own, prepend=0) for side, own in ends.items()}),
        "primary": content.primary,
    }
    series, omitted, size = [], [], 0
    for term, method in _by_need(content):
        if size > room and not (method == content.primary and term in content.terms):
            omitted.append(f"{term} by {method}")
            continue
        packed = _packed(_columns(content.series[term, method], known, notes))
        series.append({"term": term, "method": method, **packed})
        size = max(size, len(str(packed["bytes"])))
        room -= len(str(packed["bytes"]))
    shown = [[value, p_value(value)] for value in known]
    return data | {"series": series, "notes": [*notes], "probabilities": shown, "omitted": omitted}
