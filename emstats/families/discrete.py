"""Families for counts."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array, Numbers
from emstats.errors import DataError
from emstats.families.base import Family
from emstats.families.outcome import Extras, Outcome, Terms
from emstats.families.special import log_beta_tails, log_gamma_tails, log_rising
from emstats.formula.response import Response
from emstats.formula.tables import refuse_rows


def draw_counts(means: Array, rng: np.random.Generator) -> Array:
    if not (means < 9e18).all():
        raise DataError(
            f"A row's mean is {means.max():.3g}, which is too large for a count to be drawn. "
            "Check its covariates and offset."
        )
    return rng.poisson(means)


class _Count(Family):
    support = "count"

    def edge(self, y: Array, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        return y + 1, [y + 1]

    def start_mean(self, outcome: Outcome) -> Array:
        return outcome.y + 0.3


class Poisson(_Count):
    """The Poisson distribution."""

    name = "poisson"
    extras_information = ()
    step_order = 1

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        mean = np.exp(m)
        value = outcome.y * m
        value -= mean
        value -= outcome.log_factorial
        first, second = [outcome.y - mean] if order else [], {(0, 0): -mean} if order > 1 else {}
        return Terms(value, first, second, mean)

    def split_terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> tuple[Terms, Terms]:
        """Those of log P(0), which bring the information, and those of log[P(y) / P(0)]."""
        mean, rest = np.exp(m), Terms(outcome.y * m - outcome.log_factorial, [outcome.y], {(0, 0): 0.0})
        value = -mean
        return Terms(value, [value], {(0, 0): value}, mean), rest

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        return np.exp(m)

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        return log_gamma_tails(y + 1, np.exp(m))[::-1]

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return np.exp(m)

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return draw_counts(np.exp(m), rng)


class NegativeBinomial(_Count):
    """The negative binomial distribution, whose variance is mean + alpha mean^2."""

    name = "negative_binomial"
    extras = ("alpha",)
    is_orthogonal = True

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        zero, terms = self.split_terms(outcome, m, extras, order)
        return terms.add(zero)

    def split_terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> tuple[Terms, Terms]:
        """Those of log P(0), which bring the information, and those of log[P(y) / P(0)]."""
        y, size, excess = outcome.y, np.exp(-extras[0]), np.exp(m + extras[0])
        log_inflation = np.log1p(excess)
        # Counts repeat, and the gamma functions are the costly part.
        distinct, position = outcome.distinct
        rising = [np.take(part, position, axis=-1) for part in log_rising(size, distinct, order)]
        zero, rest = (
            Terms(log_inflation * -size),
            Terms(y * (m - log_inflation) + rising[0] - outcome.log_factorial),
        )
        if order:
            kept = 1 / (1 + excess)
            share = excess * kept
            slope, lost = share * -size, y * share
            zero.first, rest.first = [slope, slope - zero.value], [y * kept, -lost - rising[1]]
            zero.information = -slope
        if order > 1:
            curvature, common = slope * kept, -lost * kept
            mixed = curvature - slope
            zero.second = {(0, 0): curvature, (0, 1): mixed, (1, 1): mixed - zero.first[1]}
            rest.second = {(0, 0): common, (0, 1): common, (1, 1): common + rising[2]}
        return zero, rest

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        return 1 / (np.exp(-m) + np.exp(extras[0]))

    def start_extras(self, variance: Array) -> list[Array]:
        return [np.log(np.clip(variance, 0.05, 2.0))]

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        odds, expit = m + extras[0], scipy.special.expit
        return log_beta_tails(np.exp(-extras[0]), y + 1, expit(-odds), expit(odds))

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return np.exp(m) + np.exp(2 * m + extras[0])

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return draw_counts(rng.gamma(np.exp(-extras[0]), np.exp(m + extras[0])), rng)


class Binomial(Family):
    """Successes in a known number of trials. Its mean is the probability of success."""

    name = "binomial"
    scale = "logit"
    links = ("logit", "probit", "cloglog", "log", "identity", "inverse")
    support = "count"
    extras_information = ()
    step_order = 1
    has_trials = True
    most_levels = 2

    def read_response(
        self, response: Response, index: pd.Index, others: Sequence[Family]
    ) -> dict[str, Array]:
        response.check_levels(self.most_levels)
        if response.form is not None:
            raise DataError(
                f"The {self.name} family cannot be censored. Use 'poisson' or 'negative_binomial'."
            )
        if len(response.names) > 2:
            raise DataError(f"A binomial response is 0/1 or 'successes + failures', not {response.label!r}.")
        y = response.values[0]
        if len(response.names) == 1:
            remedy = (
                "a binomial response must be 0 or 1. "
                "For counts or proportions write 'successes + failures ~ x'."
            )
            refuse_rows((y != 0) & (y != 1), index, response.names[0], y, remedy)
            return {"lower": y}
        for name, values in zip(response.names, response.values, strict=True):
            remedy = f"successes and failures are {self.support_set}. Mend it."
            refuse_rows(~self.contains(values, values), index, name, values, remedy)
        return {"lower": y, "trials": response.values.sum(axis=0)}

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        y, failures = outcome.y, outcome.trials - outcome.y
        odds = np.exp(-np.abs(m))
        loss = np.where(m > 0, failures * m, -y * m) + outcome.trials * np.log1p(odds)
        terms = Terms(outcome.log_choose - loss)
        if order:
            likely = 1 / (1 + odds)
            unlikely = odds * likely
            terms.first = [
                np.where(m > 0, y * unlikely - failures * likely, y * likely - failures * unlikely)
            ]
            terms.second = {(0, 0): -outcome.trials * likely * unlikely}
        return terms

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        odds = np.exp(-np.abs(m))
        return outcome.trials * odds / (1 + odds) ** 2

    def start_mean(self, outcome: Outcome) -> Array:
        return (outcome.y + 0.5) / (outcome.trials + 1)

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        expit, all_below = scipy.special.expit, y >= trials
        below, above = log_beta_tails(np.maximum(trials - y, 1), y + 1, expit(-m), expit(m))
        return np.where(all_below, 0.0, below), np.where(all_below, -np.inf, above)

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return scipy.special.expit(m) * scipy.special.expit(-m) / trials

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(trials).astype(np.int64), scipy.special.expit(m))
