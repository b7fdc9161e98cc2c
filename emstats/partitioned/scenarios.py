"""The variables of a Dask frame's rows, for effects: its examples decide, and each partition gives sums."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import pandas as pd

from emstats.engine.blocks import total
from emstats.formula import reading
from emstats.formula.data import ModelData
from emstats.formula.design import Columns
from emstats.formula.levels import FEW_LEVELS
from emstats.formula.recipe import Recipe
from emstats.formula.scenario import Scenario
from emstats.partitioned.categories import with_categories
from emstats.partitioned.data import PartitionedData
from emstats.partitioned.examples import joined
from emstats.partitioned.passes import compute, compute_each, delay_each, merged
from emstats.partitioned.reader import Reader


def _read(frame: pd.DataFrame, reader: Reader, recipe: Recipe) -> tuple[ModelData, Columns] | None:
    part = reader.complete(frame)
    if not len(part.labels):
        return None
    rows = reading.build_rows(recipe, part.columns, part.per_row, part.kept, part.labels)
    return ModelData(recipe, rows), part.columns


def _first_dates(frame: pd.DataFrame, reader: Reader, names: Sequence[str]) -> pd.DataFrame:
    """Rows that show each of a column's dates, or that there are too many to be levels."""
    frame = with_categories(frame, reader.categories)[reader.complete(frame).kept]
    is_new = ~frame[list(names)].apply(pd.Series.duplicated).astype(bool)
    return frame[(is_new & (is_new.cumsum() <= FEW_LEVELS + 2)).any(axis=1).to_numpy()]


def _on_partition(frame: pd.DataFrame, reader: Reader, base: Scenario, call: tuple[Any, ...]) -> Any:
    found, (function, *args) = _read(frame, reader, base.data.recipe), call
    return None if found is None else function(base.on(*found), *args)


def _gather(partitions: Any, reader: Reader, base: Scenario, *call: Any) -> list[Any]:
    """The workers add up the partitions' values, so there is only one."""
    return compute([merged(delay_each(partitions, _on_partition, reader, base, call), total)])


def scenarios(data: PartitionedData, whole_groups: bool) -> tuple[Scenario, Callable[..., list[Any]]]:
    """That of the examples, and what gathers ``function(scenario, *args)`` from each partition."""
    examples, reader = data.examples, data.reader
    # Examples have every level and each of a few numbers, but of dates only the ends.
    dates = [name for name in reader.names if examples[name].dtype.kind in "mM"]
    if dates := [name for name in dates if examples[name].nunique() <= FEW_LEVELS]:
        examples = joined(
            [examples, *filter(len, compute_each(data.partitions, _first_dates, reader, dates))]
        )
    found = _read(examples, reader, data.recipe)
    assert found is not None
    base = Scenario.of(*found)
    partitions = data.shuffle.partitions() if whole_groups and data.shuffle else data.partitions
    return base, partial(_gather, partitions, reader, base)
