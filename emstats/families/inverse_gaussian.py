"""The inverse Gaussian family: the time at which a Brownian motion with drift first passes a level."""

import numpy as np
import scipy

from emstats._typing import Array, Numbers
from emstats.families.base import Family
from emstats.families.outcome import Extras, Outcome, Terms
from emstats.families.special import HALF_LOG_TWO_PI, log_one_minus_exp


class InverseGaussian(Family):
    """The inverse Gaussian distribution, whose variance is mean^3 / shape.

    With a, b = sqrt(shape / y) (y / mean -+ 1), P(Y <= y) = Phi(a) + phi(a) R(b), for Mills' ratio R.

    References
    ----------
    Chhikara and Folks (1989), The Inverse Gaussian Distribution.
    """

    name = "inverse_gaussian"
    support = "positive"
    extras = ("shape",)
    is_orthogonal = has_dispersion = True
    extras_information = (0.5,)
    step_order = 1
    width_units = -0.5
    cost = 2.0

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        excess, precision = np.expm1(outcome.log_y - m), np.exp(extras[0]) / outcome.y
        scaled = precision * excess
        kernel = scaled * excess * -0.5
        terms = Terms(kernel + (extras[0] / 2 - HALF_LOG_TWO_PI) - 1.5 * outcome.log_y)
        if order:
            terms.first = [scaled * (excess + 1), kernel + 0.5]
        if order > 1:
            curvature = -(excess + 1) * (2 * scaled + precision)
            terms.second = {(0, 0): curvature, (0, 1): terms.first[0], (1, 1): kernel}
        return terms

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        return np.exp(extras[0] - m)

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        a, b = _standardized(y, m, extras)
        smaller = np.log(_mills(np.abs(a)) + np.where(a > 0, -1, 1) * _mills(b)) - a * a / 2 - HALF_LOG_TWO_PI
        larger = log_one_minus_exp(np.minimum(smaller, 0.0))
        return np.where(a > 0, larger, smaller), np.where(a > 0, smaller, larger)

    def cdf_terms(self, y: Array, m: Array, extras: Extras, order: int) -> Terms:
        # The common factor is phi(a), over which y times the density is `root`.
        (a, b), root, twice = (
            _standardized(y, m, extras),
            np.sqrt(np.exp(extras[0]) / y),
            2 * np.exp(extras[0] - m),
        )
        reflected = twice * _mills(b)
        terms = Terms(-a * a / 2 - HALF_LOG_TWO_PI, [-reflected, reflected - root])
        if order > 1:
            grown = reflected * (1 + twice)
            in_shape = grown - twice * b / 2
            terms.second = {
                (0, 0): grown - twice * (a + b) / 2,
                (0, 1): -in_shape,
                (1, 1): in_shape - root * (1 - a * a) / 2,
            }
        return terms

    def start_squares(self, residuals: Array, m: Array) -> Array:
        return residuals**2 * np.exp(-m)

    def start_extras(self, variance: Array) -> list[Array]:
        return [-np.log(variance)]

    def step_extras(self, score: Array, curvature: Array, mass: Array, explained: Array) -> Array:
        # One over the mean deviance.
        return -np.log(np.maximum(1 - 2 * score / mass, 1e-6))

    def log_width(self, extras: Extras) -> Numbers:
        return -extras[0] / 2

    def log_spread(self, m: Array, extras: Extras) -> Array:
        return (3 * m - extras[0]) / 2

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return np.exp(3 * m - extras[0])

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return np.maximum(rng.wald(np.exp(m), np.exp(extras[0])), np.finfo(float).tiny)


def _standardized(y: Array, m: Array, extras: Extras) -> tuple[Array, Array]:
    root, excess = np.sqrt(np.exp(extras[0]) / y), np.expm1(np.log(y) - m)
    return root * excess, root * (excess + 2)


def _mills(z: Array) -> Array:
    return np.sqrt(np.pi / 2) * scipy.special.erfcx(z / np.sqrt(2))
