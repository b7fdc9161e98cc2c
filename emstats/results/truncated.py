"""The distribution of a response given that its row is in the data, for residuals, simulation and plots."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import scipy

from emstats._typing import Array, Numbers
from emstats.families.censoring import log_between
from emstats.results.predictive import Predictive


@dataclass(frozen=True, kw_only=True)
class Seen(Predictive):
    """Each component is cut to the `window`, and `prior` has the shares among the rows that are seen.

    Its means are still those of the population, and are no prediction.
    """

    window: Array
    is_cut = True

    def gradient(self) -> NoReturn:
        raise NotImplementedError

    def covariance(self) -> NoReturn:
        raise NotImplementedError

    @np.errstate(all="ignore")
    def _log_tails(self, y: Numbers) -> list[tuple[Array, Array]]:
        """Logs, since a window may lie so far out that its probability underflows."""
        return [family.log_tails_anywhere(y, eta, extras) for family, eta, extras in self.components]

    @cached_property
    def _ends(self) -> list[tuple[Any, Any]]:
        return list(zip(*map(self._log_tails, self.window), strict=True))

    @cached_property
    @np.errstate(all="ignore")
    def log_chances(self) -> Array:
        """Of each component's rows, to be seen."""
        return np.array([log_between(*ends) for ends in self._ends])

    def joint_tails(self, y: Numbers) -> Iterator[Array]:
        at_y = self._log_tails(np.clip(y, *self.window))
        each = zip(self.prior, self.log_chances, self._ends, at_y, strict=True)
        for share, log_chance, (start, end), tails in each:
            with np.errstate(all="ignore"):
                own = np.exp(np.array([log_between(start, tails), log_between(tails, end)]) - log_chance)
            yield share * np.where(share == 0, 0.0, own)

    def draw(self, labels: Array, rng: np.random.Generator) -> Array:
        levels, values = 1 - rng.random(len(labels)), np.empty(len(labels))
        for k, component in enumerate(self.components):
            own = np.flatnonzero(labels == k)
            alone = replace(self, components=[component], prior=np.ones((1, 1))).at_rows(own)
            atom = component.family.atom
            values[own] = alone.quantile(levels[own]) if atom is None else atom
        is_closed = self.is_discrete | (self.window[1] == np.inf)
        return np.minimum(values, np.where(is_closed, self.window[1], np.nextafter(self.window[1], -np.inf)))


def as_seen(predictive: Predictive) -> Predictive:
    """The distribution in rows that passed any truncation. A group passes only if all of its rows do."""
    if predictive.window is None:
        return predictive
    rows = predictive.rows
    seen = Seen(rows=rows, components=predictive.components, window=predictive.window)
    with np.errstate(all="ignore"):
        logs = seen.log_chances
        if (grouping := rows.grouping) is not None:
            repeats = rows.per_row.get("freq_weights", np.ones(len(rows)))
            logs = np.where(repeats > 0, logs, 0.0) * repeats
            logs = np.add.reduceat(logs[:, grouping.order], grouping.starts, axis=1)[:, grouping.codes]
        return replace(seen, prior=scipy.special.softmax(np.log(predictive.prior) + logs, axis=0))
