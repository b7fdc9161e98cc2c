"""The beta-binomial family, for successes that vary more than a binomial's."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from emstats._typing import Array, Numbers
from emstats.errors import DataError
from emstats.families.base import Family
from emstats.families.discrete import Binomial
from emstats.families.outcome import Extras, Outcome, Terms
from emstats.families.special import log_pochhammer
from emstats.formula.response import Response

# Beyond this log precision the distribution is the binomial, to rounding.
_MOST_PRECISE = 60.0
# The entries of the array in which probabilities are summed.
_CHUNK = 2**18


class BetaBinomial(Binomial):
    """A binomial whose probability is drawn from a beta distribution with shapes a + b = precision.

    References
    ----------
    Williams (1975), The analysis of binary responses from toxicological experiments involving reproduction
    and teratogenicity, Biometrics 31.
    """

    name = "beta_binomial"
    links = ("logit", "probit", "cloglog", "log")  # type: ignore[assignment]
    extras = ("precision",)
    extras_information = None  # type: ignore[assignment]
    step_order = 2
    most_levels = 0
    cost = 10.0

    def read_response(
        self, response: Response, index: pd.Index, others: Sequence[Family]
    ) -> dict[str, Array]:
        if len(response.names) == 1:
            raise DataError(
                f"The {self.name} family needs 'successes + failures ~ x', as single trials say nothing of "
                f"its precision. For {response.label!r} alone, use 'binomial', or 'beta' if it is a share."
            )
        return super().read_response(response, index, others)

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        precision, (success, failure) = _precision(extras), _chances(m)
        # Each has the value, then the derivatives in the log of its first argument.
        a = log_pochhammer(success * precision, outcome.y, order)
        b = log_pochhammer(failure * precision, outcome.trials - outcome.y, order)
        sizes, position = outcome.distinct_trials
        total = [np.take(part, position, axis=-1) for part in log_pochhammer(precision, sizes, order)]
        terms = Terms(a[0] + b[0] - total[0] + outcome.log_choose)
        if order:
            both = a[1] + b[1]
            terms.first = [a[1] - success * both, both - total[1]]
        if order > 1:
            terms.information = _information(success * failure, precision, outcome.trials)
            of_a, of_b = failure * a[2], success * b[2]
            terms.second = {
                (0, 0): failure * of_a + success * (of_b - failure * both),
                (0, 1): of_a - of_b,
                (1, 1): a[2] + b[2] - total[2],
            }
        return terms

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> Numbers:
        """That of the estimate by moments, which is a little less. The exact one has no closed form."""
        return _information(np.multiply(*_chances(m)), _precision(extras), outcome.trials)

    def start_extras(self, variance: Array) -> list[Array]:
        return [np.log(2 + 8 / np.maximum(variance, 0.05))]

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        """By summing the probabilities, each of which is a ratio times the one before."""
        y, a, b, n = (part[..., None] for part in np.broadcast_arrays(y, *_shapes(m, extras), trials))
        last = log_pochhammer(b, n, 0)[0] - log_pochhammer(a + b, n, 0)[0]
        below, above, size = last[..., 0], np.full(y.shape[:-1], -np.inf), max(_CHUNK // max(y.size, 1), 1)
        for first in range(0, most := int(np.nanmax(n, initial=0)), size):
            k = np.arange(first, min(first + size, most))
            left = np.maximum(n - k, 0)
            logs = last + np.cumsum(
                np.log(left * (a + k) / ((k + 1) * (b + np.maximum(left - 1, 0)))), axis=-1
            )
            below = np.logaddexp(below, np.logaddexp.reduce(logs, axis=-1, where=k < y, initial=-np.inf))
            above = np.logaddexp(above, np.logaddexp.reduce(logs, axis=-1, where=k >= y, initial=-np.inf))
            last = logs[..., -1:]
        total = np.logaddexp(below, above)
        return below - total, above - total

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        return super().variance(m, extras, trials) * (1 + (trials - 1) / (1 + np.exp(extras[0])))

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return rng.binomial(np.asarray(trials).astype(np.int64), rng.beta(*_shapes(m, extras)))


def _precision(extras: Extras) -> Array:
    return np.exp(np.clip(extras[0], -_MOST_PRECISE, _MOST_PRECISE))


def _chances(m: Array) -> tuple[Array, Array]:
    odds = np.exp(np.clip(m, -250, 250))
    failure = 1 / (1 + odds)
    return odds * failure, failure


def _shapes(m: Array, extras: Extras) -> tuple[Array, Array]:
    success, failure = _chances(m)
    return success * _precision(extras), failure * _precision(extras)


def _information(variance: Array, precision: Array, trials: Numbers) -> Array:
    return variance * (trials / (1 + np.maximum(trials - 1, 0) / (1 + precision)))
