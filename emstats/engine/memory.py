"""Keep the allocator from handing the working arrays of each step back to the system."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Iterator

import numpy as np

# mallopt's numbers for its settings.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3


@functools.cache
def keep_freed_memory() -> None:
    """glibc keeps twice the largest block yet freed. Below that, page faults can take a third of a step."""
    np.empty(2**21)


class _Reuse:
    """A Dask worker tells glibc to give back all that is freed, which makes a pass three times slower.

    The setting is global, so of overlapping tasks the first lifts it and the last restores it.
    """

    def __init__(self) -> None:
        self.lock, self.users = threading.Lock(), 0

    @staticmethod
    def _set(trim: int, separate: int) -> None:
        library = ctypes.CDLL(None)
        library.mallopt(_TRIM_THRESHOLD, trim)
        library.mallopt(_MMAP_THRESHOLD, separate)

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        keep_freed_memory()
        asked = (
            os.environ.get("MALLOC_TRIM_THRESHOLD_", ""),
            os.environ.get("MALLOC_MMAP_THRESHOLD_", "131072"),
        )
        if not (all(map(str.isdecimal, asked)) and _is_glibc()):
            yield
            return
        with self.lock:
            self.users += 1
            self._set(2**26, 2**24)
        try:
            yield
        finally:
            with self.lock:
                self.users -= 1
                if not self.users:
                    self._set(*map(int, asked))


@functools.cache
def _is_glibc() -> bool:
    return sys.platform == "linux" and hasattr(ctypes.CDLL(None), "gnu_get_libc_version")


reusing_memory = _Reuse()
