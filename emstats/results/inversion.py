"""For each row, the least value at which a rising function, such as a cdf, reaches its target."""

import itertools
from collections.abc import Callable

import numpy as np

from emstats._typing import Array

# For a value in each of some rows: whether it reaches the target, and a smooth measure of by how much.
Excess = Callable[[Array, Array], tuple[Array, Array]]

# Rows that interpolation has not settled by then are bisected.
_INTERPOLATIONS = 20
_NEWTON_STEPS = 10
# In widths. The error that a Newton step leaves is about its square.
_LAST_STEP = 1e-6


@np.errstate(all="ignore")
def newton_roots(
    function: Callable[[Array, Array], tuple[Array, Array]], start: Array, width: Array, longest: Array
) -> Array:
    """The zero in each row of a rising `function`, which gives its value and slope. NaN if not soon found.

    It is nearly straight over a `width`, and no step is longer than the row's `longest`, which doubles.
    """
    found = np.full(len(start), np.nan)
    left: Array = np.flatnonzero(np.isfinite(start))
    at = start[left]
    low, high = at - np.inf, at + np.inf
    for count in range(_NEWTON_STEPS):
        if not len(left):
            break
        gap, slope = function(at, left)
        step = gap / slope
        is_settled = (np.abs(step) <= _LAST_STEP * width[left]) & (np.abs(gap) < 1e-3) & (slope < np.inf)
        if (is_over := is_settled | np.isnan(gap)).any():
            found[left[is_settled]] = (at - step)[is_settled]
            rest = np.flatnonzero(~is_over)
            left, at, low, high, gap, step = (own[rest] for own in (left, at, low, high, gap, step))
        low, high = np.where(gap < 0, at, low), np.where(gap > 0, at, high)
        at = at - np.copysign(np.fmin(np.abs(step), longest[left] * 2**count), gap)
        at = np.where((low <= at) & (at <= high), at, (low + high) / 2)
    return found


def _enclose(excess: Excess, rows: Array, ends: Array, width: Array, is_whole: bool) -> tuple[Array, Array]:
    """Move the `ends`, (2, rows), out until only the upper reaches. Gives whether each does, and how far."""
    reached, gaps = map(np.array, zip(*(excess(end, rows) for end in ends), strict=True))
    left = np.arange(len(rows))
    for _ in range(300):
        if not len(left := left[reached[0, left] | ~reached[1, left]]):
            break
        side = 1 - reached[0, left]
        step = width[left]
        if is_whole:
            # To where the chord crosses, unless a flat stretch sends it far off.
            chord = np.abs(
                gaps[side, left] * np.diff(ends[:, left], axis=0) / np.diff(gaps[:, left], axis=0)
            )[0]
            step = np.fmax(step, np.ceil(np.where(chord < 1 + np.abs(ends[side, left]), chord, 0.0)))
        for own in (ends, reached, gaps):
            own[1 - side, left] = own[side, left]
        ends[side, left] += (2 * side - 1) * step
        reached[side, left], gaps[side, left] = excess(ends[side, left], rows[left])
        width[left] *= 4
    return reached, gaps


def _ordinal(bits: Array) -> Array:
    """Between the bits of floats and integers in the same order. It is its own inverse."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def _middle(low: Array, high: Array) -> Array:
    """Halving the floats between the ends, not the distance, is exact at any scale."""
    low, high = _ordinal(low.view(np.int64)), _ordinal(high.view(np.int64))
    return _ordinal((low >> 1) + (high >> 1) + (low & high & 1)).view(float)


def _interpolated(low: Array, high: Array, under: Array, over: Array, stays: Array) -> Array:
    """Where the chord crosses. The longer one end `stays`, the further it keeps from the other."""
    share = np.where(np.isfinite(over - under) & (over > under), under / (under - over), 0.5)
    trial = low + share * (high - low)
    margin = np.minimum(np.spacing(np.abs(trial)) * 8.0**stays, (high - low) / 2)
    trial = np.clip(trial, low + margin, high - margin)
    # A point mass lies at zero, if anywhere, and no chord would hit it.
    return np.where((low < 0) & (high >= 0), np.where(high > 0, 0.0, -5e-324), trial)


@np.errstate(all="ignore")
def least_reaching(excess: Excess, rows: Array, ends: Array, width: Array, is_whole: bool) -> Array:
    """In each of the `rows`, from `ends` (2, rows) that need not enclose it. It is inf if none reaches.

    An end first moves out by `width`. The method is regula falsi with the weights of Anderson and Björck
    (1973), BIT 13.
    """
    reached, gaps = _enclose(excess, rows, ends, width, is_whole)
    found, left = np.full(len(rows), np.inf), np.flatnonzero(reached[1])
    (low, high), (under, over) = ends[:, left], gaps[:, left]
    low, high = (np.floor(np.maximum(low, -1)), np.floor(high)) if is_whole else (low, high)
    last, stays = np.full(len(left), -1), np.zeros(len(left))
    for count in itertools.count():
        middle = np.floor((low + high) / 2) if is_whole else _middle(low, high)
        if not (is_open := (low < middle) & (middle < high)).all():
            found[left] = high
            state = (left, low, middle, high, under, over, last, stays)
            left, low, middle, high, under, over, last, stays = (own[is_open] for own in state)
        if not len(left):
            break
        trial = _interpolated(low, high, under, over, stays) if count < _INTERPOLATIONS else middle
        trial = np.clip(np.floor(trial), low + 1, high - 1) if is_whole else trial
        trial = np.where((low < trial) & (trial < high), trial, middle)
        now, gap = excess(trial, rows[left])
        # An end that stays twice counts for less.
        weight = 1 - gap / np.where(now, over, under)
        stays = (stays + 1) * (now == last)
        weight = np.where(stays > 0, np.where(weight > 0, weight, 0.5), 1.0)
        low, high, last = np.where(now, low, trial), np.where(now, trial, high), now
        under, over = np.where(now, under * weight, gap), np.where(now, gap, over * weight)
    return found
