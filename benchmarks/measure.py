"""Timing a command with the memory of all its processes, and timing a function."""

import os
import subprocess
import sys
import tempfile
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

import psutil


@dataclass
class Cost:
    seconds: float
    cpu_seconds: float  # of the command and its workers
    gigabytes: float  # the peak of the resident memory, summed over the command and its workers
    log: str

    def __str__(self):
        return f"{self.seconds:.1f} s, {self.gigabytes:.2f} GB"


def _watch(pid, ended, sizes):
    while not ended.wait(0.2):
        with suppress(psutil.Error):
            family = [process := psutil.Process(pid), *process.children(recursive=True)]
            sizes.append(sum(member.memory_info().rss for member in family))


def python(*words, cores=2):
    """Run Python as a whole process on this many cores."""
    allowed, ended, sizes = sorted(os.sched_getaffinity(0))[:cores], threading.Event(), [0]
    with tempfile.TemporaryFile("w+") as log:
        started = time.perf_counter()
        process = subprocess.Popen([sys.executable, *map(str, words)], stdout=log, stderr=log)
        os.sched_setaffinity(process.pid, allowed)
        threading.Thread(target=_watch, args=(process.pid, ended, sizes)).start()
        try:
            _, status, usage = os.wait4(process.pid, 0)
        finally:
            ended.set()
        seconds, process.returncode = time.perf_counter() - started, status
        log.seek(0)
        text = log.read()
    if status:
        sys.exit(text)
    return Cost(seconds, usage.ru_utime + usage.ru_stime, max(sizes) / 1e9, text)


def voxfc(*words, cores=2):
    return python("-m", "voxfc_cli", *words, cores=cores)


def median(costs):
    return sorted(costs, key=lambda cost: cost.seconds)[len(costs) // 2]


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
