"""Use of the machine's cores: BLAS on one thread, and independent fits side by side."""

import contextlib
import functools
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any

from emstats.engine.progress import Progress

# Remaining work, in seconds, for which starting workers pays.
_WORTH_WORKERS = 0.4


@functools.lru_cache(maxsize=1)
def _controller(scipy_is_loaded: bool) -> Any:
    """Finding the libraries takes milliseconds, so it is done again only when SciPy brings its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


class _BlasLimit:
    """The limit is global, so of overlapping fits the first sets it and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0
        self.limiter: Any = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            if not self.users:
                loaded = "scipy.special" in sys.modules or "scipy.linalg" in sys.modules
                self.limiter = _controller(loaded).limit(limits=1, user_api="blas")
            self.users += 1
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.limiter.restore_original_limits()


# Blocks are too small for BLAS threads to pay, and one thread gives the same sums on any machine.
single_threaded_blas = _BlasLimit()


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


_inherited_task: Callable[[Any], Any] | None = None


def _adopt(task: Callable[[Any], Any]) -> None:
    global _inherited_task
    _inherited_task = task
    signal.signal(signal.SIGINT, signal.SIG_IGN)


def _run_inherited(item: Any) -> Any:
    assert _inherited_task is not None
    return _inherited_task(item)


@contextlib.contextmanager
def _workers(task: Callable[[Any], Any], count: int) -> Iterator[tuple[Executor, Callable[[Any], Any]]]:
    """Forked processes where that is safe, as they share the data and need no pickling; else threads."""
    forks = sys.platform == "linux" and not multiprocessing.current_process().daemon
    pool: Executor
    if forks:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context("fork"), _adopt, (task,))
    else:
        pool = ThreadPoolExecutor(count)
    others = set(multiprocessing.active_children())
    try:
        yield pool, _run_inherited if forks else task
    except BaseException:
        # Ctrl-C should not wait for fits in progress.
        for process in set(multiprocessing.active_children()) - others:
            process.terminate()
        pool.shutdown(wait=False, cancel_futures=True)
        raise
    pool.shutdown()


def parallel_map(
    task: Callable[[Any], Any],
    items: Sequence[Any],
    n_jobs: int | None,
    show_progress: bool | None,
    description: str,
) -> list[Any]:
    """`task` of each item, in order. With n_jobs=None, workers start once the work proves long."""
    count = available_cores() if n_jobs in (None, -1) else n_jobs
    count = 1 if _inherited_task is not None else count
    results: list[Any] = []
    with single_threaded_blas(), Progress(show_progress, description, len(items)) as progress:
        started = time.monotonic()
        while len(results) < len(items):
            left = len(items) - len(results)
            expected = (time.monotonic() - started) * left / max(len(results), 1)
            if count and count > 1 and left > 1 and (n_jobs is not None or expected > _WORTH_WORKERS):
                with _workers(task, min(count, left)) as (pool, runner):
                    with warnings.catch_warnings():
                        warnings.filterwarnings("ignore", ".*fork.*", DeprecationWarning)
                        outcomes = pool.map(runner, items[len(results) :], chunksize=1 + left // (50 * count))
                    for outcome in outcomes:
                        results.append(outcome)
                        progress.advance()
            else:
                results.append(task(items[len(results)]))
                progress.advance()
    return results
