"""The search for a problem with so many parameters that Newton's method is kept in reserve."""

import copy
from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.problem import Problem
from emstats.engine.record import FitOptions, FitRecord
from emstats.engine.search import maximize
from emstats.errors import FitError

# Past this many parameters Newton's method is never used, and below it EM alone gets this many steps.
MOST_NEWTON_PARAMETERS, _PATIENCE = 600, 150
# Up to this many parameters, one Louis pass costs no more than some tens of EM steps.
_FEW_PARAMETERS = 120
# With more, Newton's method still pays while rows times parameters squared is below this.
_NEWTON_WORK = 1e9


def newton_pays(n_params: int, n_rows: float) -> bool:
    """For components whose EM step costs the rows times the parameters."""
    return bool(n_params <= np.clip(np.sqrt(_NEWTON_WORK / n_rows), _FEW_PARAMETERS, MOST_NEWTON_PARAMETERS))


def climb(problem: Problem, options: FitOptions, start: Array | None) -> FitRecord:
    """`maximize`. Newton's method, even if it was thought too costly, finishes a fit on which EM crawls."""
    in_reserve = not problem.newton_is_affordable and problem.n_params <= MOST_NEWTON_PARAMETERS
    if (
        not in_reserve
        or options.method != "em"
        or min(options.maxiter, options.policy.most_iterations) <= _PATIENCE
    ):
        return maximize(problem, options, start)
    first = maximize(problem, replace(options, maxiter=_PATIENCE), start)
    if first.converged or first.details["status"] == "creeping":
        return first
    # The climb goes on, so it has already had the iterations that show whether it creeps.
    policy = replace(options.policy, fewest_to_creep=0)
    rest = replace(options, maxiter=options.maxiter - len(first.history), policy=policy)
    with_newton = copy.copy(problem)
    with_newton.newton_is_affordable = True
    try:
        last = maximize(with_newton, rest, first.theta)
    except FitError:
        # The leader was on its way to a spike, which only a search to the end passes over.
        return maximize(problem, options, start)
    if "thin" in last.details and "thin" not in first.details:
        return maximize(problem, options, start)
    history, starts = np.concatenate([first.history, last.history]), dict(first.starts)
    for column, value in (("llf", last.value), ("status", last.details["status"])):
        starts[column] = [
            value if best else old for best, old in zip(starts["best"], starts[column], strict=True)
        ]
    counts = {
        "iterations": len(history),
        **{key: first.details[key] for key in ("n_starts", "n_best", "in_doubt")},
    }
    return replace(last, history=history, starts=starts, details=last.details | counts)
