"""The nonparametric bootstrap: refit on resampled units, starting from the estimate.

References
----------
Efron (1979), Bootstrap methods: another look at the jackknife, Ann. Stat. 7.
"""

from dataclasses import replace

import numpy as np

from emstats._typing import Array, Seed
from emstats.engine.parallel import parallel_map
from emstats.engine.problem import Problem
from emstats.engine.record import FitOptions, generator
from emstats.engine.search import maximize
from emstats.errors import FitError
from emstats.inference.covariance import Covariance
from emstats.inference.parameters import Parametrization


def replicate_seeds(rng: Seed, reps: int) -> list[int]:
    """One seed per replicate, so that results do not depend on which worker runs which."""
    return generator(rng).integers(2**63, size=reps).tolist()


def bootstrap_covariance(
    problem: Problem, parametrization: Parametrization, theta: Array, reps: int, options: FitOptions
) -> Covariance:
    """The covariance of the estimates of `reps` resamples, each relabelled to match `theta`."""
    quiet = replace(options, method="em", progress=False)

    def replicate(seed: int) -> Array | None:
        try:
            record = maximize(problem.resample(np.random.default_rng(seed)), quiet, theta)
        except FitError:
            return None
        return parametrization.to_params(problem.align(record.theta, theta)) if record.converged else None

    seeds = replicate_seeds(options.rng, reps)
    outcomes = parallel_map(
        replicate, seeds, options.n_jobs if problem.in_memory else 1, options.progress, "Bootstrap"
    )
    estimates = np.array([outcome for outcome in outcomes if outcome is not None])
    failed = reps - len(estimates)
    if len(estimates) < 2:
        raise FitError(f"{failed} of {reps} bootstrap replicates failed. Use cov_type='louis'.")
    notes = (f"{failed} of {reps} bootstrap replicates failed and were left out.",) if failed else ()
    matrix = np.atleast_2d(np.cov(estimates, rowvar=False))
    return Covariance(matrix, notes, replicates=estimates, failed_replicates=failed)
