"""Weighted backfitting: each curve in turn smooths what the others leave, then all lines are refitted.

References
----------
Buja, Hastie and Tibshirani (1989), Linear smoothers and additive models, Ann. Stat. 17.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.engine.blocks import Blocks
from emstats.engine.progress import counted, tick
from emstats.errors import DataError
from emstats.formula.design import Design
from emstats.inference.basis import invert_triangular, refuse_collinear, triangular_factor
from emstats.models.gam.terms import AdditiveStructure, Curve, combine, linear_columns
from emstats.smoothers.base import Setting, Smoother
from emstats.smoothers.splines import Shrinkage

_MAX_SWEEPS = 300
_MEMORY = 25
# Running medians beside other curves may wander for ever by this much, in squared standard errors.
_WANDERING = 0.02


class AdditiveDesign:
    """The rows as a fit sees them.

    Its coordinates `theta` are the coefficients of the orthonormalised linear columns, then those
    of each curve. A linear smoother's straight line is among the former.
    """

    def __init__(
        self, matrix: Array, design: Design, smoothers: Mapping[int, Smoother], counts: Array
    ) -> None:
        self.smoothers, names, terms = list(smoothers.values()), design.names, design.column_terms
        linear = linear_columns(len(names), smoothers)
        self.covariates, curves, self.size = [], {}, len(linear)
        for column, smoother in smoothers.items():
            try:
                own = slice(column, column + smoother.width) if smoother.width > 1 else column
                covariate = smoother.place(matrix[own], counts)
            except DataError as error:
                raise DataError(f"In {terms[column]!r}, {error}") from None
            start, self.size = self.size, self.size + covariate.basis.size
            curves[terms[column]] = Curve(column, smoother, covariate.basis, slice(start, self.size))
            self.covariates.append(covariate)
        if not len(linear):
            raise DataError("The model has no constant or linear term. For a constant alone, write 'y ~ 1'.")
        self.shares = counts / counts.sum()
        smoothed = [j for curve in curves.values() for j in curve.columns]
        centers = np.where(np.isin(linear, smoothed), matrix[linear] @ self.shares, 0.0)
        self.structure = AdditiveStructure(linear, centers, curves)
        self.positions = [slice(len(linear)), *(curve.positions for curve in curves.values())]
        if medians := [j for j, smoother in smoothers.items() if not smoother.is_linear]:
            # A running median can follow a straight line, although it has no column for one.
            checked = np.union1d(linear, medians)
            _orthonormalize(matrix[checked], [names[j] for j in checked])
        columns = matrix[linear] - centers[:, None]
        self.triangle = _orthonormalize(columns, [names[j] for j in linear])
        self.to_natural = invert_triangular(self.triangle)
        self.columns = self.to_natural.T @ columns
        self.matrices = [self.columns.T, *(covariate.design for covariate in self.covariates)]
        self.constant = np.linalg.solve(self.columns @ self.columns.T, self.columns.sum(axis=1))
        if smoothers and np.abs(self.constant @ self.columns - 1).max() > 1e-6:
            raise DataError(
                "Smooth terms are centred, so the model needs a constant. Keep the intercept in the "
                "formula, or add a column of ones to exog."
            )

    def predictor(self, theta: Array) -> Array:
        return combine(zip(self.matrices, self.positions, strict=True), theta)

    def natural(self, theta: Array) -> Array:
        """The coefficients of `structure`, each curve's mean moved to the constant. Columns map alike."""
        result, linear = theta.copy(), self.positions[0]
        for matrix, at in zip(self.matrices[1:], self.positions[1:], strict=True):
            mean = (self.shares @ matrix) @ theta[at]
            result[at] -= mean
            result[linear] += np.multiply.outer(self.constant, mean)
        result[linear] = self.to_natural @ result[linear]
        return result


def _orthonormalize(columns: Array, names: Sequence[str]) -> Array:
    factor = triangular_factor(Blocks([columns]), np.asarray)
    refuse_collinear(factor, names)
    return factor / np.sqrt(columns.shape[1])


def whitening(gram: Array) -> Array:
    """F, with F F' the inverse. Directions whose weight has vanished are left out."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > 1e-15 * values.max(initial=0.0)
    return vectors[:, kept] / np.sqrt(values[kept])


class Backfitting:
    """The additive fit under one set of weights. `settings` are the choices so far, by number of curve."""

    def __init__(self, design: AdditiveDesign, weights: Array, settings: Mapping[int, Setting]) -> None:
        # `scale` times `weights` are the weights in force.
        self.design, self.weights, self.scale = design, weights, 1.0
        self.gram = (design.columns * weights) @ design.columns.T
        self.whitening = whitening(self.gram)
        self.operators: list[Any] = []
        for number, smoother in enumerate(counted(design.smoothers)):
            self.operators.append(smoother.weighted(design.covariates[number], weights))
            if number in settings:
                self.operators[number].restore(settings[number])

    def rescale(self, weights: Array) -> bool:
        """Take on `weights` if they are a multiple of its own, under which every smoother is the same."""
        scale = float(weights.sum() / self.weights.sum())
        if is_multiple := bool((np.abs(weights - scale * self.weights) <= 1e-13 * weights).all()):
            self.scale = scale
        return is_multiple

    @property
    def df(self) -> float:
        """The linear coefficients, and what each curve has beyond its line or plane."""
        pairs = zip(self.operators, self.design.smoothers, strict=True)
        return len(self.gram) + sum(
            operator.df - smoother.is_linear * smoother.width for operator, smoother in pairs
        )

    def fit_lines(self, theta: Array, residual: Array) -> None:
        """Refit all linear parts together. Like `_fit_curve`, it updates both arguments in place."""
        change = self.whitening @ (self.design.columns @ (self.weights * residual) @ self.whitening)
        theta[self.design.positions[0]] += change
        residual -= change @ self.design.columns
        tick()

    def _fit_curve(self, number: int, theta: Array, residual: Array, share: float = 1.0) -> float:
        """Move a curve `share` of the way to its smooth, and return the squared length of the whole way."""
        operator, at = self.operators[number], self.design.positions[number + 1]
        change = operator.update(residual, theta[at]) - theta[at]
        theta[at] += share * change
        residual -= operator.covariate.design @ (share * change)
        return self.scale * float(change @ operator.gram @ change)

    def cross_validate(
        self, theta: Array, residual: Array, nobs: float, scale_is_one: bool, design_effect: float
    ) -> None:
        """One sweep, in place, in which each spline without a df takes the best given the other terms.

        A row's leverage grows with its sampling weight, so each df uses up `design_effect` rows.
        """
        self.fit_lines(theta, residual)
        for number, (smoother, operator) in enumerate(
            zip(self.design.smoothers, self.operators, strict=True)
        ):
            if smoother.chooses_df and isinstance(operator, Shrinkage):
                squares, df_resid = float(self.weights @ residual**2), nobs / design_effect - self.df
                # Counts that seem less variable than they must be are overfitted, and would be more so.
                squares = max(squares, df_resid * design_effect / self.scale) if scale_is_one else squares
                operator.cross_validate(residual, theta[self.design.positions[number + 1]], squares, df_resid)
            self._fit_curve(number, theta, residual)

    def solve(self, theta: Array, residual: Array, tol: float) -> tuple[bool, int]:
        """Sweep in place until the curves stop moving. Returns whether they did, and the sweeps taken."""
        self.fit_lines(theta, residual)
        if not all(smoother.is_linear for smoother in self.design.smoothers):
            return self._solve_damped(theta, residual, tol)
        lengths = np.sqrt(np.concatenate([np.diag(self.gram), *(np.diag(o.gram) for o in self.operators)]))
        points: list[Array] = []
        moves: list[Array] = []
        for sweep in range(1, _MAX_SWEEPS + 1):
            before = theta.copy()
            moved = sum(self._fit_curve(number, theta, residual) for number in range(len(self.operators)))
            self.fit_lines(theta, residual)
            # Far from the answer, the next weights will differ anyway.
            tol = max(tol, 1e-8 * moved) if sweep == 1 else tol
            if moved <= tol:
                return True, sweep
            points, moves = (
                [*points[-_MEMORY:], theta.copy()],
                [*moves[-_MEMORY:], (theta - before) * lengths],
            )
            if sweep > 2:
                # Anderson's extrapolation: the combination of the last sweeps that would move least.
                mix = scipy.linalg.lstsq(np.diff(moves, axis=0).T, moves[-1], cond=1e-10)[0]
                jump = mix @ np.diff(points, axis=0)
                theta -= jump
                residual += self.design.predictor(jump)
        return False, _MAX_SWEEPS

    def _solve_damped(self, theta: Array, residual: Array, tol: float) -> tuple[bool, int]:
        """Whole steps can send medians round in a cycle. Shorter ones shrink it, but may never end it."""
        for sweep in range(1, _MAX_SWEEPS + 1):
            share = min(1.0, max(8 / sweep, 0.2))
            moved = sum(self._fit_curve(j, theta, residual, share) for j in range(len(self.operators)))
            self.fit_lines(theta, residual)
            if moved <= tol + (_WANDERING if sweep > 20 else 1e-7):
                return True, sweep
        return False, _MAX_SWEEPS
