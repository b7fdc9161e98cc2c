"""A user's parameters with their bounds, mapped one by one onto the whole line."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.errors import DataError, suggest
from emstats.inference.parameters import Parameter, Parametrization
from emstats.records import saved

_KINDS = {(0.0, np.inf): "positive", (0.0, 1.0): "proportion"}


@saved("parameter_space", "parameters lower upper centre unit")
@dataclass(frozen=True)
class Space(Parametrization):
    """theta is a logit between two bounds, a log beside one, and otherwise (value - centre) / unit."""

    parameters: tuple[Parameter, ...]
    lower: Array
    upper: Array
    centre: Array
    unit: Array

    @classmethod
    def of(cls, names: list[str], bounds: Mapping[str, Any]) -> "Space":
        limits = dict.fromkeys(names, (-np.inf, np.inf))
        for name, pair in bounds.items():
            if name not in limits:
                raise DataError(f"bounds has {name!r}, which is not in start_params. {suggest(name, names)}")
            limits[name] = _read_bounds(name, pair)
        parameters = tuple(Parameter(name, _KINDS.get(pair, "real")) for name, pair in limits.items())
        lower, upper = np.array(list(limits.values())).T
        return cls(parameters, lower, upper, np.zeros(len(names)), np.ones(len(names)))

    @property
    def bounded(self) -> Array:
        return np.isfinite(self.lower) | np.isfinite(self.upper)

    def _by_bounds(self, both: Any, lower: Any, upper: Any, neither: Any) -> Array:
        below, above = np.isfinite(self.lower), np.isfinite(self.upper)
        return np.where(below, np.where(above, both, lower), np.where(above, upper, neither))

    def rescaled(self, theta: Array, widths: Array) -> "Space":
        """The same with the unbounded parameters measured from `theta`, in `widths` of the present unit."""
        return replace(self, centre=self.to_params(theta), unit=self.unit * widths)

    @np.errstate(all="ignore")
    def to_params(self, theta: Array) -> Array:
        between = self.lower + (self.upper - self.lower) * scipy.special.expit(theta)
        distance = np.exp(theta)
        return self._by_bounds(
            between, self.lower + distance, self.upper - distance, self.centre + self.unit * theta
        )

    @np.errstate(all="ignore")
    def to_theta(self, params: Array) -> Array:
        """NaN outside the bounds. A value on a bound is read as just inside it."""
        above, below = (
            np.log(np.where(gap == 0, np.maximum(2 * np.spacing(np.abs(params)), 1e-100), gap))
            for gap in (params - self.lower, self.upper - params)
        )
        return self._by_bounds(above - below, above, below, (params - self.centre) / self.unit)

    @np.errstate(all="ignore")
    def slope(self, theta: Array) -> Array:
        """The derivative of each parameter in its theta."""
        between = (self.upper - self.lower) * scipy.special.expit(theta) * scipy.special.expit(-theta)
        return self._by_bounds(between, np.exp(theta), -np.exp(theta), self.unit)

    def curvature(self, theta: Array) -> Array:
        """The second derivative over the first."""
        return self._by_bounds(-np.tanh(theta / 2), 1.0, 1.0, 0.0)

    def jacobian(self, theta: Array) -> Array:
        return np.diag(self.slope(theta))

    def natural_score(self, params: Array, score: Array) -> Array:
        return score / self.slope(self.to_theta(params))

    def natural_hessian(self, params: Array, score: Array, hessian: Array) -> Array:
        theta = self.to_theta(params)
        return (hessian - np.diag(score * self.curvature(theta))) / np.outer(*[self.slope(theta)] * 2)

    def read_start(self, values: Any) -> Array:
        params = self.read(values, "start_params")
        for name, value, lower, upper in zip(self.names, params, self.lower, self.upper, strict=True):
            if not lower < value < upper:
                raise DataError(
                    f"start_params has {name} = {value:g}, but it must lie strictly between "
                    f"{lower:g} and {upper:g}."
                )
        return self.to_theta(params)


def _read_bounds(name: str, pair: Any) -> tuple[float, float]:
    try:
        lower, upper = pair
        lower, upper = -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        lower = upper = np.nan
    if not lower < upper:
        raise DataError(f"bounds[{name!r}] must be (lower, upper), with None for an open end, not {pair!r}.")
    return lower, upper
