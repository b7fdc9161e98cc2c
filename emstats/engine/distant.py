"""The last steps on rows that are not in memory, where it is the passes that count.

Newton's first steps fall short because the objective is not quadratic. A sample has nearly the same
higher derivatives, and evaluates them at no cost in passes, so each step is corrected by the sample's.

References
----------
Jordan, Lee and Yang (2019), Communication-efficient distributed statistical inference, JASA 114.
"""

import numpy as np

from emstats._typing import Array
from emstats.engine.newton import Metric
from emstats.engine.problem import Problem
from emstats.engine.progress import Progress
from emstats.engine.record import FitOptions, Run, rounding

# With more parameters, several passes for the score cost less than one more for the information.
FEW_PARAMETERS = 120
_MOST_STEPS, _CORRECTIONS = 4, 3


def newton_by_sample(
    problem: Problem, sample: Problem, run: Run, options: FitOptions, progress: Progress
) -> None:
    """Move `run` from the sample's maximum towards that of `problem`, for as long as the steps gain."""
    curvature = problem.rough_curvature(run.theta)
    run.value, metric = curvature.value, Metric.at(curvature)
    for _ in range(min(_MOST_STEPS, options.maxiter)):
        progress.advance()
        if not (metric.is_maximum and metric.decrement(curvature.score) > options.tol):
            return
        theta = run.theta + _corrected_step(
            sample, problem.size / sample.size, run.theta, curvature.score, metric
        )
        curvature = problem.curvature(theta)
        if not (curvature.value >= run.value - rounding(run.value) and np.isfinite(curvature.score).all()):
            return
        run.move(theta, curvature.value)
        run.curvature, metric = curvature, Metric.at(curvature)


def _corrected_step(sample: Problem, scale: float, theta: Array, score: Array, metric: Metric) -> Array:
    own = sample.curvature(theta)
    step = newton = metric.step(theta, score)
    for _ in range(_CORRECTIONS):
        # What a quadratic leaves out of the score.
        remainder = scale * (sample.score(theta + step)[1] - own.score + own.observed @ step)
        if not metric.decrement(remainder) < metric.decrement(score) / 4:
            return newton
        step = metric.step(theta, score + remainder)
    return step
