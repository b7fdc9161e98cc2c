"""Estimates at which the covariance of the effects is singular. A root is that matrix's, in fitting units."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.problem import Problem
from emstats.engine.record import TOL, FitRecord, rounding
from emstats.inference.covariance import Covariance, explain_lost
from emstats.inference.parameters import Parameter
from emstats.models.mixed import matrices
from emstats.models.mixed.units import Units

# Eigenvalues of a root, which has no units, below which a direction has no variance.
_ZERO = 1e-12


class Settling:
    """Moves a converged fit onto the boundary, wherever the objective is as high there."""

    def __init__(self, problem: Problem, record: FitRecord) -> None:
        self.problem, self.record, self._least = problem, record, record.value - TOL - rounding(record.value)

    def attempt(self, theta: Array) -> bool:
        """Take `theta` if it is as good."""
        reached = float(self.problem.objective(theta[None])[0])
        if accepted := self.record.converged and reached >= self._least:
            value, history = max(reached, self.record.value), self.record.history.copy()
            history[-1:] = value
            self.record = replace(self.record, theta=theta, value=value, history=history, curvature=None)
        return accepted

    def lower_rank(self, root: Array, units: Units, with_root: Callable[[Array], Array]) -> None:
        """Drop the least directions of a root. `with_root` gives the theta that has another in its place."""

        def attempt(factor: Array) -> bool:
            nonlocal root
            candidate = matrices.symmetrized(factor)
            if accepted := self.attempt(with_root(candidate)):
                root = candidate
            return accepted

        spreads, axes = np.linalg.eigh(root)
        ranks, dropped = np.argsort(np.argsort(np.abs(spreads))), 0
        while dropped < len(root) and attempt(axes * np.where(ranks > dropped, spreads, 0)):
            dropped += 1
        # The direction without variance may be one of the user's own terms.
        zeroed = np.zeros(len(root), dtype=bool)
        for term in np.eye(len(root), dtype=bool) if dropped else ():
            normals = np.linalg.qr(units.random[zeroed | term].T)[0]
            if attempt(root - normals @ (normals.T @ root)):
                zeroed |= term


def held_entries(root: Array, units: Units) -> Array:
    """Packed: the variances that are zero, and the covariances that could not move both ways."""
    spreads, axes = np.linalg.eigh(root)
    factor = units.effects_factor(root) @ axes[:, np.abs(spreads) > _ZERO]
    zero = ~factor.any(axis=1)
    held = zero[:, None] | zero
    varying = np.flatnonzero(~zero)
    if len(varying) > factor.shape[1]:
        unit = factor[varying] / np.linalg.norm(factor[varying], axis=1)[:, None]
        null = np.linalg.svd(unit)[0][:, factor.shape[1] :]
        involved = varying[np.linalg.norm(null, axis=1) > 1e-8]
        held[np.ix_(involved, involved)] = ~np.eye(len(involved), dtype=bool)
    return matrices.pack(held)


def without_errors(
    covariance: Covariance, parameters: Sequence[Parameter], lost: dict[str, str]
) -> Covariance:
    """The covariance with no standard error for the parameters in `lost`, for the reasons given there."""
    known = np.array([parameter.name not in lost for parameter in parameters])
    others = [note for note in covariance.notes if note not in explain_lost(covariance.lost)]
    missing = covariance.missing_information
    return replace(
        covariance,
        matrix=np.where(np.outer(known, known), covariance.matrix, np.nan),
        notes=(*explain_lost(lost), *others),
        lost=lost,
        missing_information=None if missing is None else np.where(known, missing, np.nan),
    )
