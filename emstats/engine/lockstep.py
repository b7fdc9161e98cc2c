"""Tasks that advance together, so that one pass over distant rows serves them all.

Each task has a thread, but only one runs at a time, until it asks for a pass. So the code of a fit need
not know that it shares them, and its result does not depend on the others.
"""

import contextvars
import functools
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

from emstats.engine.progress import Progress

Item = TypeVar("Item")
Result = TypeVar("Result")
# From some requests to their answers, in order.
Server = Callable[[list[Any]], list[Any]]

# Each holds samples of the rows while it runs.
_MOST_AT_ONCE = 16
_current: contextvars.ContextVar["_Task | None"] = contextvars.ContextVar("task", default=None)


class _Abandoned(BaseException):
    """Ends a task whose caller has been interrupted, or has met an error."""


class _Task:
    """`request` is what it waits for, or None once it has ended. `outcome` is a value or an exception."""

    def __init__(self, work: Callable[[], Any]) -> None:
        self.request: tuple[Server, Any] | None = None
        self.outcome: Any = None
        self.is_abandoned = False
        self._resumed, self._paused = threading.Semaphore(0), threading.Semaphore(0)
        threading.Thread(target=contextvars.copy_context().run, args=(self._run, work), daemon=True).start()

    def _run(self, work: Callable[[], Any]) -> None:
        _current.set(self)
        try:
            self._wait()
            self.outcome = work()
        except BaseException as error:
            self.outcome = error
        self.request = None
        self._paused.release()

    def _wait(self) -> Any:
        if not self.is_abandoned:
            self._resumed.acquire()
        if self.is_abandoned:
            raise _Abandoned
        return _unless_error(self.outcome)

    def ask(self, serve: Server, request: Any) -> Any:
        self.request = serve, request
        self._paused.release()
        return self._wait()

    def advance(self) -> None:
        self._resumed.release()
        # Without a timeout, Windows would not pass on Ctrl-C.
        while not self._paused.acquire(timeout=0.2):
            pass

    def abandon(self) -> None:
        self.is_abandoned = True
        self._resumed.release()


def _unless_error(outcome: Any) -> Any:
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


def _holds_a_lock() -> bool:
    """Before Python 3.12, all instances share the lock of a cached property."""
    getter = functools.cached_property.__get__.__code__
    frames = traceback.walk_stack(None) if sys.version_info < (3, 12) else ()
    return any(frame.f_code is getter for frame, _ in frames)


def jointly(serve: Server, request: Any) -> Any:
    """The answer to `request`. Inside `in_lockstep`, it is served along with those of the other tasks."""
    task = _current.get()
    return serve([request])[0] if task is None or _holds_a_lock() else task.ask(serve, request)


def _answers(serve: Server, requests: list[Any]) -> list[Any]:
    """An error goes only to the tasks whose requests cause it."""
    try:
        return serve(requests)
    except Exception as error:
        return [error] if len(requests) == 1 else [_answers(serve, [own])[0] for own in requests]


def in_lockstep(
    work: Callable[[Item], Result], items: Sequence[Item], show_progress: bool | None, description: str
) -> list[Result]:
    """`work` of each item, in order."""
    if len(items) == 1 or _current.get() is not None:
        return [work(item) for item in items]
    waiting, live, done = deque(enumerate(items)), dict[int, _Task](), dict[int, Result]()
    try:
        with Progress(show_progress, description, len(items)) as progress:
            while waiting or live:
                while waiting and len(live) < _MOST_AT_ONCE:
                    place, item = waiting.popleft()
                    live[place] = _Task(functools.partial(work, item))
                asked: dict[Server, dict[_Task, Any]] = {}
                for place, task in list(live.items()):
                    task.advance()
                    if task.request is None:
                        done[place] = _unless_error(live.pop(place).outcome)
                        progress.advance()
                    else:
                        asked.setdefault(task.request[0], {})[task] = task.request[1]
                for serve, requests in asked.items():
                    for task, answer in zip(requests, _answers(serve, list(requests.values())), strict=True):
                        task.outcome = answer
    finally:
        for task in live.values():
            task.abandon()
    return [done[place] for place in range(len(items))]
