"""From the fitting coordinates to coefficients, variances, covariances and sigma, and back."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.errors import DataError
from emstats.inference.basis import invert_triangular
from emstats.inference.parameters import Parameter, Parametrization, with_unique_names
from emstats.models.mixed import matrices
from emstats.models.mixed.units import Units, variance_parameters
from emstats.models.random_effects.problem import join, split, squaring_jacobian

# EM cannot leave a singular Gamma, so a start's root is given at least these eigenvalues.
_LEAST_START = 1e-4


def name_parameters(fixed: Sequence[str], random: Sequence[str]) -> tuple[Parameter, ...]:
    section = "Variance components"
    components = variance_parameters(random, None, section)
    coefficients = [Parameter(name, section="Fixed effects") for name in fixed]
    return with_unique_names([*coefficients, *components, Parameter("sigma", "positive", section=section)])


class Unsquared(Parametrization):
    """For theta = (beta, Gamma, log sigma) in the fitting units."""

    def __init__(self, parameters: tuple[Parameter, ...], units: Units) -> None:
        self.parameters, self.units, self.p = parameters, units, len(units.origin)

    def to_params(self, theta: Array) -> Array:
        (beta, gamma, log_sigma), units = split(theta, self.p), self.units
        sigma = units.scale * np.exp(log_sigma)
        covariance = sigma**2 * units.random @ gamma @ units.random.T
        return join(units.origin + units.scale * units.fixed @ beta, covariance, sigma)

    def to_theta(self, params: Array) -> Array:
        (beta, covariance, sigma), units = split(params, self.p), self.units
        if not (np.isfinite(params).all() and sigma > 0 and matrices.is_covariance(covariance)):
            return np.full(len(params), np.nan)
        gamma = units.random_inverse @ (covariance / sigma**2) @ units.random_inverse.T
        beta = invert_triangular(units.fixed) @ (beta - units.origin) / units.scale
        return join(beta, gamma, np.log(sigma / units.scale))

    def jacobian(self, theta: Array) -> Array:
        params, p, jacobian = Unsquared.to_params(self, theta), self.p, np.zeros((len(theta),) * 2)
        jacobian[:p, :p] = self.units.scale * self.units.fixed
        jacobian[p:-1, p:-1] = matrices.congruence(params[-1] * self.units.random)
        jacobian[p:, -1] = np.append(2 * params[p:-1], params[-1])
        return jacobian

    def _slopes(self, params: Array) -> Array:
        """d theta / d params."""
        p, sigma, slopes = self.p, params[-1], np.zeros((len(params),) * 2)
        slopes[:p, :p] = invert_triangular(self.units.fixed) / self.units.scale
        slopes[p:-1, p:-1] = matrices.congruence(self.units.random_inverse / sigma)
        slopes[p:, -1] = np.append(-2 * slopes[p:-1, p:-1] @ params[p:-1], 1) / sigma
        return slopes

    def natural_score(self, params: Array, score: Array) -> Array:
        return score @ self._slopes(params)

    def natural_hessian(self, params: Array, score: Array, hessian: Array) -> Array:
        slopes, inner, sigma = self._slopes(params), slice(self.p, -1), params[-1]
        natural, gradient = slopes.T @ hessian @ slopes, (score @ slopes)[inner]
        natural[inner, -1] = natural[-1, inner] = natural[inner, -1] - 2 * gradient / sigma
        natural[-1, -1] += (6 * gradient @ params[inner] - score[-1]) / sigma**2
        return natural


class Rooted(Unsquared):
    """For theta = (beta, S, log sigma). It serves fitting only: derivatives in `params` use `Unsquared`."""

    def _squared(self, theta: Array) -> Array:
        beta, root, log_sigma = split(theta, self.p)
        return join(beta, root @ root * np.exp(-2 * log_sigma), log_sigma)

    def effects_factor(self, theta: Array) -> Array:
        return self.units.effects_factor(split(theta, self.p)[1])

    def to_params(self, theta: Array) -> Array:
        params, factor = super().to_params(self._squared(theta)), self.effects_factor(theta)
        params[self.p : -1] = matrices.pack(factor @ factor.T) + 0.0
        return params

    def to_theta(self, params: Array) -> Array:
        beta, gamma, log_sigma = split(super().to_theta(params), self.p)
        return join(beta, matrices.square_root(gamma) * np.exp(log_sigma), log_sigma)

    def jacobian(self, theta: Array) -> Array:
        return super().jacobian(self._squared(theta)) @ squaring_jacobian(theta, self.p)

    def read_start(self, values: Any) -> Array:
        theta = self.to_theta(self.read(values, "start_params"))
        if not np.isfinite(theta).all():
            raise DataError(
                "start_params must be finite, with a positive sigma, no negative variance, and "
                "covariances that go with the variances (a positive semidefinite matrix)."
            )
        beta, root, log_sigma = split(theta, self.p)
        spreads, axes = np.linalg.eigh(root)
        return join(beta, (axes * np.maximum(spreads, _LEAST_START)) @ axes.T, log_sigma)
