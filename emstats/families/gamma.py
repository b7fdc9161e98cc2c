"""The gamma family and its special case, the exponential, both given by their mean."""

import numpy as np

from emstats._typing import Array, Numbers
from emstats.families.base import Family
from emstats.families.outcome import Extras, Outcome, Terms
from emstats.families.special import HALF_LOG_TWO_PI, log_gamma_tails, log_one_minus_exp, stirling_remainder


class Gamma(Family):
    """The gamma distribution, whose variance is mean^2 / shape."""

    name = "gamma"
    support = "positive"
    extras = ("shape",)
    is_orthogonal = has_dispersion = True

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        shape, z = np.exp(extras[0]), outcome.log_y - m
        excess = np.expm1(z)
        kernel = shape * (z - excess)
        terms = Terms(kernel + (extras[0] / 2 - HALF_LOG_TWO_PI - stirling_remainder(shape)) - outcome.log_y)
        if order:
            remainder = shape * stirling_remainder(shape, 1)
            terms.first = [shape * excess, kernel + (0.5 - remainder)]
        if order > 1:
            terms.second = {
                (0, 0): -shape * (excess + 1),
                (0, 1): terms.first[0],
                (1, 1): kernel - (remainder + shape**2 * stirling_remainder(shape, 2)),
            }
        return terms

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        return np.exp(extras[0])

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        return log_gamma_tails(np.exp(extras[0]), y * np.exp(extras[0] - m))

    def edge(self, y: Array, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        return y, [y]

    def start_extras(self, variance: Array) -> list[Array]:
        return [-np.log(variance)]

    def log_width(self, extras: Extras) -> Numbers:
        return -extras[0] / 2

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return np.exp(2 * m - extras[0])

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return rng.gamma(np.exp(extras[0]), np.exp(m - extras[0]))


class Exponential(Family):
    """The exponential distribution. Its coefficients act on the mean, not on the rate."""

    name = "exponential"
    support = "positive"
    extras_information = ()
    step_order = 1

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        ratio = outcome.y * np.exp(-m)
        return Terms(-m - ratio, [ratio - 1], {(0, 0): -ratio})

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        return 1.0

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        log_survival = -y * np.exp(-m)
        return log_one_minus_exp(log_survival), log_survival

    def edge(self, y: Array, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        return y, [y]

    def log_width(self, extras: Extras) -> Numbers:
        return 0.0

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return np.exp(2 * m)

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return rng.exponential(np.exp(m))
