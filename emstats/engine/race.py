"""Advance a round of starts together, dropping those that fall behind, and rank the outcome."""

from collections.abc import Sequence

import numpy as np

from emstats.engine.em import EMBatch
from emstats.engine.policy import SAME, Policy
from emstats.engine.problem import Problem
from emstats.engine.progress import Progress
from emstats.engine.record import MAXITER, Run


def ranked(runs: Sequence[Run]) -> list[Run]:
    """The runs that have not failed, best first. Any sound one comes before any thin one."""
    return sorted((run for run in runs if not run.failed), key=lambda run: run.merit, reverse=True)


def distinct(runs: Sequence[Run], spacing: float = SAME) -> list[Run]:
    """The best run at each different value of the objective, best first."""
    leaders: list[Run] = []
    for run in ranked(runs):
        if not leaders or abs(leaders[-1].value - run.value) > spacing:
            leaders.append(run)
    return leaders


def examine(problem: Problem, runs: Sequence[Run]) -> None:
    """Fail the runs that have collapsed, and mark those that are thin."""
    runs = [run for run in runs if not run.failed]
    if not runs:
        return
    thetas = np.array([run.theta for run in runs])
    collapsed = problem.collapsed(thetas)
    verdicts = iter(problem.thinness(thetas[~collapsed]) if not collapsed.all() else ())
    for run, has_collapsed in zip(runs, collapsed, strict=True):
        run.status, run.thin = ("collapsed", None) if has_collapsed else (run.status, next(verdicts))


def race(
    problem: Problem,
    runs: Sequence[Run],
    pool: Sequence[Run],
    policy: Policy,
    maxiter: int,
    progress: Progress,
) -> None:
    """Advance the runs until each has settled, failed, or fallen behind the `pool` and the others."""
    batch = EMBatch(problem, runs, maxiter, progress)
    # Only sound maxima set the pace, or a spike on its way up would outrun everything.
    rivals = [run for run in pool if not run.thin]
    examined: set[int] = set()
    for cycle in range(1, policy.cycles + 1):
        gains = batch.cycle().tolist()
        bar, known = _bar(rivals, policy), np.array([rival.value for rival in rivals])
        for run, gain in zip(runs, gains, strict=True):
            if run.status not in ("running", "stalled"):
                continue
            has_met = gain < 100 * SAME and bool((np.abs(known - run.value) < SAME / 2).any())
            if run.status == "stalled" or gain < policy.settled or has_met:
                run.status = "settled"
            elif cycle >= policy.first_cut and run.value + policy.pace * gain < bar:
                run.status = "screened out"
        if not batch.active().size:
            break
        best = rivals[0].value if rivals else -np.inf
        risen = [r for r in runs if r.status == "settled" and r.value > best + SAME and id(r) not in examined]
        if risen and cycle >= policy.first_cut - 1:
            examine(problem, risen)
            examined.update(map(id, risen))
            rivals = distinct([*rivals, *(run for run in risen if not run.thin)])
    waiting = ranked([run for run in runs if id(run) not in examined and run.status != "screened out"])
    # Only those that could join the pool are worth examining.
    size = policy.pool
    while waiting and waiting[0].value > _bar(rivals, policy) - SAME:
        examine(problem, waiting[:size])
        rivals = distinct([*rivals, *(run for run in waiting[:size] if not run.thin)])
        waiting, size = waiting[size:], 4 * size
    for run in waiting:
        run.status = "screened out" if run.status == "running" else run.status


def heats(problem: Problem, runs: list[Run], policy: Policy, progress: Progress) -> list[Run]:
    """The best of `runs` after heats of ever fewer. Unlike `race`, this is for starts that rise late."""
    for number, (places, cycles) in enumerate(policy.heats):
        if runs := distinct(runs, policy.close)[:places] if number else runs:
            batch = EMBatch(problem, runs, MAXITER, progress)
            for _ in range(cycles):
                for run, gain in zip(runs, batch.cycle(), strict=True):
                    run.status = "settled" if run.status == "running" and gain < policy.gain else run.status
    return ranked(runs)[:1]


def _bar(rivals: Sequence[Run], policy: Policy) -> float:
    """What a start must be able to reach to be worth more steps."""
    if not rivals:
        return -np.inf
    last = rivals[policy.pool - 1].value if len(rivals) >= policy.pool else -np.inf
    return max(rivals[0].value - policy.window, last)
