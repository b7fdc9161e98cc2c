"""A well-conditioned basis for a design, because normal equations square its condition number."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.errors import DataError, list_names

# Of the design with unit-length columns: below this a singular value is rounding error.
_SINGULAR = 2e-13


def gram_of(block: Any, columns: Callable[[Any], Array]) -> Array:
    matrix = columns(block)
    return matrix @ matrix.T


def _triangle(block: Any, columns: Callable[[Any], Array]) -> list[Array]:
    return [np.asarray(np.linalg.qr(columns(block).T, mode="r"))]


def triangular_factor(blocks: Blocks, columns: Callable[[Any], Array], gram: Array | None = None) -> Array:
    """R of the QR decomposition of the matrix whose (columns, rows) pieces are `columns(block)`.

    Cholesky's factor serves when the columns are far from collinear, and costs much less. The sum of
    `gram_of` may be known from another pass.
    """
    gram = blocks.reduce(gram_of, columns) if gram is None else gram
    lengths = np.sqrt(np.diag(gram))
    if np.isfinite(gram).all() and (lengths > 1e-140).all():
        correlation = gram / np.outer(lengths, lengths)
        if np.linalg.eigvalsh(correlation).min(initial=1.0) > 1e-6:
            return np.linalg.cholesky(correlation).T * lengths
    padding = np.zeros_like(gram)
    factor = np.asarray(np.linalg.qr(np.vstack([*blocks.reduce(_triangle, columns), padding]), mode="r"))
    return factor * np.where(np.diag(factor) < 0, -1.0, 1.0)[:, None]


def dependent_columns(factor: Array) -> list[int]:
    """The first column that the earlier ones determine, last, after those that do so. Empty if none."""
    scaled = factor / np.maximum(np.abs(factor).max(axis=0, initial=0.0), 1e-300)

    def is_singular(size: int) -> bool:
        return bool(np.linalg.svd(scaled[:size, :size], compute_uv=False).min(initial=1.0) < _SINGULAR)

    low, high = 0, len(factor)
    if not is_singular(high):
        return []
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if is_singular(middle) else (middle, high)
    null = np.abs(np.linalg.svd(scaled[:high, :high])[2][-1])
    return [*np.flatnonzero(null[:-1] > 1e-7 * null.max()).tolist(), high - 1]


def refuse_collinear(factor: Array, names: Sequence[str], where: str = "the formula") -> None:
    """Raise a DataError that names the first term that adds nothing to those before it."""
    *others, last = dependent_columns(factor) or [-1]
    if last >= 0 and not others:
        raise DataError(f"The term {names[last]!r} is 0 in every row used. Remove it from {where}.")
    if last >= 0:
        raise DataError(
            f"The term {names[last]!r} is collinear with {list_names(repr(names[j]) for j in others)}: it is "
            f"constant or an exact combination of them in the rows used. Remove one of them from {where}."
        )


def invert_triangular(factor: Array) -> Array:
    """The inverse of an upper triangular matrix, whatever the units of its columns."""
    diagonal = np.diag(factor)
    return np.linalg.inv(factor / diagonal) / diagonal[:, None]
