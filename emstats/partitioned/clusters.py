"""Cluster and survey errors on a Dask frame. One pass finds the design, and one adds up the scores.

A cluster's rows may lie in any partitions. Its sums meet on a worker, in one of as many hands as keep
each small, and only sums over clusters reach the client.
"""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.engine.blocks import total
from emstats.errors import DataError
from emstats.formula.doubts import check_groups
from emstats.formula.tables import get_column, shown
from emstats.inference.survey import FPC_VARIES, Strata, fpc_too_small
from emstats.partitioned.data import PartitionedData
from emstats.partitioned.passes import compute, delay_each, delayed, merged
from emstats.partitioned.psus import PsuReader, Psus, Scorer, add_by, join_psus
from emstats.partitioned.shuffling import KeptShuffle

_CELLS_IN_HAND, _MOST_HANDS = 2**20, 64
# For the check of their spelling.
_LABELS_OF_HAND = 20_000
_BY_STRATUM = {"size": "sum", "present": "sum", "kept": "sum", "least_fpc": "min", "most_fpc": "max"}


def _by_stratum(table: pd.DataFrame) -> pd.DataFrame:
    return table.groupby("stratum", sort=False, as_index=False).agg(_BY_STRATUM)


def _outline(psus: Psus, with_labels: bool) -> tuple[list[pd.DataFrame], int, list[Array]] | None:
    """The facts of each stratum, the PSUs that have any weight, and some of their labels."""
    if not len(table := psus.table):
        return None
    has_weight = table["weight"] > 0
    strata = _by_stratum(table.assign(size=table["repeats"], present=table["repeats"] * has_weight))
    labels = [table["psu"][table["kept"]].to_numpy()[:_LABELS_OF_HAND]] if with_labels else []
    return [strata], int(has_weight.sum()), labels


def _products(psus: Psus, labels: pd.Index, factors: Array) -> tuple[Array, Array] | None:
    """The PSUs' weighted sum of squares, and the totals of the strata."""
    table, totals = psus
    # A copy, since threads would race to build its hash table.
    strata = labels.copy(deep=True).get_indexer(table["stratum"])
    if not (used := (strata >= 0) & (table["weight"].to_numpy() > 0)).any():
        return None
    strata, totals = strata[used], totals[used]
    weights = factors[strata] / table["repeats"].to_numpy()[used]
    return (totals.T * weights) @ totals, add_by(strata, totals, len(labels))


@dataclass(frozen=True)
class PartitionedClusters:
    """See `DistantClusters`. `labels` are those of the strata, and `frame` has the columns that are read."""

    frame: Any
    shuffle: KeptShuffle | None
    reader: PsuReader
    counts: tuple[int, int]
    labels: pd.Index
    strata: Strata | None = None

    def add_up(self, scorer: Scorer | None, n_params: int, function: Callable[..., Any], *args: Any) -> Any:
        """The sum of ``function(psus, *args)`` over tables that divide no PSU."""
        partitions = self.frame.to_delayed() if self.shuffle is None else self.shuffle.partitions()
        tables = delay_each(partitions, self.reader.read, scorer, n_params)
        if "psu" in self.reader.columns:
            count = min(math.ceil(self.counts[0] * (n_params + 1) / _CELLS_IN_HAND), _MOST_HANDS)
            dealt = list(map(delayed(Psus.dealt, count), tables))
            tables = [merged([hands[hand] for hands in dealt], join_psus) for hand in range(count)]
        return compute([merged(delay_each(tables, function, *args), total)])[0]

    def variance(self, scorer: Scorer, n_params: int) -> Array:
        """That of the summed scores."""
        factors = np.ones(1) if self.strata is None else self.strata.factors
        squares, totals = self.add_up(scorer, n_params, _products, self.labels, factors)
        return squares if self.strata is None else squares - (totals.T * factors / self.strata.sizes) @ totals


def _populations(strata: pd.DataFrame, fpc: Any) -> Array:
    is_column = isinstance(fpc, str)
    values = (
        strata["most_fpc"].to_numpy() if is_column else np.full(len(strata), np.inf if fpc is None else fpc)
    )
    rows = zip(strata["stratum"], values, strata["least_fpc"], strata["size"], strict=True)
    for label, value, least, size in rows:
        where = f" in the stratum {shown(label)}" * (len(strata) > 1)
        subject = f"{fpc if is_column else 'fpc'!r} is {value:.10g}{where}"
        if least < value:
            raise DataError(f"{subject}, and also {least:.10g}, {FPC_VARIES}")
        if not value >= size:
            raise DataError(f"{subject}: {fpc_too_small(size)}")
    return values


def read_clusters(
    data: PartitionedData, groups: Any = None, strata: Any = None, psu: Any = None, fpc: Any = None
) -> PartitionedClusters:
    """The clusters `groups`, or without them a survey's design."""
    given = {
        "groups": groups,
        "strata": strata,
        "psu": psu,
        "fpc": None if isinstance(fpc, numbers.Real) else fpc,
    }
    for option, value in given.items():
        if isinstance(value, str):
            get_column(data.table._meta, value, f"cov_kwds[{option!r}]")
        elif value is not None:
            raise DataError(
                f"With a Dask DataFrame, cov_kwds[{option!r}] must be the name of a column. Add it with "
                "assign()."
            )
    named = {"stratum": strata, "psu": psu or groups, "fpc": given["fpc"]}
    columns = {role: name for role, name in named.items() if name is not None}
    frame = data.table[list(dict.fromkeys([*data.frame.columns, *columns.values()]))]
    shuffle = data.shuffle and KeptShuffle(frame, data.shuffle.groups)
    reader = PsuReader(data.reader, data.recipe, columns, groups is None)
    clusters = PartitionedClusters(frame, shuffle, reader, (data.n_rows, 0), pd.Index([]))
    tables, n_weighted, labels = clusters.add_up(None, 0, _outline, "psu" in columns)
    found = _by_stratum(pd.concat(tables)).query("kept > 0")
    if labels:
        check_groups(columns["psu"], pd.unique(np.concatenate(labels)))
    clusters = replace(
        clusters, counts=(int(found["kept"].sum()), n_weighted), labels=pd.Index(found["stratum"])
    )
    if groups is not None:
        return clusters
    if strata is not None:
        check_groups(strata, found["stratum"].to_numpy())
    facts = found["size"].to_numpy(), _populations(found, fpc), found["present"].to_numpy()
    names, is_weighted = (
        None if strata is None else found["stratum"],
        "sampling_weights" in data.recipe.row_options,
    )
    return replace(clusters, strata=Strata.checked(*facts, names, strata, is_weighted))
