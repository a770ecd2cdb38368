"""The design matrix of a formula, and the questions that can be asked of it."""

import warnings
from dataclasses import dataclass
from itertools import combinations
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.inputs.covariates import Covariates
from voxfc_cli.inputs.formula import ParsedFormula, parse_formula
from voxfc_cli.inputs.tables import column_name
from voxfc_cli.inputs.values import fold
from voxfc_cli.settings import RegressSettings

CONTROLS = ("control", "controls", "ctrl", "hc", "td", "tdc", "tc", "healthy", "placebo")
FUNCTIONS = {"sqrt": np.sqrt}  # the transforms that formulaic lacks
MAX_COLUMNS = 100
MAX_CONTRASTED_LEVELS = 8


@dataclass(frozen=True)
class Question:
    """A linear combination of the coefficients."""

    kind: Literal["coefficient", "contrast", "level"]
    name: str
    weights: NDArray[Any]
    permutable: bool = False
    nuisance: bool = False  # the intercept or a site
    factor: str = ""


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

    def site_warnings(self, covariates: Covariates) -> list[str]:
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

    def resample_warnings(self, settings: RegressSettings) -> list[str]:
        return [
            f"{term} has {len(columns)} coefficients, which {settings.bootstrap} resamples cannot "
            "test jointly. Raise --bootstrap."
            for term, columns in self.joint.items()
            if settings.bootstrap <= len(columns)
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


def _check_rank(x: NDArray[Any], names: list[str], source: object) -> None:
    if x.shape[1] > MAX_COLUMNS or len(x) <= x.shape[1]:
        raise VoxfcError(
            f"The formula has {counted(x.shape[1], 'coefficient')} for "
            f"{counted(len(x), 'participant')} of {source}. It needs more participants than "
            f"coefficients, and at most {MAX_COLUMNS} of those. Simplify it or add participants."
        )
    _, values, vectors = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), False)
    null = vectors[values < 1e-8 * values[0]]
    if len(null):
        aliased = [
            name for name, w in zip(names, np.abs(null).max(axis=0), strict=True) if w > 1e-6
        ]
        raise VoxfcError(
            f"In {source} the terms {some(aliased, 12)} are aliased: one follows from the others, "
            f"so their effects cannot be told apart (rank {x.shape[1] - len(null)} of "
            f"{x.shape[1]}). Remove one of them from the formula."
        )


def build_design(settings: RegressSettings, covariates: Covariates, people: list[str]) -> Design:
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
    matrix = _evaluate(formula, frame)
    x, names = matrix.to_numpy(float), list(matrix.columns)
    _check_rank(x, names, source)

    asking = _Questions(frame, matrix, frame.index.map(covariates.sites))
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
    covariates.warnings[:0] = design.site_warnings(covariates) + design.resample_warnings(settings)
    return design


class _Questions:
    def __init__(self, frame: pd.DataFrame, matrix: Any, sites: Any) -> None:
        self._frame, self._matrix, self._sites = frame, matrix, np.asarray(sites)

    def _varies_within_a_site(self, values: pd.Series) -> bool:
        return bool(pd.Series(np.asarray(values)).groupby(self._sites).nunique().max() > 1)

    def _mean_row(self, factor: str, level: str) -> NDArray[Any]:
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

    def coefficients(self) -> list[Question]:
        x, questions = self._matrix.to_numpy(float), []
        constant = np.linalg.lstsq(x, np.ones(len(x)), rcond=None)[0] * np.abs(x).max(axis=0)
        for term, places in self._matrix.model_spec.term_indices.items():
            nuisance = column_name(str(term)) in ("1", "site", "c(site)")
            for k in places:
                # A column that the constant is built from is an intercept by another name.
                is_intercept = (
                    np.allclose(x / np.abs(x).max(axis=0) @ constant, 1) and abs(constant[k]) > 1e-6
                )
                permutable = not is_intercept and self._varies_within_a_site(
                    self._matrix.iloc[:, k]
                )
                name, unit = self._matrix.columns[k], np.eye(x.shape[1])[k]
                questions.append(Question("coefficient", name, unit, permutable, nuisance))
        return questions

    def levels(self, factor: str) -> list[Question]:
        """Each level's fitted value, and each difference between two levels."""
        rows = {
            level: self._mean_row(factor, level) for level in self._frame[factor].cat.categories
        }
        permutable = self._varies_within_a_site(self._frame[factor])
        fitted = [Question("level", name, row, factor=factor) for name, row in rows.items()]
        return fitted + [
            Question("contrast", f"{b} - {a}", rows[b] - rows[a], permutable, factor=factor)
            for a, b in combinations(rows, 2)
            if np.abs(rows[b] - rows[a]).max() > 1e-12
        ]
