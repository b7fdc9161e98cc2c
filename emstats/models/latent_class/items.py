"""The probabilities of categorical indicators, in coordinates in which 0 and 1 are ordinary points.

An item with L levels has L - 1 coordinates t. With c a constant unit vector and B an orthonormal basis of
what is orthogonal to it, the roots are u = c + B t, and the probabilities are u^2 / |u|^2. A probability of
zero is then a maximum like any other: Newton's method reaches it in a few steps, where a logit would run
off for ever, and a zero that should not be one is a saddle, which the engine leaves.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy

from emstats._typing import Array

# Added to each square, so that no row is impossible and EM can leave a zero.
_TRACE = 1e-15
# The root that stands for a probability of zero. At 0 itself there would be no derivative in it.
_LEAST_ROOT = 1e-10


class Items:
    """Items of these `sizes`. Arrays end in an axis of all their levels, or of all their coordinates."""

    def __init__(self, sizes: Sequence[int]) -> None:
        self.sizes = np.array(sizes, dtype=np.intp)
        self.item_of = np.repeat(np.arange(len(sizes)), self.sizes)
        self.owner_of = np.repeat(np.arange(len(sizes)), self.sizes - 1)
        self.n_levels, self.n_free = len(self.item_of), len(self.owner_of)
        self._firsts = np.cumsum(self.sizes) - self.sizes
        self.centre = self.sizes[self.item_of] ** -0.5

    @cached_property
    def basis(self) -> Array:
        """(levels, coordinates)."""
        return scipy.linalg.block_diag(
            np.empty((0, 0)), *(scipy.linalg.helmert(size).T for size in self.sizes)
        )

    @cached_property
    def _own(self) -> Array:
        """Whether a coordinate (rows) and a level (columns) are of one item."""
        return self.owner_of[:, None] == self.item_of

    def sums(self, values: Array, axis: int = -1) -> Array:
        """Over the levels of each item."""
        if not self.n_levels:
            return values
        return np.add.reduceat(values, self._firsts, axis=axis, dtype=float)

    def totals(self, values: Array) -> Array:
        """The same, repeated for each level."""
        return self.sums(values)[..., self.item_of]

    def _roots(self, thetas: Array) -> tuple[Array, Array]:
        roots = self.centre + thetas @ self.basis.T
        return roots, roots**2 + _TRACE

    def log_probabilities(self, thetas: Array) -> Array:
        squares = self._roots(thetas)[1]
        return np.log(squares / self.totals(squares))

    def probabilities(self, thetas: Array) -> Array:
        """As they are reported, with exact zeros."""
        squares = self._roots(thetas)[0] ** 2
        squares[squares < 100 * _LEAST_ROOT**2 * self.totals(squares)] = 0
        return squares / self.totals(squares)

    def _given_roots(self, probabilities: Array) -> tuple[Array, Array]:
        roots = np.maximum(np.sqrt(probabilities), _LEAST_ROOT)
        return roots, self.totals(roots * self.centre)

    def coordinates(self, probabilities: Array) -> Array:
        """Of probabilities, or of anything in proportion to them."""
        roots, lengths = self._given_roots(probabilities)
        return (roots / lengths) @ self.basis

    def score(self, thetas: Array, counts: Array) -> Array:
        """The gradient of the sum of counts times log-probabilities."""
        roots, squares = self._roots(thetas)
        return (2 * roots * (counts / squares - self.totals(counts) / self.totals(squares))) @ self.basis

    def level_scores(self, theta: Array) -> Array:
        """The gradient of each log-probability in one class, (coordinates, levels)."""
        roots, squares = self._roots(theta)
        return 2 * (self.basis.T * (roots / squares) - self._own * theta[:, None] / self.totals(squares))

    def information(self, theta: Array, counts: Array) -> Array:
        """Minus the Hessian of the same sum in one class."""
        roots, squares = self._roots(theta)
        count, length = self.totals(counts), self.totals(squares)
        diagonal = 2 * count / length + 2 * counts * (roots**2 - _TRACE) / squares**2
        outer = 4 * self.sums(counts / length**2)[self.owner_of] * theta
        same = self.owner_of[:, None] == self.owner_of
        return (self.basis.T * diagonal) @ self.basis - same * np.outer(outer, theta)

    def jacobian(self, theta: Array) -> Array:
        """d probabilities / d coordinates in one class."""
        return (self.level_scores(theta) * self.probabilities(theta)).T

    def inverse_derivatives(self, probabilities: Array, score: Array) -> tuple[Array, Array]:
        """d coordinates / d probabilities in one class, and the Hessian of `score` times the coordinates."""
        roots, lengths = self._given_roots(probabilities)
        slopes = (self.basis.T - self._own * self.coordinates(probabilities)[:, None] * self.centre) / lengths
        gradient = score @ slopes
        cross = np.outer(gradient, self.centre / lengths) * (self.item_of[:, None] == self.item_of)
        hessian = -(cross + cross.T + np.diag(gradient / roots)) / np.outer(2 * roots, 2 * roots)
        return slopes / (2 * roots), hessian
