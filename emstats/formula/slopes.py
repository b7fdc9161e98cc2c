"""The derivative of any row-by-row expression in one variable by differences, and the steps that suit it."""

from collections.abc import Callable, Iterator

import numpy as np

from emstats._typing import Array, Numbers
from emstats.errors import DataError
from emstats.formula.rows import Rows

# The values (columns, rows) of an expression, from those of the variable and the positions of the rows.
Expression = Callable[[Array, Array], Array]

# In widths, a step at which a central difference is accurate to about 1e-9.
_STEP = 1e-5
_AGREEMENT = 1e-4
_SAMPLE = 1000
_STRETCHES = 256


def bulk(values: Array) -> tuple[float, float]:
    """The middle of finite values, and their width: a standard deviation that outliers hardly inflate."""
    low, middle, high = np.quantile(values[:: 1 + len(values) // _SAMPLE], [0.05, 0.5, 0.95])
    sd = values.std()
    return middle, np.clip(high - low, 1e-4 * sd, sd) if high > low else sd


def widths(values: Numbers, middle: float, width: float) -> Array:
    """About each value, the distance over which a function of values with this `bulk` may bend."""
    return np.maximum(width, np.abs(values - middle))


def _relative_step(*columns: Array) -> float:
    """Values far from zero have lost digits, which a longer step makes up for."""
    finite = (own[np.isfinite(own)] for own in (c[:: 1 + len(c) // _SAMPLE] for c in columns))
    bulks = [bulk(own) for own in finite if len(own) and np.ptp(own)]
    origin = max((abs(middle) / width for middle, width in bulks), default=0.0)
    return max(_STEP, np.cbrt(np.finfo(float).eps * origin))


def mean_step(rows: Rows) -> float:
    """The step, in `widths` of the design's columns, by which to find the slopes of these rows' means."""
    responses = () if rows.response is None else rows.response.values
    return _relative_step(*responses, *(column for matrix in rows.matrices.values() for column in matrix))


def _steps(x: Array, observed: Array) -> Iterator[tuple[Array, Array]]:
    """Below and above each value, in the order in which to try them."""
    step = _relative_step(observed) * widths(x, *bulk(observed))
    yield step, step
    # A log bends ever faster towards zero.
    yield (np.minimum(step, _STEP * np.abs(x)),) * 2
    # Short steps suit a row near a pole or a jump, and those to one side a row that is on a jump.
    yield from ((step / shorter,) * 2 for shorter in 64.0 ** np.arange(1, 4))
    yield from ((0 * step, step), (step, 0 * step))


def slopes(function: Expression, x: Array, observed: Array, spread: Array) -> Array:
    """Those of the `function`, (columns, rows): NaN in a row where there is none, and 0 where x is missing.

    No step leaves the range of the `observed` values and x, beyond which a spline or a log may not exist.
    `spread` is the standard deviation of each column.
    """
    finite = observed[np.isfinite(observed)]
    lowest, highest = np.fmin(finite.min(), x), np.fmax(finite.max(), x)
    found, left = np.zeros((len(spread), len(x))), np.flatnonzero(np.isfinite(x))
    usual = spread[:, None] / widths(x, *bulk(finite))

    def quotient(below: Array, above: Array) -> Array:
        low, high = np.maximum(x - below, lowest)[left], np.minimum(x + above, highest)[left]
        rise = function(high, left) - function(low, left)
        with np.errstate(invalid="ignore"):
            return rise / (high - low)

    for below, above in _steps(x, finite) if len(left) else ():
        try:
            coarse, fine = quotient(below, above), quotient(below / 8, above / 8)
        except DataError:
            continue
        found[:, left] = fine
        agrees = np.abs(coarse - fine) <= _AGREEMENT * (np.abs(fine) + usual[:, left])
        if not len(left := left[~agrees.all(axis=0)]):
            break
    found[:, left] = np.nan
    return found


def has_jump(function: Expression, observed: Array, spread: Array) -> bool:
    """Whether, over the range of the `observed` values, some rise stays as its stretch is halved."""
    finite = observed[np.isfinite(observed)]
    grid = np.union1d(
        np.linspace(finite.min(), finite.max(), _STRETCHES), finite[:: 1 + len(finite) // _STRETCHES]
    )
    low, high, rows = grid[:-1], grid[1:], np.arange(len(grid) - 1) % len(observed)
    units = np.where(spread > 0, spread, np.inf)[:, None]
    for _ in range(60):
        middle = (low + high) / 2
        try:
            values = function(np.concatenate([low, middle, high]), np.tile(rows, 3))
        except DataError:
            return False
        first, second = np.abs(np.diff(np.split(values / units, 3, axis=1), axis=0)).max(axis=1)
        if not (stays := np.maximum(first, second) > 1e-3).any():
            return False
        low, high = np.where(first > second, (low, middle), (middle, high))[:, stays]
        rows = rows[stays]
    return True
