"""What is estimated from a design: its coefficients, fitted levels and their differences."""

import math
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.design.formula import FUNCTIONS
from voxfc_cli.design.terms import Term
from voxfc_cli.inputs.tables import column_name


@dataclass(frozen=True)
class Contrast:
    """A linear combination of the coefficients.

    Attributes:
        kind: A coefficient, a level's fitted value, or (as "contrast") a difference of two levels.
        name: As the tables show it.
        weights: One for each column of the design.
        permutable: Whether permuting within sites can test it.
        nuisance: Whether it is the coefficient of the intercept, a site or a cluster.
        factor: The factor that a level or a difference belongs to.
        spread: What an estimate is multiplied by to standardise it: the SD of the numbers in its
            term, or 1 for a difference of levels. It is NaN where that would mean nothing.
    """

    kind: Literal["coefficient", "contrast", "level"]
    name: str
    weights: Array
    permutable: bool = False
    nuisance: bool = False
    factor: str = ""
    spread: float = math.nan


def _varies_within_a_site(values: pd.Series, sites: Array) -> bool:
    return bool(pd.Series(np.asarray(values)).groupby(sites).nunique().max() > 1)


def reference_level(matrix: Any, factor: pd.Series) -> str | None:
    """Return the level that has no column in formulaic's `matrix`, if there is just one."""
    own = [name for name in matrix.columns if factor.name in name]
    bare = [level for level in factor.cat.categories if not any(f"[T.{level}]" in n for n in own)]
    return bare[0] if len(bare) == 1 else None


def coefficient_contrasts(
    matrix: Any, terms: list[Term], sites: Array, cluster: str | None
) -> list[Contrast]:
    """Return a contrast for each coefficient.

    Args:
        matrix: Formulaic's model matrix, as rows × coefficients.
        terms: Its terms.
        sites: The site of each row.
        cluster: The column of --cluster, if any.
    """
    x, contrasts = matrix.to_numpy(float), []
    # A column that the constant is built from is an intercept by another name.
    sizes = np.abs(x).max(axis=0)
    constant = np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0] * sizes
    is_intercept = np.allclose(x / sizes @ constant, 1) & (np.abs(constant) > 1e-6)
    for term in terms:
        of_clusters = bool(cluster) and column_name(term.name) in (cluster, f"c({cluster})")
        nuisance = of_clusters or column_name(term.name) in ("1", "site", "c(site)")
        for k in term.places:
            is_fixed = is_intercept[k] or of_clusters
            permutable = not is_fixed and _varies_within_a_site(matrix.iloc[:, k], sites)
            name, unit = matrix.columns[k], np.eye(x.shape[1])[k]
            spread = math.nan if nuisance or is_fixed else term.spread
            contrasts.append(Contrast("coefficient", name, unit, permutable, nuisance, "", spread))
    return contrasts


def level_contrasts(matrix: Any, sites: Array, frame: pd.DataFrame, factor: str) -> list[Contrast]:
    """Return the contrasts for each level's fitted value, and for each difference of two levels.

    A level's weights are the mean row that the design would have, were everyone at that level.

    Args:
        matrix: Formulaic's model matrix, as rows × coefficients.
        sites: The site of each row.
        frame: The variables that `matrix` was made from.
        factor: One of its categorical columns.
    """
    levels, rows, moved = frame[factor].cat.categories, {}, frame.copy()
    for level in levels:
        moved[factor] = pd.Categorical([level] * len(frame), levels)
        design = matrix.model_spec.get_model_matrix(moved, context=FUNCTIONS)
        rows[level] = design.to_numpy(float).mean(axis=0)
    permutable = _varies_within_a_site(frame[factor], sites)
    fitted = [Contrast("level", level, row, factor=factor) for level, row in rows.items()]
    return fitted + [
        Contrast("contrast", f"{b} - {a}", rows[b] - rows[a], permutable, factor=factor, spread=1)
        for a, b in combinations(rows, 2)
        if np.abs(rows[b] - rows[a]).max() > 1e-12
    ]
