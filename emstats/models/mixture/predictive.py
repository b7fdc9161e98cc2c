"""The predictive distribution of a mixture whose components have linear predictors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from emstats._typing import Array
from emstats.families.location_scale import Gaussian
from emstats.results.predictive import Component, Predictive


@dataclass(frozen=True, kw_only=True)
class MixturePredictive(Predictive):
    """Its gradient is in those of `params` on which the mean depends.

    Attributes
    ----------
    design : numpy.ndarray
        Of the components' predictors, (columns, rows).
    places : sequence of mapping
        For each component, the positions in `params` behind each argument of its family, by its number.
    mixing : numpy.ndarray
        The positions of the proportions, or of the coefficients of `membership`, (columns, rows).
    covariance_of : callable
        Gives the covariance of the parameters at some positions. It may be costly, so it waits for a call.
    """

    design: Array
    places: Sequence[Mapping[int, Array]]
    mixing: Array
    membership: Array | None
    covariance_of: Callable[[Array], Array]

    @cached_property
    def _positions(self) -> Array:
        return np.unique(np.concatenate([*(at for own in self.places for at in own.values()), self.mixing]))

    def covariance(self) -> Array:
        return self.covariance_of(self._positions)

    def slopes(self, component: Component, arguments: Sequence[int]) -> Iterator[Array]:
        """The derivatives of a component's mean in the parameters behind each of these arguments."""
        family, derivatives = component.family, component.mean()[1]
        for j in arguments:
            if not 0 < j <= len(family.extras):
                yield derivatives[j] * self.design
            else:
                # A positive extra is passed as its log.
                is_logged = family.extras[j - 1] not in family.real_extras
                yield derivatives[j] * np.exp(-component.extras[j - 1] * is_logged)

    def _parts(self) -> Iterator[tuple[Array, Array, Array]]:
        """Some places among the estimates, and two factors of the derivatives there, (places, rows)."""
        for component, share, places in zip(self.components, self.prior, self.places, strict=True):
            slopes = self.slopes(component, list(places)) if share.any() else ()
            for at, slope in zip(places.values(), slopes, strict=False):
                yield np.searchsorted(self._positions, at), share, slope
        if self.mixing.size:
            # The derivative in a proportion is the excess of its component's mean, and in a log-odds
            # that times the proportion.
            excess = np.where(self.prior > 0, self.component_means() - self.mean(), 0.0)
            at = np.arange(len(self._positions))[-self.mixing.size :]
            if self.membership is None:
                yield at, np.ones(len(self.rows)), excess
            else:
                for own, share in zip(
                    at.reshape(len(excess) - 1, -1), (self.prior * excess)[1:], strict=True
                ):
                    yield own, share, self.membership

    def gradient(self) -> Array:
        gradient = np.zeros((len(self._positions), len(self.rows)))
        for at, share, slope in self._parts():
            for j, own in zip(at, np.broadcast_to(slope, (len(at), len(self.rows))), strict=True):
                gradient[j] += share * own
        return gradient.T

    def summed_gradient(self, weights: Array) -> Array:
        total = np.zeros(len(self._positions))
        for at, share, slope in self._parts():
            total[at] += np.broadcast_to(slope, (len(at), len(self.rows))) @ (share * weights)
        return total

    def indicator(self, component: int) -> Self:
        """The distribution of a response that is 1 in one component, whose mean is thus its probability."""
        ones, count = np.ones(len(self.rows)), len(self.components)
        components = [Component(Gaussian(), ones * (k == component), [ones[:1]]) for k in range(count)]
        return replace(self, components=components, places=[{}] * count)
