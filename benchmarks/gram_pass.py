"""A command's CPU time in Gram passes: ZᵀZ, in double precision, of every region of every scan.

A shared machine's speed drifts within a minute, so the pass is timed while the command runs: on
its core, every two seconds, on one scan that is already in memory.
"""

import os
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from threadpoolctl import threadpool_limits

from benchmarks.measure import voxfc
from tests.helpers import read_regions
from voxfc_cli.run.artifacts import read_header
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.scans import ScanHeader


def series_of(cohort, scan):
    regions = read_regions(cohort.run.scan_file(scan.name), list(cohort.names))[0]
    return [values.astype(float) for _, values in regions.values()]


def gram_seconds(series):
    """The CPU time of one scan's pass. BLAS must be limited to this thread."""
    started = time.thread_time()
    for z in series:
        z @ z.T
    return time.thread_time() - started


def _probe(series, ended):
    os.sched_setaffinity(threading.get_native_id(), {min(os.sched_getaffinity(0))})
    seconds = []
    while not seconds or not ended.wait(2):
        seconds.append(gram_seconds(series))
    return seconds


def in_passes(command, run, *flags):
    """The cost of a command with one job, less the probe's time, and its CPU time in passes."""
    cohort, ended = Cohort.open(run), threading.Event()
    paths = [cohort.run.scan_file(scan.name) for scan in cohort.manifest.scans]
    series = series_of(cohort, cohort.manifest.scans[0])
    # A censored scan's pass is shorter. Each scan has the same voxels.
    lengths = [len(read_header(path, ScanHeader).volumes) for path in paths]
    with threadpool_limits(1), ThreadPoolExecutor(1) as pool:
        probe = pool.submit(_probe, series, ended)
        try:
            cost = voxfc(command, run, *flags, "--jobs=1", cores=1)
        finally:
            ended.set()
    # The harmonic mean is the speed at which the command worked, on average over time.
    one_pass = statistics.harmonic_mean(probe.result()) * sum(lengths) / lengths[0]
    return replace(cost, seconds=cost.seconds - sum(probe.result())), cost.cpu_seconds / one_pass
