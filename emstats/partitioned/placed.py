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
    """`places` are the partition's labels and the mask of those kept, and where their values start here."""

    _metadata: ClassVar[list[str]] = ["_name", "places"]
    places: tuple[pd.Index, Array, int] | None = None

    def __finalize__(self: Any, other: Any, method: str | None = None, **options: Any) -> Any:
        if method == "concat":
            return pd.Series(self) if self.ndim == 1 else pd.DataFrame(self)
        return super().__finalize__(other, method, **options)  # type: ignore[misc]

    def reindex(self: Any, *args: Any, **options: Any) -> Any:
        if self.places is not None and len(args) == 1 and not options:
            index, kept, start = self.places
            bare = (pd.Series(self) if self.ndim == 1 else pd.DataFrame(self)).iloc[
                start : start + kept.sum()
            ]
            if index.equals(args[0]) and bare.index.equals(index[kept]):
                return bare.set_axis(np.flatnonzero(kept)).reindex(range(len(kept))).set_axis(index)
        return super().reindex(*args, **options)  # type: ignore[misc]

    # Dask takes the head or tail of the frame and of the answer apart, before it assigns one to the other.
    def head(self: Any, n: int = 5) -> Any:
        part = self.iloc[:n]
        if self.places is not None:
            part.places = self.places[0][:n], self.places[1][:n], self.places[2]
        return part

    def tail(self: Any, n: int = 5) -> Any:
        part = super().tail(n)  # type: ignore[misc]
        if self.places is not None and n > 0:
            index, kept = self.places[0][-n:], self.places[1][-n:]
            part.places = index, kept, len(part) - kept.sum()
        return part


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
    values.places = index, kept, 0
    return values
