"""The piecewise polynomials in which every smoother writes its curve."""

import functools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.records import saved


@saved("spline_basis", "origin width knots degree end_slopes")
@dataclass(frozen=True)
class Basis:
    """B-splines in (x - origin) / width, continued as straight lines outside the range of the data.

    `end_slopes` (2, size) turns coefficients into the slopes of those two lines.
    """

    origin: float
    width: float
    knots: Array
    degree: int
    end_slopes: Array

    @classmethod
    def cubic(cls, origin: float, width: float, knots: Array) -> "Basis":
        """Cubic pieces, continued along their tangents."""
        splines = scipy.interpolate.BSpline(knots, np.eye(len(knots) - 4), 3)
        return cls(origin, width, knots, 3, splines(knots[[3, -4]], nu=1))

    @classmethod
    def broken_line(cls, origin: float, width: float, nodes: Array, anchors: Any = None) -> "Basis":
        """Lines between nodes, continued along the chords from the two nodes `anchors`, or else level."""
        slopes = np.zeros((2, len(nodes)))
        for row, end, anchor in zip(slopes, (0, -1), anchors or (), strict=False):
            row[[end, anchor]] = np.array([1, -1]) / (nodes[end] - nodes[anchor])
        return cls(origin, width, np.pad(nodes, 1, mode="edge"), 1, slopes)

    @property
    def size(self) -> int:
        return len(self.knots) - self.degree - 1

    @property
    def limits(self) -> Array:
        """The range of the data, in standard units."""
        return self.knots[[self.degree, self.size]]

    @property
    def line(self) -> Array:
        """The coefficients of the standardised covariate itself. Those of a constant are all 1."""
        return np.lib.stride_tricks.sliding_window_view(self.knots[1:-1], self.degree).mean(axis=1)

    @property
    def trends(self) -> Array:
        """The coefficients of the constant and of the line, one per column."""
        return np.stack([np.ones(self.size), self.line], axis=1)

    def design(self, x: Array) -> Any:
        """The sparse matrix (rows, size) that turns coefficients into values at x."""
        if not len(x):
            return scipy.sparse.csr_array((0, self.size))
        u = (x - self.origin) / self.width
        inside = np.clip(u, *self.limits)
        # The check that extrapolate=False makes is a Python loop over the rows.
        design = scipy.interpolate.BSpline.design_matrix(inside, self.knots, self.degree, extrapolate=True)
        if (inside == u).all():
            return design
        beyond = np.stack([np.minimum(u - inside, 0), np.maximum(u - inside, 0)], axis=1)
        return design + scipy.sparse.csr_array(beyond) @ scipy.sparse.csr_array(self.end_slopes)


@saved("tensor_basis", "margins")
@dataclass(frozen=True)
class TensorBasis:
    """All products of one B-spline from each margin, the last varying fastest."""

    margins: tuple[Basis, ...]

    @property
    def size(self) -> int:
        return math.prod(margin.size for margin in self.margins)

    @property
    def trends(self) -> Array:
        """The coefficients of the constant and of each covariate, one per column."""
        lines = np.meshgrid(*(margin.line for margin in self.margins), indexing="ij")
        return np.column_stack([np.ones(self.size), *map(np.ravel, lines)])

    def design(self, x: Array) -> Any:
        """As for a margin, with x laid out (covariates, rows)."""
        return functools.reduce(_row_products, map(Basis.design, self.margins, x))


def _row_products(left: Any, right: Any) -> Any:
    """In each row, the products of every entry of one sparse matrix with every entry of the other."""
    repeated = right[np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))]
    counts, width = np.diff(repeated.indptr), right.shape[1]
    data = repeated.data * np.repeat(left.data, counts)
    columns = repeated.indices + np.repeat(left.indices, counts) * width
    shape = left.shape[0], left.shape[1] * width
    return scipy.sparse.csr_array((data, columns, repeated.indptr[left.indptr]), shape=shape)


def distinct_values(x: Array) -> Array:
    """The sorted values of x, taking as tied those that differ by little more than rounding."""
    values = np.unique(x)
    quarter = len(values) // 4
    apart = np.diff(values) > 1e-8 * (values[-1 - quarter] - values[quarter])
    distinct = values[np.append(True, apart)]
    distinct[-1] = values[-1]
    return distinct


def spread(values: Array, count: int) -> Array:
    """Positions of at most `count` of the sorted values, both ends included.

    Most are even in rank. The rest are even in value, so that a long tail is not left bare.
    """
    if len(values) <= count:
        return np.arange(len(values))
    by_rank = np.linspace(0, len(values) - 1, count - count // 4).round().astype(int)
    # An irrational shift keeps the grid off round data, where rounding would pick the side.
    grid = (np.arange(count // 4) + np.sqrt(0.3)) / (count // 4)
    return np.union1d(by_rank, np.searchsorted(values, values[0] + grid * (values[-1] - values[0])))


def standardize(values: Array) -> tuple[float, float, Array]:
    """An origin and a width for sorted values, and the values in those units."""
    origin, width = float(values[len(values) // 2]), float(values[-1] - values[0])
    return origin, width, (values - origin) / width
