"""Numerical derivatives of a log-likelihood, with steps that follow its curvature and so have no units."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from emstats._typing import Array

# Second differences of this size mean steps of a twentieth of a standard error.
_TARGET = 2.5e-3
_ATTEMPTS = 30


def find_steps(function: Callable[[Array], float], point: Array, value: float, longest: Array) -> Array:
    """For each axis, a step that stays where the function is finite and changes it well above rounding."""
    target, steps = max(_TARGET, 1e-7 * abs(value)), np.empty(len(point))
    for j, axis in enumerate(np.eye(len(point))):
        step, limit = 2.0**-8, longest[j]
        for _ in range(_ATTEMPTS):
            # Looking twice as far as the differences go keeps them away from the edge of the domain.
            above, below = function(point + 4 * step * axis), function(point - 4 * step * axis)
            change = max(abs(above + below - 2 * value) / 16, 1e-4 * abs(above - below))
            if np.isfinite(above + below):
                wanted = min(step * np.clip(np.sqrt(target / (change + 1e-300)), 1e-2, 1e3), limit)
            else:
                wanted = limit = step / 8
            if step / 2 < wanted < 2 * step:
                break
            # A power of two is added to the point without rounding.
            step = 2.0 ** np.floor(np.log2(wanted))
        steps[j] = step
    return steps


def slopes(function: Callable[[Array], Any], point: Array, steps: Array) -> Array:
    """Fourth-order central differences. The first axis is the argument's."""

    def difference(shift: Array) -> Any:
        return function(point + shift) - function(point - shift)

    return np.array([(8 * difference(s) - difference(2 * s)) / (12 * s.sum()) for s in np.diag(steps)])


def bend(function: Callable[[Array], float], point: Array, value: float, shift: Array) -> float:
    """The fourth-order second difference along `shift`."""
    near, far = (function(point + s) + function(point - s) - 2 * value for s in (shift, 2 * shift))
    return (16 * near - far) / 12


def hessian(function: Callable[[Array], float], point: Array, value: float, steps: Array) -> Array:
    """From the second differences along each axis and each diagonal between two."""
    curvature = partial(bend, function, point, value)
    shifts = np.diag(steps)
    matrix = np.diag([curvature(shift) for shift in shifts])
    for i, j in zip(*np.triu_indices(len(point), 1), strict=True):
        matrix[i, j] = matrix[j, i] = (curvature(shifts[i] + shifts[j]) - matrix[i, i] - matrix[j, j]) / 2
    return matrix / np.outer(steps, steps)
