"""Running independent tasks in worker processes, each with one BLAS thread."""

import ctypes
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from voxfc_cli.errors import WorkFailed
from voxfc_cli.messages import progress

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

LONGEST_WAIT_SECONDS = 60
Result = TypeVar("Result")
# Slurm, SGE, Torque, PBS Pro and LSF
ALLOCATIONS = ("SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NUM_PPN", "NCPUS", "LSB_DJOB_NUMPROC")


def default_jobs() -> int:
    """The CPUs that this process may use: affinity, cgroup quota and the scheduler's allocation."""
    from joblib import cpu_count

    granted = [os.environ.get(name, "") for name in ALLOCATIONS]
    if not granted[0]:
        granted[0] = os.environ.get("SLURM_CPUS_ON_NODE", "")
    return max(1, min([cpu_count(), *(int(text) for text in granted if text.isdecimal())]))


def keep_freed_memory() -> None:
    """Have glibc reuse the memory of large temporaries, instead of mapping it afresh each time."""
    trim_threshold, mmap_threshold = -1, -3
    with suppress(OSError, AttributeError):  # another C library, which needs no such hint
        library = ctypes.CDLL("libc.so.6")
        library.mallopt(mmap_threshold, 32 << 20)
        library.mallopt(trim_threshold, 256 << 20)


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and stop if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    keep_freed_memory()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def run_tasks(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    jobs: int | None,
    label: str,
    uses_scipy: bool = True,
) -> Iterator[Result]:
    """Yield function(*task) for each task, in order, showing progress."""
    workers = min(jobs or default_jobs(), len(tasks)) if len(tasks) > 1 else 1
    if workers > 1:
        return progress(_in_workers(function, tasks, workers), len(tasks), label)
    return progress(_here(function, tasks, uses_scipy), len(tasks), label)


@contextmanager
def one_blas_thread(uses_scipy: bool = True) -> Iterator[None]:
    """A limit reaches only the libraries that are loaded, and scipy has a BLAS of its own."""
    from threadpoolctl import threadpool_limits

    if uses_scipy:
        import scipy.linalg  # noqa: F401
    with threadpool_limits(1):
        yield


def _here(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], uses_scipy: bool
) -> Iterator[Result]:
    with one_blas_thread(uses_scipy) if tasks else nullcontext():
        for task in tasks:
            yield function(*task)


def _within(folder: str, function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    """Workers outlive a call, and the caller may have changed its folder since they started."""
    os.chdir(folder)
    return function(*task)


@contextmanager
def _safe_path() -> Iterator[None]:
    """Workers start as `python -m`, where a signal.py in the folder would shadow Python's own."""
    is_ours = "PYTHONSAFEPATH" not in os.environ
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    try:
        yield
    finally:
        if is_ours:
            os.environ.pop("PYTHONSAFEPATH", None)


def _in_workers(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]], workers: int
) -> Iterator[Result]:
    from joblib import Parallel, delayed, parallel_config
    from joblib.externals.loky.process_executor import TerminatedWorkerError

    warnings.filterwarnings("ignore", module="joblib")  # it remarks on tasks left after an error
    with parallel_config(
        "loky", inner_max_num_threads=1, initializer=_start_worker, initargs=(os.getpid(),)
    ):
        pool = Parallel(workers, return_as="generator", batch_size=1, max_nbytes=None)
    try:
        folder = os.getcwd()
        with _safe_path():
            yield from pool(delayed(_within)(folder, function, task) for task in tasks)
    except TerminatedWorkerError as error:
        raise WorkFailed(
            "A worker process was killed, most often for want of memory. Run the same command "
            "again with fewer --jobs or more memory; finished work is kept."
        ) from error


def _send_result(function: Callable[[], object], sink: "Connection", parent: int) -> None:
    _start_worker(parent)
    with suppress(Exception):  # met again, and explained, when the caller does the work itself
        sink.send(function())


@contextmanager
def ahead(
    function: Callable[[], Result], jobs: int | None
) -> Iterator[Callable[[], Result | None]]:
    """Start work that writes nothing, and yield what waits for its result.

    It runs in a fork, which saves a second of imports. With no CPU to spare, where forks are not
    safe, or if it fails, the result is None and the work is the caller's to do.
    """
    import multiprocessing

    is_free = sys.platform == "linux" and not multiprocessing.current_process().daemon
    if not is_free or (jobs or default_jobs()) < 2:
        yield lambda: None
        return
    context = multiprocessing.get_context("fork")
    source, sink = context.Pipe(duplex=False)
    process = context.Process(target=_send_result, args=(function, sink, os.getpid()))
    with sink, suppress(OSError), warnings.catch_warnings(action="ignore"):
        process.start()

    def result() -> Result | None:
        with suppress(EOFError, OSError):
            # A fork can inherit a lock that another thread held, so it is not waited on for ever.
            return source.recv() if source.poll(LONGEST_WAIT_SECONDS) else None
        return None

    try:
        yield result
    finally:
        source.close()
        if process.pid:
            process.kill()
            process.join()
