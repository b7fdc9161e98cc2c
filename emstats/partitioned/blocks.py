"""The block reduction on Dask: functions go to the rows, and only their sums come back."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from emstats.engine.blocks import Blocks, itself, total
from emstats.formula.rows import Rows

# Block keys of different partitions must differ, since they seed random numbers.
_KEYS_PER_PARTITION = 2**32
# The bytes of rows that the client may be sent. A few groups can have any number.
_MOST_FETCHED = 2**28


class Partitions(Protocol):
    """What the blocks need of the data."""

    @property
    def n_bytes(self) -> float: ...
    def add_up(self, function: Callable[..., Any], *args: Any) -> Any: ...
    def master_sample(self) -> list[Rows]: ...


@dataclass(frozen=True)
class Builder:
    """How rows become blocks: `split` cuts them, and each of `steps` is a function with its arguments."""

    split: Callable[[Rows, int], list[Any]]
    steps: tuple[tuple[Callable[..., Any], tuple[Any, ...]], ...] = ()

    def __call__(self, rows: Rows, number: int = 0) -> Iterator[Any]:
        """One at a time, so that each is used while it is in cache."""
        for block in self.split(rows, number * _KEYS_PER_PARTITION):
            for function, args in self.steps:
                with np.errstate(all="ignore"):
                    block = function(block, *args)
            yield block


def _gather(rows: Rows, number: int, build: Builder, function: Callable[..., Any], *args: Any) -> list[Any]:
    with np.errstate(all="ignore"):
        return [function(block, *args) for block in build(rows, number)]


def _reduce(rows: Rows, number: int, build: Builder, function: Callable[..., Any], *args: Any) -> Any:
    with np.errstate(all="ignore"):
        return total(function(block, *args) for block in build(rows, number))


class DaskBlocks(Blocks):
    """Blocks that are built from each partition in every pass, until they are fetched."""

    def __init__(self, data: Partitions, build: Builder) -> None:
        self.data, self.build = data, build
        self._fetched: Blocks | None = None

    @property
    def in_memory(self) -> bool:
        return self._fetched is not None

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        if self._fetched:
            return self._fetched.gather(function, *args)
        return list(self.data.add_up(_gather, self.build, function, *args))

    def reduce(self, function: Callable[..., Any], *args: Any) -> Any:
        if self._fetched:
            return self._fetched.reduce(function, *args)
        return self.data.add_up(_reduce, self.build, function, *args)

    def map(self, function: Callable[..., Any], *args: Any) -> Blocks:
        if self._fetched:
            return self._fetched.map(function, *args)
        return DaskBlocks(self.data, replace(self.build, steps=(*self.build.steps, (function, args))))

    def fetch(self) -> None:
        if self._fetched is None and self.data.n_bytes <= _MOST_FETCHED:
            self._fetched = Blocks(self.gather(itself))

    def master_sample(self) -> Blocks:
        pieces = enumerate(self.data.master_sample())
        return Blocks([block for number, rows in pieces for block in self.build(rows, number)])
