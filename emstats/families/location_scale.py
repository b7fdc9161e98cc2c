"""Families in which the response, or its log, is a location plus a scale times a standard error."""

from typing import ClassVar

import numpy as np
import scipy

from emstats._typing import Array, Numbers
from emstats.families.base import Family
from emstats.families.links import LINKS
from emstats.families.outcome import Extras, Outcome, Terms
from emstats.families.special import HALF_LOG_TWO_PI, log_beta_tails, log_one_minus_exp, log_rising


class LocationScale(Family):
    """Shared parts. With a positive support, the model is for log y: accelerated failure time."""

    extras: tuple[str, ...] = ("sigma",)

    def _residual(self, outcome: Outcome, m: Array) -> Array:
        return (outcome.log_y if self.support == "positive" else outcome.y) - m

    def _standardized(self, y: Array, m: Array, extras: Extras) -> Array:
        return self._residual(Outcome(y), m) * np.exp(-extras[0])

    def edge(self, y: Array, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        jacobian = y if self.support == "positive" else 1.0
        return y, [jacobian, jacobian * self._residual(Outcome(y), m)]

    def start_mean(self, outcome: Outcome) -> Array:
        y = outcome.y
        if self.support == "positive" or self.link.name == "identity":
            return y
        if self.link.name in ("logit", "probit", "cloglog"):
            return np.clip(y, 0.02, 0.98)
        sign = -1.0 if self.link.name == "inverse" and np.median(y) < 0 else 1.0
        return sign * np.maximum(sign * y, 0.05 * np.abs(y).mean())

    def start_extras(self, variance: Array) -> list[Array]:
        return [0.5 * np.log(variance)]

    def log_width(self, extras: Extras) -> Numbers:
        return extras[0]


def _standard_terms(
    value: Array, z: Array, precision: Array, slope: Array, curvature: Numbers, order: int
) -> Terms:
    """Terms from the first two derivatives of the standard log-density at z."""
    terms = Terms(value, [-slope * precision, -slope * z - 1])
    if order > 1:
        mixed = curvature * z + slope
        terms.second = {(0, 0): curvature * precision**2, (0, 1): mixed * precision, (1, 1): mixed * z}
    return terms


class Gaussian(LocationScale):
    """The normal distribution, with standard deviation sigma."""

    name = "gaussian"
    scale = "identity"
    links: ClassVar[tuple[str, ...]] = tuple(LINKS)
    step_order = 1
    extras_information = (2.0,)
    is_orthogonal = has_dispersion = True
    most_levels = 2

    @property
    def is_least_squares(self) -> bool:
        return self.link.name == self.scale

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        precision = np.exp(-2 * extras[0])
        residual = self._residual(outcome, m)
        slope = residual * precision
        square = np.multiply(residual, slope, out=residual)
        value = square * -0.5
        value -= extras[0] + HALF_LOG_TWO_PI
        if self.support == "positive":
            value -= outcome.log_y
        second = {(0, 0): -precision, (0, 1): -2 * slope, (1, 1): -2 * square} if order > 1 else {}
        return Terms(value, [slope, np.subtract(square, 1, out=square)] if order else [], second)

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        return np.exp(-2 * extras[0])

    def step_extras(self, score: Array, curvature: Array, mass: Array, explained: Array) -> Array:
        # The mean squared residual. Other links only approximate what the coefficients explain.
        return 0.5 * np.log1p((score - explained * self.is_least_squares) / mass)

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        z = self._standardized(y, m, extras)
        return scipy.special.log_ndtr(z), scipy.special.log_ndtr(-z)

    def tail(self, y: Array, m: Array, extras: Extras, is_lower: bool) -> Array:
        z = self._standardized(y, m, extras)
        return scipy.special.ndtr(z if is_lower else -z)

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return np.exp(2 * extras[0])

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return rng.normal(m, np.exp(extras[0]))


class LogNormal(Gaussian):
    """log y is normal, with standard deviation sigma."""

    name = "lognormal"
    scale = "log"
    links = Family.links
    most_levels = 0
    support = "positive"

    def mean(self, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        variance = np.exp(2 * extras[0])
        mean = np.exp(m + variance / 2)
        return mean, [mean, mean * variance]

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return self.mean(m, extras)[0] ** 2 * np.expm1(np.exp(2 * extras[0]))

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return rng.lognormal(m, np.exp(extras[0]))


class Weibull(LocationScale):
    """log y is a minimum extreme value with scale sigma, the reciprocal of the Weibull shape."""

    name = "weibull"
    support = "positive"

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        precision = np.exp(-extras[0])
        z = self._residual(outcome, m) * precision
        hazard = _cumulative_hazard(z)
        value = z - hazard - extras[0] - outcome.log_y
        return _standard_terms(value, z, precision, 1 - hazard, -hazard, order) if order else Terms(value)

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        return np.exp(-2 * extras[0])

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        z = self._standardized(y, m, extras)
        hazard = _cumulative_hazard(z)
        return np.where(z < -40, z, log_one_minus_exp(-hazard)), -hazard

    def mean(self, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        sigma = np.exp(extras[0])
        mean = np.exp(m + scipy.special.gammaln(1 + sigma))
        return mean, [mean, mean * sigma * scipy.special.digamma(1 + sigma)]

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        once, twice = (scipy.special.gammaln(1 + power * np.exp(extras[0])) for power in (1, 2))
        return np.exp(2 * (m + once)) * np.expm1(twice - 2 * once)

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return np.exp(m) * rng.standard_exponential(m.shape) ** np.exp(extras[0])


def _cumulative_hazard(z: Array) -> Array:
    # Past 200 the density is exp(-1e86); the cap only keeps squared scores finite.
    return np.exp(np.minimum(z, 200.0))


class LogLogistic(LocationScale):
    """log y is logistic with scale sigma. From a sigma of 1 on, the mean is infinite."""

    name = "loglogistic"
    support = "positive"
    is_orthogonal = True
    has_plain_mean = False
    why_infinite = "a log-logistic sigma is at least 1"
    cost = 2.0

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        precision = np.exp(-extras[0])
        z = self._residual(outcome, m) * precision
        distance = np.abs(z)
        total = 1 + np.exp(-distance)
        value = -2 * np.log(total) - distance - extras[0] - outcome.log_y
        if order == 0:
            return Terms(value)
        slope = np.copysign(2 / total - 1, -z)
        return _standard_terms(value, z, precision, slope, (slope * slope - 1) / 2, order)

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        return np.exp(-2 * extras[0]) / 3

    def start_extras(self, variance: Array) -> list[Array]:
        return [0.5 * np.log(3 * variance / np.pi**2)]

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        z = self._standardized(y, m, extras)
        common = np.log1p(np.exp(-np.abs(z)))
        return np.minimum(z, 0) - common, np.minimum(-z, 0) - common

    def mean(self, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        sigma = np.exp(extras[0])
        mean = np.where(sigma < 1, np.exp(m) / np.sinc(sigma), np.inf)
        return mean, [mean, mean * (1 - np.cos(np.pi * sigma) / np.sinc(sigma))]

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        sigma = np.exp(extras[0])
        return np.exp(2 * m) * np.where(sigma < 0.5, 1 / np.sinc(2 * sigma) - 1 / np.sinc(sigma) ** 2, np.inf)

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return np.exp(rng.logistic(m, np.exp(extras[0])))


class StudentT(LocationScale):
    """Student's t with scale sigma and df degrees of freedom. Its centre is reported as its mean."""

    name = "student_t"
    scale = "identity"
    links = ("identity", "log", "inverse")
    extras = ("sigma", "df")
    is_orthogonal = True

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        precision, df = np.exp(-extras[0]), np.exp(extras[1])
        z = self._residual(outcome, m) * precision
        square = z**2
        kernel, constant = np.log1p(square / df), log_rising(df / 2, 0.5, order)
        value = constant[0] - HALF_LOG_TWO_PI - extras[0] - (df + 1) / 2 * kernel
        if order == 0:
            return Terms(value)
        total = df + square
        weight = (df + 1) / total
        terms = _standard_terms(value, z, precision, -weight * z, weight * (square - df) / total, order)
        terms.first.append(constant[1] + (weight * square - df * kernel) / 2)
        if order > 1:
            weight_slope = df * (square - 1) / total**2
            terms.second[0, 2] = weight_slope * z * precision
            terms.second[1, 2] = weight_slope * square
            terms.second[2, 2] = constant[2] + (weight_slope * square - df * (kernel - square / total)) / 2
        return terms

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        df = np.exp(extras[1])
        return (df + 1) / (df + 3) * np.exp(-2 * extras[0])

    def start_extras(self, variance: Array) -> list[Array]:
        return [0.5 * np.log(0.7 * variance), np.full_like(variance, np.log(8.0))]

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        z, df = self._standardized(y, m, extras), np.exp(extras[1])
        total = df + z**2
        far = log_beta_tails(df / 2, 0.5, df / total, z**2 / total)[0] - np.log(2)
        near = np.log1p(-np.exp(far))
        return np.where(z < 0, far, near), np.where(z < 0, near, far)

    def tail(self, y: Array, m: Array, extras: Extras, is_lower: bool) -> Array:
        z = self._standardized(y, m, extras)
        return scipy.special.stdtr(np.exp(extras[1]), z if is_lower else -z)

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return np.exp(2 * extras[0]) / np.maximum(1 - 2 * np.exp(-extras[1]), 0.0)

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return m + np.exp(extras[0]) * rng.standard_t(np.exp(extras[1]), m.shape)
