"""Take one start to a point that meets the KKT conditions of h, never letting h fall."""

import copy
from dataclasses import dataclass, replace

import numpy as np
import scipy

from emstats._typing import Array
from emstats.engine.newton import Metric
from emstats.engine.problem import Thinness
from emstats.engine.record import Run, rounding
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.regression.penalized.likelihood import Likelihood
from emstats.models.regression.penalized.objective import Objective, State
from emstats.models.regression.penalized.spikes import is_spurious
from emstats.models.regression.penalized.steps import SOLVERS, em_updates

# Past this many columns, passes read only those in use and the few that most want to enter.
_WIDE = 40
_ENTERING = 12
# When no step can raise h any more, a violation below this is rounding.
_STALLED_TOL = 1e-3
# EM hands over to Newton steps once it gains less than this.
_HANDOVER = {"cd": 0.5, "lqa": 1e-2}
_LONGEST_STEP = 3.0


@dataclass(frozen=True)
class Settings:
    """`tol` bounds the KKT violation. A `warm` start is the solution of a neighbouring problem.

    A `sparse` run is given up once it is saturated.
    """

    method: str
    maxiter: int
    tol: float
    warm: bool = False
    sparse: bool = False


def climb(objective: Objective, start: Array, settings: Settings, kind: str = "given") -> Run:
    """The run from `start`. Its details hold the log-likelihood "llf" and the violation "kkt"."""
    state = objective.state(np.where(objective.fixed, 0.0, start))
    run = Run(state.theta, state.value, kind, details={"llf": state.llf, "kkt": np.nan})
    if not (np.isfinite(state.value) and np.isfinite(state.residual).all()):
        run.status = "invalid"
    elif objective.likelihood.width <= _WIDE or not objective.penalty.selects:
        _ascend(objective, run, settings)
    else:
        _ascend_on_working_sets(objective, run, state, settings)
    return run


def _ascend_on_working_sets(objective: Objective, run: Run, state: State, settings: Settings) -> None:
    likelihood = objective.likelihood
    wanted = objective.columns_in_use(run.theta)
    while True:
        urge = np.abs(likelihood.coefficients(state.residual)).max(axis=0) * ~wanted
        if run.status != "running" and not urge.any():
            return
        strongest = np.argsort(-urge)[: max(_ENTERING, wanted.sum() // 4)]
        wanted[strongest[urge[strongest] > 0]] = True
        part, where = objective.restricted(wanted)
        run.theta, run.status = run.theta[where], "running"
        _ascend(part, run, settings)
        run.theta = likelihood.embed(run.theta, where)
        if run.status != "converged":
            return
        state, settings = objective.state(run.theta), replace(settings, warm=True)


def _ascend(objective: Objective, run: Run, settings: Settings) -> None:
    """EM steps, which choose the active set, and Newton steps within it. With tol=0, EM steps alone."""
    likelihood, state = objective.likelihood, objective.state(run.theta)
    near = settings.warm and settings.method == "cd"
    # Scores cost a fraction of the information, which is kept for as long as its steps work well.
    renew = likelihood.metric is None or not settings.warm
    fresh, wait, failures, idle, previous, by_newton = False, 0, 0, 0, np.inf, False
    while True:
        if renew:
            likelihood.metric, fresh, renew = likelihood.curvature(state.theta), True, False
        assert likelihood.metric is not None
        violations = np.abs(state.residual) / np.sqrt(np.maximum(np.diag(likelihood.metric.complete), 1.0))
        violation = violations.max()
        run.details.update(llf=state.llf, kkt=float(violation))
        if violation <= settings.tol or len(run.history) >= settings.maxiter or (idle > 5 and settings.tol):
            break
        if by_newton and violation > previous / 4 and not fresh:
            renew = True
            continue
        entering = violations[objective.dropped(state.theta)].max(initial=0.0) > violation / 4
        moved = None
        if near and wait <= 0 and not entering and settings.tol:
            moved = _newton_step(objective, state, 4 if fresh else 1)
            if moved is None and not fresh:
                renew = True
                continue
            failures = failures + 1 if moved is None else 0
            wait = min(2 * failures, 10)
        by_newton = moved is not None
        moved = moved or _em_step(objective, state, run, settings.method)
        if moved is None:
            break
        gain = moved.value - state.value
        idle = idle + 1 if gain <= rounding(state.value) and violation > previous / 2 else 0
        if not near and (gain < _HANDOVER[settings.method] or len(run.history) >= 30):
            near, renew = True, not settings.warm
        state, previous, fresh, wait = moved, violation, False, wait - 1
        run.move(state.theta, state.value)
        if settings.sparse and objective.penalty.selects and objective.is_saturated(state.theta):
            run.status = "saturated"
            break
    if run.status == "running":
        exhausted = len(run.history) >= settings.maxiter
        enough = settings.tol if exhausted else max(settings.tol, _STALLED_TOL)
        run.status = "converged" if violation <= enough else "maxiter" if exhausted else "stalled"


def _accepted(objective: Objective, state: State, theta: Array) -> State | None:
    trial = objective.state(theta)
    fine = trial.value >= state.value - rounding(state.value) and np.isfinite(
        trial.residual.sum() + trial.value
    )
    return trial if fine else None


def _em_step(objective: Objective, state: State, run: Run, method: str) -> State | None:
    for theta in em_updates(objective, state.theta, SOLVERS[method]):
        if not np.isfinite(theta).all() or _interpolates(objective, theta):
            run.status = "collapsed"
            return None
        if trial := _accepted(objective, state, theta):
            return trial
    return None


def _interpolates(objective: Objective, theta: Array) -> bool:
    """Whether a scale is sure to shrink to nothing, there being a coefficient for every row."""
    likelihood = objective.likelihood
    if objective.holds_extras or not objective.penalty.selects:
        return False
    spikes = any(
        group.family.extras and group.family.support != "count" for group in likelihood.layout.groups
    )
    return spikes and np.count_nonzero(theta[: likelihood.layout.n_coefficients]) >= likelihood.row_weight


def _newton_step(objective: Objective, state: State, attempts: int) -> State | None:
    """A step in the parameters that are not at zero. One that would change sign stops at zero instead."""
    metric, theta = objective.likelihood.metric, state.theta
    assert metric is not None
    information = metric.observed + objective.hessian(theta)
    free = ~objective.dropped(theta) & ~objective.frozen
    kinked = (
        objective.likelihood.spread(objective.scale * objective.alpha[:, None]) > 0
    ) & objective.penalty.selects
    step = np.zeros_like(theta)
    while free.any():
        step[free] = 0
        part = np.ix_(free, free)
        pull = (state.residual - information @ step)[free]
        step[free] = _direction(information[part], metric.complete[part], pull, theta[free])
        crossing = np.flatnonzero(free & kinked & (theta * (theta + step) < 0))
        if not crossing.size:
            break
        first = crossing[np.argmin(-theta[crossing] / step[crossing])]
        step[first], free[first] = -theta[first], False
    for fraction in 0.4 ** np.arange(attempts):
        if trial := _accepted(objective, state, theta + fraction * step):
            return trial
    return None


def _direction(information: Array, complete: Array, pull: Array, theta: Array) -> Array:
    _, step, failure = scipy.linalg.lapack.dposv(information, pull)
    if not failure and np.abs(step).max() <= _LONGEST_STEP:
        return step
    return Metric.of(information, complete).step(theta, pull)


def _in_use(objective: Objective, theta: Array) -> tuple[Likelihood, Array, int]:
    """The likelihood of the columns in use, theta there, and the rows that a component can fit exactly."""
    part, where = objective.restricted(objective.columns_in_use(theta))
    rows = part.likelihood.components.free_rows
    # A component can fit only as many rows exactly as it has coefficients left.
    if objective.penalty.selects:
        own = objective.likelihood.coefficients(theta)[:, : len(objective.likelihood.layout.own)]
        rows = int(np.count_nonzero(own, axis=1).max())
    elif rows > _WIDE:
        rows = int(objective.effective_params(theta) / part.likelihood.n_components)
    return part.likelihood, theta[where], rows


def find_flaw(objective: Objective, run: Run) -> None:
    """Give a run that is collapsed or spurious that status, judged on the columns that it uses."""
    if run.failed:
        return
    likelihood, theta, free_rows = _in_use(objective, run.theta)
    if likelihood.collapsed(theta[None])[0]:
        run.status = "collapsed"
    elif is_spurious(likelihood, theta, free_rows):
        run.status = "spurious"


def find_thinness(objective: Objective, theta: Array) -> Thinness | None:
    """The rule for thin components, with only the coefficients that are left counted."""
    likelihood, theta, free_rows = _in_use(objective, theta)
    components = copy.copy(likelihood.components)
    components.n_own_params += free_rows - components.free_rows
    components.free_rows = free_rows
    mixture = replace(likelihood.mixture, components=components)
    return MixtureProblem(mixture, likelihood.blocks).thinness(theta[None])[0]
