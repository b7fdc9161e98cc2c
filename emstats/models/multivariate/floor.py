"""The variance floor: when a fit falls back on it, and what is then said.

On tied or coplanar rows the likelihood has no upper bound. The search first looks for a proper maximum
with no floor at all, and uses one only if the data drive most starts to collapse.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.record import FitOptions, FitRecord
from emstats.engine.reserve import climb
from emstats.errors import FitError, list_names
from emstats.inference.covariance import Covariance, explain_lost
from emstats.models.base import Setup
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.multivariate.axes import diagonals
from emstats.models.multivariate.noise import normal_part
from emstats.models.multivariate.parameters import NormalLayout

# As a share of the covariance of all the data.
FLOOR = 1e-8
# Shares of the starts that collapse: past the first a note says so, and past the second the floor is tried.
_MANY, _MOST = 1 / 2, 2 / 3


def _collapsed(record: FitRecord) -> float:
    statuses = record.starts["status"]
    return statuses.count("collapsed") / len(statuses)


def _marked(setup: Setup, record: FitRecord) -> tuple[Setup, FitRecord]:
    assert isinstance(setup.problem, MixtureProblem)
    mixture = setup.problem.mixture
    normal = normal_part(mixture.components)
    floored = normal.frame.floor > 0
    held = normal.at_floor(mixture.split(record.theta)[0]) if floored else []
    # The floor's own message says more than that the component is thin.
    details = {key: value for key, value in record.details.items() if not (held and key == "thin")}
    return setup, replace(record, details={**details, "floored": floored, "at_floor": held})


def search(
    setup: Setup, floored_setup: Callable[[], Setup], options: FitOptions, start: Array | None
) -> tuple[Setup, FitRecord]:
    """The fit and its setup. Its details say if it is "floored", and list the components "at_floor"."""
    record, failure = None, None
    try:
        record = climb(setup.problem, options, start)
    except FitError as error:
        if "collapsed" not in str(error):
            raise
        failure = error
    if record is None or _collapsed(record) > _MOST:
        floored = floored_setup()
        try:
            found = _marked(floored, climb(floored.problem, options, start))
        except FitError:
            if failure:
                raise failure from None
        else:
            if record is None or (found[1].details["at_floor"] and found[1].value > record.value):
                return found
    assert record is not None
    return _marked(setup, record)


def places(held: Sequence[int], layout: NormalLayout, params: Array, ranges: Array) -> str:
    """The components that the floor holds up, each with the response in which it has least spread."""
    precisions = diagonals(np.linalg.pinv(layout.covariances(params) / np.outer(ranges, ranges)))
    return list_names(f"component {k} (most in {layout.responses[precisions[k].argmax()]!r})" for k in held)


def notes(record: FitRecord, layout: NormalLayout, params: Array, ranges: Array) -> list[str]:
    """What the summary says of the floor, or of the starts that would have needed it."""
    if held := record.details["at_floor"]:
        where = places(held, layout, params, ranges)
        fewer = "fewer components or " * (layout.structure.n_components > 1)
        return [
            f"The variance floor, {FLOOR:g} of the data's own, binds in {where}. The rows there are tied, "
            "lie in a plane, or are a lone outlier. The log-likelihood depends on the floor, so AIC and BIC "
            f"mean nothing. Remove such rows or responses, or use {fewer}a simpler structure."
        ]
    if _collapsed(record) > _MANY:
        return [
            f"{_collapsed(record):.0%} of the starts collapsed onto a few or tied rows. This is the best "
            "maximum that needs no variance floor."
        ]
    return []


def without_floored(covariance: Covariance, layout: NormalLayout, held: Sequence[int]) -> Covariance:
    """No standard errors for a covariance matrix that the floor holds up."""
    if not held:
        return covariance
    positions = np.setdiff1d(layout.entries[np.array(held) % layout.n_matrices], layout.fixed_zeros)
    matrix = covariance.matrix.copy()
    matrix[positions] = matrix[:, positions] = np.nan
    lost = covariance.lost | {layout.parameters[j].name: "boundary" for j in positions}
    others = [note for note in covariance.notes if note not in explain_lost(covariance.lost)]
    return replace(covariance, matrix=matrix, lost=lost, notes=(*explain_lost(lost), *others))
