"""BLAS on one thread while a fit runs."""

import contextlib
import functools
import sys
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController


@functools.lru_cache(maxsize=1)
def _controller(scipy_is_loaded: bool) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done again only when SciPy brings its own."""
    return ThreadpoolController()


class _BlasLimit:
    """The limit is global, so of overlapping fits the first sets it and the last restores it."""

    def __init__(self) -> None:
        self.lock, self.users, self.limits = threading.Lock(), 0, contextlib.ExitStack()
        self.covers_scipy = False

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        with self.lock:
            loaded = "scipy.special" in sys.modules or "scipy.linalg" in sys.modules
            if not self.users or loaded != self.covers_scipy:
                self.limits.enter_context(_controller(loaded).limit(limits=1, user_api="blas"))
            self.users, self.covers_scipy = self.users + 1, loaded
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self.limits.close()


# Blocks are too small for BLAS threads to pay, and one thread gives the same sums on any machine.
single_threaded_blas = _BlasLimit()
