"""The block reduction on Dask: functions go to the rows, and only their sums come back."""

from collections.abc import Callable, Sequence
from typing import Any

import dask

from emstats.engine.blocks import Blocks, total
from emstats.errors import silenced


def compute_each(partitions: Sequence[Any], function: Callable[..., Any], *args: Any) -> list[Any]:
    """``function(partition, *args)`` for each delayed partition, on the active scheduler."""
    return list(dask.compute(*delay_each(partitions, function, *args)))


def delay_each(partitions: Sequence[Any], function: Callable[..., Any], *args: Any) -> list[Any]:
    task = dask.delayed(Call(function, args), traverse=False, pure=False)
    return [task(partition) for partition in partitions]


class Call:
    """A function with its trailing arguments, which Dask then neither searches nor hashes."""

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        self.function, self.args = function, args
        self.__name__ = "emstats-" + getattr(function, "__name__", "task").strip("_")

    def __call__(self, partition: Any) -> Any:
        # Warnings are for the caller to give, once.
        with silenced():
            return self.function(partition, *self.args)


class DaskBlocks(Blocks):
    """Each of `partitions` is a delayed `Blocks`.

    Nothing is kept between passes. So memory does not grow with the data, and a lost worker costs
    only the partitions that it was reading.
    """

    in_memory = False

    def __init__(self, partitions: Sequence[Any]) -> None:
        self.partitions = list(partitions)

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        return [
            value for part in compute_each(self.partitions, Blocks.gather, function, *args) for value in part
        ]

    def reduce(self, function: Callable[..., Any], *args: Any) -> Any:
        return total(compute_each(self.partitions, Blocks.reduce, function, *args))

    def map(self, function: Callable[..., Any], *args: Any) -> "DaskBlocks":
        return DaskBlocks(delay_each(self.partitions, Blocks.map, function, *args))
