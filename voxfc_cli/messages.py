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


def progress(items: Iterable[Item], total: int, label: str) -> Iterator[Item]:
    """Pass items through, showing a bar on a terminal and an occasional line in a log."""
    if total > 1 and sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import track

        yield from track(items, label, total, console=Console(stderr=True), transient=True)
        return
    last = time.monotonic()
    for done, item in enumerate(items, 1):
        if time.monotonic() - last > LOG_INTERVAL_SECONDS:
            say(f"{label}: {done:,} of {total:,}")
            last = time.monotonic()
        yield item
