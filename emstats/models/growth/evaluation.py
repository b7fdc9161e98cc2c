"""The classes' log-densities and their derivatives, from a few numbers for each subject.

A subject has Z = QR. In class k its residuals r have the covariance sigma^2 V, with V = I + Z Gamma Z', so
Q'r has sigma^2 (I + R Gamma R'), and the rest of r is white noise. docs/mathematics/classes.md has the
derivatives.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.models.growth.structure import Structure, gathered
from emstats.models.mixed import matrices
from emstats.models.mixed.statistics import GroupStatistics
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Evaluation


def subject_block(statistics: GroupStatistics) -> Block:
    """A row for each subject. "between" is Q'[Z X y], (columns, q, subjects), and "within" is packed."""
    rest, grams = statistics.within_grams()
    between = np.concatenate([statistics.design, statistics.between], axis=1).swapaxes(0, 1)
    count = len(statistics.sizes)
    columns = {
        "between": between,
        "within": grams,
        "visits": statistics.sizes * 1.0,
    }
    return Block(columns, count, common=rest)


class Sums(NamedTuple):
    """For each start and class, the gradient and Fisher's information.

    `score` and `gram` are in the coefficients, `gradient` in the matrix Gamma, `scale_score` in log sigma,
    and `fisher` in the last two.
    """

    score: Array
    gram: Array
    gradient: Array
    scale_score: Array
    fisher: Array

    @property
    def variance_score(self) -> Array:
        return np.concatenate(
            [_along_basis(matrices.pack(self.gradient)), self.scale_score[..., None]], axis=-1
        )


def _along_basis(packed: Array) -> Array:
    """A symmetric gradient, packed on the last axis, as that in the upper triangle."""
    return packed * matrices.multiplicities(int(np.sqrt(2 * packed.shape[-1])))


def _dot(left: Array, right: Array, out: Array | None = None) -> Array:
    """Each subject's sum of products over the axis before the subjects'."""
    return np.einsum("...am,...am->...m", left, right, out=out)


def _pair_products(columns: Array) -> Array:
    """Each subject's packed cross-products of (..., columns, q, subjects)."""
    pairs = list(zip(*matrices.upper(columns.shape[2]), strict=True))
    products = np.empty((*columns.shape[:2], len(pairs), columns.shape[-1]))
    for place, (i, j) in enumerate(pairs):
        _dot(columns[:, :, i], columns[:, :, j], products[:, :, place])
    return products


def _gram(columns: Array, weights: Array) -> Array:
    """Their weighted sums in each class."""
    size, count = columns.shape[2], weights.shape[1]
    if columns.shape[1] == 1 and size < 2 * count:
        # Columns that the classes share are multiplied once for all.
        return matrices.unpack(weights @ _pair_products(columns)[:, 0].swapaxes(-1, -2))
    weighted = (columns * weights[:, :, None, None]).reshape(len(weights), count, size, -1)
    return weighted @ columns.reshape(*columns.shape[:3], -1).swapaxes(-1, -2)


def _traces(sums: Array) -> Array:
    """From the sums of products of two packed stacks, what `matrices.trace_products` gives."""
    size = int(np.sqrt(2 * sums.shape[-1]))
    at, basis = matrices.places(size), matrices.symmetric_basis(size).reshape(-1, size * size)
    kronecker = sums[..., at[:, None, :, None], at[None, :, None, :]]
    return basis @ kronecker.reshape(*sums.shape[:-2], size * size, -1) @ basis.T


class GrowthEvaluation(Evaluation):
    """See `Evaluation`. Arrays are (starts, classes, ..., subjects), with one class for what all share."""

    def __init__(self, structure: Structure, block: Block, thetas: Array, log_scale: float) -> None:
        self.structure, self.thetas, self.rest = structure, thetas, block.common
        self.between = block.cached("between", lambda: np.ascontiguousarray(block.columns["between"]))
        self.within, self.visits, q = block.columns["within"], block.columns["visits"], structure.n_random
        coefficients, covariances, log_sigmas = structure.natural(thetas)
        self.sigmas, distinct = np.exp(log_sigmas), slice(1 if structure.is_uniform else None)
        self.ratios = (covariances / self.sigmas[..., None, None] ** 2)[:, distinct]
        terms = self._factorize()
        terms += 2 * (log_sigmas[:, distinct, None] + log_scale + np.log(2 * np.pi) / 2) * self.visits
        combination = np.concatenate([-coefficients, np.ones_like(log_sigmas)[..., None]], axis=-1)
        combination /= self.sigmas[..., None]
        self.residuals = self._whitened(self._combined(combination, self.between[q:])[:, :, None])[:, :, 0]
        self.rest_residuals = own = combination @ self.rest.T
        self.squares = _dot(self.residuals, self.residuals)
        self.squares += self._combined(
            _along_basis(matrices.pack(own[..., None] * own[..., None, :])), self.within
        )
        self.log_kernel = self.squares + terms
        self.log_kernel *= -0.5

    @staticmethod
    def _combined(weights: Array, columns: Array) -> Array:
        """As one matrix product, whatever the other axes."""
        shape = (*weights.shape[:-1], *columns.shape[1:])
        if not len(columns):
            return np.zeros(shape)
        return np.dot(weights.reshape(-1, len(columns)), columns.reshape(len(columns), -1)).reshape(shape)

    def _factorize(self) -> Array:
        """Cholesky's factor of I + R Gamma R', as `lower` with its diagonal inverted. Returns the log det."""
        design = self.between[: self.structure.n_random]
        spread, determinant = self._combined(self.ratios, design), np.ones(1)
        self.lower: list[list[Array]] = [[] for _ in design]
        for a, row in enumerate(self.lower):
            for b, earlier in enumerate(self.lower[: a + 1]):
                entry = _dot(spread[..., a, :], design[:, b])
                for j in range(b):
                    entry -= row[j] * earlier[j]
                if b < a:
                    entry *= earlier[b]
                else:
                    entry += 1
                    determinant = determinant * entry
                    np.divide(1, np.sqrt(entry, out=entry), out=entry)
                row.append(entry)
        return np.log(determinant)

    def _whitened(self, columns: Array) -> Array:
        """Forward substitution in (..., columns, q, subjects)."""
        result = np.empty(np.broadcast_shapes(columns.shape, (*self.ratios.shape[:2], 1, 1, 1)))
        for a, row in enumerate(self.lower):
            own, remainder = result[..., a, :], columns[..., a, :]
            for b in range(a):
                product = np.multiply(row[b][:, :, None], result[..., b, :], out=None if b else own)
                remainder = np.subtract(remainder, product, out=own)
            np.multiply(remainder, row[a][:, :, None], out=own)
        return result

    @cached_property
    def _designs(self) -> tuple[Array, Array]:
        """Z and X, whitened."""
        both = self._whitened(self.between[:-1])
        return both[:, :, : self.structure.n_random], both[:, :, self.structure.n_random :]

    @cached_property
    def precision(self) -> Array:
        """Z'V^-1 Z, packed."""
        return _pair_products(self._designs[0])

    @cached_property
    def pull(self) -> Array:
        """Z'V^-1 r / sigma. A subject's predicted effects are sigma Gamma times this."""
        return _dot(self._designs[0], self.residuals[:, :, None])

    def statistics(self, weights: Array) -> Sums:
        starts, count, _ = weights.shape
        x, rest_x = self._designs[1], self.rest[:, :-1]
        within = rest_x.T @ matrices.unpack(self._combined(weights, self.within.T))
        weighted = (self.residuals * weights[:, :, None]).reshape(starts, count, -1, 1)
        score = x.reshape(*x.shape[:3], -1) @ weighted + within @ self.rest_residuals[..., None]
        gram, visits = _gram(x, weights) + within @ rest_x, weights @ self.visits
        precision = (self.precision @ weights[..., None])[..., 0]
        gradient = (_gram(self.pull[..., None, :], weights) - matrices.unpack(precision)) / 2
        fisher = np.empty((starts, count, precision.shape[-1] + 1, precision.shape[-1] + 1))
        fisher[..., :-1, :-1] = _traces(_gram(self.precision[..., None, :], weights)) / 2
        fisher[..., -1, :-1] = fisher[..., :-1, -1] = _along_basis(precision)
        fisher[..., -1, -1] = 2 * visits
        scale_score, sigmas = np.einsum("skm,skm->sk", weights, self.squares) - visits, self.sigmas[..., None]
        return Sums(score[..., 0] / sigmas, gram / sigmas[..., None] ** 2, gradient, scale_score, fisher)

    @cached_property
    def _jacobian(self) -> Array:
        return self.structure.jacobian(self.thetas)[0]

    def score(self, weights: Array) -> Array:
        sums, structure = self.statistics(weights[None]), self.structure
        scores = np.concatenate(
            [sums.score, (sums.variance_score[:, :, None] @ self._jacobian)[:, :, 0]], axis=-1
        )
        return gathered(scores, np.hstack([structure.coefficients, structure.variances]), structure.n_params)[
            0
        ]

    def _of_class(self, values: Array, k: int) -> Array:
        return values[0, min(k, values.shape[1] - 1)]

    def coefficient_scores(self, k: int) -> Array:
        """X'V^-1 r / sigma^2 of each subject."""
        own = self.rest_residuals[0, k]
        within = np.array([own @ self.within[row] for row in matrices.places(len(own))])
        between = _dot(self._of_class(self._designs[1], k), self.residuals[0, k])
        return (between + self.rest[:, :-1].T @ within) / self.sigmas[0, k]

    def unit_scores(self, k: int) -> Array:
        gamma = _along_basis(
            (_pair_products(self.pull[:, k : k + 1, :, None])[0, 0] - self._of_class(self.precision, k)).T / 2
        ).T
        variances = self._jacobian[k].T @ np.vstack([gamma, self.squares[0, k] - self.visits])
        return np.vstack([self.coefficient_scores(k), variances])

    def information(self, weights: Array) -> Array:
        sums, structure, (z, x) = self.statistics(weights[None]), self.structure, self._designs
        pulls = _pair_products(self.pull[..., None, :])[0] * weights[:, None]
        # In Gamma and log sigma, and between those and the coefficients.
        own, cross = -sums.fisher[0], np.empty((*sums.score.shape[1:], sums.fisher.shape[-1]))
        own[:, :-1, :-1] += _traces(self.precision[0] @ pulls.swapaxes(-1, -2))
        own[:, -1, :-1] = own[:, :-1, -1] = _along_basis(pulls.sum(axis=-1))
        own[:, -1, -1] = 2 * (weights * self.squares[0]).sum(axis=-1)
        for k, sigma in enumerate(self.sigmas[0]):
            products = self._of_class(z, k)[:, None] * (self.pull[0, k] * weights[k])[:, None]
            fixed = self._of_class(x, k)
            products = products.reshape(*products.shape[:2], -1) @ fixed.reshape(len(fixed), -1).T
            cross[k, :, :-1] = matrices.along_basis(products).T / sigma
        cross[..., -1] = 2 * sums.score[0]
        cross = cross @ self._jacobian
        own = (
            self._jacobian.swapaxes(-1, -2) @ own @ self._jacobian
            - structure.bend(self.thetas, sums.gradient)[0]
        )
        parts = np.block([[sums.gram[0], cross], [cross.swapaxes(-1, -2), own]])
        return gathered(
            parts[None], np.hstack([structure.coefficients, structure.variances]), structure.n_params
        )[0]

    def effects(self) -> tuple[Array, Array]:
        """Each subject's effects in each class: means (classes, q, subjects), and their covariances."""
        sigmas, ratios = self.sigmas[0, :, None, None], self.ratios[0]
        precision = matrices.unpack(self.precision[0].swapaxes(-1, -2))
        spreads = ratios[:, None] - ratios[:, None] @ precision @ ratios[:, None]
        return sigmas * (ratios @ self.pull[0]), sigmas[..., None] ** 2 * np.moveaxis(spreads, 1, -1)
