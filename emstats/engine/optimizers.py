"""General optimisers for any problem with a score. Each records a history that never falls.

References
----------
Nocedal and Wright (2006), Numerical Optimization, 2nd edition.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy

from emstats._typing import Array
from emstats.engine.newton import Metric, judge, measure, try_step
from emstats.engine.problem import Problem
from emstats.engine.progress import Progress
from emstats.engine.record import FitOptions, Run, rounding
from emstats.errors import DataError

# Takes one step from the run's point, given the score there. Returns the new score, or None if stuck.
Stepper = Callable[[Array], Array | None]
Optimizer = Callable[[Problem, Run, FitOptions, Progress], None]


class _Monitor:
    """Tests the score against the information, which it recomputes only to confirm a pass."""

    def __init__(self, problem: Problem, run: Run, options: FitOptions, progress: Progress) -> None:
        self.problem, self.run, self.options, self.progress = problem, run, options, progress
        run.value, self.score = problem.score(run.theta)
        run.status = "running" if np.isfinite(run.value) else "invalid"
        curvature, self.metric = measure(problem, run)
        # First-order methods work in units of each parameter's own complete-data standard error.
        self.scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature.complete)), 1.0))

    def should_stop(self, score: Array) -> bool:
        self.progress.advance()
        run = self.run
        if run.status == "running" and self.metric.decrement(score) <= self.options.tol:
            self.metric = measure(self.problem, run)[1]
            if self.metric.decrement(score) <= self.options.tol:
                run.status = "settled"
        if run.status == "running" and len(run.history) >= self.options.maxiter:
            run.status = "maxiter"
        return run.status != "running"

    def finish(self) -> None:
        if not self.run.failed:
            judge(self.problem, self.run, self.options.tol)


def _iterate(
    make_stepper: Callable[[Problem, Run, _Monitor], Stepper],
    problem: Problem,
    run: Run,
    options: FitOptions,
    progress: Progress,
) -> None:
    monitor = _Monitor(problem, run, options, progress)
    stepper = make_stepper(problem, run, monitor)
    score: Array | None = monitor.score
    while score is not None and not monitor.should_stop(score):
        score = stepper(score)
    monitor.finish()


def _newton(problem: Problem, run: Run, monitor: _Monitor) -> Stepper:
    def step(score: Array) -> Array | None:
        return try_step(problem, run, measure(problem, run)[1].step(run.theta, score), halvings=40)[0]

    return step


def _scoring(problem: Problem, run: Run, monitor: _Monitor) -> Stepper:
    def step(score: Array) -> Array | None:
        information, run.details["information"] = problem.scoring_information(run.theta)
        return _line_search(problem, run, Metric.of(information).step(run.theta, score), score)

    return step


def _line_search(problem: Problem, run: Run, direction: Array, score: Array) -> Array | None:
    """Step to where the slope along `direction`, interpolated from two points, is zero."""
    slope = score @ direction
    drop = slope - problem.score(run.theta + direction)[1] @ direction
    length = min(slope / drop, 1e4) if drop > 0 else 1.0
    return try_step(problem, run, length * direction, halvings=40)[0] if slope > 0 else None


def _steepest(problem: Problem, run: Run, monitor: _Monitor) -> Stepper:
    return lambda score: _line_search(problem, run, monitor.scale**2 * score, score)


def _coordinate(problem: Problem, run: Run, monitor: _Monitor) -> Stepper:
    def sweep(score: Array) -> Array | None:
        inner = Run(run.theta, run.value)
        for axis in np.eye(problem.n_params):
            moved = _line_search(problem, inner, axis * monitor.scale**2 * score, score)
            score = score if moved is None else moved
        if not inner.history:
            return None
        run.move(inner.theta, inner.value)
        return score

    return sweep


def _secant(problem: Problem, run: Run, monitor: _Monitor) -> Stepper:
    """Written out, because SciPy's secant method neither reports nor safeguards its steps."""
    if problem.n_params != 1:
        raise DataError(
            f"method='secant' is for a model with one parameter, and this has {problem.n_params}. "
            "Use method='bfgs', its extension to several."
        )
    last = [run.theta + monitor.scale, problem.score(run.theta + monitor.scale)[1]]

    def step(score: Array) -> Array | None:
        information = (last[1] - score) / (run.theta - last[0])
        last[:] = run.theta, score
        metric = Metric.of(np.atleast_2d(information if information[0] > 0 else monitor.scale**-2))
        return try_step(problem, run, metric.step(run.theta, score), halvings=40)[0]

    return step


def _with_scipy(name: str, problem: Problem, run: Run, options: FitOptions, progress: Progress) -> None:
    monitor = _Monitor(problem, run, options, progress)
    origin = run.theta

    def loss(offset: Array) -> tuple[float, Array]:
        value, score = problem.score(origin + monitor.scale * offset)
        return (-value, -score * monitor.scale) if np.isfinite(value) else (np.inf, np.zeros_like(score))

    def record(intermediate_result: Any) -> None:
        run.move(origin + monitor.scale * intermediate_result.x, -intermediate_result.fun)
        if monitor.should_stop(problem.score(run.theta)[1]):
            raise StopIteration

    # A line search that fails far from the maximum usually succeeds from a fresh direction.
    while not monitor.should_stop(problem.score(run.theta)[1]):
        origin, before = run.theta, run.value
        settings = {"gtol": 0.0, "maxiter": options.maxiter}
        scipy.optimize.minimize(loss, 0 * origin, jac=True, method=name, callback=record, options=settings)
        if run.value <= before + rounding(before):
            break
    monitor.finish()


OPTIMIZERS: dict[str, Optimizer] = {
    "newton": partial(_iterate, _newton),
    "scoring": partial(_iterate, _scoring),
    "bfgs": partial(_with_scipy, "BFGS"),
    "cg": partial(_with_scipy, "CG"),
    "steepest": partial(_iterate, _steepest),
    "coordinate": partial(_iterate, _coordinate),
    "secant": partial(_iterate, _secant),
}
