"""Whether a design matrix determines its coefficients.

The design matrix of a formula.
"""

import warnings
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.design.contrasts import FUNCTIONS, Contrast, ContrastBuilder
from voxfc_cli.design.covariates import ID_COLUMNS, Covariates
from voxfc_cli.design.dependence import FAMILY_NAME, Dependence, find_dependence
from voxfc_cli.design.formula import MAX_COLUMNS, ParsedFormula, parse_formula, refuse_huge_matrix
from voxfc_cli.design.head_motion import exceeding_motion_limit
from voxfc_cli.design.observations import Observation, natural_order
from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.inputs.tables import column_name, fold
from voxfc_cli.settings import RegressSettings

FAR_FROM_ZERO = 1e6  # standard deviations


def _null_space(x: Array) -> Array:
    _, values, vectors = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), False)
    return vectors[values < 1e-8 * values[0]]


def check_rank(x: Array, names: list[str], source: object, unit: str) -> None:
    """`unit` is what to call a row."""
    if x.shape[1] > MAX_COLUMNS or len(x) <= x.shape[1]:
        raise VoxfcError(
            f"The formula has {counted(x.shape[1], 'coefficient')} for "
            f"{counted(len(x), unit)} of {source}. It needs more {unit}s than "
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


CONTROLS = ("control", "controls", "ctrl", "hc", "td", "tdc", "tc", "healthy", "placebo")
BASELINES = ("baseline", "bl", "pre", "before")
MAX_CONTRASTED_LEVELS = 8


@dataclass(frozen=True)
class Design:
    """Rows are all the observations asked for; those left out have a zero row and a reason."""

    matrix: Array
    observations: list[Observation]
    included: Array
    left_out: dict[str, str]
    columns: list[str]
    group_sizes: dict[str, dict[str, int]]
    references: dict[str, str]
    contrasts: list[Contrast]
    joint: dict[str, list[int]]
    sites: dict[str, str]  # by observation, in the order of the rows
    dependence: Dependence
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def terms_of_interest(self) -> list[str]:
        """The coefficients other than the intercept and the sites, those within people first."""
        names = [q.name for q in self.contrasts if q.kind == "coefficient" and not q.nuisance]
        return sorted(names, key=lambda name: name not in self.dependence.within)

    @property
    def analysed(self) -> list[Observation]:
        return [found for found in self.observations if found.name not in self.left_out]

    @property
    def n_participants(self) -> int:
        return len(self.dependence.cluster_of)

    def describe_groups(self) -> list[str]:
        """Each factor's levels and their numbers of people, with the reference marked."""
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


def _refuse_many_levels(column: pd.Series, unit: str) -> None:
    found, name = sorted(set(column), key=fold), column_name(str(column.name))
    if len(found) <= max(len(column) / 2, 4):
        return
    remedy = "If it is a measurement, write plain numbers, without units."
    if FAMILY_NAME.fullmatch(name):
        remedy = f"To allow for families, take it out of the formula and add --cluster {name}."
    elif name in ID_COLUMNS:
        remedy = "Take it out of the formula: --repeated COLUMN compares people with themselves."
    raise VoxfcError(
        f"Column '{column.name}' is text with {len(found)} different values among "
        f"{counted(len(column), unit)} ({some(found, 4)}). {remedy}"
    )


def _order_levels(frame: pd.DataFrame, factors: list[str], settings: RegressSettings) -> None:
    """Put each factor's reference first: the one chosen, a control group, or the first by name."""
    chosen = {}
    for text in settings.reference:
        name, _, level = text.partition("=")
        chosen[_factor_named(name, factors, "--reference COLUMN=LEVEL")] = fold(level)
    for name in factors:
        found = sorted(set(frame[name]), key=lambda v: (len(v) if v.isdecimal() else 99, fold(v)))
        if name in chosen and chosen[name] not in map(fold, found):
            raise VoxfcError(
                f"--reference: '{name}' has no level '{chosen[name]}'. "
                f"{suggestion(chosen[name], found)}"
            )
        if is_visit := column_name(name) == column_name(settings.repeated or ""):
            found.sort(key=lambda level: natural_order(fold(level)))
        first = [chosen[name]] if name in chosen else [*CONTROLS, *BASELINES * is_visit]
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


def _matrix(
    formula: ParsedFormula, frame: pd.DataFrame, settings: RegressSettings, source: object
) -> Any:
    """Formulaic's matrix of the complete rows, whose factors are put in order on the way."""
    unit = "row" if settings.repeated else "participant"
    for name in frame:
        if frame[name].nunique() == 1:
            raise VoxfcError(
                f"In {source} '{name}' is constant ({frame[name].iloc[0]}) over the "
                f"{counted(len(frame), unit)} analysed. Remove it from the formula."
            )
    factors = [name for name in frame if frame[name].dtype != float]
    formula.refuse_misreadings(factors)
    for name in factors:
        if column_name(name) != column_name(settings.cluster or ""):
            _refuse_many_levels(frame[name], unit)
    _order_levels(frame, factors, settings)
    refuse_huge_matrix(formula.text, formula.terms, {f: frame[f].nunique() for f in factors})
    matrix = _evaluate(formula, frame)
    check_rank(matrix.to_numpy(float), list(matrix.columns), source, unit)
    return matrix


def build_design(
    settings: RegressSettings,
    covariates: Covariates,
    people: list[str] | None = None,
    formula: ParsedFormula | None = None,
) -> Design:
    """The rows are those of `people`, or else of all. `formula` stands in for the settings' own."""
    observations = covariates.observations
    if people is not None:
        place = {person: k for k, person in enumerate(people)}
        chosen = (found for found in observations if found.participant in place)
        observations = sorted(chosen, key=lambda found: place[found.participant])
    formula, source = formula or parse_formula(settings.formula), covariates.manifest.table.path
    frame = _frame(formula, covariates, [found.name for found in observations])
    absent = frame.isna()
    if covariates.repeated and covariates.repeated not in map(column_name, frame):
        absent[covariates.repeated] = [found.value is None for found in observations]
    included = ~absent.any(axis=1).to_numpy(bool)
    left_out = {
        p: f"missing {some(absent.columns[row])}" for p, row in absent[~included].iterrows()
    }
    if not included.any():
        raise VoxfcError(
            f"No participant of {source} has all of {some(absent.columns[absent.any()])}. "
            "Fill those columns in, or take them out of the formula."
        )
    left_out = exceeding_motion_limit(settings, covariates, observations) | left_out
    if not (included := ~frame.index.isin(left_out)).any():
        raise VoxfcError(f"--max-mean-fd {settings.max_mean_fd:g} leaves nobody. Raise it.")
    frame = frame[included].copy()
    try:
        matrix = _matrix(formula, frame, settings, source)
    except VoxfcError as error:  # averaging may be why a column is constant or aliased
        raise VoxfcError(" ".join([str(error), *covariates.averaging_warnings()])) from None

    factors = [name for name in frame if frame[name].dtype != float]
    cluster = settings.cluster and column_name(settings.cluster)
    asking = ContrastBuilder(frame, matrix, frame.index.map(covariates.sites), cluster)
    contrasted = [_factor_named(text, factors, "--contrast") for text in settings.contrast] or [
        name
        for name in factors
        if column_name(name) not in ("site", cluster)
        and frame[name].nunique() <= MAX_CONTRASTED_LEVELS
    ]
    full = np.zeros((len(observations), matrix.shape[1]))
    full[included] = matrix.to_numpy(float)
    owners = pd.Series([found.participant for found in observations])[included].to_numpy(object)
    dependence = find_dependence(covariates, cluster, frame, matrix, list(owners))
    design = Design(
        matrix=full,
        observations=observations,
        included=included,
        left_out=left_out,
        columns=[column_name(name) for name in frame],
        group_sizes={
            name: {
                level: len(set(owners[frame[name] == level]))
                for level in frame[name].cat.categories
            }
            for name in factors
        },
        references={name: level for name in factors if (level := asking.reference(name))},
        contrasts=asking.coefficients()
        + [q for f in dict.fromkeys(contrasted) for q in asking.levels(f)],
        joint={str(t): list(k) for t, k in matrix.model_spec.term_indices.items() if len(k) > 1},
        sites={found.name: covariates.sites[found.name] for found in observations},
        dependence=dependence,
    )
    doubts = design._site_warnings(covariates) + design._resample_warnings(settings.bootstrap)
    return replace(
        design,
        columns=list(dict.fromkeys(design.columns + dependence.columns)),
        notes=list(covariates.notes),
        warnings=dependence.unheeded + dependence.warnings + doubts + covariates.warnings,
    )


def refuse_numbered_categories(frame: object, formula: str) -> None:
    """Raise `VoxfcError` if a formula would take a categorical column of numbers for a slope."""
    if not isinstance(frame, pd.DataFrame):
        return
    wanted = set(map(column_name, parse_formula(formula).plain)) - {"site"}
    for heading, values in frame.items():
        if column_name(str(heading)) in wanted and isinstance(values.dtype, pd.CategoricalDtype):
            levels = pd.to_numeric(values.dropna().astype(str).unique(), errors="coerce")
            if len(levels) > 2 and not pd.isna(levels).any():
                raise VoxfcError(
                    f"Column '{heading}' is categorical, but its levels are numbers. Write "
                    f"C({heading}) in the formula for categories, or I({heading}) for a number."
                )
