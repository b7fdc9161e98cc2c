"""Small matrices: symmetric ones as vectors, their roots, and stacks with groups on the last axis."""

from functools import cache

import numpy as np

from emstats._typing import Array


@cache
def upper(size: int) -> tuple[Array, Array]:
    """The rows and the columns of the upper triangle."""
    rows, columns = np.triu_indices(size)
    return rows, columns


@cache
def symmetric_basis(size: int) -> Array:
    """One symmetric 0/1 matrix for each entry of the upper triangle, row by row."""
    rows, columns = upper(size)
    basis = np.zeros((len(rows), size, size))
    basis[np.arange(len(rows)), rows, columns] = basis[np.arange(len(rows)), columns, rows] = 1
    return basis


@cache
def places(size: int) -> Array:
    """Where each entry of a symmetric matrix lies in its upper triangle."""
    (rows, columns), table = upper(size), np.empty((size, size), dtype=np.intp)
    table[rows, columns] = table[columns, rows] = np.arange(len(rows))
    return table


@cache
def multiplicities(size: int) -> Array:
    """How often each entry of the upper triangle is in the matrix."""
    return np.where(np.equal(*upper(size)), 1.0, 2.0)


def pack(matrix: Array) -> Array:
    """The upper triangle of the last two axes, row by row."""
    return matrix[(..., *upper(matrix.shape[-1]))]


def unpack(entries: Array) -> Array:
    """The symmetric matrices whose upper triangles lie along the last axis."""
    return entries[..., places(int(np.sqrt(2 * entries.shape[-1])))]


def along_basis(gradient: Array) -> Array:
    """A gradient in a matrix (the first two axes) as one in its upper triangle."""
    return np.tensordot(symmetric_basis(len(gradient)), gradient, 2)


def square_root(matrix: Array) -> Array:
    """The symmetric root of the last two axes, with negative eigenvalues read as zero."""
    is_finite = np.isfinite(matrix).all(axis=(-2, -1), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(is_finite, matrix, 0.0))
    return np.where(
        is_finite, (vectors * np.sqrt(np.maximum(values, 0))[..., None, :]) @ vectors.swapaxes(-1, -2), np.nan
    )


def symmetrized(factor: Array) -> Array:
    """The symmetric root of F F', without squaring F."""
    if not np.isfinite(factor).all():
        return np.full_like(factor, np.nan)
    vectors, values, _ = np.linalg.svd(factor)
    return (vectors * values) @ vectors.T


def cholesky_plus_identity(factors: Array) -> Array:
    """The lower Cholesky factor of I + K K' for a stack of K, by rotations, so that a huge K spares the I."""
    size, pending = len(factors), factors.copy()
    lower = np.zeros_like(factors)
    for j in range(size):
        lower[j, j] = 1
        for k in range(size):
            own, other = lower[j:, j], pending[j:, k]
            length = np.sqrt(own[0] ** 2 + other[0] ** 2)
            cosine, sine = own[0] / length, other[0] / length
            lower[j:, j], pending[j:, k] = cosine * own + sine * other, cosine * other - sine * own
    return lower


def solve_lower(lower: Array, right: Array) -> Array:
    """Forward substitution in each matrix of a stack."""
    solution = np.empty(right.shape)
    for j in range(len(lower)):
        solution[j] = (right[j] - np.einsum("km,kcm->cm", lower[j, :j], solution[:j])) / lower[j, j]
    return solution


def trace_products(left: Array, right: Array) -> Array:
    """The sum over a stack of tr(B left C right), for every pair B, C of the symmetric basis."""
    size = len(left)
    basis = symmetric_basis(size).reshape(-1, size * size)
    return basis @ kronecker_sum(left, right) @ basis.T


def kronecker_sum(left: Array, right: Array) -> Array:
    """The sum of the Kronecker products of two stacks."""
    size = len(left)
    sums = left.reshape(size * size, -1) @ right.reshape(size * size, -1).T
    return sums.reshape((size,) * 4).transpose(0, 2, 1, 3).reshape(size * size, -1)


def congruence(transform: Array) -> Array:
    """The matrix that takes the packed G to the packed T G T'."""
    return pack(transform @ symmetric_basis(len(transform)) @ transform.T).T


def is_covariance(matrix: Array) -> bool:
    variances = np.diag(matrix)
    if (variances < 0).any() or matrix[variances == 0].any():
        return False
    sd = np.sqrt(np.where(variances > 0, variances, 1.0))
    return bool(np.linalg.eigvalsh(matrix / np.outer(sd, sd)).min() > -1e-9)
