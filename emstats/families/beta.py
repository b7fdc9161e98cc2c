"""The beta family, for shares."""

import numpy as np
import scipy

from emstats._typing import Array, Numbers
from emstats.families.base import Family
from emstats.families.outcome import Extras, Outcome, Terms
from emstats.families.special import HALF_LOG_TWO_PI, log_beta_tails, stirling_terms


class Beta(Family):
    """The beta distribution with shapes a = mean * precision and b = (1 - mean) * precision.

    Each log Gamma is written as Stirling's formula plus its remainder, so that the large terms cancel
    exactly at any precision.

    References
    ----------
    Ferrari and Cribari-Neto (2004), Beta regression for modelling rates and proportions, J. Appl. Stat. 31.
    """

    name = "beta"
    scale = "logit"
    links = ("logit", "probit", "cloglog", "log")
    support = (0.0, 1.0)
    extras = ("precision",)
    cost = 10.0
    remedy = (
        "If 0 and 1 are only rounded, move all n values inwards, as (y * (n - 1) + 0.5) / n. For true zeros "
        "use family=['zero', 'beta'], and for counts out of trials 'beta_binomial'."
    )

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        precision, logs = np.exp(extras[0]), np.minimum([m, -m], 0) - np.log1p(np.exp(-np.abs(m)))
        shares, log_ys = np.exp(logs), (outcome.log_y, outcome.log_complement)
        # Along the first axis: the side of a, and the side of b.
        shapes = shares * precision
        kernels = shapes * np.array([log_y - log for log_y, log in zip(log_ys, logs, strict=True)])
        own, whole = stirling_terms(shapes, order), stirling_terms(precision, order)
        value = (kernels + logs / 2 - own[0]).sum(axis=0) - sum(log_ys)
        terms = Terms(value + (extras[0] / 2 - HALF_LOG_TWO_PI + whole[0]))
        if order:
            # The derivatives in log a and log b.
            sides = kernels + 0.5 - own[1] + shares * (whole[1] - 0.5)
            terms.first = [shares[1] * sides[0] - shares[0] * sides[1], sides[0] + sides[1]]
        if order > 1:
            a, b = own[2]
            terms.information = _information(shares, precision, a, b)
            terms.second = {
                (0, 0): (shares[1] - shares[0]) * terms.first[0] - terms.information,
                (0, 1): terms.first[0] - shares[1] * a + shares[0] * b,
                (1, 1): terms.first[1] + whole[2] - a - b,
            }
        return terms

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Array:
        shares, precision = 1 / (1 + np.exp(np.array([-m, m]))), np.exp(extras[0])
        return _information(shares, precision, *stirling_terms(shares * precision, 2)[2])

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        return log_beta_tails(*_shapes(m, extras), y, 1 - y)

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return scipy.special.expit(m) * scipy.special.expit(-m) / (1 + np.exp(extras[0]))

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        # Small shapes give draws that round to an end.
        return np.clip(rng.beta(*_shapes(m, extras)), np.finfo(float).tiny, np.nextafter(1.0, 0.0))

    def start_extras(self, variance: Array) -> list[Array]:
        return [np.log1p(4 / variance)]

    def log_width(self, extras: Extras) -> Array:
        return np.log(2) - extras[0] / 2

    def log_spread(self, m: Array, extras: Extras) -> Array:
        return (scipy.special.log_expit([m, -m]).sum(axis=0) - np.logaddexp(0, extras[0])) / 2


def _shapes(m: Array, extras: Extras) -> tuple[Array, Array]:
    return scipy.special.expit(m) * np.exp(extras[0]), scipy.special.expit(-m) * np.exp(extras[0])


def _information(shares: Array, precision: Array, a: Array, b: Array) -> Array:
    """About the logit, from x^2 trigamma(x) - x at the two shapes."""
    return shares[1] ** 2 * a + shares[0] ** 2 * b + shares[0] * shares[1] * precision
