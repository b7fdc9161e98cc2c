"""The record of a run shows every fall that is more than rounding."""

import numpy as np

from emstats.engine.record import Run, rounding


def test_a_fall_is_recorded_unless_it_is_within_rounding():
    run, slack = Run(np.zeros(1), -np.inf), rounding(-500.0)
    for value in (-500.0, -500 - slack / 2, -500 - 2 * slack, -3000.0, -10.0):
        run.move(run.theta, value)
        assert run.value == run.history[-1]
    assert run.history == [-500, -500, -500 - 2 * slack, -3000, -10]
