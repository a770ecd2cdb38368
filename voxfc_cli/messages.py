"""Messages and progress, on standard error."""

import re
import sys
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

Item = TypeVar("Item")
LOG_INTERVAL_SECONDS = 15
_given: ContextVar[set[str] | None] = ContextVar("warnings given", default=None)


def printable(text: str) -> str:
    """Return text with "?" for each control character that a terminal would act on."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str) -> None:
    """Print a message on standard error."""
    print(printable(text), file=sys.stderr, flush=True)


def warn(text: str) -> None:
    """Print a warning, unless it has been given already within `each_warning_once`."""
    if (given := _given.get()) is not None:
        if text in given:
            return
        given.add(text)
    say(f"Warning: {text}")


@contextmanager
def each_warning_once() -> Iterator[None]:
    """Drop repeated warnings within the block, since stages in a row find the same things."""
    token = _given.set(set())
    try:
        yield
    finally:
        _given.reset(token)


def describe_time(seconds: float) -> str:
    """Round a duration to what is worth saying of an estimate.

    >>> describe_time(12), describe_time(200), describe_time(9000)
    ('12 s', '3 min', '2.5 h')
    """
    if seconds < 90:
        return f"{max(seconds, 1):.0f} s"
    return f"{seconds / 60:.0f} min" if seconds < 5400 else f"{seconds / 3600:.1f} h"


def progress(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """Pass items through, showing the time left in a terminal's bar or in a log's odd line."""
    if total > 1 and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        yield from track(items, label, total, console=Console(stderr=True), transient=True)
        return
    started = last = time.monotonic()
    for done, item in enumerate(items, 1):
        if done < total and (now := time.monotonic()) - last > LOG_INTERVAL_SECONDS:
            left = describe_time((now - started) * (total - done) / done)
            say(f"{label}: {done:,} of {total:,}, about {left} left")
            last = now
        yield item
