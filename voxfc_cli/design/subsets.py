"""The scans that --where keeps. Each value is read as a column, a comparison and a value."""

import math
import operator
import re
from collections.abc import Collection

from voxfc_cli.design.covariates import MEAN_FC, Covariates
from voxfc_cli.errors import VoxfcError, some, suggestion
from voxfc_cli.inputs.manifest import Scan
from voxfc_cli.inputs.tables import column_name, fold, levels

COMPARISONS = {
    "<=": operator.le,
    ">=": operator.ge,
    "!=": operator.ne,
    "==": operator.eq,
    "=": operator.eq,
    "<": operator.lt,
    ">": operator.gt,
}
CLAUSE = re.compile(rf"([^<>=!]+)({'|'.join(COMPARISONS)})([^<>=]+)")
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


def parse_clause(text: str) -> tuple[str, str, str]:
    """Return the column, the comparison and the value of one --where.

    >>> parse_clause("Age <= 18"), parse_clause("site = 'NYU 1'")
    (('age', '<=', '18'), ('site', '=', 'NYU 1'))
    """
    if not (found := CLAUSE.fullmatch(text)) or not found[3].strip():
        raise VoxfcError(
            f"--where '{text}' cannot be read. Write a column, one of = != < <= > >=, and a value, "
            'in quotes, as in "age<18". For several conditions, give --where once for each.'
        )
    value = re.sub(r"^(['\"])(.*)\1$", r"\2", found[3].strip())
    return column_name(found[1].strip(" `")), found[2], value


def _verdicts(covariates: Covariates, text: str) -> dict[Scan, bool | None]:
    """Return whether one --where holds for each scan, or None where its column has no value."""
    name, sign, value = parse_clause(text)
    compare, is_ordering = COMPARISONS[sign], sign[0] in "<>"
    is_number = bool(PLAIN_NUMBER.fullmatch(value)) and math.isfinite(float(value))
    if is_ordering and not is_number:
        raise VoxfcError(
            f"--where '{text}': '{value}' is no number. Write one with a decimal point, or compare "
            "text with = or !=."
        )
    try:
        found = covariates.value_of_each_scan(name, must_be_number=is_ordering)
    except VoxfcError as error:
        raise VoxfcError(f"--where '{text}': {error}") from None
    found = {scan: found[scan] for scan in covariates.scans}
    known = {own for own in found.values() if own is not None}
    if is_number and all(isinstance(own, float) for own in known):
        return {s: None if own is None else compare(own, float(value)) for s, own in found.items()}
    # A misspelt level would keep nobody, or with != everybody.
    [wanted] = levels([value], missing=())
    if fold(wanted or "") not in (names := {fold(str(own)) for own in known}):
        hint = suggestion(value, sorted(map(str, known))) if names else "It is empty."
        raise VoxfcError(f"--where '{text}': no scan has '{value}' in the column '{name}'. {hint}")
    return {
        scan: None if own is None else compare(fold(str(own)), fold(wanted or ""))
        for scan, own in found.items()
    }


def known_beforehand(covariates: Covariates, where: Collection[str]) -> list[str]:
    """Return the conditions that can be judged before any scan is extracted."""
    is_measured = covariates.is_derived(MEAN_FC)
    return [text for text in where if not (is_measured and parse_clause(text)[0] == MEAN_FC)]


def subset(covariates: Covariates, where: Collection[str]) -> Covariates:
    """Return the covariates with each scan set aside that fails a --where, or lacks its column.

    The conditions are applied in turn, so a later one reads only the scans that are left.
    """
    for text in where:
        reasons = {
            scan: f"{'no value for' if holds is None else 'outside'} --where {text}"
            for scan, holds in _verdicts(covariates, text).items()
            if not holds
        }
        if len(reasons) == len(covariates.scans):
            raise VoxfcError(
                f"--where {some(where)} keeps no scan of {covariates.manifest.table.path}. Check "
                "the values. A scan must meet every --where."
            )
        covariates = covariates.without(reasons)
    return covariates
