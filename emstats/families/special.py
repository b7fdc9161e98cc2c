"""Special functions in the ranges where SciPy's underflow or cancel."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array

HALF_LOG_TWO_PI = 0.5 * np.log(2 * np.pi)
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_DIGAMMA = tuple(-(2 * j + 1) * term for j, term in enumerate(_STIRLING))
_TRIGAMMA = tuple(-(2 * j + 2) * term for j, term in enumerate(_DIGAMMA))
_SERIES_FROM = 12
# From 6 on, this many terms are right to 5e-12.
_SHIFTED_TERMS = 5
_UNDERFLOW = 1e-250
# That far out, each term of a continued fraction adds more than two digits.
_FRACTION_TERMS = 6


def stirling_remainder(x: Array, order: int = 0) -> Array:
    """log Gamma(x) less Stirling's formula, or the first or second derivative of that.

    Differences of log Gamma lose every digit as a shape grows without bound; these do not.
    """
    x = np.asarray(x, dtype=float)
    inverse = 1 / x
    inverse_square, result = inverse * inverse, np.zeros_like(x)
    for term, coefficient in reversed(list(enumerate(_STIRLING))):
        power = 2 * term + 1
        result *= inverse_square
        result += coefficient * (1, -power, power * (power + 1))[order]
    result *= inverse_square * inverse if order == 2 else (inverse, inverse_square)[order]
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
        curvature = x**2 * remainder(2) + step**2 / total - 0.5 * step * (x + total) / total**2
        results.append(results[1] + curvature)
    return results


def _shifted_series(x: Array, order: int) -> list[Array]:
    """With z = x + 6, log Gamma(x) is Stirling's formula at z, plus its remainder, less log P(x).

    Returns z; P = x (x + 1) ... (x + 5); that remainder; and `order` derivatives of all but z log z - z.
    The arithmetic is in place, as it is most of the cost of the beta families.
    """
    z, t = x + 6, x + 5
    t *= x
    inverse = 1 / z
    square, product = inverse * inverse, _horner(t, (24, 10, 1))
    product *= t
    remainder = _horner(square, _STIRLING[:_SHIFTED_TERMS])
    remainder *= inverse
    parts = [z, product, remainder]
    if order:
        # P is t (t + 4) (t + 6), and `of_t` and `of_x` are the derivatives of its log.
        of_t, slope = _horner(t, (24, 20, 3)), x + z
        of_t /= product
        slope -= 1
        of_x, first = slope * of_t, _horner(square, _DIGAMMA[:_SHIFTED_TERMS])
        first *= square
        first -= of_x + 0.5 * inverse
        parts.append(first)
    if order > 1:
        second = _horner(square, _TRIGAMMA[:_SHIFTED_TERMS])
        second *= inverse
        second += 0.5
        second *= square
        second += of_x * of_x - 2 * of_t
        second -= _horner(t, (500, 230, 24)) / product
        parts.append(second)
    return parts


def _log1p(x: Array, is_moderate: bool) -> Array:
    """The plain log is quicker, and will do unless the result is multiplied by something large."""
    return np.log(x + 1) if is_moderate else np.log1p(x)


def _horner(x: Array, coefficients: Sequence[float]) -> Array:
    result = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        result += coefficient
        result *= x
    result += coefficients[0]
    return result


def log_pochhammer(x: Array, count: Array, order: int) -> list[Array]:
    """log[Gamma(x + count) / Gamma(x)], and its first `order` derivatives in log x, for x up to 1e40.

    It is arithmetic and three logs, which on whole arrays is several times quicker than SciPy.
    """
    (z, product, remainder, *slopes), (total, *end) = (
        _shifted_series(x, order),
        _shifted_series(x + count, order),
    )
    relative = count / z
    ratio, value = _log1p(relative, np.max(x, initial=0.0) < 1e3), np.log(total)
    value -= 1
    value *= count
    value += (z - 0.5) * ratio
    value += np.log(product / end[0])
    value += end[1] - remainder
    results = [value]
    if order:
        results.append(x * (ratio + (end[2] - slopes[0])))
    if order > 1:
        results.append(results[1] + x * x * (end[3] - slopes[1] - relative / total))
    return results


def stirling_terms(x: Array, order: int) -> list[Array]:
    """`stirling_remainder` R to 1e-11, for whole arrays; then x R'(x); then x^2 trigamma(x) - x."""
    x = np.clip(x, 1e-150, 1e40)
    z, product, value, *slopes = _shifted_series(x, order)
    ratio, cube = _log1p(6 / x, x.max(initial=0.0) < 1e3), z * z * z
    value += (x - 0.5) * ratio - 6
    value += np.log(cube * cube / product)
    results = [value]
    if order:
        results.append(x * (slopes[0] + ratio) + 0.5)
    if order > 1:
        results.append(x * (x * slopes[1] - 6 / z))
    return results


def log_one_minus_exp(x: Array) -> Array:
    """log(1 - exp(x)) for x <= 0."""
    return np.where(x > -0.7, np.log(-np.expm1(x)), np.log1p(-np.exp(x)))


def _from_smaller_tail(
    upper_is_smaller: Array, lower: tuple[Any, ...], upper: tuple[Any, ...]
) -> tuple[Array, Array]:
    """Logs of both tails. Each is given as a function, its log for when that underflows, and arguments."""
    smaller = np.empty(upper_is_smaller.shape)
    for where, (function, far_log, *arguments) in ((~upper_is_smaller, lower), (upper_is_smaller, upper)):
        arguments = [np.broadcast_to(argument, where.shape)[where] for argument in arguments]
        value = function(*arguments)
        logs, far = np.log(value), value < _UNDERFLOW
        if far.any():
            logs[far] = far_log(*(argument[far] for argument in arguments))
        smaller[where] = logs
    larger = log_one_minus_exp(smaller)
    return np.where(upper_is_smaller, larger, smaller), np.where(upper_is_smaller, smaller, larger)


def _beta_lower(a: Array, b: Array, x: Array, complement: Array) -> Array:
    # Near 1, x has lost the digits that matter, and the slower function of its complement has them.
    rounded = complement < 1e-3
    if not rounded.any():
        return scipy.special.betainc(a, b, x)
    value, plain = np.empty(x.shape), ~rounded
    value[plain] = scipy.special.betainc(a[plain], b[plain], x[plain])
    value[rounded] = scipy.special.betaincc(b[rounded], a[rounded], complement[rounded])
    return value


def _beta_tail(a: Array, b: Array, x: Array, complement: Array) -> Array:
    fraction = np.ones_like(x)
    for m in range(_FRACTION_TERMS, -1, -1):
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        fraction = 1 + odd / (1 + even / fraction)
    return a * np.log(x) + b * np.log(complement) - scipy.special.betaln(a, b) - np.log(a * fraction)


def log_beta_tails(a: Any, b: Any, x: Array, complement: Array) -> tuple[Array, Array]:
    """Logs of the lower and upper tail of Beta(a, b) at x, given 1 - x without rounding."""
    lower, upper = (
        (_beta_lower, _beta_tail, a, b, x, complement),
        (_beta_lower, _beta_tail, b, a, complement, x),
    )
    return _from_smaller_tail(np.asarray(x * b > complement * a), lower, upper)


def _gamma_lower_tail(a: Array, x: Array) -> Array:
    return a * np.log(x) - x - scipy.special.gammaln(a + 1) + np.log(scipy.special.hyp1f1(1, a + 1, x))


def _gamma_upper_tail(a: Array, x: Array) -> Array:
    fraction = np.zeros_like(x)
    for m in range(_FRACTION_TERMS, 0, -1):
        fraction = m * (a - m) / (x - a + 2 * m + 1 + fraction)
    return a * np.log(x) - x - scipy.special.gammaln(a) - np.log(x - a + 1 + fraction)


def log_gamma_tails(a: Any, x: Array) -> tuple[Array, Array]:
    """Logs of the lower and upper tail of Gamma(a, 1) at x."""
    lower = scipy.special.gammainc, _gamma_lower_tail, a, x
    return _from_smaller_tail(np.asarray(x > a), lower, (scipy.special.gammaincc, _gamma_upper_tail, a, x))
