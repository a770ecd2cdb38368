"""Values of a covariate that may not mean what they would be taken for.

These are codes for a missing answer, values far from all the rest, numbers that stand for
categories, and levels that stand for numbers or for each other. Nothing here changes a value.
"""

import difflib
import math
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import combinations

from voxfc_cli.errors import counted, some
from voxfc_cli.inputs.sources import repeats
from voxfc_cli.inputs.tables import fold, is_number

CATEGORY_NAMES = r"(^|_)(dx|diagnosis|group|site|scanner|cent(er|re)|race|ethnicity|arm)(_|$)"
MAX_CODE = 6  # the most values that a column of codes is expected to have

# Codes for a missing answer. A measurement is seldom one of the long ones by chance.
LONG_CODES = {555, 666, 777, 888, 997, 998, 999, 7777, 8888, 9998, 9999, 99999}
LONG_CODES |= {-99, -777, -888, -999, -121, -313, -818, -906}  # the last four are UK Biobank's
SHORT_CODES = {77, 88, 99, -77, -88}
NEGATIVE_CODES = {-1, -3, -7, -9, -10}  # these count only in a column with no other negative value
NO_ANSWER = re.compile(
    r"(do not|don['’]?t) know|(prefer not|declined?|refused?) to (answer|say)|refused|unknown"
)
RANGE = re.compile(r"[\d.,]+ ?([-–—]|to) ?[\d.,]+( ?[a-z]+)?|[\d.,]+ ?\+|[<>≤≥]=? ?[\d.,]+")

# A gap is the distance from a value to the rest of its column, in ranges of that rest.
LONG_CODE_GAP = 0.1
SHORT_CODE_GAP = 0.5
WILD_GAP = 3  # if the value also stands apart on a log scale, as a long tail's values do not
CERTAIN_GAP = 20
FEWEST_OTHERS = 8  # rows, for their range to say what is usual
FEW_SHARE = 0.1  # of the rows
RARE_ZERO = 0.02  # of the rows. Commoner zeros are taken as real, as those of a dose are.
MOST_NEGATIVE = 0.25  # rows with a negative code, for each row with a count
MOST_PILES = 3  # the distinct codes that a column may have at one end
PILE = 4  # times as many rows as a measurement would have


def look_like_categories(name: str, distinct: list[float], people: int) -> bool:
    """Return whether a column's sorted, distinct numbers seem to stand for categories."""
    if len(distinct) < 2 or distinct in ([0, 1], [-1, 1]) or any(v % 1 for v in distinct):
        return False
    if len(distinct) <= MAX_CODE and distinct == [*range(1, len(distinct) + 1)]:
        return True
    are_digits = len(distinct) <= MAX_CODE and max(map(abs, distinct)) < 10
    return people > len(distinct) and (are_digits or bool(re.search(CATEGORY_NAMES, name)))


def _lies_outside(value: float, others: Collection[float], gap: float) -> bool:
    """Return whether a value is outside the range of the others, by over `gap` times that range."""
    low, high = min(others), max(others)
    return max(value - high, low - value) > gap * (high - low)


def _is_piled_up(value: float, counts: Counter[float]) -> bool:
    """Return whether far more rows have this value than have any of the ten nearest."""
    nearest = sorted(counts.keys() - LONG_CODES, key=lambda other: abs(other - value))[:10]
    return counts[value] >= PILE * max(counts[other] for other in nearest)


def _negative_codes(counts: Counter[float]) -> set[float]:
    """Return a column's negative values if they seem to be codes, and not the end of its scale.

    They are then well below the rest, or are a few beneath a floor, such as the 0 of a count.
    """
    values = counts.keys() - LONG_CODES
    negative = {value for value in values if value < 0}
    rest = values - negative
    if not negative or not negative <= NEGATIVE_CODES or len(rest) < 2:
        return set()
    rows = sum(counts[value] for value in rest)
    is_few = sum(counts[value] for value in negative) <= MOST_NEGATIVE * rows
    if min(rest) == 0 and (negative == {-1} or not is_few):  # as on a scale of change
        return set()
    has_floor = negative != {-1} and counts[min(rest)] >= max(PILE, rows / len(rest))
    return negative if has_floor or _lies_outside(min(negative), rest, SHORT_CODE_GAP) else set()


def missing_codes(counts: Counter[float]) -> set[float]:
    """Return the usual codes for a missing answer that stand apart from the rest of a column.

    `counts` has the number of rows with each value.

    >>> sorted(missing_codes(Counter([-3, 6, 7, 8, 9, 777])))
    [-3, 777]
    >>> missing_codes(Counter([77, 85, 99, 104, 120]))
    set()
    """
    others = counts.keys() - LONG_CODES
    if not others:
        return set()
    codes = _negative_codes(counts) | {
        value
        for value in counts.keys() & LONG_CODES
        if _lies_outside(value, others, LONG_CODE_GAP) or _is_piled_up(value, counts)
    }
    short = others & SHORT_CODES
    if 0 < counts[0] <= RARE_ZERO * counts.total():
        short.add(0)
    others -= codes | short
    if len(others) > 1:
        middle = (min(others) + max(others)) / 2
        for value in sorted(short, key=lambda value: abs(value - middle)):
            if _lies_outside(value, others, SHORT_CODE_GAP):
                codes.add(value)
            else:
                others.add(value)
    return codes


def _stands_apart(value: float, others: list[float]) -> bool:
    """Return whether a value is far above the sorted values of the other rows.

    Positive values may have a long tail, as counts and concentrations do. Unless the gap is beyond
    doubt, it must then show on a log scale too, among enough values that are not zero.
    """
    if others[0] == others[-1]:
        return False
    gap = (value - others[-1]) / (others[-1] - others[0])
    if gap <= WILD_GAP or gap > CERTAIN_GAP or others[0] < 0:
        return gap > WILD_GAP
    positive = [other for other in others if other]
    if len(positive) < FEWEST_OTHERS or len(set(positive)) < 3:
        return False
    return value / positive[-1] > positive[-1] / positive[0]


def wild_values(counts: Counter[float]) -> set[float]:
    """Return the values at either end of a column that lie far from all the rest.

    They are those of a few rows, or a few values that many rows share, as codes are. A second group
    of measurements, such as the ages of older people, is neither. `counts` has the number of rows
    with each value.

    >>> wild_values(Counter([21, 25, 30, 34, 38, 45, 52, 60, 1985]))
    {1985}
    """
    wild: set[float] = set()
    few = max(2, FEW_SHARE * counts.total())
    for sign in (1, -1, 1):  # a wild value at one end widens the range for the other end
        ranked = sorted(sign * value for value in counts.elements() if value not in wild)
        for k in range(max(FEWEST_OTHERS, len(ranked) // 2 + 1), len(ranked)):
            if ranked[k] - ranked[k - 1] <= WILD_GAP * (ranked[k - 1] - ranked[0]):
                continue
            beyond, rows = {sign * value for value in ranked[k:]}, len(ranked) - k
            are_piles = len(beyond) <= min(MOST_PILES, rows / 3) and 0 not in beyond
            if (rows <= few or are_piles) and _stands_apart(ranked[k], ranked[:k]):
                wild |= beyond
                break
    return wild


def _held_by(shown: Mapping[object, str], values: Mapping[str, Collection[object]]) -> str:
    """List some values, each as `shown` has it, with the observations that hold it."""
    return some(
        (
            f"{text} ({some((owner for owner, own in values.items() if value in own), 5)})"
            for value, text in shown.items()
        ),
        4,
    )


def number_warnings(where: str, values: Mapping[str, list[float]]) -> list[str]:
    """Warn of codes for a missing answer and of wild values, and name who has them.

    Args:
        where: The table and the column, with which each warning begins.
        values: Each observation's values, one for each scan.
    """
    counts = Counter(value for own in values.values() for value in set(own))
    codes = missing_codes(counts)
    wild = wild_values(Counter({v: n for v, n in counts.items() if v not in codes}))
    rest, warnings = counts.keys() - codes - wild, []
    for odd, advice in (
        (codes, "Studies write a missing answer so. If that is meant, empty those cells"),
        (wild, "If that is a mistake or means missing, correct or empty those cells"),
    ):
        if odd:
            held = _held_by({value: f"{value:.10g}" for value in sorted(odd)}, values)
            warnings.append(
                f"{where} holds {held}, and otherwise {min(rest):g} to {max(rest):g}. {advice}: "
                "as they are, they count as measurements."
            )
    return warnings


def _whole_number(level: str) -> float:
    """Return the value of a level that is a whole number, and NaN for any other."""
    return float(level) if re.fullmatch(r"-?[0-9]+(\.0+)?", level) else math.nan


def padded_level_warnings(where: str, levels: Iterable[str]) -> list[str]:
    """Warn of levels that are one number written in two ways, such as 1 and 01."""
    numbers = {level: _whole_number(level) for level in sorted(set(levels))}
    return [
        f"{where} has {some(map(repr, same))}, which are taken as different levels. If they mean "
        "the same, write them alike."
        for same in repeats({k: v for k, v in numbers.items() if not math.isnan(v)})
    ][:3]


def _pairs(levels: Iterable[str]) -> Iterable[tuple[str, str]]:
    return combinations(sorted(set(levels), key=fold)[:50], 2)


def initial_and_word(levels: Iterable[str]) -> tuple[str, str] | None:
    """Return a level that is a letter and one that begins with it, such as M and Male, or None."""
    for a, b in _pairs(levels):
        if a.isalpha() and len(a) == 1 and len(b) > 2 and fold(b[0]) == fold(a):
            return a, b
    return None


def level_warnings(where: str, values: Mapping[str, str]) -> list[str]:
    """Warn of levels that are spelled nearly alike, or that stand for a missing answer.

    Args:
        where: The table and the column, with which each warning begins.
        values: Each observation's level.
    """
    found = sorted(set(values.values()))
    warnings = [
        f"{where} has both '{a}' and '{b}'. If they mean the same, spell them alike."
        for a, b in _pairs(found)
        if not re.search(r"\d", a + b) and difflib.SequenceMatcher(None, a, b).ratio() > 0.82
    ]
    numbers = [_whole_number(level) for level in values.values()]
    codes = missing_codes(Counter(value for value in numbers if not math.isnan(value))) - {0}
    if odd := [k for k in found if _whole_number(k) in codes or NO_ANSWER.fullmatch(fold(k))]:
        held = _held_by({k: repr(k) for k in odd}, {owner: [k] for owner, k in values.items()})
        warnings.append(
            f"{where} holds {held}. Studies write a missing answer so. If that is meant, empty "
            "those cells: as they are, they count as a group."
        )
    return warnings + padded_level_warnings(where, found)


def quantity_warnings(where: str, name: str, levels: Iterable[str]) -> list[str]:
    """Warn if a column that is taken as a factor seems to hold quantities, as ranges of age do."""
    found = sorted(set(levels))
    quantities = [level for level in found if is_number(level) or RANGE.fullmatch(fold(level))]
    with_units = [level for level in found if level[0].isdecimal()]
    if not quantities and len(with_units) <= MAX_CODE:
        return []
    return [
        f"{where} has {some(map(repr, quantities or with_units), 4)}, but is mostly not plain "
        f"numbers. So it is taken as a factor with {counted(len(found), 'level')} in no order, and "
        f"gets no slope. Write C({name}) if that is meant, or else one number in each cell."
    ]
