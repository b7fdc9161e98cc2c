"""The quantile of a mixture in each row: by Newton's method where that settles, or else by enclosing it."""

from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np
import scipy

from emstats._typing import Array, Numbers
from emstats.errors import silenced
from emstats.families import Family, Outcome
from emstats.families.links import LINKS
from emstats.formula.portions import PORTION, portions
from emstats.results.inversion import least_reaching, newton_roots


class Mixed(Protocol):
    """What is needed here of a `Predictive`."""

    @property
    def components(self) -> Sequence[Any]: ...
    @property
    def families(self) -> list[Family]: ...
    @property
    def prior(self) -> Array: ...
    @property
    def known_trials(self) -> Numbers: ...
    @property
    def is_discrete(self) -> bool: ...
    @property
    def is_cut(self) -> bool: ...
    @property
    def is_cured(self) -> Array: ...
    def component_means(self) -> Array: ...
    def tails(self, y: Numbers) -> Array: ...
    def at_rows(self, rows: Array) -> Self: ...


@np.errstate(all="ignore")
def quantiles(predictive: Mixed, levels: Array, rows: Array) -> Array:
    """At the `levels`, one for each row, in the `rows` at these positions. Any others have NaN."""
    found, is_lower = np.full(len(levels), np.nan), levels <= 0.5
    # The smaller tail keeps its digits, and on the normal scale it is nearly straight.
    wanted = np.where(is_lower, levels * (1 - 1e-14), (1 - levels) * (1 + 1e-14))
    # The last of enclosing's many steps are on few rows, so it takes more at once.
    methods = [(_by_newton, PORTION)] * _is_smooth(predictive) + [(_by_enclosing, 4 * PORTION)]
    with silenced():
        for method, size in methods:
            for side in (True, False):
                left = rows[(is_lower[rows] == side) & np.isnan(found[rows])]
                for own in (left[part] for part in portions(len(left), size)):
                    found[own] = method(predictive.at_rows(own), wanted[own], side)
    return found


def _is_smooth(predictive: Mixed) -> bool:
    """Whether the components, but for point masses, have densities of known width on one scale."""
    each = [own for own in predictive.components if own.family.has_predictor]
    return (
        not (predictive.is_discrete or predictive.is_cut)
        and len({(family.scale, family.support) for family in predictive.families}) == 1
        and all(family.log_width(extras) is not None for family, _, extras in each)
    )


def _width(family: Family, m: Array, extras: list[Array]) -> Array:
    """Of a component's density, on the family's scale."""
    power = family.width_units if family.scale == "log" else 0.0
    return np.exp(family.log_width(extras) - (power * m if power else 0.0))


def _normal_guess(centres: Array, widths: Array, shares: Array, wanted: Array, sign: float) -> Array:
    """Roughly where normals, (components, rows), leave `wanted` in a tail: the lower if `sign` is 1.

    A tail is mostly that of one component. Where none could fill it alone, the mixture is taken for a normal.
    """
    ratios = wanted / shares
    is_same = (ratios == ratios[:, :1]).all()
    scores = scipy.special.ndtri(np.minimum(ratios[:, :1] if is_same else ratios, 1.0))
    guess = sign * np.fmin.reduce(sign * centres + widths * scores, axis=0)
    if (is_middle := np.isinf(guess)).any():
        total = shares.sum(axis=0)
        mean = np.nansum(shares * centres, axis=0) / total
        spread = np.sqrt(np.nansum(shares * (widths**2 + (centres - mean) ** 2), axis=0) / total)
        guess = np.where(is_middle, mean + sign * spread * scipy.special.ndtri(wanted / total), guess)
    return guess


def _by_newton(predictive: Mixed, wanted: Array, is_lower: bool) -> Array:
    """On the families' own scale, on which they are nearly normal. It is NaN where it does not settle."""
    sign, scores = 1.0 if is_lower else -1.0, scipy.special.ndtri(wanted)
    scale, support = LINKS[predictive.families[0].scale], predictive.families[0].support_set

    def gap_and_slope(at: Array, rows: Array) -> tuple[Array, Array]:
        own = predictive if len(rows) == len(wanted) else predictive.at_rows(rows)
        y, stretch, _ = scale.mean(at)
        y = np.where((support.lower < y) & (y < support.upper), y, np.nan)
        outcome, tail, density = Outcome(y), np.zeros(len(y)), np.zeros(len(y))
        for share, (family, eta, extras) in zip(own.prior, own.components, strict=True):
            if family.atom is not None:
                tail += share * ((y >= family.atom) == is_lower)
            elif share.any():
                m = family.predictor(eta)[0]
                tail += share * family.tail(y, m, extras, is_lower)
                density += share * np.exp(family.terms(outcome, m, extras, 0).value)
        score = scipy.special.ndtri(tail)
        return sign * (score - scores[rows]), density * stretch * np.sqrt(2 * np.pi) * np.exp(score**2 / 2)

    parts, left = [], wanted
    for share, (family, eta, extras) in zip(predictive.prior, predictive.components, strict=True):
        if family.atom is None:
            m = family.predictor(eta)[0]
            parts.append(np.broadcast_arrays(m, _width(family, m, extras), share, wanted)[:3])
        elif family.atom <= support.lower if is_lower else family.atom >= support.upper:
            # A point mass at this end fills its part of the tail. If that is all, the guess is NaN.
            left = left - share
    centres, widths, shares = map(np.array, zip(*parts, strict=True))
    start = _normal_guess(centres, widths, shares, left, sign)
    # The log and the logit themselves bend over a distance of 1.
    fine = widths.min(axis=0) if scale.name == "identity" else np.minimum(widths.min(axis=0), 1.0)
    return scale.mean(newton_roots(gap_and_slope, start, fine, 2 * widths.max(axis=0)))[0]


def _near_count(predictive: Mixed, wanted: Array, sign: float) -> Array:
    """Two neighbouring counts, (2, rows), that often enclose the quantile, or else NaN."""
    trials, parts = predictive.known_trials, []
    each = zip(predictive.prior, predictive.component_means(), predictive.components, strict=True)
    for share, mean, (family, eta, extras) in each:
        if family.is_categorical or (family.has_predictor and type(family).variance is Family.variance):
            return np.full((2, len(wanted)), np.nan)
        variance = family.variance(family.predictor(eta)[0], extras, trials) if family.has_predictor else 0.0
        # The square root of a count is nearer to normal.
        square = np.where(mean > 0, variance * trials / (4 * mean), 0.0)
        centre = np.sqrt(np.maximum(mean * trials - square / 2, 0.0))
        parts.append(np.broadcast_arrays(centre, np.sqrt(square), share, wanted)[:3])
    centres, widths, shares = map(np.array, zip(*parts, strict=True))
    root = np.maximum(_normal_guess(centres, widths, shares, wanted, sign), 0.0)
    count = np.floor(root**2 + 0.5 - scipy.special.ndtri(wanted[0]) ** 2 / 12).clip(0)
    return np.where(count < 2**52, count - [[1], [0]], np.nan)


def _by_enclosing(predictive: Mixed, wanted: Array, is_lower: bool) -> Array:
    """It needs only the tails, and is exact at steps and point masses too."""
    sign, scores = 1.0 if is_lower else -1.0, scipy.special.ndtri(wanted)

    def excess(y: Array, rows: Array) -> tuple[Array, Array]:
        own = predictive if len(rows) == len(wanted) else predictive.at_rows(rows)
        tail = own.tails(y)[0 if is_lower else 1]
        return sign * (tail - wanted[rows]) >= 0, sign * (scipy.special.ndtri(tail) - scores[rows])

    # The cured lie beyond every number, so the search starts among the others.
    is_cured, means = predictive.is_cured, predictive.component_means() * predictive.known_trials
    means = np.where(is_cured[:, None] | (predictive.prior == 0), 0.0, means.clip(-1e100, 1e100))
    ends = np.array(np.broadcast_arrays(means.min(axis=0), means.max(axis=0), wanted)[:2])
    width = np.maximum(np.abs(ends).max(axis=0) / 16, 1e-30)
    if predictive.is_discrete:
        near = _near_count(predictive, wanted, sign)
        ends = np.where(np.isnan(near), ends, near)
        width = np.where(np.isnan(near[1]), np.ceil(width), 1.0)
    found, rows = np.full(len(wanted), np.inf), np.arange(len(wanted))
    if is_cured.any():
        rows = rows[excess(np.full(len(rows), 1e100), rows)[0]]
    found[rows] = least_reaching(excess, rows, ends[:, rows], width[rows], predictive.is_discrete)
    return found
