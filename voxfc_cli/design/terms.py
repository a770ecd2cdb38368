"""The terms of a formula: which columns each has, and which are tested as one."""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import pandas as pd
from formulaic import SimpleFormula
from formulaic.parser.types import Term as FormulaicTerm

from voxfc_cli.design.formula import FUNCTIONS, variables_in
from voxfc_cli.errors import listed


@dataclass(frozen=True)
class Term:
    """A part of a formula, such as `sex`, `bs(age, df=4)` or `sex:age`.

    Attributes:
        name: As the tables show it.
        places: Those of its coefficients among the design's columns.
        variables: The covariates that it is made of.
        spread: The product of the SDs of its numbers, which is 1 if it has only factors. It is NaN
            for a basis.
        is_basis: Whether it has a spline or a poly(), whose columns mean nothing one by one.
        is_gathered: Whether it joins several terms of one number, such as `age` and `I(age**2)`.
    """

    name: str
    places: list[int]
    variables: list[str]
    spread: float = math.nan
    is_basis: bool = False
    is_gathered: bool = False

    @property
    def is_curve(self) -> bool:
        """Whether its coefficients together describe a curve, or how curves differ."""
        return self.is_basis or self.is_gathered

    @property
    def tested(self) -> str:
        """What its joint test is of, in words."""
        if self.is_curve:
            return "how the curves differ" if self.variables[1:] else "the whole curve"
        return "all its coefficients at once" if self.variables[1:] else "any of its levels"


def _spread(factor: Any, frame: pd.DataFrame) -> float:
    """Return the SD of one of formulaic's factors: 1 if it has levels, and NaN if it is a basis."""
    names = variables_in(factor, frame)
    if not names or frame[names[0]].dtype != float:
        return 1.0
    if factor.expr in frame:
        return float(frame[factor.expr].std())
    values = SimpleFormula([FormulaicTerm([factor])]).get_model_matrix(frame, context=FUNCTIONS)
    return float(values.iloc[:, 0].std()) if values.shape[1] == 1 else math.nan


def terms_of(matrix: Any, frame: pd.DataFrame) -> list[Term]:
    """Return the terms of formulaic's model matrix, which was made from `frame`."""
    found = []
    for term, places in matrix.model_spec.term_indices.items():
        names = dict.fromkeys(
            name for factor in term.factors for name in variables_in(factor, frame)
        )
        spread = math.prod(_spread(factor, frame) for factor in term.factors)
        found.append(Term(str(term), list(places), list(names), spread, math.isnan(spread)))
    return found


def _gathered(terms: list[Term]) -> list[Term]:
    """Return a term for each set of several that are made of the very same covariates."""
    alike = defaultdict(list)
    for term in terms:
        alike[frozenset(term.variables)].append(term)
    return [
        Term(
            name=" + ".join(term.name for term in own),
            places=[k for term in own for k in term.places],
            variables=own[0].variables,
            is_gathered=True,
        )
        for own in alike.values()
        if len(own) > 1
    ]


def joint_terms(terms: list[Term]) -> dict[str, Term]:
    """Return by name what gets a joint test: terms with several coefficients, and polynomials."""
    return {term.name: term for term in [*terms, *_gathered(terms)] if len(term.places) > 1}


def conditional_warnings(terms: list[Term]) -> list[str]:
    """Warn of the terms that are part of a curve's interaction, and so are no overall effects."""
    warnings = []
    for curve in (term for term in terms if term.is_basis):
        parts = [t.name for t in terms if set() < set(t.variables) < set(curve.variables)]
        if parts:
            warnings.append(
                f"With {curve.name} in the formula, the results for {listed(parts)} hold only in "
                "the reference group, or where the curve's columns are zero. Read the interaction "
                "first. contrasts.tsv compares the groups over everyone's values, and curves.tsv "
                "has each group's curve."
            )
    return warnings
