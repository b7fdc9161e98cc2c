"""Passes over delayed partitions: a function goes to each, and only what it returns comes back."""

from collections.abc import Callable, Sequence
from typing import Any

import dask

from emstats.engine.lockstep import jointly
from emstats.engine.memory import reusing_memory
from emstats.engine.progress import tick
from emstats.engine.threads import single_threaded_blas
from emstats.errors import silenced

_MERGED_AT_ONCE = 16


class Call:
    """A function with its trailing arguments, which Dask then neither searches nor hashes."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args
        self.__name__ = "emstats-" + getattr(function, "__name__", "task").strip("_")

    def __call__(self, *parts: Any) -> Any:
        # Warnings are for the caller to give, once.
        with silenced(), single_threaded_blas(), reusing_memory():
            return self.function(*parts, *self.args)


def delayed(function: Callable[..., Any], *args: Any) -> Any:
    """What makes the task ``function(*parts, *args)`` of some delayed parts."""
    return dask.delayed(Call(function, args), traverse=False, pure=False)


def delay_each(partitions: Sequence[Any], function: Callable[..., Any], *args: Any) -> list[Any]:
    return list(map(delayed(function, *args), partitions))


def merged(parts: Sequence[Any], merge: Callable[..., Any], *args: Any) -> Any:
    """One delayed value, by ``merge(list of parts, *args)`` of a few at a time, in a fixed order."""
    task = delayed(merge, *args)
    while len(parts) > 1:
        parts = [task(parts[at : at + _MERGED_AT_ONCE]) for at in range(0, len(parts), _MERGED_AT_ONCE)]
    return parts[0]


def _compute_all(requests: list[list[Any]]) -> list[list[Any]]:
    tick()
    values = iter(dask.compute(*(task for request in requests for task in request), traverse=False))
    return [[next(values) for _ in request] for request in requests]


def compute(tasks: Sequence[Any]) -> list[Any]:
    """The values of delayed tasks. Those of fits in lockstep read a partition once between them."""
    return list(jointly(_compute_all, list(tasks)))


def compute_each(partitions: Sequence[Any], function: Callable[..., Any], *args: Any) -> list[Any]:
    """``function(partition, *args)`` for each delayed partition, on the active scheduler."""
    return compute(delay_each(partitions, function, *args))


def active_client() -> Any:
    """That of the cluster which would do the work, or None under a local scheduler."""
    # A cluster's scheduler is a method of its client.
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None
