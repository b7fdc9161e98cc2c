"""Running medians, which are not linear in the response."""

from dataclasses import dataclass

import numpy as np

from emstats._typing import Array
from emstats.records import saved
from emstats.smoothers.base import Covariate, Linearization
from emstats.smoothers.local import Local, LocalFit, rank_windows


@saved("running_median", "span")
@dataclass(frozen=True)
class RunningMedian(Local):
    """The weighted median of the rows within span / 2 in rank on either side."""

    name = "rmed"
    is_linear = False
    is_jagged = True
    _continues_sloping = False
    span: float = 0.2

    def _kernel(self, nodes: Array, counts: Array) -> Array:
        return rank_windows(counts, self.span)

    def weighted(self, covariate: Covariate, weights: Array) -> "Medians":
        return Medians(covariate, weights, self._kernel_of(covariate))


class Medians(LocalFit):
    """Centred running medians. Their df and linearization are those of the mean on the same windows."""

    def __init__(self, covariate: Covariate, weights: Array, windows: Array) -> None:
        super().__init__(covariate, weights, windows, degree=0)
        basis = covariate.basis
        self.order = np.argsort(covariate.x)
        ordered = (covariate.x[self.order] - basis.origin) / basis.width
        # Each row goes with its nearest node; one half-way, to within rounding, with the upper.
        cuts = basis.line[:-1] + 0.499999 * np.diff(basis.line)
        first_rows = np.concatenate([[0], np.searchsorted(ordered, cuts), [len(ordered)]])
        first_nodes = windows.argmax(axis=1)
        self.starts, self.stops = first_rows[first_nodes], first_rows[first_nodes + windows.sum(axis=1)]

    def update(self, residual: Array, current: Array) -> Array:
        values = (residual + self.covariate.design @ current)[self.order]
        return self.directions @ range_medians(values, self.weights[self.order], self.starts, self.stops)

    def linearization(self) -> Linearization:
        # A bias judged by least squares would be that of the outliers.
        return super().linearization()._replace(bias=lambda signal: np.zeros((len(signal),) * 2))


def range_medians(values: Array, weights: Array, starts: Array, stops: Array) -> Array:
    """The weighted median of each slice start:stop, in O(n log n) for all slices together.

    The median's rank is found a bit at a time. At each bit the rows are stably sorted by that bit, so
    the rows of a slice that agree with the bits found so far are still a slice.
    """
    order = np.argsort(values)
    ranks = np.empty(len(values), dtype=np.intp)
    ranks[order] = np.arange(len(values))
    totals = np.append(0, np.cumsum(weights))
    # Just under and just over half the weight: where the two answers differ, their mean is taken.
    half = np.outer([0.5 - 1e-9, 0.5 + 1e-9], totals[stops] - totals[starts])
    ends, found = np.stack([starts, stops])[:, None], np.zeros(half.shape, dtype=np.intp)
    for bit in reversed(range(len(values).bit_length())):
        low = ranks & (1 << bit) == 0
        counts, totals = np.append(0, np.cumsum(low)), np.append(0, np.cumsum(weights * low))
        below = totals[ends[1]] - totals[ends[0]]
        high = below < half
        half, found = half - below * high, 2 * found + high
        ends = np.where(high, counts[-1] + ends - counts[ends], counts[ends])
        moved = np.concatenate([np.flatnonzero(low), np.flatnonzero(~low)])
        ranks, weights = ranks[moved], weights[moved]
    return values[order[np.minimum(found, len(values) - 1)]].mean(axis=0)
