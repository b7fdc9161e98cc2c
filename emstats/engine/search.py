"""The whole fit: screen the starts, finish the best few, and record how each ended."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from emstats._typing import Array
from emstats.engine.climb import accelerated_em, plain_em, variational
from emstats.engine.newton import Metric, measure
from emstats.engine.optimizers import OPTIMIZERS
from emstats.engine.problem import Problem
from emstats.engine.progress import Progress
from emstats.engine.record import MAXITER, FitOptions, FitRecord, Run, generator
from emstats.engine.screening import SAME, Screening, distinct, ranked, reject_flawed
from emstats.engine.threads import single_threaded_blas
from emstats.errors import FitError

_CLIMBERS = {"em": accelerated_em, "plain_em": plain_em, "variational": variational, **OPTIMIZERS}
_PILOT_ROWS = 1200
_FINALISTS = 3
_FAILURES = {
    "collapsed": "collapsed onto a few or tied rows",
    "spurious": "ended at a spurious spike on a few rows",
    "invalid": "began where the likelihood is zero or undefined",
}


def maximize(problem: Problem, options: FitOptions, start: Array | None = None) -> FitRecord:
    """Find the best acceptable maximum, from `start` alone if it is given."""
    rng = generator(options.rng)
    with single_threaded_blas(), np.errstate(all="ignore"), Progress(options.progress, "Fitting") as progress:
        if start is not None:
            runs = [Run(start, -np.inf)]
        elif options.method == "variational" and options.n_starts in (None, 1):
            runs = [Run(t, -np.inf, kind) for t, kind in zip(*problem.variational_start(rng), strict=True)]
        elif (options.n_starts or problem.default_starts) == 1:
            runs = [Run(t, -np.inf, kind) for t, kind in zip(*problem.starts(1, rng), strict=True)]
        else:
            return _search(problem, options, rng, progress)
        _CLIMBERS[options.method](problem, runs[0], options, progress)
        reject_flawed(problem, runs)
        return _record(problem, options, runs, runs, {})


def _search(problem: Problem, options: FitOptions, rng: np.random.Generator, progress: Progress) -> FitRecord:
    rows = max(_PILOT_ROWS, min(30 * problem.n_params, 20_000))
    budget = options.maxiter if options.method == "em" else MAXITER
    # What fails on a sample may succeed on more rows, so only all of them can give a FitError.
    while True:
        screening = Screening(problem, rng, budget, progress, rows)
        on_all_rows = screening.pilot is problem
        screening.explore(options.n_starts)
        screening.enlarge(search_again=options.n_starts is None)
        finalists = _finish(screening, options, progress)
        if ranked(finalists) or on_all_rows or rows > 100_000:
            return _record(problem, options, screening.runs, finalists, screening.followers)
        rows *= 10


def _finish(screening: Screening, options: FitOptions, progress: Progress) -> list[Run]:
    """Climb on all the data from the leaders, until enough of them have proved acceptable."""
    problem, pilot = screening.problem, screening.pilot
    contending = {id(run) for run in screening.leaders(_FINALISTS)}
    finalists: list[Run] = []
    for run in distinct(screening.contenders):
        done = [other for other in ranked(finalists) if other.status != "stalled"]
        if done and (options.method != "em" or id(run) not in contending):
            break
        if done and pilot is problem and run.status == "settled" and run.value < done[0].value - 0.1:
            continue
        if len(finalists) >= 4 * _FINALISTS and ranked(finalists):
            break
        guess = _sample_metric(problem, pilot, run) if options.method == "em" else None
        if pilot is problem and options.method == "em":
            screening.adopt_followers(run)
        else:
            screening.release(run)
        if options.method == "em":
            accelerated_em(problem, run, options, progress, guess)
        else:
            _CLIMBERS[options.method](problem, run, options, progress)
        reject_flawed(problem, [run])
        finalists.append(run)
    if pilot is not problem:
        finished = {id(run) for run in finalists}
        for run in screening.runs:
            run.value = run.value if id(run) in finished else np.nan
    return finalists


def _sample_metric(problem: Problem, pilot: Problem, run: Run) -> Metric | None:
    if pilot is problem or not problem.newton_is_affordable:
        return None
    metric = measure(pilot, run)[1]
    return Metric(metric.values * problem.size / pilot.size, metric.vectors)


def _record(
    problem: Problem,
    options: FitOptions,
    runs: Sequence[Run],
    finalists: Sequence[Run],
    followers: dict[int, list[Run]],
) -> FitRecord:
    if not ranked(finalists):
        raise FitError(_explain_failure(runs, followers, finalists) + " " + problem.advice)
    best = ranked(finalists)[0].value
    winner = max(
        ranked(finalists), key=lambda r: (r.value > best - SAME and r.status == "converged", r.value)
    )
    theta = problem.canonical(winner.theta)
    starts = _table(runs, finalists, followers, winner.value)
    details = {
        "iterations": len(winner.history),
        **winner.details,
        "converged": winner.status == "converged",
        "status": winner.status,
        "method": options.method,
        "n_starts": len(runs),
        "n_best": sum(starts["best"]),
    }
    curvature = winner.curvature and problem.reorder(winner.curvature, winner.theta, theta)
    history = np.array(winner.history)
    return FitRecord(
        theta, winner.value, details["converged"], options.method, history, starts, details, curvature
    )


def _table(
    runs: Sequence[Run], finalists: Sequence[Run], followers: dict[int, list[Run]], best: float
) -> dict[str, list[Any]]:
    """A start that met another on the way shares its fate. One left on a sample has no llf."""
    fate = {id(follower): leader for leader in runs for follower in followers.get(id(leader), [])}
    ends = [fate.get(id(run), run) for run in runs]
    finished = {id(run) for run in finalists}
    status = [end.status if end.failed or id(end) in finished else _unfinished_status(end) for end in ends]
    return {
        "kind": [run.kind for run in runs],
        "llf": [np.nan if end.status in ("collapsed", "invalid") else end.value for end in ends],
        "iterations": [run.screening + len(run.history) for run in runs],
        "status": status,
        "best": [not end.failed and abs(end.value - best) <= SAME for end in ends],
    }


def _unfinished_status(run: Run) -> str:
    return "converged" if run.status == "settled" and np.isfinite(run.value) else "screened out"


def _explain_failure(runs: Sequence[Run], followers: dict[int, list[Run]], finalists: Sequence[Run]) -> str:
    counts = Counter(_table(runs, finalists, followers, np.nan)["status"])
    if len(runs) == 1:
        return f"The only start {_FAILURES.get(runs[0].status, runs[0].status)}."
    endings = "; ".join(f"{count} {_FAILURES.get(status, status)}" for status, count in counts.most_common())
    return f"None of the {len(runs)} starts gave a valid fit: {endings}."
