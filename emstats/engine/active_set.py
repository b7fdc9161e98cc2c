"""Climb an objective with kinks at zero, such as a penalised likelihood, until its KKT conditions hold.

EM steps choose which parameters are zero, and Newton steps converge in the others. SQUAREM is left
out, since it would extrapolate across the kinks.
"""

from abc import abstractmethod

import numpy as np
import scipy

from emstats._typing import Array
from emstats.engine.em import EMBatch
from emstats.engine.newton import Metric, try_step
from emstats.engine.problem import Ascent
from emstats.engine.progress import Progress, tick
from emstats.engine.record import Run, rounding

# When no step can raise the objective any more, a violation below this is rounding.
_STALLED_TOL = 1e-3
_LONGEST_STEP = 3.0
_MOST_FIRST_STEPS, _MOST_IDLE_STEPS = 30, 5
_MANY, _DAMPINGS = 200, (0.03, 0.1, 0.3, 1.0)


class KinkedProblem(Ascent):
    """Its `score` is the smallest subgradient, which is 0 where the KKT conditions hold.

    `kinked` marks the parameters with a kink at zero, and `frozen` those that may not move. EM hands
    over to Newton once a step gains less than `handover`.
    """

    kinked: Array
    frozen: Array
    handover: float

    @abstractmethod
    def dropped(self, theta: Array) -> Array:
        """Which parameters rest at a kink."""

    @abstractmethod
    def renew(self, theta: Array) -> None:
        """Compute the costly part of the information, which `information` and `score_scale` then reuse."""

    @abstractmethod
    def information(self, theta: Array) -> tuple[Array, Array]:
        """The observed and the complete information, for the parameters that are not dropped."""

    @abstractmethod
    def score_scale(self) -> Array | None:
        """The standard deviation of each score, or None before the first `renew`."""

    def verdict(self, theta: Array) -> str:
        """The status of a run that has reached theta: "running", or the reason to give it up."""
        return "running"


class ActiveSetClimb:
    """One run's way up. `tol` bounds the KKT violation, and with 0 there are EM steps alone.

    A `warm` run starts at the solution of a neighbouring problem, and with its information.
    """

    def __init__(self, problem: KinkedProblem, run: Run, maxiter: int, tol: float, warm: bool) -> None:
        self.problem, self.run, self.maxiter, self.tol, self.warm = problem, run, maxiter, tol, warm
        # Whether the information was computed at the run's present point.
        self.is_fresh = False
        # Newton steps that failed in a row, and the EM steps to take before the next try.
        self.failures = self.pause = 0

    def finish(self, is_near: bool) -> None:
        """Climb, with Newton steps from the outset if `is_near`. Sets the status and the detail "kkt"."""
        problem, run = self.problem, self.run
        if problem.score_scale() is None or not self.warm:
            self._renew()
        run.value, score = problem.score(run.theta)
        previous, by_newton, idle = np.inf, False, 0
        while True:
            violations = np.abs(score) / problem.score_scale()
            run.details["kkt"] = violation = float(violations.max())
            is_stuck = self.tol > 0 and idle > _MOST_IDLE_STEPS
            if violation <= self.tol or len(run.history) >= self.maxiter or is_stuck:
                break
            # Scores cost a fraction of the information, which is kept for as long as its steps work well.
            if by_newton and violation > previous / 4 and not self.is_fresh:
                self._renew()
                continue
            is_entering = violations[problem.dropped(run.theta)].max(initial=0.0) > violation / 4
            tries_newton = is_near and self.pause <= 0 and not is_entering and self.tol > 0
            before, moved = run.value, tries_newton and self._newton_step(score)
            if tries_newton and not moved and not self.is_fresh:
                self._renew()
                continue
            by_newton = moved
            if not (moved or self._em_step()):
                break
            tick()
            gain, score = run.value - before, problem.score(run.theta)[1]
            idle = idle + 1 if gain <= rounding(before) and violation > previous / 2 else 0
            previous, self.is_fresh, self.pause = violation, False, self.pause - 1
            run.status = problem.verdict(run.theta)
            if run.failed:
                break
            if not is_near and (gain < problem.handover or len(run.history) >= _MOST_FIRST_STEPS):
                is_near = True
                if not self.warm:
                    self._renew()
        if not run.failed:
            exhausted = len(run.history) >= self.maxiter
            enough = self.tol if exhausted else max(self.tol, _STALLED_TOL)
            run.status = "converged" if violation <= enough else "maxiter" if exhausted else "stalled"

    def _renew(self) -> None:
        self.problem.renew(self.run.theta)
        self.is_fresh = True

    def _em_step(self) -> bool:
        EMBatch(self.problem, [self.run], self.maxiter, Progress(False, "")).step(is_last=True)
        return self.run.status == "running"

    def _newton_step(self, score: Array) -> bool:
        """A step in the parameters that are not at zero. One that would change sign stops at zero instead."""
        problem, theta = self.problem, self.run.theta
        observed, complete = problem.information(theta)
        free, step = ~problem.dropped(theta) & ~problem.frozen, np.zeros_like(theta)
        while free.any():
            step[free] = 0
            part = np.ix_(free, free)
            step[free] = _direction(
                observed[part], complete[part], (score - observed @ step)[free], theta[free]
            )
            crossing = np.flatnonzero(free & problem.kinked & (theta * (theta + step) < 0))
            if not crossing.size:
                break
            # Among many parameters, a solve for each one that stops would cost more than all the rest.
            count = (crossing.size + 1) // 2 if free.sum() > _MANY else 1
            first = crossing[np.argsort(-theta[crossing] / step[crossing], kind="stable")[:count]]
            step[first], free[first] = -theta[first], False
        fractions = 0.4 ** np.arange(4 if self.is_fresh else 1)
        moved = any(try_step(problem, self.run, part * step, halvings=1)[1] for part in fractions)
        if moved or self.is_fresh:
            self.failures = 0 if moved else self.failures + 1
            self.pause = min(2 * self.failures, 10)
        return moved


def _direction(observed: Array, complete: Array, score: Array, theta: Array) -> Array:
    _, step, failure = scipy.linalg.lapack.dposv(observed, score)
    # Among many parameters, damping towards EM's step costs far less than the eigenvalues do.
    for damping in _DAMPINGS if len(score) > _MANY else ():
        if failure:
            _, step, failure = scipy.linalg.lapack.dposv(observed + damping * complete, score)
    if not failure and np.abs(step).max() <= _LONGEST_STEP:
        return step
    return Metric.of(observed, complete).step(theta, score)
