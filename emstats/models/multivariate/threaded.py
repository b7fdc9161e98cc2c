"""Passes over many blocks on several cores. Nearly all of a normal's pass is spent outside the GIL."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from emstats.engine.blocks import Blocks, total
from emstats.engine.threads import available_cores
from emstats.models.base import Setup
from emstats.models.multivariate.problem import NormalProblem

_BLOCKS_PER_THREAD = 4
# With more threads than this they mostly wait for the GIL.
_MOST_THREADS = 4


class ThreadedBlocks(Blocks):
    """Sums are taken in the blocks' order, so they do not depend on the number of threads."""

    def __init__(self, blocks: Sequence[Any], threads: int) -> None:
        super().__init__(blocks)
        self.threads = threads

    def reduce(self, function: Callable[..., Any], *args: Any) -> Any:
        def evaluate(block: Any) -> Any:
            with np.errstate(all="ignore"):
                return function(block, *args)

        # No thread outlives the pass, so a bootstrap can safely fork.
        with ThreadPoolExecutor(self.threads) as pool, np.errstate(all="ignore"):
            return total(pool.map(evaluate, self.blocks))


def threaded(setup: Setup, n_jobs: int | None) -> Setup:
    """The setup with its passes spread over `n_jobs` threads, if it has enough rows in memory."""
    problem = setup.problem
    assert isinstance(problem, NormalProblem)
    if type(problem.blocks) is not Blocks:
        return setup
    cores = available_cores() if n_jobs is None or n_jobs == -1 else n_jobs
    threads = min(cores, len(problem.blocks.blocks) // _BLOCKS_PER_THREAD, _MOST_THREADS)
    if threads < 2:
        return setup
    return setup._replace(problem=problem._on(ThreadedBlocks(problem.blocks.blocks, threads)))
