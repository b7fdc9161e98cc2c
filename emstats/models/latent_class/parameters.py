"""The probabilities, means and spreads of latent classes by name, and their relation to theta."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError
from emstats.inference.parameters import LogLinear, Parameter, Parametrization, with_unique_names
from emstats.models.latent_class.components import Classes
from emstats.models.latent_class.indicators import Indicator
from emstats.models.mixture.membership import Membership

_KIND_OF_MEAN = {"identity": "real", "log": "positive", "logit": "probability"}
# A start has this for a probability of zero, where the gradient vanishes whether or not it is a maximum.
_OFF_ZERO = 1e-3


def _kinds(indicator: Indicator) -> list[str]:
    if (family := indicator.family) is None:
        return ["probability"] * len(indicator.levels)
    extras = ["real" if name in family.real_extras else "positive" for name in family.extras]
    return [_KIND_OF_MEAN[family.scale], *extras]


class ClassParametrization(Parametrization):
    """Each class's indicators in turn, then the mixing. An item's probabilities are read as their ratios.

    Attributes
    ----------
    places : list of arrays
        For each indicator, its positions in `params`, by class.
    levels : array
        Those of all the items' probabilities, by class.
    """

    def __init__(
        self,
        indicators: Sequence[Indicator],
        classes: Classes,
        membership: Membership,
        basis: Array | None = None,
    ) -> None:
        self.classes, self.items, count = classes, classes.items, classes.n_components
        self.mixing = LogLinear(membership.parameters(), *membership.maps(basis))
        own = [pair for each in indicators for pair in zip(each.labels, _kinds(each), strict=True)]
        parameters = [Parameter(*pair, k if count > 1 else None) for k in range(count) for pair in own]
        self.parameters, self.n_own = (
            with_unique_names([*parameters, *membership.parameters()]),
            len(parameters),
        )
        table = np.arange(self.n_own).reshape(count, -1)
        self.places = np.split(table, np.cumsum([len(each.labels) for each in indicators])[:-1], axis=1)
        placed = list(zip(indicators, self.places, strict=True))
        self.levels = np.hstack([table[:, :0], *(at for each, at in placed if each.family is None)])
        self._free = classes.of_items(np.arange(classes.n_params)[None])[0]
        reported = [at for each, at in placed if each.family is not None]
        self._measures = list(zip(classes.measures, classes.places, reported, strict=True))

    def to_params(self, theta: Array) -> Array:
        params = np.concatenate([np.empty(self.n_own), self.mixing.to_params(theta[self.classes.n_params :])])
        params[self.levels] = self.items.probabilities(theta[self._free])
        for measure, free, reported in self._measures:
            params[reported] = measure.to_params(theta[free])
        return params

    def to_theta(self, params: Array) -> Array:
        theta = np.concatenate([np.empty(self.classes.n_params), self.mixing.to_theta(params[self.n_own :])])
        with np.errstate(invalid="ignore"):
            theta[self._free] = self.items.coordinates(params[self.levels])
        for measure, free, reported in self._measures:
            theta[free] = measure.to_theta(params[reported])
        return theta

    def read_start(self, values: Any) -> Array:
        params = self.read(values, "start_params")
        probabilities = params[self.levels]
        for position in self.levels[self.items.totals(probabilities) == 0][:1]:
            raise DataError(
                f"start_params has 0 for {self.names[position]} and every other level of its item. Make them "
                "sum to 1."
            )
        params[self.levels] = np.where(probabilities == 0, _OFF_ZERO, probabilities)
        return super().read_start(params)

    def jacobian(self, theta: Array) -> Array:
        jacobian, first = np.zeros((len(self.parameters), len(theta))), self.classes.n_params
        for levels, free in zip(self.levels, self._free, strict=True):
            jacobian[np.ix_(levels, free)] = self.items.jacobian(theta[free])
        for measure, free, reported in self._measures:
            jacobian[reported[:, :, None], free[:, None]] = measure.jacobian(theta[free])
        jacobian[self.n_own :, first:] = self.mixing.jacobian(theta[first:])
        return jacobian

    def _inverse_derivatives(self, params: Array, score: Array) -> tuple[Array, Array]:
        """Without the mixing, d theta / d params and the Hessian of `score` times theta."""
        slopes, hessian = np.zeros((self.classes.n_params, self.n_own)), np.zeros((self.n_own,) * 2)
        for levels, free in zip(self.levels, self._free, strict=True):
            derivatives = self.items.inverse_derivatives(params[levels], score[free])
            slopes[np.ix_(free, levels)], hessian[np.ix_(levels, levels)] = derivatives
        for measure, free, own in self._measures:
            derivatives = measure.inverse_derivatives(params[own], score[free])
            slopes[free[:, :, None], own[:, None]], hessian[own[:, :, None], own[:, None]] = derivatives
        return slopes, hessian

    def natural_score(self, params: Array, score: Array) -> Array:
        first = self.classes.n_params
        own = score[:first] @ self._inverse_derivatives(params, score)[0]
        return np.concatenate([own, self.mixing.natural_score(params[self.n_own :], score[first:])])

    def natural_hessian(self, params: Array, score: Array, hessian: Array) -> Array:
        first, shares = self.classes.n_params, params[self.n_own :]
        slopes, own = self._inverse_derivatives(params, score)
        own += slopes.T @ hessian[:first, :first] @ slopes
        cross = self.mixing.natural_score(shares, slopes.T @ hessian[:first, first:])
        mixing = self.mixing.natural_hessian(shares, score[first:], hessian[first:, first:])
        natural = np.block([[own, cross], [cross.T, mixing]])
        # At a probability of zero, rounding is all that is left of its second derivatives.
        zeros = self.levels[params[self.levels] == 0]
        natural[zeros] = natural[:, zeros] = np.nan
        return natural
