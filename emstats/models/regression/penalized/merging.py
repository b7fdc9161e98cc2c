"""Rows that are all but equal, counted once. Without their covariates, most rows are so."""

from dataclasses import replace

import numpy as np
import pandas as pd

from emstats._typing import Array
from emstats.models.mixture.block import Block

_ROWS_PER_BIN, _FEWEST_BINS, _MOST_BINS = 25, 1000, 8000
_MOST_ROWS = 0.25


def _binned(y: Array, weights: Array) -> Array:
    """Each value as the mean of a bin, which is short both in rank and in length. Zeros stay apart."""
    order = np.argsort(y)
    y, weights = y[order], weights[order]
    first = np.maximum.accumulate(np.arange(len(y)) * (np.diff(y, prepend=y[0]) > 0))
    lengths = (y - y[0]) / (y[-1] - y[0] or 1.0)
    count = np.clip(len(y) // _ROWS_PER_BIN, _FEWEST_BINS, _MOST_BINS)
    bins = first * count // len(y) + (lengths * count).astype(np.intp) + (y >= 0) + (y > 0)
    means = np.empty_like(y)
    means[order] = np.bincount(bins, weights * y)[bins] / np.bincount(bins, weights)[bins]
    return means


def merged(block: Block, is_discrete: bool) -> Block | None:
    """Weighted rows with nearly the likelihood of `block`, or None if there would not be far fewer."""
    if block.starts is not None:
        return None
    block = block.take(np.flatnonzero(block.unit_weights > 0))
    lower = block.columns["lower"]
    exact = lower == block.columns.get("upper", lower)
    if not is_discrete and exact.any():
        y = lower.copy()
        y[exact] = _binned(lower[exact], block.unit_weights[exact])
        ends = {"lower", "upper"} & set(block.columns)
        block = block.with_columns(**{name: np.where(exact, y, block.columns[name]) for name in ends})
    tables = [part for part in (*block.columns.values(), block.membership, block.labels) if part is not None]
    patterns = np.zeros(block.n_rows, dtype=np.intp)
    for column in (column for table in tables for column in table.reshape(-1, block.n_rows)):
        codes, found = pd.factorize(column, use_na_sentinel=False)
        patterns, found = pd.factorize(patterns * len(found) + codes)
        if len(found) > _MOST_ROWS * block.n_rows:
            return None
    members = np.empty(len(found), dtype=np.intp)
    members[patterns] = np.arange(block.n_rows)
    return replace(block.take(members), weights=np.bincount(patterns, block.unit_weights), counts=None)
