"""Climbs towards a covariance matrix that the gaps let become singular: how they are seen, and what is said.

A combination of responses that few rows have in full can lose its variance at no cost to the likelihood.
The less variance it has, the less the other rows say of it, so EM slows down without coming to an end.
"""

from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.problem import Problem
from emstats.engine.record import MAXITER, FitOptions, FitRecord
from emstats.models.mixture.problem import MixtureProblem
from emstats.models.multivariate.checks import instead
from emstats.models.multivariate.noise import normal_part
from emstats.models.multivariate.parameters import NormalLayout

# A variance given the other responses needs a row for each of them. This share of that is far too little.
_LEAST_ROWS = 0.1
# The gaps are to blame only if they leave less than this share of a component's rows.
_LEAST_SEEN = 0.1
# A climb that costs less than this is left to end by itself.
_WORK = 2e9


class NormalProblem(MixtureProblem):
    """A mixture of multivariate normals, which may creep if it has gaps."""

    def creeps(self, theta: Array) -> bool:
        return self.lacks_rows(theta, _LEAST_ROWS)

    def lacks_rows(self, theta: Array, share: float) -> bool:
        """Whether the gaps leave a component less than this `share` of the rows that a direction needs."""
        normal = normal_part(self.mixture.components)
        structure, size = normal.structure, normal.size
        is_free = structure.code in ("VVV", "EEE") or structure.n_components == 1
        if self.prior or structure.is_diagonal or not is_free:
            return False
        moments = self.blocks.reduce(self.mixture.statistics, theta[None])[1]
        if moments.hidden is None or not np.isfinite(moments.hidden).all():
            return False
        counts, hidden = moments.total[0], moments.hidden[0]
        if structure.is_tied:
            counts, hidden = counts.sum(keepdims=True), hidden.sum(axis=0, keepdims=True)
        # Where a component is standard normal, this is the rows' worth of information on its worst direction.
        rows = counts - np.linalg.eigvalsh(hidden)[:, -1]
        # A light row is still a row, and a component with too few even without gaps is the floor's concern.
        needed = size * min(self.size / self.n_units, 1.0)
        return bool(((rows < np.minimum(share * needed, _LEAST_SEEN * counts)) & (counts > needed)).any())


def limited(options: FitOptions) -> FitOptions:
    """The options under which a costly climb that creeps is left. A caller's own `maxiter` is kept to."""
    if options.maxiter != MAXITER or not options.tol:
        return options
    return replace(options, policy=replace(options.policy, creeping_work=_WORK))


def marked(problem: Problem, record: FitRecord) -> FitRecord:
    """The record, whose status is "creeping" also if that is why its climb stalled or ran out of steps."""
    status = record.details["status"]
    # A climb that has had every chance needs less evidence against it than one that is cut short.
    share = 1.0 if status == "stalled" or record.details["iterations"] >= MAXITER else _LEAST_ROWS
    has_failed = status in ("maxiter", "stalled")
    if has_failed and isinstance(problem, NormalProblem) and problem.lacks_rows(record.theta, share):
        return replace(record, details={**record.details, "status": "creeping"})
    return record


def explain(record: FitRecord, layout: NormalLayout) -> str | None:
    """The warning for a fit that crept."""
    if record.details.get("status") != "creeping":
        return None
    return (
        f"The fit did not converge: after {record.details['iterations']} iterations a covariance matrix was "
        "on its way to being singular, because too few rows have some of the responses together. The "
        "likelihood seems to have no proper maximum, so the estimates and errors are not reliable. Use "
        f"fit(prior='weak'), fewer responses, or {instead('diag', layout)}."
    )
