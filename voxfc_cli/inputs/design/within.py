"""Which terms of a design vary within people, and what a typical person's row of it would be."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from voxfc_cli.errors import some
from voxfc_cli.inputs.design.formula import words_in
from voxfc_cli.inputs.design.questions import FUNCTIONS


class Within:
    """`matrix` is formulaic's, made from `frame`, whose rows belong to `people`."""

    def __init__(self, frame: pd.DataFrame, matrix: Any, people: Sequence[str]) -> None:
        self._frame, self._spec, self._x = frame, matrix.model_spec, matrix.to_numpy(float)
        self._names, self._people = list(matrix.columns), np.array(people, dtype=object)
        most = frame.groupby(self._people).nunique().max()
        self.variables: list[str] = [name for name in frame if most[name] > 1]

    def _used_by(self, factor: Any) -> list[str]:
        return [name for name in self._frame if name in words_in(factor)]

    def terms(self) -> dict[str, list[str]]:
        """The variables of each coefficient that varies within people, such variables first."""
        found: dict[str, list[str]] = {}
        for term, places in self._spec.term_indices.items():
            used = dict.fromkeys(name for factor in term.factors for name in self._used_by(factor))
            ranked = sorted(used, key=lambda name: name not in self.variables)
            found |= {self._names[k]: ranked for k in places if self._varying[k]}
        return found

    @cached_property
    def _centred(self) -> NDArray[Any]:
        means = pd.DataFrame(self._x).groupby(self._people).transform("mean").to_numpy()
        return (self._x - means) / np.linalg.norm(self._x, axis=0)

    @cached_property
    def _varying(self) -> NDArray[Any]:
        return np.asarray(np.linalg.norm(self._centred, axis=0) > 1e-8)

    def _crossed(self, moved: list[str], others: NDArray[Any], own: NDArray[Any]) -> NDArray[Any]:
        """The design of the rows `own`, with the variables `moved` taken from the rows `others`."""
        mixed = pd.DataFrame(
            {k: v.array[others if k in moved else own] for k, v in self._frame.items()}
        )
        return np.asarray(self._spec.get_model_matrix(mixed, context=FUNCTIONS, na_action="ignore"))

    def typical(self) -> NDArray[Any]:
        """Each row's mean, were what varies within people spread as in the whole sample.

        A column is a part that belongs to the person times one that belongs to the visit, so its
        values along one person and along one visit give all the rest.
        """
        factors = [self._used_by(f) for term in self._spec.terms for f in term.factors]
        moved = [name for used in factors if set(used) & set(self.variables) for name in used]
        result, every, pivots = self._x.copy(), np.arange(len(self._x)), np.abs(self._x).argmax(0)
        for pivot in np.unique(pivots[varying := self._varying]):
            columns, same = varying & (pivots == pivot), np.full(len(every), pivot)
            with np.errstate(all="ignore"):  # a transform that is not of these columns may fail
                people, visits = (
                    self._crossed(moved, same, every),
                    self._crossed(moved, every, same),
                )
            share = visits[:, columns].mean(axis=0) / self._x[pivot, columns]
            result[:, columns] = people[:, columns] * share
        return np.where(np.isfinite(result), result, self._x.mean(axis=0))

    def warnings(self) -> list[str]:
        """Of terms that change within people, yet are fixed only by how people differ."""
        _, sizes, directions = np.linalg.svd(self._centred, False)
        constant = directions[sizes < 1e-8]
        every = np.tile(np.arange(len(self._x)), 4)
        with np.errstate(all="ignore"):
            shuffled = self._crossed(
                self.variables, np.random.default_rng(0).permutation(every), every
            )
        change = np.nan_to_num(shuffled - self._x[every], posinf=0, neginf=0)
        change /= np.linalg.norm(self._x, axis=0)
        _, sizes, mixtures = np.linalg.svd(change @ constant.T, False)
        involved = np.abs(mixtures[sizes > 1e-6] @ constant).max(axis=0, initial=0) > 1e-6
        names = np.array(self._names)[involved & (np.abs(change).max(axis=0) > 1e-8)]
        return [
            f"The changes within people do not determine {some(names)}: terms change in step, or "
            "nobody in a group was seen twice. These estimates compare different people. For "
            "time, use the age at the first visit and the time since then."
        ] * bool(len(names))
