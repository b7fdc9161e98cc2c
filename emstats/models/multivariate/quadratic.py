"""The fast pass over complete rows without covariates.

A log-density is a polynomial in the responses, so the products of responses, formed once for all
components, give the densities by one matrix product and the moments by another. That halves the work
of whitening, but it cancels digits, and so serves only components not too many widths from the centre.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from emstats._typing import Array
from emstats.models.mixture.block import Block
from emstats.models.mixture.components import Evaluation
from emstats.models.multivariate.axes import transposed
from emstats.models.multivariate.evaluation import Moments, NormalEvaluation, score_of, whiten
from emstats.models.multivariate.normals import Normals

# The terms of a polynomial may be this many times larger than its value. Over the rows of a block, that
# leaves the log-likelihood as accurate as the engine takes it to be.
CANCELLATION = 5_000.0
FEWEST_ROWS = 1000


def whitened_moments(normals: Normals, raw: Array) -> Moments:
    """From the weighted sums of squares and products of the responses and a last column of ones."""
    half = normals.residual_map @ raw
    squares = half @ transposed(normals.residual_map)
    return Moments(raw[..., -1, -1], raw[..., -1:, -1:], half[..., -1:], squares)


def diagonal_moments(normals: Normals, count: Array, seen: Array, totals: Array, squares: Array) -> Moments:
    """From the weight of the rows, and each response's weight, sum and sum of squares where it is seen."""
    means, deviations = normals.means[..., 0], normals.deviations
    residuals = totals - means * seen
    squares = (squares - means * (totals + residuals)) / deviations**2
    return Moments(count[..., 0], count[..., None], (residuals / deviations)[..., None], squares)


class Polynomials:
    """Log-densities as `coefficients` @ products + `constants`, for a design that is a column of ones."""

    def __init__(self, normals: Normals) -> None:
        self.normals, size = normals, normals.structure.size
        self.centres = np.concatenate([normals.means[..., 0], np.ones_like(normals.log_peak)], axis=-1)
        # Each response is paired with the one `lag` places on, cyclically, so that a lag is one operation.
        self.n_products = size if normals.structure.is_diagonal else size * (size + 1) // 2
        lags, first = np.divmod(np.arange(self.n_products), size)
        self.first = np.concatenate([first, np.arange(size + 1)])
        self.second = np.concatenate([(first + lags) % size, np.full(size + 1, size)])
        self.coefficients = self._expand()
        # Rounding in the coefficients would shift all rows of a component alike, so it is taken out here.
        exact = self.centres.astype(np.longdouble)
        shifts = (self.coefficients * exact[..., self.first] * exact[..., self.second]).sum(axis=-1)
        self.constants = normals.log_peak - shifts.astype(float)[..., None]

    def _expand(self) -> Array:
        return -self.normals.form[..., self.first, self.second] / (1 + (self.first == self.second))

    def products(self, values: Array) -> Array:
        size = len(values) - 1
        products = np.empty((len(self.first), values.shape[1]))
        products[self.n_products :] = values
        for lag, start in enumerate(range(0, self.n_products, size)):
            wrap, end = start + size - lag, start + size
            np.multiply(values[: size - lag], values[lag:size], out=products[start:wrap])
            if lag and end <= self.n_products:
                np.multiply(values[size - lag : size], values[:lag], out=products[wrap:end])
        return products

    def moments(self, sums: Array) -> Moments:
        """From the weighted sums of the products."""
        raw = np.zeros((*self.centres.shape, self.centres.shape[-1]))
        raw[..., self.first, self.second] = raw[..., self.second, self.first] = sums
        return whitened_moments(self.normals, raw)


class DiagonalPolynomials(Polynomials):
    """The same for independent responses, with work in proportion to their number."""

    def _expand(self) -> Array:
        means, precisions = self.centres[..., :-1], self.normals.deviations**-2.0
        constant = -(means**2 * precisions).sum(axis=-1, keepdims=True) / 2
        return np.concatenate([-precisions / 2, means * precisions, constant], axis=-1)

    def products(self, values: Array) -> Array:
        products = np.empty((len(self.first), values.shape[1]))
        np.square(values[:-1], out=products[: self.n_products])
        products[self.n_products :] = values
        return products

    def moments(self, sums: Array) -> Moments:
        squares, totals, count = np.split(sums, [self.n_products, 2 * self.n_products], axis=-1)
        return diagonal_moments(self.normals, count, count, totals, squares)


class ShortEvaluation(Evaluation):
    """The value, the EM step and the score come by a short cut. The rest needs residuals."""

    def __init__(self, normals: Normals, block: Block, indices: Sequence[Array]) -> None:
        self.normals, self.block, self.indices = normals, block, indices

    def score(self, weights: Array) -> Array:
        return score_of(self.statistics(weights[None]), self.normals, self.indices)

    @cached_property
    def _whitened(self) -> NormalEvaluation:
        return whiten(self.normals, self.block, self.indices)

    def unit_scores(self, k: int) -> Array:
        return self._whitened.unit_scores(k)

    def information(self, weights: Array) -> Array:
        return self._whitened.information(weights)

    def hidden_information(self, weights: Array) -> Array | float:
        return self._whitened.hidden_information(weights)


class QuadraticEvaluation(ShortEvaluation):
    """Complete rows, from their products."""

    def __init__(self, polynomials: Polynomials, block: Block, indices: Sequence[Array]) -> None:
        super().__init__(polynomials.normals, block, indices)
        self.polynomials, self.products = polynomials, polynomials.products(block.columns["values"])
        coefficients = polynomials.coefficients
        stacked = coefficients.reshape(-1, len(self.products)) @ self.products
        self.log_kernel = stacked.reshape(*coefficients.shape[:2], block.n_rows)
        self.log_constant = polynomials.constants

    def statistics(self, weights: Array) -> Moments:
        sums = np.dot(weights.reshape(-1, self.block.n_rows), self.products.T)
        return self.polynomials.moments(sums.reshape(*weights.shape[:2], -1))
