"""Cubic splines with a penalty on their roughness.

References
----------
Craven and Wahba (1979), Smoothing noisy data with spline functions, Numer. Math. 31.
Eilers and Marx (1996), Flexible smoothing with B-splines and penalties, Stat. Sci. 11.
"""

from abc import abstractmethod
from dataclasses import dataclass

import numpy as np
import scipy

from emstats._typing import Array
from emstats.errors import DataError, check_count
from emstats.records import saved
from emstats.smoothers.base import (
    Covariate,
    CurveSmoother,
    Linearization,
    Operator,
    Setting,
    check_between,
    square_root,
)
from emstats.smoothers.basis import Basis, spread, standardize
from emstats.smoothers.bias import posterior_square

MAX_DF = 300
_FIRST_DF = 4.0
# Of several minima of GCV the rough ones are often accidents, so they compete with df costing this much.
_DF_COST = 1.8
# When df is chosen from the response, tests look for an effect at these instead, with these shares.
_PROBES = {1: 0.47, 2: 0.1, 4: 0.3, 8: 0.08, 16: 0.05}


@dataclass(frozen=True)
class Spline(CurveSmoother):
    """Shared parts. `df` is the smoother's trace less 1; None leaves it to cross-validation."""

    df: float | None = None

    def __post_init__(self) -> None:
        if self.df is not None:
            check_between("df", self.df, 1, MAX_DF)

    @property
    def chooses_df(self) -> bool:
        return self.df is None

    def _basis(self, values: Array) -> Basis:
        if self.df is not None and self.df > len(values) - 1:
            raise DataError(
                f"df={self.df:g} needs more than the {len(values)} distinct values that there are. "
                f"Use df={len(values) - 1} or less."
            )
        origin, width, standard = standardize(values)
        return Basis.cubic(origin, width, self._knots(standard))

    def weighted(self, covariate: Covariate, weights: Array) -> "Shrinkage":
        bends = covariate.cached(self, lambda: self._bends(covariate.basis))
        return Shrinkage(covariate, weights, bends, self.df)

    @abstractmethod
    def _knots(self, values: Array) -> Array: ...

    @abstractmethod
    def _bends(self, basis: Basis) -> Array:
        """Curves, one per column, whose combination by u has the penalty u'u."""


@saved("smoothing_spline", "df")
@dataclass(frozen=True)
class SmoothingSpline(Spline):
    """The natural cubic spline that penalises the integral of its squared second derivative."""

    name = "s"

    def _knots(self, values: Array) -> Array:
        count = 200 if self.df is None else 100 + int(4 * self.df)
        return np.pad(values[spread(values, count)], 3, mode="edge")

    def _bends(self, basis: Basis) -> Array:
        return natural_bends(basis)


def natural_bends(basis: Basis) -> Array:
    """Natural splines, one per column, whose combination by u has u'u as its integrated squared curvature."""
    # The second derivative is a broken line, zero at both ends, which is integrated twice. The
    # penalty on the coefficients themselves has entries like gap^-3, and would lose the smooth curves.
    t, gaps = basis.knots, np.diff(basis.knots[3:-3])
    roughness = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, -1)
    second = np.pad(np.linalg.inv(np.linalg.cholesky(roughness)).T, ((1, 1), (0, 0)))
    first = _sum_outwards(second * (t[4:-2] - t[2:-4])[:, None] / 2)
    return _sum_outwards(first * (t[4:-1] - t[1:-4])[:, None] / 3)


@saved("penalized_spline", "df segments")
@dataclass(frozen=True)
class PenalizedSpline(Spline):
    """Cubic B-splines on equal segments, with a penalty on the second differences of the coefficients."""

    name = "ps"
    segments: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.segments is not None:
            check_count("segments", self.segments, most=2 * MAX_DF)
            if self.df is not None and self.df > self.segments + 2:
                raise DataError(f"df={self.df:g} is more than segments={self.segments} allows. Add segments.")

    def _knots(self, values: Array) -> Array:
        count = self.segments or max(30, int(2 * (self.df or 0)))
        knots = values[0] + np.arange(-3, count + 4) / count
        knots[-4] = values[-1]
        return knots

    def _bends(self, basis: Basis) -> Array:
        return _sum_outwards(_sum_outwards(np.eye(basis.size - 2)))


def _sum_outwards(steps: Array) -> Array:
    """Rows whose differences are `steps`. The middle one is 0, so a far outlier swamps no other."""
    middle = len(steps) // 2
    before = -np.cumsum(steps[:middle][::-1], axis=0)[::-1]
    return np.vstack([before, np.zeros(steps.shape[1]), np.cumsum(steps[middle:], axis=0)])


def best_factors(signal: Array, unexplained: float, log_roughness: Array, room: float) -> tuple[Array, float]:
    """The shrinkage that cross-validation chooses, and the value by which it competes with others."""

    def shrinkage(log_penalty: Array | float) -> Array:
        return scipy.special.expit(-np.add.outer(log_penalty, log_roughness))

    def criterion(factors: Array) -> tuple[Array, Array]:
        """Its value, and a positive multiple of its slope."""
        lost, left = (signal * (1 - factors)) ** 2, room - factors.sum(axis=-1)
        total = unexplained + lost.sum(axis=-1)
        slope = (lost * factors).sum(axis=-1) * left - total * (factors * (1 - factors)).sum(axis=-1)
        return total / left**2, slope

    grid = -np.arange(log_roughness[0] - 12, log_roughness[-1] + 12, 0.25)[::-1]
    table = shrinkage(grid)
    # Near interpolation the criterion is 0 / 0, and often has a false minimum.
    is_allowed = table.sum(axis=1) <= room / 2
    grid, table = grid[is_allowed], table[is_allowed]
    if len(grid) < 2:
        return np.zeros(len(signal)), np.inf
    values, slopes = criterion(table)
    rising = np.concatenate([[False], slopes >= 0, [True]])
    # Each minimum lies between the grid points at - 1 and at, or at an end.
    minima = np.flatnonzero(rising[1:] & ~rising[:-1])
    near = np.minimum(minima, len(grid) - 1)
    used = table[near].sum(axis=1)
    at = minima[np.argmin(values[near] * ((room - used) / (room - _DF_COST * used)) ** 2)]
    chosen = np.inf if at == len(grid) else grid[0]
    if 0 < at < len(grid):
        chosen = scipy.optimize.brentq(lambda at: criterion(shrinkage(at))[1], *grid[at - 1 : at + 1])
    factors = shrinkage(chosen)
    spent = float(factors.sum())
    return factors, float(criterion(factors)[0] * ((room - spent) / (room - _DF_COST * spent)) ** 2)


class Shrinkage(Operator):
    """A spline smoother in orthonormal directions, each shrunk by 1 / (1 + penalty * its roughness)."""

    def __init__(self, covariate: Covariate, weights: Array, penalized: Array, df: float | None) -> None:
        super().__init__(covariate, weights)
        # The df of the line, or of the plane under a surface.
        self.lines = len(np.atleast_2d(covariate.x))
        self._root, self._df_is_given = square_root(self.gram), df is not None
        self.directions, self.log_roughness = self._diagonalized(penalized)
        self.set_df(_FIRST_DF if df is None else df)

    def _diagonalized(self, penalized: Array) -> tuple[Array, Array]:
        """Orthonormal directions, and the log of the roughness of each."""
        penalized = self._without_trend(penalized)
        _, lengths, rotation = np.linalg.svd(self._root @ penalized, full_matrices=False)
        kept = lengths > 1e-13 * lengths[0]
        directions, lengths = penalized @ (rotation[kept].T / lengths[kept]), lengths[kept]
        # A curve that is huge but for cancelling at the data is known only to rounding.
        seen = np.diag(self.gram) @ directions**2 < 1e11
        return directions[:, seen], -2 * np.log(lengths[seen])

    @property
    def setting(self) -> Setting:
        return Setting(self.df)

    def restore(self, setting: Setting) -> None:
        self.set_df(setting.df)

    def set_df(self, df: float) -> None:
        self.factors = self._factors_for(df, self.log_roughness)
        reached = float(self.factors.sum() + self.lines)
        self.df = float(df) if abs(reached - df) < 1e-8 else reached

    def _factors_for(self, df: float, log_roughness: Array) -> Array:
        count, wanted, expit = len(log_roughness), df - self.lines, scipy.special.expit
        if not 1e-9 < wanted < count - 1e-9:
            return np.full(count, float(wanted > 1e-9))
        ends = -log_roughness[-1] - 40, -log_roughness[0] + 40
        log_penalty = scipy.optimize.brentq(lambda at: expit(-at - log_roughness).sum() - wanted, *ends)
        return expit(-log_penalty - log_roughness)

    def cross_validate(self, residual: Array, current: Array, squares: float, df_resid: float) -> None:
        """Take the df that minimises squares / df_resid^2, whose values under `current` are given."""
        if len(self.factors):
            self._minimize(self._sums(residual, current), current, squares, df_resid + self.df - self.lines)

    def _split(self, sums: Array, current: Array, squares: float) -> tuple[Array, float]:
        """The partial residual along the directions, and the sum of squares of the rest of it."""
        signal = sums @ self.directions
        return signal, max(squares - ((signal - current @ self.gram @ self.directions) ** 2).sum(), 0.0)

    def _minimize(self, sums: Array, current: Array, squares: float, room: float) -> None:
        self.factors = best_factors(*self._split(sums, current, squares), self.log_roughness, room)[0]
        self.df = float(self.factors.sum()) + self.lines

    def _smooth(self, sums: Array) -> Array:
        return self.directions @ (self.factors * (sums @ self.directions))

    @property
    def _least_directions(self) -> int:
        return 30

    def _probe(self, df: float, count: int) -> Array:
        """The gain at another df, on the leading directions."""
        return np.diag(self._factors_for(df, self.log_roughness)[:count])

    def _expected_square(self, signal: Array) -> Array:
        """That of the true curve, along the leading directions."""
        return posterior_square(signal, self.log_roughness[: len(signal)])[0]

    def linearization(self) -> Linearization:
        count = max(self._least_directions, int((self.factors > 1e-4).sum()))
        factors = self.factors[:count]

        def bias(signal: Array) -> Array:
            if self._df_is_given:
                return np.diag(factors * (1 - factors))
            return np.outer(1 - factors, 1 - factors) * self._expected_square(signal)

        probes = [(1.0, np.diag(factors))]
        if not self._df_is_given:
            probes = [(share, self._probe(df * self.lines, count)) for df, share in _PROBES.items()]
        return Linearization(self.directions[:, :count], np.diag(factors), bias, probes)
