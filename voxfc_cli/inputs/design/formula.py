"""Parsing a formula, and refusing all but a few transforms, since formulaic evaluates Python."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.parser.types import Factor, Term

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.design.notation import Misreading, misreadings, with_powers
from voxfc_cli.inputs.design.size import refuse_huge_formula
from voxfc_cli.inputs.tables.reading import column_name

TRANSFORMS = ("C", "I", "center", "scale", "poly", "bs", "log", "log2", "log10", "exp", "sqrt")
CODINGS = ("Treatment", "contr.treatment")
KEYWORDS = {"degree", "df", "raw", "reference", "base"}
MAX_ORDER = 9
# As R and numpy spell what is allowed here
OTHER_SPELLINGS = {
    r"\b(as\.)?factor\(": "C(",
    r"\b(np|numpy|math)\.": "",
    r"\bln\(": "log(",
    r"\bas\.numeric\(": "I(",
    r"\b(ns|cr|s)\(": "bs(",
    r"\b(zscore|standardi[sz]e)\(": "scale(",
    r"\b(centre|demean)\(": "center(",
    r"=\s*T(RUE)?\b": "=True",
}


def words_in(factor: Any) -> list[str]:
    """Those of one of formulaic's factors that could name a column."""
    is_code = factor.eval_method.value == "python"
    return re.findall(r"\w+", factor.expr) if is_code else [factor.expr]


@dataclass
class ParsedFormula:
    """The formula, and the columns that it names, by how it uses them."""

    text: str
    terms: Any = None
    plain: set[str] = field(default_factory=set)
    categorical: set[str] = field(default_factory=set)
    computed: set[str] = field(default_factory=set)
    misreadings: list[Misreading] = field(default_factory=list)

    @property
    def variables(self) -> list[str]:
        return sorted(self.plain | self.categorical | self.computed)

    def uses(self, column: str) -> bool:
        return column in map(column_name, self.variables)

    def plus(self, column: str) -> "ParsedFormula":
        """With a number that it does not use yet as a further term."""
        terms = SimpleFormula([*self.terms, Term([Factor(column, eval_method="lookup")])])
        return replace(self, terms=terms, computed=self.computed | {column})

    def less(self, column: str) -> "ParsedFormula":
        """With no term that uses this number, but for those alone who have it."""
        kept = [
            term
            for term in self.terms
            if column not in (column_name(word) for f in term.factors for word in words_in(f))
        ]
        if not kept:
            raise VoxfcError(f"The formula '{self.text}' has no other term.")
        computed = self.computed if self.uses(column) else self.computed | {column}
        return replace(self, terms=SimpleFormula(kept), computed=computed)

    def refuse_misreadings(self, factors: Collection[str] | None = None) -> None:
        """Those that hold for any columns; and once the factors are known, the rest."""
        for found in self.misreadings:
            names = found.when_numeric
            is_numeric = factors is not None and not any(
                name in factors or name.startswith("C(") for name in names
            )
            if is_numeric or not names:
                raise VoxfcError(f"The formula '{self.text}' would be misread: {found.cause}.")


def parse_formula(text: str) -> ParsedFormula:
    """Parse without evaluating anything.

    >>> parse_formula("C(group) * log(age) + sex").variables
    ['age', 'group', 'sex']
    """
    parsed = ParsedFormula(text)
    if len(text) > 1000 or re.search(r"(\*\*|\^)[\s(]*\d\d", text):
        raise _refusal(text, f"it is over 1,000 characters or has a power above {MAX_ORDER}")
    try:
        written = with_powers(text.strip().removeprefix("~"))
        refuse_huge_formula(text, written)
        parsed.misreadings = misreadings(written)
        parsed.refuse_misreadings()
        parsed.terms = Formula(written)
    except VoxfcError:
        raise
    except Exception as error:  # formulaic lets Python's own parsing errors through
        cause = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0].rstrip(".")
        raise _refusal(text, f"it cannot be parsed ({cause})") from None
    if not isinstance(parsed.terms, SimpleFormula) or not len(parsed.terms):
        raise _refusal(text, "it must list covariates only, with no outcome, ~ or |")
    for factor in (factor for term in parsed.terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            parsed.plain.add(factor.expr)
        elif factor.eval_method.value == "python":
            _Checker(parsed, factor.expr).run()
    return parsed


def _refusal(text: str, cause: str) -> VoxfcError:
    return VoxfcError(
        f"The formula '{text}' cannot be used: {cause}. Write columns joined by + : or *, as in "
        f"'diagnosis + age + sex'. The transforms allowed are {', '.join(TRANSFORMS)}."
    )


class _Checker:
    """Walks one factor's Python, accepting only what it knows."""

    def __init__(self, parsed: ParsedFormula, code: str) -> None:
        self._parsed, self._code = parsed, code

    def run(self) -> None:
        if "`" in self._code:
            raise _refusal(self._parsed.text, "inside a transform, write _ for a column's spaces")
        try:
            tree = ast.parse(self._code.strip(), mode="eval")
        except SyntaxError:
            raise self._refuse() from None
        self._value(tree.body)

    def _refuse(self) -> VoxfcError:
        known = self._code
        for other, own in OTHER_SPELLINGS.items():
            known = re.sub(other, own, known)
        hint = f"; write {known}" * (known != self._code)
        return _refusal(self._parsed.text, f"'{self._code}' is not allowed{hint}")

    def _value(self, node: ast.expr) -> None:
        match node:
            case ast.Name(id=name):
                self._parsed.computed.add(name)
            case ast.Constant(value=int() | float()):
                pass
            case ast.UnaryOp(op=ast.USub() | ast.UAdd()):
                self._value(node.operand)
            case ast.BinOp(op=ast.Add() | ast.Sub() | ast.Mult() | ast.Div()):
                self._value(node.left)
                self._value(node.right)
            case ast.BinOp(op=ast.Pow()) if any(
                isinstance(n, ast.Name) for n in ast.walk(node.left)
            ):
                self._value(node.left)
                self._exponent(node.right)
            case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *codings], keywords=[]):
                self._parsed.categorical.add(name)
                for coding in codings:
                    self._coding(coding)
            case ast.Call(func=ast.Name(id=function), args=[first, *options]) if (
                function in TRANSFORMS[1:]
            ):
                self._value(first)
                for option in options + self._keywords(node):
                    # scale's are switches, and log(x, 2) would not take 2 for the base.
                    self._option(
                        option, {"poly": MAX_ORDER, "bs": MAX_ORDER, "scale": 1}.get(function, -1)
                    )
            case _:
                raise self._refuse()

    def _keywords(self, call: ast.Call) -> list[ast.expr]:
        if any(keyword.arg not in KEYWORDS for keyword in call.keywords):
            raise self._refuse()
        return [keyword.value for keyword in call.keywords]

    def _exponent(self, node: ast.expr) -> None:
        match node:
            case ast.UnaryOp(op=ast.USub()):
                self._exponent(node.operand)
            case ast.BinOp(op=ast.Div(), right=ast.Constant(value=int())):
                self._exponent(node.left)
            case _:
                self._option(node, MAX_ORDER)

    def _option(self, node: ast.expr, most: int) -> None:
        match node:
            case ast.Constant(value=int() | float() as value) if value <= most:
                return
        raise self._refuse()

    def _coding(self, node: ast.expr) -> None:
        if not (isinstance(node, ast.Call) and ast.unparse(node.func) in CODINGS):
            raise self._refuse()
        if not all(isinstance(part, ast.Constant) for part in node.args + self._keywords(node)):
            raise self._refuse()
