"""The questions that can be asked of a design: coefficients, fitted levels and contrasts."""

from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.inputs.tables import column_name

FUNCTIONS = {"sqrt": np.sqrt}  # the transforms that formulaic lacks


@dataclass(frozen=True)
class Contrast:
    """A linear combination of the coefficients."""

    kind: Literal["coefficient", "contrast", "level"]
    name: str
    weights: Array
    permutable: bool = False
    nuisance: bool = False  # the intercept, a site or a cluster
    factor: str = ""


class ContrastBuilder:
    """Those of one design. `matrix` is formulaic's, made from `frame`."""

    def __init__(self, frame: pd.DataFrame, matrix: Any, sites: Any, cluster: str | None) -> None:
        self._cluster = [cluster, f"c({cluster})"] * bool(cluster)
        self._frame, self._matrix, self._sites = frame, matrix, np.asarray(sites)

    def _varies_within_a_site(self, values: pd.Series) -> bool:
        return bool(pd.Series(np.asarray(values)).groupby(self._sites).nunique().max() > 1)

    def _mean_row(self, factor: str, level: str) -> Array:
        """The mean design row, were everyone at this level."""
        moved = self._frame.copy()
        moved[factor] = pd.Categorical([level] * len(moved), moved[factor].cat.categories)
        return (
            self._matrix.model_spec.get_model_matrix(moved, context=FUNCTIONS)
            .to_numpy(float)
            .mean(axis=0)
        )

    def reference(self, factor: str) -> str | None:
        """The level that has no coefficient of its own, if there is just one."""
        own = [name for name in self._matrix.columns if factor in name]
        bare = [
            v for v in self._frame[factor].cat.categories if not any(f"[T.{v}]" in n for n in own)
        ]
        return bare[0] if len(bare) == 1 else None

    def coefficients(self) -> list[Contrast]:
        x, contrasts = self._matrix.to_numpy(float), []
        constant = np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0] * np.abs(x).max(axis=0)
        for term, places in self._matrix.model_spec.term_indices.items():
            of_clusters = column_name(str(term)) in self._cluster
            nuisance = of_clusters or column_name(str(term)) in ("1", "site", "c(site)")
            for k in places:
                # A column that the constant is built from is an intercept by another name.
                is_intercept = (
                    np.allclose(x / np.abs(x).max(axis=0) @ constant, 1) and abs(constant[k]) > 1e-6
                )
                permutable = not (is_intercept or of_clusters) and self._varies_within_a_site(
                    self._matrix.iloc[:, k]
                )
                name, unit = self._matrix.columns[k], np.eye(x.shape[1])[k]
                contrasts.append(Contrast("coefficient", name, unit, permutable, nuisance))
        return contrasts

    def levels(self, factor: str) -> list[Contrast]:
        """Each level's fitted value, and each difference between two levels."""
        rows = {
            level: self._mean_row(factor, level) for level in self._frame[factor].cat.categories
        }
        permutable = self._varies_within_a_site(self._frame[factor])
        fitted = [Contrast("level", name, row, factor=factor) for name, row in rows.items()]
        return fitted + [
            Contrast("contrast", f"{b} - {a}", rows[b] - rows[a], permutable, factor=factor)
            for a, b in combinations(rows, 2)
            if np.abs(rows[b] - rows[a]).max() > 1e-12
        ]
