"""Numerical derivatives, against which the analytic ones are checked."""

import numpy as np


def jacobian(function, point, steps):
    """Fourth-order central differences. The last axis is the argument's."""
    point = np.asarray(point, dtype=float)
    columns = []
    for shift in np.diag(np.broadcast_to(steps, point.shape)):
        values = [np.asarray(function(point + k * shift)) for k in (-2, -1, 1, 2)]
        columns.append((values[0] - 8 * values[1] + 8 * values[2] - values[3]) / (12 * shift.sum()))
    return np.stack(columns, axis=-1)


def relative_gap(matrix, reference):
    """The largest difference, with each entry measured against its row's and column's diagonal."""
    scale = np.sqrt(np.abs(np.diag(reference)))
    return np.abs((matrix - reference) / np.outer(scale, scale)).max()
