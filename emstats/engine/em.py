"""Safeguarded EM with squared extrapolation (SQUAREM), for a batch of starts at once.

References
----------
Varadhan and Roland (2008), Simple and globally convergent methods for accelerating the convergence of any EM
algorithm, Scand. J. Stat. 35.
"""

from collections.abc import Sequence

import numpy as np

from emstats._typing import Array
from emstats.engine.problem import Ascent
from emstats.engine.progress import Progress
from emstats.engine.record import Run, rounding

_HALVINGS = 12


class EMBatch:
    """Advances the runs that are "running". A run that cannot go on gets another status."""

    def __init__(self, problem: Ascent, runs: Sequence[Run], maxiter: int, progress: Progress) -> None:
        self.problem, self.runs, self.maxiter, self.progress = problem, list(runs), maxiter, progress
        self.thetas = np.array([run.theta for run in runs])
        self.values, self.updates = problem.em_step(self.thetas)
        self.max_length = np.full(len(runs), 4.0)
        for run, value in zip(runs, self.values, strict=True):
            run.value = run.recorded(float(value)) if run.history else float(value)
            run.status = "running" if np.isfinite(value) else "invalid"

    def active(self) -> Array:
        """Positions of the runs that may take another step."""
        finite = np.isfinite(self.updates.sum(axis=1)).tolist()
        for run, can_step in zip(self.runs, finite, strict=True):
            if run.status != "running":
                continue
            if len(run.history) >= self.maxiter:
                run.status = "maxiter"
            elif not can_step:
                run.status = "collapsed"
        return np.array([at for at, run in enumerate(self.runs) if run.status == "running"], dtype=np.intp)

    def step(self, is_last: bool = False) -> None:
        """One EM step each, halved until the objective does not fall. The last one prepares no next."""
        pending = self.active()
        trials = self.updates[pending]
        for halving in range(_HALVINGS if pending.size else 0):
            values, accepted = self._attempt(pending, trials, is_last=is_last)
            if accepted.all():
                return
            if halving == 0:
                for position, value in zip(pending[~accepted], values[~accepted], strict=True):
                    run = self.runs[position]
                    self.problem.on_descent(len(run.history) + 1, run.value, float(value))
            pending = pending[~accepted]
            trials = (trials[~accepted] + self.thetas[pending]) / 2
        for position in pending:
            self.runs[position].status = "stalled"

    def cycle(self) -> Array:
        """Two steps and an extrapolation that is kept only if it gains. Returns each run's gain."""
        before = self.values.copy()
        self.step()
        origin = self.thetas.copy()
        self.step()
        active = self.active()
        first = self.thetas[active] - origin[active]
        second = self.updates[active] - self.thetas[active] - first
        length = np.sqrt((first**2).sum(axis=1) / np.maximum((second**2).sum(axis=1), 1e-300))
        length = np.clip(length, 1.0, self.max_length[active])
        trials = origin[active] + 2 * length[:, None] * first + length[:, None] ** 2 * second
        if active.size:
            _, accepted = self._attempt(active, trials, speculative=True)
            grown = np.maximum(self.max_length[active], 4 * length)
            self.max_length[active] = np.where(accepted, grown, np.maximum(length / 4, 1.0))
        return self.values - before

    def _attempt(
        self, positions: Array, trials: Array, speculative: bool = False, is_last: bool = False
    ) -> tuple[Array, Array]:
        values, updates = (
            (self.problem.objective(trials), trials) if is_last else self.problem.em_step(trials)
        )
        current = self.values[positions]
        accepted = (values >= current - rounding(current)) & (values < np.inf)
        if speculative:
            accepted &= np.isfinite(updates.sum(axis=1))
        kept = slice(None) if accepted.all() else accepted
        moved = positions[kept]
        self.thetas[moved], self.values[moved], self.updates[moved] = (
            trials[kept],
            values[kept],
            updates[kept],
        )
        for position, theta, value in zip(moved.tolist(), trials[kept], values[kept].tolist(), strict=True):
            self.runs[position].move(theta, value)
        self.progress.advance()
        return values, accepted


def distance_to_limit(gain: float, previous_gain: float) -> float:
    """Aitken's estimate of the gain still to come, from two successive gains."""
    if gain <= 0:
        return 0.0
    rate = gain / previous_gain if previous_gain > 0 else np.inf
    return gain / (1 - rate) if rate < 1 else np.inf
