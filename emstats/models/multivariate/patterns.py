"""Rows grouped by which entries they lack, and the distribution of those entries given the others.

With P the precision matrix and M the missing columns, the conditional covariance is the inverse of
P[M, M]. That is as small as the gap, so all patterns with equally many gaps are one array operation.
"""

from typing import NamedTuple

import numpy as np

from emstats._typing import Array
from emstats.models.multivariate.axes import transposed

# A pattern whose rows would copy this many entries of its covariance is treated on its own.
_COMMON = 10_000


class Patterns(NamedTuple):
    """Patterns with equally many gaps. `columns` is (gaps, patterns), and `rows` are sorted by pattern."""

    columns: Array
    rows: Array
    pattern_of_row: Array
    starts: Array

    @property
    def cells(self) -> tuple[Array, Array]:
        """An index of the missing entries, (gaps, rows), in an array of (columns, rows)."""
        return self.columns[:, self.pattern_of_row], self.rows

    def sums(self, values: Array) -> Array:
        """Values for each of `rows`, summed over each pattern."""
        return np.add.reduceat(values, self.starts, axis=-1)


def find_patterns(missing: Array) -> list[Patterns]:
    """The incomplete rows of a mask (columns, rows)."""
    rows = np.flatnonzero(missing.any(axis=0))
    if not rows.size:
        return []
    keys = np.packbits(missing[:, rows], axis=0)
    order = np.lexsort(keys)
    rows, keys = rows[order], keys[:, order]
    is_first = np.concatenate([[True], (keys[:, 1:] != keys[:, :-1]).any(axis=0)])
    pattern_of_row, masks = np.cumsum(is_first) - 1, missing[:, rows[is_first]].T
    gaps, counts = masks.sum(axis=1), np.bincount(pattern_of_row)
    labels = np.where(counts * gaps**2 > _COMMON, -1 - np.arange(len(gaps)), gaps)
    groups = []
    for label in np.unique(labels):
        chosen = labels == label
        sizes = counts[chosen]
        columns = np.nonzero(masks[chosen])[1].reshape(len(sizes), -1).T
        numbers = np.repeat(np.arange(len(sizes)), sizes)
        groups.append(Patterns(columns, rows[chosen[pattern_of_row]], numbers, np.cumsum(sizes) - sizes))
    return groups


def _invert(matrices: Array) -> tuple[Array, Array]:
    """Sweep positive definite matrices (..., size, size, patterns) in place: inverses, log determinants."""
    log_determinants = np.zeros((*matrices.shape[:-3], matrices.shape[-1]))
    for j in range(matrices.shape[-2]):
        pivot, column = matrices[..., j, j, :].copy(), matrices[..., j, :].copy()
        scaled = column / pivot[..., None, :]
        matrices -= column[..., None, :] * scaled[..., None, :, :]
        matrices[..., j, :] = matrices[..., j, :, :] = scaled
        matrices[..., j, j, :] = -1 / pivot
        log_determinants += np.log(pivot)
    return -matrices, log_determinants


class Conditional:
    """The missing entries given the rest of their rows, under normals with the given `whitening`.

    `deviations` (..., columns, rows) are from the means, with zeros in the gaps, which are then filled
    in place with conditional means.

    Attributes
    ----------
    covariances : list of arrays
        For each of `groups`, (..., gaps, gaps, patterns).
    log_volume : array
        For each row, what integrating over its gaps adds to the log-density of the filled row.
    """

    def __init__(self, groups: list[Patterns], whitening: Array, deviations: Array) -> None:
        self.groups, self.whitening, self.covariances = groups, whitening, []
        precision = transposed(whitening) @ whitening
        scores = precision @ deviations
        self.log_volume = np.zeros_like(deviations[..., 0, :])
        for group in groups:
            columns, rows = group.cells
            part = np.ascontiguousarray(precision[..., group.columns[:, None], group.columns])
            covariance, log_determinants = _invert(part)
            deviations[..., columns, rows] = -_apply(covariance, group, scores[..., columns, rows])
            volumes = (len(columns) * np.log(2 * np.pi) - log_determinants) / 2
            self.log_volume[..., rows] = volumes[..., group.pattern_of_row]
            self.covariances.append(covariance)

    def total(self, weights: Array) -> Array:
        """The weighted sum over rows of the whitened conditional covariances."""
        size = self.whitening.shape[-1]
        total = np.zeros(self.whitening.size)
        origins = np.arange(0, total.size, size**2).reshape(*weights.shape[:-1], 1, 1, 1)
        for group, covariance in zip(self.groups, self.covariances, strict=True):
            weighted = covariance * group.sums(weights[..., group.rows])[..., None, None, :]
            cells = origins + size * group.columns[:, None] + group.columns
            total += np.bincount(cells.ravel(), weighted.ravel(), total.size)
        return self.whitening @ total.reshape(self.whitening.shape) @ transposed(self.whitening)

    def whitened(self, k: int) -> list[Array]:
        """For each group, (patterns, columns, columns) under component k of the only start."""
        sides = [self.whitening[0, k].T[group.columns.T] for group in self.groups]
        return [
            transposed(side) @ covariance[0, k].transpose(2, 0, 1) @ side
            for side, covariance in zip(sides, self.covariances, strict=True)
        ]

    def variances(self) -> Array:
        """The conditional variance of every entry, which is 0 where it was observed."""
        variances = np.zeros((*self.whitening.shape[:-1], self.log_volume.shape[-1]))
        for group, covariance in zip(self.groups, self.covariances, strict=True):
            columns, rows = group.cells
            variances[..., columns, rows] = np.einsum("...iip->...ip", covariance)[..., group.pattern_of_row]
        return variances


def _apply(matrices: Array, group: Patterns, vectors: Array) -> Array:
    """Each row's vector times its pattern's matrix."""
    if matrices.shape[-1] == 1:
        return matrices[..., 0] @ vectors
    return np.einsum("...ijr,...jr->...ir", np.take(matrices, group.pattern_of_row, axis=-1), vectors)
