"""The sample that the client keeps of a Dask frame, from which every search on it draws its own.

Each partition gives its share. A quarter goes to the rows that are unusual in it, so that a rare level
or a distant component is not lost, and each row carries the chance that it had.

References
----------
Horvitz and Thompson (1952), A generalization of sampling without replacement from a finite universe,
JASA 47.
"""

from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.formula.rows import INCLUSION, Rows

_MOST_ROWS, _MOST_CELLS, _FEWEST_ROWS = 120_000, 2**23, 10_000
# A small partition may be all that there is of a level.
_LEAST_OF_PARTITION = 10
_CHUNK = 8192
# Not a seed that the data were simulated with, whose draws would choose rows by their values.
_SEED = 7_140_258_963


def master_rate(example: Rows, n_rows: int) -> float:
    """The share of so many rows, like those of `example`, that the master sample takes."""
    affordable = np.clip(_MOST_CELLS / len(_columns(example, slice(0))), _FEWEST_ROWS, _MOST_ROWS)
    return float(min(affordable / n_rows, 1 / 3))


def _columns(rows: Rows, part: slice) -> Array:
    assert rows.response is not None
    return np.vstack([values[:, part] for values in (*rows.matrices.values(), rows.response.values)])


def _leverage(rows: Rows) -> Array:
    """Of each row among all the columns, the responses too. A gap or an open bound counts as typical."""
    some = _columns(rows, slice(None, None, 1 + len(rows) // 1000))
    is_finite = np.isfinite(some)
    centre = np.where(is_finite, some, 0.0).sum(axis=1) / np.maximum(is_finite.sum(axis=1), 1)

    def centred(first: int) -> Array:
        values = _columns(rows, slice(first, first + _CHUNK))
        values -= centre[:, None]
        return values if np.isfinite(values.sum()) else np.where(np.isfinite(values), values, 0.0)

    chunks = list(map(centred, range(0, len(rows), _CHUNK)))
    gram = np.nan_to_num(np.sum([chunk @ chunk.T for chunk in chunks], axis=0), posinf=0.0, neginf=0.0)
    scale = 1 / np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), np.inf))
    values, vectors = np.linalg.eigh(gram * scale * scale[:, None])
    root = (vectors / np.sqrt(np.where(values > 1e-10, values, np.inf))).T * scale
    return np.nan_to_num(np.concatenate([np.square(root @ chunk).sum(axis=0) for chunk in chunks]))


@np.errstate(all="ignore")
def draw_master_sample(rows: Rows, number: int, rate: float) -> list[Rows]:
    """The part of the master sample that partition `number` gives, if any. Groups are drawn whole."""
    codes = None if rows.grouping is None else rows.grouping.codes
    weights, leverage = rows.weights, _leverage(rows)
    if codes is not None:
        weights, leverage = (np.bincount(codes, own) / np.bincount(codes) for own in (weights, leverage))
    # In rows, since a few large groups from each partition may be all the data.
    wanted = max(rate, _LEAST_OF_PARTITION / len(rows)) * len(weights)
    # Past this a unit is sure to be drawn, and would only crowd out others.
    priority = np.minimum(np.nan_to_num(leverage / leverage.mean()) ** 2, 32 / rate) * weights
    shares = 0.75 * weights / weights.sum() + 0.25 * np.nan_to_num(priority / priority.sum())
    chances = np.minimum(wanted * shares, 1.0)
    is_drawn = np.random.default_rng([_SEED, number]).random(len(chances)) < chances
    if codes is not None:
        chances, is_drawn = chances[codes], is_drawn[codes]
    drawn = rows.take(np.flatnonzero(is_drawn))
    return [replace(drawn, per_row={**drawn.per_row, INCLUSION: chances[is_drawn]})] if len(drawn) else []
