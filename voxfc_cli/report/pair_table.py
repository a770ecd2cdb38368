"""Pack the data of the page's table of all pairs into about five bytes a row.

Numbers are rounded as they are shown, and stored as integers. Rows are in the order of p, so that
p and q change slowly. Each column is split into planes (all the lowest bytes, then all the next)
and compressed. templates/table.js unpacks them.
"""

import base64
import math
import zlib

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.report.content import Content, p_value
from voxfc_cli.report.names import network_in_words
from voxfc_cli.results import is_significant

SMALLEST_P = 1e-31


def _packed(columns: dict[str, Array]) -> dict[str, object]:
    """Compress integer columns, each less its lowest value and in as few planes as it needs."""
    layout, planes = [], []
    for name, values in columns.items():
        whole = np.nan_to_num(values).astype("<i8")
        lowest = int(whole.min())
        whole -= lowest
        size = math.ceil(int(whole.max()).bit_length() / 8)
        planes.append(whole.view(np.uint8).reshape(-1, 8)[:, :size].T.tobytes())
        layout.append([name, lowest, size])
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    # Each column is a block of its own, and so gets its own Huffman code.
    parts = [packer.compress(plane) + packer.flush(zlib.Z_BLOCK) for plane in planes]
    stream = base64.b64encode(b"".join([*parts, packer.flush()])).decode()
    return {"layout": layout, "bytes": stream}


def _probabilities(values: pd.Series, known: dict[float, int]) -> Array:
    """Round p-values as they are shown, and return each one's code, or 0 if it is missing.

    `known` has the code of each rounded value so far, counted from 1, and gains the new ones.
    """
    p = np.maximum(values.to_numpy(float), SMALLEST_P)
    unit = 10 ** np.minimum(np.floor(np.log10(p)), -3)
    codes, shown = pd.factorize(np.where(p < 1e-30, SMALLEST_P, np.rint(p / unit) * unit))
    places = [known.setdefault(float(f"{value:.3e}"), len(known) + 1) for value in shown]
    return np.array([*places, 0])[codes]


def _columns(
    rows: pd.DataFrame, known: dict[float, int], notes: dict[str, int]
) -> dict[str, Array]:
    """Return one term and method's coefficients as integer columns, in the order of p.

    An interval is stored as its small departures from the estimate ± 2 SE. `known` and `notes`
    have the codes of the p-values and notes so far, and gain the new ones.
    """
    order = np.argsort(rows.p.to_numpy(), kind="stable")
    rows = rows.iloc[order]
    digits = 1 - np.floor(np.log10(rows.se.where(rows.se > 0).to_numpy(float)))
    decimals = np.clip(np.nan_to_num(digits), 3, 12)
    estimate, se, low, high = (
        np.rint(rows[name].to_numpy(float) * 10**decimals)
        for name in ("estimate", "se", "ci_low", "ci_high")
    )
    kinds = rows.groupby(["status", "message", "homogeneity_warning"], sort=False)
    places = []
    for status, message, moves in kinds.size().index:
        text = "" if status == "ok" else f"{status.replace('_', ' ')}: {message}"
        if moves:
            text += " homogeneity moves"
        places.append(notes.setdefault(text.strip(), len(notes)))
    return {
        "pair": order,
        "decimals": np.where(rows.estimate.notna(), decimals, 0),
        "estimate": estimate,
        "se": se,
        "below": estimate - low - 2 * se,
        "above": (high - estimate) - (estimate - low),
        **{name: _probabilities(rows[name], known) for name in ("p", "q", "p_fwer")},
        "significant": is_significant(rows).to_numpy(int),
        "n": rows.n.to_numpy(),
        "note": np.array(places)[kinds.ngroup().to_numpy()],
    }


def _aliases(content: Content, label: int) -> list[str]:
    """Return the other names by which a search finds a region, and then those of its network."""
    own = content.region_name(label), content.regions[label].name, content.full_names[label]
    network = content.networks[label]
    return list(dict.fromkeys([*own, str(label), network, network_in_words(network)]))


def pair_table(content: Content, room: int) -> dict[str, object]:
    """Return the data for table.js, with as many terms and methods as fit in `room` bytes.

    The primary method's terms are always there. The other methods' come next, and the intercepts
    last.
    """
    known: dict[float, int] = {}
    notes: dict[str, int] = {}
    pairs = next(iter(content.series.values()))
    labels = np.unique([pairs.roi_a, pairs.roi_b])
    ends = {side: np.searchsorted(labels, pairs[f"roi_{side}"]) for side in "ab"}
    data: dict[str, object] = {
        "names": [f"{content.region_name(label)} ({label})" for label in labels],
        "aliases": [_aliases(content, label) for label in labels],
        "count": len(pairs),
        "pairs": _packed({side: np.diff(own, prepend=0) for side, own in ends.items()}),
        "primary": content.primary,
    }
    series, omitted, size = [], [], 0
    wanted = [(term, method) for method in content.methods for term in content.terms]
    if "Intercept" not in content.terms:
        wanted += [("Intercept", m) for m in content.methods if ("Intercept", m) in content.series]
    for term, method in wanted:
        title = content.record.subject_of(term)
        if size > room and not (method == content.primary and term in content.terms):
            omitted.append(f"{title} by {method}")
            continue
        packed = _packed(_columns(content.series[term, method], known, notes))
        series.append({"term": term, "title": title, "method": method, **packed})
        size = max(size, len(str(packed["bytes"])))
        room -= len(str(packed["bytes"]))
    shown = [[value, p_value(value)] for value in known]
    return data | {"series": series, "notes": [*notes], "probabilities": shown, "omitted": omitted}
