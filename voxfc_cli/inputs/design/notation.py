"""Where formula notation means something else than the arithmetic that it looks like."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from formulaic.parser import DefaultFormulaParser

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
