"""Surfaces: products of natural cubic splines, with a penalty on the roughness along each covariate.

References
----------
Wood (2006), Low-rank scale-invariant tensor product smooths for generalized additive mixed models,
Biometrics 62.
"""

import functools
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.errors import DataError, check_count
from emstats.records import saved
from emstats.smoothers.base import Covariate, Setting, Smoother, check_between
from emstats.smoothers.basis import Basis, TensorBasis, distinct_values, standardize
from emstats.smoothers.bias import posterior_square
from emstats.smoothers.splines import MAX_DF, Shrinkage, best_factors, natural_bends

# The knots along each covariate, by the number of covariates.
_KNOTS = {2: 10, 3: 5, 4: 4}
_MOST_COEFFICIENTS = 2_500
# The logs of the penalties differ by whole steps, so that their choice comes to rest.
_TILT_STEP, _MOST_STEPS = 1.5, 9
# A product of straight lines has no curvature, and is penalised this much less than the gentlest bend.
_TWIST = 1 / 30


@dataclass(frozen=True)
class Lattice(Covariate):
    """Covariates with the `shapes` of their surface, one per column, and the roughness of each along each."""

    shapes: Array
    roughness: Array

    @property
    def is_thinned(self) -> bool:
        """Whether any covariate has many more values than knots."""
        return any(len(np.unique(x)) > 2 * m.size for x, m in zip(self.x, self.basis.margins, strict=True))


@saved("surface", "covariates df k slopes curves")
@dataclass(frozen=True)
class Surface(Smoother):
    """A tensor-product spline. `df` is its trace less 1, and `k` its knots along each covariate.

    `slopes` and `curves` list the covariates whose slope, or whose own curve, another term has.
    """

    name = "te"
    covariates: int = 2
    df: float | None = None
    k: Any = None
    slopes: tuple[int, ...] = ()
    curves: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        if self.covariates not in _KNOTS:
            raise DataError(
                f"te() takes 2 to {max(_KNOTS)} covariates, not {self.covariates}. Split it into several."
            )
        if self.df is not None:
            check_between("df", self.df, self.covariates, MAX_DF)
        if math.prod(count + 2 for count in self.knots) > _MOST_COEFFICIENTS:
            raise DataError(
                f"k={self.k} gives te() more than the limit of {_MOST_COEFFICIENTS:,} coefficients. Lower k."
            )

    @property
    def knots(self) -> list[int]:
        """The most along each covariate."""
        if self.k is None:
            needed = math.ceil((2 * (self.df or 0)) ** (1 / self.covariates))
            return [max(_KNOTS[self.covariates], needed)] * self.covariates
        counts = self.k if isinstance(self.k, list | tuple) else [self.k] * self.covariates
        if len(counts) != self.covariates:
            raise DataError(f"k must be one number, or one for each of the {self.covariates} covariates.")
        return [check_count("k", count, least=2) for count in counts]

    @property
    def width(self) -> int:
        return self.covariates

    @property
    def own_slopes(self) -> list[int]:
        return [j for j in range(self.width) if j not in self.slopes]

    @property
    def chooses_df(self) -> bool:
        return self.df is None

    def place(self, x: Array, counts: Array) -> Lattice:
        margins, shapes, roughness = zip(*map(_margin, x, [counts] * len(x), self.knots), strict=True)
        # A shape is a product of one function of each covariate: 0 is the constant, 1 the line.
        orders = np.array(list(itertools.product(*(range(len(own)) for own in roughness))))
        varies = orders > 0
        is_held = (varies.sum(axis=1) == 1) & varies[:, list(self.curves)].any(axis=1)
        kept = (orders.sum(axis=1) > 1) & ~is_held
        if self.df is not None and self.df > kept.sum() + self.width:
            raise DataError(
                f"df={self.df:g} is more than the knots or the distinct values allow. "
                f"Use df={kept.sum() + self.width} or less, or raise k."
            )
        basis, along = (
            TensorBasis(margins),
            np.array([r[o] for r, o in zip(roughness, orders.T, strict=True)]),
        )
        return Lattice(
            x, counts, basis, basis.design(x), functools.reduce(np.kron, shapes)[:, kept], along[:, kept]
        )

    def weighted(self, covariate: Covariate, weights: Array) -> "TiltedShrinkage":
        assert isinstance(covariate, Lattice)
        return TiltedShrinkage(covariate, weights, self.df)


def _margin(x: Array, counts: Array, most: int) -> tuple[Basis, Array, Array]:
    """One covariate's basis, functions in it that are orthonormal over the rows, and their roughness."""
    values = distinct_values(x)
    if len(values) < 2:
        raise DataError("a covariate is constant in the rows used. Leave it out.")
    origin, width, standard = standardize(values)
    knots = np.quantile(standard, np.linspace(0, 1, min(most, len(values))))
    basis, shares = Basis.cubic(origin, width, np.pad(knots, 3, mode="edge")), counts / counts.sum()
    line = basis.line - shares @ (x - origin) / width
    design = basis.design(x)
    trends = np.column_stack([np.ones(basis.size), line / np.sqrt(shares @ (design @ line) ** 2)])
    if len(knots) == 2:
        return basis, trends, np.zeros(2)
    bends = Shrinkage(Covariate(x, counts, basis, design), shares, natural_bends(basis), None)
    roughness = np.exp(bends.log_roughness - bends.log_roughness[0])
    return basis, np.hstack([trends, bends.directions]), np.append([0, 0], roughness)


class TiltedShrinkage(Shrinkage):
    """A surface's smoother. `tilt` is the log of each later covariate's penalty over the first, in steps."""

    covariate: Lattice

    def __init__(self, covariate: Lattice, weights: Array, df: float | None) -> None:
        self.tilt = (0,) * (len(covariate.roughness) - 1)
        super().__init__(covariate, weights, covariate.shapes * _ease(covariate, self.tilt), df)
        self._rotations: dict[tuple[int, ...], tuple[Array, Array]] = {}

    @property
    def setting(self) -> Setting:
        return Setting(self.df, self.tilt)

    def restore(self, setting: Setting) -> None:
        self._turn(setting.tilt or self.tilt)
        self.set_df(setting.df)

    def _diagonalized(self, penalized: Array) -> tuple[Array, Array]:
        # A tilt spreads the roughness so far that rounding mixes the smooth directions into the rough.
        directions, log_roughness = super()._diagonalized(penalized)
        return directions @ np.linalg.inv(np.linalg.qr(self._root @ directions, mode="r")), log_roughness

    def _turn(self, tilt: tuple[int, ...]) -> None:
        if tilt != self.tilt:
            self.tilt, self._rotations = tilt, {}
            self.directions, self.log_roughness = self._diagonalized(
                self.covariate.shapes * _ease(self.covariate, tilt)
            )
            vars(self).pop("_loadings", None)

    @functools.cached_property
    def _loadings(self) -> Array:
        """The shapes along the present directions."""
        return (self._root @ self.directions).T @ (self._root @ self._without_trend(self.covariate.shapes))

    def _rotated(self, tilt: tuple[int, ...]) -> tuple[Array, Array]:
        """The directions of another tilt as combinations of the present ones, and their log roughness.

        That holds at the rows, which is all that judging a tilt needs, and costs far less than turning to it.
        """
        if tilt not in self._rotations:
            rotation, lengths, _ = np.linalg.svd(
                self._loadings * _ease(self.covariate, tilt), full_matrices=False
            )
            self._rotations[tilt] = rotation, -2 * np.log(np.maximum(lengths, 1e-13 * lengths[:1]))
        return self._rotations[tilt]

    def _minimize(self, sums: Array, current: Array, squares: float, room: float) -> None:
        """Change one penalty at a time, in long steps and then short ones, while the criterion falls."""
        signal, unexplained = self._split(sums, current, squares)

        @functools.cache
        def value(tilt: tuple[int, ...]) -> float:
            rotation, log_roughness = self._rotated(tilt)
            return best_factors(signal @ rotation, unexplained, log_roughness, room)[1]

        best = self.tilt
        for length in (3, 1):
            while value(rival := min(_near(best, length), key=value)) < value(best) * (1 - 1e-7):
                best = rival
        self._turn(best)
        super()._minimize(sums, current, squares, room)

    def _expected_square(self, signal: Array) -> Array:
        """The tilt is uncertain too, so some around the chosen one each count by their evidence."""
        squares, evidence = [], []
        for tilt in sorted({(0,) * len(self.tilt), *_near(self.tilt, 2), *_near(self.tilt, 4)}):
            rotation, log_roughness = self._rotated(tilt)
            square, support = posterior_square(signal @ rotation, log_roughness)
            squares.append(rotation @ square @ rotation.T)
            evidence.append(support)
        return np.tensordot(scipy.special.softmax(evidence), squares, 1)

    def _probe(self, df: float, count: int) -> Array:
        # The tilt too was chosen from the response, so a probe has none.
        rotation, log_roughness = self._rotated((0,) * len(self.tilt))
        return rotation[:count] * self._factors_for(df, log_roughness) @ rotation[:count].T

    @property
    def _least_directions(self) -> int:
        # Where there are no rows, the band is made of directions that the fit does not use.
        return len(self.factors)


def _near(tilt: tuple[int, ...], length: int) -> list[tuple[int, ...]]:
    """A tilt, and those within bounds in which one penalty is `length` steps away."""
    units = np.eye(len(tilt) + 1, dtype=int)
    logs = np.array([0, *tilt]) + length * np.vstack([0 * units[0], units, -units])
    return [tuple((row[1:] - row[0]).tolist()) for row in logs if np.ptp(row) <= _MOST_STEPS]


def _ease(lattice: Lattice, tilt: tuple[int, ...]) -> Array:
    """A factor for each shape, such that their combination by u then has the penalty u'u."""
    penalties = np.exp(_TILT_STEP * np.array([0, *tilt]))
    return 1 / np.sqrt(np.maximum(penalties @ lattice.roughness, _TWIST * penalties.min()))
