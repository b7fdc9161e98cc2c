"""Independent fits side by side. The caller starts at once, and joblib's workers join a long job.

`joblib.Parallel` would idle for the second that workers take to import the package, and on Ctrl-C
would end a pool that the caller's own work shares. So its executor, loky, is used directly.
"""

import atexit
import contextlib
import contextvars
import functools
import logging
import multiprocessing
import os
import pickle
import signal
import sys
import tempfile
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from typing import Generic, TypeVar, cast

import numpy as np

from emstats.engine.progress import Progress
from emstats.engine.threads import single_threaded_blas

Item = TypeVar("Item")
Result = TypeVar("Result")

# Remaining work, in seconds, for which it pays to start workers, and to call on running ones.
_WORTH_STARTING, _WORTH_CALLING = 1.0, 0.05
# Brief, because a worker keeps a user's module as it was when first imported.
_IDLE_SECONDS = 10.0

_in_task = contextvars.ContextVar("in_task", default=False)
# The last pool, its size and when it expires. A job takes it out, so that Ctrl-C ends no other job.
_idle: deque[tuple[Executor, int, float]] = deque(maxlen=1)
# Collected after loky's own module, a pool would print an error.
atexit.register(_idle.clear)
_report = functools.partial(logging.getLogger("emstats").info, "The caller does the workers' share: %r")


def parallel_map(
    task: Callable[[Item], Result],
    items: Sequence[Item],
    n_jobs: int | None,
    show_progress: bool | None,
    description: str,
) -> list[Result]:
    """`task` of each item, in order, in at most `n_jobs` processes, of which the caller's is one."""
    run, n_jobs = functools.partial(_run, task), 1 if _in_task.get() or len(items) < 2 else n_jobs
    # Whoever has configured joblib, or runs in one of its workers, has imported it.
    if n_jobs != 1 and "joblib" in sys.modules:
        from joblib.parallel import LokyBackend, Parallel, delayed, get_active_backend

        backend, configured = get_active_backend()
        n_jobs = n_jobs or configured or (1 if backend.nesting_level else -1)
        if n_jobs != 1 and not isinstance(backend, LokyBackend):
            return list(Parallel(n_jobs)(map(delayed(run), items)))
    with single_threaded_blas(), Progress(show_progress, description, len(items)) as progress:
        return _Job(run, items).results(n_jobs or -1, progress)


def _run(task: Callable[[Item], Result], item: Item) -> Result:
    token = _in_task.set(True)
    try:
        with single_threaded_blas():
            return task(item)
    finally:
        _in_task.reset(token)


class _Job(Generic[Item, Result]):
    """A queue of items. What a worker fails at is done again by the caller, where any error is raised."""

    def __init__(self, run: Callable[[Item], Result], items: Sequence[Item]) -> None:
        self.run, self.items, self.is_over = run, items, threading.Event()
        self.waiting, self.done = deque(range(len(items))), dict[int, Result]()

    def results(self, n_jobs: int, progress: Progress) -> list[Result]:
        with contextlib.ExitStack() as stack:
            # The task is pickled before an item can change it.
            if n_jobs != 1 and not multiprocessing.current_process().daemon and (parts := _pickled(self.run)):
                (dispatcher := threading.Thread(target=self._dispatch, args=(parts, n_jobs))).start()
                stack.callback(dispatcher.join)
                stack.callback(self.is_over.set)
            while progress.count < len(self.items):
                if progress.count < len(self.done):
                    progress.advance()
                elif places := self._take(1):
                    self.done[places[0]] = self.run(self.items[places[0]])
                else:
                    time.sleep(0.001)
        return [self.done[place] for place in range(len(self.items))]

    def _take(self, most: int) -> list[int]:
        places: list[int] = []
        with contextlib.suppress(IndexError):
            places.extend(self.waiting.popleft() for _ in range(most))
        return places

    def _proves_long(self) -> bool:
        is_warm = any(time.monotonic() < expiry for *_, expiry in list(_idle))
        # The first item may be slow only because it imports, so its first second does not count.
        patience = time.monotonic() + (0.0 if is_warm else 1.0)
        while not (self.done or time.monotonic() > patience or self.is_over.wait(0.01)):
            pass
        started, before = time.monotonic(), len(self.done)
        while not self.is_over.wait(0.01):
            left = (time.monotonic() - started) * len(self.waiting) / (len(self.done) - before + 1)
            if left > (_WORTH_CALLING if is_warm else _WORTH_STARTING):
                return True
        return False

    def _dispatch(self, parts: list[np.ndarray], n_jobs: int) -> None:
        if not self._proves_long():
            return
        import joblib

        if not (size := min(joblib.effective_n_jobs(n_jobs), len(self.items)) - 1):
            return
        held: dict[Future[bytes], list[int]] = {}
        places: list[int] = []
        try:
            with _workers(size) as (pool, path):
                joblib.dump(parts, path)
                # The first calls have no items, so that none waits while a worker imports.
                held = {pool.submit(_work, path, []): [] for _ in range(size)}
                while held and not self.is_over.is_set():
                    for future in wait(held, 0.01, FIRST_COMPLETED).done:
                        self.done.update(zip(held[future], pickle.loads(future.result()), strict=True))
                        del held[future]
                        # Shares shrink with the queue, so that calls are few and all finish together.
                        if places := self._take(1 + len(self.waiting) // (4 * size + 4)):
                            held[pool.submit(_work, path, [self.items[place] for place in places])] = places
                if any(held.values()):
                    raise InterruptedError("The job ended early.")
        except BaseException as error:
            self.waiting.extendleft(sorted(set(places).union(*held.values()) - set(self.done), reverse=True))
            _report(error)


@contextlib.contextmanager
def _workers(size: int) -> Iterator[tuple[Executor, str]]:
    """A pool, which an error ends, and a path for the task, which is removed even if the caller is killed."""
    from joblib.externals.loky import ProcessPoolExecutor
    from joblib.externals.loky.backend import resource_tracker

    # A child process waits for its own children as it exits, and a fork cannot use its parent's.
    is_child = multiprocessing.parent_process() is not None
    capacity, expiry = 0, 0.0
    if not is_child:
        with contextlib.suppress(IndexError):
            pool, capacity, expiry = _idle.pop()
    if capacity < size or expiry < time.monotonic():
        capacity, env = size, {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1"}
        loaded = [name for name in ("scipy.special", "scipy.linalg", "scipy.optimize") if name in sys.modules]
        start = functools.partial(_start_worker, loaded)
        pool = ProcessPoolExecutor(size, timeout=_IDLE_SECONDS + 1, initializer=start, env=env)
    with tempfile.TemporaryDirectory(prefix="emstats-", ignore_cleanup_errors=True) as folder:
        resource_tracker.register(folder, "folder")
        try:
            yield pool, os.path.join(folder, "task")
        except BaseException:
            cast(ProcessPoolExecutor, pool).shutdown(kill_workers=True)
            raise
        finally:
            resource_tracker.unregister(folder, "folder")
    if is_child:
        # Left to the collector, the word to stop might be sent after the child has closed its queues.
        cast(ProcessPoolExecutor, pool).shutdown(kill_workers=True)
    else:
        _idle.append((pool, capacity, time.monotonic() + _IDLE_SECONDS))


def _start_worker(modules: Sequence[str]) -> None:
    """Leave Ctrl-C to the caller, and end when it does: loky's workers would outlive it."""

    def watch() -> None:
        parent = multiprocessing.parent_process()
        # Windows does not give an orphan a new parent, and only there does loky pass on a handle.
        while parent and (parent.is_alive() if os.name == "nt" else os.getppid() == parent.pid):
            time.sleep(0.2)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    # Imported now, while the worker holds no items for which the caller would wait.
    for name in modules:
        __import__(name)


def _pickled(run: Callable[[Item], Result]) -> list[np.ndarray]:
    """The pickle, then its large arrays, which are not copied. Nothing if the task does not pickle."""
    import cloudpickle

    arrays: list[np.ndarray] = []

    def is_small(buffer: pickle.PickleBuffer) -> bool:
        if is_large := buffer.raw().nbytes > 2**20:
            arrays.append(np.asarray(buffer.raw()))
        return not is_large

    try:
        head = cloudpickle.dumps((run, warnings.filters, np.geterr()), 5, is_small)
    except Exception as error:
        _report(error)
        return []
    return [np.frombuffer(head, np.uint8), *arrays]


def _work(path: str, items: list[Item]) -> bytes:
    import joblib

    # Mapped, so that the workers share one copy of the data.
    head, *arrays = joblib.load(path, mmap_mode="c")
    run, filters, float_errors = pickle.loads(head, buffers=arrays)
    with warnings.catch_warnings(), np.errstate(**float_errors):
        warnings.filters = filters
        # With cloudpickle, a copy of a script's class would overwrite the methods of the caller's.
        return pickle.dumps([run(item) for item in items])
