"""How large a formula would grow, worked out before formulaic multiplies it out."""

import math
import re
from collections.abc import Mapping
from typing import Any

from formulaic.parser import DefaultFormulaParser

from voxfc_cli.errors import VoxfcError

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
