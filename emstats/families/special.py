"""Special functions in the ranges where SciPy's underflow or cancel."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array

HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_SERIES_FROM = 12
_UNDERFLOW = 1e-250


def stirling_remainder(x: Array, order: int = 0) -> Array:
    """log Gamma(x) less Stirling's formula, or the first or second derivative of that.

    Differences of log Gamma lose every digit as a shape grows without bound; these do not.
    """
    x = np.asarray(x, dtype=float)
    inverse_square, series = 1 / x**2, np.zeros_like(x)
    for term, coefficient in reversed(list(enumerate(_STIRLING))):
        power = 2 * term + 1
        series = series * inverse_square + coefficient * (1, -power, power * (power + 1))[order]
    result = np.array(series / x ** (order + 1))
    is_small = x < _SERIES_FROM
    small = x[is_small]
    if order == 0:
        result[is_small] = (
            scipy.special.gammaln(small) - (small - 0.5) * np.log(small) + small - HALF_LOG_TWO_PI
        )
    elif order == 1:
        result[is_small] = scipy.special.digamma(small) - np.log(small) + 0.5 / small
    elif small.size:
        # The recurrence is many times faster than SciPy's trigamma.
        far = small + _SERIES_FROM
        trigamma = stirling_remainder(far, 2) + 1 / far + 0.5 / far**2
        trigamma += sum(1 / (small + step) ** 2 for step in range(_SERIES_FROM))
        result[is_small] = trigamma - 1 / small - 0.5 / small**2
    return result


def log_rising(x: Array, step: Any, order: int) -> list[Array]:
    """log[Gamma(x + step) / (Gamma(x) x^step)], and its first `order` derivatives in log x."""
    ratio, total = np.log1p(step / x), x + step

    def remainder(derivative: int) -> Array:
        return stirling_remainder(total, derivative) - stirling_remainder(x, derivative)

    results = [(total - 0.5) * ratio - step + remainder(0)]
    if order >= 1:
        results.append(x * (ratio + remainder(1)) - step + 0.5 * step / total)
    if order >= 2:
        bend = x**2 * remainder(2) + step**2 / total - 0.5 * step * (x + total) / total**2
        results.append(results[1] + bend)
    return results


def log_one_minus_exp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def _log_with_tail(value: Array, tail: Callable[..., Array], *arguments: Any) -> Array:
    """log(value), with `tail` recomputing the entries that underflowed."""
    result = np.array(np.log(value))
    far = value < _UNDERFLOW
    if far.any():
        result[far] = tail(*(np.broadcast_to(argument, value.shape)[far] for argument in arguments))
    return result


def _beta_tail(a: Array, b: Array, x: Array) -> Array:
    fraction = np.ones_like(x)
    for m in range(40, -1, -1):
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    return a * np.log(x) + b * np.log1p(-x) - scipy.special.betaln(a, b) - np.log(a * fraction)


def log_beta_tails(a: Any, b: Any, x: Array, complement: Array) -> tuple[Array, Array]:
    """Logs of the lower and upper tail of Beta(a, b) at x, given 1 - x without rounding."""
    a, b, x, complement = np.broadcast_arrays(a, b, x, complement)
    swap = x > 0.5
    first, second, at = np.where(swap, b, a), np.where(swap, a, b), np.where(swap, complement, x)
    near = scipy.special.betainc(first, second, at)
    far = np.array(1 - near)
    cancels = near > 0.99
    far[cancels] = scipy.special.betaincc(first[cancels], second[cancels], at[cancels])
    return (
        _log_with_tail(np.where(swap, far, near), _beta_tail, a, b, x),
        _log_with_tail(np.where(swap, near, far), _beta_tail, b, a, complement),
    )


def _gamma_lower_tail(a: Array, x: Array) -> Array:
    return a * np.log(x) - x - scipy.special.gammaln(a + 1) + np.log(scipy.special.hyp1f1(1, a + 1, x))


def _gamma_upper_tail(a: Array, x: Array) -> Array:
    fraction = np.zeros_like(x)
    for m in range(40, 0, -1):
        fraction = m * (a - m) / (x - a + 2 * m + 1 + fraction)
    return a * np.log(x) - x - scipy.special.gammaln(a) - np.log(x - a + 1 + fraction)


def log_gamma_tails(a: Any, x: Array) -> tuple[Array, Array]:
    """Logs of the lower and upper tail of Gamma(a, 1) at x."""
    return (
        _log_with_tail(scipy.special.gammainc(a, x), _gamma_lower_tail, a, x),
        _log_with_tail(scipy.special.gammaincc(a, x), _gamma_upper_tail, a, x),
    )
