"""The distribution of a row's missing entries, given its others.

With P the precision matrix and M the missing columns, the conditional covariance is the inverse of
P[M, M], which is as small as the gap. It is R'R, for R the inverse of that block's Cholesky factor.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from emstats._typing import Array
from emstats.models.multivariate.axes import cholesky, diagonals, lower_triangle, transposed
from emstats.models.multivariate.patterns import Gaps, Patterns

_LOG_ROOT_TAU = np.log(2 * np.pi) / 2
# So many entries of full matrices are formed at once.
_PIECE = 2**16


def pick(values: Array, places: Array) -> Array:
    """Along the last axis. Places that are known to be valid need no check."""
    return values.take(places, axis=-1, mode="clip")


def put(values: Array, places: Array, new: Array) -> None:
    """Set `places` in each row. NumPy's own loop runs across the rows, which is slow if they are few."""
    if len(places) < 20 * len(values):
        values[:, places] = new
        return
    for row, own in zip(values, new, strict=True):
        row[places] = own


def _totals(places: Array, values: Array, length: int) -> Array:
    """For each of `values`, the sums of its entries by their places."""
    if places.size > 500:
        return np.array([np.bincount(places.ravel(), own.ravel(), length) for own in values])
    places = length * np.arange(len(values))[:, None] + places.ravel()
    return np.bincount(places.ravel(), values.ravel(), length * len(values)).reshape(-1, length)


def _cells(columns: Array, size: int) -> Array:
    """The flat positions of each pattern's block in a square matrix, (patterns, gaps, gaps)."""
    patterns = np.ascontiguousarray(columns.T)
    return size * patterns[:, :, None] + patterns[:, None]


def _factors_in_tree(gaps: Gaps, precisions: Array) -> Iterator[Array]:
    """For each level, R as (normals, gaps, gaps, nodes). It is the parent's, with one more row."""
    flat, factors = precisions.reshape(len(precisions), -1), np.empty((len(precisions), 0, 0, 1))
    for depth, (parents, columns) in enumerate(gaps.levels):
        above, row = pick(factors, parents), pick(flat, columns + gaps.size * columns[-1])
        along = np.einsum("bijp,bjp->bip", above, row[:, :-1])
        pivots = 1 / np.sqrt(row[:, -1] - np.einsum("bip,bip->bp", along, along))
        along *= -pivots[:, None]
        factors = np.empty((len(flat), depth + 1, depth + 1, len(parents)))
        factors[:, :-1, :-1], factors[:, :-1, -1], factors[:, -1, -1] = above, 0.0, pivots
        np.einsum("bijp,bip->bjp", above, along, out=factors[:, -1, :-1])
        yield factors


def _inverse_factors(matrices: Array) -> Array:
    """R for each of a stack of matrices, by forward substitution in place."""
    factors = cholesky(matrices)
    pivots = 1 / diagonals(factors)
    factors *= -pivots[..., None]
    diagonals(factors)[:] = pivots
    for j in range(1, factors.shape[-1]):
        factors[..., j : j + 1, :j] = factors[..., j : j + 1, :j] @ factors[..., :j, :j]
    return factors


def _covariances(gaps: Gaps, precisions: Array) -> Iterator[tuple[Array, Array]]:
    """For each group, the conditional covariances (normals, gaps, gaps, patterns) and R's diagonal."""
    levels = list(_factors_in_tree(gaps, precisions))
    for group in gaps.groups:
        if group.nodes is None:
            cells = _cells(group.columns, gaps.size)
            factors = _inverse_factors(pick(precisions.reshape(len(precisions), -1), cells))
            yield np.moveaxis(transposed(factors) @ factors, 1, -1), transposed(diagonals(factors))
        else:
            factors = pick(levels[len(group.columns) - 1], group.nodes)
            yield np.einsum("bijp,bikp->bjkp", factors, factors), np.einsum("biip->bip", factors)


def _apply(matrices: Array, group: Patterns, vectors: Array) -> Array:
    """Each row's vector times its pattern's matrix."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] @ vectors
    if group.nodes is None:
        stacked = np.moveaxis(matrices, -1, 1)
        stacked = stacked if stacked.shape[1] == len(group.rows) else stacked[:, group.pattern_of_row]
        return transposed((stacked @ np.ascontiguousarray(transposed(vectors))[..., None])[..., 0])
    return np.einsum("bijr,bjr->bir", pick(matrices, group.pattern_of_row), vectors)


class Conditional:
    """The gaps given the rest of their rows, under normals with the given `whitening`.

    Attributes
    ----------
    covariances : list of arrays
        For each group, (normals, gaps, gaps, patterns), where normals are starts times components.
    log_volume : array
        For each row, what integrating over its gaps adds to the log-density of the filled row.
    """

    def __init__(self, gaps: Gaps, whitening: Array) -> None:
        self.gaps, self.whitening, self.precision = gaps, whitening, transposed(whitening) @ whitening
        precisions = self.precision.reshape(-1, gaps.size, gaps.size)
        self.covariances, volumes = [], [np.zeros((len(precisions), 1))]
        for covariance, pivots in _covariances(gaps, precisions):
            self.covariances.append(covariance)
            volumes.append(np.log(pivots).sum(axis=1) + pivots.shape[1] * _LOG_ROOT_TAU)
        self.log_volume = pick(np.hstack(volumes), gaps.pattern_of_row).reshape(*whitening.shape[:-2], -1)

    def solve(self, scores: Array) -> Array:
        """Each row's conditional covariance times its part of `scores`, (normals, cells)."""
        gaps, parts = self.gaps, []
        for group, span, covariance in zip(gaps.groups, gaps.spans, self.covariances, strict=True):
            own = scores[:, span].reshape(len(scores), len(group.columns), -1)
            parts.append(_apply(covariance, group, own).reshape(len(scores), -1))
        return np.concatenate(parts, axis=1)

    def fill(self, deviations: Array) -> None:
        """Put conditional means in the gaps of contiguous deviations from the means, (..., columns, rows)."""
        cells, flat = self.gaps.cells, deviations.reshape(-1, self.gaps.size * self.gaps.n_rows)
        put(flat, cells, np.zeros((len(flat), 1)))
        put(flat, cells, self.solve(pick((-self.precision @ deviations).reshape(flat.shape), cells)))

    def pattern_weights(self, weights: Array) -> list[Array]:
        """For each group, the sums over its patterns of weights (normals, rows)."""
        sums = np.array([np.bincount(self.gaps.pattern_of_row, own) for own in weights])
        ends = np.cumsum([1, *(group.columns.shape[1] for group in self.gaps.groups)]).tolist()
        return [sums[:, start:end] for start, end in pairwise(ends)]

    def total(self, weights: Array) -> Array:
        """The weighted sum over rows of the whitened conditional covariances."""
        size, sums = self.gaps.size, self.pattern_weights(weights.reshape(-1, self.gaps.n_rows))
        total = np.zeros((len(sums[0]), size**2))
        for group, covariance, own in zip(self.gaps.groups, self.covariances, sums, strict=True):
            if group.nodes is None:
                weighted = np.moveaxis(covariance, -1, 1) * own[..., None, None]
                total += _totals(_cells(group.columns, size), weighted, size**2)
            else:
                cells = size * group.columns[:, None] + group.columns
                total += _totals(cells, covariance * own[:, None, None], size**2)
        return self.whitening @ total.reshape(self.whitening.shape) @ transposed(self.whitening)

    def whitened(self, k: int) -> Array:
        """Under component k of the only start, as (lower triangle, patterns). Pattern 0 has no gaps."""
        (first, second), size = lower_triangle(self.gaps.size), self.gaps.size
        parts, step = [np.zeros((1, len(first)))], max(_PIECE // size**2, 1)
        for group, covariance in zip(self.gaps.groups, self.covariances, strict=True):
            for at in range(0, group.columns.shape[1], step):
                side = self.whitening[0, k].T[group.columns.T[at : at + step]]
                own = np.ascontiguousarray(covariance[k, ..., at : at + step].transpose(2, 0, 1))
                parts.append(
                    pick((transposed(side) @ (own @ side)).reshape(-1, size**2), size * first + second)
                )
        return np.concatenate(parts).T

    def variances(self) -> Array:
        """The conditional variance of every entry, which is 0 where it was observed."""
        variances = np.zeros((*self.whitening.shape[:-1], self.gaps.n_rows))
        flat = variances.reshape(-1, self.gaps.size * self.gaps.n_rows)
        for group, span, covariance in zip(self.gaps.groups, self.gaps.spans, self.covariances, strict=True):
            own = pick(np.einsum("biip->bip", covariance), group.pattern_of_row)
            put(flat, self.gaps.cells[span], own.reshape(len(flat), -1))
        return variances
