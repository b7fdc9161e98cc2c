"""Where the parameters of the classes lie in theta, and which of them the classes share.

Class k has coefficients, a log sigma, and effects with the covariance B = (lambda S)^2, where S is symmetric.
A singular B, or a lambda of zero, is then an ordinary maximum. The lambdas average 1, which unlike a base
class keeps relabelling linear, and they are all 1 unless the covariances are proportional.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy

from emstats._typing import Array
from emstats.models.mixed import matrices

# Each is nested in the next.
COVARIANCES = ("tied", "proportional", "full")


class Natural(NamedTuple):
    """The coefficients, own then shared, the B and the log sigma of each class. Starts are the first axis."""

    coefficients: Array
    covariances: Array
    log_sigmas: Array


def gathered(parts: Array, positions: Array, size: int) -> Array:
    """The sums in theta of vectors or matrices (starts, classes, ...) that lie at each class's positions."""
    places = positions if parts.ndim == 3 else positions[:, :, None] * size + positions[:, None, :]
    shape = (len(parts), *[size] * (parts.ndim - 2))
    every = np.arange(len(parts))[:, None] * math.prod(shape[1:]) + places.ravel()
    return np.bincount(every.ravel(), parts.ravel(), math.prod(shape)).reshape(shape)


@dataclass(frozen=True)
class Structure:
    """With `power` 1, B = lambda S instead, which keeps the derivatives in B at the boundary."""

    n_components: int
    n_own: int
    n_shared: int
    n_random: int
    covariance: str
    equal_scale: bool
    power: int = 2

    @cached_property
    def linear(self) -> "Structure":
        return replace(self, power=1)

    @property
    def is_uniform(self) -> bool:
        """Whether the classes differ in their means alone."""
        return self.n_components == 1 or (self.covariance == "tied" and self.equal_scale)

    @property
    def nested(self) -> list["Structure"]:
        """Those with one constraint more."""
        stricter = COVARIANCES[: COVARIANCES.index(self.covariance)]
        # With one random term, proportional variances are free.
        stricter = stricter[:1] if self.n_random == 1 else stricter[-1:]
        found = [replace(self, covariance=name) for name in stricter]
        return [] if self.is_uniform else found + [replace(self, equal_scale=True)] * (not self.equal_scale)

    def holds(self, other: "Structure") -> bool:
        """Whether `other` is this with further constraints."""
        return any(other == each or each.holds(other) for each in self.nested)

    @cached_property
    def _positions(self) -> list[Array]:
        """By class: the own and the shared coefficients, S, the coordinates of the lambdas, and log sigma."""
        count, tables, first = self.n_components, [], 0
        for size, is_own in (
            (self.n_own, True),
            (self.n_shared, False),
            (self.n_random * (self.n_random + 1) // 2, self.covariance == "full"),
            ((count - 1) * (self.covariance == "proportional"), False),
            (1, not self.equal_scale),
        ):
            tables.append(first + np.arange(size) + size * is_own * np.arange(count)[:, None])
            first += size * (count if is_own else 1)
        return tables

    @cached_property
    def coefficients(self) -> Array:
        return np.hstack(self._positions[:2])

    @cached_property
    def variances(self) -> Array:
        return np.hstack(self._positions[2:])

    @property
    def entries(self) -> Array:
        return self._positions[2]

    @property
    def multipliers(self) -> Array:
        return self._positions[3][0]

    @property
    def scales(self) -> Array:
        return self._positions[4][:, 0]

    @property
    def n_coefficients(self) -> int:
        return self.n_components * self.n_own + self.n_shared

    @property
    def n_params(self) -> int:
        return int(self.scales[-1]) + 1

    @cached_property
    def contrasts(self) -> Array:
        """The derivatives of the lambdas, (classes, coordinates)."""
        return scipy.linalg.helmert(self.n_components).T[:, : len(self.multipliers)]

    def factors(self, thetas: Array) -> tuple[Array, Array]:
        """The lambda and the S of each class."""
        return 1 + thetas[:, self.multipliers] @ self.contrasts.T, matrices.unpack(thetas[:, self.entries])

    def with_factors(self, thetas: Array, lambdas: Array, roots: Array) -> Array:
        """The inverse of `factors`, for lambdas of any average."""
        thetas, mean = thetas.copy(), lambdas.mean(axis=1, keepdims=True)
        thetas[:, self.entries] = matrices.pack(roots) * mean[..., None]
        thetas[:, self.multipliers] = lambdas @ self.contrasts / np.where(mean == 0, np.inf, mean)
        return thetas

    def natural(self, thetas: Array) -> Natural:
        lambdas, roots = self.factors(thetas)
        roots = roots * lambdas[..., None, None]
        covariances = roots @ roots if self.power == 2 else roots
        return Natural(thetas[:, self.coefficients], covariances, thetas[:, self.scales])

    def thetas_of(self, natural: Natural) -> Array:
        """The inverse of `natural`. Of covariances that are to be proportional, it keeps sum and traces."""
        coefficients, covariances, log_sigmas = natural
        thetas, lambdas = np.zeros((len(coefficients), self.n_params)), np.ones(log_sigmas.shape)
        thetas[:, self.coefficients], thetas[:, self.scales] = coefficients, log_sigmas
        if len(self.multipliers):
            traces = np.einsum("skii->sk", covariances) + 1e-300
            lambdas = traces / traces.mean(axis=1, keepdims=True)
            covariances = covariances.mean(axis=1, keepdims=True)
        if self.power == 2:
            lambdas, covariances = np.sqrt(np.maximum(lambdas, 0)), matrices.square_root(covariances)
        return self.with_factors(thetas, lambdas, covariances)

    def _slopes(self, thetas: Array) -> tuple[Array, Array, Array, Array]:
        """B is a number times a matrix: each of the two, and its derivatives in its own coordinates."""
        (lambdas, roots), basis = self.factors(thetas), matrices.symmetric_basis(self.n_random)
        if self.power == 1:
            ones = np.ones((*lambdas.shape, 1))
            return lambdas, ones * self.contrasts, roots, ones[..., None, None] * basis
        changes = basis @ roots[:, :, None]
        return (
            lambdas**2,
            2 * lambdas[..., None] * self.contrasts,
            roots @ roots,
            changes + changes.swapaxes(-1, -2),
        )

    def covariance_jacobian(self, thetas: Array) -> Array:
        """Of each class's packed B in its `variances` but the last, (starts, classes, entries, those)."""
        number, slopes, matrix, changes = self._slopes(thetas)
        parts = number[..., None, None, None] * changes, slopes[..., None, None] * matrix[:, :, None]
        return matrices.pack(np.concatenate(parts, axis=2)).swapaxes(-1, -2)

    def jacobian(self, thetas: Array) -> Array:
        """Of each class's packed Gamma = B / sigma^2 and log sigma, in its `variances`."""
        _, covariances, log_sigmas = self.natural(thetas)
        jacobian = np.zeros((*log_sigmas.shape, self.entries.shape[1] + 1, self.variances.shape[1]))
        jacobian[..., :-1, :-1] = self.covariance_jacobian(thetas)
        jacobian[..., :-1, -1] = -2 * matrices.pack(covariances)
        jacobian *= np.exp(-2 * log_sigmas)[..., None, None]
        jacobian[..., -1, -1] = 1
        return jacobian

    def _root_bend(self, gradients: Array) -> Array:
        """The Hessian of tr(G S S) in the packed S."""
        basis = matrices.symmetric_basis(self.n_random)
        return 2 * np.einsum("aij,...bji->...ab", basis, basis @ gradients[..., None, :, :])

    def bend(self, thetas: Array, gradients: Array) -> Array:
        """The Hessian of tr(G Gamma) in each class's `variances`, for its gradient G in Gamma."""
        (number, slopes, matrix, changes), size = self._slopes(thetas), self.entries.shape[1]
        gradients = gradients * np.exp(-2 * thetas[:, self.scales])[..., None, None]
        value, first = (
            (gradients * matrix).sum(axis=(-1, -2)),
            (gradients[:, :, None] * changes).sum(axis=(-1, -2)),
        )
        bend = np.zeros((*value.shape, *self.variances.shape[1:] * 2))
        bend[..., :size, size:-1] = first[..., None] * slopes[..., None, :]
        bend[..., :-1, -1] = -2 * np.concatenate(
            [number[..., None] * first, value[..., None] * slopes], axis=-1
        )
        bend += bend.swapaxes(-1, -2)
        bend[..., -1, -1] = 4 * number * value
        if self.power == 2:
            bend[..., :size, :size] = number[..., None, None] * self._root_bend(gradients)
            bend[..., size:-1, size:-1] = self._lambda_bend(value)
        return bend

    def _lambda_bend(self, values: Array) -> Array:
        return 2 * values[..., None, None] * self.contrasts[:, :, None] * self.contrasts[:, None, :]

    def push(self, thetas: Array, gradients: Array) -> Array:
        """What is left of `bend` at the boundary, where Fisher's information vanishes, made positive."""
        (lambdas, roots), size = self.factors(thetas), self.entries.shape[1]
        gradients = gradients * np.exp(-2 * thetas[:, self.scales])[..., None, None]
        push = np.zeros((*lambdas.shape, *self.variances.shape[1:] * 2))
        push[..., size:-1, size:-1] = self._lambda_bend(
            np.abs((gradients * (roots @ roots)).sum(axis=(-1, -2)))
        )
        gradients = gradients * lambdas[..., None, None] ** 2
        if self.covariance != "full":
            gradients = gradients.mean(axis=1, keepdims=True)
        push[..., :size, :size] = self._root_bend(matrices.square_root(gradients @ gradients))
        return push

    def permute(self, theta: Array, order: Array) -> Array:
        (lambdas, roots), permuted = self.factors(theta[None]), theta.copy()
        for positions in (self.coefficients, self.scales):
            permuted[positions] = theta[positions[order]]
        if np.array_equal(order, np.arange(len(order))):
            return permuted
        return self.with_factors(permuted[None], lambdas[:, order], roots[:, order])[0]
