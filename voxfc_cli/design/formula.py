"""Where formula notation means something else than the arithmetic that it looks like.

How large a formula would grow, worked out before formulaic multiplies it out.

Parsing a formula, and refusing all but a few transforms, since formulaic evaluates Python.
"""

import ast
import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from formulaic import Formula, SimpleFormula
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import Factor, Term

from voxfc_cli.errors import VoxfcError
from voxfc_cli.inputs.tables import column_name

QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
EXPONENT = r"\s*(?:\*\*|\^)\s*(-?[\d.]+|\(\s*-?[\d./\s]+\))(?![\w.])"


@dataclass(frozen=True)
class Misreading:
    """A part of a formula to refuse, if all of `when_numeric` are numbers."""

    cause: str
    when_numeric: frozenset[str] = frozenset()


def _pieces(text: str) -> Iterator[str]:
    """Names, whole calls and braces, and each character between them."""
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
    """One name or call, as it is written inside I()."""
    if piece.startswith("`"):
        return re.sub(r"[\s-]+", "_", piece[1:-1].strip())
    return f"({piece[1:-1]})" if piece.startswith("{") else piece


def with_powers(text: str) -> str:
    """The formula with the power of one column as a power. In formulaic it is that column.

    >>> with_powers("age^2 + log(iq)**2:sex + I(x^3) + (a + b)^2")
    'I(age**2) + I(log(iq)**2):sex + I(x**3) + (a + b)^2'
    """
    pieces = [
        re.sub(rf"({QUOTED})|\^", lambda found: found[1] or "**", piece) if piece[1:] else piece
        for piece in _pieces(text)
    ]
    done = ""
    while pieces:
        piece = pieces.pop(0)
        rest, opened = "".join(pieces), re.search(r"\(\s*$", done)
        power = re.match(EXPONENT, rest)
        if not power and opened and (power := re.match(r"\s*\)" + EXPONENT, rest)):
            before = done[: opened.start()]
        else:
            before = done
        if power and re.search(r"[^\W\d]", piece):
            done = f"{before}I({_as_python(piece)}**{power[1]})"
            pieces = list(_pieces(rest[power.end() :]))[:-1]
        else:
            done += piece
    return done


def _symbol(node: Any) -> str:
    return node.operator.symbol if hasattr(node, "operator") else ""


def _leaves(node: Any) -> list[Any]:
    return [leaf for part in node.args for leaf in _leaves(part)] if _symbol(node) else [node]


def _is_literal(node: Any) -> bool:
    return all(leaf.kind.value == "value" for leaf in _leaves(node))


def _names(node: Any) -> frozenset[str]:
    return frozenset(leaf.token for leaf in _leaves(node) if not _is_literal(leaf))


def _arithmetic(node: Any, is_inner: bool = False) -> str:
    if not (symbol := _symbol(node)):
        return _as_python(f"`{node.token}`") if node.kind.value == "name" else node.token
    parts = [_arithmetic(part, is_inner=True) for part in node.args]
    sign = {":": "*", "^": "**"}.get(symbol, symbol)
    text = f" {sign} ".join(parts) if parts[1:] else sign + parts[0]
    return f"({text})" if is_inner else text


def _last_term(node: Any) -> Any:
    return _last_term(node.args[-1]) if _symbol(node) in ("+", "-") else node


def _of_one_node(node: Any) -> Iterator[Misreading]:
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
        written = f"{last} " * (last != "1") + f"{symbol} {_arithmetic(right, True)}"
        if _is_literal(right):
            yield Misreading(f"a number is no term. For arithmetic write I({written})")
        elif symbol == "-" and (left is right or not set(right.to_terms()) & set(left.to_terms())):
            yield Misreading(
                f"- takes a term out, and {_arithmetic(right)} is not in. For a difference write "
                f"I({written}), and for a hyphen in a column's name write _"
            )


def misreadings(text: str) -> list[Misreading]:
    """The outermost first, so that the spelling offered is that of a whole term."""
    waiting: list[Any] = [DefaultFormulaParser().get_ast(text)]
    found: list[Misreading] = []
    while waiting:
        if _symbol(node := waiting.pop(0)):
            found += _of_one_node(node)
            waiting += node.args
    return found


MAX_COLUMNS = 100
# The counts here are upper bounds, so these are far above what MAX_COLUMNS could need.
MAX_TERMS = 1000
MAX_PRODUCTS = 100_000


def _too_large(text: str) -> VoxfcError:
    return VoxfcError(
        f"The formula '{text}' multiplies out to too many terms; the limit is {MAX_COLUMNS} "
        "coefficients. Write only the interactions that you need, or lower the power."
    )


def _terms(node: Any, text: str) -> int:
    """At most how many terms a part of a formula has."""
    if not hasattr(node, "operator"):
        return 1
    sizes, symbol = [_terms(part, text) for part in node.args], node.operator.symbol
    count = {":": math.prod(sizes), "*": math.prod(sizes) + sum(sizes)}.get(symbol, sum(sizes))
    if symbol in ("^", "**") and (power := getattr(node.args[-1], "token", "")).isdecimal():
        order = min(int(power), MAX_COLUMNS)
        if sizes[0] ** order > MAX_PRODUCTS:  # formulaic forms every one, in every order
            raise _too_large(text)
        count = sum(math.comb(sizes[0], k + 1) for k in range(order))
    if count > MAX_TERMS:
        raise _too_large(text)
    return count


def refuse_huge_formula(text: str, written: str) -> None:
    """`text` is the user's, and `written` is what formulaic will get."""
    _terms(DefaultFormulaParser().get_ast(written), text)


def refuse_huge_matrix(text: str, terms: Any, levels: Mapping[str, int]) -> None:
    """Few terms can still have many columns, where they cross factors or splines."""

    def width(code: str) -> int:
        if factor := re.match(r"C\(\s*(\w+)", code):
            return levels.get(factor[1], 1)
        if code.startswith(("poly(", "bs(")):
            return max(map(int, re.findall(r"[,=]\s*(\d)\b", code)), default=3)
        return levels.get(code, 1)

    if sum(math.prod(width(f.expr) for f in term.factors) for term in terms) > 4 * MAX_TERMS:
        raise _too_large(text)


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
