"""The rounds of a search: which starts are run, on which rows, and when they stop."""

from typing import cast

import numpy as np

from emstats._typing import Array
from emstats.engine.policy import SAME
from emstats.engine.problem import Pool, Problem, Starts
from emstats.engine.progress import Progress
from emstats.engine.race import distinct, heats, race, ranked
from emstats.engine.record import MAXITER, FitOptions, Run


class Exploration:
    """All the starts of a fit.

    A seed fixes one sequence of starts. `n_starts` only says where it ends, so more are never worse.

    Attributes
    ----------
    stage : Problem
        What the starts now run on: `problem`, or a sample of about `rows` of its rows.
    runs, field : list of Run
        Every start, and those whose value is on `stage`.
    idle : int
        The starts since the best last rose.
    """

    def __init__(
        self, problem: Problem, options: FitOptions, rng: np.random.Generator, progress: Progress, rows: int
    ) -> None:
        self.problem, self.options, self.policy = problem, options, options.policy
        self.rng, self.progress, self.rows = rng, progress, rows
        self.maxiter = options.maxiter if options.method == "em" else MAXITER
        self.stage = problem.sample(rows, rng)
        self.runs: list[Run] = []
        self.field: list[Run] = []
        self.idle, self._earlier_starts = 0, 0
        self._arrival: list[tuple[Run, Array]] = []

    @property
    def on_sample(self) -> bool:
        return self.stage is not self.problem

    @property
    def pool(self) -> list[Run]:
        """The best distinct maxima so far, or for want of any, the best starts that were dropped."""
        ends = [run for run in self.field if run.status != "screened out"]
        return (distinct(ends, self.policy.spacing) or distinct(self.field))[: self.policy.pool]

    @property
    def starts_owed(self) -> int:
        """How many more the caller has asked for."""
        return (self.options.n_starts or 0) - len(self.runs)

    @property
    def in_doubt(self) -> bool:
        """Whether the evidence asks for more starts, and the best was not found early."""
        return self.idle < min(self._patience, self.policy.early * (len(self.runs) - self._earlier_starts))

    def open(self) -> None:
        """The first round: the starts that fits of like models suggest, and fresh ones."""
        borrowed = [self.stage.borrowed(fit, self.rng) for fit in self.options.neighbours]
        count = min(max(2 * self._agreeing_starts // 3, 1), self.policy.largest_round)
        self._run_round(*borrowed, self.stage.starts(count, self.rng))
        if self._is_lost and self.stage.levelled() is not None:
            self._level()
        elif self.on_sample and self.pool:
            # A sample rich in the rows that the best fits badly shows where a rare component may be.
            self._carry_pool(self.problem.sample(self.rows, self.rng, self.pool[0].theta))

    @property
    def _is_lost(self) -> bool:
        """Whether the rows are many, and no two starts agree on a sound best."""
        leaders, policy = ranked(self.field)[:2], self.policy
        if len(leaders) < 2 or self._starts_left <= 0 or self.problem.n_rows < policy.fewest_rows_to_level:
            return False
        return bool(leaders[0].thin) or leaders[0].value - leaders[1].value > policy.close

    def _level(self) -> None:
        """Start from a fit of the levelled problem. Many components need more rows to be told apart."""
        policy, carried = self.policy, []
        if self.on_sample:
            self.rows *= policy.growth_to_level
            self.move_to(self.problem.sample(self.rows, self.rng), policy.finalists)
            carried, self.field = self.field, []
        levelled = cast(Problem, self.stage.levelled())
        winners: list[Run] = []
        for _ in range(policy.levellings):
            fresh = [Run(theta, -np.inf) for theta in levelled.starts(policy.heats[0][0], self.rng).thetas]
            if not (winners := heats(levelled, winners + fresh, policy, self.progress)):
                break
            thetas = self.stage.borrowed(levelled.as_neighbour(winners[0].theta), self.rng).thetas
            self._run_round(Starts(thetas, ["levelled"] * len(thetas)))
            # A fit that settles at once has a use for every component.
            if self._starts_left <= 0 or (self.runs[-1].status == "settled" and not self.runs[-1].thin):
                break
        if carried:
            race(self.stage, carried, self.pool, policy, self.maxiter, self.progress)
            self.field += carried

    def go_on(self) -> None:
        """Rounds of restarts, until the evidence or the budget says to stop."""
        while self._starts_left > 0 and self.idle < self._patience:
            is_spent = len(self.runs) - self._earlier_starts >= self._affordable_starts
            if is_spent and not (self.policy.follows_gains and self.idle < self._round_size):
                break
            self._restart()

    def use_up_starts(self) -> None:
        while self.starts_owed > 0:
            self._restart()

    def needs_more_rows(self) -> bool:
        """Whether the next larger sample should be searched too."""
        if not (self.on_sample and self.pool and self._starts_left > 0):
            return False
        cost = self.problem.cost * min(self.policy.growth * self.rows / self.problem.n_rows, 1.0)
        best, *others = self.pool
        # A run that is still rising may be on its way to the best, and goes on as a finalist anyway.
        is_close = any(
            run.status != "running" and run.value > best.value - self.policy.close for run in others
        )
        affordable = self.policy.work / cost
        if is_close and affordable >= self.policy.fewest_starts:
            return True
        return self.starts_owed > 0 and affordable >= self.policy.worth_searching

    def enlarge(self) -> None:
        """Begin again on the next larger sample, with the pool of this one."""
        self.rows *= self.policy.growth
        self._carry_pool(self.problem.sample(self.rows, self.rng))
        self.idle, self._earlier_starts = 0, len(self.runs)

    def move_to(self, stage: Problem, most: int) -> list[float]:
        """Take the `most` runs that fit `stage` best there, as the new `field`, and give their objectives.

        The more a search tries on a sample, the more its best owes to that sample's noise, so other
        rows judge. The best still goes on, since it may lead by a rare component that it fits loosely.
        """
        best, entries = self.pool[0], self._entries()
        thetas = np.array([theta for _, theta in entries])
        values = np.nan_to_num(stage.objective(thetas), nan=-np.inf) if len(entries) > 1 else np.zeros(1)
        chosen: dict[int, tuple[Run, Array, float]] = {}
        for position in np.argsort(-values, kind="stable"):
            run, theta = entries[position]
            places = most - (most > 1 and run is not best and id(best) not in chosen)
            if id(run) not in chosen and len(chosen) < places:
                chosen[id(run)] = run, theta, values[position]
        self.field = [run for run in self.field if id(run) not in chosen]
        for run, theta, _ in chosen.values():
            if theta is run.theta:
                self.gather_followers(run)
        for run in self.field:
            run.value = np.nan
        for run, theta, _ in chosen.values():
            run.begin_again()
            run.theta, run.status = theta, run.status if theta is run.theta else "running"
        self.stage, self.field = stage, [run for run, _, _ in chosen.values()]
        self._arrival = [(run, run.theta) for run in self.field[:1]]
        return [value for _, _, value in chosen.values()]

    def _entries(self) -> list[tuple[Run, Array]]:
        """The runs that might be the best on more rows, and the leader of the last sample as it arrived."""
        best, policy = self.pool[0], self.policy
        margin = policy.noise * np.sqrt(self.stage.n_rows) + policy.overfit * self.stage.n_params
        others = [
            run
            for run in distinct(self.field, policy.gain_on_sample)
            if policy.gain_on_sample < abs(best.value - run.value) < policy.window + margin
            and (best.thin or not run.thin)
        ]
        # What is thin on a sample need not be so on more rows.
        others[:0] = [r for r in distinct(self.field) if r.thin and r.merit[1] > best.value + policy.window]
        entries = [(run, run.theta) for run in [best, *others][: policy.judged]]
        return entries + [(run, theta) for run, theta in self._arrival if others or run is not best]

    def gather_followers(self, leader: Run) -> None:
        """The runs that have met `leader` stop, and share its fate."""
        for run in ranked(self.field):
            if run is not leader and abs(run.value - leader.value) <= SAME:
                run.leader = leader
        self.field = [run for run in self.field if run.leader is None]

    @property
    def _starts_left(self) -> int:
        asked, most = self.options.n_starts or 0, self.policy.most_starts
        return (asked if 0 < asked <= self.policy.exact_starts else max(asked, most)) - len(self.runs)

    def _starts_for(self, work: float) -> float:
        return (work + self.policy.starts_on_all_rows * self.problem.cost) / self.stage.cost

    @property
    def _affordable_starts(self) -> int:
        policy = self.policy
        work = policy.work_on_sample if self.on_sample and not self._earlier_starts else policy.work
        return max(int(self._starts_for(work)), policy.fewest_starts)

    @property
    def _agreeing_starts(self) -> int:
        """The starts that must agree, where there seems to be one maximum."""
        cheap = int(self._starts_for(min(self.policy.work, self.policy.work_on_sample)) / 3)
        return min(self.stage.default_starts, max(cheap, self.policy.fewest_starts))

    @property
    def _patience(self) -> float:
        ends = [run for run in self.field if run.status == "settled" and not run.thin]
        maxima = distinct(ends, self.policy.spacing)
        others = sum(run.value > maxima[0].value - self.policy.window for run in maxima[1:])
        values = [run.value for run in ranked(self.field)[:2]]
        is_unconfirmed = len(values) == 2 and abs(values[0] - values[1]) > self.policy.spacing
        return self._agreeing_starts - 1 + self.policy.patience * max(others, is_unconfirmed)

    @property
    def _round_size(self) -> int:
        """Rounds grow with the search, since starts are cheaper together."""
        grown = min(len(self.runs), self._affordable_starts) // 4
        return min(max(self._agreeing_starts // 2, grown, 1), self.policy.largest_round)

    def _carry_pool(self, stage: Problem) -> None:
        self.move_to(stage, min(self.policy.pool, self._round_size))
        race(stage, self.field, [], self.policy, self.maxiter, self.progress)

    def _restart(self) -> None:
        pool, count = self.pool, self._round_size
        fresh = int(self.policy.fresh_share * count) if pool else count
        batches = [self.stage.starts(fresh, self.rng)] if fresh else []
        if pool:
            turns = np.arange(1.0, len(pool) + 1) ** -self.policy.favour
            parents = Pool(np.array([run.theta for run in pool]), turns / turns.sum())
            batches.insert(0, self.stage.restarts(parents, count - fresh, self.rng))
        self._run_round(*batches)

    def _run_round(self, *batches: Starts) -> None:
        runs = [Run(theta, -np.inf, kind) for starts in batches for theta, kind in zip(*starts, strict=True)]
        runs, pool = runs[: self._starts_left], self.pool
        race(self.stage, runs, pool, self.policy, self.maxiter, self.progress)
        is_sound, best = pool[0].merit if pool else (False, -np.inf)
        gain = self.policy.gain_on_sample if self.on_sample else self.policy.gain
        for run in runs:
            self.idle += 1
            if not run.failed and run.status != "screened out" and run.merit > (is_sound, best + gain):
                (is_sound, best), self.idle = run.merit, 0
        self.runs += runs
        self.field += runs
