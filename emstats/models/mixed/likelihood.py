"""The likelihood and its derivatives in (beta, Gamma, log sigma), where Var y = sigma^2 (I + Z Gamma Z').

With V = I + Z Gamma Z' and r = y - X beta, everything follows from each group's Z'V^-1 [Z X r] and
the totals of [X r]'V^-1 [X r]. docs/mathematics/random-effects.md has the formulas.
"""

from functools import cached_property

import numpy as np

from emstats._typing import Array
from emstats.models.mixed import matrices
from emstats.models.mixed.statistics import GroupStatistics


class Marginal:
    """The statistics whitened at Gamma = root @ root, and what depends on Gamma alone."""

    def __init__(self, statistics: GroupStatistics, root: Array, reml: bool) -> None:
        self.statistics, self.root, self.reml = statistics, root, reml
        self.p = len(statistics.within) - 1
        self.df = statistics.n_rows - self.p * reml
        lower = matrices.cholesky_plus_identity(root @ statistics.design)
        self.design = matrices.solve_lower(lower, statistics.design)
        self.between = matrices.solve_lower(lower, statistics.between)
        self.log_roots = np.log(np.diagonal(lower))
        self.log_determinant = 2 * self.log_roots.sum()

    def group_values(self) -> Array:
        """Each group's log-likelihood, if y is a residual over sigma."""
        statistics, last = self.statistics, np.eye(self.p + 1)[:, -1:]
        squares = (self.between[:, -1] ** 2).sum(axis=0) + statistics.within_products(last, last)[0]
        return -(statistics.sizes * np.log(2 * np.pi) + squares) / 2 - self.log_roots.sum(axis=1)

    @cached_property
    def gram(self) -> Array:
        """[X y]'V^-1 [X y]."""
        within = self.statistics.within
        return within.T @ within + sum(part @ part.T for part in self.between)

    @cached_property
    def whitening(self) -> Array:
        """Upper triangular T with T T' the inverse of X'V^-1 X, or NaN if it has none."""
        try:
            return np.linalg.inv(np.linalg.cholesky(self.gram[:-1, :-1]).T)
        except np.linalg.LinAlgError:
            return np.full((self.p, self.p), np.nan)

    @cached_property
    def precision(self) -> Array:
        """Z'V^-1 Z."""
        return np.einsum("kim,kjm->ijm", self.design, self.design)

    @cached_property
    def cross(self) -> Array:
        """Z'V^-1 X."""
        return np.einsum("kim,kjm->ijm", self.design, self.between[:, :-1])

    @cached_property
    def _whitened_cross(self) -> Array:
        return self.whitening.T @ self.cross

    @cached_property
    def absorbed(self) -> Array:
        """The part of `precision` that REML gives up to the fixed effects."""
        if not self.reml:
            return np.zeros_like(self.precision)
        return np.einsum("ikm,jkm->ijm", self._whitened_cross, self._whitened_cross)

    @cached_property
    def expected_information(self) -> Array:
        """Fisher's information about (Gamma, log sigma)."""
        gamma = matrices.trace_products(self.precision, self.precision / 2 - self.absorbed)
        if self.reml:
            cross = self._whitened_cross
            pairs = np.array([[left @ right.T for right in cross] for left in cross])
            slopes = matrices.along_basis(pairs).reshape(len(gamma), self.p**2)
            gamma += slopes @ slopes.T / 2
        mixed = matrices.along_basis((self.precision - self.absorbed).sum(axis=2))
        return np.block([[gamma, mixed[:, None]], [mixed, 2 * self.df]])

    def profiled(self) -> "Point":
        """The point with the best beta and sigma for this Gamma."""
        beta = self.whitening @ (self.whitening.T @ self.gram[:-1, -1])
        return Point(self, beta, np.log(Point(self, beta, 0.0).sum_of_squares / self.df) / 2)


class Point:
    """The log-likelihood, restricted or not, at one value of all the parameters."""

    def __init__(self, marginal: Marginal, beta: Array, log_sigma: float) -> None:
        self.marginal, self.beta, self.log_sigma = marginal, beta, log_sigma
        self._sigma = np.exp(log_sigma)
        self._combination = np.append(-beta, 1.0) / self._sigma
        self._between = self._combination @ marginal.between
        self._within = marginal.statistics.within @ self._combination
        self.sum_of_squares = (self._between**2).sum() + self._within @ self._within

    @property
    def value(self) -> float:
        marginal = self.marginal
        value = -marginal.df * (np.log(2 * np.pi) / 2 + self.log_sigma)
        value -= (marginal.log_determinant + self.sum_of_squares) / 2
        return float(value + np.log(np.diag(marginal.whitening)).sum() if marginal.reml else value)

    @cached_property
    def effect_scores(self) -> Array:
        """Z'V^-1 r / sigma. A group's predicted effects are sigma Gamma times this."""
        return np.einsum("kim,km->im", self.marginal.design, self._between)

    @cached_property
    def _pull_squared(self) -> Array:
        return self.effect_scores[:, None] * self.effect_scores

    @cached_property
    def group_gradients(self) -> Array:
        """Each group's gradient in the matrix Gamma."""
        return (self._pull_squared + self.marginal.absorbed - self.marginal.precision) / 2

    @cached_property
    def gradient(self) -> Array:
        """The gradient in the matrix Gamma."""
        return self.group_gradients.sum(axis=2)

    @cached_property
    def score(self) -> Array:
        marginal = self.marginal
        beta = self._within @ marginal.statistics.within
        beta += np.einsum("kjm,km->j", marginal.between, self._between)
        gamma = matrices.along_basis(self.gradient)
        return np.hstack([beta[:-1] / self._sigma, gamma, self.sum_of_squares - marginal.df])

    def expected_information(self) -> Array:
        p, information = self.marginal.p, np.zeros((len(self.score),) * 2)
        information[:p, :p] = self.marginal.gram[:-1, :-1] / self._sigma**2
        information[p:, p:] = self.marginal.expected_information
        return information

    def observed_information(self) -> Array:
        marginal, p = self.marginal, self.marginal.p
        upper = self.expected_information()
        upper[:p, p:-1] = matrices.along_basis((marginal.cross @ self.effect_scores.T).transpose(0, 2, 1)).T
        upper[:p, p:-1] /= self._sigma
        upper[:p, -1] = 2 * self.score[:p]
        upper[p:-1, p:-1] = (
            matrices.trace_products(marginal.precision, self._pull_squared) - upper[p:-1, p:-1]
        )
        upper[p:-1, -1] = matrices.along_basis(self._pull_squared.sum(axis=2))
        upper[-1, -1] = 2 * self.sum_of_squares
        return np.triu(upper) + np.triu(upper, 1).T

    def group_scores(self) -> Array:
        """Each group's part of `score`. Under REML it bears the share of p that is its leverage."""
        marginal, statistics, residual = self.marginal, self.marginal.statistics, self._combination[:, None]
        products = statistics.within_products(np.eye(marginal.p + 1, marginal.p), residual)
        beta = (products + np.einsum("kjm,km->jm", marginal.between[:, :-1], self._between)) / self._sigma
        squares = statistics.within_products(residual, residual)[0] + (self._between**2).sum(axis=0)
        if marginal.reml:
            whitening = np.vstack([marginal.whitening, np.zeros(marginal.p)])
            squares += statistics.within_products(whitening, whitening).sum(axis=0)
            squares += ((whitening.T @ marginal.between) ** 2).sum(axis=(0, 1))
        return np.vstack([beta, matrices.along_basis(self.group_gradients), squares - statistics.sizes])

    def expanded_root(self) -> Array:
        """The root of Gamma after one step of parameter-expanded EM.

        Write the effects as sigma S v, with v standard normal. The M-step regresses the residuals on
        Z and v for a new S, and frees the variance of v, which is then folded back into Gamma.
        """
        root, grams = self.marginal.root, self.marginal.statistics.grams
        moments = 2 * np.tensordot(root, root @ self.group_gradients, 1) + np.eye(len(root))[..., None]
        try:
            change = np.linalg.solve(
                matrices.kronecker_sum(grams, moments), 2 * (self.gradient @ root).ravel()
            )
        except np.linalg.LinAlgError:
            change = np.zeros(root.size)
        spread = matrices.square_root(moments.mean(axis=2))
        return matrices.symmetrized((root + change.reshape(root.shape)) @ spread)
