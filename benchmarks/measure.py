"""Timing a command with the memory of all its processes, and timing a function."""

import subprocess
import sys
import tempfile
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass
class Cost:
    seconds: float
    gigabytes: float  # the peak of the resident memory, summed over the command and its workers
    log: str

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def python(*words, cores=2):
    """Run Python as a whole process on this many cores."""
    allowed = psutil.Process().cpu_affinity()[:cores]
    with tempfile.TemporaryFile("w+") as log:
        started, peak = time.perf_counter(), 0
        process = psutil.Popen(
            [sys.executable, *map(str, words)],
            stdout=log,
            stderr=log,
            preexec_fn=lambda: psutil.Process().cpu_affinity(allowed),
        )
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
            with suppress(psutil.TimeoutExpired, subprocess.TimeoutExpired):
                process.wait(0.1)
        seconds = time.perf_counter() - started
        log.seek(0)
        text = log.read()
    if process.returncode:
        sys.exit(text)
    return Cost(seconds, peak / 1e9, text)


def voxfc(*words, cores=2):
    return python("-m", "voxfc_cli", *words, cores=cores)


def timed(function, *arguments, repeats=1):
    """The median time of some calls, and the last result."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = function(*arguments)
        times.append(time.perf_counter() - started)
    return sorted(times)[repeats // 2], result


def row(work, measured):
    print(f"| {work} | {measured} |", flush=True)
