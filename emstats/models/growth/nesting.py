"""The search for a structure with free variances, which also climbs from the fits of those nested in it."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.outcome import with_further_start
from emstats.engine.policy import SAME, THOROUGH
from emstats.engine.record import FitOptions, FitRecord, rounding
from emstats.engine.search import maximize
from emstats.errors import FitError
from emstats.models.growth.structure import Structure
from emstats.models.mixture.problem import MixtureProblem

_MANY_SUBJECTS = 1000
# One fit may be six searches, and each inherits the best of those nested in it.
_SHARE_OF_WORK = 1 / 3


class NestedSearch:
    """`problem_of` gives the problem of any structure, on the same subjects."""

    def __init__(self, problem_of: Callable[[Structure], MixtureProblem], options: FitOptions) -> None:
        self.problem_of, self.options = problem_of, options
        self._defaults: dict[Structure, FitRecord | None] = {}

    def best(self, structure: Structure, neighbours: tuple) -> FitRecord:
        problem, options = self.problem_of(structure), replace(self.options, neighbours=neighbours)
        record, failure = None, None
        try:
            work = options.policy.work * (1 if structure.is_uniform else _SHARE_OF_WORK)
            record = maximize(problem, replace(options, policy=replace(options.policy, work=work)))
        except FitError as error:
            failure = error
        pairs = [(mixture.components.structure, theta) for mixture, theta in neighbours]
        nested = [(other, theta) for other, theta in pairs if structure.holds(other)]
        # A table of fits brings its own, and its quick looks are no place for further searches.
        if not nested and options.policy == THOROUGH and not _is_unanimous(problem, record):
            nested = [(other, fit.theta) for other in structure.nested if (fit := self._default(other))]
        for other, theta in nested:
            own = structure.thetas_of(other.natural(theta[None, : other.n_params]))[0]
            record = _not_below(problem, record, np.concatenate([own, theta[other.n_params :]]), options)
        if record is None:
            assert failure is not None
            raise failure
        return record

    def _default(self, structure: Structure) -> FitRecord | None:
        """The fit that the same call would give for this structure."""
        if structure not in self._defaults:
            self._defaults[structure] = None
            with suppress(FitError):
                self._defaults[structure] = self.best(structure, ())
        return self._defaults[structure]


def _is_unanimous(problem: MixtureProblem, record: FitRecord | None) -> bool:
    """Whether on many subjects most starts reached one sound maximum, so that no other is to be feared."""
    if record is None or problem.n_units < _MANY_SUBJECTS:
        return False
    details = record.details
    is_sound = record.converged and "thin" not in details and not details["in_doubt"]
    return bool(is_sound and details["n_best"] >= max(2 * details["n_starts"] / 3, 6))


def _not_below(
    problem: MixtureProblem, record: FitRecord | None, start: Array, options: FitOptions
) -> FitRecord | None:
    """The better of `record` and the climb from `start`. Even a thin maximum beats one below that."""
    least = float(problem.objective(start[None])[0])
    is_below = record is None or record.value < least - rounding(least) - 1e-8
    try:
        climbed = maximize(problem, replace(options, n_starts=None), start)
    except FitError:
        return (
            replace(record, details={**record.details, "below_nested": True})
            if record and is_below
            else record
        )
    if record is None:
        return climbed
    is_sound, was_sound = ("thin" not in each.details for each in (climbed, record))
    is_better = is_sound >= was_sound and climbed.value > record.value + SAME
    return with_further_start(record, climbed, "nested model") if is_below or is_better else record
