"""Work in threads, and what is shown of long work."""

import itertools
import threading

import pytest

from voxfc_cli import messages
from voxfc_cli.parallel import in_threads


def test_a_log_says_how_much_time_is_left(monkeypatch, capsys):
    monkeypatch.setattr(messages.time, "monotonic", itertools.count(0, 10).__next__)
    assert list(messages.progress(range(20), 20, "work")) == list(range(20))
    lines = capsys.readouterr().err.splitlines()
    assert lines[0] == "work: 2 of 20, about 3 min left"
    assert lines[-1] == "work: 18 of 20, about 20 s left"


def test_threads_keep_the_order_and_stop_soon_after_an_error():
    started, second_is_done = [], threading.Event()

    def work(k):
        started.append(k)
        if k == 0:
            assert second_is_done.wait(60)
        second_is_done.set()
        return 1 / (k - 3)

    results = in_threads(work, range(100), 2, "work")
    assert list(itertools.islice(results, 3)) == [-1 / 3, -1 / 2, -1]
    with pytest.raises(ZeroDivisionError):
        next(results)
    assert len(started) < 10
