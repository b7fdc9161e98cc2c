"""Run many starts briefly, on a sample when the data are large, and rank them."""

from collections.abc import Sequence

import numpy as np

from emstats.engine.climb import accelerated_em
from emstats.engine.em import EMBatch
from emstats.engine.problem import Problem, Starts
from emstats.engine.progress import Progress
from emstats.engine.record import FitOptions, Run

# Objectives this close count as the same maximum.
SAME = 1e-3
_SETTLED = 1e-4
# A run is dropped when this many more cycles like its last would not bring it level with the best.
_PACE = 30
# Past this many rows, patience costs more and slow starts are less often the best.
_CHEAP_ROWS = 1000
_CYCLES = 25
# While more row-starts than this are running, the worse half is dropped every other cycle.
_BUDGET = 12_000
_FIRST_CUT = 3
_FEWEST = 4
_ROUNDS = 5
# Samples grow tenfold up to this many rows, and are searched again after those below the second.
_LARGEST_SAMPLE, _SEARCHED_ROWS = 100_000, 3_000
_CLOSE = 8.0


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


def screen(
    problem: Problem, runs: Sequence[Run], maxiter: int, progress: Progress, rivals: Sequence[Run] = ()
) -> None:
    """Advance the runs until each has settled, failed or fallen behind them and their `rivals`."""
    batch = EMBatch(problem, runs, maxiter, progress)
    # Runs that are known to be acceptable, so that a spike on its way up outpaces nobody.
    vetted = ranked(rivals)
    pace = _PACE if problem.n_rows <= _CHEAP_ROWS else _PACE / 3
    for cycle in range(1, _CYCLES + 1):
        gains = batch.cycle().tolist()
        best = vetted[0].value if vetted else -np.inf
        for run, gain in zip(runs, gains, strict=True):
            if run.status not in ("running", "stalled"):
                continue
            meets_the_best = abs(run.value - best) < SAME / 2 and gain < 100 * SAME
            if run.status == "stalled" or gain < _SETTLED or meets_the_best:
                run.status = "settled"
            elif cycle >= _FIRST_CUT and run.value + pace * gain < best:
                run.status = "screened out"
        running = [runs[position] for position in batch.active()]
        if not running:
            break
        if cycle < _FIRST_CUT:
            continue
        risen = [run for run in runs if run.status == "settled" and run.value > best + SAME]
        crowded = (cycle - _FIRST_CUT) % 2 == 0 and len(running) * problem.n_rows > _BUDGET
        reject_flawed(problem, risen + running if crowded else risen)
        vetted = ranked([*vetted[:1], *risen])
        for run in ranked(running)[max(len(running) // 2, _FEWEST) :] if crowded else []:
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
        """Fresh starts, then restarts from the best. By default more follow while the best is in doubt."""
        count = self.problem.default_starts if n_starts is None else n_starts
        later = count // 3
        self._add(self.pilot.starts(count - later, self.rng))
        if later and self.pilot is not self.problem and ranked(self.contenders):
            self.resample(self.rows, guided=True)
        for round_number in range(0 if later == 0 else 1 if n_starts else _ROUNDS):
            leaders = distinct(self.contenders)
            batches = [self.pilot.restarts(leaders[0].theta, later, self.rng)] if leaders else []
            if round_number or not leaders:
                batches.append(self.pilot.starts(later, self.rng))
            self._add(*batches)
            if leaders and not self._in_doubt(leaders[0].value):
                break

    def enlarge(self, search_again: bool) -> None:
        """Go by larger samples, which thins the leaders and saves passes over all the rows.

        A close race shows structure too faint for the sample. With `search_again` it gets more
        restarts on the next one.
        """
        while self.pilot is not self.problem and self.rows < _LARGEST_SAMPLE and ranked(self.contenders):
            leaders = self.leaders(2)
            close = (
                search_again and self.rows < _SEARCHED_ROWS and leaders[0].value - leaders[-1].value < _CLOSE
            )
            close = close and len(leaders) > 1
            if not close and self.problem.n_rows <= 30 * self.rows:
                return
            self.resample(10 * self.rows, guided=False)
            for _ in range(_ROUNDS // 2 if close and ranked(self.contenders) else 0):
                best = ranked(self.contenders)[0]
                self._add(self.pilot.restarts(best.theta, self.problem.default_starts // 3, self.rng))
                if ranked(self.contenders)[0].value < best.value + 0.1:
                    break

    def _in_doubt(self, previous_best: float) -> bool:
        """Whether the best has just improved, or starts keep finding maxima that no other has found."""
        values = np.array([run.value for run in ranked(self.contenders)])
        # On a sample, differences this small are noise.
        if values[0] > previous_best + (SAME if self.pilot is self.problem else 0.5):
            return True
        if self.pilot is not self.problem:
            return False
        settled = [run for run in self.contenders if run.status == "settled"]
        alone = [(np.abs(values - run.value) <= SAME).sum() == 1 for run in settled]
        return (values >= values[0] - SAME).sum() == 1 or sum(alone) > len(self.runs) / 5

    @property
    def _margin(self) -> float:
        """How much a difference of log-likelihoods might change from one sample to another."""
        return float(10 + 1.5 * np.sqrt(self.pilot.n_rows))

    def leaders(self, most: int) -> list[Run]:
        """The distinct runs that might be the best on all the data."""
        leaders = distinct(self.contenders)
        return [run for run in leaders[:most] if run.value > leaders[0].value - self._margin]

    def resample(self, rows: int, guided: bool) -> None:
        """Carry the leaders to a new sample: if `guided`, one rich in rows that the best fits badly."""
        leaders = self.leaders(_FEWEST + 1)
        for run in leaders:
            self.release(run)
        for run in self.contenders:
            run.value = run.value if any(run is leader for leader in leaders) else np.nan
        self.rows, self.contenders = rows, leaders
        self.pilot = self.problem.sample(rows, self.rng, leaders[0].theta if guided else None)
        if guided or not self.pilot.newton_is_affordable:
            screen(self.pilot, leaders, self.maxiter, self.progress)
            return
        # These are near their maxima, where Newton is quicker and shows which of them are the same.
        best = -np.inf
        for run in leaders:
            run.value, run.status = float(self.pilot.objective(run.theta[None])[0]), "settled"
            # An estimate from a tenth of the rows lies about 5 per parameter below its maximum.
            if run.value < best - self._margin - 10 * self.pilot.n_params:
                run.status = "screened out"
                continue
            accelerated_em(
                self.pilot, run, FitOptions(maxiter=min(self.maxiter, 30), tol=SAME / 10), self.progress
            )
            run.status = "settled" if run.status == "converged" else run.status
            reject_flawed(self.pilot, [run])
            best = best if run.failed else max(best, run.value)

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

    def _add(self, *batches: Starts) -> None:
        runs = [Run(theta, -np.inf, kind) for starts in batches for theta, kind in zip(*starts, strict=True)]
        # Only maxima can serve as rivals: a run that was cut short may have been on its way to a spike.
        rivals = [run for run in self.contenders if run.status == "settled"]
        screen(self.pilot, runs, self.maxiter, self.progress, rivals)
        self.runs += runs
        self.contenders += runs
