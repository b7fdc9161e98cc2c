"""What the families of a response with levels share, and the multinomial logit."""

import copy
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import scipy

from emstats._typing import Array, Numbers
from emstats.families.base import Family
from emstats.families.links import Curve
from emstats.families.outcome import Extras, Outcome, Terms
from emstats.families.support import Support
from emstats.formula.levels import refuse_unseen
from emstats.formula.response import Response


class Categorical(Family):
    """The response is the number of one of `levels`. Its mean is the probability of number `level`."""

    scale = "logit"
    support = "count"
    most_levels = np.inf
    is_categorical = True
    has_plain_mean = False
    levels: tuple[Any, ...] = ()
    level: int = 0

    @property
    def support_set(self) -> Support:
        return Support(0.0, len(self.levels) - 1.0, is_discrete=True)

    def for_response(self, response: Response) -> Self:
        family = copy.copy(self)
        family.levels = response.levels or ()
        return family

    def of_level(self, level: int) -> Self:
        family = copy.copy(self)
        family.level = level
        return family

    def read_response(
        self, response: Response, index: pd.Index, others: Sequence[Family]
    ) -> dict[str, Array]:
        values = response.values[0]
        if response.levels is None:
            # New rows may hold 0 and 1 for two levels.
            refuse_unseen(~np.isin(values, (0, 1)), index, response.label, values, self.levels)
        return {"lower": values}

    def predictor(self, eta: Array) -> Curve:
        return eta, 1.0, 0.0

    def start_predictor(self, outcome: Outcome) -> Array:
        return 4 * outcome.y / (len(self.levels) - 1) - 2

    def start_mean(self, outcome: Outcome) -> Array:
        return self.link.mean(self.start_predictor(outcome))[0]

    def log_chances(self, m: Array, extras: Extras) -> Array:
        """The log-probabilities, with the levels along a new first axis."""
        raise NotImplementedError

    def log_tails(self, y: Array, m: Array, extras: Extras, trials: Numbers = 1.0) -> tuple[Array, Array]:
        below = above = np.full(np.broadcast(y, m).shape, -np.inf)
        for level, log in enumerate(self.log_chances(m, extras)):
            below = np.where(level <= y, np.logaddexp(below, log), below)
            above = np.where(level <= y, above, np.logaddexp(above, log))
        return below, above

    def variance(self, m: Array, extras: Extras, trials: Numbers) -> Numbers:
        chance = self.mean(m, extras)[0]
        return chance * (1 - chance)

    def draw(self, m: Array, extras: Extras, trials: Numbers, rng: np.random.Generator) -> Array:
        return (rng.random(m.shape) > np.exp(self.log_chances(m, extras)).cumsum(axis=0)[:-1]).sum(axis=0)


class Multinomial(Categorical):
    """A linear predictor for each level but the first: its log-odds against that one.

    References
    ----------
    Agresti (2013), Categorical Data Analysis, 3rd edition, chapter 8.
    """

    name = "multinomial"
    links = ("logit",)
    step_order = 1

    @property
    def cost(self) -> float:
        return len(self.levels) / 2

    def for_response(self, response: Response) -> Self:
        family = super().for_response(response)
        family.predictors = tuple(map(str, family.levels[1:]))
        return family

    def log_chances(self, m: Array, extras: Extras) -> Array:
        return scipy.special.log_softmax(np.array(np.broadcast_arrays(0.0, m, *extras)), axis=0)

    def _chances(self, m: Array, extras: Extras) -> tuple[Array, Array, Array]:
        """The predictors, stacked; the probabilities of their levels; and the log of the normaliser."""
        odds = np.array(np.broadcast_arrays(m, *extras))
        peak = odds.max(axis=0, initial=0.0) if odds.max(initial=0.0) > 300 else 0.0
        chances = np.exp(odds - peak)
        total = chances.sum(axis=0) + np.exp(-peak)
        chances *= 1 / total
        return odds, chances, np.log(total) + peak

    def terms(self, outcome: Outcome, m: Array, extras: Extras, order: int) -> Terms:
        odds, chances, normaliser = self._chances(m, extras)
        chosen = 1.0 * (outcome.y == np.arange(1, len(self.levels))[:, None])
        terms = Terms(np.einsum("j...n,jn->...n", odds, chosen) - normaliser)
        if order:
            terms.first = [own - chance for own, chance in zip(chosen, chances, strict=True)]
        if order > 1:
            terms.second = {pair: -part for pair, part in _covariances(chances).items()}
        return terms

    def information(self, outcome: Outcome, m: Array, extras: Extras) -> dict[tuple[int, int], Numbers]:
        return _covariances(self._chances(m, extras)[1])

    def mean(self, m: Array, extras: Extras) -> tuple[Array, list[Numbers]]:
        chances = np.exp(self.log_chances(m, extras))
        own, others = chances[self.level], np.delete(chances, self.level, axis=0).sum(axis=0)
        return own, [own * (others if j == self.level else -chances[j]) for j in range(1, len(chances))]


def _covariances(chances: Array) -> dict[tuple[int, int], Numbers]:
    """Of the indicators of the levels."""
    negative = -chances
    return {
        (i, j): chances[i] * (1 + negative[j] if i == j else negative[j])
        for j in range(len(chances))
        for i in range(j + 1)
    }
