"""Standard errors and tests, from the linear map that takes the working response to the fit."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement, pairwise
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.engine.progress import counted
from emstats.inference.estimators import CovarianceRequest, small_sample_factor
from emstats.models.gam.backfitting import AdditiveDesign, Backfitting, whitening
from emstats.models.gam.likelihood import FLAT, ResponseLikelihood
from emstats.models.gam.scoring import State
from emstats.records import saved
from emstats.smoothers.base import cross_product


@saved("smooth_test", "statistic df pvalue")
@dataclass(frozen=True)
class Test:
    """A statistic that is roughly chi-squared on `df`, which need not be whole."""

    statistic: float = np.nan
    df: float = np.nan
    pvalue: float = np.nan


def covariance_factor(covariance: Array) -> Array:
    """A square F with F F' = covariance, whatever the units. A row is NaN where the variance is."""
    known = np.nan_to_num(covariance)
    scale = np.sqrt(np.maximum(np.diag(known), 1e-300))
    values, vectors = np.linalg.eigh(known / scale / scale[:, None])
    scale[np.isnan(np.diag(covariance))] = np.nan
    return scale[:, None] * vectors * np.sqrt(np.maximum(values, 0.0))


class LinearizedFit:
    """The fit at its final weights as a linear function of the weighted sums of the working response.

    Its coordinates are the linear ones, each curve's leading directions, then the log extras. Every
    block solves a = gain (sums - cross a), where `cross` holds the products between different blocks.
    `response` is the derivative of the coordinates in the sums, and `variance` that of the sums.
    """

    def __init__(
        self, design: AdditiveDesign, likelihood: ResponseLikelihood, state: State, request: CovarianceRequest
    ) -> None:
        self.design, self.likelihood, self.state = design, likelihood, state
        self.weights, self.residual = likelihood.working(state.eta, state.extras)
        self.backfitting = Backfitting(design, self.weights, state.settings)
        self.is_singular = self.backfitting.whitening.shape[1] < len(design.columns)
        self.nobs = float(likelihood.counts.sum())
        self.df_resid = self.nobs - self.backfitting.df
        self.design_df = request.design_df
        # What the variance at the maximum-likelihood scale must be multiplied by.
        self.inflation = 1.0
        if likelihood.family.has_dispersion:
            self.inflation = float(self.weights @ self.residual**2) / self.df_resid
        self.parts = [operator.linearization() for operator in counted(self.backfitting.operators)]
        self.directions = [self.backfitting.whitening, *(part.directions for part in self.parts)]
        ends = np.cumsum([0, *(matrix.shape[1] for matrix in self.directions), len(state.extras)])
        *self.blocks, self.extras = (slice(*pair) for pair in pairwise(ends))
        self.size = int(ends[-1])

        own = likelihood.extras_curvature(state.eta, state.extras)[1]
        self.on_boundary = ~(np.diag(own) > FLAT)
        own = np.where(self.on_boundary | self.on_boundary[:, None], 0.0, own)
        second, family = likelihood.terms(state.eta, state.extras, 2).second, likelihood.family
        mixed = [] if family.is_orthogonal else [-second[0, j + 1] for j in range(len(own))]
        self.information = observed = self._products(self.weights, mixed, own)
        if request.cov_type == "louis":
            scale = np.where(np.arange(self.size) < self.extras.start, np.sqrt(self.inflation), 1.0)
            self.variance = self.information * np.outer(scale, scale)
        else:
            # A sandwich does not trust the family's variance, on which the expected information rests.
            observed = self._products(-likelihood.counts * second[0, 0], mixed, own)
            self.variance = self._score_products(request)
        blocks = (*self.blocks, self.extras)
        self.cross = observed - scipy.linalg.block_diag(*(self.information[at, at] for at in blocks))
        root = whitening(own)
        gain = scipy.linalg.block_diag(np.eye(ends[1]), *(part.gain for part in self.parts), root @ root.T)
        # In these units the blocks are alike in size, whatever the units of the response.
        diagonal = np.diag(self.information)
        units = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
        system = (np.eye(self.size) + gain @ self.cross) * units / units[:, None]
        self.spread = np.linalg.inv(system) * units[:, None] / units
        self.response = self.spread @ gain

    def _sums(self, values: Any) -> Array:
        """The products of every direction with a value per row, or with several columns of them."""
        products = [matrix.T @ values for matrix in self.design.matrices]
        dense = [p.toarray() if scipy.sparse.issparse(p) else p for p in products]
        return np.concatenate([d.T @ p for d, p in zip(self.directions, dense, strict=True)])

    def _products(self, weights: Array, mixed: Any, own: Array) -> Array:
        """The directions' weighted products, bordered by their sums of `mixed` and the extras' `own`."""
        upper, matrices = np.zeros((self.size, self.size)), self.design.matrices
        end, directions = self.extras.start, self.directions
        upper[self.blocks[0], :end] = self._sums(matrices[0] @ directions[0] * weights[:, None]).T
        for j, k in counted(combinations_with_replacement(range(1, len(matrices)), 2)):
            product = cross_product(matrices[j], weights, matrices[k])
            upper[self.blocks[j], self.blocks[k]] = directions[j].T @ product @ directions[k]
        for j, values in enumerate(mixed, end):
            upper[:end, j] = self._sums(self.likelihood.counts * values)
        upper[self.extras, self.extras] = own
        return np.triu(upper) + np.triu(upper, 1).T

    def _score_products(self, request: CovarianceRequest) -> Array:
        """The variance of the sums, from the scores of rows or clusters."""
        counts = self.likelihood.counts
        scores = np.array(self.likelihood.terms(self.state.eta, self.state.extras, 1).first)
        score, others = scores[0], scores[1:]
        if request.clusters is None:
            squares = self.likelihood.sampling * score
            return request.inflation(self.nobs, self.df_resid) * self._products(
                counts * squares * score,
                squares * others,
                (others * counts * self.likelihood.sampling) @ others.T,
            )
        labels, clusters = np.unique(request.clusters, return_inverse=True)
        by_cluster = scipy.sparse.csr_array((counts * score, clusters, np.arange(len(counts) + 1)))
        sums = np.vstack([self._sums(by_cluster), *(np.bincount(clusters, counts * row) for row in others)])
        if request.design is not None:
            totals = np.zeros((len(sums), len(request.design.strata)))
            totals[:, labels] = sums
            return request.design.variance(totals)
        count = sums.shape[1]
        correction = small_sample_factor(count, self.nobs, self.df_resid) if request.use_correction else 1.0
        return correction * sums @ sums.T

    @cached_property
    def _partial_sums(self) -> list[Array]:
        """For each curve, the weighted sums of its partial residual along its directions."""
        sums, theta = self._sums(self.weights * self.residual), self.state.theta
        each = zip(
            self.blocks[1:], self.design.positions[1:], self.backfitting.operators, self.parts, strict=True
        )
        return [
            sums[block] + theta[at] @ operator.gram @ part.directions for block, at, operator, part in each
        ]

    def _bias(self) -> Array:
        """The expected square of the smoothing bias."""
        noise = self.inflation * self.likelihood.design_effect
        square, deviation = np.zeros((self.size, self.size)), np.sqrt(noise)
        for block, part, sums in counted(zip(self.blocks[1:], self.parts, self._partial_sums, strict=True)):
            signal = np.nan_to_num(sums / deviation, posinf=0.0, neginf=0.0)
            square += noise * self.spread[:, block] @ part.bias(signal) @ self.spread[:, block].T
        return square

    def factor(self, bias_only: bool = False) -> Array:
        """F, with F F' the covariance of theta and the log extras, smoothing bias included."""
        variance = 0.0 if bias_only else self.response @ self.variance @ self.response.T
        root = covariance_factor(variance + self._bias())
        blocks = [d @ root[block] for d, block in zip(self.directions, self.blocks, strict=True)]
        return np.vstack([*blocks, root[self.extras]])

    def tests(self) -> list[tuple[Test, Test]]:
        """For each curve, the test that the term is zero and the test that it is a straight line."""
        structure, results = self.design.structure, []
        noise = self.inflation * self.likelihood.design_effect
        for number, curve in enumerate(counted(structure.curves.values())):
            if not curve.smoother.is_linear or self.state.is_exact:
                results.append((Test(), Test()))
                continue
            block, part = self.blocks[number + 1], self.parts[number]
            slopes = self.design.to_natural[np.isin(structure.linear, curve.columns)]
            # The slopes and the sums of the partial residual, and how they depend on the working response.
            observed = np.append(
                slopes @ self.state.theta[self.design.positions[0]], self._partial_sums[number]
            )
            partial = np.eye(self.size)[block] - self.cross[block] @ self.response
            dependence = np.vstack([slopes @ self.directions[0] @ self.response[self.blocks[0]], partial])
            variance, gram = dependence @ self.variance @ dependence.T, self.information[block, block]
            line = _inverse(variance[: len(slopes), : len(slopes)])
            # The fall in the weighted sum of squares that each probe brings.
            falls = [(share, (p + p.T - p.T @ gram @ p) / noise) for share, p in part.probes]
            whole, nonlinear = (
                self._combined(
                    [(share, scipy.linalg.block_diag(own, fall)) for share, fall in falls],
                    observed,
                    variance,
                )
                for own in (line, 0 * line)
            )
            results.append((whole, nonlinear))
        return results

    def _test(self, form: Array, observed: Array, variance: Array) -> Test:
        """That of a quadratic form, by the multiple of a chi-squared with the same mean and variance."""
        product = form @ variance
        mean, square = np.trace(product), (product * product.T).sum()
        if not mean > 1e-9:
            return Test()
        df, statistic = mean**2 / square, max(observed @ form @ observed, 0.0) * mean / square
        if self.design_df is not None:
            return Test(statistic, df, scipy.special.fdtrc(df, df * self.design_df, statistic / df))
        if self.likelihood.family.has_dispersion:
            return Test(statistic, df, scipy.special.fdtrc(df, self.df_resid, statistic / df))
        return Test(statistic, df, scipy.special.chdtrc(df, statistic))

    def _combined(self, forms: list[tuple[float, Array]], observed: Array, variance: Array) -> Test:
        """The most significant of the forms, with the p-value of Cauchy's combination of them all."""
        tests = [(share, self._test(form, observed, variance)) for share, form in forms]
        tests = [(share, test) for share, test in tests if not np.isnan(test.pvalue)]
        if len(tests) < 2:
            return tests[0][1] if tests else Test()
        shares, pvalues = np.array([(share, test.pvalue) for share, test in tests]).T
        # A p-value near 1, as a symmetric curve gives for its slope, must not cancel a small one.
        mean = np.average(1 / np.tan(np.pi * np.clip(pvalues, 1e-300, 0.9)), weights=shares)
        best = tests[pvalues.argmin()][1]
        return replace(best, pvalue=max(np.arctan2(1, mean) / np.pi, best.pvalue))


def _inverse(covariance: Array) -> Array:
    """Whatever its units. Directions without variance are left out."""
    scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    root = whitening(np.nan_to_num(covariance / scale / scale[:, None])) / scale[:, None]
    return root @ root.T
