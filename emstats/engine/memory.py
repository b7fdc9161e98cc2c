"""Keep the allocator from handing the working arrays of each step back to the system."""

import contextlib
import functools
from collections.abc import Iterator

import numpy as np


@functools.cache
def keep_freed_memory() -> None:
    """glibc keeps twice the largest block yet freed. Below that, page faults can take a third of a step."""
    np.empty(2**21)


@contextlib.contextmanager
def reusing_memory() -> Iterator[None]:
    keep_freed_memory()
    yield
