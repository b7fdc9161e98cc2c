"""Keep the allocator from handing the working arrays of each step back to the system."""

import contextlib
import ctypes
import functools
import os
import sys
from collections.abc import Iterator

import numpy as np

from emstats.engine.settings import SharedSetting

# mallopt's numbers for its settings.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_THRESHOLDS = SharedSetting()


@functools.cache
def keep_freed_memory() -> None:
    """glibc keeps twice the largest block yet freed. Below that, page faults can take a third of a step."""
    np.empty(2**21)


@functools.cache
def _is_glibc() -> bool:
    return sys.platform == "linux" and hasattr(ctypes.CDLL(None), "gnu_get_libc_version")


def _set_thresholds(trim: int, separate: int) -> None:
    library = ctypes.CDLL(None)
    library.mallopt(_TRIM_THRESHOLD, trim)
    library.mallopt(_MMAP_THRESHOLD, separate)


@contextlib.contextmanager
def _raised_thresholds(trim: int, separate: int) -> Iterator[None]:
    """The arguments are those to go back to."""
    _set_thresholds(2**26, 2**24)
    try:
        yield
    finally:
        _set_thresholds(trim, separate)


def reusing_memory() -> contextlib.AbstractContextManager[None]:
    """A Dask worker tells glibc to give back all that is freed, which makes a pass three times slower."""
    keep_freed_memory()
    asked = os.environ.get("MALLOC_TRIM_THRESHOLD_", ""), os.environ.get("MALLOC_MMAP_THRESHOLD_", "131072")
    if not (all(map(str.isdecimal, asked)) and _is_glibc()):
        return contextlib.nullcontext()
    return _THRESHOLDS.held(lambda: _raised_thresholds(*map(int, asked)))
