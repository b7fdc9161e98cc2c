"""The derivative of any row-by-row expression in one variable, by differences."""

from collections.abc import Callable

import numpy as np

from emstats._typing import Array

# Steps below and above, in standard deviations. The short ones suit a row near a pole or a jump, and those
# to one side a row that is on a jump.
_STEPS = (*((step, step) for step in 1e-5 / 64.0 ** np.arange(4)), (0.0, 1e-5), (1e-5, 0.0))
_AGREEMENT = 1e-4


def slopes(function: Callable[[Array, Array], Array], x: Array, observed: Array, spread: Array) -> Array:
    """Those of ``function(x[rows], rows)``, (columns, rows), and NaN in a row where there is none.

    No step leaves the range of the `observed` values and x, beyond which a spline or a log may not exist.
    `spread` is the standard deviation of each column.
    """
    finite = observed[np.isfinite(observed)]
    lowest, highest, sd = np.fmin(finite.min(), x), np.fmax(finite.max(), x), finite.std()
    found, left = np.zeros((len(spread), len(x))), np.flatnonzero(np.isfinite(x))

    def quotient(below: float, above: float) -> Array:
        low = np.maximum(x[left] - below * sd, lowest[left])
        high = np.minimum(x[left] + above * sd, highest[left])
        rise = function(high, left) - function(low, left)
        with np.errstate(invalid="ignore"):
            return rise / (high - low)

    for below, above in _STEPS:
        coarse, fine = quotient(below, above), quotient(below / 8, above / 8)
        found[:, left] = fine
        agrees = np.abs(coarse - fine) <= _AGREEMENT * (np.abs(fine) + spread[:, None] / sd)
        if not len(left := left[~agrees.all(axis=0)]):
            break
    found[:, left] = np.nan
    return found
