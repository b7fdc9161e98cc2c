"""What every smoother provides."""

import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np
import scipy

from emstats._typing import Array
from emstats.errors import DataError
from emstats.smoothers.basis import Basis, distinct_values

_CHUNK = 32_768
# A matrix product for one cell has the overhead of this many products of sparse entries.
_CELL_COST = 4000


@dataclass(frozen=True)
class Covariate:
    """One covariate, or the several of a surface, with a basis. `counts` says how often each row occurs."""

    x: Array
    counts: Array
    basis: Any
    design: Any
    _cache: dict[Any, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    def cached(self, key: Any, compute: Callable[[], Any]) -> Any:
        """Something that does not depend on the weights, computed once."""
        if key not in self._cache:
            self._cache[key] = compute()
        return self._cache[key]


class Smoother(ABC):
    """A kind of smoother with its settings. Subclasses are frozen dataclasses."""

    name: ClassVar[str]
    # A linear smoother leaves the straight line to its caller, and has standard errors.
    is_linear: ClassVar[bool] = True
    # Whether the curve changes course wherever a row enters or leaves its window.
    is_jagged: ClassVar[bool] = False

    @property
    def chooses_df(self) -> bool:
        """Whether the amount of smoothing is left to generalised cross-validation."""
        return False

    @property
    def width(self) -> int:
        """The number of its covariates."""
        return 1

    @property
    def own_slopes(self) -> list[int]:
        """Those of its covariates for which the caller must fit a slope."""
        return [0] if self.is_linear else []

    @abstractmethod
    def place(self, x: Array, counts: Array) -> Covariate:
        """Lay a basis over the data. Its size is bounded, so a smooth costs time linear in the rows."""

    @abstractmethod
    def weighted(self, covariate: Covariate, weights: Array) -> "Operator":
        """The smoother under the given weights, ready for any number of responses."""


class CurveSmoother(Smoother):
    """A smoother of one covariate."""

    def place(self, x: Array, counts: Array) -> Covariate:
        values = distinct_values(x)
        if len(values) < 3:
            raise DataError(
                f"a curve needs 3 distinct values, and there are {len(values)}. Use a linear term instead."
            )
        basis = self._basis(values)
        return Covariate(x, counts, basis, basis.design(x))

    @abstractmethod
    def _basis(self, values: Array) -> Basis:
        """The basis, given the sorted distinct values of the covariate."""


class Setting(NamedTuple):
    """What cross-validation chooses. Only a surface has a `tilt`."""

    df: float
    tilt: tuple[int, ...] = ()


class Linearization(NamedTuple):
    """An operator as `directions @ gain @ directions.T`, on as few directions as inference needs.

    The directions are orthonormal under the weights. `bias` gives the expected square of the smoothing bias
    along them, from the partial residual there in standard deviations. `probes` are gains that do not
    depend on the response, with which to look for a curve, each with the share of attention it gets. A gain
    of zero leaves only the line.
    """

    directions: Array
    gain: Array
    bias: Callable[[Array], Array]
    probes: list[tuple[float, Array]]


class Operator(ABC):
    """Turns a response into the coefficients of its smooth, less the weighted least-squares line."""

    # The trace of the smoother, line included, less 1.
    df: float

    def __init__(self, covariate: Covariate, weights: Array) -> None:
        self.covariate, self.weights = covariate, weights
        self.gram = cross_product(covariate.design, weights, covariate.design)

    def update(self, residual: Array, current: Array) -> Array:
        """The smooth of `residual` plus the curve whose coefficients are `current`."""
        return self._smooth(self._sums(residual, current))

    def _sums(self, residual: Array, current: Array) -> Array:
        return (self.weights * residual) @ self.covariate.design + self.gram @ current

    def _without_trend(self, columns: Array, degree: int = 1) -> Array:
        """Curves, one per column, less their weighted mean and, for degree 1, their line or plane."""
        trends = self.covariate.basis.trends[:, : None if degree else 1]
        both = np.hstack([trends, columns])
        for j in range(trends.shape[1]):
            inner = both[:, j] @ self.gram @ both[:, j:]
            if inner[0] > 0:
                both[:, j + 1 :] -= np.outer(both[:, j], inner[1:] / inner[0])
        return both[:, trends.shape[1] :]

    @abstractmethod
    def _smooth(self, sums: Array) -> Array:
        """The coefficients, from the weighted sums of the response against the basis."""

    @abstractmethod
    def linearization(self) -> Linearization: ...


def cross_product(left: Any, weights: Array, right: Any) -> Array:
    """left' diag(weights) right, for the designs of two covariates.

    Each row of a design has the same number of entries, and the first one's column tells those of the rest.
    The rows that agree in both first columns are a cell. A curve has few entries, whose products are tallied
    by cell. A surface has many, and takes one matrix product for each cell if there are rows enough.
    """
    count, width = len(weights), right.shape[1]
    ours, theirs = left.data.reshape(count, -1), right.data.reshape(count, -1)
    cells = left.indices[:: ours.shape[1]].astype(np.intp) * width + right.indices[:: theirs.shape[1]]
    if max(ours.shape[1], theirs.shape[1]) > 4:
        if len(np.unique(cells)) * _CELL_COST < left.nnz * theirs.shape[1]:
            return _product_by_cell(left, weights, right, cells)
        return np.asarray((left.T @ right.multiply(weights[:, None]).tocsr()).toarray())
    product = np.zeros(left.shape[1] * width)
    for start in range(0, count, _CHUNK):
        rows = slice(start, start + _CHUNK)
        columns = np.ascontiguousarray(theirs[rows].T)
        for i, weighted in enumerate(ours[rows].T * weights[rows]):
            for j, column in enumerate(columns):
                tally = np.bincount(cells[rows], weighted * column)
                product[i * width + j :][: len(tally)] += tally
    return product.reshape(-1, width)


def _product_by_cell(left: Any, weights: Array, right: Any, cells: Array) -> Array:
    ours, our_columns, theirs, their_columns = (
        part.reshape(len(weights), -1) for part in (left.data, left.indices, right.data, right.indices)
    )
    order, product = np.argsort(cells, kind="stable"), np.zeros((left.shape[1], right.shape[1]))
    for rows in np.split(order, np.flatnonzero(np.diff(cells[order])) + 1):
        place = our_columns[rows[0], :, None], their_columns[rows[0]]
        product[place] += (ours[rows].T * weights[rows]) @ theirs[rows]
    return product


def square_root(gram: Array) -> Array:
    """R with R'R = gram, which is singular where there are more B-splines than values."""
    scale = np.sqrt(np.diag(gram))
    divisor = np.where(scale > 0, scale, 1.0)
    # Cholesky's factor with pivoting, which stops where only rounding is left.
    upper, pivots, rank, _ = scipy.linalg.lapack.dpstrf(gram / np.outer(divisor, divisor), tol=1e-13)
    upper[rank:] = 0
    return np.triu(upper)[:, np.argsort(pivots)] * scale


def check_between(option: str, value: Any, least: float, most: float) -> None:
    """Refuse anything but a number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not least <= float(value) <= most:
        raise DataError(f"{option} must be a number from {least:g} to {most:g}, not {value!r}.")
