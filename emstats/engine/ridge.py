"""Trust-region steps, for where the likelihood is a flat and bending ridge, as with a component too many.

Lengths are in complete-data standard errors. A short step is then an EM step, and a long one Newton's.
"""

import numpy as np

from emstats._typing import Array
from emstats.engine.newton import Metric, longest_step
from emstats.engine.problem import Curvature, Problem
from emstats.engine.record import Run, rounding

FIRST_RADIUS = 4.0
# A direction with less than this share of its information observed is left to the ridge's own steps.
_STIFF = 0.02
_CORRECTIONS = 2


class Quadratic:
    """The observed information against the complete: `values` are the shares observed along `axes`."""

    def __init__(self, curvature: Curvature) -> None:
        complete = Metric.of(curvature.complete)
        root = complete.vectors / np.sqrt(np.abs(complete.values) + 1e-8)
        self.values, vectors = np.linalg.eigh(np.nan_to_num(root.T @ curvature.observed @ root))
        self.axes = root @ vectors

    def step(self, score: Array, radius: float) -> Array:
        """The best step no longer than `radius`, along the axes."""
        slopes, least = self.axes.T @ score, max(-self.values[0], 0.0) + 1e-12
        dampings = least + np.r_[0.0, np.geomspace(1e-9, 1.0, 120) * np.linalg.norm(slopes) / radius]
        steps = slopes / (self.values + dampings[:, None])
        step = steps[np.argmax(np.linalg.norm(steps, axis=1) <= radius * (1 + 1e-9))]
        if self.values[0] < 0:
            # At a saddle the score does not point the way out, so the rest of the length goes there.
            step[0] = np.copysign(np.sqrt(max(radius**2 - step[1:] @ step[1:], 0.0)), step[0])
        return step

    def gain(self, score: Array, step: Array) -> float:
        return float((self.axes.T @ score - self.values * step / 2) @ step)

    def correction(self, score: Array) -> tuple[Array, float]:
        """The step back onto the crest, which a straight step leaves when the ridge bends, and its gain."""
        slopes = self.axes.T @ score
        step = slopes / (np.abs(self.values) + _STIFF)
        return self.axes @ step, float(slopes @ step) / 2


def follow_ridge(problem: Problem, run: Run, curvature: Curvature, radius: float) -> float:
    """Take one step that gains. Returns the radius for the next, or 0 if there was none to take."""
    model = Quadratic(curvature)
    for _ in range(8):
        step = model.step(curvature.score, radius)
        step /= max(np.max(np.abs(model.axes @ step) / longest_step(run.theta)), 1.0)
        expected, length = model.gain(curvature.score, step), float(np.linalg.norm(step))
        if not expected > rounding(run.value):
            break
        theta, value = _corrected(problem, model, run.theta + model.axes @ step, expected)
        if (gain := value - run.value) > rounding(run.value):
            run.move(theta, value)
            return length / 2 if gain < expected / 4 else 2 * length if gain > 0.7 * expected else length
        radius = length / 3
    return 0.0


def _corrected(problem: Problem, model: Quadratic, theta: Array, expected: float) -> tuple[Array, float]:
    value, score = problem.score(theta)
    if not np.isfinite(value + score.sum()):
        return theta, -np.inf
    for _ in range(_CORRECTIONS):
        step, gain = model.correction(score)
        if gain < expected / 10:
            break
        new_value, new_score = problem.score(theta + step)
        if not (new_value > value and np.isfinite(new_value + new_score.sum())):
            break
        theta, value, score = theta + step, new_value, new_score
    return theta, value
