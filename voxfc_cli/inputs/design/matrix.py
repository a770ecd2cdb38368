"""The design matrix of a formula."""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.inputs.design.covariates import Covariates
from voxfc_cli.inputs.design.formula import ParsedFormula, parse_formula
from voxfc_cli.inputs.design.questions import FUNCTIONS, Question, Questions
from voxfc_cli.inputs.design.size import MAX_COLUMNS, refuse_huge_matrix
from voxfc_cli.inputs.tables.reading import column_name
from voxfc_cli.inputs.tables.values import fold
from voxfc_cli.settings import RegressSettings

CONTROLS = ("control", "controls", "ctrl", "hc", "td", "tdc", "tc", "healthy", "placebo")
MAX_CONTRASTED_LEVELS = 8
FAR_FROM_ZERO = 1e6  # standard deviations


@dataclass(frozen=True)
class Design:
    """Rows are all the participants asked for; those left out have a zero row and a reason."""

    matrix: NDArray[Any]
    included: NDArray[Any]
    left_out: dict[str, str]
    columns: list[str]
    group_sizes: dict[str, dict[str, int]]
    references: dict[str, str]
    questions: list[Question]
    joint: dict[str, list[int]]
    sites: dict[str, str]  # by participant, in the order of the rows
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def terms_of_interest(self) -> list[str]:
        """The coefficients other than the intercept and the sites."""
        return [q.name for q in self.questions if q.kind == "coefficient" and not q.nuisance]

    def describe_groups(self) -> list[str]:
        """Each factor's levels and their sizes, with the reference marked."""
        lines = []
        for factor, sizes in self.group_sizes.items():
            reference = self.references.get(factor)
            listed = (
                f"{level} {n}{' (reference)' * (level == reference)}" for level, n in sizes.items()
            )
            lines.append(f"{factor}: {some(listed, 25)}")
        return lines

    @property
    def n_sites(self) -> int:
        return len({site for person, site in self.sites.items() if person not in self.left_out})

    def _site_warnings(self, covariates: Covariates) -> list[str]:
        """Where the people come from several sites, and no terms allow for that."""
        basis, found = np.linalg.qr(self.matrix[self.included])[0], []
        people = [person for person in self.sites if person not in self.left_out]
        for name, site_of in covariates.site_columns().items():
            at = pd.get_dummies(pd.Series(site_of, dtype=object).reindex(people)).to_numpy(float)
            is_spanned = np.allclose(basis @ (basis.T @ at), at, atol=1e-6)
            if at.shape[1] > 1 and name not in self.columns and not is_spanned:
                term = name if name == "site" else f"C({name})"
                found.append(
                    f"There are {at.shape[1]} sites and the formula has no site term, so "
                    "differences between sites can pass for effects. Add "
                    f"'+ {term}'."
                )
        return found[:1]

    def _resample_warnings(self, resamples: int) -> list[str]:
        return [
            f"{term} has {len(columns)} coefficients, which {resamples} resamples cannot "
            "test jointly. Raise --bootstrap."
            for term, columns in self.joint.items()
            if resamples <= len(columns)
        ]


def _frame(formula: ParsedFormula, covariates: Covariates, people: list[str]) -> pd.DataFrame:
    columns = {}
    for name in formula.variables:
        values = covariates.variable(name, formula)
        is_text = any(isinstance(value, str) for value in values.values())
        columns[name] = pd.Series(values, dtype=object if is_text else float)
    return pd.DataFrame({k: column.reindex(people) for k, column in columns.items()}, index=people)


def _factor_named(text: str, factors: list[str], option: str) -> str:
    for factor in factors:
        if column_name(factor) == column_name(text):
            return factor
    hint = suggestion(text, factors) if factors else "It has none."
    raise VoxfcError(f"{option}: '{text}' is not a factor in the formula. {hint}")


def _order_levels(frame: pd.DataFrame, factors: list[str], references: tuple[str, ...]) -> None:
    """Put each factor's reference first: the one chosen, a control group, or the first by name."""
    chosen = {}
    for text in references:
        name, _, level = text.partition("=")
        chosen[_factor_named(name, factors, "--reference COLUMN=LEVEL")] = fold(level)
    for name in factors:
        found = sorted(set(frame[name]), key=lambda v: (len(v) if v.isdecimal() else 99, fold(v)))
        if name in chosen and chosen[name] not in map(fold, found):
            raise VoxfcError(
                f"--reference: '{name}' has no level '{chosen[name]}'. "
                f"{suggestion(chosen[name], found)}"
            )
        if len(found) > max(len(frame) / 2, 4):
            raise VoxfcError(
                f"Column '{name}' is text with {len(found)} different values among {len(frame)} "
                f"participants ({some(found, 4)}). If it is a measurement, write plain numbers, "
                "without units."
            )
        first = [chosen[name]] if name in chosen else CONTROLS
        found.sort(key=lambda level: fold(level) not in first)
        frame[name] = pd.Categorical(frame[name], categories=found)


def _evaluate(formula: ParsedFormula, frame: pd.DataFrame) -> Any:
    try:
        with warnings.catch_warnings(action="ignore"):
            matrix = formula.terms.get_model_matrix(frame, context=FUNCTIONS, na_action="ignore")
    except Exception as error:  # a transform can raise anything
        raise VoxfcError(
            f"The formula '{formula.text}' cannot be evaluated: {str(error).splitlines()[0]} "
            "Check each transform against its column."
        ) from None
    bad = ~np.isfinite(matrix.to_numpy(float))
    if bad.any():
        raise VoxfcError(
            f"The term {some(matrix.columns[bad.any(axis=0)])} is not a finite number for "
            f"{some(frame.index[bad.any(axis=1)])}. Change the transform or those values."
        )
    return matrix


def _null_space(x: NDArray[Any]) -> NDArray[Any]:
    _, values, vectors = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), False)
    return vectors[values < 1e-8 * values[0]]


def _check_rank(x: NDArray[Any], names: list[str], source: object) -> None:
    if x.shape[1] > MAX_COLUMNS or len(x) <= x.shape[1]:
        raise VoxfcError(
            f"The formula has {counted(x.shape[1], 'coefficient')} for "
            f"{counted(len(x), 'participant')} of {source}. It needs more participants than "
            f"coefficients, and at most {MAX_COLUMNS} of those. Simplify it or add participants."
        )
    null = _null_space(x)
    if len(null):
        involved = np.abs(null).max(axis=0) > 1e-6
        aliased = [name for name, is_in in zip(names, involved, strict=True) if is_in]
        spread = x.std(axis=0)
        varying = involved & (spread > 1e-13 * np.abs(x).max(axis=0))
        offset = np.where(varying, np.abs(x.mean(axis=0)) / np.maximum(spread, 1e-300), 0)
        is_offset = bool(offset.max() > 30)  # as calendar years are, whose cubes look alike
        if offset.max() > FAR_FROM_ZERO:
            name = names[offset.argmax()]
            raise VoxfcError(
                f"In {source} the values of {name} differ so little for their size that it "
                "cannot be told from a constant. Take its mean out: write "
                f"center({name if name.isidentifier() else 'COLUMN'}) in the formula."
            )
        raise VoxfcError(
            f"In {source} the terms {some(aliased, 12)} are aliased: one follows from the others, "
            f"so their effects cannot be told apart (rank {x.shape[1] - len(null)} of "
            f"{x.shape[1]}). Remove one of them from the formula"
            + ", or center() a column whose powers or products these are" * is_offset
            + "."
        )


def build_design(
    settings: RegressSettings, covariates: Covariates, people: list[str] | None = None
) -> Design:
    """The rows are `people`, or else all who have covariates."""
    people = list(covariates.sites) if people is None else people
    formula, source = parse_formula(settings.formula), covariates.manifest.table.path
    frame = _frame(formula, covariates, people)
    absent = frame.isna()
    included = ~absent.any(axis=1).to_numpy(bool)
    left_out = {p: f"missing {some(frame.columns[row])}" for p, row in absent[~included].iterrows()}
    if not included.any():
        raise VoxfcError(
            f"No participant of {source} has all of {some(frame.columns[absent.any()])}. "
            "Fill those columns in, or take them out of the formula."
        )
    frame = frame[included].copy()
    for name in frame:
        if frame[name].nunique() == 1:
            raise VoxfcError(
                f"In {source} '{name}' is constant ({frame[name].iloc[0]}) over the "
                f"{counted(len(frame), 'participant')} analysed. Remove it from the formula."
            )
    factors = [name for name in frame if frame[name].dtype != float]
    formula.refuse_misreadings(factors)
    _order_levels(frame, factors, settings.reference)
    refuse_huge_matrix(formula.text, formula.terms, {f: frame[f].nunique() for f in factors})
    matrix = _evaluate(formula, frame)
    x, names = matrix.to_numpy(float), list(matrix.columns)
    _check_rank(x, names, source)

    asking = Questions(frame, matrix, frame.index.map(covariates.sites))
    contrasted = [_factor_named(text, factors, "--contrast") for text in settings.contrast] or [
        name
        for name in factors
        if column_name(name) != "site" and frame[name].nunique() <= MAX_CONTRASTED_LEVELS
    ]
    full = np.zeros((len(people), len(names)))
    full[included] = x
    design = Design(
        matrix=full,
        included=included,
        left_out=left_out,
        columns=[column_name(name) for name in frame],
        group_sizes={name: frame[name].value_counts(sort=False).to_dict() for name in factors},
        references={name: level for name in factors if (level := asking.reference(name))},
        questions=asking.coefficients()
        + [q for f in dict.fromkeys(contrasted) for q in asking.levels(f)],
        joint={str(t): list(k) for t, k in matrix.model_spec.term_indices.items() if len(k) > 1},
        sites={person: covariates.sites[person] for person in people},
    )
    doubts = design._site_warnings(covariates) + design._resample_warnings(settings.bootstrap)
    return replace(design, notes=list(covariates.notes), warnings=doubts + covariates.warnings)
