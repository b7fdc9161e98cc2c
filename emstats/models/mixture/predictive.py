"""The predictive distribution of a mixture whose components have linear predictors."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from emstats._typing import Array, Numbers
from emstats.families.location_scale import Gaussian
from emstats.formula.portions import portions
from emstats.inference.covariance import delta_errors
from emstats.results.predictive import Component, Predictive

_GRADIENT_CELLS = 2**16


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

    @property
    def n_estimates(self) -> int:
        return len(self._positions)

    def covariance(self) -> Array:
        return self.covariance_of(self._positions)

    def slopes(self, component: Component, arguments: Sequence[int]) -> Iterator[Numbers]:
        """The derivatives of a component's mean in each of these arguments: a predictor, or an extra."""
        pairs = zip(self.components, self._evaluated, strict=True)
        family, derivatives = component.family, next(found for own, found in pairs if own is component)[1]
        for j in arguments:
            # A positive extra is passed as its log.
            is_logged = 0 < j <= len(family.extras) and family.extras[j - 1] not in family.real_extras
            yield derivatives[j] * np.exp(-component.extras[j - 1]) if is_logged else derivatives[j]

    def parts(self) -> Iterator[tuple[Array, Array, str | None]]:
        """Some places among the estimates, and the derivatives there.

        Those are a factor, (rows,), times the field "design" or "membership" if one is named.
        """
        shape = (1, len(self.rows))
        for component, share, places in zip(self.components, self.prior, self.places, strict=True):
            slopes = self.slopes(component, list(places)) if places and share.any() else ()
            for (j, at), slope in zip(places.items(), slopes, strict=False):
                role = None if 0 < j <= len(component.family.extras) else "design"
                yield np.searchsorted(self._positions, at), np.broadcast_to(share * slope, shape)[0], role
        # Within one component, the shares have no bearing.
        if self.mixing.size and self.prior.any(axis=1).sum() > 1:
            # The derivative in a proportion is the excess of its component's mean, and in a log-odds
            # that times the proportion.
            excess = np.where(self.prior > 0, self._means - self._mean, 0.0)
            excess = excess if self.membership is None else (self.prior * excess)[1:]
            at = np.arange(len(self._positions))[-self.mixing.size :]
            for own, factor in zip(at.reshape(len(excess), -1), excess, strict=True):
                yield own, factor, None if self.membership is None else "membership"

    def _factors(self) -> list[tuple[Array, Array, Array | None]]:
        return [(at, factor, getattr(self, role) if role else None) for at, factor, role in self.parts()]

    def _gradients(self, parts: Sequence[slice]) -> Iterator[Array]:
        factors = self._factors()
        for part in parts:
            gradient = np.zeros((len(self._positions), part.stop - part.start))
            for at, factor, design in factors:
                gradient[at] += factor[part] if design is None else factor[part] * design[:, part]
            yield gradient.T

    def gradient(self) -> Array:
        return next(self._gradients([slice(0, len(self.rows))]))

    @np.errstate(all="ignore")
    def errors(self) -> Array:
        """The gradient is formed for few rows at a time, unless a subclass has one of its own."""
        if type(self).gradient is not MixturePredictive.gradient or not len(self.rows):
            return super().errors()
        covariance = self.covariance()
        parts = portions(len(self.rows), max(_GRADIENT_CELLS // max(len(covariance), 1), 1024))
        return np.concatenate([delta_errors(own, covariance) for own in self._gradients(parts)])

    def summed_gradient(self, weights: Array) -> Array:
        total = np.zeros(len(self._positions))
        for at, factor, design in self._factors():
            total[at] += factor @ weights if design is None else design @ (factor * weights)
        return total

    def indicator(self, component: int) -> Self:
        """The distribution of a response that is 1 in one component, whose mean is thus its probability."""
        ones, count = np.ones(len(self.rows)), len(self.components)
        components = [Component(Gaussian(), ones * (k == component), [ones[:1]]) for k in range(count)]
        return replace(self, components=components, places=[{}] * count)
