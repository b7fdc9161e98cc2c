"""The record of a search: its winner, and how each start ended."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from emstats.engine.policy import SAME
from emstats.engine.problem import Problem
from emstats.engine.race import ranked
from emstats.engine.record import FitOptions, FitRecord, Run
from emstats.errors import FitError

_FAILURES = {
    "collapsed": "collapsed onto a few or tied rows",
    "invalid": "began where the likelihood is zero or undefined",
}


def record_of(
    problem: Problem,
    options: FitOptions,
    runs: Sequence[Run],
    finalists: Sequence[Run],
    in_doubt: bool = False,
) -> FitRecord:
    """The best of the `finalists`. It is also `in_doubt` if only one start reached it."""
    if not ranked(finalists):
        advice = problem.start_advice if all(run.status == "invalid" for run in runs) else problem.advice
        raise FitError(f"{_explain_failure(runs, finalists)} {advice}")
    best = ranked(finalists)[0]
    tied = [run for run in ranked(finalists) if abs(run.value - best.value) < SAME]
    winner = next((run for run in tied if run.status == "converged"), best)
    theta = problem.canonical(winner.theta)
    starts = _table(runs, finalists, winner.value)
    details = {
        "iterations": len(winner.history),
        **winner.details,
        "converged": winner.status == "converged",
        "status": winner.status,
        "method": options.method,
        "n_starts": len(runs),
        "n_best": sum(starts["best"]),
    }
    details["in_doubt"] = len(runs) > 1 and (in_doubt or details["n_best"] == 1)
    if winner.thin:
        # The reason names a component, whose number is only now settled.
        details["thin"] = (problem.thinness(theta[None])[0] or winner.thin).reason
    curvature = winner.curvature and problem.reorder(winner.curvature, winner.theta, theta)
    history = np.array(winner.history)
    return FitRecord(
        theta, winner.value, details["converged"], options.method, history, starts, details, curvature
    )


def with_further_start(search: FitRecord, winner: FitRecord, kind: str) -> FitRecord:
    """The record of a search after one more start, which won."""
    starts = {column: [*values, *winner.starts[column]] for column, values in search.starts.items()}
    starts["kind"][-1], starts["best"] = kind, [abs(value - winner.value) <= SAME for value in starts["llf"]]
    count = sum(starts["best"])
    counts = {
        "n_starts": len(starts["best"]),
        "n_best": count,
        "in_doubt": search.details["in_doubt"] or count == 1,
    }
    return replace(winner, starts=starts, details=winner.details | counts)


def _table(runs: Sequence[Run], finalists: Sequence[Run], best: float) -> dict[str, list[Any]]:
    """A start that met another on the way shares its fate. One left on a sample has no llf."""
    ends, finished = [run.end for run in runs], {id(run) for run in finalists}
    return {
        "kind": [run.kind for run in runs],
        "llf": [np.nan if end.failed else end.value for end in ends],
        "iterations": [run.screening + len(run.history) for run in runs],
        "status": [_status(end, id(end) in finished) for end in ends],
        "best": [not end.failed and abs(end.value - best) <= SAME for end in ends],
    }


def _status(run: Run, is_finalist: bool) -> str:
    if run.failed:
        return run.status
    if run.thin:
        return "thin"
    if is_finalist:
        return run.status
    return "converged" if run.status == "settled" and np.isfinite(run.value) else "screened out"


def _explain_failure(runs: Sequence[Run], finalists: Sequence[Run]) -> str:
    if len(runs) == 1:
        return f"The only start {_FAILURES.get(runs[0].status, runs[0].status)}."
    counts = Counter(_table(runs, finalists, np.nan)["status"])
    endings = "; ".join(f"{count} {_FAILURES.get(status, status)}" for status, count in counts.most_common())
    return f"None of the {len(runs)} starts gave a valid fit: {endings}."
