"""Each person's own correlations in the clearest pairs of a term that varies within people."""

import numpy as np
import pandas as pd

from voxfc_cli.analysis.inference.evidence import Evidence
from voxfc_cli.inputs.design.matrix import Design
from voxfc_cli.model import Array
from voxfc_cli.store.pairs import read_statistics

PAIRS_PER_TERM = 4


def _lines(design: Design, variables: list[str]) -> pd.DataFrame:
    """Where each analysed row lies along the first variable, and its level of another factor."""
    values = design.dependence.values
    along, factors = values[variables[0]], [k for k in variables[1:] if values[k].dtype != float]
    is_factor = along.dtype != float
    return pd.DataFrame(
        {
            "participant_id": [found.participant for found in design.analysed],
            "variable": variables[0],
            "x": (along.cat.codes if is_factor else along).to_numpy(float),
            "level": along.to_numpy(str) if is_factor else "",
            "series": values[factors[0]].to_numpy(str) if factors else "",
        }
    )


def paired_table(
    design: Design, pairs: Array, evidence: Evidence, leading: pd.DataFrame
) -> pd.DataFrame:
    """`leading` has the primary method's coefficients."""
    parts = []
    for term, variables in design.dependence.within.items():
        p = leading.p[leading.term == term].to_numpy()
        places, lines = np.argsort(p, kind="stable")[:PAIRS_PER_TERM], _lines(design, variables)
        statistics = read_statistics(evidence.files, places).each(lambda v: v[:, design.included])
        for k, (a, b) in enumerate(pairs[places]):
            labels = pd.DataFrame({"term": term, "roi_a": a, "roi_b": b}, lines.index)
            rows = labels.join(lines).assign(roi_mean_r=np.tanh(statistics.mean_z[k] / 2))
            parts.append(rows[statistics.volumes[k] > 0])
    return pd.concat(parts, ignore_index=True)
