"""A setting of the whole process, which overlapping jobs share."""

import contextlib
import threading
from collections.abc import Callable, Hashable, Iterator


class SharedSetting:
    """Of the jobs that overlap, the first makes the change and the last undoes it."""

    def __init__(self) -> None:
        self._lock, self._users, self._undo = threading.Lock(), 0, contextlib.ExitStack()
        self._scope: Hashable = None

    @contextlib.contextmanager
    def held(
        self, change: Callable[[], contextlib.AbstractContextManager[object]], scope: Hashable = None
    ) -> Iterator[None]:
        """A job whose `scope` is not the last one's makes the change again, to cover what is new."""
        with self._lock:
            if not self._users or scope != self._scope:
                self._undo.enter_context(change())
            self._users, self._scope = self._users + 1, scope
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo.close()
