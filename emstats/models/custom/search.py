"""The search for a user's own EM: from the user's start, and then from others."""

from dataclasses import replace

from emstats.engine.policy import SAME
from emstats.engine.record import FitOptions, FitRecord
from emstats.engine.search import maximize
from emstats.errors import FitError
from emstats.models.custom.problem import CustomProblem, DescentError


def climb(problem: CustomProblem, options: FitOptions) -> FitRecord:
    """The fit from the user's own start, with each EM step checked."""
    try:
        record = maximize(problem, options, problem.start)
    except DescentError:
        raise
    except FitError as error:
        raise FitError(problem.explain_failure(options.maxiter)) from error
    if options.method == "em" and record.converged:
        problem.check_step(record.theta, len(record.history) + 1)
    return record


def search_further(problem: CustomProblem, options: FitOptions, own: FitRecord) -> FitRecord:
    """The best of many starts if it is a clearly higher maximum. Otherwise the user's labels are kept.

    A start of ours may lie where the user's steps were never meant to work, so it cannot raise.
    """
    try:
        found = maximize(replace(problem, strict=False), options)
        if found.converged and (
            found.value > own.value + SAME or (not own.converged and found.value > own.value)
        ):
            problem.check_step(found.theta, len(found.history) + 1)
            return found
    except FitError:
        return own
    best = [abs(value - own.value) <= SAME for value in found.starts["llf"]]
    details = {**own.details, "n_starts": len(best), "n_best": sum(best)}
    return replace(own, starts={**found.starts, "best": best}, details=details)
