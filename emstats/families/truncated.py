"""Counts that cannot be 0, which beside a point mass at zero make a hurdle model.

References
----------
Mullahy (1986), Specification and testing of some modified count data models, J. Econometrics 33.
Grogger and Carson (1991), Models for truncated counts, J. Appl. Econometrics 6.
"""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from emstats._typing import Array, Numbers
from emstats.families.base import Family
from emstats.families.discrete import NegativeBinomial, Poisson, draw_counts
from emstats.families.outcome import Extras, Outcome, Terms
from emstats.families.special import log_one_minus_exp
from emstats.families.support import Support


def _normalizer(zero: Terms, order: int, as_odds: bool = False) -> Terms:
    """-log[1 - P(0)] from the terms of log P(0), or `as_odds` the sum of the two."""
    positive = -np.expm1(zero.value)
    terms = Terms(zero.value - np.log(positive) if as_odds else -np.log(positive))
    if order:
        inverse = 1 / positive
        odds = inverse - 1
        factor = inverse if as_odds else odds
        terms.first = [factor * slope for slope in zero.first]
        # The score of a zero is minus the information. A mean near 0 leaves only rounding in the difference.
        terms.information = zero.information * inverse * np.maximum(1 - odds * zero.information, 1e-12)
    if order > 1:
        others = [(odds if as_odds else inverse) * slope for slope in zero.first]
        terms.second = {
            (i, j): factor * own + terms.first[i] * others[j] for (i, j), own in zero.second.items()
        }
    return terms


class ZeroTruncated(Family):
    """The counts of the family `whole`, given that they are above 0. `m` is the log of that family's mean."""

    whole: ClassVar[Poisson | NegativeBinomial]
    support = "count"
    support_set = Support(1.0, is_discrete=True)
    has_plain_mean = False
    can_be_censored = True
    remedy = "If there are zeros, use a hurdle model: family=['zero', ...] with this family second."

    def _zero_terms(self, m: Array, extras: Extras, order: int) -> Terms:
        """log P(0) of the whole family."""
        return self.whole.split_terms(Outcome(np.zeros(1)), m, extras, order)[0]

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        zero, rest = self.whole.split_terms(outcome, m, extras, order)
        return rest.add(_normalizer(zero, order, as_odds=True))

    def range_terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        above_zero = replace(outcome, lower=np.maximum(outcome.lower, 0.0))
        normalizer = _normalizer(self._zero_terms(m, extras, order), order)
        return self.whole.range_terms(above_zero, m, extras, order).add(normalizer)

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Array:
        return _normalizer(self._zero_terms(m, extras, 1), 1).information

    def mean(self, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        logs = Terms(m, [1.0] + [0.0] * len(extras)).add(_normalizer(self._zero_terms(m, extras, 1), 1))
        mean = np.exp(logs.value)
        return mean, [mean * slope for slope in logs.first]

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        # Leaving out the zeros scales every moment alike.
        mean, whole = self.mean(m, extras)[0], np.exp(m)
        return mean * (self.whole.variance(m, extras, trials) / whole + whole - mean)

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        (below, above), zero = self.whole.log_tails(y, m, extras), self._zero_terms(m, extras, 0).value
        positive = log_one_minus_exp(zero)
        above = np.minimum(above - positive, 0.0)
        near_zero = below + log_one_minus_exp(np.minimum(zero - below, 0.0)) - positive
        return np.where(above < -0.7, log_one_minus_exp(above), near_zero), above

    def start_mean(self, outcome: Outcome) -> Array:
        return outcome.y - 0.5 / outcome.y

    def start_extras(self, variance: Array) -> list[Array]:
        return self.whole.start_extras(variance)

    def _hazard_of_first(self, m: Array, extras: Extras, rng: np.random.Generator) -> Array:
        """Take a count for the events of a process in unit time: the cumulative hazard at the first."""
        return -np.log1p(rng.random(m.shape) * np.expm1(self._zero_terms(m, extras, 0).value))


class TruncatedPoisson(ZeroTruncated):
    """The Poisson distribution above 0."""

    name = "truncated_poisson"
    whole = Poisson()
    extras_information = ()
    step_order = 1
    cost = 2.0

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return 1 + draw_counts(np.maximum(np.exp(m) - self._hazard_of_first(m, extras, rng), 0), rng)


class TruncatedNegativeBinomial(ZeroTruncated):
    """The negative binomial distribution above 0."""

    name = "truncated_negative_binomial"
    whole = NegativeBinomial()
    extras = ("alpha",)
    cost = 5.0

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        # The process has a gamma rate, of which the time of the first event tells something.
        alpha, excess = np.exp(extras[0]), np.exp(m + extras[0])
        spent = np.expm1(alpha * self._hazard_of_first(m, extras, rng))
        return 1 + draw_counts(rng.gamma(1 / alpha + 1, np.maximum(excess - spent, 0) / (1 + spent)), rng)
