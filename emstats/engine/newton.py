"""Newton steps that survive flat and indefinite information, and the test of convergence."""

from dataclasses import dataclass

import numpy as np

from emstats._typing import Array
from emstats.engine.problem import Ascent, Curvature, Problem
from emstats.engine.record import Run, rounding

_FLAT = 1e-12
_NEGATIVE = -1e-5
_LONGEST_STEP = 3.0
# When no step can raise the objective any more, within a hundredth of a standard error is converged.
STALLED_TOL = 1e-4


def longest_step(theta: Array) -> Array:
    """How far each parameter may move at once."""
    return _LONGEST_STEP + np.abs(theta) / 2


@dataclass(frozen=True)
class Metric:
    """An information matrix as eigenvalues and scaled eigenvectors, ready to be inverted."""

    values: Array
    vectors: Array

    @classmethod
    def of(cls, information: Array, reference: Array | None = None) -> "Metric":
        diagonal = np.abs(np.diag(information if reference is None else reference))
        scale = 1 / np.sqrt(np.maximum(diagonal, 1e-6))
        scaled = information * np.outer(scale, scale)
        values, vectors = np.linalg.eigh(scaled if np.isfinite(scaled).all() else -np.eye(len(scale)))
        return cls(values, vectors * scale[:, None])

    @classmethod
    def at(cls, curvature: Curvature) -> "Metric":
        return cls.of(curvature.observed, curvature.complete)

    @property
    def is_maximum(self) -> bool:
        return bool(self.values.min(initial=0.0) > _NEGATIVE)

    def solve(self, score: Array, damping: float = _FLAT) -> Array:
        """The Newton direction. Taking absolute eigenvalues makes it lead away from a saddle."""
        return self.vectors @ ((self.vectors.T @ score) / (np.abs(self.values) + damping))

    def decrement(self, score: Array) -> float:
        """score' information^-1 score: the squared distance to the maximum in standard errors."""
        return float(score @ self.solve(score))

    def step(self, theta: Array, score: Array) -> Array:
        """The Newton step, damped until it is of a length that can be trusted."""
        longest = longest_step(theta)
        for damping in _FLAT * 10.0 ** np.arange(30):
            step = self.solve(score, damping)
            if (np.abs(step) <= longest).all():
                break
        return step


def try_step(problem: Ascent, run: Run, step: Array, halvings: int = 8) -> tuple[Array | None, float]:
    """Move along `step`, halving it until the objective does not fall.

    Returns the score at the new point and the fraction taken, or None and 0.
    """
    for fraction in 0.5 ** np.arange(halvings):
        theta = run.theta + fraction * step
        value, score = problem.score(theta)
        # A shortened step must truly gain, or rounding would let a stalled run go on for ever.
        least = run.value - rounding(run.value) if fraction == 1 else run.value + rounding(run.value)
        if np.isfinite(value) and value >= least and np.isfinite(score).all():
            run.move(theta, value)
            return score, float(fraction)
    return None, 0.0


def quasi_newton(problem: Problem, run: Run, metric: Metric, score: Array, tol: float, maxiter: int) -> None:
    """BFGS steps from `metric` while they converge fast: a score costs a fraction of the information."""
    inverse = (metric.vectors / (np.abs(metric.values) + _FLAT)) @ metric.vectors.T
    previous = np.inf
    while len(run.history) < maxiter:
        step = inverse @ score
        decrement = float(score @ step)
        if not tol / 2 < decrement < previous / 2 or np.abs(step).max() > _LONGEST_STEP:
            return
        if previous < np.inf and decrement**2 / previous < tol / 2:
            # At this rate the step is the last, and the information there is needed in any case.
            curvature = problem.curvature(run.theta + step)
            if curvature.value >= run.value - rounding(run.value):
                run.move(run.theta + step, curvature.value)
                run.curvature = curvature
            return
        new_score, _ = try_step(problem, run, step, halvings=1)
        if new_score is None:
            return
        change = score - new_score
        if (product := step @ change) > 0:
            moved = inverse @ change
            half = np.outer(step / product, (1 + change @ moved / product) / 2 * step - moved)
            inverse = inverse + half + half.T
        score, previous = new_score, decrement


def measure(problem: Problem, run: Run) -> tuple[Curvature, Metric]:
    """The curvature at the run's point, computed once."""
    if run.curvature is None:
        run.curvature = problem.curvature(run.theta)
    return run.curvature, Metric.at(run.curvature)


def judge(problem: Problem, run: Run, tol: float) -> None:
    """Set the status of a run that has stopped, by its score."""
    curvature, metric = measure(problem, run)
    run.details["decrement"] = metric.decrement(curvature.score)
    exhausted = run.status == "maxiter"
    if run.details["decrement"] <= (tol if exhausted and tol else max(tol, STALLED_TOL)):
        run.status = "converged" if metric.is_maximum else "stalled"
    elif not exhausted:
        run.status = "stalled"
