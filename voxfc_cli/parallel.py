"""Running independent tasks in worker processes or threads, each with one BLAS thread."""

import ctypes
import os
import random
import signal
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any, TypeVar

from voxfc_cli.errors import WorkFailed
from voxfc_cli.messages import progress

if TYPE_CHECKING:
    from multiprocessing.connection import Connection

LONGEST_WAIT_SECONDS = 60
Item = TypeVar("Item")
Result = TypeVar("Result")
# Where Slurm, SGE, Torque, PBS Pro and LSF say how many CPUs a job has
ALLOCATIONS = ("SLURM_CPUS_PER_TASK", "NSLOTS", "PBS_NUM_PPN", "NCPUS", "LSB_DJOB_NUMPROC")


def run_tasks(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    jobs: int | None,
    label: str,
) -> Iterator[Result]:
    """Yield `function(*task)` for each task, in order, showing progress.

    Args:
        function: The work of one task.
        tasks: The arguments of each call.
        jobs: The most workers to use, by default `default_jobs()`. With 1, this process does it.
        label: The name of the work in the progress display.

    Raises:
        WorkFailed: If a worker is killed.
    """
    workers = _count_workers(jobs, len(tasks))
    if workers > 1:
        return progress(_in_workers(function, tasks, workers), len(tasks), label)
    return progress(_in_this_process(function, tasks), len(tasks), label)


def in_threads(
    function: Callable[[Item], Result], items: Sequence[Item], jobs: int | None, label: str
) -> Iterator[Result]:
    """Yield `function(item)` for each item, in order, showing progress under `label`.

    This is for work in numpy or Arrow, which runs outside Python's lock. Threads start at once and
    share their data. Only a few results are made ahead of the caller, so they may be large. The
    caller limits BLAS, with `one_blas_thread`.
    """
    threads = _count_workers(jobs, len(items))
    results = _ahead(function, items, threads) if threads > 1 else map(function, items)
    return progress(results, len(items), label)


def _count_workers(jobs: int | None, n_tasks: int) -> int:
    """Return how many workers to use. For one task the CPUs are not counted, to save an import."""
    if n_tasks <= 1:
        return 1
    return min(jobs or default_jobs(), n_tasks)


def _ahead(
    function: Callable[[Item], Result], items: Sequence[Item], threads: int
) -> Iterator[Result]:
    pool, waiting = ThreadPoolExecutor(threads), deque[Future[Result]]()
    try:
        for item in items:
            waiting.append(pool.submit(function, item))
            if len(waiting) > 2 * threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def shuffled(items: Iterable[Item]) -> list[Item]:
    """Return the items in an order that no other process has.

    Shards that fill one cache at the same time then share its tasks, if each task first looks
    whether it has been done.
    """
    order = list(items)
    random.SystemRandom().shuffle(order)
    return order


@contextmanager
def in_background(
    function: Callable[[], Result], jobs: int | None
) -> Iterator[Callable[[], Result | None]]:
    """Start work that writes nothing, and yield a function that waits for its result.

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


def default_jobs() -> int:
    """Return how many CPUs affinity, the cgroup's quota and a scheduler grant this process."""
    from joblib import cpu_count

    granted = [os.environ.get(name, "") for name in ALLOCATIONS]
    if not os.environ.get("SLURM_CPUS_PER_TASK"):
        granted.append(os.environ.get("SLURM_CPUS_ON_NODE", ""))
    return max(1, min([cpu_count(), *(int(text) for text in granted if text.isdecimal())]))


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block.

    A limit reaches only the libraries that are loaded, and scipy has a BLAS of its own, so scipy
    is imported first.
    """
    import scipy.linalg  # noqa: F401
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1):
        yield


def keep_freed_memory() -> None:
    """Have glibc reuse the memory of large temporaries, instead of mapping it afresh each time."""
    trim_threshold, mmap_threshold, most_arenas = -1, -3, -8
    with suppress(OSError, AttributeError):  # another C library, which needs no such hint
        library = ctypes.CDLL("libc.so.6")
        library.mallopt(mmap_threshold, 32 << 20)
        library.mallopt(trim_threshold, 256 << 20)
        library.mallopt(most_arenas, 1)  # a thread's own arena would heed neither


def _in_this_process(
    function: Callable[..., Result], tasks: Sequence[tuple[Any, ...]]
) -> Iterator[Result]:
    if tasks:
        with one_blas_thread():
            yield from (function(*task) for task in tasks)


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
            yield from pool(delayed(_call_in_folder)(folder, function, task) for task in tasks)
    except TerminatedWorkerError as error:
        raise WorkFailed(
            "A worker process was killed, most often for want of memory. Run the same command "
            "again with fewer --jobs or more memory; finished work is kept."
        ) from error


def _call_in_folder(folder: str, function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    """Do a task in the caller's working folder, which may have changed since the worker started."""
    os.chdir(folder)
    return function(*task)


@contextmanager
def _safe_path() -> Iterator[None]:
    """Keep the working folder off the import path of workers that start within the block.

    They start as `python -m`, where a signal.py in the folder would shadow Python's own.
    """
    is_ours = "PYTHONSAFEPATH" not in os.environ
    os.environ.setdefault("PYTHONSAFEPATH", "1")
    try:
        yield
    finally:
        if is_ours:
            os.environ.pop("PYTHONSAFEPATH", None)


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and stop if the parent is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    keep_freed_memory()

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _send_result(function: Callable[[], object], sink: "Connection", parent: int) -> None:
    _start_worker(parent)
    with suppress(Exception):  # met again, and explained, when the caller does the work itself
        sink.send(function())
