"""The errors that users meet, and help with wording them."""

import difflib
import shlex
from collections import defaultdict
from collections.abc import Iterable


class VoxfcError(Exception):
    """Bad usage or input. The message names the file, the cause and the remedy."""

    exit_code = 2


class WorkFailed(VoxfcError):
    """Some of the work failed. What finished is kept, and a rerun does the rest."""

    exit_code = 1


def suggestion(word: str, known: Iterable[str]) -> str:
    """Return a sentence that offers the nearest known name, or lists some if none is near.

    >>> suggestion("diagnsis", ["age", "diagnosis"])
    "Did you mean 'diagnosis'?"
    """
    names = {name.casefold(): name for name in known}
    close = difflib.get_close_matches(word.casefold(), names, n=1, cutoff=0.55)
    return f"Did you mean '{names[close[0]]}'?" if close else f"Known: {some(names.values(), 12)}."


def some(items: Iterable[object], most: int = 8) -> str:
    """Return the first `most` items joined by commas, with a count of any others.

    >>> some(range(5), 2)
    '0, 1 and 3 more'
    """
    texts = [str(item) for item in items]
    return ", ".join(texts[:most]) + (f" and {len(texts) - most:,} more" if texts[most:] else "")


def listed(names: list[str]) -> str:
    """Join names as a sentence does: "a", "a and b", or "a, b and c"."""
    return f"{', '.join(names[:-1])} and {names[-1]}" if len(names) > 1 else names[0]


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, which is made plural if need be.

    >>> counted(1, "scan"), counted(1200, "pair")
    ('1 scan', '1,200 pairs')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def gathered(warnings: Iterable[tuple[str, str]]) -> list[str]:
    """Turn (name, warning) pairs into one line for each warning, with the names it concerns.

    >>> gathered([("a", "is short"), ("b", "is short")])
    ['a, b: is short.']
    """
    concerned = defaultdict(list)
    for name, text in warnings:
        concerned[text].append(name)
    return [f"{some(names, 4)}: {text}." for text, names in concerned.items()]


def command(*words: object) -> str:
    """Return a voxfc command, quoted so that it can be pasted into a shell."""
    return shlex.join(["voxfc", *map(str, words)])
