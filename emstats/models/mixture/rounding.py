"""The step to which a response is recorded, read from its values."""

import numpy as np

from emstats._typing import Array

_ROWS = 4096
# The values on either side of one from which the density there is judged.
_NEIGHBOURS = 5


def recording_step(values: Array, others: Array) -> float:
    """The step, or 0 if none shows. NaN are left out, and `others` (columns, rows) tell tied rows apart."""
    seen = np.flatnonzero(np.isfinite(values))[:_ROWS]
    levels = np.unique(values[seen])
    if len(levels) < 2:
        return 0.0
    step = _even_step(levels)
    if step or len(levels) == len(seen):
        return step
    # A repeated row says nothing of rounding, so only ties between rows that otherwise differ count.
    labels = np.cos(np.arange(len(others))) @ np.nan_to_num(others[:, seen])
    distinct = np.unique(values[seen] + 1j * labels.astype(np.float32)).real
    return _step_from_ties(levels, np.bincount(np.searchsorted(levels, distinct)))


def _even_step(levels: Array) -> float:
    """The step of which most gaps between values are multiples. A few may be finer, such as imputed means."""
    gaps = np.sort(np.diff(levels))
    # Where no two values are one step apart, two gaps may differ by one.
    between = np.diff(gaps)
    finest = between.min(initial=gaps[0], where=between > gaps[0] / 100)
    for step in (gaps[len(gaps) // 2], gaps[len(gaps) // 5], gaps[0], finest):
        multiples = np.maximum(np.round(gaps / step), 1)
        single_precision = min(2e-7 * np.abs(levels).max(), 1e-3 * step) * multiples
        if (np.abs(gaps - multiples * step) <= np.minimum(single_precision, step / 20)).mean() >= 0.8:
            return float(step)
    return 0.0


def _step_from_ties(levels: Array, counts: Array) -> float:
    """For uneven steps, as of a logarithm: the stretch that holds as many rows as a typical row ties with."""
    places = np.arange(len(levels))
    low, high = np.maximum(places - _NEIGHBOURS, 0), np.minimum(places + _NEIGHBOURS, len(levels) - 1)
    cumulative = np.r_[0, np.cumsum(counts)]
    steps = (counts - 1) * (levels[high] - levels[low]) / (cumulative[high + 1] - cumulative[low])
    # One heap, such as of zeros, must not speak for all the rows.
    return float(np.median(np.repeat(steps, np.minimum(counts, 1 + counts.sum() // 20))))
