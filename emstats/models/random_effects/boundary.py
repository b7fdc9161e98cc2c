"""Estimates at which the covariance of the effects is singular."""

from dataclasses import replace

import numpy as np

from emstats._typing import Array
from emstats.engine.record import TOL, FitRecord, rounding
from emstats.models.random_effects import matrices
from emstats.models.random_effects.parameters import Rooted
from emstats.models.random_effects.problem import RandomEffectsProblem, join, split

# Eigenvalues of S, which has no units, below which a direction has no variance.
_ZERO = 1e-12


def settle(problem: RandomEffectsProblem, parametrization: Rooted, record: FitRecord) -> FitRecord:
    """Move a converged fit onto the boundary, wherever the likelihood is as high there."""
    if not record.converged:
        return record
    theta, value = record.theta, record.value
    beta, root, log_sigma = split(theta, problem.p)

    def attempt(factor: Array) -> bool:
        nonlocal theta, value, root
        candidate = matrices.symmetrized(factor)
        trial = join(beta, candidate, log_sigma)
        reached = float(problem.objective(trial[None])[0])
        if accepted := reached >= record.value - TOL - rounding(record.value):
            theta, value, root = trial, max(reached, value), candidate
        return accepted

    spreads, axes = np.linalg.eigh(root)
    dropped = 0
    while dropped < len(root) and attempt(axes * np.where(np.arange(len(root)) > dropped, spreads, 0)):
        dropped += 1
    if not dropped:
        return record
    # The direction without variance may be one of the user's own terms.
    random, zeroed = parametrization.units.random, np.zeros(len(root), dtype=bool)
    for term in np.eye(len(root), dtype=bool):
        normals = np.linalg.qr(random[zeroed | term].T)[0]
        if attempt(root - normals @ (normals.T @ root)):
            zeroed |= term
    history = record.history.copy()
    history[-1:] = value
    return replace(record, theta=theta, value=value, history=history, curvature=None)


def on_boundary(problem: RandomEffectsProblem, parametrization: Rooted, theta: Array) -> list[str]:
    """The variances that are zero, and the covariances that could not move both ways."""
    spreads, axes = np.linalg.eigh(split(theta, parametrization.p)[1])
    factor = parametrization.effects_factor(theta) @ axes[:, np.abs(spreads) > _ZERO]
    zero = ~factor.any(axis=1)
    held = zero[:, None] | zero
    varying = np.flatnonzero(~zero)
    if len(varying) > factor.shape[1]:
        unit = factor[varying] / np.linalg.norm(factor[varying], axis=1)[:, None]
        null = np.linalg.svd(unit)[0][:, factor.shape[1] :]
        involved = varying[np.linalg.norm(null, axis=1) > 1e-8]
        held[np.ix_(involved, involved)] = ~np.eye(len(involved), dtype=bool)
    # Where the effects can fit every row, sigma can vanish too. Its log can only approach that.
    flags = [*matrices.pack(held), problem.statistics.within_df == 0 and theta[-1] < np.log(1e-3)]
    return [name for name, flag in zip(parametrization.names[problem.p :], flags, strict=True) if flag]
