"""Take one start to its maximum by EM: accelerated with a Newton finish, plain, or variational."""

import numpy as np

from emstats.engine.anderson import AndersonEM
from emstats.engine.em import EMBatch, distance_to_limit
from emstats.engine.newton import Metric, judge, measure, quasi_newton, try_step
from emstats.engine.problem import Problem
from emstats.engine.progress import Progress
from emstats.engine.record import TOL, FitOptions, Run, rounding
from emstats.engine.ridge import FIRST_RADIUS, follow_ridge

# From this many rows, passes are costly enough to be saved by reusing the information.
LARGE = 10_000
# EM hands over to Newton once a cycle gains less than this.
_HANDOVER = 1e-2
# The cycles between looks at whether EM creeps. A Newton step costs an EM step for so many parameters.
_LOOK_EVERY, _PARAMETERS_PER_STEP = 5, 10


def accelerated_em(
    problem: Problem, run: Run, options: FitOptions, progress: Progress, guess: Metric | None = None
) -> None:
    """SQUAREM and Newton in turn. `guess` is the information of a sample, for a start near its maximum."""
    if not problem.newton_is_affordable:
        _em_alone(problem, run, options, progress, accelerate=True)
        return
    near = run.status in ("settled", "converged")
    run.status = "running"
    if guess is not None:
        run.value, score = problem.score(run.theta)
        near = near and bool(np.isfinite(run.value))
        if near:
            quasi_newton(problem, run, guess, score, options.tol, options.maxiter)
    cycles = 5
    while run.status == "running":
        before = run.value
        if not near:
            batch = EMBatch(problem, [run], options.maxiter, progress)
            for _ in range(cycles):
                if batch.cycle()[0] < _HANDOVER:
                    break
            batch.active()
            if run.status == "stalled":
                run.status = "running"
        if run.status == "running":
            _newton_finish(problem, run, options, progress)
        if run.status == "running" and not near and run.value <= before + rounding(before):
            run.status = "stalled"
        near, cycles = False, min(2 * cycles, 20)
    if run.status in ("maxiter", "stalled"):
        judge(problem, run, options.tol)


def _newton_finish(problem: Problem, run: Run, options: FitOptions, progress: Progress) -> None:
    """Newton steps for as long as they work. The run is left "running" if EM should take over."""
    large, radius, on_ridge = problem.n_rows >= LARGE, FIRST_RADIUS, False
    polished = options.tol > TOL or not options.policy.polishes
    for _ in range(50):
        curvature, metric = measure(problem, run)
        progress.advance()
        run.details["decrement"] = metric.decrement(curvature.score)
        close = run.details["decrement"] <= options.tol and metric.is_maximum
        exhausted = len(run.history) >= options.maxiter
        # One step past the tolerance squares the error, and on small data costs nothing.
        if close and (polished or large or exhausted or run.details["decrement"] < 1e-20):
            run.status = "converged"
            return
        if exhausted:
            run.status = "maxiter"
            return
        step, score = metric.step(run.theta, curvature.score), None
        if metric.is_maximum and not (on_ridge and step @ curvature.complete @ step > radius**2):
            score, _ = try_step(problem, run, step, halvings=1)
        polished = polished or close
        if score is None and not close:
            on_ridge, radius = True, follow_ridge(problem, run, curvature, radius)
            if not radius:
                return
        elif large and score is not None:
            quasi_newton(problem, run, metric, score, options.tol, options.maxiter)
        if on_ridge and problem.collapsed(run.theta[None])[0]:
            run.status = "collapsed"
            return
        if on_ridge and problem.has_run_off(run.theta):
            run.status = "stalled"
            return
        if _leave_if_creeping(problem, run, options, max(problem.n_params / _PARAMETERS_PER_STEP, 1)):
            return


def _leave_if_creeping(problem: Problem, run: Run, options: FitOptions, steps: float = 1.0) -> bool:
    """End a costly climb that is bound for no maximum. An iteration costs as much as so many EM `steps`."""
    policy, count = options.policy, len(run.history)
    is_spent = count >= policy.fewest_to_creep and count * steps * problem.cost >= policy.creeping_work
    if is_spent and run.status == "running" and problem.creeps(run.theta):
        run.status = "creeping"
    return run.status == "creeping"


def _em_alone(problem: Problem, run: Run, options: FitOptions, progress: Progress, accelerate: bool) -> None:
    """EM until the gain still to come is below the tolerance. With tol=0 it takes every step."""
    limits = options.maxiter, progress
    batch = AndersonEM(problem, run, *limits) if accelerate else EMBatch(problem, [run], *limits)
    previous, cycles = np.inf, 0
    while batch.active().size:
        before = run.value
        batch.cycle() if accelerate else batch.step()
        gain = run.value - before
        if run.status == "running" and _has_settled(gain, previous, options.tol):
            run.status = "settled"
        previous, cycles = gain, cycles + 1
        if accelerate and cycles % _LOOK_EVERY == 0:
            _leave_if_creeping(problem, run, options)
    _conclude(problem, run, options.tol)


def _has_settled(gain: float, previous: float, tol: float) -> bool:
    return tol > 0 and 2 * distance_to_limit(gain, previous) <= tol


def _conclude(problem: Problem, run: Run, tol: float) -> None:
    if run.failed:
        return
    if problem.newton_is_affordable:
        judge(problem, run, tol)
    elif run.status == "settled":
        run.status = "converged"


def plain_em(problem: Problem, run: Run, options: FitOptions, progress: Progress) -> None:
    """Textbook steps."""
    _em_alone(problem, run, options, progress, accelerate=False)


def variational(problem: Problem, run: Run, options: FitOptions, progress: Progress) -> None:
    """Maximise the bound in the parameters and in the responsibilities in turn.

    The history has the bound after each half-step. After the second half it is the log-likelihood.

    References
    ----------
    Neal and Hinton (1998), A view of the EM algorithm that justifies incremental, sparse, and other variants,
    in Learning in Graphical Models.
    """
    run.value, previous = float(problem.objective(run.theta[None])[0]), np.inf
    run.status = "running" if np.isfinite(run.value) else "invalid"
    while run.status == "running":
        if len(run.history) >= 2 * options.maxiter:
            run.status = "maxiter"
            break
        theta, bound = problem.variational_step(run.theta)
        if not np.isfinite(bound):
            run.status = "collapsed"
            break
        before = run.value
        run.move(theta, bound)
        run.move(theta, problem.objective(theta[None])[0])
        progress.advance()
        if _has_settled(run.value - before, previous, options.tol):
            run.status = "settled"
        previous = run.value - before
    run.details["iterations"] = len(run.history) // 2
    _conclude(problem, run, options.tol)
