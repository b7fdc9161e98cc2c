"""Answers for some rows of a partition whose labels repeat, which remember the rows that they are of.

Repeats are common, since each Parquet file counts from 0 and Dask reads several files as one partition.
``frame.assign(column=answer)`` goes by ``answer.reindex(frame.index)``, which would then fail, or give a
dropped row the value of its namesake.
"""

from typing import Any, ClassVar

import numpy as np
import pandas as pd

from emstats._typing import Array


class _Placed:
    """`places` are the partition's labels and the mask of those kept."""

    _metadata: ClassVar[list[str]] = ["_name", "places"]
    places: tuple[pd.Index, Array] | None = None

    def __finalize__(self: Any, other: Any, method: str | None = None, **options: Any) -> Any:
        if method == "concat":
            return self._bare()
        return super().__finalize__(other, method, **options)  # type: ignore[misc]

    def _bare(self: Any) -> Any:
        return pd.Series(self) if self.ndim == 1 else pd.DataFrame(self)

    def _in_place(self: Any) -> Any:
        """With NaN for the rows left out, unless its own rows have changed since."""
        if self.places is None or not self.index.equals(self.places[0][self.places[1]]):
            return self._bare()
        index, kept = self.places
        return self._bare().set_axis(np.flatnonzero(kept)).reindex(range(len(kept))).set_axis(index)

    def reindex(self: Any, *args: Any, **options: Any) -> Any:
        is_whole = self.places is not None and len(args) == 1 and self.places[0].equals(args[0])
        return (self._in_place() if is_whole else self._bare()).reindex(*args, **options)

    # Dask takes the head or tail of the frame and of the answer apart, before it assigns one to the other.
    def head(self: Any, n: int = 5) -> Any:
        return self._in_place().head(n)

    def tail(self: Any, n: int = 5) -> Any:
        return self._in_place().tail(n)


class PlacedSeries(_Placed, pd.Series):
    @property
    def _constructor(self) -> type:
        return PlacedSeries

    @property
    def _constructor_expanddim(self) -> type:
        return PlacedFrame


class PlacedFrame(_Placed, pd.DataFrame):
    _metadata: ClassVar[list[str]] = ["places"]

    @property
    def _constructor(self) -> type:
        return PlacedFrame

    @property
    def _constructor_sliced(self) -> type:
        return PlacedSeries


def placed(values: Any, index: pd.Index, kept: Array) -> Any:
    """The `values` of the `kept` rows of a partition with this `index`, as plain as will line up with it."""
    if kept.all() or index.copy(deep=True).is_unique:
        return values
    values = PlacedSeries(values) if values.ndim == 1 else PlacedFrame(values)
    values.places = index, kept
    return values
