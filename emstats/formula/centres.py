"""Weighted means and exact medians of columns whose rows may lie in many pieces."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import total

# Gives ``function(piece, *args)`` for each piece, or the sums of some of those.
Gather = Callable[..., list[Any]]
# Of a piece: its columns by name, and the weights of its rows.
Read = Callable[[Any], tuple[Mapping[Any, Array], Array]]

_EDGES = 128
# So few values of a column are fetched one by one.
_FETCHED = 20_000


def _sums(piece: Any, read: Read, names: list[Hashable]) -> dict[Hashable, tuple[Any, Any]]:
    columns, weights = read(piece)
    known = ((name, ~np.isnan(columns[name])) for name in names)
    return {name: (columns[name][own] @ weights[own], weights[own].sum()) for name, own in known}


class _Search(NamedTuple):
    """A median lies from `low` to `high`. `excess` is the weight below that range less the weight above it.

    The range is divided at the `edges`, or without any into its distinct values.
    """

    low: float
    high: float
    excess: float
    edges: Array | None


def _bins(piece: Any, read: Read, searches: Mapping[Hashable, _Search]) -> dict[Hashable, list[Array]]:
    """Those that hold rows of this piece, (5, bins): a key, the two ends, the weight and the count."""
    (columns, weights), found = read(piece), {}
    for name, (low, high, _, edges) in searches.items():
        rows = np.flatnonzero((low <= columns[name]) & (columns[name] <= high) & (weights > 0))
        rows = rows[np.argsort(columns[name][rows])]
        values = columns[name][rows]
        if edges is None:
            first = np.unique(values, return_index=True)[1]
        else:
            # Each edge is a bin of its own, so that a value which many rows share is soon alone.
            cuts = np.concatenate([[0], values.searchsorted(edges), values.searchsorted(edges, "right")])
            first = np.unique(cuts[cuts < len(rows)])
        lows, sizes = values[first], np.diff(first, append=len(rows))
        keys = lows if edges is None else edges.searchsorted(lows) + edges.searchsorted(lows, "right")
        sums = np.add.reduceat(weights[rows], first)
        found[name] = [np.array([keys, lows, values[first + sizes - 1], sums, sizes])]
    return found


def _narrowed(search: _Search, parts: list[Array]) -> _Search | float:
    """The median, or the search within the bin that holds it."""
    bins = np.hstack(parts)
    if not bins.size:
        return np.nan
    bins = bins[:, np.argsort(bins[0], kind="stable")]
    first, joins = np.unique(bins[0], return_index=True)[1], (np.minimum, np.maximum, np.add, np.add)
    lows, highs, weights, sizes = (
        join.reduceat(own, first) for join, own in zip(joins, bins[1:], strict=True)
    )
    # After each bin, the weight so far less the rest. Rounding must not decide a tie.
    lead, slack = search.excess + 2 * np.cumsum(weights) - weights.sum(), 1e-6 * weights.sum() / sizes.sum()
    lower, upper = np.minimum([(lead < -slack).sum(), (lead <= slack).sum()], len(lead) - 1)
    if lower < upper or lows[lower] == highs[lower]:
        return float((highs[lower] + lows[upper]) / 2)
    edges = np.linspace(lows[lower], highs[lower], _EDGES) if sizes[lower] > _FETCHED else None
    return _Search(lows[lower], highs[lower], lead[lower] - weights[lower], edges)


def centres(at: str, gather: Gather, read: Read, examples: Mapping[Any, Array]) -> dict[Any, float]:
    """The "mean" or "median" of the columns that `examples` has some values of, in the rows that have them.

    Means take one pass. Medians take two, and one more for each hundredfold past two million rows.
    """
    if not examples:
        return {}
    if at == "mean":
        sums = total(gather(_sums, read, list(examples)))
        return {name: float(value / weight) for name, (value, weight) in sums.items()}
    found: dict[Any, Any] = {}
    for name, values in examples.items():
        some = np.sort(values[np.isfinite(values)][:: 1 + len(values) // (16 * _EDGES)])
        found[name] = _Search(-np.inf, np.inf, 0.0, np.unique(some[:: 1 + len(some) // _EDGES]))
    while searches := {name: own for name, own in found.items() if isinstance(own, _Search)}:
        bins = total(gather(_bins, read, searches))
        found |= {name: _narrowed(search, bins[name]) for name, search in searches.items()}
    return found
