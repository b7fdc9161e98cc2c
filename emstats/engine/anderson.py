"""EM for one run near its maximum, extrapolated from all of its last steps.

References
----------
Walker and Ni (2011), Anderson acceleration for fixed-point iterations, SIAM J. Numer. Anal. 49.
"""

from collections import deque

import numpy as np

from emstats._typing import Array
from emstats.engine.em import EMBatch
from emstats.engine.problem import Ascent
from emstats.engine.progress import Progress
from emstats.engine.record import Run

_MEMORY = 10


class AndersonEM(EMBatch):
    """Where that fails, or where EM is leaving a saddle, a cycle is the usual one."""

    def __init__(self, problem: Ascent, run: Run, maxiter: int, progress: Progress) -> None:
        super().__init__(problem, [run], maxiter, progress)
        self.past = deque([(self.thetas[0].copy(), self.updates[0].copy())], _MEMORY + 1)

    def _attempt(
        self, positions: Array, trials: Array, speculative: bool = False, is_last: bool = False
    ) -> tuple[Array, Array]:
        values, accepted = super()._attempt(positions, trials, speculative, is_last)
        if accepted.all():
            self.past.append((self.thetas[0].copy(), self.updates[0].copy()))
        return values, accepted

    def _extrapolated(self) -> Array | None:
        """The fixed point of the linear map that agrees with the longest usable run of last steps."""
        thetas, updates = np.array(self.past).swapaxes(0, 1)
        steps = np.diff(thetas, axis=0)
        lengths = np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-300)
        steps, images = steps / lengths, np.diff(updates, axis=0) / lengths
        for first in range(len(steps) - 1):
            before, after = steps[first:].T, images[first:].T
            # A rate above 1 is of a saddle, which is a fixed point too.
            if np.linalg.eigvals(np.linalg.lstsq(before, after, rcond=1e-6)[0]).real.max() < 1:
                return (
                    updates[-1] - after @ np.linalg.lstsq(after - before, updates[-1] - thetas[-1], 1e-6)[0]
                )
        return None

    def cycle(self) -> Array:
        before = self.values.copy()
        for _ in range(2):
            if not (active := self.active()).size:
                break
            trial = self._extrapolated()
            if trial is None or not self._attempt(active, trial[None], speculative=True)[1].all():
                super().cycle()
                break
        return self.values - before
