"""From theta to the coefficients, variances, covariances, sigmas and shares of a growth mixture, and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.errors import DataError
from emstats.inference.basis import invert_triangular
from emstats.inference.parameters import LogLinear, Parameter, Parametrization, with_unique_names
from emstats.models.growth.structure import Structure
from emstats.models.mixed import matrices
from emstats.models.mixed.units import Units, variance_parameters
from emstats.models.mixture.membership import Membership


class GrowthParametrization(Parametrization):
    """`params` are a LogLinear of the theta of `reported`, in which each B that differs is written out.

    `reported` also has the positions in `params`. Derivatives in `params` need a `structure` of power 1.
    """

    def __init__(
        self,
        structure: Structure,
        units: Units,
        fixed: Sequence[str],
        random: Sequence[str],
        membership: Membership,
        basis: Array | None = None,
    ) -> None:
        self.structure, self.units = structure, units
        self.reported = reported = replace(
            structure, covariance="tied" if structure.covariance == "tied" else "full", power=1
        )
        count, size = structure.n_components, reported.n_params
        forward, backward, parameters = np.eye(size), np.eye(size), [Parameter("")] * size
        self.origin, self.factor = (
            np.zeros(size + len(membership.parameters())),
            np.ones(size + len(membership.parameters())),
        )
        for k, (coefficients, entries, scale) in enumerate(
            zip(reported.coefficients, reported.entries, reported.scales, strict=True)
        ):
            own = k if count > 1 else None
            named = [
                Parameter(
                    name,
                    "real",
                    own if j < structure.n_own else None,
                    "Shared" if count > 1 else "Fixed effects",
                )
                for j, name in enumerate(fixed)
            ]
            named += variance_parameters(
                random, None if structure.covariance == "tied" else own, "Variance components"
            )
            named += [
                Parameter("sigma", "positive", None if structure.equal_scale else own, "Variance components")
            ]
            for place, parameter in zip([*coefficients, *entries, scale], named, strict=True):
                parameters[place] = parameter
            forward[np.ix_(coefficients, coefficients)] = units.scale * units.fixed
            backward[np.ix_(coefficients, coefficients)] = invert_triangular(units.fixed) / units.scale
            forward[np.ix_(entries, entries)] = matrices.congruence(units.scale * units.random)
            backward[np.ix_(entries, entries)] = matrices.congruence(units.random_inverse / units.scale)
            self.origin[coefficients], self.factor[scale] = units.origin, units.scale
        self.parameters = with_unique_names([*parameters, *membership.parameters()])
        unlogged = [
            replace(p, kind="real") if j in reported.entries else p for j, p in enumerate(self.parameters)
        ]
        pairs = zip((forward, backward), membership.maps(basis), strict=True)
        self.inner = LogLinear(unlogged, *(scipy.linalg.block_diag(*pair) for pair in pairs))

    def _converted(self, theta: Array, source: Structure, target: Structure) -> Array:
        own = target.thetas_of(source.natural(theta[None, : source.n_params]))[0]
        return np.concatenate([own, theta[source.n_params :]])

    def roots(self, theta: Array) -> Array:
        """Of each class's B, in the fitting units, for a structure of power 2."""
        lambdas, roots = self.structure.factors(theta[None])
        # A lambda is 1 plus contrasts, so a zero comes back as rounding error.
        lambdas = np.where(np.abs(lambdas) < 1e-14, 0.0, np.abs(lambdas))
        return (lambdas[..., None, None] * roots)[0]

    def to_params(self, theta: Array) -> Array:
        params = (
            self.inner.to_params(self._converted(theta, self.structure, self.reported)) * self.factor
            + self.origin
        )
        if self.structure.power == 2:
            factors = np.array([self.units.effects_factor(root) for root in self.roots(theta)])
            params[self.reported.entries] = matrices.pack(factors @ factors.swapaxes(-1, -2)) + 0.0
        return params

    def _written_out(self, params: Array) -> Array:
        return self.inner.to_theta((params - self.origin) / self.factor)

    def _has_covariances(self, params: Array) -> bool:
        own = matrices.unpack(params[self.reported.entries])
        return bool(np.isfinite(own).all()) and all(map(matrices.is_covariance, own))

    def nearest_theta(self, params: Array) -> Array:
        """`to_theta` without its check, for points just beyond the boundary."""
        return self._converted(self._written_out(params), self.reported, self.structure)

    def to_theta(self, params: Array) -> Array:
        theta = self.nearest_theta(params)
        return theta if self._has_covariances(params) else np.full_like(theta, np.nan)

    def read_start(self, values: Any) -> Array:
        params = self.read(values, "start_params")
        if not self._has_covariances(params):
            raise DataError(
                "start_params must have no negative variance, and covariances that go with the variances "
                "(a positive semidefinite matrix)."
            )
        others = params.copy()
        others[self.reported.entries] = 1
        super().read_start(others)
        return self.to_theta(params)

    def _others(self, structure: Structure, size: int) -> Array:
        """The positions, in a theta of this size, of all but the covariances."""
        return np.r_[: structure.n_coefficients, structure.scales[0] : size]

    def _copying(self, size: int) -> Array:
        """The derivatives of the reported theta in one of this size, apart from the covariances."""
        reported_size = size - self.structure.n_params + self.reported.n_params
        matrix = np.zeros((reported_size, size))
        matrix[self._others(self.reported, reported_size), self._others(self.structure, size)] = 1
        return matrix

    def jacobian(self, theta: Array) -> Array:
        structure, expansion = self.structure, self._copying(len(theta))
        slopes = structure.covariance_jacobian(theta[None])[0]
        expansion[self.reported.entries[:, :, None], structure.variances[:, None, :-1]] = slopes
        inner = self.inner.jacobian(self._converted(theta, structure, self.reported))
        return self.factor[:, None] * inner @ expansion

    def _reduction(self, params: Array, score: Array) -> tuple[Array, Array]:
        """The derivatives of theta in the reported one, and the Hessian there of `score` times theta."""
        structure, entries, contraction = self.structure, self.reported.entries, self._copying(len(score)).T
        bend = np.zeros((contraction.shape[1],) * 2)
        if not len(structure.multipliers):
            contraction[structure.entries, entries] = 1
            return contraction, bend
        # The mean of the B, and their traces over its trace.
        count, diagonal = structure.n_components, matrices.pack(np.eye(structure.n_random))
        contraction[structure.entries, entries] = 1 / count
        traces = self._written_out(params)[entries] @ diagonal
        total = traces.sum() + 1e-300
        slopes = count * structure.contrasts.T @ (np.eye(count) - traces[:, None] / total) / total
        contraction[np.ix_(structure.multipliers, entries.ravel())] = np.kron(slopes, diagonal)
        gradient = score[structure.multipliers] @ slopes
        bend[np.ix_(entries.ravel(), entries.ravel())] = np.kron(
            -(gradient[:, None] + gradient) / total, np.outer(diagonal, diagonal)
        )
        return contraction, bend

    def natural_score(self, params: Array, score: Array) -> Array:
        score = score @ self._reduction(params, score)[0]
        return self.inner.natural_score((params - self.origin) / self.factor, score) / self.factor

    def natural_hessian(self, params: Array, score: Array, hessian: Array) -> Array:
        slopes, bend = self._reduction(params, score)
        inner = (params - self.origin) / self.factor, score @ slopes, slopes.T @ hessian @ slopes + bend
        return self.inner.natural_hessian(*inner) / np.outer(self.factor, self.factor)
