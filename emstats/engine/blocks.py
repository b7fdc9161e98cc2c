"""The reduction over blocks of rows through which every model sees its data."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np


def add(left: Any, right: Any) -> Any:
    """Add statistics: tuples and dicts entry by entry, lists by joining them, and None as nothing."""
    if left is None or right is None:
        return right if left is None else left
    if isinstance(left, tuple):
        parts = [add(one, other) for one, other in zip(left, right, strict=True)]
        return type(left)(*parts) if hasattr(left, "_fields") else tuple(parts)
    if isinstance(left, dict):
        return {key: add(left.get(key), right.get(key)) for key in left | right}
    return left + right


def total(statistics: Iterable[Any]) -> Any:
    """The sum of statistics in the order given, so that it is the same every time."""
    result = None
    for part in statistics:
        result = add(result, part)
    return result


def itself(block: Any) -> Any:
    """What `gather` takes to give the blocks themselves."""
    return block


class Blocks:
    """Blocks held in memory.

    Functions are applied as ``function(block, *args)``. They must not close over the rows, so that
    another implementation can send them to where the blocks are.
    """

    def __init__(self, blocks: Sequence[Any]) -> None:
        self.blocks = list(blocks)

    @property
    def in_memory(self) -> bool:
        return True

    def fetch(self) -> None:
        """Bring distant blocks, which must be few, into memory for good."""

    def master_sample(self) -> "Blocks":
        """Blocks in memory that stand for all: of distant ones, a weighted sample that takes no pass."""
        return self

    def gather(self, function: Callable[..., Any], *args: Any) -> list[Any]:
        """The function's value for each block."""
        with np.errstate(all="ignore"):
            return [function(block, *args) for block in self.blocks]

    def reduce(self, function: Callable[..., Any], *args: Any) -> Any:
        """The sum of the function's values."""
        with np.errstate(all="ignore"):
            return total(function(block, *args) for block in self.blocks)

    def map(self, function: Callable[..., Any], *args: Any) -> "Blocks":
        """New blocks, one from each of these."""
        return Blocks(self.gather(function, *args))
