"""Parsing a formula, and refusing one that is unsafe, too large or likely to be misread.

Formulaic evaluates Python, so only a few transforms are allowed. A formula's size is bounded
before formulaic multiplies it out. Notation that looks like arithmetic but means something else,
such as `age / iq`, is refused with the spelling that does the arithmetic.
"""

import ast
import math
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.tables import column_name

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
EXPONENT = r"\s*(?:\*\*|\^)\s*(-?[\d.]+|\(\s*-?[\d./\s]+\))(?![\w.])"
MAX_COLUMNS = 100
# The counts here are upper bounds, so these are far above what MAX_COLUMNS could need.
MAX_TERMS = 1000
MAX_PRODUCTS = 100_000
TRANSFORMS = ("C", "I", "center", "scale", "poly", "bs", "log", "log2", "log10", "exp", "sqrt")
FUNCTIONS = {"sqrt": np.sqrt}  # the transforms that formulaic lacks
CODINGS = ("Treatment", "contr.treatment")
KEYWORDS = {"degree", "df", "raw", "reference", "base"}
MAX_ORDER = 9
# scale's options are switches. The others take none: log(x, 2) would not take 2 for the base.
LARGEST_OPTIONS = {"poly": MAX_ORDER, "bs": MAX_ORDER, "scale": 1}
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


@dataclass(frozen=True)
class Misreading:
    """A part of a formula that does not mean the arithmetic that it looks like.

    Attributes:
        cause: What it would mean, and what to write instead.
        when_numeric: It is refused only if all of these are numbers, and so always if it is empty.
    """

    cause: str
    when_numeric: frozenset[str] = frozenset()


def _pieces(text: str) -> Iterator[str]:
    """Yield the names, the whole calls and braces, and each character between them."""
    piece, depth = "", 0
    for token in re.findall(rf"{QUOTED}|[\w.]+\(?|.", text, re.DOTALL):
        piece += token
        if token == "{" or (token.endswith("(") and (depth or token != "(")):
            depth += 1
        elif depth and token in ")}":
            depth -= 1
        if not depth:
            yield piece
            piece = ""
    yield piece


def _as_python(piece: str) -> str:
    """Return one name or call as it is written inside I()."""
    if piece.startswith("`"):
        return re.sub(r"[\s-]+", "_", piece[1:-1].strip())
    return f"({piece[1:-1]})" if piece.startswith("{") else piece


def with_powers(text: str) -> str:
    """Return the formula with each power of one column in I(). Formulaic would drop the power.

    >>> with_powers("age^2 + log(iq)**2:sex + I(x^3) + (a + b)^2")
    'I(age**2) + I(log(iq)**2):sex + I(x**3) + (a + b)^2'
    """
    pieces, done = list(_pieces(text)), ""
    for k, piece in enumerate(pieces):
        if len(piece) > 1:  # inside a call, ^ is Python's ** unless it is quoted
            pieces[k] = re.sub(rf"({QUOTED})|\^", lambda found: found[1] or "**", piece)
    while pieces:
        piece = pieces.pop(0)
        rest, opened = "".join(pieces), re.search(r"\(\s*$", done)
        power, before = re.match(EXPONENT, rest), done
        if not power and opened:  # as in (age)^2
            power, before = re.match(r"\s*\)" + EXPONENT, rest), done[: opened.start()]
        if power and re.search(r"[^\W\d]", piece):
            done = f"{before}I({_as_python(piece)}**{power[1]})"
            pieces = list(_pieces(rest[power.end() :]))[:-1]
        else:
            done += piece
    return done


def _symbol(node: Any) -> str:
    """Return the operator at a node of formulaic's syntax tree, or "" at a leaf."""
    return node.operator.symbol if hasattr(node, "operator") else ""


def _leaves(node: Any) -> list[Any]:
    return [leaf for part in node.args for leaf in _leaves(part)] if _symbol(node) else [node]


def _is_literal(node: Any) -> bool:
    return all(leaf.kind.value == "value" for leaf in _leaves(node))


def _names(node: Any) -> frozenset[str]:
    return frozenset(leaf.token for leaf in _leaves(node) if not _is_literal(leaf))


def _arithmetic(node: Any, is_inner: bool = False) -> str:
    """Return a node as the Python arithmetic that it looks like, in brackets if `is_inner`."""
    if not (symbol := _symbol(node)):
        return _as_python(f"`{node.token}`") if node.kind.value == "name" else node.token
    parts = [_arithmetic(part, is_inner=True) for part in node.args]
    sign = {":": "*", "^": "**"}.get(symbol, symbol)
    text = f" {sign} ".join(parts) if len(parts) > 1 else sign + parts[0]
    return f"({text})" if is_inner else text


def _last_term(node: Any) -> Any:
    return _last_term(node.args[-1]) if _symbol(node) in ("+", "-") else node


def _misreadings_at(node: Any) -> Iterator[Misreading]:
    """Yield the misreadings of this node's own operator."""
    symbol, left, right = _symbol(node), node.args[0], node.args[-1]
    whole = f"For arithmetic write I({_arithmetic(node)})"
    if symbol in ("^", "**"):
        has_number = any(map(_is_literal, _leaves(left)))
        if _symbol(left) != "+" or has_number or not _is_literal(right):
            yield Misreading(f"a power there would only cross terms. {whole}")
    elif symbol in ("*", "/") and (_is_literal(left) or _is_literal(right)):
        yield Misreading(f"{symbol} joins terms there, and a number is none. {whole}")
    elif symbol == "/":
        yield Misreading(f"/ nests one term in another, and does not divide. {whole}", _names(node))
    elif symbol in (":", "*"):
        for name in sorted(_names(left) & _names(right)):
            cause = f"{name} crossed with itself is only {name}. For its square write I({name}**2)"
            yield Misreading(cause, frozenset([name]))
    elif symbol in ("+", "-") and not (_is_literal(right) and _arithmetic(right) in ("0", "1")):
        last = _arithmetic(_last_term(left)) if left is not right else "1"
        written = f"{symbol} {_arithmetic(right, is_inner=True)}"
        if last != "1":
            written = f"{last} {written}"
        if field := re.fullmatch(r"(\d+) - (\d+\.\d+)", written):  # as UK Biobank names columns
            yield Misreading(f"a number is no term. For a column write `{field[1]}-{field[2]}`")
        elif _is_literal(right):
            yield Misreading(f"a number is no term. For arithmetic write I({written})")
        elif symbol == "-" and (left is right or not set(right.to_terms()) & set(left.to_terms())):
            yield Misreading(
                f"- takes a term out, and {_arithmetic(right)} is not in. For a difference write "
                f"I({written}), and for a hyphen in a column's name write _"
            )


def _misreadings(tree: Any) -> Iterator[Misreading]:
    """Yield all misreadings, outermost first, so that the spelling offered is a whole term's."""
    waiting = [tree]
    while waiting:
        if _symbol(node := waiting.pop(0)):
            yield from _misreadings_at(node)
            waiting += node.args


def _too_large(text: str) -> VoxfcError:
    return VoxfcError(
        f"The formula '{text}' multiplies out to too many terms; the limit is {MAX_COLUMNS} "
        "coefficients. Write only the interactions that you need, or lower the power."
    )


def _count_terms(node: Any, text: str) -> int:
    """Return at most how many terms a node has, or raise `VoxfcError` if that is too many."""
    if not (symbol := _symbol(node)):
        return 1
    sizes = [_count_terms(part, text) for part in node.args]
    count = {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}.get(symbol, sum(sizes))
    if symbol in ("^", "**") and (power := getattr(node.args[-1], "token", "")).isdecimal():
        order = min(int(power), MAX_COLUMNS)
        if sizes[0] ** order > MAX_PRODUCTS:  # formulaic forms every one, in every order
            raise _too_large(text)
        count = sum(math.comb(sizes[0], k + 1) for k in range(order))
    if count > MAX_TERMS:
        raise _too_large(text)
    return count


def refuse_huge_matrix(text: str, terms: Any, levels: Mapping[str, int]) -> None:
    """Raise `VoxfcError` if terms that cross factors or splines would have far too many columns.

    Args:
        text: The formula as the user wrote it.
        terms: Formulaic's terms.
        levels: The number of levels of each factor.
    """

    def width(code: str) -> int:
        if factor := re.match(r"C\(\s*(\w+)", code):
            return levels.get(factor[1], 1)
        if code.startswith(("poly(", "bs(")):
            return max(map(int, re.findall(r"[,=]\s*(\d)\b", code)), default=3)
        return levels.get(code, 1)

    if sum(math.prod(width(f.expr) for f in term.factors) for term in terms) > 4 * MAX_TERMS:
        raise _too_large(text)


def words_in(factor: Any) -> list[str]:
    """Return the words in one of formulaic's factors that could name a column."""
    is_code = factor.eval_method.value == "python"
    return re.findall(r"\w+", factor.expr) if is_code else [factor.expr]


def variables_in(factor: Any, columns: Iterable[str]) -> list[str]:
    """Return those of these columns that one of formulaic's factors uses."""
    return [name for name in columns if name in words_in(factor)]


@dataclass
class ParsedFormula:
    """A formula, and the columns that it names, by how it uses them.

    Attributes:
        text: As the user wrote it.
        terms: Formulaic's terms.
        plain: The columns that are named bare.
        categorical: Those inside C().
        computed: Those inside any other transform, which must be numbers.
        misreadings: The parts that `refuse_misreadings` may refuse.
    """

    text: str
    terms: Any = None
    plain: set[str] = field(default_factory=set)
    categorical: set[str] = field(default_factory=set)
    computed: set[str] = field(default_factory=set)
    misreadings: list[Misreading] = field(default_factory=list)

    @property
    def variables(self) -> list[str]:
        """The names of all the columns that it uses, sorted."""
        return sorted(self.plain | self.categorical | self.computed)

    def uses(self, column: str) -> bool:
        """Return whether it uses this column, whose name is as `column_name` gives it."""
        return column in map(column_name, self.variables)

    def plus(self, column: str) -> "ParsedFormula":
        """Return the formula with a further term, for a column of numbers that it lacks."""
        terms = SimpleFormula([*self.terms, Term([Factor(column, eval_method="lookup")])])
        return replace(self, terms=terms, computed=self.computed | {column})

    def less(self, column: str) -> "ParsedFormula":
        """Return the formula without the terms that use this column of numbers.

        The column stays among the variables, so rows that lack it are still left out.
        """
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
        """Raise `VoxfcError` if a part of the formula would be misread.

        Args:
            factors: The columns that are categorical. Until they are known, only what would be
                misread for any columns is refused.
        """
        for found in self.misreadings:
            names = found.when_numeric
            is_numeric = factors is not None and not any(
                name in factors or name.startswith("C(") for name in names
            )
            if is_numeric or not names:
                raise VoxfcError(f"The formula '{self.text}' would be misread: {found.cause}.")


def parse_formula(text: str) -> ParsedFormula:
    """Parse a formula without evaluating anything, or raise `VoxfcError` if it cannot be used.

    >>> parse_formula("C(group) * log(age) + sex").variables
    ['age', 'group', 'sex']
    """
    parsed = ParsedFormula(text)
    if len(text) > 1000 or re.search(r"(\*\*|\^)[\s(]*\d\d", text):
        raise _refusal(text, f"it is over 1,000 characters or has a power above {MAX_ORDER}")
    try:
        written = with_powers(text.strip().removeprefix("~"))
        tree = DefaultFormulaParser().get_ast(written)
        _count_terms(tree, text)  # refuses a huge formula before formulaic multiplies it out
        parsed.misreadings = list(_misreadings(tree))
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
    """A walk over one factor's Python, which notes its columns and refuses all it does not know."""

    def __init__(self, parsed: ParsedFormula, code: str) -> None:
        self._parsed, self._code = parsed, code

    def run(self) -> None:
        """Add the factor's columns to the parsed formula, or raise `VoxfcError`."""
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
        hint = f"; write {known}" if known != self._code else ""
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
            case ast.BinOp(op=ast.Pow()) if ast.Name in map(type, ast.walk(node.left)):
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
                    self._option(option, LARGEST_OPTIONS.get(function, -1))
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
        """Accept only a literal number that is at most `most`."""
        match node:
            case ast.Constant(value=int() | float() as value) if value <= most:
                return
        raise self._refuse()

    def _coding(self, node: ast.expr) -> None:
        if not (isinstance(node, ast.Call) and ast.unparse(node.func) in CODINGS):
            raise self._refuse()
        if not all(isinstance(part, ast.Constant) for part in node.args + self._keywords(node)):
            raise self._refuse()
