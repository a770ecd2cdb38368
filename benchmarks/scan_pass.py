"""The CPU time of summarising a run's first scans at the three standard distances.

It includes reading the voxels, building the stencil and writing the summaries. The Gram pass that
it is set against, ZᵀZ of every region in double precision, is timed on scans already in memory.
"""

import shutil
import sys
import time
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks.gram_pass import gram_seconds, series_of
from voxfc_cli.parallel import keep_freed_memory
from voxfc_cli.run.cohort import Cohort
from voxfc_cli.run.state import RunState
from voxfc_cli.run.summaries import read_scan_statistics
from voxfc_cli.settings import CovarianceSettings, RegressSettings


def main(run, count):
    keep_freed_memory()
    cohort = Cohort.open(run)
    scans = cohort.manifest.scans[:count]
    cohort = replace(cohort, manifest=replace(cohort.manifest, scans=scans))
    selection = RunState(cohort, CovarianceSettings()).select(RegressSettings(formula="1"))
    shutil.rmtree(run / "summaries", ignore_errors=True)
    with threadpool_limits(1):
        started = time.process_time()
        read_scan_statistics(selection, {scan.name: k for k, scan in enumerate(scans)}, [6.0], 1)
        each = (time.process_time() - started) / len(scans)
        gram = sorted(gram_seconds(series_of(cohort, scan)) for scan in scans[:9])[4]
    print(f"{each * 1e3:.0f} ms a scan: {each / gram:.1f} Gram passes of {gram * 1e3:.0f} ms")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]))
