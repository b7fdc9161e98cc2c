"""Run many starts briefly, on a sample when the data are large, and rank them."""

from collections.abc import Sequence

import numpy as np

from emstats.engine.em import EMBatch
from emstats.engine.problem import Problem, Starts
from emstats.engine.progress import Progress
from emstats.engine.record import Run

# Objectives this close count as the same maximum.
SAME = 1e-3
_SETTLED = 2e-5
_CYCLES = 25
# While more row-starts than this are running, the worse half is dropped every other cycle.
_BUDGET = 12_000
_FIRST_CUT = 3
_FEWEST = 4
_EXTRA_ROUNDS = 4


def ranked(runs: Sequence[Run]) -> list[Run]:
    """The runs that have not failed, best first."""
    return sorted((run for run in runs if not run.failed), key=lambda run: -run.value)


def distinct(runs: Sequence[Run]) -> list[Run]:
    """The best run at each different value of the objective, best first."""
    leaders: list[Run] = []
    for run in ranked(runs):
        if not leaders or leaders[-1].value - run.value > SAME:
            leaders.append(run)
    return leaders


def reject_flawed(problem: Problem, runs: Sequence[Run]) -> None:
    """Give each run at an unacceptable point the problem's reason as its status."""
    runs = [run for run in runs if not run.failed]
    if runs:
        for run, flaw in zip(runs, problem.flaws(np.array([run.theta for run in runs])), strict=True):
            run.status = flaw or run.status


def screen(problem: Problem, runs: Sequence[Run], maxiter: int, progress: Progress) -> None:
    """Advance the runs until each has settled, failed or fallen behind."""
    batch = EMBatch(problem, runs, maxiter, progress)
    for cycle in range(1, _CYCLES + 1):
        for run, gain in zip(runs, batch.cycle().tolist(), strict=True):
            if run.status == "stalled" or (run.status == "running" and gain < _SETTLED):
                run.status = "settled"
        running = [runs[position] for position in batch.active()]
        if not running:
            break
        if cycle >= _FIRST_CUT and (cycle - _FIRST_CUT) % 2 == 0 and len(running) * problem.n_rows > _BUDGET:
            reject_flawed(problem, running)
            for run in ranked(running)[max(len(running) // 2, _FEWEST) :]:
                run.status = "screened out"
    reject_flawed(problem, runs)


class Screening:
    """All the starts of a fit. `contenders` are those last run on `pilot`, which may be a sample."""

    def __init__(
        self, problem: Problem, rng: np.random.Generator, maxiter: int, progress: Progress, rows: int
    ) -> None:
        self.problem, self.rng, self.maxiter, self.progress, self.rows = problem, rng, maxiter, progress, rows
        self.pilot = problem.sample(rows, rng)
        self.runs: list[Run] = []
        self.contenders: list[Run] = []
        # Runs that were not carried on because they had met another, by the id of that other.
        self.followers: dict[int, list[Run]] = {}

    def explore(self, n_starts: int | None) -> None:
        """Fresh starts, then restarts from the best. By default these go on for as long as they gain."""
        count = self.problem.default_starts if n_starts is None else n_starts
        later = count // 3
        self._add(self.pilot.starts(count - later, self.rng))
        for round_number in range(0 if later == 0 else 1 if n_starts else _EXTRA_ROUNDS):
            if not ranked(self.contenders):
                self._add(self.pilot.starts(later, self.rng))
                continue
            if self.pilot is not self.problem and round_number == 0:
                self.resample(self.rows)
            leaders = ranked(self.contenders) or self.runs
            self._add(self.pilot.restarts(leaders[0].theta, later, self.rng))
            if not ranked(self.contenders) or ranked(self.contenders)[0].value <= leaders[0].value + SAME:
                break

    def leaders(self, most: int) -> list[Run]:
        """The distinct runs that might be the best on all the data."""
        leaders = distinct(self.contenders)
        # Differences of log-likelihood on a sample vary by about this much from sample to sample.
        margin = 10 + 1.5 * np.sqrt(self.pilot.n_rows)
        return [run for run in leaders[:most] if run.value > leaders[0].value - margin]

    def resample(self, rows: int) -> None:
        """Carry the leaders to a new sample, rich in the rows that the best of them fits badly."""
        leaders = self.leaders(_FEWEST + 1)
        for run in leaders:
            self.release(run)
        self.rows, self.contenders = rows, leaders
        self.pilot = self.problem.sample(rows, self.rng, guide=leaders[0].theta)
        screen(self.pilot, leaders, self.maxiter, self.progress)

    def release(self, run: Run) -> None:
        """Prepare a run to go on elsewhere, where its objective is another."""
        self.adopt_followers(run)
        run.screening += len(run.history)
        run.history, run.curvature = [], None

    def adopt_followers(self, leader: Run) -> None:
        met = [r for r in ranked(self.contenders) if r is not leader and abs(r.value - leader.value) <= SAME]
        for run in met:
            self.followers.setdefault(id(leader), []).extend([run, *self.followers.pop(id(run), [])])
        self.contenders = [run for run in self.contenders if all(run is not other for other in met)]

    def _add(self, starts: Starts) -> None:
        runs = [Run(theta, -np.inf, kind) for theta, kind in zip(*starts, strict=True)]
        screen(self.pilot, runs, self.maxiter, self.progress)
        self.runs += runs
        self.contenders += runs
