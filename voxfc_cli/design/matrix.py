"""The design matrix of a formula, and the refusal of one that cannot be fitted."""

import re
import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voxfc_cli.arrays import Array
from voxfc_cli.design.contrasts import (
    Contrast,
    coefficient_contrasts,
    level_contrasts,
    reference_level,
)
from voxfc_cli.design.covariates import ID_COLUMNS, NO_SITE, Covariates
from voxfc_cli.design.dependence import FAMILY_NAME, Dependence, find_dependence
from voxfc_cli.design.exclusions import rows_left_out
from voxfc_cli.design.formula import (
    FUNCTIONS,
    MAX_COLUMNS,
    ParsedFormula,
    parse_formula,
    refuse_huge_matrix,
)
from voxfc_cli.design.lost_groups import MISSING, LostGroups
from voxfc_cli.design.observations import Observation, natural_order
from voxfc_cli.design.terms import Term, conditional_warnings, joint_terms, terms_of
from voxfc_cli.errors import VoxfcError, counted, some, suggestion
from voxfc_cli.inputs.tables import column_name, fold
from voxfc_cli.settings import RegressSettings

FAR_FROM_ZERO = 1e6  # standard deviations
# Levels that become the reference unless another is chosen: of any factor, and of visits.
CONTROLS = ("control", "controls", "ctrl", "hc", "td", "tdc", "tc", "healthy", "placebo")
BASELINES = ("baseline", "bl", "pre", "before")
MAX_CONTRASTED_LEVELS = 8


@dataclass(frozen=True)
class Design:
    """A design matrix with a row for each observation that was asked for, and its contrasts.

    Attributes:
        matrix: Rows × coefficients. A row that is left out is zero.
        observations: One for each row.
        included: For each row, whether it is analysed.
        left_out: The reason for each row that is not, by its observation's name.
        columns: The columns of covariates that the formula, --repeated and --cluster use.
        group_sizes: The number of people analysed, by factor and level.
        references: The reference level of each factor that has one.
        contrasts: The coefficients, and then each factor's levels and their differences.
        terms: Those of the formula.
        spec: Formulaic's recipe, which makes the rows of other values of the variables.
        sites: Each observation's site by its name, in the order of the rows. It is `NO_SITE` for
            those who have none.
        dependence: How the analysed rows depend on each other.
        notes: Those made while reading the covariates.
        warnings: Those of the covariates and of the design.
    """

    matrix: Array
    observations: list[Observation]
    included: Array
    left_out: dict[str, str]
    columns: list[str]
    group_sizes: dict[str, dict[str, int]]
    references: dict[str, str]
    contrasts: list[Contrast]
    terms: list[Term]
    spec: Any
    sites: dict[str, str]
    dependence: Dependence
    notes: list[str]
    warnings: list[str]

    @cached_property
    def joint(self) -> dict[str, Term]:
        """The terms whose coefficients are tested together, by their names."""
        return joint_terms(self.terms)

    @cached_property
    def terms_of_interest(self) -> list[str]:
        """The names of what is reported, which is all but the intercept, sites and clusters.

        A joint test comes before its coefficients, and stands in their place if they are a curve's
        basis. Terms that vary within people lead, and then a curve's interactions.
        """
        ranks = {}
        for k, contrast in enumerate(self.contrasts):
            if contrast.kind != "coefficient" or contrast.nuisance:
                continue
            for name, term in self.joint.items():
                # With no intercept, a factor's joint test is of zero, and compares no levels.
                if k in term.places and (term.is_curve or np.isfinite(contrast.spread)):
                    compares_curves = term.is_curve and len(term.variables) > 1
                    ranks[name] = not self.is_within(name), not compares_curves
            if k not in self.basis_places:
                ranks[contrast.name] = not self.is_within(contrast.name), True
        return sorted(ranks, key=ranks.__getitem__)

    def is_within(self, name: str) -> bool:
        """Return whether a coefficient, or any of a joint term's, varies within people."""
        names = [name]
        if name in self.joint:
            names = [self.contrasts[k].name for k in self.joint[name].places]
        return any(own in self.dependence.within for own in names)

    @property
    def numeric_covariates(self) -> dict[str, list[str]]:
        """For each covariate that is a number, the terms of interest that have it."""
        named = [(self.contrasts[k].name, term) for term in self.terms for k in term.places]
        variables = {name: term.variables for name, term in [*named, *self.joint.items()]}
        found: dict[str, list[str]] = {}
        for term in self.terms_of_interest:
            for name in variables[term]:
                if self.dependence.values[name].dtype == float:
                    found.setdefault(name, []).append(term)
        return found

    @cached_property
    def basis_places(self) -> set[int]:
        """The places of the coefficients of splines and poly(), which mean nothing one by one."""
        return {k for term in self.joint.values() if term.is_basis for k in term.places}

    @property
    def analysed(self) -> list[Observation]:
        """The observations that are not left out."""
        return [found for found in self.observations if found.name not in self.left_out]

    @property
    def analysed_sites(self) -> list[str]:
        """The sites that have an analysed row, sorted."""
        return sorted({self.sites[found.name] for found in self.analysed} - {NO_SITE})

    @property
    def n_sites(self) -> int:
        """The number of sites that have an analysed row. A study that names none has one."""
        return max(len(self.analysed_sites), 1)

    @property
    def n_participants(self) -> int:
        """The number of people who have an analysed row."""
        return len(self.dependence.cluster_of)

    def describe_groups(self) -> list[str]:
        """Return a line for each factor, with its levels' sizes and the reference marked."""
        lines = []
        for factor, sizes in self.group_sizes.items():
            base = self.references.get(factor)
            listed = (f"{k} {n}{' (reference)' if k == base else ''}" for k, n in sizes.items())
            lines.append(f"{factor}: {some(listed, 25)}")
        return lines


def _frame(formula: ParsedFormula, covariates: Covariates, rows: list[str]) -> pd.DataFrame:
    """Return the formula's variables for the observations of these names, with NaN if missing."""
    columns = {}
    for name in formula.variables:
        values = covariates.variable(name, formula)
        is_text = any(isinstance(value, str) for value in values.values())
        columns[name] = pd.Series(values, dtype=object if is_text else float)
    return pd.DataFrame({k: column.reindex(rows) for k, column in columns.items()}, index=rows)


def _factor_named(text: str, factors: list[str], option: str) -> str:
    """Return the factor that the user means by `text`, or raise an error that names `option`."""
    for factor in factors:
        if column_name(factor) == column_name(text):
            return factor
    hint = suggestion(text, factors) if factors else "It has none."
    raise VoxfcError(f"{option}: '{text}' is not a factor in the formula. {hint}")


def _refuse_many_levels(column: pd.Series, unit: str) -> None:
    """Raise `VoxfcError` if a factor has so many levels that it looks like ids or measurements."""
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


def _order_levels(
    frame: pd.DataFrame, factors: list[str], settings: RegressSettings, lost: LostGroups
) -> None:
    """Put each factor's reference first: the one chosen, a control group, or the first by name."""
    chosen = {}
    for text in settings.reference:
        name, _, level = text.partition("=")
        chosen[_factor_named(name, factors, "--reference COLUMN=LEVEL")] = fold(level)
    for name in factors:
        found = sorted(set(frame[name]), key=lambda v: (len(v) if v.isdecimal() else 99, fold(v)))
        if name in chosen and chosen[name] not in map(fold, found):
            (cause,) = lost.of_level(name, chosen[name]) or [suggestion(chosen[name], found)]
            raise VoxfcError(f"--reference: '{name}' has no level '{chosen[name]}'. {cause}")
        usual = list(CONTROLS)
        if column_name(name) == column_name(settings.repeated or ""):
            found.sort(key=lambda level: natural_order(fold(level)))
            usual += BASELINES
        first = [chosen[name]] if name in chosen else usual
        found.sort(key=lambda level: fold(level) not in first)
        frame[name] = pd.Categorical(frame[name], categories=found)


def _evaluate(formula: ParsedFormula, frame: pd.DataFrame) -> Any:
    """Return formulaic's matrix, or raise `VoxfcError` if it fails or is not finite."""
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


def _check_rank(x: Array, names: list[str], source: Path, unit: str, lost: LostGroups) -> None:
    """Raise `VoxfcError` unless `x` determines its coefficients. `unit` is what to call a row."""
    if x.shape[1] > MAX_COLUMNS or len(x) <= x.shape[1]:
        remedy = "Add participants, or adjust for fewer covariates."
        if x.shape[1] < min(len(x) + len(lost.reasons), MAX_COLUMNS + 1):
            remedy = f"The others were {lost.why(lost.reasons)}"
        raise VoxfcError(
            f"The formula has {counted(x.shape[1], 'coefficient')} for "
            f"{counted(len(x), unit)} of {source}. It needs more {unit}s than "
            f"coefficients, and at most {MAX_COLUMNS} of those. {remedy}"
        )
    _, values, vectors = np.linalg.svd(x / np.maximum(np.linalg.norm(x, axis=0), 1e-300), False)
    null_space = vectors[values < 1e-8 * values[0]]
    if not len(null_space):
        return
    involved, spread = np.abs(null_space).max(axis=0) > 1e-6, x.std(axis=0)
    varying = involved & (spread > 1e-13 * np.abs(x).max(axis=0))
    offset = np.where(varying, np.abs(x.mean(axis=0)) / np.maximum(spread, 1e-300), 0)
    if offset.max() > FAR_FROM_ZERO:
        name = names[offset.argmax()]
        raise VoxfcError(
            f"In {source} the values of {name} differ so little for their size that it "
            "cannot be told from a constant. Take its mean out: write "
            f"center({name if name.isidentifier() else 'COLUMN'}) in the formula."
        )
    aliased = list(compress(names, involved))
    variables = [
        name
        for name in lost.groups
        if re.search(rf"(^|[:(]){re.escape(name)}($|[\[:,)])", ":".join(aliased))
    ]
    remedy = (
        "Check those columns. If they are right, keep the term that you are testing, whose effect "
        "then includes the other's, and remove the other from the formula"
    )
    if offset.max() > 30:  # as calendar years are, whose cubes look alike
        remedy += ", or center() a column whose powers or products these are"
    (cause,) = lost.of_crossings(variables) or [f"{remedy}."]
    raise VoxfcError(
        f"In {source} the terms {some(aliased, 12)} are aliased: one follows "
        "from the others, so their effects cannot be told apart "
        f"(rank {x.shape[1] - len(null_space)} of {x.shape[1]}). {cause}"
    )


def _refuse_constants(
    frame: pd.DataFrame, covariates: Covariates, unit: str, lost: LostGroups
) -> None:
    """Raise `VoxfcError` with the first cause if a variable has one value in all rows."""
    for name in frame:
        if frame[name].nunique() == 1:
            causes = lost.of_constant(name) or [
                "Check the column. If you only adjust for it, the formula does not need it."
            ]
            if column_name(name) in covariates.averaged:
                causes = ["That value is a mean over runs."]
            raise VoxfcError(
                f"In {covariates.manifest.table.path} '{name}' is constant ({frame[name].iloc[0]}) "
                f"over the {counted(len(frame), unit)} analysed. {causes[0]}"
            )


def _matrix(
    formula: ParsedFormula,
    frame: pd.DataFrame,
    settings: RegressSettings,
    covariates: Covariates,
    lost: LostGroups,
) -> Any:
    """Return formulaic's matrix of complete rows. The factors in `frame` are ordered in place."""
    unit, source = "row" if settings.repeated else "participant", covariates.manifest.table.path
    _refuse_constants(frame, covariates, unit, lost)
    factors = [name for name in frame if frame[name].dtype != float]
    formula.refuse_misreadings(factors)
    for name in factors:
        if column_name(name) != column_name(settings.cluster or ""):
            _refuse_many_levels(frame[name], unit)
    _order_levels(frame, factors, settings, lost)
    refuse_huge_matrix(formula.text, formula.terms, {f: frame[f].nunique() for f in factors})
    matrix = _evaluate(formula, frame)
    _check_rank(matrix.to_numpy(float), list(matrix.columns), source, unit, lost)
    return matrix


def _site_warnings(covariates: Covariates, x: Array, frame: pd.DataFrame) -> list[str]:
    """Warn if the rows of `frame` come from several sites, and their design `x` ignores that."""
    basis = np.linalg.qr(x)[0]
    for name, site_of in covariates.site_columns().items():
        at = pd.get_dummies(pd.Series(site_of, dtype=object).reindex(frame.index)).to_numpy(float)
        is_spanned = np.allclose(basis @ (basis.T @ at), at, atol=1e-6)
        if at.shape[1] > 1 and name not in map(column_name, frame) and not is_spanned:
            term = name if name == "site" else f"C({name})"
            return [
                f"There are {at.shape[1]} sites and the formula has no site term, so "
                f"differences between sites can pass for effects. Add '+ {term}'."
            ]
    return []


def _incomplete(
    frame: pd.DataFrame, covariates: Covariates, rows: list[Observation]
) -> dict[str, str]:
    """Return the observations that lack a variable or a visit, each with the reason."""
    absent = frame.isna()
    if covariates.repeated and covariates.repeated not in map(column_name, frame):
        absent[covariates.repeated] = [found.value is None for found in rows]
    incomplete = absent[absent.any(axis=1).to_numpy(bool)]
    if len(incomplete) == len(frame):
        set_aside = set(covariates.set_aside)
        read = absent[[found.scans[0] not in set_aside for found in rows]]
        if len(empty := read.columns[read.all()]):
            raise VoxfcError(
                f"{covariates.where(column_name(empty[0]))} has no value for any scan. Fill it in."
            )
        raise VoxfcError(
            f"No participant of {covariates.manifest.table.path} has all of "
            f"{some(read.columns[read.any()])}. Fill those columns in, or study each in a "
            "separate analysis."
        )
    return {name: f"{MISSING}{some(absent.columns[row])}" for name, row in incomplete.iterrows()}


def build_design(
    settings: RegressSettings,
    covariates: Covariates,
    people: list[str] | None = None,
    formula: ParsedFormula | None = None,
) -> Design:
    """Build the design matrix and its contrasts, or raise `VoxfcError` if it cannot be fitted.

    Args:
        settings: The formula, and the flags for references, contrasts, clusters and motion.
        covariates: Where the values come from.
        people: The participants whose observations are the rows, in this order. By default, all.
        formula: One to use in place of the settings' own.
    """
    observations = covariates.observations
    if people is not None:
        place = {person: k for k, person in enumerate(people)}
        chosen = (found for found in observations if found.participant in place)
        observations = sorted(chosen, key=lambda found: place[found.participant])
    formula = formula or parse_formula(settings.formula)
    frame = _frame(formula, covariates, [found.name for found in observations])
    missing = _incomplete(frame, covariates, observations)
    left_out = rows_left_out(settings, covariates, observations, missing)
    included = ~frame.index.isin(left_out)
    lost = LostGroups.of(frame, left_out, covariates)
    frame = frame[included].copy()
    try:
        matrix = _matrix(formula, frame, settings, covariates, lost)
    except VoxfcError as error:  # averaging may be why a column is constant or aliased
        raise VoxfcError(" ".join([str(error), *covariates.averaging_warnings()])) from None

    factors = [name for name in frame if frame[name].dtype != float]
    cluster = settings.cluster and column_name(settings.cluster)
    sites = np.asarray(frame.index.map(covariates.sites))
    contrasted = [_factor_named(text, factors, "--contrast") for text in settings.contrast] or [
        name
        for name in factors
        if column_name(name) not in ("site", cluster)
        and frame[name].nunique() <= MAX_CONTRASTED_LEVELS
    ]
    terms = terms_of(matrix, frame)
    contrasts = coefficient_contrasts(matrix, terms, sites, cluster)
    for name in dict.fromkeys(contrasted):
        contrasts += level_contrasts(matrix, sites, frame, name)

    full = np.zeros((len(observations), matrix.shape[1]))
    full[included] = matrix.to_numpy(float)
    owners = np.array([found.participant for found in observations], dtype=object)[included]
    dependence = find_dependence(covariates, cluster, frame, matrix, list(owners))
    notes, losses = lost.remarks(name for name in factors if column_name(name) != cluster)
    doubts = dependence.undeclared_warnings + dependence.warnings
    doubts += covariates.site_warnings(frame.index) + conditional_warnings(terms)
    doubts += _site_warnings(covariates, full[included], frame) + [
        f"{name} has {len(term.places)} coefficients, which {settings.bootstrap} resamples cannot "
        "test jointly. Raise --bootstrap."
        for name, term in joint_terms(terms).items()
        if settings.bootstrap <= len(term.places)
    ]
    return Design(
        matrix=full,
        observations=observations,
        included=included,
        left_out=left_out,
        columns=list(dict.fromkeys([*map(column_name, frame), *dependence.columns])),
        group_sizes={
            name: {k: len(set(owners[frame[name] == k])) for k in frame[name].cat.categories}
            for name in factors
        },
        references={name: k for name in factors if (k := reference_level(matrix, frame[name]))},
        contrasts=contrasts,
        terms=terms,
        spec=matrix.model_spec,
        sites={found.name: covariates.sites[found.name] for found in observations},
        dependence=dependence,
        notes=covariates.notes + notes,
        warnings=list(dict.fromkeys(losses + doubts + covariates.warnings)),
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
