"""Keep the rows that a cluster has built, from a model's making to the end of its fit, if they fit."""

from collections.abc import Callable
from typing import Any

from dask.sizeof import sizeof

from emstats.formula.rows import Rows
from emstats.partitioned.passes import active_client

# Past this share of its memory limit, a worker begins to write to disk.
_SHARE_OF_LIMIT = 0.6
# What a task needs beside them, in partitions.
_WORKING_COPIES = 4


@sizeof.register(Rows)
def bytes_of(rows: Rows) -> int:
    """Dask goes by this to leave rows where they are, and to write them to disk if it must."""
    responses = () if rows.response is None else (rows.response.values,)
    arrays = *rows.matrices.values(), *rows.per_row.values(), *responses, rows.kept, rows.index
    return sum(array.nbytes for array in arrays)


def has_room(client: Any, size: float, n_partitions: int) -> bool:
    """Whether each worker can hold its share of `size` bytes. One with no limit is taken to have none."""
    workers, count = client.scheduler_info()["workers"].values(), len(client.nthreads())
    return bool(workers) and all(
        worker["metrics"]["memory"]
        + size / count
        + _WORKING_COPIES * worker["nthreads"] * size / n_partitions
        < _SHARE_OF_LIMIT * (worker["memory_limit"] or 0)
        for worker in workers
    )


class KeptRows:
    """Delayed `Rows` of about `size` bytes in all. What a lost worker held, the cluster builds again."""

    def __init__(self, size: float) -> None:
        self.size, self._is_wanted = size, True
        self._held: tuple[Any, list[Any]] | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptRows, (self.size,), {"_is_wanted": False}

    def want(self, is_wanted: bool) -> None:
        if is_wanted != self._is_wanted:
            self._is_wanted, self._held = is_wanted, None

    def units(self, build: Callable[[], list[Any]]) -> list[Any]:
        """The same tasks each time, so that passes which run together share them."""
        client = active_client()
        if self._held is None or self._held[0] != (client and client.id):
            units = build()
            keeps = self._is_wanted and client is not None and has_room(client, self.size, len(units))
            self._held = client and client.id, client.persist(units) if keeps else units
        return self._held[1]
