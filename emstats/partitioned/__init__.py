"""Rows that stay in the partitions of a Dask DataFrame. Dask is imported only once one is given."""

from typing import Any


def is_dask(data: Any) -> bool:
    """Whether `data` is a Dask collection."""
    return hasattr(data, "__dask_graph__")
