"""The whole fit: explore, carry the leaders to all the rows, and take them to their maxima."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.climb import accelerated_em, plain_em, variational
from emstats.engine.distant import FEW_PARAMETERS, newton_by_sample
from emstats.engine.exploration import Exploration
from emstats.engine.memory import keep_freed_memory
from emstats.engine.newton import Metric, measure
from emstats.engine.optimizers import OPTIMIZERS
from emstats.engine.outcome import record_of
from emstats.engine.policy import SAME, Policy
from emstats.engine.problem import Problem
from emstats.engine.progress import Progress
from emstats.engine.race import distinct, examine, race, ranked
from emstats.engine.record import FitOptions, FitRecord, Run, generator
from emstats.engine.threads import single_threaded_blas

_CLIMBERS = {"em": accelerated_em, "plain_em": plain_em, "variational": variational, **OPTIMIZERS}


def maximize(problem: Problem, options: FitOptions, start: Array | None = None) -> FitRecord:
    """Find the best sound maximum, or failing that a thin one; from `start` alone if it is given."""
    keep_freed_memory()
    rng = generator(options.rng)
    with single_threaded_blas(), np.errstate(all="ignore"), Progress(options.progress, "Fitting") as progress:
        if start is not None:
            runs = [Run(start, -np.inf)]
        elif options.method == "variational" and options.n_starts in (None, 1):
            runs = [Run(t, -np.inf, kind) for t, kind in zip(*problem.variational_start(rng), strict=True)]
        elif (options.n_starts or problem.default_starts) == 1:
            runs = [Run(t, -np.inf, kind) for t, kind in zip(*problem.starts(1, rng), strict=True)]
            if run := _by_way_of_sample(problem, runs[0], options, rng, progress):
                return record_of(problem, options, [run], [run])
        else:
            return _search(problem, options, rng, progress)
        _CLIMBERS[options.method](problem, runs[0], options, progress)
        examine(problem, runs)
        return record_of(problem, options, runs, runs)


def _by_way_of_sample(
    problem: Problem, start: Run, options: FitOptions, rng: np.random.Generator, progress: Progress
) -> Run | None:
    """The only maximum, from that of a sample, which saves half the passes. None if that does not work."""
    rows, growth = problem.sample_rows * options.policy.growth, options.policy.growth
    if not (problem.newton_is_affordable and problem.default_starts == 1 and options.method == "em"):
        return None
    if not problem.in_memory:
        rows = min(max(rows, options.policy.largest_sample), problem.n_rows // 3)
    elif problem.n_rows <= growth * rows / 2:
        return None
    if (sample := problem.sample(rows, rng)) is problem:
        return None
    run = Run(start.theta, -np.inf, start.kind)
    accelerated_em(sample, run, FitOptions(maxiter=min(options.maxiter, 30), tol=SAME / 10), progress)
    if run.status != "converged":
        return None
    run.begin_again()
    _climb_from_sample(problem, sample, run, options, progress)
    examine(problem, [run])
    return run if run.status == "converged" else None


def _next_rows(problem: Problem, rows: int, policy: Policy) -> int:
    """Those of the sample that follows one of `rows`, or 0 if it is better to go on to all of them."""
    if problem.n_rows > 3 * policy.growth * rows:
        return policy.growth * rows
    # A sample of distant rows takes no pass, and saves one.
    return problem.n_rows // 3 if not problem.in_memory and problem.n_rows > 6 * rows else 0


def _search(problem: Problem, options: FitOptions, rng: np.random.Generator, progress: Progress) -> FitRecord:
    rows, policy = problem.sample_rows, options.policy
    # What fails on a sample may succeed on more rows, so only all of them can give a FitError.
    while True:
        search = Exploration(problem, options, rng, progress, rows)
        began_on_sample = search.on_sample
        search.open()
        search.go_on()
        while search.needs_more_rows():
            search.enlarge()
            search.go_on()
        search.use_up_starts()
        in_doubt, finalists = search.in_doubt, _finish(search)
        if ranked(finalists) or not began_on_sample or rows > policy.largest_sample:
            return record_of(problem, options, search.runs, finalists, in_doubt)
        rows *= policy.growth


def _finish(search: Exploration) -> list[Run]:
    """The runs that were taken to a maximum of all the rows."""
    problem, policy = search.problem, search.policy
    # Going by larger samples thins the leaders, and saves passes over all the rows.
    while search.on_sample and search.pool and search.rows < policy.largest_sample:
        if not (rows := _next_rows(problem, search.rows, policy)):
            break
        search.rows = rows
        rough = FitOptions(maxiter=min(search.maxiter, 30), tol=SAME / 10)
        _climb_on(problem.sample(search.rows, search.rng), search, rough)
    if not search.pool:
        return []
    affordable = max(policy.climbing_work / problem.cost, policy.fewest_iterations)
    maxiter = int(min(search.options.maxiter, affordable, policy.most_iterations))
    options = replace(search.options, maxiter=maxiter)
    finalists = _climb_on(problem, search, options) if search.on_sample else _polish(search, options)
    for run in finalists:
        if run.status == "maxiter" and maxiter < search.options.maxiter:
            run.status = "unfinished"
    return finalists


def _climb_on(stage: Problem, search: Exploration, options: FitOptions) -> list[Run]:
    """Take the leaders to a larger `stage`, and climb from those that can still win there."""
    sample, values = search.stage, search.move_to(stage, search.policy.finalists)
    climbed: list[Run] = []
    # An estimate from a sample lies about this far below its own maximum.
    shortfall = stage.n_params * stage.size / sample.size
    for run, value in zip(search.field, values, strict=True):
        sound = [other for other in ranked(climbed) if not other.thin]
        is_costly = len(climbed) * stage.cost > search.policy.finishing_work
        if (sound and (is_costly or value + shortfall < sound[0].value)) or (is_costly and climbed[1:]):
            run.value, run.status = np.nan, "screened out"
            continue
        run.theta = stage.relabelled(run.theta)
        if sound and not _catches_up(run, sound[0], search):
            continue
        if options.method == "em":
            _climb_from_sample(stage, sample, run, options, search.progress)
        else:
            _CLIMBERS[options.method](stage, run, options, search.progress)
        examine(stage, [run])
        climbed.append(run)
    search.field = climbed
    return climbed


def _catches_up(run: Run, best: Run, search: Exploration) -> bool:
    """Whether EM steps, which cost far less than Newton's, leave `run` a chance to pass `best`."""
    policy = replace(search.policy, window=search.policy.within_reach)
    run.status = "running"
    race(search.stage, [run], [best], policy, search.maxiter, search.progress)
    if abs(run.value - best.value) <= policy.spacing:
        run.leader = best
        return False
    if run.status == "running" or (run.status == "settled" and run.value > best.value):
        return True
    run.value = np.nan
    return False


def _climb_from_sample(
    stage: Problem, sample: Problem, run: Run, options: FitOptions, progress: Progress
) -> None:
    is_near = run.status in ("settled", "converged")
    if stage.in_memory or stage.n_params > FEW_PARAMETERS or not is_near:
        accelerated_em(stage, run, options, progress, _scaled_metric(stage, sample, run))
        return
    newton_by_sample(stage, sample, run, options, progress)
    run.status = run.status if np.isfinite(run.value) else "running"
    accelerated_em(stage, run, options, progress)


def _scaled_metric(stage: Problem, sample: Problem, run: Run) -> Metric | None:
    """The information of a sample, as a guess at that of `stage`."""
    if not stage.newton_is_affordable:
        return None
    metric = measure(sample, run)[1]
    run.curvature = None
    return Metric(metric.values * stage.size / sample.size, metric.vectors)


def _polish(search: Exploration, options: FitOptions) -> list[Run]:
    """Converge the best of a search on all the rows, and any other that might yet pass it."""
    problem = search.problem
    finalists: list[Run] = []
    for run in _candidates(search):
        done = [other for other in ranked(finalists) if other.status != "stalled"]
        if run.leader or (done and not _may_pass(run, done[0], finalists, options)):
            continue
        if len(finalists) >= 3 * options.policy.finalists and ranked(finalists):
            break
        search.gather_followers(run)
        if options.method != "em":
            run.begin_again()
        _CLIMBERS[options.method](problem, run, options, search.progress)
        examine(problem, [run])
        finalists.append(run)
    return finalists


def _candidates(search: Exploration) -> list[Run]:
    """Distinct runs, best first; after them those that were cut short, and never examined."""
    return sorted(distinct(search.field), key=lambda run: run.status == "screened out")


def _may_pass(run: Run, best: Run, finalists: Sequence[Run], options: FitOptions) -> bool:
    if run.merit > best.merit:
        return run.status != "screened out" or len(finalists) < options.policy.finalists
    is_rising = run.status == "running" and not run.thin and options.method == "em"
    return (
        is_rising
        and best.status != "creeping"
        and len(finalists) < options.policy.finalists
        and run.value > best.value - options.policy.within_reach
    )
