"""The axes along which a covariance is diagonal, as the rows of a matrix H with determinant 1.

A covariance is H^-1 diag(variances) H^-T. Each kind of axes is a smooth map from unconstrained
`coordinates` to H. Leading array axes are batches throughout.
"""

import contextlib
from functools import cache

import numpy as np

from emstats._typing import Array


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def diagonals(matrices: Array) -> Array:
    return np.einsum("...ii->...i", matrices)


def cholesky(matrices: Array) -> Array:
    """Lower factors, NaN for each matrix that is not positive definite."""
    try:
        return np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        factors = np.full(matrices.shape, np.nan)
    for position in np.ndindex(matrices.shape[:-2]):
        with contextlib.suppress(np.linalg.LinAlgError):
            factors[position] = np.linalg.cholesky(matrices[position])
    return factors


def principal_axes(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues, largest first, and eigenvectors as rows. A matrix that is not finite has NaN values."""
    finite = np.asarray(np.isfinite(matrices).all(axis=(-1, -2), keepdims=True))
    values, vectors = np.linalg.eigh(np.where(finite, matrices, 0.0))
    return np.where(finite[..., 0], values[..., ::-1], np.nan), transposed(vectors)[..., ::-1, :]


def variances_along(axes: Array, matrices: Array) -> Array:
    return ((axes @ matrices) * axes).sum(axis=-1)


@cache
def lower_triangle(size: int, offset: int = 0) -> tuple[Array, Array]:
    """Row and column positions, column by column."""
    columns, rows = np.triu_indices(size, -offset)
    return rows, columns


@cache
def places_in_triangle(size: int) -> Array:
    """Where each entry of a symmetric matrix is in `lower_triangle`."""
    places, (rows, columns) = np.empty((size, size), dtype=np.intp), lower_triangle(size)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return places


def pair_products(values: Array) -> Array:
    """The products of each two of (size, rows), in the order of `lower_triangle`."""
    size = len(values)
    products = np.empty((size * (size + 1) // 2, values.shape[1]))
    for j, start in enumerate(places_in_triangle(size).diagonal()):
        np.multiply(values[j:], values[j], out=products[start : start + size - j])
    return products


class Axes:
    """The columns' own axes, which have no parameters."""

    def __init__(self, size: int) -> None:
        self.size = size

    @property
    def n_params(self) -> int:
        return 0

    def _lower(self, coordinates: Array) -> Array:
        matrices = np.zeros((*coordinates.shape[:-1], self.size, self.size))
        if self.n_params:
            rows, columns = lower_triangle(self.size, -1)
            matrices[..., rows, columns] = coordinates
        return matrices

    def _read_lower(self, matrices: Array) -> Array:
        rows, columns = lower_triangle(self.size, -1)
        return matrices[..., rows, columns]

    def matrix(self, coordinates: Array) -> Array:
        """H."""
        return self._lower(coordinates) + np.eye(self.size)

    def inverse(self, axes: Array) -> Array:
        return axes

    def coordinates(self, axes: Array) -> Array:
        """The inverse of `matrix`."""
        return axes[..., 0, :0]

    def slopes(self, coordinates: Array) -> tuple[Array, Array]:
        """A with dH = A[i] H along coordinate i, and Q with d2H = (A[i] Q A[j] + A[j] Q A[i]) H."""
        changes = self._lower(np.eye(self.n_params))
        return changes @ self.inverse(self.matrix(coordinates)), np.zeros((self.size, self.size))

    def diagonalize(self, matrices: Array) -> tuple[Array, Array]:
        """The variances and the axes of the given covariances."""
        return diagonals(matrices), np.broadcast_to(np.eye(self.size), matrices.shape)

    def improve_common(self, axes: Array, scatters: Array, precisions: Array) -> Array:
        """One H per start that lowers the sum over components of precisions . diag(H scatter H')."""
        return axes


class Triangular(Axes):
    """Each column less its regression on those before it, for where shape and orientation go together."""

    @property
    def n_params(self) -> int:
        return self.size * (self.size - 1) // 2

    def inverse(self, axes: Array) -> Array:
        # An upper triangle needs no pivoting, so no unit triangle is ever found singular.
        return transposed(np.linalg.inv(transposed(axes)))

    def coordinates(self, axes: Array) -> Array:
        return self._read_lower(axes)

    def diagonalize(self, matrices: Array) -> tuple[Array, Array]:
        factors = cholesky(matrices)
        pivots = diagonals(factors)
        return pivots**2, self.inverse(factors / pivots[..., None, :])

    def improve_common(self, axes: Array, scatters: Array, precisions: Array) -> Array:
        # The components differ only in volume, so any one of their precisions weighs them.
        weights = precisions[..., :1, None] / precisions[:, :1, :1, None]
        return self.diagonalize((scatters * weights).sum(axis=1, keepdims=True))[1]


class Rotation(Axes):
    """Orthogonal axes by Cayley's map, H = (I - S)^-1 (I + S) for a skew S.

    The sign of an axis does not matter, and with the right signs every H has an S of modest size.
    """

    @property
    def n_params(self) -> int:
        return self.size * (self.size - 1) // 2

    def _skew(self, coordinates: Array) -> Array:
        lower = self._lower(coordinates)
        return lower - transposed(lower)

    def matrix(self, coordinates: Array) -> Array:
        identity = np.eye(self.size)
        # Far beyond this the identity is lost to rounding, and an odd skew matrix is singular.
        return 2 * np.linalg.inv(identity - self._skew(np.clip(coordinates, -1e7, 1e7))) - identity

    def inverse(self, axes: Array) -> Array:
        return transposed(axes)

    def coordinates(self, axes: Array) -> Array:
        # Gaussian elimination of H + diag(signs), with each sign chosen to keep its pivot from zero.
        work, signs = axes.copy(), np.empty(axes.shape[:-1])
        for j in range(self.size):
            signs[..., j] = np.where(work[..., j, j] < 0, -1.0, 1.0)
            pivots = (work[..., j, j] + signs[..., j])[..., None, None]
            work[..., j + 1 :, j + 1 :] -= work[..., j + 1 :, j, None] * work[..., j, None, j + 1 :] / pivots
        inverse = np.linalg.inv(signs[..., None] * axes + np.eye(self.size))
        return self._read_lower(transposed(inverse) - inverse)

    def slopes(self, coordinates: Array) -> tuple[Array, Array]:
        axes, identity = self.matrix(coordinates), np.eye(self.size)
        changes = (axes + identity) @ self._skew(np.eye(self.n_params)) @ (axes + identity).T / 2
        return changes, (identity + self._skew(coordinates)) / 2

    def diagonalize(self, matrices: Array) -> tuple[Array, Array]:
        return principal_axes(matrices)

    def improve_common(self, axes: Array, scatters: Array, precisions: Array) -> Array:
        """A sweep of plane rotations, each through its best angle."""
        for first, second in _disjoint_pairs(self.size):
            rotated = axes @ scatters @ transposed(axes)
            gap = precisions[..., second] - precisions[..., first]
            cosine = (gap * (rotated[..., first, first] - rotated[..., second, second])).sum(axis=1)
            angle = np.arctan2(2 * (gap * rotated[..., first, second]).sum(axis=1), cosine) / 2
            cos, sin = np.cos(angle)[:, None, :, None], np.sin(angle)[:, None, :, None]
            one, other = axes[:, :, first], axes[:, :, second]
            axes = axes.copy()
            axes[:, :, first], axes[:, :, second] = cos * one + sin * other, cos * other - sin * one
        return axes


@cache
def _disjoint_pairs(size: int) -> list[Array]:
    """All pairs of axes, in rounds within which no axis occurs twice."""
    rounds = [[(a, b) for a in range(size) if a < (b := (total - a) % size)] for total in range(size)]
    return [np.array(pairs).T for pairs in rounds if pairs]
